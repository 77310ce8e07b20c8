"""From a till's export to a frame of lines, with the details of each order on all of its lines."""

import logging
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import timedelta

import numpy as np
import polars as pl

from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.logs.layouts import is_sales_report, sales_report_flags
from mmnl_cli.logs.row_filter import RowFilter
from mmnl_cli.messages import counted, listed, report_progress
from mmnl_cli.preparation.catalogue import ONE_STORE, coded_ids, item_names
from mmnl_cli.preparation.coded_table import CodedTable
from mmnl_cli.preparation.export import ONE_TYPE, report_one_type
from mmnl_cli.preparation.joins import join_tables
from mmnl_cli.preparation.offer_features import Features
from mmnl_cli.preparation.periods import without_labelled_totals
from mmnl_cli.preparation.till.line_kinds import cancelled_units, no_sale_marks
from mmnl_cli.preparation.till.money import (
    MoneyColumns,
    MoneyFinder,
    after_discounts,
    find_costs,
    find_discounts,
)
from mmnl_cli.preparation.till.orders import filled_down, for_whole_order, order_starts, with_order_details
from mmnl_cli.preparation.till.till_columns import TillColumns, find_columns, read_export, with_full_item_ids
from mmnl_cli.preparation.till.till_options import TransactionOptions
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.scalar_cells import first, is_among, is_missing
from mmnl_cli.tables.sources import TableInput
from mmnl_cli.tables.table import Table
from mmnl_cli.tables.time_cells import parse_clock_times

logger = logging.getLogger(__name__)

NO_STORE = "(none)"  # that of the lines with an empty one, such as web orders beside a shop's

_GUEST = r"""(?ix) ^ (?: (?: guest | walk.?in | anonymous | unknown | cash | no | none | n/?a | null | nan )
                         (?: \s (?: customer | user | sale | checkout ) )?
                       | not \s logged \s in | \( (?: not \s set | none | blank | guest ) \) | -+ ) $"""
_GUEST_NUMBER = r"^(0+|-1|9{5,})$"
_GUEST_LINES_RATIO = 5  # to the median customer's lines, from which such a number is taken for guests
_MIN_CUSTOMERS = 2  # beside the guests; with fewer, the types are groups, such as member and guest


@dataclass(frozen=True)
class Till:
    """What is known of an export beside its lines. Each series of ids is indexed by the lines' codes."""

    rows: Table  # with no cells, to name rows by
    options: TransactionOptions
    types: pl.Series
    stores: pl.Series  # those with shelves of their own: one, if stores are pooled
    branches: pl.Series  # the real stores
    items: pl.Series
    categories: pl.Series
    item_names: pl.Series | None  # if they are wanted, and the export has them
    statuses: list[str]  # the columns that call lines no sales
    dated: bool  # as opposed to times that are plain numbers
    is_report: bool  # of each period's sales, by its looks
    features: Features
    unreadable: list[pl.Series]  # the cells that --on-bad skip has passed over
    # These are known once `purchases.read_sales` has told the sales from the other lines.
    item_categories: pl.Series = field(default_factory=pl.Series)  # the id of each item's, or null
    priced: bool = False
    max_offers: int = 0  # in its log

    @property
    def name(self) -> str:
        """The export's name in messages."""
        return self.rows.name

    @property
    def by_store(self) -> bool:
        """Whether the lines tell stores apart."""
        return self.stores.to_list() != [ONE_STORE]


def read_lines(sources: list[TableInput], options: TransactionOptions) -> tuple[Till, pl.DataFrame]:
    """Read every line that `--where` asks for, be it a sale or not. The lines' columns are:

    - `row`: the line's row in the table.
    - `type`, `store`, `basket`, `item`, `category`: codes, null if unknown.
    - `time`, and the number of its `day`.
    - `quantity`, the `amount` paid for it after discounts, and for a revenues table any `cost`.
    - `studied`, which marks the categories that were asked for, and `void`, which marks what is no sale.
    """
    table, joined = join_tables(read_export(sources, options), options)
    table = table.screened(skip=options.on_bad == "skip")
    columns, finder = find_columns(table, options)
    report_progress(f"Reading the cells of {counted(len(table), 'line')}")
    if options.where:
        table = table.filter(_rows_where(table, columns, finder.sample, options))
    table = without_labelled_totals(table, columns.time)
    statuses = no_sale_marks(table, columns.statuses, [columns.item.id, columns.item.title], options)
    table = with_full_item_ids(table, columns.item)
    items, item_ids = coded_ids(table, columns.item.id)
    lines = pl.select(item=items, basket=_baskets(table, columns.basket)).with_row_index("row")
    rows = table.rows.with_frame(lines.select("row"))
    money = MoneyFinder(table, lines, columns, finder).find()
    if options.revenues is not None and money.money is None:
        raise UsageError("--revenues needs prices. Name their column with --amount-col or --price-col.")
    money, discounts = find_discounts(table, lines, money, finder, options.features)
    statuses += cancelled_units(table, finder.sample, money.quantity)
    wants_names = options.revenues is not None or options.exclude
    names = item_names(table, finder, items, len(item_ids)) if wants_names else None
    costs = find_costs(table, finder, items, money, options)
    if costs is not None:
        lines = lines.with_columns(cost=costs)

    # The cells take as much memory as the lines do, so each column goes as soon as it has been read.
    del finder
    of_features = table.select(*joined.columns)
    of_ids = (columns.type, columns.store, columns.category)
    of_money = (money.quantity, money.money, discounts.of_line, discounts.of_order)
    table = table.select(*of_ids, *of_money, columns.time, columns.clock)
    lines = lines.with_columns(time=_times(table, columns, options))
    table = table.select(*of_ids, *of_money)
    quantities = table.numbers(money.quantity) if money.quantity else 1.0
    lines = discounts.read(table, lines.with_columns(quantity=quantities, amount=money.of_lines(table)))
    table = table.select(*of_ids)
    types, type_ids = _types(table, columns.type, options)
    stores, store_ids = coded_ids(table, columns.store, default=ONE_STORE)
    categories, category_ids = coded_ids(table, columns.category)
    lines = lines.with_columns(type=types, store=stores, category=categories, studied=True)
    if columns.category and options.categories and not options.by_category:  # or else each item's decides
        studied = _matching(table, columns.category, options.categories, "--category")
        lines = lines.with_columns(studied=studied.fill_null(False))
    unreadable = table.unreadable()
    del table, types, stores

    marks = [marked for _, marked in statuses]
    lines = with_order_details(lines, marks, rows.files, len(store_ids), has_baskets=bool(columns.basket))
    if lines["store"].eq(len(store_ids)).any():
        store_ids = pl.concat([store_ids, pl.Series([NO_STORE])])
    lines = after_discounts(lines, rows.files)
    is_report = not columns.basket and is_sales_report(lines)
    if is_report:
        _warn_of_sales_report(rows.name, columns, money)
    features = Features(joined.features(of_features, lines, item_ids, store_ids), item_ids)
    if options.pool_stores:
        features.check_same_in_all_stores()
    unreadable += of_features.unreadable()
    till = Till(
        rows,
        options,
        types=type_ids,
        stores=store_ids,
        branches=store_ids,
        items=item_ids,
        categories=category_ids,
        item_names=names,
        statuses=list(dict(statuses)),
        dated=lines["time"].dtype.is_temporal(),
        is_report=is_report,
        features=features,
        unreadable=unreadable,
    )
    return till, lines


# Which rows to read


def _rows_where(
    table: CodedTable, columns: TillColumns, sample: Table, options: TransactionOptions
) -> pl.Series:
    """Mark the lines that `--where` asks for. What only an order's first line says holds for all of them."""
    baskets = _baskets(table, columns.basket)
    if columns.basket:  # a line with neither a basket nor a time goes on with the order above
        has_time = table.parse(columns.time, lambda cells, name: cells.column(name).is_not_null())
        baskets = filled_down(baskets, has_time)
    starts = order_starts(baskets, table.rows.files)
    kept = pl.repeat(True, len(table), eager=True)
    for column in dict.fromkeys(column for column, _ in options.where):
        sample.column(column, flag="--where")
        values = [value for name, value in options.where if name == column]
        kept &= for_whole_order(_matching(table, column, values, "--where"), starts)
    if not kept.any():
        raise DataError(f"{table.name} has no row that meets every --where at once. Drop one of them.")
    return kept


def _matching(table: CodedTable, column: str, values: Sequence[str], flag: str) -> pl.Series:
    """Mark the rows that have one of the values, with null for an empty cell. Each value must occur."""
    row_filter = RowFilter([(column, value) for value in values], flag)
    marks = table.parse(
        column, lambda cells, name: row_filter.marks(cells).set(cells.ids(name).is_null(), None)
    )
    row_filter.conclude(table.name)
    return marks


# The cells


def _baskets(table: CodedTable, name: str | None) -> pl.Series:
    """Return a code for each row's basket. Their ids are many, and are never needed again."""
    return table.entries(name).rank("dense").gather(table.codes(name)) if name else coded_ids(table, None)[0]


def _times(table: CodedTable, columns: TillColumns, options: TransactionOptions) -> pl.Series:
    """Return each line's time as it is written, whatever its zone, or its number if times are numbers."""

    def since_midnight(cells: Table, name: str) -> pl.Series:
        text = cells.ids(name)
        durations = parse_clock_times(text)
        bad = durations.is_null() & ~is_missing(text)
        if options.on_bad == "skip":
            cells.refuse_cells(cells.column(name), bad, "", "")
        elif bad.any():
            raise DataError(
                f"{cells.place(first(bad))}: '{text.name}' is '{text[first(bad)]}', which is no time of day. "
                f"Write 14:05 or 1405, or go by '{columns.time}' alone.",
                flags=["--time-col", columns.time, "--clock-col", ""],
            )
        return durations.fill_null(timedelta(0))

    dates = table.dictionary(columns.time).times(columns.time, local=True)
    codes = table.codes(columns.time)
    if columns.clock and dates.dtype.is_temporal():
        days = dates.dt.truncate("1d")
        if options.clock_col or (dates == days).all():  # or else the dates have their own time of day
            return days.gather(codes) + table.parse(columns.clock, since_midnight)
    return dates.gather(codes)


def _types(table: CodedTable, name: str | None, options: TransactionOptions) -> tuple[pl.Series, pl.Series]:
    """Return each line's type as a code, and the ids. The code is null for a guest, who gave no id.

    In a column that the user has named or called `type`, Guest may be meant as a type, and gets a warning.
    """
    codes, ids = coded_ids(table, name, default=ONE_TYPE, natural=False)
    if name is None:
        report_one_type()
        return codes, ids
    for guest in filter(None, options.guests):
        if not is_among(ids, [guest]).any():
            raise DataError(f"{table.name}: '{name}' is never '{guest}'. Correct --guest, or drop it.")
    is_guest = is_among(ids, options.guests) if options.guests else _likely_guests(codes, ids)
    guests = ids.filter(is_guest)
    if guests.is_empty():
        return codes, ids
    if not options.guests and (options.type_col or name_key(name) == "type"):
        flags = shlex.join(word for guest in guests for word in ("--guest", guest))
        logger.warning(
            "%s: all lines with %s in '%s' count as one customer. If they are guests, add %s; if they "
            "are a type, add --guest ''.",
            *[table.name, listed(guests), name, flags],
        )
        return codes, ids
    logger.info("Took %s in '%s' for guests, who have no type.", listed(guests), name)
    return codes.set(is_guest.gather(codes).fill_null(False), None), ids


def _likely_guests(codes: pl.Series, ids: pl.Series) -> pl.Series:
    """Mark the ids, such as Guest or 0, under which a till may put all the customers who gave none."""
    guests = ids.str.contains(_GUEST)
    numbers = ids.str.contains(_GUEST_NUMBER)
    if numbers.any():
        lines = np.bincount(codes.drop_nulls().to_numpy(), minlength=len(ids))
        stands_out = pl.Series((lines == lines.max()) & (lines >= _GUEST_LINES_RATIO * np.median(lines)))
        whole = ids.cast(pl.Int64, strict=False)
        counts_from_zero = (whole == 1).any() and (whole >= 0).all()
        guests |= numbers & (stands_out | (not counts_from_zero))
    return guests & bool((~guests).sum() >= _MIN_CUSTOMERS)


# Reports of each period's sales, which have the columns of till lines but not their meaning


def _warn_of_sales_report(name: str, columns: TillColumns, money: MoneyColumns) -> None:
    """Give the command that keeps the units, which in a report are all that tells a best seller."""
    price = money.money if money.kind == "price" else None
    flags = sales_report_flags(
        columns.time, columns.item.id, money.quantity, columns.store or columns.type, price
    )
    finding = (
        f"{name} looks like a report of each period's sales, not till lines. Here each line is one purchase, "
        f"whatever its '{money.quantity}', so best sellers will look like any other item. Count the units "
        "instead."
    )
    logger.warning(DataError(finding, command=["prepare", "sales"], flags=flags))
