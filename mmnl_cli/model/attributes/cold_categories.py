"""The categories and the history of the ids that no log has had."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats
from mmnl_cli.model.model import Model
from mmnl_cli.model.rows import Rows
from mmnl_cli.tables.roles import columns_called, usual_names

if TYPE_CHECKING:
    from mmnl_cli.model.attributes.table import AttributeTable


def with_types(model: Model, types: Rows) -> Model:
    """The model with these types, among which are all of its own. The others have no history."""
    new_rows = types.find(model.types.ids)
    return replace(
        model,
        types=types,
        categories=model.categories.with_types_at(new_rows) if model.categories else None,
        history=model.history.with_types_at(new_rows, len(types)) if model.history else None,
    )


def with_items(model: Model, items: Rows, new_ids: pl.Series, table: "AttributeTable") -> Model:
    """The model with these items. Those of `new_ids` are fresh from the table, which may give a category."""
    new_rows = items.find(model.items.ids)
    old = model.categories
    history = model.history.with_items_at(new_rows, len(items)) if model.history else None
    if old is None:
        return replace(model, items=items, history=history)
    categories = old.with_items_at(new_rows, len(items))
    places = items.find(new_ids)
    names = old.ids.extend_constant(None, 1).gather(categories.of_items[places])
    for column in columns_called(table.cells.columns, usual_names("category")):
        cells = table.cells[column].extend_constant(None, 1).gather(table.find(new_ids))
        names = cells.zip_with(pl.Series(old.find(cells) < len(old)), names)
    categories.of_items[places] = len(old)
    return with_categories(
        replace(model, items=items, categories=categories, history=history), new_ids, names
    )


def with_categories(model: Model, item_ids: pl.Series, names: pl.Series) -> Model:
    """The model with each of these items in the category beside it, if it is cold and has none yet.

    Other items, and names that are not among the model's categories, are passed over. An item that is placed
    takes on what the category's logged items have in common, beyond what their attributes explain.
    """
    categories = model.categories
    effects = model.item_attributes
    if categories is None or effects is None:
        return model
    items = model.items
    rows = items.find(item_ids)
    places = categories.find(names)
    wanted = np.append(categories.of_items == len(categories), False)[rows] & (places < len(categories))
    rows, first = np.unique(rows[wanted], return_index=True)
    places = places[wanted][first]
    if not len(rows):
        return model

    def shifted(values: Floats, expected: Floats) -> Floats:
        unexplained = categories.means((values - expected).reshape(len(values), -1), ~model.cold_items)
        result = values.copy()
        result[rows] = expected[rows] + unexplained[places].reshape(expected[rows].shape)
        return result

    expected = effects.rows_for(effects.table, items.ids)
    details = dict(items.details)
    if "pooled" in details:
        details["pooled"] = shifted(items.pooled, expected.pooled)
    items = Rows(
        items.ids,
        shifted(items.intercepts, expected.intercepts),
        shifted(items.factors, expected.factors),
        details,
    )
    of_items = categories.of_items.copy()
    of_items[rows] = places
    item_factors = shifted(categories.item_factors, np.zeros_like(categories.item_factors))
    return replace(
        model, items=items, categories=replace(categories, of_items=of_items, item_factors=item_factors)
    )
