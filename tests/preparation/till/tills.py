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


def priced_lines(prices, rates, seed=0):
    """Lines of one category. `prices` and the expected sales, `rates`, are (stores, days, items)."""
    sales = np.random.default_rng(seed).poisson(rates)
    store, day, item = np.repeat(np.argwhere(sales), sales[sales > 0], axis=0).T
    lines = pl.DataFrame({"store": store, "day": day, "item": item, "price": prices[store, day, item]})
    return lines.with_columns(time=MONDAY + pl.duration(days="day"), category=pl.lit("tea"))


def price_coefficient(log):
    """That of log(price) in a logit with an intercept for each item, by maximum likelihood."""
    shelves = log.group_by("store", "time").agg(pl.first("assortment", "price"), "choice").with_row_index()
    sold = shelves.explode("choice", empty_as_null=False).group_by("index", item="choice").len()
    offers = shelves.select("index", "price", item="assortment").explode("price", "item", empty_as_null=False)
    offers = offers.join(sold, on=["index", "item"], how="left").fill_null(0)
    shelf, price, item, sales = (column.to_numpy() for column in offers)
    buyers, bought = np.bincount(shelf, sales), np.bincount(item, sales)
    x = np.log(price) - (np.bincount(item, np.log(price)) / np.bincount(item).clip(1))[item]
    appeal, slope = bought.copy(), 0.0
    for _ in range(40):
        weights = appeal[item] * np.exp(slope * x)
        expected = weights * (buyers / np.bincount(shelf, weights))[shelf]
        appeal *= bought / np.bincount(item, expected).clip(1e-9)
        slope += (sales - expected) @ x / (expected @ x**2)
    return slope
