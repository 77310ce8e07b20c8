"""The gradient of a pooled logit over a `ChoiceSetShard` whose rows differ in their history.

All the rows of a choice set have the same utilities, but for the few items that each has bought before. So
the offers are gone through once for each choice set. A row then needs one number, its total attraction, which
its personal features correct.
"""

import numpy as np

from mmnl_cli.arrays import Floats, Reals
from mmnl_cli.compiled.jit import kernel, step
from mmnl_cli.compiled.simd import LANES, exp, lane_sum, load, log, maximum, splat, store
from mmnl_cli.fitting.likelihood.choice_set_kernel import ChoiceSetShard, load_weights, nest_of, weight_of
from mmnl_cli.fitting.likelihood.passes import Query

_LARGEST_BONUS = 60.0  # in utility, so that its exponential fits in float32
_TINY = 1e-30

# The rows of the scratch space. The first two have a number for each slot, and the next for each place.
_UTILITIES, _ATTRACTIONS, _CHOSEN, _WEIGHTS, _TOTALS, _BUYERS, _LEAVERS, _LOG_ODDS, _PULLS = range(9)


@kernel
def sweep(
    shard: ChoiceSetShard, first: int, last: int, query: Query, sums: Floats, scratch: Reals, of_slots: Floats
) -> float:
    """Return the loss of tiles `first` to `last`, and add its derivative in each row of V to `sums`.

    `query.v` has one column, of everybody's utilities and coefficients. Both scratch spaces start as zeros.
    """
    loss = 0.0
    while first < last:
        choice_set = shard.tile_sets[first]
        stop = first + 1
        while stop < last and shard.tile_sets[stop] == choice_set:
            stop += 1
        weight = weight_of(shard, choice_set, query.fixed)
        if weight:
            top, total = _attract(shard, choice_set, query, scratch)
            pull = 0.0
            for tile in range(first, stop):
                rows = shard.row_weights[query.fold][shard.tile_offsets[tile] : shard.tile_offsets[tile + 1]]
                if load_weights(rows, 1.0, scratch[_WEIGHTS]):
                    loss += weight * _add_tile(shard, tile, query, top, total, scratch, of_slots)
                    pull += lane_sum(load(scratch[_PULLS], 0))
            _chain(shard, choice_set, weight, pull, scratch[_ATTRACTIONS], of_slots, sums)
        first = stop
    return loss


@step
def _item_slots(shard: ChoiceSetShard, choice_set: int) -> tuple[int, int]:
    """Return the slot of a choice set's first item, and the one after its last."""
    slots = shard.slot_offsets[choice_set + 1] - shard.slot_offsets[choice_set]
    features = len(shard.features) + shard.personal_values.shape[1] + len(shard.row_values)
    return features, slots - shard.no_purchase[choice_set]


@step
def _attract(shard: ChoiceSetShard, choice_set: int, query: Query, scratch: Reals) -> tuple[float, float]:
    """Fill in the slots' utilities, and the items' attractions in units of the highest.

    Returns the highest utility of an item, and the total attraction.
    """
    utilities = scratch[_UTILITIES]
    slopes = query.fixed.slopes
    base = shard.slot_offsets[choice_set]
    start, stop = _item_slots(shard, choice_set)
    for slot in range(stop + shard.no_purchase[choice_set]):
        utilities[slot] = query.v[shard.v_rows[base + slot], 0]
        if len(shard.sampling_offsets):
            utilities[slot] += shard.sampling_offsets[base + slot]
    top = -np.inf
    for slot in range(start, stop):
        for feature in range(len(shard.features)):
            own = slopes[shard.v_rows[base + slot], feature] if feature < slopes.shape[1] else 0.0
            utilities[slot] += (utilities[feature] + own) * shard.features[feature, base + slot]
        top = max(top, utilities[slot])
    total = 0.0
    for slot in range(start, stop):
        scratch[_ATTRACTIONS, slot] = exp(scratch.dtype.type(utilities[slot] - top))
        total += scratch[_ATTRACTIONS, slot]
    return top, total


@step
def _add_tile(
    shard: ChoiceSetShard, tile: int, query: Query, top: float, total: float, scratch: Reals, of_slots: Floats
) -> float:
    """Return a tile's loss, and add its derivatives to `of_slots`, but for what the `_PULLS` stand for."""
    real = scratch.dtype.type
    utilities, attractions, chosen = scratch[_UTILITIES], scratch[_ATTRACTIONS], scratch[_CHOSEN]
    first_row, last_row = shard.tile_offsets[tile], shard.tile_offsets[tile + 1]
    choices = range(shard.choice_offsets[first_row], shard.choice_offsets[last_row])
    entries = range(shard.personal_offsets[tile], shard.personal_offsets[tile + 1])
    _, no_purchase = _item_slots(shard, shard.tile_sets[tile])

    loss = 0.0
    store(scratch[_LEAVERS], 0, splat(real(0)))
    for choice in choices:
        place = shard.choice_places[choice]
        weight = shard.choice_weights[query.fold, choice]
        if place // LANES == no_purchase:
            scratch[_LEAVERS, place % LANES] += weight
        else:
            chosen[place] += weight
            of_slots[place // LANES] -= weight
            loss += weight * (top - utilities[place // LANES])
    store(scratch[_TOTALS], 0, splat(real(total)))
    for entry in entries:
        place = shard.personal_places[entry]
        bonus = _bonus(shard, entry, utilities)
        scratch[_TOTALS, place % LANES] += attractions[place // LANES] * (exp(real(bonus)) - 1)
        loss -= chosen[place] * bonus

    totals = maximum(load(scratch[_TOTALS], 0), splat(real(_TINY)))
    buyers = load(scratch[_WEIGHTS], 0) - load(scratch[_LEAVERS], 0)
    store(scratch[_BUYERS], 0, buyers)
    store(scratch[_TOTALS], 0, log(totals))
    loss += lane_sum(buyers * log(totals))
    if shard.no_purchase[shard.tile_sets[tile]]:
        loss += _add_whether(shard, tile, query, top, scratch, of_slots)
    store(scratch[_PULLS], 0, load(scratch[_BUYERS], 0) / totals)

    for entry in entries:
        place = shard.personal_places[entry]
        common = scratch[_PULLS, place % LANES] * attractions[place // LANES]
        expected = common * exp(real(_bonus(shard, entry, utilities)))
        of_slots[place // LANES] += expected - common
        for feature in range(shard.personal_values.shape[1]):
            value = shard.personal_values[entry, feature]
            of_slots[len(shard.features) + feature] += (expected - chosen[place]) * value
    for choice in choices:
        chosen[shard.choice_places[choice]] = 0
    return loss


@step
def _bonus(shard: ChoiceSetShard, entry: int, coefficients: Reals) -> float:
    """Return what an entry's personal features add to its offer's utility."""
    bonus = 0.0
    for feature in range(shard.personal_values.shape[1]):
        bonus += shard.personal_values[entry, feature] * coefficients[len(shard.features) + feature]
    return min(bonus, _LARGEST_BONUS)


@step
def _add_whether(
    shard: ChoiceSetShard, tile: int, query: Query, top: float, scratch: Reals, of_slots: Floats
) -> float:
    """Return the loss of whether a tile's visits bought. The buyers become its derivative in I."""
    real = scratch.dtype.type
    zero, one = splat(real(0)), splat(real(1))
    choice_set = shard.tile_sets[tile]
    first_row = shard.tile_offsets[tile]
    lanes = range(shard.tile_offsets[tile + 1] - first_row)
    first_item, no_purchase = _item_slots(shard, choice_set)
    first_row_wide = first_item - len(shard.row_values)
    dissimilarity, level = nest_of(shard, choice_set, query.fixed)

    common = dissimilarity * top + level - scratch[_UTILITIES, no_purchase]
    store(scratch[_LOG_ODDS], 0, splat(real(dissimilarity)) * load(scratch[_TOTALS], 0) + splat(real(common)))
    for feature in range(len(shard.row_values)):
        coefficient = scratch[_UTILITIES, first_row_wide + feature]
        for lane in lanes:
            scratch[_LOG_ODDS, lane] += coefficient * shard.row_values[feature, first_row + lane]

    log_odds = load(scratch[_LOG_ODDS], 0)
    weights, buyers = load(scratch[_WEIGHTS], 0), load(scratch[_BUYERS], 0)
    in_favour, against = maximum(log_odds, zero), maximum(zero - log_odds, zero)
    both = one + exp(zero - in_favour - against)
    excess = weights * exp(zero - against) / both - buyers  # of the expected purchases
    store(scratch[_BUYERS], 0, buyers + splat(real(dissimilarity)) * excess)
    store(scratch[_LOG_ODDS], 0, excess)
    of_slots[no_purchase] -= lane_sum(excess)
    for feature in range(len(shard.row_values)):
        derivative = 0.0
        for lane in lanes:
            derivative += scratch[_LOG_ODDS, lane] * shard.row_values[feature, first_row + lane]
        of_slots[first_row_wide + feature] += derivative
    return lane_sum(weights * log(both) + buyers * against + load(scratch[_LEAVERS], 0) * in_favour)


@step
def _chain(
    shard: ChoiceSetShard,
    choice_set: int,
    weight: float,
    pull: float,
    attractions: Reals,
    of_slots: Floats,
    sums: Floats,
) -> None:
    """Complete a choice set's derivatives, move them to `sums`, and leave zeros."""
    base = shard.slot_offsets[choice_set]
    start, stop = _item_slots(shard, choice_set)
    for slot in range(start, stop):
        of_slots[slot] += pull * attractions[slot]
    for feature in range(len(shard.features)):
        derivative = 0.0
        for slot in range(start, stop):
            derivative += of_slots[slot] * shard.features[feature, base + slot]
        of_slots[feature] = derivative
    for slot in range(stop + shard.no_purchase[choice_set]):
        sums[shard.v_rows[base + slot]] += weight * of_slots[slot]
        of_slots[slot] = 0
