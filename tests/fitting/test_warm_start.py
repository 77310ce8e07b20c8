import logging

import numpy as np
import polars as pl
import pytest

import mmnl_cli
from mmnl_cli import DataError
from mmnl_cli.fitting.conversion.from_model import from_model
from mmnl_cli.fitting.estimators import nuclear
from mmnl_cli.fitting.estimators.pooled import fit_baseline
from mmnl_cli.fitting.warm_start import pooled_spread
from tests.fitting.oracle import likelihood_of, model_loss, rows_log, simulated, utilities
from tests.truths import Truth


def passes(model):
    return model.info["convergence"]["passes"]


@pytest.mark.parametrize("method", ["auto", "nuclear", "pooled"])
@pytest.mark.parametrize("no_purchase_rate", [0, 0.3])
def test_a_model_is_lined_up_by_label_with_its_utilities_intact(method, no_purchase_rate):
    log = simulated(20, 15, 2, 5000, prices=True, no_purchase_rate=no_purchase_rate)[1]
    model, other = mmnl_cli.fit(log, method=method, features=["price"]), log.reverse()[:300]
    with likelihood_of(other, features=("price",)) as likelihood:
        loss = likelihood.gradient(from_model(likelihood.summary, model).matrix).loss
    assert loss == pytest.approx(model_loss(model, other), rel=1e-5)


def test_a_warm_refit_takes_in_new_ids_in_a_third_of_the_passes():
    log = simulated(200, 150, 3, 60_000)[1]
    log, later = log[:42_000], log[42_000:]
    old = log[:40_000].filter(pl.col("type") > "t002", ~pl.col("assortment").list.contains("i001"))
    cold, warm = mmnl_cli.fit(log), mmnl_cli.fit(log, init=mmnl_cli.fit(old))
    assert (len(warm.types), len(warm.items), warm.rank) == (200, 150, 3)
    assert passes(warm) <= passes(cold) / 3
    assert model_loss(warm, later) == pytest.approx(model_loss(cold, later), rel=2e-3)


def test_a_warm_baseline_is_that_of_a_cold_fit_in_fewer_passes():
    log = simulated(50, 40, 2, 5000)[1]
    cold = mmnl_cli.fit(log, method="nuclear", rank=2)
    with likelihood_of(log) as likelihood:
        fit_baseline(likelihood)
        cold_passes = likelihood.passes
        fit_baseline(likelihood, earlier_spread=pooled_spread(cold, likelihood.summary))
        assert likelihood.passes - cold_passes < cold_passes
    warm = mmnl_cli.fit(log, init=cold)
    np.testing.assert_allclose(warm.items.pooled, cold.items.pooled, atol=1e-6)


def test_a_warm_start_inherits_the_method_and_can_add_factors():
    log = simulated(30, 30, 3, 6000)[1]
    small, cold = (mmnl_cli.fit(log, method="nuclear", rank=rank) for rank in (2, 6))
    warm = mmnl_cli.fit(log, init=small, rank=6)
    assert warm.info["statistics"]["objective"] == pytest.approx(
        cold.info["statistics"]["objective"], rel=1e-4
    )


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


def test_a_model_of_other_items_is_refused():
    with pytest.raises(DataError, match=r"no item in common.*'p'.*'x'"):
        mmnl_cli.fit(rows_log("a,p,p|q"), init=mmnl_cli.fit(rows_log("a,x,x|y")))


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "pooled", "penalty": 0.3},
        {"method": "pooled", "penalty": 0},
        {"method": "nuclear", "penalty": 0.02},
        {"rank": 1},
    ],
)
def test_settings_that_were_given_pass_down_a_chain_of_refits(settings):
    log = simulated(20, 15, 3, 6000)[1]
    old = mmnl_cli.fit(log[:1500], **settings)
    new, cold = mmnl_cli.fit(log, init=mmnl_cli.fit(log[:1500], init=old)), mmnl_cli.fit(log, **settings)
    assert new.rank == cold.rank
    assert model_loss(new, log) == pytest.approx(model_loss(cold, log), rel=2e-3)


@pytest.mark.parametrize("penalty", [None, 0.02])
def test_a_default_lambda_follows_the_log_and_a_typed_one_stays_even_in_a_version_1_model(penalty):
    log = simulated(20, 15, 2, 6000)[1]
    old = mmnl_cli.fit(log[:1500], method="nuclear", penalty=penalty)
    del old.info["state"]["given"]
    expected = mmnl_cli.fit(log, method="nuclear", penalty=penalty).info["settings"]["lambda"]
    assert mmnl_cli.fit(log, init=old).info["settings"]["lambda"] == expected


def test_a_refit_claims_only_a_gain_that_it_measured():
    old = mmnl_cli.fit(Truth.of(0, 30, 10, tastes=1).log(100))
    assert old.info["statistics"]["validation_gain"] > 0.1
    much_the_same = mmnl_cli.fit(Truth.of(0, 30, 10, tastes=1).log(110), init=old)
    assert much_the_same.info["statistics"]["validation_gain"] is None
    another_shop = mmnl_cli.fit(Truth.of(1, 300, 10).log(10), init=old)
    assert (another_shop.rank, another_shop.info["statistics"]["validation_gain"]) == (0, 0)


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


def test_a_refit_that_forgets_no_purchase_says_so(caplog):
    log = Truth.of(3, 5, 6, no_purchase=True).log(100)
    mmnl_cli.fit(log.drop_nulls("choice"), init=mmnl_cli.fit(log))
    assert "no longer knows how often nothing is bought" in caplog.text


def test_a_nuclear_fit_that_was_cut_short_goes_on_to_the_optimum(monkeypatch):
    monkeypatch.setattr(nuclear, "_SMALL_LOG", 0)
    log = simulated(200, 200, 2, 40_000)[1]
    cut_short = mmnl_cli.fit(log, method="nuclear", rank=8, max_iter=8)
    resumed, best = (mmnl_cli.fit(log, init=cut_short, tol=tol).info["statistics"] for tol in (None, 1e-8))
    assert resumed["objective"] == pytest.approx(best["objective"], rel=1e-4)
