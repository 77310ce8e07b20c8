"""Ids to dense integer codes, over any number of batches."""

from collections.abc import Callable
from typing import cast

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mmnl_cli.arrays import Codes
from mmnl_cli.compiled.jit import kernel

Slots = NDArray[np.uint32]

EMPTY = -1
_SMALL_INTEGER = 1 << 22
_SAMPLE = 4000


class Vocabulary:
    """Numbers ids in two steps, so that those of rejected rows leave no trace.

    Every id that is read gets a key, which serves to compare it with others. An id that is kept gets a code,
    in order of first appearance, which therefore depends on neither the format nor the size of batches.
    """

    def __init__(self) -> None:
        self._dtype = pl.Categorical(pl.Categories.random())
        self._alive = pl.Series(dtype=self._dtype)  # Polars forgets categories that no series uses
        self._code_of_key = np.empty(0, np.int32)
        self._ids = pl.Series("id", dtype=pl.String)

    @property
    def ids(self) -> pl.Series:
        """The id of each code."""
        return self._ids

    def keys(self, values: pl.Series, clean: Callable[[pl.Series], pl.Series]) -> Codes:
        """The key of each value, or EMPTY. Only the distinct values are cleaned and looked up."""
        distinct, slots, positions, size = _dictionary(values)
        keys = clean(distinct).cast(self._dtype).to_physical().cast(pl.Int32).fill_null(EMPTY).to_numpy()
        if (needed := int(keys.max(initial=0)) + 1) > len(self._code_of_key):
            self._code_of_key = np.pad(self._code_of_key, (0, needed), constant_values=EMPTY)
        key_of_slot = np.full(size, EMPTY, np.int32)
        key_of_slot[slots] = keys
        found = np.empty(len(positions), np.int32)
        _look_up(key_of_slot, positions, found)
        return found

    def labels(self, keys: Codes) -> pl.Series:
        """The id of each key."""
        return pl.Series("id", keys).cast(pl.UInt32).cat.to(self._dtype).cast(pl.String)

    def encode(self, keys: Codes) -> Codes:
        """Turn keys into codes, in place. EMPTY stays as it is."""
        new_keys = np.empty(min(len(keys), len(self._code_of_key)), np.int32)
        if count := _number(keys, self._code_of_key, len(self._ids), new_keys):
            self._ids = pl.concat(
                [self._ids, self.labels(new_keys[:count])], rechunk=self._ids.n_chunks() > 32
            )
        return keys


def _dictionary(values: pl.Series) -> tuple[pl.Series, NDArray[np.intp], Slots, int]:
    """The distinct values, a slot for each, the slot of every value, and how many slots there are.

    The last slot is for nulls. Where few values repeat, finding those that do would cost more than it saves.
    """
    small = values.dtype.is_integer() and values.cast(pl.Float32).is_between(0, _SMALL_INTEGER).all()
    if small or values.dtype in (pl.Categorical, pl.Enum):
        coded = values
    elif values.dtype.is_float():
        coded = values.rank("dense")
    elif (values.dtype == pl.String or values.dtype.is_integer()) and _repeats_often(values):
        coded = values.cast(pl.String).cast(pl.Categorical(pl.Categories.random()))
    else:
        coded = pl.int_range(len(values), eager=True)
    numbers = coded.to_physical().cast(pl.UInt32)
    size = int(cast(int | None, numbers.max()) or 0) + 2
    positions = numbers.fill_null(size - 1).to_numpy()
    positions.flags.writeable = False  # as it is when not copied, so that kernels compile once
    example = np.full(size, EMPTY)
    _find_examples(positions, example)
    slots = np.flatnonzero(example[:-1] != EMPTY)
    return values.gather(example[slots]), slots, positions, size


def _repeats_often(values: pl.Series) -> bool:
    """Whether values occur twice or more on average, going by the coincidences in a sample."""
    sample = values.head(_SAMPLE)
    return (len(sample) - sample.n_unique()) * len(values) > len(sample) ** 2


@kernel
def _find_examples(positions: Slots, example: NDArray[np.int64]) -> None:
    for i in range(len(positions)):
        example[positions[i]] = i


@kernel
def _look_up(table: Codes, positions: Slots, found: Codes) -> None:
    for i in range(len(positions)):
        found[i] = table[positions[i]]


@kernel
def _number(keys: Codes, code_of_key: Codes, known: int, new_keys: Codes) -> int:
    count = 0
    for i in range(len(keys)):
        key = keys[i]
        if key != EMPTY:
            if code_of_key[key] == EMPTY:
                code_of_key[key] = known + count
                new_keys[count] = key
                count += 1
            keys[i] = code_of_key[key]
    return count
