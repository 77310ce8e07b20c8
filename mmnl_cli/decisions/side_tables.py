"""The revenues and the groups that a user gives beside the model.

docs/recommending.md describes their columns. Revenues and any `Stock` together make a `Catalogue`.
"""

import dataclasses
from collections.abc import Collection, Sequence
from typing import Literal

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats
from mmnl_cli.decisions.catalogue import Catalogue, units_of
from mmnl_cli.decisions.id_checks import require_common
from mmnl_cli.decisions.stock import Stock, stock_columns, warn_of_stock_in_revenues
from mmnl_cli.decisions.table_checks import (
    refuse_conflicts,
    warn_of_stray_prices,
    warn_of_stray_revenues,
    warn_of_stray_top,
    warn_of_unread,
)
from mmnl_cli.errors import DataError
from mmnl_cli.messages import listed
from mmnl_cli.model import Model
from mmnl_cli.model.features import FeatureColumn, feature_columns, feature_ids
from mmnl_cli.model.prices import has_price_in_money, price_columns
from mmnl_cli.model.rows import positions
from mmnl_cli.tables.reading import read_table
from mmnl_cli.tables.roles import (
    COSTS,
    bare_key,
    candidate_columns,
    columns_called,
    find_column,
    item_column,
    report_column,
    sure_columns,
    sure_names,
    type_column,
    usual_names,
)
from mmnl_cli.tables.scalar_cells import is_text, warn_of_lookalikes
from mmnl_cli.tables.sources import TableInput
from mmnl_cli.tables.table import Table, TableOptions

_FEATURE = "feature "  # starts the name of a feature's column, so that it cannot clash with another
_NO_ID = pl.lit(None, pl.String)

PriceKind = Literal["new_price", "min_price", "max_price"]

_PRESENT_PRICES = ("currentprice", "presentprice", "oldprice", "regularprice", "listprice")
_PRICE_QUALIFIERS: dict[PriceKind, str] = {  # the words that go before or after `price` in a header
    "new_price": "new proposed planned suggested recommended revised updated target next after neuer nouveau",
    "min_price": "min minimum lowest floor lower lowerlimit lowerbound mindest",
    "max_price": "max maximum highest ceiling cap upper upperlimit upperbound höchst",
}


# Revenues


def read_revenues_table(model: Model, source: TableInput, options: TableOptions) -> Table:
    """Read a table of items and their terms, or of a plan, without yet interpreting its columns."""
    features = [feature.column for feature in feature_columns(model)]
    expect = [*usual_names("item", "revenue", "price", "type", "category", "group"), "assortment", *features]
    return read_table(source, options.for_side_tables(), expect=expect)


def read_catalogue(
    model: Model,
    revenues: TableInput | Table | None,
    stock: Stock | None,
    options: TableOptions,
    other_features: Sequence[str | FeatureColumn] = (),
) -> Catalogue:
    """Read the tables that docs/recommending.md describes.

    Without `revenues`, all of the model's items are for sale, and a sale counts as 1. The values of
    `other_features` are read beside those of the model's own.
    """
    features = feature_columns(model)
    for other in other_features:
        feature = FeatureColumn(other, other) if isinstance(other, str) else other
        if not set(feature.ids) <= set(feature_ids(features)):
            features.append(feature)
    if revenues is None:
        name = "the model"
        rows = model.items.ids.to_frame("item").with_columns(
            revenue=1.0, type=_NO_ID, category=_NO_ID, label=_NO_ID
        )
    else:
        table = revenues if isinstance(revenues, Table) else read_revenues_table(model, revenues, options)
        name = table.name
        rows = _revenue_rows(table, model, features, has_stock=stock is not None)
        require_common(rows["item"], name, model.items.ids, "the model", "item")
    value_columns = [column for column in rows.columns if column.startswith(_FEATURE)]
    terms = ["revenue", *value_columns]

    listing = rows.group_by("item", maintain_order=True).agg(pl.col("category", "label").drop_nulls().first())
    for_everybody = rows.filter(pl.col("type").is_null()).select("item", *terms)
    common = listing.select("item").join(for_everybody, on="item", how="left", maintain_order="left")
    own = rows.filter(pl.col("type").is_not_null()).select("type", "item", *terms)
    types = rows["type"]
    if stock is None:
        own = _completed(own, common, terms)
    else:
        stock.check_items(model, listing["item"], name)
        stock_rows = stock.rows.with_columns(type="holder" if stock.held_by == "type" else _NO_ID)
        own = _completed(_own_in_stock(own, stock_rows), common, terms)
        common = _common_in_stock(common, stock_rows)
        types = pl.concat([types, stock_rows["type"]])

    types = types.drop_nulls().unique(maintain_order=True)
    own_keys = positions(own["type"], types) * len(listing) + own["item number"].to_numpy()
    order = np.argsort(own_keys)

    def entries(column: str) -> Floats:
        return pl.concat([common[column], own[column].gather(order)]).to_numpy(writable=True)

    units = units_of(model, model.items.find(listing["item"]), model.categories.find(listing["category"]))
    of_entries = np.append(units, units[own_keys[order] % len(listing)])
    return Catalogue(
        name=name,
        has_revenues=revenues is not None,
        items=listing["item"],
        categories=listing["category"],
        labels=listing["label"],
        units=units,
        types=types,
        own_keys=own_keys[order],
        revenues=entries("revenue") * (1 if revenues is None else of_entries),
        feature_values={column.removeprefix(_FEATURE): entries(column) for column in value_columns},
    )


def _revenue_rows(
    table: Table, model: Model, features: Sequence[FeatureColumn], *, has_stock: bool
) -> pl.DataFrame:
    """Make one row for each item and type, with its revenue, category and features.

    A row without a type is for everybody.
    """
    item_col = item_column(table, model.items.ids)
    columns = {name: feature_column(table, name) for name in dict.fromkeys(f.column for f in features)}
    revenue_col = revenue_column(table)
    taken = [item_col, revenue_col, *columns.values()]
    type_col = type_column(table, model.types.ids, taken)
    category_col = find_column(table, "category", taken=[*taken, type_col], flag="")
    if not has_stock:
        warn_of_stock_in_revenues(table, taken)

    values: dict[str, pl.Series] = {}
    compared = {}  # the cells, as a message should quote them
    for feature in features:
        if column := columns[feature.column]:
            values |= _feature_values(table, feature, column)
            compared[_FEATURE + feature.column] = _as_cells(feature, values)
    rows = table.ids(item_col, among=model.items.ids, allow_missing=False).to_frame("item")
    rows = rows.with_columns(
        type=table.ids(type_col, among=model.types.ids) if type_col else _NO_ID,
        revenue=table.numbers(revenue_col),
        category=table.ids(category_col) if category_col else _NO_ID,
        label=_labels(table, taken=[*taken, type_col, category_col]),
    )
    refuse_conflicts(table, rows.with_columns(**compared), ["item", "type"], ["revenue", *compared])
    categories = rows.select("item", "category").drop_nulls().unique()
    if category_col != "category" and categories["item"].is_duplicated().any():  # then it is something else
        rows = rows.with_columns(category=_NO_ID)
    refuse_conflicts(table, rows, ["item"], ["category"])
    warn_of_lookalikes(rows["category"].drop_nulls().unique().sort(), "category name", table.name)
    _check_terms(table, model, rows["item"], revenue_col, columns, [*taken, type_col, category_col])
    rows = rows.with_columns(**values)
    return rows.group_by("item", "type", maintain_order=True).agg(pl.all().drop_nulls().first())


def _check_terms(
    table: Table,
    model: Model,
    items: pl.Series,
    revenue_col: str,
    of_features: dict[str, str | None],
    taken: Collection[str | None],
) -> None:
    """Warn of stray prices and revenues, and of columns that are not understood."""
    prices = sure_columns(table, "price")
    costs = candidate_columns(table, *COSTS)
    price_col = of_features[price_columns(model)[0]] if has_price_in_money(model) else None
    if not (price_col and warn_of_stray_prices(table, model, items, price_col)):
        warn_of_stray_revenues(table, items, revenue_col, [price_col] if price_col else prices, costs)
    limits = [*price_columns_of(table, model, "min_price"), *price_columns_of(table, model, "max_price")]
    fix = "If it matters, call it 'revenue', 'price', 'min_price' or 'max_price', or fit it as a --feature."
    warn_of_unread(table, model, [*taken, *prices[:1], *costs, *limits, *stock_columns(table)], fix)


def read_spaces(table: Table, model: Model, catalogue: Catalogue) -> Floats:
    """Return the (items,) space that each takes, by the revenues table, or NaN where that has none."""
    if not (columns := columns_called(table.frame.columns, ["space", "shelfspace"])):
        raise DataError(
            f"--space limits the sum of the column 'space', and {table.name} has none. "
            f"{table.list_columns()} Rename the right one, or add it."
        )
    column = "space" if table.has("space") else _only(table, columns, "space")
    items = table.ids(item_column(table, model.items.ids), among=model.items.ids)
    rows = pl.DataFrame({"item": items, "space": table.numbers(column, allow_missing=True)})
    table.refuse((rows["space"] < 0).fill_null(False), f"'{column}' is negative", "Give 0 or more.")
    refuse_conflicts(table, rows, ["item"], ["space"])
    rows = rows.drop_nulls().unique()
    return np.append(rows["space"].to_numpy(), np.nan)[positions(catalogue.items, rows["item"])]


def price_columns_of(table: Table, model: Model, kind: PriceKind) -> list[str]:
    """Return the columns with a header for this kind of price, such as `Minimum price` or `price_min`."""
    nouns = ["price", "unitprice", "sellingprice", "retailprice", "preis", "prix"]
    nouns += map(bare_key, price_columns(model))
    words = _PRICE_QUALIFIERS[kind].split()
    names = [name for word in words for noun in nouns for name in (word + noun, noun + word)]
    return columns_called(table.frame.columns, [*names, *(set(words) & {"floor", "ceiling"})])


def price_column(table: Table, model: Model, kind: PriceKind) -> str | None:
    """Find the one column of this kind of price, if there is any."""
    if table.has(kind):
        return table.column(kind).name
    columns = price_columns_of(table, model, kind)
    return _only(table, columns, kind) if columns else None


def _labels(table: Table, taken: Collection[str | None]) -> pl.Series | pl.Expr:
    """The items' names, if a column of text is called that or the like."""
    texts = [column.name for column in table.frame if is_text(column)]
    names = [name for name in columns_called(texts, sure_names("label")) if name not in taken]
    return table.frame[names[0]].cast(pl.String) if names else _NO_ID


def _feature_values(table: Table, feature: FeatureColumn, column: str) -> dict[str, pl.Series]:
    """The numbers that the model makes of the column, under their working names."""
    read = dataclasses.replace(feature, column=column).read(table).values()
    names = [_FEATURE + name for name in feature.ids]
    return {name: numbers.alias(name) for name, numbers in zip(names, read, strict=True)}


def _as_cells(feature: FeatureColumn, values: dict[str, pl.Series]) -> pl.Series:
    """Turn a feature's numbers back into prices or levels, with null where the table has none."""
    numbers = np.array([values[_FEATURE + name].to_numpy() for name in feature.ids])
    return feature.decode(numbers).alias("cells").set(pl.Series(np.isnan(numbers[0])), None)


def revenue_column(table: Table) -> str:
    """Find the column that says what a sale is worth: a revenue or a margin, but not a percentage."""
    if table.has("revenue"):
        return "revenue"
    money = [name for name in sure_columns(table, "revenue") if "%" not in name]
    if money:
        return _only(table, columns_called(money, ["revenue"]) or money, "revenue")
    fix = "Rename the right one, or add it."
    if prices := sure_columns(table, "price"):
        fix = f"If a sale is worth its whole '{prices[0]}', copy that to a column 'revenue'. Or give margins."
    raise DataError(f"{table.name} has no column 'revenue'. {table.list_columns()} {fix}")


def feature_column(table: Table, name: str) -> str | None:
    """Find the column that the log called `name`, whatever its unit, or under another usual name."""
    if table.has(name):
        return name
    key = bare_key(name)
    columns = columns_called(table.frame.columns, [key]) if key else []
    if not columns and key in sure_names("price"):
        columns = sure_columns(table, "price") or columns_called(table.frame.columns, _PRESENT_PRICES)[:1]
    return _only(table, columns, name) if columns else None


def _only(table: Table, columns: Sequence[str], role: str) -> str:
    """Return the one column that has the role. Between several, only the user can decide."""
    if len(columns) > 1:
        raise DataError(f"{table.name}: {listed(columns)} could each be the {role}. Rename one to '{role}'.")
    return report_column(columns[0], role, table)


def _completed(own: pl.DataFrame, common: pl.DataFrame, terms: Sequence[str]) -> pl.DataFrame:
    """Fill the gaps in types' own terms from the common ones, and drop what then has no revenue."""
    both = own.join(common.with_row_index("item number"), on="item", suffix=" for all")
    filled = both.with_columns(pl.coalesce(column, f"{column} for all") for column in terms)
    return filled.drop_nulls("revenue")


def _own_in_stock(own: pl.DataFrame, stock_rows: pl.DataFrame) -> pl.DataFrame:
    """The pairs of a type and an item that are in stock, with any terms of their own."""
    in_stock = stock_rows.filter("in_stock").select("type", "item").unique()
    if stock_rows["type"].has_nulls():  # one stock for everybody
        return own.join(in_stock, on="item", how="semi")
    return in_stock.join(own, on=["type", "item"], how="left")


def _common_in_stock(common: pl.DataFrame, stock_rows: pl.DataFrame) -> pl.DataFrame:
    """Empty the common revenue of each item that is not in stock for everybody."""
    for_everybody = stock_rows.filter("in_stock", pl.col("type").is_null())["item"].implode()
    return common.with_columns(revenue=pl.when(pl.col("item").is_in(for_everybody)).then("revenue"))


# Groups


def read_groups(model: Model, groups: TableInput, options: TableOptions) -> pl.DataFrame:
    """Read the columns group, type and weight, with a row for each member of each group."""
    expect = usual_names("type", "group", "store", "weight")
    table = read_table(groups, options.for_side_tables(), expect=expect)
    named_groups = ["group"] if table.has("group") else sure_columns(table, "group")[:1]
    type_col = type_column(table, model.types.ids, taken=named_groups) or "type"
    group_col = _group_column(table, type_col)
    weight_col = find_column(table, "weight", taken=[type_col, group_col], flag="")
    members = table.ids(group_col, allow_missing=False).to_frame("group")
    members = members.with_columns(
        type=table.ids(type_col, among=model.types.ids, allow_missing=False),
        weight=table.numbers(weight_col) if weight_col else 1.0,
    )

    negative = members["weight"] < 0
    table.refuse(negative, f"'{weight_col}' is negative", "Give the type's share of the group's visits.")
    weightless = members.select(pl.col("weight").sum().over("group") == 0).to_series()
    table.refuse(weightless, "all the weights of this row's group are 0", "Give one of its types a weight.")
    refuse_conflicts(table, members, ["type", "group"], ["weight"])
    require_common(members["type"], table.name, model.types.ids, "the model", "type")
    warn_of_lookalikes(members["group"].unique().sort(), "group", table.name)
    if weight_col:
        warn_of_stray_top(table, members["type"], weight_col)
    taken = [type_col, group_col, weight_col, *columns_called(table.frame.columns, usual_names("weight"))]
    warn_of_unread(table, model, taken, "If it has the types' visits, rename it to 'weight'.")
    return members.unique(maintain_order=True)


def _group_column(table: Table, type_col: str) -> str:
    """Find the column of groups. A store or a region is one, if no other column could be."""
    if table.has("group"):
        return "group"
    candidates = sure_columns(table, "group", [type_col])
    candidates = candidates or candidate_columns(table, "group", "store", taken=[type_col])
    return report_column(candidates[0], "group", table) if len(candidates) == 1 else "group"
