"""Simulated inputs that several benchmarks use: logs, till exports and large models."""

import json
from pathlib import Path

import numpy as np
import polars as pl
from harness import scaled

import mmnl_cli

NO_PURCHASE = -1

STORES, TILL_ITEMS, CATEGORIES, CARDS = 50, 2_000, 10, 100_000
LINES_A_DAY, LINES_A_BASKET = 25_000, 5

# The mean utility of an item, and its slope on the revenue. The less that items attract, the fewer of them
# `recommend` can skip.
DEMANDS = {"strong demand": (-1.5, 0.0), "weak demand": (-7.0, 0.0), "dear is disliked": (0.0, -0.7)}
RANK = 8  # of the large models


def simulate(types: int, items: int, rank: int, observations: int, **options) -> pl.DataFrame:
    """Call `mmnl_cli.simulate`, at a size that --quick reduces."""
    sizes = {"types": scaled(types), "items": scaled(items), "observations": scaled(observations)}
    return mmnl_cli.simulate(**sizes, rank=rank, **options)


def draw_log(random, types, offers, utilities, *, prices=None, no_purchase=True) -> pl.DataFrame:
    """Draw a logit choice for each of `types`. The other arrays are (rows, offers)."""
    lists = {"assortment": offers} if prices is None else {"assortment": offers, "price": prices}
    if no_purchase:
        utilities = np.pad(utilities, ((0, 0), (0, 1)))
        offers = np.pad(offers, ((0, 0), (0, 1)), constant_values=NO_PURCHASE)
    best = (utilities + random.gumbel(size=utilities.shape)).argmax(axis=1)
    choices = pl.Series(offers[np.arange(len(types)), best]).replace(NO_PURCHASE, None)
    columns = {name: pl.Series(values).arr.to_list() for name, values in lists.items()}
    return pl.DataFrame({"type": types, "choice": choices, **columns})


def write_till_lines(path: Path, lines: int) -> None:
    """Write a CSV export in time order, in which a few items sell often and many seldom.

    A longer export covers more days of the same stores and items.
    """
    count = scaled(lines)
    random = np.random.default_rng(0)
    popularity = 1 / np.arange(10, TILL_ITEMS + 10)
    prices = random.uniform(0.5, 10, TILL_ITEMS).round(2)
    basket = np.arange(count) // LINES_A_BASKET
    card = random.integers(scaled(CARDS), size=basket[-1] + 1)[basket]
    item = random.choice(TILL_ITEMS, count, p=popularity / popularity.sum())
    quantity = random.choice([1, 2, 3, -1], count, p=[0.8, 0.15, 0.04, 0.01])
    seconds = basket * LINES_A_BASKET * 86_400 // scaled(LINES_A_DAY)
    columns = {"basket": basket, "type": card, "store": card % STORES, "item": item, "quantity": quantity}
    pl.DataFrame(columns).with_columns(
        item=pl.format("SKU{}", "item"),
        category=pl.format("C{}", pl.col("item") % CATEGORIES),
        amount=quantity * prices[item],
        time=(np.datetime64("2026-01-05", "ms") + seconds * 1000),
    ).write_csv(path, float_precision=2, datetime_format="%Y-%m-%d %H:%M:%S")


def model_rows(kind: str, intercepts, factors: np.ndarray, **columns) -> pl.DataFrame:
    """Rows of a model file (docs/model.md), with ids from 0. A number stands for a constant column."""
    rows = pl.DataFrame({"factors": factors}).with_columns(
        kind=pl.lit(kind),
        id=pl.lit("price") if kind == "feature" else pl.int_range(pl.len()).cast(pl.String),
        intercept=intercepts,
        **columns,
    )
    return rows.with_columns(pl.col(pl.Array).arr.to_list())


def write_shop(folder: Path, rows: list[pl.DataFrame], revenues: dict, unseen_variance=None) -> tuple:
    """Write a model and its revenues table, and return the arguments that name both.

    Only a model with an `unseen_variance` counts as fitted, and so gives intervals.
    """
    info = {"format_version": 1, "method": "truth", "no_purchase": True}
    if unseen_variance is not None:
        info |= {"method": "auto", "statistics": {"unseen_variance": unseen_variance}}
    model, table = folder / "shop.parquet", folder / "revenues.csv"
    pl.concat(rows, how="diagonal").write_parquet(model, metadata={"mmnl": json.dumps(info)})
    pl.DataFrame(revenues).with_row_index("item").write_csv(table)
    return model, "--revenues", table


def plain_shop(folder: Path, types: int, items: int, demand: str) -> tuple:
    """Write a shop without features, whose utilities vary by 1 about the line that `DEMANDS` gives."""
    random = np.random.default_rng(0)
    level, slope = DEMANDS[demand]
    revenues = random.uniform(1, 10, scaled(items))
    rows = [
        model_rows("type", 0.0, random.normal(size=(scaled(types), RANK))),
        model_rows("item", level + slope * revenues, random.normal(0, RANK**-0.5, (len(revenues), RANK))),
    ]
    return write_shop(folder, rows, {"revenue": revenues})
