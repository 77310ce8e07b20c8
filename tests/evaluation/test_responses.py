"""`evaluate --responses`, on a chain whose sales follow a nested logit that is written out here."""

import json
from dataclasses import dataclass, replace
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import mmnl_cli
from mmnl_cli.commands.main import main
from mmnl_cli.errors import DataError, UsageError

MONDAY = date(2024, 1, 1)
FITTED_WEEKS = 40
REGULAR = np.linspace(2, 5, 8).round(2)
APPEAL = np.array([-0.1, -0.8, 0.3, 0.8, -0.6, 0.1, 0.6, -0.3])


def monday(week):
    """Of one of the later weeks, from 0."""
    return MONDAY + timedelta(weeks=FITTED_WEEKS + week)


@dataclass(frozen=True)
class Chain:
    """Arrays are (weeks, stores, items), or broadcast to that."""

    prices: np.ndarray
    stocked: np.ndarray | bool = True
    displays: np.ndarray | bool = False
    season: np.ndarray | float = 0.0  # on the log odds of a purchase
    fashion: np.ndarray | float = 0.0  # on the utilities
    visits: int = 200_000
    elasticity: float = -2.5
    random: np.random.Generator | None = None  # without one, sales are as expected

    @classmethod
    def steady(cls, weeks=3, stores=2):
        return cls(np.tile(REGULAR, (weeks, stores, 1)))

    @classmethod
    def drawn(cls, seed, weeks=13, stores=4):
        """Promotions come with displays and in good weeks, and stores drop items for three weeks."""
        random = np.random.default_rng(seed)
        of_chain, of_stores = (weeks, 1, 8), (weeks, stores, 8)
        season = random.normal(0, 0.2, (weeks, 1, 1))
        promoted = (random.random(of_chain) < 0.2 * np.exp(3 * season)) & (random.random(of_stores) < 0.9)
        prices = (REGULAR * (1 - promoted * random.choice([0.1, 0.2, 0.3], of_chain))).round(2)
        gaps = random.random(of_stores) < 0.04
        stocked = sum(np.roll(gaps, week, axis=0) for week in range(3)) == 0
        displays = random.random(of_stores) < np.where(promoted, 0.6, 0.03)
        fashion = random.normal(0, 0.08, of_chain) + random.normal(0, 0.05, of_stores)
        return cls(prices, stocked, displays, season, fashion, 10_000, random=random)

    def expected(self):
        utilities = APPEAL + self.elasticity * np.log(self.prices / REGULAR) + 0.4 * self.displays
        attractions = np.exp(utilities + self.fashion) * self.stocked
        total = attractions.sum(axis=2, keepdims=True)
        odds = total**0.4 * np.exp(self.season - 3.5)
        return self.visits * odds / (1 + odds) * attractions / total

    def log(self, first_week=FITTED_WEEKS, lists_unsold=True):
        sold = self.random.poisson(self.expected()) if self.random else self.expected().round()
        places = (self.stocked & (lists_unsold | (sold > 0))).nonzero()
        offers = pl.DataFrame(dict(zip(["time", "type", "choice"], places, strict=True))).with_columns(
            pl.col("type", "choice").cast(pl.String),
            time=pl.lit(MONDAY) + pl.duration(weeks=pl.col("time") + first_week),
            price=self.prices[places],
            display=np.broadcast_to(self.displays, sold.shape)[places] * 1.0,
            weight=sold[places] * 1.0,
        )
        shelves = offers.group_by("time", "type").agg(
            "price", "display", assortment="choice", weight=self.visits - pl.sum("weight")
        )
        purchases = offers.drop("price", "display").join(shelves.drop("weight"), ["time", "type"])
        rows = pl.concat([purchases, shelves], how="diagonal").filter(pl.col("weight") > 0)
        return rows.with_columns(store="type").sort("time", "type", "choice")


def fitted(elasticity):
    chain = Chain.drawn(0, FITTED_WEEKS, 2)
    chain = replace(chain, season=0.0, fashion=0.0, visits=200_000, elasticity=elasticity, random=None)
    return mmnl_cli.fit(chain.log(first_week=0), features=["log(price)", "display"])


@pytest.fixture(scope="module")
def model():
    return fitted(-2.5)


@pytest.fixture(scope="module")
def changed():
    """In the first of two stores, item 3 is cut by a fifth in week 1, 2 goes in week 2 and 6 comes in 3."""
    chain = Chain.steady(weeks=4)
    chain.prices[1:, 0, 3] *= 0.8
    stocked = np.ones(chain.prices.shape, bool)
    stocked[2:, 0, 2] = stocked[:3, 0, 6] = False
    return replace(chain, stocked=stocked)


def check(model, log, **options):
    return mmnl_cli.evaluate(model, log, responses=True, **options)


def ratios_of(model, logs, kind):
    return pl.DataFrame([check(model, log)["ratios"][kind] for log in logs]).drop_nulls()


def holds(ratios, value):
    return ((ratios["low"] < value) & (ratios["high"] > value)).mean()


def test_rows_have_the_true_effects_net_of_the_season(model, changed):
    season = np.array([0, 0.3, -0.1, 0.2])[:, None, None]
    rows = check(model, replace(changed, season=season).log())["responses"]

    assert [(row["change"], row["time"], row["store"], row["item"]) for row in rows] == [
        ("price change", str(monday(1)), "0", "3"),
        ("removal", str(monday(2)), "0", "2"),
        ("launch", str(monday(3)), "0", "6"),
    ]
    assert (rows[0]["price_before"], rows[0]["price_after"]) == pytest.approx((3.29, 0.8 * 3.29))
    for week, row in enumerate(rows, 1):
        in_that_season = replace(changed, season=season[week]).expected()[:, 0]
        truth = in_that_season[week] - in_that_season[week - 1]
        for figure in "forecast", "actual":
            assert row[f"item_{figure}"] == pytest.approx(truth[int(row["item"])], rel=0.03)
            assert row[f"category_{figure}"] == pytest.approx(truth.sum(), rel=0.12)


def test_intervals_hold_1_for_a_right_model_despite_good_weeks_and_displays(model):
    found = [check(model, Chain.drawn(seed).log())["ratios"] for seed in range(1, 31)]
    for kind, widest in {"price_change": 0.15, "removal": 0.6, "launch": 0.6}.items():
        ratios = pl.DataFrame([shop[kind] for shop in found]).drop_nulls()
        assert len(ratios) >= 25
        assert holds(ratios, 1) >= 0.75
        assert (ratios["high"] - ratios["ratio"]).median() < widest
        assert ratios["ratio"].mean() == pytest.approx(1, abs=widest / 3)


def test_half_the_price_effect_is_found_out():
    ratios = ratios_of(fitted(-1.25), [Chain.drawn(seed).log() for seed in range(1, 6)], "price_change")
    assert (ratios["low"] > 1.4).sum() == 5
    assert ratios["ratio"].mean() == pytest.approx(2, abs=0.15)


def test_thin_sales_do_not_bias_the_ratio(model):
    logs = [replace(Chain.drawn(seed, 26, 20), visits=100).log() for seed in range(1, 9)]
    assert ratios_of(model, logs, "price_change")["ratio"].mean() == pytest.approx(1, abs=0.1)


def test_an_item_that_merely_did_not_sell_was_not_removed(model):
    chain = replace(Chain.drawn(1, 26, 20), stocked=True, visits=500)
    log = chain.log(lists_unsold=False)
    assert (log["assortment"].list.len() < 8).mean() > 0.3

    ratios = check(model, log)["ratios"]
    assert ratios["removal"]["changes"] == ratios["launch"]["changes"] == 0
    assert ratios["price_change"]["low"] < 1 < ratios["price_change"]["high"]


def test_a_store_that_is_shut_removes_nothing(model):
    log = Chain.steady().log().remove(store="1", time=monday(1))
    found = check(model, log)
    assert found["responses"] == []
    assert "no response to check" in found["findings"][0]


def test_purchases_alone_show_price_effects_but_nothing_of_the_category(model):
    found = check(model, Chain.drawn(1, stores=8).log().drop_nulls("choice"))
    assert found["ratios"]["price_change"]["ratio"] == pytest.approx(1, abs=0.15)
    assert found["ratios"]["removal"]["changes"] > 0
    assert found["ratios"]["removal"]["ratio"] is None
    assert {row["category_actual"] for row in found["responses"]} == {None}


def test_sampling_the_visits_without_a_purchase_changes_nothing(model, changed):
    log = changed.log()
    sampled = log.with_columns(
        weight=pl.when(pl.col("choice").is_null()).then(pl.col("weight") / 10).otherwise("weight"),
        sampling_offset=np.log(10),
    )
    assert_frame_equal(*(pl.DataFrame(check(model, rows)["responses"]) for rows in (log, sampled)))


def test_weeks_of_a_daily_log_start_when_prices_change(model):
    chain = Chain.steady(weeks=18, stores=1)  # which become days, from a Monday
    chain.prices[3:10, 0, 0] = 1.5
    day = (pl.col("time") - monday(0)).dt.total_days() // 7
    rows = check(model, chain.log().with_columns(time=monday(0) + pl.duration(days=day)))["responses"]
    assert [(row["time"], row["price_before"], row["price_after"]) for row in rows] == [
        (str(monday(0) + timedelta(days=3)), 2, 1.5),
        (str(monday(0) + timedelta(days=10)), 1.5, 2),
    ]


def test_weeks_may_be_plain_numbers(model, changed):
    log = changed.log().with_columns(pl.col("time").rank("dense"))
    assert [row["time"] for row in check(model, log)["responses"]] == [2, 3, 4]


def test_one_price_change_is_judged_by_the_noise_of_the_other_items_and_weeks(model):
    prices = Chain.steady(weeks=13, stores=4).prices
    prices[6:, :, 3] *= 0.8
    logs = [replace(Chain.drawn(seed), prices=prices, stocked=True).log() for seed in range(1, 11)]
    ratios = ratios_of(model, logs, "price_change")
    assert holds(ratios, 1) >= 0.8
    assert (ratios["high"] < 2).sum() == 10


def test_a_few_sales_give_a_row_and_no_ratio(model, changed):
    found = check(model, replace(changed, visits=40, random=np.random.default_rng(0)).log())
    assert found["ratios"]["price_change"] == {"changes": 1, "ratio": None, "low": None, "high": None}
    assert "too few" in found["findings"][0]


def test_weeks_that_were_fitted_get_a_warning(model, changed, caplog):
    check(model, changed.log())
    assert "flatters" not in caplog.text
    check(model, changed.log(first_week=5))
    assert "flatters" in caplog.text


def test_refusals(model, changed):
    with pytest.raises(DataError, match="has no times"):
        check(model, changed.log().drop("time"))
    with pytest.raises(UsageError, match="no --against"):
        check(model, changed.log(), against=model)


def test_the_command_writes_rows_figures_and_a_plot(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model.save("model.parquet")
    Chain.drawn(1).log().write_parquet("later.parquet")
    command = ["evaluate", "model.parquet", "later.parquet", "--responses", "-o"]
    for options in ["all.json", "--plot", "plot.svg"], ["rows.csv"], ["words.txt", "--format", "table"]:
        assert main([*command, *options]) == 0

    figures = json.loads((tmp_path / "all.json").read_text())
    ratio = figures["ratios"]["price_change"]["ratio"]
    assert pl.read_csv("rows.csv")["item_actual"].to_list() == [
        row["item_actual"] for row in figures["responses"]
    ]
    assert f"came out at {ratio:.2f} of the forecast, ±" in (tmp_path / "words.txt").read_text()
    assert f"{ratio:.2f} of it" in (tmp_path / "plot.svg").read_text()
