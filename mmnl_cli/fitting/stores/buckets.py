"""The shuffle that brings each type's observations together, without holding the log in one piece.

A type's *bucket* is its code modulo the number of buckets. Each batch is sorted by bucket as it is read, and
a range of buckets, taken from all the batches, later becomes a shard.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from mmnl_cli.arrays import Codes, Floats, Hashes, Integers
from mmnl_cli.compiled.hashing import mix
from mmnl_cli.compiled.jit import kernel
from mmnl_cli.compiled.simd import prefetch
from mmnl_cli.logs.choice_log import NO_PURCHASE, ChoiceLog, offsets_of
from mmnl_cli.logs.scratch import ScratchStore

BUCKETS = 64
_PROBE_ROWS = 4096  # among which one of even a million common choice sets comes twice
_ROWS_AHEAD = 8  # of the one being copied, whose items are on their way from memory


class Bucketed(NamedTuple):
    """A batch of a log, sorted by bucket. An array that the log lacks is empty.

    Where choice sets repeat, the offers of each are held once. Otherwise every observation has its own.
    """

    bounds: Integers  # (buckets + 1,) observations
    types: Codes
    choices: Codes
    weights: Floats
    times: Floats
    stores: Hashes
    hashes: Hashes  # (observations,) of their choice sets; empty if none was seen to repeat
    choice_sets: Integers  # (observations,) the number of each one's; empty if each has its own
    offsets: Integers  # (choice sets + 1,)
    items: Codes
    features: Floats
    sampling_offsets: Floats

    @classmethod
    def of(cls, log: ChoiceLog, buckets: int = BUCKETS) -> Self:
        """Sort a batch by bucket."""
        keys = (log.types % buckets).astype(np.uint16)
        order = np.argsort(keys, kind="stable")
        hashes = np.zeros(0, np.uint64)
        choice_sets = np.zeros(0, np.int64)
        examples = order  # an observation of each choice set that is held
        probed = np.sort(_choice_set_hashes(log.slice(0, min(len(log), _PROBE_ROWS))))
        if (probed[1:] == probed[:-1]).any():
            hashes = _choice_set_hashes(log)[order]
            _, firsts, numbers = np.unique(hashes, return_index=True, return_inverse=True)
            if 2 * len(firsts) <= len(log):
                choice_sets = numbers
                examples = order[firsts]
        taken = _take_fields(log, order, examples)
        fields: dict[str, Any] = {
            name: np.zeros(0) if array is None else array for name, array in taken.items()
        }
        bounds = offsets_of(np.bincount(keys, minlength=buckets))
        return cls(bounds=bounds, hashes=hashes, choice_sets=choice_sets, **fields)

    def select(self, first: int, last: int) -> ChoiceLog:
        """Return a copy of the observations in a range of buckets."""
        rows, sets = self._rows(first, last)
        return ChoiceLog(**_take_fields(self, rows, sets))

    def outline(self, first: int, last: int) -> tuple[Codes, Hashes, Integers]:
        """Return the types, the choice sets' hashes (0 if unknown) and their sizes, in a range of buckets."""
        rows, sets = self._rows(first, last)
        hashes = self.hashes[rows] if len(self.hashes) else np.zeros(len(rows), np.uint64)
        return self.types[rows], hashes, np.diff(self.offsets)[sets]

    def _rows(self, first: int, last: int) -> tuple[Integers, Integers]:
        """Return the observations in a range of buckets, and the number of each one's choice set."""
        rows = np.arange(self.bounds[first], self.bounds[last])
        return rows, self.choice_sets[rows] if len(self.choice_sets) else rows


@dataclass(frozen=True)
class StoredBatch:
    """A bucketed batch in memory or on disk, with what planning needs to know without loading it."""

    load: Callable[[], Bucketed]
    rows: Integers  # (buckets,)
    offers: Integers  # (buckets,)
    repeats: bool  # whether any choice set was seen to

    @classmethod
    def of(cls, log: ChoiceLog, store: ScratchStore) -> Self:
        """Sort a batch by bucket, and hand it to the store."""
        batch = Bucketed.of(log)
        offers = np.bincount(log.types % BUCKETS, log.sizes, BUCKETS).astype(np.int64)
        return cls(store.keep_arrays(batch), np.diff(batch.bounds), offers, len(batch.hashes) > 0)


class Piece(NamedTuple):
    """The part of the log that becomes one shard: a range of buckets, from some of the batches."""

    first: int
    last: int
    batches: list[int]


def divide_into_pieces(sizes: Integers, most: int) -> Iterator[Piece]:
    """Divide a log with these (batches, buckets) sizes into pieces of about `most` or less.

    Small buckets go together. A large one is cut between batches, which is harmless: the loss is a sum, and
    keeping a type in one shard only saves work.
    """
    totals = sizes.sum(axis=0)
    first = 0
    while first < len(totals):
        buckets_that_fit = int(np.searchsorted(totals[first:].cumsum(), most, side="right"))
        last = first + max(buckets_that_fit, 1)
        of_batches = sizes[:, first:last].sum(axis=1)
        batches = np.flatnonzero(of_batches)
        piece_of_batch = ((of_batches.cumsum() - of_batches) // most)[batches]
        for piece in np.unique(piece_of_batch):
            yield Piece(first, last, batches[piece_of_batch == piece].tolist())
        first = last


def take(log: ChoiceLog, rows: Integers) -> ChoiceLog:
    """Return a copy of these observations, in this order."""
    return ChoiceLog(**_take_fields(log, rows, rows))


def _take_fields(log: ChoiceLog | Bucketed, rows: Integers, sets: Integers) -> dict[str, Any]:
    """Copy the fields of a `ChoiceLog`: those of observations from `rows`, and the offers from `sets`."""
    offsets = offsets_of(log.offsets[sets + 1] - log.offsets[sets])
    items = np.empty(offsets[-1], np.int32)

    def take_offers(values: Floats) -> Floats:
        copied = np.empty((len(values), len(items)))
        copy_offers(sets, log.offsets, log.items, values, offsets, items, copied)
        return copied

    fields = {"types": log.types[rows], "choices": log.choices[rows], "weights": log.weights[rows]}
    fields |= {"offsets": offsets, "items": items, "features": take_offers(log.features)}
    fields |= {"times": None, "sampling_offsets": None, "stores": None}
    if log.times is not None and len(log.times):
        fields["times"] = log.times[rows]
    if log.stores is not None and len(log.stores):
        fields["stores"] = log.stores[rows]
    if log.sampling_offsets is not None and len(log.sampling_offsets):
        fields["sampling_offsets"] = take_offers(log.sampling_offsets[None])[0]
    return fields


@kernel
def copy_offers(
    rows: Integers,
    offsets: Integers,
    items: Codes,
    features: Floats,
    new_offsets: Integers,
    new_items: Codes,
    new_features: Floats,
) -> None:
    """Copy the offers of observation `rows[k]` to the new arrays, from `new_offsets[k]` on."""
    last = len(rows) - 1
    for row in range(len(rows)):
        prefetch(offsets, rows[min(row + 2 * _ROWS_AHEAD, last)])
        coming = rows[min(row + _ROWS_AHEAD, last)]
        prefetch(items, offsets[coming])
        prefetch(items, offsets[coming + 1] - 1)
        source = np.uint64(offsets[rows[row]])
        target = np.uint64(new_offsets[row])
        size = np.uint64(offsets[rows[row] + 1]) - source
        for k in range(size):
            new_items[target + k] = items[source + k]
        for feature in range(len(features)):
            for k in range(size):
                new_features[feature, target + k] = features[feature, source + k]


class RowHashes(NamedTuple):
    """Hashes of each observation, whatever the order of its offers.

    Equal hashes are taken for equal values: two agree by chance once in 2^64.
    """

    assortments: Hashes  # of its items
    choice_sets: Hashes  # of its items with their features
    contents: Hashes  # of that and its choice, by the items' keys in place of their codes


def hash_rows(log: ChoiceLog, item_keys: Hashes) -> RowHashes:
    """Hash each observation. `item_keys` has a number for each item that does not depend on its id."""
    hashes = RowHashes(*np.empty((3, len(log)), np.uint64))
    of_items = np.empty((len(item_keys), 2), np.uint64)
    _hash(log.choices, log.offsets, log.items, log.features, item_keys, of_items, hashes)
    return hashes


def with_offsets_as_feature(log: ChoiceLog) -> ChoiceLog:
    """Make any sampling offsets a last feature, since they are compared and copied just as one is."""
    if log.sampling_offsets is None:
        return log
    return replace(log, features=np.vstack([log.features, log.sampling_offsets]), sampling_offsets=None)


def _choice_set_hashes(log: ChoiceLog) -> Hashes:
    no_keys = np.zeros(log.items.max() + 1, np.uint64)
    return hash_rows(with_offsets_as_feature(log), no_keys).choice_sets


@kernel
def _hash(
    choices: Codes,
    offsets: Integers,
    items: Codes,
    values: Floats,
    item_keys: Hashes,
    of_items: Hashes,  # scratch, (items, 2)
    hashes: RowHashes,
) -> None:
    for item in range(len(item_keys)):
        of_items[item, 0] = mix(np.uint64(item))
        of_items[item, 1] = mix(item_keys[item])
    for row in range(len(choices)):
        assortment = choice_set = content = np.uint64(0)  # sums over the offers, and so blind to their order
        for offer in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
            exact = of_items[np.uint32(items[offer]), 0]
            rough = of_items[np.uint32(items[offer]), 1]
            assortment += exact
            for feature in range(len(values)):
                value = values[feature, offer]
                exact = mix(exact ^ np.float64(value).view(np.uint64))
                rough = mix(rough ^ np.uint64(np.int64(value * 1021)))  # blind to the rounding of units
            choice_set += exact
            content += rough
        if choices[row] != NO_PURCHASE:
            content = mix(content) ^ item_keys[choices[row]]
        hashes.assortments[row] = assortment
        hashes.choice_sets[row] = mix(choice_set)
        hashes.contents[row] = mix(content)
