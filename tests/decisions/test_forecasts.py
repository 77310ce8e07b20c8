"""The figures beside a plan, and its cautions, on shops whose truth is known."""

import re
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest

import mmnl_cli
from tests.decisions.shops import report_of
from tests.truths import Truth


def revenues_of(values, **columns):
    return pl.DataFrame({"item": range(len(values)), "revenue": values, **columns})


def as_version_1(model):
    del model.types.details["log_harmonic_attraction"], model.info["state"]["pooled_log_harmonic_attraction"]
    return model


@pytest.mark.parametrize("level", [-3, -1, 1])
@pytest.mark.parametrize(
    ("saved", "tolerance"), [(lambda model: model, 0.01), (as_version_1, 0.04)], ids=["now", "1.0.0"]
)
def test_the_no_purchase_rate_is_a_share_of_all_visits(level, saved, tolerance):
    truth = Truth(
        np.tile(np.linspace(-2.5, 2, 10) + level, (3, 1)), np.random.default_rng(0), size=2, no_purchase=True
    )
    visits = truth.log(15_000)
    rate = visits["choice"].is_null().mean()
    model = saved(mmnl_cli.fit(visits.drop_nulls("choice")))
    forecast = mmnl_cli.predict(model, visits, no_purchase_rate=rate)
    assert forecast.filter(pl.col("item").is_null())["probability"].mean() == pytest.approx(
        rate, abs=tolerance
    )


@pytest.fixture
def logged_figure(caplog):
    def figure(model, revenues, **settings):
        found = re.search(
            r"logged assortments (\S+)", report_of(caplog, model, revenues, max_size=2, **settings)
        )
        return found and float(found[1])

    return figure


def takings(log, revenues):
    return revenues[log["choice"].drop_nulls()].sum() / len(log)


@pytest.mark.parametrize("purchases_only", [False, True])
def test_logged_assortments_are_valued_at_the_plan_s_prices(logged_figure, purchases_only):
    """The log's offers were up to 40% off. What they earn at list prices is drawn from the truth."""
    prices = np.linspace(3, 7, 8)
    random = np.random.default_rng(1)
    quality = np.tile(0.7 * prices + random.normal(0, 0.7, 8), (4, 1))
    log = Truth(quality, random, size=3, slopes=-np.ones(4), list_prices=prices, no_purchase=True).log(8000)
    expected = takings(Truth(quality - prices, random, size=3, no_purchase=True).log(20_000), prices)
    model = mmnl_cli.fit(log, features=["price"], purchases_only=purchases_only)
    rate = {"no_purchase_rate": log["choice"].is_null().mean()} if purchases_only else {}
    assert logged_figure(model, revenues_of(prices, price=prices), **rate) == pytest.approx(
        expected, rel=0.04
    )


def test_logged_assortments_follow_a_refit_of_some_types_and_a_choice_of_types(logged_figure, tmp_path):
    truth = Truth.of(2, 6, 8, tastes=1, level=-1, no_purchase=True)
    revenues = np.linspace(1, 8, 8)
    mmnl_cli.fit(truth.log(3000)).save(tmp_path / "old")
    model = mmnl_cli.fit(
        truth.log([600, 600, 0, 0, 0, 0]), init=mmnl_cli.Model.load(tmp_path / "old"), freeze_items=True
    )
    expected = takings(truth.log([6000] * 2 + [30_000] * 4), revenues)
    assert logged_figure(model, revenues_of(revenues)) == pytest.approx(expected, rel=0.04)
    expected = takings(truth.log([0] * 5 + [30_000]), revenues)
    assert logged_figure(model, revenues_of(revenues), types=["5"]) == pytest.approx(expected, rel=0.06)
    assert logged_figure(model, revenues_of(revenues)[:4]) is None


@pytest.mark.parametrize(
    ("name", "values"),
    [("position", [1, 2, 3, 4]), ("ordinal", [0, 1, 2, 3]), ("log_rank", np.log([1, 2, 3, 4]))],
)
def test_where_items_last_stood_does_not_decide_among_them(name, values, caplog):
    random = np.random.default_rng(3)
    appeal = np.array([0.9, 0.3, -0.3, -0.9])
    pages = np.vstack([random.permuted(np.tile(np.arange(4), (3000, 1)), axis=1), [[3, 2, 1, 0]]])
    picks = (appeal[pages] - 1.5 * np.array(values) + random.gumbel(size=pages.shape)).argmax(axis=1)
    columns = {
        "assortment": pages.tolist(),
        "choice": pages[np.arange(3001), picks],
        name: [list(values)] * 3001,
    }
    model = mmnl_cli.fit(pl.DataFrame({"type": "web", **columns}), features=[name])
    plan = mmnl_cli.recommend(model, max_size=2, nested=True)
    assert plan["assortment"][0].to_list() == ["0", "1"]
    assert plan[name][0].to_list() == pytest.approx([np.mean(values[:2])] * 2)
    assert mmnl_cli.inspect(model, types=["web"])["item"].to_list() == list("0123")
    assert not caplog.text


def year_of_sales(on_offer):
    """Items 0 to 5 sell all year. Item 6, which earns most, is offered on the days that `on_offer` marks."""
    truth = Truth(np.zeros((3, 7)), np.random.default_rng(4), no_purchase=True)
    days = []
    for day in range(0, 364, 2):
        offers = np.tile(np.arange(7 if on_offer(day) else 6), (24, 1))
        days.append(
            truth.choose(np.arange(24) % 3, offers).with_columns(time=date(2025, 1, 1) + timedelta(day))
        )
    return pl.concat(days)


@pytest.mark.parametrize(
    ("on_offer", "caution"),
    [
        (lambda day: day < 200, "stopped selling long before the log ends: '6'"),
        (lambda day: day >= 358, "first came on offer as the log ended: '6'"),
        (lambda day: day == 300, "or sold under 5: '6'"),
        (lambda day: day > 200, None),
        (lambda day: day % 20 == 0, None),
    ],
    ids=["delisted", "just launched", "rare", "launched long ago", "now and then"],
)
def test_a_doubtful_item_is_named_where_there_is_no_terminal(mmnl, tmp_path, on_offer, caution):
    mmnl_cli.fit(year_of_sales(on_offer)).save(tmp_path / "model")
    revenues_of([2.0] * 6 + [5.0]).write_csv(tmp_path / "revenues.csv")
    said = mmnl("recommend", "model", "--revenues", "revenues.csv").stderr
    assert caution in said if caution else not said
    assert said.count("\n") <= 1
