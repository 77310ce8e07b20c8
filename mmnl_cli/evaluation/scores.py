"""How well a model predicts the choices of a log. docs/evaluating.md says what each figure means.

Each score is summed batch by batch, so the log may be of any length.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mmnl_cli.arrays import Codes, Flags, Floats, Integers
from mmnl_cli.compiled.jit import kernel
from mmnl_cli.compiled.threads import available_threads, in_parallel
from mmnl_cli.evaluation.forecast import Forecaster
from mmnl_cli.evaluation.reports import whole
from mmnl_cli.logs.choice_log import NO_PURCHASE, ChoiceLog
from mmnl_cli.model.probabilities import LogProbabilities

Scores = dict[str, Any]  # a JSON object, or a part of one, of those that `evaluate` returns

_HISTORY_EDGES = (1, 5, 20, 100, 1000, math.inf)  # observations of a type in the model's own log
_BIN_EDGES = np.array([0, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1])
_ROUNDING = 1e-6  # in log loss
_BINS = len(_BIN_EDGES) - 1
_INNER_LOG_EDGES = np.log(_BIN_EDGES[1:-1])


class Totals:
    """A running sum for each code, up to the highest that has been added to."""

    def __init__(self) -> None:
        self.sums: Floats = np.zeros(0)

    def add(self, codes: Codes | Integers, values: Floats) -> None:
        """Add each value to the sum of the code beside it."""
        sums = np.bincount(codes, values, len(self.sums)).astype(np.float64)
        sums[: len(self.sums)] += self.sums
        self.sums = sums


class LogScores:
    """The running scores of one model, by type and by category, beside its pooled model's.

    Args:
        forecaster: The model, which has taken in each batch by the time that it is added here.
        top_k: The ranks that count as a hit.
    """

    def __init__(self, forecaster: Forecaster, top_k: int) -> None:
        self.forecaster = forecaster
        self.no_purchases = 0.0
        self.expected_no_purchases = 0.0
        self._by_type = _Losses()
        self._by_category = _Losses()
        self._purchases = Totals()  # by category
        self._uniform_loss = 0.0
        self._squared_excess = 0.0  # of the losses over those of equal chances
        self._ranking = _Ranking(top_k)
        self._calibration = _Calibration()

    @property
    def observations(self) -> float:
        """The weighted number that were scored."""
        return float(self._by_type.observations.sums.sum())

    @property
    def unscored(self) -> float:
        """The weighted number without a purchase that were left out, since the model has no such option."""
        return 0.0 if self.forecaster.knows_no_purchase else self.no_purchases

    def loses_to_equal_chances(self, scale: float) -> bool:
        """Say whether it does by over a standard error. `scale` turns a sum of weights into one of visits."""
        excess = self._by_type.losses["log_loss"].sums.sum() - self._uniform_loss
        squares = max(self._squared_excess - excess**2 / self.observations, 0)
        return bool(excess > math.sqrt(squares / scale) + _ROUNDING * self.observations)

    def add(self, log: ChoiceLog, against: Forecaster | None) -> tuple[Floats, dict[str, Floats]]:
        """Score a batch. Returns its observations' weights, and their losses by the name of their mean."""
        forecaster = self.forecaster
        bought = log.choices != NO_PURCHASE
        scored = bought | forecaster.knows_no_purchase
        weights = np.where(scored, log.weights, 0.0)
        chosen_offers = np.flatnonzero(log.items == log.choices.repeat(log.sizes))

        def of_choices(forecast: LogProbabilities) -> Floats:
            log_probabilities = forecast.no_purchase.copy()
            log_probabilities[bought] = forecast.offers[chosen_offers]
            return log_probabilities

        forecast, pooled = _own_and_pooled(forecaster)
        chosen = {"log_loss": of_choices(forecast), "log_loss_pooled": of_choices(pooled)}
        self._ranking.add(log, weights, forecast, chosen["log_loss"])
        self._calibration.add(log, weights, forecast, chosen["log_loss"])
        uniform_losses = np.log(log.sizes + forecaster.knows_no_purchase)
        self._uniform_loss += weights @ uniform_losses
        self.no_purchases += log.weights[~bought].sum()
        self.expected_no_purchases += weights @ np.exp(forecast.no_purchase)

        losses = {name: np.where(scored, -values, 0) for name, values in chosen.items()}
        self._squared_excess += weights @ np.square(losses["log_loss"] - uniform_losses)
        self._by_type.add(log.types, weights, losses)
        if against:
            losses["log_loss_against"] = np.where(scored, -of_choices(against.forecast()), 0)
        self._by_category.add(forecaster.categories, weights, losses)
        self._purchases.add(forecaster.categories, weights * bought)
        return weights, losses

    def figures(self) -> Scores:
        """Return the scores of all the batches. At least one observation must have been scored."""
        observations = self.observations
        figures = {
            "observations": whole(observations),
            "log_likelihood": -float(self._by_type.losses["log_loss"].sums.sum()),
            **self._by_type.means(slice(None)),
            "log_loss_uniform": float(self._uniform_loss / observations),
            **self._ranking.figures(observations),
            "unseen_types": len(self.forecaster.types.unseen),
            "unseen_items": len(self.forecaster.items.unseen),
            "unscored_no_purchase": whole(self.unscored),
            **self._calibration.figures(),
            "by_history": list(self._history_rows()),
        }
        if self.forecaster.model.by_category:
            figures["by_category"] = list(self._category_rows())
        return figures

    def _history_rows(self) -> Iterator[Scores]:
        """Yield the scores of each band of types of which the fit had a similar number of observations."""
        fitted = self.forecaster.fitted_observations
        bands = {"unseen": fitted == 0}
        rounded_up = np.maximum(fitted, 1)  # weights can make less than one observation
        for low, high in itertools.pairwise(_HISTORY_EDGES):
            name = f"{low}+" if high == math.inf else f"{low}-{high - 1}"
            bands[name] = (fitted > 0) & (rounded_up >= low) & (rounded_up < high)
        bands["unknown"] = np.isnan(fitted)
        for name, types in bands.items():
            observations = self._by_type.observations.sums[types]
            if observations.any():
                yield {
                    "history": name,
                    "types": int(np.count_nonzero(observations)),
                    "observations": whole(observations.sum()),
                    **self._by_type.means(types),
                }

    def _category_rows(self) -> Iterator[Scores]:
        """Yield each category's scores, the most purchases first. An unknown category's id is None."""
        ids = [*self.forecaster.model.categories.ids, None]
        purchases = self._purchases.sums
        for place in np.argsort(-purchases, kind="stable"):
            if observations := self._by_category.observations.sums[place]:
                yield {
                    "category": ids[place],
                    "observations": whole(observations),
                    "purchases": whole(purchases[place]),
                    **self._by_category.means(place),
                }


def _own_and_pooled(forecaster: Forecaster) -> list[LogProbabilities]:
    """Return the forecast from each type's own tastes, and that from the pooled ones."""
    if available_threads() == 1:
        return [forecaster.forecast(), forecaster.forecast(pooled=True)]
    return in_parallel(forecaster.forecast, [False, True])


class _Losses:
    """The weighted number of observations for each code, and the sums of their named losses."""

    def __init__(self) -> None:
        self.observations = Totals()
        self.losses: dict[str, Totals] = defaultdict(Totals)

    def add(self, codes: Codes | Integers, weights: Floats, losses: Mapping[str, Floats]) -> None:
        self.observations.add(codes, weights)
        for name, values in losses.items():
            self.losses[name].add(codes, weights * values)

    def means(self, codes: Flags | slice | int) -> Scores:
        observations = self.observations.sums[codes].sum()
        return {name: float(loss.sums[codes].sum() / observations) for name, loss in self.losses.items()}


class _Ranking:
    """Where each choice stands among its options, by their probabilities. Ties are as if broken at random."""

    def __init__(self, top_k: int) -> None:
        self._top_k = top_k
        self._sums = np.zeros(3)  # of being first, of being in the top k, and of the reciprocal rank

    def add(self, log: ChoiceLog, weights: Floats, forecast: LogProbabilities, of_choices: Floats) -> None:
        above, tied = np.zeros((2, len(log)), np.int64)
        _count_rivals(log.offsets, forecast.offers, of_choices, above, tied)
        above += forecast.no_purchase > of_choices
        tied += forecast.no_purchase == of_choices  # the choice is tied with itself, so this is at least 1

        # The choice has each rank from above + 1 to above + tied with chance 1 / tied. Sum over those ranks.
        first = (1 - above).clip(0, tied)
        in_top_k = (self._top_k - above).clip(0, tied)
        harmonic_numbers = np.append(0, np.cumsum(1 / np.arange(1, log.sizes.max() + 2)))
        reciprocals = harmonic_numbers[above + tied] - harmonic_numbers[above]
        self._sums += np.array([first, in_top_k, reciprocals]) @ (weights / tied)

    def figures(self, observations: float) -> Scores:
        accuracy, hit_rate, reciprocal = (self._sums / observations).tolist()
        return {
            "accuracy": accuracy,
            "top_k": self._top_k,
            "hit_rate": hit_rate,
            "reciprocal_rank": reciprocal,
        }


class _Calibration:
    """Options binned by their probability, with their expected and their actual choices."""

    def __init__(self) -> None:
        self._sums = np.zeros((3, _BINS))

    def add(self, log: ChoiceLog, weights: Floats, forecast: LogProbabilities, of_choices: Floats) -> None:
        options, expected = np.zeros((2, _BINS))  # a batch's own sums, which keeps the rounding small
        _add_to_bins(_INNER_LOG_EDGES, log.offsets, forecast.offers, weights, options, expected)
        if np.isfinite(forecast.no_purchase).any():
            one_each = np.arange(len(log) + 1)
            _add_to_bins(_INNER_LOG_EDGES, one_each, forecast.no_purchase, weights, options, expected)
        chosen = np.bincount(np.searchsorted(_INNER_LOG_EDGES, of_choices, "right"), weights, _BINS)
        self._sums += np.array([options, expected, chosen])

    def figures(self) -> Scores:
        """Return the expected calibration error, and the bins that hold any options."""
        options, expected, chosen = self._sums
        bins = [
            {
                "from": low,
                "to": high,
                "options": whole(options[number]),
                "predicted": float(expected[number] / options[number]),
                "observed": float(chosen[number] / options[number]),
            }
            for number, (low, high) in enumerate(itertools.pairwise(_BIN_EDGES.tolist()))
            if options[number]
        ]
        error = float(np.abs(expected - chosen).sum() / options.sum())
        return {"calibration_error": error, "calibration": bins}


@kernel
def _count_rivals(
    offsets: Integers, of_offers: Floats, of_choices: Floats, above: Integers, tied: Integers
) -> None:
    """Count each row's offers that are likelier than its choice, and those that are just as likely."""
    for row in range(len(of_choices)):
        for value in of_offers[offsets[row] : offsets[row + 1]]:
            above[row] += value > of_choices[row]
            tied[row] += value == of_choices[row]


@kernel
def _add_to_bins(
    edges: Floats,
    offsets: Integers,
    log_probabilities: Floats,
    weights: Floats,
    options: Floats,
    expected: Floats,
) -> None:
    for row in range(len(weights)):
        for value in log_probabilities[offsets[row] : offsets[row + 1]]:
            number = 0
            for edge in range(_BINS - 1):  # without a branch, which would be mispredicted
                number += value >= edges[edge]
            options[number] += weights[row]
            expected[number] += weights[row] * math.exp(value)
