"""What each store had on offer, and at what price, from its sales or from an availability table.

A shelf is a store at one moment: a period or a day. Offers are a row for each item on each shelf,
with `store`, `moment`, `item` and `price`. A price is the item's takings over its units in that store and
period, for chosen and unchosen items alike: the price on a customer's own receipt would give the choice away.
"""

import logging
from typing import Literal

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.logs.prepare.export import is_among
from mmnl_cli.logs.prepare.till import Till, TransactionOptions, code, day_number
from mmnl_cli.tables.cells.ids import natural_order
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.reading import read_table
from mmnl_cli.tables.sources import Source
from mmnl_cli.tables.table import Table

logger = logging.getLogger(__name__)

_PAIR = ["store", "item"]
_TOTALS = ["purchases", "units", "takings"]
_FOREVER = 1 << 40


def unit_price() -> pl.Expr:
    """From `takings` and `units`, rounded so that the order of a sum leaves no trace."""
    return (
        pl.when(pl.col("units") > 1e-9)
        .then((pl.col("takings") / pl.col("units")).round_sig_figs(9))
        .alias("price")
    )


def total_sales(purchases: pl.DataFrame) -> pl.DataFrame:
    """Purchases, units and takings of each item in each store and period."""
    totals = purchases.group_by(*_PAIR, "period").agg(
        pl.sum("units", "takings"), purchases=pl.len().cast(pl.Int64)
    )
    return totals.rename({"period": "moment"})


def sold_in_period(sales: pl.DataFrame) -> pl.DataFrame:
    """What sold in the shelf's own period, with the number of `purchases`."""
    return sales.with_columns(unit_price())


def sold_in_window(sales: pl.DataFrame, shelves: pl.DataFrame, days: int) -> pl.DataFrame:
    """What sold within `days` of the shelf's day, with the number of `purchases`."""
    running = sales.sort(*_PAIR, "moment").with_columns(pl.col(_TOTALS).cum_sum().over(_PAIR))
    # A sale vouches only for days that the one before it does not, so that no offer is made twice.
    start = pl.max_horizontal(pl.col("moment") - days, pl.col("moment").shift().over(_PAIR) + days + 1)
    offers = _cover(running.select(*_PAIR, start=start, end=pl.col("moment") + days), shelves)

    def total_until(shift: int) -> pl.DataFrame:
        until = offers.select(*_PAIR, pl.col("moment") + shift)
        return (
            until.join_asof(running, on="moment", by=_PAIR, check_sortedness=False)
            .select(_TOTALS)
            .fill_null(0)
        )

    return offers.hstack(total_until(days) - total_until(-days - 1)).with_columns(unit_price())


def within_limits(
    offers: pl.DataFrame, observations: pl.DataFrame, limits: pl.DataFrame
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Take items off the shelves before their `start` and after their `end`, which are days.

    A shelf is divided on each day on which that changes it. Returns the offers and the observations, in which
    `moment` is now the first day of such a part.
    """
    shelf = ["store", "moment"]
    limited = offers.select(*shelf, "item").join(limits, on=_PAIR)
    changes = pl.concat(
        [limited.select(*shelf, day="start"), limited.select(*shelf, day=pl.col("end") + 1)]
    ).drop_nulls()
    changes = changes.unique().select(*shelf, "day", change="day").sort("day")
    days = (
        observations.select(*shelf, "day")
        .unique()
        .sort("day")
        .join_asof(changes, on="day", by=shelf, check_sortedness=False)
        .select(*shelf, "day", part=pl.min("day").over(*shelf, "change"))
    )
    too_early = (pl.col("part") < pl.col("start")).fill_null(False)
    too_late = (pl.col("part") > pl.col("end")).fill_null(False)
    offers = (
        offers.lazy()
        .select(*shelf, "item", "price")
        .join(limits.lazy(), on=_PAIR, how="left")
        .join(days.lazy().select(*shelf, "part").unique(), on=shelf)
        .filter(~too_early & ~too_late)
        .select(*_PAIR, "price", moment="part")
        .collect(engine="streaming")
    )
    observations = observations.join(days, on=[*shelf, "day"]).with_columns(moment="part").drop("part")
    return offers, observations


def listed(spans: pl.DataFrame, till: Till, sales: pl.DataFrame, shelves: pl.DataFrame) -> pl.DataFrame:
    """What the availability table's `spans` list for each day."""
    # Where two rows cover a day, the one that began later sets the price.
    offers = _cover(spans.sort("start", "price"), shelves).unique([*_PAIR, "moment"], keep="last")
    periods = till.lines.select("period", moment="day").unique()
    paid = sales.select(*_PAIR, unit_price().alias("paid"), period="moment").drop_nulls().sort("period")
    usual = sales.group_by("item").agg(pl.sum("units", "takings")).select("item", unit_price().alias("usual"))
    offers = (
        offers.join(periods, on="moment")
        .sort("period")
        .join_asof(paid, on="period", by=_PAIR, strategy="nearest", check_sortedness=False)
        .join(usual, on="item", how="left")
    )
    return offers.select(*_PAIR, "moment", price=pl.coalesce("price", "paid", "usual"))


def _cover(spans: pl.DataFrame, shelves: pl.DataFrame) -> pl.DataFrame:
    """Repeat each span for each of its store's shelves from `start` to `end`."""
    shelves = shelves.sort("store", "moment").with_row_index("shelf")

    def nearest(edge: str, strategy: Literal["forward", "backward"]) -> pl.Series:
        edges = spans.select("store", moment=edge).with_row_index().sort("moment")
        found = edges.join_asof(shelves, on="moment", by="store", strategy=strategy, check_sortedness=False)
        return found.sort("index")["shelf"].cast(pl.Int64)

    covered = spans.drop("start", "end").with_columns(
        shelf=pl.int_ranges(nearest("start", "forward"), nearest("end", "backward") + 1)
    )
    covered = covered.explode("shelf", empty_as_null=False, keep_nulls=False)
    return covered.with_columns(moment=shelves["moment"].gather(covered["shelf"])).drop("shelf")


def read_spans(source: Source, till: Till, options: TransactionOptions) -> tuple[pl.DataFrame, pl.Series]:
    """The availability table, and item ids: the till's, then those never sold.

    The table has `store`, `item`, `price`, and the days `start` and `end`.
    """
    names = {
        "item": [options.item_col, "item"],
        "store": [options.store_col or "store", "store"],
        "start": ["start", "from", "start_date", "valid_from", "first_day"],
        "end": ["end", "to", "until", "end_date", "valid_to", "last_day"],
        "date": ["date", "day", options.time_col or "time"],
        "price": [options.price_col or "price", "price"],
        "category": [options.category_col or "category", "category"],
        "available": ["available"],
    }
    table = read_table(source, options.table, expect=[name for aliases in names.values() for name in aliases])
    found = {role: next(filter(table.has, aliases), None) for role, aliases in names.items()}
    used = {name_key(name) for name in found.values() if name}
    unused = [column for column in table.frame.columns if name_key(column) not in used]
    if unused and not (found["date"] or (found["start"] and found["end"])):
        logger.warning(
            "%s: these columns are not used: %s. If they hold dates, name them start and end, or date.",
            *(table.name, ", ".join(unused)),
        )
    if found["available"]:
        table = table.filter(table.flags(found["available"]))
    ids = table.ids(found["item"] or "item", among=till.items, allow_missing=False)
    items = pl.concat([till.items, _never_sold(table, ids, found["category"], till, options)])
    spans = pl.DataFrame({"item": ids}).select(
        item=code(pl.col("item"), items),
        start=_days(table, found["start"] or (None if found["end"] else found["date"]), till).fill_null(
            -_FOREVER
        ),
        end=_days(table, found["end"] or (None if found["start"] else found["date"]), till).fill_null(
            _FOREVER
        ),
        price=pl.lit(
            table.numbers(found["price"], allow_missing=True) if found["price"] else None, pl.Float64
        ),
    )
    table.refuse(
        spans["end"] < spans["start"], "the end is before the start", "Correct it, or check --date-order."
    )
    if found["store"] and till.by_store:
        stores = table.ids(found["store"], among=till.stores, allow_missing=False)
        spans = spans.with_columns(store=code(pl.lit(stores), till.stores))
    else:
        spans = spans.join(pl.select(store=pl.int_range(len(till.stores), dtype=pl.UInt32)), how="cross")
    return spans.drop_nulls(_PAIR), items


def _never_sold(
    table: Table, ids: pl.Series, category: str | None, till: Till, options: TransactionOptions
) -> pl.Series:
    """Listed items that nobody bought, where we can tell that they are among those under study."""
    if options.top is not None or (options.categories and category is None):
        return till.items.clear()
    if options.categories and category is not None:
        ids = ids.filter(is_among(table.ids(category), options.categories))
    return natural_order(ids.filter(~ids.is_in(till.items.implode())))


def _days(table: Table, column: str | None, till: Till) -> pl.Expr:
    if column is None or (times := table.times(column, local=True)).is_null().all():
        return pl.lit(None, pl.Int64)
    if times.dtype.is_temporal() != till.dated:
        raise DataError(
            f"{table.name}: of '{column}' and the till's times, only one holds dates. Write both alike."
        )
    return day_number(pl.lit(times), dated=till.dated)
