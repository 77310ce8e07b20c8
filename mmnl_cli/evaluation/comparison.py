"""The gate: whether a new model is worse than an old one, on a log that neither was fitted on."""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats
from mmnl_cli.errors import DataError
from mmnl_cli.evaluation.forecast import Forecaster
from mmnl_cli.evaluation.scores import Totals
from mmnl_cli.logs.choice_log import ChoiceLog
from mmnl_cli.logs.options import WeightKind
from mmnl_cli.wording import listed

_SIGNIFICANT = 1.96  # standard errors: an equally good model is called worse one time in forty
_NEGLIGIBLE = 1e-6  # a difference in log loss that rounding alone can make

# A model is wrecked for a busy type if its loss there has risen by so much, beyond any doubt.
_BUSY_SHARE, _BUSY_OBSERVATIONS = 0.01, 30
_WRECKED = 0.1
_FALSE_ALARMS = 0.005  # over all the busy types together


@dataclass(frozen=True)
class _Differences:
    """The new model's losses minus the old one's. Each array is (types,)."""

    weights: Floats
    observations: Floats  # their effective number
    sums: Floats
    variances: Floats  # of the sums, over further choices by the same type
    refit_variances: Floats  # of the sums, between two fits that are equally good on average


class Comparison:
    """Follows two models through the batches of a log."""

    def __init__(self, new: Forecaster, old: Forecaster) -> None:
        self._new, self._old = new, old
        self._totals = Totals()
        self._known_offers = np.zeros(2)  # to the new model, and to the old

    def add(self, log: ChoiceLog, weights: Floats, differences: Floats) -> None:
        """Take in each observation's weight, and its loss under the new model minus that under the old."""
        self._totals.add(
            log.types, weights=weights, sums=weights * differences, squares=weights * differences**2
        )
        squared = weights**2
        self._totals.add(
            log.types, weights2=squared, sums2=squared * differences, squares2=squared * differences**2
        )
        self._known_offers += [each.items.known[log.items].sum() for each in (self._new, self._old)]

    def figures(self, log_loss: float, type_ids: pl.Series, weights: WeightKind) -> dict[str, Any]:
        """The object `against`, given the new model's log loss."""
        differences = self._differences(weights)
        total = differences.weights.sum()
        mean = float(differences.sums.sum() / total)
        error = (
            math.sqrt(differences.variances.sum()) / total if differences.observations.sum() > 1 else math.inf
        )
        margin = _SIGNIFICANT * math.sqrt(error**2 + differences.refit_variances.sum() / total**2)
        margin = max(margin, _NEGLIGIBLE)

        faults = [
            self._of_another_shop(differences.weights),
            f"its log loss is higher by {mean:.3g} (standard error {error:.2g})" if mean > margin else "",
            _wrecked_types(differences, type_ids),
        ]
        faults = [fault for fault in faults if fault]
        return {
            "log_loss": log_loss - mean,
            "difference": mean,
            "standard_error": error,
            "verdict": "worse" if faults else "better" if mean < -margin else "undecided",
            "faults": faults,
        }

    def _differences(self, kind: WeightKind) -> _Differences:
        totals = self._totals
        weights = totals["weights"]
        # A count of w adds w independent terms to a sum, and a survey weight one term that is w times as
        # large.
        suffix = "2" if kind == "survey" else ""
        scale, sums, squares = (totals[name + suffix] for name in ("weights", "sums", "squares"))
        observations = np.divide(weights**2, scale, out=np.zeros_like(weights), where=scale > 0)
        # A type's own mean is no part of the noise, but only a busy type's is known well enough to take out.
        busy = observations >= _BUSY_OBSERVATIONS
        means = np.divide(totals["sums"], weights, out=np.zeros_like(weights), where=busy)
        variances = (squares - 2 * means * sums + means**2 * scale).clip(min=0)
        variances[busy] *= observations[busy] / (observations[busy] - 1)

        # Two fits to n observations each err apart, and one is then the better by chance. That adds as much
        # variance as a test on 2n observations has, or somewhat more, since they may differ in rank too.
        fitted_on = np.fmax(self._new.history, self._old.history)
        ratio = np.divide(observations, 1.5 * fitted_on, out=np.zeros_like(weights), where=fitted_on > 0)
        return _Differences(weights, observations, totals["sums"], variances, variances * ratio)

    def _of_another_shop(self, weights: Floats) -> str:
        """Guesses about unknown ids can beat a poor model, but they are no model of this log."""
        if not self._known_offers.any():
            raise DataError(
                "Neither model has seen any of the log's items, so they cannot be compared on it. Check "
                "that the files belong together, and spell ids alike."
            )
        known_types = [weights[each.types.known].sum() for each in (self._new, self._old)]
        for noun, (new, old), unseen in (
            ("items", self._known_offers, self._new.items.unseen),
            ("types", known_types, self._new.types.unseen),
        ):
            if new < old / 2:
                return f"it has not seen most of the log's {noun}, such as {listed(unseen[:3])}"
        return ""


def _wrecked_types(differences: _Differences, type_ids: pl.Series) -> str:
    """A gain on many types must not hide that the model is of no use for one of the busiest."""
    weights = differences.weights
    busy = (weights >= _BUSY_SHARE * weights.sum()) & (differences.observations >= _BUSY_OBSERVATIONS)
    if not busy.any():
        return ""
    errors = np.sqrt(differences.variances + differences.refit_variances)
    beyond_doubt = NormalDist().inv_cdf(1 - _FALSE_ALARMS / busy.sum())
    wrecked = busy & (differences.sums > np.maximum(_WRECKED * weights, beyond_doubt * errors))
    if not wrecked.any():
        return ""
    rise = differences.sums[wrecked].sum() / weights[wrecked].sum()
    return f"for {listed(type_ids.filter(wrecked))} its log loss is higher by {rise:.3g}"
