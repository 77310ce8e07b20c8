"""The shuffle that brings each type's observations together, without holding the log in one piece."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmnl_cli.arrays import Floats
from mmnl_cli.compiled.jit import kernel
from mmnl_cli.logs.choice_log import ChoiceLog

BUCKETS = 64
SHARD_OFFERS = 2_500_000


class Bucketed(NamedTuple):
    """A batch of a log, sorted by the bucket of its type: the type's code, modulo the number of buckets."""

    bounds: NDArray[np.int64]  # (buckets + 1,) observations
    types: NDArray[np.int32]
    choices: NDArray[np.int32]
    weights: Floats
    offsets: NDArray[np.int64]
    items: NDArray[np.int32]
    features: Floats
    times: Floats  # empty where the log has none

    @property
    def offers(self) -> NDArray[np.int64]:
        """The number of offers in each bucket."""
        return np.diff(self.offsets[self.bounds])

    def select(self, first: int, last: int) -> ChoiceLog:
        """A copy of the observations in a range of buckets."""
        start, stop = self.bounds[first], self.bounds[last]
        offers = slice(self.offsets[start], self.offsets[stop])
        return ChoiceLog(
            types=self.types[start:stop].copy(),
            choices=self.choices[start:stop].copy(),
            weights=self.weights[start:stop].copy(),
            offsets=self.offsets[start : stop + 1] - offers.start,
            items=self.items[offers].copy(),
            features=self.features[:, offers].copy(),
            times=self.times[start:stop].copy() if len(self.times) else None,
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
    items, features = np.empty_like(log.items), np.empty_like(log.features)
    copy_rows(order, log.offsets, log.items, log.features, offsets, items, features)
    times = np.zeros(0) if log.times is None else log.times[order]
    return Bucketed(
        bounds, log.types[order], log.choices[order], log.weights[order], offsets, items, features, times
    )


def plan(offers: NDArray[np.int64]) -> Iterator[Piece]:
    """Divide a log with these (batches, buckets) offers into pieces of about SHARD_OFFERS at most.

    Small buckets go together. A large one is cut between batches, which is harmless: the loss is a sum, and
    keeping a type in one shard only saves work.
    """
    first, totals = 0, offers.sum(axis=0)
    while first < len(totals):
        last = first + max(int(np.searchsorted(totals[first:].cumsum(), SHARD_OFFERS, side="right")), 1)
        sizes = offers[:, first:last].sum(axis=1)
        pieces = (sizes.cumsum() - sizes) // SHARD_OFFERS
        for piece in sorted(set(pieces[sizes > 0].tolist())):
            yield Piece(first, last, np.flatnonzero((pieces == piece) & (sizes > 0)).tolist())
        first = last


@kernel
def copy_rows(
    rows: NDArray[np.int64],
    offsets: NDArray[np.int64],
    items: NDArray[np.int32],
    features: Floats,
    new_offsets: NDArray[np.int64],
    new_items: NDArray[np.int32],
    new_features: Floats,
) -> None:
    """Copy the offers of observation `rows[k]` to the new arrays, from `new_offsets[k]` on."""
    for row in range(len(rows)):
        source, target = np.uint64(offsets[rows[row]]), np.uint64(new_offsets[row])
        for k in range(np.uint64(offsets[rows[row] + 1]) - source):
            new_items[target + k] = items[source + k]
            for feature in range(len(features)):
                new_features[feature, target + k] = features[feature, source + k]
