"""Giving up on items that have not sold for long, though the test of silences cannot show them to be gone.

That test can never delist a slow seller, nor a seasonal item whose few sales came in a burst.
"""

from dataclasses import replace

import polars as pl

from mmnl_cli.preparation.till.sales_calendar import Calendar
from mmnl_cli.preparation.till.shelf_life import ShelfLives

_DORMANT_WEEKS = 8.0
_USUAL_WAITS = 0.99  # this quantile of the waits between an item's sales, in place of that if it is longer

# Half the wait is enough for an item that had this many sales, and at their pace has missed this many.
_STEADY_SALES = 5
_MISSED_SALES = 7


def until_delisted(lives: ShelfLives, daily: pl.DataFrame, calendar: Calendar) -> ShelfLives:
    """Delist the dormant items too, and end an item's life in all stores only if it is delisted.

    So what is on offer at the end is what is for sale. `daily` is as in `Purchases`.
    """
    dormant = _dormant(daily, calendar)
    delisted = pl.concat([lives.delisted, dormant["item"]]).unique().sort()
    last_sales = daily.group_by("item").agg(last_sale=pl.max("day"))
    is_listed = ~pl.col("item").is_in(delisted.implode())
    may_return = is_listed & (pl.col("end") == pl.col("last_sale"))
    limits = (
        daily.select("store", "item")
        .unique()
        .join(lives.limits, on=["store", "item"], how="left")
        .join(last_sales, on="item")
        .join(dormant, on="item", how="left")
        .select("store", "item", "start", end=pl.coalesce(pl.when(~may_return).then("end"), "given_up"))
        .filter(pl.col("start").is_not_null() | pl.col("end").is_not_null())
    )
    return replace(lives, limits=limits, delisted=delisted)


def _dormant(daily: pl.DataFrame, calendar: Calendar) -> pl.DataFrame:
    """Each dormant `item`, and the day on which it is `given_up`."""
    age = pl.col("weeks_ago")
    sold = daily.group_by("item", "day").agg(pl.sum("sales")).join(calendar.days, on="day").sort(age)
    usual_wait = sold.select(age.diff().over("item").quantile(_USUAL_WAITS)).item()
    longest_wait = max(_DORMANT_WEEKS, usual_wait or 0)

    sales = pl.sum("sales")
    silence = age.min()
    weeks_selling = age.max() - silence
    is_overdue = (sales >= _STEADY_SALES) & ((sales - 1) * silence > _MISSED_SALES * weeks_selling)
    wait = pl.when(is_overdue).then(longest_wait / 2).otherwise(longest_wait)
    ends = sold.group_by("item").agg(weeks_ago=silence - wait).filter(age >= 0).sort(age)
    ends = ends.join_asof(calendar.days.sort(age), on="weeks_ago", strategy="forward")
    return ends.select("item", given_up="day")
