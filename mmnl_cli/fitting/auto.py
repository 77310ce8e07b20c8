"""The default estimator: empirical Bayes, with its rank found and its shrinkage chosen by cross-validation.

Each candidate is fitted once for each fold, on the log without that fold, and scored on it:

1. The pooled model.
2. Full shrinkage, under which unsupported factors collapse. This finds the rank where tastes have a low one.
3. Many factors under weaker and weaker shrinkage, for as long as that helps. Real tastes trail off like that.
4. Only if the pooled model leads: a few factors under weaker shrinkage, for barely detectable tastes.
5. Only if attributes explain the tastes, and types have few rows: hierarchical Bayes by `mcmc`, on one fold.

A simpler candidate yields only to a gain of more than one standard error. The winner is then fitted to the
whole log. Candidates 2 to 4 are fitted by `variational.em_iteration`.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mmnl_cli.arrays import Floats, Reals
from mmnl_cli.compiled.simd import padded
from mmnl_cli.fitting import mcmc, two_steps
from mmnl_cli.fitting.estimate import Estimate, Gain, Problem
from mmnl_cli.fitting.item_slopes import with_item_slopes
from mmnl_cli.fitting.likelihood.folds import TimeFolds
from mmnl_cli.fitting.likelihood.passes import Likelihood, Scores, Shard
from mmnl_cli.fitting.logits import solve_baseline, solve_pooled
from mmnl_cli.fitting.priors import AttributeRegression, of_items, of_types
from mmnl_cli.fitting.solvers import diagonal, lbfgs
from mmnl_cli.fitting.tuning import TUNING
from mmnl_cli.fitting.variational import FULL_SHRINKAGE, FactorPosterior, em_iteration, run_em
from mmnl_cli.messages import counted

logger = logging.getLogger(__name__)

MAX_AUTO_RANK = 127
TRIAL_ITERATIONS = 15  # the most for a candidate, which is only compared
ITERATIONS_BETWEEN_SCORES = 2
_MAX_ITER = 200
_TOL = 5e-5  # of `FactorPosterior.distance`
_TRIAL_TOL = 2e-3
_QUICK_PASS = 16_000_000  # offers × columns, up to which a fit can afford _TOL
_NO_GAIN = Gain(0.0, 0.0)


@dataclass(frozen=True)
class _CandidateFit:
    """One way to fit, tried on every fold."""

    posteriors: list[FactorPosterior]  # without fold 1, without fold 2 and so on
    gain: Gain  # over a simpler candidate
    is_weak: bool = False  # whether its factors are so weak that the whole log may show more of them


def fit_auto(problem: Problem, *, revises: bool = True) -> Estimate:
    """Choose the rank and the shrinkage, unless an earlier fit has, and then fit the whole log.

    Unless `revises` is off, the likelihood's fixed terms are then revised in the light of the factors.
    """
    start = problem.start
    if start and start.shrinkage is not None:
        estimate = _refit(problem, start, start.shrinkage)
    else:
        estimate = _choose_and_fit(problem)
    if revises and problem.settings.may_nest and problem.summary.no_purchase and not estimate.by_mcmc:
        estimate = with_item_slopes(problem.likelihood, estimate)
        estimate = two_steps.revised(problem.likelihood, estimate, partial(_continued, problem))
    if estimate.rank and (types := of_types(estimate.regressions)):
        estimate = replace(estimate, new_type=_new_type_factors(problem.likelihood, estimate, types))
    return estimate


def _refit(problem: Problem, start: Estimate, shrinkage: float) -> Estimate:
    """Go on from an earlier model, in the way that was chosen for it."""
    if start.by_mcmc and mcmc.is_promising(problem, start):
        estimate = mcmc.Chain.burnt_in(problem, start, fold=0).final_estimate()
    else:
        estimate = _fit_whole_log(problem, FactorPosterior.around(problem.summary, start, shrinkage))
    estimate = _with_finding(problem, estimate, gain=None)
    return replace(estimate, validated_on=start.validated_on, omitted_variance=start.omitted_variance)


def _continued(problem: Problem, estimate: Estimate) -> Estimate:
    """Fit a finished estimate on, after a change of the likelihood's fixed terms."""
    if estimate.shrinkage is None:
        return replace(solve_pooled(problem.likelihood, estimate), finding=estimate.finding)
    fitted = _fit_whole_log(problem, FactorPosterior.around(problem.summary, estimate, estimate.shrinkage))
    kept = "finding", "gain", "validated_on", "omitted_variance", "by_fold"
    return replace(fitted, **{name: getattr(estimate, name) for name in kept})


def _choose_and_fit(problem: Problem) -> Estimate:
    likelihood = problem.likelihood
    if len(problem.summary.type_ids) == 1 or problem.summary.max_rank == 0:
        return _pooled(problem, "There are too few types or items to compare", gain=None)

    folds = range(1, likelihood.folds.held + 1)
    pooled = [solve_baseline(likelihood, problem.pooled, fold) for fold in folds]
    best = _best_candidate(problem, pooled)
    estimate = _try_mcmc(problem, best, pooled[0]) or _fit_winner(problem, best)
    fits = _means(best.posteriors) if estimate.rank else [baseline.matrix for baseline in pooled]
    omitted = _omitted_variance(likelihood, fits, best.posteriors[0].effective_rows, problem.settings.seed)
    return replace(estimate, omitted_variance=omitted, by_fold=tuple(fits))


def _best_candidate(problem: Problem, pooled: list[Estimate]) -> _CandidateFit:
    """Return the best of candidates 2 to 4, with its gain over the pooled model of each fold."""

    def against_pooled(posteriors: list[FactorPosterior], *, is_weak: bool) -> _CandidateFit:
        gain = held_out_gain(problem.likelihood, _means(posteriors), [baseline.matrix for baseline in pooled])
        _log_candidate(posteriors[0], gain, "the pooled model")
        return _CandidateFit(posteriors, gain, is_weak)

    full = [
        _find_rank(problem, _first_posterior(problem, baseline), fold)
        for fold, baseline in enumerate(pooled, 1)
    ]
    weaker = _best_weaker_shrinkage(problem, pooled, full)
    if weaker.gain.is_clear:
        best = against_pooled(weaker.posteriors, is_weak=False)
    else:
        has_weak_factor = bool((full[0].signal < TUNING.weak_signal).any())
        trails_off = _has_many_factors(full[0]) and _has_spare_factor(full[0])  # it could have used more
        best = against_pooled(full, is_weak=has_weak_factor and not trails_off)
    if best.gain.is_clear and best.posteriors[0].rank:
        return best
    if problem.summary.is_large and full[0].rank and best.gain.is_clear_loss:
        return best  # factors did form, and were wrong

    # Near the threshold, full shrinkage prunes a factor before it has formed, and many weak factors drown it.
    few = []
    for fold, baseline in enumerate(pooled, 1):
        start = _with_new_factors(problem, baseline, TUNING.few_factors, fold)
        iterate = partial(_observed_iteration, problem, fold)
        posterior, _ = run_em(iterate, start, _TRIAL_TOL / 4, 2 * TRIAL_ITERATIONS)
        few.append(posterior)
    last_try = against_pooled(few, is_weak=True)
    return max(best, last_try, key=lambda candidate: (candidate.gain.is_clear, candidate.gain.mean))


def _first_posterior(problem: Problem, pooled: Estimate) -> FactorPosterior:
    """Start from the pooled fit, or this fit's checkpoint. Another model may have seen the held-out rows."""
    start = problem.start
    can_resume = problem.init and problem.init.info.get("checkpoint") and problem.likelihood.folds.held == 1
    if start and can_resume and 0 < start.rank <= _max_rank(problem):
        return FactorPosterior.around(problem.summary, start, FULL_SHRINKAGE)
    return FactorPosterior.around(problem.summary, pooled, FULL_SHRINKAGE)


def _find_rank(problem: Problem, posterior: FactorPosterior, fold: int) -> FactorPosterior:
    """Fit at full shrinkage, pruning after every iteration. Double the rank until a factor is to spare."""
    most = _max_rank(problem)
    rank = min(_filling_padding(max(problem.first_rank, posterior.rank + 1)), most)
    while True:
        posterior = posterior.widened(problem.likelihood, rank, fold, problem.settings.seed)
        for iteration in range(TRIAL_ITERATIONS):
            before = posterior
            posterior, _ = _observed_iteration(problem, fold, before)
            posterior = posterior.rotated()
            wants_more = posterior.rank == rank < most and not _has_spare_factor(posterior)
            least_kept = (posterior.signal / before.signal[: posterior.rank]).min(initial=1)
            if wants_more and iteration and least_kept >= TUNING.fading_signal:
                break
            # Among many factors, some are always fading, and are not worth waiting for.
            steady = TUNING.collapsing_signal if _has_many_factors(posterior) else TUNING.fading_signal
            if least_kept >= steady and posterior.distance(before) <= _trial_tolerance(posterior):
                break
        if not wants_more:
            return posterior
        rank = min(_filling_padding(2 * rank), most)


def _best_weaker_shrinkage(
    problem: Problem, pooled: list[Estimate], full: list[FactorPosterior]
) -> _CandidateFit:
    """Go down the weaker shrinkages, each from the last, while that helps. The gain is over `full`."""
    # Long passes do not repay a fresh start that can have no more factors.
    is_capped = problem.summary.is_large and _max_rank(problem) < TUNING.many_factors
    has_many = _has_many_factors(full[0]) or (is_capped and full[0].rank > TUNING.few_factors)
    if has_many:
        first = TUNING.weaker_shrinkages[0]
        last = _CandidateFit([replace(posterior, shrinkage=first).rotated() for posterior in full], _NO_GAIN)
    else:
        rank = max(_filling_padding(full[0].rank * 3 // 2), TUNING.many_factors)
        starts = [_with_new_factors(problem, baseline, rank, fold) for fold, baseline in enumerate(pooled, 1)]
        last = _CandidateFit(starts, Gain(-math.inf, 0.0))
    best = None
    for shrinkage in TUNING.weaker_shrinkages:
        last = _under_shrinkage(problem, shrinkage, last, full)
        _log_candidate(last.posteriors[0], last.gain, "full shrinkage")
        if best and last.gain.mean <= best.gain.mean:
            break
        best = last
        # With many factors, `full` itself is the step before the first.
        if last.gain.is_clear_loss or (has_many and not last.gain.is_clear):
            break
    assert best is not None
    return best


def _under_shrinkage(
    problem: Problem, shrinkage: float, start: _CandidateFit, rivals: list[FactorPosterior]
) -> _CandidateFit:
    """Refit a candidate under another shrinkage, unless it shows on the way that it cannot catch up."""
    posteriors = [replace(posterior, shrinkage=shrinkage) for posterior in start.posteriors]
    unconverged = list(range(len(posteriors)))
    gain = start.gain
    for _ in range(0, TRIAL_ITERATIONS, ITERATIONS_BETWEEN_SCORES):
        for index in list(unconverged):
            tol = _trial_tolerance(posteriors[index]) / 2
            iterate = partial(_observed_iteration, problem, index + 1)
            posteriors[index], solution = run_em(iterate, posteriors[index], tol, ITERATIONS_BETWEEN_SCORES)
            if solution.converged:
                unconverged.remove(index)
        earlier, gain = gain, held_out_gain(problem.likelihood, _means(posteriors), _means(rivals))
        still_to_come = 2 * max(gain.mean - earlier.mean, 0)  # at most
        if not unconverged or replace(gain, mean=gain.mean + still_to_come).is_clear_loss:
            break
    return _CandidateFit(posteriors, gain)


def _with_new_factors(problem: Problem, pooled: Estimate, rank: int, fold: int) -> FactorPosterior:
    posterior = FactorPosterior.around(problem.summary, pooled, TUNING.weaker_shrinkages[0])
    return posterior.widened(problem.likelihood, min(rank, _max_rank(problem)), fold, problem.settings.seed)


def _try_mcmc(problem: Problem, rival: _CandidateFit, pooled: Estimate) -> Estimate | None:
    """Return the chain's fit, unless it is not worth trying or fails on the first fold.

    It approximates less than its rival does, but gives items no residual factors. So only where they have
    some can one fold, and a short chain, count against it.
    """
    likelihood = problem.likelihood
    start = rival.posteriors[0].estimate()
    items = of_items(start.regressions)
    has_low_rank = start.shrinkage == FULL_SHRINKAGE and rival.gain.is_clear and not rival.is_weak
    if items is None or has_low_rank or not mcmc.is_promising(problem, start):
        return None
    chain = mcmc.Chain.burnt_in(problem, start, fold=1)
    trial = chain.trial_posterior(fold=1)
    over_rival = held_out_gain(likelihood, [trial.means], [start.matrix])
    _log_candidate(trial, over_rival, "the best without a chain")
    gain = held_out_gain(likelihood, [trial.means], [pooled.matrix])
    is_beaten = over_rival.is_clear_loss and items.residual_share > TUNING.slight_residual_share
    personalises = gain.is_clear or (rival.gain.is_clear and gain.mean > 0)
    if is_beaten or not personalises:
        return None
    return _with_finding(problem, chain.final_estimate(), gain)


def _fit_winner(problem: Problem, best: _CandidateFit) -> Estimate:
    if not best.gain.is_clear:
        return _pooled(
            problem, f"Personalising did not help (on {describe_gain(problem, best.gain)})", _NO_GAIN
        )
    posterior = best.posteriors[0]
    if best.is_weak and (not problem.summary.is_large or posterior.rank <= TUNING.few_factors):
        on_whole_log = _find_rank(problem, replace(posterior, shrinkage=FULL_SHRINKAGE).rotated(), fold=0)
        if on_whole_log.rank:
            posterior = on_whole_log
    return _with_finding(problem, _fit_whole_log(problem, posterior), best.gain)


def _fit_whole_log(problem: Problem, start: FactorPosterior) -> Estimate:
    settings = problem.settings
    tol = settings.tol_or(_final_tolerance(start))
    iterate = partial(_observed_iteration, problem, 0)
    posterior, solution = run_em(iterate, start, tol, settings.max_iter or _MAX_ITER)
    return replace(posterior.rotated().estimate(), solution=solution)


def _observed_iteration(
    problem: Problem, fold: int, posterior: FactorPosterior
) -> tuple[FactorPosterior, list[float]]:
    posterior, objectives = em_iteration(problem.likelihood, fold, posterior)
    estimate = posterior.estimate()
    if fold:  # a checkpoint records the shrinkage only once it has been chosen
        estimate = replace(estimate, shrinkage=None)
    problem.observe(estimate, objectives[-1])
    return posterior, objectives


def _final_tolerance(start: FactorPosterior) -> float:
    """Return the tolerance of the last fit. A large log's stops once it moves far less than its error."""
    affordable = _TOL * start.summary.counts.offers * start.means.shape[1] / _QUICK_PASS
    return max(_TOL, min(affordable, start.expected_error * 0.005 * start.summary.slack))


def _trial_tolerance(start: FactorPosterior) -> float:
    """Return the looser tolerance of a candidate, by which its held-out loss has stopped falling."""
    return max(_TRIAL_TOL, 4 * _final_tolerance(start))


def _has_many_factors(posterior: FactorPosterior) -> bool:
    return posterior.rank >= TUNING.many_factors


def _has_spare_factor(posterior: FactorPosterior) -> bool:
    """Return whether a factor has found next to nothing to do. The more there are, the less one adds."""
    least_signal = TUNING.spare_signal * max(posterior.rank / TUNING.many_factors, 1)
    return bool((posterior.signal < least_signal).any())


def _max_rank(problem: Problem) -> int:
    """Return the highest rank that the settings, the memory and the log allow."""
    allowed = problem.settings.rank or min(MAX_AUTO_RANK, problem.likelihood.affordable_rank)
    return min(allowed, problem.summary.max_rank)


def _filling_padding(rank: int) -> int:
    """Return the highest rank that costs no more than this one, since the kernel pads its rows."""
    return padded(rank + 1) - 1


def _means(posteriors: list[FactorPosterior]) -> list[Reals]:
    return [posterior.means for posterior in posteriors]


def held_out_gain(likelihood: Likelihood, fits: Sequence[Reals], rivals: Sequence[Reals]) -> Gain:
    """Score `fits` against `rivals`, which each have a matrix without fold 1, without fold 2 and so on."""
    totals = np.zeros(3)
    for fold, pair in enumerate(zip(fits, rivals, strict=True), 1):
        paired = partial(_paired_totals, fold=fold, within=likelihood.folds.scored_within(fold))
        totals += likelihood.score(pair, paired, fold).totals.sum(axis=0)
    weight, gain, variance = totals
    return Gain(gain / weight, math.sqrt(variance) / weight) if weight else _NO_GAIN


def _paired_totals(shard: Shard, scores: Sequence[Scores], *, fold: int, within: int) -> Floats:
    """Return, for each block of a shard, the weight held out, the summed gain on it, and its variance."""
    fit, rival = scores
    weights = shard.choice_weights[within] - shard.choice_weights[fold]
    gains = weights * (fit.choices - rival.choices)
    variances = gains * (fit.choices - rival.choices) * shard.choice_unit_weights
    starts = shard.choice_offsets[:-1].astype(np.int64)
    return np.column_stack([np.add.reduceat(values, starts) for values in (weights, gains, variances)])


def _omitted_variance(
    likelihood: Likelihood, fits: Sequence[Reals], effective_rows: float, seed: int
) -> float:
    """Estimate the variance of a utility that is due to omitted factors, from each fold's fit.

    A factor that the log cannot tell from noise is pruned, and its posterior variance goes with it. It still
    moves the true utilities, so intervals and exploration have to allow for it. The estimate is the variance
    of one factor at the threshold of detection, plus whatever more the held-out rows show.
    """
    summary = likelihood.summary
    # The largest singular value of an m × n matrix of noise is √m + √n.
    edge = np.sqrt(len(summary.type_ids)) + np.sqrt(effective_rows)
    threshold = edge**2 / summary.information[summary.type_rows].sum()
    measured = TUNING.omitted_attenuation * _persistent_error(likelihood, fits, seed)
    return float(min(min(threshold, 1) + measured, TUNING.max_omitted_variance))


def _persistent_error(likelihood: Likelihood, fits: Sequence[Reals], seed: int) -> float:
    """Measure the variance of the errors in utilities that show both in training and in held-out rows.

    An error e in a (type, item) utility leaves a residual of about W e, where W is the curvature. So the
    product of the pair's two residuals has the mean W_in W_out e², and noise adds nothing to it. The items
    are hashed into a few columns with random signs (a count sketch).
    """
    summary = likelihood.summary
    items = len(summary.item_ids)
    columns = 16
    signs = np.random.default_rng(seed).choice([-1, 1], items)
    by_counts = np.lexsort(
        [summary.offered.astype(np.float32), summary.counts.items.chosen.astype(np.float32)]
    )
    sketch = np.zeros((summary.row_count, columns), np.float32)
    sketch[summary.item_rows][by_counts, np.arange(items) % columns] = signs

    def product(fit: Reals, fold: int, *, curvature: bool) -> float:
        training, both = (
            likelihood.multiply(fit, sketch, without, curvature=curvature).rows[summary.type_rows]
            for without in (fold, likelihood.folds.scored_within(fold))
        )
        return float((training * (both - training)).sum(dtype=float))

    residuals = sum(product(fit, fold, curvature=False) for fold, fit in enumerate(fits, 1))
    curvatures = sum(product(fit, fold, curvature=True) for fold, fit in enumerate(fits, 1))
    noise = 2 * max(items / columns, 1)
    return max(residuals, 0) / (max(curvatures, 0) + noise / TUNING.omitted_prior_deviation**2)


def _new_type_factors(likelihood: Likelihood, estimate: Estimate, types: AttributeRegression) -> Floats:
    """Fit the (rank,) base that, with the attributes' effects, would predict best if all types were new.

    A new type's unknown residual pulls in all directions, so its choices are less certain than the effects
    alone imply. The base flattens the utilities accordingly, as far as the factors can.
    """
    summary = likelihood.summary
    u = np.s_[summary.type_rows, : estimate.rank]
    explained = types.design.times(types.effects[:, : estimate.rank])
    matrix = estimate.matrix.copy()

    def objective(base: Reals) -> tuple[float, Reals]:
        matrix[u] = explained + base
        sums = likelihood.gradient(matrix)
        value = sums.loss + float(base @ base) / 2  # under one type's prior
        gradient = sums.rows[u].sum(axis=0, dtype=float) + base
        return value / summary.observations, gradient / summary.observations

    information = summary.information[summary.v_rows] @ np.square(estimate.factors[summary.v_rows])
    steps = diagonal(summary.observations / (information + 1))
    return np.asarray(lbfgs(objective, np.zeros(estimate.rank), steps, tol=1e-5, max_iter=8).point)


def _with_finding(problem: Problem, estimate: Estimate, gain: Gain | None) -> Estimate:
    if not estimate.rank:
        return _pooled(problem, "No difference between types stood out from the noise", _NO_GAIN)
    factors = counted(estimate.rank, "factor")
    if gain is None:
        finding = (
            f"Refitted {factors} of taste from the earlier model. No rows were held out, so no gain was "
            "measured."
        )
    else:
        finding = f"Tastes differ between types along {factors}. On {describe_gain(problem, gain)}."
    return replace(estimate, finding=finding, gain=gain)


def _pooled(problem: Problem, reason: str, gain: Gain | None) -> Estimate:
    finding = f"{reason}, so this is the pooled model, of rank 0."
    return replace(solve_pooled(problem.likelihood, problem.pooled), finding=finding, gain=gain)


def describe_gain(problem: Problem, gain: Gain) -> str:
    """Say which rows a gain was measured on, and what it was, to follow the word "on"."""
    rows = "the latest rows, held out" if isinstance(problem.likelihood.folds, TimeFolds) else "held-out rows"
    return (
        f"{rows}, the gain in log loss over one MNL for everybody was {gain.mean:.4f}, with a standard "
        f"error of {gain.standard_error:.4f}"
    )


def _log_candidate(posterior: FactorPosterior, gain: Gain, rival: str) -> None:
    message = "Shrinkage %.2f: rank %d, a gain of %.5f over %s"
    logger.debug(message, posterior.shrinkage, posterior.rank, gain.mean, rival)
