"""The price on the shelf, day by day, from the prices that were paid.

Coupons and multibuys lower some lines and leave the shelf as it is, so a week has its typical price and not
its mean. A price is seen only when the item sells, and a promotion is likelier to be seen than the regular
price. `_price_steps` fills the other weeks so that a slow seller's price does not give its sales away.
"""

import logging
from dataclasses import dataclass

import polars as pl

from mmnl_cli.messages import counted
from mmnl_cli.preparation.till.till_lines import Till, in_parts
from mmnl_cli.preparation.till.till_options import TransactionOptions

logger = logging.getLogger(__name__)

EVER = 1 << 40  # days, for a span with an open end

_ABOVE_DISCOUNTS = 0.65  # a quantile above the median, since coupons and promotions only ever lower a price
_TOO_DEAR = 3.0  # times any other line of the item
_TOO_CHEAP = 0.1  # times the item's median
_ROUNDING = 0.01  # prices that differ by less than this share are one
_NEAR = 0.05  # a line within this share of a price bears it out
_HARMLESS_NOISE = 0.001  # the variance of log(price) that discounts may add to the log
_MOST_NEEDED = 4  # sales to show a price, however common discounts are
_USUAL_LINES = 20  # an item's own discounts count as much as its category's once it has so many lines

_LEVEL_STEP = 0.03  # stores whose prices differ by this share are in different zones
_ALIKE = 0.8  # stores share prices if they differ at most this often, as a share of how often days do
_BRISK = 15  # sales a week in one store, which then needs no other to show its prices

_ZONE_ITEM = ["zone", "item"]


@dataclass(frozen=True)
class ShelfPrices:
    """What the shelves asked, and how much less was paid."""

    steps: pl.DataFrame  # store, item, and the price from that day on; in order of day
    discounts: pl.DataFrame  # item, and the share of the shelf price that its buyers save on average


def at_day(rows: pl.DataFrame, steps: pl.DataFrame) -> pl.DataFrame:
    """Give each row with a `store`, `item` and `day` the values of its latest step."""
    return rows.sort("day").join_asof(steps, on="day", by=["store", "item"], check_sortedness=False)


def typical(price: pl.Expr) -> pl.Expr:
    """Pick a price that was really paid: the higher of two, and the middle one of three."""
    return price.quantile(_ABOVE_DISCOUNTS, "nearest")


def paid_prices(lines: pl.DataFrame) -> pl.DataFrame:
    """Return the `item`, `store`, `day`, `quantity` and unit `price` of each sale, but for mistakes.

    Amounts are rounded, so goods that are weighed or sold three for 1.00 have many prices for one.
    """
    price = pl.col("price")
    unit_price = (pl.col("amount") / pl.col("quantity")).round_sig_figs(9)
    sales = lines.select("item", "store", pl.col("day").cast(pl.Int64), "quantity", price=unit_price)
    sales = sales.drop_nulls().filter(price > 0)
    lowest = _TOO_CHEAP * price.median().over("item")
    highest = _TOO_DEAR * price.top_k(2).min().over("item")
    sales = sales.filter(price.is_between(lowest, highest)).sort("item", "price")

    is_apart = (pl.col("item") != pl.col("item").shift()) | (price.pct_change() > _ROUNDING)
    sales = sales.with_columns(cluster=is_apart.fill_null(True).cum_sum())
    middle = price.quantile(0.5, "nearest").over("cluster")
    is_weighed = (pl.col("quantity") % 1 > 0).any().over("cluster")
    sales = sales.with_columns(middle=pl.when(is_weighed).then(middle.round_sig_figs(4)).otherwise(middle))
    is_rounded = (price / pl.col("middle") - 1).abs() < _ROUNDING
    return sales.with_columns(price=pl.when(is_rounded).then("middle").otherwise(price)).drop(
        "cluster", "middle"
    )


def is_multibuy(*shelf: str) -> pl.Expr:
    """Mark the lines of several units that paid less for each than single ones did at that `shelf`."""
    is_single = pl.col("quantity") <= 1
    single_price = pl.when(is_single).then("price").median().over(shelf)
    return ~is_single & (pl.col("price") < single_price).fill_null(False)


def shelf_prices(lines: pl.DataFrame, till: Till, options: TransactionOptions) -> ShelfPrices:
    """Find the prices of each item in each store that sold it. `lines` are as `read_sales` gives them."""
    lines = lines.select("item", "store", "day", "amount", "quantity")
    sales = pl.concat(map(paid_prices, in_parts(lines, "item")), rechunk=False)
    zones = _zones(sales)
    categories = pl.lit(till.item_categories.fill_null("").rank("dense")).gather("item")
    sales = sales.join(zones, on=["store", "item"]).with_columns(category=categories).drop("store")
    days = pl.concat(_prices_by("day", items) for items in in_parts(sales, "item"))
    needed = _sales_needed(days)
    length = 7 if till.dated and options.period != "day" else 1
    week = pl.col("day") - (pl.col("day") - _first_weekday(days)) % length
    del days

    steps, takings = [], []
    for items in in_parts(sales.with_columns(week=week), "item"):
        shown = _shown_prices(items.filter(~is_multibuy(*_ZONE_ITEM, "week")), needed)
        steps.append(_price_steps(shown, length))
        takings.append(_takings(items, shown))
    return ShelfPrices(_in_stores(pl.concat(steps), zones), _discounts(pl.concat(takings)))


# Stores that share their prices


def _zones(sales: pl.DataFrame) -> pl.DataFrame:
    """Return for each `store` and `item` its `zone`, whose sales all show its price, and its `usual` price.

    Stores of the same price level are one zone, if their prices move together.
    """
    price = pl.col("price")
    if sales["store"].n_unique() < 2:
        return sales.group_by("store", "item").agg(usual=typical(price), zone=0)
    days = pl.concat(
        items.group_by("store", "item", "day").agg(typical(price), sales=pl.len())
        for items in in_parts(sales, "item")
    )
    month = ["item", pl.col("day") // 28]
    below_top = pl.when(pl.len().over(month) >= 5).then((price / price.quantile(0.9).over(month)).log())
    days = days.with_columns(below_top=below_top)
    level = (pl.col("below_top").quantile(0.8) / _LEVEL_STEP).round().fill_null(0)
    days = days.with_columns(level=level.over("store").rank("dense").cast(pl.Int64))

    is_brisk = pl.sum("sales") >= _BRISK * (pl.col("day") // 7).n_unique()
    is_alone = is_brisk | (not _prices_move_together(days))
    zone = pl.when(is_alone).then(pl.first("store").cast(pl.Int64)).otherwise(-pl.first("level"))
    days = days.with_columns(usual=typical(price).over("item", "level"))
    return days.group_by("store", "item").agg(pl.first("usual"), zone=zone)


def _prices_move_together(days: pl.DataFrame) -> bool:
    """Say whether an item's price differs less often between stores than between days."""
    shuffled = days.sort(pl.struct("store", "day").hash())
    differs = pl.col("price").log().diff().abs() > _NEAR
    between_stores = differs.over("item", "level", "day").mean()
    between_days = differs.over("item", "store").mean()
    return bool(shuffled.select(between_stores < _ALIKE * between_days).item())


def _in_stores(steps: pl.DataFrame, zones: pl.DataFrame) -> pl.DataFrame:
    """Give each store its zone's steps, or its usual price throughout if no week shows one."""
    steps = zones.join(steps, on=_ZONE_ITEM, how="left")
    day = pl.col("day").fill_null(-EVER)
    return steps.select("store", "item", day, price=pl.coalesce("price", "usual")).sort("day")


# What the sales show


def _prices_by(period: str, sales: pl.DataFrame) -> pl.DataFrame:
    """Return the typical `price` of each zone, item and period, and how well its `lines` agree with it.

    The `evidence` is the number of lines near the price, less the dearer ones: a cheaper one may be a coupon.
    """
    keys = ["category", *_ZONE_ITEM, period]
    sales = sales.with_columns(typical=typical(pl.col("price")).over(keys))
    error = (pl.col("price") / pl.col("typical")).log()
    sales = sales.with_columns(squares=error**2, far=error.abs() > _NEAR, dearer=error > _NEAR)
    periods = sales.group_by(keys).agg(
        pl.sum("squares", "far", "dearer"), price=pl.first("typical"), lines=pl.len()
    )
    return periods.with_columns(evidence=pl.col("lines").cast(pl.Int64) - pl.col("far") - pl.col("dearer"))


def _sales_needed(days: pl.DataFrame) -> pl.DataFrame:
    """Return for each `category` the sales `needed` to show a price: so many are seldom all discounted."""
    totals = days.group_by("category").agg(
        pl.col("squares", "far", "lines").filter(pl.col("lines") > 1).sum()
    )

    def per_line(name: str) -> pl.Expr:
        of_shop = pl.sum(name) / (pl.sum("lines") + _USUAL_LINES)
        return (pl.col(name) + _USUAL_LINES * of_shop) / (pl.col("lines") + _USUAL_LINES)

    noises = [per_line("squares") * per_line("far") ** others for others in range(_MOST_NEEDED - 1)]
    return totals.select(
        "category", needed=1 + pl.sum_horizontal(noise > _HARMLESS_NOISE for noise in noises)
    )


def _first_weekday(days: pl.DataFrame) -> int:
    """Return the number of a day on which prices' weeks start: a Monday, unless another is clearly usual."""
    monday = 4  # day 0 was a Thursday
    pairs = days.join(days.select(*_ZONE_ITEM, pl.col("day") + 1, before="price"), on=[*_ZONE_ITEM, "day"])
    changes = pairs.filter(pl.col("price") != pl.col("before"))["day"] % 7
    counts = [int((changes == weekday).sum()) for weekday in range(7)]
    most = max(counts)
    is_clear = most - counts[monday] > 3 * (most + counts[monday]) ** 0.5
    return counts.index(most) if is_clear else monday


def _shown_prices(sales: pl.DataFrame, needed: pl.DataFrame) -> pl.DataFrame:
    """Return in order each `day` with a sale, and its `price`, in the weeks that show one.

    That is the week's, unless a run of days bears out another. `barely` has the week's price again, if with
    one sale fewer it would show none.
    """
    weeks = (
        _prices_by("week", sales).join(needed, on="category").filter(pl.col("evidence") >= pl.col("needed"))
    )
    barely = pl.when(pl.col("evidence") == pl.col("needed")).then("price")
    weeks = weeks.select(*_ZONE_ITEM, "week", "needed", of_week="price", barely=barely)
    days = (
        _prices_by("day", sales).join(sales.select("day", "week").unique(), on="day").sort(*_ZONE_ITEM, "day")
    )
    days = days.with_columns(pl.sum("evidence").over(pl.struct(*_ZONE_ITEM, "price").rle_id()))
    days = days.join(weeks, on=[*_ZONE_ITEM, "week"], maintain_order="left")
    price = pl.when(pl.col("evidence") > pl.col("needed")).then("price").otherwise("of_week")
    return days.select(*_ZONE_ITEM, "week", "day", "barely", price=price)


def _price_steps(shown: pl.DataFrame, length: int) -> pl.DataFrame:
    """Return each `day` from which a zone's item has a new `price`. Weeks have `length` days.

    Within a week, a price changes halfway between two sales. The weeks that show no price have the geometric
    mean of those that barely do. The sales that reveal a price then add nothing to the score of its
    coefficient, which is what they would add if the price were known without them (Robbins's formula).
    """
    is_first = pl.struct(*_ZONE_ITEM, "week").is_first_distinct()
    halfway = (pl.col("day").shift() + pl.col("day") + 1) // 2
    known = shown.select(*_ZONE_ITEM, "price", day=pl.when(is_first).then("week").otherwise(halfway))

    unseen = pl.col("barely").log().mean().exp().round_sig_figs(6).over(_ZONE_ITEM)
    weeks = shown.filter(is_first).with_columns(price=unseen)
    before = weeks.unique(_ZONE_ITEM).select(*_ZONE_ITEM, "price", day=pl.lit(-EVER, pl.Int64))
    after = weeks.select(*_ZONE_ITEM, "price", day=pl.col("week") + length)
    steps = (
        pl.concat([known, before, after]).unique([*_ZONE_ITEM, "day"], keep="first").sort(*_ZONE_ITEM, "day")
    )
    steps = steps.with_columns(pl.col("price").forward_fill().backward_fill().over(_ZONE_ITEM))
    return steps.filter(pl.struct(*_ZONE_ITEM, "price").rle_id().is_first_distinct())


# What a sale earns


def _takings(sales: pl.DataFrame, shown: pl.DataFrame) -> pl.DataFrame:
    """Return what each item's `lines` have `paid`, and were `asked` for, on the days that show a price."""
    sales = sales.join(shown.select(*_ZONE_ITEM, "day", shelf="price"), on=[*_ZONE_ITEM, "day"], how="left")
    units = pl.when(pl.col("shelf").is_not_null()).then("quantity")
    sales = sales.with_columns(paid=units * pl.col("price"), asked=units * pl.col("shelf"))
    return sales.group_by("category", "item").agg(pl.sum("paid", "asked"), lines=pl.count("shelf"))


def _discounts(takings: pl.DataFrame) -> pl.DataFrame:
    """Return each `item`'s mean `discount`, shrunk to its category's: one coupon is no habit."""
    own = (1 - pl.col("paid") / pl.col("asked")).fill_nan(0)
    usual = ((own * pl.col("lines")).sum() / (pl.sum("lines") + _USUAL_LINES)).over("category")
    discount = (own * pl.col("lines") + usual * _USUAL_LINES) / (pl.col("lines") + _USUAL_LINES)
    discounts = takings.select("item", discount=discount.clip(lower_bound=0).round(2))
    if count := int((discounts["discount"] > 0).sum()):
        logger.info("Coupons and the like lower what a sale earns for %s.", counted(count, "item"))
    return discounts
