"""The likelihood kernel for a log in which many types meet the same choice sets, as at a shop's tills.

`passes.py` has the mathematics and the terms. A *tile* is up to LANES rows with one choice set, which are
worked on together, one in each lane. Their utilities are then a small matrix product, their softmax needs no
sum across lanes, and the chain rule is two more products. An array for a tile has a vector for each of the
choice set's slots; a *place* is slot × LANES + lane.

Only this layout holds categories, and the three kinds of feature that `DerivedValues` has: *dense* ones are
part of the choice set, *personal* ones are 0 but for a few offers of a row, and *row-wide* ones are alike
for all of a row's items.
"""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from mmnl_cli.arrays import Codes, Flags, Floats, Integers, Reals
from mmnl_cli.compiled.jit import kernel, step
from mmnl_cli.compiled.simd import (
    LANES,
    add_square,
    exp,
    lane_sum,
    load,
    load_column,
    load_square,
    log,
    maximum,
    pick_rows,
    plus_rows,
    prefetch,
    splat,
    square_of,
    store,
    transposed,
)
from mmnl_cli.fitting.likelihood.mixture_kernel import CHOSEN, ITEMS, UTILITIES, mix_row
from mmnl_cli.fitting.likelihood.passes import FixedTerms, Query, Scores

Indices = NDArray[np.uint32]
Values = NDArray[np.float32]

SCRATCH_ROWS = 11  # each as long as the largest tile


class ChoiceSetShard(NamedTuple):
    """A `Shard` with each distinct choice set once, and its rows in order of choice set.

    A choice set's *slots* are the features (dense, personal, then row-wide), its items, and no purchase if
    that is an option. Observations share a row only if their personal and row-wide features agree too.
    Each row is a block of its own.
    """

    slot_offsets: Integers  # (choice sets + 1,)
    no_purchase: Flags  # (choice sets,) whether the last slot is that
    categories: Codes  # (choice sets,), or empty if the log has none
    occasions: Codes  # (choice sets, 2) the period and the store, or empty if the log has neither
    v_rows: Indices  # (slots,)
    features: Values  # (dense features, slots), standardised; 0 in the slots of features
    sampling_offsets: Values  # (slots,), or empty if the log has none
    tile_sets: Indices  # (tiles,) each one's choice set
    tile_offsets: Integers  # (tiles + 1,) rows
    personal_offsets: Integers  # (tiles + 1,) entries
    personal_places: Indices  # (entries,) the offers whose personal features are not all 0
    personal_values: Values  # (entries, personal features)
    types: Codes  # (rows,)
    row_weights: Floats  # (1 + folds, rows)
    row_values: Values  # (row-wide features, rows)
    choice_offsets: Integers  # (rows + 1,)
    choice_places: Indices  # (choices,)
    choice_weights: Floats  # (1 + folds, choices)
    choice_unit_weights: Values  # (choices,)

    @property
    def row_offsets(self) -> Integers:
        """(blocks + 1,) the first row of each block."""
        return np.arange(len(self.types) + 1)

    @property
    def row_categories(self) -> Codes:
        return self._of_rows(self.categories) if len(self.categories) else np.zeros_like(self.types)

    @property
    def row_occasions(self) -> Codes:
        return (
            self._of_rows(self.occasions) if len(self.occasions) else np.zeros((len(self.types), 2), np.int32)
        )

    @property
    def choice_rows(self) -> Integers:
        return np.arange(len(self.types)).repeat(np.diff(self.choice_offsets))

    @property
    def choice_options(self) -> Integers:
        first_slots = self._of_choices(self.slot_offsets)
        return self.v_rows[first_slots + self.choice_places // LANES].astype(np.int64)

    @property
    def is_purchase(self) -> Flags:
        slots_before_no_purchase = np.diff(self.slot_offsets) - self.no_purchase
        return self.choice_places // LANES < self._of_choices(slots_before_no_purchase)

    def _of_rows(self, of_sets: NDArray[Any]) -> NDArray[Any]:
        return of_sets[self.tile_sets].repeat(np.diff(self.tile_offsets), axis=0)

    def _of_choices(self, of_sets: NDArray[Any]) -> NDArray[Any]:
        return of_sets[self.tile_sets].repeat(np.diff(self.choice_offsets[self.tile_offsets]))

    @property
    def can_pool(self) -> bool:
        """Whether the rows of a choice set differ only in their types and choices."""
        return not self.personal_values.shape[1] and not len(self.row_values)

    def pooled(self) -> Self:
        """Return the same observations as type 0's, and so with one row for each choice set."""
        sets = len(self.no_purchase)
        set_starts = self.slot_offsets[:-1]
        chosen_slots = self._of_choices(set_starts) + self.choice_places // LANES
        weights = np.array([np.bincount(chosen_slots, weights) for weights in self.choice_weights], float)
        slots = np.flatnonzero(weights[0])
        choice_weights = weights.take(slots, axis=1)
        choice_offsets = np.searchsorted(slots, self.slot_offsets)
        return self._replace(
            tile_sets=np.arange(sets, dtype=np.uint32),
            tile_offsets=np.arange(sets + 1),
            personal_offsets=np.zeros(sets + 1, np.int64),
            types=np.zeros(sets, np.int32),
            row_weights=np.add.reduceat(choice_weights, choice_offsets[:-1], axis=1),
            row_values=np.zeros((0, sets), np.float32),
            choice_offsets=choice_offsets,
            choice_places=((slots - set_starts.repeat(np.diff(choice_offsets))) * LANES).astype(np.uint32),
            choice_weights=choice_weights,
            choice_unit_weights=np.zeros(0, np.float32),
        )


@kernel
def sweep(
    shard: ChoiceSetShard,
    first: int,
    last: int,
    query: Query,
    targets: Codes,
    type_sums: Reals,
    item_sums: Reals,
    scores: Scores,
    scratch: Reals,
) -> float:
    """Answer the query for tiles `first` to `last`, and return their loss.

    D right is added to `type_sums`, in the row that `targets` has for each type, and Dᵀ left to `item_sums`.
    If `scores` is not empty, it is filled instead.
    """
    u, v, left, right, fold, curvature, _, fixed, of_slopes, mixture = query
    inclusive_values, log_odds, log_probabilities = scores
    is_nested = len(fixed.dissimilarities) > 0
    utilities = scratch[0]
    shares = scratch[1]  # exponentials, and then derivatives
    weights = scratch[2]  # this and the rest have a number for each lane
    levels = scratch[3]
    tops = scratch[4]
    log_totals = scratch[5]
    means = scratch[6]
    lane_targets = scratch[7].view(np.int32)
    odds = scratch[8]  # their logarithms
    scales = scratch[9]  # from the items' exponentials to their probabilities, or derivatives
    leavers = scratch[10]
    dense = len(shard.features)
    first_row_wide = dense + shard.personal_values.shape[1]
    first_offer = first_row_wide + len(shard.row_values)
    zero = splat(u.dtype.type(0))
    loss = 0.0
    for tile in range(first, last):
        if tile % mixture.stride:
            continue
        start = shard.tile_offsets[tile]
        stop = shard.tile_offsets[tile + 1]
        choice_set = shard.tile_sets[tile]
        weight = weight_of(shard, choice_set, fixed)
        if not (weight and load_weights(shard.row_weights[fold][start:stop], weight, weights)):
            continue
        base = shard.slot_offsets[choice_set]
        v_rows = shard.v_rows[base : shard.slot_offsets[choice_set + 1]]
        slots = len(v_rows)
        types = shard.types[start:stop]
        places = shard.personal_places[shard.personal_offsets[tile] : shard.personal_offsets[tile + 1]]
        personal = shard.personal_values[shard.personal_offsets[tile] :]
        choices = range(shard.choice_offsets[start], shard.choice_offsets[stop])

        _prefetch_rows(shard.types[stop : stop + LANES], u, left, targets, type_sums)
        _multiply(u, types, v, v_rows, utilities)
        _add_dense(shard.features, shard.sampling_offsets, base, first_offer, slots, utilities)
        _add_slopes(shard.features, base, v_rows, first_offer, fixed.slopes, utilities)
        _add_personal(places, personal, dense, utilities)
        _sum_row_wide(shard.row_values, start, stop, utilities[first_row_wide * LANES :], levels)
        if shard.no_purchase[choice_set]:  # lowering it is as good as raising every item
            store(utilities, slots - 1, load(utilities, slots - 1) - load(levels, 0))
        if len(mixture.attractions):
            loss += _mix_tile(shard, tile, query, first_offer, utilities)
            continue
        _exponentiate(utilities, first_offer, slots - is_nested, shares, tops, log_totals, scales)
        dissimilarity, level = nest_of(shard, choice_set, fixed)
        if is_nested:
            _add_no_purchase(dissimilarity, level, slots, utilities, tops, log_totals, odds)

        store(leavers, 0, zero)
        for choice in choices:
            place = shard.choice_places[choice]
            log_loss = np.float64(tops[place % LANES]) - utilities[place] + log_totals[place % LANES]
            chosen = weight * shard.choice_weights[fold, choice]
            loss += chosen * log_loss
            leavers[place % LANES] += chosen * (place // LANES == slots - 1)
            if len(log_probabilities):
                log_probabilities[choice] = -log_loss
        if len(inclusive_values):
            for lane in range(len(types)):
                inclusive_values[start + lane] = np.float64(tops[lane]) + log_totals[lane] + levels[lane]
                if is_nested:
                    inclusive_values[start + lane] = utilities[(slots - 1) * LANES + lane] + odds[lane]
                    log_odds[start + lane] = odds[lane]
            continue

        for slot in range(first_offer):
            store(shares, slot, zero)
        if curvature:
            if is_nested:
                _share_with_no_purchase(odds, slots, scales, shares)
            _scale(scales, first_offer, slots - is_nested, shares)
            _variances(shard.features, base, places, personal, first_offer, slots, means, shares)
            _scale(weights, 0, slots, shares)
        else:
            if is_nested:
                _differentiate_nest(dissimilarity, odds, weights, leavers, slots, scales, shares)
            else:
                store(scales, 0, load(scales, 0) * load(weights, 0))
            _scale(scales, first_offer, slots - is_nested, shares)
            for choice in choices:
                shares[shard.choice_places[choice]] -= weight * shard.choice_weights[fold, choice]
            if of_slopes:
                _differentiate_slopes(
                    shard.features, base, v_rows, first_offer, fixed.slopes, shares, item_sums
                )
                continue
            _differentiate_features(shard.features, base, places, personal, first_offer, slots, shares)
        if shard.no_purchase[choice_set]:
            _differentiate_row_wide(shard.row_values, start, stop, curvature, first_row_wide, slots, shares)
        for lane in range(len(types)):
            lane_targets[lane] = targets[types[lane]]
        _chain(shares, left, types, right, v_rows, type_sums, lane_targets, item_sums)
    return loss


@step
def weight_of(shard: ChoiceSetShard, choice_set: int, fixed: FixedTerms) -> float:
    """Return what a choice set's period multiplies the weights of its rows by."""
    period = shard.occasions[choice_set, 0] if len(shard.occasions) else 0
    return fixed.period_weights[period] if len(fixed.period_weights) else 1.0


@step
def load_weights(row_weights: Floats, factor: float, weights: Reals) -> bool:
    """Give each lane its row's weight times the factor, or 0 if it has no row. Returns whether any has."""
    store(weights, 0, splat(weights.dtype.type(0)))
    total = 0.0
    for lane in range(min(len(row_weights), LANES)):
        weights[lane] = factor * row_weights[lane]
        total += row_weights[lane]
    return total > 0


@step
def _prefetch_rows(types: Codes, u: Reals, left: Reals, targets: Codes, type_sums: Reals) -> None:
    """Ask for the next tile's rows of the matrices, which are scattered and would each be waited for."""
    for row in types:
        prefetch(u, row * u.shape[1])
        if len(targets):
            prefetch(left, row * left.shape[1])
            prefetch(type_sums, targets[row] * type_sums.shape[1])


@step
def _multiply(u: Reals, types: Codes, v: Reals, v_rows: Indices, utilities: Reals) -> None:
    """Compute u · v for each slot and lane. In a feature's slot, that is the type's sensitivity to it."""
    zero = splat(u.dtype.type(0))
    rows = pick_rows(u, types, 0, len(types))
    factors = transposed(load_square(rows, 0))
    for slot in range(len(v_rows)):
        store(utilities, slot, plus_rows(zero, load_column(v[v_rows[np.uint64(slot)]], 0) * factors))
    for columns in range(1, u.shape[1] // LANES):
        factors = transposed(load_square(rows, columns))
        for slot in range(len(v_rows)):
            terms = load_column(v[v_rows[np.uint64(slot)]], columns) * factors
            store(utilities, slot, plus_rows(load(utilities, slot), terms))


@step
def _add_dense(
    features: Values, sampling_offsets: Values, base: int, first_offer: int, slots: int, utilities: Reals
) -> None:
    """Add the dense features and sampling offsets of the choice set whose slots start at `base`."""
    real = utilities.dtype.type
    for feature in range(len(features)):
        sensitivity = load(utilities, feature)
        for slot in range(first_offer, slots):
            value = splat(real(features[feature, np.uint64(base + slot)]))
            store(utilities, slot, load(utilities, slot) + sensitivity * value)
    if len(sampling_offsets):
        for slot in range(first_offer, slots):
            value = splat(real(sampling_offsets[np.uint64(base + slot)]))
            store(utilities, slot, load(utilities, slot) + value)


@step
def _add_slopes(
    features: Values, base: int, v_rows: Indices, first_offer: int, slopes: Floats, utilities: Reals
) -> None:
    """Add what the items' own slopes make of the dense features."""
    for feature in range(slopes.shape[1]):
        for slot in range(first_offer, len(v_rows)):
            if v_rows[slot] < len(slopes):  # as no purchase is not
                term = utilities.dtype.type(slopes[v_rows[slot], feature] * features[feature, base + slot])
                store(utilities, slot, load(utilities, slot) + splat(term))


@step
def _add_personal(places: Indices, values: Values, first_slot: int, utilities: Reals) -> None:
    """Add the personal features, whose sensitivities start at `first_slot`."""
    for feature in range(values.shape[1]):
        sensitivities = utilities[(first_slot + feature) * LANES :]
        for entry in range(len(places)):
            utilities[places[entry]] += values[entry, feature] * sensitivities[places[entry] % LANES]


@step
def _sum_row_wide(values: Values, start: int, stop: int, sensitivities: Reals, levels: Reals) -> None:
    """Compute `levels`: what the row-wide features add to the utility of every item, in each lane."""
    store(levels, 0, splat(levels.dtype.type(0)))
    for feature in range(len(values)):
        of_tile = values[feature, start:stop]
        for lane in range(min(len(of_tile), LANES)):
            levels[lane] += of_tile[lane] * sensitivities[feature * LANES + lane]


@step
def _mix_tile(shard: ChoiceSetShard, tile: int, query: Query, first_offer: int, utilities: Reals) -> float:
    """Hand each of a tile's rows to `mix_row`, and return their loss."""
    scratch = query.mixture.scratch
    choice_set = shard.tile_sets[tile]
    first = shard.slot_offsets[choice_set] + first_offer
    size = shard.slot_offsets[choice_set + 1] - first - shard.no_purchase[choice_set]
    category = shard.categories[choice_set] if len(shard.categories) else 0
    level = nest_of(shard, choice_set, query.fixed)[1]
    has_offset = len(shard.sampling_offsets) and shard.no_purchase[choice_set]
    offset = -shard.sampling_offsets[first + size] if has_offset else 0.0
    items = scratch[ITEMS].view(np.uint32)
    for offer in range(size):
        items[offer] = shard.v_rows[first + offer]

    loss = 0.0
    for lane, row in enumerate(range(shard.tile_offsets[tile], shard.tile_offsets[tile + 1])):
        if not shard.row_weights[query.fold, row]:
            continue
        for offer in range(size + 1):
            scratch[UTILITIES, offer] = utilities[(first_offer + min(offer, size - 1)) * LANES + lane]
            scratch[CHOSEN, offer] = 0
        for choice in range(shard.choice_offsets[row], shard.choice_offsets[row + 1]):
            slot = np.int64(shard.choice_places[choice]) // LANES
            scratch[CHOSEN, slot - first_offer] += shard.choice_weights[query.fold, choice]
        outside = -np.inf
        if shard.no_purchase[choice_set]:
            outside = utilities[(first_offer + size) * LANES + lane] + offset - level
        loss += mix_row(query.mixture, size, category, outside, offset, query.u[shard.types[row]])
    return loss


@step
def _exponentiate(
    utilities: Reals,
    first_offer: int,
    slots: int,
    shares: Reals,
    tops: Reals,
    log_totals: Reals,
    scales: Reals,
) -> None:
    """Compute `shares`, which times `scales` are the softmax.

    log Σ exp(utility) is the highest, `tops`, plus `log_totals`.
    """
    real = utilities.dtype.type
    top = load(utilities, first_offer)
    for slot in range(first_offer, slots):
        top = maximum(top, load(utilities, slot))
    total = splat(real(0))
    for slot in range(first_offer, slots):
        exponential = exp(load(utilities, slot) - top)
        store(shares, slot, exponential)
        total = total + exponential
    store(scales, 0, splat(real(1)) / total)
    store(tops, 0, top)
    store(log_totals, 0, log(total))


@step
def nest_of(shard: ChoiceSetShard, choice_set: int, fixed: FixedTerms) -> tuple[float, float]:
    """Return a choice set's λ, and what its store and its season add to the log odds."""
    if not len(fixed.dissimilarities):
        return 1.0, 0.0
    category = shard.categories[choice_set] if len(shard.categories) else 0
    period = shard.occasions[choice_set, 0] if len(shard.occasions) else 0
    place = shard.occasions[choice_set, 1] if len(shard.occasions) else 0
    level = fixed.store_levels[category, place] + fixed.season_levels[category, period]
    return fixed.dissimilarities[category], level


@step
def _add_no_purchase(
    dissimilarity: float,
    level: float,
    slots: int,
    utilities: Reals,
    tops: Reals,
    log_totals: Reals,
    odds: Reals,
) -> None:
    """Extend the items' softmax to no purchase, at the utility that gives the nested rule's log `odds`."""
    real = utilities.dtype.type
    zero = splat(real(0))
    inclusive_value = load(tops, 0) + load(log_totals, 0)
    log_odds = splat(real(dissimilarity)) * inclusive_value + splat(real(level)) - load(utilities, slots - 1)
    store(odds, 0, log_odds)
    store(utilities, slots - 1, inclusive_value - log_odds)
    against = zero - log_odds
    softplus = maximum(against, zero) + log(splat(real(1)) + exp(zero - maximum(log_odds, against)))
    store(log_totals, 0, load(log_totals, 0) + softplus)


@step
def _share_with_no_purchase(odds: Reals, slots: int, scales: Reals, shares: Reals) -> None:
    """Give no purchase its probability, and multiply the items' `scales` by that of a purchase."""
    zero = splat(shares.dtype.type(0))
    log_odds = load(odds, 0)
    buying = exp(zero - maximum(zero - log_odds, zero))  # the greater of these two is 1
    leaving = exp(zero - maximum(log_odds, zero))
    store(shares, slots - 1, leaving / (buying + leaving))
    store(scales, 0, load(scales, 0) * buying / (buying + leaving))


@step
def _differentiate_nest(
    dissimilarity: float,
    odds: Reals,
    weights: Reals,
    leavers: Reals,
    slots: int,
    scales: Reals,
    shares: Reals,
) -> None:
    """Do as `_share_with_no_purchase`, with weights. Items also act through the utility of no purchase."""
    among_buyers = load(scales, 0)
    _share_with_no_purchase(odds, slots, scales, shares)
    expected_leavers = load(shares, slots - 1) * load(weights, 0)
    passed_on = (expected_leavers - load(leavers, 0)) * splat(shares.dtype.type(1 - dissimilarity))
    store(shares, slots - 1, expected_leavers)
    store(scales, 0, load(scales, 0) * load(weights, 0) + among_buyers * passed_on)


@step
def _differentiate_slopes(
    features: Values,
    base: int,
    v_rows: Indices,
    first_offer: int,
    slopes: Floats,
    derivatives: Reals,
    sums: Reals,
) -> None:
    """Add to each item's row of `sums` the derivative in its intercept, and then those in its slopes."""
    for slot in range(first_offer, len(v_rows)):
        total = lane_sum(load(derivatives, slot))
        sums[v_rows[slot], 0] += total
        for feature in range(slopes.shape[1]):
            sums[v_rows[slot], 1 + feature] += total * features[feature, base + slot]


@step
def _scale(scales: Reals, start: int, stop: int, shares: Reals) -> None:
    """Multiply each lane of these slots by its own number."""
    scale = load(scales, 0)
    for slot in range(start, stop):
        store(shares, slot, load(shares, slot) * scale)


@step
def _variances(
    features: Values,
    base: int,
    places: Indices,
    personal: Values,
    first_offer: int,
    slots: int,
    means: Reals,
    shares: Reals,
) -> None:
    """Put each dense and personal feature's variance in its slot, and turn each p into p (1 − p)."""
    real = shares.dtype.type
    zero = splat(real(0))
    for feature in range(len(features)):
        mean = variance = zero
        for slot in range(first_offer, slots):
            mean = mean + load(shares, slot) * splat(real(features[feature, np.uint64(base + slot)]))
        for slot in range(first_offer, slots):
            deviation = splat(real(features[feature, np.uint64(base + slot)])) - mean
            variance = variance + load(shares, slot) * deviation * deviation
        store(shares, feature, variance)
    for feature in range(personal.shape[1]):
        squares = shares[(len(features) + feature) * LANES :]
        store(means, 0, zero)
        for entry in range(len(places)):
            term = shares[places[entry]] * personal[entry, feature]
            means[places[entry] % LANES] += term
            squares[places[entry] % LANES] += term * personal[entry, feature]
        store(squares, 0, maximum(load(squares, 0) - load(means, 0) * load(means, 0), zero))
    for slot in range(first_offer, slots):
        share = load(shares, slot)
        store(shares, slot, share - share * share)


@step
def _differentiate_features(
    features: Values,
    base: int,
    places: Indices,
    personal: Values,
    first_offer: int,
    slots: int,
    derivatives: Reals,
) -> None:
    """Turn the derivatives in the offers' utilities into those in the dense and personal sensitivities."""
    real = derivatives.dtype.type
    for feature in range(len(features)):
        total = splat(real(0))
        for slot in range(first_offer, slots):
            total = total + load(derivatives, slot) * splat(real(features[feature, np.uint64(base + slot)]))
        store(derivatives, feature, total)
    for feature in range(personal.shape[1]):
        totals = derivatives[(len(features) + feature) * LANES :]
        for entry in range(len(places)):
            totals[places[entry] % LANES] += derivatives[places[entry]] * personal[entry, feature]


@step
def _differentiate_row_wide(
    values: Values, start: int, stop: int, curvature: bool, first_slot: int, slots: int, derivatives: Reals
) -> None:
    """Differentiate in the row-wide sensitivities, as if no purchase had minus the value and the items 0."""
    for feature in range(len(values)):
        for lane in range(min(stop - start, LANES)):
            value = -values[feature, start + lane]
            of_no_purchase = derivatives[(slots - 1) * LANES + lane]
            factor = value * value if curvature else value
            derivatives[(first_slot + feature) * LANES + lane] = factor * of_no_purchase


@step
def _chain(
    derivatives: Reals,
    left: Reals,
    types: Codes,
    right: Reals,
    v_rows: Indices,
    type_sums: Reals,
    targets: Codes,
    item_sums: Reals,
) -> None:
    """Add D right to each lane's target among the `type_sums`, and Dᵀ left to the `item_sums`."""
    left_rows = pick_rows(left, types, 0, len(types))
    target_rows = pick_rows(type_sums, targets, 0, len(types))
    for columns in range(left.shape[1] // LANES):
        totals = square_of(splat(left.dtype.type(0)))
        for slot in range(len(v_rows)):
            totals = totals + load_column(derivatives, slot) * load(right[v_rows[np.uint64(slot)]], columns)
        add_square(target_rows, columns, totals)
        factors = load_square(left_rows, columns)
        for slot in range(len(v_rows)):
            sums = item_sums[v_rows[np.uint64(slot)]]
            store(sums, columns, plus_rows(load(sums, columns), load_column(derivatives, slot) * factors))
