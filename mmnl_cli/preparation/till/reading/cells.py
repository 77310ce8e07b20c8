"""An export's cells as a frame of lines, with the details of each order on all of its lines."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.logs.row_filter import RowFilter, matching
from mmnl_cli.messages import counted, report_progress
from mmnl_cli.preparation.input_table import ONE_TYPE
from mmnl_cli.preparation.till.options import TransactionOptions
from mmnl_cli.preparation.till.reading import orders
from mmnl_cli.preparation.till.reading.coded_table import CodedTable
from mmnl_cli.preparation.till.reading.columns import TillColumns, find_columns, read_coded
from mmnl_cli.preparation.till.reading.costs import line_costs
from mmnl_cli.preparation.till.reading.guests import without_guests
from mmnl_cli.preparation.till.reading.money import MoneyColumns, find_money_columns
from mmnl_cli.preparation.till.reading.names import item_names
from mmnl_cli.preparation.till.reading.times import read_times
from mmnl_cli.preparation.till.reading.voids import TOTAL, says_void
from mmnl_cli.tables.cells.scalars import natural_order
from mmnl_cli.tables.sources import TableInput
from mmnl_cli.tables.table import Table

logger = logging.getLogger(__name__)

ONE_STORE = ""


@dataclass(frozen=True)
class Ids:
    """The id that each code stands for."""

    types: pl.Series  # in the order of text
    stores: pl.Series  # these and the next in natural order
    items: pl.Series
    categories: pl.Series
    item_names: pl.Series | None  # if they are wanted, and the export has them


@dataclass(frozen=True)
class Cells:
    """Every line that `--where` asks for, be it a sale or not.

    `lines` has `row`; the codes `type`, `store`, `basket`, `item` and `category`; `time` and its `day`;
    `quantity`, `amount` and any `cost`; and the marks `studied` (in a category asked for) and `void`.
    """

    table: Table  # with no cells, to name rows by
    lines: pl.DataFrame
    ids: Ids
    columns: TillColumns
    money: MoneyColumns


def read_cells(sources: TableInput | Iterable[TableInput], options: TransactionOptions) -> Cells:
    """Read the export."""
    table = read_coded(sources, options)
    columns = find_columns(table, options)
    report_progress(f"Reading the cells of {counted(len(table.rows), 'line')}")
    table = _without_labelled_totals(_rows_where(table, columns, options), columns)
    files = table.rows.files
    statuses = [table.parse(name, says_void) for name in columns.statuses]
    items, item_ids = _coded_ids(table, columns.item)
    lines = pl.select(item=items, basket=_baskets(table, columns.basket)).with_row_index("row")
    rows = table.rows.with_frame(lines.select("row"))
    money = find_money_columns(table, columns, lines, options)
    names = item_names(table, columns, items, len(item_ids)) if options.wants_names else None
    if options.cost_col:
        lines = lines.with_columns(cost=line_costs(table, options.cost_col, items, money.quantity, options))

    # The cells take as much memory as the lines do, so each column goes as soon as it has been read.
    of_ids = (columns.type, columns.store, columns.category)
    table = table.select(*of_ids, money.quantity, money.money, columns.times.time, columns.times.clock)
    lines = lines.with_columns(time=read_times(table, columns.times))
    table = table.select(*of_ids, money.quantity, money.money)
    lines = _with_money(lines, table, money)
    table = table.select(*of_ids)
    types, type_ids = _types(table, columns.type, options)
    stores, store_ids = _coded_ids(table, columns.store, default=ONE_STORE)
    categories, category_ids = _coded_ids(table, columns.category)
    studied = _in_categories(table, columns.category, options)
    lines = lines.with_columns(type=types, store=stores, category=categories, studied=studied)
    del table, types, stores

    ids = Ids(type_ids, store_ids, item_ids, category_ids, names)
    return Cells(rows, _with_order_details(lines, statuses, files, columns), ids, columns, money)


def _with_order_details(
    lines: pl.DataFrame, statuses: list[pl.Series], files: pl.Series, columns: TillColumns
) -> pl.DataFrame:
    """Fill in what only the first line of each order says, and add `day` and `void`."""
    lines = lines.with_columns(void=False)
    if columns.basket:
        lines = orders.with_baskets_filled(lines, files)
    starts = orders.starts_order(lines["basket"], files)
    if columns.basket:
        lines = orders.with_times_and_stores_filled(lines, starts)
    lines = lines.with_columns(day=day_number(pl.col("time"), dated=lines["time"].dtype.is_temporal()))
    if columns.basket:
        lines = orders.with_types_filled(lines, starts)
    for status in statuses:
        void = orders.for_whole_order(status, starts).fill_null(False)
        lines = lines.with_columns(pl.col("void") | void)
    return lines


def to_codes(ids: pl.Expr, known: pl.Series) -> pl.Expr:
    """Each id's position among the known ones, or null for any other."""
    return ids.cast(pl.Enum(known), strict=False).to_physical().cast(pl.UInt32)


def day_number(time: pl.Expr, *, dated: bool) -> pl.Expr:
    """Return days since 1970. Where times are plain numbers, each whole number stands for a day."""
    return time.dt.date().to_physical() if dated else time.floor().cast(pl.Int64, strict=False)


def _rows_where(table: CodedTable, columns: TillColumns, options: TransactionOptions) -> CodedTable:
    """Keep the lines that `--where` asks for. What only an order's first line says holds for all of them."""
    if not options.where:
        return table
    baskets = _baskets(table, columns.basket)
    if columns.basket:  # a line with neither a basket nor a time goes on with the order above
        has_time = table.parse(columns.times.time, lambda cells: cells.frame.to_series().is_not_null())
        baskets = orders.filled_down(baskets, has_time)
    starts = orders.starts_order(baskets, table.rows.files)
    kept = pl.repeat(True, len(starts), eager=True)
    for column in dict.fromkeys(column for column, _ in options.where):
        columns.sample.column(column, flag="--where")
        cells = table.distinct(column)
        row_filter = RowFilter([condition for condition in options.where if condition[0] == column])
        marks = row_filter.marks(cells).set(cells.ids(column).is_null(), None)
        row_filter.conclude(cells.name)
        kept &= orders.for_whole_order(marks.gather(table.codes(column)), starts).fill_null(False)
    if not kept.any():
        raise DataError(f"{table.rows.name} has no row that meets every --where at once. Drop one of them.")
    return table.filter(kept)


def _without_labelled_totals(table: CodedTable, columns: TillColumns) -> CodedTable:
    """Leave out the lines that have a word such as Total where their time belongs."""
    times = table.distinct(columns.times.time).frame.to_series()
    if times.dtype != pl.String or not (labels := times.str.contains(TOTAL).fill_null(False)).any():
        return table
    totals = labels.gather(table.codes(columns.times.time))
    logger.info("Left out %s of totals.", counted(int(totals.sum()), "line"))
    return table.filter(~totals)


def _coded_ids(
    table: CodedTable, name: str | None, default: str | None = None, *, natural: bool = True
) -> tuple[pl.Series, pl.Series]:
    """Each row's code, and the ids that the codes stand for. With no column, all have the default."""
    if name is None:
        codes = pl.repeat(None if default is None else 0, len(table.rows.files), dtype=pl.UInt32, eager=True)
        return codes, pl.Series([default], dtype=pl.String).drop_nulls()
    spellings = table.distinct(name).ids(name)
    ids = natural_order(spellings) if natural else spellings.drop_nulls().unique().sort()
    return pl.select(to_codes(pl.lit(spellings), ids)).to_series().gather(table.codes(name)), ids


def _baskets(table: CodedTable, name: str | None) -> pl.Series:
    """A code for each row's basket. Their ids are many, and are never needed again."""
    if name is None:
        return _coded_ids(table, None)[0]
    return table.parse(name, lambda cells: cells.ids(name).rank("dense"))


def _types(table: CodedTable, name: str | None, options: TransactionOptions) -> tuple[pl.Series, pl.Series]:
    codes, ids = _coded_ids(table, name, default=ONE_TYPE, natural=False)
    if name is None:
        logger.info("There is no type column, so all rows are one type. Name one with --type-col.")
        return codes, ids
    return without_guests(codes, ids, name, table.rows.name, options), ids


def _in_categories(table: CodedTable, name: str | None, options: TransactionOptions) -> pl.Series | bool:
    """Mark the lines of the categories asked for. With --by-category, their items decide that later."""
    if options.by_category or not (name and options.categories):
        return True
    return table.parse(name, lambda cells: matching(cells, name, options.categories, "--category"))


def _with_money(lines: pl.DataFrame, table: CodedTable, found: MoneyColumns) -> pl.DataFrame:
    """Add each line's `quantity`, and the `amount` paid for it."""
    lines = lines.with_columns(quantity=table.numbers(found.quantity) if found.quantity else 1.0)
    money = pl.lit(table.numbers(found.money) if found.money else None, pl.Float64)
    return lines.with_columns(amount=money if found.kind == "amount" else money * pl.col("quantity").abs())
