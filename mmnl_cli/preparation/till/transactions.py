"""Till lines, which record what sold but not what was on offer, to a log."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.messages import counted, report_progress
from mmnl_cli.preparation.till.lines import read_till
from mmnl_cli.preparation.till.options import TransactionOptions
from mmnl_cli.preparation.till.parts import in_parts
from mmnl_cli.preparation.till.purchases import sum_up
from mmnl_cli.preparation.till.revenues.table import prices_and_costs, revenues_table
from mmnl_cli.preparation.till.sales_calendar import Calendar
from mmnl_cli.preparation.till.shelves import CATEGORY_SHELF, SHELF
from mmnl_cli.preparation.till.size import check_size
from mmnl_cli.preparation.till.stock import Stock, find_stock, report_own_sales
from mmnl_cli.preparation.till.visits.rows import visit_rows
from mmnl_cli.tables.sources import TableInput

__all__ = ["TransactionLog", "TransactionOptions", "prepare_transactions"]

logger = logging.getLogger(__name__)

_FRAME_OFFERS = 2_000_000
_OF_A_SAMPLE = ("sampling_offset", "earlier_visits", "total_visits")
_COLUMNS = ("type", "choice", "assortment", "price", "time", "category", *_OF_A_SAMPLE)


@dataclass(frozen=True)
class TransactionLog:
    """A log that holds each assortment once, however many observations share it."""

    observations: pl.DataFrame  # type (a code), choice, time, shelf, and any of a sample's columns
    types: pl.Series  # code -> id
    shelves: pl.DataFrame  # assortment, and any price and category
    revenues: pl.DataFrame | None  # None if prices are unknown
    own_sale_share: float | None  # of choices that were on offer only through their own sale, if inferred

    def assortment_sizes(self) -> pl.Series:
        """The number of offers in each observation."""
        return self.shelves["assortment"].list.len().gather(self.observations["shelf"])

    def frames(self) -> Iterator[pl.DataFrame]:
        """Yield the log, in order of time and in frames of bounded size."""
        ends = np.cumsum(self.assortment_sizes().to_numpy(), dtype=np.int64)
        columns = [name for name in _COLUMNS if name in self.observations or name in self.shelves]
        start = 0
        while start < len(ends):
            stop = int(np.searchsorted(ends, ends[start] + _FRAME_OFFERS))
            report_progress(f"Writing the log: {start / len(ends):.0%}")
            rows = self.observations[start:stop].with_columns(type=pl.lit(self.types).gather("type"))
            yield rows.hstack(self.shelves[rows["shelf"]]).select(columns)
            start = stop


def prepare_transactions(
    sources: TableInput | Iterable[TableInput], options: TransactionOptions
) -> TransactionLog:
    """Make a log with an observation for each item in each basket, however many units were bought."""
    options.check()
    till, lines = read_till(sources, options)
    calendar = Calendar.of(lines["day"], dated=till.dated)
    report_progress("Finding regular prices")
    prices = prices_and_costs(lines, calendar)
    purchases = sum_up(lines, till, options)
    del lines
    report_progress("Finding what was on offer")
    stock = find_stock(till, purchases, prices, calendar, options)
    visits = visit_rows(purchases, stock, till, options) if options.by_visit else None
    del purchases

    priced = till.priced or not stock.offers["price"].is_null().all()
    if priced:
        _warn_of_unpriced(stock)
    if visits is None:
        observations, shelves = _assemble(
            in_parts(stock.observations, "day"), stock.offers, stock.items, SHELF
        )
    else:
        observations, shelves = _assemble(visits.parts(), visits.offers, stock.items, CATEGORY_SHELF)
        shelves = shelves.with_columns(category=visits.categories.gather(shelves["category"]))
    wanted = {"assortment": True, "price": priced, "category": options.by_category}
    shelves = shelves.select(name for name, is_wanted in wanted.items() if is_wanted)
    if observations.is_empty():
        raise DataError(
            f"{till.table.name} leaves no observations. Check the types, and try a longer --period."
        )
    revenues = revenues_table(till, prices, stock.delisted) if till.priced else None
    log = TransactionLog(observations, till.types, shelves, revenues, stock.own_sale_share)
    check_size(log.assortment_sizes(), observations["choice"].to_physical(), stock, till, options)
    report_own_sales(stock, till, options)
    logger.info(
        "%s (%s with no purchase) of %s. %s, %.1f on offer on average.",
        counted(len(observations), "observation"),
        f"{observations['choice'].null_count():,}",
        counted(observations["type"].n_unique(), "type"),
        counted((visits or stock).offers["item"].n_unique(), "item"),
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


def _assemble(
    parts: Iterable[pl.DataFrame], offers: pl.DataFrame, items: pl.Series, key: list[str]
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The observations of a `TransactionLog`, and its shelves with the columns that are their `key`.

    The `parts` of the observations come in order of time. A visit to an empty shelf was no choice.
    """
    ids = items.cast(pl.Enum(items))
    shelves = (
        offers.sort(*key, "item")
        .with_columns(assortment=pl.lit(ids).gather("item"))
        .group_by(key, maintain_order=True)
        .agg("assortment", "price")
    )
    numbers = shelves.select(key).with_row_index("shelf")
    placed = []
    for part in parts:
        of_a_sample = [name for name in _OF_A_SAMPLE if name in part]
        rows = part.join(numbers, on=key).sort("time", "shelf", "type", "item", *of_a_sample)
        placed.append(rows.select("type", "time", "shelf", *of_a_sample, choice=pl.lit(ids).gather("item")))
    return pl.concat(placed, rechunk=False), shelves
