"""Options binned by their probability, beside how often they were chosen."""

import itertools

import numpy as np

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.evaluation.report_types import CalibrationBin, whole
from mmnl_cli.logs.choice_log import ChoiceLog
from mmnl_cli.model.probabilities import LogProbabilities

_EDGES = np.array([0, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1])
_BINS = len(_EDGES) - 1


class Calibration:
    """Running counts, for each bin, of options and of their expected and actual choices."""

    def __init__(self) -> None:
        self._options = np.zeros(_BINS)
        self._expected = np.zeros(_BINS)
        self._chosen = np.zeros(_BINS)

    def add(self, log: ChoiceLog, weights: Floats, forecast: LogProbabilities, of_choices: Floats) -> None:
        """Take in a batch, with each observation's weight and the log probability of its choice."""
        self._add_options(forecast.offers, weights.repeat(log.sizes))
        self._add_options(forecast.no_purchase, np.where(np.isfinite(forecast.no_purchase), weights, 0.0))
        self._chosen += np.bincount(_bin_of(of_choices), weights, _BINS)

    def error(self) -> float:
        """Return the expected calibration error: the mean distance of predicted from observed."""
        return float(np.abs(self._expected - self._chosen).sum() / self._options.sum())

    def bins(self) -> list[CalibrationBin]:
        """Return the bins that hold any options."""
        return [
            {
                "from": low,
                "to": high,
                "options": whole(self._options[number]),
                "predicted": float(self._expected[number] / self._options[number]),
                "observed": float(self._chosen[number] / self._options[number]),
            }
            for number, (low, high) in enumerate(itertools.pairwise(_EDGES.tolist()))
            if self._options[number]
        ]

    def _add_options(self, log_probabilities: Floats, weights: Floats) -> None:
        bins = _bin_of(log_probabilities)
        self._options += np.bincount(bins, weights, _BINS)
        self._expected += np.bincount(bins, weights * np.exp(log_probabilities), _BINS)


def _bin_of(log_probabilities: Floats) -> Integers:
    return np.searchsorted(np.log(_EDGES[1:-1]), log_probabilities, "right")
