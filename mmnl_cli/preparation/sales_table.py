"""Reading a table of each period's sales into one row for each store, period and item."""

import logging
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, fields
from typing import Any, Literal

import polars as pl

from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.logs.bad_rows import RowScreen
from mmnl_cli.logs.row_filter import RowFilter
from mmnl_cli.messages import counted, quietly
from mmnl_cli.preparation.catalogue import (
    ONE_STORE,
    coded_ids,
    item_category_pairs,
    item_names,
    latest_categories,
)
from mmnl_cli.preparation.coded_table import CodedTable
from mmnl_cli.preparation.export import ColumnFinder, JoinOptions, export_batches, feature_column
from mmnl_cli.preparation.joins import Joined, join_column_names, join_tables
from mmnl_cli.preparation.offer_features import Feature, own_values
from mmnl_cli.preparation.outliers import Outliers
from mmnl_cli.preparation.partitions import in_parts_by
from mmnl_cli.preparation.periods import MONTH, Periods, read_periods, without_labelled_totals
from mmnl_cli.tables.roles import (
    COSTS,
    NO_COLUMN,
    candidate_columns,
    guess_column,
    holds,
    report_column,
    sure_columns,
)
from mmnl_cli.tables.scalar_cells import are_whole_numbers, first, warn_of_lookalikes
from mmnl_cli.tables.sources import TableInput, describe
from mmnl_cli.tables.table import Table

logger = logging.getLogger(__name__)

CELL = ["store", "item", "time"]

_NUMBER_ROLES = ("units", "quantity", "price", "amount", "takings", "footfall", *COSTS)
_ROLES = ("store", "item", "item name", "category", "time", "period", "year", *_NUMBER_ROLES)
_OPTIONAL_NUMBERS = ("price", "cost", "visits")
_ONE_ITEM = "item"  # the id in a table of one product, which needs no column for it
_COPY_SHARE = 0.9  # if this share of the repeated rows are exact copies, files overlap
_MANY_RETURNS = 0.05  # of the rows


@dataclass(frozen=True, kw_only=True)
class SalesOptions(JoinOptions):
    """The columns of a table of sales. `type_col` is another name for `store_col`."""

    item_col: str = "item"
    store_col: str | None = None
    category_col: str | None = None
    units_col: str | None = None
    price_col: str | None = None  # of one unit
    amount_col: str | None = None  # taken for all of them
    cost_col: str | None = None
    cost_per: Literal["unit", "line"] | None = None  # told from the values, unless it is given
    visits_col: str | None = None
    by_category: bool = False
    revenues: str | os.PathLike[str] | None = None  # where the revenues table is to go


def as_sales_keywords(of_till: dict[str, Any]) -> dict[str, Any]:
    """Turn `TillOptions.given` into keywords of `SalesOptions`, for a command that takes either layout."""
    keywords = {"units_col" if name == "quantity_col" else name: value for name, value in of_till.items()}
    if others := keywords.keys() - {field.name for field in fields(SalesOptions)}:
        flag = min(others).replace("_", "-").replace("guests", "guest").replace("categories", "category")
        fix = "Select its rows with --where." if flag == "category" else "Drop it."
        raise UsageError(f"--{flag} is for till lines, and these are a period's totals. {fix}")
    return keywords


@dataclass(frozen=True)
class Sales:
    """A table of sales. Each series of ids is indexed by the rows' codes."""

    name: str
    # store, item (codes), time, its first day and last_day, units and price (null if unknown); perhaps what
    # was paid for a unit beside that, its cost, and visits; and a `feature_column` for each of `own_features`
    rows: pl.DataFrame
    stores: pl.Series
    items: pl.DataFrame  # item (the id), and any category and name
    period_days: float | None
    own_features: list[str]
    promotions: list[Feature]


def read_sales_parts(
    sources: list[TableInput], options: SalesOptions, store_col: str | None
) -> Iterator[Sales]:
    """Read the table with those that are joined to it. Repeated rows are merged.

    Given a `store_col`, a very long table comes some stores at a time, and each part has codes of its own.
    """
    row_filter = RowFilter(options.where)
    named = [*options.named_columns().values(), *row_filter.columns]
    batches = export_batches(sources, options, [*named, *join_column_names(options)], _ROLES, with_units=True)

    def read(part: Iterable[Table]) -> Sales | None:
        table, joined = join_tables(CodedTable.read(part, describe(sources), named), options, by_period=True)
        if options.where:
            cells = pl.DataFrame([table.cells(name) for name in row_filter.columns])
            table = table.filter(row_filter.marks(table.rows.with_frame(cells)))
        return _sales(table, joined, options) if len(table) else None

    for number, part in enumerate(in_parts_by(batches, store_col)):
        with quietly(logging.WARNING) if number else nullcontext():  # the summary's lines would repeat
            sales = read(part)
        if sales:
            yield sales
        del sales
    row_filter.conclude(describe(sources))


def _sales(table: CodedTable, joined: Joined, options: SalesOptions) -> Sales:
    """Parse a joined table, and leave out its bad rows and outliers."""
    table = table.screened(skip=options.on_bad == "skip")
    finder = ColumnFinder(table.sample(distinct=True), options, [])
    columns = _find_columns(finder, options)
    table = without_labelled_totals(table, columns["time"])
    periods = read_periods(table, columns["time"])
    items, item_ids = coded_ids(table, columns.get("item"), default=_ONE_ITEM)
    stores, store_ids = coded_ids(table, columns.get("store"), default=ONE_STORE)
    warn_of_lookalikes(item_ids, "item", table.name)
    length = _period_length(periods, stores)
    rows = pl.DataFrame({"store": stores, "item": items, "time": periods.times}).hstack(periods.spans(length))
    rows = rows.hstack(_read_numbers(table, columns, items, options))
    for index, name in enumerate(joined.own_features):
        rows = rows.with_columns(own_values(table, name).alias(feature_column(index)))
    promotions = joined.promotion_features(table, rows, item_ids, store_ids)

    catalogue = _catalogue(table, finder, columns.get("category"), rows, item_ids, options)

    with RowScreen(options) as screen:
        bad = screen.check_cells(table.rows, table.unreadable())
        for role in filter(columns.get, CELL):
            bad |= screen.check(
                table.rows, rows[role].is_null() & ~bad, f"'{columns[role]}' is empty", "Fill it in"
            )
    if "item" not in columns and rows.filter(~bad).n_unique(CELL) < (~bad).sum():
        finder.required("item")
    bad = _with_outliers(bad, rows, Outliers(table.rows, options), item_ids, store_ids)
    rows = _without_returns(_merged(rows.filter(~bad), table.rows.filter(~bad), options), table.name)
    return Sales(table.name, rows, store_ids, catalogue, length, joined.own_features, promotions)


def _catalogue(
    table: CodedTable,
    finder: ColumnFinder,
    category_col: str | None,
    rows: pl.DataFrame,
    item_ids: pl.Series,
    options: SalesOptions,
) -> pl.DataFrame:
    """Return the `items` of `Sales`."""
    catalogue = item_ids.to_frame("item")
    if category_col:
        categories, category_ids = coded_ids(table, category_col)
        pairs = item_category_pairs(rows.lazy().with_columns(category=categories).drop_nulls("item"))
        catalogue = catalogue.with_columns(category=latest_categories(pairs, category_ids, len(item_ids)))
    names = None if options.revenues is None else item_names(table, finder, rows["item"], len(item_ids))
    if names is not None:
        catalogue = catalogue.with_columns(name=names)
    return catalogue


def _find_columns(finder: ColumnFinder, options: SalesOptions) -> dict[str, str]:
    """Return the column of each role that the table has."""
    sample = finder.sample
    finder.by_hand = False  # an unused store would merge the rows of all stores

    def first_of(role: str, *roles: str) -> str | None:
        """Find a column by the names of several roles. Dates go before numbers and months."""
        columns = [name for other in roles for name in sure_columns(sample, other, finder.taken)]
        if role == "time":
            columns.sort(key=lambda name: holds(sample.column(name), "numbers") or "month" in name.lower())
        if columns and role not in finder.named:
            finder.named[role] = columns[0] if columns[0] == role else report_column(columns[0], role)
        return finder.optional(role) if role in finder.named else None

    if options.type_col:
        finder.named.setdefault("store", options.type_col)
    needs_item = candidate_columns(sample, "item") and options.item_col != NO_COLUMN
    found = {"item": finder.required("item") if needs_item else finder.optional("item")}
    found["store"] = finder.optional("store")
    found["time"] = first_of("time", "time", "period") or finder.required("time")
    found["price"] = None if options.amount_col and not options.price_col else first_of("price", "price")
    sales_may_be_units = found["price"] and sample.has("sales") and are_whole_numbers(sample.ids("sales"))
    if not first_of("units", "units", "quantity") and sales_may_be_units:
        finder.named["units"] = report_column("sales", "units")
    found["units"] = finder.required("units")
    found["amount"] = first_of("amount", "amount", "takings")
    if not (found["price"] or found["amount"]):
        role = "amount" if candidate_columns(sample, "amount", taken=finder.taken) else "price"
        found[role] = finder.required(role)
    found["category"] = finder.required("category") if options.by_category else finder.optional("category")
    found["visits"] = first_of("visits", "footfall")
    found["cost"] = first_of("cost", *COSTS) if options.revenues is not None else None
    return {role: column for role, column in found.items() if column}


def _period_length(periods: Periods, stores: pl.Series) -> float | None:
    """Return the commonest number of days between a store's dates, or else what the column's name says."""
    if not periods.dated:
        return periods.length
    days = pl.DataFrame({"store": stores, "day": periods.days()}).unique().drop_nulls().sort("day")
    steps = days.select(pl.col("day").diff().over("store")).drop_nulls()
    step = steps.select(pl.col("day").mode().min()).item()
    if step is None or (periods.length and step > periods.length + 1):  # most periods are missing
        return periods.length
    is_month = 28 <= step <= 31 and not (steps["day"] % 28 == 0).all()
    return MONTH if is_month else float(step)


def _read_numbers(
    table: CodedTable, columns: dict[str, str], items: pl.Series, options: SalesOptions
) -> pl.DataFrame:
    """Return each row's `units`, its `price`, and any `paid`, `cost` and `visits`. Only units can be 0."""
    units = table.numbers(columns["units"])
    figures = {role: table.numbers(name) for role, name in columns.items() if role in _OPTIONAL_NUMBERS}
    if "price" in columns and not options.price_col and _is_total(figures["price"], units, items):
        report_column(columns["price"], "amount, since it grows with the units")
        figures["price"] /= units
    if "amount" in columns:
        paid = figures["paid"] = table.numbers(columns["amount"]) / units
        is_misleading = "price" in columns and _is_list_price(figures["price"], paid, units)
        if "price" not in columns or (is_misleading and not options.price_col):
            logger.info("The price is '%s' divided by the units.", columns["amount"])
            figures["price"] = figures.pop("paid")
    if "cost" in columns:
        is_total = guess_column([columns["cost"]], "line cost") or _is_total(figures["cost"], units, items)
        per_line = options.cost_per == "line" if options.cost_per else is_total
        figures["cost"] = (figures["cost"] / (units if per_line else 1)).abs()
    known = pl.DataFrame(figures).select(pl.when(pl.all().is_finite() & (pl.all() > 0)).then(pl.all()))
    return known.with_columns(units=units)


def _is_list_price(price: pl.Series, paid: pl.Series, units: pl.Series) -> bool:
    """Say whether the price misses promotions: rows of many units often took far less than is usual."""
    shares = (paid / price).filter((units >= 10) & (price > 0)).to_frame("share")
    return bool(shares.select((pl.col("share") < 0.85 * pl.median("share")).mean() > 0.05).item())


def _is_total(money: pl.Series, units: pl.Series, items: pl.Series) -> bool:
    """Say whether an item's money varies less for one unit than as it is written."""
    rows = pl.DataFrame({"item": items, "total": money.abs().log(), "each": (money / units).abs().log()})
    logs = pl.col("total", "each")
    distances = (logs - logs.median().over("item")).abs().clip(upper_bound=1)  # so that no one cell decides
    spreads = rows.filter(pl.col("each").is_finite()).select(distances.sum())
    return bool(spreads["each"].item() + 1e-6 < 0.8 * spreads["total"].item())


def _with_outliers(
    marks: pl.Series, rows: pl.DataFrame, outliers: Outliers, items: pl.Series, stores: pl.Series
) -> pl.Series:
    """Add the outliers to the marked rows. Each test ignores those marked so far, so a row is named once."""
    tests: list[Callable[[pl.DataFrame], pl.Series]] = [
        lambda rows: outliers.of_times(rows.with_row_index("visit")),
        lambda rows: outliers.of_lone_rows("time", rows["time"]),
        lambda rows: outliers.of_lone_rows("store", stores.gather(rows["store"])),
        lambda rows: outliers.of_spelling("item", rows["item"], items),
        lambda rows: outliers.of_prices(rows["price"]),
        outliers.of_prices_and_units,
    ]
    for test in tests:
        marks |= test(rows.select(pl.when(~marks).then(pl.all())) if marks.any() else rows)
    return marks


def _merged(rows: pl.DataFrame, table: Table, options: SalesOptions) -> pl.DataFrame:
    """Make one row for each store, item and period: a copy counts once, and other rows are summed."""
    repeats = rows.select(~pl.struct(CELL).is_first_distinct()).to_series()
    if not repeats.any():
        return rows
    place, count = table.place(first(repeats)), counted(repeats.sum(), "row")
    distinct = rows.unique(maintain_order=True)
    if len(rows) - len(distinct) >= _COPY_SHARE * int(repeats.sum()) and "overlap" not in options.keep:
        rows = distinct
        result = "They are copies, so each counts once. If they are further sales, add --keep overlap."
    else:
        result = (
            "Their units are added up. If they are of other stores, add --store-col; if they are till lines, "
            "use mmnl prepare transactions."
        )
    if "overlap" not in options.keep:
        logger.warning("%s: %s in all repeat an earlier store, period and item. %s", place, count, result)
    sold = pl.col("units").clip(lower_bound=0)
    money = [name for name in ("price", "paid", "cost") if name in rows]
    means = [
        ((pl.col(name) * sold).sum() / sold.filter(pl.col(name).is_not_null()).sum()).fill_nan(pl.max(name))
        for name in money
    ]
    others = pl.exclude(*CELL, "units", *money).max()
    return rows.group_by(CELL, maintain_order=True).agg(pl.sum("units"), *means, others)


def _without_returns(rows: pl.DataFrame, name: str) -> pl.DataFrame:
    """Take a period in which more units came back than were sold for one in which none sold."""
    if not ((rows["units"] > 0) & rows["price"].is_not_null()).any():
        raise DataError(f"{name} has no row with units and a price above 0. Check those columns.")
    if returns := (rows["units"] < 0).sum():
        level = logging.WARNING if returns > _MANY_RETURNS * len(rows) else logging.INFO
        logger.log(level, "%s: negative units are returns, so %s sold none.", name, counted(returns, "row"))
    return rows.with_columns(pl.col("units").clip(lower_bound=0))
