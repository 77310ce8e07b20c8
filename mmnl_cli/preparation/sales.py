"""Each period's sales by store and item to a log, in which the stores are the types.

An item that sold is a row, with its units as the weight. The visits that bought nothing are one more row. If
the table does not count them, each store gets a notional number so large that buyers are a small share of it.
A logit is then a Poisson regression, in which that number moves only the store's level. Such a row has its
weight in a column of its own, so that `weight` adds up to the units.
"""

import logging
import math

import polars as pl

from mmnl_cli.logs.log_columns import NOTIONAL_COLUMN
from mmnl_cli.messages import counted, listed, report_progress
from mmnl_cli.preparation.catalogue import ONE_STORE
from mmnl_cli.preparation.export import OFFSET, ONE_TYPE, feature_column, log_summary
from mmnl_cli.preparation.offer_features import commonest, is_regular, regular_values
from mmnl_cli.preparation.periods import WEEK
from mmnl_cli.preparation.sales_table import CELL, Sales, SalesOptions, read_sales_parts
from mmnl_cli.preparation.till.regular_prices import prices_and_costs, revenues_table
from mmnl_cli.preparation.till.shelf_life import SalesCalendar, chance_of_gap
from mmnl_cli.preparation.till.shelf_prices import typical
from mmnl_cli.preparation.transactions import ShelfLog
from mmnl_cli.tables.sources import TableInput

logger = logging.getLogger(__name__)

_SHELF = ["time", "store", "category"]
_NO_CATEGORY = "(none)"

_NOTIONAL_VISITS = 100  # times the mean units of a store's busiest category
_NO_PURCHASES_KEPT = 4  # for each purchase
_MOST_BUYERS = 0.5  # as a share of the visits
_BROKEN_COUNTER = 5  # visits that are so many times below or above the store's median were miscounted

_SIGNIFICANCE = 1e-3  # a run of periods without a sale that is less likely than this has a cause
_LISTED_RUN = 4  # periods; in a shorter run, the table's word that an item was there holds
_ZEROS_LISTED = 0.2  # a table that has this share of the unsold offers as rows leaves none out
_MANY_GUESSES = 0.15  # of the offers' prices
_REGULAR_PRICE_WEEKS = 26  # from which the regular price is taken; a longer period counts as a week
_RECENT_WEEKS = 3  # in which an item must be on offer to be for sale; likewise
_NEIGHBOURS = 12  # periods, against which the first and the last are judged
_PARTIAL_SHARE = 0.8  # of the least of those


def prepare_sales(sources: list[TableInput], options: SalesOptions) -> ShelfLog:
    """Make a log of a table with each item's units in each store and period."""
    (sales,) = read_sales_parts(sources, options, store_col=None)
    report_progress("Finding what was on offer")
    rows = _without_partial_periods(sales.rows, sales.name)
    offers = _with_gaps_filled(_offers(rows, _categories(sales, options)), sales)
    _report_missing_periods(offers, sales)
    offers = offers.sort(*_SHELF, "item").with_columns(shelf=pl.struct(_SHELF).rle_id())
    names = [*sales.own_features, *(feature.name for feature in sales.promotions)]
    features = {feature_column(index): name for index, name in enumerate(names)}
    for index, feature in enumerate(sales.promotions, start=len(sales.own_features)):
        offers = offers.with_columns(feature.at(offers).alias(feature_column(index)))

    items = _ids(sales.items["item"], "item")
    lists = offers.select("shelf", items.alias("assortment"), "price", *features)
    assortments = lists.group_by("shelf", maintain_order=True).all().drop("shelf").rename(features)
    has_stores = sales.stores.to_list() != [ONE_STORE]
    stores = _ids(sales.stores, "store") if has_stores else pl.lit(ONE_TYPE)
    observations = _observations(offers, sales.name).select(
        stores.alias("type"),
        items.alias("choice"),
        "shelf",
        "time",
        *(["category"] if options.by_category else []),
        OFFSET,
        *([stores.alias("store")] if has_stores else []),
        "units",
        "weight",
        pl.lit(sales.period_days, pl.Float64).alias("period_days"),
        pl.col(f"^{NOTIONAL_COLUMN}$"),
    )
    _report(offers)
    revenues = None if options.revenues is None else _revenues(offers, sales, features)
    return ShelfLog(observations, {}, assortments, revenues)


def _ids(ids: pl.Series, codes: str) -> pl.Expr:
    return pl.lit(ids.cast(pl.Enum(ids))).gather(codes)


def _categories(sales: Sales, options: SalesOptions) -> pl.Series:
    """Return the category within which each item competes."""
    given = sales.items.get_column("category", default=pl.Series(dtype=pl.String).clear(len(sales.items)))
    names = given.fill_null(_NO_CATEGORY)
    if not options.by_category:
        if (count := given.drop_nulls().n_unique()) > 1:
            logger.warning(
                "%s has %s, but all items are taken to compete as one. Add --by-category here and to fit, or "
                "pick one with --where. If they do compete, add --category-col ''.",
                *[sales.name, counted(count, "category")],
            )
        names = pl.repeat(_NO_CATEGORY, len(names), eager=True)
    elif given.has_nulls():
        lacking = sales.items["item"].filter(given.is_null())
        logger.warning("%s has no category for %s, which form one of their own.", sales.name, listed(lacking))
    return names.cast(pl.Enum(names.unique().sort()))


# What was on offer


def _without_partial_periods(rows: pl.DataFrame, name: str) -> pl.DataFrame:
    """Leave out the first or the last period if it sold far too little to be whole."""
    by_period = rows.group_by("time").agg(pl.sum("units"), stores=pl.col("store").n_unique()).sort("time")
    if len(by_period) <= _NEIGHBOURS / 2:
        return rows
    level = ((pl.col("units") + 1) / pl.col("stores")).log()
    edge, others = level.first(), level.slice(1)
    # A robust standard deviation, and that of a Poisson count, in case the periods agree by luck.
    spread = 1.5 * (others - others.median()).abs().median() + pl.col("units").median() ** -0.5
    is_partial = (edge < others.min() + math.log(_PARTIAL_SHARE)) & (edge < others.median() - 3 * spread)
    for which, periods in (("first", by_period), ("last", by_period.reverse())):
        if periods.head(1 + _NEIGHBOURS).select(is_partial).item():
            logger.warning(
                "%s: the %s period, %s, sold far less than any near it, and is left out as partial.",
                *[name, which, _format_time(periods["time"])],
            )
            rows = rows.filter(pl.col("time") != periods["time"][0])
    return rows


def _format_time(times: pl.Series) -> str:
    return str(times[0].date()) if times.dtype.is_temporal() else f"{times[0]:.12g}"


def _offers(rows: pl.DataFrame, categories: pl.Series) -> pl.DataFrame:
    """Return the rows of the items that were on offer, with new ones for those that the table leaves out.

    A run of periods without a sale is judged for the store, for its category, for the item in all stores, and
    for the item in the store. If it is too long to be chance, the store was shut or the item was not stocked.
    """
    units = pl.col("units")
    periods = rows.select("time", "day", "last_day").unique("time").sort("time")
    stocked = rows.filter((units > 0) | pl.col("price").is_not_null()).select("store", "item").unique()
    rows = rows.drop("day", "last_day").with_columns(listed=units.is_not_null())
    grid = (
        stocked.with_columns(category=pl.lit(categories).gather("item"))
        .sort("store", "item")
        .join(periods, how="cross", maintain_order="left_right")
        .join(rows, on=CELL, how="left", maintain_order="left")
        .with_columns(units.fill_null(0), pl.col("listed").fill_null(False))
    )
    for keys in (["store"], ["store", "category"], ["item"], ["store", "item"]):
        if (grid["units"] == 0).any():
            grid = grid.join(_absences(grid, keys), [*keys, "time"], "anti", maintain_order="left")
    unsold = grid.filter(units == 0)["listed"]
    return grid.filter("listed") if unsold.sum() >= _ZEROS_LISTED * len(unsold) else grid


def _absences(grid: pl.DataFrame, keys: list[str]) -> pl.DataFrame:
    """Return the `keys` and `time` of the periods in runs without a sale that are not chance."""
    units = pl.col("units")
    totals = grid.select(*keys, "time", units, "listed")
    if [*keys, "time"] != CELL:  # by which the grid is sorted
        totals = totals.group_by(*keys, "time").agg(units.sum(), pl.any("listed")).sort(*keys, "time")
    # Promotions inflate the mean, and say nothing of the chance that a plain period sells none.
    plain = units.filter(units > 0).quantile(0.25).fill_null(0)
    rates = totals.group_by(keys).agg(sold=units.sum(), plain=plain, periods=pl.len())
    unsold = totals.with_columns(run=pl.struct(*keys, units > 0).rle_id()).filter(units == 0)
    unsold = unsold.with_columns(gap=pl.len().over("run")).join(rates, on=keys)
    gap, rest = pl.col("gap"), pl.col("periods") - pl.col("gap")
    sales = pl.min_horizontal("sold", pl.col("plain") * rest)
    is_absent = chance_of_gap(gap, rest, sales, dispersion=pl.lit(1.0)) < _SIGNIFICANCE
    if "item" in keys:
        is_absent &= ~pl.col("listed") | (gap >= _LISTED_RUN)
    return unsold.filter(is_absent).select(*keys, "time")


def _with_gaps_filled(offers: pl.DataFrame, sales: Sales) -> pl.DataFrame:
    """Give a price and features to the offers that have none, and leave out the items that never had a price.

    The price is what other stores charged then, at this store's usual ratio to them. Failing that it is the
    higher of the prices before and after, since a period without a sale is seldom one of promotion.
    """
    price, ratio = pl.col("price"), pl.col("ratio")
    if offers["price"].has_nulls():
        offers = offers.with_columns(ratio=price / price.median().over("item", "time"))
        offers = offers.with_columns(ratio=ratio.median().over("store", "item").fill_null(1))
        elsewhere = ratio * typical(price / ratio).over("item", "time")
        nearby = pl.max_horizontal(price.forward_fill(), price.backward_fill()).over("store", "item")
        offers = offers.with_columns(elsewhere=elsewhere)
        _warn_of_guessed_prices(offers, sales.name)
        offers = offers.with_columns(pl.coalesce(price, "elsewhere", nearby, price.median().over("item")))
    unpriced = offers.filter(price.is_null(), pl.col("units") > 0)["item"].unique().sort()
    if len(unpriced):
        ids = sales.items["item"].gather(unpriced)
        logger.warning("%s never has a price for %s, so they are left out.", sales.name, listed(ids))
    for name in map(feature_column, range(len(sales.own_features))):
        if offers[name].has_nulls():
            usual = [commonest(name).over("item", other) for other in ("time", "store")]
            offers = offers.with_columns(pl.coalesce(name, *usual))
    return offers.drop_nulls("price").with_columns(price.round_sig_figs(6))


def _warn_of_guessed_prices(offers: pl.DataFrame, name: str) -> None:
    """Warn if promotions are common, and so are offers whose price the stores `elsewhere` do not tell."""
    price = pl.col("price")

    def is_often_below(other: pl.Expr) -> pl.Expr:
        return (price < 0.95 * other).mean() > 0.05

    is_guessed = price.is_null() & (pl.col("elsewhere").is_null() | is_often_below(pl.col("elsewhere")))
    guessed = offers.select(is_guessed.mean()).item()
    if guessed > _MANY_GUESSES and offers.select(is_often_below(price.median().over("store", "item"))).item():
        logger.warning(
            "%s has no price for the %.0f%% of offers that sold nothing. Some were promotions, so prices "
            "will seem to matter more than they do. Give those offers rows with 0 units and their price.",
            *[name, 100 * guessed],
        )


def _report_missing_periods(offers: pl.DataFrame, sales: Sales) -> None:
    """Name the first gap between periods. Among thin sales it may be one in which nothing sold."""
    periods = offers.group_by("time", "day", "last_day").agg(pl.sum("units")).sort("time")
    after_gaps = periods.filter(pl.col("day") > pl.col("last_day").shift() + 1)
    if len(after_gaps):
        logger.log(
            logging.WARNING if (periods["units"] <= 1).any() else logging.INFO,
            "%s has %s between its periods, the first before %s. Missing periods are left out. If nothing "
            "sold in one, give it a row with 0 units.",
            *[sales.name, counted(len(after_gaps), "gap"), _format_time(after_gaps["time"])],
        )


# Visits


def _observations(offers: pl.DataFrame, name: str) -> pl.DataFrame:
    """Return a row for each `item` that sold, and one with none for each shelf's other visits.

    If a category's units can exceed half of the visits, a purchase is taken to be of several units.
    """
    sold, visits, weight = pl.col("sold"), pl.col("visits"), pl.col("weight")
    shelves = offers.group_by("shelf", *_SHELF).agg(sold=pl.sum("units"))
    busiest = sold.mean().over("store", "category").max().over("store")
    shelves = shelves.with_columns(
        visits=(_NOTIONAL_VISITS * busiest).ceil().clip(lower_bound=_NOTIONAL_VISITS)
    )
    counted_shelves = _with_counted_visits(shelves, offers, name)
    shelves = (shelves if counted_shelves is None else counted_shelves).with_columns(
        per_purchase=(sold / visits / _MOST_BUYERS).max().over("category").clip(lower_bound=1)
    )
    purchases = sold / pl.col("per_purchase")
    shelves = shelves.with_columns(weight=visits - purchases)
    kept = _NO_PURCHASES_KEPT * purchases.sum().clip(lower_bound=1) / weight.sum()
    share = kept.over("store", "category").clip(upper_bound=1)
    shelves = shelves.with_columns(weight * share, (1 / share).log().alias(OFFSET))
    bought = offers.filter(pl.col("units") > 0).select("shelf", "item", "units").join(shelves, on="shelf")
    bought = bought.with_columns(weight=pl.col("units") / pl.col("per_purchase"))
    if counted_shelves is None:
        shelves = shelves.rename({"weight": NOTIONAL_COLUMN})
    return pl.concat([bought, shelves], how="diagonal").sort("shelf", "item", nulls_last=True)


def _with_counted_visits(shelves: pl.DataFrame, offers: pl.DataFrame, name: str) -> pl.DataFrame | None:
    """Replace the shelves' notional `visits` by the table's. Returns None unless those count the store's."""
    if "visits" not in offers:
        return None
    visits = pl.col("visits")
    counts = offers.group_by("store", "time").agg(visits.median(), differ=visits.min() < visits.max())
    buyers = offers.select(visits.is_between(pl.col("units") / 2, pl.col("units")).mean()).item()
    if 2 * counts["differ"].sum() > len(counts) or (buyers or 0) > 0.99:
        logger.info("%s: its visits seem to count each item's buyers, so they are not used.", name)
        return None
    usual = visits.median().over("store")
    is_counted = visits.is_between(usual / _BROKEN_COUNTER, usual * _BROKEN_COUNTER)
    counts = counts.select("store", "time", visits=pl.when(is_counted).then(visits))
    shelves = shelves.rename({"visits": "notional"}).join(counts, on=["store", "time"])
    if uncounted := shelves.filter(visits.is_null()).n_unique(["store", "time"]):
        logger.warning(
            "%s: the visits are missing or far from usual in %s of a store. Each gets the store's median.",
            *[name, counted(uncounted, "period")],
        )
    return shelves.with_columns(pl.coalesce(visits, usual, "notional"))


def _revenues(offers: pl.DataFrame, sales: Sales, features: dict[str, str]) -> pl.DataFrame:
    """Return the revenues table of the items that are still on offer. A longer period counts as a week.

    The revenue is what a unit earns at the regular price, after the item's usual discounts and its cost.
    """
    days = 1 if sales.period_days == 1 else round(WEEK)
    offers = offers.with_columns(day=pl.col("time").rank("dense").cast(pl.Int64) * days)
    calendar = SalesCalendar.of(offers["day"], dated=True)
    offers = offers.with_columns(weeks_ago=(pl.max("day") - pl.col("day")) / WEEK)
    offers = offers.filter(
        pl.col("weeks_ago") < _REGULAR_PRICE_WEEKS, pl.min("weeks_ago").over("item") < _RECENT_WEEKS
    )
    costs = ["cost"] if "cost" in offers and offers["cost"].count() else []
    regular = offers.filter(is_regular(offers["item"], offers.select(*features).rename(features)))
    lines = regular.select("item", "store", "day", *costs, amount="price", quantity=1.0)
    paid = pl.coalesce("^paid$", "price")
    discount = 1 - paid.dot("units") / pl.col("price").dot("units")
    discounts = offers.group_by("item").agg(discount=discount.fill_nan(0).clip(lower_bound=0))
    usual = regular_values(regular, list(features)).rename(features)
    return revenues_table(prices_and_costs(lines, calendar), discounts, sales.items, usual, sales.name)


def _report(offers: pl.DataFrame) -> None:
    log_summary(
        f"{counted(offers['units'].sum(), 'unit')} of {counted(offers['item'].n_unique(), 'item')} in "
        f"{counted(offers['store'].n_unique(), 'store')} and {counted(offers['time'].n_unique(), 'period')}. "
        f"{counted((offers['units'] == 0).sum(), 'offer')} sold nothing."
    )
