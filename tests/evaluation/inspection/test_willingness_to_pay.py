"""Willingness to pay, from worked answers and from a simulated survey."""

import itertools

import numpy as np
import polars as pl
import pytest

import mmnl_cli
from mmnl_cli.model import Model, Rows
from mmnl_cli.model.features import FeatureColumn
from tests.truths import Truth

FIGURES = ["lower_quartile", "willingness_to_pay", "upper_quartile", "undefined"]


def model_of(slopes, visits, price):
    """A display adds 1 to everybody's utility. The types' one factor is their coefficient of the price."""
    types = pl.Series(list(map(str, range(len(slopes)))))
    details = {"usual": np.array([[2.0, 0], [6.0, 0]]), "chosen": np.array([30.0, 10.0])}
    columns = [price, FeatureColumn("display", "display", "flag")]
    return Model(
        types=Rows(
            types, np.zeros(len(types)), np.array(slopes)[:, None], {"observations": np.array(visits, float)}
        ),
        items=Rows(pl.Series(["a", "b"]), np.zeros(2), np.zeros((2, 1)), details),
        features=Rows(pl.Series([price.name, "display"]), np.array([0.0, 1.0]), np.array([[1.0], [0.0]])),
        info={"no_purchase": True, "feature_columns": [column.record() for column in columns]},
    )


def test_types_who_hardly_mind_the_price_do_not_wreck_it():
    model = model_of([-1, -0.5, -0.25, -1e-12, 0.1], [3, 3, 2, 1, 1], FeatureColumn("price", "price"))
    table = mmnl_cli.inspect(model, willingness_to_pay=True)
    assert table["attribute", "level"].rows() == [("display", "no"), ("display", "yes")]
    np.testing.assert_allclose(table[FIGURES], [[0, 0, 0, 0.1], [1, 2, 4, 0.1]])


def test_with_a_logarithm_it_is_at_a_stated_price():
    model = model_of([-2.0], [1], FeatureColumn("log(Unit Price)", "Unit Price", "log"))
    usual = mmnl_cli.inspect(model, willingness_to_pay=True)
    assert usual["willingness_to_pay", "at_price"].row(1) == pytest.approx((1.5, 3))
    stated = mmnl_cli.inspect(model, willingness_to_pay=True, at_price=10)
    assert stated["willingness_to_pay", "at_price"].row(1) == pytest.approx((5, 10))


def test_it_needs_a_price_that_puts_somebody_off():
    with pytest.raises(mmnl_cli.UsageError, match="no type is put off"):
        mmnl_cli.inspect(model_of([0.5], [1], FeatureColumn("price", "price")), willingness_to_pay=True)
    with pytest.raises(mmnl_cli.UsageError, match="needs a price"):
        mmnl_cli.inspect(model_of([-1.0], [1], FeatureColumn("sugar", "sugar")), willingness_to_pay=True)


def test_in_a_survey_the_price_is_an_attribute_and_may_be_text():
    profiles = list(itertools.product(["inside", "window"], ["yes", "no"], [100, 125, 150, 175]))
    items = pl.DataFrame(profiles, schema=["room", "wifi", "price"], orient="row").with_row_index("item")
    worth = items.select(40 * (pl.col("room") == "window") + 15 * (pl.col("wifi") == "yes") - pl.col("price"))
    log = Truth(np.tile(0.03 * worth.to_numpy().T, (40, 1)), np.random.default_rng(0)).log(150)
    items = items.with_columns(price=pl.format("${} per day", "price"))
    model = mmnl_cli.fit(log, item_attributes=items, method="pooled")

    table = mmnl_cli.inspect(model, willingness_to_pay=True)
    amounts = dict(table["level", "willingness_to_pay"].iter_rows())
    assert amounts == pytest.approx({"inside": 0, "window": 40, "no": 0, "yes": 15}, abs=3)
    with pytest.raises(mmnl_cli.UsageError, match="'price' is an attribute"):
        mmnl_cli.inspect(model, elasticities=True)
