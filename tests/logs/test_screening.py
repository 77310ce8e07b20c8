"""Placeholder values, a few empty choices, and the kind of a log's weights."""

from datetime import datetime

import numpy as np
import polars as pl
import pytest

import mmnl_cli
from tests.truths import Truth


def priced(seed=0):
    return Truth.of(seed, 10, 8, slopes=np.full(10, -1.0)).log(300)


def with_first_price(log, rows, value):
    changed = pl.concat_list(pl.lit(value), pl.col("price").list.slice(1))
    return log.with_columns(
        price=pl.when(pl.int_range(pl.len()).is_in(rows)).then(changed).otherwise("price")
    )


def fitted(log, **settings):
    return mmnl_cli.fit(log, method="pooled", features=["price"], **settings)


@pytest.mark.parametrize("value", [99999.0, 999.99, 299.0, -9999.0])
@pytest.mark.parametrize("rows", [[5], list(range(0, 3000, 25))], ids=["one", "many"])
def test_placeholders_are_left_out_by_fit_and_evaluate(value, rows, caplog):
    log = priced()
    dirty, clean = with_first_price(log, rows, value), log.filter(~pl.int_range(pl.len()).is_in(rows))
    model = fitted(dirty)
    assert f"'price' is {value:g}" in caplog.text
    assert model.to_frame().equals(fitted(clean).to_frame())
    assert model.features.intercepts[0] == pytest.approx(-1, abs=0.1)
    assert mmnl_cli.evaluate(model, dirty) == mmnl_cli.evaluate(model, clean)


def test_outliers_can_be_kept(caplog):
    model = fitted(with_first_price(priced(), [5], 500.0), keep=["outliers"])
    assert model.info["statistics"]["observations"] == 3000
    assert "placeholder" not in caplog.text


@pytest.mark.parametrize("draw", ["lognormal", "rare flag", "discounts"])
def test_skewed_features_are_not_suspected(draw, caplog):
    random = np.random.default_rng(1)
    values = {
        "lognormal": random.lognormal(0, 1.5, (3000, 4)),
        "rare flag": random.random((3000, 4)) < 0.003,
        "discounts": random.choice([0, 0.05, 0.5, 2], (3000, 4), p=[0.9, 0.05, 0.04, 0.01]),
    }[draw]
    log = priced().with_columns(other=pl.Series(values.astype(float)).arr.to_list())
    assert mmnl_cli.fit(log, method="pooled", features=["other"]).info["statistics"]["observations"] == 3000
    assert "beyond" not in caplog.text


def test_an_item_that_is_always_dear_is_named_but_kept(caplog):
    extra = pl.DataFrame({"type": 0, "assortment": [[0, 99]] * 9, "price": [[2.0, 5000.0]] * 9, "choice": 0})
    model = fitted(pl.concat([priced(), extra], how="diagonal_relaxed"))
    assert "99" in model.items.ids
    assert "offers of '99'" in caplog.text


def with_blanks(log, count):
    return log.with_columns(choice=pl.when(pl.int_range(pl.len()) >= count).then("choice"))


def test_a_very_few_blanks_are_left_out(caplog):
    log = priced()
    model = fitted(with_blanks(log, 7))
    assert "only 7 of 3,000" in caplog.text
    assert model.to_frame().equals(fitted(log[7:]).to_frame())


def test_a_small_share_of_blanks_is_said_and_either_flag_decides(caplog):
    log = with_blanks(priced(), 40)
    assert fitted(log, keep=["blanks"]).no_purchase
    assert not fitted(log, purchases_only=True).no_purchase
    assert not caplog.text
    assert fitted(log).no_purchase
    assert "only 40 of 3,000" in caplog.text


def test_times_that_cannot_be_read_cost_a_fit_only_a_warning(caplog):
    model = mmnl_cli.fit(priced().with_columns(time=pl.lit("03/04/2026")), method="pooled")
    assert model.info["log"]["last_time"] is None
    assert "--date-order" in caplog.text


@pytest.mark.parametrize("purchases_only", [False, True])
def test_rejects_reach_a_stream_once_though_the_log_is_read_twice(purchases_only, capfd, caplog):
    log = with_first_price(priced(), [5], 99999.0)
    bad_row = log.head(1).with_columns(choice=pl.lit(777))
    fitted(pl.concat([log, bad_row], how="vertical_relaxed"), rejects="-", purchases_only=purchases_only)
    assert "placeholder" in caplog.text
    assert pl.read_csv(capfd.readouterr().out.encode())["choice"].to_list() == [777]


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
@pytest.mark.slow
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


@pytest.mark.parametrize(
    ("column", "value", "shown"),
    [
        ("time", datetime(2027, 1, 9), "2027-01-09"),
        ("time", datetime(1970, 1, 1), "1970-01-01"),
        ("units", 4011, "4011"),
        ("weight", 5012345678900, "5012345678900"),
    ],
)
def test_a_row_with_a_stray_cell_is_named_and_left_out(column, value, shown, caplog):
    hours = pl.duration(hours=pl.int_range(pl.len()))
    log = priced().with_columns(time=datetime(2026, 1, 5) + hours, units=1.0, weight=1.0)
    row = log["choice"].is_not_null().arg_true()[20]
    clean = fitted(pl.concat([log[:row], log[row + 1 :]]))
    assert not caplog.messages
    assert fitted(log.with_columns(log[column].scatter(row, value))).to_frame().equals(clean.to_frame())
    [warning] = caplog.messages
    assert f"row {row + 1}: " in warning
    assert shown in warning
