"""The layout by type: sort by type, merge repeats, and index each type's distinct items."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmnl_cli.arrays import Codes, Integers
from mmnl_cli.compiled.jit import kernel
from mmnl_cli.compiled.vectors import LANES, padded
from mmnl_cli.fitting.likelihood.kernel import Offsets, Shard
from mmnl_cli.fitting.stores.buckets import copy_rows
from mmnl_cli.fitting.stores.hashes import hash_rows, with_offsets_as_feature
from mmnl_cli.fitting.stores.packing.merging import Observations, changes, find_places, merge, sum_runs
from mmnl_cli.fitting.stores.packing.packer import Packer
from mmnl_cli.logs.choice_log import NO_PURCHASE, ChoiceLog

Slots = NDArray[np.uint32]

# A type with more offers is split, so that threads can share it and its scratch space stays in cache.
SEGMENT_OFFERS = 1 << 15


class _Offers(NamedTuple):
    offsets: Offsets  # (rows + 1,)
    slots: Slots  # (offers,) options, until they have been indexed
    values: NDArray[np.float32]  # (features, offers), and one more row if there are sampling offsets


class _Pairs(NamedTuple):
    offsets: Offsets  # (segments + 1,)
    v_rows: Slots  # (pairs,)


def pack_pairs(packer: Packer, log: ChoiceLog, *, dense: bool) -> Shard:
    """Index a log, or any part of one. `Shard` explains segments, rows, pairs and slots."""
    features = len(log.features)
    log = with_offsets_as_feature(packer.standardised(log))
    hashes, chosen_offers = hash_rows(log, packer.item_keys)
    merged = merge(packer, Observations.of(log, hashes))
    rows = merged.examples[merged.row_starts]  # an observation of each
    offers = _offers(packer, log, rows)
    row_offsets = _segment(log.types[rows], offers.offsets)
    segment_offers = offers.offsets[row_offsets]
    row_bounds = np.append(merged.row_starts, len(merged.examples))  # among the cells
    choice_offsets = row_bounds[row_offsets].astype(np.uint64)

    choices = log.choices[merged.examples]
    bought = choices != NO_PURCHASE
    choice_slots = np.where(bought, choices, packer.items).astype(np.uint32)
    index = _all_pairs if dense else _index_pairs
    pairs = index(packer, segment_offers, offers.slots, choice_offsets, choice_slots)

    chosen_values = log.features[:, chosen_offers[merged.examples]].T.astype(np.float32) * bought[:, None]
    chosen_sums = sum_runs(merged.weights[..., None] * chosen_values, choice_offsets[:-1].astype(int))

    choice_offers = np.zeros(0, np.uint32)
    if packer.folds.held:
        row_of_cell = np.arange(len(rows)).repeat(np.diff(row_bounds))
        segment_starts = segment_offers[:-1].repeat(np.diff(choice_offsets).astype(np.int64))
        places = find_places(log, rows[row_of_cell], choices).view(np.uint64)
        choice_offers = (offers.offsets[row_of_cell] - segment_starts + places).astype(np.uint32)
    return Shard(
        types=log.types[rows[row_offsets[:-1]]],
        pair_offsets=pairs.offsets,
        row_offsets=row_offsets.astype(np.uint64),
        choice_offsets=choice_offsets,
        pairs=pairs.v_rows,
        offer_offsets=offers.offsets,
        slots=offers.slots,
        features=offers.values[:features],
        sampling_offsets=offers.values[features:].ravel(),
        row_weights=sum_runs(merged.weights, merged.row_starts),
        choice_slots=choice_slots,
        choice_weights=merged.weights,
        chosen_features=np.ascontiguousarray(chosen_sums[..., :features]),
        chosen_offsets=chosen_sums[..., features:].reshape(len(chosen_sums), -1).copy(),
        choice_offers=choice_offers,
        choice_unit_weights=merged.unit_weights,
    )


def _offers(packer: Packer, log: ChoiceLog, rows: Integers) -> _Offers:
    """The offers of these observations, each assortment followed by no purchase if that is an option."""
    offsets = np.zeros(len(rows) + 1, np.uint64)
    offsets[1:] = np.cumsum(log.sizes[rows] + int(packer.no_purchase))
    options = np.full(int(offsets[-1]), packer.items, np.uint32)  # what stays so is no purchase
    values = np.zeros((len(log.features), len(options)))
    copy_rows(rows, log.offsets, log.items, log.features, offsets.view(int), options.view(np.int32), values)
    return _Offers(offsets, options, values.astype(np.float32))


def _index_pairs(
    packer: Packer, segment_offers: Offsets, offers: Slots, choice_offsets: Offsets, choices: Slots
) -> _Pairs:
    """Each segment's pairs. This turns `offers` and `choices` from options into slots, in place."""
    features = len(packer.feature_scales)
    offsets = np.zeros(len(segment_offers), np.uint64)
    v_rows = np.empty(len(offers) + len(offsets) * (LANES + features), np.uint32)
    slot_of = np.zeros(packer.options, np.uint32)
    _index(segment_offers, offers, choice_offsets, choices, features, slot_of, offsets, v_rows)
    return _Pairs(offsets, v_rows[: offsets[-1]].copy())


def _all_pairs(
    packer: Packer, segment_offers: Offsets, offers: Slots, _choice_offsets: Offsets, choices: Slots
) -> _Pairs:
    """`_index_pairs` for a dense shard, whose pairs need no list."""
    features = len(packer.feature_scales)
    if features:
        offers += features
        choices += features
    offsets = np.arange(len(segment_offers), dtype=np.uint64) * padded(features + packer.options)
    return _Pairs(offsets, np.zeros(0, np.uint32))


def _segment(types: Codes, offer_offsets: Offsets) -> Integers:
    """The first row of each segment, and then the number of rows."""
    new_type = changes(types)
    into_type = offer_offsets[:-1] - np.maximum.accumulate(offer_offsets[:-1] * new_type)
    return np.append(np.flatnonzero(new_type | changes(into_type // SEGMENT_OFFERS)), len(types))


@kernel
def _index(
    offer_offsets: Offsets,
    offers: Slots,
    choice_offsets: Offsets,
    choices: Slots,
    features: int,
    slot_of: Slots,
    pair_offsets: Offsets,
    all_pairs: Slots,
) -> None:
    """List each segment's pairs, and turn its `offers` and `choices` from options into slots."""
    options = len(slot_of)
    for segment in range(len(pair_offsets) - 1):
        pairs = all_pairs[pair_offsets[segment] :]
        offered = offers[offer_offsets[segment] : offer_offsets[segment + 1]]
        for feature in range(features):
            pairs[feature] = options + feature
        count = features
        for option in offered:  # list each once, without a branch
            pairs[count] = option
            count += slot_of[option] == 0
            slot_of[option] = 1
        if count * 16 > options:  # a scan is cheap, and puts the pairs in the order that memory has them
            count = features
            for option in range(options):
                pairs[count] = option
                count += slot_of[option]
        for slot in range(features, count):
            slot_of[pairs[slot]] = slot
        for offer in range(len(offered)):
            offered[offer] = slot_of[offered[offer]]
        for choice in range(choice_offsets[segment], choice_offsets[segment + 1]):
            choices[choice] = slot_of[choices[choice]]
        for slot in range(features, count):
            slot_of[pairs[slot]] = 0
        padding = -count % LANES
        for slot in range(count, count + padding):  # pairs that no offer names, and so add nothing
            pairs[slot] = pairs[(slot - count) % count]
        pair_offsets[segment + 1] = pair_offsets[segment] + np.uint64(count + padding)
