"""Till lines, which record what sold but not what was on offer, to a log. The steps are in `till`."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.messages import counted, report_progress
from mmnl_cli.preparation.catalogue import ONE_STORE
from mmnl_cli.preparation.export import SAMPLE_COLUMNS, TRAILING_COLUMNS, log_summary
from mmnl_cli.preparation.offer_features import is_regular, regular_values
from mmnl_cli.preparation.partitions import in_parts
from mmnl_cli.preparation.till.purchases import read_sales, sum_baskets
from mmnl_cli.preparation.till.regular_prices import regular_prices, revenues_table
from mmnl_cli.preparation.till.shelf_life import SalesCalendar
from mmnl_cli.preparation.till.shelf_prices import shelf_prices, with_one_price_per_item
from mmnl_cli.preparation.till.shelves import SHELF, Shelves, find_shelves, report_own_sales
from mmnl_cli.preparation.till.till_lines import Till
from mmnl_cli.preparation.till.till_options import TransactionOptions
from mmnl_cli.preparation.till.visits import CATEGORY_SHELF, VisitRows, check_size, visit_rows
from mmnl_cli.tables.sources import TableInput

logger = logging.getLogger(__name__)

_FRAME_OFFERS = 2_000_000


@dataclass(frozen=True)
class ShelfLog:
    """A log that holds each assortment once, however many observations share it."""

    observations: pl.DataFrame  # in order of time: the log's columns of single values, and `shelf`
    ids: dict[str, pl.Series]  # for each of those columns that has codes
    assortments: pl.DataFrame  # for each shelf: assortment, and any price, features and category
    revenues: pl.DataFrame | None  # None if it is not asked for, or prices are unknown

    def sizes(self) -> pl.Series:
        """Return the number of offers in each observation."""
        return self.assortments["assortment"].list.len().gather(self.observations["shelf"])

    def frames(self) -> Iterator[pl.DataFrame]:
        """Yield the log, in order of time and in frames of bounded size."""
        ends = np.cumsum(self.sizes().to_numpy(), dtype=np.int64)
        of_offers = [name for name in self.assortments.columns if name != "category"]
        others = [name for name in TRAILING_COLUMNS if name in self.observations or name in self.assortments]
        start = 0
        while start < len(ends):
            stop = int(np.searchsorted(ends, ends[start] + _FRAME_OFFERS))
            report_progress(f"Writing the log: {start / len(ends):.0%}")
            rows = self.observations[start:stop]
            rows = rows.with_columns(
                ids.gather(rows[name]).alias(name) for name, ids in self.ids.items() if name in rows
            )
            rows = rows.drop("shelf").hstack(self.assortments[rows["shelf"]])
            yield rows.select("type", "choice", *of_offers, *others)
            start = stop


def prepare_transactions(sources: list[TableInput], options: TransactionOptions) -> ShelfLog:
    """Make a log with an observation for each item in each basket."""
    till, lines = read_sales(sources, options)
    calendar = SalesCalendar.of(lines["day"], dated=till.dated)
    report_progress("Finding prices")
    lines = with_one_price_per_item(lines)
    prices = shelf_prices(lines, till)
    wants_revenues = options.revenues is not None and till.priced
    regular = regular_prices(_off_promotion(lines, till), prices.levels, calendar) if wants_revenues else None
    baskets = sum_baskets(lines, till)
    del lines
    report_progress("Finding what was on offer")
    shelves = find_shelves(till, baskets, prices.steps, calendar)
    visits = visit_rows(baskets, shelves, till) if options.by_visit else None
    del baskets

    offers = (visits or shelves).offers
    offers = offers.hstack(till.features.of(offers.rename({"moment": "day"}), shelves.items))
    observations, assortments = _assemble(offers, shelves, visits, till)
    if till.priced or not shelves.offers["price"].is_null().all():
        _warn_of_unpriced(shelves)
    else:
        assortments = assortments.drop("price")
    if visits and options.by_category:
        assortments = assortments.with_columns(category=visits.categories.gather(assortments["category"]))
    elif visits:
        assortments = assortments.drop("category")
    if observations.is_empty():
        raise DataError(f"{till.name} leaves no observations. Check the types, and try a longer --period.")

    revenues = None
    if regular is not None:
        for_sale = regular.filter(~pl.col("item").is_in(shelves.delisted.implode()))
        of_features = offers.select(*till.features.names)
        usual = regular_values(offers.filter(is_regular(offers["item"], of_features)), till.features.names)
        revenues = revenues_table(for_sale, prices.discounts, _catalogue(till), usual, till.name)
    log = ShelfLog(observations, {"type": till.types, "store": till.branches}, assortments, revenues)
    check_size(log.sizes(), observations["choice"].to_physical(), shelves, till)
    report_own_sales(shelves, till)
    _report(log, offers)
    return log


def _off_promotion(lines: pl.DataFrame, till: Till) -> pl.DataFrame:
    """Keep the sales that can show an item's regular price."""
    if not till.features.names:
        return lines
    sales = lines.drop_nulls(["item", "day"])
    return sales.filter(is_regular(sales["item"], till.features.of(sales, till.items)))


def _assemble(
    offers: pl.DataFrame, shelves: Shelves, visits: VisitRows | None, till: Till
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the observations of a `ShelfLog`, and its assortments, which with `visits` have a `category`.

    A visit to an empty shelf was no choice, and is left out.
    """
    key = CATEGORY_SHELF if visits else SHELF
    ids = shelves.items.cast(pl.Enum(shelves.items))
    assortments = (
        offers.sort(*key, "item")
        .with_columns(assortment=pl.lit(ids).gather("item"))
        .group_by(key, maintain_order=True)
        .agg("assortment", "price", *till.features.names)
    )
    numbers = assortments.select(key).with_row_index("shelf")
    placed = []
    for part in visits.parts() if visits else in_parts(shelves.observations, "day"):
        others = [name for name in ("units", "weight", *SAMPLE_COLUMNS) if name in part]
        rows = part.join(numbers, on=key).sort("time", "shelf", "type", "item", "branch", *others)
        placed.append(
            rows.select("type", "time", "shelf", *others, store="branch", choice=pl.lit(ids).gather("item"))
        )
    observations = pl.concat(placed, rechunk=False)
    if till.branches.to_list() == [ONE_STORE]:
        observations = observations.drop("store")
    return observations, assortments.drop(SHELF)


def _catalogue(till: Till) -> pl.DataFrame:
    """Return each `item`'s id, and any `category` and `name`, in the order of their codes."""
    categories = None if till.categories.is_empty() else till.item_categories
    columns = {"item": till.items, "category": categories, "name": till.item_names}
    return pl.DataFrame({name: column for name, column in columns.items() if column is not None})


def _warn_of_unpriced(shelves: Shelves) -> None:
    unpriced = shelves.offers.filter(pl.col("price").is_null())["item"]
    if len(unpriced):
        logger.warning(
            "No price is known for %s, such as '%s', so `fit --feature price` will refuse the log. "
            "Add prices, or use --top.",
            counted(unpriced.n_unique(), "item"),
            shelves.items[unpriced.sort()[0]],
        )


def _report(log: ShelfLog, offers: pl.DataFrame) -> None:
    rows = log.observations
    log_summary(
        f"{counted(len(rows), 'observation')} ({rows['choice'].null_count():,} with no purchase) of "
        f"{counted(rows['type'].n_unique(), 'type')}. {counted(offers['item'].n_unique(), 'item')}, "
        f"{log.sizes().to_numpy().mean():.1f} on offer on average."
    )
