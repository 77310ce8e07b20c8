"""Till lines summed up, some days at a time, into all that the log is made of."""

import logging
from dataclasses import dataclass

import polars as pl

from mmnl_cli.messages import counted, report_progress
from mmnl_cli.preparation.till.lines import Till
from mmnl_cli.preparation.till.options import TransactionOptions
from mmnl_cli.preparation.till.parts import in_parts

logger = logging.getLogger(__name__)

_BASKET = ["store", "branch", "day", "type", "basket"]  # tills number their receipts afresh each day
# With no basket id, a visit is one type's lines at one time.
_VISIT_TIME = pl.when(pl.col("basket").is_null()).then("time").alias("visit_time")
_SHELF_ITEM = ["store", "item", "moment"]


@dataclass(frozen=True)
class Purchases:
    """A purchase is one item in one basket. A line with no basket is a purchase of its own.

    An observation's `moment` is its period, or with an availability table its day. If the log is made
    `by_visit`, observations also have the number of their `visit`, and every visit has a row with no item.
    """

    observations: pl.DataFrame  # row, type, store, moment, day, time, and item, which is null for no purchase
    sales: pl.DataFrame  # store, item, moment (a period), and its purchases, units and takings
    daily: pl.DataFrame  # store, item, day, and its purchases as `sales`
    periods: pl.DataFrame  # the period of each day, which is called moment


def sum_up(lines: pl.DataFrame, till: Till, options: TransactionOptions) -> Purchases:
    """Sum up the lines, which are as `read_till` gives them."""
    observations, sales, daily, periods = [], [], [], []
    anonymous = 0
    done = 0
    for part in in_parts(lines, "day"):
        report_progress(f"Gathering baskets: {done / lines['day'].count():.0%}")
        part = part.with_columns(period=till.period)
        if options.by_visit:
            part = _with_visits(part, first=done)
        done += len(part)
        purchases = _purchases(part)
        observed = _observations(part, purchases, options)
        anonymous += (purchases if options.by_visit else observed)["type"].null_count()
        observations.append(observed.drop_nulls("type"))
        totals = [pl.sum("units", "takings"), pl.len().cast(pl.Int64).alias("purchases")]
        sales.append(purchases.rename({"period": "moment"}).group_by(_SHELF_ITEM).agg(totals))
        daily.append(purchases.group_by("store", "item", "day").agg(sales=pl.len().cast(pl.Int64)))
        periods.append(part.select("period", moment=pl.col("day").cast(pl.Int64)).unique())
    if anonymous:
        logger.info(
            "Left out %s with no type; they still show what was on offer.", counted(anonymous, "observation")
        )
    return Purchases(
        observations=pl.concat(observations, rechunk=False),
        sales=pl.concat(sales).group_by(_SHELF_ITEM).sum(),  # a period may span two parts
        daily=pl.concat(daily).cast({"day": pl.Int64}),
        periods=pl.concat(periods),
    )


def _with_visits(lines: pl.DataFrame, first: int) -> pl.DataFrame:
    """Number each line's `visit`, in order of time and from `first` on, and give it the visit's `time`.

    If a purchase were later than its visit's rows of no purchase, its history would give the choice away.
    """
    visit = ["time", "type", "branch", "basket"]
    lines = lines.with_columns(pl.min("time").over(*_BASKET, _VISIT_TIME)).sort(visit)
    return lines.with_columns(visit=pl.struct(visit).rle_id() + first)


def _visit_column(lines: pl.DataFrame) -> list[str]:
    return ["visit"] if "visit" in lines.columns else []


def _purchases(lines: pl.DataFrame) -> pl.DataFrame:
    """A row for each purchase, with its `takings` and the `units` that they were paid for."""
    known = pl.col("amount").is_not_null()
    lines = lines.filter(pl.col("item").is_not_null()).with_columns(
        units=pl.when(known).then("quantity").otherwise(0.0), takings=pl.col("amount").fill_null(0)
    )
    columns = [
        "row",
        "type",
        "store",
        "item",
        "time",
        "day",
        "period",
        "units",
        "takings",
        *_visit_column(lines),
    ]
    merged = (
        lines.filter(pl.col("basket").is_not_null())
        .group_by(*_BASKET, "item", "period")
        .agg(pl.min("row", "time", *_visit_column(lines)), pl.sum("units", "takings"))
    )
    return pl.concat([merged.select(columns), lines.filter(pl.col("basket").is_null()).select(columns)])


def _observations(lines: pl.DataFrame, purchases: pl.DataFrame, options: TransactionOptions) -> pl.DataFrame:
    day = pl.col("day").cast(pl.Int64)
    moment = pl.col("period") if options.availability is None else day
    columns = ["row", "type", "store", moment.alias("moment"), day, "item", "time", *_visit_column(lines)]
    observations = purchases.select(columns)
    if options.by_visit:
        visits = lines.unique("visit").with_columns(item=pl.lit(None, pl.UInt32))
        return pl.concat([observations, visits.select(columns)])
    if not options.no_purchase:
        return observations
    visits = lines.group_by(*_BASKET, "period", _VISIT_TIME).agg(pl.min("row", "time", "item"))
    return pl.concat([observations, visits.filter(pl.col("item").is_null()).select(columns)])
