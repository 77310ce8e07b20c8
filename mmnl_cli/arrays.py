"""The kinds of array that pass between modules, and ranges of their rows. Shapes are given where used."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Reals = NDArray[Any]  # float32 or float64, alike within a call
Integers = NDArray[np.int64]
Codes = NDArray[np.int32]  # of ids, in a vocabulary
Flags = NDArray[np.bool_]
Hashes = NDArray[np.uint64]


def offsets_of(sizes: Integers) -> Integers:
    """Where lists of these sizes start when laid end to end, and then where the last one ends."""
    offsets = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, out=offsets[1:])
    return offsets


def pick_lists(offsets: Integers, picked: Integers) -> tuple[Integers, Integers]:
    """Pick some of the lists that start at `offsets`: their new offsets, and their elements' old places."""
    starts = offsets[picked]
    sizes = offsets[picked + 1] - starts
    new_offsets = offsets_of(sizes)
    return new_offsets, np.arange(new_offsets[-1]) + (starts - new_offsets[:-1]).repeat(sizes)


def renumbered(codes: Integers) -> tuple[Integers, Integers]:
    """Return the distinct codes and each code's place among them, as `np.unique` does, without a sort."""
    is_used = np.bincount(codes) > 0
    return np.flatnonzero(is_used), (is_used.cumsum() - 1)[codes]


def spans(starts: Integers, ends: Integers) -> tuple[Integers, Integers]:
    """Concatenate the ranges from each start up to its end. Returns each number's range, and the numbers."""
    filled = np.flatnonzero(ends > starts)  # which are often few
    starts = starts[filled]
    counts = ends[filled] - starts
    firsts = np.cumsum(counts) - counts
    return filled.repeat(counts), np.arange(counts.sum()) + (starts - firsts).repeat(counts)


def slices(count: int, length: int) -> list[slice]:
    """Divide `count` rows into consecutive blocks of `length`, or of one if that is less."""
    length = max(length, 1)
    return [slice(start, min(start + length, count)) for start in range(0, count, length)]
