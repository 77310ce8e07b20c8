"""Logs on which a plausible estimator is confidently wrong."""

import numpy as np
import polars as pl
import pytest
from scipy.special import expit

import mmnl_cli
from tests.fitting.oracle import simulated
from tests.truths import Truth


def excess_loss(model, log):
    """Over the truth's."""
    return mmnl_cli.evaluate(model, log)["log_loss"] - log["loss"].mean()


@pytest.mark.parametrize("method", ["auto", "pooled"])
@pytest.mark.parametrize(
    ("items", "step", "reach"),
    [
        (40, 2.0, 2),
        pytest.param(200, 1.0, 2, marks=pytest.mark.slow),
        pytest.param(50, 0.6, 3, marks=pytest.mark.slow),
        (12, 1.5, 2),
    ],
)
@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_items_that_meet_only_their_neighbours(method, items, step, reach, seed):
    random = np.random.default_rng(seed)
    truth = Truth(np.tile(step * np.arange(items), (5, 1)), random)

    def draw():
        lowest = random.integers(items - reach + 1, size=(80 * items, 1))
        return truth.choose(random.integers(5, size=len(lowest)), lowest + np.arange(reach))

    log = draw()
    model = mmnl_cli.fit(log, method=method)
    test = draw()
    assert excess_loss(model, test) < 0.015
    if method == "pooled":  # a warm start may skip the search for a ladder only where it found none
        assert excess_loss(mmnl_cli.fit(log, init=model), test) < 0.015


@pytest.mark.parametrize(
    ("types", "rows_each", "own_rows"), [(40, 800, 800), (5, 40_000, 500), (1500, 20, 600)]
)
@pytest.mark.slow
def test_a_small_segment_keeps_its_own_tastes(types, rows_each, own_rows):
    truth = Truth.of(1, types, 10)
    truth.utilities[0] = truth.random.normal(size=10)
    model = mmnl_cli.fit(truth.log([own_rows] + [rows_each] * (types - 1)))
    assert excess_loss(model, truth.log([4000] + [0] * (types - 1))) < 0.05
    assert excess_loss(model, truth.log([0] + [20_000 // types] * (types - 1))) < 0.005


def weeks(seed, memory):
    """Thirty weeks in which each type's factors keep a share `memory` of themselves from one to the next."""
    random = np.random.default_rng(seed)
    items, factors = random.normal(size=(2, 12)), random.normal(size=(50, 2))
    for week in range(30):
        factors = memory * factors + np.sqrt(1 - memory**2) * random.normal(size=factors.shape)
        yield Truth(factors @ items, random).log(8).with_columns(time=week)


@pytest.mark.parametrize("memory", [0.5, 0.9, 1])
@pytest.mark.slow
def test_the_gain_is_measured_on_the_latest_rows_and_holds_for_later_ones(memory):
    claimed, found = [], []
    for seed in range(4):
        log = pl.concat(weeks(seed, memory))
        model = mmnl_cli.fit(log.filter(pl.col("time") < 24))
        later = mmnl_cli.evaluate(model, log.filter(pl.col("time") >= 24))
        claimed.append(model.info["statistics"]["validation_gain"])
        found.append(later["log_loss_pooled"] - later["log_loss"])
    assert np.mean(claimed) == pytest.approx(np.mean(found), abs=0.06)


def test_a_survey_s_timestamps_do_not_hide_its_tastes():
    log = Truth.of(2, 100, 10, tastes=1).log(20).sort("type").with_row_index("time")
    timed, untimed = mmnl_cli.fit(log), mmnl_cli.fit(log.drop("time"))
    assert timed.rank == 2
    assert timed.types.factors == pytest.approx(untimed.types.factors, abs=0.005)  # summed in another order


@pytest.mark.slow
def test_near_the_threshold_of_detection_auto_beats_the_papers_estimator():
    truth, log = simulated(2000, 2000, 2, 15_000)
    auto, paper = mmnl_cli.fit(log), mmnl_cli.fit(log, method="nuclear", rank=4)
    errors = [mmnl_cli.evaluate(model, truth=truth)["rmse"] for model in (auto, paper)]
    assert errors[0] < errors[1] < 0.97


@pytest.mark.parametrize("method", ["auto", "nuclear", "pooled"])
@pytest.mark.parametrize("share", [1, 0.1], ids=["every row", "some rows"])
def test_a_feature_that_decides_the_choice_is_named(method, share, caplog):
    log = Truth.of(3, 6, 7).log(100)
    marked = (np.array(log["assortment"].to_list()) == log["choice"].to_numpy()[:, None]).astype(float)
    marked[int(share * len(log)) :] = 0
    model = mmnl_cli.fit(
        log.with_columns(in_basket=pl.Series(marked).arr.to_list()), method=method, features=["in_basket"]
    )
    assert "'in_basket' decides every purchase" in caplog.text
    assert np.isnan(model.features.details["standard_error"]).all()


def test_features_that_decide_the_choice_together_are_named(caplog):
    random = np.random.default_rng(4)
    first, second = random.normal(size=(2, 600, 2))
    columns = {"a": pl.Series(first).arr.to_list(), "b": pl.Series(second).arr.to_list()}
    log = pl.DataFrame(
        {"type": 0, "choice": (first + second).argmax(axis=1), "assortment": [[0, 1]] * 600, **columns}
    )
    mmnl_cli.fit(log, method="pooled", features=["a", "b"])
    assert "coefficient of 'a'" in caplog.text


def test_dear_items_being_better_does_not_weaken_the_price_effect():
    random = np.random.default_rng(5)
    prices = random.uniform(2, 6, 400)
    quality = prices + random.normal(0, 0.3, 400)
    truth = Truth(quality[None], random, size=5, slopes=np.array([-1.0]), list_prices=prices)
    model = mmnl_cli.fit(truth.log(12_000), features=["price"])
    assert model.features.intercepts[0] == pytest.approx(-1, abs=0.07)
    pair = pl.DataFrame({"type": 0, "assortment": [[0, 1]], "price": [[prices[0], prices[1]]]})
    expected = expit(quality[0] - prices[0] - quality[1] + prices[1])
    assert mmnl_cli.predict(model, pair)["probability"][0] == pytest.approx(expected, abs=0.12)
