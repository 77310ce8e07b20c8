"""Utilities with all of their terms: shared factors, category factors, deviations and purchase history.

They are dot products, as in `Vectors`, with a member's vector in place of a type's:

    a member     the type's vector      its category factors   the category's deviations
    an item      the item's vector      its category factors   its values of the features that are folded in
    a feature    the feature's vector   its category factors   1 for itself

There can be types × categories members, so their vectors are made only as they are needed. A forecast asks
for those of a batch of assortments, and a decision for a plain view of one category.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic

import numpy as np

from mmnl_cli.arrays import Codes, Floats, Integers, offsets_of
from mmnl_cli.model.attribute_effects import AttributeEffects
from mmnl_cli.model.categories import ATTRACTION, commonest_categories
from mmnl_cli.model.contents import AnyModel
from mmnl_cli.model.features import latest_or_average
from mmnl_cli.model.metadata import LoggedOffers
from mmnl_cli.model.probabilities import offer_utilities
from mmnl_cli.model.purchase_history import DENSE_FEATURES, PERSONAL_FEATURES, PurchaseHistory
from mmnl_cli.model.rows import (
    FACTORS,
    INTERCEPT,
    POOLED,
    Details,
    PairValues,
    Rows,
    UnseenTrend,
    Vectors,
    pair_keys,
    split_keys,
    with_zero_row,
)

_MOST_LOST = 0.9  # of an attraction, to a history that counts against what was bought


@dataclass(frozen=True)
class Runs:
    """Assortments, cut wherever the category changes from one offer to the next. Most are not cut at all."""

    types: Integers  # (runs,)
    categories: Integers  # (runs,)
    offsets: Integers  # (runs + 1,)
    items: Integers  # (offers,) the model's rows, after which comes each category's average item
    values: Floats  # (features, offers) of the columns, and then of the personal features
    row_wide: Floats | None = None  # (features, runs)


class MemberVectors(Generic[AnyModel]):
    """A model's utilities. The category after its last stands for an unknown one, and adds nothing."""

    def __init__(self, model: AnyModel) -> None:
        self._model = model
        categories = model.categories
        shared = model.vectors()
        self._types = shared.types
        self._bonuses = shared.bonuses
        deviating = categories.deviations.any(axis=0)
        self._deviations = with_zero_row(categories.deviations[:, deviating])

        features = model.all_features.vectors(of_items=False)
        features = np.hstack([features, categories.feature_factors, np.eye(len(features))[:, deviating]])
        ends = np.cumsum([len(model.features), len(DENSE_FEATURES), len(PERSONAL_FEATURES)])
        self._column_features, dense, self._personal_features, self._row_wide_features = np.split(
            features, ends
        )

        items = self._padded(np.hstack([shared.items[:-1], categories.item_factors]))
        if model.history:
            items += model.history.state.dense.T @ dense
        averages = categories.means(items - self._padded(model.items.trend_vectors()), model.averaged_items)
        averages[:, [INTERCEPT, self._types.shape[1] + POOLED]] += model.unseen_item_lift
        self._items = np.vstack([items, averages])
        self._trend = None
        if shared.trend:
            slopes = np.vstack([self._padded(shared.trend.features), np.zeros_like(self._personal_features)])
            self._trend = UnseenTrend(len(items), slopes)

        self._slopes = None
        if model.item_slopes is not None:
            self._slopes = np.pad(model.item_slopes, ((0, len(averages)), (0, len(self._personal_features))))

    def categories_of(self, offsets: Integers, items: Integers) -> Integers:
        """Return the category that most of each assortment's items are in, of those that are in one."""
        categories = self._model.categories
        if not categories.named:
            return np.zeros(len(offsets) - 1, np.int64)
        return commonest_categories(categories.of_rows(items), offsets, len(categories))

    def runs(
        self, types: Integers, offsets: Integers, items: Integers, values: Floats, categories: Integers
    ) -> Runs:
        """Look up the categories and the history of some assortments.

        Assortment t offers `items[offsets[t]:offsets[t + 1]]` to `types[t]`, at (features, offers) `values`.
        An item that has no category is in its assortment's, which the (assortments,) `categories` give.
        """
        runs = Runs(types, categories, offsets, items, values)
        if self._model.by_category:
            runs = self._cut_by_category(runs)
        if history := self._model.history:
            personal = history.state.personal.at(types.repeat(np.diff(offsets)), items)
            runs = replace(runs, values=np.vstack([values, personal.T]))
            if history.has_row_wide:
                runs = replace(runs, row_wide=history.state.row_wide(runs.types, runs.categories))
        return runs

    def utilities(self, runs: Runs, *, pooled: bool = False) -> Floats:
        """Return the (offers,) utilities. With `pooled`, each type has its history but everybody's tastes."""
        tastes = np.full_like(runs.types, len(self._model.types)) if pooled else runs.types
        members = self._members(tastes, runs.categories)
        bonuses = None if self._bonuses is None else self._bonuses[tastes]
        features = np.vstack([self._column_features, self._personal_features])
        vectors = Vectors(members, self._items, features, bonuses, self._trend, self._slopes)
        utilities = offer_utilities(vectors, np.arange(len(members)), runs.offsets, runs.items, runs.values)
        if runs.row_wide is not None:
            of_runs = (runs.row_wide * (self._row_wide_features @ members.T)).sum(axis=0)
            utilities += of_runs.repeat(np.diff(runs.offsets))
        return utilities

    def anchors(self, types: Integers, category: Integers | int, *, pooled: bool = False) -> Floats:
        """Return each type's anchor in one category, or each in its own, for a model that has `incidence`."""
        model = self._model
        if np.ndim(category) == 0 and not pooled:  # all types at once, which is far quicker
            [anchors] = self._products(int(category), self._anchors[[int(category)]])
            return np.asarray((anchors + self._row_wide_utilities(int(category)))[types])
        categories = np.full_like(types, category)
        members = self._members(np.full_like(types, len(model.types)) if pooled else types, categories)
        anchors = np.einsum("ij,ij->i", members, with_zero_row(self._anchors)[categories])
        if model.history and model.history.has_row_wide:
            row_wide = model.history.state.row_wide(types, categories)
            anchors += (row_wide * (self._row_wide_features @ members.T)).sum(axis=0)
        return np.asarray(anchors)

    def utility_matrix(self, types: Integers, items: Integers, values: Floats) -> Floats:
        """Return the (types, items) utilities of some of the model's items, at (items, features) values."""
        is_plain = not (self._model.by_category or self._model.history)
        if is_plain and self._bonuses is None and self._slopes is None:
            return self._types[types] @ (self._items[items] + values @ self._column_features).T  # far quicker
        offsets = np.arange(len(types) + 1) * len(items)
        offers = np.tile(items, len(types))
        categories = self.categories_of(offsets, offers)
        runs = self.runs(types, offsets, offers, np.tile(values.T, len(types)), categories)
        return self.utilities(runs).reshape(len(types), -1)

    def log_attraction(self, types: Integers, categories: Integers) -> Floats:
        """Return the log harmonic attraction of a category's logged assortments, for the type beside it.

        The model records it for all types together. One that likes the category's typical offer more than
        the average type does has that much more, so that its utilities' level, which is arbitrary, cancels.
        """
        typical = np.einsum("ij,ij->i", self._members(types, categories), self._typical_offers[categories])
        return self.with_own_history(typical + self._attraction_above_typical[categories], types, categories)

    def with_own_history(self, log_attractions: Floats, types: Integers, categories: Integers) -> Floats:
        """Add to each of some members' log attractions what its purchases up to the log's end have added."""
        if not (self._model.history and self._model.info.get("state", {}).get("attraction_lacks_history")):
            return log_attractions
        shares = self._attraction_of_history.at(types, categories)[:, 0] * np.exp(-log_attractions)
        return np.asarray(log_attractions + np.log1p(shares.clip(min=-_MOST_LOST)))

    def view(self, category: int) -> AnyModel:
        """Return a plain model of one category's items, with the further terms folded into its rows."""
        model = self._model
        rows = self._items_by_category[category]
        member_types, member_factors = model.categories.members.within(category)
        own_rank = model.categories.rank if member_factors.any() else 0
        types = model.types
        if own_rank:
            factors = np.zeros((len(types), own_rank))
            factors[member_types] = member_factors
            types = _with_more_factors(types, factors)
        incidence, segments = model.incidence, model.segments
        if incidence:
            own = np.array([category])
            anchor = self._folded(incidence.anchors.take(own), self._anchors[own], category, own_rank)
            incidence = incidence.of_category(category, anchor)
        if segments:
            segments = segments.of_category(category, _with_zero_factors(segments.log_shares, own_rank))
        view = replace(
            model,
            types=types,
            items=self._folded(model.items.take(rows), self._items[rows], category, own_rank),
            features=self._folded(model.features, self._column_features, category, own_rank),
            logged=self._logged_in(category) if model.by_category else model.logged,
            item_attributes=_effects_in_view(model.item_attributes, own_rank),
            type_attributes=_effects_in_view(model.type_attributes, own_rank),
            categories=model.categories.single(),
            history=None,
            incidence=incidence,
            segments=segments,
        )
        if model.history:
            view = self._with_history(view, category, model.history)
        if model.by_category and not model.no_purchase:
            view = self._with_attraction(view, category)
        return view

    def rows_in_view(self, category: int, items: Integers) -> Integers:
        """Turn rows of the model's items into those of a category's view. Any other's is an unseen item."""
        own = self._items_by_category[category]
        return np.where(np.isin(items, own), np.searchsorted(own, items), len(own))

    def _members(self, types: Codes | Integers, categories: Integers) -> Floats:
        """Return the vector of each type in the category beside it."""
        factors = self._model.categories.members.at(categories, types)
        return np.hstack(
            [self._types.take(types, axis=0), factors, self._deviations.take(categories, axis=0)]
        )

    def _products(self, category: int, vectors: Floats) -> Floats:
        """Return the (vectors, types + 1) dot products with all of a category's members."""
        shared, own, deviating = self._parts(vectors)
        products = shared @ self._types.T
        products += (deviating @ self._deviations[category])[:, None]
        member_types, member_factors = self._model.categories.members.within(category)
        products[:, member_types] += own @ member_factors.T
        return products

    def _row_wide_utilities(self, category: int) -> Floats | float:
        """Return what the row-wide features add for each of the (types + 1,) members of a category."""
        history = self._model.history
        if history is None or not history.has_row_wide:
            return 0.0
        habit, visits = history.state.row_wide_in(category)
        of_habit, of_visits = self._products(category, self._row_wide_features)
        return np.asarray(habit * of_habit + visits * of_visits)

    def _latest_offers(self) -> Floats:
        """Return the (items, width) vectors with each item's latest feature values folded in."""
        return self._items[: len(self._model.items)] + latest_or_average(self._model) @ self._column_features

    def _padded(self, vectors: Floats) -> Floats:
        """Fill vectors with zeros to the width of a member's."""
        return np.pad(vectors, ((0, 0), (0, self._column_features.shape[1] - vectors.shape[1])))

    def _parts(self, vectors: Floats) -> list[Floats]:
        """Split vectors into the shared part, the category factors, and what the deviations multiply."""
        return np.split(vectors, np.cumsum([self._types.shape[1], self._model.categories.rank]), axis=1)

    def _cut_by_category(self, whole: Runs) -> Runs:
        """Start a new run wherever the category changes, and make each unseen item its category's average."""
        sizes = np.diff(whole.offsets)
        known = self._model.categories
        of_offers = known.of_rows(whole.items)
        of_offers = np.where(of_offers < len(known), of_offers, whole.categories.repeat(sizes))
        is_start = np.diff(of_offers, prepend=-1) != 0
        is_start[whole.offsets[:-1]] = True
        starts = np.flatnonzero(is_start)
        return Runs(
            types=whole.types.repeat(sizes)[starts],
            categories=of_offers[starts],
            offsets=np.append(starts, len(whole.items)),
            items=np.where(whole.items < len(self._model.items), whole.items, whole.items + of_offers),
            values=whole.values,
        )

    @cached_property
    def _anchors(self) -> Floats:
        """(categories, width) laid out as items are."""
        incidence = self._model.incidence
        assert incidence is not None
        return self._padded(np.hstack([incidence.anchors.vectors(of_items=True), incidence.anchor_factors]))

    @cached_property
    def _attraction_of_history(self) -> PairValues:
        """By type and category: what history adds to the mean Σ exp(utility) of the logged offers."""
        model = self._model
        assert model.history is not None
        personal = model.history.state.personal
        types, items = personal.codes
        categories = model.categories.of_rows(items)
        members = self._members(types, categories)
        utilities = np.einsum("ij,ij->i", members, self._latest_offers()[items])
        bonuses = np.einsum("ij,ij->i", personal.values, members @ self._personal_features.T)
        chances = model.offer_rates[items]
        keys, of_pairs = np.unique(pair_keys(types, categories), return_inverse=True)
        added = np.bincount(of_pairs, chances * np.exp(utilities) * np.expm1(bonuses)).astype(float)
        return PairValues(keys, added[:, None])

    @cached_property
    def _typical_offers(self) -> Floats:
        """(categories + 1, width) the mean of the logged items at their latest values, by their sales."""
        model = self._model
        sold = model.items.detail("chosen", missing=0) + 1
        return model.categories.means(self._latest_offers(), sold * model.averaged_items)

    @cached_property
    def _attraction_above_typical(self) -> Floats:
        """(categories + 1,) the recorded log attraction, less the typical offer's average utility."""
        model = self._model
        weights = model.types.detail("observations", missing=1)
        shared, _, deviating = self._parts(self._typical_offers)
        typical = shared @ np.average(self._types[:-1], axis=0, weights=weights)
        typical += (deviating * self._deviations).sum(axis=1)
        recorded = np.append(model.categories.detail("log_harmonic_attraction"), np.nan)
        size = model.info.get("statistics", {}).get("mean_assortment_size", 1)
        return np.asarray(np.nan_to_num(recorded - typical, nan=np.log(size)))

    def _folded(self, rows: Rows, vectors: Floats, category: int, own_rank: int) -> Rows:
        """Give items or features the parameters that their vectors amount to in one category."""
        shared, own_factors, deviating = self._parts(vectors)
        shifts = deviating @ self._deviations[category]
        details: Details = rows.details | {"pooled": shared[:, POOLED] + shifts}
        folded = Rows(rows.ids, shared[:, INTERCEPT] + shifts, shared[:, FACTORS], details)
        return _with_more_factors(folded, own_factors[:, :own_rank])

    def _with_history(self, view: AnyModel, category: int, history: PurchaseHistory) -> AnyModel:
        """Turn the personal features into bonuses, and add the row-wide ones to the types' intercepts."""
        from scipy.sparse import csr_array

        state = history.state
        pairs = self._purchases_by_category[category]
        buyers, bought = split_keys(state.personal.keys[pairs])
        coefficients = self._members(buyers, np.full(len(pairs), category)) @ self._personal_features.T
        bonuses = np.einsum("ij,ij->i", state.personal.values.take(pairs, axis=0), coefficients)
        columns = np.searchsorted(self._items_by_category[category], bought)
        count = len(view.types)
        starts = offsets_of(np.bincount(buyers, minlength=count))
        intercepts = (np.append(view.types.intercepts, 0) + self._row_wide_utilities(category))[:-1]
        return replace(
            view,
            types=replace(view.types, intercepts=intercepts),
            bonuses=csr_array((bonuses, columns, starts), (count, len(view.items))),
        )

    def _with_attraction(self, view: AnyModel, category: int) -> AnyModel:
        """Give the types, and the population, the category's attraction in place of the whole log's."""
        types = np.arange(len(view.types) + 1)
        attraction = self.log_attraction(types, np.full_like(types, category))
        details = {name: values for name, values in view.types.details.items() if name not in ATTRACTION}
        details["log_harmonic_attraction"] = attraction[:-1]
        state = view.info.get("state", {}).copy()
        state["pooled_log_harmonic_attraction"] = float(attraction[-1])
        return replace(view, types=replace(view.types, details=details), info={**view.info, "state": state})

    def _logged_in(self, category: int) -> LoggedOffers | None:
        logged = self._model.logged
        if logged is None or not len(observations := self._observations_by_category[category]):
            return None
        return logged.take(observations)

    @cached_property
    def _items_by_category(self) -> list[Integers]:
        return self._by_category(np.arange(len(self._model.items)))

    @cached_property
    def _purchases_by_category(self) -> list[Integers]:
        assert self._model.history is not None
        _, bought = self._model.history.state.personal.codes
        return self._by_category(bought)

    @cached_property
    def _observations_by_category(self) -> list[Integers]:
        logged = self._model.logged
        assert logged is not None
        return self._by_category(self._model.items.find(logged.items.gather(logged.offsets[:-1])))

    def _by_category(self, items: Codes | Integers) -> list[Integers]:
        """For each category, the places that its items have among these rows of items."""
        categories = self._model.categories
        codes = categories.of_rows(items)
        return np.split(
            np.argsort(codes, kind="stable"), np.bincount(codes, minlength=len(categories)).cumsum()
        )


def _with_more_factors(rows: Rows, factors: Floats) -> Rows:
    """Append category factors. Their posterior variance is not known, which a 0 stands for."""
    details = dict(rows.details)
    if "variance" in details:
        details["variance"] = np.hstack([details["variance"], np.zeros_like(factors)])
    return replace(rows, factors=np.hstack([rows.factors, factors]), details=details)


def _with_zero_factors(rows: Rows, count: int) -> Rows:
    return _with_more_factors(rows, np.zeros((len(rows), count)))


def _effects_in_view(effects: AttributeEffects | None, count: int) -> AttributeEffects | None:
    """Append category factors of 0, since attributes say nothing of them."""
    if effects is None:
        return None
    return replace(
        effects, rows=_with_zero_factors(effects.rows, count), base=_with_zero_factors(effects.base, count)
    )
