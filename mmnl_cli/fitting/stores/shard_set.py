"""Running the kernel over the shards on one machine, on several threads."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from mmnl_cli.arrays import Codes, Reals
from mmnl_cli.compiled.threads import in_parallel
from mmnl_cli.compiled.vectors import LANES, aligned_zeros
from mmnl_cli.fitting.likelihood import kernel, shelf_kernel
from mmnl_cli.fitting.likelihood.kernel import Shard
from mmnl_cli.fitting.likelihood.passes import (
    AnyShard,
    Factors,
    Query,
    Scores,
    Segments,
    Shards,
    Summarise,
    Sums,
)
from mmnl_cli.fitting.likelihood.shelf_kernel import ShelfShard
from mmnl_cli.logs.choice_log import offsets_of

_PAIR_WORK = 4  # a pair costs about as much as this many offers
_TILE_WORK = 100  # and so does a tile, beside its own
_THREAD_WORK = 200_000  # with less work than this, waking a thread costs more than it saves


@dataclass(frozen=True)
class KeptShard:
    """A shard, in memory or on disk, with what it takes to share it out among threads."""

    load: Callable[[], Any]
    by_shelf: bool
    types: Codes  # (segments,)
    work: NDArray[np.integer]  # running total from 0, over the segments or else the tiles
    longest: int  # the most pairs and offers in one segment, or places in one tile

    @classmethod
    def of(cls, shard: AnyShard, load: Callable[[], AnyShard]) -> Self:
        """Measure a shard, which `load` gives back."""
        if isinstance(shard, ShelfShard):
            places = np.diff(shard.shelf_offsets)[shard.tile_shelves] * LANES
            return cls(load, True, shard.types, offsets_of(places + _TILE_WORK), int(places.max()))
        offer_offsets = shard.offer_offsets[shard.row_offsets]
        work = offer_offsets + _PAIR_WORK * shard.pair_offsets
        longest = np.diff(offer_offsets + shard.pair_offsets).max()
        return cls(load, False, shard.types, work, int(longest))


def shard_set(shards: Sequence[KeptShard], threads: int) -> Shards:
    """The shards of one log, which have one layout, ready for passes."""
    return _ShelfSet(shards, threads) if shards[0].by_shelf else _PairSet(shards, threads)


class _ShardSet(ABC):
    """Each thread takes an equal share of each shard's work."""

    def __init__(self, shards: Sequence[KeptShard], threads: int) -> None:
        self.shards = shards
        work = sum(int(shard.work[-1]) for shard in shards)
        self._threads = int(np.clip(work // _THREAD_WORK, 1, threads))
        shares = np.linspace(0, 1, self._threads + 1)
        # In each shard, thread t has the segments or tiles from cuts[t] to cuts[t + 1].
        self._cuts = [np.searchsorted(shard.work, shares * shard.work[-1]).tolist() for shard in shards]
        self._types = np.concatenate([shard.types for shard in shards])
        self._first_segments = np.cumsum([0, *(len(shard.types) for shard in shards)]).tolist()[:-1]
        self._scratch_length = max(shard.longest for shard in shards) // 16 * 16 + 16

    def score(self, fits: Sequence[Factors], summarise: Summarise) -> Segments:
        """See `Shards`."""
        totals = []
        for kept, cuts in zip(self.shards, self._cuts, strict=True):
            shard = kept.load()
            totals.append(summarise(shard, [self._scores(shard, cuts, u, v) for u, v in fits]))
        return Segments(self._types, np.concatenate(totals))

    @abstractmethod
    def _scores(self, shard: Any, cuts: list[int], u: Reals, v: Reals) -> Scores: ...


class _PairSet(_ShardSet):
    """Shards in the layout by type."""

    def sweep(self, query: Query) -> Sums:
        """See `Shards`."""
        u = query.u
        v = _aligned(query.v)
        right = v if query.right is query.v else _aligned(query.right)
        width = query.left.shape[1]
        segment_sums = aligned_zeros((len(self._types), width), u.dtype)
        losses = np.empty(len(self._types))

        def sweep_share(thread: int) -> Reals:
            item_sums = aligned_zeros(right.shape, u.dtype)  # its own, since all threads meet the same items
            scratch = np.empty((kernel.SCRATCH_ROWS, self._scratch_length), u.dtype)
            for shard, cuts, start in zip(self.shards, self._cuts, self._first_segments, strict=True):
                kernel.sweep(
                    shard.load(),
                    cuts[thread],
                    cuts[thread + 1],
                    query.fold,
                    query.curvature,
                    u,
                    v,
                    query.left,
                    right,
                    segment_sums[start:],
                    item_sums,
                    losses[start:],
                    scratch,
                )
            return item_sums

        rows = np.zeros((len(u) + len(v), width), u.dtype)
        for item_sums in in_parallel(sweep_share, range(self._threads)):
            rows[len(u) :] += item_sums
        kernel.add_segments(rows, self._types, segment_sums)
        return Sums(rows, float(losses.sum()))

    def _scores(self, shard: Shard, cuts: list[int], u: Reals, v: Reals) -> Scores:
        log_sums = np.empty(shard.row_weights.shape[1])
        log_probabilities = np.empty(len(shard.choice_offers))

        def score_share(thread: int) -> None:
            scratch = np.empty((kernel.SCRATCH_ROWS, self._scratch_length), u.dtype)
            kernel.score(shard, cuts[thread], cuts[thread + 1], u, v, log_sums, log_probabilities, scratch)

        in_parallel(score_share, range(self._threads))
        return Scores(log_sums, log_probabilities)


class _ShelfSet(_ShardSet):
    """Shards in the layout by shelf.

    The first thread that meets a type adds straight to that type's sums. Any other gets a *spare* row for it,
    so that no thread needs a copy of all the types' sums.
    """

    def __init__(self, shards: Sequence[KeptShard], threads: int) -> None:
        super().__init__(shards, threads)
        # The segments that each thread has in each shard.
        shares = [
            [slice(*bounds) for bounds in pairwise(start + kept.load().tile_offsets[cuts])]
            for kept, cuts, start in zip(shards, self._cuts, self._first_segments, strict=True)
        ]
        self._targets = self._types.copy()
        self._spare_types = np.zeros(0, np.int32)
        taken = np.zeros(self._types.max() + 1, bool)
        for own in zip(*shares, strict=True) if self._threads > 1 else ():
            met = np.zeros_like(taken)
            for segments in own:
                met[self._types[segments]] = True
            shared = np.flatnonzero(met & taken).astype(np.int32)
            self._spare_types = np.append(shared, self._spare_types)
            target_of = np.arange(len(taken))
            target_of[shared] = np.arange(len(shared)) - len(self._spare_types)
            for segments in own:
                self._targets[segments] = target_of[self._types[segments]]
            taken |= met
        self._targets += len(self._spare_types)  # the spare rows come before the types'

    def sweep(self, query: Query) -> Sums:
        """See `Shards`."""
        u = query.u
        v = _aligned(query.v)
        right = v if query.right is query.v else _aligned(query.right)
        spares = len(self._spare_types)
        sums = aligned_zeros((spares + len(u) + len(v), right.shape[1]), u.dtype)
        no_scores = np.zeros(0)

        def sweep_share(thread: int) -> tuple[Reals, float]:
            item_sums = aligned_zeros(right.shape, u.dtype)
            scratch = aligned_zeros((shelf_kernel.SCRATCH_ROWS, self._scratch_length), u.dtype)
            loss = 0.0
            for shard, cuts, start in zip(self.shards, self._cuts, self._first_segments, strict=True):
                loss += shelf_kernel.sweep(
                    shard.load(),
                    cuts[thread],
                    cuts[thread + 1],
                    query.fold,
                    query.curvature,
                    u,
                    v,
                    query.left,
                    right,
                    self._targets[start:],
                    sums,
                    item_sums,
                    no_scores,
                    no_scores,
                    scratch,
                )
            return item_sums, loss

        results = in_parallel(sweep_share, range(self._threads))
        rows = sums[spares:]
        for item_sums, _ in results:
            rows[len(u) :] += item_sums
        kernel.add_segments(rows, self._spare_types, sums[:spares])
        return Sums(rows, sum(loss for _, loss in results))

    def _scores(self, shard: ShelfShard, cuts: list[int], u: Reals, v: Reals) -> Scores:
        scores = Scores(np.empty(len(shard.types)), np.empty(len(shard.choice_unit_weights)))
        no_sums = u[:0]

        def score_share(thread: int) -> None:
            scratch = aligned_zeros((shelf_kernel.SCRATCH_ROWS, self._scratch_length), u.dtype)
            first, last = cuts[thread : thread + 2]
            shelf_kernel.sweep(
                shard, first, last, 0, False, u, v, u, v, shard.types, no_sums, no_sums, *scores, scratch
            )

        in_parallel(score_share, range(self._threads))
        return scores


def _aligned(matrix: Reals) -> Reals:
    copy = aligned_zeros(matrix.shape, matrix.dtype)
    copy[:] = matrix
    return copy
