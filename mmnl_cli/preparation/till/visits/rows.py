"""The rows of a log in which each visit makes a choice in each category.

Without --by-category, all the items under study are one category.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass

import polars as pl

from mmnl_cli.messages import listed
from mmnl_cli.preparation.till.lines import Till
from mmnl_cli.preparation.till.options import TransactionOptions
from mmnl_cli.preparation.till.parts import in_parts
from mmnl_cli.preparation.till.purchases import Purchases
from mmnl_cli.preparation.till.reading.cells import to_codes
from mmnl_cli.preparation.till.shelves import CATEGORY_SHELF, SHELF
from mmnl_cli.preparation.till.stock import Stock
from mmnl_cli.preparation.till.visits.no_purchases import Traffic, with_no_purchases
from mmnl_cli.tables.cells.scalars import natural_order

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class VisitRows:
    """The observations, and the offers of each category's own shelves."""

    rows: pl.DataFrame  # visit, category, item (null for no purchase), and in a sample sampling_offset
    visits: pl.DataFrame  # visit, type, time, store, moment, and in a sample earlier_visits and total_visits
    offers: pl.DataFrame  # store, moment, category, item, price
    categories: pl.Series  # code -> id

    def parts(self) -> Iterator[pl.DataFrame]:
        """Yield the rows with the details of their visits, earlier visits first."""
        for rows in in_parts(self.rows, "visit"):
            yield rows.join(self.visits, on="visit").drop("visit")


def visit_rows(purchases: Purchases, stock: Stock, till: Till, options: TransactionOptions) -> VisitRows:
    """Give each purchase its category, and add the visits that bought nothing in one, if they are wanted.

    A visit whose purchase `stock` has left out did buy, so it gives that category no row at all.
    """
    names = stock.item_categories if options.by_category else pl.repeat("", len(stock.items), eager=True)
    categories = natural_order(names)
    category = pl.lit(pl.select(to_codes(pl.lit(names), categories)).to_series()).gather("item")
    rows = stock.observations.drop_nulls("item").select("visit", "item", category=category)
    visits = stock.observations.filter(pl.col("item").is_null()).select("visit", "type", "time", *SHELF)
    # Where nothing was bought there is nothing to learn, and a sample would have no rows.
    offers = stock.offers.select(*SHELF, "item", "price", category=category)
    offers = offers.filter(pl.col("category").is_in(rows["category"].unique().implode()))
    if options.by_category and len(rows):
        _report_categories(offers, categories, options)
    if options.no_purchase and len(rows):
        shelves = offers.group_by(CATEGORY_SHELF).agg(size=pl.len())
        bought = purchases.observations.drop_nulls("item").select("visit", category=category).unique()
        traffic = Traffic.of(visits, shelves, bought)
        rows = with_no_purchases(rows, traffic, till, options)
    if options.no_purchase_sample is not None:
        visits = visits.with_columns(
            earlier_visits=pl.col("time").rank("min").over("type").cast(pl.Int32) - 1,
            total_visits=pl.len().over("type").cast(pl.Int32),
        )
    return VisitRows(rows, visits, offers, categories)


def _report_categories(offers: pl.DataFrame, categories: pl.Series, options: TransactionOptions) -> None:
    ranges = offers.group_by("category").agg(pl.col("item").n_unique()).sort("category")
    logger.info("Categories in the log, each a choice of its own: %s.", f"{len(ranges):,}")
    single = categories.gather(ranges.filter(pl.col("item") == 1)["category"])
    if len(single):
        lesson = "whether it is bought" if options.no_purchase else "nothing without --no-purchase"
        logger.info("Categories of one item, whose rows show %s: %s.", lesson, listed(single))
    empty = categories.filter(~categories.is_in(categories.gather(ranges["category"]).implode()))
    if len(empty):
        cause, fix = "no customer with an id bought there", "Check the type column"
        if options.drop_own_sales:
            cause = "no choice remains there after --drop-own-sales"
            fix = "To keep more, use a longer --period or a broader --category-col"
        logger.warning(
            "The log lacks %s of the categories, since %s: %s. %s.",
            *[f"{len(empty):,}", cause, listed(empty), fix],
        )
