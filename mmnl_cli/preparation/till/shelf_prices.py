"""The price on the shelf, day by day, from the prices that were paid.

Lines differ for reasons that leave the shelf as it is: mistakes, rounding, coupons and multibuys, a dearer
price list for guests, and several sizes that are sold under one name. So a week has its typical price and not
its mean. A price is seen only when the item sells, and a promotion is likelier to be seen than the regular
price. `_unseen_price` fills the other weeks so that a slow seller's price does not give its sales away.

The sales of a price *zone* all show one price, at each store's own level. It is the chain, if its stores'
prices move together, and otherwise a store.
"""

import logging
import math
from dataclasses import dataclass

import polars as pl

from mmnl_cli.messages import counted
from mmnl_cli.preparation.catalogue import STORE_ITEM
from mmnl_cli.preparation.outliers import is_too_cheap, is_too_dear
from mmnl_cli.preparation.partitions import in_parts
from mmnl_cli.preparation.periods import week_numbers
from mmnl_cli.preparation.till.till_lines import Till

logger = logging.getLogger(__name__)

FOREVER = 1 << 40  # days, for a span with an open end

_HARMLESS_NOISE = 0.001  # the variance of log(price) that discounts may add to the log
_MAX_SALES_NEEDED = 4  # to show a price, however common discounts are
_PRIOR_LINES = 20  # an item's or category's own discounts count as much as the others' at so many lines

_MONTH = 28  # days
_MIN_COMPARISONS = 15  # of prices between two stores, to estimate a level
_MAX_MONTH_WEIGHT = 4  # lines; an item's month counts as a comparison for each, up to so many
_ALIKE = 0.8  # stores share prices if they differ at most this often, as a share of how often days do

_ZONE_ITEM = ["zone", "item"]

UNIT_PRICE = pl.col("amount") / pl.col("quantity")
_ROUNDING = 0.01  # prices that differ by less than this share are one
_NEAR = 0.05  # a line within this share of a price bears it out

_ABOVE_DISCOUNTS = 0.65  # a quantile above the median, since coupons and promotions only ever lower a price
_TOO_CHEAP = 0.1  # times the item's median
_MIN_PAIRS = 5  # of an item's lines at two prices, before that is taken for a habit
_USUALLY = 0.75
_MOST_GUESTS = 0.5  # of an item's units; with more, theirs is the price
_MOST_SINGLES = 0.1  # of an item's units; with more, the others are multibuys
_MIXED = 0.3  # the chance that two like lines of one day differ, above which an item may have sizes
_MOST_COUPONS = 0.4  # as a share of the lines at two prices
_Z_THRESHOLD = 3  # standard errors

_DAY = ["item", "branch", "day"]
_WEEK = ["item", "branch", "week"]


@dataclass(frozen=True)
class ShelfPrices:
    """What the shelves asked, and how much less was paid."""

    steps: pl.DataFrame  # store, item, and the price from that day on; in order of day
    discounts: pl.DataFrame  # item, and the share of the shelf price that its buyers save on average
    levels: pl.DataFrame  # store, item, and the level of its prices; 1 is that of the median recent sale


def at_day(rows: pl.DataFrame, steps: pl.DataFrame) -> pl.DataFrame:
    """Give each row with a `store`, `item` and `day` the values of its latest step."""
    return rows.sort("day").join_asof(steps, on="day", by=STORE_ITEM, check_sortedness=False)


def shelf_prices(lines: pl.DataFrame, till: Till) -> ShelfPrices:
    """Find the prices of each item in each store that sold it. `lines` are as `read_sales` gives them."""
    lines = lines.select("item", "store", "day", "amount", "quantity")
    sales = pl.concat(map(paid_prices, in_parts(lines, "item")), rechunk=False)
    categories = pl.lit(till.item_categories.fill_null("").rank("dense")).gather("item")
    sales = sales.with_columns(category=categories, zone="store", paid="price")
    days = pl.concat(_prices_by("day", items) for items in in_parts(sales, "item"))
    needed = needed_in_store = _sales_needed(days)
    levels = _price_levels(days)
    sales = sales.join(levels, on=STORE_ITEM).with_columns(pl.col("price") / pl.col("level"))
    is_chain = till.by_store and _prices_move_together(days, levels)
    if is_chain:
        sales = sales.with_columns(zone=0)
        days = pl.concat(_prices_by("day", items) for items in in_parts(sales, "item"))
        needed = _sales_needed(days)
    length = 7 if till.dated and till.options.period != "day" else 1
    week = pl.col("day") - (pl.col("day") - _first_weekday(days)) % length
    del days

    steps, takings = [], []
    for items in in_parts(sales.with_columns(week=week), "item"):
        plain = items.filter(~is_multibuy(*_ZONE_ITEM, "week"))
        shown = _prices_on_selling_days(plain, needed).filter(pl.col("spare") >= 0)
        in_stores = _in_stores(_price_steps(shown, length, _unseen_price()), items)
        if is_chain:
            own = _prices_on_selling_days(plain.with_columns(zone="store"), needed_in_store)
            in_stores = _with_store_prices(in_stores, own, length)
        steps.append(_as_charged(in_stores.join(levels, on=STORE_ITEM), items))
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
    comparisons = pl.col("reference_lines").clip(upper_bound=pl.min_horizontal("lines", _MAX_MONTH_WEIGHT))
    ratio = pl.when(comparisons.sum() >= _MIN_COMPARISONS).then(pl.col("ratio").quantile(0.5))
    months = months.with_columns(level=pl.coalesce(ratio.over("zone", "category"), ratio.over("zone")))
    ranges = months.group_by("category", *_ZONE_ITEM).agg(pl.first("level"), pl.sum("recent"))
    median = pl.col("level").filter(2 * pl.col("recent").cum_sum() >= pl.sum("recent")).first()
    level = (pl.col("level") / median.over("category")).round(2).fill_null(1)
    return ranges.sort("level", nulls_last=True).select("item", store="zone", level=level)


def _prices_move_together(days: pl.DataFrame, levels: pl.DataFrame) -> bool:
    """Say whether an item's price differs less often between stores than between days.

    An item weighs the same on both sides, or staples that sell daily at a fixed price would decide it.
    """
    days = days.rename({"zone": "store"}).join(levels, on=STORE_ITEM)
    shuffled = days.sort(pl.struct("store", "day").hash())
    differs = (pl.col("price") / pl.col("level")).log().diff().abs() > _NEAR
    pairs = shuffled.select("item", stores=differs.over("item", "day"), days=differs.over(STORE_ITEM))
    items = pairs.group_by("item").agg(pl.mean("stores", "days"), pairs=pl.count("stores")).drop_nulls()
    between_stores = pl.col("stores").dot("pairs")
    between_days = pl.col("days").dot("pairs")
    return bool(items.select(between_stores < _ALIKE * between_days).item())


def _in_stores(steps: pl.DataFrame, sales: pl.DataFrame) -> pl.DataFrame:
    """Give each store its zone's steps, or the item's typical price throughout if no week shows one."""
    usual = sales.group_by("item").agg(usual=typical(pl.col("price")))
    ranges = sales.select("store", *_ZONE_ITEM).unique().join(usual, on="item")
    steps = ranges.join(steps, on=_ZONE_ITEM, how="left")
    return steps.select(*STORE_ITEM, pl.col("day").fill_null(-FOREVER), price=pl.coalesce("price", "usual"))


def _with_store_prices(steps: pl.DataFrame, own: pl.DataFrame, length: int) -> pl.DataFrame:
    """Put a store's `own` prices before the chain's, in the weeks that show them with a sale to spare.

    A dearer price is no coupon, and needs one sale, unless sales are so few that this would give them away.
    """
    own = at_day(own.with_columns(store="zone"), steps.rename({"price": "of_chain"}).sort("day"))
    week = pl.col("week")
    sells_most_weeks = 2 * week.n_unique() * length > week.max() - week.min() + _MONTH
    is_dearer = (pl.col("price") > pl.col("of_chain")).all().over(*STORE_ITEM, "week")
    own = own.filter((pl.col("spare") > 0) | (is_dearer & sells_most_weeks.over(STORE_ITEM)))
    own = _price_steps(own.sort(*_ZONE_ITEM, "day"), length, unseen=pl.lit(math.nan))
    own = own.select("item", "day", store="zone", own="price")
    steps = steps.join(own, on=[*STORE_ITEM, "day"], how="full", coalesce=True)
    steps = steps.sort("day").with_columns(pl.col("price", "own").forward_fill().over(STORE_ITEM))
    return steps.select(*STORE_ITEM, "day", price=pl.coalesce(pl.col("own").fill_nan(None), "price"))


def _as_charged(steps: pl.DataFrame, sales: pl.DataFrame) -> pl.DataFrame:
    """Bring the steps to their stores' `level`, and keep in order those that change the price."""
    steps = steps.select(*STORE_ITEM, "day", pl.col("price") * pl.col("level"))
    steps = nearest_paid(steps, sales, STORE_ITEM).sort(*STORE_ITEM, "day")
    return steps.filter(pl.struct(*STORE_ITEM, "price").rle_id().is_first_distinct()).sort("day")


def nearest_paid(prices: pl.DataFrame, sales: pl.DataFrame, keys: list[str]) -> pl.DataFrame:
    """Replace each `price` by one that was `paid`, if they differ only by rounding."""
    paid = sales.select(*keys, "paid").unique().sort("paid")
    prices = prices.sort("price").join_asof(
        paid, left_on="price", right_on="paid", by=keys, strategy="nearest", check_sortedness=False
    )
    is_rounded = (pl.col("paid") / pl.col("price") - 1).abs() < _ROUNDING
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
        of_shop = pl.sum(name) / (pl.sum("lines") + _PRIOR_LINES)
        return (pl.col(name) + _PRIOR_LINES * of_shop) / (pl.col("lines") + _PRIOR_LINES)

    noises = [per_line("squares") * per_line("far") ** others for others in range(_MAX_SALES_NEEDED - 1)]
    return totals.select(
        "category", needed=1 + pl.sum_horizontal(noise > _HARMLESS_NOISE for noise in noises)
    )


def _first_weekday(days: pl.DataFrame) -> int:
    """Return the number of a day on which prices' weeks start: a Monday, unless another is clearly usual."""
    monday = 4  # day 0 was a Thursday
    pairs = days.join(days.select(*_ZONE_ITEM, pl.col("day") + 1, before="price"), on=[*_ZONE_ITEM, "day"])
    changes = pairs.filter((pl.col("price") / pl.col("before") - 1).abs() > _ROUNDING)["day"] % 7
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
    is_new = pl.struct(_ZONE_ITEM).is_first_distinct() | (pl.col("price").pct_change().abs() > _ROUNDING)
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
    before = weeks.unique(_ZONE_ITEM).select(*_ZONE_ITEM, "price", day=pl.lit(-FOREVER, pl.Int64))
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
    usual = ((own * pl.col("lines")).sum() / (pl.sum("lines") + _PRIOR_LINES)).over("category")
    discount = (own * pl.col("lines") + usual * _PRIOR_LINES) / (pl.col("lines") + _PRIOR_LINES)
    discounts = takings.select("item", discount=discount.clip(lower_bound=0).round(2))
    if count := int((discounts["discount"] > 0).sum()):
        logger.info("Coupons and the like lower what a sale earns for %s.", counted(count, "item"))
    return discounts


# What each line says of its price


def typical(price: pl.Expr) -> pl.Expr:
    """Pick a price that was really paid: the higher of two, and the middle one of three."""
    return price.quantile(_ABOVE_DISCOUNTS, "nearest")


def paid_prices(lines: pl.DataFrame) -> pl.DataFrame:
    """Return the `item`, `store`, `day`, `quantity` and unit `price` of each sale, but for mistakes.

    Amounts are rounded, so goods that are weighed or sold three for 1.00 have many prices for one.
    """
    price = pl.col("price")
    sales = lines.select(
        "item", "store", pl.col("day").cast(pl.Int64), "quantity", price=UNIT_PRICE.round_sig_figs(9)
    )
    sales = _without_mistakes(sales.drop_nulls()).sort("item", "price")

    is_apart = (pl.col("item") != pl.col("item").shift()) | (price.pct_change() > _ROUNDING)
    sales = sales.with_columns(cluster=is_apart.fill_null(True).cum_sum())
    middle = price.quantile(0.5, "nearest").over("cluster")
    is_weighed = (pl.col("quantity") % 1 > 0).any().over("cluster")
    sales = sales.with_columns(middle=pl.when(is_weighed).then(middle.round_sig_figs(4)).otherwise(middle))
    is_rounded = (price / pl.col("middle") - 1).abs() < _ROUNDING
    sales = sales.with_columns(price=pl.when(is_rounded).then("middle").otherwise(price))
    return sales.drop("cluster", "middle")


def _without_mistakes(sales: pl.DataFrame) -> pl.DataFrame:
    price = pl.col("price")
    sales = sales.filter(price > 0).filter(~is_too_dear(price))
    return sales.filter(~is_too_cheap(price), price >= _TOO_CHEAP * price.median().over("item"))


def is_multibuy(*shelf: str) -> pl.Expr:
    """Mark the lines of several units that paid less for each than single ones did at that `shelf`."""
    is_single = pl.col("quantity") <= 1
    single_price = pl.when(is_single).then("price").median().over(shelf)
    return ~is_single & (pl.col("price") < single_price).fill_null(False)


# Items that have several prices at once


def with_one_price_per_item(lines: pl.DataFrame) -> pl.DataFrame:
    """Empty the `amount` of a dearer minority's lines, and give the sizes of an item their mean.

    The lines are as `read_sales` gives them. Any `cost` is treated alike, so that it fits the price.
    """
    money = [name for name in ("amount", "cost") if name in lines]
    sales = lines.select(
        "row", *_DAY, "quantity", *money, is_guest=pl.col("type").is_null(), price=UNIT_PRICE
    )
    dearer, means = [], []
    for items in in_parts(sales, "item"):
        items = items.filter(pl.col("price") > 0).with_columns(week=week_numbers(pl.col("day")))
        weeks = items.group_by(_WEEK).agg(pl.len(), low=pl.min("price"), high=pl.max("price"))
        split = weeks.filter(pl.col("high") > (1 + _NEAR) * pl.col("low")).group_by("item").agg(pl.sum("len"))
        items = items.join(split.filter(pl.col("len") >= 2 * _MIN_PAIRS), on="item", how="semi")
        items = _without_mistakes(items)
        for group, most in (pl.col("is_guest"), _MOST_GUESTS), (pl.col("quantity") <= 1, _MOST_SINGLES):
            dearer.append(_dearer_minority(items, group, most))
            items = items.join(dearer[-1], on="row", how="anti")
        means.append(_at_mean_prices(items.join(_items_with_sizes(items), on="item"), money))
    dear, mixed = pl.concat(dearer), pl.concat(means)
    if len(dear):
        logger.info(
            "A few dearer sales do not set the price of %s.", counted(dear["item"].n_unique(), "item")
        )
        lines = lines.with_columns(lines["amount"].scatter(dear["row"], None))
    if len(mixed):
        logger.info(
            "Took the mean for %s with several prices at once.", counted(mixed["item"].n_unique(), "item")
        )
        lines = lines.with_columns(lines[name].scatter(mixed["row"], mixed[name]) for name in money)
    return lines


def _dearer_minority(sales: pl.DataFrame, group: pl.Expr, most: float) -> pl.DataFrame:
    """Return the `row` and `item` of the group's lines, where it pays more and buys at `most` this share."""
    price, units = pl.col("price"), pl.col("quantity")
    sales = sales.filter((pl.when(group).then(units).sum() <= most * units.sum()).over("item"))
    own, others = (pl.when(lines).then(price).median() for lines in (group, ~group))
    weeks = sales.group_by(_WEEK).agg(
        is_dearer=own > (1 + _NEAR) * others, pairs=pl.min_horizontal(group.sum(), (~group).sum())
    )
    items = weeks.group_by("item").agg(pl.sum("pairs"), dearer=pl.col("pairs").filter("is_dearer").sum())
    items = items.filter(pl.col("dearer") >= _MIN_PAIRS, pl.col("dearer") > _USUALLY * pl.col("pairs"))
    return sales.filter(group).join(items, on="item", how="semi").select("row", "item")


def _items_with_sizes(sales: pl.DataFrame) -> pl.DataFrame:
    """Return each `item` whose lines of one day and quantity often differ in price, and not by coupons.

    Of a coupon's price and the shelf's, the dearer is the commoner in that week. Of two sizes it need not be.
    """
    price, alike, differ = pl.col("price"), pl.col("alike"), pl.col("differ")
    sales = sales.with_columns(alike=pl.len().over(*_WEEK, price.round_sig_figs(3)) - 1)
    pairs = sales.sort(*_DAY, "quantity", pl.col("row").hash()).select(
        "item",
        is_pair=~pl.struct(*_DAY, "quantity").is_first_distinct(),
        differ=(price / price.shift()).log().abs() > _NEAR,
        as_cheaper=pl.when(price < price.shift()).then(alike).otherwise(alike.shift()),
        as_either=alike + alike.shift(),
    )
    cheaper = pl.col("as_cheaper").filter(differ).sum() / pl.col("as_either").filter(differ).sum()
    has_sizes = (
        (differ.mean() > _MIXED) & (differ.sum() >= 2 * _MIN_PAIRS) & (cheaper.fill_nan(0) > _MOST_COUPONS)
    )
    return (
        pairs.filter("is_pair").group_by("item").agg(has_sizes=has_sizes).filter("has_sizes").select("item")
    )


def _at_mean_prices(sales: pl.DataFrame, money: list[str]) -> pl.DataFrame:
    """Return each line's `row`, `item` and `money` at the mean of the usual weeks, or of an unusual one.

    The mix of sizes varies by chance, and that must not pass for a change of price.
    """
    price, units = pl.col("price"), pl.col("quantity")
    sales = sales.with_columns(of_week=price.mean().over(_WEEK))
    spread = (price - pl.col("of_week")).std().over("item")
    distance = (pl.col("of_week") - pl.median("of_week").over("item", "branch")).abs()
    is_unusual = distance > _Z_THRESHOLD * spread / pl.len().over(_WEEK).sqrt()
    sales = sales.with_columns(week=pl.when(is_unusual).then("week"))
    known_units = {name: pl.when(pl.col(name) > 0).then(units) for name in money}
    means = [known * (pl.sum(name) / known.sum()).over(_WEEK) for name, known in known_units.items()]
    return sales.select("row", "item", **dict(zip(money, means, strict=True)))
