"""`compile`: run the commands on tiny inputs, so that every kernel is compiled and cached.

Numba compiles a kernel for the types of a call's arguments. Real calls cannot drift from what the commands
need, as a list of signatures could.
"""

import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import mmnl_cli
from mmnl_cli.compiled import jit
from mmnl_cli.errors import DataError
from mmnl_cli.messages import quietly, report_progress
from mmnl_cli.model import Model

_TYPES = 30
_ITEMS = 8
_VISITS = 1500
_DAYS = 60


def compile() -> dict[str, Any]:
    """Compile all that any command can need and keep it for later runs, as `mmnl compile` does.

    Returns the number of `kernels`, the `processor` that they are for, and the `folder` that they are under.
    """
    with tempfile.TemporaryDirectory() as folder, quietly():
        _run_commands(Path(folder))
    files = [file for cache in jit.CACHES for file in cache.files.values()]
    saved = [file for file in files if file]
    if not saved or len(saved) < len(files):
        raise DataError(
            "The compiled code could not be saved. Set NUMBA_CACHE_DIR to a folder that can be written to, "
            "and has space for a few megabytes."
        )
    return {"kernels": len(saved), "processor": jit.processor_name(), "folder": os.path.commonpath(saved)}


def _run_commands(folder: Path) -> None:
    """Call every kernel with every type of array that it takes. Files go in this folder."""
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
    for log_of_one_layout in log, _log_of_few_choice_sets(), _log_of_dense_pairs():
        mmnl_cli.fit(log_of_one_layout, method="nuclear", rank=2, max_iter=1)
        mmnl_cli.fit(log_of_one_layout, method="nuclear", rank=2, max_iter=1, solver="paper")  # in float64
    model = mmnl_cli.fit(log, features=["price"])
    _use_model(model, log, revenues)
    _use_model(mmnl_cli.fit(log, features=["price"], segments=2), log, revenues)

    report_progress("Compiling: fit, for a whole shop")
    shop_log = mmnl_cli.prepare(
        "transactions", _till_lines(), by_category=True, no_purchase=True, revenues=revenues
    )
    shop = mmnl_cli.fit(shop_log, features=["log(price)"], history=True, by_category=True)
    _use_model(shop, shop_log, revenues)


def _use_model(model: Model, log: pl.DataFrame, revenues: Path) -> None:
    report_progress("Compiling: evaluate")
    mmnl_cli.evaluate(model, log)
    report_progress("Compiling: recommend")
    mmnl_cli.recommend(model, revenues, max_size=2, explore=True)
    mmnl_cli.recommend(model, revenues, max_size=2, one_for_all=True, exact=True)
    if model.by_category:
        mmnl_cli.recommend(model, revenues, total_size=3, one_for_all=True)
        mmnl_cli.recommend(model, revenues, total_size=3, max_changes=9, one_for_all=True)
    report_progress("Compiling: reprice")
    mmnl_cli.reprice(model, revenues, max_change=0.1)


def _log_of_few_choice_sets() -> pl.DataFrame:
    """Make a log that is large enough, and repeats its choice sets enough, for the layout by choice set."""
    choice_sets = mmnl_cli.simulate(types=2, items=1000, rank=1, observations=20).drop("type")
    return choice_sets.join(pl.DataFrame({"type": range(3000)}), how="cross")


def _log_of_dense_pairs() -> pl.DataFrame:
    """Make a log that is large enough, with few enough types and items, for the dense layout."""
    return mmnl_cli.simulate(types=_TYPES, items=100, rank=1, observations=12_000, assortment_size=50)


def _till_lines() -> pl.DataFrame:
    """Make purchases in two categories, in which cheaper offers sell more."""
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
