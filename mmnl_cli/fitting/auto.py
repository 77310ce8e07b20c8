"""The default estimator: empirical Bayes, with the rank found and the strength chosen on held-out rows."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from mmnl_cli.compiled.vectors import padded
from mmnl_cli.fitting.factors import Estimate
from mmnl_cli.fitting.pooled import BASELINE_TOL
from mmnl_cli.fitting.posterior import FULL_STRENGTH, Posterior
from mmnl_cli.fitting.solvers import Solution, out_of_iterations, settled
from mmnl_cli.fitting.task import Task
from mmnl_cli.fitting.validation import Validation
from mmnl_cli.model import Floats
from mmnl_cli.wording import counted

logger = logging.getLogger(__name__)

# Full strength suits tastes of a truly low rank. Real ones trail off in many weak factors, and want less.
WEAKER_STRENGTHS = (0.8, 0.6, 0.45, 0.3, 0.2)
MOST_RANK = 127
TOL, MAX_ROUNDS = 5e-5, 200
_TRIAL_TOL, _TRIAL_ROUNDS = 2e-3, 15
_LEAST_WIDE_RANK = 15
_FADING = 0.9  # a factor whose signal falls by more than this in a round may be on its way out


@dataclass(frozen=True)
class _Trial:
    """One strength, fitted once for each fold that is held out."""

    posteriors: list[Posterior]
    losses: Floats


def fit_auto(task: Task) -> Estimate:
    """Choose the strength, unless an earlier fit has, and then fit all rows."""
    census, settings = task.likelihood.census, task.settings
    if task.start and task.strength is not None:
        posterior, statistics = _around(task, task.start, task.strength), task.start.statistics
    elif len(census.type_ids) == 1 or census.max_rank == 0:
        return _pooled(task, "There are too few types or items to compare", {})
    else:
        chosen, statistics = _choose(task)
        if chosen is None:
            return _pooled(task, "Personalising did not help", statistics)
        posterior = chosen
    tol = TOL if settings.tol is None else settings.tol
    posterior, solution = _settle(task, posterior, 0, tol, settings.max_iter or MAX_ROUNDS)
    posterior = posterior.adapted()
    if not posterior.rank:
        return _pooled(task, "No difference between types stood out from the noise", statistics)
    finding = f"Tastes differ between types along {counted(posterior.rank, 'factor')}."
    finding += _gain_in_words(statistics, earlier=task.strength is not None)
    return replace(posterior.estimate(), solution=solution, finding=finding, statistics=statistics)


def _pooled(task: Task, reason: str, statistics: dict[str, float]) -> Estimate:
    finding = f"{reason}, so this is the pooled model, of rank 0.{_gain_in_words(statistics)}"
    estimate = task.refit_pooled()
    return replace(estimate, finding=finding, statistics=statistics)


def _gain_in_words(statistics: dict[str, float], *, earlier: bool = False) -> str:
    if not statistics:
        return ""
    return (
        f" On held-out rows{' of an earlier fit' * earlier}, the gain in log loss over one MNL for everybody "
        f"was {statistics['validation_gain']:.4f} (standard error {statistics['validation_gain_se']:.4f})."
    )


def _choose(task: Task) -> tuple[Posterior | None, dict[str, float]]:
    """Weaken the shrinkage for as long as that helps. A simpler model yields only to a clear gain."""
    likelihood, validation = task.likelihood, Validation(task.likelihood, task.pooled.matrix)
    views = validation.views
    baselines = [task.refit_pooled(tol=BASELINE_TOL, view=view) for view in views]
    pooled_losses = validation.losses([baseline.matrix for baseline in baselines])

    def trial(posteriors: list[Posterior]) -> _Trial:
        losses = validation.losses([posterior.means for posterior in posteriors])
        report = posteriors[0].strength, posteriors[0].rank, validation.mean(losses)[0]
        logger.debug("Strength %.2f: rank %d, held-out log loss %.5f", *report)
        return _Trial(posteriors, losses)

    full = trial([_find_rank(task, baseline, view) for baseline, view in zip(baselines, views, strict=True)])
    wide = min(max(padded(full.posteriors[0].rank * 3 // 2 + 1) - 1, _LEAST_WIDE_RANK), _most_rank(task))
    posteriors = [
        _around(task, baseline, WEAKER_STRENGTHS[0]).widened(likelihood, wide, view, task.settings.seed)
        for baseline, view in zip(baselines, views, strict=True)
    ]
    weak = None
    for strength in WEAKER_STRENGTHS:
        posteriors = [
            _settle(task, replace(posterior, strength=strength), view, _TRIAL_TOL / 2, _TRIAL_ROUNDS)[0]
            for posterior, view in zip(posteriors, views, strict=True)
        ]
        latest = trial(posteriors)
        if weak and latest.losses.sum() >= weak.losses.sum():
            break
        weak = latest
        if validation.clearly_lower(full.losses, weak.losses):
            break
    best = weak if weak and validation.clearly_lower(weak.losses, full.losses) else full
    gain, error = validation.mean(pooled_losses - best.losses)
    helps = validation.clearly_lower(best.losses, pooled_losses)
    return best.posteriors[0] if helps else None, {"validation_gain": gain, "validation_gain_se": error}


def _around(task: Task, start: Estimate, strength: float) -> Posterior:
    return Posterior.around(task.likelihood.census, start, strength, 1 / (task.pooled.intercept_ridge or 1))


def _most_rank(task: Task) -> int:
    likelihood = task.likelihood
    return min(task.settings.rank or min(MOST_RANK, likelihood.affordable_rank), likelihood.census.max_rank)


def _find_rank(task: Task, baseline: Estimate, view: int) -> Posterior:
    """Fit at full strength, doubling the rank until some factor turns out to be spare."""
    likelihood, most = task.likelihood, _most_rank(task)
    start = task.start if task.start and 0 < task.start.rank <= most else baseline
    posterior = _around(task, start, FULL_STRENGTH)
    rank = min(padded(task.first_rank + 1) - 1, most)
    while True:
        posterior = posterior.widened(likelihood, rank, view, task.settings.seed)
        for _ in range(_TRIAL_ROUNDS):
            before, posterior = posterior, _round(task, posterior, view)[0].adapted()
            fading = np.any(posterior.signal < _FADING * before.signal[: posterior.rank])
            if not fading and posterior.distance(before) <= _TRIAL_TOL:
                break
        if posterior.rank < rank or rank == most:
            return posterior
        rank = min(padded(2 * rank + 1) - 1, most)


def _settle(
    task: Task, posterior: Posterior, view: int, tol: float, rounds: int
) -> tuple[Posterior, Solution]:
    """Repeat rounds under fixed priors, until one moves the utilities by less than `tol` in log loss."""
    history: list[float] = []
    for _ in range(rounds):
        before, (posterior, values) = posterior, _round(task, posterior, view)
        history += [values[-1]] if history else [values[0], values[-1]]
        if posterior.distance(before) <= tol:
            return posterior, settled(posterior.means, history)
    return posterior, out_of_iterations(posterior.means, history)


def _round(task: Task, posterior: Posterior, view: int) -> tuple[Posterior, list[float]]:
    posterior, values = posterior.updated(task.likelihood, view)
    estimate = posterior.estimate()
    # A checkpoint records the strength only once it has been chosen.
    task.observe(replace(estimate, state={}) if view else estimate, values[-1])
    return posterior, values
