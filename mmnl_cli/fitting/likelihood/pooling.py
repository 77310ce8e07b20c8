"""A shard of shelves as a pooled model sees it: with everybody as one type."""

import numpy as np

from mmnl_cli.compiled.vectors import LANES
from mmnl_cli.fitting.likelihood.shelf_kernel import ShelfShard


def can_pool(shard: ShelfShard) -> bool:
    """Whether the rows of a shelf differ only in their types and choices."""
    return not shard.personal_values.shape[1] and not len(shard.row_values)


def pooled(shard: ShelfShard) -> ShelfShard:
    """The same observations, all by type 0, and so with one row for each shelf."""
    shelves = len(shard.no_purchase)
    shelf_starts = shard.shelf_offsets[:-1]
    choices_in_tiles = np.diff(shard.choice_offsets[shard.tile_offsets])
    chosen_slots = shelf_starts[shard.tile_shelves].repeat(choices_in_tiles) + shard.choice_places // LANES
    weights = np.array([np.bincount(chosen_slots, weights) for weights in shard.choice_weights], float)
    slots = np.flatnonzero(weights[0])
    choice_weights = weights.take(slots, axis=1)
    choice_offsets = np.searchsorted(slots, shard.shelf_offsets)
    return shard._replace(
        tile_shelves=np.arange(shelves, dtype=np.uint32),
        tile_offsets=np.arange(shelves + 1),
        personal_offsets=np.zeros(shelves + 1, np.int64),
        types=np.zeros(shelves, np.int32),
        row_weights=np.add.reduceat(choice_weights, choice_offsets[:-1], axis=1),
        row_values=np.zeros((0, shelves), np.float32),
        choice_offsets=choice_offsets,
        choice_places=((slots - shelf_starts.repeat(np.diff(choice_offsets))) * LANES).astype(np.uint32),
        choice_weights=choice_weights,
        choice_unit_weights=np.zeros(0, np.float32),
    )
