"""The shuffle that brings each type's observations together, without holding the log in one piece."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from mmnl_cli.arrays import Codes, Floats, Hashes, Integers
from mmnl_cli.compiled.jit import kernel
from mmnl_cli.compiled.scatter import prefetch
from mmnl_cli.fitting.stores.hashes import hash_shelves
from mmnl_cli.fitting.stores.spilling import SpillingStore
from mmnl_cli.logs.choice_log import ChoiceLog, offsets_of

BUCKETS = 64
SHARD_OFFERS = 2_500_000
_PROBE_ROWS = 4096  # among which one of even a million common shelves comes twice
_ROWS_AHEAD = 8  # of the one being copied, whose items are on their way from memory


class Bucketed(NamedTuple):
    """A batch of a log, sorted by the bucket of its type: the type's code, modulo the number of buckets.

    Where shelves repeat, the offers of each are held once. Otherwise every observation has its own.
    """

    bounds: Integers  # (buckets + 1,) observations
    types: Codes
    choices: Codes
    weights: Floats
    times: Floats  # empty where the log has none
    hashes: Hashes  # (observations,) of their shelves; empty if none was seen to repeat
    shelves: Integers  # (observations,) the number of each one's shelf; empty if each has its own
    offsets: Integers  # (shelves + 1,)
    items: Codes
    features: Floats
    sampling_offsets: Floats  # empty where the log has none

    @property
    def offers(self) -> Integers:
        """The number of offers in each bucket."""
        offsets = offsets_of(self._sizes(slice(None))) if len(self.shelves) else self.offsets
        return np.diff(offsets[self.bounds])

    def select(self, first: int, last: int) -> ChoiceLog:
        """A copy of the observations in a range of buckets."""
        rows = slice(self.bounds[first], self.bounds[last])
        sampling_offsets = self.sampling_offsets if len(self.sampling_offsets) else None
        offers = _Offers(self.offsets, self.items, self.features, sampling_offsets)
        return ChoiceLog(
            types=self.types[rows].copy(),
            choices=self.choices[rows].copy(),
            weights=self.weights[rows].copy(),
            times=self.times[rows].copy() if len(self.times) else None,
            **(offers.take(self.shelves[rows]) if len(self.shelves) else offers.copy(rows))._asdict(),
        )

    def shelves_met(self, first: int, last: int) -> tuple[Codes, Hashes, Integers]:
        """In a range of buckets, each observation's type, its shelf's hash (0 if unknown) and its size."""
        rows = slice(self.bounds[first], self.bounds[last])
        types = self.types[rows].copy()
        hashes = self.hashes[rows].copy() if len(self.hashes) else np.zeros(len(types), np.uint64)
        return types, hashes, self._sizes(rows)

    def _sizes(self, rows: slice) -> Integers:
        return np.diff(self.offsets)[self.shelves[rows] if len(self.shelves) else rows]


@dataclass(frozen=True)
class KeptBatch:
    """A bucketed batch, in memory or on disk."""

    load: Callable[[], Bucketed]
    rows: Integers  # (buckets,)
    offers: Integers  # (buckets,)
    repeats: bool  # whether any shelf was seen to

    @classmethod
    def of(cls, batch: Bucketed, store: SpillingStore) -> Self:
        """Hand the batch to the store."""
        return cls(store.keep(batch), np.diff(batch.bounds), batch.offers, len(batch.hashes) > 0)


class Piece(NamedTuple):
    """The part of the log that becomes one shard: a range of buckets, from some of the batches."""

    first: int
    last: int
    batches: list[int]


class _Offers(NamedTuple):
    """Those fields of a ChoiceLog."""

    offsets: Integers
    items: Codes
    features: Floats
    sampling_offsets: Floats | None

    @classmethod
    def of(cls, log: ChoiceLog) -> Self:
        return cls(log.offsets, log.items, log.features, log.sampling_offsets)

    def take(self, rows: Integers) -> "_Offers":
        offsets = offsets_of(self.offsets[rows + 1] - self.offsets[rows])
        items = np.empty(offsets[-1], np.int32)

        def taken(values: Floats) -> Floats:
            copied = np.empty((len(values), len(items)))
            copy_rows(rows, self.offsets, self.items, values, offsets, items, copied)
            return copied

        sampling_offsets = None if self.sampling_offsets is None else taken(self.sampling_offsets[None])[0]
        return _Offers(offsets, items, taken(self.features), sampling_offsets)

    def copy(self, rows: slice) -> "_Offers":
        offsets = self.offsets[rows.start : rows.stop + 1]
        offers = slice(offsets[0], offsets[-1])
        sampling_offsets = None if self.sampling_offsets is None else self.sampling_offsets[offers].copy()
        features = self.features[:, offers].copy()
        return _Offers(offsets - offsets[0], self.items[offers].copy(), features, sampling_offsets)


def take(log: ChoiceLog, rows: Integers) -> ChoiceLog:
    """A copy of these observations, in this order."""
    return ChoiceLog(
        types=log.types[rows],
        choices=log.choices[rows],
        weights=log.weights[rows],
        times=None if log.times is None else log.times[rows],
        **_Offers.of(log).take(rows)._asdict(),
    )


def bucket(log: ChoiceLog, buckets: int = BUCKETS) -> Bucketed:
    """Sort a batch by bucket."""
    keys = (log.types % buckets).astype(np.uint16)
    order = np.argsort(keys, kind="stable")
    hashes = np.zeros(0, np.uint64)
    shelves = np.zeros(0, np.int64)
    examples = order  # an observation of each shelf that is held
    probed = hash_shelves(log.slice(0, min(len(log), _PROBE_ROWS)))
    if _any_repeats(probed):
        hashes = np.append(probed, hash_shelves(log.slice(len(probed), len(log))))[order]
        _, firsts, numbers = np.unique(hashes, return_index=True, return_inverse=True)
        if 2 * len(firsts) <= len(log):
            shelves = numbers
            examples = order[firsts]
    offers = _Offers.of(log).take(examples)
    return Bucketed(
        bounds=offsets_of(np.bincount(keys, minlength=buckets)),
        types=log.types[order],
        choices=log.choices[order],
        weights=log.weights[order],
        times=np.zeros(0) if log.times is None else log.times[order],
        hashes=hashes,
        shelves=shelves,
        offsets=offers.offsets,
        items=offers.items,
        features=offers.features,
        sampling_offsets=np.zeros(0) if offers.sampling_offsets is None else offers.sampling_offsets,
    )


def _any_repeats(hashes: Hashes) -> bool:
    hashes = np.sort(hashes)
    return bool((hashes[1:] == hashes[:-1]).any())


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


@kernel
def copy_rows(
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
