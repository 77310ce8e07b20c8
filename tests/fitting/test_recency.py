"""Forgetting, on simulated shops whose items drift and on a simulated news site."""

import logging
from datetime import datetime, timedelta
from functools import cache

import numpy as np
import polars as pl
import pytest

import mmnl_cli
from mmnl_cli import UsageError
from tests.fitting.likelihood.twin import laid_out

START = datetime(2026, 1, 5)
DAY = 86_400
ITEMS = list("abcdef")


def shop(utilities, visits=100, *, no_purchase=False, types=1, seed=0):
    """A log of (days, items) utilities, with all the items on offer."""
    rng = np.random.default_rng(seed)
    days = np.arange(len(utilities)).repeat(visits)
    options = np.c_[utilities[days], np.full(len(days), 0 if no_purchase else -np.inf)]
    picks = (options + rng.gumbel(size=options.shape)).argmax(axis=1)
    columns = {"type": rng.integers(types, size=len(days)), "choice": pl.Series([*ITEMS, None]).gather(picks)}
    return pl.DataFrame(columns).with_columns(
        assortment=pl.lit(ITEMS), time=pl.lit(START) + pl.duration(days=pl.Series(days))
    )


def changing(days=60, since=40):
    """The first item's utility rises by 1.5 for good."""
    utilities = np.tile(np.linspace(-3, -2, len(ITEMS)), (days, 1))
    utilities[since:, 0] += 1.5
    return utilities


def news(days=6, pages=1500, *, no_click=False, life=12.0, articles=40, readers=300, seed=0):
    """Each day has so many new `articles` and `pages`. Appeal falls by 1 in about `life` hours."""
    rng = np.random.default_rng(seed)
    births = np.sort(rng.uniform(-72, 24 * days, articles * (days + 3)))
    quality = rng.normal(0, 0.6, len(births))
    lives = life * rng.lognormal(0, 0.4, len(births))
    hours = np.sort(rng.uniform(0, 24 * days, pages * days))
    ages = hours[:, None] - births
    urgency = np.where(ages > 0, rng.gumbel(size=ages.shape) - ages / life, -np.inf)
    shown = np.argsort(-urgency, axis=1)[:, :40]
    sizes = rng.integers(5, 41, len(hours))
    utilities = quality[shown] - np.take_along_axis(ages, shown, 1) / lives[shown] - 2
    utilities[np.arange(40) >= sizes[:, None]] = -np.inf
    options = np.c_[utilities, np.full(len(hours), 0 if no_click else -np.inf)]
    picks = (options + rng.gumbel(size=options.shape)).argmax(axis=1)
    chosen = np.c_[shown, np.full(len(hours), -1)][np.arange(len(hours)), picks]
    columns = {"type": rng.integers(readers, size=len(hours)), "choice": chosen, "assortment": shown}
    return pl.DataFrame(columns).with_columns(
        pl.col("choice").replace(-1, None),
        pl.col("assortment").arr.to_list().list.head(pl.lit(pl.Series(sizes))),
        time=pl.lit(START) + pl.duration(seconds=pl.Series((hours * 3600).astype(int))),
    )


def last_day_apart(log):
    is_last = pl.col("time") >= pl.col("time").max().dt.truncate("1d")
    return log.filter(~is_last), log.filter(is_last)


def shares(model):
    """Of each item and then of any no purchase, for a visit that has no time."""
    visit = pl.DataFrame({"type": ["0"], "assortment": [ITEMS]})
    return mmnl_cli.predict(model, visit)["probability"].to_numpy()


def half_life(model):
    return model.info["settings"]["half_life"]


@cache
def changed_shop():
    log = shop(changing())
    return log, mmnl_cli.fit(log)


def test_a_lasting_change_is_followed():
    _, model = changed_shop()
    truth = np.exp(changing()[-1]) / np.exp(changing()[-1]).sum()
    assert half_life(model) < 15 * DAY
    assert shares(model) == pytest.approx(truth, abs=0.05)


def test_nothing_is_forgotten_where_nothing_drifts():
    models = [mmnl_cli.fit(shop(changing(since=60), seed=seed)) for seed in range(5)]
    assert [half_life(model) for model in models] == [None] * 5


@pytest.mark.parametrize("flags", [{"half_life": "never"}, {"plain": True}, {"method": "pooled"}])
def test_a_fit_that_never_forgets_gives_the_shares_of_the_whole_log(flags):
    log, _ = changed_shop()
    model = mmnl_cli.fit(log, **flags)
    assert half_life(model) is None
    assert shares(model)[0] == pytest.approx((log["choice"] == "a").mean(), abs=0.002)


@pytest.mark.parametrize("no_purchase", [False, True])
@pytest.mark.parametrize("method", ["pooled", "nuclear", pytest.param("mle", marks=pytest.mark.slow)])
def test_a_given_half_life_gives_the_shares_under_those_weights(method, no_purchase):
    log = shop(changing(), 1000, no_purchase=no_purchase)
    penalty = {"penalty": 1e-6} if method == "nuclear" else {}
    model = mmnl_cli.fit(log, method=method, half_life="1w", **penalty)
    weights = 0.5 ** ((log["time"].max() - log["time"]).dt.total_days().to_numpy() / 7)
    options = [*ITEMS, None][: len(ITEMS) + no_purchase]
    expected = [np.average(log["choice"].eq_missing(option), weights=weights) for option in options]
    assert half_life(model) == 7 * DAY
    assert shares(model) == pytest.approx(expected, abs=0.004)


def test_rows_from_within_the_log_are_scored_as_by_a_fit_that_never_forgets(tmp_path):
    log, model = changed_shop()
    model.save(tmp_path / "model.parquet")
    others, _ = last_day_apart(shop(changing(), seed=1))
    lasting = mmnl_cli.evaluate(mmnl_cli.fit(log, half_life="never"), others)["log_loss"]
    assert mmnl_cli.evaluate(tmp_path / "model.parquet", others)["log_loss"] == pytest.approx(lasting)


def test_a_warm_start_inherits_a_given_half_life_and_finds_any_other_anew(caplog):
    log, model = changed_shop()
    with caplog.at_level(logging.INFO):
        given = mmnl_cli.fit(log, half_life=timedelta(days=3))
    assert "a half-life of 3d" in caplog.text
    assert half_life(mmnl_cli.fit(log, init=given)) == 3 * DAY
    assert half_life(mmnl_cli.fit(log, init=given, half_life="never")) is None
    assert shares(mmnl_cli.fit(log, init=model)) == pytest.approx(shares(model), abs=0.002)


@pytest.mark.parametrize("layout", ["by type", "dense", "by choice set"])
@pytest.mark.slow
def test_every_layout_forgets_alike(layout):
    log = shop(changing(), 20, types=3).with_columns(
        price=pl.Series(np.random.default_rng(0).random((1200, 6)))
    )
    flags = {"method": "pooled", "features": ["price"], "half_life": "1w"}
    with laid_out(layout):
        model = mmnl_cli.fit(log, **flags)
    assert model.items.intercepts == pytest.approx(mmnl_cli.fit(log, **flags).items.intercepts, abs=1e-3)
    assert model.items.details["recent"].argmax() == 0


def test_plain_numbers_take_a_plain_half_life():
    log, _ = changed_shop()
    numbered = log.with_columns(time=(pl.col("time") - START).dt.total_days())
    expected = shares(mmnl_cli.fit(log, half_life="5d"))
    assert shares(mmnl_cli.fit(numbered, half_life=5)) == pytest.approx(expected, abs=1e-4)
    with pytest.raises(UsageError, match="plain numbers for times"):
        mmnl_cli.fit(numbered, half_life="5d")


@pytest.mark.parametrize(("value", "fault"), [("soon", "such as 6h"), (0, "above 0"), (5, "as in 5d or 5w")])
def test_a_half_life_that_makes_no_sense_is_refused(value, fault):
    with pytest.raises(UsageError, match=fault):
        mmnl_cli.fit(changed_shop()[0], half_life=value)


def test_a_half_life_needs_times():
    with pytest.raises(UsageError, match=r"no times.*--time-col"):
        mmnl_cli.fit(changed_shop()[0].drop("time"), half_life="1d")


@pytest.mark.slow
@pytest.mark.parametrize("no_click", [False, True])
def test_the_next_day_of_a_news_site_is_forecast_better_than_by_equal_chances(no_click):
    train, test = last_day_apart(news(no_click=no_click))
    model = mmnl_cli.fit(train)
    scores = mmnl_cli.evaluate(model, test, purchases_only=True)
    assert scores["unseen_items"] > 30
    assert scores["log_loss"] < scores["log_loss_uniform"] - 0.03
    if no_click:
        forecast = mmnl_cli.predict(model, test).filter(pl.col("item").is_null())["probability"].mean()
        assert forecast == pytest.approx(test["choice"].is_null().mean(), abs=0.05)
