"""Reading an availability table, which says what each store listed on which days."""

import logging
from dataclasses import replace

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.logs.bad_rows import RowScreen
from mmnl_cli.preparation.catalogue import STORE_ITEM, in_every_store, to_codes
from mmnl_cli.preparation.periods import END_BEFORE_START, day_numbers
from mmnl_cli.preparation.till.shelf_prices import FOREVER
from mmnl_cli.preparation.till.till_lines import Till
from mmnl_cli.preparation.till.till_options import TransactionOptions
from mmnl_cli.tables.reading import read_table
from mmnl_cli.tables.roles import report_column, sure_columns, sure_names, usual_names
from mmnl_cli.tables.scalar_cells import is_among, natural_ranking
from mmnl_cli.tables.sources import TableInput
from mmnl_cli.tables.table import Table
from mmnl_cli.tables.time_cells import without_zero_dates

logger = logging.getLogger(__name__)


def read_availability(source: TableInput, till: Till) -> tuple[pl.DataFrame, Till]:
    """Read a table of spans or of single days. One with no stores holds for all of the till's.

    Returns the spans, and the till with the items that never sold after its own. A span has a `store` and an
    `item` (codes), a `price` or null, and the days of its `start` and `end`, inclusive.
    """
    options = till.options
    table, columns = _read_columns(source, options)
    table = table.screened(skip=options.on_bad == "skip")
    if "available" in columns:
        is_listed = table.flags(columns["available"])
        with RowScreen(options) as screen:
            screen.check_cells(table, table.unreadable())
        table = table.filter(is_listed)
    ids = table.ids(columns.get("item", "item"), among=till.items)
    unsold = _never_sold(table, ids, columns.get("category"), till)
    items = pl.concat([till.items, unsold["item"]])

    start, end = ("start", "end") if "start" in columns or "end" in columns else ("date", "date")
    prices = table.numbers(columns["price"], allow_missing=True) if "price" in columns else None
    stores = table.ids(columns["store"], among=till.stores) if "store" in columns and till.by_store else None
    spans = pl.select(
        item=to_codes(ids, items),
        start=_days(table, columns.get(start), till).fill_null(-FOREVER),
        end=_days(table, columns.get(end), till).fill_null(FOREVER),
        price=pl.lit(prices, pl.Float64),
    )
    with RowScreen(options) as screen:
        bad = screen.check_cells(table, table.unreadable())
        for keys in [ids] if stores is None else [ids, stores]:
            bad |= screen.check(table, keys.is_null() & ~bad, f"'{keys.name}' is empty", "Fill it in")
        if start == "date" and "date" in columns:  # only a span may be open
            undated = (spans["start"] == -FOREVER) & ~bad
            bad |= screen.check(table, undated, f"'{columns['date']}' is empty", "Fill it in")
        bad |= screen.check(table, spans["price"] <= 0, "the price is 0 or less", "Correct it or empty it")
        bad |= screen.check(table, spans["end"] < spans["start"], *END_BEFORE_START)
    spans = spans.with_columns(pl.when(~bad).then("item"))

    if stores is not None:
        spans = spans.with_columns(store=to_codes(stores, till.stores))
    else:
        spans = in_every_store(spans.with_columns(store=None), len(till.stores))
    item_categories = pl.concat([till.item_categories, unsold["category"]])
    return spans.drop_nulls(STORE_ITEM), replace(till, items=items, item_categories=item_categories)


def _read_columns(source: TableInput, options: TransactionOptions) -> tuple[Table, dict[str, str]]:
    """Read the table, and find the column of each role that it has. They may be named as the till's are."""
    named = options.named_columns()
    names = {role: [named.get(role) or role, role] for role in ("item", "store", "price", "category")}
    names |= {role: sure_names(role) for role in ("start", "end")}
    names |= {"date": ["date", "day", options.time_col or "time"], "available": ["available"]}
    expect = [*(name for of_role in names.values() for name in of_role), *usual_names("item", "store")]
    table = read_table(source, options.for_side_tables(), expect=expect)

    columns = {}
    for role in names:
        if name := next(filter(table.has, names[role]), None):
            columns[role] = table.column(name).name
        elif role in ("item", "store", "available") and (usual := sure_columns(table, role)):
            columns[role] = report_column(usual[0], role, table)
    unused = [column for column in table.frame.columns if column not in columns.values()]
    if unused and "date" not in columns and not {"start", "end"} <= columns.keys():
        logger.warning(
            "%s: these columns are not used: %s. If they hold dates, name them start and end, or date.",
            *[table.name, ", ".join(unused)],
        )
    return table, columns


def _never_sold(table: Table, ids: pl.Series, category: str | None, till: Till) -> pl.DataFrame:
    """Return the `item` and `category` of what nobody bought, if we can tell that it is under study."""
    options = till.options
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
    """Return the column as day numbers, which are all null if there is no such column."""
    if column is None:
        return pl.lit(None, pl.Int64)
    times = table.with_frame(without_zero_dates(table.column(column)).to_frame()).times(column, local=True)
    if times.is_null().all():
        return pl.lit(None, pl.Int64)
    if times.dtype.is_temporal() != till.dated:
        raise DataError(
            f"{table.name}: of '{column}' and the till's times, only one holds dates. Write both alike."
        )
    return pl.lit(day_numbers(times).cast(pl.Int64))
