"""Which lines are under study: those of the categories that were asked for, less the excluded items."""

import difflib
import logging
from collections.abc import Sequence

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.messages import counted, listed
from mmnl_cli.preparation.till.options import TransactionOptions
from mmnl_cli.preparation.till.parts import in_parts
from mmnl_cli.tables.cells.scalars import is_among, warn_of_lookalikes

logger = logging.getLogger(__name__)


def excluded_items(items: pl.Series, excluded: Sequence[str], name: str) -> pl.Series:
    """Mark the `items` that are `excluded`. Raises DataError for one that the export `name` lacks."""
    marks = pl.repeat(False, len(items), eager=True)
    for item in excluded:
        matches = items == item if item in items else is_among(items, [item])
        if not matches.any():
            raise DataError(
                f"{name} has no item '{item}'.{_nearest(item, items)} Correct --exclude, or drop it."
            )
        marks |= matches
    return marks


def latest_categories(sales: pl.DataFrame, item_count: int, categories: pl.Series) -> pl.Series:
    """The category in which each item last sold, or null. `categories` has the id of each code."""
    of_items = pl.repeat(None, item_count, dtype=pl.String, eager=True)
    for days in in_parts(sales.select("day", "time", "item", "category"), "day"):
        last_sales = pl.col("time") == pl.max("time")
        latest = days.drop_nulls().group_by("item").agg(pl.col("category").filter(last_sales).min())
        if len(latest):
            of_items = of_items.scatter(latest["item"], categories.gather(latest["category"]))
    return of_items


def one_category_each(
    sales: pl.DataFrame, items: pl.Series, categories: pl.Series, options: TransactionOptions, name: str
) -> pl.Series:
    """The category in which each item competes, or null if it is in none that was asked for.

    Args:
        sales: The `day`, `time`, `item` and `category` of each line. One with no day does not count.
        items: The id of each item's code.
        categories: The same for the categories.
        options: The settings.
        name: The export's, for messages.
    """
    of_items = latest_categories(sales, len(items), categories)
    pairs = sales.lazy().drop_nulls("day").select("item", "category").unique().collect(engine="streaming")
    if options.categories:
        _check_asked_for(of_items.drop_nulls().unique().sort(), options.categories, name)
    else:
        _check_uncategorised(pairs["item"].unique().sort(), items, of_items, name)
    studied = is_among(categories, options.categories) if options.categories else categories.is_not_null()
    pairs = pairs.drop_nulls()
    moved = pairs.filter(pl.col("item").is_duplicated() & studied.gather(pairs["category"]))["item"]
    if len(moved):
        logger.warning(
            "%s has %s in more than one category: %s. Each competes in the one in which it last sold. "
            "If that is wrong, correct the export.",
            *[name, counted(moved.n_unique(), "item"), listed(items.gather(moved.unique().sort()))],
        )
    warn_of_lookalikes(categories.filter(studied), "category", name)
    return of_items.set(~of_items.is_in(categories.filter(studied).implode()).fill_null(False), None)


def _check_asked_for(selling: pl.Series, asked: Sequence[str], name: str) -> None:
    """Warn of the categories that were `asked` for and have no sales, or raise DataError if none has any."""
    idle = [category for category in dict.fromkeys(asked) if not is_among(selling, [category]).any()]
    if not idle:
        return
    message = f"{name} has no sales in {listed(idle)}.{_nearest(idle[0], selling)} Correct --category."
    if len(idle) == len(set(asked)):
        raise DataError(message)
    logger.warning("%s The log has the other categories.", message)


def _check_uncategorised(sold: pl.Series, items: pl.Series, of_items: pl.Series, name: str) -> None:
    """Warn of the items `sold` that have no category on any line, or raise DataError if none has one."""
    without = sold.filter(of_items.gather(sold).is_null())
    if without.is_empty():
        return
    if len(without) == len(sold):
        raise DataError(f"{name}: no sale has a category. Name another column with --category-col.")
    logger.warning(
        "%s has no category for %s: %s. Give each a category to have it in the log, or --exclude it.",
        *[name, counted(len(without), "item"), listed(items.gather(without))],
    )


def _nearest(word: str, known: pl.Series) -> str:
    """A sentence, with a space before it, that names the known id most like the word, if any is."""
    by_lower_case = dict(zip(known.str.to_lowercase(), known, strict=True))
    close = difflib.get_close_matches(word.lower(), by_lower_case, n=1, cutoff=0.4)
    return f" The nearest to '{word}' is '{by_lower_case[close[0]]}'." if close else ""
