"""Launches and withdrawals, told from the silences before an item's first sale and after its last.

A slow seller's first sale is no launch: to start its shelf life there would make it look more popular than it
is. So a silence counts only if it is too long to be chance at the item's own rate. It is measured in
purchases of the items under study, so that days on which a store was shut or quiet say nothing.
"""

from dataclasses import dataclass

import polars as pl

from mmnl_cli.preparation.till.parts import in_parts
from mmnl_cli.preparation.till.sales_calendar import Calendar

_CHANCE = 1e-4  # a silence that is less likely than this has a cause
_ONE_VISIT = 10  # up to this many sales on an item's only day may be one customer's, and show no rate
_ALL_STORES = pl.lit(0, pl.UInt32)

# The silence after which an item is taken to be gone for good, and not merely out of stock.
_OUT_OF_STOCK_WEEKS = 3.0
_OUT_OF_STOCK_SHARE = 1 / 3  # of a short export, in place of that
_TIMES_LONGEST_PAUSE = 2.0  # for an item that has come back before
_OUT_OF_SEASON_WEEKS = 13.0  # enough, whatever its pauses


@dataclass(frozen=True)
class ShelfLives:
    """What the silences show. Days are numbered as by `read_till`, and items and stores are codes."""

    limits: pl.DataFrame  # store, item, start, end: its first and last day on offer; one of them may be null
    lone_sales: pl.DataFrame  # store, item, day: the purchases that alone put their own day within the limits
    launched: pl.Series  # items that no store had at first
    delisted: pl.Series  # items that no store has had for long


def shelf_lives(daily: pl.DataFrame, calendar: Calendar) -> ShelfLives:
    """Judge the silences in `daily`, which has the `sales` of each `store`, `item` and `day`.

    They are judged in each store, and in all together, which finds a launch in stores too thin to show it.
    """
    daily_overall = daily.group_by("item", "day").agg(pl.sum("sales")).with_columns(store=_ALL_STORES)
    in_store = pl.concat(_lives(stores) for stores in in_parts(daily, "store"))
    overall = _lives(daily_overall)

    lives = in_store.join(overall, on="item", suffix="_overall")
    limits = lives.select(
        "store",
        "item",
        start=pl.coalesce("start", "start_overall"),
        end=pl.coalesce("end", "end_overall"),
    )
    days_of_ended_items = daily_overall.join(overall.drop_nulls("end"), on="item", how="semi")
    return ShelfLives(
        limits=limits.filter(pl.col("start").is_not_null() | pl.col("end").is_not_null()),
        lone_sales=_lone_sales(lives),
        launched=overall.drop_nulls("start")["item"].sort(),
        delisted=_long_gone(days_of_ended_items, calendar),
    )


def no_longer_listed(spans: pl.DataFrame, calendar: Calendar) -> pl.Series:
    """The items that `spans`, with `item` and `end`, have long ceased to list in any store."""
    recent = calendar.days.filter(pl.col("weeks_ago") < _out_of_stock_weeks(calendar))
    ends = spans.group_by("item").agg(pl.max("end"))
    return ends.filter(pl.col("end") < recent["day"].min())["item"].sort()


def _out_of_stock_weeks(calendar: Calendar) -> float:
    return min(max(_OUT_OF_STOCK_SHARE * calendar.weeks, 1.0), _OUT_OF_STOCK_WEEKS)


def _long_gone(days: pl.DataFrame, calendar: Calendar) -> pl.Series:
    """Those of the `item`s, sold on these `day`s, that are absent too long to be out of stock."""
    age = pl.col("weeks_ago")
    longest_pause = (age.sort().diff().max() - calendar.day_in_weeks).fill_null(0)
    absences = (
        days.join(calendar.days, on="day")
        .group_by("item")
        .agg(absence=age.min(), longest_pause=longest_pause)
    )
    least = _out_of_stock_weeks(calendar)
    enough = (_TIMES_LONGEST_PAUSE * pl.col("longest_pause")).clip(least, _OUT_OF_SEASON_WEEKS)
    return absences.filter(pl.col("absence") >= enough)["item"].sort()


def _lives(daily: pl.DataFrame) -> pl.DataFrame:
    """Reduce the `sales` of each `store`, `item` and `day` to a row for each store and item.

    It has the `first` and `last` day with a sale, and `sales_on_first` and `sales_on_last`. `start` and `end`
    repeat those days where the silence beyond them is not chance, and are otherwise null.
    """
    # A store's traffic is its sales of all items: on a day, on earlier and later days, and in total.
    traffic = (
        daily.group_by("store", "day")
        .agg(traffic=pl.sum("sales"))
        .sort("day")
        .with_columns(
            earlier=(pl.col("traffic").cum_sum() - pl.col("traffic")).over("store"),
            later=(pl.col("traffic").cum_sum(reverse=True) - pl.col("traffic")).over("store"),
            total=pl.sum("traffic").over("store"),
            trading_day=pl.int_range(pl.len()).over("store"),
        )
    )
    # `before`, `during` and `after` divide that traffic at the item's first and last day.
    lives = (
        daily.join(traffic, on=["store", "day"])
        .with_columns(squares=pl.col("sales") ** 2 / pl.col("traffic"))
        .group_by("store", "item")
        .agg(
            pl.sum("sales", "squares"),
            first=pl.min("day"),
            last=pl.max("day"),
            sales_on_first=pl.col("sales").min_by("day"),
            sales_on_last=pl.col("sales").max_by("day"),
            before=pl.min("earlier"),
            after=pl.min("later"),
            total=pl.first("total"),
            days=pl.max("trading_day") - pl.min("trading_day") + 1,
        )
        .with_columns(during=pl.col("total") - pl.col("before") - pl.col("after"))
    )
    return lives.select(
        "store",
        "item",
        "first",
        "last",
        "sales_on_first",
        "sales_on_last",
        start=pl.when(_chance_of(pl.col("before")) < _CHANCE).then("first"),
        end=pl.when(_chance_of(pl.col("after")) < _CHANCE).then("last"),
    )


def _chance_of(silence: pl.Expr) -> pl.Expr:
    """The chance of a silence beyond a life, whose dispersion is Pearson's χ² over its days."""
    sales = pl.col("sales")
    during = pl.col("during")
    chi_squared = pl.col("squares") * during / sales - sales
    dispersion = chi_squared / (pl.col("days") - 1).clip(lower_bound=1)
    shows_a_rate = (pl.col("days") > 1) | (sales > _ONE_VISIT)
    return pl.when(shows_a_rate).then(chance_of_silence(silence, during, sales, dispersion)).otherwise(1.0)


def chance_of_silence(silence: pl.Expr, during: pl.Expr, sales: pl.Expr, dispersion: pl.Expr) -> pl.Expr:
    """The chance that an item on offer throughout would be in none of the `silence` purchases.

    One of its `sales` marks the edge of the silence. Each of the others would fall among the purchases
    `during` the rest of its life with the chance during / (during + silence). Sales that come in bursts, as
    under promotions, are less evidence: with a variance of φ times the mean, where φ is the `dispersion`, a
    negative binomial's chance of none is a Poisson's to the power log φ / (φ − 1).
    """
    evidence = pl.when(dispersion > 1.001).then(dispersion.log() / (dispersion - 1)).otherwise(1.0)
    return (during / (during + silence)) ** ((sales - 1) * evidence)


def _lone_sales(lives: pl.DataFrame) -> pl.DataFrame:
    """The `store`, `item` and `day` of each purchase without which a limit would leave out its day."""
    lone = []
    for edge, limit in [("first", "start"), ("last", "end")]:
        in_store = (pl.col(edge) == pl.col(limit)) & (pl.col(f"sales_on_{edge}") == 1)
        overall = (pl.col(edge) == pl.col(f"{limit}_overall")) & (pl.col(f"sales_on_{edge}_overall") == 1)
        lone.append(lives.filter(in_store | overall).select("store", "item", day=edge))
    return pl.concat(lone)
