"""Reading an availability table, which says what each store listed on which days."""

import logging
from dataclasses import astuple, dataclass

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.preparation.till.lines import Till
from mmnl_cli.preparation.till.options import TransactionOptions
from mmnl_cli.preparation.till.reading.cells import day_number, to_codes
from mmnl_cli.tables.cells.scalars import is_among, natural_ranking
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.reading import read_table
from mmnl_cli.tables.roles import sure_columns, usual_names
from mmnl_cli.tables.sources import TableInput
from mmnl_cli.tables.table import Table

logger = logging.getLogger(__name__)

_FOREVER = 1 << 40  # days, for a span with an open end


@dataclass(frozen=True)
class Availability:
    """What the table lists."""

    spans: pl.DataFrame  # store and item (codes), price (null if not given), start and end (days, inclusive)
    items: pl.Series  # code -> id: the till's items, and then those that never sold
    item_categories: pl.Series  # the id of each one's category, or null


@dataclass(frozen=True)
class _Columns:
    """The name of the column with each role, or None if the table has none."""

    item: str | None
    store: str | None
    start: str | None
    end: str | None
    date: str | None
    price: str | None
    category: str | None
    available: str | None


def read_availability(source: TableInput, till: Till, options: TransactionOptions) -> Availability:
    """Read a table of spans or of single days. One with no stores holds for all of the till's."""
    table, columns = _read_columns(source, options)
    if columns.available:
        table = table.filter(table.flags(columns.available))
    ids = table.ids(columns.item or "item", among=till.items, allow_missing=False)
    unsold = _never_sold(table, ids, columns.category, till, options)
    items = pl.concat([till.items, unsold["item"]])

    if columns.start or columns.end:
        start = _days(table, columns.start, till)
        end = _days(table, columns.end, till)
    else:
        start = end = _days(table, columns.date, till)
    prices = table.numbers(columns.price, allow_missing=True) if columns.price else None
    spans = pl.DataFrame({"item": ids}).select(
        item=to_codes(pl.col("item"), items),
        start=start.fill_null(-_FOREVER),
        end=end.fill_null(_FOREVER),
        price=pl.lit(prices, pl.Float64),
    )
    backwards = spans["end"] < spans["start"]
    table.refuse(backwards, "the end is before the start", "Correct it, or check --date-order.")

    if columns.store and till.by_store:
        stores = table.ids(columns.store, among=till.stores, allow_missing=False)
        spans = spans.with_columns(store=to_codes(pl.lit(stores), till.stores))
    else:
        every_store = pl.select(store=pl.int_range(len(till.stores), dtype=pl.UInt32))
        spans = spans.join(every_store, how="cross")
    return Availability(
        spans.drop_nulls(["store", "item"]), items, pl.concat([till.item_categories, unsold["category"]])
    )


def _read_columns(source: TableInput, options: TransactionOptions) -> tuple[Table, _Columns]:
    """Read the table and find its columns, which may be named as the till's are."""
    candidates = {
        "item": [options.item_col, "item"],
        "store": [options.store_col or "store", "store"],
        "start": ["start", "from", "start_date", "valid_from", "first_day"],
        "end": ["end", "to", "until", "end_date", "valid_to", "last_day"],
        "date": ["date", "day", options.time_col or "time"],
        "price": [options.price_col or "price", "price"],
        "category": [options.category_col or "category", "category"],
        "available": ["available"],
    }
    expected = [name for names in candidates.values() for name in names]
    expected += usual_names("item", "store")
    table = read_table(source, options.for_side_tables(), expect=expected)

    def first_present(role: str) -> str | None:
        if name := next(filter(table.has, candidates[role]), None):
            return name
        # The till's items and stores are found by their usual names, so these must be too.
        if role in ("item", "store", "available") and (usual := sure_columns(table, role)):
            logger.info("%s: took '%s' for the column '%s'.", table.name, usual[0], role)
            return usual[0]
        return None

    columns = _Columns(**{role: first_present(role) for role in candidates})
    used = {name_key(name) for name in astuple(columns) if name}
    unused = [column for column in table.frame.columns if name_key(column) not in used]
    has_all_dates = columns.date or (columns.start and columns.end)
    if unused and not has_all_dates:
        logger.warning(
            "%s: these columns are not used: %s. If they hold dates, name them start and end, or date.",
            table.name,
            ", ".join(unused),
        )
    return table, columns


def _never_sold(
    table: Table, ids: pl.Series, category: str | None, till: Till, options: TransactionOptions
) -> pl.DataFrame:
    """The `item` and `category` of what nobody bought, if we can tell that it is under study."""
    unsold = ids.to_frame("item").with_columns(
        category=table.ids(category) if category else pl.lit(None, pl.String)
    )
    if options.top is not None or (options.needs_categories and category is None):
        return unsold.clear()
    if options.categories:
        unsold = unsold.filter(is_among(unsold["category"], options.categories))
    if options.exclude:
        unsold = unsold.filter(~is_among(unsold["item"], options.exclude))
    unsold = unsold.filter(~pl.col("item").is_in(till.items.implode())).group_by("item").min()
    return unsold[natural_ranking(unsold["item"])]


def _days(table: Table, column: str | None, till: Till) -> pl.Expr:
    """The column as day numbers, which are all null if there is no such column."""
    times = None if column is None else table.times(column, local=True)
    if times is None or times.is_null().all():
        return pl.lit(None, pl.Int64)
    if times.dtype.is_temporal() != till.dated:
        raise DataError(
            f"{table.name}: of '{column}' and the till's times, only one holds dates. Write both alike."
        )
    return day_number(pl.lit(times), dated=till.dated).cast(pl.Int64)
