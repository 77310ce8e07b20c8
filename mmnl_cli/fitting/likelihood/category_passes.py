"""Passes over a log with categories.

Each category has *deviations*: its own additions to the items' intercepts and the features' coefficients.
So in the shards, each category has rows of V of its own for the features, which come after the options'.
`DeviatingShards` hides that: an estimator sees one row for each feature, and the deviations are held fixed.

A category can have factors of its own too. A *member* is a type in one category, and `MemberLikelihood` has
members in the place of types. Items of different categories are different rows of V, and a member meets only
one category's, so one set of columns gives every category its own factors.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Protocol, Self, cast

import numpy as np
import polars as pl

from mmnl_cli.arrays import Codes, Flags, Floats, Integers, Reals, offsets_of
from mmnl_cli.fitting.likelihood.choice_set_kernel import ChoiceSetShard
from mmnl_cli.fitting.likelihood.log_counts import ItemCounts, ItemValues, TypeCounts
from mmnl_cli.fitting.likelihood.log_summary import LogSummary
from mmnl_cli.fitting.likelihood.passes import (
    Factors,
    GroupTotals,
    Likelihood,
    MixtureSums,
    Query,
    Scores,
    Shards,
    Summarise,
    Sums,
    Tabulate,
)
from mmnl_cli.model.purchase_history import DENSE_FEATURES
from mmnl_cli.model.rows import pair_keys, split_keys


class Members(NamedTuple):
    """Types in categories. Each array is (members,)."""

    types: Codes
    categories: Codes


class CategoryShards(Shards, Protocol):
    """Shards in which each choice set has a category."""

    def by_member(self, categories: Flags) -> tuple["CategoryShards", Members]:
        """Return the marked categories' part of the log, with members in the place of types."""


@dataclass(frozen=True)
class Deviations:
    """What the categories add to the intercepts, in the kernel's units."""

    options: Floats  # (options,)
    coefficients: Floats  # (categories, features)
    # (features,) the variance of the mean over categories, which the common coefficient stands for
    variances_of_means: Floats


@dataclass(frozen=True)
class DeviatingShards:
    """`CategoryShards` that add fixed deviations to every fit, except to a feature whose row is all 0."""

    shards: CategoryShards  # with each category's rows of V
    deviations: Deviations

    def sweep(self, query: Query) -> Sums:
        sums = self.shards.sweep(self._deviating(query))
        width = sums.rows.shape[1]
        first_feature = len(query.u) + len(self.deviations.options)
        of_categories = sums.rows[first_feature:].reshape(*self.deviations.coefficients.shape, width)
        rows = sums.rows[: len(query.u) + len(query.v)]
        rows[first_feature:] = of_categories.sum(axis=0, dtype=float)
        return Sums(rows, sums.loss)

    def score(self, queries: Sequence[Query], summarise: Summarise, *, by_category: bool) -> GroupTotals:
        return self.shards.score(list(map(self._deviating, queries)), summarise, by_category=by_category)

    def tabulate(self, queries: Sequence[Query], tabulate: Tabulate) -> pl.DataFrame:
        return self.shards.tabulate(list(map(self._deviating, queries)), tabulate)

    def mix(self, query: Query) -> MixtureSums:
        return self.shards.mix(self._deviating(query))

    def by_member(self, categories: Flags) -> tuple[Self, Members]:
        shards, members = self.shards.by_member(categories)
        return replace(self, shards=shards), members

    def _repeat_features(self, v: Reals) -> Reals:
        options = len(self.deviations.options)
        return np.vstack([v[:options], np.tile(v[options:], (len(self.deviations.coefficients), 1))])

    def _deviating(self, query: Query) -> Query:
        intercept = np.flatnonzero(query.u[0])[-1]  # the column of ones, after which there is only padding
        v = self._repeat_features(query.v)
        is_on = query.v[len(self.deviations.options) :].any(axis=1)
        v[:, intercept] += np.append(self.deviations.options, self.deviations.coefficients * is_on)
        right = v if query.right is query.v else self._repeat_features(query.right)
        return query._replace(v=v, right=right)


def without_deviations(packed: Likelihood) -> Likelihood:
    """Make what a store gives for a log with categories ready for a first fit, with deviations of 0."""
    summary = packed.summary
    assert summary.categories is not None
    features = len(summary.feature_names)
    coefficients = np.zeros((len(summary.categories), features))
    deviations = Deviations(np.zeros(summary.option_count), coefficients, np.zeros(features))
    return replace(packed, shards=DeviatingShards(cast(CategoryShards, packed.shards), deviations))


def deviating_shards(likelihood: Likelihood) -> DeviatingShards:
    """Return the shards of a log with categories."""
    assert isinstance(likelihood.shards, DeviatingShards)
    return likelihood.shards


@dataclass(kw_only=True)
class MemberLikelihood(Likelihood):
    """The likelihood of some categories' own factors. Its summary has only their members and their items.

    The factors that all categories share are held fixed, in further columns.
    """

    members: Members
    v_rows: Integers  # the whole log's row of V for each of the summary's
    shared: list[Factors]  # fitted to the whole log, then without each fold; with a row of U for each member

    @classmethod
    def of(cls, whole: Likelihood, categories: Flags, shared: Sequence[Reals]) -> Self:
        """Build it for the marked categories. `shared` has a matrix for the whole log and for each fold."""
        summary = whole.summary
        assert summary.categories is not None
        shards, members = deviating_shards(whole).by_member(categories)
        (observations,) = shards.score([], _row_weights, by_category=False).by_group()
        items = np.flatnonzero(categories[summary.categories.of_items])
        others = np.arange(len(summary.item_ids), summary.row_count - len(summary.type_ids))
        return cls(
            summary=_member_summary(summary, members, observations, items),
            folds=whole.folds,
            shards=shards,
            affordable_rank=whole.affordable_rank,
            passes=whole.passes,
            fixed=whole.fixed,
            members=members,
            v_rows=np.append(items, others),
            shared=[(matrix[members.types], matrix[summary.v_rows]) for matrix in shared],
        )

    def utility_sides(self, matrix: Reals, fold: int = 0) -> Factors:
        """Add the shared columns that were fitted without this fold, so that nothing of it leaks in."""
        own = self._sides(matrix)
        shared = self.shared[fold]
        return np.hstack([own[0], shared[0]]), np.hstack([own[1], shared[1]])

    def _sides(self, matrix: Reals) -> Factors:
        u, own_v = super()._sides(matrix)
        v = np.zeros((len(self.shared[0][1]), matrix.shape[1]), matrix.dtype)
        v[self.v_rows] = own_v
        return u, v

    def _sweep(self, matrix: Reals, by: Reals, fold: int, *, curvature: bool, pooled: bool) -> Sums:
        """Make a pass that is never pooled, since members differ in the shared columns."""
        self.passes += 1
        sums = self.shards.sweep(
            self.query(self.utility_sides(matrix, fold), self._sides(by), fold, curvature)
        )
        sums.rows[self.summary.v_rows] = sums.rows[len(self.members.types) + self.v_rows]
        return Sums(sums.rows[: self.summary.row_count], sums.loss)


def without_own_history(likelihood: Likelihood, matrix: Reals) -> tuple[Likelihood, Reals]:
    """Return the log and the fit as they would be if no type had bought before."""
    summary = likelihood.summary
    if not summary.derived:
        return likelihood, matrix
    own = len(summary.derived) - len(DENSE_FEATURES)  # these features are the last

    def cleared(rows: Reals) -> Reals:
        return np.pad(rows[:-own], ((0, own), (0, 0)))

    if isinstance(likelihood, MemberLikelihood):
        likelihood = replace(likelihood, shared=[(u, cleared(v)) for u, v in likelihood.shared])
    return likelihood, cleared(matrix)


def _row_weights(shard: ChoiceSetShard, _scores: Sequence[Scores]) -> Floats:
    return shard.row_weights[0][:, None]


def _member_summary(whole: LogSummary, members: Members, observations: Floats, items: Integers) -> LogSummary:
    assert whole.categories is not None
    counts = copy.copy(whole.counts)
    unknown = np.zeros(len(observations))
    squared_weights = observations * whole.type_weights[members.types]
    counts.types = TypeCounts(observations, squared_weights, unknown, unknown, unknown, unknown)
    counts.items = ItemCounts(*(column[items] for column in whole.counts.items))
    counts.values = ItemValues(*(column[items] for column in whole.counts.values))
    # The shards were packed with the whole log's feature scales, which this keeps.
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


def count_members(likelihood: Likelihood) -> Floats:
    """Return (2, categories): each category's members, and their purchases after the first."""
    summary = likelihood.summary
    assert summary.categories is not None
    count = partial(_members_and_repeats, survey=summary.weights == "survey")
    return likelihood.score([], count, by_category=True).by_group(len(summary.categories))


def _members_and_repeats(shard: ChoiceSetShard, _scores: Sequence[Scores], *, survey: bool) -> Floats:
    """Return (rows, 2): in each member's first row, 1 and its purchases after the first."""
    _, firsts, members = np.unique(_member_keys(shard), return_index=True, return_inverse=True)
    purchases = np.bincount(
        members[shard.choice_rows], shard.is_purchase * (1.0 if survey else shard.choice_weights[0])
    )
    totals = np.zeros((len(members), 2))
    totals[firsts, 0] = 1
    totals[firsts, 1] = (purchases - 1).clip(min=0)
    return totals


def member_shards(
    loads: Sequence[Callable[[], ChoiceSetShard]], categories: Flags
) -> tuple[Iterator[ChoiceSetShard], Members]:
    """Return the marked categories' parts of the shards, and the members that their types now stand for."""
    found = [np.unique(_member_keys(load())[categories[load().row_categories]]) for load in loads]
    keys = np.unique(np.concatenate(found))
    parts = (_of_categories(load(), categories) for load, own in zip(loads, found, strict=True) if len(own))
    shards = (
        part._replace(types=np.searchsorted(keys, _member_keys(part)).astype(np.int32)) for part in parts
    )
    member_categories, types = split_keys(keys)
    return shards, Members(types, member_categories)


def _member_keys(shard: ChoiceSetShard) -> Integers:
    """Return each row's category and type as one number."""
    return pair_keys(shard.row_categories, shard.types)


def _of_categories(shard: ChoiceSetShard, categories: Flags) -> ChoiceSetShard:
    """Keep the rows of the marked categories. The choice sets stay as they are."""
    tiles = categories[shard.categories[shard.tile_sets]]
    rows = tiles.repeat(np.diff(shard.tile_offsets))
    entries = tiles.repeat(np.diff(shard.personal_offsets))
    choices = rows.repeat(np.diff(shard.choice_offsets))
    unit_weights = shard.choice_unit_weights
    return shard._replace(
        tile_sets=shard.tile_sets[tiles],
        tile_offsets=offsets_of(np.diff(shard.tile_offsets)[tiles]),
        personal_offsets=offsets_of(np.diff(shard.personal_offsets)[tiles]),
        personal_places=shard.personal_places[entries],
        personal_values=shard.personal_values[entries],
        types=shard.types[rows],
        row_weights=shard.row_weights.compress(rows, axis=1),
        row_values=shard.row_values.compress(rows, axis=1),
        choice_offsets=offsets_of(np.diff(shard.choice_offsets)[rows]),
        choice_places=shard.choice_places[choices],
        choice_weights=shard.choice_weights.compress(choices, axis=1),
        choice_unit_weights=unit_weights[choices] if len(unit_weights) else unit_weights,
    )
