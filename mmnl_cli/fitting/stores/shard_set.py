"""Running the kernel over shards of pairs on one machine, on several threads."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from mmnl_cli.arrays import Codes, Reals
from mmnl_cli.compiled.threads import in_parallel
from mmnl_cli.compiled.vectors import aligned, aligned_zeros
from mmnl_cli.fitting.likelihood import kernel
from mmnl_cli.fitting.likelihood.kernel import Shard
from mmnl_cli.fitting.likelihood.passes import Factors, Query, Scores, Segments, Summarise, Sums

_PAIR_WORK = 4  # a pair costs about as much as this many offers
_THREAD_WORK = 200_000  # with less work than this, waking a thread costs more than it saves


@dataclass(frozen=True)
class KeptShard:
    """A shard, in memory or on disk, with what it takes to share it out among threads."""

    load: Callable[[], Shard]
    types: Codes  # (segments,)
    work: NDArray[np.uint64]  # (segments + 1,) running total
    longest: int  # the most pairs and offers in one segment
    is_dense: bool

    @classmethod
    def of(cls, shard: Shard, load: Callable[[], Shard]) -> Self:
        """Measure a shard, which `load` gives back."""
        offer_offsets = shard.offer_offsets[shard.row_offsets]
        work = offer_offsets + _PAIR_WORK * shard.pair_offsets
        longest = np.diff(offer_offsets + shard.pair_offsets).max()
        return cls(load, shard.types, work, int(longest), not len(shard.pairs))


class ShardSet:
    """See `Shards`. Each thread takes an equal share of each shard's work."""

    def __init__(self, shards: Sequence[KeptShard], threads: int) -> None:
        self.shards = shards
        self._cuts = share_out([shard.work for shard in shards], threads)
        self._threads = len(self._cuts[0]) - 1
        self._first_segments = np.cumsum([0, *(len(shard.types) for shard in shards)]).tolist()[:-1]
        self._types = np.concatenate([shard.types for shard in shards])
        longest = max(shard.longest for shard in shards)
        self._scratch_shape = kernel.SCRATCH_ROWS, longest // 16 * 16 + 16

    def sweep(self, query: Query) -> Sums:
        """See `Shards`."""
        return self._sweep_pooled(query) if query.pooled else self._sweep(query)

    def _sweep_pooled(self, query: Query) -> Sums:
        """With one utility for each item, in the place of its factors."""
        everybody = query.u[:1]
        utilities = query.v @ everybody.T
        ones = np.ones((len(query.u), 1), query.u.dtype)
        sums = self._sweep(query._replace(u=ones, v=utilities, left=ones, right=utilities))
        return Sums(sums.rows * everybody, sums.loss)

    def _sweep(self, query: Query) -> Sums:
        u = query.u
        v = aligned(query.v)
        right = v if query.right is query.v else aligned(query.right)
        width = query.left.shape[1]
        segment_sums = aligned_zeros((len(self._types), width), u.dtype)
        losses = np.empty(len(self._types))

        def sweep_share(thread: int) -> Reals:
            item_sums = aligned_zeros(right.shape, u.dtype)  # its own, since all threads meet the same items
            scratch = np.empty(self._scratch_shape, u.dtype)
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

    def score(self, fits: Sequence[Factors], summarise: Summarise) -> Segments:
        """See `Shards`."""
        totals = []
        for kept, cuts in zip(self.shards, self._cuts, strict=True):
            shard = kept.load()
            totals.append(summarise(shard, [self._scores(shard, cuts, u, v) for u, v in fits]))
        return Segments(self._types, np.concatenate(totals))

    def _scores(self, shard: Shard, cuts: list[int], u: Reals, v: Reals) -> Scores:
        log_sums = np.empty(shard.row_weights.shape[1])
        log_probabilities = np.empty(len(shard.choice_offers))

        def score_share(thread: int) -> None:
            scratch = np.empty(self._scratch_shape, u.dtype)
            kernel.score(shard, cuts[thread], cuts[thread + 1], u, v, log_sums, log_probabilities, scratch)

        in_parallel(score_share, range(self._threads))
        return Scores(log_sums, log_probabilities)


def share_out(work: Sequence[NDArray[np.integer]], most_threads: int) -> list[list[int]]:
    """From each shard's running total of work, its cuts: thread t has from cuts[t] to cuts[t + 1]."""
    total = sum(int(running[-1]) for running in work)
    threads = int(np.clip(total // _THREAD_WORK, 1, most_threads))
    shares = np.linspace(0, 1, threads + 1)
    return [np.searchsorted(running, shares * running[-1]).tolist() for running in work]
