"""The commands on a tiny shop, in enough ways to call every kernel with every type of array that it takes.

Numba compiles a kernel for the arguments of a call, so real calls cannot drift from what the commands need.
"""

from pathlib import Path

import numpy as np
import polars as pl

import mmnl_cli
from mmnl_cli.messages import report_progress
from mmnl_cli.model import Model

_TYPES = 30
_ITEMS = 8
_VISITS = 1500
_DAYS = 60


def rehearse(folder: Path) -> None:
    """Run the commands, with their files in this folder."""
    revenues = folder / "revenues.csv"
    report_progress("Compiling: simulate")
    log = mmnl_cli.simulate(
        types=_TYPES,
        items=_ITEMS,
        rank=2,
        observations=_VISITS,
        assortment_size=4,
        no_purchase_rate=0.3,
        prices=True,
        revenues=revenues,
    )
    report_progress("Compiling: fit")
    for log_of_one_layout in log, _log_of_few_shelves(), _log_of_dense_pairs():
        mmnl_cli.fit(log_of_one_layout, method="nuclear", rank=2, max_iter=1)
        mmnl_cli.fit(log_of_one_layout, method="nuclear", rank=2, max_iter=1, solver="paper")  # in float64
    model = mmnl_cli.fit(log, features=["price"])
    _use(model, log, revenues)

    report_progress("Compiling: fit, for a whole shop")
    shop_log = mmnl_cli.prepare(
        "transactions", _till_lines(), by_category=True, no_purchase=True, revenues=revenues
    )
    shop = mmnl_cli.fit(shop_log, features=["log(price)"], history=True, by_category=True)
    _use(shop, shop_log, revenues)


def _use(model: Model, log: pl.DataFrame, revenues: Path) -> None:
    report_progress("Compiling: evaluate")
    mmnl_cli.evaluate(model, log)
    report_progress("Compiling: recommend")
    mmnl_cli.recommend(model, revenues, max_size=2, explore=True)
    mmnl_cli.recommend(model, revenues, max_size=2, one_for_all=True, exact=True)
    if model.categories:
        mmnl_cli.recommend(model, revenues, total_size=3, one_for_all=True)
    report_progress("Compiling: reprice")
    mmnl_cli.reprice(model, revenues, max_change=0.1)


def _log_of_few_shelves() -> pl.DataFrame:
    """Enough offers, and enough types who meet each shelf, for the layout by shelves."""
    shelves = mmnl_cli.simulate(types=2, items=1000, rank=1, observations=20).drop("type")
    return shelves.join(pl.DataFrame({"type": range(3000)}), how="cross")


def _log_of_dense_pairs() -> pl.DataFrame:
    """Enough offers, among few enough types and items, for the dense layout."""
    return mmnl_cli.simulate(types=_TYPES, items=100, rank=1, observations=12_000, assortment_size=50)


def _till_lines() -> pl.DataFrame:
    """Purchases in two categories, of which the cheaper offers get more."""
    random = np.random.default_rng(0)
    prices = random.uniform(1, 2, (_DAYS, _ITEMS)).round(2)
    days = random.integers(_DAYS, size=_VISITS)
    items = (random.gumbel(size=(_VISITS, _ITEMS)) - 3 * prices[days]).argmax(axis=1)
    return pl.DataFrame(
        {
            "type": random.integers(_TYPES, size=_VISITS),
            "time": np.datetime64("2025-01-01") + days,
            "item": items,
            "category": items % 2,
            "price": prices[days, items],
        }
    )
