"""The shuffle that brings each type's observations together, without holding the log in one piece."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mmnl_cli.arrays import Codes, Floats, Integers
from mmnl_cli.compiled.jit import kernel
from mmnl_cli.logs.choice_log import ChoiceLog

BUCKETS = 64
SHARD_OFFERS = 2_500_000


class Bucketed(NamedTuple):
    """A batch of a log, sorted by the bucket of its type: the type's code, modulo the number of buckets."""

    bounds: Integers  # (buckets + 1,) observations
    types: Codes
    choices: Codes
    weights: Floats
    offsets: Integers
    items: Codes
    features: Floats
    times: Floats  # empty where the log has none
    sampling_offsets: Floats  # likewise

    @property
    def offers(self) -> Integers:
        """The number of offers in each bucket."""
        return np.diff(self.offsets[self.bounds])

    def select(self, first: int, last: int) -> ChoiceLog:
        """A copy of the observations in a range of buckets."""
        start = self.bounds[first]
        stop = self.bounds[last]
        offers = slice(self.offsets[start], self.offsets[stop])
        return ChoiceLog(
            types=self.types[start:stop].copy(),
            choices=self.choices[start:stop].copy(),
            weights=self.weights[start:stop].copy(),
            offsets=self.offsets[start : stop + 1] - offers.start,
            items=self.items[offers].copy(),
            features=self.features[:, offers].copy(),
            times=self.times[start:stop].copy() if len(self.times) else None,
            sampling_offsets=self.sampling_offsets[offers].copy() if len(self.sampling_offsets) else None,
        )


class Piece(NamedTuple):
    """The part of the log that becomes one shard: a range of buckets, from some of the batches."""

    first: int
    last: int
    batches: list[int]


def bucket(log: ChoiceLog, buckets: int = BUCKETS) -> Bucketed:
    """Sort a batch by bucket."""
    keys = (log.types % buckets).astype(np.uint16)
    order = np.argsort(keys, kind="stable")
    bounds = np.append(0, np.bincount(keys, minlength=buckets).cumsum())
    offsets = np.append(0, log.sizes[order].cumsum())
    items = np.empty_like(log.items)
    features = np.empty_like(log.features)
    copy_rows(order, log.offsets, log.items, log.features, offsets, items, features)
    times = np.zeros(0) if log.times is None else log.times[order]
    sampling_offsets = np.zeros(0)
    if log.sampling_offsets is not None:
        sampling_offsets = np.empty(len(items))
        copy_rows(
            order, log.offsets, log.items, log.sampling_offsets[None], offsets, items, sampling_offsets[None]
        )
    return Bucketed(
        bounds,
        log.types[order],
        log.choices[order],
        log.weights[order],
        offsets,
        items,
        features,
        times,
        sampling_offsets,
    )


def divide_into_pieces(offers: Integers) -> Iterator[Piece]:
    """Divide a log with these (batches, buckets) offers into pieces of about SHARD_OFFERS at most.

    Small buckets go together. A large one is cut between batches, which is harmless: the loss is a sum, and
    keeping a type in one shard only saves work.
    """
    totals = offers.sum(axis=0)
    first = 0
    while first < len(totals):
        buckets_that_fit = int(np.searchsorted(totals[first:].cumsum(), SHARD_OFFERS, side="right"))
        last = first + max(buckets_that_fit, 1)
        sizes = offers[:, first:last].sum(axis=1)
        batches = np.flatnonzero(sizes)
        piece_of_batch = ((sizes.cumsum() - sizes) // SHARD_OFFERS)[batches]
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
    for row in range(len(rows)):
        source = np.uint64(offsets[rows[row]])
        target = np.uint64(new_offsets[row])
        for k in range(np.uint64(offsets[rows[row] + 1]) - source):
            new_items[target + k] = items[source + k]
            for feature in range(len(features)):
                new_features[feature, target + k] = features[feature, source + k]
