"""A good assortment for a mixture of nested logits, by adding, dropping and swapping single items.

Finding the best one is NP-hard (Rusmevichientong, Shmoys, Tong and Topaloglu, 2014).
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.compiled.jit import kernel, step
from mmnl_cli.compiled.simd import exp, log
from mmnl_cli.decisions.market import Market
from mmnl_cli.decisions.search.optimum import UTILITY_RANGE, Limits
from mmnl_cli.model.probabilities import purchase_probabilities

_NO_ITEM = -1
_UNSTOCKED = -300.0  # the utility of an item that a type's store lacks, whose revenue is 0
_PRECISION = 1e-12  # a relative gain below this is rounding
_OVERWHELMING = 1e60  # a ratio of roots at which one item takes every sale, and whose fourth power is finite
_NO_ATTRACTION = 1e-300  # that of the empty set, so that it can be divided by
_FLOAT32_RANGE = 1e37  # within which it and its reciprocal are normal numbers


@dataclass(frozen=True)
class Mixture:
    """Types that have to share one assortment."""

    shares: Floats  # (types,) summing to 1
    utilities: Floats  # (items, types)
    revenues: Floats  # (items, types)
    outside_utilities: Floats  # (types,) u₀
    dissimilarity: float  # λ
    limits: Limits
    corrections: Floats  # (items,) what each adds to any set's revenue. Only local search allows for them

    @classmethod
    def of(cls, market: Market, limits: Limits, items: Integers) -> Self:
        """Tabulate a market of few visitors, by segment, over these items, which must be in rising order."""
        market = market.by_segment()
        revenues, utilities = market.table(items)
        utilities[np.isneginf(utilities)] = _UNSTOCKED
        return cls(
            market.visitors.shares,
            utilities.T.copy(),
            revenues.T.copy(),
            market.outside_utilities,
            market.dissimilarity,
            limits.among(items),
            corrections=np.zeros(len(items)),
        )

    def revenue(self, offered: Flags) -> float:
        """The expected revenue of a visit to the (items,) set, for a search to compare sets by."""
        utilities = self.utilities[offered]
        if not len(utilities):
            return 0.0
        peaks = utilities.max(axis=0)
        weights = np.exp(utilities - peaks)
        totals = weights.sum(axis=0)
        log_odds = self.dissimilarity * (peaks + np.log(totals)) - self.outside_utilities
        earnings = np.einsum("it,it->t", weights, self.revenues[offered]) / totals
        revenue = (earnings * purchase_probabilities(log_odds)) @ self.shares
        return float(revenue + self.corrections[offered].sum())


class _Search(NamedTuple):
    shares: Floats  # (types,)
    roots: Floats  # (items, types) exp(utility / 4), which is finite where the weight exp(utility) is not
    revenues: Floats  # (items, types)
    outside_weights: Floats  # (types,) exp(u₀)
    dissimilarity: float
    corrections: Floats  # (items,)
    offered: Flags  # (items,) the current set
    spare: Integers  # (categories,) slots left under each cap
    scale: Floats  # (types,) brings the largest root in the set to 1
    earned: Floats  # (types,) Σ r·w over the set, scaled
    attraction: Floats  # (types,) Σ w over the set, scaled
    outside: Floats  # (types,) exp(u₀), scaled to match


def local_search(mixture: Mixture, starts: Iterable[Flags]) -> Flags | None:
    """The best of the local optima near the starts, or None if the rules allow no assortment.

    Sets are (items,) flags. A start holds the included items and respects the maximum size and the caps. It
    may be too small.
    """
    limits = mixture.limits
    roots = np.exp(mixture.utilities.clip(-UTILITY_RANGE, UTILITY_RANGE) / 4)
    types = len(mixture.shares)
    optima: list[Flags] = []
    for start in starts:
        if any(np.array_equal(start, optimum) for optimum in optima):
            continue
        search = _Search(
            shares=mixture.shares,
            roots=roots,
            revenues=mixture.revenues,
            outside_weights=np.exp(mixture.outside_utilities),
            dissimilarity=mixture.dissimilarity,
            corrections=mixture.corrections,
            offered=start.copy(),
            spare=np.empty_like(limits.caps),
            scale=np.empty(types),
            earned=np.empty(types),
            attraction=np.empty(types),
            outside=np.empty(types),
        )
        _climb(search, limits)
        if search.offered.sum() >= limits.min_size:
            optima.append(search.offered)
    if all(np.array_equal(optima[0], other) for other in optima[1:]):
        return next(iter(optima), None)
    return max(optima, key=mixture.revenue)


@kernel
def _climb(search: _Search, limits: Limits) -> None:
    """Take each item in turn as the one to leave, then add what helps, until a whole round gains nothing."""
    leaving = _NO_ITEM
    unchanged = 0  # turns since the last gain
    revenue = -math.inf
    while unchanged <= len(search.offered):
        gained = False
        if leaving == _NO_ITEM or (search.offered[leaving] and not limits.included[leaving]):
            gained, revenue = _move(search, limits, leaving, revenue)
        unchanged = 0 if gained else unchanged + 1
        still_adding = gained and leaving == _NO_ITEM
        if not still_adding:
            leaving = leaving + 1 if leaving + 1 < len(search.offered) else _NO_ITEM


@step
def _move(search: _Search, limits: Limits, leaving: int, revenue: float) -> tuple[bool, float]:
    """Replace `leaving` by the best item or none, if that gains. Returns whether so, and the revenue."""
    size = _sum_without(search, limits, leaving)
    correction = 0.0
    for item in range(len(search.offered)):
        correction += search.corrections[item] * (search.offered[item] and item != leaving)
    without = correction + _revenue_with(search, _NO_ITEM)
    best = without if size >= limits.min_size else -math.inf
    entering = _best_newcomer(search, limits) if size < limits.max_size else _NO_ITEM
    if entering != _NO_ITEM:
        candidate = correction + search.corrections[entering] + _revenue_with(search, entering)
        entering = entering if candidate > best else _NO_ITEM
        best = max(best, candidate)
    if leaving == _NO_ITEM:
        revenue = max(revenue, without)  # never less, or rounding could send the search in a circle
    # Below the minimum size, the best item is added even at a loss.
    filling = leaving == _NO_ITEM and size < limits.min_size and entering != _NO_ITEM
    if not (filling or best > revenue + _PRECISION * abs(revenue)):
        return False, revenue
    if leaving != _NO_ITEM:
        search.offered[leaving] = False
    if entering != _NO_ITEM:
        search.offered[entering] = True
    return True, best


@step
def _sum_without(search: _Search, limits: Limits, leaving: int) -> int:
    """Set the spare slots and the sums for the set without `leaving`, afresh so that nothing cancels.

    Returns the size of that set.
    """
    scale = search.scale
    earned = search.earned
    attraction = search.attraction
    size = 0
    for category in range(len(limits.caps)):
        search.spare[category] = limits.caps[category]
    for member in range(len(scale)):
        scale[member] = 1.0
    for item in range(len(search.offered)):
        if search.offered[item] and item != leaving:
            size += 1
            search.spare[limits.categories[item]] -= 1
            for member in range(len(scale)):
                scale[member] = min(scale[member], 1 / search.roots[item, member])
    for member in range(len(scale)):
        earned[member] = 0.0
        attraction[member] = _NO_ATTRACTION
        odds_scale = _power(scale[member] ** 4, search.dissimilarity)
        search.outside[member] = search.outside_weights[member] * odds_scale
    for item in range(len(search.offered)):
        if search.offered[item] and item != leaving:
            for member in range(len(scale)):
                weight = (search.roots[item, member] * scale[member]) ** 4
                earned[member] += weight * search.revenues[item, member]
                attraction[member] += weight
    return size


@step
def _best_newcomer(search: _Search, limits: Limits) -> int:
    """The item that would add most to the set that was summed, if any has room."""
    is_nested = search.dissimilarity < 1
    best = -math.inf
    entering = _NO_ITEM
    for item in range(len(search.offered)):
        if not search.offered[item] and search.spare[limits.categories[item]]:
            revenue = search.corrections[item]
            revenue += _estimate_with(search, item) if is_nested else _revenue_with(search, item)
            if revenue > best:
                best = revenue
                entering = item
    return entering


@step
def _revenue_with(search: _Search, item: int) -> float:
    """What the set that was summed earns with one more item, or with none."""
    revenue = 0.0
    for member in range(len(search.shares)):
        earned, attraction = _sums_with(search, item, member)
        outside = search.outside[member] * _power(attraction, 1 - search.dissimilarity)
        revenue += search.shares[member] * (earned / (attraction + outside))
    return revenue


@step
def _estimate_with(search: _Search, item: int) -> float:
    """Like `_revenue_with`, but with the power in single precision, which vectorises."""
    revenue = 0.0
    for member in range(len(search.shares)):
        earned, attraction = _sums_with(search, item, member)
        inclusive_value = log(np.float32(min(max(attraction, 1 / _FLOAT32_RANGE), _FLOAT32_RANGE)))
        odds_against = search.outside[member] * exp(np.float32(-search.dissimilarity) * inclusive_value)
        revenue += search.shares[member] * (earned / (attraction * (1 + odds_against)))
    return revenue


@step
def _sums_with(search: _Search, item: int, member: int) -> tuple[float, float]:
    """One type's Σ r·w and Σ w, with one more item or with none."""
    weight = min(search.roots[item, member] * search.scale[member], _OVERWHELMING) ** 4 * (item != _NO_ITEM)
    return search.earned[member] + weight * search.revenues[item, member], search.attraction[member] + weight


@step
def _power(base: float, exponent: float) -> float:
    """Spare the plain logit a call that would keep a loop from vectorising."""
    if exponent == 0:
        return 1.0
    return base if exponent == 1 else base**exponent
