"""The test of whether a new model is worse than an old one, on a log that neither was fitted on.

It is a paired test on each observation's difference in log loss, stratified by type.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats
from mmnl_cli.errors import DataError
from mmnl_cli.evaluation.forecast import Forecaster, IdLookup
from mmnl_cli.evaluation.summaries import Record, Totals
from mmnl_cli.logs.choice_log import ChoiceLog
from mmnl_cli.logs.log_columns import WeightKind
from mmnl_cli.messages import listed

_SIGNIFICANT = 1.96  # standard errors: an equally good model is called worse one time in forty
_NEGLIGIBLE = 1e-6  # a difference in log loss that rounding alone can make

# Two fits to n observations each err apart, and one is then the better by chance. That adds as much variance
# as a test on 2n observations has. They may differ in rank too, so a somewhat shorter test stands for it.
_REFIT_AS_TEST = 1.5  # times n

# A model fails a busy type if its loss there has risen by more than `_LARGE_RISE`, and significantly.
_BUSY_SHARE = 0.01
_BUSY_OBSERVATIONS = 30
_LARGE_RISE = 0.1
_FALSE_ALARMS = 0.005  # over all the busy types together


@dataclass(frozen=True)
class _Differences:
    """The new model's losses minus the old one's. Each array is (types,)."""

    weights: Floats
    observations: Floats  # their effective number (Kish, 1965)
    sums: Floats
    variances: Floats  # of the sums, over further choices by the same type
    refit_variances: Floats  # of the sums, between two fits that are equally good on average


class PairedTest:
    """Two models' differences in loss, summed by type over the batches of a log."""

    def __init__(self, new: Forecaster, old: Forecaster) -> None:
        self.new = new
        self.old = old
        # Σ w, Σ w·d and Σ w·d² over the differences d, with the weights as w and with their squares. Whether
        # the weights are counts is known only once the log has been read, so both are kept.
        self._by_weight = Totals()
        self._by_squared_weight = Totals()
        self._offers_known_to_new = 0
        self._offers_known_to_old = 0

    def add(self, log: ChoiceLog, weights: Floats, differences: Floats) -> None:
        """Take in each observation's weight, and its loss under the new model minus that under the old."""
        for moments, w in (self._by_weight, weights), (self._by_squared_weight, weights**2):
            moments.add(log.types, zeroth=w, first=w * differences, second=w * differences**2)
        self._offers_known_to_new += int(self.new.items.known[log.items].sum())
        self._offers_known_to_old += int(self.old.items.known[log.items].sum())

    def figures(self, log_loss: float, type_ids: pl.Series, weight_kind: WeightKind) -> Record:
        """Return the verdict and its grounds, given the new model's log loss and the log's types."""
        if not self._offers_known_to_new and not self._offers_known_to_old:
            raise DataError(
                "Neither model has seen any of the log's items, so they cannot be compared on it. Check "
                "that the files belong together, and spell ids alike."
            )
        differences = self._differences(weight_kind)
        total = float(differences.weights.sum())
        mean = float(differences.sums.sum() / total)
        if differences.observations.sum() > 1:
            standard_error = math.sqrt(differences.variances.sum()) / total
        else:
            standard_error = math.inf
        refit_variance = differences.refit_variances.sum() / total**2
        margin = max(_SIGNIFICANT * math.sqrt(standard_error**2 + refit_variance), _NEGLIGIBLE)

        faults = []
        if fault := self._fault_of_unknown_ids(differences.weights):
            faults.append(fault)
        if mean > margin:
            faults.append(f"its log loss is higher by {mean:.3g} (standard error {standard_error:.2g})")
        if fault := _fault_for_busy_types(differences, type_ids):
            faults.append(fault)

        verdict = "better" if mean < -margin else "undecided"
        return {
            "log_loss": log_loss - mean,
            "difference": mean,
            "standard_error": standard_error,
            "verdict": "worse" if faults else verdict,
            "faults": faults,
        }

    def _differences(self, weight_kind: WeightKind) -> _Differences:
        weights = self._by_weight["zeroth"]
        sums = self._by_weight["first"]
        # A count of w adds w independent terms to a sum, and so w times a term's variance. A survey weight
        # adds one term that is w times as large, and so w² times.
        noise = self._by_squared_weight if weight_kind == "survey" else self._by_weight
        observations = _ratio(weights**2, noise["zeroth"])

        # A type's own mean is no part of the noise, but only a busy type's is known well enough to take out.
        busy = observations >= _BUSY_OBSERVATIONS
        means = np.where(busy, _ratio(sums, weights), 0.0)
        variances = (noise["second"] - 2 * means * noise["first"] + means**2 * noise["zeroth"]).clip(min=0)
        variances[busy] *= observations[busy] / (observations[busy] - 1)  # Bessel's correction

        fitted_on = np.fmax(self.new.fitted_observations, self.old.fitted_observations)
        refit_variances = variances * _ratio(observations, _REFIT_AS_TEST * fitted_on)
        return _Differences(weights, observations, sums, variances, refit_variances)

    def _fault_of_unknown_ids(self, type_weights: Floats) -> str | None:
        """Describe the fault, if the new model knows far fewer of the log's ids than the old one.

        Guesses about unknown ids can beat a poor model, but they are no model of this log.
        """

        def fault(noun: str, ids: IdLookup) -> str:
            return f"it has not seen most of the log's {noun}, such as {listed(ids.unseen[:3])}"

        if self._offers_known_to_new < self._offers_known_to_old / 2:
            return fault("items", self.new.items)
        if type_weights[self.new.types.known].sum() < type_weights[self.old.types.known].sum() / 2:
            return fault("types", self.new.types)
        return None


def _fault_for_busy_types(differences: _Differences, type_ids: pl.Series) -> str | None:
    """Describe the fault, if the model is of no use for one of the busiest types.

    A gain on many other types must not hide that.
    """
    weights = differences.weights
    busy = (weights >= _BUSY_SHARE * weights.sum()) & (differences.observations >= _BUSY_OBSERVATIONS)
    if not busy.any():
        return None
    standard_errors = np.sqrt(differences.variances + differences.refit_variances)
    critical_value = NormalDist().inv_cdf(1 - _FALSE_ALARMS / busy.sum())  # Bonferroni's correction
    large = differences.sums > _LARGE_RISE * weights
    significant = differences.sums > critical_value * standard_errors
    failed = busy & large & significant
    if not failed.any():
        return None
    rise = differences.sums[failed].sum() / weights[failed].sum()
    return f"for {listed(type_ids.filter(failed))} its log loss is higher by {rise:.3g}"


def _ratio(numerators: Floats, denominators: Floats) -> Floats:
    """Divide, with 0 where the denominator is 0 or NaN."""
    return np.divide(numerators, denominators, out=np.zeros_like(numerators), where=denominators > 0)
