"""Rows for the visits that bought nothing in a category: all of them, or a sample.

If every purchase is kept, and a no purchase with the chance π, what remains is the same logit with −log π
added to every item's utility (Manski and Lerman, 1977; McFadden, 1978). That is the row's `sampling_offset`.
The chance may differ from row to row, so long as it does not depend on what that row chose.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.messages import counted, report_progress
from mmnl_cli.preparation.till.lines import Till
from mmnl_cli.preparation.till.options import TransactionOptions
from mmnl_cli.preparation.till.shelves import CATEGORY_SHELF, SHELF
from mmnl_cli.preparation.till.size import check_no_purchases

logger = logging.getLogger(__name__)

_OCCASION = ["visit", "category"]  # one chance to buy


@dataclass(frozen=True)
class Traffic:
    """Who passed each category's shelves. Where it had nothing on offer there is no shelf, and no choice.

    The visits to a shelf are a run of rows, so they can be counted and drawn without being listed.
    """

    visits: pl.DataFrame  # visit, type, store, moment; in order of store and moment
    shelves: pl.DataFrame  # store, moment, category, size, the `first` of its `visits`, and `no_purchases`
    bought: pl.DataFrame  # visit, category

    @classmethod
    def of(cls, visits: pl.DataFrame, shelves: pl.DataFrame, bought: pl.DataFrame) -> Self:
        """Count the visits to `shelves`, which have a store, moment, category and size."""
        visits = visits.sort(*SHELF, "visit")
        runs = visits.with_row_index("first").group_by(SHELF).agg(pl.min("first"), visits=pl.len())
        buyers = bought.join(visits, on="visit").group_by(CATEGORY_SHELF).agg(buyers=pl.len())
        shelves = (
            shelves.join(runs, on=SHELF)
            .join(buyers, on=CATEGORY_SHELF, how="left")
            .cast({"first": pl.Int64, "visits": pl.Int64})
            .with_columns(no_purchases=pl.col("visits") - pl.col("buyers").fill_null(0))
            .sort(CATEGORY_SHELF)
        )
        return cls(visits, shelves, bought)


def with_no_purchases(
    purchases: pl.DataFrame, traffic: Traffic, till: Till, options: TransactionOptions
) -> pl.DataFrame:
    """Add rows with no `item` to the `purchases`, which have a `visit`, an `item` and a `category`."""
    draws = _draws(purchases, traffic, options.no_purchase_sample)
    expected = traffic.shelves.join(draws, on="category").select(
        "size", rows=pl.col("no_purchases") * pl.col("share")
    )
    check_no_purchases(expected["rows"], expected["size"], till, options)
    random = np.random.default_rng(options.seed)
    rows = pl.concat([purchases, *_drawn(traffic, draws, random)], how="diagonal")
    if options.no_purchase_sample is None:
        return rows
    logger.info(
        "Drew %s of the %s with no purchase.",
        f"{len(rows) - len(purchases):,}",
        counted(int(traffic.shelves["no_purchases"].sum()), "observation"),
    )
    offsets = draws.select("category", sampling_offset=(1 / pl.col("share")).log())
    return _with_every_type(rows.join(offsets, on="category"), traffic, random)


def _draws(purchases: pl.DataFrame, traffic: Traffic, per_purchase: int | None) -> pl.DataFrame:
    """Return for each `category` the number of its visits to draw, as a `count` and as a `share`."""
    totals = traffic.shelves.group_by("category").agg(pl.sum("visits", "no_purchases"))
    totals = totals.join(purchases.group_by("category").agg(purchases=pl.len()), on="category")
    count = pl.col("visits")
    if per_purchase is not None:
        share = pl.col("purchases") / pl.col("no_purchases") * float(per_purchase)
        count = (count * share.clip(upper_bound=1)).round().cast(pl.Int64)
    return totals.select("category", count=count, share=count / pl.col("visits")).sort("category")


def _drawn(traffic: Traffic, draws: pl.DataFrame, random: np.random.Generator) -> Iterator[pl.DataFrame]:
    """Draw visits to each category's shelves, and yield as `visit` and `category` those that bought none."""
    shelves_of = traffic.shelves.select("category", "first", "visits").partition_by("category", as_dict=True)
    bought_in = traffic.bought.partition_by("category", as_dict=True)
    visit_numbers = traffic.visits["visit"].to_numpy()
    for done, (category, count) in enumerate(draws.select("category", "count").iter_rows()):
        report_progress(f"Finding visits with no purchase: {done / len(draws):.0%}")
        shelves = shelves_of[category,]
        lengths = shelves["visits"].to_numpy()
        starts = np.cumsum(lengths) - lengths  # as if the shelves' runs of visits were laid end to end
        places = random.choice(lengths.sum(), count, replace=False, shuffle=False)
        shelf = np.searchsorted(starts, places, side="right") - 1
        visits = visit_numbers[shelves["first"].to_numpy()[shelf] + places - starts[shelf]]
        visits = visits[~np.isin(visits, bought_in[category,]["visit"].to_numpy())]
        yield pl.DataFrame({"visit": visits, "category": np.full(len(visits), category, np.uint32)})


def _with_every_type(rows: pl.DataFrame, traffic: Traffic, random: np.random.Generator) -> pl.DataFrame:
    """Give a row to each type that the sample has missed, so that a model knows of it and of its visits.

    Each type has one occasion in reserve, picked with no regard to its choice. If the type has no row on any
    other occasion, that one is kept for certain. So its offset is 0, also where it was a purchase.
    """
    reserves = _reserves(traffic, random)
    elsewhere = rows.join(reserves, on=_OCCASION, how="anti").select("visit").unique()
    present = traffic.visits.join(elsewhere, on="visit", how="semi")
    certain = reserves.join(present, on="type", how="anti").select(_OCCASION)
    added = certain.join(traffic.bought, on=_OCCASION, how="anti").join(rows, on=_OCCASION, how="anti")
    if len(added):
        logger.info("Added one for each of %s that would have had no row.", counted(len(added), "type"))
    rows = pl.concat([rows, added], how="diagonal")
    return rows.update(certain.with_columns(sampling_offset=0.0), on=_OCCASION)


def _reserves(traffic: Traffic, random: np.random.Generator) -> pl.DataFrame:
    """Each `type`'s last `visit` to any shelf, and at random a `category` that was then on offer.

    It is the last, so that whether it is needed does not depend on later choices, which it may have swayed.
    """
    stocked = traffic.shelves.with_row_index("shelf").group_by(SHELF).agg(pl.min("shelf"), shelves=pl.len())
    last = traffic.visits.join(stocked, on=SHELF).sort("visit").unique("type", keep="last").sort("type")
    picked = last["shelf"].to_numpy() + random.integers(last["shelves"].to_numpy())
    return last.select("type", "visit", category=traffic.shelves["category"].gather(picked))
