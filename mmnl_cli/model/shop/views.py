"""One category of a model as a plain model, which is what the optimisers understand."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.model.attributes.effects import AttributeEffects
from mmnl_cli.model.history import formulas
from mmnl_cli.model.logged import LoggedOffers
from mmnl_cli.model.model import Model
from mmnl_cli.model.rows import Details, Rows
from mmnl_cli.model.shop.categories import ATTRACTION, Categories
from mmnl_cli.model.shop.purchase_history import PurchaseHistory
from mmnl_cli.model.shop.vectors import ShopVectors


@dataclass(frozen=True)
class _Grouped:
    """The places that each code has in an array of codes."""

    order: Integers
    codes: Integers  # sorted

    @classmethod
    def of(cls, codes: Integers) -> Self:
        order = np.argsort(codes, kind="stable")
        return cls(order, codes[order])

    def __getitem__(self, code: int) -> Integers:
        return self.order[slice(*np.searchsorted(self.codes, [code, code + 1]))]


class PlainViews:
    """A model, indexed by category. One without categories has all its items in category 0."""

    def __init__(self, model: Model) -> None:
        self._model = model
        categories = model.categories
        self._of_items = np.zeros(len(model.items), np.int64) if categories is None else categories.of_items
        self._items = _Grouped.of(self._of_items)

    def of_category(self, category: int) -> Model:
        """A model of that category's items alone, with the same utilities and no further terms."""
        model = self._model
        item_rows = self._items[category]
        view = replace(
            model,
            items=model.items.take(item_rows),
            features=model.all_features,
            categories=None,
            history=None,
        )
        if model.categories is not None:
            view = _with_category_folded_in(view, model.categories, category, item_rows)
            view = replace(view, logged=self._logged(category))
            if not model.no_purchase:
                types = np.arange(len(model.types) + 1)
                view = _with_attraction(
                    view, self._vectors.log_attraction(types, np.full_like(types, category))
                )
        if model.history is not None:
            view = self._with_history_folded_in(view, model.history, category, item_rows)
        return view

    def _with_history_folded_in(
        self, view: Model, history: PurchaseHistory, category: int, item_rows: Integers
    ) -> Model:
        from scipy.sparse import csr_array

        state = history.state
        ends = np.cumsum([len(self._model.features), len(formulas.DENSE), len(formulas.PERSONAL)])
        of_columns, dense, personal, row_wide = map(
            view.features.take, np.split(np.arange(len(view.features)), ends)
        )
        types = view.types

        pairs = self._pairs[category]
        buyers = state.personal_types[pairs]
        coefficients = _coefficients(personal, types.factors[buyers])
        bonuses = csr_array(
            (
                (state.personal[:, pairs] * coefficients).sum(axis=0),
                np.searchsorted(item_rows, state.personal_items[pairs]),
                np.append(0, np.bincount(buyers, minlength=len(types)).cumsum()),
            ),
            shape=(len(types), len(item_rows)),
        )
        if history.has_row_wide:
            habits = self._habits[category]
            purchases = np.zeros(len(types))
            purchases[state.habit_types[habits]] = state.habit_purchases[habits]
            values = formulas.row_wide(purchases, state.visits, state.rates[category])
            utilities = (values * _coefficients(row_wide, types.factors)).sum(axis=0)
            types = replace(types, intercepts=types.intercepts + utilities)
        items = _with_values(view.items, dense, state.dense[:, item_rows])
        return replace(view, types=types, items=items, features=of_columns, bonuses=bonuses)

    def _logged(self, category: int) -> LoggedOffers | None:
        logged = self._model.logged
        if logged is None:
            return None
        observations = self._observations[category]
        return logged.take(observations) if len(observations) else None

    @cached_property
    def _vectors(self) -> ShopVectors:
        return ShopVectors(self._model)

    @cached_property
    def _observations(self) -> _Grouped:
        logged = self._model.logged
        assert logged is not None
        first_items = self._model.items.find(logged.items.gather(logged.offsets[:-1]))
        return _Grouped.of(np.append(self._of_items, -1)[first_items])

    @cached_property
    def _pairs(self) -> _Grouped:
        assert self._model.history is not None
        return _Grouped.of(self._of_items[self._model.history.state.personal_items])

    @cached_property
    def _habits(self) -> _Grouped:
        assert self._model.history is not None
        return _Grouped.of(self._model.history.state.habit_categories.astype(np.int64))


def _with_category_folded_in(
    view: Model, categories: Categories, category: int, item_rows: Integers
) -> Model:
    """Put the category factors after the shared ones, if the category has any, and add its deviations."""
    deviations = categories.deviations[category]
    types = view.types
    items = view.items
    features = _shifted(view.features, deviations, deviations)
    members = categories.members.within(category)
    if categories.members.factors[members].any():
        member_factors = np.zeros((len(types), categories.rank))
        member_factors[categories.members.types[members]] = categories.members.factors[members]
        types = _widened(types, member_factors)
        items = _widened(items, categories.item_factors[item_rows])
        features = _widened(features, categories.feature_factors)
        view = replace(
            view,
            item_attributes=_with_more_factors(view.item_attributes, categories.rank),
            type_attributes=_with_more_factors(view.type_attributes, categories.rank),
        )
    return replace(view, types=types, items=items, features=features)


def _with_attraction(view: Model, attraction: Floats) -> Model:
    """Give the types, and last the population, a category's attraction in place of the whole log's."""
    details: Details = {name: values for name, values in view.types.details.items() if name not in ATTRACTION}
    details["log_harmonic_attraction"] = attraction[:-1]
    state = view.info.get("state", {}).copy()
    state["pooled_log_harmonic_attraction"] = float(attraction[-1])
    return replace(view, types=replace(view.types, details=details), info={**view.info, "state": state})


def _widened(rows: Rows, factors: Floats) -> Rows:
    """Add factors, whose variance is not known."""
    details = dict(rows.details)
    if "variance" in details:
        details["variance"] = np.insert(details["variance"], [rows.factors.shape[1]] * factors.shape[1], 0, 1)
    return replace(rows, factors=np.hstack([rows.factors, factors]), details=details)


def _with_more_factors(effects: AttributeEffects | None, count: int) -> AttributeEffects | None:
    """Attributes say nothing of category factors."""
    if effects is None:
        return None
    rows, base = (_widened(own, np.zeros((len(own), count))) for own in (effects.rows, effects.base))
    return replace(effects, rows=rows, base=base)


def _shifted(rows: Rows, intercepts: Floats, pooled: Floats) -> Rows:
    details: Details = rows.details | {"pooled": rows.pooled + pooled}
    return replace(rows, intercepts=rows.intercepts + intercepts, details=details)


def _with_values(items: Rows, features: Rows, values: Floats) -> Rows:
    """Fold (features, items) values into the items' rows."""
    shifted = _shifted(items, features.intercepts @ values, features.pooled @ values)
    return replace(shifted, factors=items.factors + values.T @ features.factors)


def _coefficients(features: Rows, type_factors: Floats) -> Floats:
    """The (features, types) coefficients."""
    return features.intercepts[:, None] + features.factors @ type_factors.T
