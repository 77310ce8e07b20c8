"""The days on which an item is left off the shelf in mid-life or at its end: sell-outs and clearances.

Both take `daily` and `traffic` as in `Baskets`, and `steps` as in `ShelfPrices`. An item stays on offer
unless the evidence is clear. Otherwise shelves would be fuller on busy days, and a wider range would seem to
bring buyers.
"""

import polars as pl

from mmnl_cli.preparation.till.shelf_life import CHANCE, SalesCalendar, chance_of_gap
from mmnl_cli.preparation.till.shelf_prices import at_day
from mmnl_cli.preparation.till.till_lines import in_parts

_STORE_ITEM = ["store", "item"]
_FALSE_DISCOVERIES = 0.25  # among the promotions that are taken to have sold out
_FEWEST_SALES = 10  # that show a rate
_SEASON_DAYS = 28

_PROMOTION = 0.95  # times the item's highest price, or less
_MARKDOWN = 0.8  # times the full price, or less
_DEEP_MARKDOWN = 2 / 3
_SHORTEST_CLEARANCE = 2.0  # weeks, for an item that still sells


def sell_outs(
    daily: pl.DataFrame, steps: pl.DataFrame, traffic: pl.DataFrame, categories: pl.Series
) -> pl.DataFrame:
    """Return the `store`, `item`, `start` and `end` of each time out of stock. Items have the `categories`.

    Pauses are judged in each store, and in all together at the prices of the one that sells most.
    """
    category = pl.lit(categories.fill_null("").rank("dense")).gather("item")
    in_store = _long_pauses(daily, steps, traffic, category)
    if traffic["store"].n_unique() == 1:
        return in_store
    ranges = daily.group_by(_STORE_ITEM).agg(pl.sum("sales"))
    busiest = ranges.sort("sales", "store").unique("item", keep="last")
    overall = _long_pauses(
        daily.group_by("item", "day").agg(pl.sum("sales")).with_columns(store=0),
        steps.join(busiest, on=_STORE_ITEM, how="semi").with_columns(store=0).sort("day"),
        traffic.group_by("day").agg(pl.sum("traffic")).with_columns(store=0),
        category,
    )
    return pl.concat([in_store, ranges.join(overall, on="item").select(in_store.columns)])


def _long_pauses(
    daily: pl.DataFrame, steps: pl.DataFrame, traffic: pl.DataFrame, category: pl.Expr
) -> pl.DataFrame:
    """Return the pauses between sales that are too long for chance, at the item's rate for that price.

    A promotion's last days need less evidence where many are empty, by Benjamini and Hochberg's procedure.
    """
    keys = {"category": category, "season": pl.col("day") // _SEASON_DAYS}
    seasons = _seasons(daily.with_columns(**keys), traffic.with_columns(season=keys["season"]))
    earlier = pl.col("traffic").cum_sum() - pl.col("traffic")
    traffic = traffic.sort("day").with_columns(earlier=earlier.over("store"))
    chance = pl.min_horizontal(
        _chance_of_pause("sold", "during"), _chance_of_pause("sold_dearer", "during_dearer")
    )
    is_clear = pl.col("chance") < CHANCE
    parts = []
    for items in in_parts(daily, "item"):
        items = items.filter(pl.sum("sales").over(_STORE_ITEM) >= _FEWEST_SALES)
        spells = _spells(at_day(items, steps), steps, traffic).with_columns(**keys)
        spells = spells.join(seasons, on=list(keys), how="left").join(
            _rates(spells), on=[*_STORE_ITEM, "price"], nulls_equal=True
        )
        parts.append(spells.with_columns(chance=chance).filter(is_clear | pl.col("is_tail")))
    pauses = pl.concat(parts)

    of_promotion = pl.when("is_tail").then("chance")
    allowed = _FALSE_DISCOVERIES * of_promotion.rank("max") / of_promotion.count()
    threshold = of_promotion.filter(of_promotion <= allowed).max().over("category")
    return pauses.filter(is_clear | (of_promotion <= threshold)).select(*_STORE_ITEM, "start", "end")


def _chance_of_pause(sold: str, during: str) -> pl.Expr:
    gap = pl.col("gap") * pl.col("demand").fill_null(1)
    chance = chance_of_gap(gap, pl.col(during) - pl.col("gap"), pl.col(sold), pl.col("dispersion"))
    return pl.when(gap > 0, pl.col(sold) > 1).then(chance).otherwise(1)


def _seasons(daily: pl.DataFrame, traffic: pl.DataFrame) -> pl.DataFrame:
    """Return the `demand` for each `category` in each `season`, as a share of its usual and at most 1."""
    sales = daily.group_by("category", "season").agg(pl.sum("sales"))
    sales = sales.join(traffic.group_by("season").agg(pl.sum("traffic")), on="season")
    demand = pl.col("sales") / pl.col("traffic") / (pl.sum("sales") / pl.sum("traffic")).over("category")
    return sales.select("category", "season", demand=demand.clip(upper_bound=1))


def _spells(daily: pl.DataFrame, steps: pl.DataFrame, traffic: pl.DataFrame) -> pl.DataFrame:
    """Cut the time from each item's first sale to its last at each `day` with a sale or a new price.

    From `start` to `end` of a spell nothing sold. The store's traffic then is the `gap`, and with that of a
    first day that has `sales` it is the `length`. A spell `is_tail` if it ends a promotion, or a week of one.
    """
    lives = daily.group_by(_STORE_ITEM).agg(first=pl.min("day"), last=pl.max("day"))
    changes = steps.join(lives, on=_STORE_ITEM).filter(pl.col("day").is_between("first", "last"))
    changes = changes.join(daily, on=[*_STORE_ITEM, "day"], how="anti").select(steps.columns)
    spells = (
        pl.concat([daily, changes], how="diagonal").with_columns(pl.col("sales").fill_null(0)).sort("day")
    )
    spells = spells.join_asof(traffic, on="day", by="store", strategy="forward", check_sortedness=False)
    sold = pl.col("sales") > 0
    selling = pl.when(sold).then("traffic").otherwise(0)
    spells = spells.with_columns(
        pl.col("day", "price", "earlier").shift(-1).over(_STORE_ITEM).name.prefix("next_")
    )
    length = (pl.col("next_earlier") - pl.col("earlier")).fill_null(selling)
    is_promoted = pl.col("price") <= _PROMOTION * pl.max("price").over(_STORE_ITEM)
    ends_a_week = (pl.col("next_day") - pl.col("day") < 7) & (
        (pl.col("next_day") + 3) % 7 < (pl.col("day") + 3) % 7
    )
    return spells.with_columns(
        start=pl.col("day") + sold,
        end=pl.col("next_day") - 1,
        length=length,
        gap=length - selling,
        is_tail=is_promoted & ((pl.col("price") < pl.col("next_price")) | ends_a_week),
    )


def _rates(spells: pl.DataFrame) -> pl.DataFrame:
    """Return what an item `sold` at each price `during` how much traffic, and the same at that or a dearer.

    Its `dispersion` is measured on the days with a sale, since a pause would itself pass for a burst.
    """
    selling = pl.when(pl.col("sales") > 0).then("traffic")
    spells = spells.with_columns(selling=selling, squares=pl.col("sales") ** 2 / selling)
    rates = spells.group_by(*_STORE_ITEM, "price").agg(
        pl.sum("selling", "squares"), days=pl.count("selling"), sold=pl.sum("sales"), during=pl.sum("length")
    )
    chi_squared = (pl.col("squares") * pl.col("selling") / pl.col("sold") - pl.col("sold")).fill_nan(0)
    freedom = (pl.col("days").clip(lower_bound=1) - 1).sum().clip(lower_bound=1)
    return rates.sort("price", descending=True).select(
        *_STORE_ITEM,
        "price",
        "sold",
        "during",
        pl.col("sold", "during").cum_sum().over(_STORE_ITEM).name.suffix("_dearer"),
        dispersion=(chi_squared.sum() / freedom).over(_STORE_ITEM),
    )


def clearances(
    daily: pl.DataFrame, steps: pl.DataFrame, delisted: pl.Series, calendar: SalesCalendar
) -> pl.DataFrame:
    """Return each `item` whose life ends in a markdown, and the day on which that may `start`.

    An item that is not yet `delisted` is dying if it has been far cheaper than ever for weeks, and yet takes
    less money than before.
    """
    price, age = pl.col("price"), pl.col("weeks_ago")
    days = (
        at_day(daily, steps)
        .group_by("item", "day")
        .agg(pl.sum("sales"), price.median())
        .join(calendar.days, on="day")
    )
    days = days.with_columns(full=price.quantile(0.9).over("item"), takings=price * pl.col("sales"))
    last_at_full = pl.when(price > _MARKDOWN * pl.col("full")).then("day").max().over("item")
    days = days.with_columns(start=last_at_full + 1, is_late=pl.col("day") > last_at_full)
    summary = [pl.first("start", "full"), pl.sum("sales", "takings"), price.min(), age.max()]
    late = days.filter("is_late").group_by("item").agg(summary)
    early = days.filter(~pl.col("is_late")).group_by("item").agg(summary)

    weeks = age + calendar.day_in_weeks
    is_dying = (
        (price <= _DEEP_MARKDOWN * pl.col("full"))
        & (price < pl.col("price_early"))
        & (weeks >= _SHORTEST_CLEARANCE)
        & (pl.col("sales") >= _FEWEST_SALES)
        & (pl.col("takings") / weeks < pl.col("takings_early") / (pl.col("weeks_ago_early") - age))
    )
    items = late.join(early, on="item", suffix="_early")
    return (
        items.filter(pl.col("item").is_in(delisted.implode()) | is_dying).select("item", "start").sort("item")
    )
