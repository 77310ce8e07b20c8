"""Making equal observations one cell, and dealing the cells' weights among the folds."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from mmnl_cli.arrays import Codes, Flags, Floats, Hashes, Integers
from mmnl_cli.compiled.jit import kernel
from mmnl_cli.fitting.likelihood.folds import Cells, TimeFolds, weight_of_one_choice
from mmnl_cli.fitting.stores.hashes import RowHashes
from mmnl_cli.fitting.stores.packing.packer import Packer
from mmnl_cli.logs.choice_log import ChoiceLog

_SIZE_BITS = 5
_CHOICE_BITS = 10


class Observations(NamedTuple):
    """A log with hashes in place of its offers. Each array is (observations,)."""

    types: Codes
    choices: Codes
    weights: Floats
    times: Floats
    sizes: Integers
    item_sets: Hashes
    assortments: Hashes
    contents: Hashes

    @classmethod
    def of(cls, log: ChoiceLog, hashes: RowHashes) -> Self:
        """Those of a log."""
        return cls(log.types, log.choices, log.weights, log.times_or_unknown(), log.sizes, *hashes)


class Merged(NamedTuple):
    """The distinct observations, in order of type, assortment and choice."""

    examples: Integers  # (cells,) an observation of each
    row_starts: Integers  # (rows,) the first cell of each type and assortment
    weights: Floats  # (1 + folds, cells) what remains without each fold
    unit_weights: NDArray[np.float32]  # (cells,) of one independent choice; empty if nothing is held out


def merge(packer: Packer, log: Observations) -> Merged:
    """Sort the observations, and make equal ones one cell, whose counts add up.

    Rows with survey weights stay apart, since each has to fall in one fold with all its weight.
    """
    keys = _sort_keys(log)
    order = np.argsort(keys) if packer.survey_scale is None else np.lexsort([log.weights, keys])
    weights = log.weights[order] * (packer.survey_scale or 1)
    new_row = changes(log.types[order]) | changes(log.assortments[order])
    new_choice = new_row | changes(log.choices[order])
    if packer.survey_scale is None:
        starts = np.flatnonzero(new_choice)
        visits = np.add.reduceat(weights, starts)
        cell_weights = visits
        earlier_twins = np.zeros(len(starts), np.uint64)
    else:
        starts = np.arange(len(order))
        visits = np.ones(len(order))
        cell_weights = weights
        earlier_twins = (starts - np.maximum.accumulate(starts * new_choice)).astype(np.uint64)
    examples = order[starts]
    contents = log.contents[examples] + earlier_twins
    cells = Cells(
        log.types[examples], new_row[starts], log.item_sets[examples], contents, cell_weights, visits
    )

    folds = packer.folds
    if isinstance(folds, TimeFolds):
        by_fold = sum_runs(folds.deal(log.times[order], weights), starts)
    else:
        by_fold = folds.deal(cells)
    unit_weights = weight_of_one_choice(cells) if folds.held else np.zeros(0)
    return Merged(examples, np.flatnonzero(cells.new_assortment), by_fold, unit_weights.astype(np.float32))


def find_places(log: ChoiceLog, observations: Integers, items: Codes) -> Integers:
    """Where each item stands in the assortment of that observation. No purchase comes after the items."""
    places = np.empty(len(items), np.int64)
    _find_places(observations, log.offsets, log.items, items, places)
    return places


def changes(values: NDArray[np.integer]) -> Flags:
    """Whether each value differs from the one before it."""
    return np.concatenate([[True], values[1:] != values[:-1]])


def sum_runs(weights: Floats, starts: Integers) -> Floats:
    """Sums along the second axis, from each of `starts` to the next."""
    if len(starts) == weights.shape[1]:
        return np.ascontiguousarray(weights)
    return np.ascontiguousarray(np.add.reduceat(weights, starts, axis=1))


def _sort_keys(log: Observations) -> Hashes:
    """One key for each observation, with these fields from the highest bits to the lowest.

    The type; the size, so that the kernel's short loops are predictable; the assortment; and the choice.
    """
    type_bits = max(int(log.types.max()).bit_length(), 1)
    assortment_bits = 64 - type_bits - _SIZE_BITS - _CHOICE_BITS
    keys = log.types.astype(np.uint64)
    keys = keys << _SIZE_BITS | (log.sizes % 2**_SIZE_BITS).astype(np.uint64)
    keys = keys << assortment_bits | log.assortments >> (64 - assortment_bits)
    return keys << _CHOICE_BITS | (log.choices % 2**_CHOICE_BITS).astype(np.uint64)


@kernel
def _find_places(
    observations: Integers, offsets: Integers, items: Codes, sought: Codes, places: Integers
) -> None:
    for k in range(len(sought)):
        start = offsets[observations[k]]
        place = 0
        while start + place < offsets[observations[k] + 1] and items[start + place] != sought[k]:
            place += 1
        places[k] = place
