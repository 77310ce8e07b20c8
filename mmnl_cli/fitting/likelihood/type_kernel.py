"""The likelihood kernel for a log that is sorted by type. `passes.py` has the mathematics and the terms.

A type meets the same item in many rows, so the work on factors is done once for each (type, item) *pair*:
a dot product for its utility, and two row updates for the chain rule. An offer then costs a look-up and an
addition. Where most pairs occur, the *dense* layout takes all of them, by matrix products.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from mmnl_cli.arrays import Codes, Flags, Floats, Integers, Reals
from mmnl_cli.compiled.jit import kernel, step
from mmnl_cli.compiled.simd import (
    LANES,
    add_square,
    aligned_zeros,
    column_sums,
    exp,
    load,
    load_column,
    load_square,
    log,
    pick_rows,
    plus_rows,
    row_sums,
    splat,
    square_of,
    store,
    store_square,
    transposed,
)
from mmnl_cli.fitting.likelihood.mixture_kernel import CHOSEN, ITEMS, UTILITIES, mix_row
from mmnl_cli.fitting.likelihood.passes import FixedTerms, Query, Scores

# Indices are unsigned, which spares a test for negative ones on each access.
Offsets = NDArray[np.uint64]
Indices = NDArray[np.uint32]

POOLED_BLOCK_OFFERS = 1 << 15  # roughly: few enough to be summed in float32

_TILE = 16  # blocks that are worked on together
_RUN = 128  # rows that enter a mixture's sample together: all types are in it, yet most tiles can be skipped
_TURN = 8192  # numbers of V that a block reads in one turn
SCRATCH_ROWS = 2 * _TILE + 6  # each longer than any block's pairs and offers
_EVERY_LANE = np.arange(LANES, dtype=np.uint32)

# While a row's Σ exp(utility) stays between this and its inverse, float32 needs no shift to compute it.
_SAFE_SUM = 1e13
_MOST_UTILITY = 80.0  # where `exp` is cut off: too large for a safe sum, and too small to overflow


class TypeShard(NamedTuple):
    """A `Shard` in order of type, in which no purchase is an offer like any other.

    A block's pairs list the features and then each distinct option once, padded to a multiple of LANES.
    A *slot* is a position in that list. In a dense shard, every block has all features and all options.
    """

    types: Codes  # (blocks,)
    pair_offsets: Offsets  # (blocks + 1,)
    pairs: Indices  # (pairs,) rows of V; empty in a dense shard
    row_offsets: Offsets  # (blocks + 1,)
    row_weights: Floats  # (1 + folds, rows)
    occasions: Codes  # (rows, 2) the period and the store, or empty if the log has neither
    offer_offsets: Offsets  # (rows + 1,)
    slots: Indices  # (offers,)
    features: NDArray[np.float32]  # (features, offers), standardised
    sampling_offsets: NDArray[np.float32]  # (offers,), or empty if the log has none
    choice_offsets: Offsets  # (blocks + 1,)
    choice_offers: Offsets  # (choices,)
    choice_weights: Floats  # (1 + folds, choices)
    choice_unit_weights: NDArray[np.float32]  # (choices,)

    @property
    def is_dense(self) -> bool:
        return not len(self.pairs)

    @property
    def row_occasions(self) -> Codes:
        return self.occasions if len(self.occasions) else np.zeros((self.row_weights.shape[1], 2), np.int32)

    @property
    def row_categories(self) -> Codes:
        return np.zeros(self.row_weights.shape[1], np.int32)

    @property
    def choice_rows(self) -> Integers:
        return np.searchsorted(self.offer_offsets, self.choice_offers, side="right") - 1

    @property
    def choice_options(self) -> Integers:
        slots = self.slots[self.choice_offers].astype(np.int64)
        if self.is_dense:
            return slots - len(self.features)
        first_pairs = self.pair_offsets[:-1].repeat(np.diff(self.choice_offsets).astype(np.int64))
        return self.pairs[first_pairs.astype(np.int64) + slots].astype(np.int64)

    @property
    def is_purchase(self) -> Flags:
        return np.asarray(self.choice_offers + 1 < self.offer_offsets[self.choice_rows + 1])

    def pooled(self) -> Self:
        """Return a dense shard's rows as type 0's, in longer blocks, so that fewer utilities are computed."""
        offers_before = self.offer_offsets[self.row_offsets[:-1]]
        _, starts = np.unique(offers_before // POOLED_BLOCK_OFFERS, return_index=True)
        bounds = np.append(starts, len(self.types))
        return self._replace(
            types=np.zeros(len(starts), np.int32),
            pair_offsets=self.pair_offsets[: len(bounds)],
            row_offsets=self.row_offsets[bounds],
            choice_offsets=self.choice_offsets[bounds],
        )


@kernel
def sweep(
    shard: TypeShard,
    first: int,
    last: int,
    query: Query,
    targets: Codes,
    type_sums: Reals,
    item_sums: Reals,
    scores: Scores,
    scratch: Reals,
) -> float:
    """Answer the query for blocks `first` to `last`, and return their loss.

    D right is added to `type_sums`, in the row that `targets` has for each block, and Dᵀ left to `item_sums`.
    If `scores` is not empty, it is filled instead. A `v` of one column holds utilities that all types share,
    and `item_sums` then gets the sums of D alone.

    The blocks of a tile take turns through their pairs. Where they have many items in common, these are in
    the same order, so a row of V is fetched into the cache once for all of them.
    """
    u, v, left, right = query[:4]
    is_pooled = v.shape[1] == 1
    utilities = scratch[:_TILE]  # a row for each block of a tile
    derivatives = scratch[_TILE : 2 * _TILE]
    loss = 0.0
    for start in range(first, last, _TILE):
        tile = range(start, min(start + _TILE, last))
        if not _has_sampled_row(shard.row_offsets[start], shard.row_offsets[tile.stop], query.mixture.stride):
            continue
        turns = _count_pairs(shard, start) * v.shape[1] // _TURN + 1
        for turn in range(turns):
            for block in tile:
                pairs = shard.pairs[shard.pair_offsets[block] :]
                own = block - start
                for index in _vectors_of_turn(shard, block, turn, turns):
                    if is_pooled:
                        for slot in range(index * LANES, (index + 1) * LANES):
                            utilities[own, slot] = v[pairs[slot], 0]
                    else:
                        store(utilities[own], index, _dot_rows(v, pairs, index, u[shard.types[block]]))
        for block in tile:
            own = block - start
            loss += _visit(
                shard, block, query, u[shard.types[block]], utilities[own], derivatives[own], scores, scratch
            )
        if not len(item_sums):
            continue
        for turn in range(turns):
            for block in tile:
                pairs = shard.pairs[shard.pair_offsets[block] :]
                own = block - start
                for index in _vectors_of_turn(shard, block, turn, turns):
                    if is_pooled:
                        at = index * LANES
                        _add_each_at(item_sums[:, 0], pairs[at : at + LANES], derivatives[own][at:])
                    else:
                        _gather_rows(right, pairs, index, derivatives[own], type_sums[targets[block]])
                        _scatter_rows(item_sums, pairs, index, derivatives[own], left[shard.types[block]])
    return loss


@step
def _has_sampled_row(first: int, last: int, stride: int) -> bool:
    """Return whether any of the rows from `first` to `last` is in the sample of one run in every `stride`."""
    period = _RUN * stride
    place = np.int64(first) % period
    return bool(place < _RUN or place + np.int64(last - first) > period)


@step
def _count_pairs(shard: TypeShard, block: int) -> int:
    return int(np.int64(shard.pair_offsets[block + 1] - shard.pair_offsets[block]))


@step
def _vectors_of_turn(shard: TypeShard, block: int, turn: int, turns: int) -> range:
    """Return which vectors of its pairs a block visits in this turn."""
    vectors = _count_pairs(shard, block) // LANES
    return range(vectors * turn // turns, vectors * (turn + 1) // turns)


@step
def _dot_rows(matrix: Reals, pairs: Indices, index: int, factors: Reals) -> object:
    """Return the vector of matrix[pair] · factors, for one vector of pairs."""
    rows = pick_rows(matrix, pairs, index * LANES, LANES)
    sums = square_of(splat(matrix.dtype.type(0)))
    for columns in range(len(factors) // LANES):
        sums = sums + load_square(rows, columns) * load(factors, columns)
    return row_sums(sums)


@step
def _gather_rows(matrix: Reals, pairs: Indices, index: int, derivatives: Reals, sums: Reals) -> None:
    """Add Σ derivative × matrix[pair] to `sums`, for one vector of pairs."""
    rows = pick_rows(matrix, pairs, index * LANES, LANES)
    weights = load_column(derivatives, index)
    for columns in range(len(sums) // LANES):
        terms = column_sums(load_square(rows, columns) * weights)
        store(sums, columns, load(sums, columns) + terms)


@step
def _scatter_rows(sums: Reals, pairs: Indices, index: int, derivatives: Reals, factors: Reals) -> None:
    """Add derivative × factors to sums[pair], for one vector of pairs."""
    rows = pick_rows(sums, pairs, index * LANES, LANES)
    weights = load_column(derivatives, index)
    for columns in range(len(factors) // LANES):
        add_square(rows, columns, weights * load(factors, columns))


def to_panels(matrix: Reals) -> Reals:
    """Return a matrix as `sweep_dense` takes it: (panels, width × LANES), filled up with zeros.

    A *panel* is LANES rows, stored column by column, so that each column is a vector. Products then work at
    any width, without padding.
    """
    rows, width = matrix.shape
    panels = aligned_zeros((math.ceil(rows / LANES), width * LANES), matrix.dtype)
    by_row = panels.reshape(len(panels), width, LANES).swapaxes(1, 2)
    whole, rest = divmod(rows, LANES)
    by_row[:whole] = matrix[: whole * LANES].reshape(whole, LANES, width)
    by_row[whole:, :rest] = matrix[whole * LANES :]
    return panels


def from_panels(panels: Reals, rows: int) -> Reals:
    """Return the first `rows` rows of the matrix that is in these panels."""
    width = panels.shape[1] // LANES
    by_row = panels.reshape(len(panels), width, LANES).swapaxes(1, 2)
    return by_row.reshape(len(panels) * LANES, width)[:rows]


@kernel
def sweep_dense(
    shard: TypeShard,
    first: int,
    last: int,
    query: Query,
    block_sums: Reals,
    slot_sums: Reals,
    scores: Scores,
    scratch: Reals,
) -> float:
    """Do as `sweep` does, for a dense shard, by matrix products for LANES blocks at a time.

    All matrices are in panels. `u`, `left` and `block_sums` have a row for each block from `first` on, and
    the others have one for each slot.
    """
    u, v, left, right = query[:4]
    utilities = scratch[:LANES]
    derivatives = scratch[LANES : 2 * LANES]
    loss = 0.0
    for tile in range(len(u)):
        start = first + tile * LANES
        blocks = min(LANES, last - start)
        if not _has_sampled_row(
            shard.row_offsets[start], shard.row_offsets[start + blocks], query.mixture.stride
        ):
            continue
        _multiply_panels(u[tile], v, utilities)
        for own in range(blocks):
            block = start + own
            loss += _visit(
                shard, block, query, u[tile][own::LANES], utilities[own], derivatives[own], scores, scratch
            )
        if len(slot_sums):
            _chain_panels(derivatives, blocks, left[tile], right, block_sums[tile], slot_sums)
    return loss


@step
def _multiply_panels(u: Reals, v: Reals, utilities: Reals) -> None:
    """Set the LANES rows of `utilities` to u vᵀ, where `u` is one panel."""
    rows = pick_rows(utilities, _EVERY_LANE, 0, LANES)
    for index in range(len(v)):
        panel = v[index]
        square = square_of(splat(u.dtype.type(0)))
        for column in range(len(panel) // LANES):
            square = square + load_column(u, column) * load(panel, column)
        store_square(rows, index, square)


@step
def _chain_panels(
    derivatives: Reals, blocks: int, left: Reals, right: Reals, block_sums: Reals, slot_sums: Reals
) -> None:
    """Add D right to `block_sums`, and Dᵀ left to `slot_sums`. `left` and `block_sums` are one panel."""
    rows = pick_rows(derivatives, _EVERY_LANE, 0, blocks)
    for index in range(len(right)):
        square = load_square(rows, index)
        sums = slot_sums[index]
        for column in range(len(sums) // LANES):
            store(sums, column, plus_rows(load(sums, column), load_column(left, column) * square))
        square = transposed(square)
        panel = right[index]
        for column in range(len(panel) // LANES):
            terms = load_column(panel, column) * square
            store(block_sums, column, plus_rows(load(block_sums, column), terms))


@step
def _visit(
    shard: TypeShard,
    block: int,
    query: Query,
    factors: Reals,
    utilities: Reals,
    derivatives: Reals,
    scores: Scores,
    scratch: Reals,
) -> float:
    """From a block's utilities, fill in its `derivatives` and return its loss, or else fill in its scores."""
    inclusive_values, log_odds, log_probabilities = scores
    fold = query.fold
    curvature = query.curvature
    is_nested = len(query.fixed.dissimilarities) > 0
    utilities = utilities[: _count_pairs(shard, block)]
    derivatives = derivatives[: len(utilities)]
    rows = slice(shard.row_offsets[block], shard.row_offsets[block + 1])
    weights = shard.row_weights[fold][rows]
    offsets = shard.offer_offsets[shard.row_offsets[block] :][: len(weights) + 1]
    exps = scratch[2 * _TILE]  # exp(utility − shift), for each pair or offer
    sums = scratch[2 * _TILE + 1]  # of those, for each row
    shifts = scratch[2 * _TILE + 2]
    spare = scratch[2 * _TILE + 3]
    nests = scratch[2 * _TILE + 4]  # the items' inclusive value, for each row
    lifts = scratch[2 * _TILE + 5]  # of the utility of no purchase

    if len(query.mixture.attractions):
        return _mix_block(shard, block, query, factors, utilities, exps)
    needs_offers = curvature or len(log_probabilities) or len(shard.features) or len(shard.sampling_offsets)
    by_pair = not (needs_offers or is_nested) and _sum_by_pair(
        shard.slots, offsets, utilities, exps, sums, shifts
    )
    if not by_pair:
        _exp_by_offer(shard, offsets, utilities, exps, shifts)
    if is_nested:
        _lift_no_purchase(shard, block, query.fixed, offsets, utilities, shifts, exps, nests, lifts)

    if len(inclusive_values):
        if not by_pair:
            _normalise(offsets, exps, sums)
        own_values = inclusive_values[rows]
        for row in range(len(weights)):
            own_values[row] = np.float64(log(sums[row])) + shifts[row]
        if is_nested:
            own_odds = log_odds[rows]
            for row in range(len(weights)):
                own_values[row] = nests[row]
                own_odds[row] = nests[row] - lifts[row] - _last_utility(shard, offsets[row + 1], utilities)
        if len(log_probabilities):
            for choice in range(shard.choice_offsets[block], shard.choice_offsets[block + 1]):
                log_probabilities[choice] = log(exps[shard.choice_offers[choice] - offsets[0]])
        return 0.0

    for slot in range(len(derivatives)):
        derivatives[slot] = 0
    if by_pair:
        _expect_by_pair(shard.slots, offsets, weights, exps, sums, derivatives)
    else:
        _expect_by_offer(shard, offsets, weights, exps, curvature, sums, spare, derivatives)
    loss = 0.0
    for row in range(len(weights)):
        loss += weights[row] * (np.float64(log(sums[row])) + shifts[row])
    if is_nested:
        pull = 0.0 if curvature else 1 - query.fixed.dissimilarities[0]
        loss -= _observe_nest(shard, block, fold, pull, offsets, lifts, exps, derivatives)
    # The choices are no part of the curvature.
    return loss - _observe(shard, block, fold, utilities, spare if curvature else derivatives)


@step
def _sum_by_pair(
    slots: Indices, offsets: Offsets, utilities: Reals, exps: Reals, sums: Reals, shifts: Reals
) -> bool:
    """Sum exp(utility) in each row, with one `exp` for each pair. Returns False if a sum needs a shift."""
    real = utilities.dtype.type
    rows = len(offsets) - 1
    for slot in range(len(utilities)):
        utility = utilities[slot]
        exps[slot] = exp(utility if utility < real(_MOST_UTILITY) else real(_MOST_UTILITY))
    for row in range(rows):
        total = real(0)
        for offer in range(offsets[row], offsets[row + 1]):
            total += exps[slots[offer]]
        sums[row] = total
    safe = 0
    for row in range(rows):
        safe += (sums[row] > real(1 / _SAFE_SUM)) & (sums[row] < real(_SAFE_SUM))
        shifts[row] = 0
    return safe == rows


@step
def _expect_by_pair(
    slots: Indices, offsets: Offsets, weights: Floats, exps: Reals, sums: Reals, expected: Reals
) -> None:
    """Compute each pair's expected choices, from what `_sum_by_pair` left."""
    for row in range(len(weights)):
        _add_at(expected, slots[offsets[row] : offsets[row + 1]], sums.dtype.type(weights[row]) / sums[row])
    for slot in range(len(expected)):
        expected[slot] *= exps[slot]


@step
def _add_up_offers(shard: TypeShard, offsets: Offsets, utilities: Reals, exps: Reals) -> None:
    """Put each offer's utility in `exps`, with its features and its sampling offset."""
    offers = slice(offsets[0], offsets[-1])
    slots = shard.slots[offers]
    for offer in range(len(slots)):
        exps[offer] = utilities[slots[offer]]
    for feature in range(len(shard.features)):
        values = shard.features[feature][offers]
        sensitivity = utilities[feature]
        for offer in range(len(slots)):
            exps[offer] += sensitivity * values[offer]
    sampling_offsets = shard.sampling_offsets[offers]
    for offer in range(len(sampling_offsets)):
        exps[offer] += sampling_offsets[offer]


@step
def _exp_by_offer(shard: TypeShard, offsets: Offsets, utilities: Reals, exps: Reals, shifts: Reals) -> None:
    """Compute exp(utility) for each offer, shifted so that the largest in each row is 1."""
    _add_up_offers(shard, offsets, utilities, exps)
    start = offsets[0]
    for row in range(len(offsets) - 1):
        top = exps[offsets[row] - start]
        for offer in range(offsets[row] - start, offsets[row + 1] - start):
            top = max(top, exps[offer])
        for offer in range(offsets[row] - start, offsets[row + 1] - start):
            exps[offer] -= top
        shifts[row] = top
    for offer in range(offsets[-1] - start):
        exps[offer] = exp(exps[offer])


@step
def _mix_block(
    shard: TypeShard, block: int, query: Query, factors: Reals, utilities: Reals, own: Reals
) -> float:
    """Hand each of a block's sampled rows to `mix_row`, and return their loss. `own` is scratch space."""
    scratch = query.mixture.scratch
    items = scratch[ITEMS].view(np.uint32)
    pairs = shard.pairs[shard.pair_offsets[block] :]
    choice = np.int64(shard.choice_offsets[block])
    loss = 0.0
    for row in range(np.int64(shard.row_offsets[block]), np.int64(shard.row_offsets[block + 1])):
        if not (shard.row_weights[query.fold, row] and _has_sampled_row(row, row + 1, query.mixture.stride)):
            continue
        offsets = shard.offer_offsets[row : row + 2]
        first = np.int64(offsets[0])
        slots = shard.slots[first : offsets[1]]
        _add_up_offers(shard, offsets, utilities, own)
        for offer in range(len(slots)):
            items[offer] = pairs[slots[offer]] if len(shard.pairs) else slots[offer] - len(shard.features)
            scratch[UTILITIES, offer] = own[offer]
            scratch[CHOSEN, offer] = 0
        scratch[CHOSEN, len(slots)] = 0
        while choice < len(shard.choice_offers) and shard.choice_offers[choice] < offsets[1]:
            place = np.int64(shard.choice_offers[choice]) - first
            if place >= 0:  # or else it is of a row that was skipped
                scratch[CHOSEN, place] += shard.choice_weights[query.fold, choice]
            choice += 1

        size = len(slots)
        outside = -np.inf
        offset = 0.0
        if items[size - 1] == len(query.mixture.attractions):  # the last offer is no purchase
            size -= 1
            offset = -shard.sampling_offsets[first + size] if len(shard.sampling_offsets) else 0.0
            outside = own[size] + offset - _level(shard.occasions, row, query.fixed)
        loss += mix_row(query.mixture, size, 0, outside, offset, factors)
    return loss


@step
def _level(occasions: Codes, row: int, fixed: FixedTerms) -> float:
    """Return what a row's store and season add to its log odds."""
    if not len(fixed.dissimilarities):
        return 0.0
    period = occasions[row, 0] if len(occasions) else 0
    place = occasions[row, 1] if len(occasions) else 0
    return float(fixed.store_levels[0, place] + fixed.season_levels[0, period])


@step
def _last_utility(shard: TypeShard, end: int, utilities: Reals) -> float:
    """Return the utility of no purchase in the row whose offers end here."""
    last = np.uint64(end) - np.uint64(1)
    return float(
        utilities[shard.slots[last]] + (shard.sampling_offsets[last] if len(shard.sampling_offsets) else 0)
    )


@step
def _lift_no_purchase(
    shard: TypeShard,
    block: int,
    fixed: FixedTerms,
    offsets: Offsets,
    utilities: Reals,
    shifts: Reals,
    exps: Reals,
    nests: Reals,
    lifts: Reals,
) -> None:
    """Raise the utility of no purchase in `exps` as the nested rule has it, and fill `nests` and `lifts`."""
    real = exps.dtype.type
    occasions = shard.occasions[shard.row_offsets[block] :]
    for row in range(len(offsets) - 1):
        first = np.int64(offsets[row] - offsets[0])
        last = np.int64(offsets[row + 1] - offsets[0]) - 1
        nests[row] = log(max(_total(exps[first:last]), real(1e-30))) + shifts[row]
        lifts[row] = (1 - fixed.dissimilarities[0]) * nests[row] - _level(occasions, row, fixed)
        utility = _last_utility(shard, offsets[row + 1], utilities) + lifts[row] - shifts[row]
        exps[last] = exp(real(min(utility, _MOST_UTILITY)))


@step
def _total(values: Reals) -> float:
    """Stand in for `ndarray.sum`, whose cached code would import `scipy.linalg` in every run."""
    total = values.dtype.type(0)
    for value in values:
        total += value
    return total


@step
def _observe_nest(
    shard: TypeShard,
    block: int,
    fold: int,
    pull: float,  # 1 − λ
    offsets: Offsets,
    lifts: Reals,
    shares: Reals,  # weight × probability, for each offer
    derivatives: Reals,
) -> float:
    """Add what the items do through the utility of no purchase. Returns the total lift of those observed."""
    total = 0.0
    choice = np.int64(shard.choice_offsets[block])
    for row in range(len(offsets) - 1):
        first = np.int64(offsets[row])
        last = np.int64(offsets[row + 1]) - 1
        no_purchases = 0.0
        while choice < len(shard.choice_offers) and shard.choice_offers[choice] <= last:
            no_purchases += shard.choice_weights[fold, choice] * (shard.choice_offers[choice] == last)
            choice += 1
        total += no_purchases * lifts[row]

        own = shares[first - np.int64(offsets[0]) :][: last - first + 1]
        scale = pull * (own[-1] - no_purchases) / max(_total(own[:-1]), 1e-30)
        for offer in range(first, last):
            term = scale * own[offer - first]
            derivatives[shard.slots[offer]] += term
            for feature in range(len(shard.features)):
                derivatives[feature] += term * shard.features[feature, offer]
    return total


@step
def _normalise(offsets: Offsets, exps: Reals, sums: Reals) -> None:
    """Sum the offers' `exps` in each row, and turn them into probabilities."""
    for row in range(len(offsets) - 1):
        offers = range(offsets[row] - offsets[0], offsets[row + 1] - offsets[0])
        total = exps.dtype.type(0)
        for offer in offers:
            total += exps[offer]
        sums[row] = total
        for offer in offers:
            exps[offer] /= total


@step
def _expect_by_offer(
    shard: TypeShard,
    offsets: Offsets,
    weights: Floats,
    shares: Reals,
    curvature: bool,
    sums: Reals,
    terms: Reals,  # scratch, for each offer
    expected: Reals,
) -> None:
    """Compute the expected choices and feature values, or with `curvature` their variances.

    `shares` come from `_exp_by_offer`, and are turned into weight × probability. `sums` gets their totals.
    """
    real = shares.dtype.type
    start = offsets[0]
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
    _add_each_at(expected, shard.slots[start : offsets[-1]], terms)
    for feature in range(len(shard.features)):
        values = shard.features[feature][start : offsets[-1]]
        if curvature:
            expected[feature] = _variance(values, shares, offsets, weights)
        else:
            total = real(0)
            for offer in range(len(values)):
                total += shares[offer] * values[offer]
            expected[feature] = total


@step
def _variance(values: Reals, shares: Reals, offsets: Offsets, weights: Floats) -> float:
    """Return Σ over rows of weight × the variance of a feature under the choice probabilities."""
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
def _observe(shard: TypeShard, block: int, fold: int, utilities: Reals, derivatives: Reals) -> float:
    """Subtract a block's observed choices from `derivatives`, and return their total utility."""
    choices = slice(shard.choice_offsets[block], shard.choice_offsets[block + 1])
    offers = shard.choice_offers[choices]
    weights = shard.choice_weights[fold][choices]
    total = 0.0
    for choice in range(len(offers)):
        slot = shard.slots[offers[choice]]
        derivatives[slot] -= weights[choice]
        total += weights[choice] * utilities[slot]
    for feature in range(len(shard.features)):
        observed = _weighted_sum(shard.features[feature], offers, weights)
        derivatives[feature] -= observed
        total += observed * utilities[feature]
    if len(shard.sampling_offsets):
        total += _weighted_sum(shard.sampling_offsets, offers, weights)
    return total


@step
def _weighted_sum(values: Reals, offers: Offsets, weights: Floats) -> float:
    total = 0.0
    for choice in range(len(offers)):
        total += weights[choice] * values[offers[choice]]
    return total


@step
def _add_at(totals: Reals, places: Indices, amount: float) -> None:
    """Add the amount to totals[place], for each of the places.

    On some processors, no load may pass a store whose address is not known yet. So that the additions can
    overlap even there, four places are read before anything is stored.
    """
    in_fours = len(places) // 4 * 4
    for k in range(0, in_fours, 4):
        a, b, c, d = _four(places, k)
        totals[a] += amount
        totals[b] += amount
        totals[c] += amount
        totals[d] += amount
    for place in places[in_fours:]:
        totals[place] += amount


@step
def _add_each_at(totals: Reals, places: Indices, amounts: Reals) -> None:
    """Add amounts[k] to totals[places[k]], four at a time as in `_add_at`."""
    in_fours = len(places) // 4 * 4
    for k in range(0, in_fours, 4):
        a, b, c, d = _four(places, k)
        for_a, for_b, for_c, for_d = _four(amounts, k)
        totals[a] += for_a
        totals[b] += for_b
        totals[c] += for_c
        totals[d] += for_d
    for k in range(in_fours, len(places)):
        totals[places[k]] += amounts[k]


@step
def _four(array: Reals, k: int) -> tuple[Reals, Reals, Reals, Reals]:
    return array[np.uint64(k)], array[np.uint64(k + 1)], array[np.uint64(k + 2)], array[np.uint64(k + 3)]
