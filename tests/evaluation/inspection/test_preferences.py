"""Utilities, favourites and similarity, against the dense table of utilities."""

import tracemalloc

import numpy as np
import polars as pl
import pytest

import mmnl_cli
from mmnl_cli import UsageError
from mmnl_cli.evaluation.inspection.preferences import utilities
from tests.decisions.shops import dense, labels, random_model
from tests.model.shop_models import SHOPS

SHOP, PURCHASES = SHOPS[:2]
MODEL = random_model(np.random.default_rng(0), 15, 12, 3)


def latest_prices(model, items):
    return model.items.details["latest"][model.items.find(items), 0]


def test_utilities_are_those_of_the_formula_in_every_batch():
    model = random_model(np.random.default_rng(0), 700, 1000, 3)
    assert len(list(utilities(model, (), None))) > 1
    table = mmnl_cli.inspect(model, utilities=True)
    np.testing.assert_allclose(table["utility"], dense(model).ravel(), atol=1e-12)
    assert table.row(600_001)[:2] == ("t600", "i1")


def test_favourites_are_set_against_the_average_type():
    best = np.argsort(-dense(MODEL)[4])[:3]
    table = mmnl_cli.inspect(MODEL, types=["t4"], top=3)
    assert table["item"].to_list() == [f"i{item}" for item in best]
    assert table["above_average"].to_numpy() == pytest.approx((dense(MODEL)[4] - dense(MODEL).mean(0))[best])
    with pytest.raises(UsageError, match="no type 'nobody'"):
        mmnl_cli.inspect(MODEL, types=["nobody"])


@pytest.mark.parametrize("kind", ["type", "item"])
def test_similarity_is_the_correlation_of_centred_utilities(kind):
    rows = dense(MODEL) if kind == "type" else dense(MODEL).T
    rows = rows - rows.mean(axis=0) - rows.mean(axis=1, keepdims=True) + rows.mean()
    nearest = np.argsort(-np.corrcoef(rows)[2])[1:5]
    table = mmnl_cli.inspect(MODEL, top=4, **{f"similar_{kind}s": f"{kind[0]}2"})
    assert table[kind].to_list() == [f"{kind[0]}{row}" for row in nearest]
    assert table["correlation"].to_numpy() == pytest.approx(np.corrcoef(rows)[2, nearest])
    assert table["distance"].to_numpy() == pytest.approx((rows[nearest] - rows[2]).std(axis=1))


@pytest.mark.parametrize("shop", SHOPS)
def test_utilities_follow_the_formula(shop):
    table = mmnl_cli.inspect(shop.model, utilities=True, types=["0002", "0005"])
    assert len(table) == 2 * len(shop.model.items)
    for rows in table.partition_by("type", pl.selectors.matches("category")):
        expected = shop.utilities(rows["type"][0], rows["item"], latest_prices(shop.model, rows["item"]))
        assert rows["utility"].to_numpy() == pytest.approx(expected)


def test_purchases_alone_rank_items_only_within_a_category():
    with pytest.raises(UsageError, match="--category"):
        mmnl_cli.inspect(PURCHASES.model, types=["0002"])
    table = mmnl_cli.inspect(PURCHASES.model, types=["0002"], category="c1")
    expected = PURCHASES.utilities("0002", table["item"], latest_prices(PURCHASES.model, table["item"]))
    assert table["utility"].to_numpy() == pytest.approx(np.sort(expected)[::-1])


def test_similar_items_are_sought_in_the_items_category():
    table = mmnl_cli.inspect(SHOP.model, similar_items="c1-0")
    assert sorted(table["item"]) == ["c1-1", "c1-2", "c1-3", "c1-4"]


@pytest.mark.slow
def test_nothing_of_size_types_by_items_is_held(caplog):
    caplog.set_level("INFO")
    random = np.random.default_rng(0)
    size = 100_000
    model = random_model(random, size, size, 2)
    log = pl.DataFrame({"type": "t5", "choice": "i9", "assortment": "i9|i99999"})
    revenues = pl.DataFrame({"item": labels("i", size), "revenue": random.uniform(1, 10, size)})
    tracemalloc.start()
    try:
        assert mmnl_cli.recommend(model, revenues, max_size=2, threads=2)["type"].n_unique() == size
        assert "everybody alike" in caplog.text
        assert mmnl_cli.evaluate(model, log, truth=model)["rmse"] < 1e-9
        assert len(next(utilities(model, (), None))) < 10**6
        assert len(mmnl_cli.inspect(model, similar_items="i0")) == 10
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 300e6
