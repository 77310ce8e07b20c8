"""The seam between estimators and wherever the log is kept: one pass of the kernel over all shards."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from mmnl_cli.arrays import Floats, Reals
from mmnl_cli.compiled.threads import in_parallel
from mmnl_cli.compiled.vectors import aligned_zeros
from mmnl_cli.fitting.likelihood import kernel
from mmnl_cli.fitting.likelihood.folds import Folds
from mmnl_cli.fitting.likelihood.kernel import Shard
from mmnl_cli.fitting.likelihood.summary import Census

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
    loss: float  # the negative log-likelihood, summed over observations


class Scores(NamedTuple):
    """How one fit sees a shard."""

    log_sums: Floats  # (rows,) log Σ exp(utility)
    choices: Floats  # (choices,) log probabilities; empty if the shard holds nothing out


class Segments(NamedTuple):
    """Totals for each segment of the log."""

    types: NDArray[np.int32]  # (segments,)
    totals: Floats  # (segments, totals)


Factors = tuple[Reals, Reals]  # u and v
Summarise = Callable[[Shard, Sequence[Scores]], Floats]  # to (segments, totals); it may run on a worker


class Shards(Protocol):
    """A log, wherever it is kept."""

    def sweep(self, query: Query) -> Sums:
        """One pass of `kernel.sweep`."""

    def score(self, fits: Sequence[Factors], summarise: Summarise) -> Segments:
        """A pass of `kernel.score` for each of the fits, whose results are summed up a shard at a time."""


@dataclass
class Likelihood:
    """All that an estimator sees of the log, whether that is in memory, on disk or on a cluster."""

    census: Census
    folds: Folds
    shards: Shards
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
        left, right = (u, v) if by is factors else (by[:split], by[split:])
        return self.shards.sweep(Query(u, v, left, right, view, curvature))

    def score(self, matrices: Sequence[Reals], summarise: Summarise) -> Segments:
        """Totals of how each of these fits sees each row and choice."""
        self.passes += len(matrices)
        split = self.census.types.stop
        return self.shards.score([(matrix[:split], matrix[split:]) for matrix in matrices], summarise)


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

    def sweep(self, query: Query) -> Sums:
        """See `Shards`."""
        u, v, left, right, view, curvature = query
        width, dtype = left.shape[1], u.dtype
        segment_sums = aligned_zeros((len(self._types), width), dtype)
        losses = np.empty(len(self._types))
        v, right = (_aligned(v),) * 2 if right is v else (_aligned(v), _aligned(right))

        def share(thread: int) -> Reals:
            item_sums, scratch = aligned_zeros(right.shape, dtype), np.empty(self._scratch, dtype)
            for shard, cuts, start in zip(self.shards, self._cuts, self._starts, strict=False):
                part = shard.load(), cuts[thread], cuts[thread + 1], view, curvature
                kernel.sweep(
                    *part, u, v, left, right, segment_sums[start:], item_sums, losses[start:], scratch
                )
            return item_sums

        rows = np.zeros((len(u) + len(v), width), dtype)
        for item_sums in in_parallel(share, range(self._threads)):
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
        scores = Scores(np.empty(shard.row_weights.shape[1]), np.empty(len(shard.choice_offers)))

        def share(thread: int) -> None:
            kernel.score(
                shard, cuts[thread], cuts[thread + 1], u, v, *scores, np.empty(self._scratch, u.dtype)
            )

        in_parallel(share, range(self._threads))
        return scores


def _aligned(matrix: Reals) -> Reals:
    copy = aligned_zeros(matrix.shape, matrix.dtype)
    copy[:] = matrix
    return copy
