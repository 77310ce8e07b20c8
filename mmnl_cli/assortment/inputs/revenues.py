"""From the revenues table, and the stock table if there is one, to a `Catalogue`."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats
from mmnl_cli.assortment.catalogue import Catalogue
from mmnl_cli.assortment.inputs.checks import refuse_conflicts, require_common
from mmnl_cli.model import Model
from mmnl_cli.model.rows import positions
from mmnl_cli.tables.options import TableOptions
from mmnl_cli.tables.reading import read_table
from mmnl_cli.tables.sources import Source
from mmnl_cli.tables.table import Table

_STOCK_LEVELS = ("stock", "quantity", "qty", "on_hand")
_STOCK_FLAGS = ("in_stock", "available")
_FEATURE = "feature "  # starts the name of a feature's column, so that it cannot clash with another
_NO_ID = pl.lit(None, pl.String)


def read_catalogue(
    model: Model,
    revenues: Source | None,
    stock: Source | None,
    options: TableOptions,
    other_features: Sequence[str] = (),
) -> Catalogue:
    """Read the tables that docs/recommending.md describes.

    Without `revenues`, all of the model's items are for sale, and a sale counts as 1. The values of
    `other_features` are read beside those of the model's own.
    """
    features = list(dict.fromkeys([*model.features.ids, *other_features]))
    if revenues is None:
        name = "the model"
        rows = model.items.ids.to_frame("item").with_columns(revenue=1.0, type=_NO_ID, category=_NO_ID)
    else:
        table = read_table(revenues, options, expect=("item", "revenue", "type", "category", *features))
        name = table.name
        rows = _revenue_rows(table, model, features)
        require_common(rows["item"], name, model.items.ids, "the model", "item")
    feature_columns = [column for column in rows.columns if column.startswith(_FEATURE)]
    terms = ["revenue", *feature_columns]

    listing = rows.group_by("item", maintain_order=True).agg(pl.col("category").drop_nulls().first())
    for_everybody = rows.filter(pl.col("type").is_null()).select("item", *terms)
    common = listing.select("item").join(for_everybody, on="item", how="left", maintain_order="left")
    own = rows.filter(pl.col("type").is_not_null()).select("type", "item", *terms)
    types = rows["type"]
    if stock is None:
        own = _completed(own, common, terms)
    else:
        stock_rows = _stock_rows(stock, options, model, listing["item"], name)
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
        types=types,
        own_keys=own_keys[order],
        revenues=entries("revenue"),
        feature_values={column.removeprefix(_FEATURE): entries(column) for column in feature_columns},
    )


def _types_and_items(table: Table, model: Model) -> pl.DataFrame:
    """Return the columns item and type. A row without a type is for everybody."""
    types = table.ids("type", among=model.types.ids) if table.has("type") else _NO_ID
    items = table.ids("item", among=model.items.ids, allow_missing=False)
    return items.to_frame("item").with_columns(type=types)


def _revenue_rows(table: Table, model: Model, features: Sequence[str]) -> pl.DataFrame:
    """Return one row for each item and type, with its revenue, category and features."""
    values = {
        _FEATURE + name: table.numbers(name, allow_missing=True) for name in features if table.has(name)
    }
    category = table.ids("category") if table.has("category") else _NO_ID
    rows = _types_and_items(table, model)
    rows = rows.with_columns(revenue=table.numbers("revenue"), category=category, **values)
    refuse_conflicts(table, rows, ["item", "type"], ["revenue", *values])
    refuse_conflicts(table, rows, ["item"], ["category"])
    return rows.group_by("item", "type", maintain_order=True).agg(pl.all().drop_nulls().first())


def _completed(own: pl.DataFrame, common: pl.DataFrame, terms: Sequence[str]) -> pl.DataFrame:
    """Fill the gaps in types' own terms from the common ones, and drop what then has no revenue."""
    both = own.join(common.with_row_index("item number"), on="item", suffix=" for all")
    filled = both.with_columns(pl.coalesce(column, f"{column} for all") for column in terms)
    return filled.drop_nulls("revenue")


def _stock_rows(
    stock: Source, options: TableOptions, model: Model, items: pl.Series, revenues_name: str
) -> pl.DataFrame:
    """Return the columns item, type and in_stock. Either every row has a type, or none has."""
    table = read_table(stock, options, expect=("type", "item", *_STOCK_LEVELS, *_STOCK_FLAGS))
    rows = _types_and_items(table, model).with_columns(in_stock=True)
    require_common(rows["item"], table.name, items, revenues_name, "item")
    for column in filter(table.has, _STOCK_LEVELS):
        rows = rows.with_columns(in_stock=pl.col("in_stock") & (table.numbers(column) > 0))
    for column in filter(table.has, _STOCK_FLAGS):
        rows = rows.with_columns(in_stock=pl.col("in_stock") & table.flags(column).fill_null(False))
    untyped = rows["type"].is_null()
    if untyped.any() and not untyped.all():
        table.refuse(untyped, "'type' is empty", "Give every row a type, or none.")
    return rows


def _own_in_stock(own: pl.DataFrame, stock_rows: pl.DataFrame) -> pl.DataFrame:
    """Return the pairs of a type and an item that are in stock, with any terms of their own."""
    in_stock = stock_rows.filter("in_stock").select("type", "item").unique()
    if stock_rows["type"].has_nulls():  # one stock for everybody
        return own.join(in_stock, on="item", how="semi")
    return in_stock.join(own, on=["type", "item"], how="left")


def _common_in_stock(common: pl.DataFrame, stock_rows: pl.DataFrame) -> pl.DataFrame:
    """Empty the common revenue of each item that is not in stock for everybody."""
    for_everybody = stock_rows.filter("in_stock", pl.col("type").is_null())["item"].implode()
    return common.with_columns(revenue=pl.when(pl.col("item").is_in(for_everybody)).then("revenue"))
