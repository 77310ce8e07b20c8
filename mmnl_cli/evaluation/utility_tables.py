"""Who likes what: utilities at the items' latest values of the features, as tables."""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.errors import UsageError
from mmnl_cli.evaluation.model_profile import find_rows, with_labels
from mmnl_cli.evaluation.shop_profile import find_category
from mmnl_cli.model import Model
from mmnl_cli.model.placement import latest_or_average
from mmnl_cli.model.shop.vectors import ShopVectors

_BLOCK_UTILITIES = 500_000


class _Utilities:
    """Those of a model's items, or of one category's."""

    def __init__(self, model: Model, category: str | None) -> None:
        self.rows = np.arange(len(model.items))
        if category is not None or model.categories is not None:
            self.rows = _items_by_category(model, category)
        self.items = pl.DataFrame({"item": model.items.ids.gather(self.rows)})
        if model.categories is not None:
            names = model.categories.ids.gather(model.categories.of_items[self.rows])
            self.items.insert_column(0, names.alias("category"))
        self._model = model
        self._values = latest_or_average(model)[self.rows]
        self._shop = None if model.is_plain else ShopVectors(model)
        vectors = model.vectors()
        self._type_vectors = vectors.types
        self._item_vectors = vectors.items[self.rows] + self._values @ vectors.features

    def of(self, types: Integers) -> Floats:
        """Return the (types, items) utilities."""
        if self._shop is None:
            return self._type_vectors[types] @ self._item_vectors.T
        offsets = np.arange(len(types) + 1) * len(self.rows)
        items = np.tile(self.rows, len(types))
        values = np.tile(self._values.T, len(types))
        runs = self._shop.runs(types, offsets, items, values, self._shop.categories_of(offsets, items))
        return self._shop.utilities(runs).reshape(len(types), -1)

    def of_average_type(self) -> Floats:
        """Return the (items,) mean over the log's types; or with categories or history, a newcomer's."""
        if self._shop is not None:
            return self.of(np.array([len(self._model.types)])).ravel()
        logged_types = self._type_vectors[:-1][~self._model.cold_types]
        return np.asarray(self._item_vectors @ logged_types.mean(axis=0))


def utilities(
    model: Model, types: Sequence[str] | None = None, category: str | None = None
) -> Iterator[pl.DataFrame]:
    """Return each item's utility for the given types, or for all, in batches."""
    rows = np.arange(len(model.types)) if types is None else find_rows(model.types, types, "type")
    found = _Utilities(model, category)
    items = np.arange(len(found.items))

    def table(block: Integers) -> pl.DataFrame:
        of_types = pl.DataFrame({"type": model.types.ids.gather(block.repeat(len(items)))})
        return of_types.with_columns(
            *found.items[np.tile(items, len(block))], utility=found.of(block).ravel()
        )

    size = max(_BLOCK_UTILITIES // len(items), 1)
    return (table(block) for block in np.split(rows, range(size, len(rows), size)))


def favourites(
    model: Model, types: Sequence[str], top: int = 10, category: str | None = None
) -> pl.DataFrame:
    """Return each type's best-liked items, with how far above the average type's its utility for them is."""
    if model.categories and not model.no_purchase and category is None:
        raise UsageError(
            "This model has seen purchases only, so it cannot rank the items of one category against those "
            "of another. Name one with --category; --by-category lists them."
        )
    found = _Utilities(model, category)
    average = found.of_average_type()
    logged_items = ~model.cold_items[found.rows]
    tables = []
    for row in find_rows(model.types, types, "type"):
        own = found.of(np.array([row])).ravel()
        above_average = own - average
        if not model.no_purchase:  # then a type's level means nothing
            above_average -= above_average[logged_items].mean()
        table = found.items.select(
            pl.lit(model.types.ids[int(row)]).alias("type"),
            pl.all(),
            utility=own,
            above_average=above_average,
        )
        tables.append(table.sort("utility", descending=True, maintain_order=True).head(top))
    return with_labels(pl.concat(tables), model.item_attributes, "item")


def _items_by_category(model: Model, only: str | None) -> Integers:
    """Return the items of one category, or of each in turn. A cold item may be in none."""
    place = None if only is None else find_category(model, only)
    assert model.categories is not None
    of_items = model.categories.of_items
    rows = np.flatnonzero(of_items < len(model.categories) if place is None else of_items == place)
    return rows[np.argsort(of_items[rows], kind="stable")]
