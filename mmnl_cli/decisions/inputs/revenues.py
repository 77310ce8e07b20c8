"""From the revenues table, and the stock table if there is one, to a `Catalogue`."""

import dataclasses
from collections.abc import Collection, Sequence

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats
from mmnl_cli.decisions.catalogue import Catalogue
from mmnl_cli.decisions.inputs.checks import refuse_conflicts, require_common
from mmnl_cli.decisions.inputs.columns import item_column, took, type_column
from mmnl_cli.decisions.inputs.stock import read_stock, warn_of_stock_in_revenues
from mmnl_cli.errors import DataError
from mmnl_cli.messages import listed
from mmnl_cli.model import Model
from mmnl_cli.model.features import FeatureColumn, feature_columns, feature_ids
from mmnl_cli.model.rows import positions
from mmnl_cli.tables.cells.scalars import warn_of_lookalikes
from mmnl_cli.tables.reading import read_table
from mmnl_cli.tables.roles import ROLES, bare_key, columns_called, find_column, sure_columns, usual_names
from mmnl_cli.tables.sources import TableInput
from mmnl_cli.tables.table import Table, TableOptions

_FEATURE = "feature "  # starts the name of a feature's column, so that it cannot clash with another
_LABEL_NAMES = ("name", "itemname", "productname", "label", "title", "description", "productdescription")
_NO_ID = pl.lit(None, pl.String)


def read_catalogue(
    model: Model,
    revenues: TableInput | Table | None,
    stock: TableInput | None,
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
        expect = [*usual_names("item", "revenue", "price", "type", "category"), *(f.column for f in features)]
        side_options = options.for_side_tables()
        table = revenues if isinstance(revenues, Table) else read_table(revenues, side_options, expect=expect)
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
        stock_rows = read_stock(stock, options, model, listing["item"], name)
        own = _completed(_own_in_stock(own, stock_rows), common, terms)
        common = _common_in_stock(common, stock_rows)
        types = pl.concat([types, stock_rows["type"]])

    types = types.drop_nulls().unique(maintain_order=True)
    own_keys = positions(own["type"], types) * len(listing) + own["item number"].to_numpy()
    order = np.argsort(own_keys)

    def entries(column: str) -> Floats:
        return pl.concat([common[column], own[column].gather(order)]).to_numpy(writable=True)

    return Catalogue(
        name=name,
        priced=revenues is not None,
        items=listing["item"],
        categories=listing["category"],
        labels=listing["label"],
        types=types,
        own_keys=own_keys[order],
        revenues=entries("revenue"),
        feature_values={column.removeprefix(_FEATURE): entries(column) for column in value_columns},
    )


def _revenue_rows(
    table: Table, model: Model, features: Sequence[FeatureColumn], *, has_stock: bool
) -> pl.DataFrame:
    """One row for each item and type, with its revenue, category and features.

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
    rows = rows.with_columns(**values)
    return rows.group_by("item", "type", maintain_order=True).agg(pl.all().drop_nulls().first())


def _labels(table: Table, taken: Collection[str | None]) -> pl.Series | pl.Expr:
    """The items' names, if a column of text is called that or the like."""
    texts = [column.name for column in table.frame if column.dtype in (pl.String, pl.Categorical, pl.Enum)]
    names = [name for name in columns_called(texts, _LABEL_NAMES) if name not in taken]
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
    """The column that says what a sale is worth: a revenue or a margin, but not a percentage."""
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
    """The column that the log called `name`, whatever its unit, or under another usual name."""
    if table.has(name):
        return name
    key = bare_key(name)
    columns = columns_called(table.frame.columns, [key]) if key else []
    if not columns and key in ROLES["price"].sure.split():
        columns = sure_columns(table, "price")
    return _only(table, columns, name) if columns else None


def _only(table: Table, columns: Sequence[str], role: str) -> str:
    """The one column that has the role. Between several, only the user can decide."""
    if len(columns) > 1:
        raise DataError(f"{table.name}: {listed(columns)} could each be the {role}. Rename one to '{role}'.")
    return took(table, columns[0], role)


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
