"""The exact best assortment of each type.

With weights w = exp(utility), and w0 for no purchase, a set S earns R(S) = Σ r·w / (w0 + Σ w). R(S) ≥ z
exactly when Σ w·(r − z) ≥ w0·z, so Dinkelbach's method picks the set with the best scores w·(r − z), raises
z to that set's revenue, and repeats. A size limit and caps on disjoint categories form a matroid, so a
greedy pick is exact.

Few items need a score. They are visited dearest first, and an item that dearer ones beat at some z is beaten
by them at every higher z. So only those that could improve the best set so far join a small pool, and the
visit ends where revenues fall to z. With no limits, that leaves the classic revenue-ordered assortment.

A score is held as its signed fourth root, which sorts alike and stays finite where exp(utility) does not.
"""

import math
import sys
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.assortment.offers import Limits, Offers
from mmnl_cli.compiled.jit import kernel, step

TILE = 256  # items whose utilities are computed, and mostly dismissed, together
UTILITY_RANGE = 2000.0  # within which exp(utility / 4) is far from overflow and underflow
_FIRST_PICK = 32  # items in the pool
_FLOAT32_ERROR = 2.0**-22  # generous, for each term of a dot product
_SMALLEST = sys.float_info.min  # of positive scores


class Shelf(NamedTuple):
    """The items that are for sale on the same terms to every type, dearest first."""

    items: Integers  # (shelved,)
    revenues: Floats  # (shelved,)
    vectors: Floats  # (shelved, dimensions)
    tiles: NDArray[np.float32]  # (tiles, dimensions, TILE): the vectors again, for a first look
    reach: Floats  # (dimensions,) the largest magnitude in each

    @classmethod
    def of(cls, items: Integers, revenues: Floats, vectors: Floats) -> Self:
        """Arrange the given items; `revenues` and `vectors` cover the whole catalogue."""
        items = items[np.argsort(-revenues[items], kind="stable")]
        vectors = _padded(vectors[items])
        tiles = np.pad(vectors, ((0, -len(items) % TILE), (0, 0))).reshape(-1, TILE, vectors.shape[1])
        reach = np.abs(vectors).max(axis=0, initial=0)
        return cls(items, revenues[items], vectors, tiles.swapaxes(1, 2).astype(np.float32, order="C"), reach)


class _Pool(NamedTuple):
    """Scratch space: one type's candidates."""

    items: Integers
    revenues: Floats
    utilities: Floats
    roots: Floats  # exp(utility / 4)
    scores: Floats
    heap: Integers
    picked: Integers  # places in the pool
    best: Integers
    room: Integers  # (categories,) left under each cap
    bars: Floats  # (categories,) the score that a newcomer has to beat
    owner: Integers  # (items,) the last row with its own offer of that item
    estimates: NDArray[np.float32]  # (TILE,)
    lanes: Integers  # (TILE,)


class _Best(NamedTuple):
    """The best set so far, whose places in the pool are `pool.best[:size]`, the included ones first."""

    size: int
    revenue: float


def best_assortments(
    types: Floats, outside: Floats, shelf: Shelf, own: Offers, limits: Limits
) -> tuple[Offers, Flags]:
    """Each type's best assortment, dearest first, and whether the rules allow it any.

    `types` is (types, dimensions) and `outside` their utility of no purchase. A type's `own` offers replace
    the shelf's offers of the same items, and must hold every included item that it can have.
    """
    pool, capacity = _empty_pool(len(limits.included), len(limits.caps)), len(types) * limits.max_size
    offsets, feasible = np.zeros(len(types) + 1, np.int64), np.empty(len(types), np.bool_)
    found = Offers(offsets, np.empty(capacity, np.int64), np.empty(capacity), np.empty(capacity))
    _solve(_padded(types), outside, shelf, own, limits, int(limits.included.sum()), pool, found, feasible)
    end = offsets[-1]
    return Offers(offsets, found.items[:end], found.revenues[:end], found.utilities[:end]), feasible


def _padded(vectors: Floats) -> Floats:
    """With a multiple of four dimensions, for `_estimate`."""
    return np.pad(vectors, ((0, 0), (0, -vectors.shape[1] % 4)))


def _empty_pool(items: int, categories: int) -> _Pool:
    arrays: dict[str, Any] = {name: np.empty(items) for name in ("revenues", "utilities", "roots", "scores")}
    arrays |= {name: np.empty(items, np.int64) for name in ("items", "heap", "picked", "best")}
    arrays |= {"room": np.empty(categories, np.int64), "bars": np.empty(categories)}
    arrays |= {"estimates": np.empty(TILE, np.float32), "lanes": np.empty(TILE, np.int64)}
    return _Pool(**arrays, owner=np.full(items, -1))


@kernel
def _solve(
    types: Floats,
    outside: Floats,
    shelf: Shelf,
    own: Offers,
    limits: Limits,
    included: int,
    pool: _Pool,
    found: Offers,
    feasible: Flags,
) -> None:
    for row in range(len(types)):
        best = _Best(-1, -math.inf)
        if _admit_own(pool, 0, own, row, limits, True) == included:
            # A minimum size can call for items that lose revenue, which sifting would pass over.
            # So it applies in a second attempt, if the first falls short.
            for least in (0, limits.min_size):
                for place in range(included):
                    pool.picked[place] = place
                best = _Best(included, -math.inf if least else _revenue(pool, included, outside[row]))
                count, best = _gather(types[row], outside[row], shelf, row, limits, least == 0, pool, best)
                count, before = _admit_own(pool, count, own, row, limits, False), -math.inf
                while before == -math.inf or best.revenue > _just_above(before):
                    before = best.revenue
                    best = _improve(pool, count, included, limits, least, outside[row], best)[1]
                if best.size >= limits.min_size:
                    break
        feasible[row] = best.size >= limits.min_size
        _report(pool, best.size if feasible[row] else 0, found, row)


@step
def _gather(
    vector: Floats,
    outside: float,
    shelf: Shelf,
    row: int,
    limits: Limits,
    sift: bool,
    pool: _Pool,
    best: _Best,
) -> tuple[int, _Best]:
    """Pool the shelf's items, or with `sift` only those that could improve on the dearer ones.

    Returns the number in the pool, and the best set that was met on the way.
    """
    included = count = best.size
    level, lowest, due = -math.inf, 0.0, included + (_FIRST_PICK if sift else len(shelf.items) + 1)
    rounding = 0.0  # the most by which an estimate can be out
    for dimension in range(len(vector)):
        rounding += abs(vector[dimension]) * shelf.reach[dimension] * len(vector) * _FLOAT32_ERROR
    for start in range(0, len(shelf.items), TILE):
        if sift and shelf.revenues[start] <= best.revenue:
            break
        _estimate(shelf.tiles[start // TILE], vector, pool.estimates)
        floor = _utility_needed(lowest, shelf.revenues[start] - level) - rounding
        hopeful = 0  # listed without a branch, since there are few and they come at random
        for lane in range(min(TILE, len(shelf.items) - start)):
            pool.lanes[hopeful] = lane
            hopeful += pool.estimates[lane] >= floor
        for lane in pool.lanes[:hopeful]:
            if pool.estimates[lane] < floor or pool.owner[shelf.items[start + lane]] == row:
                continue
            item, revenue, utility = shelf.items[start + lane], shelf.revenues[start + lane], 0.0
            for dimension in range(len(vector)):
                utility += vector[dimension] * shelf.vectors[start + lane, dimension]
            _admit(pool, count, item, revenue, utility)
            bar = pool.bars[limits.categories[item]]
            count += level == -math.inf or pool.roots[count] * _root(revenue - level) > bar
            if count >= due:
                level, best = _improve(pool, count, included, limits, 0, outside, best)
                lowest, due = math.inf, count + count // 2
                for bar in pool.bars:
                    lowest = min(lowest, bar)
                floor = _utility_needed(lowest, revenue - level) - rounding
    return count, best


@step
def _estimate(tile: NDArray[np.float32], vector: Floats, estimates: NDArray[np.float32]) -> None:
    """A tile's utilities in single precision, four dimensions at a time."""
    for lane in range(TILE):
        estimates[lane] = 0
    for k in range(0, len(vector), 4):
        a, b = np.float32(vector[k]), np.float32(vector[k + 1])
        c, d = np.float32(vector[k + 2]), np.float32(vector[k + 3])
        first, second, third, fourth = tile[k], tile[k + 1], tile[k + 2], tile[k + 3]
        for lane in range(TILE):
            estimates[lane] += a * first[lane] + b * second[lane] + c * third[lane] + d * fourth[lane]


@step
def _utility_needed(bar: float, margin: float) -> float:
    """The utility at which an item with a revenue that far above the level scores as high as the bar."""
    return math.inf if margin <= 0 else 4 * math.log(bar / _root(margin))


@step
def _improve(
    pool: _Pool, count: int, included: int, limits: Limits, least: int, outside: float, best: _Best
) -> tuple[float, _Best]:
    """One step of Dinkelbach's method. Returns the level that it tried to beat, and the best set since."""
    level = 0.0 if best.revenue == -math.inf else _just_above(best.revenue)
    for place in range(count):
        pool.scores[place] = pool.roots[place] * _root(pool.revenues[place] - level)
    waiting, cutoff = 0, _cutoff(pool, included, limits, least, best)
    for place in range(included, count):
        pool.heap[waiting] = place
        waiting += pool.scores[place] >= cutoff

    size = _pick(pool, waiting, included, limits, least)
    revenue = _revenue(pool, size, outside)
    if revenue < best.revenue:
        return level, best
    for place in range(size):
        pool.best[place] = pool.picked[place]
    return level, _Best(size, revenue)


@step
def _cutoff(pool: _Pool, included: int, limits: Limits, least: int, best: _Best) -> float:
    """A score below which no item is picked, since the best set fills as many places without going lower."""
    if best.size < least:
        return -math.inf
    cutoff = math.inf if best.size == limits.max_size else _SMALLEST
    for place in pool.best[included : best.size]:
        cutoff = min(cutoff, pool.scores[place])
    return cutoff if least > included else max(cutoff, _SMALLEST)


@step
def _admit(pool: _Pool, count: int, item: int, revenue: float, utility: float) -> None:
    pool.items[count], pool.revenues[count], pool.utilities[count] = item, revenue, utility
    pool.roots[count] = math.exp(min(max(utility, -UTILITY_RANGE), UTILITY_RANGE) / 4)


@step
def _admit_own(pool: _Pool, count: int, own: Offers, row: int, limits: Limits, included: bool) -> int:
    for offer in range(own.offsets[row], own.offsets[row + 1]):
        item = own.items[offer]
        pool.owner[item] = row
        if limits.included[item] == included:
            _admit(pool, count, item, own.revenues[offer], own.utilities[offer])
            count += 1
    return count


@step
def _just_above(revenue: float) -> float:
    """Higher by more than rounding: at its own revenue, an item that takes every sale would still score."""
    return revenue + 1e-13 * abs(revenue)


@step
def _root(value: float) -> float:
    return math.copysign(math.sqrt(math.sqrt(abs(value))), value)


@step
def _pick(pool: _Pool, waiting: int, included: int, limits: Limits, least: int) -> int:
    """Greedily pick the best scores from the heap, and note the bars that they set. Returns the size."""
    for category in range(len(limits.caps)):
        pool.room[category] = limits.caps[category]
    for place in range(included):
        pool.room[limits.categories[pool.items[place]]] -= 1
    for category in range(len(limits.caps)):
        pool.bars[category] = 0.0 if pool.room[category] else math.inf
    # Where all of them fit, their order is of no account.
    ordered = least > 0 or len(limits.caps) > 1 or included + waiting >= limits.max_size
    for node in range(waiting // 2 - 1 if ordered else -1, -1, -1):
        _sink(pool, node, waiting)

    size, score = included, math.inf
    while waiting and size < limits.max_size:
        waiting -= 1
        place = pool.heap[0]
        pool.heap[0] = pool.heap[waiting]
        if ordered:
            _sink(pool, 0, waiting)
        score, category = pool.scores[place], limits.categories[pool.items[place]]
        if score <= 0 and size >= least:
            break
        if pool.room[category]:
            pool.picked[size] = place
            size += 1
            pool.room[category] -= 1
            pool.bars[category] = 0.0 if pool.room[category] else score
    if size == limits.max_size:
        for category in range(len(limits.caps)):
            pool.bars[category] = max(pool.bars[category], score)
    return size


@step
def _sink(pool: _Pool, node: int, length: int) -> None:
    """Sink a node of the heap, which has the highest score on top."""
    heap, scores = pool.heap, pool.scores
    sinking, left = heap[node], 2 * node + 1
    while left < length:
        child = left + (scores[heap[min(left + 1, length - 1)]] > scores[heap[left]])
        if scores[heap[child]] <= scores[sinking]:
            break
        heap[left // 2] = heap[child]
        left = 2 * child + 1
    heap[left // 2] = sinking


@step
def _revenue(pool: _Pool, size: int, outside: float) -> float:
    """R of the picked set."""
    peak = outside
    for place in pool.picked[:size]:
        peak = max(peak, pool.utilities[place])
    earned, total = 0.0, math.exp(outside - peak)
    for place in pool.picked[:size]:
        weight = math.exp(pool.utilities[place] - peak)
        earned += weight * pool.revenues[place]
        total += weight
    return earned / total


@step
def _report(pool: _Pool, size: int, found: Offers, row: int) -> None:
    """Append the best set to the result: dearest first, and of equally dear items the best liked."""
    best, gap = pool.best, size
    while gap > 1:  # Shell's sort, since Numba's own needs to allocate
        gap = gap // 3 + 1
        for unsorted in range(gap, size):
            place, hole = best[unsorted], unsorted
            while hole >= gap and _precedes(pool, place, best[hole - gap]):
                best[hole] = best[hole - gap]
                hole -= gap
            best[hole] = place
    end = found.offsets[row]
    for place in best[:size]:
        found.items[end], found.revenues[end] = pool.items[place], pool.revenues[place]
        found.utilities[end] = pool.utilities[place]
        end += 1
    found.offsets[row + 1] = end


@step
def _precedes(pool: _Pool, first: int, second: int) -> bool:
    if pool.revenues[first] != pool.revenues[second]:
        return bool(pool.revenues[first] > pool.revenues[second])
    return bool(pool.utilities[first] > pool.utilities[second])
