"""Till lines, which record what sold but not what was on offer, to a log."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.logs.prepare.till.lines import Till, read_till
from mmnl_cli.logs.prepare.till.options import TransactionOptions
from mmnl_cli.logs.prepare.till.parts import in_parts
from mmnl_cli.logs.prepare.till.purchases import sum_up
from mmnl_cli.logs.prepare.till.regular_prices import regular_prices
from mmnl_cli.logs.prepare.till.sales_calendar import Calendar
from mmnl_cli.logs.prepare.till.shelves import (
    SHELF,
)
from mmnl_cli.logs.prepare.till.size import check_size
from mmnl_cli.logs.prepare.till.stock import Stock, find_stock, report_own_sales
from mmnl_cli.progress import report_progress
from mmnl_cli.tables.sources import Source
from mmnl_cli.wording import counted

__all__ = ["TransactionLog", "TransactionOptions", "prepare_transactions"]

logger = logging.getLogger(__name__)

_FRAME_OFFERS = 2_000_000


@dataclass(frozen=True)
class TransactionLog:
    """A log that holds each assortment once, however many observations share it."""

    observations: pl.DataFrame  # type (a code), choice, time, shelf
    types: pl.Series  # code -> id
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
            report_progress(f"Writing the log: {start / len(ends):.0%}")
            rows = self.observations[start:stop].with_columns(type=pl.lit(self.types).gather("type"))
            yield rows.hstack(self.shelves[rows["shelf"]]).select(columns)
            start = stop


def prepare_transactions(sources: Source | Iterable[Source], options: TransactionOptions) -> TransactionLog:
    """Make a log with an observation for each item in each basket, however many units were bought."""
    options.check()
    till, lines = read_till(sources, options)
    calendar = Calendar.of(lines["day"], dated=till.dated)
    report_progress("Finding regular prices")
    prices = regular_prices(lines, calendar)
    categories = _latest_categories(lines, till)
    purchases = sum_up(lines, till, options)
    del lines
    report_progress("Finding what was on offer")
    stock = find_stock(till, purchases, calendar, options)
    del purchases

    priced = till.priced or not stock.offers["price"].is_null().all()
    if priced:
        _warn_of_unpriced(stock)
    observations, shelves = _assemble(stock, priced=priced)
    revenues = _revenues(till, prices, categories, stock.delisted) if till.priced else None
    if observations.is_empty():
        raise DataError(
            f"{till.table.name} leaves no observations. Check the types, and try a longer --period."
        )
    log = TransactionLog(observations, till.types, shelves, revenues, stock.own_sale_share)
    check_size(log.assortment_sizes(), observations["choice"].to_physical(), categories, till, options)
    if stock.own_sale_share is not None and not options.drop_own_sales:
        report_own_sales(stock.own_sale_share, till)
    logger.info(
        "%s (%s with no purchase) of %s. %s, %.1f on offer on average.",
        counted(len(observations), "observation"),
        f"{observations['choice'].null_count():,}",
        counted(observations["type"].n_unique(), "type"),
        counted(stock.offers["item"].n_unique(), "item"),
        log.assortment_sizes().mean(),
    )
    return log


def _warn_of_unpriced(stock: Stock) -> None:
    unpriced = stock.offers.filter(pl.col("price").is_null())["item"]
    if len(unpriced):
        logger.warning(
            "No price is known for %s, such as '%s', so `fit --feature price` will refuse the log. "
            "Add prices, or use --top.",
            counted(unpriced.n_unique(), "item"),
            stock.items[unpriced.sort()[0]],
        )


def _assemble(stock: Stock, *, priced: bool) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the observations and shelves of a `TransactionLog`. A visit to an empty shelf was no choice."""
    ids = stock.items.cast(pl.Enum(stock.items))
    stocked = (
        stock.offers.sort(*SHELF, "item")
        .with_columns(assortment=pl.lit(ids).gather("item"))
        .group_by(SHELF, maintain_order=True)
        .agg("assortment", "price")
    )
    numbers = stocked.select(SHELF).with_row_index("shelf")
    placed = [
        part.join(numbers, on=SHELF)
        .sort("time", "shelf", "type", "item")
        .select("type", "time", "shelf", choice=pl.lit(ids).gather("item"))
        for part in in_parts(stock.observations, "day")
    ]
    return pl.concat(placed, rechunk=False), stocked.select(
        ["assortment", "price"] if priced else "assortment"
    )


def _latest_categories(lines: pl.DataFrame, till: Till) -> pl.Series:
    """Return the category in which each item last sold, or null."""
    categories = pl.repeat(None, len(till.items), dtype=pl.String, eager=True)
    for days in in_parts(lines.select("day", "time", "item", "category"), "day"):
        latest = days.drop_nulls().group_by("item").agg(pl.col("category").max_by("time"))
        if len(latest):
            categories = categories.scatter(latest["item"], till.categories.gather(latest["category"]))
    return categories


def _revenues(till: Till, prices: pl.DataFrame, categories: pl.Series, delisted: pl.Series) -> pl.DataFrame:
    """Return the revenues table: the regular price of each item that is still for sale."""
    prices = prices.filter(~pl.col("item").is_in(delisted.implode())).sort("item")
    price = pl.col("price").round(4)
    revenues = prices.select(item=pl.lit(till.items).gather("item"), revenue=price, price=price)
    if till.categories.is_empty():
        return revenues
    return revenues.with_columns(category=categories.gather(prices["item"]))
