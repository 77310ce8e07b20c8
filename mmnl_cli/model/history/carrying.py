"""Joining the ledgers of two logs, which may overlap, without counting anything twice."""

from dataclasses import replace

import numpy as np
import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.model.history.ledger import Ledger, summed
from mmnl_cli.model.history.periods import DAY, by_period, long_enough

_PURCHASE = ["type", "item", "time"]


def carried_on(old: Ledger, new: Ledger) -> Ledger:
    """The ledger of one long log. Purchases of one item by one type at one time are the same in both.

    Raises:
        DataError: If one has dates and the other plain numbers.
    """
    if (old.period == DAY) != (new.period == DAY):
        old_kind, new_kind = ("dates", "plain numbers") if old.period == DAY else ("plain numbers", "dates")
        raise DataError(
            f"The log's times are {new_kind}, but the history in --init has {old_kind}. "
            "Write the times as before, or fit without --init."
        )
    items = pl.concat([old.items, new.items]).group_by("item")
    categorised = items.agg(pl.col("category").last(), pl.col("time").min())
    if new.last_time < old.last_time:
        old, new = new, old
    shared = old.purchases.join(new.purchases, on=_PURCHASE).select(
        *_PURCHASE, count=pl.min_horizontal("count", "count_right")
    )
    purchases = pl.concat([old.purchases, new.purchases]).group_by(_PURCHASE).agg(pl.col("count").max())
    period = long_enough(max(old.period, new.period), purchases["time"].to_numpy())
    # Two samples of the same visits need not keep the same ones, so only one sample can be used.
    kept = pl.lit(True) if shared.is_empty() else pl.col("time") < new.first_time
    joined = Ledger(
        period=period,
        purchases=purchases,
        expected_sales=_expected_sales(old, new, shared, categorised, period),
        visits=pl.concat([old.visits, new.visits]).unique(),
        sampled_visits=_added(old.sampled_visits.filter(kept), new.sampled_visits),
        other_visits=_added(old.other_visits.filter(kept), new.other_visits),
        items=categorised,
    )
    return replace(joined, other_visits=_added(joined.other_visits, _lost_visits(old, new, joined)))


def _added(visits: pl.DataFrame, more: pl.DataFrame) -> pl.DataFrame:
    return summed(pl.concat([visits, more]), "type", "time")


def _expected_sales(
    old: Ledger, new: Ledger, shared: pl.DataFrame, items: pl.DataFrame, period: float
) -> pl.DataFrame:
    """Join the expected sales, which are known by period only.

    Where the new log has all of a category's old purchases in a period, its figures replace the old ones.
    Elsewhere they are added, in proportion to the purchases that are new.
    """
    keys = ["category", "time"]

    def placed(frame: pl.DataFrame) -> pl.DataFrame:
        return by_period(frame, period).join(items.select("item", "category"), on="item")

    sources = {"old": old.purchases, "new": new.purchases, "shared": shared}
    sales = [placed(frame).select(*keys, pl.col("count").alias(name)) for name, frame in sources.items()]
    totals = pl.concat(sales, how="diagonal").group_by(keys).sum()
    replaced = pl.col("shared").is_close(pl.col("old"))
    old_share = pl.when(replaced).then(0.0).otherwise(1.0)
    new_share = pl.when(replaced).then(1.0).otherwise(1 - pl.col("shared") / pl.col("new"))
    parts = [
        placed(ledger.expected_sales).join(totals, on=keys).with_columns(pl.col("count") * share)
        for ledger, share in ((old, old_share), (new, new_share))
    ]
    return summed(pl.concat(parts), "item", "time")


def _lost_visits(old: Ledger, new: Ledger, joined: Ledger) -> pl.DataFrame:
    """The visits from before the new log that the old one dated later, and that `joined` so lacks.

    Both logs know a type's true number of visits before one that they share. For a type with no shared
    visit, all that is known is that its total cannot have fallen.
    """
    shared = old.visits.join(new.visits, on=["type", "time"]).group_by("type").agg(until=pl.col("time").min())
    types = old.other_visits.select("type").unique().join(shared, on="type", how="left").fill_null(np.inf)
    signed = pl.concat([old.own_visit_counts(), joined.own_visit_counts().with_columns(-pl.col("count"))])
    lost = summed(signed.join(types, on="type").filter(pl.col("time") < pl.col("until")), "type")
    just_before = np.nextafter(new.first_time, -np.inf)
    return lost.filter(pl.col("count") > 0).select("type", time=pl.lit(just_before), count="count")
