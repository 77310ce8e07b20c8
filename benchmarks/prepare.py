"""Time `mmnl prepare transactions` on simulated till lines.

A longer export covers more days of the same 50 stores and 2,000 items, a tenth of which are in the category.
"""

from pathlib import Path

import numpy as np
import polars as pl
from harness import mmnl, scratch, table

STORES, ITEMS, CATEGORIES, CARDS = 50, 2_000, 10, 100_000
LINES_A_DAY, LINES_A_BASKET = 25_000, 5


def write_till_lines(path: Path, count: int) -> None:
    """A CSV export in order of time, in which a few items sell often and many seldom."""
    random = np.random.default_rng(0)
    popularity = 1 / np.arange(10, ITEMS + 10)
    prices = random.uniform(0.5, 10, ITEMS).round(2)
    basket = np.arange(count) // LINES_A_BASKET
    card = random.integers(CARDS, size=basket[-1] + 1)[basket]
    item = random.choice(ITEMS, count, p=popularity / popularity.sum())
    quantity = random.choice([1, 2, 3, -1], count, p=[0.8, 0.15, 0.04, 0.01])
    seconds = basket * LINES_A_BASKET * 86_400 // LINES_A_DAY
    columns = {"basket": basket, "type": card, "store": card % STORES, "item": item, "quantity": quantity}
    pl.DataFrame(columns).with_columns(
        item=pl.format("SKU{}", "item"),
        category=pl.format("C{}", pl.col("item") % CATEGORIES),
        amount=quantity * prices[item],
        time=(np.datetime64("2026-01-05", "ms") + seconds * 1000),
    ).write_csv(path, float_precision=2, datetime_format="%Y-%m-%d %H:%M:%S")


def rows(folder):
    export, log = folder / "till.csv", folder / "log.parquet"
    first = {}
    for count in 10**6, 10**7:
        write_till_lines(export, count)
        for items in "--category C0", "--top 100", "--by-category --top 10 --no-purchase-sample 4":
            flags = *items.split(), "--no-purchase", "-q", "-o", log
            done = mmnl("prepare", "transactions", export, *flags, repeats=2)
            offers = pl.scan_parquet(log).select(pl.col("assortment").list.len().cast(pl.Int64).sum())
            ratio = done.seconds / first.setdefault(items, done.seconds)
            figures = f"{done.seconds:.1f}", f"{ratio:.1f}×", f"{done.gigabytes:.2f}"
            yield f"{count:,}", f"`{items}`", f"{offers.collect(engine='streaming').item():,}", *figures


if __name__ == "__main__":
    with scratch() as temporary:
        header = "till lines", "items", "offers written", "seconds", "against a million", "GB"
        table("prepare transactions", header, rows(temporary))
