"""The layout by shelf: merge repeats, sort by shelf, and cut each shelf's rows into tiles."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mmnl_cli.arrays import Codes, Integers
from mmnl_cli.compiled.vectors import LANES
from mmnl_cli.fitting.likelihood.shelf_kernel import Indices, ShelfShard, Values
from mmnl_cli.fitting.stores.buckets import copy_rows, take
from mmnl_cli.fitting.stores.packing.merging import find_places, merge, sum_runs
from mmnl_cli.fitting.stores.packing.packer import Packer
from mmnl_cli.fitting.stores.packing.shelving import shelve
from mmnl_cli.logs.choice_log import ChoiceLog, offsets_of, pick_lists


class _Slots(NamedTuple):
    offsets: Integers  # (shelves + 1,)
    v_rows: Indices  # (slots,)
    values: Values  # (dense features, slots), and one more row if there are sampling offsets


def pack_shelves(packer: Packer, parts: Iterable[ChoiceLog]) -> ShelfShard:
    """Index the parts of a log as one shard. `ShelfShard` explains shelves, slots and rows."""
    log = shelve(packer, parts)
    merged = merge(packer, log.observations)
    features = len(packer.feature_scales)

    # Shelves with items in common become neighbours, so that a thread meets few rows of U and V at a time.
    shelf_order = np.argsort(np.minimum.reduceat(log.shelves.items, log.shelves.offsets[:-1]), kind="stable")
    shelves = take(log.shelves, shelf_order)
    categories = np.zeros(0, np.int32)
    feature_starts = np.full(len(shelves), packer.options)
    if packer.categories:  # each has rows of V of its own for the features
        categories = packer.categories.of_assortments(shelves)
        feature_starts += categories * features
    slots = _slots(packer, shelves, feature_starts)

    row_shelves = np.argsort(shelf_order)[log.shelf_numbers[merged.examples[merged.row_starts]]]
    row_order = np.argsort(row_shelves, kind="stable")
    row_shelves = row_shelves[row_order]
    rows = merged.examples[merged.row_starts[row_order]]  # an observation of each
    lanes = (np.arange(len(rows)) - offsets_of(np.bincount(row_shelves))[row_shelves]) % LANES
    tile_offsets = np.append(np.flatnonzero(lanes == 0), len(rows))

    def places(offsets: Integers, items: Codes) -> Indices:
        """Where in their tiles the items are, of which each row has a list."""
        counts = np.diff(offsets)
        positions = find_places(shelves, row_shelves.repeat(counts), items)
        return ((features + positions) * LANES + lanes.repeat(counts)).astype(np.uint32)

    choice_offsets, cells = pick_lists(np.append(merged.row_starts, len(merged.examples)), row_order)
    choice_weights = merged.weights.take(cells, axis=1)
    entry_offsets, entries = pick_lists(offsets_of(log.sparse.counts), rows)
    dense = len(slots.values) - int(packer.with_sampling_offsets)
    return ShelfShard(
        shelf_offsets=slots.offsets,
        no_purchase=np.full(len(shelves), packer.no_purchase),
        categories=categories,
        v_rows=slots.v_rows,
        features=slots.values[:dense],
        sampling_offsets=slots.values[dense:].ravel(),
        tile_shelves=row_shelves[tile_offsets[:-1]].astype(np.uint32),
        tile_offsets=tile_offsets,
        personal_offsets=entry_offsets[tile_offsets],
        personal_places=places(entry_offsets, log.sparse.items[entries]),
        personal_values=log.sparse.personal.take(entries, axis=0),
        types=log.observations.types[rows],
        row_weights=sum_runs(choice_weights, choice_offsets[:-1]),
        row_values=np.ascontiguousarray(log.sparse.row_wide[rows].T),
        choice_offsets=choice_offsets,
        choice_places=places(choice_offsets, log.observations.choices[merged.examples[cells]]),
        choice_weights=choice_weights,
        choice_unit_weights=merged.unit_weights[cells] if packer.folds.held else merged.unit_weights,
    )


def _slots(packer: Packer, shelves: ChoiceLog, feature_starts: Integers) -> _Slots:
    """Lay out the shelves. The features of each have the rows of V from its `feature_starts` on."""
    features = np.arange(len(packer.feature_scales))
    offsets = offsets_of(len(features) + shelves.sizes + int(packer.no_purchase))
    v_rows = np.full(offsets[-1], packer.items, np.int32)  # what stays so is no purchase
    v_rows[offsets[:-1, None] + features] = feature_starts[:, None] + features
    values = np.zeros((len(shelves.features), len(v_rows)))
    every = np.arange(len(shelves))
    copy_rows(
        every, shelves.offsets, shelves.items, shelves.features, offsets + len(features), v_rows, values
    )
    return _Slots(offsets, v_rows.view(np.uint32), values.astype(np.float32))
