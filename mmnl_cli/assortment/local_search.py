"""A good assortment for a mixture of types, by adding, dropping and swapping single items."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.assortment.offers import Limits
from mmnl_cli.assortment.optimum import UTILITY_RANGE
from mmnl_cli.compiled.jit import kernel, step

_NONE = -1
_PRECISION = 1e-12  # a relative gain below this is rounding
_OVERWHELMING = 1e60  # a ratio of roots at which one item takes every sale, and whose fourth power is finite


@dataclass(frozen=True)
class Mixture:
    """Types that have to share one assortment."""

    shares: Floats  # (types,), summing to 1
    utilities: Floats  # (items, types), with no purchase at 0
    revenues: Floats  # (items, types)
    limits: Limits

    def revenue(self, chosen: Flags) -> float:
        """The expected revenue of a visit."""
        utilities = self.utilities[chosen]
        probabilities = np.exp(utilities - np.logaddexp.reduce(utilities, axis=0, initial=0))
        return float((probabilities * self.revenues[chosen]).sum(axis=0) @ self.shares)


class _Search(NamedTuple):
    shares: Floats
    roots: Floats  # exp(utility / 4), which is finite where exp(utility) is not
    revenues: Floats
    chosen: Flags
    room: Integers  # (categories,) left under each cap
    scale: Floats  # (types,) brings the largest root in the set to 1
    earned: Floats  # (types,) Σ r·w over the set, scaled
    total: Floats  # (types,) 1 + Σ w over the set, scaled


def local_search(mixture: Mixture, starts: Iterable[Flags]) -> Flags | None:
    """The best of the local optima near the starts, or None if the rules allow no assortment.

    A start holds the included items and respects the maximum size and the caps. It may be too small.
    """
    limits = mixture.limits
    roots = np.exp(mixture.utilities.clip(-UTILITY_RANGE, UTILITY_RANGE) / 4)
    room, scratch = np.empty_like(limits.caps), np.empty((3, len(mixture.shares)))
    optima = [start.copy() for start in starts]
    for chosen in optima:
        _climb(_Search(mixture.shares, roots, mixture.revenues, chosen, room, *scratch), limits)
    return max(
        (chosen for chosen in optima if chosen.sum() >= limits.min_size), key=mixture.revenue, default=None
    )


@kernel
def _climb(search: _Search, limits: Limits) -> None:
    """Take each item in turn as the one to leave, then add what helps, until a whole round gains nothing."""
    leaving, unchanged, revenue = _NONE, 0, -math.inf
    while unchanged <= len(search.chosen):
        gained = False
        if leaving == _NONE or (search.chosen[leaving] and not limits.included[leaving]):
            gained, revenue = _move(search, limits, leaving, revenue)
        unchanged = 0 if gained else unchanged + 1
        if not (gained and leaving == _NONE):
            leaving = leaving + 1 if leaving + 1 < len(search.chosen) else _NONE


@step
def _move(search: _Search, limits: Limits, leaving: int, revenue: float) -> tuple[bool, float]:
    """Replace `leaving` by the best item or none, if that gains. Returns whether so, and the revenue."""
    size, without = _tally(search, limits, leaving)
    best, entering = (without if size >= limits.min_size else -math.inf), _NONE
    for item in range(len(search.chosen) if size < limits.max_size else 0):
        if not search.chosen[item] and search.room[limits.categories[item]]:
            candidate = _revenue_with(search, item)
            if candidate > best:
                best, entering = candidate, item
    if leaving == _NONE:
        revenue = without
    filling = leaving == _NONE and size < limits.min_size and entering != _NONE
    if not (filling or best > revenue + _PRECISION * abs(revenue)):
        return False, revenue
    if leaving != _NONE:
        search.chosen[leaving] = False
    if entering != _NONE:
        search.chosen[entering] = True
    return True, best


@step
def _tally(search: _Search, limits: Limits, leaving: int) -> tuple[int, float]:
    """Sum up the set without `leaving`, afresh so that nothing cancels. Returns its size and its revenue."""
    scale, earned, total = search.scale, search.earned, search.total
    size = 0
    for category in range(len(limits.caps)):
        search.room[category] = limits.caps[category]
    for member in range(len(scale)):
        scale[member] = 1.0
    for item in range(len(search.chosen)):
        if search.chosen[item] and item != leaving:
            size += 1
            search.room[limits.categories[item]] -= 1
            for member in range(len(scale)):
                scale[member] = min(scale[member], 1 / search.roots[item, member])
    for member in range(len(scale)):
        earned[member], total[member] = 0.0, scale[member] ** 4
    for item in range(len(search.chosen)):
        if search.chosen[item] and item != leaving:
            for member in range(len(scale)):
                weight = (search.roots[item, member] * scale[member]) ** 4
                earned[member] += weight * search.revenues[item, member]
                total[member] += weight
    revenue = 0.0
    for member in range(len(scale)):
        revenue += search.shares[member] * (earned[member] / total[member])
    return size, revenue


@step
def _revenue_with(search: _Search, item: int) -> float:
    roots, revenues, revenue = search.roots[item], search.revenues[item], 0.0
    for member in range(len(roots)):
        weight = min(roots[member] * search.scale[member], _OVERWHELMING) ** 4
        earned = search.earned[member] + weight * revenues[member]
        revenue += search.shares[member] * (earned / (search.total[member] + weight))
    return revenue
