"""Elasticities against finite differences of `predict`."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import mmnl_cli
from mmnl_cli.decisions import elasticities
from mmnl_cli.model import Rows
from mmnl_cli.model.features import FeatureColumn
from tests.model.shop_models import RandomShop
from tests.truths import with_two_steps

PLAIN = RandomShop(by_category=False, history=False)


def with_price_and_its_logarithm(model):
    columns = [FeatureColumn("log(price)", "price", "log"), FeatureColumn("price", "price")]
    factors = np.array([[0.3, -0.2], [0.1, 0.4]])
    features = Rows(pl.Series(["log(price)", "price"]), np.array([-0.7, -0.4]), factors)
    items = replace(
        model.items, details=model.items.details | {"latest": model.items.details["latest"].repeat(2, 1)}
    )
    info = model.info | {"feature_columns": [column.record() for column in columns]}
    return replace(model, features=features, items=items, info=info, logged=None)


def latest_prices(model):
    return pl.DataFrame({"item": model.items.ids, "price": model.items.details["latest"][:, 0]}).sort("item")


def demand(model, prices, **keywords):
    """Of each item, from `predict`, with types weighted by their visits."""
    shelves = prices.group_by(pl.col("item").str.head(2).alias("category")).agg("price", assortment="item")
    visits = pl.DataFrame({"type": model.types.ids, "visits": model.types.detail("visits")})
    predicted = mmnl_cli.predict(model, visits.select("type").join(shelves, how="cross"), **keywords)
    sales = predicted.drop_nulls("item").join(visits, on="type")
    return dict(sales.group_by("item").agg(pl.col("probability").dot("visits")).iter_rows())


def check(table, model, prices, **keywords):
    step = 1e-5
    for (priced,), rows in table.group_by("price_of"):
        up, down = (
            demand(
                model,
                prices.with_columns(pl.col("price") * (sign * step * (pl.col("item") == priced)).exp()),
                **keywords,
            )
            for sign in (1, -1)
        )
        expected = [np.log(up[item] / down[item]) / (2 * step) for item in rows["item"]]
        np.testing.assert_allclose(rows["elasticity"], expected, rtol=1e-6, atol=1e-9)
        diverted = [(up[item] - down[item]) / (down[priced] - up[priced]) for item in rows["item"][1:]]
        np.testing.assert_allclose(rows["diversion"][1:], diverted, rtol=1e-5)


@pytest.mark.parametrize(
    ("model", "keywords"),
    [
        (lambda: PLAIN.model, {}),
        (lambda: with_price_and_its_logarithm(PLAIN.model), {}),
        (lambda: RandomShop(categories=2, items=3).model, {}),
        (lambda: with_two_steps(with_price_and_its_logarithm(PLAIN.model), 0.3, slopes=0.4), {}),
        (lambda: with_two_steps(RandomShop(categories=2, items=3).model, [0.2, 0.7], slopes=0.4), {}),
        (lambda: replace(PLAIN, no_purchase=False).model, {"no_purchase_rate": 0.7, "retention": 0.7}),
        (lambda: replace(PLAIN, no_purchase=False).model, {}),
        (lambda: replace(PLAIN, no_purchase=False).model, {"no_purchase_rate": 0.3}),
    ],
)
def test_they_equal_finite_differences_at_the_latest_prices(model, keywords, caplog):
    model = model()
    table = mmnl_cli.inspect(model, elasticities=True, **keywords)
    assert not caplog.text
    categories = 1 if not model.by_category else len(model.categories)
    assert len(table) == len(model.items) ** 2 / categories
    check(table, model, latest_prices(model), **keywords)


def test_a_revenues_table_sets_the_items_and_their_prices():
    prices = pl.DataFrame({"item": ["c0-3", "c0-0", "c0-1"], "price": [0.3, 0.9, 2.0]})
    table = mmnl_cli.inspect(PLAIN.model, elasticities=True, revenues=prices.with_columns(revenue=1))
    assert len(table) == 9
    check(table, PLAIN.model, prices)


def test_the_table_can_be_cut_to_some_items_and_their_closest_rivals(monkeypatch):
    whole = mmnl_cli.inspect(PLAIN.model, elasticities=True)
    monkeypatch.setattr(elasticities, "MOST_PAIRS", 1)
    table = mmnl_cli.inspect(PLAIN.model, elasticities=True, items=["c0-1", "c0-3"], top=2)
    ranked = whole.filter(pl.col("price_of").is_in(["c0-1", "c0-3"])).sort(
        pl.col("diversion").abs(), descending=True
    )
    assert_frame_equal(table, ranked.group_by("price_of").head(3), check_row_order=False)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"elasticities": True, "items": ["c0_1"]}, "The nearest is 'c0-1'"),
        ({"retention": 0.5}, "--retention is for --elasticities or --item"),
        ({"elasticities": True, "willingness_to_pay": True}, "one at a time"),
    ],
)
def test_a_request_that_cannot_be_met_is_refused(keywords, message):
    with pytest.raises(mmnl_cli.UsageError, match=message):
        mmnl_cli.inspect(PLAIN.model, **keywords)
