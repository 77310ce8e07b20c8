"""The rows of a log in which each visit makes a choice in each category, and the limits on a log's size.

Without --by-category, all the items under study are one category.

The visits that bought nothing in a category may be sampled. If every purchase is kept, and a no purchase with
the chance π, what remains is the same logit with −log π added to every item's utility (Manski and Lerman,
1977; McFadden, 1978). That is the row's `sampling_offset`. The chance may differ from row to row, so long as
it does not depend on what that row chose.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.messages import counted, listed, report_progress
from mmnl_cli.preparation.catalogue import to_codes
from mmnl_cli.preparation.partitions import in_parts
from mmnl_cli.preparation.till.purchases import Baskets
from mmnl_cli.preparation.till.shelves import SHELF, Shelves
from mmnl_cli.preparation.till.till_lines import Till
from mmnl_cli.preparation.till.till_options import TransactionOptions
from mmnl_cli.tables.scalar_cells import natural_order

logger = logging.getLogger(__name__)

CATEGORY_SHELF = [*SHELF, "category"]  # where each category is a choice of its own
MOST_NO_PURCHASES = 50_000_000  # rows; unlike their offers, all are in memory at once

_OFFERS_PER_ROW = 20  # a higher --max-offers raises that limit in proportion
_OCCASION = ["visit", "category"]  # one chance to buy
_TOPS = (100, 50, 20, 10, 5, 2, 1)  # the numbers of items to suggest


@dataclass(frozen=True)
class VisitRows:
    """The observations, and the offers of each category's own shelves."""

    rows: pl.DataFrame  # visit, category, item and units (null for no purchase), and any sampling_offset
    visits: pl.DataFrame  # visit, type, time, branch, store, moment, and a sample's counts of visits
    offers: pl.DataFrame  # store, moment, category, item, price
    categories: pl.Series  # code -> id
    is_weighted: bool  # so that a basket of several flavours is one visit

    def parts(self) -> Iterator[pl.DataFrame]:
        """Yield the rows with the details of their visits, earlier visits first."""
        for rows in in_parts(self.rows, "visit"):
            if self.is_weighted:
                rows = rows.with_columns(weight=1 / pl.len().over(_OCCASION))
            yield rows.join(self.visits, on="visit").drop("visit")


def visit_rows(baskets: Baskets, shelves: Shelves, till: Till) -> VisitRows:
    """Give each purchase its category, and add the visits that bought nothing in one, if they are wanted.

    A visit whose purchase `shelves` has left out did buy, so it gives that category no row at all.
    """
    options = till.options
    names = shelves.item_categories if options.by_category else pl.repeat("", len(shelves.items), eager=True)
    categories = natural_order(names)
    category = pl.lit(to_codes(names, categories)).gather("item")
    rows = shelves.observations.drop_nulls("item").select("visit", "item", "units", category=category)
    visits = shelves.observations.filter(pl.col("item").is_null())
    visits = visits.select("visit", "type", "time", "branch", *SHELF)
    # Where nothing was bought there is nothing to learn, and a sample would have no rows.
    offers = shelves.offers.select(*SHELF, "item", "price", category=category)
    offers = offers.filter(pl.col("category").is_in(rows["category"].unique().implode()))
    if options.by_category and len(rows):
        _report_categories(offers, categories, options)
    if options.no_purchase and len(rows):
        sizes = offers.group_by(CATEGORY_SHELF).agg(size=pl.len())
        bought = baskets.observations.drop_nulls("item").select("visit", category=category).unique()
        traffic = _Traffic.of(visits, sizes, bought)
        rows = _with_no_purchases(rows, traffic, till)
    if options.no_purchase_sample is not None:
        visits = visits.with_columns(
            earlier_visits=pl.col("time").rank("min").over("type").cast(pl.Int32) - 1,
            total_visits=pl.len().over("type").cast(pl.Int32),
        )
    return VisitRows(rows, visits, offers, categories, options.no_purchase)


def _report_categories(offers: pl.DataFrame, categories: pl.Series, options: TransactionOptions) -> None:
    ranges = offers.group_by("category").agg(pl.col("item").n_unique()).sort("category")
    logger.info("Categories in the log, each a choice of its own: %s.", f"{len(ranges):,}")
    single = categories.gather(ranges.filter(pl.col("item") == 1)["category"])
    if len(single):
        lesson = "whether it is bought" if options.no_purchase else "nothing without --no-purchase"
        logger.info("Categories of one item, whose rows show %s: %s.", lesson, listed(single))
    empty = categories.filter(~categories.is_in(categories.gather(ranges["category"]).implode()))
    if len(empty):
        cause, fix = "no customer with an id bought there", "Check the type column"
        if options.drop_own_sales:
            cause = "no choice remains there after --drop-own-sales"
            fix = "To keep more, use a longer --period or a broader --category-col"
        logger.warning(
            "The log lacks %s of the categories, since %s: %s. %s.",
            *[f"{len(empty):,}", cause, listed(empty), fix],
        )


# Visits with no purchase


@dataclass(frozen=True)
class _Traffic:
    """The visits to each category's shelves. Where it had nothing on offer there is no shelf, and no choice.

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


def _with_no_purchases(purchases: pl.DataFrame, traffic: _Traffic, till: Till) -> pl.DataFrame:
    """Add rows with no `item` to the `purchases`, which have a `visit`, an `item` and a `category`."""
    draws = _sample_sizes(purchases, traffic, till.options.no_purchase_sample)
    expected = traffic.shelves.join(draws, on="category").select(
        "size", rows=pl.col("no_purchases") * pl.col("share")
    )
    _check_no_purchases(expected["rows"], expected["size"], till)
    random = np.random.default_rng(till.options.seed)
    rows = pl.concat([purchases, *_sample_no_purchases(traffic, draws, random)], how="diagonal")
    if till.options.no_purchase_sample is None:
        return rows
    logger.info(
        "Drew %s of the %s with no purchase.",
        f"{len(rows) - len(purchases):,}",
        counted(int(traffic.shelves["no_purchases"].sum()), "observation"),
    )
    offsets = draws.select("category", sampling_offset=(1 / pl.col("share")).log())
    return _with_every_type(rows.join(offsets, on="category"), traffic, random)


def _sample_sizes(purchases: pl.DataFrame, traffic: _Traffic, per_purchase: int | None) -> pl.DataFrame:
    """Return for each `category` the number of its visits to draw, as a `count` and as a `share`."""
    totals = traffic.shelves.group_by("category").agg(pl.sum("visits", "no_purchases"))
    totals = totals.join(purchases.group_by("category").agg(purchases=pl.len()), on="category")
    count = pl.col("visits")
    if per_purchase is not None:
        share = pl.col("purchases") / pl.col("no_purchases") * float(per_purchase)
        count = (count * share.clip(upper_bound=1)).round().cast(pl.Int64)
    return totals.select("category", count=count, share=count / pl.col("visits")).sort("category")


def _sample_no_purchases(
    traffic: _Traffic, draws: pl.DataFrame, random: np.random.Generator
) -> Iterator[pl.DataFrame]:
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


def _with_every_type(rows: pl.DataFrame, traffic: _Traffic, random: np.random.Generator) -> pl.DataFrame:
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


def _reserves(traffic: _Traffic, random: np.random.Generator) -> pl.DataFrame:
    """Return each `type`'s last `visit` to any shelf, and at random a `category` that was then on offer.

    It is the last, so that whether it is needed does not depend on later choices, which it may have swayed.
    """
    stocked = traffic.shelves.with_row_index("shelf").group_by(SHELF).agg(pl.min("shelf"), shelves=pl.len())
    last = traffic.visits.join(stocked, on=SHELF).sort("visit").unique("type", keep="last").sort("type")
    picked = last["shelf"].to_numpy() + random.integers(last["shelves"].to_numpy())
    return last.select("type", "visit", category=traffic.shelves["category"].gather(picked))


# Refusing a log that is too large to be of use


def check_size(sizes: pl.Series, choices: pl.Series, shelves: Shelves, till: Till) -> None:
    """Raise DataError if the log would have more than `max_offers` offers.

    `sizes` has the number of offers in each observation, and `choices` the code of its item or null.
    """
    options = till.options
    offers = int(sizes.cast(pl.Int64).sum())
    if offers <= till.max_offers:
        return
    cause = _too_large(offers, len(sizes), till)
    fewer = [top for top in _TOPS if top < len(till.items) and top * len(sizes) <= till.max_offers]
    top = ["--top", str(max(fewer, default=1))]
    if options.by_category and options.no_purchase and options.no_purchase_sample is None:
        raise _sampling_advice(cause)
    if options.by_category:
        raise DataError(f"{cause} Keep some categories with --category, or the --top N of each.", flags=top)
    cause += " A log should hold only items that compete, so keep a --category or the --top N."
    categories = shelves.item_categories.gather(choices).drop_nulls().alias("category").value_counts()
    if len(categories) > 1 and not options.categories:
        busiest = categories.sort("count", "category", descending=[True, False])["category"]
        raise DataError(
            f"{cause} The categories, busiest first, are {listed(busiest)}. --by-category makes each a "
            "choice of its own.",
            flags=["--category", busiest[0]],
        )
    raise DataError(cause, flags=top)


def _check_no_purchases(rows: pl.Series, sizes: pl.Series, till: Till) -> None:
    """Raise DataError, before they are made, if the rows of no purchase alone would be too many.

    Each shelf would have so many `rows`, with so many offers (`sizes`) in each.
    """
    offers = float((rows * sizes).sum())
    count = float(rows.sum())
    most_rows = max(MOST_NO_PURCHASES, till.max_offers // _OFFERS_PER_ROW)
    if offers > till.max_offers:
        cause = _too_large(offers, count, till)
    elif count > most_rows:
        cause = (
            f"{till.name} would make a log with {counted(count, 'row')} of no purchase. The limit is "
            f"{most_rows:,}, which a --max-offers of {_OFFERS_PER_ROW} for each row raises."
        )
    else:
        return
    if till.options.no_purchase_sample is None:
        raise _sampling_advice(cause)
    raise DataError(f"{cause} Lower --no-purchase-sample, or keep fewer items with --category or --top.")


def _too_large(offers: float, rows: float, till: Till) -> str:
    return (
        f"{till.name} would make a log of {counted(offers, 'offer')}: {counted(rows, 'choice')}, each "
        f"among {counted(offers / rows, 'item')}. The limit is {till.max_offers:,}, which "
        "--max-offers raises."
    )


def _sampling_advice(cause: str) -> DataError:
    return DataError(
        f"{cause} A sample of the visits that buy nothing in a category teaches nearly as much as all of "
        "them.",
        flags=["--no-purchase-sample", "4"],
    )
