"""How well a model foretells a log's choices. Each class here sums over batches, in constant memory but for
a few numbers for each type."""

import itertools
import math
from typing import Any

import numpy as np

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.evaluation.forecast import Forecast
from mmnl_cli.logs.choice_log import ChoiceLog

CALIBRATION_EDGES = np.array([0, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1])
HISTORY_EDGES = (0, 5, 20, 100, 1000, math.inf)  # observations of a type in the model's own log


class Totals:
    """Named sums for each code of a vocabulary that is still growing."""

    def __init__(self) -> None:
        self._sums: dict[str, Floats] = {}

    def add(self, codes: Any, **values: Floats) -> None:
        """Add each value to its code's sum of that name."""
        for name, weights in values.items():
            before = self._sums.get(name, np.zeros(0))
            sums = np.bincount(codes, weights, len(before)).astype(np.float64)
            sums[: len(before)] += before
            self._sums[name] = sums

    def __getitem__(self, name: str) -> Floats:
        return self._sums[name]


class Ranking:
    """Where the choice stands among the options. Ties count as if broken at random."""

    def __init__(self, top_k: int) -> None:
        self._top_k, self._sums = top_k, np.zeros(3)

    def add(self, log: ChoiceLog, weights: Floats, forecast: Forecast, of_choices: Floats) -> None:
        """`of_choices` has the log probability of each choice."""
        beside, starts = of_choices.repeat(log.sizes), log.offsets[:-1]
        above = np.add.reduceat(forecast.offers > beside, starts, dtype=np.int64) + (
            forecast.no_purchase > of_choices
        )
        tied = np.add.reduceat(forecast.offers == beside, starts, dtype=np.int64) + (
            forecast.no_purchase == of_choices
        )
        harmonic = np.append(0, np.cumsum(1 / np.arange(1, log.sizes.max() + 2)))
        hits = [(k - above).clip(0, tied) for k in (1, self._top_k)]
        self._sums += np.array([*hits, harmonic[above + tied] - harmonic[above]]) @ (weights / tied)

    def figures(self, observations: float) -> dict[str, Any]:
        accuracy, hit_rate, reciprocal_rank = (self._sums / observations).tolist()
        return {
            "accuracy": accuracy,
            "top_k": self._top_k,
            "hit_rate": hit_rate,
            "reciprocal_rank": reciprocal_rank,
        }


class Calibration:
    """Options binned by their probability, beside how often they were chosen."""

    def __init__(self) -> None:
        self._options, self._expected, self._chosen = np.zeros((3, len(CALIBRATION_EDGES) - 1))

    def add(self, log: ChoiceLog, weights: Floats, forecast: Forecast, of_choices: Floats) -> None:
        """`of_choices` has the log probability of each choice."""
        possible = weights * np.isfinite(forecast.no_purchase)
        for logs, counts in ((forecast.offers, weights.repeat(log.sizes)), (forecast.no_purchase, possible)):
            bins = self._bins(logs)
            self._options += np.bincount(bins, counts, len(self._options))
            self._expected += np.bincount(bins, counts * np.exp(logs), len(self._options))
        self._chosen += np.bincount(self._bins(of_choices), weights, len(self._options))

    def figures(self) -> dict[str, Any]:
        bins = zip(
            itertools.pairwise(CALIBRATION_EDGES.tolist()),
            *(sums.tolist() for sums in (self._options, self._expected, self._chosen)),
            strict=True,
        )
        return {
            "calibration_error": float(np.abs(self._expected - self._chosen).sum() / self._options.sum()),
            "calibration": [
                {
                    "from": low,
                    "to": high,
                    "options": whole(count),
                    "predicted": expected / count,
                    "observed": chosen / count,
                }
                for (low, high), count, expected, chosen in bins
                if count
            ],
        }

    @staticmethod
    def _bins(log_probabilities: Floats) -> Integers:
        return np.searchsorted(np.log(CALIBRATION_EDGES[1:-1]), log_probabilities, "right")


def chosen_offers(log: ChoiceLog) -> Integers:
    """The place among the offers of each purchase."""
    return np.flatnonzero(log.items == log.choices.repeat(log.sizes))


def by_history(totals: Totals, history: Floats) -> list[dict[str, Any]]:
    """Log losses by how many observations of a type the model was fitted on: 0 if unseen, NaN if unknown."""
    bands = {"unseen": history == 0}
    for low, high in itertools.pairwise(HISTORY_EDGES):
        name = f"{low}+" if high == math.inf else f"{max(low, 1)}-{high - 1}"
        bands[name] = (history > 0) & (history >= low) & (history < high)
    bands["unknown"] = np.isnan(history)
    return [
        {
            "history": name,
            "types": int(np.count_nonzero(totals["observations"][members])),
            "observations": whole(count),
            **{loss: float(totals[loss][members].sum() / count) for loss in ("log_loss", "log_loss_pooled")},
        }
        for name, members in bands.items()
        if (count := totals["observations"][members].sum())
    ]


def whole(count: float) -> float:
    """A weighted count, as an integer where it is one."""
    return int(count) if float(count).is_integer() else float(count)
