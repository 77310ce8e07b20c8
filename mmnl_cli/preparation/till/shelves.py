"""What each store had on offer, and at what price, from its sales or from an availability table.

A shelf is a store at one moment: a period or a day. Offers are a row for each item on each shelf,
with `store`, `moment`, `item` and `price`. A price is the item's takings over its units in that store and
period, for chosen and unchosen items alike: the price on a customer's own receipt would give the choice away.
"""

from typing import Literal

import polars as pl

from mmnl_cli.preparation.till.parts import in_parts

SHELF = ["store", "moment"]
CATEGORY_SHELF = [*SHELF, "category"]  # where each category is a choice of its own
_STORE_ITEM = ["store", "item"]
_TOTALS = ["purchases", "units", "takings"]


def _unit_price() -> pl.Expr:
    """`price` from `takings` and `units`, rounded so that the order of a sum leaves no trace."""
    price = (pl.col("takings") / pl.col("units")).round_sig_figs(9)
    return pl.when(pl.col("units") > 1e-9).then(price).alias("price")


def distinct(observations: pl.DataFrame, *columns: str) -> pl.DataFrame:
    """Each combination of values that the observations have in these columns."""
    return observations.lazy().select(columns).unique().collect(engine="streaming")


def sold_in_period(sales: pl.DataFrame) -> pl.DataFrame:
    """Return offers of what sold in each shelf's own period, with the number of `purchases`."""
    return sales.with_columns(_unit_price())


def sold_in_window(sales: pl.DataFrame, shelves: pl.DataFrame, days: int) -> pl.DataFrame:
    """Return offers of what sold within `days` of each shelf's day, with the number of `purchases`.

    `sales` is as in `Purchases`, and `shelves` has a `store` and a `moment` for each shelf.
    """
    running = sales.sort(*_STORE_ITEM, "moment").with_columns(pl.col(_TOTALS).cum_sum().over(_STORE_ITEM))
    # A sale vouches only for days that the one before it does not, so that no offer is made twice.
    previous_end = pl.col("moment").shift().over(_STORE_ITEM) + days
    start = pl.max_horizontal(pl.col("moment") - days, previous_end + 1)
    offers = _cover(running.select(*_STORE_ITEM, start=start, end=pl.col("moment") + days), shelves)

    def total_until(shift: int) -> pl.DataFrame:
        until = offers.select(*_STORE_ITEM, pl.col("moment") + shift)
        return (
            until.join_asof(running, on="moment", by=_STORE_ITEM, check_sortedness=False)
            .select(_TOTALS)
            .fill_null(0)
        )

    return offers.hstack(total_until(days) - total_until(-days - 1)).with_columns(_unit_price())


def within_limits(
    offers: pl.DataFrame, observations: pl.DataFrame, limits: pl.DataFrame
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Take items off the shelves before their `start` and after their `end`, which are days.

    A shelf is divided on each day on which that changes it. Returns the offers and the observations, in which
    `moment` is now the first day of such a part.
    """
    limited = offers.select(*SHELF, "item").join(limits, on=_STORE_ITEM)
    arrivals = limited.select(*SHELF, day="start")
    departures = limited.select(*SHELF, day=pl.col("end") + 1)
    changes = pl.concat([arrivals, departures]).drop_nulls().unique()
    changes = changes.select(*SHELF, "day", change="day").sort("day")
    # The days of a shelf that follow the same change are one part of it.
    days = (
        distinct(observations, *SHELF, "day")
        .sort("day")
        .join_asof(changes, on="day", by=SHELF, check_sortedness=False)
        .select(*SHELF, "day", part=pl.min("day").over(*SHELF, "change"))
    )
    too_early = (pl.col("part") < pl.col("start")).fill_null(False)
    too_late = (pl.col("part") > pl.col("end")).fill_null(False)
    offers = (
        offers.lazy()
        .select(*SHELF, "item", "price")
        .join(limits.lazy(), on=_STORE_ITEM, how="left")
        .join(days.lazy().select(*SHELF, "part").unique(), on=SHELF)
        .filter(~too_early & ~too_late)
        .select(*_STORE_ITEM, "price", moment="part")
        .collect(engine="streaming")
    )
    moved = [part.join(days, on=[*SHELF, "day"]) for part in in_parts(observations, "day")]
    return offers, pl.concat(moved, rechunk=False).with_columns(moment="part").drop("part")


def listed_offers(
    spans: pl.DataFrame, periods: pl.DataFrame, sales: pl.DataFrame, shelves: pl.DataFrame
) -> pl.DataFrame:
    """Return offers of what the availability table's `spans` list for each shelf's day.

    The price is the table's; or else what was paid in the store's nearest period; or else the item's average.
    """
    # Where two rows cover a day, the one that began later sets the price.
    offers = _cover(spans.sort("start", "price"), shelves).unique([*_STORE_ITEM, "moment"], keep="last")
    paid = (
        sales.select(*_STORE_ITEM, _unit_price().alias("paid"), period="moment").drop_nulls().sort("period")
    )
    usual = (
        sales.group_by("item").agg(pl.sum("units", "takings")).select("item", _unit_price().alias("usual"))
    )
    offers = (
        offers.join(periods, on="moment")
        .sort("period")
        .join_asof(paid, on="period", by=_STORE_ITEM, strategy="nearest", check_sortedness=False)
        .join(usual, on="item", how="left")
    )
    return offers.select(*_STORE_ITEM, "moment", price=pl.coalesce("price", "paid", "usual"))


def _cover(spans: pl.DataFrame, shelves: pl.DataFrame) -> pl.DataFrame:
    """Repeat each span for each of its store's shelves from `start` to `end`."""
    shelves = shelves.sort(SHELF).with_row_index("shelf")

    def nearest(edge: str, strategy: Literal["forward", "backward"]) -> pl.Series:
        edges = spans.select("store", moment=edge).with_row_index().sort("moment")
        found = edges.join_asof(shelves, on="moment", by="store", strategy=strategy, check_sortedness=False)
        return found.sort("index")["shelf"].cast(pl.Int64)

    first_shelf = nearest("start", "forward")
    last_shelf = nearest("end", "backward")
    covered = spans.drop("start", "end").with_columns(shelf=pl.int_ranges(first_shelf, last_shelf + 1))
    covered = covered.explode("shelf", empty_as_null=False, keep_nulls=False)
    return covered.with_columns(moment=shelves["moment"].gather(covered["shelf"])).drop("shelf")
