"""A validated log as flat arrays of integer codes, and the vocabularies that hold the codes' ids."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mmnl_cli.arrays import Codes, Flags, Floats, Hashes, Integers, offsets_of, renumbered
from mmnl_cli.compiled.jit import kernel
from mmnl_cli.compiled.simd import prefetch

Slots = NDArray[np.uint32]

EMPTY = -1  # the key, and the code, of an empty cell
NO_PURCHASE = EMPTY

_SMALL_INTEGER = 1 << 22  # integers up to this serve as their own slots
_SAMPLE = 4000  # values that are looked at, to tell whether they repeat often
_SETS_AHEAD = 8  # of the one being copied, whose items are on their way from memory
_MAX_CHUNKS = 32  # of the series of ids, before it is made contiguous again


@dataclass(frozen=True)
class ChoiceLog:
    """Observations with ids replaced by codes; the reader's vocabularies hold the labels.

    Choice set s offers `items[offsets[s]:offsets[s + 1]]`, at least one item and none twice. An observation's
    choice is one of them, or NO_PURCHASE. Observation t has choice set t, unless the log is *shared*:
    a till's rows meet the same shelves over and over, and a fit has each of those held once.

    All arrays are contiguous and writable, so that kernels compile only once.
    """

    types: Codes  # (observations,)
    choices: Codes  # (observations,)
    weights: Floats  # (observations,), positive
    offsets: Integers  # (choice sets + 1,), from 0
    items: Codes  # (offers,)
    features: Floats  # (features, offers), finite
    times: Floats | None = None  # (observations,), larger when later; -inf where unknown
    sampling_offsets: Floats | None = None  # (offers,) added to their utilities
    stores: Hashes | None = None  # (observations,) hashes of their ids
    shared: Integers | None = None  # (observations,) their choice sets, each of which has at least one

    def __len__(self) -> int:
        return len(self.types)

    @property
    def choice_sets(self) -> Integers:
        """The number of each observation's choice set."""
        return np.arange(len(self)) if self.shared is None else self.shared

    @property
    def sizes(self) -> Integers:
        """The number of offers in each observation."""
        return self.by_observation(np.diff(self.offsets))

    @property
    def set_weights(self) -> Floats:
        """The total weight of each choice set's observations."""
        return self.weights if self.shared is None else np.bincount(self.shared, self.weights).astype(float)

    def by_observation(self, of_sets: NDArray[Any]) -> NDArray[Any]:
        """Turn a value for each choice set into one for each observation."""
        return of_sets if self.shared is None else of_sets[self.shared]

    def examples(self) -> Integers:
        """Return the last observation of each choice set."""
        examples = np.empty(len(self.offsets) - 1, np.int64)
        examples[self.choice_sets] = np.arange(len(self))
        return examples

    def take(self, rows: Integers) -> "ChoiceLog":
        """Return a copy of these observations, in this order."""
        if self.shared is None:
            return self._copy(rows, rows)
        return self._copy(rows, *renumbered(self.shared[rows]))

    def filter(self, kept: Flags) -> "ChoiceLog":
        """The observations that are marked in `kept`, (observations,)."""
        return self.take(np.flatnonzero(kept))

    def slice(self, start: int, stop: int) -> "ChoiceLog":
        """The observations from `start` up to `stop`, sharing memory where that is possible."""
        if self.shared is not None:
            return self if stop - start == len(self) else self.take(np.arange(start, stop))
        offers = slice(self.offsets[start], self.offsets[stop])
        return self._with_offers(
            slice(start, stop),
            offsets=self.offsets[start : stop + 1] - self.offsets[start],
            items=self.items[offers],
            features=np.ascontiguousarray(self.features[:, offers]),
            sampling_offsets=None if self.sampling_offsets is None else self.sampling_offsets[offers],
        )

    def unshared(self) -> "ChoiceLog":
        """Give each observation a choice set of its own."""
        return self if self.shared is None else self._copy(np.arange(len(self)), self.shared)

    def split_by(self, *keys: NDArray[Any]) -> "ChoiceLog":
        """Let observations share a choice set only if they agree in these (observations,) keys too."""
        if self.shared is None:
            return self
        of_examples = self.examples()[self.shared]
        if all((key == key[of_examples]).all() for key in keys):
            return self
        ranks = pl.DataFrame([self.shared, *keys]).to_struct().rank("dense")
        shared = ranks.to_numpy().astype(np.int64) - 1
        sets = np.empty(shared.max() + 1, np.int64)
        sets[shared] = self.shared
        return self._copy(np.arange(len(self)), sets, shared)

    def find(self, sets: Integers, items: Codes) -> Integers:
        """Return where each item stands in the choice set beside it. No purchase comes after the items."""
        positions = np.empty(len(items), np.int64)
        _search(self.offsets, self.items, sets, items, positions)
        return positions

    def _copy(self, rows: Integers, sets: Integers, shared: Integers | None = None) -> "ChoiceLog":
        offsets = offsets_of(self.offsets[sets + 1] - self.offsets[sets])
        items = np.empty(offsets[-1], np.int32)

        def of_offers(values: Floats) -> Floats:
            copied = np.empty((len(values), len(items)))
            copy_offers(sets, self.offsets, self.items, values, offsets, items, copied)
            return copied

        features = of_offers(self.features)
        sampling = None if self.sampling_offsets is None else of_offers(self.sampling_offsets[None])[0]
        return self._with_offers(
            rows, offsets=offsets, items=items, features=features, sampling_offsets=sampling, shared=shared
        )

    def _with_offers(self, rows: Any, **offers: Any) -> "ChoiceLog":
        """Return the observations in `rows`, a slice or indices, with the given fields for their offers."""
        return ChoiceLog(
            types=self.types[rows],
            choices=self.choices[rows],
            weights=self.weights[rows],
            times=None if self.times is None else self.times[rows],
            stores=None if self.stores is None else self.stores[rows],
            **offers,
        )

    def recoded(self, types: Codes, items: Codes) -> "ChoiceLog":
        """Return the same observations in other vocabularies, given the new code for each present one."""
        choices = np.where(self.choices == NO_PURCHASE, self.choices, items[self.choices])
        return replace(self, types=types[self.types], choices=choices, items=items[self.items])

    def times_or_unknown(self) -> Floats:
        """The times, (observations,), or minus infinity throughout if there are none."""
        return np.full(len(self), -np.inf) if self.times is None else self.times

    def stores_or_unknown(self) -> Hashes:
        """The stores, (observations,), or 0 throughout if there are none."""
        return np.zeros(len(self), np.uint64) if self.stores is None else self.stores

    def sampling_offsets_or_zero(self) -> Floats:
        """The sampling offsets, (offers,), or 0 throughout if there are none."""
        return np.zeros(len(self.items)) if self.sampling_offsets is None else self.sampling_offsets


def concatenate(logs: Sequence[ChoiceLog]) -> ChoiceLog:
    """Join logs that share their vocabularies into one."""
    if len(logs) == 1:
        return logs[0]
    times = sampling_offsets = stores = shared = None
    if any(log.times is not None for log in logs):
        times = np.concatenate([log.times_or_unknown() for log in logs])
    if any(log.sampling_offsets is not None for log in logs):
        sampling_offsets = np.concatenate([log.sampling_offsets_or_zero() for log in logs])
    if any(log.stores is not None for log in logs):
        stores = np.concatenate([log.stores_or_unknown() for log in logs])
    if any(log.shared is not None for log in logs):
        firsts = np.cumsum([0, *(len(log.offsets) - 1 for log in logs[:-1])])
        shared = np.concatenate([log.choice_sets + first for log, first in zip(logs, firsts, strict=True)])
    return ChoiceLog(
        types=np.concatenate([log.types for log in logs]),
        choices=np.concatenate([log.choices for log in logs]),
        weights=np.concatenate([log.weights for log in logs]),
        offsets=offsets_of(np.concatenate([np.diff(log.offsets) for log in logs])),
        items=np.concatenate([log.items for log in logs]),
        features=np.concatenate([log.features for log in logs], axis=1),
        times=times,
        sampling_offsets=sampling_offsets,
        stores=stores,
        shared=shared,
    )


@kernel
def copy_offers(
    sets: Integers,
    offsets: Integers,
    items: Codes,
    features: Floats,
    new_offsets: Integers,
    new_items: Codes,
    new_features: Floats,
) -> None:
    """Copy the offers of choice set `sets[k]` to the new arrays, from `new_offsets[k]` on."""
    last = len(sets) - 1
    for place in range(len(sets)):
        prefetch(offsets, sets[min(place + 2 * _SETS_AHEAD, last)])
        coming = sets[min(place + _SETS_AHEAD, last)]
        prefetch(items, offsets[coming])
        prefetch(items, offsets[coming + 1] - 1)
        source = np.uint64(offsets[sets[place]])
        target = np.uint64(new_offsets[place])
        size = np.uint64(offsets[sets[place] + 1]) - source
        for k in range(size):
            new_items[target + k] = items[source + k]
        for feature in range(len(features)):
            for k in range(size):
                new_features[feature, target + k] = features[feature, source + k]


@kernel
def _search(offsets: Integers, items: Codes, sets: Integers, sought: Codes, positions: Integers) -> None:
    for k in range(len(sought)):
        prefetch(items, offsets[sets[min(k + _SETS_AHEAD, len(sets) - 1)]])
        offered = items[offsets[sets[k]] : offsets[sets[k] + 1]]
        position = len(offered)
        if sought[k] != NO_PURCHASE:
            for place in range(len(offered)):  # to the end, since leaving early would be mispredicted
                position = min(position, place if offered[place] == sought[k] else len(offered))
        positions[k] = position


class Vocabulary:
    """Numbers ids over any number of batches, in two steps so that those of bad rows leave no trace.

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
        """The key of each value, or EMPTY. `clean` is given the distinct values, to make ids of."""
        slots = _slots(values)
        null_slot = (cast(int | None, slots.max()) or 0) + 1
        slot_of_value = slots.fill_null(null_slot).to_numpy()
        slot_of_value.flags.writeable = False  # as it is when not copied, so that kernels compile once
        example_of_slot = np.full(null_slot + 1, EMPTY)
        _find_examples(slot_of_value, example_of_slot)
        used_slots = np.flatnonzero(example_of_slot[:null_slot] != EMPTY)

        ids = clean(values.gather(example_of_slot[used_slots])).cast(self._dtype)
        key_of_slot = np.full(null_slot + 1, EMPTY, np.int32)
        key_of_slot[used_slots] = ids.to_physical().cast(pl.Int32).fill_null(EMPTY).to_numpy()
        needed = int(key_of_slot.max(initial=0)) + 1
        if needed > len(self._code_of_key):
            self._code_of_key = np.pad(self._code_of_key, (0, needed), constant_values=EMPTY)
        keys = np.empty(len(values), np.int32)
        _look_up(key_of_slot, slot_of_value, keys)
        return keys

    def labels(self, keys: Codes) -> pl.Series:
        """The id of each key."""
        return pl.Series("id", keys).cast(pl.UInt32).cat.to(self._dtype).cast(pl.String)

    def encode(self, keys: Codes) -> Codes:
        """Turn keys into codes, in place. EMPTY stays as it is."""
        new_keys = np.empty(min(len(keys), len(self._code_of_key)), np.int32)
        if count := _assign_codes(keys, self._code_of_key, len(self._ids), new_keys):
            new_ids = self.labels(new_keys[:count])
            self._ids = pl.concat([self._ids, new_ids], rechunk=self._ids.n_chunks() > _MAX_CHUNKS)
        return keys


def _slots(values: pl.Series) -> pl.Series:
    """Dictionary-encode the values as cheaply as their type allows. Values that share a slot are equal."""
    small = values.dtype.is_integer() and values.cast(pl.Float32).is_between(0, _SMALL_INTEGER).all()
    if small or values.dtype in (pl.Categorical, pl.Enum):
        coded = values
    elif values.dtype.is_float():
        coded = values.rank("dense")
    elif (values.dtype == pl.String or values.dtype.is_integer()) and _repeats_often(values):
        coded = values.cast(pl.String).cast(pl.Categorical(pl.Categories.random()))
    else:
        # Where few values repeat, finding those that do would cost more than it saves.
        coded = pl.int_range(len(values), eager=True)
    return coded.to_physical().cast(pl.UInt32)


def _repeats_often(values: pl.Series) -> bool:
    """Whether values occur twice or more on average, going by the collisions in a sample."""
    sample = values.head(_SAMPLE)
    collisions = len(sample) - sample.n_unique()
    return collisions * len(values) > len(sample) ** 2


# NumPy's indexing would first copy the slots to 64 bits, so these two loops are kernels.
@kernel
def _find_examples(slot_of_value: Slots, example_of_slot: Integers) -> None:
    for i in range(len(slot_of_value)):
        example_of_slot[slot_of_value[i]] = i


@kernel
def _look_up(key_of_slot: Codes, slot_of_value: Slots, keys: Codes) -> None:
    for i in range(len(slot_of_value)):
        keys[i] = key_of_slot[slot_of_value[i]]


@kernel
def _assign_codes(keys: Codes, code_of_key: Codes, known: int, new_keys: Codes) -> int:
    """Replace keys by codes. New ones are numbered from `known` and put in `new_keys`; return how many."""
    count = 0
    for i in range(len(keys)):
        key = np.uint32(keys[i])
        if keys[i] != EMPTY:
            if code_of_key[key] == EMPTY:
                code_of_key[key] = known + count
                new_keys[count] = key
                count += 1
            keys[i] = code_of_key[key]
    return count
