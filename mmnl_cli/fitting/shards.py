"""The seam between estimators and wherever the log is kept: one pass of the kernel over all shards."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmnl_cli.compiled.threads import in_parallel
from mmnl_cli.compiled.vectors import aligned_zeros
from mmnl_cli.fitting import kernel
from mmnl_cli.fitting.census import Census
from mmnl_cli.fitting.folds import Folds
from mmnl_cli.fitting.kernel import Reals, Shard
from mmnl_cli.model import Floats

_PAIR_WORK = 4  # a pair costs about as much as this many offers
_THREAD_WORK = 200_000  # with less work than this, waking a thread costs more than it saves


class Query(NamedTuple):
    """What a pass computes. `kernel.sweep` says what the fields mean."""

    u: Reals
    v: Reals
    left: Reals
    right: Reals
    view: int
    curvature: bool


class Sums(NamedTuple):
    """What a pass returns."""

    rows: Reals  # (types + options + features, width)
    segment_types: NDArray[np.int32]
    segment_totals: Floats  # (segments, totals)

    @property
    def loss(self) -> float:
        """The negative log-likelihood, summed over observations."""
        return float(self.segment_totals[:, kernel.LOSS].sum())


@dataclass
class Likelihood:
    """All that an estimator sees of the log, whether that is in memory, on disk or on a cluster."""

    census: Census
    folds: Folds
    run: Callable[[Query], Sums]
    affordable_rank: int  # the highest that fits in memory
    passes: int = 0

    def gradient(self, factors: Reals, view: int = 0) -> Sums:
        """The loss, and its gradient in the factors."""
        return self.multiply(factors, factors, view)

    def multiply(self, factors: Reals, by: Reals, view: int = 0, *, curvature: bool = False) -> Sums:
        """The products of `by` with the sparse types × items matrix of first or second derivatives."""
        self.passes += 1
        split = self.census.types.stop
        u, v = factors[:split], factors[split:]
        return self.run(
            Query(u, v, *((u, v) if by is factors else (by[:split], by[split:])), view, curvature)
        )


@dataclass(frozen=True)
class KeptShard:
    """A shard, in memory or on disk, with what it takes to share it out among threads."""

    load: Callable[[], Shard]
    types: NDArray[np.int32]
    work: NDArray[np.uint64]  # (segments + 1,) running total
    longest: int

    @classmethod
    def of(cls, shard: Shard, load: Callable[[], Shard]) -> "KeptShard":
        work = shard.offer_offsets[shard.row_offsets] + _PAIR_WORK * shard.pair_offsets
        longest = np.diff(shard.offer_offsets[shard.row_offsets] + shard.pair_offsets).max()
        return cls(load, shard.types, work, int(longest))


class ShardSet:
    """Runs the kernel over shards on this machine. Each thread takes an equal share of each shard."""

    def __init__(self, shards: Sequence[KeptShard], threads: int) -> None:
        self.shards = shards
        self._threads = int(np.clip(sum(int(s.work[-1]) for s in shards) // _THREAD_WORK, 1, threads))
        shares = np.linspace(0, 1, self._threads + 1)
        self._cuts = [np.searchsorted(shard.work, shares * shard.work[-1]).tolist() for shard in shards]
        self._starts = np.cumsum([0, *(len(shard.types) for shard in shards)]).tolist()
        self._types = np.concatenate([shard.types for shard in shards])
        self._scratch = (kernel.SCRATCH_ROWS, max(shard.longest for shard in shards) // 16 * 16 + 16)

    def __call__(self, query: Query) -> Sums:
        u, v, left, right, view, curvature = query
        width, dtype = left.shape[1], u.dtype
        segment_sums = aligned_zeros((len(self._types), width), dtype)
        totals = np.empty((len(self._types), len(kernel.TOTALS)))
        v, right = (_aligned(v),) * 2 if right is v else (_aligned(v), _aligned(right))

        def share(thread: int) -> Reals:
            item_sums, scratch = aligned_zeros(right.shape, dtype), np.empty(self._scratch, dtype)
            for shard, cuts, start in zip(self.shards, self._cuts, self._starts, strict=False):
                part = shard.load(), cuts[thread], cuts[thread + 1], view, curvature
                kernel.sweep(
                    *part, u, v, left, right, segment_sums[start:], item_sums, totals[start:], scratch
                )
            return item_sums

        rows = np.zeros((len(u) + len(v), width), dtype)
        for item_sums in in_parallel(share, range(self._threads)):
            rows[len(u) :] += item_sums
        kernel.add_segments(rows, self._types, segment_sums)
        return Sums(rows, self._types, totals)


def _aligned(matrix: Reals) -> Reals:
    copy = aligned_zeros(matrix.shape, matrix.dtype)
    copy[:] = matrix
    return copy
