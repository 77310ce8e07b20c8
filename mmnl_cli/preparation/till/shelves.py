"""What each store had on offer, and at what price: inferred from its sales, or listed by a table.

A shelf is a store at one moment, which is a period or a day. Offers are a row for each item on each shelf,
with `store`, `moment`, `item` and `price`. A price is the item's takings over its units in that store and
period, for chosen and unchosen items alike: the price on a customer's own receipt would give the choice away.
"""

import logging
from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl

from mmnl_cli.arrays import Integers
from mmnl_cli.messages import counted, listed
from mmnl_cli.preparation.export import RowScreen
from mmnl_cli.preparation.till.availability import read_availability
from mmnl_cli.preparation.till.purchases import Baskets
from mmnl_cli.preparation.till.shelf_life import (
    SalesCalendar,
    ShelfLives,
    chance_of_gap,
    no_longer_listed,
    shelf_lives,
    until_delisted,
)
from mmnl_cli.preparation.till.till_lines import Till, in_parts
from mmnl_cli.preparation.till.till_options import TransactionOptions
from mmnl_cli.tables.sources import TableInput

logger = logging.getLogger(__name__)

SHELF = ["store", "moment"]

_STORE_ITEM = ["store", "item"]
_TOTALS = ["purchases", "units", "takings"]
_PAUSE_CHANCE = 0.01  # a pause in sales that is less likely than this was a time out of stock
_SHOWS_PRICES = 3.0  # purchases a period; an item that sells less often has one price throughout
_HIGH_OWN_SALE_SHARE = 0.1  # above this, the user is warned
_NAMED = 10  # items in a line of the summary


@dataclass(frozen=True)
class Shelves:
    """What was on the shelves, and the observations that were made at them."""

    observations: pl.DataFrame  # as in `Baskets`
    offers: pl.DataFrame  # store, moment, item, price
    items: pl.Series  # code -> id
    item_categories: pl.Series  # the id of each one's category, or null
    delisted: pl.Series  # codes
    own_sales: pl.DataFrame | None = None  # if inferred: each item's `purchases`, and its `own` among them


def find_shelves(
    till: Till, baskets: Baskets, prices: pl.DataFrame, calendar: SalesCalendar, options: TransactionOptions
) -> Shelves:
    """Find what was on offer to each observation. `prices` has each `item`'s regular `price`."""
    if options.availability is None:
        shelves = _inferred_shelves(till, baskets, prices, calendar, options)
    else:
        shelves = _listed_shelves(options.availability, till, baskets, calendar, options)
    _report_items("Delisted, and so left out of any revenues table", shelves.delisted, shelves.items)
    return shelves


def _inferred_shelves(
    till: Till, baskets: Baskets, prices: pl.DataFrame, calendar: SalesCalendar, options: TransactionOptions
) -> Shelves:
    """Infer what was on offer from what sold, between each item's launch and its withdrawal."""
    sales = baskets.sales
    observations = baskets.observations
    lives = shelf_lives(baskets.daily, calendar)
    own_sales = None
    if options.offers_persist:
        lives = until_delisted(lives, baskets.daily, calendar)
        period = pl.col("start", "end").replace_strict(baskets.periods["moment"], baskets.periods["period"])
        offers = _standing_offers(sales, _distinct(observations), lives.limits.with_columns(period), prices)
        if (
            till.by_store
        ):  # where an item's one sale in a store still puts it on offer there and not in others
            in_store = sales.with_columns(pl.sum("purchases").over(_STORE_ITEM))
            _, own_sales = _judge_own_sales(observations, in_store, lives, len(till.items), options)
    else:
        if options.window is None:
            offers = sales.with_columns(price=_unit_price())
        else:
            offers = _sold_in_window(sales, _distinct(observations), options.window)
        observations, own_sales = _judge_own_sales(observations, offers, lives, len(till.items), options)

    if len(lives.limits):
        offers, observations = _within_limits(offers, observations, lives.limits)
        _report_items("Launched, and so not on offer before the first sale", lives.launched, till.items)
        arrivals = lives.limits.drop_nulls("start")["item"].unique().sort()
        local = arrivals.filter(~arrivals.is_in(lives.launched.implode()))
        _report_items("Launched in some stores later than in others", local, till.items)
    return Shelves(observations, offers, till.items, till.item_categories, lives.delisted, own_sales)


def _listed_shelves(
    source: TableInput, till: Till, baskets: Baskets, calendar: SalesCalendar, options: TransactionOptions
) -> Shelves:
    """Take what was on offer from an availability table. A purchase of anything else is a bad row."""
    availability = read_availability(source, till, options)
    observations = baskets.observations
    offers = _listed_offers(availability.spans, baskets.periods, baskets.sales, _distinct(observations))
    unlisted = observations.drop_nulls("item").join(offers, on=[*SHELF, "item"], how="anti")["row"]
    marks = pl.repeat(False, len(till.rows), eager=True).scatter(unlisted, True)
    with RowScreen(options) as screen:
        cause = "the availability table does not list this item for that store and day"
        screen.check(till.rows, marks, cause, "Add it there")
    observations = observations.filter(pl.col("item").is_null() | ~marks.gather(observations["row"]))
    delisted = no_longer_listed(availability.spans, calendar)
    return Shelves(observations, offers, availability.items, availability.item_categories, delisted)


def _report_items(finding: str, codes: pl.Series, items: pl.Series) -> None:
    """Name the items with these codes in the summary, if there are any."""
    if len(codes):
        logger.info("%s: %s (%s).", finding, counted(len(codes), "item"), listed(items.gather(codes), _NAMED))


# Offers of what sold, or of what was listed


def _unit_price() -> pl.Expr:
    """Return `takings` over `units`, rounded so that the order of a sum leaves no trace."""
    price = (pl.col("takings") / pl.col("units")).round_sig_figs(9)
    return pl.when(pl.col("units") > 1e-9, price > 0).then(price)


def _distinct(observations: pl.DataFrame, *others: str) -> pl.DataFrame:
    """Return each shelf that has an observation, once for each combination of the other columns."""
    return observations.lazy().select(*SHELF, *others).unique().collect(engine="streaming")


def _sold_in_window(sales: pl.DataFrame, shelves: pl.DataFrame, days: int) -> pl.DataFrame:
    """Return offers of what sold within `days` of each shelf's day, with the number of `purchases`.

    `sales` is as in `Baskets`, and `shelves` has a `store` and a `moment` for each shelf.
    """
    running = sales.sort(*_STORE_ITEM, "moment").with_columns(pl.col(_TOTALS).cum_sum().over(_STORE_ITEM))
    # A sale covers only the days that the one before it does not, so that no offer is made twice.
    previous_end = pl.col("moment").shift().over(_STORE_ITEM) + days
    start = pl.max_horizontal(pl.col("moment") - days, previous_end + 1)
    offers = _cover(running.select(*_STORE_ITEM, start=start, end=pl.col("moment") + days), shelves)

    def total_until(shift: int) -> pl.DataFrame:
        until = offers.select(*_STORE_ITEM, pl.col("moment") + shift)
        return (
            until.join_asof(running, on="moment", by=_STORE_ITEM, check_sortedness=False)
            .select(_TOTALS)
            .fill_null(0)
        )

    return offers.hstack(total_until(days) - total_until(-days - 1)).with_columns(price=_unit_price())


def _within_limits(
    offers: pl.DataFrame, observations: pl.DataFrame, limits: pl.DataFrame
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Take items off the shelves before their `start` and after their `end`, which are days.

    A shelf is divided on each day on which that changes it. Returns the offers and the observations, in which
    `moment` is now the first day of such a part.
    """
    limited = offers.select(*SHELF, "item").join(limits, on=_STORE_ITEM)
    arrivals = limited.select(*SHELF, day="start")
    departures = limited.select(*SHELF, day=pl.col("end") + 1)
    changes = pl.concat([arrivals, departures]).drop_nulls().unique()
    changes = changes.select(*SHELF, "day", change="day").sort("day")
    # The days of a shelf that follow the same change are one part of it.
    days = (
        _distinct(observations, "day")
        .sort("day")
        .join_asof(changes, on="day", by=SHELF, check_sortedness=False)
        .select(*SHELF, "day", part=pl.min("day").over(*SHELF, "change"))
    )
    too_early = (pl.col("part") < pl.col("start")).fill_null(False)
    too_late = (pl.col("part") > pl.col("end")).fill_null(False)
    offers = (
        offers.lazy()
        .select(*SHELF, "item", "price")
        .join(limits.lazy(), on=_STORE_ITEM, how="left")
        .join(days.lazy().select(*SHELF, "part").unique(), on=SHELF)
        .filter(~too_early & ~too_late)
        .select(*_STORE_ITEM, "price", moment="part")
        .collect(engine="streaming")
    )
    moved = [part.join(days, on=[*SHELF, "day"]) for part in in_parts(observations, "day")]
    return offers, pl.concat(moved, rechunk=False).with_columns(moment="part").drop("part")


def _listed_offers(
    spans: pl.DataFrame, periods: pl.DataFrame, sales: pl.DataFrame, shelves: pl.DataFrame
) -> pl.DataFrame:
    """Return offers of what the availability table's `spans` list for each shelf's day.

    The price is the table's; or else what was paid in the store's nearest period; or else the item's average.
    """
    # Where two rows cover a day, the one that began later sets the price.
    offers = _cover(spans.sort("start", "price"), shelves).unique([*_STORE_ITEM, "moment"], keep="last")
    paid = sales.select(*_STORE_ITEM, paid=_unit_price(), period="moment").drop_nulls().sort("period")
    usual = sales.group_by("item").agg(pl.sum("units", "takings")).select("item", usual=_unit_price())
    offers = (
        offers.join(periods, on="moment")
        .sort("period")
        .join_asof(paid, on="period", by=_STORE_ITEM, strategy="nearest", check_sortedness=False)
        .join(usual, on="item", how="left")
    )
    return offers.select(*_STORE_ITEM, "moment", price=pl.coalesce("price", "paid", "usual"))


def _cover(spans: pl.DataFrame, shelves: pl.DataFrame) -> pl.DataFrame:
    """Repeat each span for each of its store's shelves from `start` to `end`."""
    shelves = shelves.sort(SHELF).with_row_index("shelf")

    def nearest(edge: str, strategy: Literal["forward", "backward"]) -> pl.Series:
        edges = spans.select("store", moment=edge).with_row_index().sort("moment")
        found = edges.join_asof(shelves, on="moment", by="store", strategy=strategy, check_sortedness=False)
        return found.sort("index")["shelf"].cast(pl.Int64)

    first_shelf = nearest("start", "forward")
    last_shelf = nearest("end", "backward")
    covered = spans.drop("start", "end").with_columns(shelf=pl.int_ranges(first_shelf, last_shelf + 1))
    covered = covered.explode("shelf", empty_as_null=False, keep_nulls=False)
    return covered.with_columns(moment=shelves["moment"].gather(covered["shelf"])).drop("shelf")


# Standing offers. Most of a whole shop's items do not sell every week. If they were on offer only when they
# sold, a model would take their best weeks for their usual ones.


def _standing_offers(
    sales: pl.DataFrame, shelves: pl.DataFrame, limits: pl.DataFrame, regular_prices: pl.DataFrame
) -> pl.DataFrame:
    """Return offers of all that each store has sold at any time, but for pauses too long to be chance.

    Args:
        sales: As in `Baskets`.
        shelves: A `store` and a `moment` for each shelf that had a visit.
        limits: For a `store` and `item`, the periods of its `start` and `end`. Either may be null.
        regular_prices: Each `item`'s `price`.
    """
    traffic = sales.group_by(SHELF).agg(traffic=pl.sum("purchases"))
    traffic = traffic.join(shelves, on=SHELF, how="full", coalesce=True).fill_null(0)
    regular = regular_prices.select("item", regular="price")
    offers = []
    for part in in_parts(sales.with_columns(price=_unit_price()), "item"):
        periods = _without_long_pauses(_periods_of_life(part, traffic, limits))
        periods = periods.join(regular, on="item", how="left", maintain_order="left")
        offers.append(periods.select(*SHELF, "item", price=_standing_price()))
    return pl.concat(offers)


def _periods_of_life(sales: pl.DataFrame, traffic: pl.DataFrame, limits: pl.DataFrame) -> pl.DataFrame:
    """Return in order each item's periods in each store, with its `purchases` and `price` or nulls."""
    moment = pl.col("moment")
    return (
        sales.select(_STORE_ITEM)
        .unique()
        .join(limits, on=_STORE_ITEM, how="left")
        .join(traffic, on="store")
        .filter(moment.is_between(pl.coalesce("start", moment), pl.coalesce("end", moment)))
        .select(*SHELF, "item", "traffic")
        .join(sales.select(*SHELF, "item", "purchases", "price"), on=[*SHELF, "item"], how="left")
        .sort(*_STORE_ITEM, "moment")
    )


def _without_long_pauses(periods: pl.DataFrame) -> pl.DataFrame:
    """Leave out each run of periods between two sales in which the item should have sold."""
    purchases = pl.col("purchases")
    traffic = pl.col("traffic")
    sold = purchases.is_not_null()
    periods = periods.with_columns(run=sold.cum_sum().over(_STORE_ITEM))

    # Bursts are measured where it sold, since the pause under test would itself pass for one.
    selling = periods.filter(sold).group_by(_STORE_ITEM)
    chi_squared = (purchases**2 / traffic).sum() * traffic.sum() / purchases.sum() - purchases.sum()
    rates = selling.agg(
        sales=purchases.sum(),
        dispersion=chi_squared / (pl.len() - 1).clip(lower_bound=1),
        last_run=pl.max("run"),
    )
    whole_lives = periods.group_by(_STORE_ITEM).agg(life=traffic.sum())
    gap = pl.col("gap")
    chance = chance_of_gap(gap, pl.col("life") - gap, pl.col("sales"), pl.col("dispersion"))
    pauses = (
        periods.filter(~sold)
        .group_by(*_STORE_ITEM, "run")
        .agg(gap=traffic.sum())
        .join(rates, on=_STORE_ITEM)
        .join(whole_lives, on=_STORE_ITEM)
        .filter(pl.col("run") > 0, pl.col("run") < pl.col("last_run"), chance < _PAUSE_CHANCE)
        .select(*_STORE_ITEM, "run", paused=True)
    )
    periods = periods.join(pauses, on=[*_STORE_ITEM, "run"], how="left", maintain_order="left")
    return periods.filter(sold | pl.col("paused").is_null())


def _standing_price() -> pl.Expr:
    """Return a price that does not tell whether the item sold in the period.

    A promotion is seen only if it sells, so a slow seller's low prices would all fall in periods with a sale.
    It has its regular price throughout. The others have what was paid, and in a rare gap the median.
    """
    paid = pl.col("price")
    rate = pl.col("purchases").fill_null(0).mean().over(_STORE_ITEM)
    shown = paid.fill_null(paid.median().over(_STORE_ITEM))
    return pl.coalesce(pl.when(rate >= _SHOWS_PRICES).then(shown), "regular")


# Own sales: the choices that no other purchase shows to have been on offer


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

    Returns the observations, and the `own_sales` of `Shelves`.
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
    logger.info("%s. Left out those %s.", _describe_own_sales(own_sales), f"{own.sum():,}")
    return pl.concat(others, rechunk=False), own_sales


def report_own_sales(shelves: Shelves, till: Till, options: TransactionOptions) -> None:
    """Say what share of the choices only their own sale puts on offer, with a warning if it is high."""
    # In a report of each period's sales every sale is the only one, and to drop them would leave nothing.
    if shelves.own_sales is None or options.drop_own_sales or till.is_report:
        return
    finding = _describe_own_sales(shelves.own_sales)
    is_high = pl.col("own") > _HIGH_OWN_SALE_SHARE * pl.col("purchases")
    totals = shelves.own_sales.with_columns(category=shelves.item_categories).group_by("category").sum()
    thin = totals.filter(is_high).sort("own", "category", descending=[True, False])["category"]
    if options.by_category and len(thin):
        finding += f", and over {_HIGH_OWN_SALE_SHARE:.0%} in {listed(thin)}"
    elif not shelves.own_sales.sum().select(is_high).item():
        logger.info("%s.", finding)
        return
    wider = "a longer --period or --window, fewer items with --top"
    if till.by_store:
        wider += ", --pool-stores"
    fix = f"Leave them out with --drop-own-sales. To keep more, use {wider} or --availability"
    if options.offers_persist:
        fix = "If the stores have much the same range, add --pool-stores. If not, give --availability"
    logger.warning(
        "%s, so the assortments give them away and rare items will look too popular. %s.", finding, fix
    )


def _describe_own_sales(own_sales: pl.DataFrame) -> str:
    share = int(own_sales["own"].sum()) / max(int(own_sales["purchases"].sum()), 1)
    return f"{share:.1%} of choices are on offer only through their own sale"
