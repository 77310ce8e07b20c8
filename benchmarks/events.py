"""Time `mmnl prepare events` on simulated clickstreams.

A longer stream covers more days of the same 2,000 items, and more visitors. A page shows eight items, and
every other page gets a click.
"""

import itertools
from pathlib import Path

import numpy as np
import polars as pl
from harness import mmnl, scratch, table

ITEMS, PAGE_SIZE, PAGES_A_VISITOR, PAGES_A_SECOND = 2_000, 8, 10, 2
PAGES_A_PIECE = 100_000


def pieces(pages: int):
    """Frames of events with a list of items each, in order of time."""
    random = np.random.default_rng(0)
    prices = random.uniform(0.5, 10, ITEMS).round(2)
    for start in range(0, pages, PAGES_A_PIECE):
        count = min(PAGES_A_PIECE, pages - start)
        items = random.integers(1, ITEMS // PAGE_SIZE, (count, PAGE_SIZE)).cumsum(axis=1)
        views = pl.DataFrame({"item": items, "price": prices[items]}).select(
            type=pl.format("visitor{}", pl.Series(random.integers(pages // PAGES_A_VISITOR, size=count))),
            time=np.datetime64("2026-01-05", "ms") + (start + np.arange(count)) * 1000 // PAGES_A_SECOND,
            event=pl.lit("view"),
            item=pl.col("item").arr.to_list().list.eval(pl.format("SKU{}", pl.element())),
            price=pl.col("price").arr.to_list(),
        )
        clicks = views.gather_every(2).with_columns(
            pl.col("time") + pl.duration(seconds=20),
            pl.col("item", "price").list.slice(2, 1),
            event=pl.lit("click"),
        )
        yield pl.concat([views, clicks]).sort("time")


def write_flat(path: Path, events: int) -> None:
    """A CSV export with a row for each item shown."""
    with path.open("wb") as file:
        for number, piece in enumerate(pieces(round(events / (PAGE_SIZE + 0.5)))):
            ranked = piece.with_columns(position=pl.int_ranges(1, pl.col("item").list.len() + 1))
            ranked.explode("item", "price", "position").write_csv(file, include_header=number == 0)


def write_nested(path: Path, events: int) -> None:
    """A folder of Parquet files with a list of records in each event, as a warehouse exports them."""
    path.mkdir(exist_ok=True)
    for number, piece in enumerate(pieces(round(events / 1.5))):
        offers = piece.with_row_index().explode("item", "price")
        records = offers.group_by("index", maintain_order=True).agg(
            pl.first("type", "time", "event"), items=pl.struct("price", item_id="item")
        )
        records.drop("index").write_parquet(path / f"{number:03}.parquet")


def rows(layout: str, write, export: Path):
    log, first = export.with_name("log.parquet"), None
    for count in 10**6, 10**7:
        write(export, count)
        flags = "--shown", "view", "--chosen", "click", "--feature", "price", "-q", "-o", log
        done = mmnl("prepare", "events", export, *flags, repeats=2)
        offers = pl.scan_parquet(log).select(pl.col("assortment").list.len().cast(pl.Int64).sum())
        first = first or done.seconds
        figures = f"{done.seconds:.1f}", f"{done.seconds / first:.1f}×", f"{done.gigabytes:.2f}"
        yield layout, f"{count:,}", f"{offers.collect(engine='streaming').item():,}", *figures


if __name__ == "__main__":
    with scratch() as temporary:
        flat = rows("CSV, a row for each item", write_flat, temporary / "events.csv")
        nested = rows("Parquet, lists of records", write_nested, temporary / "events")
        header = "export", "events", "offers written", "seconds", "against a million", "GB"
        table("prepare events", header, itertools.chain(flat, nested))
