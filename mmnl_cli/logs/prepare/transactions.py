"""Till lines, which record what sold but not what was on offer, to a log."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.logs.prepare import shelves
from mmnl_cli.logs.prepare.calendar import Calendar
from mmnl_cli.logs.prepare.export import screen
from mmnl_cli.logs.prepare.regular_prices import regular_prices
from mmnl_cli.logs.prepare.shelf_life import ShelfLives, no_longer_listed, shelf_lives
from mmnl_cli.logs.prepare.till import Till, TransactionOptions, read_till
from mmnl_cli.tables.sources import Source
from mmnl_cli.wording import counted, listed

__all__ = ["TransactionLog", "TransactionOptions", "prepare_transactions"]

logger = logging.getLogger(__name__)

_SHELF = ["store", "moment"]
_BASKET = ["store", "branch", "day", "type", "basket"]  # tills number their receipts afresh each day
_HIGH_OWN_SALE_SHARE = 0.1
_FRAME_OFFERS = 2_000_000
_NAMED = 10  # items in a line of the summary


@dataclass(frozen=True)
class TransactionLog:
    """A log that holds each assortment once, however many observations share it."""

    observations: pl.DataFrame  # type, choice, time, shelf
    shelves: pl.DataFrame  # assortment and, if prices are known, price
    revenues: pl.DataFrame | None  # item, revenue, price and perhaps category; None if prices are unknown
    own_sale_share: float | None  # of choices that were on offer only through their own sale, if inferred

    def frames(self) -> Iterator[pl.DataFrame]:
        """The log, in order of time and in frames of bounded size."""
        sizes = self.shelves["assortment"].list.len().gather(self.observations["shelf"])
        ends = np.cumsum(sizes.to_numpy(), dtype=np.int64)
        start = 0
        while start < len(ends):
            stop = int(np.searchsorted(ends, ends[start] + _FRAME_OFFERS))
            rows = self.observations[start:stop]
            yield rows.hstack(self.shelves[rows["shelf"]]).select(
                "type", "choice", *self.shelves.columns, "time"
            )
            start = stop


def prepare_transactions(sources: Source | Iterable[Source], options: TransactionOptions) -> TransactionLog:
    """An observation for each item in each basket, however many units of it were bought."""
    _check(options)
    till = read_till(sources, options)
    purchases = _purchases(till)
    sales = shelves.total_sales(purchases)
    observations = _observations(till, purchases, options)
    visited = observations.select(_SHELF).unique()
    calendar = Calendar.of(till.lines["day"], dated=till.dated)
    if options.availability is not None:
        spans, items = shelves.read_spans(options.availability, till, options)
        offers = shelves.listed(spans, till, sales, visited)
        observations = _without_unlisted(observations, offers, till, options)
        delisted = no_longer_listed(spans, calendar)
        share = None
    else:
        items = till.items
        window = options.window
        offers = (
            shelves.sold_in_period(sales)
            if window is None
            else shelves.sold_in_window(sales, visited, window)
        )
        lives = shelf_lives(purchases, calendar)
        observations, share = _judge_own_sales(observations, offers, lives, till, options)
        if len(lives.limits):
            offers, observations = shelves.within_limits(offers, observations, lives.limits)
            _report_launches(lives, till)
        delisted = lives.delisted
    if len(delisted):
        logger.info(
            "Delisted, and so left out of any revenues table: %s (%s).",
            *(counted(len(delisted), "item"), listed(items.gather(delisted), _NAMED)),
        )

    priced = till.priced or not offers["price"].is_null().all()
    if priced and (unpriced := offers.filter(pl.col("price").is_null())["item"]).len():
        logger.warning(
            "No price is known for %s, such as '%s', so `fit --feature price` will refuse the log. "
            "Add prices, or use --top.",
            *(counted(unpriced.n_unique(), "item"), items[unpriced.sort()[0]]),
        )
    log = TransactionLog(
        *_assemble(observations, offers, items, priced=priced),
        revenues=_revenues(till, calendar, delisted) if till.priced else None,
        own_sale_share=share,
    )
    if log.observations.is_empty():
        raise DataError(
            f"{till.table.name} leaves no observations. Check the types, and try a longer --period."
        )
    logger.info(
        "%s (%s with no purchase) of %s. %s, %.1f on offer on average.",
        *(counted(len(log.observations), "observation"), f"{log.observations['choice'].null_count():,}"),
        *(counted(log.observations["type"].n_unique(), "type"), counted(offers["item"].n_unique(), "item")),
        log.shelves["assortment"].list.len().gather(log.observations["shelf"]).mean(),
    )
    return log


def _check(options: TransactionOptions) -> None:
    if options.window is not None and options.period:
        raise UsageError("--period and --window are two ways to say the same. Keep one.")
    if options.availability is not None and (options.window is not None or options.drop_own_sales):
        raise UsageError("With --availability nothing is inferred. Drop --window and --drop-own-sales.")
    if options.no_purchase and not options.categories and options.top is None:
        raise UsageError(
            "--no-purchase counts baskets with none of the items. Choose them with --category or --top."
        )


def _purchases(till: Till) -> pl.DataFrame:
    """One row for each item in each basket. A line with no basket is a purchase of its own."""
    known = pl.col("amount").is_not_null()
    lines = till.lines.filter(pl.col("item").is_not_null()).with_columns(
        units=pl.col("quantity") * known, takings=pl.col("amount").fill_null(0)
    )
    columns = ["row", "type", "store", "item", "time", "day", "period", "units", "takings"]
    merged = (
        lines.filter(pl.col("basket").is_not_null())
        .group_by(*_BASKET, "item", "period")
        .agg(pl.min("row", "time"), pl.sum("units", "takings"))
    )
    return pl.concat([merged.select(columns), lines.filter(pl.col("basket").is_null()).select(columns)])


def _observations(till: Till, purchases: pl.DataFrame, options: TransactionOptions) -> pl.DataFrame:
    moment = pl.col("period" if options.availability is None else "day").alias("moment")
    columns = ["row", "type", "store", moment, "day", "item", "time"]
    observations = purchases.select(columns)
    if options.no_purchase:
        # With no basket id, a visit is one type's lines at one time.
        visit = [*_BASKET, "period", pl.when(pl.col("basket").is_null()).then("time").alias("at")]
        baskets = till.lines.group_by(visit).agg(pl.min("row", "time", "item"))
        observations = pl.concat([observations, baskets.filter(pl.col("item").is_null()).select(columns)])
    if anonymous := observations["type"].null_count():
        logger.info(
            "Left out %s with no type; they still show what was on offer.", counted(anonymous, "observation")
        )
    return observations.drop_nulls("type")


def _without_unlisted(
    observations: pl.DataFrame, offers: pl.DataFrame, till: Till, options: TransactionOptions
) -> pl.DataFrame:
    unlisted = observations.drop_nulls("item").join(offers, on=[*_SHELF, "item"], how="anti")["row"]
    marks = pl.repeat(False, len(till.table), eager=True).scatter(unlisted, True)
    cause = "the availability table does not list this item for that store and day"
    screen(till.table, marks, cause, options, "Add it there")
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
    """
    lone = offers.filter(pl.col("purchases") == 1).select(*_SHELF, "item")
    others = observations.join(lone, on=[*_SHELF, "item"], how="anti")
    others = others.join(lives.lone_sales, on=["store", "item", "day"], how="anti")
    count = len(observations) - len(others)
    share = count / max(observations["item"].count(), 1)
    finding = f"{share:.1%} of choices are on offer only through their own sale"
    if options.drop_own_sales:
        logger.info("%s. Left out those %s.", finding, f"{count:,}")
        return others, share
    if share > _HIGH_OWN_SALE_SHARE:
        wider = "a longer --period or --window, fewer items with --top" + ", --pool-stores" * till.by_store
        logger.warning(
            "%s, so the assortments give them away and rare items will look too popular. Leave them out with "
            "--drop-own-sales. To keep more, use %s or --availability.",
            *(finding, wider),
        )
    else:
        logger.info("%s.", finding)
    return observations, share


def _report_launches(lives: ShelfLives, till: Till) -> None:
    if len(lives.launched):
        logger.info(
            "Launched, and so not on offer before the first sale: %s (%s).",
            *(counted(len(lives.launched), "item"), listed(till.items.gather(lives.launched), _NAMED)),
        )
    arrivals = lives.limits.drop_nulls("start")["item"].unique().sort()
    local = arrivals.filter(~arrivals.is_in(lives.launched.implode()))
    if len(local):
        logger.info(
            "Launched in some stores later than in others: %s (%s).",
            *(counted(len(local), "item"), listed(till.items.gather(local), _NAMED)),
        )


def _assemble(
    observations: pl.DataFrame, offers: pl.DataFrame, items: pl.Series, *, priced: bool
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Observations that point to their shelf, and the shelves. A visit to an empty shelf was no choice."""
    ids = items.cast(pl.Enum(items))
    stocked = (
        offers.sort(*_SHELF, "item")
        .with_columns(assortment=pl.lit(ids).gather("item"))
        .group_by(_SHELF, maintain_order=True)
        .agg("assortment", "price")
    )
    placed = observations.join(stocked.select(_SHELF).with_row_index("shelf"), on=_SHELF)
    placed = placed.sort("time", "shelf", "type", "item")
    return (
        placed.select("type", "time", "shelf", choice=pl.lit(ids).gather("item")),
        stocked.select(["assortment", "price"] if priced else ["assortment"]),
    )


def _revenues(till: Till, calendar: Calendar, delisted: pl.Series) -> pl.DataFrame:
    """The regular price of each item that is still for sale."""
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
