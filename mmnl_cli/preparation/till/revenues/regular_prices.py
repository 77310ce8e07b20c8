"""Each item's regular price at the end of the export: what it would sell for next week, with no promotion.

An average will not do, since promotions sell most units. So every day counts alike, and then every week.
"""

import polars as pl

from mmnl_cli.preparation.till.parts import in_parts
from mmnl_cli.preparation.till.sales_calendar import Calendar

_RECENT_WEEKS = 4  # a lower price that has held for this many is no promotion
_ABOVE_DISCOUNTS = 0.65  # a quantile above the median, since coupons and promotions only ever lower a price
_ODD_RATIO = 3.0  # a line this many times as dear as any other of its item is a slip
_POOLED = -1  # in place of a store

_ITEM_STORE = ["item", "store"]


def regular_prices(lines: pl.DataFrame, calendar: Calendar) -> pl.DataFrame:
    """The `item` and `price` of each item that has a price in `lines`, as `read_till` gives them.

    Where stores differ, it is the price of the store of the median recent sale.
    """
    lines = lines.select("item", "store", "day", "amount", "quantity")
    return pl.concat(_regular_prices(items, calendar) for items in in_parts(lines, "item"))


def _regular_prices(lines: pl.DataFrame, calendar: Calendar) -> pl.DataFrame:
    sales = _pool_thin_stores(_priced_sales(lines, calendar))
    price = pl.col("price")
    daily = sales.group_by(*_ITEM_STORE, "week", "day").agg(_typical(price), pl.sum("recent"))
    weekly = daily.group_by(*_ITEM_STORE, "week").agg(_typical(price), pl.sum("recent"))
    del daily  # it can be nearly as long as the lines
    by_store = _latest_regular(weekly).filter(pl.col("recent") > 0).sort("price")
    past_half = pl.col("recent").cum_sum() * 2 >= pl.sum("recent")
    return by_store.group_by("item").agg(price.filter(past_half).first())


def _typical(price: pl.Expr) -> pl.Expr:
    """Pick a price that was really paid: the higher of two, and the middle one of three."""
    return price.quantile(_ABOVE_DISCOUNTS, "nearest")


def _priced_sales(lines: pl.DataFrame, calendar: Calendar) -> pl.DataFrame:
    """The `item`, `store`, `day`, `week` (0 is the last) and unit `price` of all but odd lines.

    A line is `recent` if it is within the last few weeks of its item's sales.
    """
    price = pl.col("price")
    weeks = calendar.days.select("day", week=pl.col("weeks_ago").floor().cast(pl.Int32))
    sales = (
        lines.select(
            "item", "store", pl.col("day").cast(pl.Int64), price=pl.col("amount") / pl.col("quantity")
        )
        .drop_nulls()
        .filter((price > 0) | (price.max().over("item") == 0))  # a gift has no price
    )
    second_highest = price.top_k(2).min().over("item")
    sales = sales.filter(price <= _ODD_RATIO * second_highest).join(weeks, on="day")
    return sales.with_columns(recent=pl.col("week") < pl.min("week").over("item") + _RECENT_WEEKS)


def _pool_thin_stores(sales: pl.DataFrame) -> pl.DataFrame:
    """Take as one the stores that did not sell an item in every recent week: each alone is out of date."""
    steady = (
        sales.filter("recent").group_by(_ITEM_STORE).agg(steady=pl.col("week").n_unique() == _RECENT_WEEKS)
    )
    store = pl.when("steady").then(pl.col("store").cast(pl.Int32)).otherwise(_POOLED)
    return sales.join(steady, on=_ITEM_STORE, how="left").with_columns(store=store).drop("steady")


def _latest_regular(weekly: pl.DataFrame) -> pl.DataFrame:
    """Reduce a `price` for each item, store and week with a sale to one for each item and store.

    It is the long-run price, moved to lie between the two highest of the latest weeks. So a rise counts once
    two weeks show it, and a cut once all of them do.
    """
    price = pl.col("price")
    highest_two = price.sort_by("week").head(_RECENT_WEEKS).top_k(2)
    by_store = weekly.group_by(_ITEM_STORE).agg(
        _typical(price),
        pl.sum("recent"),
        low=highest_two.min(),
        high=highest_two.max(),
    )
    return by_store.with_columns(price.clip("low", "high"))
