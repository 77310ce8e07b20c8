"""The items and stores of till lines or weekly sales: their codes, and each item's name and category."""

import polars as pl

from mmnl_cli.preparation.coded_table import CodedTable
from mmnl_cli.preparation.export import ColumnFinder
from mmnl_cli.tables.roles import report_column, sure_columns
from mmnl_cli.tables.scalar_cells import natural_order

ONE_STORE = ""  # the store of every line of an export that has no stores
STORE_ITEM = ["store", "item"]
MAX_NAMES_PER_ITEM = 1.5  # on average; a column with more names something else, such as the customer

_MIN_CATEGORY_LINES = 3  # of an item, beside which a single line in another category is a mistake


def coded_ids(
    table: CodedTable, name: str | None, default: str | None = None, *, natural: bool = True
) -> tuple[pl.Series, pl.Series]:
    """Return each row's code, and the ids that the codes stand for. With no column, all have the default."""
    if name is None:
        codes = pl.repeat(None if default is None else 0, len(table), dtype=pl.UInt32, eager=True)
        return codes, pl.Series([default], dtype=pl.String).drop_nulls()
    entries = table.entries(name)
    ids = natural_order(entries) if natural else entries.drop_nulls().unique().sort()
    return to_codes(entries, ids).gather(table.codes(name)), ids


def to_codes(ids: pl.Series, known: pl.Series) -> pl.Series:
    """Return each id's position among the known ones, or null for any other."""
    return ids.cast(pl.Enum(known), strict=False).to_physical().cast(pl.UInt32)


def in_every_store(rows: pl.DataFrame, stores: int) -> pl.DataFrame:
    """Repeat each row whose `store` is null for each of so many stores."""
    codes = pl.select(store=pl.int_range(stores, dtype=pl.UInt32))
    repeated = rows.filter(pl.col("store").is_null()).drop("store").join(codes, how="cross")
    return pl.concat([rows.drop_nulls("store"), repeated], how="diagonal_relaxed")


def item_names(table: CodedTable, finder: ColumnFinder, items: pl.Series, count: int) -> pl.Series | None:
    """Return the commonest name of each of `count` items, if a column has them. `items` has rows' codes."""
    sample = finder.sample
    for column in sure_columns(sample, "item name", finder.taken):
        if column in sample.faults or sample.frame[column].dtype.is_nested():
            continue
        pairs = (
            pl.LazyFrame({"item": items, "entry": table.codes(column)})
            .group_by("item", "entry")
            .len()
            .collect(engine="streaming")
            .group_by("item", name=pl.lit(table.entries(column)).gather("entry"))
            .agg(pl.sum("len"))
            .drop_nulls()
        )
        commonest = pairs.sort("len", "name").unique("item", keep="last").sort("item")
        if 0 < len(pairs) <= MAX_NAMES_PER_ITEM * len(commonest):
            report_column(column, "item's name")
            names = pl.repeat(None, count, dtype=pl.String, eager=True)
            return names.scatter(commonest["item"], commonest["name"])
    return None


def item_category_pairs(sales: pl.LazyFrame) -> pl.DataFrame:
    """Return each `item` and `category` (or null) that the sales have, with their last `time`.

    A category on a single line is a mistake, if several lines give the item another.
    """
    pairs = sales.group_by("item", "category").agg(pl.max("time"), pl.len()).collect(engine="streaming")
    most = pl.when(pl.col("category").is_not_null()).then("len").max().over("item")
    return pairs.filter((pl.col("len") > 1) | (most.fill_null(0) < _MIN_CATEGORY_LINES))


def latest_categories(pairs: pl.DataFrame, categories: pl.Series, items: int) -> pl.Series:
    """Return for each of so many `items` the id of the category in which it last sold, or null."""
    latest = (
        pairs.drop_nulls().sort("time", "category", descending=[True, False]).unique("item", keep="first")
    )
    of_items = pl.repeat(None, items, dtype=pl.String, eager=True)
    return of_items.scatter(latest["item"], categories.gather(latest["category"]))
