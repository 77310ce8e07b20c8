"""The interface between the estimators and the log, wherever that is kept.

    loss = Σ over observations of weight × (log Σ over offers of exp(utility) − the utility of the choice)

Under the nested rule of `model/incidence.py`, the utility of no purchase is first raised by (1 − λ) × the
items' inclusive value, and lowered by the levels of store and season. The same formula then holds.

A *pass* reads the whole log once. The log is kept in *shards*: parts that are small enough to index in
memory, and that can be spilled to disk or held by a cluster's worker. Within a shard,

- a *choice set* is an assortment with the values of its features and sampling offsets;
- a *row* stands for all of one type's observations of one choice set, and has a weighted list of choices;
- a *block* is a run of rows of one type.

`type_kernel.py` and `choice_set_kernel.py` each lay out a shard in their own way, and compute the same sums.
Their arithmetic has the precision of the factors, float32 as a rule. Losses are summed in float64.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mmnl_cli.arrays import Codes, Flags, Floats, Integers, Reals
from mmnl_cli.compiled.simd import padded
from mmnl_cli.fitting.likelihood.folds import Folds
from mmnl_cli.fitting.likelihood.log_summary import LogSummary
from mmnl_cli.fitting.likelihood.mixture_kernel import NO_MIXTURE, Mixture
from mmnl_cli.fitting.likelihood.purchase_rates import PurchaseRates

_MOST_INCLUSIVE_VALUE = 600  # in size, so that weighted sums of its exponential fit in float64

Factors = tuple[Reals, Reals]  # u and v


class FixedTerms(NamedTuple):
    """What a pass takes as given, beside the factors. An empty array stands for none.

    Stores and periods are numbered as in `occasions.py`, and a log without categories has one.
    """

    dissimilarities: Floats = np.zeros(0)  # (categories,) λ
    store_levels: Floats = np.zeros((0, 0))  # (categories, stores + 1) of the log odds of a purchase
    season_levels: Floats = np.zeros((0, 0))  # (categories, periods + 1)
    slopes: Floats = np.zeros((0, 0))  # (items, features of columns) each item's own, by choice set only
    period_weights: Floats = np.zeros(0)  # (periods + 1,) to multiply the rows' weights by, except in scores


NO_FIXED_TERMS = FixedTerms()


class Query(NamedTuple):
    """What a pass computes: the loss at the utilities u vᵀ, and two products with its derivative.

    Let D, of shape (types, rows of V), be the loss's derivative in u vᵀ. For an option, that is the type's
    expected less its observed choices of it. For a feature, u · v is the type's sensitivity to it. The pass
    gives D right and Dᵀ left without forming D. With `left` = u and `right` = v, these are the gradient.
    """

    u: Reals
    v: Reals
    left: Reals
    right: Reals
    fold: int  # to leave out, or 0 for none
    curvature: bool  # whether D is the second derivative instead
    pooled: bool = False  # see `Likelihood.gradient`
    fixed: FixedTerms = NO_FIXED_TERMS
    of_slopes: bool = False  # see `Likelihood.slope_gradient`
    mixture: Mixture = NO_MIXTURE  # see `Likelihood.mix`


class Sums(NamedTuple):
    """The result of a `Query`."""

    rows: Reals  # (types + options + features, width): D right, and then Dᵀ left
    loss: float  # the negative log-likelihood, summed over observations


class MixtureSums(NamedTuple):
    """The loss under hidden segments, and its derivatives in the first four fields of a `Mixture`."""

    loss: float
    offsets: Floats
    log_shares: Floats
    levels: Floats
    scales: Floats
    rows: float  # that a pass at a stride of 1 works on, which are few if many observations are alike

    @classmethod
    def total(cls, parts: Iterable[Sequence[Any]]) -> Self:
        return cls._make(np.sum(terms, axis=0, dtype=float) for terms in zip(*parts, strict=True))


class Scores(NamedTuple):
    """What one fit makes of a shard."""

    inclusive_values: Floats  # (rows,) log Σ exp(utility); under the nested rule, over the items alone
    log_odds: Floats  # (rows,) of a purchase, with any sampling offset; only under the nested rule
    choices: Floats  # (choices,) log probabilities; empty if the log has no folds


class GroupTotals(NamedTuple):
    """Totals for parts of the log, each of one type or one category. A group may have several parts."""

    groups: Codes  # (parts,)
    totals: Floats  # (parts, totals)

    def by_group(self, count: int = 0) -> Floats:
        """Add up the parts, to give (totals, groups) for at least `count` groups."""
        return np.array([np.bincount(self.groups, column, count) for column in self.totals.T], float)


class Shard(Protocol):
    """What a shard has in every layout. Weights come for the whole log, and then without each fold."""

    types: Codes  # (blocks,)
    row_offsets: NDArray[np.integer]  # (blocks + 1,)
    row_weights: Floats  # (1 + folds, rows)
    choice_offsets: NDArray[np.integer]  # (blocks + 1,)
    choice_weights: Floats  # (1 + folds, choices)
    choice_unit_weights: NDArray[np.float32]  # (choices,) of one independent choice; empty without folds

    @property
    def row_occasions(self) -> Codes:
        """(rows, 2) the period and the store of each row."""

    @property
    def row_categories(self) -> Codes:
        """(rows,) the category of each row, which is 0 in a log that has none."""

    @property
    def choice_rows(self) -> Integers:
        """(choices,) the row of each choice."""

    @property
    def choice_options(self) -> Integers:
        """(choices,) the row of V that each is of."""

    @property
    def is_purchase(self) -> Flags:
        """(choices,) whether each is an item, in a log that has no purchase."""


# From a shard and each fit's scores of it to (blocks, totals), which get added up. It may run on a worker.
Summarise = Callable[[Any, Sequence[Scores]], Floats]
# The same, to a small table. The tables of all shards are put one below the other.
Tabulate = Callable[[Any, Sequence[Scores]], pl.DataFrame]


class Shards(Protocol):
    """All the shards of a log."""

    def sweep(self, query: Query) -> Sums:
        """Answer the query in one pass."""

    def mix(self, query: Query) -> MixtureSums:
        """Answer a query that has a mixture."""

    def score(self, queries: Sequence[Query], summarise: Summarise, *, by_category: bool) -> GroupTotals:
        """Score each shard with each query, and total what `summarise` makes of that by type or category."""

    def tabulate(self, queries: Sequence[Query], tabulate: Tabulate) -> pl.DataFrame:
        """Score each shard with each query, and gather what `tabulate` makes of that."""


@dataclass
class Likelihood:
    """All that an estimator sees of the log, whether that is in memory, on disk or on a cluster.

    A `matrix` is a fit's factors, with the rows that `LogSummary` describes and a padded width.
    """

    summary: LogSummary
    folds: Folds
    shards: Shards
    affordable_rank: int  # the highest that fits in memory
    passes: int = 0  # made so far
    fixed: FixedTerms = NO_FIXED_TERMS
    rates: PurchaseRates | None = None  # which `fixed` has, if it has any
    slope_errors: Floats | None = None  # of those that `fixed` has

    @property
    def affordable_entries(self) -> int:
        """The most that a matrix of factors may have, to fit in memory with its solver."""
        return (self.affordable_rank + 1) * self.summary.row_count

    def nest(self, rates: PurchaseRates) -> None:
        """Follow the nested rule from now on, at these rates."""
        stores, seasons = rates.tables(len(self.summary.calendar))
        self.rates = rates
        self.fixed = self.fixed._replace(
            dissimilarities=rates.dissimilarities, store_levels=stores, season_levels=seasons
        )

    def gradient(self, matrix: Reals, fold: int = 0, *, pooled: bool = False) -> Sums:
        """Return the loss on the log without `fold`, and its gradient in the matrix.

        `pooled` promises that all types' rows of `matrix` are equal, and that theirs of the gradient will not
        be used. The pass can then treat everybody as one type, which is quicker.
        """
        return self._sweep(matrix, matrix, fold, curvature=False, pooled=pooled)

    def multiply(self, matrix: Reals, by: Reals, fold: int = 0, *, curvature: bool = False) -> Sums:
        """Return the products of `Query` at `matrix`, with the U and V of `by` as `left` and `right`."""
        return self._sweep(matrix, by, fold, curvature=curvature, pooled=False)

    def score(
        self, matrices: Sequence[Reals], summarise: Summarise, fold: int = 0, *, by_category: bool = False
    ) -> GroupTotals:
        """Score the log with fits that were made without `fold`, and return the totals of `summarise`."""
        return self.shards.score(self._scoring(matrices, fold), summarise, by_category=by_category)

    def tabulate(self, matrices: Sequence[Reals], tabulate: Tabulate, fold: int = 0) -> pl.DataFrame:
        """Score the log with fits that were made without `fold`, and return the tables of `tabulate`."""
        return self.shards.tabulate(self._scoring(matrices, fold), tabulate)

    def slope_gradient(self, matrix: Reals, fold: int = 0) -> Sums:
        """Return the loss, and its derivatives in each item's intercept and then in its own slopes."""
        self.passes += 1
        columns = 1 + self.fixed.slopes.shape[1]
        shapes = np.zeros((len(matrix), padded(columns)), matrix.dtype)
        query = self.query(self.utility_sides(matrix, fold), self._sides(shapes), fold, False)
        sums = self.shards.sweep(query._replace(of_slopes=True))
        return Sums(sums.rows[self.summary.item_rows, :columns], sums.loss)

    def mix(self, matrix: Reals, mixture: Mixture, fold: int = 0, *, pooled: bool = False) -> MixtureSums:
        """Return the loss on the log without `fold`, where each type is this mixture about its utilities."""
        self.passes += 1
        factors = self._sides(matrix)
        return self.shards.mix(
            self.query(factors, factors, fold, False)._replace(pooled=pooled, mixture=mixture)
        )

    @contextmanager
    def holding(self, fixed: FixedTerms) -> Iterator[None]:
        """Make passes with other fixed terms, for as long as the context lasts."""
        before, self.fixed = self.fixed, fixed
        try:
            yield
        finally:
            self.fixed = before

    def query(self, factors: Factors, by: Factors, fold: int, curvature: bool) -> Query:
        """Make a query with the present fixed terms."""
        return Query(*factors, *by, fold, curvature, fixed=self.fixed)

    def utility_sides(self, matrix: Reals, fold: int = 0) -> Factors:
        """Return the u and v whose product is the utilities, for a matrix that was fitted without `fold`."""
        return self._sides(matrix)

    def _sweep(self, matrix: Reals, by: Reals, fold: int, *, curvature: bool, pooled: bool) -> Sums:
        self.passes += 1
        factors = self.utility_sides(matrix, fold)
        query = self.query(factors, factors if by is matrix else self._sides(by), fold, curvature)
        return self.shards.sweep(query._replace(pooled=pooled))

    def _scoring(self, matrices: Sequence[Reals], fold: int) -> list[Query]:
        self.passes += len(matrices)
        fits = (self.utility_sides(matrix, fold) for matrix in matrices)
        return [self.query(factors, factors, 0, False) for factors in fits]

    def _sides(self, matrix: Reals) -> Factors:
        return matrix[self.summary.type_rows], matrix[self.summary.v_rows]


class InclusiveValues(NamedTuple):
    """Weighted summaries of the logged choice sets' inclusive values, I = log Σ exp(utility).

    A model of purchases alone needs them to place the outside option. Each is (groups,).
    """

    mean: Floats
    standard_deviation: Floats
    harmonic: Floats  # −log of the mean of exp(−I)


def inclusive_values(likelihood: Likelihood, matrix: Reals, *, by_type: bool) -> InclusiveValues:
    """Summarise a fit's inclusive values for each type, or for all as one group."""
    moments = likelihood.score([matrix], _inclusive_value_moments).by_group()
    return _summarised(moments if by_type else moments.sum(axis=1, keepdims=True))


def category_inclusive_values(likelihood: Likelihood, matrix: Reals) -> InclusiveValues:
    """Summarise a fit's inclusive values for each category. One without a choice set gets NaN."""
    assert likelihood.summary.categories is not None
    totals = likelihood.score([matrix], _inclusive_value_moments, by_category=True)
    with np.errstate(invalid="ignore", divide="ignore"):
        return _summarised(totals.by_group(len(likelihood.summary.categories)))


def _inclusive_value_moments(shard: Shard, scores: Sequence[Scores]) -> Floats:
    """Return (blocks, 4): Σ w, Σ w I, Σ w I² and Σ w exp(−I)."""
    values = scores[0].inclusive_values
    inverses = np.exp(-values.clip(-_MOST_INCLUSIVE_VALUE, _MOST_INCLUSIVE_VALUE))
    starts = shard.row_offsets[:-1].astype(np.int64)
    terms = 1, values, values**2, inverses
    return np.column_stack([np.add.reduceat(shard.row_weights[0] * term, starts) for term in terms])


def _summarised(moments: Floats) -> InclusiveValues:
    weight, sums, squares, inverses = moments
    mean = sums / weight
    variance = squares / weight - mean**2
    return InclusiveValues(mean, np.sqrt(variance.clip(min=0)), np.log(weight) - np.log(inverses))
