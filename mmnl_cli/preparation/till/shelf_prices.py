"""The price on the shelf, day by day, from the prices that were paid.

Coupons and multibuys lower some lines and leave the shelf as it is, so a week has its typical price and not
its mean. A price is seen only when the item sells, and a promotion is likelier to be seen than the regular
price. `_unseen_price` fills the other weeks so that a slow seller's price does not give its sales away.

The sales of a *zone* all show one price, at each store's own level. It is the chain, if its stores' prices
move together, and otherwise a store.
"""

import logging
import math
from dataclasses import dataclass

import polars as pl

from mmnl_cli.messages import counted
from mmnl_cli.preparation.till.paid_prices import NEAR, ROUNDING, is_multibuy, paid_prices, typical
from mmnl_cli.preparation.till.till_lines import Till, in_parts
from mmnl_cli.preparation.till.till_options import TransactionOptions

logger = logging.getLogger(__name__)

EVER = 1 << 40  # days, for a span with an open end

_HARMLESS_NOISE = 0.001  # the variance of log(price) that discounts may add to the log
_MOST_NEEDED = 4  # sales to show a price, however common discounts are
_USUAL_LINES = 20  # an item's or category's own discounts count as much as the others' at so many lines

_MONTH = 28  # days
_SHOW_A_LEVEL = 15  # comparisons of prices between two stores
_SURE_OF_A_MONTH = 4  # lines; an item's month counts as a comparison for each, up to so many
_ALIKE = 0.8  # stores share prices if they differ at most this often, as a share of how often days do

_ZONE_ITEM = ["zone", "item"]
_STORE_ITEM = ["store", "item"]


@dataclass(frozen=True)
class ShelfPrices:
    """What the shelves asked, and how much less was paid."""

    steps: pl.DataFrame  # store, item, and the price from that day on; in order of day
    discounts: pl.DataFrame  # item, and the share of the shelf price that its buyers save on average
    levels: pl.DataFrame  # store, item, and the level of its prices; 1 is that of the median recent sale


def at_day(rows: pl.DataFrame, steps: pl.DataFrame) -> pl.DataFrame:
    """Give each row with a `store`, `item` and `day` the values of its latest step."""
    return rows.sort("day").join_asof(steps, on="day", by=_STORE_ITEM, check_sortedness=False)


def shelf_prices(lines: pl.DataFrame, till: Till, options: TransactionOptions) -> ShelfPrices:
    """Find the prices of each item in each store that sold it. `lines` are as `read_sales` gives them."""
    lines = lines.select("item", "store", "day", "amount", "quantity")
    sales = pl.concat(map(paid_prices, in_parts(lines, "item")), rechunk=False)
    categories = pl.lit(till.item_categories.fill_null("").rank("dense")).gather("item")
    sales = sales.with_columns(category=categories, zone="store", paid="price")
    days = pl.concat(_prices_by("day", items) for items in in_parts(sales, "item"))
    needed = needed_in_store = _sales_needed(days)
    levels = _price_levels(days)
    sales = sales.join(levels, on=_STORE_ITEM).with_columns(pl.col("price") / pl.col("level"))
    is_chain = till.by_store and _prices_move_together(days, levels)
    if is_chain:
        sales = sales.with_columns(zone=0)
        days = pl.concat(_prices_by("day", items) for items in in_parts(sales, "item"))
        needed = _sales_needed(days)
    length = 7 if till.dated and options.period != "day" else 1
    week = pl.col("day") - (pl.col("day") - _first_weekday(days)) % length
    del days

    steps, takings = [], []
    for items in in_parts(sales.with_columns(week=week), "item"):
        plain = items.filter(~is_multibuy(*_ZONE_ITEM, "week"))
        shown = _prices_on_selling_days(plain, needed).filter(pl.col("spare") >= 0)
        in_stores = _in_stores(_price_steps(shown, length, _unseen_price()), items)
        if is_chain:
            own = _prices_on_selling_days(plain.with_columns(zone="store"), needed_in_store)
            in_stores = _overruled(in_stores, own, length)
        steps.append(_as_charged(in_stores.join(levels, on=_STORE_ITEM), items))
        takings.append(_takings(items, shown, steps[-1]))
    return ShelfPrices(pl.concat(steps).sort("day"), _discounts(pl.concat(takings)), levels)


# The stores of a chain. `days` is from `_prices_by`, with each store as a zone.


def _price_levels(days: pl.DataFrame) -> pl.DataFrame:
    """Return the `levels` of `ShelfPrices`, by comparing each month's prices with the busiest store's.

    A store has a level for each category, or where few prices can be compared, that of all its categories.
    """
    recent = pl.col("lines") * (pl.col("day") > pl.max("day") - _MONTH)
    by_month = days.with_columns(recent=recent).group_by(
        "category", *_ZONE_ITEM, month=pl.col("day") // _MONTH
    )
    months = by_month.agg(typical(pl.col("price")), pl.sum("lines", "recent"))
    busiest = months.group_by("zone").agg(pl.sum("lines")).top_k(1, by=["lines", "zone"])
    reference = months.join(busiest, on="zone", how="semi")
    reference = reference.select("item", "month", reference="price", reference_lines="lines")
    months = months.join(reference, on=["item", "month"], how="left")
    months = months.with_columns(ratio=pl.col("price") / pl.col("reference"))
    comparisons = pl.col("reference_lines").clip(upper_bound=pl.min_horizontal("lines", _SURE_OF_A_MONTH))
    ratio = pl.when(comparisons.sum() >= _SHOW_A_LEVEL).then(pl.col("ratio").quantile(0.5))
    months = months.with_columns(level=pl.coalesce(ratio.over("zone", "category"), ratio.over("zone")))
    ranges = months.group_by("category", *_ZONE_ITEM).agg(pl.first("level"), pl.sum("recent"))
    median = pl.col("level").filter(2 * pl.col("recent").cum_sum() >= pl.sum("recent")).first()
    level = (pl.col("level") / median.over("category")).round(2).fill_null(1)
    return ranges.sort("level", nulls_last=True).select("item", store="zone", level=level)


def _prices_move_together(days: pl.DataFrame, levels: pl.DataFrame) -> bool:
    """Say whether an item's price differs less often between stores than between days.

    An item weighs the same on both sides, or staples that sell daily at a fixed price would decide it.
    """
    days = days.rename({"zone": "store"}).join(levels, on=_STORE_ITEM)
    shuffled = days.sort(pl.struct("store", "day").hash())
    differs = (pl.col("price") / pl.col("level")).log().diff().abs() > NEAR
    pairs = shuffled.select("item", stores=differs.over("item", "day"), days=differs.over(_STORE_ITEM))
    items = pairs.group_by("item").agg(pl.mean("stores", "days"), pairs=pl.count("stores")).drop_nulls()
    between_stores = pl.col("stores").dot("pairs")
    between_days = pl.col("days").dot("pairs")
    return bool(items.select(between_stores < _ALIKE * between_days).item())


def _in_stores(steps: pl.DataFrame, sales: pl.DataFrame) -> pl.DataFrame:
    """Give each store its zone's steps, or the item's typical price throughout if no week shows one."""
    usual = sales.group_by("item").agg(usual=typical(pl.col("price")))
    ranges = sales.select("store", *_ZONE_ITEM).unique().join(usual, on="item")
    steps = ranges.join(steps, on=_ZONE_ITEM, how="left")
    return steps.select(*_STORE_ITEM, pl.col("day").fill_null(-EVER), price=pl.coalesce("price", "usual"))


def _overruled(steps: pl.DataFrame, own: pl.DataFrame, length: int) -> pl.DataFrame:
    """Put a store's `own` prices before the chain's, in the weeks that show them with a sale to spare.

    A dearer price is no coupon, and needs one sale, unless sales are so few that this would give them away.
    """
    own = at_day(own.with_columns(store="zone"), steps.rename({"price": "of_chain"}).sort("day"))
    week = pl.col("week")
    sells_most_weeks = 2 * week.n_unique() * length > week.max() - week.min() + _MONTH
    is_dearer = (pl.col("price") > pl.col("of_chain")).all().over(*_STORE_ITEM, "week")
    own = own.filter((pl.col("spare") > 0) | (is_dearer & sells_most_weeks.over(_STORE_ITEM)))
    own = _price_steps(own.sort(*_ZONE_ITEM, "day"), length, unseen=pl.lit(math.nan))
    own = own.select("item", "day", store="zone", own="price")
    steps = steps.join(own, on=[*_STORE_ITEM, "day"], how="full", coalesce=True)
    steps = steps.sort("day").with_columns(pl.col("price", "own").forward_fill().over(_STORE_ITEM))
    return steps.select(*_STORE_ITEM, "day", price=pl.coalesce(pl.col("own").fill_nan(None), "price"))


def _as_charged(steps: pl.DataFrame, sales: pl.DataFrame) -> pl.DataFrame:
    """Bring the steps to their stores' `level`, and keep in order those that change the price."""
    steps = steps.select(*_STORE_ITEM, "day", pl.col("price") * pl.col("level"))
    steps = nearest_paid(steps, sales, _STORE_ITEM).sort(*_STORE_ITEM, "day")
    return steps.filter(pl.struct(*_STORE_ITEM, "price").rle_id().is_first_distinct()).sort("day")


def nearest_paid(prices: pl.DataFrame, sales: pl.DataFrame, keys: list[str]) -> pl.DataFrame:
    """Replace each `price` by one that was `paid`, if they differ only by rounding."""
    paid = sales.select(*keys, "paid").unique().sort("paid")
    prices = prices.sort("price").join_asof(
        paid, left_on="price", right_on="paid", by=keys, strategy="nearest", check_sortedness=False
    )
    is_rounded = (pl.col("paid") / pl.col("price") - 1).abs() < ROUNDING
    price = pl.when(is_rounded).then("paid").otherwise(pl.col("price").round_sig_figs(6))
    return prices.with_columns(price=price).drop("paid")


# What the sales show


def _prices_by(period: str, sales: pl.DataFrame) -> pl.DataFrame:
    """Return the typical `price` of each zone, item and period, and how well its `lines` agree with it.

    The `evidence` is the number of lines near the price, less the dearer ones: a cheaper one may be a coupon.
    """
    keys = ["category", *_ZONE_ITEM, period]
    sales = sales.with_columns(typical=typical(pl.col("price")).over(keys))
    error = (pl.col("price") / pl.col("typical")).log()
    sales = sales.with_columns(squares=error**2, far=error.abs() > NEAR, dearer=error > NEAR)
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
    changes = pairs.filter((pl.col("price") / pl.col("before") - 1).abs() > ROUNDING)["day"] % 7
    counts = [int((changes == weekday).sum()) for weekday in range(7)]
    most = max(counts)
    is_clear = most - counts[monday] > 3 * (most + counts[monday]) ** 0.5
    return counts.index(most) if is_clear else monday


def _prices_on_selling_days(sales: pl.DataFrame, needed: pl.DataFrame) -> pl.DataFrame:
    """Return in order each `day` with a sale, and its `price`: the week's, unless a run of days has another.

    The week has so much evidence to `spare` for its own price, `of_week`. With less than 0 it shows none.
    """
    weeks = _prices_by("week", sales).join(needed, on="category")
    spare = pl.col("evidence") - pl.col("needed")
    weeks = weeks.select(*_ZONE_ITEM, "week", "needed", of_week="price", spare=spare)
    week_of_day = sales.select("day", "week").unique()
    days = _prices_by("day", sales).join(week_of_day, on="day").sort(*_ZONE_ITEM, "day")
    is_new = pl.struct(_ZONE_ITEM).is_first_distinct() | (pl.col("price").pct_change().abs() > ROUNDING)
    days = days.with_columns(pl.sum("evidence").over(is_new.cum_sum()))
    days = days.join(weeks, on=[*_ZONE_ITEM, "week"], maintain_order="left")
    price = pl.when(pl.col("evidence") >= 2 * pl.col("needed")).then("price").otherwise("of_week")
    return days.select(*_ZONE_ITEM, "week", "day", "of_week", "spare", price=price)


def _unseen_price() -> pl.Expr:
    """Return the price of the weeks that show none: the geometric mean of those with no sale to spare.

    The sales that reveal a price then add nothing to the score of its coefficient, which is what they would
    add on average if the price were known without them (Robbins's formula).
    """
    return pl.when(spare=0).then("of_week").log().mean().exp().over(_ZONE_ITEM)


def _price_steps(shown: pl.DataFrame, length: int, unseen: pl.Expr) -> pl.DataFrame:
    """Return each `day` from which a zone's item has a new `price`. Weeks have `length` days.

    Within a week, a price changes halfway between two sales. A week that shows no price has the `unseen` one,
    or if that is null the one before it.
    """
    is_first = pl.struct(*_ZONE_ITEM, "week").is_first_distinct()
    halfway = (pl.col("day").shift() + pl.col("day") + 1) // 2
    known = shown.select(*_ZONE_ITEM, "price", day=pl.when(is_first).then("week").otherwise(halfway))

    weeks = shown.filter(is_first).with_columns(price=unseen)
    before = weeks.unique(_ZONE_ITEM).select(*_ZONE_ITEM, "price", day=pl.lit(-EVER, pl.Int64))
    after = weeks.select(*_ZONE_ITEM, "price", day=pl.col("week") + length)
    steps = pl.concat([known, before, after]).unique([*_ZONE_ITEM, "day"], keep="first")
    steps = steps.sort(*_ZONE_ITEM, "day")
    steps = steps.with_columns(pl.col("price").forward_fill().backward_fill().over(_ZONE_ITEM))
    return steps.filter(pl.struct(*_ZONE_ITEM, "price").rle_id().is_first_distinct())


# What a sale earns


def _takings(sales: pl.DataFrame, shown: pl.DataFrame, steps: pl.DataFrame) -> pl.DataFrame:
    """Return what each item's `lines` have `paid`, and were `asked` for, in the weeks that show a price."""
    sales = at_day(sales.drop("price").join(shown, on=[*_ZONE_ITEM, "week"], how="semi"), steps)
    units = pl.col("quantity")
    return sales.group_by("category", "item").agg(
        paid=units.dot("paid"), asked=units.dot("price"), lines=pl.len()
    )


def _discounts(takings: pl.DataFrame) -> pl.DataFrame:
    """Return each `item`'s mean `discount`, shrunk to its category's: one coupon is no habit."""
    own = 1 - pl.col("paid") / pl.col("asked")
    usual = ((own * pl.col("lines")).sum() / (pl.sum("lines") + _USUAL_LINES)).over("category")
    discount = (own * pl.col("lines") + usual * _USUAL_LINES) / (pl.col("lines") + _USUAL_LINES)
    discounts = takings.select("item", discount=discount.clip(lower_bound=0).round(2))
    if count := int((discounts["discount"] > 0).sum()):
        logger.info("Coupons and the like lower what a sale earns for %s.", counted(count, "item"))
    return discounts
