"""From observations to a shard: merge equal ones, divide their weights among the folds, and index them.

`TypeShard` and `ChoiceSetShard` describe the two results.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mmnl_cli.arrays import Codes, Flags, Floats, Hashes, Integers, offsets_of, pick_lists
from mmnl_cli.compiled.jit import kernel
from mmnl_cli.compiled.simd import LANES, padded
from mmnl_cli.compiled.threads import in_threads
from mmnl_cli.fitting.likelihood.choice_set_kernel import ChoiceSetShard, Indices, Values
from mmnl_cli.fitting.likelihood.folds import DistinctChoices, Folds, TimeFolds, weight_of_one_choice
from mmnl_cli.fitting.likelihood.log_summary import LogCategories, LogSummary, Provider
from mmnl_cli.fitting.likelihood.occasions import Calendar, occasions_of, store_keys
from mmnl_cli.fitting.likelihood.type_kernel import Offsets, TypeShard
from mmnl_cli.fitting.stores.buckets import hash_rows, with_offsets_as_feature
from mmnl_cli.logs.choice_log import ChoiceLog, concatenate, copy_offers
from mmnl_cli.model.ledger import period_starts
from mmnl_cli.model.metadata import Sampling
from mmnl_cli.model.purchase_history import DerivedValues

# A type with more offers has several blocks, so that threads can share it and its scratch stays in cache.
BLOCK_OFFERS = 1 << 15

_SIZE_BITS = 5  # of a sort key
_CHOICE_BITS = 10


@dataclass(frozen=True)
class Packer:
    """The little that packing needs to know about the whole log. On a cluster, it goes to the workers."""

    items: int
    no_purchase: bool
    item_keys: Hashes  # (items,) from their counts, and so blind to their ids
    centres: Floats  # (features, items), or (features, 1) without categories
    feature_scales: Floats
    folds: Folds
    survey_scale: float | None  # what brings survey weights to their effective size; None for counts
    sampled: Sampling | None  # if the sampling offsets matter
    provider: Provider | None  # of the derived features
    history_period: float  # within which the dense ones stay the same
    categories: LogCategories | None
    calendar: Calendar
    stores: Hashes  # their keys, rising
    is_of_totals: bool  # whether rows are totals over periods, whose items may get slopes of their own

    @classmethod
    def of(cls, summary: LogSummary, folds: Folds, provider: Provider | None) -> Self:
        counts = np.column_stack([summary.offered, summary.counts.items.chosen]).astype(np.float32)
        return cls(
            items=len(summary.item_ids),
            no_purchase=summary.no_purchase,
            item_keys=counts.view(np.uint64).ravel(),
            centres=np.ascontiguousarray(summary.centres.T),
            feature_scales=summary.feature_scales,
            folds=folds,
            survey_scale=summary.counts.scale if summary.weights == "survey" else None,
            sampled=summary.sampled if summary.needs_sampling_offsets else None,
            provider=provider,
            history_period=summary.ledger.period if summary.ledger else 0.0,
            categories=summary.categories,
            calendar=summary.calendar,
            stores=store_keys(summary.store_ids),
            is_of_totals=summary.period_days is not None,
        )

    @property
    def with_sampling_offsets(self) -> bool:
        return self.sampled is not None

    @property
    def options(self) -> int:
        """The number of rows of V before the features'."""
        return self.items + int(self.no_purchase)

    @property
    def features(self) -> int:
        """The number of features, with the derived ones."""
        return len(self.feature_scales)

    def standardised(self, log: ChoiceLog) -> ChoiceLog:
        """Put the log's features in the kernel's units, and keep sampling offsets only if they matter."""
        columns = slice(len(log.features))
        centres = self.centres[columns].take(log.items, axis=1) if self.categories else self.centres[columns]
        features = (log.features - centres) / self.feature_scales[columns, None]
        sampling_offsets = log.sampling_offsets_or_zero() if self.with_sampling_offsets else None
        return replace(log, features=features, sampling_offsets=sampling_offsets)

    def occasions(self, log: ChoiceLog) -> Codes:
        """Return the (observations, 2) period and store of each, or no rows if the log has neither."""
        if not (len(self.calendar) or len(self.stores)):
            return np.zeros((0, 2), np.int32)
        return occasions_of(log, self.calendar, self.stores)

    def derived(self, log: ChoiceLog) -> DerivedValues:
        """Return the values of the log's derived features, of which there may be none."""
        if self.provider:
            return self.provider(log)
        none = np.zeros(0, np.int64)
        return DerivedValues(
            np.zeros((0, len(log.items))), none, none, np.zeros((0, 0)), np.zeros((0, len(log)))
        )


class _Observations(NamedTuple):
    """A log with its `RowHashes` in place of its offers. Each array is (observations,)."""

    types: Codes
    choices: Codes
    weights: Floats
    times: Floats
    sizes: Integers
    assortments: Hashes
    choice_sets: Hashes  # with their occasions
    contents: Hashes

    @classmethod
    def of(cls, packer: Packer, log: ChoiceLog) -> Self:
        hashes = hash_rows(log, packer.item_keys)
        if len(occasions := packer.occasions(log)):
            hashes.choice_sets[:] += pl.Series(occasions.view(np.int64).ravel()).hash().to_numpy()
        return cls(log.types, log.choices, log.weights, log.times_or_unknown(), log.sizes, *hashes)


class _Merged(NamedTuple):
    """The distinct observations, in order of type, choice set and choice."""

    examples: Integers  # (choices,) an observation of each
    row_offsets: Integers  # (rows + 1,) choices
    weights: Floats  # (1 + folds, choices) what remains without each fold
    unit_weights: Values  # (choices,) of one independent choice; empty without folds

    @property
    def row_examples(self) -> Integers:
        """(rows,) an observation of each row."""
        return self.examples[self.row_offsets[:-1]]


def _merge(packer: Packer, log: _Observations) -> _Merged:
    """Sort the observations, add up the counts of equal ones, and divide them among the folds.

    Rows with survey weights stay apart, since each has to fall in one fold with all its weight.
    """
    keys = _sort_keys(log)
    order = np.argsort(keys) if packer.survey_scale is None else np.lexsort([log.weights, keys])
    sorted_weights = log.weights[order] * (packer.survey_scale or 1)
    new_row = changes(log.types[order]) | changes(log.choice_sets[order])
    new_choice = new_row | changes(log.choices[order])
    if packer.survey_scale is None:
        starts = np.flatnonzero(new_choice)
        weights = visits = np.add.reduceat(sorted_weights, starts)
        earlier_equals = np.zeros(len(starts), np.uint64)
    else:
        starts = np.arange(len(order))
        weights = sorted_weights
        visits = np.ones(len(order))
        earlier_equals = (starts - np.maximum.accumulate(starts * new_choice)).astype(np.uint64)
    examples = order[starts]
    contents = log.contents[examples] + earlier_equals
    choices = DistinctChoices(
        log.types[examples], new_row[starts], log.assortments[examples], contents, weights, visits
    )

    folds = packer.folds
    if isinstance(folds, TimeFolds):
        by_fold = _sum_runs(folds.weights_without(log.times[order], sorted_weights), starts)
    else:
        by_fold = folds.weights_without(choices)
    unit_weights = weight_of_one_choice(choices) if folds.held else np.zeros(0)
    return _Merged(examples, _run_offsets(choices.starts_row), by_fold, unit_weights.astype(np.float32))


def _sort_keys(log: _Observations) -> Hashes:
    """Return one key for each observation, with these fields from the highest bits to the lowest.

    The type; the size, so that the kernel's short loops are predictable; the choice set; and the choice.
    """
    type_bits = max(int(log.types.max()).bit_length(), 1)
    set_bits = 64 - type_bits - _SIZE_BITS - _CHOICE_BITS
    keys = log.types.astype(np.uint64)
    keys = keys << _SIZE_BITS | (log.sizes % 2**_SIZE_BITS).astype(np.uint64)
    keys = keys << set_bits | log.choice_sets >> (64 - set_bits)
    return keys << _CHOICE_BITS | (log.choices % 2**_CHOICE_BITS).astype(np.uint64)


def pack_by_type(packer: Packer, log: ChoiceLog, *, dense: bool) -> TypeShard:
    """Index a part of a log for `type_kernel.py`."""
    log = with_offsets_as_feature(packer.standardised(log.unshared()))
    merged = _merge(packer, _Observations.of(packer, log))
    rows = merged.row_examples
    offer_offsets, options, values = _lay_out_offers(packer, log, rows, gap=0)

    new_type = changes(log.types[rows])
    offers_into_type = offer_offsets[:-1] - np.maximum.accumulate(offer_offsets[:-1] * new_type)
    row_offsets = _run_offsets(new_type | changes(offers_into_type // BLOCK_OFFERS))
    if dense:
        options += packer.features
        pair_offsets = np.arange(len(row_offsets), dtype=np.uint64) * padded(packer.features + packer.options)
        pairs = np.zeros(0, np.uint32)
    else:
        pair_offsets, pairs = _list_pairs(packer, offer_offsets[row_offsets], options)

    choice_rows = np.arange(len(rows)).repeat(np.diff(merged.row_offsets))
    positions = log.find(rows[choice_rows], log.choices[merged.examples])
    occasions = packer.occasions(log)
    return TypeShard(
        types=log.types[rows[row_offsets[:-1]]],
        pair_offsets=pair_offsets,
        pairs=pairs,
        row_offsets=row_offsets.view(np.uint64),
        row_weights=_sum_runs(merged.weights, merged.row_offsets[:-1]),
        occasions=occasions[rows] if len(occasions) else occasions,
        offer_offsets=offer_offsets.view(np.uint64),
        slots=options,
        features=values[: packer.features],
        sampling_offsets=values[packer.features :].ravel(),
        choice_offsets=merged.row_offsets[row_offsets].view(np.uint64),
        choice_offers=(offer_offsets[choice_rows] + positions).view(np.uint64),
        choice_weights=merged.weights,
        choice_unit_weights=merged.unit_weights,
    )


def _list_pairs(packer: Packer, block_offers: Integers, offers: Indices) -> tuple[Offsets, Indices]:
    """Return the blocks' `pair_offsets` and `pairs`, and turn `offers` from options into slots, in place."""
    offsets = np.zeros(len(block_offers), np.uint64)
    pairs = np.empty(len(offers) + len(offsets) * (LANES + packer.features), np.uint32)
    _index(block_offers, offers, packer.features, np.zeros(packer.options, np.uint32), offsets, pairs)
    pairs.resize(offsets[-1], refcheck=False)  # in place, where a slice would keep the rest
    return offsets, pairs


@kernel
def _index(
    block_offers: Integers,
    offers: Indices,
    features: int,
    slot_of: Indices,  # scratch, 0 for each option
    pair_offsets: Offsets,
    all_pairs: Indices,
) -> None:
    options = len(slot_of)
    for block in range(len(pair_offsets) - 1):
        pairs = all_pairs[pair_offsets[block] :]
        offered = offers[block_offers[block] : block_offers[block + 1]]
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
        for slot in range(features, count):
            slot_of[pairs[slot]] = 0
        padding = -count % LANES
        for slot in range(count, count + padding):  # pairs that no offer names, and so add nothing
            pairs[slot] = pairs[(slot - count) % count]
        pair_offsets[block + 1] = pair_offsets[block] + np.uint64(count + padding)


class _OwnValues(NamedTuple):
    """The features that belong to an observation and not to its choice set: personal and row-wide ones."""

    counts: Integers  # (observations,) entries
    items: Codes  # (entries,)
    personal: Values  # (entries, features)
    row_wide: Values  # (observations, features)

    def hashes(self, packer: Packer, log: ChoiceLog) -> Hashes:
        """Hash each observation's entries as if they were offers, and its row-wide values as one more."""

        def hashed(offsets: Integers, items: Codes, values: Values) -> Hashes:
            features = np.ascontiguousarray(values.T, dtype=np.float64)
            offers = replace(log, offsets=offsets, items=items, features=features, shared=None)
            return hash_rows(offers, packer.item_keys).choice_sets

        personal = hashed(offsets_of(self.counts), self.items, self.personal)
        row_wide = hashed(np.arange(len(log) + 1), np.zeros(len(log), np.int32), self.row_wide)
        return personal * np.uint64(3) + row_wide * np.uint64(5)  # so that the two cannot swap values


def pack_by_choice_set(
    packer: Packer, parts: Sequence[Callable[[], ChoiceLog]], threads: int
) -> ChoiceSetShard:
    """Index the parts of a log as one shard for `choice_set_kernel.py`."""
    sets, set_numbers, observations, own = _collect_choice_sets(packer, parts, threads)
    merged = _merge(packer, observations)

    # Choice sets with items in common become neighbours, so that a thread meets few rows of V at a time.
    set_order = np.argsort(np.minimum.reduceat(sets.items, sets.offsets[:-1]), kind="stable")
    slot_offsets, v_rows, values = _lay_out_offers(packer, sets, set_order, gap=packer.features)
    categories = np.zeros(0, np.int32)
    first_feature_rows = np.full(len(sets), packer.options)
    if packer.categories:  # each has rows of V of its own for the features
        categories = packer.categories.of_assortments(sets)[set_order]
        first_feature_rows += categories * packer.features
    features = np.arange(packer.features)
    v_rows[slot_offsets[:-1, None] + features] = first_feature_rows[:, None] + features

    row_sets = np.argsort(set_order)[set_numbers[merged.row_examples]]
    row_order = np.argsort(row_sets, kind="stable")
    row_sets = row_sets[row_order]
    rows = merged.row_examples[row_order]
    lanes = (np.arange(len(rows)) - offsets_of(np.bincount(row_sets))[row_sets]) % LANES
    tile_offsets = _run_offsets(lanes == 0)

    def places(offsets: Integers, items: Codes) -> Indices:
        """Find the items in their tiles. Each row has a list of them."""
        counts = np.diff(offsets)
        positions = sets.find(set_order[row_sets].repeat(counts), items)
        return ((packer.features + positions) * LANES + lanes.repeat(counts)).astype(np.uint32)

    choice_offsets, choices = pick_lists(merged.row_offsets, row_order)
    choice_weights = merged.weights.take(choices, axis=1)
    entry_offsets, entries = pick_lists(offsets_of(own.counts), rows)
    dense = len(values) - int(packer.with_sampling_offsets)
    occasions = packer.occasions(sets)
    return ChoiceSetShard(
        slot_offsets=slot_offsets,
        no_purchase=np.full(len(sets), packer.no_purchase),
        categories=categories,
        occasions=occasions[set_order] if len(occasions) else occasions,
        v_rows=v_rows,
        features=values[:dense],
        sampling_offsets=values[dense:].ravel(),
        tile_sets=row_sets[tile_offsets[:-1]].astype(np.uint32),
        tile_offsets=tile_offsets,
        personal_offsets=entry_offsets[tile_offsets],
        personal_places=places(entry_offsets, own.items[entries]),
        personal_values=own.personal.take(entries, axis=0),
        types=observations.types[rows],
        row_weights=_sum_runs(choice_weights, choice_offsets[:-1]),
        row_values=np.ascontiguousarray(own.row_wide[rows].T),
        choice_offsets=choice_offsets,
        choice_places=places(choice_offsets, observations.choices[merged.examples[choices]]),
        choice_weights=choice_weights,
        choice_unit_weights=merged.unit_weights[choices] if packer.folds.held else merged.unit_weights,
    )


def _collect_choice_sets(
    packer: Packer, parts: Sequence[Callable[[], ChoiceLog]], threads: int
) -> tuple[ChoiceLog, Integers, _Observations, _OwnValues]:
    """Gather the distinct choice sets, with only a few parts' offers in memory at a time.

    Returns an observation of each choice set; each observation's number among them; the observations, whose
    `choice_sets` tell apart those with different values of their own; and those values.
    """

    def prepared(load: Callable[[], ChoiceLog]) -> tuple[ChoiceLog, _OwnValues, _Observations, Hashes]:
        log, own = _with_derived_features(packer, load())
        own_hashes = own.hashes(packer, log) if packer.provider else np.zeros(len(log), np.uint64)
        return log, own, _Observations.of(packer, log), own_hashes

    known = np.zeros(0, np.uint64)  # the hashes of the choice sets so far, in rising order
    sets = []
    set_hashes = []
    row_hashes = []
    observations = []
    own_values = []
    for log, own, observed, own_hashes in in_threads(prepared, parts, threads, ahead=1):
        distinct, examples, of_rows = np.unique(observed.choice_sets, return_index=True, return_inverse=True)
        places = np.searchsorted(known, distinct)
        is_new = places == np.searchsorted(known, distinct, side="right")
        known = np.insert(known, places[is_new], distinct[is_new])
        sets.append(log.take(examples[is_new]).unshared())
        set_hashes.append(distinct[is_new])
        row_hashes.append((distinct, of_rows))
        observations.append(observed._replace(choice_sets=observed.choice_sets + own_hashes))
        own_values.append(own)

    numbers = np.argsort(np.concatenate(set_hashes))  # of the `known` sets
    return (
        concatenate(sets),
        np.concatenate([numbers[np.searchsorted(known, hashes)][rows] for hashes, rows in row_hashes]),
        _Observations(*map(np.concatenate, zip(*observations, strict=True))),
        _OwnValues(*map(np.concatenate, zip(*own_values, strict=True))),
    )


def _with_derived_features(packer: Packer, part: ChoiceLog) -> tuple[ChoiceLog, _OwnValues]:
    """Return the part with all that belongs to its choice sets as features, and the other values."""
    if packer.provider:
        part = part.split_by(period_starts(part.times_or_unknown(), packer.history_period))
    derived = packer.derived(part)
    log = packer.standardised(part)
    if len(derived.dense):
        log = replace(log, features=np.ascontiguousarray(np.vstack([log.features, derived.dense])))
    own = _OwnValues(
        counts=np.bincount(derived.personal_rows, minlength=len(log)),
        items=log.items[derived.personal_offers],
        personal=derived.personal.T.astype(np.float32),
        row_wide=derived.row_wide.T.astype(np.float32),
    )
    return with_offsets_as_feature(log), own


def _lay_out_offers(
    packer: Packer, log: ChoiceLog, rows: Integers, gap: int
) -> tuple[Integers, Indices, Values]:
    """Copy these observations' offers, each list after a gap, and before no purchase if that is an option.

    Returns the lists' offsets, the options, and the (features, options) values, which are 0 but for items.
    An offset that undoes the sampling of no purchases is taken from that option, to stay outside the nest.
    """
    offsets = offsets_of(gap + log.sizes[rows] + int(packer.no_purchase))
    options = np.full(offsets[-1], packer.items, np.int32)  # what stays so is no purchase
    values = np.zeros((len(log.features), len(options)))
    copy_offers(rows, log.offsets, log.items, log.features, offsets + gap, options, values)
    if packer.sampled == "no_purchases":
        of_rows = values[-1, offsets[:-1] + gap]
        values[-1] = 0
        values[-1, offsets[1:] - 1] = -of_rows
    return offsets, options.view(np.uint32), values.astype(np.float32)


def changes(values: NDArray[np.integer]) -> Flags:
    """Mark the first value, and each that differs from the one before it."""
    return np.concatenate([[True], values[1:] != values[:-1]])


def _run_offsets(starts_run: Flags) -> Integers:
    """Return where each run starts, and then where the last one ends."""
    return np.append(np.flatnonzero(starts_run), len(starts_run))


def _sum_runs(weights: Floats, starts: Integers) -> Floats:
    """Sum along the second axis, from each of `starts` to the next."""
    if len(starts) == weights.shape[1]:
        return np.ascontiguousarray(weights)
    return np.ascontiguousarray(np.add.reduceat(weights, starts, axis=1))
