"""What was on offer to each observation: inferred from the sales, or listed by an availability table."""

import logging
from dataclasses import dataclass

import numpy as np
import polars as pl

from mmnl_cli.arrays import Integers
from mmnl_cli.messages import counted, listed
from mmnl_cli.preparation.input_table import screen_rows
from mmnl_cli.preparation.till.availability import read_availability
from mmnl_cli.preparation.till.dormancy import until_delisted
from mmnl_cli.preparation.till.lines import Till
from mmnl_cli.preparation.till.options import TransactionOptions
from mmnl_cli.preparation.till.parts import in_parts
from mmnl_cli.preparation.till.purchases import Purchases
from mmnl_cli.preparation.till.sales_calendar import Calendar
from mmnl_cli.preparation.till.shelf_life import ShelfLives, no_longer_listed, shelf_lives
from mmnl_cli.preparation.till.shelves import (
    SHELF,
    distinct,
    listed_offers,
    sold_in_period,
    sold_in_window,
    within_limits,
)
from mmnl_cli.preparation.till.standing_offers import standing_offers
from mmnl_cli.tables.sources import TableInput

logger = logging.getLogger(__name__)

_OWN_SALES = "{:.1%} of choices are on offer only through their own sale"
_HIGH_OWN_SALE_SHARE = 0.1  # above this, the user is warned
_NAMED = 10  # items in a line of the summary


@dataclass(frozen=True)
class Stock:
    """What was on the shelves, and the observations that were made at them."""

    observations: pl.DataFrame  # as in `Purchases`
    offers: pl.DataFrame  # store, moment, item, price
    items: pl.Series  # code -> id
    item_categories: pl.Series  # the id of each one's category, or null
    delisted: pl.Series  # codes
    own_sales: pl.DataFrame | None = None  # if inferred: each item's `purchases`, and its `own` among them

    @property
    def own_sale_share(self) -> float | None:
        """The share of the choices that were on offer only through their own sale, if that was inferred."""
        if self.own_sales is None:
            return None
        return int(self.own_sales["own"].sum()) / max(int(self.own_sales["purchases"].sum()), 1)


def find_stock(
    till: Till, purchases: Purchases, prices: pl.DataFrame, calendar: Calendar, options: TransactionOptions
) -> Stock:
    """Find what was on offer to each observation. `prices` has each `item`'s regular `price`."""
    if options.offers_stand:
        stock = _standing_stock(till, purchases, prices, calendar, options)
    elif options.availability is None:
        stock = _inferred_stock(till, purchases, calendar, options)
    else:
        stock = _listed_stock(options.availability, till, purchases, calendar, options)
    _report_items("Delisted, and so left out of any revenues table", stock.delisted, stock.items)
    return stock


def _inferred_stock(
    till: Till, purchases: Purchases, calendar: Calendar, options: TransactionOptions
) -> Stock:
    """Take what sold for what was on offer, from each item's launch to its withdrawal."""
    sales = purchases.sales
    observations = purchases.observations
    if options.window is None:
        offers = sold_in_period(sales)
    else:
        offers = sold_in_window(sales, distinct(observations, *SHELF), options.window)
    lives = shelf_lives(purchases.daily, calendar)
    observations, own_sales = _judge_own_sales(observations, offers, lives, len(till.items), options)
    return _stock_within(lives, offers, observations, own_sales, till)


def _standing_stock(
    till: Till, purchases: Purchases, prices: pl.DataFrame, calendar: Calendar, options: TransactionOptions
) -> Stock:
    """Take an item to be on offer through all its shelf life, in each store that has sold it."""
    observations = purchases.observations
    lives = until_delisted(shelf_lives(purchases.daily, calendar), purchases.daily, calendar)
    period = pl.col("start", "end").replace_strict(purchases.periods["moment"], purchases.periods["period"])
    limits = lives.limits.with_columns(period)
    offers = standing_offers(purchases.sales, distinct(observations, *SHELF), limits, prices)
    own_sales = None
    if till.by_store:  # where an item's one sale in a store still puts it on offer there and not in others
        in_store = purchases.sales.with_columns(pl.sum("purchases").over("store", "item"))
        _, own_sales = _judge_own_sales(observations, in_store, lives, len(till.items), options)
    return _stock_within(lives, offers, observations, own_sales, till)


def _stock_within(
    lives: ShelfLives,
    offers: pl.DataFrame,
    observations: pl.DataFrame,
    own_sales: pl.DataFrame | None,
    till: Till,
) -> Stock:
    """Cut the offers of whole periods to the days of each item's life."""
    if len(lives.limits):
        offers, observations = within_limits(offers, observations, lives.limits)
        _report_launches(lives, till)
    return Stock(observations, offers, till.items, till.item_categories, lives.delisted, own_sales)


def _listed_stock(
    source: TableInput, till: Till, purchases: Purchases, calendar: Calendar, options: TransactionOptions
) -> Stock:
    """Take what was on offer from the availability table in `source`."""
    sales = purchases.sales
    observations = purchases.observations
    availability = read_availability(source, till, options)
    offers = listed_offers(availability.spans, purchases.periods, sales, distinct(observations, *SHELF))
    observations = _without_unlisted(observations, offers, till, options)
    delisted = no_longer_listed(availability.spans, calendar)
    return Stock(observations, offers, availability.items, availability.item_categories, delisted)


def _without_unlisted(
    observations: pl.DataFrame, offers: pl.DataFrame, till: Till, options: TransactionOptions
) -> pl.DataFrame:
    """Refuse or drop the purchases of items that were not on offer."""
    listed_items = offers.select(*SHELF, "item")
    unlisted = observations.drop_nulls("item").join(listed_items, on=[*SHELF, "item"], how="anti")["row"]
    marks = pl.repeat(False, len(till.table), eager=True).scatter(unlisted, True)
    cause = "the availability table does not list this item for that store and day"
    screen_rows(till.table, marks, cause, options, "Add it there")
    return observations.filter(pl.col("item").is_null() | ~marks.gather(observations["row"]))


def _judge_own_sales(
    observations: pl.DataFrame,
    offers: pl.DataFrame,
    lives: ShelfLives,
    item_count: int,
    options: TransactionOptions,
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Count, and drop if asked, the choices that no other purchase shows to have been on offer.

    What others bought does not depend on this customer's choice, and a logit restricted to a subset of the
    items is the same logit. So the observations that remain are a fair sample of it.

    Returns the observations, and the `own_sales` of a `Stock`.
    """

    def by_item(rows: pl.DataFrame) -> Integers:
        return np.bincount(rows["item"].drop_nulls().to_numpy(), minlength=item_count)

    lone = offers.filter(pl.col("purchases") == 1).select(*SHELF, "item")
    others = []
    purchases = by_item(observations)
    own = purchases.copy()
    for part in in_parts(observations, "day"):
        rest = part.join(lone, on=[*SHELF, "item"], how="anti")
        rest = rest.join(lives.lone_sales, on=["store", "item", "day"], how="anti")
        own -= by_item(rest)
        others.append(rest if options.drop_own_sales else rest.clear())
    own_sales = pl.DataFrame({"purchases": purchases, "own": own})
    if not options.drop_own_sales:
        return observations, own_sales
    share = own.sum() / max(int(purchases.sum()), 1)
    logger.info("%s. Left out those %s.", _OWN_SALES.format(share), f"{own.sum():,}")
    return pl.concat(others, rechunk=False), own_sales


def report_own_sales(stock: Stock, till: Till, options: TransactionOptions) -> None:
    """Say what share of the choices only their own sale puts on offer, with a warning if it is high."""
    share = stock.own_sale_share
    if stock.own_sales is None or share is None or options.drop_own_sales:
        return
    if till.is_report:  # where every sale is the only one, and to drop them would leave nothing
        return
    finding = _OWN_SALES.format(share)
    is_high = share > _HIGH_OWN_SALE_SHARE
    if options.by_category and len(thin := _thin_categories(stock.own_sales, stock.item_categories)):
        finding += f", and over {_HIGH_OWN_SALE_SHARE:.0%} in {listed(thin)}"
        is_high = True
    if not is_high:
        logger.info("%s.", finding)
        return
    wider = "a longer --period or --window, fewer items with --top"
    if till.by_store:
        wider += ", --pool-stores"
    fix = f"Leave them out with --drop-own-sales. To keep more, use {wider} or --availability"
    if options.offers_stand:
        fix = "If the stores have much the same range, add --pool-stores. If not, give --availability"
    logger.warning(
        "%s, so the assortments give them away and rare items will look too popular. %s.", finding, fix
    )


def _thin_categories(own_sales: pl.DataFrame, item_categories: pl.Series) -> pl.Series:
    """The categories with a high share of own sales, first those that have most of them."""
    totals = own_sales.with_columns(category=item_categories).group_by("category").sum()
    thin = totals.filter(pl.col("own") > _HIGH_OWN_SALE_SHARE * pl.col("purchases"))
    return thin.sort("own", "category", descending=[True, False])["category"]


def _report_launches(lives: ShelfLives, till: Till) -> None:
    _report_items("Launched, and so not on offer before the first sale", lives.launched, till.items)
    arrivals = lives.limits.drop_nulls("start")["item"].unique().sort()
    local = arrivals.filter(~arrivals.is_in(lives.launched.implode()))
    _report_items("Launched in some stores later than in others", local, till.items)


def _report_items(finding: str, codes: pl.Series, items: pl.Series) -> None:
    """Name the items with these codes in the summary, if there are any."""
    if len(codes):
        logger.info("%s: %s (%s).", finding, counted(len(codes), "item"), listed(items.gather(codes), _NAMED))
