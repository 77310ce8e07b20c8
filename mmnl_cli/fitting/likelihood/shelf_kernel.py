"""The likelihood and its derivatives where many types meet the same shelves. `kernel.py` has the mathematics.

LANES rows that met one shelf are worked on together, one in each lane. Their utilities are then a small dense
product, their softmax needs no sum across lanes, and the chain rule is two more dense products. An array
for such a *tile* has LANES numbers for each of the shelf's slots; a *place* is slot × LANES + lane.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmnl_cli.arrays import Codes, Flags, Floats, Integers, Reals
from mmnl_cli.compiled.elementary import exp, log
from mmnl_cli.compiled.jit import kernel, step
from mmnl_cli.compiled.lanes import (
    add_square,
    load,
    load_square,
    maximum,
    plus_outer,
    plus_product,
    splat,
    square_of,
    store,
    transposed,
)
from mmnl_cli.compiled.vectors import LANES

Indices = NDArray[np.uint32]
Values = NDArray[np.float32]

SCRATCH_ROWS = 7


class ShelfShard(NamedTuple):
    """A part of a log, with each distinct shelf once.

    A *shelf* is an assortment with its dense features and sampling offsets. Its *slots* are the features
    (dense, personal, then row-wide), its items, and no purchase if that is an option. A *row* stands for all
    of one type's observations of a shelf that agree in their personal and row-wide features. Rows are in
    order of shelf, and each is a segment of its own. Weights come once for each fold, as in `Shard`.
    """

    shelf_offsets: Integers  # (shelves + 1,) slots
    no_purchase: Flags  # (shelves,) whether the last slot is that
    categories: Codes  # (shelves,), or empty if the log has none
    v_rows: Indices  # (slots,)
    features: Values  # (dense features, slots), standardised; 0 in the slots of features
    sampling_offsets: Values  # (slots,), or empty if the log has none
    tile_shelves: Indices  # (tiles,)
    tile_offsets: Integers  # (tiles + 1,) rows
    personal_offsets: Integers  # (tiles + 1,) entries
    personal_places: Indices  # (entries,) the offers whose personal features are not all 0
    personal_values: Values  # (entries, personal features)
    types: Codes  # (rows,)
    row_weights: Floats  # (folds, rows)
    row_values: Values  # (row-wide features, rows)
    choice_offsets: Integers  # (rows + 1,)
    choice_places: Indices  # (choices,)
    choice_weights: Floats  # (folds, choices)
    choice_unit_weights: Values  # (choices,) as in `Shard`

    @property
    def row_offsets(self) -> Integers:
        """(segments + 1,) as in `Shard`."""
        return np.arange(len(self.types) + 1)

    @property
    def row_categories(self) -> Codes:
        """(rows,) in a log that has categories."""
        return self.categories[self.tile_shelves].repeat(np.diff(self.tile_offsets))


@kernel
def sweep(
    shard: ShelfShard,
    first: int,
    last: int,
    fold: int,
    curvature: bool,
    u: Reals,
    v: Reals,
    left: Reals,
    right: Reals,
    targets: Codes,
    type_sums: Reals,
    item_sums: Reals,
    log_sums: Floats,
    log_probabilities: Floats,
    scratch: Reals,
    sum_rows: Codes,
) -> float:
    """Visit tiles `first` to `last` at the utilities u vᵀ, and return their loss.

    With D as in `kernel.sweep`, add Dᵀ left to `item_sums`, and D right to `type_sums`, in the row that
    `targets` has for each type. `scratch` has SCRATCH_ROWS rows, each with room for any tile, and
    `sum_rows` is scratch space for LANES codes.

    If `log_sums` is not empty, fill it and `log_probabilities` instead, as `kernel.score` does.
    """
    utilities = scratch[0]
    shares = scratch[1]  # probabilities, and then derivatives
    weights = scratch[2]  # this and the rest have a number for each lane
    levels = scratch[3]
    tops = scratch[4]
    log_totals = scratch[5]
    means = scratch[6]
    dense = len(shard.features)
    first_row_wide = dense + shard.personal_values.shape[1]
    first_offer = first_row_wide + len(shard.row_values)
    loss = 0.0
    for tile in range(first, last):
        start = shard.tile_offsets[tile]
        stop = shard.tile_offsets[tile + 1]
        if not _load_weights(shard.row_weights[fold][start:stop], weights):
            continue
        shelf = shard.tile_shelves[tile]
        base = shard.shelf_offsets[shelf]
        v_rows = shard.v_rows[base : shard.shelf_offsets[shelf + 1]]
        slots = len(v_rows)
        types = shard.types[start:stop]
        entries = slice(shard.personal_offsets[tile], shard.personal_offsets[tile + 1])
        places = shard.personal_places[entries]
        personal = shard.personal_values[shard.personal_offsets[tile] :]
        choices = range(shard.choice_offsets[start], shard.choice_offsets[stop])

        _multiply(u, types, v, v_rows, utilities)
        _add_dense(shard.features, shard.sampling_offsets, base, first_offer, slots, utilities)
        _add_personal(places, personal, dense, utilities)
        _sum_row_wide(shard.row_values, start, stop, utilities[first_row_wide * LANES :], levels)
        if shard.no_purchase[shelf]:  # lowering it is as good as raising every item
            store(utilities, slots - 1, load(utilities, slots - 1) - load(levels, 0))
        _softmax(utilities, first_offer, slots, shares, tops, log_totals)

        for choice in choices:
            place = shard.choice_places[choice]
            surprise = np.float64(tops[place % LANES]) - utilities[place] + log_totals[place % LANES]
            loss += shard.choice_weights[fold, choice] * surprise
            if len(log_probabilities):
                log_probabilities[choice] = -surprise
        if len(log_sums):
            for lane in range(stop - start):
                log_sums[start + lane] = np.float64(tops[lane]) + log_totals[lane] + levels[lane]
            continue

        for slot in range(first_offer):
            store(shares, slot, splat(u.dtype.type(0)))
        if curvature:
            _variances(shard.features, base, places, personal, first_offer, slots, means, shares)
        _weigh(weights, slots, shares)
        if not curvature:
            for choice in choices:
                shares[shard.choice_places[choice]] -= shard.choice_weights[fold, choice]
            _differentiate_features(shard.features, base, places, personal, first_offer, slots, shares)
        if shard.no_purchase[shelf]:
            _differentiate_row_wide(shard.row_values, start, stop, curvature, first_row_wide, slots, shares)
        for lane in range(LANES):
            sum_rows[lane] = targets[types[min(lane, len(types) - 1)]]
        _chain(shares, left, types, right, v_rows, type_sums, sum_rows, item_sums)
    return loss


@step
def _load_weights(row_weights: Floats, weights: Reals) -> bool:
    """Give each lane its row's weight, or 0 if it has no row. Returns whether any has weight."""
    store(weights, 0, splat(weights.dtype.type(0)))
    total = 0.0
    for lane in range(min(len(row_weights), LANES)):
        weights[lane] = row_weights[lane]
        total += row_weights[lane]
    return total > 0


@step
def _multiply(u: Reals, types: Codes, v: Reals, v_rows: Indices, utilities: Reals) -> None:
    """u · v for each slot and lane. In a feature's slot, that is the type's sensitivity to it."""
    zero = splat(u.dtype.type(0))
    tastes = transposed(load_square(u, types, 0))
    for slot in range(len(v_rows)):
        store(utilities, slot, plus_product(zero, v[v_rows[np.uint64(slot)]], 0, tastes))
    for columns in range(1, u.shape[1] // LANES):
        tastes = transposed(load_square(u, types, columns))
        for slot in range(len(v_rows)):
            factors = v[v_rows[np.uint64(slot)]]
            store(utilities, slot, plus_product(load(utilities, slot), factors, columns, tastes))


@step
def _add_dense(
    features: Values, sampling_offsets: Values, base: int, first_offer: int, slots: int, utilities: Reals
) -> None:
    """Add to the offers' utilities what the shelf, whose slots start at `base`, says of them."""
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
def _add_personal(places: Indices, values: Values, first_slot: int, utilities: Reals) -> None:
    for feature in range(values.shape[1]):
        sensitivities = utilities[(first_slot + feature) * LANES :]
        for entry in range(len(places)):
            utilities[places[entry]] += values[entry, feature] * sensitivities[places[entry] % LANES]


@step
def _sum_row_wide(values: Values, start: int, stop: int, sensitivities: Reals, levels: Reals) -> None:
    """What the row-wide features add to the utility of every item, in each lane."""
    store(levels, 0, splat(levels.dtype.type(0)))
    for feature in range(len(values)):
        for lane in range(min(stop - start, LANES)):
            levels[lane] += values[feature, start + lane] * sensitivities[feature * LANES + lane]


@step
def _softmax(
    utilities: Reals, first_offer: int, slots: int, shares: Reals, tops: Reals, log_totals: Reals
) -> None:
    """The offers' probabilities. log Σ exp(utility) is `tops`, the highest utility, plus `log_totals`."""
    real = utilities.dtype.type
    top = load(utilities, first_offer)
    for slot in range(first_offer, slots):
        top = maximum(top, load(utilities, slot))
    total = splat(real(0))
    for slot in range(first_offer, slots):
        attraction = exp(load(utilities, slot) - top)
        store(shares, slot, attraction)
        total = total + attraction
    scale = splat(real(1)) / total
    for slot in range(first_offer, slots):
        store(shares, slot, load(shares, slot) * scale)
    store(tops, 0, top)
    store(log_totals, 0, log(total))


@step
def _weigh(weights: Reals, slots: int, shares: Reals) -> None:
    """Multiply each lane by its row's weight."""
    weight = load(weights, 0)
    for slot in range(slots):
        store(shares, slot, load(shares, slot) * weight)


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
    """From the derivatives in the offers' utilities, those in the dense and personal sensitivities."""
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
    """A row-wide feature acts as if no purchase, in the last slot, had minus its value and the items 0."""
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
    sum_rows: Codes,
    item_sums: Reals,
) -> None:
    """Add D right to the types' sums, and Dᵀ left to those of the shelf's rows of V."""
    for columns in range(left.shape[1] // LANES):
        tastes = load_square(left, types, columns)
        totals = square_of(splat(left.dtype.type(0)))
        for slot in range(len(v_rows)):
            totals = plus_outer(totals, derivatives, slot, load(right[v_rows[np.uint64(slot)]], columns))
        add_square(type_sums, sum_rows, columns, totals)
        for slot in range(len(v_rows)):
            sums = item_sums[v_rows[np.uint64(slot)]]
            store(sums, columns, plus_product(load(sums, columns), derivatives, slot, tastes))
