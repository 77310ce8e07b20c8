"""Climbing by one price at a time, each to the best of its whole range.

An item's profit may have a peak for bargain hunters and another for the rich. A gradient stays on one of
them, and this moves to the higher. It is quick since prices barely interact near an optimum: for one type,
the Hessian is diagonal there.
"""

import math

import numpy as np

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.compiled.jit import kernel, step
from mmnl_cli.compiled.simd import exp
from mmnl_cli.decisions.pricing.profit import LARGEST_UTILITY, OfferTable

_MOST_SWEEPS = 30
_TOLERANCE = 1e-5  # the relative gain of a sweep at which a climb ends
_GRID_RATIO = 1.12  # between neighbouring prices of the grid
_FEWEST_CELLS = 4
_REFINEMENTS = 10  # of each peak, by golden section
_GOLDEN = (3 - math.sqrt(5)) / 2
_LARGEST_EXPONENT = 80.0  # that a float32 can take


class CoordinateAscent:
    """A table of offers, arranged for climbing. Prices are (items,) arrays in the table's order."""

    def __init__(self, table: OfferTable, lower: Floats, upper: Floats) -> None:
        self.lower = lower
        self.upper = upper
        self.free = np.flatnonzero(lower < upper)
        self._table = table
        self._utilities = np.ascontiguousarray(table.utilities.T)
        self._revenues = np.ascontiguousarray(table.revenues.T)
        # An item with equal limits is offered at one price throughout, and so is summed once.
        held = lower == upper
        weights = table.weights(lower)[:, held]
        earnings = weights * (table.revenues[:, held] + (lower - table.prices)[held])
        self._held = np.array([1 + weights.sum(axis=1), earnings.sum(axis=1)])

    def spread(self, shares: Floats | float) -> Floats:
        """The prices that lie these shares of the way from the lower limits to the upper."""
        scale = np.maximum(self.lower, (self.upper - self.lower) / 100)
        ratios = np.divide(self.upper - self.lower, scale, out=np.zeros(len(scale)), where=scale > 0)
        return np.minimum(self.lower + scale * np.expm1(np.log1p(ratios) * shares), self.upper)

    def climb(self, prices: Floats, order: Integers) -> float:
        """Move the prices, in place and in this order of the free items, to a peak. Return its profit."""
        table = self._table
        later = np.empty((len(order) + 1, 2, len(table.shares)))
        scratch = np.empty((4, len(table.shares)))
        profit = -math.inf
        for _ in range(_MOST_SWEEPS):
            before = profit
            profit = _sweep(
                self._utilities,
                self._revenues,
                table.coefficients,
                table.shares,
                table.prices,
                self._held,
                self.lower,
                self.upper,
                order,
                prices,
                later,
                scratch,
            )
            if profit - before <= _TOLERANCE * abs(profit):
                break
        return profit


@kernel
def _sweep(
    utilities: Floats,  # (items, types)
    revenues: Floats,  # (items, types)
    coefficients: Floats,  # (2, types)
    visits: Floats,
    present: Floats,
    held: Floats,  # (2, types) the sums of weights and of weights × revenues that do not move
    lower: Floats,
    upper: Floats,
    order: Integers,
    prices: Floats,
    later: Floats,  # (free items + 1, 2, types) scratch: those sums from each place in the order onwards
    scratch: Floats,  # (4, types)
) -> float:
    """Give each item in turn its best price, and return the profit.

    The other items' sums are those before it plus those after it. Subtracting its own from a total would
    leave only rounding error where it sells to nearly everybody.
    """
    earlier = scratch[:2]
    others = scratch[2:]
    for row in range(len(visits)):
        for kind in range(2):
            earlier[kind, row] = held[kind, row]
            later[len(order), kind, row] = 0
    for place in range(len(order) - 1, 0, -1):
        item = order[place]
        offer = (utilities[item], revenues[item], coefficients, present[item])
        _add_item(offer, prices[item], later[place + 1], later[place])

    for place in range(len(order)):
        item = order[place]
        for row in range(len(visits)):
            others[0, row] = earlier[0, row] + later[place + 1, 0, row]
            others[1, row] = (earlier[1, row] + later[place + 1, 1, row]) / others[0, row]
        offer = (utilities[item], revenues[item], coefficients, present[item])
        prices[item] = _best_price(offer, others, visits, lower[item], upper[item], prices[item])
        _add_item(offer, prices[item], earlier, earlier)

    profit = 0.0
    for row in range(len(visits)):
        profit += visits[row] * earlier[1, row] / earlier[0, row]
    return profit


# An item's (types,) utilities and revenues at its present price, the coefficients, and that price.
_Offer = tuple[Floats, Floats, Floats, float]


@step
def _changes(price: float, present: float) -> tuple[float, float]:
    """The changes in the price and in its logarithm. A price can be 0 only if the latter is unused."""
    return price - present, math.log(price / present) if min(price, present) > 0 else 0.0


@step
def _add_item(offer: _Offer, price: float, sums: Floats, out: Floats) -> None:
    utilities, revenues, coefficients, present = offer
    change, log_change = _changes(price, present)
    for row in range(len(utilities)):
        utility = utilities[row] + coefficients[0, row] * change + coefficients[1, row] * log_change
        weight = math.exp(min(utility, LARGEST_UTILITY))
        out[0, row] = sums[0, row] + weight
        out[1, row] = sums[1, row] + weight * (revenues[row] + change)


@step
def _best_price(
    offer: _Offer, others: Floats, visits: Floats, lower: float, upper: float, price: float
) -> float:
    """Scan a geometric grid, refine each of its peaks, and return the best of them and the given price."""
    best = _gain(offer, others, visits, price)
    scale = max(lower, (upper - lower) / 100)
    span = math.log1p((upper - lower) / scale)
    cells = max(math.ceil(span / math.log(_GRID_RATIO)), _FEWEST_CELLS)

    left = middle = lower
    left_gain = -math.inf
    middle_gain = _gain(offer, others, visits, middle)
    for cell in range(1, cells + 2):
        right = lower + scale * math.expm1(span * cell / cells) if cell < cells else upper
        right_gain = _gain(offer, others, visits, right) if cell <= cells else -math.inf
        if left_gain < middle_gain >= right_gain:
            peak, gain = _refined(offer, others, visits, left, middle, right, middle_gain)
            if gain > best:
                price, best = peak, gain
        left, left_gain = middle, middle_gain
        middle, middle_gain = right, right_gain
    return price


@step
def _refined(
    offer: _Offer, others: Floats, visits: Floats, left: float, peak: float, right: float, gain: float
) -> tuple[float, float]:
    """Narrow the bracket around a peak by golden-section search (Kiefer, 1953)."""
    for _ in range(_REFINEMENTS):
        far_end = right if right - peak > peak - left else left
        trial = peak + _GOLDEN * (far_end - peak)
        trial_gain = _gain(offer, others, visits, trial)
        if trial_gain > gain:
            peak, trial, gain = trial, peak, trial_gain
        if trial < peak:
            left = trial
        else:
            right = trial
    return peak, gain


@step
def _gain(offer: _Offer, others: Floats, visits: Floats, price: float) -> float:
    """What offering the item adds: its sales, times its revenue above what the others would earn."""
    utilities, revenues, coefficients, present = offer
    change, log_change = _changes(price, present)
    total = 0.0
    for row in range(len(visits)):
        utility = utilities[row] + coefficients[0, row] * change + coefficients[1, row] * log_change
        weight = exp(np.float32(min(utility, _LARGEST_EXPONENT)))  # which vectorises
        total += visits[row] * weight / (others[0, row] + weight) * (revenues[row] + change - others[1, row])
    return total
