"""The best assortment of each type, with a proof.

With weights w = exp(utility) and the attraction W = Σ w, a set earns R = Σ r·w / D(W), where the denominator
D(W) = W + exp(u₀)·W^(1−λ) is concave. R ≥ z exactly when Σ r·w ≥ z·D(W). If the best set earns z ≥ 0, then a
tangent to D shows that it has the best scores w·(r − t) at the *level* t = z·D′(W), which is at least z
(Gallego and Topaloglu, 2014). A size limit and caps on disjoint categories form a matroid, so a greedy pick
at any level is exact.

The method of Dinkelbach (1967) picks a set, moves the level to that set's own, and repeats. At λ = 1, where
t = z, it ends at the optimum. Below 1 it may end at a lower peak, so all other levels are then ruled out.
Where the limits force a loss, the best set need not be the pick at any level, and may be left unproved.

Few items need a score. They are visited dearest first, and an item that dearer ones beat at some level is
beaten by them at every higher one. So only those that could improve the best set so far join a small pool,
and the visit ends where revenues fall to z. With no limits, that leaves the revenue-ordered assortment of
Talluri and van Ryzin (2004).

A score is held as its signed fourth root, which sorts alike and stays finite where exp(utility) does not.
"""

import math
import sys
from typing import NamedTuple, Self

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.compiled.jit import kernel, step
from mmnl_cli.compiled.simd import LANES, aligned, aligned_zeros, at_least, load, splat, store

TILE = 256  # items whose utilities are computed, and mostly dismissed, together
UTILITY_RANGE = 2000.0  # within which exp(utility / 4) is far from overflow and underflow
_WORD = 64  # items whose comparisons with a floor are the bits of one integer
_FIRST_PICK = 32  # items in the pool at the first step of Dinkelbach's method
_MOST_PENDING = 64  # picks that wait while lower levels are searched. One that finds no room is made again
_ROUNDING = 1e-13  # more than the relative error of a sum
_FLOAT32_ERROR = 2.0**-22  # generous, for each term of a dot product
_SMALLEST = sys.float_info.min  # of positive scores


class Limits(NamedTuple):
    """The limits on a set of items. It is a named tuple because kernels can take those."""

    min_size: int
    max_size: int
    included: Flags  # (items,)
    categories: Integers  # (items,) places in `caps`
    caps: Integers  # (categories,) the first is max_size, for all the items under no cap

    @property
    def fewest(self) -> int:
        """The size of the smallest set that can meet them."""
        return max(self.min_size, int(self.included.sum()))

    @property
    def largest(self) -> int:
        """The size of the largest set that can meet them."""
        in_categories = np.bincount(self.categories, minlength=len(self.caps))
        return min(self.max_size, int(np.minimum(in_categories, self.caps).sum()))

    def allows(self, offered: Flags) -> bool:
        """Tell whether the (items,) set meets them."""
        in_categories = np.bincount(self.categories[offered], minlength=len(self.caps))
        fits = self.min_size <= offered.sum() <= self.max_size and (in_categories <= self.caps).all()
        return bool(fits and offered[self.included].all())

    def among(self, items: Integers) -> "Limits":
        """The limits for the given items alone, numbered in that order."""
        return self._replace(included=self.included[items], categories=self.categories[items])


class OfferLists(NamedTuple):
    """A list of offers for each of several types: row t has those from offsets[t] to offsets[t + 1]."""

    offsets: Integers  # (types + 1,)
    items: Integers  # (offers,)
    revenues: Floats  # (offers,)
    utilities: Floats  # (offers,)


class CommonOffers(NamedTuple):
    """The items that are for sale on the same terms to every type, dearest first."""

    items: Integers  # (offers,)
    revenues: Floats  # (offers,)
    vectors: Floats  # (offers, dimensions)
    tiles: NDArray[np.float32]  # (tiles, dimensions, TILE): the vectors again, for a first look
    magnitudes: Floats  # (dimensions,) the largest in each

    @classmethod
    def of(cls, items: Integers, revenues: Floats, vectors: Floats) -> Self:
        """Sort and tile the items, given their revenues and vectors."""
        order = np.argsort(-revenues, kind="stable")
        vectors = np.ascontiguousarray(vectors[order])
        whole_tiles = np.pad(vectors, ((0, -len(items) % TILE), (0, 0)))
        tiles = aligned(whole_tiles.astype(np.float32).reshape(-1, TILE, vectors.shape[1]).swapaxes(1, 2))
        magnitudes = np.abs(vectors).max(axis=0, initial=0)
        return cls(items[order], revenues[order], vectors, tiles, magnitudes)


class Solutions(NamedTuple):
    """The best assortment of each type: row t has `items[offsets[t]:offsets[t + 1]]`, dearest first."""

    offsets: Integers  # (types + 1,)
    items: Integers  # with unused room at the end
    feasible: Flags  # (types,) whether the limits allow any assortment. If not, the type's is empty
    revenues: Floats  # (types,) what each earns
    peaks: Floats  # (types,) the highest utility in each
    proved: Flags  # (types,) whether each is proved the best, as it is unless λ < 1 and it loses


class _Pool(NamedTuple):
    """Scratch space for one type's candidates. An index into the first five arrays is called a place."""

    items: Integers
    revenues: Floats
    utilities: Floats
    roots: Floats  # exp(utility / 4)
    scores: Floats
    heap: Integers  # places that wait to be picked
    picked: Integers  # the places of the latest greedy pick
    best: Integers  # the places of the best set so far
    spare: Integers  # (categories,) slots left under each cap
    bars: Floats  # (categories,) the score that a newcomer has to beat
    owner: Integers  # (items,) the last row with its own offer of that item
    estimates: NDArray[np.float32]  # (TILE,) utilities in single precision
    candidates: Integers  # (TILE,) the positions in a tile that are worth a second look
    pending: Floats  # (_MOST_PENDING, 4) a stack of picks


class _Problem(NamedTuple):
    """What is asked for one type. The included items take the first places of the pool."""

    limits: Limits
    included_count: int
    no_purchase: float  # u₀
    dissimilarity: float  # λ


class _Best(NamedTuple):
    """The best set so far, whose places in the pool are `pool.best[:size]`, the included ones first."""

    size: int
    revenue: float


class _Pick(NamedTuple):
    """The set with the best scores at some level."""

    level: float
    revenue: float  # of a visit
    mean: float  # the revenue of a sale
    inclusive_value: float  # log W


def best_assortments(
    type_vectors: Floats,
    no_purchase: Floats,
    dissimilarity: float,
    common: CommonOffers,
    own: OfferLists,
    limits: Limits,
    max_sizes: Integers,
) -> Solutions:
    """Find each type's best assortment within the limits.

    Args:
        type_vectors: (types, dimensions).
        no_purchase: (types,) the utility of no purchase.
        common: What is offered to all.
        own: Each type's own offers, which replace the common ones of the same items. They must hold every
            included item that the type can have. One whose revenue is NaN only withdraws the common one.
        max_sizes: (types,) each type's own, which is at most that of the limits, and leaves room for the
            included items.
    """
    count = len(type_vectors)
    found = Solutions(
        offsets=np.zeros(count + 1, np.int64),
        items=np.empty(max_sizes.sum(), np.int64),
        feasible=np.empty(count, np.bool_),
        revenues=np.empty(count),
        peaks=np.full(count, -np.inf),
        proved=np.ones(count, np.bool_),
    )
    pool = _empty_pool(len(limits.included), len(limits.caps))
    type_vectors, no_purchase = map(np.ascontiguousarray, (type_vectors, no_purchase))
    included = int(limits.included.sum())
    _solve(type_vectors, no_purchase, dissimilarity, common, own, limits, max_sizes, included, pool, found)
    return found


def _empty_pool(items: int, categories: int) -> _Pool:
    return _Pool(
        items=np.empty(items, np.int64),
        revenues=np.empty(items),
        utilities=np.empty(items),
        roots=np.empty(items),
        scores=np.empty(items),
        heap=np.empty(items, np.int64),
        picked=np.empty(items, np.int64),
        best=np.empty(items, np.int64),
        spare=np.empty(categories, np.int64),
        bars=np.empty(categories),
        owner=np.full(items, -1),
        estimates=aligned_zeros((TILE,), np.float32),
        candidates=np.empty(TILE, np.int64),
        pending=np.empty((_MOST_PENDING, len(_Pick._fields))),
    )


@kernel
def _solve(
    type_vectors: Floats,
    no_purchase: Floats,
    dissimilarity: float,
    common: CommonOffers,
    own: OfferLists,
    shared: Limits,
    max_sizes: Integers,
    included_count: int,
    pool: _Pool,
    found: Solutions,
) -> None:
    for row in range(len(type_vectors)):
        best = _Best(-1, -math.inf)
        included_for_sale = _admit_own(pool, 0, own, row, shared, of_included=True)
        if included_for_sale == included_count:
            # A minimum size, or a loss where λ < 1, can call for items that sifting would pass over.
            # So a second attempt has them all, if the first falls short.
            for attempt in range(2):
                sift = attempt == 0
                min_size = 0 if sift else shared.min_size
                limits = Limits(min_size, max_sizes[row], shared.included, shared.categories, shared.caps)
                problem = _Problem(limits, included_count, no_purchase[row], dissimilarity)
                for place in range(included_count):
                    pool.picked[place] = pool.best[place] = place
                revenue = _valued(pool, included_count, problem, 0.0).revenue if sift else -math.inf
                best = _Best(included_count, revenue)
                count, best = _gather(type_vectors[row], common, row, problem, sift, pool, best)
                count = _admit_own(pool, count, own, row, limits, of_included=False)
                best, last = _dinkelbach(pool, count, problem, best)
                if dissimilarity < 1:
                    best = _search_levels(pool, count, problem, best)
                if best.size >= shared.min_size and (dissimilarity == 1 or best.revenue >= 0):
                    break
                if not sift and best.size >= shared.min_size:
                    # For a loss, −z·D is concave, so a set that is picked at its own level is the best.
                    found.proved[row] = abs(_own_level(last, problem) / last.level - 1) <= 2 * _ROUNDING
        found.feasible[row] = best.size >= shared.min_size
        size, found.revenues[row] = best if found.feasible[row] else _Best(0, 0.0)
        _sort_best(pool, size)
        _append_best(pool, size, found, row)


@step
def _gather(
    vector: Floats, common: CommonOffers, row: int, problem: _Problem, sift: bool, pool: _Pool, best: _Best
) -> tuple[int, _Best]:
    """Pool the common offers, or with `sift` only those that could improve on the dearer ones.

    Returns the number in the pool, and the best set that was met on the way. The level is the revenue z to
    beat. A category's *bar* is the score that a newcomer needs at that level, and the *floor* is the
    utility that the lowest bar comes to.
    """
    count = problem.included_count
    level = -math.inf  # at which the bars were set; until then every item is kept
    lowest_bar = 0.0
    never = len(common.items) + 1
    next_pick = count + (_FIRST_PICK if sift else never)  # the count at which it is due
    rounding = _estimate_error(vector, common)
    for start in range(0, len(common.items), TILE):
        if sift and common.revenues[start] <= best.revenue:
            break
        _estimate(common.tiles[start // TILE], vector, pool.estimates)
        floor = _utility_needed(lowest_bar, common.revenues[start] - level) - rounding
        candidate_count = _list_candidates(pool, min(TILE, len(common.items) - start), floor)
        for position in pool.candidates[:candidate_count]:
            offer = start + position
            # The floor may have risen since the list was made.
            if pool.estimates[position] < floor or pool.owner[common.items[offer]] == row:
                continue
            item = common.items[offer]
            revenue = common.revenues[offer]
            utility = 0.0
            for dimension in range(len(vector)):
                utility += vector[dimension] * common.vectors[offer, dimension]
            _admit(pool, count, item, revenue, utility)
            bar = pool.bars[problem.limits.categories[item]]
            # Without a branch: an item that fails the bar is overwritten by the next.
            clears_bar = level == -math.inf or pool.roots[count] * _root(revenue - level) > bar
            count += clears_bar
            if count >= next_pick:
                level = _level_to_beat(best)
                best, _ = _try_level(pool, count, problem, level, best)
                next_pick = count + count // 2
                lowest_bar = math.inf
                for bar in pool.bars:
                    lowest_bar = min(lowest_bar, bar)
                floor = _utility_needed(lowest_bar, revenue - level) - rounding
    return count, best


@step
def _estimate_error(vector: Floats, common: CommonOffers) -> float:
    """The most by which a utility in single precision can be out."""
    error = 0.0
    for dimension in range(len(vector)):
        error += abs(vector[dimension]) * common.magnitudes[dimension] * len(vector) * _FLOAT32_ERROR
    return error


@step
def _list_candidates(pool: _Pool, length: int, floor: float) -> int:
    """List in `pool.candidates` the tile's items whose estimate reaches the floor. Returns how many."""
    floors = splat(np.float32(floor))
    count = 0
    for first in range(0, length, _WORD):
        reaching = 0  # a bit for each item, since those that reach it are few and come at random
        for offset in range(0, _WORD, LANES):
            reaching |= at_least(load(pool.estimates, (first + offset) // LANES), floors) << offset
        while reaching:
            position = first + trailing_zeros(reaching)
            pool.candidates[count] = position
            count += position < length
            reaching &= reaching - 1
    return count


@step
def _estimate(tile: NDArray[np.float32], vector: Floats, estimates: NDArray[np.float32]) -> None:
    """Compute a tile's utilities in single precision, in four sums at a time so that their steps overlap."""
    for index in range(0, TILE // LANES, 4):
        first = second = third = fourth = splat(np.float32(0))
        for dimension in range(len(vector)):
            taste = splat(np.float32(vector[dimension]))
            row = tile[dimension]
            first = first + taste * load(row, index)
            second = second + taste * load(row, index + 1)
            third = third + taste * load(row, index + 2)
            fourth = fourth + taste * load(row, index + 3)
        store(estimates, index, first)
        store(estimates, index + 1, second)
        store(estimates, index + 2, third)
        store(estimates, index + 3, fourth)


@step
def _utility_needed(bar: float, margin: float) -> float:
    """The utility at which an item whose revenue is `margin` above the level scores the bar."""
    return math.inf if margin <= 0 else 4 * math.log(bar / _root(margin))


@step
def _dinkelbach(pool: _Pool, count: int, problem: _Problem, best: _Best) -> tuple[_Best, _Pick]:
    """Pick from the `count` items in the pool until the revenue stops rising. Returns the last pick too."""
    level = _level_to_beat(best)
    before = best.revenue if problem.dissimilarity == 1 else -math.inf  # of a set whose own level that is
    while True:
        best, pick = _try_level(pool, count, problem, level, best)
        if before != -math.inf and not pick.revenue > _just_above(before):
            return best, pick
        before = pick.revenue
        level = _just_above(_own_level(pick, problem))


@step
def _level_to_beat(best: _Best) -> float:
    return 0.0 if best.revenue == -math.inf else _just_above(best.revenue)


@step
def _own_level(pick: _Pick, problem: _Problem) -> float:
    """Return R·D′(W), the revenue above which one more small item would add to what the set earns."""
    return pick.revenue + (1 - problem.dissimilarity) * (pick.mean - pick.revenue)


@step
def _search_levels(pool: _Pool, count: int, problem: _Problem, best: _Best) -> _Best:
    """Try every level at which a set could make more profit than the best.

    As points (W, Σ r·w), the picks are the corners of the upper hull of all sets, where its slope is their
    level. The slope of the chord between two of them finds a further one, if there is any.
    """
    dearest = 0.0
    for revenue in pool.revenues[:count]:
        dearest = max(dearest, revenue)
    best, low = _try_level(pool, count, problem, _level_to_beat(best), best)
    high = _Pick(dearest, 0.0, dearest, -math.inf)  # the empty set
    depth = 0
    while True:
        ratio = math.exp(high.inclusive_value - low.inclusive_value)
        if _most_between(low, high, ratio, problem) > _just_above(max(best.revenue, 0.0)):
            chord = (low.mean - ratio * high.mean) / (1 - ratio)
            best, middle = _try_level(pool, count, problem, _just_above(chord), best)
            if high.inclusive_value < middle.inclusive_value < low.inclusive_value:
                for field in range(len(high)):
                    pool.pending[depth, field] = high[field]
                depth = min(depth + 1, _MOST_PENDING - 1)
                high = middle
                continue
        if depth == 0:
            return best
        depth -= 1
        fields = pool.pending[depth]
        low, high = high, _Pick(fields[0], fields[1], fields[2], fields[3])


@step
def _most_between(low: _Pick, high: _Pick, ratio: float, problem: _Problem) -> float:
    """Bound the profit at the levels between two picks, of which the higher has `ratio` times the attraction.

    The hull lies under its tangents at both, and R is quasiconvex. So if any set there earns more than they
    do, the point where the tangents cross earns more still.
    """
    surplus = ratio * (high.mean - high.level)
    crossing = (_just_above(low.mean) - low.level - surplus) / (high.level - low.level)  # as a ratio too
    if ratio < 1 and crossing > ratio:
        inclusive_value = low.inclusive_value + math.log(crossing)
        return _chance_of_a_sale(inclusive_value, problem) * (high.level + surplus / crossing)
    return 0.0


@step
def _try_level(pool: _Pool, count: int, problem: _Problem, level: float, best: _Best) -> tuple[_Best, _Pick]:
    """Pick the set with the best scores at this level. It replaces `best` unless that earns more."""
    for place in range(count):
        pool.scores[place] = pool.roots[place] * _root(pool.revenues[place] - level)
    cutoff = _cutoff(pool, problem.included_count, problem.limits, best)
    waiting = 0
    for place in range(problem.included_count, count):
        pool.heap[waiting] = place
        waiting += pool.scores[place] >= cutoff  # without a branch, since they come at random

    size = _pick(pool, waiting, problem.included_count, problem.limits)
    pick = _valued(pool, size, problem, level)
    if pick.revenue < best.revenue:
        return best, pick
    for place in range(size):
        pool.best[place] = pool.picked[place]
    return _Best(size, pick.revenue), pick


@step
def _cutoff(pool: _Pool, included_count: int, limits: Limits, best: _Best) -> float:
    """A score below which no item is picked, since the best set fills its places without one."""
    if best.size < limits.min_size:
        return -math.inf
    cutoff = math.inf if best.size == limits.max_size else _SMALLEST
    for place in pool.best[included_count : best.size]:
        cutoff = min(cutoff, pool.scores[place])
    return cutoff if limits.min_size > included_count else max(cutoff, _SMALLEST)


@step
def _admit(pool: _Pool, place: int, item: int, revenue: float, utility: float) -> None:
    pool.items[place] = item
    pool.revenues[place] = revenue
    pool.utilities[place] = utility
    pool.roots[place] = math.exp(min(max(utility, -UTILITY_RANGE), UTILITY_RANGE) / 4)


@step
def _admit_own(pool: _Pool, count: int, own: OfferLists, row: int, limits: Limits, of_included: bool) -> int:
    """Pool those of the row's own offers that are included, or those that are not. Returns the new count."""
    for offer in range(own.offsets[row], own.offsets[row + 1]):
        item = own.items[offer]
        pool.owner[item] = row
        if limits.included[item] == of_included and not math.isnan(own.revenues[offer]):
            _admit(pool, count, item, own.revenues[offer], own.utilities[offer])
            count += 1
    return count


@step
def _just_above(revenue: float) -> float:
    """Add more than rounding, or an item that takes every sale would still score at its own revenue."""
    return revenue + _ROUNDING * abs(revenue)


@step
def _root(value: float) -> float:
    """The fourth root, with the sign kept."""
    return math.copysign(math.sqrt(math.sqrt(abs(value))), value)


@step
def _pick(pool: _Pool, waiting: int, included_count: int, limits: Limits) -> int:
    """Greedily pick the best scores from the heap, and note the bars that they set. Returns the size."""
    for category in range(len(limits.caps)):
        pool.spare[category] = limits.caps[category]
    for place in range(included_count):
        pool.spare[limits.categories[pool.items[place]]] -= 1
    for category in range(len(limits.caps)):
        pool.bars[category] = 0.0 if pool.spare[category] else math.inf
    # Where all of them fit, their order is of no account.
    ordered = limits.min_size > 0 or len(limits.caps) > 1 or included_count + waiting >= limits.max_size
    if ordered:
        for node in range(waiting // 2 - 1, -1, -1):
            _sink(pool, node, waiting)

    size = included_count
    score = math.inf
    while waiting and size < limits.max_size:
        waiting -= 1
        place = pool.heap[0]
        pool.heap[0] = pool.heap[waiting]
        if ordered:
            _sink(pool, 0, waiting)
        score = pool.scores[place]
        category = limits.categories[pool.items[place]]
        if score <= 0 and size >= limits.min_size:
            break
        if pool.spare[category]:
            pool.picked[size] = place
            size += 1
            pool.spare[category] -= 1
            pool.bars[category] = 0.0 if pool.spare[category] else score
    if size == limits.max_size:
        for category in range(len(limits.caps)):
            pool.bars[category] = max(pool.bars[category], score)
    return size


@step
def _sink(pool: _Pool, node: int, length: int) -> None:
    """Sink a node of the heap, which has the highest score on top."""
    heap = pool.heap
    scores = pool.scores
    sinking = heap[node]
    left = 2 * node + 1  # the left child of the hole, which is at left // 2
    while left < length:
        right = min(left + 1, length - 1)
        child = left + (scores[heap[right]] > scores[heap[left]])  # the higher, without a branch
        if scores[heap[child]] <= scores[sinking]:
            break
        heap[left // 2] = heap[child]
        left = 2 * child + 1
    heap[left // 2] = sinking


@step
def _valued(pool: _Pool, size: int, problem: _Problem, level: float) -> _Pick:
    """Work out what the set that was picked at this level earns."""
    if size == 0:
        return _Pick(level, 0.0, 0.0, -math.inf)
    peak = -math.inf
    for place in pool.picked[:size]:
        peak = max(peak, pool.utilities[place])
    earned = 0.0
    attraction = 0.0
    for place in pool.picked[:size]:
        weight = math.exp(pool.utilities[place] - peak)
        earned += weight * pool.revenues[place]
        attraction += weight
    mean = earned / attraction
    inclusive_value = peak + math.log(attraction)
    return _Pick(level, _chance_of_a_sale(inclusive_value, problem) * mean, mean, inclusive_value)


@step
def _chance_of_a_sale(inclusive_value: float, problem: _Problem) -> float:
    return 1 / (1 + math.exp(problem.no_purchase - problem.dissimilarity * inclusive_value))


@step
def _sort_best(pool: _Pool, size: int) -> None:
    """Put the best set dearest first, and of equally dear items the best liked."""
    best = pool.best
    gap = size
    while gap > 1:  # Shell's sort, since Numba's own needs to allocate
        gap = gap // 3 + 1
        for unsorted in range(gap, size):
            place = best[unsorted]
            hole = unsorted
            while hole >= gap and _precedes(pool, place, best[hole - gap]):
                best[hole] = best[hole - gap]
                hole -= gap
            best[hole] = place


@step
def _append_best(pool: _Pool, size: int, found: Solutions, row: int) -> None:
    end = found.offsets[row]
    for place in pool.best[:size]:
        found.items[end] = pool.items[place]
        found.peaks[row] = max(found.peaks[row], pool.utilities[place])
        end += 1
    found.offsets[row + 1] = end


@step
def _precedes(pool: _Pool, first: int, second: int) -> bool:
    if pool.revenues[first] != pool.revenues[second]:
        return bool(pool.revenues[first] > pool.revenues[second])
    return bool(pool.utilities[first] > pool.utilities[second])
