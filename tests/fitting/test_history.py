"""`fit --history`, on simulated tills."""

import logging
from functools import partial
from unittest.mock import patch

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import mmnl_cli
from mmnl_cli import DataError, UsageError
from mmnl_cli.arrays import spans
from mmnl_cli.fitting.likelihood.log_summary import with_history
from mmnl_cli.model.rows import pair_keys
from tests.fitting.shops import Shop, losses
from tests.model.tills import PRICE_COEFFICIENT, Till, sampled

PRICE = {"features": ["log(price)"], "threads": 1}


def coefficients(model):
    return dict(zip(model.all_features.ids, model.all_features.intercepts, strict=True))


def split(log):
    is_early = pl.col("time") < log["time"].quantile(0.75)
    return log.filter(is_early), log.filter(~is_early)


def values_in_fit(log, **flags):
    """The time and the five values of each offer that the kernel is given, in a fixed order."""
    offers = []

    def watched(provider, part):
        values = provider(part)
        rows, held = spans(part.offsets[part.choice_sets], part.offsets[part.choice_sets + 1])
        keys = pair_keys(rows, held)
        personal = np.zeros((2, len(rows)))
        personal[:, keys.searchsorted(pair_keys(values.personal_rows, values.personal_offers))] = (
            values.personal
        )
        of_rows = np.vstack([part.times, part.types, values.row_wide])[:, rows]
        offers.append(np.vstack([of_rows, part.features[:, held], values.dense[:, held], personal]).T)
        return values

    def with_watched_history(*arguments):
        summary, provider = with_history(*arguments)
        return summary, partial(watched, provider)

    with patch("mmnl_cli.fitting.fit.with_history", with_watched_history):
        mmnl_cli.fit(log, history=True, method="pooled", **flags)  # a feature's slope is of the whole log
    return np.unique(np.vstack(offers).round(9), axis=0)


@pytest.mark.parametrize("by_category", [False, True])
def test_changing_later_rows_leaves_the_history_of_earlier_ones_unchanged(by_category):
    early, late = split(Till(types=30).log())
    changed = late.with_columns(choice=pl.col("assortment").list.first())
    before, after = (
        values_in_fit(pl.concat([early, rest]), by_category=by_category) for rest in (late, changed)
    )
    first_changed = late["time"].dt.epoch("s").min()
    # Not even the first of the changed rows see a change: nor their own choices, then.
    assert np.array_equal(before[before[:, 0] <= first_changed], after[after[:, 0] <= first_changed])
    assert not np.array_equal(before, after)


@pytest.mark.parametrize("no_purchase", [False, True])
@pytest.mark.slow
def test_without_loyalty_history_neither_gains_nor_loses(no_purchase):
    train, test = split(Till(strength=0, types=400, no_purchase=no_purchase).log())
    with_it, without = (
        losses(mmnl_cli.fit(train, history=history, by_category=True, **PRICE), test).mean()
        for history in (True, False)
    )
    assert with_it == pytest.approx(without, abs=0.003)


@pytest.mark.slow
def test_where_tastes_last_but_nobody_is_loyal_history_adds_nothing_to_the_factors():
    train, test = Shop(no_purchase=True).split()
    with_it, without = (
        losses(mmnl_cli.fit(train, history=history, by_category=True, **PRICE), test).mean()
        for history in (True, False)
    )
    assert with_it == pytest.approx(without, abs=0.006)


@pytest.mark.parametrize("share", [1, 0.3])
@pytest.mark.slow
def test_the_strength_of_loyalty_is_recovered_from_a_sampled_log_too(share):
    log = sampled(Till(strength=0.8, types=1000, days=60).log(), {"c0": share, "c1": share})
    found = coefficients(mmnl_cli.fit(log, history=True, by_category=True, method="pooled", **PRICE))
    assert found.pop("log(price)") == pytest.approx(PRICE_COEFFICIENT, abs=0.2)
    assert found.pop("times") == pytest.approx(0.8, abs=0.12)
    assert [found[name] for name in ("loyalty", "habit", "visits")] == pytest.approx([0, 0, 0], abs=0.12)


@pytest.mark.slow
def test_the_default_method_takes_loyalty_for_loyalty_and_gains_by_it():
    train, test = split(Till(types=500, categories=1).log())
    model = mmnl_cli.fit(train, history=True, **PRICE)
    found = coefficients(model)
    assert model.rank == 0
    assert found["times"] + found["loyalty"] == pytest.approx(1, abs=0.2)
    assert losses(model, test).mean() < losses(mmnl_cli.fit(train, **PRICE), test).mean()


@pytest.mark.parametrize("method", ["auto", "pooled"])
def test_a_log_of_one_day_is_fitted_as_without_history(method, caplog):
    log = Till(days=1, categories=1, visit_rate=1).log()
    model = mmnl_cli.fit(log, history=True, method=method)
    assert not model.history.features.parameters.any()
    assert model.items.intercepts == pytest.approx(
        mmnl_cli.fit(log, method=method).items.intercepts, abs=0.01
    )
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


def test_a_warm_start_inherits_the_flags_and_continues_the_history(tmp_path):
    log = Till(types=40).log()
    early, late = split(log)
    flags = {"history": True, "by_category": True, "method": "pooled", **PRICE}
    mmnl_cli.fit(early, output=tmp_path / "early.parquet", **flags)
    continued = mmnl_cli.fit(late, init=tmp_path / "early.parquet")
    whole = mmnl_cli.fit(log, **flags)
    assert continued.by_category
    assert_frame_equal(continued.history.ledger_table.collect(), whole.history.ledger_table.collect())


@pytest.mark.slow
def test_history_goes_with_attributes_and_their_new_ids():
    log = Till(categories=1).log()
    items = pl.DataFrame({"item": [f"c0-{item}" for item in range(7)], "brand": list("aabbcca")})
    model = mmnl_cli.fit(log, history=True, item_attributes=items, **PRICE)
    assert model.cold_items.sum() == 1
    assert coefficients(model)["times"] > 0.5


def steady_shop(seed, *, categories=1, purchases_only=False, days=40, types=200):
    """Types have strong tastes that never change. Each comes on a third of the days."""
    rng = np.random.default_rng(seed)
    tastes = rng.normal(-3, 1.2, (categories, types, 6))
    day, visitor = np.nonzero(rng.random((days, types)) < 1 / 3)
    parts = []
    for category, utilities in enumerate(tastes):
        items = [f"c{category}-{item}" for item in range(6)]
        picks = (np.pad(utilities[visitor], ((0, 0), (0, 1))) + rng.gumbel(size=(len(day), 7))).argmax(axis=1)
        rows = pl.DataFrame({"type": visitor, "time": day, "choice": pl.Series([*items, None]).gather(picks)})
        parts.append(rows.with_columns(category=pl.lit(f"c{category}"), assortment=pl.lit(items)))
    log = pl.concat(parts)
    return log.drop_nulls("choice") if purchases_only else log


def no_purchase_share(model, log, **flags):
    """That of the log's visits, were they to be made again after its end."""
    forecast = mmnl_cli.predict(model, log.drop("time"), **flags)
    return forecast.filter(pl.col("item").is_null())["probability"].mean()


@pytest.mark.parametrize("method", ["pooled", pytest.param("auto", marks=pytest.mark.slow)])
def test_history_does_not_inflate_the_forecast_of_a_steady_shop(method):
    ratios = []
    for seed in range(3):
        log = steady_shop(seed)
        forecast = 1 - no_purchase_share(mmnl_cli.fit(log, history=True, method=method), log)
        ratios.append(forecast / log["choice"].is_not_null().mean())
    assert np.mean(ratios) == pytest.approx(1, abs=0.025)


def test_sales_that_do_grow_with_loyalty_are_forecast_at_their_latest_rate():
    train, test = split(Till(types=400, categories=1, days=60).log())
    test = test.filter(pl.col("time") < pl.col("time").min() + pl.duration(days=7))
    model = mmnl_cli.fit(train, history=True, method="pooled", **PRICE)
    assert no_purchase_share(model, test) == pytest.approx(test["choice"].is_null().mean(), abs=0.03)
    assert train["choice"].is_null().mean() > test["choice"].is_null().mean() + 0.06


@pytest.mark.parametrize("method", ["pooled", pytest.param("auto", marks=pytest.mark.slow)])
@pytest.mark.parametrize("categories", [1, 3])
def test_history_keeps_a_given_no_purchase_rate(categories, method):
    log = steady_shop(0, categories=categories, purchases_only=True)
    model = mmnl_cli.fit(log, history=True, by_category=categories > 1, method=method)
    assert no_purchase_share(model, log, no_purchase_rate=0.6) == pytest.approx(0.6, abs=0.03)


@pytest.mark.slow
def test_history_does_not_absorb_lasting_changes_of_price():
    """Each price changes once for good, while each item's appeal wanders."""
    rng = np.random.default_rng(0)
    days, items, visits = 120, 20, 150
    wander = rng.normal(0, 0.04, (days, items)).cumsum(axis=0)
    has_changed = np.arange(days)[:, None] > rng.integers(20, 100, items)
    prices = np.where(has_changed, np.resize([0.75, 1.3], items), 1.0)
    day = np.arange(days).repeat(visits)
    picks = ((wander - 3 * np.log(prices))[day] + rng.gumbel(size=(len(day), items))).argmax(axis=1)
    columns = {"type": rng.integers(300, size=len(day)), "time": day, "choice": picks}
    log = pl.DataFrame(columns).with_columns(
        assortment=pl.lit(list(range(items))), price=pl.Series(prices[day].tolist())
    )
    found = coefficients(mmnl_cli.fit(log, history=True, method="pooled", **PRICE))
    assert found["log(price)"] == pytest.approx(-3, rel=0.12)
    assert found["lately"] > 0.4


def test_a_feature_may_be_named_time():
    log = Till(types=20).log()
    flags = {"history": True, "method": "pooled"}
    named = mmnl_cli.fit(
        log.rename({"time": "day", "price": "time"}), time_col="day", features=["time"], **flags
    )
    usual = mmnl_cli.fit(log, features=["price"], **flags)
    assert named.all_features.intercepts == pytest.approx(usual.all_features.intercepts, abs=1e-4)


def test_the_summary_says_what_the_coefficients_are_for(caplog):
    with caplog.at_level(logging.INFO):
        mmnl_cli.fit(Till(types=20).log(), history=True, by_category=True, method="pooled")
    assert "12 items, 2 categories" in caplog.text
    assert "how often the type has bought the item" in caplog.text


def test_what_history_cannot_do_is_refused_by_name():
    log = Till(types=10).log()
    with pytest.raises(DataError, match=r"has no times.*--time-col"):
        mmnl_cli.fit(log.drop("time"), history=True)
    with pytest.raises(DataError, match=r"soon.*--history"):
        times = pl.col("time").cast(str).replace("2026-01-20", "soon")
        mmnl_cli.fit(log.with_columns(when=times), history=True, time_col="when")
    with pytest.raises(DataError, match="'times' is the name of a feature of --history"):
        mmnl_cli.fit(log.rename({"price": "times"}), history=True, features=["times"])
    with pytest.raises(UsageError, match="--method nuclear cannot fit --history"):
        mmnl_cli.fit(log, history=True, method="nuclear")
    model = mmnl_cli.fit(log, history=True)
    with pytest.raises(UsageError, match="--freeze-items cannot refit a model with --history"):
        mmnl_cli.fit(log, init=model, freeze_items=True)
    with pytest.raises(UsageError, match="has no categories"):
        mmnl_cli.fit(log, init=model, by_category=True)
