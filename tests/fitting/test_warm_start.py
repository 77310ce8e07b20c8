"""`fit --init`."""

import numpy as np
import polars as pl
import pytest

import mmnl_cli
from mmnl_cli import DataError
from mmnl_cli.fitting.logits import fit_baseline
from mmnl_cli.fitting.warm_start import from_model, pooled_spread
from tests.fitting.oracle import likelihood_of, model_loss, rows_log, simulated
from tests.truths import Truth


def passes(model):
    return model.info["convergence"]["passes"]


@pytest.mark.parametrize("method", ["auto", "nuclear", "pooled"])
@pytest.mark.parametrize("no_purchase_rate", [pytest.param(0, marks=pytest.mark.slow), 0.3])
def test_a_model_is_lined_up_by_label_with_its_utilities_intact(method, no_purchase_rate):
    log = simulated(20, 15, 2, 5000, prices=True, no_purchase_rate=no_purchase_rate)[1]
    model, other = mmnl_cli.fit(log, method=method, features=["price"]), log.reverse()[:300]
    with likelihood_of(other, features=("price",)) as likelihood:
        loss = likelihood.gradient(from_model(likelihood.summary, model).matrix).loss
    assert loss == pytest.approx(model_loss(model, other), rel=1e-5)


@pytest.mark.slow
def test_a_warm_refit_takes_in_new_ids_in_a_third_of_the_passes():
    log = simulated(200, 150, 3, 60_000)[1]
    log, later = log[:42_000], log[42_000:]
    old = log[:40_000].filter(pl.col("type") > "t002", ~pl.col("assortment").list.contains("i001"))
    cold, warm = mmnl_cli.fit(log), mmnl_cli.fit(log, init=mmnl_cli.fit(old))
    assert (len(warm.types), len(warm.items), warm.rank) == (200, 150, 3)
    assert passes(warm) <= passes(cold) / 3
    assert model_loss(warm, later) == pytest.approx(model_loss(cold, later), rel=2e-3)


@pytest.mark.slow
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


def test_a_model_of_other_items_is_refused():
    with pytest.raises(DataError, match=r"no item in common.*'p'.*'x'"):
        mmnl_cli.fit(rows_log("a,p,p|q"), init=mmnl_cli.fit(rows_log("a,x,x|y")))


def test_a_refit_claims_only_a_gain_that_it_measured():
    old = mmnl_cli.fit(Truth.of(0, 30, 10, tastes=1).log(100))
    assert old.info["statistics"]["validation_gain"] > 0.1
    much_the_same = mmnl_cli.fit(Truth.of(0, 30, 10, tastes=1).log(110), init=old)
    assert much_the_same.info["statistics"]["validation_gain"] is None
    another_shop = mmnl_cli.fit(Truth.of(1, 300, 10).log(10), init=old)
    assert (another_shop.rank, another_shop.info["statistics"]["validation_gain"]) == (0, 0)


def test_a_refit_that_forgets_no_purchase_says_so(caplog):
    log = Truth.of(3, 5, 6, no_purchase=True).log(100)
    mmnl_cli.fit(log.drop_nulls("choice"), init=mmnl_cli.fit(log))
    assert "no longer knows how often nothing is bought" in caplog.text
