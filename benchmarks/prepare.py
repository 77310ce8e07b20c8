"""Time `mmnl prepare transactions` on simulated till lines, and print a Markdown table.

    python benchmarks/prepare.py [--lines 1000000 10000000] [--repeats 3]

A longer export covers more days of the same 50 stores and 2,000 items, a tenth of which are in the category.
"""

import argparse
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl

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


def measure(export: Path, log: Path) -> tuple[float, float]:
    """Seconds and peak gigabytes of one whole command."""
    command = [sys.executable, "-m", "mmnl_cli", "prepare", "transactions", str(export), "-q", "-o", str(log)]
    start = time.perf_counter()
    process = subprocess.Popen([*command, "--category", "C0", "--no-purchase"])
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit("prepare failed")
    return time.perf_counter() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--lines", type=int, nargs="+", default=[1_000_000, 10_000_000])
    parser.add_argument("--repeats", type=int, default=3, help="the quickest run counts")
    arguments = parser.parse_args()
    print("| till lines | observations | offers | seconds | time against the first row | peak memory (GB) |")
    print("|--:|--:|--:|--:|--:|--:|")
    baseline = None
    with tempfile.TemporaryDirectory() as folder:
        export, log = Path(folder, "till.csv"), Path(folder, "log.parquet")
        for count in arguments.lines:
            # Elsewhere, because a child's peak memory starts from that of its parent.
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                pool.apply(write_till_lines, (export, count))
                seconds, peak = min(measure(export, log) for _ in range(arguments.repeats))
                rows, offers = pool.apply(log_size, (log,))
            baseline = baseline or seconds
            ratio = seconds / baseline
            print(f"| {count:,} | {rows:,} | {offers:,} | {seconds:.1f} | {ratio:.1f}× | {peak:.2f} |")


def log_size(log: Path) -> tuple[int, int]:
    """Observations and offers."""
    sizes = (
        pl.scan_parquet(log)
        .select(pl.col("assortment").list.len().cast(pl.Int64))
        .collect(engine="streaming")
    )
    return len(sizes), int(sizes["assortment"].sum())


if __name__ == "__main__":
    main()
