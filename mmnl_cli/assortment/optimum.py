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
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from mmnl_cli.compiled.jit import kernel, step
from mmnl_cli.model import Floats

Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]

TILE = 64  # items whose utilities are computed, and mostly dismissed, together
UTILITY_RANGE = 2700.0  # within which exp(utility / 4) is a normal number
INFEASIBLE = -1
_PRECISION = 1e-13  # a relative gain in revenue below this is rounding


class Limits(NamedTuple):
    """The rules, for items numbered as in the catalogue."""

    min_size: int
    max_size: int
    included: Flags  # (items,)
    categories: Integers  # (items,), into caps
    caps: Integers  # (categories,); the first is max_size, for all the items under no cap


class Shelf(NamedTuple):
    """The items that are for sale on the same terms to every type, dearest first."""

    items: Integers  # (shelved,)
    revenues: Floats  # (shelved,)
    tiles: Floats  # (tiles, dimensions, TILE): their vectors, transposed

    @classmethod
    def of(cls, items: Integers, revenues: Floats, vectors: Floats) -> Self:
        """Arrange the given items; `revenues` and `vectors` cover the whole catalogue."""
        items = items[np.argsort(-revenues[items], kind="stable")]
        padded = np.pad(vectors[items], ((0, -len(items) % TILE), (0, 0)))
        tiles = padded.reshape(-1, TILE, vectors.shape[1]).transpose(0, 2, 1)
        return cls(items, revenues[items], tiles.copy())


class Offers(NamedTuple):
    """A list of offers for each of several types: row i has those from offsets[i] to offsets[i + 1]."""

    offsets: Integers
    items: Integers
    revenues: Floats
    utilities: Floats

    @property
    def sizes(self) -> Integers:
        return np.diff(self.offsets)

    @property
    def rows(self) -> Integers:
        """The row of each offer."""
        return np.repeat(np.arange(len(self.offsets) - 1), self.sizes)

    def sums(self, values: Floats) -> Floats:
        """Each row's total of a value for each offer."""
        return np.bincount(self.rows, values, len(self.offsets) - 1).astype(np.float64)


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
    tile: Floats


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
    _solve(types, outside, shelf, own, limits, int(limits.included.sum()), pool, found, feasible)
    end = offsets[-1]
    return Offers(offsets, found.items[:end], found.revenues[:end], found.utilities[:end]), feasible


def _empty_pool(items: int, categories: int) -> _Pool:
    numbers, heap, picked, best = np.empty((4, items), np.int64)
    revenues, utilities, roots, scores = np.empty((4, items))
    room, bars, owner = np.empty(categories, np.int64), np.empty(categories), np.full(items, -1)
    return _Pool(
        numbers, revenues, utilities, roots, scores, heap, picked, best, room, bars, owner, np.empty(TILE)
    )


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
        size = INFEASIBLE
        if _admit_own(pool, 0, own, row, limits, True) == included:
            # A minimum size can call for items that lose revenue, which the dismissal of items rules out.
            # So it applies in a second attempt, if the first falls short.
            for least in (0, limits.min_size):
                size = _search(types[row], outside[row], shelf, own, row, limits, included, least, pool)
                if size >= limits.min_size:
                    break
        feasible[row] = size >= limits.min_size
        _report(pool, size if feasible[row] else 0, found, row)


@step
def _search(
    vector: Floats,
    outside: float,
    shelf: Shelf,
    own: Offers,
    row: int,
    limits: Limits,
    included: int,
    least: int,
    pool: _Pool,
) -> int:
    """Leave one type's best set in `pool.best`, and return its size."""
    count, size, start = included, 0, 0
    revenue = level = -math.inf
    for category in range(len(pool.bars)):
        pool.bars[category] = 0.0
    while True:
        enough = count + count // 2 + 1 if least == 0 else len(pool.items) + 1
        while start < len(shelf.items) and shelf.revenues[start] > level and count < enough:
            count = _admit_tile(pool, count, vector, shelf, start, row, limits, level)
            start += TILE
        finished = start >= len(shelf.items) or shelf.revenues[start] <= level
        if finished:
            count = _admit_own(pool, count, own, row, limits, False)
        while True:
            level = 0.0 if revenue == -math.inf else revenue + _PRECISION * abs(revenue)
            picked = _pick(pool, count, included, limits, least, level)
            earned = _revenue(pool, picked, outside)
            settled = earned <= level and revenue > -math.inf
            if earned >= revenue:
                revenue, size = earned, picked
                for place in range(size):
                    pool.best[place] = pool.picked[place]
            if settled:
                break
        if finished:
            return size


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
def _admit_tile(
    pool: _Pool, count: int, vector: Floats, shelf: Shelf, start: int, row: int, limits: Limits, level: float
) -> int:
    """Add the tile's items that could improve on the set that was picked at this level."""
    tile, utilities = shelf.tiles[start // TILE], pool.tile
    for lane in range(TILE):
        utilities[lane] = 0.0
    for dimension in range(len(vector)):
        coefficient = vector[dimension]
        if coefficient != 0:
            for lane in range(TILE):
                utilities[lane] += coefficient * tile[dimension, lane]
    lowest = math.inf
    for bar in pool.bars:
        lowest = min(lowest, bar)
    floor = 4 * math.log(lowest / _root(shelf.revenues[start] - level)) if lowest > 0 else -math.inf
    hopeful = 0
    for lane in range(TILE):
        hopeful += utilities[lane] > floor
    for lane in range(min(TILE, len(shelf.items) - start) if hopeful else 0):
        item, revenue = shelf.items[start + lane], shelf.revenues[start + lane]
        if utilities[lane] > floor and pool.owner[item] != row:
            _admit(pool, count, item, revenue, utilities[lane])
            count += pool.roots[count] * _root(revenue - level) > pool.bars[limits.categories[item]]
    return count


@step
def _root(value: float) -> float:
    return math.copysign(math.sqrt(math.sqrt(abs(value))), value)


@step
def _pick(pool: _Pool, count: int, included: int, limits: Limits, least: int, level: float) -> int:
    """Greedily pick the set with the best scores at this level, and note the bars that it sets."""
    for category in range(len(limits.caps)):
        pool.room[category] = limits.caps[category]
    for place in range(included):
        pool.picked[place] = place
        pool.room[limits.categories[pool.items[place]]] -= 1
    for category in range(len(limits.caps)):
        pool.bars[category] = 0.0 if pool.room[category] else math.inf
    for place in range(included, count):
        pool.scores[place] = pool.roots[place] * _root(pool.revenues[place] - level)
    waiting = 0
    for place in range(included, count):
        pool.heap[waiting] = place
        waiting += pool.scores[place] > 0 or least > 0
    # Where all of them fit, their order is of no account.
    ordered = least > 0 or len(limits.caps) > 1 or included + waiting >= limits.max_size
    for node in range(waiting // 2 - 1 if ordered else -1, -1, -1):
        _sift(pool, node, waiting)

    size, score = included, math.inf
    while waiting and size < limits.max_size:
        waiting -= 1
        place = pool.heap[0]
        pool.heap[0] = pool.heap[waiting]
        if ordered:
            _sift(pool, 0, waiting)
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
def _sift(pool: _Pool, node: int, length: int) -> None:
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
