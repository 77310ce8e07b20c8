"""Options binned by their probability, beside how often they were chosen."""

import itertools
import math

import numpy as np

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.compiled.jit import kernel
from mmnl_cli.evaluation.report_types import CalibrationBin
from mmnl_cli.evaluation.reports import whole
from mmnl_cli.logs.choice_log import ChoiceLog
from mmnl_cli.model.probabilities import LogProbabilities

_EDGES = np.array([0, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1])
_BINS = len(_EDGES) - 1
_INNER_LOG_EDGES = np.log(_EDGES[1:-1])


class Calibration:
    """Running counts, for each bin, of options and of their expected and actual choices."""

    def __init__(self) -> None:
        self._options = np.zeros(_BINS)
        self._expected = np.zeros(_BINS)
        self._chosen = np.zeros(_BINS)

    def add(self, log: ChoiceLog, weights: Floats, forecast: LogProbabilities, of_choices: Floats) -> None:
        """Take in a batch, with each observation's weight and the log probability of its choice."""
        one_each = np.arange(len(log) + 1)
        no_purchase_weights = np.where(np.isfinite(forecast.no_purchase), weights, 0.0)
        self._add_options(log.offsets, forecast.offers, weights)
        self._add_options(one_each, forecast.no_purchase, no_purchase_weights)
        self._chosen += np.bincount(np.searchsorted(_INNER_LOG_EDGES, of_choices, "right"), weights, _BINS)

    def error(self) -> float:
        """The expected calibration error: the mean distance of predicted from observed."""
        return float(np.abs(self._expected - self._chosen).sum() / self._options.sum())

    def bins(self) -> list[CalibrationBin]:
        """The bins that hold any options."""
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

    def _add_options(self, offsets: Integers, log_probabilities: Floats, weights: Floats) -> None:
        options, expected = np.zeros((2, _BINS))  # a batch's own sums, which keeps the rounding small
        _add_to_bins(_INNER_LOG_EDGES, offsets, log_probabilities, weights, options, expected)
        self._options += options
        self._expected += expected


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
