"""Types' utilities for all of a model's items, or for one category's, at the features' latest values."""

import difflib

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.errors import UsageError
from mmnl_cli.messages import listed
from mmnl_cli.model import Model
from mmnl_cli.model.categories import Categories
from mmnl_cli.model.features import latest_or_average


class ItemUtilities:
    """`items` names the items, and `rows` has their places in the model."""

    def __init__(self, model: Model, category: str | None) -> None:
        self.rows = np.arange(len(model.items))
        if category is not None or model.by_category:
            self.rows = _items_by_category(model, category)
        self.items = pl.DataFrame({"item": model.items.ids.gather(self.rows)})
        if model.by_category:
            names = model.categories.ids.gather(model.categories.of_items[self.rows])
            self.items.insert_column(0, names.alias("category"))
        self._model = model
        self._values = latest_or_average(model)[self.rows]
        self._shop = None
        if model.by_category or model.history:
            from mmnl_cli.model.member_vectors import MemberVectors

            self._shop = MemberVectors(model)
        vectors = model.vectors()
        self._type_vectors = vectors.types
        self._item_vectors = vectors.offers(self.rows, self._values)

    def of(self, types: Integers) -> Floats:
        """The (types, items) utilities."""
        if self._shop is None:
            return self._type_vectors[types] @ self._item_vectors.T
        offsets = np.arange(len(types) + 1) * len(self.rows)
        items = np.tile(self.rows, len(types))
        values = np.tile(self._values.T, len(types))
        runs = self._shop.runs(types, offsets, items, values, self._shop.categories_of(offsets, items))
        return self._shop.utilities(runs).reshape(len(types), -1)

    def of_average_type(self) -> Floats:
        """The (items,) mean over the log's types; or with categories or history, a newcomer's."""
        if self._shop is not None:
            return self.of(np.array([len(self._model.types)])).ravel()
        logged_types = self._type_vectors[:-1][~self._model.cold_types]
        return np.asarray(self._item_vectors @ logged_types.mean(axis=0))


def find_category(model: Model, name: str) -> int:
    """The place of a category. Raises UsageError, with the nearest names, if there is none."""
    ids = categories_of(model).ids
    place = ids.index_of(name)
    if place is None:
        nearest = difflib.get_close_matches(name, ids.to_list())
        hint = f"The nearest is '{nearest[0]}'." if nearest else f"It has {listed(ids, 3)}."
        raise UsageError(f"The model has no category '{name}'. {hint} --by-category lists them all.")
    return place


def categories_of(model: Model) -> Categories:
    """The model's categories. Raises UsageError if it has none."""
    if not model.by_category:
        raise UsageError("This model has no categories. Fit it with --by-category.")
    return model.categories


def _items_by_category(model: Model, only: str | None) -> Integers:
    """The items of one category, or of each in turn. A cold item may be in none."""
    place = None if only is None else find_category(model, only)
    categories = categories_of(model)
    of_items = categories.of_items
    rows = np.flatnonzero(of_items < len(categories) if place is None else of_items == place)
    return rows[np.argsort(of_items[rows], kind="stable")]
