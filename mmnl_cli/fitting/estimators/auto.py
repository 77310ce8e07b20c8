"""The default estimator: empirical Bayes, with the rank found and the strength chosen on held-out rows."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from mmnl_cli.compiled.vectors import padded
from mmnl_cli.fitting.estimators.factors import Estimate
from mmnl_cli.fitting.estimators.pooled import BASELINE_TOL
from mmnl_cli.fitting.estimators.posterior import FULL_STRENGTH, Posterior
from mmnl_cli.fitting.estimators.problem import Task
from mmnl_cli.fitting.estimators.validation import Gain, held_out_gain
from mmnl_cli.fitting.likelihood.folds import TimeFolds
from mmnl_cli.fitting.solvers import Solution, out_of_iterations, settled
from mmnl_cli.wording import counted

logger = logging.getLogger(__name__)

# Full strength suits tastes of a truly low rank. Real ones trail off in many weak factors, and want less.
WEAKER_STRENGTHS = (0.8, 0.6, 0.45, 0.3, 0.2)
MOST_RANK = 127
TOL, MAX_ROUNDS = 5e-5, 200
_TRIAL_TOL, _TRIAL_ROUNDS = 2e-3, 15
_LEAST_WIDE_RANK = 15
_FADING = 0.9  # a factor whose signal falls by more than this in a round may be on its way out
_FAINT = 0.5  # a factor with less signal than this is near the threshold of detection
_FEW_FACTORS = 3
_NO_GAIN = Gain(0.0, 0.0)


@dataclass(frozen=True)
class _Trial:
    """One strength, fitted once for each view that holds observations out."""

    posteriors: list[Posterior]
    gain: Gain  # over a simpler model
    faint: bool = False  # whether its factors are so faint that all rows may show more of them


def fit_auto(task: Task) -> Estimate:
    """Choose the strength, unless an earlier fit has, and then fit all rows."""
    census, settings = task.likelihood.census, task.settings
    if task.start and task.strength is not None:
        posterior = _around(task, task.start, task.strength)
        gain = None
    elif len(census.type_ids) == 1 or census.max_rank == 0:
        return _pooled(task, "There are too few types or items to compare")
    else:
        best = _choose(task)
        if not best.gain.is_clear:
            reason = f"Personalising did not help ({_in_words(task, best.gain)})"
            return replace(_pooled(task, reason), statistics=_statistics(_NO_GAIN))
        posterior = best.posteriors[0]
        if best.faint:
            from_all_rows = _find_rank(task, replace(posterior, strength=FULL_STRENGTH).adapted(), 0)
            posterior = from_all_rows if from_all_rows.rank else posterior
        gain = best.gain
    tol = TOL if settings.tol is None else settings.tol
    posterior, solution = _settle(task, posterior, 0, tol, settings.max_iter or MAX_ROUNDS)
    posterior = posterior.adapted()
    if not posterior.rank:
        estimate = _pooled(task, "No difference between types stood out from the noise")
        return replace(estimate, statistics=_statistics(_NO_GAIN))

    estimate = replace(posterior.estimate(), solution=solution, statistics=_statistics(gain))
    factors = counted(posterior.rank, "factor")
    if gain is None:
        assert task.start is not None
        finding = (
            f"Refitted {factors} of taste from the earlier model. No rows were held out, so no gain was "
            "measured."
        )
        return replace(
            estimate,
            finding=finding,
            state=estimate.state | {"validated_on": task.start.state["validated_on"]},
        )
    measured = _in_words(task, gain)
    return replace(
        estimate, finding=f"Tastes differ between types along {factors}. {measured[0].upper()}{measured[1:]}."
    )


def _pooled(task: Task, reason: str) -> Estimate:
    return replace(task.refit_pooled(), finding=f"{reason}, so this is the pooled model, of rank 0.")


def _statistics(gain: Gain | None) -> dict[str, float | None]:
    if gain is None:
        return {"validation_gain": None, "validation_gain_se": None}
    return {"validation_gain": gain.mean, "validation_gain_se": gain.standard_error}


def _in_words(task: Task, gain: Gain) -> str:
    rows = "the latest rows, held out" if isinstance(task.likelihood.folds, TimeFolds) else "held-out rows"
    return (
        f"on {rows}, the gain in log loss over one MNL for everybody was {gain.mean:.4f}, with a standard "
        f"error of {gain.standard_error:.4f}"
    )


def _choose(task: Task) -> _Trial:
    """The best personalised fit, and its gain over the pooled one. Only a clear gain beats a simpler fit."""
    likelihood = task.likelihood
    views = range(1, likelihood.folds.held + 1)
    baselines = [task.refit_pooled(tol=BASELINE_TOL, view=view) for view in views]

    def over_pooled(posteriors: list[Posterior], *, faint: bool) -> _Trial:
        gain = held_out_gain(
            likelihood, [each.means for each in posteriors], [each.matrix for each in baselines]
        )
        first = posteriors[0]
        logger.debug(
            "Strength %.2f: rank %d, a gain of %.5f over the pooled model",
            first.strength,
            first.rank,
            gain.mean,
        )
        return _Trial(posteriors, gain, faint)

    full = [
        _find_rank(task, _first_posterior(task, baseline), view) for view, baseline in enumerate(baselines, 1)
    ]
    weaker = _weaken(task, baselines, full)
    if weaker.gain.is_clear:
        best = over_pooled(weaker.posteriors, faint=False)
    else:
        best = over_pooled(full, faint=bool((full[0].signal < _FAINT).any()))
    if best.gain.is_clear and best.posteriors[0].rank:
        return best

    # Near the threshold, full strength prunes a factor before it has formed, and many weak ones drown it.
    few = min(_FEW_FACTORS, _most_rank(task))
    narrow = [
        _settle(task, _widened(task, baseline, few, view), view, _TRIAL_TOL / 4, 2 * _TRIAL_ROUNDS)[0]
        for view, baseline in enumerate(baselines, 1)
    ]
    return max(
        best, over_pooled(narrow, faint=True), key=lambda trial: (trial.gain.is_clear, trial.gain.mean)
    )


def _weaken(task: Task, baselines: list[Estimate], full: list[Posterior]) -> _Trial:
    """Shrink more factors less and less, for as long as that helps. The gain is over the `full` strength."""
    likelihood = task.likelihood
    wider = padded(full[0].rank * 3 // 2 + 1) - 1
    rank = min(max(wider, _LEAST_WIDE_RANK), _most_rank(task))
    posteriors = [_widened(task, baseline, rank, view) for view, baseline in enumerate(baselines, 1)]
    best = None
    for strength in WEAKER_STRENGTHS:
        posteriors = [
            _settle(task, replace(posterior, strength=strength), view, _TRIAL_TOL / 2, _TRIAL_ROUNDS)[0]
            for view, posterior in enumerate(posteriors, 1)
        ]
        gain = held_out_gain(likelihood, [each.means for each in posteriors], [each.means for each in full])
        logger.debug(
            "Strength %.2f: rank %d, a gain of %.5f over full strength",
            strength,
            posteriors[0].rank,
            gain.mean,
        )
        if best and gain.mean <= best.gain.mean:
            break
        best = _Trial(posteriors, gain)
        if gain.is_clear_loss:
            break
    assert best is not None
    return best


def _around(task: Task, start: Estimate, strength: float) -> Posterior:
    return Posterior.around(task.likelihood.census, start, strength, 1 / (task.pooled.intercept_ridge or 1))


def _most_rank(task: Task) -> int:
    likelihood = task.likelihood
    return min(task.settings.rank or min(MOST_RANK, likelihood.affordable_rank), likelihood.census.max_rank)


def _widened(task: Task, baseline: Estimate, rank: int, view: int) -> Posterior:
    """The pooled fit with new factors, at the first of the weaker strengths."""
    return _around(task, baseline, WEAKER_STRENGTHS[0]).widened(
        task.likelihood, rank, view, task.settings.seed
    )


def _first_posterior(task: Task, baseline: Estimate) -> Posterior:
    """The pooled fit, or this fit's own checkpoint. Any other model may have seen the held-out rows."""
    start = task.start
    if start and task.resuming and task.likelihood.folds.held == 1 and 0 < start.rank <= _most_rank(task):
        return _around(task, start, FULL_STRENGTH)
    return _around(task, baseline, FULL_STRENGTH)


def _find_rank(task: Task, posterior: Posterior, view: int) -> Posterior:
    """Fit at full strength, doubling the rank until some factor turns out to be spare."""
    likelihood, most = task.likelihood, _most_rank(task)
    rank = min(padded(max(task.first_rank, posterior.rank + 1) + 1) - 1, most)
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
