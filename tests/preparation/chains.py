"""A small chain's weekly sales, and a way to look at the log that is made of them."""

from datetime import date, timedelta

import numpy as np
import polars as pl

import mmnl_cli

MONDAY = date(2025, 1, 6)
PRICES = {"a": 2.0, "b": 3.0, "c": 4.0}


def weekly(weeks=10, stores=("north", "south"), rates=(40, 30, 20), seed=0):
    """A row for each store, week and item, with Poisson units at constant prices."""
    random = np.random.default_rng(seed)
    rows = [
        (store, MONDAY + timedelta(weeks=week), item, int(random.poisson(rate)), price)
        for store in stores
        for week in range(weeks)
        for (item, price), rate in zip(PRICES.items(), rates, strict=False)
    ]
    return pl.DataFrame(rows, ["store", "week", "item", "units", "price"], orient="row")


WEEK = (pl.col("week") - MONDAY).dt.total_days() // 7


def prepare(table, **options):
    return mmnl_cli.prepare("sales", table, **options)


def offers(log, *columns):
    """A row for each offer, with the number of its week."""
    shelves = log.filter(pl.col("choice").is_null())
    shelves = shelves.select("type", "assortment", "price", *columns, week="time")
    rows = shelves.explode("assortment", "price", *columns, empty_as_null=False).rename(
        {"assortment": "item"}
    )
    return rows.with_columns(pl.col("type").cast(pl.String), week=pl.col("week").dt.date()).with_columns(
        week=WEEK
    )
