"""From observations to a shard: sort by type, merge repeats, and index each type's distinct items."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmnl_cli.arrays import Codes, Floats, Hashes, Integers
from mmnl_cli.compiled.hashing import mix
from mmnl_cli.compiled.jit import kernel
from mmnl_cli.compiled.vectors import LANES
from mmnl_cli.fitting.likelihood.folds import Cells, Folds, TimeFolds, weight_of_one_choice
from mmnl_cli.fitting.likelihood.kernel import Offsets, Shard
from mmnl_cli.fitting.likelihood.summary import LogSummary
from mmnl_cli.fitting.stores.buckets import copy_rows
from mmnl_cli.logs.choice_log import NO_PURCHASE, ChoiceLog

Slots = NDArray[np.uint32]

# A type with more offers is split, so that threads can share it and its scratch space stays in cache.
SEGMENT_OFFERS = 1 << 15

_SIZE_BITS = 5
_CHOICE_BITS = 10


class _Hashes(NamedTuple):
    """Of each observation, whatever the order of its offers."""

    item_sets: Hashes
    assortments: Hashes  # the items with their features
    contents: Hashes  # all but its type, and blind to labels


class _Merged(NamedTuple):
    order: Integers  # (observations,) sorted by type, assortment and choice
    starts: Integers  # (cells,) where each begins in that order
    examples: Integers  # (cells,) an observation of each
    cells: Cells


class _Offers(NamedTuple):
    offsets: Offsets  # (rows + 1,)
    slots: Slots  # (offers,) options, until they have been indexed
    values: NDArray[np.float32]  # (features, offers), and one more row if there are sampling offsets


class _Pairs(NamedTuple):
    offsets: Offsets  # (segments + 1,)
    v_rows: Slots  # (pairs,)


@dataclass(frozen=True)
class Packer:
    """The little that packing needs to know about the whole log."""

    items: int
    no_purchase: bool
    item_keys: Hashes  # (items,) from their counts, and so blind to their labels
    feature_means: Floats
    feature_scales: Floats
    folds: Folds
    survey_scale: float | None  # what brings survey weights to their effective size; None for counts
    with_sampling_offsets: bool

    @classmethod
    def of(cls, summary: LogSummary, folds: Folds) -> "Packer":
        """The packer for a log and its folds."""
        counts = np.column_stack([summary.offered, summary.counts.items.chosen]).astype(np.float32)
        return cls(
            items=len(summary.item_ids),
            no_purchase=summary.no_purchase,
            item_keys=counts.view(np.uint64).ravel(),
            feature_means=summary.feature_means,
            feature_scales=summary.feature_scales,
            folds=folds,
            survey_scale=summary.counts.scale if summary.weights == "survey" else None,
            with_sampling_offsets=summary.needs_sampling_offsets,
        )

    def pack(self, log: ChoiceLog) -> Shard:
        """Index a log, or any part of one. `Shard` explains segments, rows, pairs and slots."""
        values = (log.features - self.feature_means[:, None]) / self.feature_scales[:, None]
        features = len(values)
        if self.with_sampling_offsets:  # they are merged, copied and summed just as a feature's values are
            values = np.vstack([values, log.sampling_offsets_or_zero()])
        hashes = _Hashes(*np.empty((3, len(log)), np.uint64))
        chosen_offers = np.empty(len(log), np.int64)
        _hash(log.choices, log.offsets, log.items, values, self.item_keys, hashes, chosen_offers)

        merged = self._merge(log, hashes)
        cells = merged.cells
        row_starts = np.flatnonzero(cells.new_assortment)  # among the cells
        rows = merged.examples[row_starts]  # an observation of each
        offers = self._offers(log, rows, values)
        row_offsets = _segment(log.types[rows], offers.offsets)
        segment_offers = offers.offsets[row_offsets]
        choice_offsets = np.append(row_starts, len(merged.examples))[row_offsets].astype(np.uint64)

        choices = log.choices[merged.examples]
        bought = choices != NO_PURCHASE
        choice_slots = np.where(bought, choices, self.items).astype(np.uint32)
        pairs = self._index_pairs(segment_offers, offers.slots, choice_offsets, choice_slots)

        choice_weights = self._weights_by_fold(log, merged)
        chosen_values = values[:, chosen_offers[merged.examples]].T.astype(np.float32) * bought[:, None]
        chosen_sums = _sum_runs(choice_weights[..., None] * chosen_values, choice_offsets[:-1].astype(int))

        choice_offers = np.zeros(0, np.uint32)
        choice_unit_weights = np.zeros(0, np.float32)
        if self.folds.held:
            row_of_cell = cells.new_assortment.cumsum() - 1
            segment_starts = segment_offers[:-1].repeat(np.diff(choice_offsets).astype(np.int64))
            places = _places(log, rows[row_of_cell], choices)
            choice_offers = (offers.offsets[row_of_cell] - segment_starts + places).astype(np.uint32)
            choice_unit_weights = weight_of_one_choice(cells).astype(np.float32)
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
            row_weights=_sum_runs(choice_weights, row_starts),
            choice_slots=choice_slots,
            choice_weights=choice_weights,
            chosen_features=np.ascontiguousarray(chosen_sums[..., :features]),
            chosen_offsets=chosen_sums[..., features:].reshape(len(chosen_sums), -1).copy(),
            choice_offers=choice_offers,
            choice_unit_weights=choice_unit_weights,
        )

    def _merge(self, log: ChoiceLog, hashes: _Hashes) -> _Merged:
        """Sort the observations, and make equal ones one cell, whose counts add up.

        Rows with survey weights stay apart, since each has to fall in one fold with all its weight.
        """
        # Equal hashes are taken for equal assortments: two of one type agree by chance once in 2^64.
        keys = _sort_keys(log, hashes.assortments)
        order = np.argsort(keys) if self.survey_scale is None else np.lexsort([log.weights, keys])
        new_row = _changes(log.types[order]) | _changes(hashes.assortments[order])
        new_choice = new_row | _changes(log.choices[order])
        if self.survey_scale is None:
            starts = np.flatnonzero(new_choice)
            weights = visits = np.add.reduceat(log.weights[order], starts)
            earlier_twins = np.zeros(len(starts), np.uint64)
        else:
            starts = np.arange(len(log))
            weights = log.weights[order] * self.survey_scale
            visits = np.ones(len(log))
            earlier_twins = (starts - np.maximum.accumulate(starts * new_choice)).astype(np.uint64)
        examples = order[starts]
        contents = hashes.contents[examples] + earlier_twins
        cells = Cells(
            log.types[examples], new_row[starts], hashes.item_sets[examples], contents, weights, visits
        )
        return _Merged(order, starts, examples, cells)

    def _weights_by_fold(self, log: ChoiceLog, merged: _Merged) -> Floats:
        """(1 + folds, cells)"""
        if not isinstance(self.folds, TimeFolds):
            return self.folds.deal(merged.cells)
        weights = log.weights[merged.order] * (self.survey_scale or 1)
        return _sum_runs(self.folds.deal(log.times_or_unknown()[merged.order], weights), merged.starts)

    def _offers(self, log: ChoiceLog, rows: Integers, values: Floats) -> _Offers:
        """The offers of these observations, each assortment followed by no purchase if that is an option."""
        offsets = np.zeros(len(rows) + 1, np.uint64)
        offsets[1:] = np.cumsum(log.sizes[rows] + int(self.no_purchase))
        options = np.full(int(offsets[-1]), self.items, np.uint32)  # what stays so is no purchase
        features = np.zeros((len(values), len(options)))
        copy_rows(rows, log.offsets, log.items, values, offsets.view(int), options.view(np.int32), features)
        return _Offers(offsets, options, features.astype(np.float32))

    def _index_pairs(
        self, segment_offers: Offsets, offers: Slots, choice_offsets: Offsets, choices: Slots
    ) -> _Pairs:
        """Each segment's pairs. This turns `offers` and `choices` from options into slots, in place."""
        features = len(self.feature_means)
        offsets = np.zeros(len(segment_offers), np.uint64)
        v_rows = np.empty(len(offers) + len(offsets) * (LANES + features), np.uint32)
        slot_of = np.zeros(self.items + int(self.no_purchase), np.uint32)
        _index(segment_offers, offers, choice_offsets, choices, features, slot_of, offsets, v_rows)
        return _Pairs(offsets, v_rows[: offsets[-1]].copy())


def _places(log: ChoiceLog, observations: Integers, choices: Codes) -> NDArray[np.uint64]:
    """Where each choice stands in the assortment of that observation. No purchase comes after the items."""
    places = np.empty(len(choices), np.uint64)
    _find_places(observations, log.offsets, log.items, choices, places)
    return places


def _sort_keys(log: ChoiceLog, assortments: Hashes) -> Hashes:
    """One key for each observation, with these fields from the highest bits to the lowest.

    The type; the size, so that the kernel's short loops are predictable; the assortment; and the choice.
    """
    type_bits = max(int(log.types.max()).bit_length(), 1)
    assortment_bits = 64 - type_bits - _SIZE_BITS - _CHOICE_BITS
    keys = log.types.astype(np.uint64)
    keys = keys << _SIZE_BITS | (log.sizes % 2**_SIZE_BITS).astype(np.uint64)
    keys = keys << assortment_bits | assortments >> (64 - assortment_bits)
    return keys << _CHOICE_BITS | (log.choices % 2**_CHOICE_BITS).astype(np.uint64)


def _changes(values: NDArray[np.integer]) -> NDArray[np.bool_]:
    """Whether each value differs from the one before it."""
    return np.concatenate([[True], values[1:] != values[:-1]])


def _sum_runs(weights: Floats, starts: Integers) -> Floats:
    if len(starts) == weights.shape[1]:
        return np.ascontiguousarray(weights)
    return np.ascontiguousarray(np.add.reduceat(weights, starts, axis=1))


def _segment(types: Codes, offer_offsets: Offsets) -> Integers:
    """The first row of each segment, and then the number of rows."""
    new_type = _changes(types)
    into_type = offer_offsets[:-1] - np.maximum.accumulate(offer_offsets[:-1] * new_type)
    return np.append(np.flatnonzero(new_type | _changes(into_type // SEGMENT_OFFERS)), len(types))


@kernel
def _hash(
    choices: Codes,
    offsets: Integers,
    items: Codes,
    values: Floats,
    item_keys: Hashes,
    hashes: _Hashes,
    chosen_offers: Integers,
) -> None:
    """Fill in `hashes`, and the place among all offers of each choice."""
    for t in range(len(choices)):
        item_set = assortment = content = np.uint64(0)  # sums over the offers, and so blind to their order
        chosen = offsets[t]
        for offer in range(offsets[t], offsets[t + 1]):
            exact = mix(np.uint64(items[offer]))
            rough = mix(item_keys[items[offer]])
            item_set += exact
            for feature in range(len(values)):
                value = values[feature, offer]
                exact = mix(exact ^ np.float64(value).view(np.uint64))
                rough = mix(rough ^ np.uint64(np.int64(value * 1021)))  # blind to the rounding of units
            assortment += exact
            content += rough
            chosen = offer if items[offer] == choices[t] else chosen
        if choices[t] != NO_PURCHASE:
            content = mix(content) ^ item_keys[choices[t]]
        hashes.item_sets[t] = item_set
        hashes.assortments[t] = mix(assortment)
        hashes.contents[t] = mix(content)
        chosen_offers[t] = chosen


@kernel
def _find_places(
    observations: Integers,
    offsets: Integers,
    items: Codes,
    choices: Codes,
    places: NDArray[np.uint64],
) -> None:
    for cell in range(len(choices)):
        start = offsets[observations[cell]]
        place = 0
        while start + place < offsets[observations[cell] + 1] and items[start + place] != choices[cell]:
            place += 1
        places[cell] = place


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
