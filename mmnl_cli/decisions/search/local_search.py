"""A good assortment for a mixture of logits, by adding, dropping and swapping single items.

Finding the best one is NP-hard (Rusmevichientong, Shmoys, Tong and Topaloglu, 2014).
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.compiled.jit import kernel, step
from mmnl_cli.decisions.market import Market
from mmnl_cli.decisions.search.optimum import UTILITY_RANGE, Limits

_NO_ITEM = -1
_PRECISION = 1e-12  # a relative gain below this is rounding
_OVERWHELMING = 1e60  # a ratio of roots at which one item takes every sale, and whose fourth power is finite


@dataclass(frozen=True)
class Mixture:
    """Types that have to share one assortment."""

    shares: Floats  # (types,) summing to 1
    utilities: Floats  # (items, types) with no purchase at 0
    revenues: Floats  # (items, types)
    limits: Limits

    @classmethod
    def of(cls, market: Market, limits: Limits, items: Integers) -> Self:
        """Tabulate a market of few visitors over these items, which must be in rising order."""
        revenues, utilities = market.table(items)
        return cls(market.visitors.shares, utilities.T.copy(), revenues.T.copy(), limits.among(items))

    def revenue(self, offered: Flags) -> float:
        """The expected revenue of a visit to the (items,) set, for a search to compare sets by."""
        utilities = self.utilities[offered]
        probabilities = np.exp(utilities - np.logaddexp.reduce(utilities, axis=0, initial=0))
        return float((probabilities * self.revenues[offered]).sum(axis=0) @ self.shares)


class _Search(NamedTuple):
    shares: Floats  # (types,)
    roots: Floats  # (items, types) exp(utility / 4), which is finite where the weight exp(utility) is not
    revenues: Floats  # (items, types)
    offered: Flags  # (items,) the current set
    spare: Integers  # (categories,) slots left under each cap
    scale: Floats  # (types,) brings the largest root in the set to 1
    earned: Floats  # (types,) Σ r·w over the set, scaled
    total: Floats  # (types,) 1 + Σ w over the set, scaled


def local_search(mixture: Mixture, starts: Iterable[Flags]) -> Flags | None:
    """The best of the local optima near the starts, or None if the rules allow no assortment.

    Sets are (items,) flags. A start holds the included items and respects the maximum size and the caps. It
    may be too small.
    """
    limits = mixture.limits
    roots = np.exp(mixture.utilities.clip(-UTILITY_RANGE, UTILITY_RANGE) / 4)
    types = len(mixture.shares)
    optima = []
    for start in starts:
        search = _Search(
            shares=mixture.shares,
            roots=roots,
            revenues=mixture.revenues,
            offered=start.copy(),
            spare=np.empty_like(limits.caps),
            scale=np.empty(types),
            earned=np.empty(types),
            total=np.empty(types),
        )
        _climb(search, limits)
        if search.offered.sum() >= limits.min_size:
            optima.append(search.offered)
    return max(optima, key=mixture.revenue, default=None)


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
    without = _revenue(search)
    best = without if size >= limits.min_size else -math.inf
    entering = _NO_ITEM
    if size < limits.max_size:
        for item in range(len(search.offered)):
            if not search.offered[item] and search.spare[limits.categories[item]]:
                candidate = _revenue_with(search, item)
                if candidate > best:
                    best = candidate
                    entering = item
    if leaving == _NO_ITEM:
        revenue = without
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
    total = search.total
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
        total[member] = scale[member] ** 4  # the weight of no purchase
    for item in range(len(search.offered)):
        if search.offered[item] and item != leaving:
            for member in range(len(scale)):
                weight = (search.roots[item, member] * scale[member]) ** 4
                earned[member] += weight * search.revenues[item, member]
                total[member] += weight
    return size


@step
def _revenue(search: _Search) -> float:
    """What the set that was summed earns."""
    revenue = 0.0
    for member in range(len(search.shares)):
        revenue += search.shares[member] * (search.earned[member] / search.total[member])
    return revenue


@step
def _revenue_with(search: _Search, item: int) -> float:
    """What the set that was summed earns with one more item."""
    roots = search.roots[item]
    revenues = search.revenues[item]
    revenue = 0.0
    for member in range(len(roots)):
        weight = min(roots[member] * search.scale[member], _OVERWHELMING) ** 4
        earned = search.earned[member] + weight * revenues[member]
        revenue += search.shares[member] * (earned / (search.total[member] + weight))
    return revenue
