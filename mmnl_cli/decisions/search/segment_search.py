"""Good assortments for many types at once, each a mixture of the same hidden segments, and bounds on them.

A search adds items from the dearest down while they gain, and then goes on dropping, adding and swapping. An
item's weight in a segment is the type's weight times the segment's attraction, so no table has both. Running
sums and single precision make it far quicker than a group's search, and a little less thorough.

No set earns more than its items would each as the only offer. Nor does it earn more than the segments would
from their own best sets of any size, which are revenue-ordered.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.compiled.jit import kernel, step
from mmnl_cli.compiled.simd import exp, log
from mmnl_cli.decisions.search.optimum import Limits
from mmnl_cli.model.probabilities import Mix

_NO_ITEM = -1
_MOST_SWEEPS = 10
_LOWEST_UTILITY = -60.0  # relative to the highest, so that weights fit a float32. Raising one lowers no bound
_NO_ATTRACTION = 1e-37  # that of the empty set, whose logarithm a float32 can take
_LEAST_CHANCE = 1e-30  # of a sale, below which a float32 may lose it
_PRECISION = 1e-6  # a relative gain below this may be the rounding of single precision
_MARGIN = 3e-5  # of a bound, which is more than that rounding can be
_SMALL_SIZE = 20  # at which a swap is tried if the newcomer would add half of what the leaver does

_Singles = NDArray[np.float32]  # of which twice as many fit a processor's vector


class _Search(NamedTuple):
    weights: _Singles  # (types, items) exp(utility), or 0 where the item may not be offered
    revenues: _Singles  # (types, items)
    orders: Integers  # (types, items) from the dearest down
    attractions: Floats  # (items, segments)
    by_segment: _Singles  # (segments, items) the same
    shares: Floats  # (types, segments)
    outside_weights: Floats  # (types, segments) exp(u₀)
    dissimilarity: float
    limits: Limits
    offered: Flags  # (types, items) the assortments so far
    alone: _Singles  # (types, items) what each earns as the only offer
    ceilings: Floats  # (types, segments) what each could earn from a set of its own

    # Of one type's assortment
    members: Integers  # (items,) begins with those that are in it without being included
    worths: Floats  # (items,) what each of those added when it was last valued
    with_each: _Singles  # (items,) what it would earn with each item, as the sweep began
    spare: Integers  # (categories,) slots left under each cap
    attraction: Floats  # (segments,) Σ w
    earned: Floats  # (segments,) Σ r·w


def search_segments(
    revenues: Floats, utilities: Floats, mix: Mix, attractions: Floats, limits: Limits, max_sizes: Integers
) -> tuple[Flags, Flags, Floats]:
    """Return the (types, items) assortments, whether the limits allow each type any, and its bound.

    The tables are (types, items). A utility is minus infinity where the item may not be offered.
    """
    items, segments = attractions.shape
    is_open = np.isfinite(utilities)
    peaks = utilities.max(axis=1, initial=_LOWEST_UTILITY, keepdims=True)
    weights = np.exp((mix.scale * (utilities - peaks)).clip(min=_LOWEST_UTILITY)) * is_open
    search = _Search(
        weights.astype(np.float32, order="C"),  # so that loops over a type's items vectorise
        revenues.astype(np.float32, order="C"),
        np.argsort(-revenues),
        attractions,
        attractions.T.astype(np.float32, order="C"),
        mix.shares,
        np.exp(mix.no_purchase - mix.dissimilarity * mix.scale * peaks),
        float(mix.dissimilarity),
        limits,
        offered=is_open & limits.included,
        alone=np.empty(weights.shape, np.float32),
        ceilings=np.zeros_like(mix.shares),
        members=np.empty(items, np.int64),
        worths=np.empty(items),
        with_each=np.empty(items, np.float32),
        spare=np.empty_like(limits.caps),
        attraction=np.empty(segments),
        earned=np.empty(segments),
    )
    included = int(limits.included.sum())
    _search_all(search, limits.min_size - included, max_sizes - included)
    offered = search.offered
    feasible = offered[:, limits.included].all(axis=1) & (offered.sum(axis=1) >= limits.min_size)

    best_alone = -np.sort(-search.alone.clip(min=0))
    without_rivalry = best_alone.sum(axis=1, dtype=float, where=np.arange(items) < max_sizes[:, None])
    bounds = np.minimum(without_rivalry, (mix.shares * search.ceilings).sum(axis=1)) * (1 + _MARGIN)
    bounds += _LEAST_CHANCE * revenues.max(axis=1, initial=0, where=is_open)
    return offered & feasible[:, None], feasible, bounds * feasible


@kernel
def _search_all(search: _Search, least: int, most: Integers) -> None:
    """Give each type from `least` to its `most` members."""
    for row in range(len(most)):
        _bound(search, row)
        for _ in range(_MOST_SWEEPS):
            if not _sweep(search, row, least, most[row]):
                break


@step
def _bound(search: _Search, row: int) -> None:
    """Fill in the type's `alone` and `ceilings`."""
    attraction, earned, ceilings = search.attraction, search.earned, search.ceilings[row]
    outside = search.outside_weights[row]
    attraction[:] = earned[:] = 0
    _value_each(search, row, search.alone[row])
    for item in search.orders[row]:
        for segment in range(len(ceilings)):
            weight = search.weights[row, item] * search.attractions[item, segment]
            attraction[segment] += weight
            earned[segment] += weight * search.revenues[row, item]
            so_far = _earnings(search, outside[segment], earned[segment], attraction[segment])
            ceilings[segment] = max(ceilings[segment], so_far)
        if search.revenues[row, item] <= _lowest(ceilings):
            break


@step
def _sweep(search: _Search, row: int, least: int, most: int) -> bool:
    """Try dropping each member, and then adding each other item or swapping it in. Says whether any moved."""
    members, worths = search.members, search.worths
    count = _recount(search, row)
    revenue = _revenue(search, row, _NO_ITEM, _NO_ITEM)
    moved = False
    for place in range(count - 1, -1, -1):
        worths[place] = revenue - _revenue(search, row, _NO_ITEM, members[place])
        if worths[place] < -_PRECISION * abs(revenue) and count > least:
            _move(search, row, members[place], -1)
            revenue -= worths[place]
            count -= 1
            members[place], worths[place] = members[count], worths[count]
            moved = True

    _value_each(search, row, search.with_each)
    before = revenue
    least_worth = _lowest(worths[:count])
    for item in search.orders[row]:
        has_room = count < most and search.spare[search.limits.categories[item]] > 0
        needed = -math.inf if count < least else _PRECISION * abs(revenue)  # the gain, to be added
        gain = search.with_each[item] - before
        promises = has_room and gain > needed
        promises |= _may_replace(search.alone[row, item], gain, least_worth, count)
        if not promises or search.offered[row, item] or search.weights[row, item] == 0:
            continue
        gain = _revenue(search, row, item, _NO_ITEM) - revenue
        if has_room and gain > needed:
            place = count
            worths[place] = 0
            count += 1
        else:
            place, gain = _best_swap(search, row, item, gain, revenue, count)
            if gain <= _PRECISION * abs(revenue):
                continue
            _move(search, row, members[place], -1)
        _move(search, row, item, 1)
        members[place] = item
        worths[place] += gain
        revenue += gain
        if has_room and count == most:  # swaps are better judged by a fresh sweep
            return True
        least_worth = min(least_worth, worths[place]) if has_room else _lowest(worths[:count])
        moved = True
    return moved


@step
def _best_swap(
    search: _Search, row: int, item: int, gain: float, revenue: float, count: int
) -> tuple[int, float]:
    """The place of the member that the item had best replace, and what that adds to `revenue`."""
    categories = search.limits.categories
    best = (0, 0.0)
    for place, member in enumerate(search.members[:count]):
        makes_room = search.spare[categories[item]] or categories[member] == categories[item]
        if makes_room and _may_replace(search.alone[row, item], gain, search.worths[place], count):
            swapped = _revenue(search, row, item, member) - revenue
            if swapped > best[1]:
                best = (place, swapped)
    return best


@step
def _may_replace(alone: float, gain: float, worth: float, size: int) -> bool:
    """Whether a swap is worth valuing. In a large set, it adds about the gain less the leaver's worth."""
    return alone > worth and gain > worth - abs(worth) * _SMALL_SIZE / (_SMALL_SIZE + size)


@step
def _lowest(values: Floats) -> float:
    lowest = math.inf
    for value in values:
        lowest = min(lowest, value)
    return lowest


@step
def _recount(search: _Search, row: int) -> int:
    """Sum the assortment afresh, and list its members. Returns how many."""
    search.attraction[:] = search.earned[:] = 0
    for category in range(len(search.spare)):
        search.spare[category] = search.limits.caps[category]
    count = 0
    for item in range(len(search.members)):
        if search.offered[row, item]:
            _move(search, row, item, 1)
            search.members[count] = item
            count += not search.limits.included[item]
    return count


@step
def _move(search: _Search, row: int, item: int, sign: int) -> None:
    """Put the item in the assortment, or with a sign of −1 take it out."""
    search.offered[row, item] = sign > 0
    search.spare[search.limits.categories[item]] -= sign
    for segment in range(len(search.earned)):
        weight = sign * search.weights[row, item] * search.attractions[item, segment]
        search.attraction[segment] += weight
        search.earned[segment] += weight * search.revenues[row, item]


@step
def _revenue(search: _Search, row: int, entering: int, leaving: int) -> float:
    """What the assortment would earn with one more item and one less."""
    weights, revenues, outside = search.weights[row], search.revenues[row], search.outside_weights[row]
    revenue = 0.0
    for segment in range(len(outside)):
        more = weights[entering] * (entering != _NO_ITEM) * search.attractions[entering, segment]
        less = weights[leaving] * (leaving != _NO_ITEM) * search.attractions[leaving, segment]
        earned = search.earned[segment] + more * revenues[entering] - less * revenues[leaving]
        # Where one item took every sale, what the others weigh is lost in rounding.
        attraction = max(search.attraction[segment] + more - less, 1e-13 * less)
        revenue += search.shares[row, segment] * _earnings(search, outside[segment], earned, attraction)
    return revenue


@step
def _value_each(search: _Search, row: int, out: _Singles) -> None:
    """Work out what the assortment would earn with each item, several times as quickly as one by one."""
    out[:] = 0
    for segment in range(len(search.earned)):
        earned, attraction = np.float32(search.earned[segment]), np.float32(search.attraction[segment])
        share = np.float32(search.shares[row, segment])
        outside = np.float32(search.outside_weights[row, segment])
        for item in range(len(out)):
            weight = search.weights[row, item] * search.by_segment[segment, item]
            earned_with = earned + weight * search.revenues[row, item]
            out[item] += share * _earnings(search, outside, earned_with, attraction + weight)


@step
def _earnings(search: _Search, outside: Any, earned: Any, attraction: Any) -> Any:
    """What a segment's visit earns from a set with these Σ r·w and Σ w, in the precision that they have."""
    attraction = max(attraction, np.float32(_NO_ATTRACTION))
    if search.dissimilarity == 1:
        return earned / (attraction + outside)
    power = exp(np.float32(-search.dissimilarity) * log(np.float32(attraction)))
    return earned / (attraction * (np.float32(1) + outside * power))
