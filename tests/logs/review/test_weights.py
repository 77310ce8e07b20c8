import numpy as np
import polars as pl
import pytest

import mmnl_cli
from tests.truths import Truth


def loss(model, log):
    return mmnl_cli.evaluate(model, log)["log_loss"]


def by_type(log, weights):
    return log.with_columns(weight=np.asarray(weights)[log["type"]])


WEIGHTINGS = {
    "just above one": lambda log, random: log.with_columns(weight=1.02),
    "doubled": lambda log, random: log.with_columns(weight=2),
    "units bought": lambda log, random: log.with_columns(weight=random.integers(1, 6, len(log))),
    "raked": lambda log, random: by_type(log, random.lognormal(0, 0.7, 150)),
    "expanded and rounded": lambda log, random: by_type(log, random.integers(900, 2500, 150)),
    "expanded by row": lambda log, random: log.with_columns(weight=random.integers(40, 300, len(log))),
}


@pytest.mark.parametrize("weighted", WEIGHTINGS.values(), ids=WEIGHTINGS)
def test_no_weighting_invents_tastes(weighted):
    truth = Truth.of(0, 150, 16)
    assert mmnl_cli.fit(weighted(truth.log(12), truth.random)).rank == 0


@pytest.mark.parametrize("name", ["raked", "expanded and rounded", "expanded by row"])
def test_survey_weights_cost_little_accuracy(name):
    truth = Truth.of(1, 150, 12, tastes=1)
    train, test = truth.log(15), truth.log(40)
    model = mmnl_cli.fit(WEIGHTINGS[name](train, truth.random))
    assert model.info["log"]["weights"] == "survey"
    assert loss(model, test) < loss(mmnl_cli.fit(train), test) + 0.02


def test_survey_weights_set_whom_the_population_is():
    """Half of the sample likes item 0 and half item 1, but the first half stands for nine tenths."""
    truth = Truth(np.array([[2.0, 0]] * 100 + [[0, 2]] * 100), np.random.default_rng(2), size=2)
    log = by_type(truth.log(10), [4.5] * 100 + [0.5] * 100)
    stranger = pl.DataFrame({"type": "new", "assortment": [[0, 1]]})
    share = np.average(log["choice"] == 0, weights=log["weight"])
    for method in "auto", "pooled":
        predicted = mmnl_cli.predict(mmnl_cli.fit(log, method=method), stranger)
        assert predicted["probability"][0] == pytest.approx(share, abs=0.01)


def test_true_counts_are_counts_and_bring_no_warning(caplog):
    truth = Truth.of(3, 8, 6, tastes=1, size=3)
    rows = truth.log(3000).with_columns(pl.col("assortment").list.sort())
    totals = rows.group_by("type", "assortment", "choice").agg(weight=pl.len())
    model = mmnl_cli.fit(totals)
    assert (model.info["log"]["weights"], model.info["statistics"]["observations"]) == ("counts", len(rows))
    assert not caplog.text


def test_a_guess_about_whole_numbers_is_said_and_the_flag_settles_it(caplog):
    truth = Truth.of(4, 150, 8)
    log = by_type(truth.log(5), [1, 3] * 75)
    # These weights have a mean of 2 and a variance of 1, so a design effect of 1.25: 750 rows are worth 600.
    for weights, observations in [("counts", 1500), ("survey", 600)]:
        model = mmnl_cli.fit(log, method="pooled", weights=weights)
        assert model.info["statistics"]["observations"] == pytest.approx(observations)
        assert mmnl_cli.fit(log, init=model).info["log"]["weights"] == weights
    assert not caplog.text
    assert mmnl_cli.fit(log, method="pooled").info["log"]["weights"] == "survey"
    assert "--weights counts" in caplog.text


def test_survey_weights_shrink_no_standard_error():
    truth = Truth.of(5, 20, 8, slopes=np.full(20, -1.0))
    log, other = truth.log(100), mmnl_cli.fit(truth.log(100), method="pooled")
    errors = []
    for each in log, log.with_columns(weight=1234.5):
        model = mmnl_cli.fit(each, method="pooled", features=["price"])
        gate = mmnl_cli.evaluate(model, each, against=other)["against"]
        errors.append((model.features.details["standard_error"][0], gate["standard_error"]))
    assert errors[1] == pytest.approx(errors[0], rel=1e-3)
