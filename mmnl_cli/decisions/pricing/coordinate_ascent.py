"""Climbing by one price at a time, each to the best of its whole range.

An item's profit may have a peak for bargain hunters and another for the rich. A gradient stays on one of
them, and this moves to the higher. It is quick since prices barely interact near an optimum: for one type
of a plain logit, the Hessian is diagonal there.
"""

import math
from typing import NamedTuple

import numpy as np

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.compiled.jit import kernel, step
from mmnl_cli.compiled.simd import exp, log
from mmnl_cli.decisions.pricing.profit import LARGEST_UTILITY, NO_ATTRACTION, OfferTable

_MOST_SWEEPS = 30
_TOLERANCE = 1e-5  # the relative gain of a sweep at which a climb ends
_GRID_RATIO = 1.12  # between neighbouring prices of the grid
_FEWEST_CELLS = 4
_REFINEMENTS = 10  # of each peak, by golden section
_GOLDEN = (3 - math.sqrt(5)) / 2
_LARGEST_EXPONENT = 80.0  # that a float32 can take
_SMALL_RATIO = 0.03  # of an item's weight to the others', below which a float32 loses the sales that it adds

# The rows of what each type would do without the item whose price is sought. The last two are set if λ < 1.
_ATTRACTION, _EARNED, _INCLUSIVE_VALUE, _PURCHASES = range(4)


class CoordinateAscent:
    """A table of offers, arranged for climbing. Prices are (items,) arrays in the table's order."""

    def __init__(self, table: OfferTable, lower: Floats, upper: Floats) -> None:
        self.lower = lower
        self.upper = upper
        self.free = np.flatnonzero(lower < upper)
        self._by_item = table._replace(utilities=table.utilities.T.copy(), revenues=table.revenues.T.copy())
        # An item with equal limits is offered at one price throughout, and so is summed once.
        held = lower == upper
        weights = table.weights(lower)[:, held]
        earnings = weights * (table.revenues[:, held] + (table.units * (lower - table.prices))[held])
        self._held = np.array([NO_ATTRACTION + weights.sum(axis=1), earnings.sum(axis=1)])

    def spread(self, shares: Floats | float) -> Floats:
        """The prices that lie these shares of the way from the lower limits to the upper."""
        scale = np.maximum(self.lower, (self.upper - self.lower) / 100)
        ratios = np.divide(self.upper - self.lower, scale, out=np.zeros(len(scale)), where=scale > 0)
        return np.minimum(self.lower + scale * np.expm1(np.log1p(ratios) * shares), self.upper)

    def climb(self, prices: Floats, order: Integers) -> float:
        """Move the prices, in place and in this order of the free items, to a peak. Return its profit."""
        table = self._by_item
        later = np.empty((len(order) + 1, 2, len(table.shares)))
        scratch = np.empty((6, len(table.shares)))
        profit = -math.inf
        for _ in range(_MOST_SWEEPS):
            before = profit
            profit = _sweep(table, self._held, self.lower, self.upper, order, prices, later, scratch)
            if profit - before <= _TOLERANCE * abs(profit):
                break
        return profit


@kernel
def _sweep(
    table: OfferTable,  # transposed, with a row for each item
    held: Floats,  # (2, types) the sums of weights and of weights × revenues that do not move
    lower: Floats,
    upper: Floats,
    order: Integers,
    prices: Floats,
    later: Floats,  # (free items + 1, 2, types) scratch: those sums from each place in the order onwards
    scratch: Floats,  # (6, types)
) -> float:
    """Give each item in turn its best price, and return the profit.

    The other items' sums are those before it plus those after it. Subtracting its own from a total would
    leave only rounding error where it sells to nearly everybody.
    """
    earlier = scratch[:2]
    others = scratch[2:]
    types = len(table.shares)
    for row in range(types):
        for kind in range(2):
            earlier[kind, row] = held[kind, row]
            later[len(order), kind, row] = 0
    for place in range(len(order) - 1, 0, -1):
        _add_item(table, order[place], prices[order[place]], later[place + 1], later[place])

    for place in range(len(order)):
        item = order[place]
        for row in range(types):
            others[_ATTRACTION, row] = earlier[0, row] + later[place + 1, 0, row]
            others[_EARNED, row] = earlier[1, row] + later[place + 1, 1, row]
        if table.dissimilarity < 1:
            for row in range(types):
                others[_INCLUSIVE_VALUE, row] = math.log(others[_ATTRACTION, row])
                odds = math.exp(table.dissimilarity * others[_INCLUSIVE_VALUE, row])
                others[_PURCHASES, row] = odds / (odds + table.outside_weights[row])
        prices[item] = _best_price(table, item, others, lower[item], upper[item], prices[item])
        _add_item(table, item, prices[item], earlier, earlier)

    profit = 0.0
    for row in range(types):
        outside = table.outside_weights[row] * earlier[0, row] ** (1 - table.dissimilarity)
        profit += table.shares[row] * earlier[1, row] / (earlier[0, row] + outside)
    return profit


class _Changes(NamedTuple):
    """What a new price changes for all types."""

    price: float
    log_price: float
    utility: float  # by the item's own slopes
    revenue: float  # of a sale


@step
def _changes(table: OfferTable, item: int, price: float) -> _Changes:
    present = table.prices[item]
    change = price - present
    log_change = math.log(price / present) if min(price, present) > 0 else 0.0  # unused if a price can be 0
    own = table.own_slopes[0, item] * change + table.own_slopes[1, item] * log_change
    return _Changes(change, log_change, own, table.units[item] * change)


@step
def _terms(table: OfferTable, item: int, row: int, changes: _Changes) -> tuple[float, float]:
    """The item's utility and revenue for one type, after the changes."""
    of_type = table.coefficients[0, row] * changes.price + table.coefficients[1, row] * changes.log_price
    return table.utilities[item, row] + of_type + changes.utility, table.revenues[item, row] + changes.revenue


@step
def _add_item(table: OfferTable, item: int, price: float, sums: Floats, out: Floats) -> None:
    changes = _changes(table, item, price)
    for row in range(len(table.shares)):
        utility, revenue = _terms(table, item, row, changes)
        weight = math.exp(min(utility, LARGEST_UTILITY))
        out[0, row] = sums[0, row] + weight
        out[1, row] = sums[1, row] + weight * revenue


@step
def _best_price(
    table: OfferTable, item: int, others: Floats, lower: float, upper: float, price: float
) -> float:
    """Scan a geometric grid, refine each of its peaks, and return the best of them and the given price."""
    best = _gain(table, item, others, price)
    scale = max(lower, (upper - lower) / 100)
    span = math.log1p((upper - lower) / scale)
    cells = max(math.ceil(span / math.log(_GRID_RATIO)), _FEWEST_CELLS)

    left = middle = lower
    left_gain = -math.inf
    middle_gain = _gain(table, item, others, middle)
    for cell in range(1, cells + 2):
        right = lower + scale * math.expm1(span * cell / cells) if cell < cells else upper
        right_gain = _gain(table, item, others, right) if cell <= cells else -math.inf
        if left_gain < middle_gain >= right_gain:
            peak, gain = _refined(table, item, others, left, middle, right, middle_gain)
            if gain > best:
                price, best = peak, gain
        left, left_gain = middle, middle_gain
        middle, middle_gain = right, right_gain
    return price


@step
def _refined(
    table: OfferTable, item: int, others: Floats, left: float, peak: float, right: float, gain: float
) -> tuple[float, float]:
    """Narrow the bracket around a peak by golden-section search (Kiefer, 1953)."""
    for _ in range(_REFINEMENTS):
        far_end = right if right - peak > peak - left else left
        trial = peak + _GOLDEN * (far_end - peak)
        trial_gain = _gain(table, item, others, trial)
        if trial_gain > gain:
            peak, trial, gain = trial, peak, trial_gain
        if trial < peak:
            left = trial
        else:
            right = trial
    return peak, gain


@step
def _gain(table: OfferTable, item: int, others: Floats, price: float) -> float:
    """What offering the item adds to the profit. Exponentials are in single precision, which vectorises."""
    changes = _changes(table, item, price)
    if table.dissimilarity < 1:
        return _nested_gain(table, item, others, changes)
    total = 0.0
    for row in range(len(table.shares)):
        # Its sales, times its revenue above what the others would earn.
        utility, revenue = _terms(table, item, row, changes)
        weight = exp(np.float32(min(utility, _LARGEST_EXPONENT)))
        rest = table.outside_weights[row] + others[_ATTRACTION, row]
        surplus = revenue * rest - others[_EARNED, row]
        total += table.shares[row] * weight * surplus / (rest * (rest + weight))
    return total


@step
def _nested_gain(table: OfferTable, item: int, others: Floats, changes: _Changes) -> float:
    """The item's sales times its revenue above the others' mean, plus that mean for each added purchase."""
    dissimilarity = table.dissimilarity
    total = 0.0
    for row in range(len(table.shares)):
        utility, revenue = _terms(table, item, row, changes)
        lead = utility - others[_INCLUSIVE_VALUE, row]
        ratio = exp(np.float32(-abs(lead)))  # of the smaller weight to the larger
        inclusive_value = others[_INCLUSIVE_VALUE, row] + max(lead, 0.0) + log(np.float32(1) + ratio)
        odds = exp(np.float32(min(dissimilarity * inclusive_value, _LARGEST_EXPONENT)))
        purchases = odds / (odds + table.outside_weights[row])
        sales = purchases * (1.0 if lead > 0 else ratio) / (1 + ratio)

        before = others[_PURCHASES, row]
        added = purchases - before
        if lead < math.log(_SMALL_RATIO):  # a series, since the difference would be mostly rounding
            added = sales * (1 - before) * dissimilarity * (1 + (1 - dissimilarity) * ratio / 2)
        mean = others[_EARNED, row] / others[_ATTRACTION, row]
        total += table.shares[row] * (sales * (revenue - mean) + added * mean)
    return total
