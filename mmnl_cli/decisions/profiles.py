"""Named profiles: rows that say what a product is, as a survey's analyst lists those that compete.

They turn the tables of `whatif` into revenues tables, and give the model an item for each. That is valued by
its attributes, or, where a survey's alternatives were only numbered, by its features alone.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats
from mmnl_cli.decisions.id_checks import require_among
from mmnl_cli.decisions.side_tables import feature_column, price_column, read_revenues_table
from mmnl_cli.errors import DataError
from mmnl_cli.messages import quietly
from mmnl_cli.model import Model
from mmnl_cli.model.attribute_table import AttributeTable, read_attribute_tables
from mmnl_cli.model.cold_start import with_new_ids
from mmnl_cli.model.features import feature_columns
from mmnl_cli.model.prices import likeliest_prices, price_columns
from mmnl_cli.model.rows import Details, Rows
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.roles import columns_called, holds, report_column, sure_columns, sure_names, usual_names
from mmnl_cli.tables.scalar_cells import as_text
from mmnl_cli.tables.sources import TableInput
from mmnl_cli.tables.table import Table, TableOptions

_NAMES = ("profile", "profilename", "scenario", "competitor", "offer", "model")
_NUMBERED = r"^(\D*\d{1,2}|(\w+[\W_])?[A-Za-z])$"  # 1, alt2, B, Option C
_AMOUNT = r"\d(?:[\d.,]*\d)?"
_ALWAYS = 0.9  # of the tasks


@dataclass(frozen=True)
class Profiles:
    """The model and the inputs of `whatif`. They are as they were given, unless the tables have profiles."""

    model: Model
    before: Table
    after: Table | None
    prices: Mapping[str, float]
    changed: Mapping[str, str] = field(default_factory=dict)  # the ids after, of those with new attributes
    are_products: bool = False  # whether the first table has only profiles, and none of the log's items

    @classmethod
    def read(
        cls,
        model: Model,
        revenues: TableInput,
        after: TableInput | None,
        prices: Mapping[str, float],
        options: TableOptions,
    ) -> Self:
        """Read the tables of `--revenues` and `--after`, and apply `--price` if the price is an attribute."""
        first = read_revenues_table(model, revenues, options)
        second = None if after is None else read_revenues_table(model, after, options)
        before = _named(first, model) if _has_profiles(first, model) else None
        later = _named(second, model) if second and _has_profiles(second, model) else None
        are_products = False
        if before is not None:
            is_logged = np.append(~model.cold_items, False)
            are_products = not is_logged[model.items.find(before.frame["item"])].any()
            model = _with_profiles(model, before)
            if second and are_products and len(_terms(second, model)) < len(_terms(before, model)):
                second = _named(second, model)
                later = _edited(before, second, model, "--after")
            if prices and (later or not second) and not price_columns(model):
                edits = pl.DataFrame({"item": list(prices), "new_price": list(prices.values())})
                later = _edited(later or before, before.with_frame(edits), model, "--price")
                prices = {} if later else prices
            first = _with_revenues(before)

        changed = {}
        if later is not None:
            changed = {name: f"{name} (changed)" for name in _changed(before, later, model)}
            later = later.with_frame(later.frame.with_columns(pl.col("item").replace(changed)))
            model = _with_profiles(model, later)
            with quietly():  # the first table has said what it took for the revenue
                second = _with_revenues(later)
        return cls(model, first, second, prices, changed, are_products)


# The tables


def _attribute_names(model: Model) -> list[str]:
    return [one.name for one in model.item_attributes.encoding.attributes] if model.item_attributes else []


def _terms(table: Table, model: Model) -> list[str]:
    """Return the table's columns of the model's attributes and features."""
    names = [*_attribute_names(model), *(feature.column for feature in feature_columns(model))]
    with quietly():
        found = [feature_column(table, name) for name in dict.fromkeys(names)]
    return [table.column(name).name for name in found if name]


def _has_profiles(table: Table, model: Model) -> bool:
    """Whether the table has most of the attributes, or all features of alternatives that were numbered."""
    if attributes := _attribute_names(model):
        given = [name for name in attributes if table.has(name) and name_key(name) != "category"]
        return 2 * len(given) > len(attributes)
    if table.has("item") and model.items.knows(table.ids("item")).any():
        return False
    features = {feature.column for feature in feature_columns(model)}
    return _is_numbered(model) and len(_terms(table, model)) == len(features) > 0


def _is_numbered(model: Model) -> bool:
    """Whether the log's items are only places in a task, such as 1, 2 and 3, which its features fill."""
    offered = model.items.detail("offered")
    tasks = model.info.get("statistics", {}).get("observations", np.inf)
    if model.by_category or model.history or not offered.max() >= _ALWAYS * tasks:
        return False
    return model.items.ids.str.contains(_NUMBERED).all()


def _named(table: Table, model: Model) -> Table:
    """Return the table with its names in the column `item`."""
    terms = _terms(table, model)
    others = [name for name in table.frame.columns if name not in terms]
    names = columns_called(others, [*sure_names("item", "label"), *_NAMES, *usual_names("item"), "id"])
    if not names:
        raise DataError(
            f"{table.name} does not name its products. {table.list_columns()} Add a column 'name'."
        )
    name = max(names, key=lambda name: model.items.knows(table.ids(name)).any())
    items = table.ids(name, among=model.items.ids, allow_missing=False)
    return table.with_frame(table.frame.drop(name).with_columns(item=items))


def _price_in(table: Table) -> str | None:
    names = likeliest_prices(table.frame.columns)
    return next((name for name in names if as_text(table.frame[name]).str.contains(_AMOUNT).all()), None)


def _prices(table: Table, column: str) -> pl.Series:
    """Read prices, which a survey may have shown as `$125 per day`."""
    if holds(table.frame[column], "numbers"):
        return table.numbers(column)
    return table.as_numbers(table.frame[column].str.extract(_AMOUNT, 0))


def _with_revenues(table: Table) -> Table:
    """Where the table has no revenues, let a sale be worth its price, or else 1."""
    if table.has("revenue") or sure_columns(table, "revenue"):
        return table
    price_col = _price_in(table)
    revenues = _prices(table, report_column(price_col, "revenue", table)) if price_col else 1.0
    return table.with_frame(table.frame.with_columns(revenue=revenues))


def _edited(table: Table, edits: Table, model: Model, flag: str) -> Table | None:
    """Put the cells that `edits` has in place of the profiles' own, or return None if it has none.

    A revenue moves by as much as its price.
    """
    own = {name_key(name): name for name in table.frame.columns}
    columns = {own[name_key(one.name)]: one for one in edits.frame if name_key(one.name) in own}
    price_col = _price_in(table)
    if price_col and (new_col := price_column(edits, model, "new_price")):
        columns[price_col] = edits.frame[new_col]
    if len(columns) == 1:
        return None
    unlisted = f"{table.name} does not list"
    require_among(columns["item"], table.frame["item"], flag, unlisted, "Give all columns for a new one.")
    cells = pl.DataFrame({name: as_text(one) for name, one in columns.items()})
    texts = table.frame.with_columns(as_text(table.frame[name]) for name in columns)
    are_numbers = price_col in columns and holds(columns[price_col], "numbers")
    if price_col and are_numbers and not holds(texts[price_col], "numbers"):
        start, end = re.split(_AMOUNT, texts[price_col][0], maxsplit=1)  # the words that the others have
        cells = cells.with_columns((start + pl.col(price_col) + end).alias(price_col))
    edited = table.with_frame(texts.update(cells, on="item"))
    if price_col and (unedited := sure_columns(table, "revenue", taken=columns)):
        revenues = table.numbers(unedited[0]) + _prices(edited, price_col) - _prices(table, price_col)
        edited = edited.with_frame(edited.frame.with_columns(revenues))
    return edited


# The model's rows


def _attributes_in(table: Table, model: Model) -> AttributeTable:
    assert model.item_attributes is not None
    earlier = model.item_attributes.table
    found, _ = read_attribute_tables(table.frame, None, options=table.options, earlier=[earlier])
    assert found is not None
    return replace(found, name=table.name).spelled_like(earlier)


def _with_profiles(model: Model, table: Table) -> Model:
    """Give the model a row for each new name: by its attributes, or else that of the average place."""
    if model.item_attributes:
        return with_new_ids(model, _attributes_in(table, model))
    names = table.frame["item"].unique(maintain_order=True)
    names = names.filter(~model.items.knows(names))

    def mean(values: Floats) -> Floats:
        return values.mean(axis=0, keepdims=True).repeat(len(names), axis=0)

    items = model.items
    details: Details = {name: mean(values) for name, values in items.details.items()}
    items = items.followed_by(Rows(names, mean(items.intercepts), mean(items.factors), details))
    # They share the log's offers with the places, so that the logged range stays as attractive as it was.
    share = len(model.items) / len(items)
    counts: Details = {"offered": share * items.detail("offered"), "chosen": share * items.detail("chosen")}
    return replace(model, items=replace(items, details=items.details | counts))


def _changed(before: Table | None, after: Table, model: Model) -> pl.Series:
    """Return the names whose attributes are not what they were. The model needs another item for each."""
    if model.item_attributes is None:
        return pl.Series(dtype=pl.String)
    old = model.item_attributes.table
    if before is not None:
        old = old.updated_by(_attributes_in(before, model))
    new = _attributes_in(after, model).with_columns(_attribute_names(model))
    return new.ids.filter(new.differs_from(old) & model.items.knows(new.ids))
