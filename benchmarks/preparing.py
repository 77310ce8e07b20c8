"""How long `mmnl prepare` takes on simulated till lines and clickstreams."""

from pathlib import Path

import numpy as np
import polars as pl
from harness import cases, main, mmnl, scaled, scratch, table
from synthetic import write_till_lines

SIZES = cases([10**6, 10**7])

# A longer clickstream covers more days of the same items, and more visitors.
ITEMS, PAGE_SIZE, PAGES_A_VISITOR, PAGES_A_SECOND = 2_000, 8, 10, 2
PAGES_A_BATCH = 100_000


def prepare(layout: str, export: Path, flags: str) -> tuple[str, str, str]:
    """Prepare an export, and return the offers written, the seconds and the gigabytes."""
    log = export.with_name("log.parquet")
    done = mmnl("prepare", layout, export, *flags.split(), "-q", "-o", log, repeats=2)
    offers = pl.scan_parquet(log).select(pl.col("assortment").list.len().cast(pl.Int64).sum())
    return f"{offers.collect(engine='streaming').item():,}", f"{done.seconds:.1f}", f"{done.gigabytes:.2f}"


def transactions():
    def rows(export):
        for lines in SIZES:
            write_till_lines(export, lines)
            for items in "--category C0", "--top 100", "--by-category --top 10 --no-purchase-sample 4":
                yield f"{lines:,}", f"`{items}`", *prepare("transactions", export, f"{items} --no-purchase")

    with scratch() as folder:
        header = "till lines | items | offers written | seconds | GB"
        table("prepare transactions", header, rows(folder / "till.csv"))


def event_batches(pages: int):
    """Yield events in time order, each with a list of items. Every other page gets a click."""
    random = np.random.default_rng(0)
    prices = random.uniform(0.5, 10, ITEMS).round(2)
    for start in range(0, pages, PAGES_A_BATCH):
        count = min(PAGES_A_BATCH, pages - start)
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
        for number, batch in enumerate(event_batches(round(scaled(events) / (PAGE_SIZE + 0.5)))):
            ranked = batch.with_columns(position=pl.int_ranges(1, pl.col("item").list.len() + 1))
            ranked.explode("item", "price", "position").write_csv(file, include_header=number == 0)


def write_nested(path: Path, events: int) -> None:
    """A folder of Parquet files with a list of records in each event, as a warehouse exports them."""
    path.mkdir(exist_ok=True)
    for number, batch in enumerate(event_batches(round(scaled(events) / 1.5))):
        offers = batch.with_row_index().explode("item", "price")
        records = offers.group_by("index", maintain_order=True).agg(
            pl.first("type", "time", "event"), items=pl.struct("price", item_id="item")
        )
        records.drop("index").write_parquet(path / f"{number:03}.parquet")


def events():
    def rows(folder):
        layouts = [
            ("CSV, a row for each item", write_flat, folder / "events.csv"),
            ("Parquet, lists of records", write_nested, folder / "events"),
        ]
        for name, write, export in layouts:
            for count in SIZES:
                write(export, count)
                yield (
                    name,
                    f"{count:,}",
                    *prepare("events", export, "--shown view --chosen click --feature price"),
                )

    with scratch() as folder:
        table("prepare events", "export | events | offers written | seconds | GB", rows(folder))


if __name__ == "__main__":
    main(transactions, events)
