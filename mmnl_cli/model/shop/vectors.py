"""A model with categories or history, applied to assortments of any categories at once."""

from dataclasses import dataclass, replace

import numpy as np

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.model.history import formulas
from mmnl_cli.model.history.keys import pair_keys
from mmnl_cli.model.model import Model, Trend, Vectors, trend_vectors
from mmnl_cli.model.placement import latest_or_average
from mmnl_cli.model.probabilities import offer_utilities
from mmnl_cli.model.shop.categories import Categories
from mmnl_cli.model.shop.majority import commonest_categories


@dataclass(frozen=True)
class Runs:
    """Assortments, cut wherever the category changes from one offer to the next. Most are not cut at all."""

    types: Integers  # (runs,)
    categories: Integers  # (runs,)
    offsets: Integers  # (runs + 1,)
    items: Integers  # (offers,) rows of `ShopVectors.items`
    values: Floats  # (features, offers) of the columns, and then the personal ones
    row_wide: Floats  # (features, runs)


class ShopVectors:
    """The model as dot products, like `Vectors`, but with a member's vector in place of a type's.

    A member's vector is the type's, then its category factors, then the category's deviations. It is made
    only when it is needed. The category after the last stands for an unknown one, and has nothing of its own.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        features = len(model.all_features)
        categories = model.categories or Categories.single(len(model.items), features)
        self.categories = categories
        shared = replace(model, features=model.all_features).vectors()
        self._types = shared.types
        self._deviations = np.pad(categories.deviations, ((0, 1), (0, 0)))
        vectors = np.hstack([shared.features, categories.feature_factors, np.eye(features)])
        ends = np.cumsum([len(model.features), len(formulas.DENSE), len(formulas.PERSONAL)])
        of_columns, dense, personal, self._row_wide = np.split(vectors, ends)
        self._features = np.vstack([of_columns, personal])

        items = np.pad(np.hstack([shared.items[:-1], categories.item_factors]), ((0, 0), (0, features)))
        if model.history is not None:
            state = model.history.state
            items += state.dense.T @ dense
            self._state = replace(state, rates=np.append(state.rates, 0))
            self._pairs = np.append(pair_keys(state.personal_types, state.personal_items), np.iinfo(int).max)
        further = ((0, 0), (0, items.shape[1] - shared.items.shape[1]))
        averages = self._means(items - np.pad(trend_vectors(model.items), further), np.ones(len(items)))
        self.items = np.vstack([items, averages])  # one for each category, which stands for its unseen items
        self._trend = None
        if model.has_trend:
            of_columns_alone = np.pad(trend_vectors(model.features), ((0, len(personal)), further[1]))
            self._trend = Trend(len(items), of_columns_alone)
        sold = np.nan_to_num(model.items.detail("chosen")) + 1
        self._typical_offers = self._means(items + latest_or_average(model) @ of_columns, sold)

    def categories_of(self, offsets: Integers, items: Integers) -> Integers:
        """The category that most of each assortment's items are in, of those that are in one."""
        unknown = len(self.categories)
        of_offers: Integers = np.append(self.categories.of_items, unknown)[items]
        return commonest_categories(of_offers, offsets, unknown)

    def runs(
        self,
        types: Integers,
        offsets: Integers,
        items: Integers,
        feature_values: Floats,
        categories: Integers,
    ) -> Runs:
        """Look up the history of some assortments, which are given as to `log_probabilities`.

        An offer is in its item's category. An unseen item is the average one of its assortment's, as the
        (assortments,) `categories` give it.
        """
        sizes = np.diff(offsets)
        unknown = len(self.categories)
        of_offers = np.append(self.categories.of_items, unknown)[items]
        of_offers = np.where(of_offers < unknown, of_offers, categories.repeat(sizes))
        is_start = np.diff(of_offers, prepend=-1) != 0
        is_start[offsets[:-1]] = True
        starts = np.flatnonzero(is_start)
        of_types = types.repeat(sizes)
        runs = Runs(
            types=of_types[starts],
            categories=of_offers[starts],
            offsets=np.append(starts, len(items)),
            items=np.where(items < len(self._model.items), items, items + of_offers),
            values=feature_values,
            row_wide=np.zeros((0, len(starts))),
        )
        if self._model.history is not None:
            runs = replace(runs, values=np.vstack([feature_values, self._personal(of_types, items)]))
        if len(self._row_wide):
            codes = runs.types.astype(np.int32), runs.categories.astype(np.int32)
            runs = replace(runs, row_wide=self._state.row_wide(*codes))
        return runs

    def utilities(self, runs: Runs, *, pooled: bool = False) -> Floats:
        """The (offers,) utilities. With `pooled`, each type has its history but everybody's tastes."""
        types = np.full_like(runs.types, len(self._model.types)) if pooled else runs.types
        members = self._members(types, runs.categories)
        vectors = Vectors(members, self.items, self._features, trend=self._trend)
        utilities = offer_utilities(vectors, np.arange(len(members)), runs.offsets, runs.items, runs.values)
        of_runs = (runs.row_wide * (self._row_wide @ members.T)).sum(axis=0)
        return utilities + of_runs.repeat(np.diff(runs.offsets))

    def log_attraction(self, types: Integers, categories: Integers) -> Floats:
        """The log harmonic attraction of a category's logged assortments, for the type beside it.

        The model records it for all types together. One that likes the category's typical offer more than
        the average type does has that much more, so that its utilities' level, which is arbitrary, cancels.
        """
        weights = np.nan_to_num(self._model.types.detail("observations"), nan=1)
        average = np.average(self._types[:-1], axis=0, weights=weights)
        offers = self._typical_offers
        of_average_type = offers[:, : len(average)] @ average
        first_deviation = offers.shape[1] - self._deviations.shape[1]
        of_average_type += (offers[:, first_deviation:] * self._deviations).sum(axis=1)
        recorded = np.append(self.categories.detail("log_harmonic_attraction"), np.nan)
        size = self._model.info.get("statistics", {}).get("mean_assortment_size", 1)
        above_typical = np.nan_to_num(recorded - of_average_type, nan=np.log(size))
        typical = np.einsum("ij,ij->i", self._members(types, categories), offers[categories])
        return np.asarray(typical + above_typical[categories])

    def _members(self, types: Integers, categories: Integers) -> Floats:
        factors = self.categories.members.factors_of(categories, types)
        return np.hstack([self._types[types], factors, self._deviations[categories]])

    def _personal(self, types: Integers, items: Integers) -> Floats:
        sought = pair_keys(types, items)
        places = np.searchsorted(self._pairs, sought)
        bought = np.flatnonzero(self._pairs[places] == sought)
        values = np.zeros((len(formulas.PERSONAL), len(items)))
        values[:, bought] = self._state.personal[:, places[bought]]
        return values

    def _means(self, rows: Floats, weights: Floats) -> Floats:
        """Average the logged items' rows in each category, and last in all."""
        return self.categories.means(rows, weights * ~self._model.cold_items)
