"""What the summary of a plan says beside it."""

import logging

import numpy as np
import polars as pl
import pytest

import mmnl_cli
from tests.decisions.shops import report_of
from tests.truths import Truth

REVENUES = pl.DataFrame({"item": range(20), "revenue": np.linspace(1, 9, 20)})


@pytest.fixture(scope="module")
def log():
    return Truth.of(0, 3, 20, slopes=np.full(3, -0.3), no_purchase=True).log(500)


def test_an_excluded_item_is_as_one_that_left_the_revenues_table(log, caplog):
    model = mmnl_cli.fit(log, method="pooled")
    excluded = report_of(caplog, model, REVENUES, max_size=4, exclude=("19",))
    assert "logged assortments" in excluded
    assert excluded == report_of(caplog, model, REVENUES[:19], max_size=4)


@pytest.mark.parametrize("features", [[], ["log(price)"]])
def test_prices_that_the_model_cannot_respond_to_are_mentioned(log, caplog, features):
    model = mmnl_cli.fit(log, method="pooled", features=features)
    caplog.set_level(logging.INFO)
    mmnl_cli.recommend(model, REVENUES.with_columns(price=3.0))
    assert ("no price feature" in caplog.text) == (not features)
