"""What each till line says of its item's price. Shelf prices and regular prices both start from this.

Lines differ for reasons that leave the shelf as it is: mistakes, rounding, coupons and multibuys, a dearer
price list for guests, and several sizes that are sold under one name.
"""

import logging

import polars as pl

from mmnl_cli.messages import counted
from mmnl_cli.preparation.sales_strays import is_too_cheap, is_too_dear
from mmnl_cli.preparation.till.till_lines import in_parts

logger = logging.getLogger(__name__)

UNIT_PRICE = pl.col("amount") / pl.col("quantity")
ROUNDING = 0.01  # prices that differ by less than this share are one
NEAR = 0.05  # a line within this share of a price bears it out

_ABOVE_DISCOUNTS = 0.65  # a quantile above the median, since coupons and promotions only ever lower a price
_TOO_CHEAP = 0.1  # times the item's median
_FEWEST_PAIRS = 5  # of an item's lines at two prices, before that is taken for a habit
_USUALLY = 0.75
_MOST_GUESTS = 0.5  # of an item's units; with more, theirs is the price
_MOST_SINGLES = 0.1  # of an item's units; with more, the others are multibuys
_MIXED = 0.3  # the chance that two like lines of one day differ, above which an item may have sizes
_MOST_COUPONS = 0.4  # as a share of the lines at two prices
_SURE = 3  # standard errors

_DAY = ["item", "branch", "day"]
_WEEK = ["item", "branch", "week"]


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

    is_apart = (pl.col("item") != pl.col("item").shift()) | (price.pct_change() > ROUNDING)
    sales = sales.with_columns(cluster=is_apart.fill_null(True).cum_sum())
    middle = price.quantile(0.5, "nearest").over("cluster")
    is_weighed = (pl.col("quantity") % 1 > 0).any().over("cluster")
    sales = sales.with_columns(middle=pl.when(is_weighed).then(middle.round_sig_figs(4)).otherwise(middle))
    is_rounded = (price / pl.col("middle") - 1).abs() < ROUNDING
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


def with_one_price_an_item(lines: pl.DataFrame) -> pl.DataFrame:
    """Empty the `amount` of a dearer minority's lines, and give the sizes of an item their mean.

    The lines are as `read_sales` gives them. Any `cost` is treated alike, so that it fits the price.
    """
    money = [name for name in ("amount", "cost") if name in lines]
    sales = lines.select(
        "row", *_DAY, "quantity", *money, is_guest=pl.col("type").is_null(), price=UNIT_PRICE
    )
    dearer, means = [], []
    for items in in_parts(sales, "item"):
        items = items.filter(pl.col("price") > 0).with_columns(week=(pl.col("day") + 3) // 7)
        weeks = items.group_by(_WEEK).agg(pl.len(), low=pl.min("price"), high=pl.max("price"))
        split = weeks.filter(pl.col("high") > (1 + NEAR) * pl.col("low")).group_by("item").agg(pl.sum("len"))
        items = items.join(split.filter(pl.col("len") >= 2 * _FEWEST_PAIRS), on="item", how="semi")
        items = _without_mistakes(items)
        for group, most in (pl.col("is_guest"), _MOST_GUESTS), (pl.col("quantity") <= 1, _MOST_SINGLES):
            dearer.append(_dearer_minority(items, group, most))
            items = items.join(dearer[-1], on="row", how="anti")
        means.append(_at_mean_prices(items.join(_with_sizes(items), on="item"), money))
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
        is_dearer=own > (1 + NEAR) * others, pairs=pl.min_horizontal(group.sum(), (~group).sum())
    )
    items = weeks.group_by("item").agg(pl.sum("pairs"), dearer=pl.col("pairs").filter("is_dearer").sum())
    items = items.filter(pl.col("dearer") >= _FEWEST_PAIRS, pl.col("dearer") > _USUALLY * pl.col("pairs"))
    return sales.filter(group).join(items, on="item", how="semi").select("row", "item")


def _with_sizes(sales: pl.DataFrame) -> pl.DataFrame:
    """Return each `item` whose lines of one day and quantity often differ in price, and not by coupons.

    Of a coupon's price and the shelf's, the dearer is the commoner in that week. Of two sizes it need not be.
    """
    price, alike, differ = pl.col("price"), pl.col("alike"), pl.col("differ")
    sales = sales.with_columns(alike=pl.len().over(*_WEEK, price.round_sig_figs(3)) - 1)
    pairs = sales.sort(*_DAY, "quantity", pl.col("row").hash()).select(
        "item",
        is_pair=~pl.struct(*_DAY, "quantity").is_first_distinct(),
        differ=(price / price.shift()).log().abs() > NEAR,
        as_cheaper=pl.when(price < price.shift()).then(alike).otherwise(alike.shift()),
        as_either=alike + alike.shift(),
    )
    cheaper = pl.col("as_cheaper").filter(differ).sum() / pl.col("as_either").filter(differ).sum()
    has_sizes = (
        (differ.mean() > _MIXED) & (differ.sum() >= 2 * _FEWEST_PAIRS) & (cheaper.fill_nan(0) > _MOST_COUPONS)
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
    is_unusual = distance > _SURE * spread / pl.len().over(_WEEK).sqrt()
    sales = sales.with_columns(week=pl.when(is_unusual).then("week"))
    known_units = {name: pl.when(pl.col(name) > 0).then(units) for name in money}
    means = [known * (pl.sum(name) / known.sum()).over(_WEEK) for name, known in known_units.items()]
    return sales.select("row", "item", **dict(zip(money, means, strict=True)))
