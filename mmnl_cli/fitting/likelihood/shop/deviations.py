"""Passes over a log in which each category departs from what all have in common.

In the shards of such a log, each category has rows of V of its own for the features. They come after the
options', category by category. An estimator sees one row for each feature, and nothing of the deviations.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self, cast

import numpy as np

from mmnl_cli.arrays import Codes, Flags, Floats, Reals
from mmnl_cli.fitting.likelihood.passes import Factors, Likelihood, Query, Segments, Shards, Summarise, Sums


class Members(NamedTuple):
    """Types in categories. Each array is (members,)."""

    types: Codes
    categories: Codes


class CategoryShards(Shards, Protocol):
    """Shards of shelves, each of which has a category."""

    def score_categories(self, fits: Sequence[Factors], summarise: Summarise) -> Segments:
        """As `score`, but the segments' `types` are categories."""

    def by_member(self, categories: Flags) -> tuple["CategoryShards", Members]:
        """The shelves of the marked categories, with members in the place of types."""


@dataclass(frozen=True)
class Deviations:
    """What a category adds to the intercepts, in the kernel's units."""

    options: Floats  # (options,)
    coefficients: Floats  # (categories, features)
    # (features,) the variance of the mean over categories, which the common coefficient stands for
    variances_of_means: Floats


@dataclass(frozen=True)
class DeviatingShards:
    """See `CategoryShards`. The deviations are held fixed."""

    shards: CategoryShards  # with each category's rows of V
    deviations: Deviations

    def sweep(self, query: Query) -> Sums:
        """See `Shards`."""
        v = self._with_deviations(query.u, query.v)
        right = v if query.right is query.v else self._repeated(query.right)
        sums = self.shards.sweep(query._replace(v=v, right=right))
        first_feature = len(query.u) + len(self.deviations.options)
        of_categories = sums.rows[first_feature:].reshape(*self.deviations.coefficients.shape, right.shape[1])
        rows = sums.rows[: len(query.u) + len(query.v)]
        rows[first_feature:] = of_categories.sum(axis=0, dtype=float)
        return Sums(rows, sums.loss)

    def score(self, fits: Sequence[Factors], summarise: Summarise) -> Segments:
        """See `Shards`."""
        return self.shards.score([(u, self._with_deviations(u, v)) for u, v in fits], summarise)

    def score_categories(self, fits: Sequence[Factors], summarise: Summarise) -> Segments:
        """See `CategoryShards`."""
        return self.shards.score_categories([(u, self._with_deviations(u, v)) for u, v in fits], summarise)

    def by_member(self, categories: Flags) -> tuple[Self, Members]:
        """See `CategoryShards`."""
        shards, members = self.shards.by_member(categories)
        return replace(self, shards=shards), members

    def _repeated(self, v: Reals) -> Reals:
        options = len(self.deviations.options)
        return np.vstack([v[:options], np.tile(v[options:], (len(self.deviations.coefficients), 1))])

    def _with_deviations(self, u: Reals, v: Reals) -> Reals:
        intercept = np.flatnonzero(u[0])[-1]  # the column of ones, after which there is only padding
        repeated = self._repeated(v)
        repeated[:, intercept] += np.append(self.deviations.options, self.deviations.coefficients)
        return repeated


def without_deviations(packed: Likelihood) -> Likelihood:
    """What a store gives for a log with categories, made ready for a first fit."""
    summary = packed.summary
    assert summary.categories is not None
    features = len(summary.feature_names)
    coefficients = np.zeros((len(summary.categories), features))
    deviations = Deviations(np.zeros(summary.option_count), coefficients, np.zeros(features))
    return replace(packed, shards=DeviatingShards(cast(CategoryShards, packed.shards), deviations))


def deviating_shards(likelihood: Likelihood) -> DeviatingShards:
    """The shards of a log with categories."""
    assert isinstance(likelihood.shards, DeviatingShards)
    return likelihood.shards
