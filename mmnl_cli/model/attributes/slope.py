"""How an attribute's numbers become one term."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mmnl_cli.arrays import Floats

_FENCE = 3.0  # interquartile ranges beyond a quartile: Tukey's "far out"
_EXTRAPOLATION = 0.5  # of the range of the log's values, on either side
_LARGEST_TERM = 4.0  # which a rare value among equal ones would far exceed
_LONG_TAIL = 3.0  # how much further the top values are from the median than the bottom ones
_FEWEST_FOR_A_TAIL = 10  # distinct values


@dataclass(frozen=True)
class Slope:
    """The term is (x − centre) / scale, where x is the number held within its limits, or the log of that.

    The scale is two standard deviations, which makes the term vary as a balanced flag does (Gelman 2008).
    """

    low: float  # in the column's own units
    high: float
    logarithm: bool
    centre: float
    scale: float

    @classmethod
    def of(cls, numbers: Floats) -> Self:
        """The slope for the numbers of the log's ids, which must not all be equal."""
        logarithm = _has_long_tail(numbers)
        values = np.log(numbers) if logarithm else numbers
        low, high = _limits(values)
        held = values.clip(low, high)
        if logarithm:
            low, high = np.exp([low, high])
        centre = held.mean()
        scale = max(2 * held.std(), np.abs(held - centre).max() / _LARGEST_TERM)
        return cls(float(low), float(high), logarithm, float(centre), float(scale))

    def term(self, numbers: Floats) -> Floats:
        """The term's value at each number."""
        held = numbers.clip(self.low, self.high)
        return ((np.log(held) if self.logarithm else held) - self.centre) / self.scale


def _has_long_tail(numbers: Floats) -> bool:
    """Whether the numbers are positive and spread by ratios, as a whole shop's prices are."""
    if numbers.min() <= 0 or len(np.unique(numbers)) < _FEWEST_FOR_A_TAIL:
        return False
    bottom, median, top = np.quantile(numbers, [0.05, 0.5, 0.95], method="nearest")
    return bool(top > 2 * median and top - median > _LONG_TAIL * (median - bottom))


def _limits(values: Floats) -> tuple[float, float]:
    """The range beyond which a value is an outlier, or too far from the log's for the slope to hold."""
    lower, upper = np.quantile(values, [0.25, 0.75])
    if lower == upper:  # most ids have one value, such as a discount of 0
        lower, upper = np.quantile(np.unique(values), [0.25, 0.75])
    fence = _FENCE * (upper - lower)
    margin = _EXTRAPOLATION * np.ptp(values)
    return max(lower - fence, values.min() - margin), min(upper + fence, values.max() + margin)
