"""From a till's export to a frame of lines, with the details of each order on all of its lines."""

import logging
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import timedelta

import numpy as np
import polars as pl

from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.logs.layouts import is_sales_report, sales_report_flags
from mmnl_cli.logs.row_filter import RowFilter
from mmnl_cli.messages import counted, listed, report_progress
from mmnl_cli.preparation.coded_table import CodedTable
from mmnl_cli.preparation.export import ONE_TYPE, ColumnFinder, report_one_type
from mmnl_cli.preparation.joins import join_tables
from mmnl_cli.preparation.offer_features import Feature
from mmnl_cli.preparation.till.line_discounts import after_discounts, find_discounts
from mmnl_cli.preparation.till.line_ids import NAMES_AN_ITEM, with_whole_items
from mmnl_cli.preparation.till.line_kinds import cancelled_units, no_sale_marks
from mmnl_cli.preparation.till.money import MoneyColumns, MoneyFinder, find_costs
from mmnl_cli.preparation.till.till_columns import TillColumns, find_columns, read_export
from mmnl_cli.preparation.till.till_options import TransactionOptions
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.roles import report_column, sure_columns
from mmnl_cli.tables.scalar_cells import first, is_among, is_missing, natural_order
from mmnl_cli.tables.sources import TableInput
from mmnl_cli.tables.table import Table
from mmnl_cli.tables.time_cells import parse_clock_times
from mmnl_cli.tables.totals import is_total_label

logger = logging.getLogger(__name__)

ONE_STORE = ""  # the store of every line of an export that has no stores
NO_STORE = "(none)"  # that of the lines with an empty one, such as web orders beside a shop's
PART_ROWS = 400_000

_GUEST = r"""(?ix) ^ (?: (?: guest | walk.?in | anonymous | unknown | cash | no | none | n/?a | null | nan )
                         (?: \s (?: customer | user | sale | checkout ) )?
                       | not \s logged \s in | \( (?: not \s set | none | blank | guest ) \) | -+ ) $"""
_GUEST_NUMBER = r"^(0+|-1|9{5,})$"
_TIMES_AS_BUSY = 5  # as the median customer, before such a number is taken for guests
_FEWEST_CUSTOMERS = 2  # beside the guests; with fewer, the types are groups, such as member and guest


@dataclass(frozen=True)
class Features:
    """The features that were asked for, which know items by the codes that they were read with."""

    features: list[Feature]
    items: pl.Series  # code -> id

    @property
    def names(self) -> list[str]:
        """The names of their columns in the log."""
        return [feature.name for feature in self.features]

    def of(self, offers: pl.DataFrame, items: pl.Series) -> list[pl.Series]:
        """Return a column for each feature, for offers with a `store`, a `day` and a code among `items`."""
        codes = to_codes(items, self.items).fill_null(len(self.items))
        offers = offers.select("store", "day", item=pl.lit(codes).gather("item"))
        return [feature.at(offers) for feature in self.features]

    def changes(self, items: pl.Series) -> Iterator[pl.DataFrame]:
        """Yield each `store` (null for all) and `day` on which a feature of one of the `items` changes."""
        is_asked = pl.col("item").is_in(to_codes(items, self.items).implode())
        for feature in self.features:
            yield feature.changes().filter(is_asked).select("store", "day").unique()

    def check_same_in_all_stores(self) -> None:
        """Raise UsageError if stores cannot share a shelf."""
        if names := [feature.name for feature in self.features if feature.by_store]:
            raise UsageError(
                f"Each store has its own {listed(names)}. Drop --pool-stores, or that --feature."
            )


@dataclass(frozen=True)
class Till:
    """What is known of an export beside its lines. Each series of ids is indexed by the lines' codes."""

    rows: Table  # with no cells, to name rows by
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
    statuses = no_sale_marks(table, columns.statuses, columns.item, options)
    table = with_whole_items(table, columns.item)
    items, item_ids = coded_ids(table, columns.item.id)
    lines = pl.select(item=items, basket=_baskets(table, columns.basket)).with_row_index("row")
    rows = table.rows.with_frame(lines.select("row"))
    money = MoneyFinder(table, lines, columns, finder).find()
    if options.revenues is not None and money.money is None:
        raise UsageError("--revenues needs prices. Name their column with --amount-col or --price-col.")
    money, discounts = find_discounts(table, lines, money, finder, options.features)
    statuses += cancelled_units(table, finder.sample, money.quantity)
    names = None if options.revenues is None else item_names(table, finder, items, len(item_ids))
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
    lines = _with_order_details(lines, marks, rows.files, len(store_ids), has_baskets=bool(columns.basket))
    if lines["store"].eq(len(store_ids)).any():
        store_ids = pl.concat([store_ids, pl.Series([NO_STORE])])
    lines = after_discounts(lines, rows.files)
    is_report = not columns.basket and is_sales_report(lines)
    if is_report:
        _warn_of_sales_report(rows.name, columns, money)
    dated = lines["time"].dtype.is_temporal()
    features = Features(joined.features(of_features, lines, item_ids, store_ids, dated=dated), item_ids)
    if options.pool_stores:
        features.check_same_in_all_stores()
    unreadable += of_features.unreadable()
    ids = (type_ids, store_ids, store_ids, item_ids, category_ids)
    return Till(rows, *ids, names, list(dict(statuses)), dated, is_report, features, unreadable), lines


def to_codes(ids: pl.Series, known: pl.Series) -> pl.Series:
    """Return each id's position among the known ones, or null for any other."""
    return ids.cast(pl.Enum(known), strict=False).to_physical().cast(pl.UInt32)


def day_numbers(times: pl.Series) -> pl.Series:
    """Return days since 1970. Where times are plain numbers, each whole number stands for a day."""
    if times.dtype.is_temporal():
        return times.dt.date().to_physical()
    return times.floor().cast(pl.Int64, strict=False)


def in_parts(frame: pl.DataFrame, key: str) -> Iterator[pl.DataFrame]:
    """Yield a long frame in parts, since to group or join it whole takes much more memory.

    The parts are in order of `key`, each has all the rows of its keys in their own order, and there is at
    least one. Rows with no key are left out.
    """
    if len(frame) <= PART_ROWS:
        yield frame.drop_nulls(key)
        return
    counts = frame.lazy().group_by(key).len().drop_nulls().sort(key).collect(engine="streaming")
    part = (pl.col("len").cum_sum() // PART_ROWS).alias("part")
    bounds = counts.group_by(part, maintain_order=True).agg(low=pl.min(key), high=pl.max(key))
    if bounds.is_empty():
        yield frame.clear()
    for low, high in bounds.select("low", "high").iter_rows():
        yield frame.filter(frame[key].is_between(low, high))


# Which rows to read


def _rows_where(
    table: CodedTable, columns: TillColumns, sample: Table, options: TransactionOptions
) -> pl.Series:
    """Mark the lines that `--where` asks for. What only an order's first line says holds for all of them."""
    baskets = _baskets(table, columns.basket)
    if columns.basket:  # a line with neither a basket nor a time goes on with the order above
        has_time = table.parse(columns.time, lambda cells, name: cells.column(name).is_not_null())
        baskets = _filled_down(baskets, has_time)
    starts = _order_starts(baskets, table.rows.files)
    kept = pl.repeat(True, len(table), eager=True)
    for column in dict.fromkeys(column for column, _ in options.where):
        sample.column(column, flag="--where")
        values = [value for name, value in options.where if name == column]
        kept &= _for_whole_order(_matching(table, column, values, "--where"), starts)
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


def without_labelled_totals(table: CodedTable, time_col: str) -> CodedTable:
    """Leave out the lines that have a word such as Total where their time belongs."""
    times = table.dictionary(time_col).column(time_col)
    if times.dtype != pl.String or not (labels := is_total_label(times)).any():
        return table
    totals = labels.gather(table.codes(time_col))
    logger.info("Left out %s of totals.", counted(totals.sum(), "line"))
    return table.filter(~totals)


# The cells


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


def _baskets(table: CodedTable, name: str | None) -> pl.Series:
    """Return a code for each row's basket. Their ids are many, and are never needed again."""
    if name is None:
        return coded_ids(table, None)[0]
    return table.parse(name, lambda cells, name: cells.ids(name).rank("dense"))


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
        if 0 < len(pairs) <= NAMES_AN_ITEM * len(commonest):
            report_column(column, "item's name")
            names = pl.repeat(None, count, dtype=pl.String, eager=True)
            return names.scatter(commonest["item"], commonest["name"])
    return None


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
        stands_out = pl.Series((lines == lines.max()) & (lines >= _TIMES_AS_BUSY * np.median(lines)))
        whole = ids.cast(pl.Int64, strict=False)
        counts_from_zero = (whole == 1).any() and (whole >= 0).all()
        guests |= numbers & (stands_out | (not counts_from_zero))
    return guests & bool((~guests).sum() >= _FEWEST_CUSTOMERS)


# Exports of orders, which give what holds for a whole order on its first line only


def _with_order_details(
    lines: pl.DataFrame, statuses: list[pl.Series], files: pl.Series, no_store: int, *, has_baskets: bool
) -> pl.DataFrame:
    """Fill in what only the first line of each order says, and add `day` and `void`.

    A line whose whole order has no store gets the code `no_store`.
    """
    if has_baskets and lines["time"].has_nulls():
        # A line with an item, but no basket, time or type, goes on with the basket above.
        goes_on = pl.all_horizontal(pl.col("basket", "time").is_null(), pl.col("item").is_not_null())
        goes_on &= pl.col("type").is_null() | (pl.col("type").n_unique() == 1)
        starts = ~lines.select(goes_on).to_series() | files.ne_missing(files.shift())
        lines = lines.with_columns(_filled_down(lines["basket"], starts))
    starts = _order_starts(lines["basket"], files)
    if has_baskets:
        lines = lines.with_columns(_filled_from_basket(lines, name, starts) for name in ("time", "store"))
    lines = lines.with_columns(
        pl.col("store").fill_null(no_store), day=day_numbers(lines["time"]), void=False
    )
    if has_baskets and lines["type"].has_nulls():
        lines = lines.with_columns(_filled_types(lines, starts))
    for status in statuses:
        lines = lines.with_columns(pl.col("void") | _for_whole_order(status, starts))
    return lines


def _order_starts(baskets: pl.Series, files: pl.Series) -> pl.Series:
    """Mark the lines that do not go on with the basket of the line before."""
    return ((baskets != baskets.shift()) | (files != files.shift())).fill_null(True)


def _filled_down(values: pl.Series, starts: pl.Series) -> pl.Series:
    """Fill each gap from the line above, but never from before the start of its order."""
    if not values.has_nulls():
        return values
    row = pl.int_range(len(values), dtype=pl.UInt32)
    source = pl.select(pl.when(starts | values.is_not_null()).then(row).forward_fill()).to_series()
    return values.gather(source)


def _for_whole_order(marks: pl.Series, starts: pl.Series) -> pl.Series:
    """Extend marks to whole orders, if no order has one on any line but its first. Other gaps are false."""
    is_by_line = (marks.is_not_null() & ~starts).any()
    return (marks if is_by_line else _filled_down(marks, starts)).fill_null(False)


def _filled_from_basket(lines: pl.DataFrame, name: str, starts: pl.Series) -> pl.Series:
    """Fill a column's gaps from the line above, or else from the basket's other lines if they all agree."""
    values = _filled_down(lines[name], starts)
    baskets = lines["basket"]
    gaps = values.is_null() & baskets.is_not_null()
    if not gaps.any():
        return values
    known = pl.DataFrame([baskets, values]).filter(baskets.is_in(baskets.filter(gaps).implode()))
    agreed = known.drop_nulls().unique().filter(pl.col("basket").is_unique())
    if agreed.is_empty():
        return values
    return values.fill_null(baskets.replace_strict(agreed["basket"], agreed[name], default=None))


def _filled_types(lines: pl.DataFrame, starts: pl.Series) -> pl.Series:
    """Give lines the type of their order. An order with none on any line is a guest's, and stays so.

    Tills number their receipts afresh, so lines are one order only if they follow each other in one store on
    one day, or have the very same store and time.
    """
    elsewhere = (pl.col("day") != pl.col("day").shift()) | (pl.col("store") != pl.col("store").shift())
    types = _filled_down(lines["type"], starts | lines.select(elsewhere.fill_null(True)).to_series())
    order = ["basket", "store", "time"]
    found = []
    for part in in_parts(lines.select("row", types, "day", *order), "day"):
        guests = part.filter(pl.col("type").is_null())
        known = part.drop_nulls("type").join(guests, on=order, how="semi").select("type", *order).unique()
        found.append(guests.drop("type").join(known.filter(pl.struct(order).is_unique()), on=order))
    filled = pl.concat(found)
    return types.scatter(filled["row"], filled["type"]) if len(filled) else types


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
