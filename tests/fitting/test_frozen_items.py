"""`fit --freeze-items`."""

import logging

import numpy as np
import polars as pl
import pytest

import mmnl_cli
from tests.fitting.oracle import rows_log, simulated, utilities
from tests.truths import Truth


@pytest.mark.parametrize("method", ["auto", "nuclear"])
@pytest.mark.parametrize("no_purchase_rate", [0, 0.3])
def test_frozen_items_fit_just_the_logs_types(method, no_purchase_rate):
    log = simulated(40, 30, 2, 16_000, prices=True, no_purchase_rate=no_purchase_rate)[1]
    old = mmnl_cli.fit(log, method=method, features=["price"])
    # The same history under a new name should earn the same tastes.
    newcomer = log.filter(type="t07").with_columns(type=pl.lit("u"))
    model = mmnl_cli.fit(newcomer, init=old, freeze_items=True)
    assert model.types.ids.to_list() == [*old.types.ids, "u"]
    np.testing.assert_array_equal(utilities(model)[:-1], utilities(old))
    np.testing.assert_allclose(utilities(model)[-1], utilities(old)[6], atol=0.05)
    for name, values in old.types.details.items():
        assert model.types.details[name][-1] == pytest.approx(values[6], abs=0.05)


def test_frozen_items_stay_as_they_were_when_the_log_has_a_new_one(caplog):
    old = mmnl_cli.fit(rows_log("a,x,x|y|z b,y,x|y|z " * 15))
    with caplog.at_level(logging.WARNING):
        model = mmnl_cli.fit(rows_log("a,y,x|y|new " * 30), init=old, freeze_items=True)
    assert model.items.ids.to_list() == ["x", "y", "z"]
    assert utilities(model).argmax(axis=1).tolist() == [1, 1]
    assert "1 item" in caplog.text


def test_frozen_items_keep_each_type_s_chance_of_buying_when_the_log_has_only_purchases():
    truth = Truth.of(2, 30, 10, tastes=0.7, level=-1, no_purchase=True)
    truth.utilities += truth.random.normal(size=(30, 1))
    old, visits = mmnl_cli.fit(truth.log(400)), truth.log(400)
    model = mmnl_cli.fit(visits.drop_nulls("choice"), init=old, freeze_items=True)
    forecast = mmnl_cli.predict(model, visits).filter(pl.col("item").is_null())
    rates = (
        visits.with_columns(forecast["probability"])
        .group_by("type")
        .agg(pl.mean("probability"), pl.col("choice").is_null().mean())
    )
    np.testing.assert_allclose(rates["probability"], rates["choice"], atol=0.1)
