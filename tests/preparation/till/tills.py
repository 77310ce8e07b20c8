"""Simulated till lines whose truth is known, and a logit to read a log with."""

import tempfile
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl

import mmnl_cli

MONDAY = date(2026, 3, 2)


def till_lines(appeal, visits, seed=0):
    """Each visit buys one item. `appeal` is (stores, days, items), and 0 where an item is not on offer.

    `visits` is the mean number a day, for all or for each store and day. `day` numbers the dates from 0.
    """
    random = np.random.default_rng(seed)
    expected = appeal / appeal.sum(axis=2, keepdims=True) * np.asarray(visits)[..., None]
    sales = random.poisson(expected)
    store, day, item = np.repeat(np.argwhere(sales), sales[sales > 0], axis=0).T
    lines = pl.DataFrame({"store": store, "day": day, "item": item, "price": 2.0})
    return lines.with_columns(time=MONDAY + pl.duration(days="day"))


def revenues_of(lines, **options):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "revenues.parquet")
        mmnl_cli.prepare("transactions", lines, revenues=path, **options)
        return pl.read_parquet(path)


def log_of(lines, **options):
    """The log, with items as numbers."""
    log = mmnl_cli.prepare("transactions", lines, **options)
    return log.cast({"choice": pl.Int64, "assortment": pl.List(pl.Int64)})


def fitted_shares(log, items):
    """Each item's share if all were on offer, by maximum likelihood (minorise and maximise)."""
    shelves = log.group_by("assortment").len()
    offered = np.array([np.isin(np.arange(items), shelf) for shelf in shelves["assortment"].to_list()])
    chosen = np.bincount(log["choice"], minlength=items)
    shares = np.full(items, 1 / items)
    for _ in range(300):
        exposure = (shelves["len"].to_numpy() / (offered @ shares)) @ offered
        shares = chosen / np.maximum(exposure, 1e-9)
        shares /= shares.sum()
    return shares
