"""Refusing a log that is too large to be of use, and saying which part of the export to take."""

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.logs.prepare.till.lines import Till
from mmnl_cli.logs.prepare.till.options import TransactionOptions
from mmnl_cli.wording import counted, listed

_TOPS = (100, 50, 20, 10, 5, 2, 1)  # the numbers of items to suggest


def check_size(
    sizes: pl.Series, choices: pl.Series, item_categories: pl.Series, till: Till, options: TransactionOptions
) -> None:
    """Raise DataError if the log would have more than `max_offers` offers.

    Args:
        sizes: The number of offers in each observation.
        choices: The code of each observation's item, or null for no purchase.
        item_categories: The category of each item, or null.
        till: The export.
        options: The settings, to which the error adds a flag.
    """
    offers = int(sizes.cast(pl.Int64).sum())
    if offers <= options.max_offers:
        return
    cause = (
        f"{till.table.name} would make a log of {counted(offers, 'offer')}: {counted(len(sizes), 'choice')}, "
        f"each among {counted(offers / len(sizes), 'item')}. The limit is {options.max_offers:,}, which "
        "--max-offers raises. A log should hold only items that compete, so keep a --category or the --top N."
    )
    categories = item_categories.gather(choices).drop_nulls().alias("category").value_counts()
    if len(categories) > 1 and not options.categories:
        busiest = categories.sort("count", "category", descending=[True, False])["category"]
        flags = ["--category", busiest[0]]
        raise DataError(f"{cause} The categories, busiest first, are {listed(busiest)}.", flags=flags)
    fewer = [top for top in _TOPS if top < len(till.items) and top * len(sizes) <= options.max_offers]
    raise DataError(cause, flags=["--top", str(max(fewer, default=1))])
