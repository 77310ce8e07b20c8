"""Purchase incidence: whether a visit buys in a category at all, as the upper level of a nested logit.

With I the inclusive value of the category's offers, log Σ exp(utility), the log odds of a purchase are

    λ I + (1 − λ) anchor + the store's level + the season's level

λ is the *dissimilarity* (McFadden, 1978). At 1, no purchase competes like any item. Towards 0, the range and
its prices decide only which item is bought. The *anchor* is about the inclusive value of the type's usual
offers, at which λ makes no difference. It is worked out as the utility of one more item.

So that a plain logit comes close, a type's intercept includes the mean level of its usual store. That part,
the type's `store_level`, is taken off again here.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.model.rows import Rows, with_zero_row

LEAST_DISSIMILARITY = 0.05


@dataclass(frozen=True)
class Incidence:
    """The terms of whether a visit buys, for each of a model's categories.

    A category, a store or a type's row that is one past the last stands for an unknown one.
    """

    dissimilarities: Floats  # (categories,)
    errors: Floats  # (categories,) their posterior standard deviations
    own_errors: Floats  # (categories,) standard errors from each one's own rows; infinite if it has none
    anchors: Rows  # one for each category
    anchor_factors: Floats  # (categories, category rank)
    stores: pl.Series  # ids
    store_levels: Floats  # (categories, stores)
    usual_stores: Integers  # (types,) where each makes most of its visits
    times: Floats  # (periods,) rising: when each starts. They go on beyond the log's end
    season_levels: Floats  # (categories, periods) 0 in the log's last period

    def levels(
        self,
        categories: Integers | int,
        types: Integers,
        stores: Integers | None = None,
        times: Floats | None = None,
    ) -> Floats:
        """Return what store and season add to the log odds of some visits.

        A visit is to its type's usual store, unless `stores` has a known one. Without a time, it is now.
        """
        levels = np.zeros(len(types))
        if len(self.stores):
            usual = np.append(self.usual_stores, len(self.stores))[types]
            if stores is not None:
                usual = np.where(stores < len(self.stores), stores, usual)
            levels = self._padded_levels[categories, usual]
        return np.asarray(levels if times is None else levels + self.season_at(categories, times))

    @cached_property
    def _padded_levels(self) -> Floats:
        return np.pad(self.store_levels, (0, 1))

    def season_at(self, categories: Integers | int, times: Floats) -> Floats:
        """Return the season's level in each category at the time beside it, or 0 if that is unknown."""
        if not len(self.times):
            return np.zeros(len(times))
        periods = (np.searchsorted(self.times, times, side="right") - 1).clip(min=0)
        return np.isfinite(times) * with_zero_row(self.season_levels)[categories, periods]

    def of_category(self, category: int, anchor: Rows) -> Self:
        """Keep one category, for a view in which this is its anchor."""
        kept = slice(category, category + 1)
        return replace(
            self,
            dissimilarities=self.dissimilarities[kept],
            errors=self.errors[kept],
            own_errors=self.own_errors[kept],
            anchors=anchor,
            anchor_factors=np.zeros((1, 0)),
            store_levels=self.store_levels[kept],
            season_levels=self.season_levels[kept],
        )

    def with_types_at(self, new_rows: Integers, count: int) -> Self:
        """Follow the model's types to their (old types,) new rows. The rest of `count` have no store."""
        usual_stores = np.full(count, len(self.stores))
        usual_stores[new_rows] = self.usual_stores
        return replace(self, usual_stores=usual_stores)
