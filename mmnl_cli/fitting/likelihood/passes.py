"""The seam between estimators and wherever the log is kept: one pass of the kernel over all shards."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from mmnl_cli.arrays import Floats, Reals
from mmnl_cli.fitting.likelihood.folds import Folds
from mmnl_cli.fitting.likelihood.kernel import Shard
from mmnl_cli.fitting.likelihood.shelf_kernel import ShelfShard
from mmnl_cli.fitting.likelihood.summary import LogSummary


class Query(NamedTuple):
    """What a pass computes. `kernel.sweep` says what the fields mean."""

    u: Reals
    v: Reals
    left: Reals
    right: Reals
    fold: int
    curvature: bool
    pooled: bool = False  # see `Likelihood.gradient`


class Sums(NamedTuple):
    """What a pass returns."""

    rows: Reals  # (types + options + features, width)
    loss: float  # the negative log-likelihood, summed over observations


class Scores(NamedTuple):
    """How one fit sees a shard."""

    log_sums: Floats  # (rows,) log Σ exp(utility)
    choices: Floats  # (choices,) log probabilities; empty if the shard holds nothing out


class Segments(NamedTuple):
    """Totals for parts of the log, each of one type. A type may have several."""

    types: NDArray[np.int32]  # (segments,)
    totals: Floats  # (segments, totals)


Factors = tuple[Reals, Reals]  # u and v
AnyShard = Shard | ShelfShard
# From a shard to its (segments, totals), which must be such that those of one type may be added up.
# It may run on a worker, and reads only what both layouts have.
Summarise = Callable[[Any, Sequence[Scores]], Floats]


class Shards(Protocol):
    """A log, wherever it is kept."""

    def sweep(self, query: Query) -> Sums:
        """One pass of `kernel.sweep`."""

    def score(self, fits: Sequence[Factors], summarise: Summarise) -> Segments:
        """A pass of `kernel.score` for each of the fits, whose results are summed up a shard at a time."""


@dataclass
class Likelihood:
    """All that an estimator sees of the log, whether that is in memory, on disk or on a cluster."""

    summary: LogSummary
    folds: Folds
    shards: Shards
    affordable_rank: int  # the highest that fits in memory
    passes: int = 0

    def gradient(self, matrix: Reals, fold: int = 0, *, pooled: bool = False) -> Sums:
        """The loss on the log without `fold`, and its gradient in the (rows, width) matrix of factors.

        `pooled` promises that all types' rows of `matrix` are equal, and that theirs of the gradient will not
        be used. One row can then stand for all who met a shelf.
        """
        return self._sweep(matrix, matrix, fold, curvature=False, pooled=pooled)

    def multiply(self, matrix: Reals, by: Reals, fold: int = 0, *, curvature: bool = False) -> Sums:
        """Products with D, the loss's derivative at `matrix` in each (type, row of V) utility.

        With `curvature`, D is the second derivative. `by` has the same rows as `matrix`, in any padded width.
        The result has D @ its rows of V for the types, and then Dᵀ @ its rows of U.
        """
        return self._sweep(matrix, by, fold, curvature=curvature, pooled=False)

    def score(self, matrices: Sequence[Reals], summarise: Summarise, fold: int = 0) -> Segments:
        """Each segment's totals, as `summarise` makes them of how these fits see its rows and choices.

        The fits were made without `fold`.
        """
        self.passes += len(matrices)
        return self.shards.score([self.utility_sides(matrix, fold) for matrix in matrices], summarise)

    def utility_sides(self, matrix: Reals, fold: int = 0) -> Factors:
        """The u and v whose product is the utilities, for a matrix that was fitted without `fold`."""
        return self._sides(matrix)

    def _sweep(self, matrix: Reals, by: Reals, fold: int, *, curvature: bool, pooled: bool) -> Sums:
        self.passes += 1
        u, v = self.utility_sides(matrix, fold)
        left, right = (u, v) if by is matrix else self._sides(by)
        return self.shards.sweep(Query(u, v, left, right, fold, curvature, pooled))

    def _sides(self, matrix: Reals) -> Factors:
        return matrix[self.summary.type_rows], matrix[self.summary.v_rows]
