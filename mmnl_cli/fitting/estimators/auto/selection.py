"""The default estimator: empirical Bayes, with its rank found and its shrinkage chosen on held-out rows.

Each candidate is fitted once for each fold, on the log without that fold, and scored on it:

1. The pooled model.
2. Full shrinkage, under which unsupported factors collapse. This finds the rank where tastes have a low one.
3. Many factors under weaker and weaker shrinkage, for as long as that helps. Real tastes trail off like that.
4. Only if the pooled model leads: a few factors under weaker shrinkage, for barely detectable tastes.
5. Only if attributes explain the tastes, and types have few rows: hierarchical Bayes by `mcmc`, on one fold.

A simpler candidate yields only to a clear gain. The winner is then fitted to the whole log. All the fitting
is done in *rounds*; `posterior.variational_round` is one.
"""

import logging
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mmnl_cli.arrays import Reals
from mmnl_cli.compiled.vectors import padded
from mmnl_cli.fitting.estimators.attributes.cold_start import new_type_factors
from mmnl_cli.fitting.estimators.attributes.regression import of_types
from mmnl_cli.fitting.estimators.auto.posterior import FULL_SHRINKAGE, Posterior, Round, variational_round
from mmnl_cli.fitting.estimators.auto.unseen import unseen_variance
from mmnl_cli.fitting.estimators.factors import Estimate
from mmnl_cli.fitting.estimators.held_out import Gain, held_out_gain
from mmnl_cli.fitting.estimators.mcmc import run as mcmc
from mmnl_cli.fitting.estimators.pooled import BASELINE_TOL, refit_baseline
from mmnl_cli.fitting.estimators.problem import Problem
from mmnl_cli.fitting.likelihood.folds import TimeFolds
from mmnl_cli.fitting.solvers import Solution, converged, out_of_iterations, with_round
from mmnl_cli.wording import counted

logger = logging.getLogger(__name__)

MOST_RANK = 127
WEAKER_SHRINKAGES = (0.8, 0.6, 0.45, 0.3, 0.2)
TOL = 5e-5
MAX_ROUNDS = 200

_TRIAL_TOL = 2e-3
_TRIAL_ROUNDS = 15
_LEAST_WIDE_RANK = 15
_FEW_FACTORS = 3
_FADING = 0.9  # a factor whose signal falls by more than this in a round may be on its way out
_FAINT = 0.5  # a factor with less signal than this is near the threshold of detection
_NO_GAIN = Gain(0.0, 0.0)


@dataclass(frozen=True)
class _Candidate:
    """One way to fit, tried on every fold."""

    posteriors: list[Posterior]  # for fold 1, fold 2 and so on
    gain: Gain  # over a simpler candidate
    faint: bool = False  # whether its factors are so faint that the whole log may show more of them


class _Settled(NamedTuple):
    posterior: Posterior
    solution: Solution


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
        estimate = _final_fit(problem, _around(problem, start, shrinkage), gain=None)
    return replace(estimate, validated_on=start.validated_on, unseen_variance=start.unseen_variance)


def _choose_and_fit(problem: Problem) -> Estimate:
    if len(problem.summary.type_ids) == 1 or problem.summary.max_rank == 0:
        return _pooled(problem, "There are too few types or items to compare", gain=None)

    folds = range(1, problem.likelihood.folds.held + 1)
    pooled = {fold: refit_baseline(problem, tol=BASELINE_TOL, fold=fold) for fold in folds}
    best = _best_candidate(problem, pooled)
    estimate = _by_mcmc(problem, best, pooled[1]) or _fit_winner(problem, best)
    fits = _means(best.posteriors) if estimate.rank else [baseline.matrix for baseline in pooled.values()]
    unseen = unseen_variance(problem.likelihood, fits, best.posteriors[0].free_rows, problem.settings.seed)
    return replace(estimate, unseen_variance=unseen, by_fold=tuple(fits))


def _fit_winner(problem: Problem, best: _Candidate) -> Estimate:
    if not best.gain.is_clear:
        reason = f"Personalising did not help (on {gain_in_words(problem, best.gain)})"
        return _pooled(problem, reason, _NO_GAIN)
    posterior = best.posteriors[0]
    if best.faint:
        on_whole_log = _find_rank(problem, replace(posterior, shrinkage=FULL_SHRINKAGE).realigned(), fold=0)
        if on_whole_log.rank:
            posterior = on_whole_log
    return _final_fit(problem, posterior, best.gain)


def _final_fit(problem: Problem, start: Posterior, gain: Gain | None) -> Estimate:
    settings = problem.settings
    tol = TOL if settings.tol is None else settings.tol
    settled = _settle(problem, start, fold=0, tol=tol, rounds=settings.max_iter or MAX_ROUNDS)
    return _described(
        problem, replace(settled.posterior.realigned().estimate(), solution=settled.solution), gain
    )


def _by_mcmc(problem: Problem, rival: _Candidate, pooled: Estimate) -> Estimate | None:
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
    _report(trial, over_rival, "the best without a chain")
    gain = held_out_gain(likelihood, [trial.means], [pooled.matrix])
    is_beaten = over_rival.is_clear_loss and mcmc.lacks_own_parts(start)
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
    rows = "the latest rows, held out" if isinstance(problem.likelihood.folds, TimeFolds) else "held-out rows"
    return (
        f"{rows}, the gain in log loss over one MNL for everybody was {gain.mean:.4f}, with a standard "
        f"error of {gain.standard_error:.4f}"
    )


def _best_candidate(problem: Problem, pooled: dict[int, Estimate]) -> _Candidate:
    """The best personalised candidate, with its gain over the pooled model."""
    likelihood = problem.likelihood
    folds = list(pooled)

    def against_pooled(posteriors: list[Posterior], *, faint: bool) -> _Candidate:
        gain = held_out_gain(likelihood, _means(posteriors), [pooled[fold].matrix for fold in folds])
        _report(posteriors[0], gain, "the pooled model")
        return _Candidate(posteriors, gain, faint)

    full = [_find_rank(problem, _first_posterior(problem, pooled[fold]), fold) for fold in folds]
    weaker = _best_weaker_shrinkage(problem, pooled, full)
    if weaker.gain.is_clear:
        best = against_pooled(weaker.posteriors, faint=False)
    else:
        best = against_pooled(full, faint=bool((full[0].signal < _FAINT).any()))
    if best.gain.is_clear and best.posteriors[0].rank:
        return best

    # Near the threshold, full shrinkage prunes a factor before it has formed, and many weak factors drown it.
    few = []
    for fold in folds:
        start = _with_new_factors(problem, pooled[fold], _FEW_FACTORS, fold)
        few.append(_settle(problem, start, fold, tol=_TRIAL_TOL / 4, rounds=2 * _TRIAL_ROUNDS).posterior)
    last_try = against_pooled(few, faint=True)
    return max(best, last_try, key=lambda candidate: (candidate.gain.is_clear, candidate.gain.mean))


def _best_weaker_shrinkage(
    problem: Problem, pooled: dict[int, Estimate], full: list[Posterior]
) -> _Candidate:
    """Go down the weaker shrinkages, each from the last, while that helps. The gain is over `full`."""
    half_as_many_again = full[0].rank * 3 // 2
    rank = max(_rank_filling_padding(half_as_many_again), _LEAST_WIDE_RANK)
    posteriors = [_with_new_factors(problem, baseline, rank, fold) for fold, baseline in pooled.items()]
    best = None
    for shrinkage in WEAKER_SHRINKAGES:
        starts = [replace(posterior, shrinkage=shrinkage) for posterior in posteriors]
        posteriors = [
            _settle(problem, start, fold, tol=_TRIAL_TOL / 2, rounds=_TRIAL_ROUNDS).posterior
            for fold, start in enumerate(starts, 1)
        ]
        gain = held_out_gain(problem.likelihood, _means(posteriors), _means(full))
        _report(posteriors[0], gain, "full shrinkage")
        if best and gain.mean <= best.gain.mean:
            break
        best = _Candidate(posteriors, gain)
        if gain.is_clear_loss:
            break
    assert best is not None
    return best


def _find_rank(problem: Problem, posterior: Posterior, fold: int) -> Posterior:
    """Fit at full shrinkage, pruning after every round. Double the rank until some factor is pruned."""
    most = _most_rank(problem)
    rank = min(_rank_filling_padding(max(problem.first_rank, posterior.rank + 1)), most)
    while True:
        posterior = posterior.widened(problem.likelihood, rank, fold, problem.settings.seed)
        for _ in range(_TRIAL_ROUNDS):
            before = posterior
            posterior = _observed_round(problem, before, fold).posterior.realigned()
            fading = np.any(posterior.signal < _FADING * before.signal[: posterior.rank])
            if not fading and posterior.distance(before) <= _TRIAL_TOL:
                break
        if posterior.rank < rank or rank == most:
            return posterior
        rank = min(_rank_filling_padding(2 * rank), most)


def _settle(problem: Problem, posterior: Posterior, fold: int, tol: float, rounds: int) -> _Settled:
    """Repeat rounds without pruning, until one moves the utilities by less than `tol` in log loss."""
    history: list[float] = []
    for _ in range(rounds):
        before = posterior
        posterior, objectives = _observed_round(problem, before, fold)
        history = with_round(history, objectives)
        if posterior.distance(before) <= tol:
            return _Settled(posterior, converged(posterior.means, history))
    return _Settled(posterior, out_of_iterations(posterior.means, history))


def _observed_round(problem: Problem, posterior: Posterior, fold: int) -> Round:
    outcome = variational_round(problem.likelihood, posterior, fold)
    estimate = outcome.posterior.estimate()
    if fold:  # a checkpoint records the shrinkage only once it has been chosen
        estimate = replace(estimate, shrinkage=None)
    problem.observe(estimate, outcome.objectives[-1])
    return outcome


def _first_posterior(problem: Problem, pooled: Estimate) -> Posterior:
    """The pooled fit, or this fit's own checkpoint. Any other model may have seen the held-out rows."""
    start = problem.start
    one_fold = problem.likelihood.folds.held == 1
    if start and problem.resuming and one_fold and 0 < start.rank <= _most_rank(problem):
        return _around(problem, start, FULL_SHRINKAGE)
    return _around(problem, pooled, FULL_SHRINKAGE)


def _with_new_factors(problem: Problem, pooled: Estimate, rank: int, fold: int) -> Posterior:
    posterior = _around(problem, pooled, WEAKER_SHRINKAGES[0])
    return posterior.widened(problem.likelihood, min(rank, _most_rank(problem)), fold, problem.settings.seed)


def _around(problem: Problem, start: Estimate, shrinkage: float) -> Posterior:
    intercept_tau = 1 / (problem.pooled.intercept_ridge or 1)
    return Posterior.around(problem.summary, start, shrinkage, intercept_tau)


def _most_rank(problem: Problem) -> int:
    allowed = problem.settings.rank or min(MOST_RANK, problem.likelihood.affordable_rank)
    return min(allowed, problem.summary.max_rank)


def _rank_filling_padding(rank: int) -> int:
    """The highest rank that costs no more than this one, since the kernel pads its rows."""
    return padded(rank + 1) - 1


def _means(posteriors: list[Posterior]) -> list[Reals]:
    return [posterior.means for posterior in posteriors]


def _report(posterior: Posterior, gain: Gain, rival: str) -> None:
    logger.debug(
        "Shrinkage %.2f: rank %d, a gain of %.5f over %s",
        posterior.shrinkage,
        posterior.rank,
        gain.mean,
        rival,
    )
