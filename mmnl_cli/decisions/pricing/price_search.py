"""The prices that earn most within limits, before they are rounded.

With several types, profit has many peaks (Hanson and Martin, 1996). They are sought from many starts on a
sample of the types. The best is then climbed to its top on all of them, by L-BFGS-B.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.decisions.pricing.coordinate_ascent import CoordinateAscent
from mmnl_cli.decisions.pricing.profit import JointProfit, OfferTable, Profit, ProfitFunction
from mmnl_cli.decisions.visitors import importance_sample

_SEARCHED_TYPES = 1024  # in the sample on which all starts are climbed
_SAMPLED_OFFERS = 2**22  # the most in any sample
_EVEN_STARTS = 5  # with all prices equally far between their limits
_RANDOM_STARTS = 8
_KICKS_FOR_AN_ITEM = 12
_KICKED_OFFERS = 2**24  # the most that all kicks together go through in one sweep each
_FINALISTS = 5
_SAME_PEAK = 1e-4  # the relative difference in profit within which two climbs count as one
_MOST_PASSES = 200

Penalty = Callable[[Floats, Profit], tuple[float, Floats]]
"""Takes prices and what they earn, and returns what is taken off the profit, with its gradient."""


class _Peak(NamedTuple):
    profit: float
    prices: Floats


def best_prices(profit: ProfitFunction, lower: Floats, upper: Floats) -> Floats:
    """Find the (items,) prices that earn most. An item whose limits are equal is held there."""
    if (lower == upper).all():
        return lower
    random = np.random.default_rng(0)
    most_types = max(_SAMPLED_OFFERS // len(lower), 1)
    searched_types = min(_SEARCHED_TYPES, most_types)
    is_sampled = len(profit.shares) > searched_types
    importance = _importance(profit, upper) if is_sampled else profit.shares

    sample = _sample(profit, importance, searched_types)
    peaks = _peaks(CoordinateAscent(sample, lower, upper), sample, random)
    if is_sampled and len(peaks) > 1:  # a small sample cannot tell which of two similar peaks is the higher
        ascent = CoordinateAscent(_sample(profit, importance, most_types), lower, upper)
        peaks = _distinct([_climbed(ascent, peak.prices, ascent.free) for peak in peaks[:_FINALISTS]])
    return polished(profit, peaks[0].prices, lower, upper, tolerance=1e-6 if is_sampled else 1e-13)


def _importance(profit: ProfitFunction, upper: Floats) -> Floats:
    """Say how much each type matters: by its visits, and by its profit now and at the highest prices."""
    measures = [profit.shares, *(np.abs(profit.at(prices).of_types) for prices in (profit.prices, upper))]
    return np.sum([measure / measure.sum() for measure in measures if measure.any()], axis=0)


def _sample(profit: ProfitFunction, importance: Floats, size: int) -> OfferTable:
    """Draw types in proportion to their importance, at even steps along their sensitivity to price."""
    if len(importance) <= size:
        return profit.table()
    order = np.argsort(profit.slopes(profit.prices), kind="stable")
    drawn, shares = importance_sample(profit.shares[order], importance[order], size)
    rising = np.argsort(order[drawn])
    return profit.among(order[drawn][rising], shares[rising]).table()


def _peaks(ascent: CoordinateAscent, table: OfferTable, random: np.random.Generator) -> list[_Peak]:
    """List the peaks that many starts lead to, the highest first."""
    count = len(table.prices)
    starts = [
        table.prices.clip(ascent.lower, ascent.upper),
        *(ascent.spread(share) for share in np.linspace(0, 1, _EVEN_STARTS)),
        *(ascent.spread(random.random(count)) for _ in range(_RANDOM_STARTS)),
    ]
    peaks = _distinct([_climbed(ascent, start, random.permutation(ascent.free)) for start in starts])
    if len(peaks) == 1:
        return peaks

    # Iterated local search (Lourenço, Martin and Stützle, 2003). Which item is the cheap one matters, and no
    # single move changes that. So a few prices are kicked, and the others respond before those may return.
    best = peaks[0]
    free = len(ascent.free)
    kicks = min(_KICKS_FOR_AN_ITEM * free, _KICKED_OFFERS // (free * len(table.shares)))
    for _ in range(kicks):
        order = random.permutation(ascent.free)
        kicked = order[-random.integers(1, 4) :]
        prices = best.prices.copy()
        prices[kicked] = ascent.spread(random.uniform(-0.1, 1.3, count).clip(0, 1))[kicked]
        peaks.append(_climbed(ascent, prices, order))
        best = max(best, peaks[-1], key=lambda peak: peak.profit)
    return _distinct(peaks)


def _climbed(ascent: CoordinateAscent, start: Floats, order: Integers) -> _Peak:
    prices = start.copy()
    return _Peak(ascent.climb(prices, order), prices)


def _distinct(peaks: list[_Peak]) -> list[_Peak]:
    """List the peaks from the highest down, without those that repeat another."""
    kept: list[_Peak] = []
    for peak in sorted(peaks, key=lambda peak: -peak.profit):
        if not kept or kept[-1].profit - peak.profit > _SAME_PEAK * abs(peak.profit):
            kept.append(peak)
    return kept


def polished(
    profit: ProfitFunction | JointProfit,
    start: Floats,
    lower: Floats,
    upper: Floats,
    tolerance: float,
    penalty: Penalty | None = None,
    most_passes: int = _MOST_PASSES,
) -> Floats:
    """Climb to the top of the nearest peak, until a step gains less than that share of the profit.

    Prices are scaled so that the first step is the markup fixed point of Morrow and Skerlos (2011).
    """
    from scipy.optimize import Bounds, minimize

    first = profit.at(start)
    unit = np.abs(first.of_types).sum()
    if not unit:
        return start
    scales = np.sqrt(np.maximum(first.sensitivity / unit, 1e-30))

    bounds = Bounds((lower - start) * scales, (upper - start) * scales)

    def prices(steps: Floats) -> Floats:
        return np.select([steps <= bounds.lb, steps >= bounds.ub], [lower, upper], start + steps / scales)

    def loss(steps: Floats) -> tuple[float, Floats]:
        trial = prices(steps)
        found = profit.at(trial)
        cost, gradient = penalty(trial, found) if penalty else (0, 0)
        return (cost - found.total) / unit, (gradient - found.gradient) / scales / unit

    options = {"ftol": tolerance, "gtol": tolerance, "maxfun": most_passes}
    result = minimize(loss, np.zeros(len(start)), jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return prices(result.x)
