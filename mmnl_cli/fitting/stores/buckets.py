"""The shuffle that brings each type's observations together, without holding the log in one piece.

A type's *bucket* is its code modulo the number of buckets. Each batch is sorted by bucket as it is read, and
a range of buckets, taken from all the batches, later becomes a shard.

A shop with history goes by category instead. All the rows of a shelf are then in one shard, however small.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Codes, Floats, Hashes, Integers, offsets_of
from mmnl_cli.compiled.hashing import mix
from mmnl_cli.compiled.jit import kernel
from mmnl_cli.logs.choice_log import NO_PURCHASE, ChoiceLog
from mmnl_cli.logs.scratch import ScratchStore

BUCKETS = 64
_PROBE_ROWS = 4096  # among which one of even a million common choice sets comes twice


class Bucketed(NamedTuple):
    """A batch of a log, sorted by bucket, in a form that can be spilled. An array that it lacks is empty."""

    bounds: Integers  # (buckets + 1,) observations
    hashes: Hashes  # (observations,) of their choice sets; empty if none was seen to repeat
    types: Codes  # this and the rest are the fields of a `ChoiceLog`
    choices: Codes
    weights: Floats
    offsets: Integers
    items: Codes
    features: Floats
    times: Floats
    sampling_offsets: Floats
    stores: Hashes
    shared: Integers

    @classmethod
    def of(cls, log: ChoiceLog, of_rows: Codes, buckets: int) -> Self:
        """Sort a batch by the bucket of each observation."""
        keys = of_rows.astype(np.uint16)
        probed = np.sort(_choice_set_hashes(log.slice(0, min(len(log), _PROBE_ROWS))))
        log = log.take(np.argsort(keys, kind="stable"))
        hashes = _choice_set_hashes(log) if (probed[1:] == probed[:-1]).any() else np.zeros(0, np.uint64)
        arrays: dict[str, Any] = {
            name: np.zeros(0) if array is None else array for name, array in vars(log).items()
        }
        return cls(offsets_of(np.bincount(keys, minlength=buckets)), hashes, **arrays)

    def select(self, first: int, last: int) -> ChoiceLog:
        """Return the observations in a range of buckets."""
        return self._log.slice(self.bounds[first], self.bounds[last])

    def outline(self, first: int, last: int) -> tuple[Codes, Hashes, Integers]:
        """Return the types, the choice sets' hashes (0 if unknown) and their sizes, in a range of buckets."""
        rows = np.arange(self.bounds[first], self.bounds[last])
        hashes = self.hashes[rows] if len(self.hashes) else np.zeros(len(rows), np.uint64)
        return self.types[rows], hashes, self._log.sizes[rows]

    @property
    def _log(self) -> ChoiceLog:
        arrays = {field.name: getattr(self, field.name) for field in fields(ChoiceLog)}
        optional = {field.name for field in fields(ChoiceLog) if field.default is None}
        return ChoiceLog(**{name: one for name, one in arrays.items() if len(one) or name not in optional})


@dataclass(frozen=True)
class StoredBatch:
    """A bucketed batch in memory or on disk, with what planning needs to know without loading it."""

    load: Callable[[], Bucketed]
    rows: Integers  # (buckets,)
    offers: Integers  # (buckets,)
    repeats: bool  # whether any choice set was seen to
    is_by_category: bool

    @classmethod
    def of(cls, log: ChoiceLog, store: ScratchStore, categories: pl.Series | None = None) -> Self:
        """Sort a batch by bucket, and hand it to the store."""
        keys = log.types if categories is None else categories.hash().to_numpy()
        buckets = (keys % BUCKETS).astype(np.int32)
        batch = Bucketed.of(log, buckets, BUCKETS)
        offers = np.bincount(buckets, log.sizes, BUCKETS).astype(np.int64)
        return cls(
            store.keep_arrays(batch),
            np.diff(batch.bounds),
            offers,
            len(batch.hashes) > 0,
            categories is not None,
        )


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


class RowHashes(NamedTuple):
    """Hashes of each observation, whatever the order of its offers.

    Equal hashes are taken for equal values: two agree by chance once in 2^64.
    """

    assortments: Hashes  # of its items
    choice_sets: Hashes  # of its items with their features
    contents: Hashes  # of that and its choice, by the items' keys in place of their codes


def hash_rows(log: ChoiceLog, item_keys: Hashes) -> RowHashes:
    """Hash each observation. `item_keys` has a number for each item that does not depend on its id."""
    of_sets = RowHashes(*np.empty((3, len(log.offsets) - 1), np.uint64))
    of_items = np.empty((len(item_keys), 2), np.uint64)
    _hash_offers(log.offsets, log.items, log.features, item_keys, of_items, of_sets)
    hashes = RowHashes(*map(log.by_observation, of_sets))
    _hash_choices(log.choices, item_keys, hashes.contents)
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
def _hash_offers(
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
    for row in range(len(offsets) - 1):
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
        hashes.assortments[row] = assortment
        hashes.choice_sets[row] = mix(choice_set)
        hashes.contents[row] = mix(content)


@kernel
def _hash_choices(choices: Codes, item_keys: Hashes, contents: Hashes) -> None:
    for row, choice in enumerate(choices):
        if choice != NO_PURCHASE:
            contents[row] = mix(contents[row] ^ item_keys[choice])
