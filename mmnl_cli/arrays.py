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


def spans(starts: Integers, ends: Integers) -> tuple[Integers, Integers]:
    """Concatenate the ranges from each start up to its end. Returns each number's range, and the numbers."""
    counts = ends - starts
    rows = np.repeat(np.arange(len(counts)), counts)
    firsts = np.cumsum(counts) - counts
    return rows, np.arange(len(rows)) + (starts - firsts)[rows]


def slices(count: int, length: int) -> list[slice]:
    """Divide `count` rows into consecutive blocks of `length`, or of one if that is less."""
    length = max(length, 1)
    return [slice(start, min(start + length, count)) for start in range(0, count, length)]
