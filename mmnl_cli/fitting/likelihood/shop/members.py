"""A log as its categories' own factors see it: with *members*, types in one category, in the place of types.

Items of different categories are different rows of V, and a member meets only one category's. So one set of
columns gives every category factors of its own. What the categories share is held fixed, in further columns.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats, Integers, Reals
from mmnl_cli.fitting.likelihood.counts import ItemCounts, ItemValues, TypeCounts
from mmnl_cli.fitting.likelihood.passes import Factors, Likelihood, Query, Scores, Sums
from mmnl_cli.fitting.likelihood.shelf_kernel import ShelfShard
from mmnl_cli.fitting.likelihood.shop.deviations import Members, deviating_shards
from mmnl_cli.fitting.likelihood.summary import LogSummary


@dataclass(kw_only=True)
class MemberLikelihood(Likelihood):
    """The likelihood of some categories. Its summary has only their members and their items."""

    members: Members
    v_rows: Integers  # the whole log's row of V for each of the summary's
    shared: list[Factors]  # fitted to the whole log, then without each fold; with a row of U for each member

    @classmethod
    def of(cls, whole: Likelihood, categories: Flags, shared: Sequence[Reals]) -> Self:
        """For the marked categories. `shared` has a matrix for the whole log, and then one for each fold."""
        summary = whole.summary
        assert summary.categories is not None
        shards, members = deviating_shards(whole).by_member(categories)
        segments = shards.score([], _observations)
        observations = np.bincount(segments.types, segments.totals[:, 0]).astype(float)
        items = np.flatnonzero(categories[summary.categories.of_items])
        others = np.arange(len(summary.item_ids), summary.row_count - len(summary.type_ids))
        return cls(
            summary=_member_summary(summary, members, observations, items),
            folds=whole.folds,
            shards=shards,
            affordable_rank=whole.affordable_rank,
            passes=whole.passes,
            members=members,
            v_rows=np.append(items, others),
            shared=[(matrix[members.types], matrix[summary.v_rows]) for matrix in shared],
        )

    def utility_sides(self, matrix: Reals, fold: int = 0) -> Factors:
        """With the columns that were fitted without this fold, so that nothing of it leaks in."""
        own = self._sides(matrix)
        shared = self.shared[fold]
        return np.hstack([own[0], shared[0]]), np.hstack([own[1], shared[1]])

    def _sides(self, matrix: Reals) -> Factors:
        u, own_v = super()._sides(matrix)
        v = np.zeros((len(self.shared[0][1]), matrix.shape[1]), matrix.dtype)
        v[self.v_rows] = own_v
        return u, v

    def _sweep(self, matrix: Reals, by: Reals, fold: int, *, curvature: bool, pooled: bool) -> Sums:
        """Never pooled, since members differ in the shared columns."""
        self.passes += 1
        sums = self.shards.sweep(Query(*self.utility_sides(matrix, fold), *self._sides(by), fold, curvature))
        sums.rows[self.summary.v_rows] = sums.rows[len(self.members.types) + self.v_rows]
        return Sums(sums.rows[: self.summary.row_count], sums.loss)


def _observations(shard: ShelfShard, _: Sequence[Scores]) -> Floats:
    return shard.row_weights[0][:, None]


def _member_summary(whole: LogSummary, members: Members, observations: Floats, items: Integers) -> LogSummary:
    assert whole.categories is not None
    counts = copy.copy(whole.counts)
    unknown = np.zeros(len(observations))
    squared_weights = observations * whole.type_weights[members.types]
    counts.types = TypeCounts(observations, squared_weights, first_seen=unknown, unlogged=unknown)
    counts.items = ItemCounts(*(column[items] for column in whole.counts.items))
    counts.values = ItemValues(*(column[items] for column in whole.counts.values))
    # The shards were packed with the whole log's scales, which this keeps.
    within = counts.features.within * counts.items.offered.sum() / whole.offered.sum()
    counts.features = counts.features._replace(within=within)
    counts.no_purchases = max(observations.sum() - counts.items.chosen.sum(), 0.0)
    return replace(
        whole,
        type_ids=pl.int_range(len(observations), eager=True),
        item_ids=whole.item_ids.gather(items),
        counts=counts,
        categories=replace(whole.categories, of_items=whole.categories.of_items[items]),
    )
