"""Refusing a log that is too large to be of use, and saying which part of the export to take."""

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.messages import counted, listed
from mmnl_cli.preparation.till.lines import Till
from mmnl_cli.preparation.till.options import TransactionOptions
from mmnl_cli.preparation.till.stock import Stock

_TOPS = (100, 50, 20, 10, 5, 2, 1)  # the numbers of items to suggest
_SAMPLE_ADVICE = (
    "A sample of the visits that buy nothing in a category teaches nearly as much as all of them."
)
_MOST_ROWS = 50_000_000  # of no purchase; unlike their offers, all are in memory at once
_OFFERS_A_ROW = 20  # a higher --max-offers raises that limit in proportion
_SAMPLE_FLAGS = ("--no-purchase-sample", "4")


def check_size(
    sizes: pl.Series, choices: pl.Series, stock: Stock, till: Till, options: TransactionOptions
) -> None:
    """Raise DataError if the log would have more than `max_offers` offers.

    Args:
        sizes: The number of offers in each observation.
        choices: The code of each observation's item, or null for no purchase.
        stock: What was on offer.
        till: The export.
        options: The settings, to which the error adds a flag.
    """
    offers = int(sizes.cast(pl.Int64).sum())
    if offers <= options.max_offers:
        return
    cause = _too_large(offers, len(sizes), till, options)
    fewer = [top for top in _TOPS if top < len(till.items) and top * len(sizes) <= options.max_offers]
    top = ["--top", str(max(fewer, default=1))]
    if options.by_category and options.no_purchase and options.no_purchase_sample is None:
        raise DataError(f"{cause} {_SAMPLE_ADVICE}", flags=_SAMPLE_FLAGS)
    if options.by_category:
        raise DataError(f"{cause} Keep some categories with --category, or the --top N of each.", flags=top)
    cause += " A log should hold only items that compete, so keep a --category or the --top N."
    categories = stock.item_categories.gather(choices).drop_nulls().alias("category").value_counts()
    if len(categories) > 1 and not options.categories:
        busiest = categories.sort("count", "category", descending=[True, False])["category"]
        raise DataError(
            f"{cause} The categories, busiest first, are {listed(busiest)}. --by-category makes each a "
            "choice of its own.",
            flags=["--category", busiest[0]],
        )
    raise DataError(cause, flags=top)


def check_no_purchases(rows: pl.Series, sizes: pl.Series, till: Till, options: TransactionOptions) -> None:
    """Raise DataError, before they are made, if the rows of no purchase alone would be too many.

    Each shelf would have so many `rows`, with so many offers (`sizes`) in each.
    """
    offers = float((rows * sizes).sum())
    count = float(rows.sum())
    most_rows = max(_MOST_ROWS, options.max_offers // _OFFERS_A_ROW)
    if offers > options.max_offers:
        cause = _too_large(offers, count, till, options)
    elif count > most_rows:
        cause = (
            f"{till.table.name} would make a log with {counted(count, 'row')} of no purchase. The limit is "
            f"{most_rows:,}, which a --max-offers of {_OFFERS_A_ROW} for each row raises."
        )
    else:
        return
    if options.no_purchase_sample is None:
        raise DataError(f"{cause} {_SAMPLE_ADVICE}", flags=_SAMPLE_FLAGS)
    raise DataError(f"{cause} Lower --no-purchase-sample, or keep fewer items with --category or --top.")


def _too_large(offers: float, rows: float, till: Till, options: TransactionOptions) -> str:
    return (
        f"{till.table.name} would make a log of {counted(offers, 'offer')}: {counted(rows, 'choice')}, each "
        f"among {counted(offers / rows, 'item')}. The limit is {options.max_offers:,}, which --max-offers "
        "raises."
    )
