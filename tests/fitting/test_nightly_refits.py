"""`--init` with the same sales under other times, and with a day in which prices stood still."""

from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest

import mmnl_cli
from mmnl_cli.errors import DataError

DAYS, VISITS = 20, 60
ITEMS = ["tea", "jam", "ham"]
REGULAR = np.array([2.0, 3.0, 5.0])
TIME = pl.col("time")
CLOCKS = {
    "local": TIME,
    "dates": TIME.dt.date(),
    "west": TIME - timedelta(hours=5),
    "east": TIME + timedelta(hours=9, minutes=30),
    "minutes": TIME.dt.truncate("1m"),
    "summer time": TIME + pl.duration(hours=TIME.dt.day() // 13),
}


@pytest.fixture(scope="module")
def log():
    random = np.random.default_rng(0)
    day = np.arange(DAYS).repeat(VISITS)
    prices = (REGULAR * random.choice([1, 1, 0.6], (DAYS, 3)))[day]
    utilities = np.column_stack([-2 * np.log(prices / REGULAR) - 1, np.zeros(len(day))])
    chosen = (utilities + random.gumbel(size=utilities.shape)).argmax(axis=1)
    seconds = day * 86_400 + random.integers(8 * 3600, 20 * 3600, len(day))
    return pl.DataFrame(
        {
            "type": random.integers(25, size=len(day)).astype(str),
            "choice": [[*ITEMS, None][one] for one in chosen],
            "assortment": [ITEMS] * len(day),
            "price": prices.tolist(),
            "time": [datetime(2026, 3, 1) + timedelta(seconds=int(one)) for one in seconds],
        }
    )


def fit(log, **options):
    return mmnl_cli.fit(log, method="pooled", features=["log(price)"], history=True, **options)


def purchases(model):
    return dict(model.to_frame().filter(kind="member").select("type", "purchases").rows())


def bought(log):
    return dict(log.drop_nulls("choice")["type"].value_counts().rows())


@pytest.mark.parametrize(
    ("old", "new"), [("dates", "local"), ("west", "east"), *(("local", one) for one in CLOCKS)]
)
@pytest.mark.parametrize("first_day", [1, 6])
def test_the_same_sales_under_other_times_count_once(log, old, new, first_day):
    yesterday = fit(log.filter(TIME.dt.day() < 18).with_columns(CLOCKS[old]))
    today = fit(log.filter(TIME.dt.day() >= first_day).with_columns(CLOCKS[new]), init=yesterday)
    assert purchases(today) == bought(log)
    fewest = log.select("type", TIME.dt.date()).n_unique()
    assert fewest <= today.to_frame()["past_visits"].sum() <= len(log)


def test_other_sales_on_the_same_days_are_added(log):
    is_first = pl.int_range(pl.len()) % 2 == 0
    assert purchases(fit(log.filter(~is_first), init=fit(log.filter(is_first)))) == bought(log)


@pytest.mark.parametrize("method", ["pooled", "auto"])
@pytest.mark.parametrize("moved", [0, 2])
def test_a_day_in_which_prices_stood_still_keeps_their_effect(log, method, moved):
    yesterday = mmnl_cli.fit(log.filter(TIME.dt.day() < DAYS), method=method, features=["log(price)"])
    day = log.filter(TIME.dt.day() == DAYS)
    prices = np.tile(REGULAR, (len(day), 1))
    prices[:moved, 0] = 1.9
    day = day.with_columns(price=pl.Series(prices.tolist()))
    today = mmnl_cli.fit(day, init=yesterday)

    assert today.features.intercepts == pytest.approx(yesterday.features.intercepts)
    forecast = mmnl_cli.predict(today, day).group_by("item").agg(pl.mean("probability"))
    shares = day["choice"].value_counts(normalize=True)
    assert dict(forecast.rows()) == pytest.approx(dict(shares.rows()), abs=0.08)
    revenues = pl.DataFrame({"item": ITEMS, "revenue": REGULAR / 2, "price": REGULAR})
    assert mmnl_cli.reprice(today, revenues)["binding_limit"].is_not_null().any()
    if not moved:
        with pytest.raises(DataError, match="fixed for each item"):
            mmnl_cli.fit(day, features=["log(price)"])
