"""From till lines or weekly sales to what each unit of a test, a store or a customer, sold in each week."""

import logging
import os
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.errors import DataError
from mmnl_cli.logs.layouts import Sample, advise
from mmnl_cli.options import Names, Share
from mmnl_cli.preparation.catalogue import ONE_STORE, to_codes
from mmnl_cli.preparation.sales_table import Sales, SalesOptions, as_sales_keywords, read_sales_parts
from mmnl_cli.preparation.till.purchases import read_sales
from mmnl_cli.preparation.till.till_lines import NO_STORE
from mmnl_cli.preparation.till.till_options import TillOptions, TransactionOptions
from mmnl_cli.tables.roles import COSTS, candidate_columns, sure_columns
from mmnl_cli.tables.scalar_cells import is_among, natural_order
from mmnl_cli.tables.sources import TableInput, describe

logger = logging.getLogger(__name__)

Metric = Literal["takings", "units", "margin"]

YEAR = 52  # weeks; a test is compared with at most so many before it
FEWEST_WEEKS = 4  # before a test in stores

_BUSY = 10  # units in a usual week. A quieter store may sell nothing while it is open.
_CLOSED = 0.25  # of a store's expected units
_PART_OF_A_WEEK = 0.7  # likewise
_MIN_OPEN_SHARE = 0.6  # of the weeks before a test, in which a store must have been open
_UNKNOWN = pl.lit(None, pl.Float64)


@dataclass(frozen=True, kw_only=True)
class TradeOptions(TillOptions):
    """What is assigned and measured, and the columns of the sales."""

    unit_col: str | None = None
    metric: Metric | None = None  # takings, or units if there are no prices
    interval: Share = 0.9
    categories: Names = ()


@dataclass(frozen=True)
class Trade:
    """Sales by unit and day. Where times are plain numbers, a "day" is such a number."""

    name: str
    ids: pl.Series  # of the units, by code
    rows: pl.DataFrame  # unit (a code), day, activity (units sold of any category), and each known metric
    noun: str  # what a unit is
    is_dated: bool
    week: int  # the days in one
    period: int  # the days that a row covers

    @classmethod
    def read(cls, sources: list[TableInput], options: TradeOptions) -> Self:
        """Tell till lines from weekly sales as `review` does, and read them as `prepare` does."""
        unit, keywords = options.unit_col, options.given()
        named = {role: name for role, name in options.named_columns().items() if role != "unit"}
        sample = Sample.read(sources, options, named | ({"store": unit} if unit else {}))
        if unit:
            unit = sample.table.column(unit, flag="--unit-col").name
        if options.cost_col or options.joins or sample.columns(*COSTS):
            keywords["revenues"] = os.devnull  # which is what makes a reader look for costs
        are_customers = unit in [*candidate_columns(sample.table, "type"), options.type_col or ""]
        advice = advise(sample)
        if advice and advice.layout == "sales" and not options.basket_col:
            if unit and set(sure_columns(sample.table, "store")) - {unit}:
                keywords["keep"] = (*options.keep, "overlap")  # a region has a row for each of its stores
            keywords |= {"store_col": unit} if unit else {}
            store_col = unit or next(iter(sample.columns("store")), None)
            rows, ids, is_dated, period_days = _weekly_totals(
                sources, keywords, options.categories, store_col
            )
        else:
            role = "type" if are_customers else "store"
            # A needless flag would keep the other columns from being found by their names.
            if unit and (named or sure_columns(sample.table, role) != [unit]):
                keywords[f"{role}_col"] = unit
            keywords["categories"] = options.categories
            rows, ids, is_dated, period_days = _till_totals(sources, keywords, role)
        name = describe(sources)
        if ids.to_list() == [ONE_STORE]:
            raise DataError(f"{name} has no stores. Name what is assigned with --unit-col, such as customer.")
        if period_days not in (None, 1, 7):
            raise DataError(
                f"{name} has periods of {period_days:.0f} days. A test needs daily or weekly sales."
            )
        week = 7 if is_dated or period_days == 1 else 1
        rows = rows.with_columns(unit=to_codes(rows["unit"], ids)).sort("day", "unit")
        noun = "store"
        if unit and unit not in candidate_columns(sample.table, "store"):
            noun = "customer" if are_customers or _sales_are_intermittent(rows, week) else unit.lower()
        return cls(name, ids, rows, noun, is_dated, week, week if period_days == 7 else 1)

    @property
    def metrics(self) -> list[str]:
        """The metrics that the sales show."""
        return [name for name in ("takings", "units", "margin") if name in self.rows]

    def primary_metric(self, metric: Metric | None) -> str:
        """Return the metric that was asked for, or else the first."""
        if metric and metric not in self.metrics:
            flag = "--cost-col" if "takings" in self.metrics else "--amount-col"
            raise DataError(f"{self.name} does not show the {metric}. Name the missing column with {flag}.")
        return metric or self.metrics[0]

    def span(self) -> tuple[int, int]:
        """Return the first and the last day, widened by any weekdays on which the shop never trades."""
        days = self.rows["day"].unique().sort().to_numpy()
        first, last = int(days[0]), int(days[-1]) + self.period - 1
        if self.period < self.week < last - first:
            weekdays = set(days % self.week)
            while (first - 1) % self.week not in weekdays:
                first -= 1
            while (last + 1) % self.week not in weekdays:
                last += 1
        return first, last

    def time(self, day: int) -> date | int:
        """Return a day as the sales write it."""
        return date(1970, 1, 1) + timedelta(int(day)) if self.is_dated else int(day)


class _Totals(NamedTuple):
    rows: pl.DataFrame  # as in `Trade`, with each unit's id
    ids: pl.Series
    is_dated: bool
    period_days: float | None


class _TillOptions(TransactionOptions):
    makes_log = False


class _WeeklyOptions(SalesOptions):
    makes_log = False


def _till_totals(sources: list[TableInput], keywords: dict[str, Any], role: str) -> _Totals:
    till, lines = read_sales(sources, _TillOptions(**keywords))
    cost = "cost" if "cost" in lines else _UNKNOWN
    figures = lines.lazy().select("day", "item", unit=role, units="quantity", takings="amount", cost=cost)
    ids = till.types if role == "type" else till.stores
    return _Totals(_daily_sums(figures, ids), ids, till.dated, None)


def _weekly_totals(
    sources: list[TableInput], keywords: dict[str, Any], categories: Names, store_col: str | None
) -> _Totals:
    options = _WeeklyOptions(**as_sales_keywords(keywords), by_category=bool(categories))
    absent = set(categories)

    def totals_of(sales: Sales) -> _Totals:
        item = pl.col("item")
        if categories:
            known = sales.items["category"]
            absent.difference_update(name for name in categories if is_among(known, [name]).any())
            item = pl.when(pl.lit(is_among(known, categories)).gather(item)).then(item)
        figures = sales.rows.lazy().select(
            "day",
            "units",
            item=item,
            unit="store",
            takings=pl.col("units") * pl.coalesce(name for name in ("paid", "price") if name in sales.rows),
            cost=pl.col("units") * (pl.col("cost") if "cost" in sales.rows else _UNKNOWN),
        )
        is_dated = sales.rows["time"].dtype.is_temporal()
        return _Totals(_daily_sums(figures, sales.stores), sales.stores, is_dated, sales.period_days)

    parts = list(map(totals_of, read_sales_parts(sources, options, store_col)))
    if absent:
        raise DataError(f"{describe(sources)} has no sales in '{min(absent)}'. Correct --category.")
    rows = pl.concat([part.rows for part in parts], how="diagonal").fill_null(0)
    return parts[0]._replace(rows=rows, ids=natural_order(pl.concat([part.ids for part in parts])))


def _daily_sums(lines: pl.LazyFrame, ids: pl.Series) -> pl.DataFrame:
    """Add up lines, of which only those with an `item` are studied. Missing money is the item's mean."""
    lines = lines.drop_nulls(["unit", "day"]).filter(pl.col("unit").ne_missing(ids.index_of(NO_STORE)))
    units, money = pl.col("units"), ["takings", "cost"]
    per_unit = {
        f"usual {name}": pl.sum(name) / units.filter(pl.col(name).is_not_null()).sum() for name in money
    }
    usual = (
        lines.drop_nulls("item").group_by("item").agg(**per_unit).fill_nan(None).collect(engine="streaming")
    )
    takings, cost = (pl.col(name).fill_null(units * pl.col(f"usual {name}")) for name in money)
    metrics = {"units": units}
    if usual["usual takings"].sum():
        metrics["takings"] = takings
        if usual["usual cost"].sum():
            metrics["margin"] = takings - cost
            if unknown := usual["usual cost"].null_count():
                logger.warning(
                    "The margin leaves out %d of %d items, which have no cost.", unknown, len(usual)
                )
    is_studied = pl.col("item").is_not_null()
    sums = {name: pl.when(is_studied).then(value).sum() for name, value in metrics.items()}
    lines = lines.join(usual.lazy(), "item", "left")
    days = lines.group_by("unit", pl.col("day").cast(pl.Int64)).agg(activity=units.sum(), **sums)
    return days.collect(engine="streaming").with_columns(unit=pl.lit(ids).gather("unit"))


def _sales_are_intermittent(rows: pl.DataFrame, week: int) -> bool:
    """Say whether the typical unit has many weeks without a sale, as a customer does and a store does not."""
    weeks = rows.select("unit", week=pl.col("day") // week).unique()
    return bool(weeks.group_by("unit").len().select(pl.median("len")).item() < 0.8 * weeks["week"].n_unique())


class Panel:
    """The trade of some units in whole weeks. A week in which none of them sold anything is left out.

    Args:
        trade: The sales.
        units: The codes of the units, with null for one that has no sales.
        origin: The first day of any week.
        first: The earliest day to use.
        last: The latest day to use.
    """

    def __init__(self, trade: Trade, units: pl.Series, origin: int, first: int, last: int) -> None:
        start = (pl.col("day") - origin) // trade.week * trade.week + origin
        places = units.to_frame("unit").with_row_index("place")
        rows = trade.rows.with_columns(start=start).filter(
            pl.col("start").is_between(first, last - trade.week + 1)
        )
        weeks = rows.group_by("start").agg(pl.sum("activity")).sort("start")
        if trade.period == trade.week and _ends_in_part_of_a_week(weeks["activity"].to_numpy()):
            logger.warning(
                "%s: the week of %s sold far less than those before. It seems incomplete, and is left out.",
                *[trade.name, trade.time(weeks["start"][-1])],
            )
            rows = rows.filter(pl.col("start") < weeks["start"][-1])
        self._rows = rows.join(places, "unit", maintain_order="left")
        self.starts: Integers = self._rows["start"].unique().sort().to_numpy()  # each week's first day
        self._shape = len(units), len(self.starts)
        self.are_customers = trade.noun == "customer"
        self.is_open: Flags = np.ones(self._shape, bool)
        if len(self.starts) and not self.are_customers:
            self.is_open = _open_weeks(self.values("activity"))

    def values(self, metric: str) -> Floats:
        """Return a metric by unit and week."""
        values = np.zeros(self._shape)
        weeks = np.searchsorted(self.starts, self._rows["start"].to_numpy())
        np.add.at(values, (self._rows["place"].to_numpy(), weeks), self._rows[metric].to_numpy())
        return values

    def comparable(self, values: Floats, before: slice, during: slice) -> Flags:
        """Mark all customers, or the stores that were mostly open in both spans and had sold before."""
        if self.are_customers:
            return np.ones(len(values), bool)
        has_sold = values[:, before].any(axis=1)
        was_open = self.is_open[:, before].mean(axis=1) >= _MIN_OPEN_SHARE
        return (
            was_open & (self.is_open[:, during].mean(axis=1) >= 0.5) & (has_sold | (has_sold.mean() < 0.75))
        )

    def filled(self, values: Floats, units: Flags, weeks: slice) -> Floats:
        """Return part of the values. A closed week has the store's level in the others, times the week's."""
        values, is_open = values[units, weeks], self.is_open[units, weeks]
        if is_open.all():
            return values
        known = values * is_open
        week_effects = np.ones(values.shape[1])
        for _ in range(3):  # iterative proportional fitting
            store_effects = ratio(known.sum(axis=1), is_open @ week_effects)
            week_effects = ratio(known.sum(axis=0), store_effects @ is_open)
        return np.where(is_open, values, np.outer(store_effects, week_effects))


def ratio(numerator: Floats, denominator: Floats) -> Floats:
    """Divide, with 0 for a quotient by 0."""
    return numerator / np.where(denominator == 0, np.inf, denominator)


def _ends_in_part_of_a_week(totals: Floats) -> bool:
    return len(totals) > FEWEST_WEEKS and bool(totals[-1] < _PART_OF_A_WEEK * totals[-14:-1].min())


def _open_weeks(activity: Floats) -> Flags:
    """Mark the weeks in which each store traded as a whole. One next to a closure may be partly closed."""
    sold = np.ma.masked_less_equal(activity, 0)
    median: Callable[..., Any] = np.ma.median  # which NumPy has not annotated
    usual = median(sold, axis=1)[:, None]
    relative = (sold / usual / median(sold / usual, axis=0)).filled(0)
    is_closed = np.pad(relative < _CLOSED, [(0, 0), (1, 1)])
    is_beside = (is_closed[:, :-2] | is_closed[:, 2:]) & (relative < _PART_OF_A_WEEK)
    # A quiet store is closed only before its first sale or after its last, and only if that is long.
    is_outside = (activity.cumsum(axis=1) == 0) | (activity[:, ::-1].cumsum(axis=1)[:, ::-1] == 0)
    is_long = is_outside.sum(axis=1) * activity.mean(axis=1) >= _BUSY
    is_quiet = (usual < _BUSY).filled(False)
    return ~np.where(is_quiet, is_outside & is_long[:, None], is_closed[:, 1:-1] | is_beside)
