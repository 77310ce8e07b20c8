"""The likelihood and its derivatives: the one loop over the log that every estimator shares.

    loss = Σ over rows of weight × log Σ over offers of exp(utility)  −  Σ over choices of weight × utility

Its derivative in the utility of a (type, item) pair is the pair's expected less its observed choices. The
chain rule then adds that number times the item's factors to the type's gradient, and the other way round.
A feature is one more pair of each type, whose "utility" is the type's sensitivity to it. A sampling
offset is a known part of an offer's utility.

Arithmetic has the precision of the factors, float32 as a rule; totals are float64.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmnl_cli.arrays import Codes, Floats, Reals
from mmnl_cli.compiled.elementary import exp, log
from mmnl_cli.compiled.jit import kernel, step
from mmnl_cli.compiled.scatter import add_at, add_each_at
from mmnl_cli.compiled.tiles import Rows, add_table_products, multiply_tile
from mmnl_cli.compiled.vectors import LANES, dot_rows, gather_rows, scatter_rows

Offsets = NDArray[np.uint64]  # indices are unsigned, which spares a test for negative ones on each access

_TILE = 16  # segments
_STRETCH = 8192  # numbers of V that a segment reads in one turn
SCRATCH_ROWS = 2 * _TILE + 4
DENSE_SCRATCH_ROWS = 2 * LANES + 4

# While a row's Σ exp(utility) stays between this and its inverse, float32 needs no shift to compute it.
_SAFE_SUM = 1e13
_MOST_UTILITY = 80.0  # where `exp` is cut off: too large for a safe sum, and too small to overflow


class Shard(NamedTuple):
    """A part of a log, indexed for the kernel.

    A *segment* holds observations of one type. Its *pairs* list the features and then each distinct item
    once, padded to a multiple of LANES; a *slot* is a position in that list. A *row* stands for all of the
    segment's observations with one assortment, in which no purchase is an offer like any other. Weights come
    once for each *fold* that can be left out, and first for the whole log.

    In a *dense* shard every segment has all features and all options for its pairs, and `pairs` is empty.
    """

    types: Codes  # (segments,)
    pair_offsets: Offsets  # (segments + 1,)
    row_offsets: Offsets  # (segments + 1,)
    choice_offsets: Offsets  # (segments + 1,)
    pairs: NDArray[np.uint32]  # (pairs,) rows of V
    offer_offsets: Offsets  # (rows + 1,)
    slots: NDArray[np.uint32]  # (offers,)
    features: NDArray[np.float32]  # (features, offers), standardised
    sampling_offsets: NDArray[np.float32]  # (offers,), or empty if the log has none
    row_weights: Floats  # (folds, rows)
    choice_slots: NDArray[np.uint32]  # (choices,)
    choice_weights: Floats  # (folds, choices)
    chosen_features: Floats  # (folds, segments, features), weighted sums over the choices
    chosen_offsets: Floats  # (folds, segments), likewise; empty if the log has no sampling offsets
    # Only fits that hold observations out have these two; others leave them empty.
    choice_offers: NDArray[np.uint32]  # (choices,) counted from the segment's first offer
    choice_unit_weights: NDArray[np.float32]  # (choices,) the weight that one independent choice carries


@kernel
def sweep(
    shard: Shard,
    first: int,
    last: int,
    fold: int,
    curvature: bool,
    u: Reals,
    v: Reals,
    left: Reals,
    right: Reals,
    segment_sums: Reals,
    item_sums: Reals,
    losses: Floats,
    scratch: Reals,
) -> None:
    """Visit segments `first` to `last` at the utilities u vᵀ.

    With D the loss's derivative in the pairs' utilities (its second derivative, if `curvature`), add D right
    to `segment_sums` and Dᵀ left to `item_sums`. For the gradient, `left` is `u` and `right` is `v`.
    `losses` gets each segment's. `scratch` has SCRATCH_ROWS rows, each longer than any segment's pairs and
    offers.

    The segments of a tile take turns through their pairs, a stretch at a time. Where they have many items in
    common, these are in the same order, so a row of V is fetched into the cache once for all of them.

    A `v` of one column holds utilities that all types share. `item_sums` then gets the sums of D alone.
    """
    is_pooled = v.shape[1] == 1
    utilities = scratch[:_TILE]  # a row for each segment of a tile
    derivatives = scratch[_TILE : 2 * _TILE]
    work = scratch[2 * _TILE :]
    for start in range(first, last, _TILE):
        tile = range(start, min(start + _TILE, last))
        turns = _count_pairs(shard, start) * v.shape[1] // _STRETCH + 1
        for turn in range(turns):
            for segment in tile:
                pairs = shard.pairs[shard.pair_offsets[segment] :]
                own = segment - start
                for at in _stretch(shard, segment, turn, turns):
                    if is_pooled:
                        for slot in range(at, at + LANES):
                            utilities[own, slot] = v[pairs[slot], 0]
                    else:
                        dot_rows(v, pairs, at, u[shard.types[segment]], utilities[own])
        for segment in tile:
            own = segment - start
            count = _count_pairs(shard, segment)
            losses[segment] = _differentiate(
                shard, segment, fold, curvature, utilities[own][:count], work, derivatives[own][:count]
            )
        for turn in range(turns):
            for segment in tile:
                pairs = shard.pairs[shard.pair_offsets[segment] :]
                own = segment - start
                for at in _stretch(shard, segment, turn, turns):
                    if is_pooled:
                        add_each_at(item_sums[:, 0], pairs[at : at + LANES], derivatives[own][at:])
                    else:
                        gather_rows(right, pairs, at, segment_sums[segment], derivatives[own])
                        scatter_rows(item_sums, pairs, at, left[shard.types[segment]], derivatives[own])


@kernel
def sweep_dense(
    shard: Shard,
    first: int,
    last: int,
    fold: int,
    curvature: bool,
    u_tiles: Reals,
    v: Reals,
    left_tiles: Reals,
    right: Reals,
    tile_sums: Reals,
    item_sums: Reals,
    losses: Floats,
    scratch: Reals,
    lanes: Rows,
) -> None:
    """`sweep` for a dense shard, as matrix products for LANES segments at a time.

    All matrices are in the panels of `compiled/tiles.py`. Those called tiles have a row for each segment from
    `first` on, and the others have one for each slot. `lanes` counts from 0 to LANES − 1.
    """
    utilities = scratch[:LANES]
    derivatives = scratch[LANES : 2 * LANES]
    work = scratch[2 * LANES :]
    slots = len(v) * LANES
    for tile in range(len(u_tiles)):
        start = first + tile * LANES
        rows = lanes[: last - start]
        multiply_tile(u_tiles[tile], v, utilities, lanes)
        for own in range(len(rows)):
            losses[start + own] = _differentiate(
                shard, start + own, fold, curvature, utilities[own][:slots], work, derivatives[own][:slots]
            )
        add_table_products(derivatives, rows, left_tiles[tile], right, tile_sums[tile], item_sums)


@step
def _count_pairs(shard: Shard, segment: int) -> int:
    return int(np.int64(shard.pair_offsets[segment + 1] - shard.pair_offsets[segment]))


@step
def _stretch(shard: Shard, segment: int, turn: int, turns: int) -> range:
    """Where the blocks of pairs start that the segment visits in this turn."""
    blocks = _count_pairs(shard, segment) // LANES
    return range(blocks * turn // turns * LANES, blocks * (turn + 1) // turns * LANES, LANES)


@step
def _differentiate(
    shard: Shard,
    segment: int,
    fold: int,
    curvature: bool,
    utilities: Reals,
    work: Reals,
    derivatives: Reals,
) -> float:
    """A segment's loss. `derivatives` gets its derivative in each pair's utility."""
    start = shard.row_offsets[segment]
    stop = shard.row_offsets[segment + 1]
    offsets = shard.offer_offsets[start:]
    weights = shard.row_weights[fold][start:stop]
    sums = work[0]  # for each row, Σ exp(utility − shift)
    shifts = work[1]
    attractions = work[2]  # exp(utility), for each pair or offer
    spare = work[3]
    for slot in range(len(derivatives)):
        derivatives[slot] = 0
    if not curvature and _sum_by_pair(shard, offsets, len(weights), utilities, attractions, sums, shifts):
        _expect_by_pair(shard.slots, offsets, weights, attractions, sums, derivatives)
    else:
        _exp_by_offer(shard, offsets, len(weights), utilities, attractions, shifts)
        _expect_by_offer(shard, offsets, weights, attractions, curvature, sums, spare, derivatives)
    loss = 0.0
    for row in range(len(weights)):
        loss += weights[row] * (np.float64(log(sums[row])) + shifts[row])
    # The choices are no part of the curvature.
    return loss - _observe(shard, segment, fold, utilities, spare if curvature else derivatives)


@step
def _sum_by_pair(
    shard: Shard,
    offsets: Offsets,
    rows: int,
    utilities: Reals,
    attractions: Reals,
    sums: Reals,
    shifts: Reals,
) -> bool:
    """Each row's Σ exp(utility), with one `exp` for all the offers of a pair. Returns whether that will do.

    It will not where an item's utility differs from row to row, or a sum is so extreme as to need a shift.
    """
    if len(shard.features) or len(shard.sampling_offsets):
        return False
    real = utilities.dtype.type
    slots = shard.slots
    for slot in range(len(utilities)):
        utility = utilities[slot]
        attractions[slot] = exp(utility if utility < real(_MOST_UTILITY) else real(_MOST_UTILITY))
    for row in range(rows):
        total = real(0)
        for offer in range(offsets[row], offsets[row + 1]):
            total += attractions[slots[offer]]
        sums[row] = total
    safe = 0
    for row in range(rows):
        safe += (sums[row] > real(1 / _SAFE_SUM)) & (sums[row] < real(_SAFE_SUM))
        shifts[row] = 0
    return safe == rows


@step
def _expect_by_pair(
    slots: NDArray[np.uint32],
    offsets: Offsets,
    weights: Floats,
    attractions: Reals,
    sums: Reals,
    expected: Reals,
) -> None:
    """Each pair's expected choices, from what `_sum_by_pair` left."""
    for row in range(len(weights)):
        share = sums.dtype.type(weights[row]) / sums[row]
        add_at(expected, slots[offsets[row] : offsets[row + 1]], share)
    for slot in range(len(expected)):
        expected[slot] *= attractions[slot]


@step
def _exp_by_offer(
    shard: Shard, offsets: Offsets, rows: int, utilities: Reals, attractions: Reals, shifts: Reals
) -> None:
    """exp(utility) for each offer, shifted so that the largest in each row is 1."""
    start = offsets[0]
    stop = offsets[rows]
    slots = shard.slots[start:stop]
    for offer in range(len(slots)):
        attractions[offer] = utilities[slots[offer]]
    for feature in range(len(shard.features)):
        values = shard.features[feature][start:stop]
        sensitivity = utilities[feature]
        for offer in range(len(slots)):
            attractions[offer] += sensitivity * values[offer]
    sampling_offsets = shard.sampling_offsets[start:stop]
    for offer in range(len(sampling_offsets)):
        attractions[offer] += sampling_offsets[offer]
    for row in range(rows):
        top = attractions[offsets[row] - start]
        for offer in range(offsets[row] - start, offsets[row + 1] - start):
            top = max(top, attractions[offer])
        for offer in range(offsets[row] - start, offsets[row + 1] - start):
            attractions[offer] -= top
        shifts[row] = top
    for offer in range(len(slots)):
        attractions[offer] = exp(attractions[offer])


@step
def _expect_by_offer(
    shard: Shard,
    offsets: Offsets,
    weights: Floats,
    shares: Reals,
    curvature: bool,
    sums: Reals,
    terms: Reals,  # scratch, for each offer
    expected: Reals,
) -> None:
    """Expected choices and feature values, or with `curvature` their variances. Normalises `shares`."""
    real = shares.dtype.type
    start = offsets[0]
    stop = offsets[len(weights)]
    slots = shard.slots[start:stop]
    for row in range(len(weights)):
        offers = range(offsets[row] - start, offsets[row + 1] - start)
        total = real(0)
        for offer in offers:
            total += shares[offer]
        sums[row] = total
        scale = real(weights[row]) / total
        switch = real(curvature) / total  # 0 without curvature; a branch would slow the loop below
        for offer in offers:
            share = shares[offer] * scale
            terms[offer] = share - share * shares[offer] * switch  # p, or p (1 − p)
            shares[offer] = share
    add_each_at(expected, slots, terms)
    for feature in range(len(shard.features)):
        values = shard.features[feature][start:stop]
        if curvature:
            expected[feature] = _variance(values, shares, offsets, weights)
        else:
            total = real(0)
            for offer in range(len(values)):
                total += shares[offer] * values[offer]
            expected[feature] = total


@step
def _variance(values: Reals, shares: Reals, offsets: Offsets, weights: Floats) -> float:
    """Σ over rows of weight × the variance of a feature under the choice probabilities."""
    variance = 0.0
    for row in range(len(weights)):
        mean = 0.0
        square = 0.0
        for offer in range(offsets[row] - offsets[0], offsets[row + 1] - offsets[0]):
            mean += shares[offer] * values[offer]
            square += shares[offer] * values[offer] * values[offer]
        if weights[row] > 0:
            variance += max(square - mean * mean / weights[row], 0.0)
    return variance


@step
def _observe(shard: Shard, segment: int, fold: int, utilities: Reals, derivatives: Reals) -> float:
    """Subtract the observed choices from `derivatives`, and return their total utility."""
    total = 0.0
    for choice in range(shard.choice_offsets[segment], shard.choice_offsets[segment + 1]):
        slot = shard.choice_slots[choice]
        weight = shard.choice_weights[fold][choice]
        derivatives[slot] -= weight
        total += weight * utilities[slot]
    for feature in range(len(shard.features)):
        derivatives[feature] -= shard.chosen_features[fold, segment, feature]
        total += shard.chosen_features[fold, segment, feature] * utilities[feature]
    if len(shard.sampling_offsets):
        total += shard.chosen_offsets[fold, segment]
    return total


@kernel
def score(
    shard: Shard,
    first: int,
    last: int,
    u: Reals,
    v: Reals,
    log_sums: Floats,
    log_probabilities: Floats,
    scratch: Reals,
) -> None:
    """For segments `first` to `last`: each row's log Σ exp(utility), and each choice's log probability.

    A shard that holds nothing out does not know its choices' offers, and gives only the first.
    """
    utilities = scratch[0]
    for segment in range(first, last):
        pairs = shard.pairs[shard.pair_offsets[segment] :]
        for at in _stretch(shard, segment, 0, 1):
            dot_rows(v, pairs, at, u[shard.types[segment]], utilities)
        _score_by_offer(shard, segment, utilities, scratch[1:], log_sums, log_probabilities)


@kernel
def score_dense(
    shard: Shard,
    first: int,
    last: int,
    u_tiles: Reals,
    v: Reals,
    log_sums: Floats,
    log_probabilities: Floats,
    scratch: Reals,
    lanes: Rows,
) -> None:
    """`score` for a dense shard, with the matrices as `sweep_dense` takes them."""
    work = scratch[LANES:]
    for tile in range(len(u_tiles)):
        start = first + tile * LANES
        multiply_tile(u_tiles[tile], v, scratch, lanes)
        for own in range(min(LANES, last - start)):
            segment = start + own
            utilities = scratch[own][: len(v) * LANES]
            if len(log_probabilities) or not _score_by_pair(shard, segment, utilities, work, log_sums):
                _score_by_offer(shard, segment, utilities, work, log_sums, log_probabilities)


@step
def _score_by_pair(shard: Shard, segment: int, utilities: Reals, work: Reals, log_sums: Floats) -> bool:
    """A segment's log sums alone. Returns whether they are right; see `_sum_by_pair`."""
    start = shard.row_offsets[segment]
    own_log_sums = log_sums[start : shard.row_offsets[segment + 1]]
    sums = work[0]
    offsets = shard.offer_offsets[start:]
    if not _sum_by_pair(shard, offsets, len(own_log_sums), utilities, work[1], sums, work[2]):
        return False
    for row in range(len(own_log_sums)):
        own_log_sums[row] = log(sums[row])
    return True


@step
def _score_by_offer(
    shard: Shard, segment: int, utilities: Reals, work: Reals, log_sums: Floats, log_probabilities: Floats
) -> None:
    attractions = work[0]
    shifts = work[1]
    first_row = np.int64(shard.row_offsets[segment])
    rows = int(np.int64(shard.row_offsets[segment + 1]) - first_row)
    offsets = shard.offer_offsets[first_row:]
    _exp_by_offer(shard, offsets, rows, utilities, attractions, shifts)
    for row in range(rows):
        offers = range(offsets[row] - offsets[0], offsets[row + 1] - offsets[0])
        total = attractions.dtype.type(0)
        for offer in offers:
            total += attractions[offer]
        log_sums[first_row + row] = np.float64(log(total)) + shifts[row]
        for offer in offers:
            attractions[offer] /= total
    if len(log_probabilities):
        for choice in range(shard.choice_offsets[segment], shard.choice_offsets[segment + 1]):
            log_probabilities[choice] = log(attractions[shard.choice_offers[choice]])


@kernel
def add_segments(type_sums: Reals, types: Codes, segment_sums: Reals) -> None:
    """Add each segment's row to its type's."""
    for segment in range(len(types)):
        target = type_sums[types[segment]]
        source = segment_sums[segment]
        for column in range(len(source)):
            target[column] += source[column]
