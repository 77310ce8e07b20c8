"""Repeating rounds until the posterior comes to rest, at a given rank or while finding one."""

from dataclasses import replace
from typing import NamedTuple

from mmnl_cli.compiled.vectors import padded
from mmnl_cli.fitting.estimators.auto.posterior import Posterior
from mmnl_cli.fitting.estimators.auto.rounds import Round, variational_round
from mmnl_cli.fitting.estimators.factors import Estimate
from mmnl_cli.fitting.estimators.problem import Problem
from mmnl_cli.fitting.solvers import Solution, converged, out_of_iterations, with_round

MOST_RANK = 127
MANY_FACTORS = 15
TOL = 5e-5
TRIAL_TOL = 2e-3
TRIAL_ROUNDS = 15
_QUICK_PASS = 16_000_000  # offers × columns
_SHARE_OF_ERROR = 0.005
_TRIAL_LENIENCE = 4  # held-out losses have stopped falling by then
_FADING = 0.85  # a factor that keeps less of its signal in a round may be on its way out,
_COLLAPSING = 0.6  # and with less than this, it is about to be pruned
_SPARE = 0.02  # the signal of a factor that has found nothing to do, among up to MANY_FACTORS


class Settled(NamedTuple):
    """Where rounds came to rest."""

    posterior: Posterior
    solution: Solution


def around(problem: Problem, start: Estimate, shrinkage: float) -> Posterior:
    """The posterior of an estimate, under the pooled fit's prior on the intercepts."""
    intercept_tau = 1 / (problem.pooled.intercept_ridge or 1)
    return Posterior.around(problem.summary, start, shrinkage, intercept_tau)


def final_tolerance(start: Posterior) -> float:
    """A large log's rounds are dear, and stop once they move the utilities by far less than their error."""
    affordable = TOL * start.summary.counts.offers * start.means.shape[1] / _QUICK_PASS
    return max(TOL, min(affordable, start.expected_error * _SHARE_OF_ERROR))


def trial_tolerance(start: Posterior) -> float:
    """That of a fit which is only compared with others, and then taken further."""
    return max(TRIAL_TOL, _TRIAL_LENIENCE * final_tolerance(start))


def settle(problem: Problem, posterior: Posterior, fold: int, tol: float, rounds: int) -> Settled:
    """Repeat rounds without pruning, until one moves the utilities by less than `tol` in log loss."""
    history: list[float] = []
    for _ in range(rounds):
        before = posterior
        posterior, objectives = _observed_round(problem, before, fold)
        history = with_round(history, objectives)
        if posterior.distance(before) <= tol:
            return Settled(posterior, converged(posterior.means, history))
    return Settled(posterior, out_of_iterations(posterior.means, history))


def find_rank(problem: Problem, posterior: Posterior, fold: int) -> Posterior:
    """Fit at full shrinkage, pruning after every round. Double the rank until a factor is to spare."""
    most = most_rank(problem)
    rank = min(rank_filling_padding(max(problem.first_rank, posterior.rank + 1)), most)
    while True:
        posterior = posterior.widened(problem.likelihood, rank, fold, problem.settings.seed)
        for number in range(TRIAL_ROUNDS):
            before = posterior
            posterior = _observed_round(problem, before, fold).posterior.realigned()
            wants_more = posterior.rank == rank < most and not has_spare_factor(posterior)
            least_kept = (posterior.signal / before.signal[: posterior.rank]).min(initial=1)
            if wants_more and number and least_kept >= _FADING:
                break
            # Among many factors, some are always fading, and are not worth waiting for.
            is_steady = least_kept >= (_COLLAPSING if has_many_factors(posterior) else _FADING)
            if is_steady and posterior.distance(before) <= trial_tolerance(posterior):
                break
        if not wants_more:
            return posterior
        rank = min(rank_filling_padding(2 * rank), most)


def _observed_round(problem: Problem, posterior: Posterior, fold: int) -> Round:
    outcome = variational_round(problem.likelihood, posterior, fold)
    estimate = outcome.posterior.estimate()
    if fold:  # a checkpoint records the shrinkage only once it has been chosen
        estimate = replace(estimate, shrinkage=None)
    problem.observe(estimate, outcome.objectives[-1])
    return outcome


def has_many_factors(posterior: Posterior) -> bool:
    """Whether it has as many as the search for weak factors would start with."""
    return posterior.rank >= MANY_FACTORS


def has_spare_factor(posterior: Posterior) -> bool:
    """Whether one has found next to nothing to do. The more there are, the less a faint one adds."""
    least_signal = _SPARE * max(posterior.rank / MANY_FACTORS, 1)
    return bool((posterior.signal < least_signal).any())


def most_rank(problem: Problem) -> int:
    """The highest that the settings, the memory and the log allow."""
    allowed = problem.settings.rank or min(MOST_RANK, problem.likelihood.affordable_rank)
    return min(allowed, problem.summary.max_rank)


def rank_filling_padding(rank: int) -> int:
    """The highest rank that costs no more than this one, since the kernel pads its rows."""
    return padded(rank + 1) - 1
