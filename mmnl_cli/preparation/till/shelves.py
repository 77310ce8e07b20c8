"""What each store had on offer, and at what price: inferred from its sales, or listed by a table.

A shelf is a store at one moment, which is a period or a day. Offers are a row for each item on each shelf,
with `store`, `moment`, `item` and `price`. That is the shelf's price, for chosen and unchosen items alike:
the price on a customer's own receipt would give the choice away.
"""

import logging
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import polars as pl

from mmnl_cli.arrays import Integers
from mmnl_cli.logs.bad_rows import RowScreen
from mmnl_cli.messages import counted, listed
from mmnl_cli.preparation.catalogue import STORE_ITEM, in_every_store
from mmnl_cli.preparation.partitions import in_parts
from mmnl_cli.preparation.till.availability import read_availability
from mmnl_cli.preparation.till.purchases import Baskets
from mmnl_cli.preparation.till.shelf_life import (
    SalesCalendar,
    ShelfLives,
    clearances,
    no_longer_listed,
    sell_outs,
    shelf_lives,
    until_delisted,
)
from mmnl_cli.preparation.till.shelf_prices import FOREVER, at_day
from mmnl_cli.preparation.till.till_lines import Till
from mmnl_cli.tables.sources import TableInput

logger = logging.getLogger(__name__)

SHELF = ["store", "moment"]

_HIGH_OWN_SALE_SHARE = 0.1  # above this, the user is warned
_ITEMS_LISTED = 10  # in a line of the summary


@dataclass(frozen=True)
class Shelves:
    """What was on the shelves, and the observations that were made at them."""

    observations: pl.DataFrame  # as in `Baskets`
    offers: pl.DataFrame  # store, moment, item, price
    items: pl.Series  # code -> id
    item_categories: pl.Series  # the id of each one's category, or null
    delisted: pl.Series  # codes
    own_sales: pl.DataFrame | None = None  # if inferred: each item's `purchases`, and its `own` among them


def find_shelves(till: Till, baskets: Baskets, steps: pl.DataFrame, calendar: SalesCalendar) -> Shelves:
    """Find what was on offer to each observation. `steps` is as in `ShelfPrices`."""
    options = till.options
    if options.availability is None:
        shelves = _inferred_shelves(till, baskets, steps, calendar)
    else:
        shelves = _listed_shelves(options.availability, till, baskets, steps, calendar)
    _report_items("Delisted, and so left out of any revenues table", shelves.delisted, shelves.items)
    medians = steps.group_by("item").agg(pl.median("price"))  # for a store that shows no price
    median = pl.col("item").replace_strict(medians["item"], medians["price"], default=None)
    return replace(shelves, offers=shelves.offers.with_columns(pl.col("price").fill_null(median)))


def _inferred_shelves(till: Till, baskets: Baskets, steps: pl.DataFrame, calendar: SalesCalendar) -> Shelves:
    """Infer what was on offer from what sold, between each item's launch and its withdrawal."""
    options = till.options
    observations = baskets.observations
    lives = shelf_lives(baskets.daily, calendar)
    own_sales = None
    if options.offers_persist:
        # If slow sellers were on offer only when they sold, their best weeks would pass for their usual ones.
        lives = until_delisted(lives, baskets.daily, calendar)
        ranges = baskets.sales.group_by(STORE_ITEM).agg(pl.sum("purchases"))
        offers = ranges.join(_visited_shelves(observations), on="store")
        if till.by_store:  # an item's one sale in a store still puts it on offer there and not in others
            _, own_sales = _count_own_sales(observations, offers, lives, till)
    else:
        offers = baskets.sales
        if options.window is not None:
            offers = _sold_in_window(baskets.sales, _visited_shelves(observations), options.window)
        observations, own_sales = _count_own_sales(observations, offers, lives, till)

    sold_out = sell_outs(baskets.daily, steps, baskets.traffic, till.item_categories)
    cleared = clearances(baskets.daily, steps, lives.delisted, calendar)
    _report_absences(lives, sold_out["item"], cleared["item"], till)
    steps = _with_absences(steps, lives.limits, sold_out, cleared, baskets.daily)
    cleared_from = pl.col("item").replace_strict(cleared["item"], cleared["start"], default=FOREVER)
    observations = observations.filter((pl.col("day") < cleared_from).fill_null(True))
    offers, observations = _split_at_changes(offers, observations, steps, till)
    delisted = pl.concat([lives.delisted, cleared["item"]]).unique().sort()
    return Shelves(observations, offers, till.items, till.item_categories, delisted, own_sales)


def _listed_shelves(
    source: TableInput, till: Till, baskets: Baskets, steps: pl.DataFrame, calendar: SalesCalendar
) -> Shelves:
    """Take what was on offer from an availability table. A purchase of anything else is a bad row."""
    spans, listing = read_availability(source, till)
    observations = baskets.observations
    offers = _listed_offers(spans, steps, _visited_shelves(observations))
    unlisted = observations.drop_nulls("item").join(offers, on=[*SHELF, "item"], how="anti")["row"]
    marks = pl.repeat(False, len(till.rows), eager=True).scatter(unlisted, True)
    with RowScreen(till.options) as screen:
        cause = "the availability table does not list this item for that store and day"
        screen.check(till.rows, marks, cause, "Add it there")
    observations = observations.filter(pl.col("item").is_null() | ~marks.gather(observations["row"]))
    delisted = no_longer_listed(spans, calendar)
    return Shelves(observations, offers, listing.items, listing.item_categories, delisted)


def _report_absences(lives: ShelfLives, sold_out: pl.Series, cleared: pl.Series, till: Till) -> None:
    _report_items("Launched, and so not on offer before the first sale", lives.launched, till.items)
    arrivals = lives.limits.drop_nulls("start")["item"].unique().sort()
    local = arrivals.filter(~arrivals.is_in(lives.launched.implode()))
    _report_items("Launched in some stores later than in others", local, till.items)
    _report_items("Sold out at times, and not on offer then", sold_out.unique().sort(), till.items)
    _report_items("Cleared, and so left out from the last markdown on", cleared, till.items)
    dying = cleared.filter(~cleared.is_in(lives.delisted.implode()))
    if len(dying):
        logger.warning(
            "%s ends with what looks like a clearance of %s: %s. Those sales are left out, and so are the "
            "items from any revenues table. To plan with one, add it there.",
            *[till.name, counted(len(dying), "item"), listed(till.items.gather(dying))],
        )


def _report_items(finding: str, codes: pl.Series, items: pl.Series) -> None:
    """Name the items with these codes in the summary, if there are any."""
    if len(codes):
        logger.info(
            "%s: %s (%s).", finding, counted(len(codes), "item"), listed(items.gather(codes), _ITEMS_LISTED)
        )


# Offers of what sold, or of what was listed


def _visited_shelves(observations: pl.DataFrame, *others: str) -> pl.DataFrame:
    """Return each shelf that has an observation, once for each combination of the other columns."""
    return observations.lazy().select(*SHELF, *others).unique().collect(engine="streaming")


def _sold_in_window(sales: pl.DataFrame, shelves: pl.DataFrame, days: int) -> pl.DataFrame:
    """Return offers of what sold within `days` of each shelf's day, with the number of `purchases`.

    `sales` is as in `Baskets`, and `shelves` has a `store` and a `moment` for each shelf.
    """
    running = sales.sort(*STORE_ITEM, "moment").with_columns(pl.col("purchases").cum_sum().over(STORE_ITEM))
    # A sale covers only the days that the one before it does not, so that no offer is made twice.
    previous_end = pl.col("moment").shift().over(STORE_ITEM) + days
    start = pl.max_horizontal(pl.col("moment") - days, previous_end + 1)
    offers = _spans_to_shelves(running.select(*STORE_ITEM, start=start, end=pl.col("moment") + days), shelves)

    def total_until(shift: int) -> pl.Series:
        until = offers.select(*STORE_ITEM, pl.col("moment") + shift)
        totals = until.join_asof(running, on="moment", by=STORE_ITEM, check_sortedness=False)
        return totals["purchases"].fill_null(0)

    return offers.with_columns(total_until(days) - total_until(-days - 1))


def _listed_offers(spans: pl.DataFrame, steps: pl.DataFrame, shelves: pl.DataFrame) -> pl.DataFrame:
    """Return offers of what the availability table's `spans` list for each shelf's day.

    The price is the table's, or else the shelf price that the store's sales show.
    """
    # Where two rows cover a day, the one that began later sets the price.
    offers = _spans_to_shelves(spans.sort("start", "price"), shelves)
    offers = offers.unique([*STORE_ITEM, "moment"], keep="last")
    offers = at_day(offers.rename({"price": "listed", "moment": "day"}), steps)
    return offers.select(*STORE_ITEM, moment="day", price=pl.coalesce("listed", "price"))


def _spans_to_shelves(spans: pl.DataFrame, shelves: pl.DataFrame) -> pl.DataFrame:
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


# Changes within a period


def _with_absences(
    steps: pl.DataFrame,
    limits: pl.DataFrame,
    sold_out: pl.DataFrame,
    cleared: pl.DataFrame,
    daily: pl.DataFrame,
) -> pl.DataFrame:
    """Add steps at which items leave the shelf and return, and count their reasons to be `absent`."""
    ranges = daily.select(STORE_ITEM).unique()
    spans = [
        limits.select(*STORE_ITEM, start=pl.lit(-FOREVER), end=pl.col("start") - 1),
        limits.select(*STORE_ITEM, start=pl.col("end") + 1, end=pl.lit(FOREVER)),
        ranges.join(cleared, on="item").select(*STORE_ITEM, "start", end=pl.lit(FOREVER)),
        sold_out,
    ]
    absences = pl.concat(spans).drop_nulls()
    departures = absences.select(*STORE_ITEM, day="start", absent=1)
    returns = absences.select(*STORE_ITEM, day=pl.col("end") + 1, absent=-1)
    steps = pl.concat([steps, departures, returns], how="diagonal")
    steps = steps.group_by(*STORE_ITEM, "day").agg(pl.max("price"), pl.sum("absent")).sort("day")
    return steps.with_columns(
        pl.col("price").forward_fill().over(STORE_ITEM), pl.col("absent").cum_sum().over(STORE_ITEM)
    )


def _split_at_changes(
    offers: pl.DataFrame, observations: pl.DataFrame, steps: pl.DataFrame, till: Till
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Divide each shelf where `steps` or features change, price its offers, and take the absent ones off.

    Returns the offers and the observations, in which `moment` is now the first day of such a part.
    """
    changes = pl.concat([steps.select("store", "day").unique(), *till.features.changes(till.items)])
    changes = in_every_store(changes, len(till.stores)).with_columns(change="day").sort("day")
    # The days of a shelf that follow the same change are one part of it.
    days = (
        _visited_shelves(observations, "day")
        .sort("day")
        .join_asof(changes, on="day", by="store", check_sortedness=False)
        .select(*SHELF, "day", part=pl.min("day").over(*SHELF, "change"))
    )
    parts = days.select(*SHELF, day="part").unique()
    present = []
    for some in in_parts(offers.select(*SHELF, "item"), "moment"):
        stocked = at_day(some.join(parts, on=SHELF), steps).filter(pl.col("absent").fill_null(0) == 0)
        present.append(stocked.select(*STORE_ITEM, "price", moment="day"))
    moved = [part.join(days, on=[*SHELF, "day"]) for part in in_parts(observations, "day")]
    return pl.concat(present), pl.concat(moved, rechunk=False).with_columns(moment="part").drop("part")


# Own sales: the choices that no other purchase shows to have been on offer


def _count_own_sales(
    observations: pl.DataFrame, offers: pl.DataFrame, lives: ShelfLives, till: Till
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Count, and drop if asked, the choices that no other purchase shows to have been on offer.

    What others bought does not depend on this customer's choice, and a logit restricted to a subset of the
    items is the same logit. So the observations that remain are a fair sample of it.

    Returns the observations, and the `own_sales` of `Shelves`.
    """

    def by_item(rows: pl.DataFrame) -> Integers:
        return np.bincount(rows["item"].drop_nulls().to_numpy(), minlength=len(till.items))

    lone = offers.filter(pl.col("purchases") == 1).select(*SHELF, "item")
    others = []
    purchases = by_item(observations)
    own = purchases.copy()
    for part in in_parts(observations, "day"):
        rest = part.join(lone, on=[*SHELF, "item"], how="anti")
        rest = rest.join(lives.lone_sales, on=["store", "item", "day"], how="anti")
        own -= by_item(rest)
        others.append(rest if till.options.drop_own_sales else rest.clear())
    own_sales = pl.DataFrame({"purchases": purchases, "own": own})
    if not till.options.drop_own_sales:
        return observations, own_sales
    logger.info("%s. Left out those %s.", _describe_own_sales(own_sales), f"{own.sum():,}")
    return pl.concat(others, rechunk=False), own_sales


def report_own_sales(shelves: Shelves, till: Till) -> None:
    """Say what share of the choices only their own sale puts on offer, with a warning if it is high."""
    # In a report of each period's sales every sale is the only one, and to drop them would leave nothing.
    if shelves.own_sales is None or till.options.drop_own_sales or till.is_report:
        return
    finding = _describe_own_sales(shelves.own_sales)
    is_high = pl.col("own") > _HIGH_OWN_SALE_SHARE * pl.col("purchases")
    totals = shelves.own_sales.with_columns(category=shelves.item_categories).group_by("category").sum()
    thin = totals.filter(is_high).sort("own", "category", descending=[True, False])["category"]
    if till.options.by_category and len(thin):
        finding += f", and over {_HIGH_OWN_SALE_SHARE:.0%} in {listed(thin)}"
    elif not shelves.own_sales.sum().select(is_high).item():
        logger.info("%s.", finding)
        return
    wider = "a longer --period or --window, fewer items with --top"
    if till.by_store:
        wider += ", --pool-stores"
    fix = f"Leave them out with --drop-own-sales. To keep more, use {wider} or --availability"
    if till.options.offers_persist:
        fix = "If the stores have much the same range, add --pool-stores. If not, give --availability"
    logger.warning(
        "%s, so the assortments give them away and rare items will look too popular. %s.", finding, fix
    )


def _describe_own_sales(own_sales: pl.DataFrame) -> str:
    share = int(own_sales["own"].sum()) / max(int(own_sales["purchases"].sum()), 1)
    return f"{share:.1%} of choices are on offer only through their own sale"
