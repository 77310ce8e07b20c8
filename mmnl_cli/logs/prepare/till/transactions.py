"""Till lines, which record what sold but not what was on offer, to a log."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.logs.prepare.input_table import screen_rows
from mmnl_cli.logs.prepare.till.availability import read_availability
from mmnl_cli.logs.prepare.till.lines import Till, TransactionOptions, read_till
from mmnl_cli.logs.prepare.till.regular_prices import regular_prices
from mmnl_cli.logs.prepare.till.sales_calendar import Calendar
from mmnl_cli.logs.prepare.till.shelf_life import ShelfLives, no_longer_listed, shelf_lives
from mmnl_cli.logs.prepare.till.shelves import (
    SHELF,
    listed_offers,
    sold_in_period,
    sold_in_window,
    total_sales,
    within_limits,
)
from mmnl_cli.tables.sources import Source
from mmnl_cli.wording import counted, listed

__all__ = ["TransactionLog", "TransactionOptions", "prepare_transactions"]

logger = logging.getLogger(__name__)

_BASKET = ["store", "branch", "day", "type", "basket"]  # tills number their receipts afresh each day
_HIGH_OWN_SALE_SHARE = 0.1  # above this, the user is warned
_FRAME_OFFERS = 2_000_000
_NAMED = 10  # items in a line of the summary


@dataclass(frozen=True)
class TransactionLog:
    """A log that holds each assortment once, however many observations share it."""

    observations: pl.DataFrame  # type, choice, time, shelf
    shelves: pl.DataFrame  # assortment and, if prices are known, price
    revenues: pl.DataFrame | None  # item, revenue, price and perhaps category; None if prices are unknown
    own_sale_share: float | None  # of choices that were on offer only through their own sale, if inferred

    def assortment_sizes(self) -> pl.Series:
        """Return the number of offers in each observation."""
        return self.shelves["assortment"].list.len().gather(self.observations["shelf"])

    def frames(self) -> Iterator[pl.DataFrame]:
        """Yield the log, in order of time and in frames of bounded size."""
        ends = np.cumsum(self.assortment_sizes().to_numpy(), dtype=np.int64)
        columns = ["type", "choice", *self.shelves.columns, "time"]
        start = 0
        while start < len(ends):
            stop = int(np.searchsorted(ends, ends[start] + _FRAME_OFFERS))
            rows = self.observations[start:stop]
            yield rows.hstack(self.shelves[rows["shelf"]]).select(columns)
            start = stop


def prepare_transactions(sources: Source | Iterable[Source], options: TransactionOptions) -> TransactionLog:
    """Make a log with an observation for each item in each basket, however many units were bought."""
    _check_options(options)
    till = read_till(sources, options)
    purchases = _purchases(till)
    calendar = Calendar.of(till.lines["day"], dated=till.dated)
    if options.availability is None:
        stock = _inferred_stock(till, purchases, calendar, options)
    else:
        stock = _listed_stock(options.availability, till, purchases, calendar, options)
    _report_items("Delisted, and so left out of any revenues table", stock.delisted, stock.items)

    priced = till.priced or not stock.offers["price"].is_null().all()
    if priced:
        _warn_of_unpriced(stock)
    observations, shelves = _assemble(stock, priced=priced)
    revenues = _revenues(till, calendar, stock.delisted) if till.priced else None
    if observations.is_empty():
        raise DataError(
            f"{till.table.name} leaves no observations. Check the types, and try a longer --period."
        )
    log = TransactionLog(observations, shelves, revenues, stock.own_sale_share)
    logger.info(
        "%s (%s with no purchase) of %s. %s, %.1f on offer on average.",
        counted(len(observations), "observation"),
        f"{observations['choice'].null_count():,}",
        counted(observations["type"].n_unique(), "type"),
        counted(stock.offers["item"].n_unique(), "item"),
        log.assortment_sizes().mean(),
    )
    return log


@dataclass(frozen=True)
class _Stock:
    """What was on the shelves, and the observations that were made at them."""

    observations: pl.DataFrame  # as `_observations` gives them
    offers: pl.DataFrame  # store, moment, item, price
    items: pl.Series  # code -> id
    delisted: pl.Series  # codes
    own_sale_share: float | None = None


def _inferred_stock(
    till: Till, purchases: pl.DataFrame, calendar: Calendar, options: TransactionOptions
) -> _Stock:
    """Take what sold for what was on offer, from each item's launch to its withdrawal."""
    sales = total_sales(purchases)
    observations = _observations(till, purchases, options)
    if options.window is None:
        offers = sold_in_period(sales)
    else:
        offers = sold_in_window(sales, observations.select(SHELF).unique(), options.window)
    lives = shelf_lives(purchases, calendar)
    observations, own_sale_share = _judge_own_sales(observations, offers, lives, till, options)
    if len(lives.limits):
        offers, observations = within_limits(offers, observations, lives.limits)
        _report_launches(lives, till)
    return _Stock(observations, offers, till.items, lives.delisted, own_sale_share)


def _listed_stock(
    source: Source, till: Till, purchases: pl.DataFrame, calendar: Calendar, options: TransactionOptions
) -> _Stock:
    """Take what was on offer from the availability table in `source`."""
    sales = total_sales(purchases)
    observations = _observations(till, purchases, options)
    availability = read_availability(source, till, options)
    offers = listed_offers(availability.spans, till, sales, observations.select(SHELF).unique())
    observations = _without_unlisted(observations, offers, till, options)
    return _Stock(observations, offers, availability.items, no_longer_listed(availability.spans, calendar))


def _check_options(options: TransactionOptions) -> None:
    if options.window is not None and options.period:
        raise UsageError("--period and --window are two ways to say the same. Keep one.")
    if options.availability is not None and (options.window is not None or options.drop_own_sales):
        raise UsageError("With --availability nothing is inferred. Drop --window and --drop-own-sales.")
    if options.no_purchase and not options.categories and options.top is None:
        raise UsageError(
            "--no-purchase counts baskets with none of the items. Choose them with --category or --top."
        )


def _purchases(till: Till) -> pl.DataFrame:
    """Return a row for each item in each basket. A line with no basket is a purchase of its own.

    Beside columns of `Till.lines`, it has the `takings` and the `units` that they were paid for.
    """
    known = pl.col("amount").is_not_null()
    lines = till.lines.filter(pl.col("item").is_not_null()).with_columns(
        units=pl.when(known).then("quantity").otherwise(0.0), takings=pl.col("amount").fill_null(0)
    )
    columns = ["row", "type", "store", "item", "time", "day", "period", "units", "takings"]
    merged = (
        lines.filter(pl.col("basket").is_not_null())
        .group_by(*_BASKET, "item", "period")
        .agg(pl.min("row", "time"), pl.sum("units", "takings"))
    )
    return pl.concat([merged.select(columns), lines.filter(pl.col("basket").is_null()).select(columns)])


def _observations(till: Till, purchases: pl.DataFrame, options: TransactionOptions) -> pl.DataFrame:
    """Return the `row`, `type`, `store`, `moment`, `day`, `item` and `time` of each known type's choice.

    The item is null for no purchase. An availability table has a shelf for each day, not for each period.
    """
    moment = pl.col("period" if options.availability is None else "day").alias("moment")
    columns = ["row", "type", "store", moment, "day", "item", "time"]
    observations = purchases.select(columns)
    if options.no_purchase:
        # With no basket id, a visit is one type's lines at one time.
        visit_time = pl.when(pl.col("basket").is_null()).then("time").alias("visit_time")
        visits = till.lines.group_by(*_BASKET, "period", visit_time).agg(pl.min("row", "time", "item"))
        no_purchases = visits.filter(pl.col("item").is_null())
        observations = pl.concat([observations, no_purchases.select(columns)])
    if anonymous := observations["type"].null_count():
        logger.info(
            "Left out %s with no type; they still show what was on offer.", counted(anonymous, "observation")
        )
    return observations.drop_nulls("type")


def _without_unlisted(
    observations: pl.DataFrame, offers: pl.DataFrame, till: Till, options: TransactionOptions
) -> pl.DataFrame:
    """Refuse or drop the purchases of items that were not on offer."""
    unlisted = observations.drop_nulls("item").join(offers, on=[*SHELF, "item"], how="anti")["row"]
    marks = pl.repeat(False, len(till.table), eager=True).scatter(unlisted, True)
    cause = "the availability table does not list this item for that store and day"
    screen_rows(till.table, marks, cause, options, "Add it there")
    return observations.filter(~marks.gather(observations["row"]))


def _judge_own_sales(
    observations: pl.DataFrame,
    offers: pl.DataFrame,
    lives: ShelfLives,
    till: Till,
    options: TransactionOptions,
) -> tuple[pl.DataFrame, float]:
    """Count, and drop if asked, the choices that no other purchase shows to have been on offer.

    What others bought does not depend on this customer's choice, and a logit restricted to a subset of the
    items is the same logit. So the observations that remain are a fair sample of it.

    Returns the observations, and the share of such choices among the purchases.
    """
    lone = offers.filter(pl.col("purchases") == 1).select(*SHELF, "item")
    others = observations.join(lone, on=[*SHELF, "item"], how="anti")
    others = others.join(lives.lone_sales, on=["store", "item", "day"], how="anti")
    count = len(observations) - len(others)
    share = count / max(observations["item"].count(), 1)
    finding = f"{share:.1%} of choices are on offer only through their own sale"
    if options.drop_own_sales:
        logger.info("%s. Left out those %s.", finding, f"{count:,}")
        return others, share
    if share > _HIGH_OWN_SALE_SHARE:
        wider = "a longer --period or --window, fewer items with --top"
        if till.by_store:
            wider += ", --pool-stores"
        logger.warning(
            "%s, so the assortments give them away and rare items will look too popular. Leave them out with "
            "--drop-own-sales. To keep more, use %s or --availability.",
            finding,
            wider,
        )
    else:
        logger.info("%s.", finding)
    return observations, share


def _report_launches(lives: ShelfLives, till: Till) -> None:
    _report_items("Launched, and so not on offer before the first sale", lives.launched, till.items)
    arrivals = lives.limits.drop_nulls("start")["item"].unique().sort()
    local = arrivals.filter(~arrivals.is_in(lives.launched.implode()))
    _report_items("Launched in some stores later than in others", local, till.items)


def _report_items(finding: str, codes: pl.Series, items: pl.Series) -> None:
    """Name the items with these codes in the summary, if there are any."""
    if len(codes):
        logger.info("%s: %s (%s).", finding, counted(len(codes), "item"), listed(items.gather(codes), _NAMED))


def _warn_of_unpriced(stock: _Stock) -> None:
    unpriced = stock.offers.filter(pl.col("price").is_null())["item"]
    if len(unpriced):
        logger.warning(
            "No price is known for %s, such as '%s', so `fit --feature price` will refuse the log. "
            "Add prices, or use --top.",
            counted(unpriced.n_unique(), "item"),
            stock.items[unpriced.sort()[0]],
        )


def _assemble(stock: _Stock, *, priced: bool) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the observations and shelves of a `TransactionLog`. A visit to an empty shelf was no choice."""
    ids = stock.items.cast(pl.Enum(stock.items))
    stocked = (
        stock.offers.sort(*SHELF, "item")
        .with_columns(assortment=pl.lit(ids).gather("item"))
        .group_by(SHELF, maintain_order=True)
        .agg("assortment", "price")
    )
    placed = stock.observations.join(stocked.select(SHELF).with_row_index("shelf"), on=SHELF)
    placed = placed.sort("time", "shelf", "type", "item")
    return (
        placed.select("type", "time", "shelf", choice=pl.lit(ids).gather("item")),
        stocked.select(["assortment", "price"] if priced else ["assortment"]),
    )


def _revenues(till: Till, calendar: Calendar, delisted: pl.Series) -> pl.DataFrame:
    """Return the revenues table: the regular price of each item that is still for sale."""
    prices = regular_prices(till.lines, calendar).with_columns(pl.col("price").round(4))
    prices = prices.filter(~pl.col("item").is_in(delisted.implode()))
    columns = [
        pl.lit(till.items).gather("item").alias("item"),
        pl.col("price").alias("revenue"),
        pl.col("price"),
    ]
    if not till.lines["category"].is_null().all():
        latest = (
            till.lines.drop_nulls(["item", "category"])
            .group_by("item")
            .agg(pl.col("category").max_by("time").cast(pl.String))
        )
        prices = prices.join(latest, on="item", how="left")
        columns.append(pl.col("category"))
    return prices.sort("item").select(columns)
