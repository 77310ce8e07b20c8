"""A shard of shelves, seen by member: a type in one category."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.compiled.vectors import LANES
from mmnl_cli.fitting.likelihood.passes import Scores
from mmnl_cli.fitting.likelihood.shelf_kernel import ShelfShard
from mmnl_cli.fitting.likelihood.shop.deviations import Members
from mmnl_cli.logs.choice_log import offsets_of
from mmnl_cli.model.rows import pair_keys, split_keys


def member_shards(
    loads: Sequence[Callable[[], ShelfShard]], categories: Flags
) -> tuple[Iterator[ShelfShard], Members]:
    """The members of the marked categories, by category and type, and the shards that have any of them."""
    found = [np.unique(_member_keys(load())[categories[load().row_categories]]) for load in loads]
    keys = np.unique(np.concatenate(found))
    parts = (_of_categories(load(), categories) for load, own in zip(loads, found, strict=True) if len(own))
    shards = (
        part._replace(types=np.searchsorted(keys, _member_keys(part)).astype(np.int32)) for part in parts
    )
    member_categories, types = split_keys(keys)
    return shards, Members(types, member_categories)


def _member_keys(shard: ShelfShard) -> Integers:
    """(rows,) each one's category and type, as one number."""
    return pair_keys(shard.row_categories, shard.types)


def _of_categories(shard: ShelfShard, categories: Flags) -> ShelfShard:
    """The rows of the marked categories. The shelves stay as they are."""
    tiles = categories[shard.categories[shard.tile_shelves]]
    rows = tiles.repeat(np.diff(shard.tile_offsets))
    entries = tiles.repeat(np.diff(shard.personal_offsets))
    choices = rows.repeat(np.diff(shard.choice_offsets))
    unit_weights = shard.choice_unit_weights
    return shard._replace(
        tile_shelves=shard.tile_shelves[tiles],
        tile_offsets=offsets_of(np.diff(shard.tile_offsets)[tiles]),
        personal_offsets=offsets_of(np.diff(shard.personal_offsets)[tiles]),
        personal_places=shard.personal_places[entries],
        personal_values=shard.personal_values[entries],
        types=shard.types[rows],
        row_weights=shard.row_weights.compress(rows, axis=1),
        row_values=shard.row_values.compress(rows, axis=1),
        choice_offsets=offsets_of(np.diff(shard.choice_offsets)[rows]),
        choice_places=shard.choice_places[choices],
        choice_weights=shard.choice_weights.compress(choices, axis=1),
        choice_unit_weights=unit_weights[choices] if len(unit_weights) else unit_weights,
    )


def members_and_repeats(shard: ShelfShard, _scores: Sequence[Scores], *, survey: bool) -> Floats:
    """A `Summarise` for (rows, 2): the number of members, and their purchases after the first."""
    shelves = shard.tile_shelves.repeat(np.diff(shard.tile_offsets))
    rows = np.arange(len(shard.types)).repeat(np.diff(shard.choice_offsets))  # of the choices
    # No purchase is a shelf's last slot, if it has it.
    item_slots = np.diff(shard.shelf_offsets) - shard.no_purchase
    bought = shard.choice_places // LANES < item_slots[shelves[rows]]
    _, firsts, members = np.unique(_member_keys(shard), return_index=True, return_inverse=True)
    purchases = np.bincount(members[rows], bought * (1.0 if survey else shard.choice_weights[0]))
    totals = np.zeros((len(members), 2))
    totals[firsts, 0] = 1
    totals[firsts, 1] = (purchases - 1).clip(min=0)
    return totals
