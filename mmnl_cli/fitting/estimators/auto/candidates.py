"""The personalised candidates of `selection`, each fitted without a fold and scored on it."""

import logging
import math
from dataclasses import dataclass, replace

from mmnl_cli.arrays import Reals
from mmnl_cli.fitting.estimators.auto.posterior import FULL_SHRINKAGE, Posterior
from mmnl_cli.fitting.estimators.auto.settling import (
    MANY_FACTORS,
    TRIAL_ROUNDS,
    TRIAL_TOL,
    around,
    find_rank,
    has_many_factors,
    has_spare_factor,
    most_rank,
    rank_filling_padding,
    settle,
    trial_tolerance,
)
from mmnl_cli.fitting.estimators.factors import Estimate
from mmnl_cli.fitting.estimators.held_out import Gain, held_out_gain
from mmnl_cli.fitting.estimators.problem import Problem

logger = logging.getLogger(__name__)

WEAKER_SHRINKAGES = (0.8, 0.6, 0.45, 0.3, 0.2)
_ROUNDS_BETWEEN_SCORES = 2
_MOST_TO_COME = 2  # of a gain, as a multiple of what the last of those rounds added
_FEW_FACTORS = 3
_FAINT = 0.5  # a factor with less signal than this is near the threshold of detection


@dataclass(frozen=True)
class Candidate:
    """One way to fit, tried on every fold."""

    posteriors: list[Posterior]  # for fold 1, fold 2 and so on
    gain: Gain  # over a simpler candidate
    faint: bool = False  # whether its factors are so faint that the whole log may show more of them


def best_candidate(problem: Problem, pooled: dict[int, Estimate]) -> Candidate:
    """The best personalised candidate, with its gain over the pooled model."""
    likelihood = problem.likelihood
    folds = list(pooled)

    def against_pooled(posteriors: list[Posterior], *, faint: bool) -> Candidate:
        gain = held_out_gain(likelihood, means_of(posteriors), [pooled[fold].matrix for fold in folds])
        report(posteriors[0], gain, "the pooled model")
        return Candidate(posteriors, gain, faint)

    full = [find_rank(problem, _first_posterior(problem, pooled[fold]), fold) for fold in folds]
    weaker = _best_weaker_shrinkage(problem, pooled, full)
    if weaker.gain.is_clear:
        best = against_pooled(weaker.posteriors, faint=False)
    else:
        is_faint = bool((full[0].signal < _FAINT).any())
        is_trailing_off = has_many_factors(full[0]) and has_spare_factor(full[0])  # it has room for more
        best = against_pooled(full, faint=is_faint and not is_trailing_off)
    if best.gain.is_clear and best.posteriors[0].rank:
        return best

    # Near the threshold, full shrinkage prunes a factor before it has formed, and many weak factors drown it.
    few = []
    for fold in folds:
        start = _with_new_factors(problem, pooled[fold], _FEW_FACTORS, fold)
        few.append(settle(problem, start, fold, tol=TRIAL_TOL / 4, rounds=2 * TRIAL_ROUNDS).posterior)
    last_try = against_pooled(few, faint=True)
    return max(best, last_try, key=lambda candidate: (candidate.gain.is_clear, candidate.gain.mean))


def _best_weaker_shrinkage(problem: Problem, pooled: dict[int, Estimate], full: list[Posterior]) -> Candidate:
    """Go down the weaker shrinkages, each from the last, while that helps. The gain is over `full`."""
    if has_many_factors(full[0]):
        posteriors = [replace(posterior, shrinkage=WEAKER_SHRINKAGES[0]).realigned() for posterior in full]
        last = Candidate(posteriors, Gain(0.0, 0.0))
    else:
        rank = max(rank_filling_padding(full[0].rank * 3 // 2), MANY_FACTORS)
        posteriors = [_with_new_factors(problem, baseline, rank, fold) for fold, baseline in pooled.items()]
        last = Candidate(posteriors, Gain(-math.inf, 0.0))
    best = None
    for shrinkage in WEAKER_SHRINKAGES:
        last = _under(problem, shrinkage, last, full)
        report(last.posteriors[0], last.gain, "full shrinkage")
        if best and last.gain.mean <= best.gain.mean:
            break
        best = last
        # With many factors, `full` itself is the step before the first.
        if last.gain.is_clear_loss or (has_many_factors(full[0]) and not last.gain.is_clear):
            break
    assert best is not None
    return best


def _under(problem: Problem, shrinkage: float, start: Candidate, rivals: list[Posterior]) -> Candidate:
    """Settle a candidate under another shrinkage, unless it shows on the way that it cannot catch up."""
    posteriors = [replace(posterior, shrinkage=shrinkage) for posterior in start.posteriors]
    unsettled = list(range(len(posteriors)))
    gain = start.gain
    for _ in range(0, TRIAL_ROUNDS, _ROUNDS_BETWEEN_SCORES):
        for index in list(unsettled):
            tol = trial_tolerance(posteriors[index]) / 2
            settled = settle(problem, posteriors[index], index + 1, tol, _ROUNDS_BETWEEN_SCORES)
            posteriors[index] = settled.posterior
            if settled.solution.converged:
                unsettled.remove(index)
        earlier, gain = gain, held_out_gain(problem.likelihood, means_of(posteriors), means_of(rivals))
        still_to_come = _MOST_TO_COME * max(gain.mean - earlier.mean, 0)
        if not unsettled or replace(gain, mean=gain.mean + still_to_come).is_clear_loss:
            break
    return Candidate(posteriors, gain)


def _first_posterior(problem: Problem, pooled: Estimate) -> Posterior:
    """The pooled fit, or this fit's own checkpoint. Any other model may have seen the held-out rows."""
    start = problem.start
    one_fold = problem.likelihood.folds.held == 1
    if start and problem.resuming and one_fold and 0 < start.rank <= most_rank(problem):
        return around(problem, start, FULL_SHRINKAGE)
    return around(problem, pooled, FULL_SHRINKAGE)


def _with_new_factors(problem: Problem, pooled: Estimate, rank: int, fold: int) -> Posterior:
    posterior = around(problem, pooled, WEAKER_SHRINKAGES[0])
    return posterior.widened(problem.likelihood, min(rank, most_rank(problem)), fold, problem.settings.seed)


def means_of(posteriors: list[Posterior]) -> list[Reals]:
    """The matrices that are scored."""
    return [posterior.means for posterior in posteriors]


def report(posterior: Posterior, gain: Gain, rival: str) -> None:
    """Tell -vv how a candidate did."""
    logger.debug(
        "Shrinkage %.2f: rank %d, a gain of %.5f over %s",
        posterior.shrinkage,
        posterior.rank,
        gain.mean,
        rival,
    )
