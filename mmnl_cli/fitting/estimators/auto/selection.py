"""The default estimator: empirical Bayes, with its rank found and its shrinkage chosen on held-out rows.

Each candidate is fitted once for each fold, on the log without that fold, and scored on it:

1. The pooled model.
2. Full shrinkage, under which unsupported factors collapse. This finds the rank where tastes have a low one.
3. Many factors under weaker and weaker shrinkage, for as long as that helps. Real tastes trail off like that.
4. Only if the pooled model leads: a few factors under weaker shrinkage, for barely detectable tastes.
5. Only if attributes explain the tastes, and types have few rows: hierarchical Bayes by `mcmc`, on one fold.

A simpler candidate yields only to a clear gain. The winner is then fitted to the whole log. All the fitting
is done in *rounds*; `rounds.variational_round` is one.
"""

from dataclasses import replace

from mmnl_cli.fitting.estimators.attributes.cold_start import new_type_factors
from mmnl_cli.fitting.estimators.attributes.regression import of_types
from mmnl_cli.fitting.estimators.auto.candidates import Candidate, best_candidate, means_of, report
from mmnl_cli.fitting.estimators.auto.posterior import FULL_SHRINKAGE, Posterior
from mmnl_cli.fitting.estimators.auto.settling import around, final_tolerance, find_rank, settle
from mmnl_cli.fitting.estimators.auto.unseen import unseen_variance
from mmnl_cli.fitting.estimators.factors import Estimate
from mmnl_cli.fitting.estimators.held_out import Gain, held_out_gain
from mmnl_cli.fitting.estimators.mcmc import run as mcmc
from mmnl_cli.fitting.estimators.pooled import BASELINE_TOL, refit_baseline
from mmnl_cli.fitting.estimators.problem import Problem
from mmnl_cli.fitting.likelihood.folds import TimeFolds
from mmnl_cli.messages import counted

MAX_ROUNDS = 200
_NO_GAIN = Gain(0.0, 0.0)


def fit_auto(problem: Problem) -> Estimate:
    """Choose the shrinkage, unless an earlier fit has, and then fit the whole log."""
    if problem.start and problem.shrinkage is not None:
        estimate = _refit(problem, problem.start, problem.shrinkage)
    else:
        estimate = _choose_and_fit(problem)
    if estimate.rank and (types := of_types(estimate.regressions)):
        estimate = replace(estimate, new_type=new_type_factors(problem.likelihood, estimate, types))
    return estimate


def _refit(problem: Problem, start: Estimate, shrinkage: float) -> Estimate:
    """Go on from an earlier model, in the way that was chosen for it."""
    start = replace(start, intercept_ridge=problem.pooled.intercept_ridge)
    if start.by_mcmc and mcmc.is_promising(problem, start):
        estimate = _described(problem, mcmc.final(problem, mcmc.burnt_in(problem, start, fold=0)), gain=None)
    else:
        estimate = _final_fit(problem, around(problem, start, shrinkage), gain=None)
    return replace(estimate, validated_on=start.validated_on, unseen_variance=start.unseen_variance)


def _choose_and_fit(problem: Problem) -> Estimate:
    if len(problem.summary.type_ids) == 1 or problem.summary.max_rank == 0:
        return _pooled(problem, "There are too few types or items to compare", gain=None)

    folds = range(1, problem.likelihood.folds.held + 1)
    pooled = {fold: refit_baseline(problem, tol=BASELINE_TOL, fold=fold) for fold in folds}
    best = best_candidate(problem, pooled)
    estimate = _by_mcmc(problem, best, pooled[1]) or _fit_winner(problem, best)
    fits = means_of(best.posteriors) if estimate.rank else [baseline.matrix for baseline in pooled.values()]
    unseen = unseen_variance(problem.likelihood, fits, best.posteriors[0].free_rows, problem.settings.seed)
    return replace(estimate, unseen_variance=unseen, by_fold=tuple(fits))


def _fit_winner(problem: Problem, best: Candidate) -> Estimate:
    if not best.gain.is_clear:
        reason = f"Personalising did not help (on {gain_in_words(problem, best.gain)})"
        return _pooled(problem, reason, _NO_GAIN)
    posterior = best.posteriors[0]
    if best.faint:
        on_whole_log = find_rank(problem, replace(posterior, shrinkage=FULL_SHRINKAGE).realigned(), fold=0)
        if on_whole_log.rank:
            posterior = on_whole_log
    return _final_fit(problem, posterior, best.gain)


def _final_fit(problem: Problem, start: Posterior, gain: Gain | None) -> Estimate:
    settings = problem.settings
    tol = final_tolerance(start) if settings.tol is None else settings.tol
    settled = settle(problem, start, fold=0, tol=tol, rounds=settings.max_iter or MAX_ROUNDS)
    return _described(
        problem, replace(settled.posterior.realigned().estimate(), solution=settled.solution), gain
    )


def _by_mcmc(problem: Problem, rival: Candidate, pooled: Estimate) -> Estimate | None:
    """The chain's fit, unless it is not worth trying or fails on the first fold.

    It approximates less than its rival does, but gives items no factors of their own. So only where they have
    some can one fold, and a short chain, count against it.
    """
    likelihood = problem.likelihood
    start = rival.posteriors[0].estimate()
    has_low_rank = start.shrinkage == FULL_SHRINKAGE and rival.gain.is_clear and not rival.faint
    if has_low_rank or not mcmc.is_promising(problem, start):
        return None
    chain = mcmc.burnt_in(problem, start, fold=1)
    trial = mcmc.trial(problem, chain, fold=1)
    over_rival = held_out_gain(likelihood, [trial.means], [start.matrix])
    report(trial, over_rival, "the best without a chain")
    gain = held_out_gain(likelihood, [trial.means], [pooled.matrix])
    is_beaten = over_rival.is_clear_loss and mcmc.would_drop_own_parts(start)
    personalises = gain.is_clear or (rival.gain.is_clear and gain.mean > 0)
    if is_beaten or not personalises:
        return None
    return _described(problem, mcmc.final(problem, chain), gain)


def _described(problem: Problem, estimate: Estimate, gain: Gain | None) -> Estimate:
    if not estimate.rank:
        return _pooled(problem, "No difference between types stood out from the noise", _NO_GAIN)
    factors = counted(estimate.rank, "factor")
    if gain is None:
        finding = (
            f"Refitted {factors} of taste from the earlier model. No rows were held out, so no gain was "
            "measured."
        )
    else:
        finding = f"Tastes differ between types along {factors}. On {gain_in_words(problem, gain)}."
    return replace(estimate, finding=finding, gain=gain)


def _pooled(problem: Problem, reason: str, gain: Gain | None) -> Estimate:
    finding = f"{reason}, so this is the pooled model, of rank 0."
    return replace(refit_baseline(problem), finding=finding, gain=gain)


def gain_in_words(problem: Problem, gain: Gain) -> str:
    """Which rows a gain was measured on, and what it was."""
    rows = "the latest rows, held out" if isinstance(problem.likelihood.folds, TimeFolds) else "held-out rows"
    return (
        f"{rows}, the gain in log loss over one MNL for everybody was {gain.mean:.4f}, with a standard "
        f"error of {gain.standard_error:.4f}"
    )
