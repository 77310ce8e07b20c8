"""The lift in a test, adjusted for each unit's own past. docs/testing.md describes the method.

This is regression adjustment, as in CUPED (Deng, Xu, Kohavi and Walker 2013), with a ridge on many weeks and
a lift that multiplies sales. The variance pools the arms, as that of a randomisation test does.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from mmnl_cli.arrays import Flags, Floats
from mmnl_cli.experiments.trade import YEAR, ratio

_RIDGE = 1.5  # times the covariates' sum of squares for one unit
_SUMMARY_WEIGHT = 1.5  # of a mean of weeks among the covariates, where all single weeks together have 1
_SPARSE = 0.1  # the share of zeros from which sales are treated as counts
_LEAST_SCALE = 0.5  # a lift scales the noise, but a margin that is wiped out keeps some
_TINY = 1e-12


class Estimate(NamedTuple):
    """A lift, as a share. All is NaN if the control arm has nothing to compare with."""

    lift: float
    standard_error: float  # of log(1 + lift)
    degrees: int  # of freedom
    baseline: float  # what the treated units would have made in a week

    def interval(self, level: float) -> tuple[float, float]:
        """Return the ends of the interval."""
        half_width = special.stdtrit(self.degrees, (1 + level) / 2) * self.standard_error
        low, high = self.lift + max(1 + self.lift, _LEAST_SCALE) * np.expm1(
            [-half_width, min(half_width, 100)]
        )
        return round(float(low), 12), round(float(high), 12)


class Adjustment:
    """What the `past`, by unit and week, says of a test of so many `weeks`, before the arms are known.

    Each unit's figures are divided by the scale of its noise, so that plain least squares weighs them.
    """

    def __init__(self, past: Floats, weeks: int) -> None:
        past = past if past.size else np.zeros((len(past), 1))
        self._sales = sales = ratio(past, np.abs(past).mean(axis=0))  # net of the chain's season
        self.size = size = sales.mean(axis=1)
        expected = (_exponential_mean(np.abs(sales), 3) + _exponential_mean(np.abs(sales), 26)) / 2
        if (past == 0).mean() > _SPARSE or not expected.all():
            expected += 0.5  # of the average unit, since those who have bought little will buy more
            self._scale = np.sqrt(expected)
        else:
            variance = (sales / expected[:, None]).var(axis=1) + _TINY
            self._scale = expected * np.sqrt(1 + variance / np.median(variance))
        self._level = expected / self._scale

        a_year_ago = sales[:, :weeks].mean(axis=1) if past.shape[1] == YEAR else size
        summaries = [
            _exponential_mean(sales, 2) - expected,
            _exponential_mean(sales, 8) - size,
            a_year_ago - size,
            size - expected,
        ]
        single_weeks = (sales - size[:, None]) / np.sqrt(past.shape[1])
        covariates = np.column_stack([single_weeks, _SUMMARY_WEIGHT * np.array(summaries).T])
        self._covariates = self._without_level(covariates / self._scale[:, None])
        gram = self._covariates.T @ self._covariates
        self._sum_of_squares = np.trace(gram) + _TINY
        ridge = _RIDGE * self._sum_of_squares / len(past)
        self._inverse = np.linalg.inv(gram + ridge * np.eye(len(gram)))

    def _without_level(self, values: Floats) -> Floats:
        level = self._level
        return values - np.multiply.outer(level, level @ values) / (level @ level)

    def _residuals(self, values: Floats) -> Floats:
        return self._without_level(values) - self._covariates @ (self._inverse @ (values @ self._covariates))

    def imbalance(self, treated: Flags) -> float:
        """Return the squared distance between the arms. By chance, size and the covariates each add 1."""
        centred = treated - treated.mean()
        of_size = np.square(centred @ self.size) / (len(treated) * self.size.var() + _TINY)
        of_past = np.square((centred * self._level) @ self._covariates).sum() / self._sum_of_squares
        return float(of_size + of_past / np.mean(self._level**2)) / centred.var()

    def estimate(self, outcome: Floats, treated: Flags) -> Estimate:
        """Find the lift whose removal leaves the residuals of the `outcome` uncorrelated with the arms."""
        level, scaled, degrees = self._level, outcome / self._scale, len(outcome) - 2
        contrast = self._residuals(treated * level)
        actual, expected = contrast[treated] @ scaled[treated], -contrast[~treated] @ scaled[~treated]
        if expected <= 0:
            return Estimate(np.nan, np.nan, degrees, np.nan)
        factor = float(actual / expected)
        fitted = level * expected / (contrast[treated] @ level[treated])
        untreated = np.where(treated, fitted + (scaled - factor * fitted) / max(factor, _LEAST_SCALE), scaled)
        residuals = self._residuals(untreated)
        # If the scales are wrong, the units that weigh most have more noise than the others, or less.
        squares = residuals**2 + _TINY**2
        correction = np.average(squares, weights=level**2) / squares.mean()
        variance = correction * max(residuals @ untreated, 0) / degrees * (contrast @ (treated * level))
        baseline = (untreated * self._scale)[treated].sum()
        return Estimate(round(factor - 1, 12), np.sqrt(variance) / expected, degrees, baseline)

    def earlier_differences(self, treated: Flags) -> dict[str, float]:
        """Return the p-value of each way in which the arms may have differed already."""
        sales = self._sales[:, -YEAR // 2 :]
        moves = (sales - sales.mean(axis=1, keepdims=True)) / self._scale[:, None]
        time = np.arange(sales.shape[1])
        figures = {
            "size": np.sqrt(np.abs(self.size)),
            "trend": moves @ time,
            "their latest weeks": moves[:, -4:].sum(axis=1),
        }
        return {name: _t_test(values, treated) for name, values in figures.items()}


def _exponential_mean(sales: Floats, half_life: float) -> Floats:
    weights = 0.5 ** (np.arange(sales.shape[1])[::-1] / half_life)
    return sales @ weights / weights.sum()


def _t_test(values: Floats, treated: Flags) -> float:
    one, other, degrees = values[treated], values[~treated], len(values) - 2
    variance = (len(one) * one.var() + len(other) * other.var()) / degrees + _TINY
    statistic = (one.mean() - other.mean()) / np.sqrt(variance * (1 / len(one) + 1 / len(other)))
    return float(2 * special.stdtr(degrees, -abs(statistic)))
