"""Reading a table of each period's sales into one row for each store, period and item."""

import logging
import os
from dataclasses import dataclass
from typing import Literal

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.logs.row_filter import RowFilter
from mmnl_cli.messages import counted
from mmnl_cli.preparation.coded_table import CodedTable
from mmnl_cli.preparation.export import (
    ColumnFinder,
    JoinOptions,
    RowScreen,
    export_batches,
    feature_column,
)
from mmnl_cli.preparation.joins import Feature, further_names, join_tables
from mmnl_cli.preparation.periods import MONTH, Periods, read_periods
from mmnl_cli.preparation.till.money import line_costs
from mmnl_cli.preparation.till.till_lines import ONE_STORE, coded_ids, item_names, without_labelled_totals
from mmnl_cli.tables.roles import candidate_columns, find_column, report_column, sure_columns
from mmnl_cli.tables.scalar_cells import first, warn_of_lookalikes
from mmnl_cli.tables.sources import TableInput, describe

logger = logging.getLogger(__name__)

CELL = ["store", "item", "time"]

_COSTS = ("cost", "unit cost", "line cost")
_ROLES = ("store", "item", "item name", "category", "time", "period", "year", "units", "quantity", "footfall")
_COPIES = 0.9  # if this share of the repeated rows are exact copies, files overlap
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


@dataclass(frozen=True)
class Sales:
    """A table of sales. Each series of ids is indexed by the rows' codes."""

    name: str
    # store, item (codes), time, its first day and last_day, units, price (null if unknown), any cost of
    # a unit, any visits, and a `feature_column` for each of `own_features`
    rows: pl.DataFrame
    stores: pl.Series
    items: pl.DataFrame  # item (the id), and any category and name
    period_days: float | None
    own_features: list[str]
    promotions: list[Feature]


def read_sales_table(sources: list[TableInput], options: SalesOptions) -> Sales:
    """Read the table with those that are joined to it. Repeated rows are merged."""
    row_filter = RowFilter(options.where)
    named = [*options.named_columns().values(), *row_filter.columns]
    roles = [*_ROLES, "price", "amount", *_COSTS]
    batches = export_batches(sources, options, [*named, *further_names(options)], roles, with_units=True)
    table, joined = join_tables(CodedTable.read(batches, describe(sources), named), options, by_period=True)
    if options.where:
        table = table.filter(
            row_filter.marks(table.rows.with_frame(pl.DataFrame(map(table.cells, row_filter.columns))))
        )
        row_filter.conclude(table.name)

    finder = ColumnFinder(table.sample(distinct=True), options, [], taken=joined.names)
    finder.by_hand = False  # a store that went unused would merge the rows of all stores
    columns = _find_columns(finder, options)
    table = without_labelled_totals(table, columns["time"])
    periods = read_periods(table, columns["time"])
    items, item_ids = coded_ids(table, columns["item"])
    stores, store_ids = coded_ids(table, columns.get("store"), default=ONE_STORE)
    warn_of_lookalikes(item_ids, "item", table.name)
    length = _period_length(periods, stores)
    rows = pl.DataFrame({"store": stores, "item": items, "time": periods.times}).hstack(periods.spans(length))
    rows = rows.with_columns(**_figures(table, columns, items, options))
    rows = rows.with_columns(
        joined.own_values(table, name).alias(feature_column(index))
        for index, name in enumerate(joined.own_features)
    )
    promotions = joined.promotion_features(table, rows, item_ids, store_ids, dated=periods.dated)

    catalogue = item_ids.to_frame("item")
    if "category" in columns:
        catalogue = catalogue.with_columns(
            _latest_categories(table, columns["category"], rows, len(item_ids))
        )
    if (
        options.revenues is not None
        and (names := item_names(table, finder, items, len(item_ids))) is not None
    ):
        catalogue = catalogue.with_columns(name=names)
    with RowScreen(options) as screen:
        bad = pl.repeat(False, len(rows), eager=True)
        for role in filter(columns.get, CELL):
            bad |= screen.check(table.rows, rows[role].is_null(), f"'{columns[role]}' is empty", "Fill it in")
    rows = _without_returns(_merged(rows.filter(~bad), table.filter(~bad), options), table.name)
    return Sales(table.name, rows, store_ids, catalogue, length, joined.own_features, promotions)


def _find_columns(finder: ColumnFinder, options: SalesOptions) -> dict[str, str]:
    """Return the column of each role that the table has."""
    sample = finder.sample

    def suggest(role: str, columns: list[str]) -> None:
        if role not in finder.named and columns:
            finder.named[role] = columns[0] if columns[0] == role else report_column(columns[0], role)

    if options.type_col:
        finder.named.setdefault("store", options.type_col)
    found = {"item": finder.required("item"), "store": finder.optional("store")}
    times = [*sure_columns(sample, "time", finder.taken), *sure_columns(sample, "period", finder.taken)]
    suggest("time", sorted(times, key=lambda name: sample.as_numbers(sample.column(name)).count() > 0))
    found["time"] = finder.required("time")
    suggest("units", candidate_columns(sample, "units", "quantity", taken=finder.taken))
    found["units"] = finder.required("units")
    found["price"] = (
        finder.optional("price", assume=not options.amount_col) if not options.amount_col else None
    )
    if not found["price"]:
        found["amount"] = find_column(sample, "amount", options.amount_col, taken=finder.taken)
        if not found["amount"]:
            raise DataError(
                f"{sample.name} has no price. {sample.list_columns()} Name the price of one unit with "
                "--price-col, or what all of a row's units took with --amount-col."
            )
    found["category"] = finder.required("category") if options.by_category else finder.optional("category")
    suggest("visits", sure_columns(sample, "footfall", finder.taken))
    found["visits"] = finder.optional("visits") if "visits" in finder.named else None
    if options.revenues is not None:
        suggest("cost", candidate_columns(sample, *_COSTS, taken=finder.taken))
        found["cost"] = finder.optional("cost")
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


def _figures(
    table: CodedTable, columns: dict[str, str], items: pl.Series, options: SalesOptions
) -> dict[str, pl.Series]:
    """Return each row's `units`, the `price` and any `cost` of one, and any `visits`."""
    units = table.numbers(columns["units"])
    figures = {
        "price": table.numbers(columns["price"])
        if "price" in columns
        else table.numbers(columns["amount"]) / units
    }
    if "cost" in columns:
        figures["cost"] = line_costs(table, columns["cost"], items, columns["units"], options) / units.abs()
    if "visits" in columns:
        figures["visits"] = table.numbers(columns["visits"])
    known = {
        name: values.set(~(values.is_finite() & (values > 0)).fill_null(False), None)
        for name, values in figures.items()
    }
    return {"units": units.fill_null(0), **known}


def _latest_categories(table: CodedTable, column: str, rows: pl.DataFrame, items: int) -> pl.Series:
    """Return each item's category: the latest, if it has moved."""
    latest = (
        rows.select("item", "day", category=table.ids(column))
        .drop_nulls()
        .group_by("item")
        .agg(pl.col("category").max_by("day").cast(pl.String))
    )
    return (
        pl.repeat(None, items, dtype=pl.String, eager=True)
        .scatter(latest["item"], latest["category"])
        .alias("category")
    )


def _merged(rows: pl.DataFrame, table: CodedTable, options: SalesOptions) -> pl.DataFrame:
    """Make one row for each store, item and period: a copy counts once, and other rows are summed."""
    repeats = rows.select(~pl.struct(CELL).is_first_distinct()).to_series()
    if not repeats.any():
        return rows
    place, count = table.rows.place(first(repeats)), counted(repeats.sum(), "row")
    distinct = rows.unique(maintain_order=True)
    if len(rows) - len(distinct) >= _COPIES * repeats.sum() and "overlap" not in options.keep:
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
    money = [name for name in ("price", "cost") if name in rows]
    means = [
        ((pl.col(name) * sold).sum() / sold.filter(pl.col(name).is_not_null()).sum()).fill_nan(pl.max(name))
        for name in money
    ]
    others = pl.exclude(*CELL, "units", *money).max()
    return rows.group_by(CELL, maintain_order=True).agg(pl.sum("units"), *means, others)


def _without_returns(rows: pl.DataFrame, name: str) -> pl.DataFrame:
    """Take a period in which more units came back than were sold for one in which none sold."""
    if not ((rows["units"] > 0) & rows["price"].is_not_null()).any():
        raise DataError(
            f"{name} has no row with units and a price above 0. Check the columns that were named."
        )
    if returns := (rows["units"] < 0).sum():
        level = logging.WARNING if returns > _MANY_RETURNS * len(rows) else logging.INFO
        logger.log(
            level,
            "%s: took the negative units of %s for returns, and no sale.",
            name,
            counted(returns, "row"),
        )
    return rows.with_columns(pl.col("units").clip(lower_bound=0))
