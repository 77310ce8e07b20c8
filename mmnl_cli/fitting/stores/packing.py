"""From observations to a shard: sort by type, merge repeats, and index each type's distinct items."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmnl_cli.arrays import Flags, Floats, Hashes, Integers
from mmnl_cli.compiled.hashing import mix
from mmnl_cli.compiled.jit import kernel
from mmnl_cli.compiled.vectors import LANES
from mmnl_cli.fitting.likelihood.folds import Cells, Folds, TimeFolds, weight_of_one_choice
from mmnl_cli.fitting.likelihood.kernel import Offsets, Shard
from mmnl_cli.fitting.likelihood.summary import Census
from mmnl_cli.fitting.stores.buckets import copy_rows
from mmnl_cli.logs.choice_log import NO_PURCHASE, ChoiceLog

# A type with more offers is split, so that threads can share it and its scratch space stays in cache.
SEGMENT_OFFERS = 1 << 15


class _Hashes(NamedTuple):
    """Of each observation, whatever the order of its offers."""

    item_sets: Hashes
    assortments: Hashes  # the items with their features
    contents: Hashes  # all but its type, and blind to labels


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

    @classmethod
    def of(cls, census: Census, folds: Folds) -> "Packer":
        counts = np.column_stack([census.offered, census.tally.items.chosen]).astype(np.float32)
        return cls(
            items=len(census.item_ids),
            no_purchase=census.no_purchase,
            item_keys=counts.view(np.uint64).ravel(),
            feature_means=census.feature_means,
            feature_scales=census.feature_scales,
            folds=folds,
            survey_scale=census.tally.scale if census.weights == "survey" else None,
        )

    def pack(self, log: ChoiceLog) -> Shard:
        """Index a log, or any part of one."""
        hashes = _Hashes(*np.empty((3, len(log)), np.uint64))
        chosen_offers = np.empty(len(log), np.int64)
        values = (log.features - self.feature_means[:, None]) / self.feature_scales[:, None]
        _hash(log.choices, log.offsets, log.items, values, self.item_keys, hashes, chosen_offers)

        # Equal hashes are taken for equal assortments: two of one type agree by chance once in 2^64.
        keys = _sort_keys(log, hashes.assortments)
        order = np.argsort(keys) if self.survey_scale is None else np.lexsort([log.weights, keys])
        new_row = _changes(log.types[order]) | _changes(hashes.assortments[order])
        new_choice = new_row | _changes(log.choices[order])
        cell_starts, merged = self._merge(log, order, new_row, new_choice, hashes)
        cells = order[cell_starts]  # an observation of each
        if isinstance(self.folds, TimeFolds):
            weights = log.weights[order] * (self.survey_scale or 1)
            choice_weights = _sum_runs(self.folds.deal(log.times_or_unknown()[order], weights), cell_starts)
        else:
            choice_weights = self.folds.deal(merged)
        row_starts = np.flatnonzero(merged.new_assortment)
        rows = cells[row_starts]

        offer_offsets = np.zeros(len(rows) + 1, np.uint64)
        offer_offsets[1:] = np.cumsum(log.sizes[rows] + self.no_purchase)
        row_offsets = _segment(log.types[rows], offer_offsets)
        choice_offsets = np.append(row_starts, len(cells))[row_offsets]
        slots = np.full(int(offer_offsets[-1]), self.items, np.uint32)  # what stays so is no purchase
        features = np.zeros((len(values), len(slots)))
        copy_rows(
            rows, log.offsets, log.items, values, offer_offsets.view(int), slots.view(np.int32), features
        )

        choices = log.choices[cells]
        choice_slots = np.where(choices == NO_PURCHASE, self.items, choices).astype(np.uint32)
        segment_offers, choice_offsets = offer_offsets[row_offsets], choice_offsets.astype(np.uint64)
        pair_offsets = np.zeros(len(row_offsets), np.uint64)
        pairs = np.empty(len(slots) + len(row_offsets) * (LANES + len(values)), np.uint32)
        slot_of = np.zeros(self.items + self.no_purchase, np.uint32)
        _index(segment_offers, slots, choice_offsets, choice_slots, len(values), slot_of, pair_offsets, pairs)

        chosen = values[:, chosen_offers[cells]].T.astype(np.float32) * (choices != NO_PURCHASE)[:, None]
        choice_offers, choice_grains = np.zeros(0, np.uint32), np.zeros(0, np.float32)
        if self.folds.held:
            row_of_cell = merged.new_assortment.cumsum() - 1
            places = _places(log, rows[row_of_cell], choices)
            segment_starts = segment_offers[:-1].repeat(np.diff(choice_offsets).astype(np.int64))
            choice_offers = (offer_offsets[row_of_cell] - segment_starts + places).astype(np.uint32)
            choice_grains = weight_of_one_choice(merged).astype(np.float32)
        return Shard(
            types=log.types[rows[row_offsets[:-1]]],
            pair_offsets=pair_offsets,
            row_offsets=row_offsets.astype(np.uint64),
            choice_offsets=choice_offsets,
            pairs=pairs[: pair_offsets[-1]].copy(),
            offer_offsets=offer_offsets,
            slots=slots,
            features=features.astype(np.float32),
            row_weights=_sum_runs(choice_weights, row_starts),
            choice_slots=choice_slots,
            choice_weights=choice_weights,
            chosen_features=_sum_runs(choice_weights[..., None] * chosen, choice_offsets[:-1].astype(int)),
            choice_offers=choice_offers,
            choice_grains=choice_grains,
        )

    def _merge(
        self, log: ChoiceLog, order: Integers, new_row: Flags, new_choice: Flags, hashes: _Hashes
    ) -> tuple[Integers, Cells]:
        """Where each cell starts among the sorted observations, and the cells.

        Equal observations are one cell, and their counts add up. Rows with survey weights stay apart, since
        each has to fall in one fold with all its weight.
        """
        if self.survey_scale is None:
            starts = np.flatnonzero(new_choice)
            weights = visits = np.add.reduceat(log.weights[order], starts)
            earlier_twins = np.zeros(len(starts), np.uint64)
        else:
            starts = np.arange(len(log))
            weights = log.weights[order] * self.survey_scale
            visits = np.ones(len(log))
            earlier_twins = (starts - np.maximum.accumulate(starts * new_choice)).astype(np.uint64)
        firsts = order[starts]
        contents = hashes.contents[firsts] + earlier_twins
        return starts, Cells(
            log.types[firsts], new_row[starts], hashes.item_sets[firsts], contents, weights, visits
        )


def _places(log: ChoiceLog, observations: Integers, choices: NDArray[np.int32]) -> NDArray[np.uint64]:
    """Where each choice stands in the assortment of that observation. No purchase comes after the items."""
    places = np.empty(len(choices), np.uint64)
    _find_places(observations, log.offsets, log.items, choices, places)
    return places


def _sort_keys(log: ChoiceLog, assortments: Hashes) -> Hashes:
    """Type, then size (so that the kernel's short loops are predictable), assortment and choice."""
    spare = 64 - max(int(log.types.max()).bit_length(), 1) - 5
    keys = log.types.astype(np.uint64) << 5 | (log.sizes & 31).astype(np.uint64)
    return keys << spare | assortments >> (64 - spare + 10) << 10 | (log.choices & 1023).astype(np.uint64)


def _changes(values: NDArray[np.integer]) -> NDArray[np.bool_]:
    return np.concatenate([[True], values[1:] != values[:-1]])


def _sum_runs(weights: Floats, starts: Integers) -> Floats:
    if len(starts) == weights.shape[1]:
        return np.ascontiguousarray(weights)
    return np.ascontiguousarray(np.add.reduceat(weights, starts, axis=1))


def _segment(types: NDArray[np.int32], offer_offsets: Offsets) -> Integers:
    """The first row of each segment, and then the number of rows."""
    new_type = _changes(types)
    into_type = offer_offsets[:-1] - np.maximum.accumulate(offer_offsets[:-1] * new_type)
    return np.append(np.flatnonzero(new_type | _changes(into_type // SEGMENT_OFFERS)), len(types))


@kernel
def _hash(
    choices: NDArray[np.int32],
    offsets: Integers,
    items: NDArray[np.int32],
    values: Floats,
    item_keys: Hashes,
    hashes: _Hashes,
    chosen_offers: Integers,
) -> None:
    """Fill in `hashes`, and the place among all offers of each choice."""
    for t in range(len(choices)):
        assortment, content, chosen = np.uint64(0), np.uint64(0), offsets[t]
        item_set = np.uint64(0)
        for offer in range(offsets[t], offsets[t + 1]):
            exact, rough = mix(np.uint64(items[offer])), mix(item_keys[items[offer]])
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
    items: NDArray[np.int32],
    choices: NDArray[np.int32],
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
    offers: NDArray[np.uint32],
    choice_offsets: Offsets,
    choices: NDArray[np.uint32],
    features: int,
    slot_of: NDArray[np.uint32],
    pair_offsets: Offsets,
    all_pairs: NDArray[np.uint32],
) -> None:
    """List each segment's pairs, and turn its `offers` and `choices` from options into slots."""
    options = len(slot_of)
    for segment in range(len(pair_offsets) - 1):
        pairs = all_pairs[pair_offsets[segment] :]
        offered = offers[offer_offsets[segment] : offer_offsets[segment + 1]]
        for feature in range(features):
            pairs[feature] = options + feature
        count = features
        for option in offered:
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
