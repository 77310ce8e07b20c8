import logging
import re
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import mmnl_cli
from mmnl_cli.errors import UsageError
from tests.decisions.uncertain_shops import REVENUES, fitted, true_revenues, with_posterior
from tests.model.shop_models import RandomShop
from tests.truths import Truth

ENDS = ["expected_revenue_low", "expected_revenue_high"]


@pytest.mark.parametrize("visits", [20, 80])
def test_intervals_cover_the_true_revenue_of_what_is_recommended(visits, caplog):
    truth, model = fitted(visits)
    with caplog.at_level(logging.INFO, "mmnl_cli"):
        plan = mmnl_cli.recommend(model, REVENUES, max_size=4, interval=0.9)
    true = true_revenues(truth, plan)
    low, high = plan.filter(position=1).select(ENDS).to_numpy().T
    assert 0.84 <= np.mean((low <= true) & (true <= high)) <= 0.96

    total_low, total_high = map(float, re.search(r"90% interval: (\S+) to (\S+)\)", caplog.text).groups())
    assert total_low < true.mean() < total_high
    assert total_high - total_low < np.mean(high - low) / 3


def test_a_types_interval_depends_neither_on_the_others_nor_on_threads():
    _, model = fitted(20)
    whole = mmnl_cli.recommend(model, REVENUES, max_size=4, interval=0.8, threads=3)
    alone = mmnl_cli.recommend(model, REVENUES, max_size=4, interval=0.8, threads=1, types=["150", "new"])
    assert_frame_equal(alone.filter(type="150").drop("unseen"), whole.filter(type="150"))
    known, new = alone.filter(position=1).select(pl.col(ENDS[1]) - pl.col(ENDS[0])).to_series()
    assert new > known


def test_a_sample_of_a_large_group_gives_much_the_same_interval(monkeypatch):
    truth, model = fitted(20)
    whole = mmnl_cli.recommend(model, REVENUES, max_size=4, interval=0.9, one_for_all=True)
    low, high = whole.select(ENDS).row(0)
    assert low < true_revenues(truth, whole).mean() < high
    monkeypatch.setattr("mmnl_cli.decisions.intervals.GROUP_SAMPLE", 120)
    sampled = mmnl_cli.recommend(model, REVENUES, max_size=4, interval=0.9, one_for_all=True)
    assert sampled.select(ENDS).row(0) == pytest.approx((low, high), abs=(high - low) / 4)


@pytest.mark.slow
def test_a_sample_of_many_categories_gives_much_the_same_interval(monkeypatch):
    model, revenues = with_posterior(RandomShop(categories=18, history=False))
    model = replace(model, info=model.info | {"log": {}})  # so that the draws are all of the error
    change = {"drop": revenues["item"].gather_every(3), "interval": 0.8}
    low, high = mmnl_cli.whatif(model, revenues, **change).select("change_low", "change_high").row(0)
    monkeypatch.setattr("mmnl_cli.decisions.intervals.CATEGORY_SAMPLE", 8)
    sampled = mmnl_cli.whatif(model, revenues, **change).select("change_low", "change_high").row(0)
    assert sampled == pytest.approx((low, high), abs=(high - low) / 5)


@pytest.mark.parametrize(
    ("shop", "flags"),
    [
        (RandomShop(), {"total_size": 4}),
        (RandomShop(), {"one_for_all": True, "total_size": 4, "details": True}),
        (RandomShop(by_category=False), {"one_for_all": True, "nested": True}),
        (RandomShop(history=False, no_purchase=False), {"no_purchase_rate": 0.5}),
    ],
)
def test_an_interval_surrounds_the_forecast_and_leaves_the_plan_as_it_is(shop, flags):
    model, revenues = with_posterior(shop)
    plan = mmnl_cli.recommend(model, revenues, interval=0.9, **flags)
    assert_frame_equal(plan.drop(ENDS), mmnl_cli.recommend(model, revenues, **flags))
    assert plan.select(pl.col("expected_revenue").is_between(*ENDS, closed="none").all()).item()


@pytest.mark.parametrize(
    ("revenues", "level", "message"),
    [(REVENUES, 90, "For 90%, give 0.9"), (REVENUES, float("nan"), "above 0"), (None, 0.9, "Add --revenues")],
)
def test_an_interval_that_makes_no_sense_is_refused(revenues, level, message):
    with pytest.raises(UsageError, match=message):
        mmnl_cli.recommend(fitted(20)[1], revenues, max_size=4, interval=level)


def test_a_log_with_times_leaves_room_for_a_shop_that_does_not_follow_the_model():
    log = Truth.of(0, 1, 4, level=-1, no_purchase=True).log(400).with_columns(weight=10_000)
    model = mmnl_cli.fit(log, method="pooled", weights="counts")
    timed = replace(model, info=model.info | {"log": {"first_time": 0.0, "last_time": 9.0, "dated": False}})
    sure, unsure = (mmnl_cli.whatif(one, REVENUES[:4], drop="0", interval=0.9) for one in (model, timed))
    deviation = 0.15 * np.linalg.norm(sure["revenue_after"] - sure["revenue_before"])
    assert sure["change_high"][0] - sure["change_low"][0] < deviation / 10
    assert unsure["change_high"][0] - unsure["change_low"][0] == pytest.approx(
        2 * 1.645 * deviation, rel=0.15
    )
