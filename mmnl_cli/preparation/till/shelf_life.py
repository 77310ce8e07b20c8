"""When an item is off the shelf, told from gaps in its sales: launches, withdrawals, sell-outs, clearances.

A slow seller's first sale is no launch: to start its shelf life there would make it look more popular than it
is. Likewise an item stays on offer between sales unless the evidence is clear. Otherwise shelves would be
fuller on busy days, and a wider range would seem to bring buyers.

So a gap counts only if it is too long to be chance at the item's own rate. It is measured in purchases of the
items under study, so that days on which a store was shut or quiet say nothing.
"""

from dataclasses import dataclass, replace
from typing import Self

import polars as pl

from mmnl_cli.preparation.catalogue import STORE_ITEM
from mmnl_cli.preparation.partitions import in_parts
from mmnl_cli.preparation.periods import week_numbers
from mmnl_cli.preparation.till.shelf_prices import at_day

_DAYS_A_WEEK = 7
_SHORT_EXPORT_WEEKS = 14  # plain numbers are taken to span at least so many, if there are enough of them

_SIGNIFICANCE = 1e-4  # a gap that is less likely than this has a cause
_ONE_VISIT = 10  # up to this many sales on an item's only day may be one customer's, and show no rate
_ALL_STORES = pl.lit(0, pl.UInt32)

# The gap after which an item is taken to be gone for good, and not merely out of stock.
_OUT_OF_STOCK_WEEKS = 3.0
_OUT_OF_STOCK_SHARE = 1 / 3  # of a short export, in place of that
_TIMES_LONGEST_PAUSE = 2.0  # for an item that has come back before
_OUT_OF_SEASON_WEEKS = 13.0  # enough, whatever its pauses

_DORMANT_WEEKS = 8.0
_USUAL_WAITS = 0.99  # this quantile of the waits between an item's sales, in place of that if it is longer

# Half the wait is enough for an item that had this many sales, and at their pace has missed this many.
_STEADY_SALES = 5
_MISSED_SALES = 7

_FALSE_DISCOVERY_RATE = 0.25  # among the promotions that are taken to have sold out
_MIN_SALES = 10  # that show a rate
_SEASON_DAYS = 28

_PROMOTION = 0.95  # times the item's highest price, or less
_MARKDOWN = 0.8  # times the full price, or less
_DEEP_MARKDOWN = 2 / 3
_SHORTEST_CLEARANCE = 2.0  # weeks, for an item that still sells


@dataclass(frozen=True)
class SalesCalendar:
    """The days with a sale, on a scale of weeks."""

    days: pl.DataFrame  # day, and weeks_ago: 0 on the last
    day_in_weeks: float  # the length of one day
    weeks: float  # the length of the export

    @classmethod
    def of(cls, days: pl.Series, *, dated: bool) -> Self:
        """Make the calendar from each line's day number.

        Plain numbers do not say whether they count days or weeks, and may jump, as from 202552 to 202601.
        They are counted off in order: a few stand for a week each, and many for as little as a day.
        """
        days = days.unique().drop_nulls().cast(pl.Int64).sort(descending=True)
        if dated:
            days_ago = days[0] - days
            per_week = _DAYS_A_WEEK
        else:
            days_ago = pl.int_range(len(days), eager=True)
            per_week = min(max(len(days) // _SHORT_EXPORT_WEEKS, 1), _DAYS_A_WEEK)
        # Rounded, so that whole weeks are whole numbers.
        weeks_ago = (days_ago / per_week).round(9)
        frame = pl.DataFrame({"day": days, "weeks_ago": weeks_ago})
        return cls(frame, day_in_weeks=1 / per_week, weeks=(days_ago[-1] + 1) / per_week)


@dataclass(frozen=True)
class ShelfLives:
    """What the gaps show. Days are numbered as by `read_lines`, and items and stores are codes."""

    limits: pl.DataFrame  # store, item, start, end: its first and last day on offer; one of them may be null
    lone_sales: pl.DataFrame  # store, item, day: the purchases that alone put their own day within the limits
    launched: pl.Series  # items that no store had at first
    delisted: pl.Series  # items that no store has had for long


def shelf_lives(daily: pl.DataFrame, calendar: SalesCalendar) -> ShelfLives:
    """Judge the gaps in `daily`, which has the `sales` of each `store`, `item` and `day`.

    They are judged in each store, and in all together, which finds a launch in stores too thin to show it.
    """
    daily_overall = daily.group_by("item", "day").agg(pl.sum("sales")).with_columns(store=_ALL_STORES)
    in_store = pl.concat(_lives(stores) for stores in in_parts(daily, "store"))
    overall = _lives(daily_overall)

    lives = in_store.join(overall, on="item", suffix="_overall")
    limits = lives.select(
        *STORE_ITEM, start=pl.coalesce("start", "start_overall"), end=pl.coalesce("end", "end_overall")
    )
    days_of_ended_items = daily_overall.join(overall.drop_nulls("end"), on="item", how="semi")
    return ShelfLives(
        limits=limits.filter(pl.col("start").is_not_null() | pl.col("end").is_not_null()),
        lone_sales=_lone_sales(lives),
        launched=overall.drop_nulls("start")["item"].sort(),
        delisted=_delisted_items(days_of_ended_items, calendar),
    )


def no_longer_listed(spans: pl.DataFrame, calendar: SalesCalendar) -> pl.Series:
    """Return the items that `spans`, with `item` and `end`, have long ceased to list in any store."""
    recent = calendar.days.filter(pl.col("weeks_ago") < _out_of_stock_weeks(calendar))
    ends = spans.group_by("item").agg(pl.max("end"))
    return ends.filter(pl.col("end") < recent["day"].min())["item"].sort()


def _out_of_stock_weeks(calendar: SalesCalendar) -> float:
    return min(max(_OUT_OF_STOCK_SHARE * calendar.weeks, 1.0), _OUT_OF_STOCK_WEEKS)


def _delisted_items(days: pl.DataFrame, calendar: SalesCalendar) -> pl.Series:
    """Return the `item`s, sold on these `day`s, that are absent too long to be out of stock."""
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
    repeat those days where the gap beyond them is not chance, and are otherwise null.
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
        *STORE_ITEM,
        "first",
        "last",
        "sales_on_first",
        "sales_on_last",
        start=pl.when(_chance_of_edge_gap(pl.col("before")) < _SIGNIFICANCE).then("first"),
        end=pl.when(_chance_of_edge_gap(pl.col("after")) < _SIGNIFICANCE).then("last"),
    )


def _chance_of_edge_gap(gap: pl.Expr) -> pl.Expr:
    """Return the chance of a gap beyond a life, whose dispersion is Pearson's χ² over its days."""
    sales = pl.col("sales")
    during = pl.col("during")
    chi_squared = pl.col("squares") * during / sales - sales
    dispersion = chi_squared / (pl.col("days") - 1).clip(lower_bound=1)
    shows_a_rate = (pl.col("days") > 1) | (sales > _ONE_VISIT)
    return pl.when(shows_a_rate).then(chance_of_gap(gap, during, sales, dispersion)).otherwise(1.0)


def chance_of_gap(gap: pl.Expr, during: pl.Expr, sales: pl.Expr, dispersion: pl.Expr) -> pl.Expr:
    """Return the chance that an item on offer throughout would be in none of the `gap` purchases.

    One of its `sales` marks the edge of the gap. Each of the others would fall among the purchases
    `during` the rest of its life with the chance during / (during + gap). Sales that come in bursts, as
    under promotions, are less evidence: with a variance of φ times the mean, where φ is the `dispersion`, a
    negative binomial's chance of none is a Poisson's to the power log φ / (φ − 1).
    """
    evidence = pl.when(dispersion > 1.001).then(dispersion.log() / (dispersion - 1)).otherwise(1.0)
    return (during / (during + gap)) ** ((sales - 1) * evidence)


def _lone_sales(lives: pl.DataFrame) -> pl.DataFrame:
    """Return the `store`, `item` and `day` of each purchase that alone puts its day within a limit."""
    lone = []
    for edge, limit in [("first", "start"), ("last", "end")]:
        in_store = (pl.col(edge) == pl.col(limit)) & (pl.col(f"sales_on_{edge}") == 1)
        overall = (pl.col(edge) == pl.col(f"{limit}_overall")) & (pl.col(f"sales_on_{edge}_overall") == 1)
        lone.append(lives.filter(in_store | overall).select("store", "item", day=edge))
    return pl.concat(lone)


# Dormant items. The test of gaps can never delist a slow seller, nor one whose sales came in a burst.


def until_delisted(lives: ShelfLives, daily: pl.DataFrame, calendar: SalesCalendar) -> ShelfLives:
    """Delist the dormant items too, and end an item's life in all stores only if it is delisted.

    So what is on offer at the end is what is for sale. `daily` is as in `Baskets`.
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


def _dormant(daily: pl.DataFrame, calendar: SalesCalendar) -> pl.DataFrame:
    """Return each dormant `item`, and the day on which it is `given_up`."""
    age = pl.col("weeks_ago")
    sold = daily.group_by("item", "day").agg(pl.sum("sales")).join(calendar.days, on="day").sort(age)
    usual_wait = sold.select(age.diff().over("item").quantile(_USUAL_WAITS)).item()
    longest_wait = max(_DORMANT_WEEKS, usual_wait or 0)

    sales = pl.sum("sales")
    gap = age.min()
    weeks_selling = age.max() - gap
    is_overdue = (sales >= _STEADY_SALES) & ((sales - 1) * gap > _MISSED_SALES * weeks_selling)
    wait = pl.when(is_overdue).then(longest_wait / 2).otherwise(longest_wait)
    ends = sold.group_by("item").agg(weeks_ago=gap - wait).filter(age >= 0).sort(age)
    ends = ends.join_asof(calendar.days.sort(age), on="weeks_ago", strategy="forward")
    return ends.select("item", given_up="day")


# Sell-outs and clearances. `daily` and `traffic` are as in `Baskets`, and `steps` as in `ShelfPrices`.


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
    ranges = daily.group_by(STORE_ITEM).agg(pl.sum("sales"))
    busiest = ranges.sort("sales", "store").unique("item", keep="last")
    overall = _long_pauses(
        daily.group_by("item", "day").agg(pl.sum("sales")).with_columns(store=0),
        steps.join(busiest, on=STORE_ITEM, how="semi").with_columns(store=0).sort("day"),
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
    is_clear = pl.col("chance") < _SIGNIFICANCE
    parts = []
    for items in in_parts(daily, "item"):
        items = items.filter(pl.sum("sales").over(STORE_ITEM) >= _MIN_SALES)
        spells = _spells(at_day(items, steps), steps, traffic).with_columns(**keys)
        spells = spells.join(seasons, on=list(keys), how="left").join(
            _rates(spells), on=[*STORE_ITEM, "price"], nulls_equal=True
        )
        parts.append(spells.with_columns(chance=chance).filter(is_clear | pl.col("is_tail")))
    pauses = pl.concat(parts)

    of_promotion = pl.when("is_tail").then("chance")
    allowed = _FALSE_DISCOVERY_RATE * of_promotion.rank("max") / of_promotion.count()
    threshold = of_promotion.filter(of_promotion <= allowed).max().over("category")
    return pauses.filter(is_clear | (of_promotion <= threshold)).select(*STORE_ITEM, "start", "end")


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
    lives = daily.group_by(STORE_ITEM).agg(first=pl.min("day"), last=pl.max("day"))
    changes = steps.join(lives, on=STORE_ITEM).filter(pl.col("day").is_between("first", "last"))
    changes = changes.join(daily, on=[*STORE_ITEM, "day"], how="anti").select(steps.columns)
    spells = (
        pl.concat([daily, changes], how="diagonal").with_columns(pl.col("sales").fill_null(0)).sort("day")
    )
    spells = spells.join_asof(traffic, on="day", by="store", strategy="forward", check_sortedness=False)
    sold = pl.col("sales") > 0
    selling = pl.when(sold).then("traffic").otherwise(0)
    spells = spells.with_columns(
        pl.col("day", "price", "earlier").shift(-1).over(STORE_ITEM).name.prefix("next_")
    )
    length = (pl.col("next_earlier") - pl.col("earlier")).fill_null(selling)
    is_promoted = pl.col("price") <= _PROMOTION * pl.max("price").over(STORE_ITEM)
    day, next_day = pl.col("day"), pl.col("next_day")
    ends_a_week = (next_day - day < 7) & (week_numbers(next_day) > week_numbers(day))
    return spells.with_columns(
        start=day + sold,
        end=next_day - 1,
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
    rates = spells.group_by(*STORE_ITEM, "price").agg(
        pl.sum("selling", "squares"), days=pl.count("selling"), sold=pl.sum("sales"), during=pl.sum("length")
    )
    chi_squared = (pl.col("squares") * pl.col("selling") / pl.col("sold") - pl.col("sold")).fill_nan(0)
    degrees = (pl.col("days").clip(lower_bound=1) - 1).sum().clip(lower_bound=1)
    return rates.sort("price", descending=True).select(
        *STORE_ITEM,
        "price",
        "sold",
        "during",
        pl.col("sold", "during").cum_sum().over(STORE_ITEM).name.suffix("_dearer"),
        dispersion=(chi_squared.sum() / degrees).over(STORE_ITEM),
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
        & (pl.col("sales") >= _MIN_SALES)
        & (pl.col("takings") / weeks < pl.col("takings_early") / (pl.col("weeks_ago_early") - age))
    )
    items = late.join(early, on="item", suffix="_early")
    return (
        items.filter(pl.col("item").is_in(delisted.implode()) | is_dying).select("item", "start").sort("item")
    )
