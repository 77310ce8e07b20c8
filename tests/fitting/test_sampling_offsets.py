"""Logs that are samples, of no-purchase rows or of alternatives, drawn from simulated shops."""

import logging
import re

import numpy as np
import polars as pl
import pytest
from scipy.special import logsumexp

import mmnl_cli
from mmnl_cli import DataError
from mmnl_cli.fitting.stores import planning
from tests.truths import Truth

ITEMS = 10
CHANCES = np.linspace(0.08, 0.9, ITEMS)  # that an item which was not chosen stays in the log


def with_sampled_alternatives(log, random):
    offers = log.with_row_index("row").explode("assortment", empty_as_null=False)
    chances = CHANCES[offers["assortment"]]
    chosen = (offers["assortment"] == offers["choice"]).fill_null(False).to_numpy()
    kept = offers.with_columns(sampling_offset=-np.log(chances)).filter(
        chosen | (random.random(len(offers)) < chances)
    )
    rows = kept.group_by("row", maintain_order=True)
    return rows.agg(pl.first("type", "choice"), "assortment", "sampling_offset").drop("row")


def with_sampled_no_purchases(log, random, share):
    kept = log["choice"].is_not_null().to_numpy() | (random.random(len(log)) < share)
    return log.filter(kept).with_columns(sampling_offset=-np.log(share))


def utilities(model):
    return model.items.intercepts + model.types.factors @ model.items.factors.T


def error(model, truth):
    centred = truth.utilities - truth.utilities.mean(axis=1, keepdims=True)
    return np.sqrt(np.square(utilities(model) - centred).mean())


def log_likelihood(table, log):
    total = 0.0
    for who, choice, items, offsets in log.select("type", "choice", "assortment", "sampling_offset").rows():
        values = table[who, items] + offsets
        total += (0 if choice is None else values[items.index(choice)]) - logsumexp([*values, 0])
    return total


def revenues_reported(model, revenues, caplog, **rules):
    """The revenue for a visit that `recommend` reports for each kind of assortment."""
    caplog.clear()
    with caplog.at_level(logging.INFO):
        mmnl_cli.recommend(model, pl.DataFrame({"item": range(ITEMS), "revenue": revenues}), **rules)
    return {name: float(value) for name, value in re.findall(r"(\w+) assortments +(\S+)", caplog.text)}


@pytest.mark.parametrize("method", ["auto", "nuclear", "mle", "pooled"])
def test_offsets_undo_an_uneven_sample_of_alternatives(method):
    truth = Truth.of(0, 4, ITEMS, tastes=0 if method == "pooled" else 0.7, size=ITEMS)
    log = with_sampled_alternatives(truth.log(6000), truth.random)
    settings = {"method": method} | ({"penalty": 1e-5} if method == "nuclear" else {})
    assert error(mmnl_cli.fit(log, **settings), truth) < 0.15
    assert error(mmnl_cli.fit(log, offset_col="", **settings), truth) > 0.6


@pytest.mark.slow
def test_offsets_give_back_how_often_nothing_is_bought_and_what_a_visit_earns(caplog):
    truth = Truth.of(1, 2, ITEMS, level=-4.5, no_purchase=True)
    truth.utilities[1] += 2
    visits = truth.log(60_000)
    model = mmnl_cli.fit(with_sampled_no_purchases(visits, truth.random, 0.05))
    assert (utilities(model) - truth.utilities).mean(axis=1) == pytest.approx([0, 0], abs=0.08)
    assert model.types.details["visits"] == pytest.approx([60_000, 60_000], rel=0.05)

    revenues = np.linspace(1, 5, ITEMS)
    takings = revenues[visits["choice"].drop_nulls()].sum() / len(visits)
    assert revenues_reported(model, revenues, caplog, max_size=4)["logged"] == pytest.approx(
        takings, rel=0.06
    )


def test_fit_and_evaluate_report_the_likelihood_with_offsets_and_predict_ignores_them(tmp_path, caplog):
    truth = Truth.of(2, 5, ITEMS, tastes=1.5, size=ITEMS, level=-2, no_purchase=True)
    log = with_sampled_alternatives(truth.log(300), truth.random)
    model = mmnl_cli.fit(log)
    expected = log_likelihood(utilities(model), log)
    of_pooled = log_likelihood(np.tile(model.items.details["pooled"], (5, 1)), log)
    assert model.rank > 0
    assert model.info["statistics"]["log_likelihood"] == pytest.approx(expected, rel=1e-5)

    text = log.with_columns(pl.col(pl.List).cast(pl.List(pl.String)).list.join("|"))
    text.rename({"sampling_offset": "logq"}).write_csv(tmp_path / "log.csv")
    figures = mmnl_cli.evaluate(model, tmp_path / "log.csv", offset_col="logq", against=model)
    assert figures["log_likelihood"] == pytest.approx(expected)
    assert figures["log_loss_pooled"] == pytest.approx(-of_pooled / len(log))
    assert figures["against"]["difference"] == 0
    assert mmnl_cli.predict(model, log).equals(mmnl_cli.predict(model, log.drop("sampling_offset")))
    assert "logged" not in revenues_reported(model, np.ones(ITEMS), caplog, max_size=3)

    spilled = mmnl_cli.fit(log, memory_limit=planning.BASELINE + 1e5)
    np.testing.assert_allclose(utilities(spilled), utilities(model), atol=0.02)
    frozen = mmnl_cli.fit(log, init=model, freeze_items=True)
    np.testing.assert_allclose(utilities(frozen), utilities(model), atol=0.15)


def test_an_offset_moves_a_coefficient_as_it_must_and_leaves_its_error():
    """Adding half the price to every utility beforehand takes just that from the coefficient."""
    truth = Truth.of(3, 3, ITEMS, slopes=np.full(3, -1.0))
    log = truth.log(1000)
    halves = log.with_columns(sampling_offset=pl.col("price") / 2)
    plain, shifted = (
        mmnl_cli.fit(one, method="pooled", penalty=0, features=["price"]) for one in (log, halves)
    )
    assert shifted.features.intercepts == pytest.approx(plain.features.intercepts - 0.5, abs=1e-3)
    assert shifted.features.detail("standard_error") == pytest.approx(
        plain.features.detail("standard_error"), rel=0.01
    )


@pytest.mark.parametrize("sampled", ["no purchases", "alternatives"])
def test_the_no_purchase_rate_is_still_a_share_of_all_visits(sampled):
    truth = Truth.of(4, 2, ITEMS, level=-2.5, size=ITEMS, no_purchase=True)
    visits = truth.log(10_000)
    if sampled == "alternatives":
        log = with_sampled_alternatives(visits, truth.random)
    else:
        log = with_sampled_no_purchases(visits, truth.random, 0.1)
    rate = visits["choice"].is_null().mean()
    forecast = mmnl_cli.predict(mmnl_cli.fit(log, purchases_only=True), visits[:100], no_purchase_rate=rate)
    assert forecast.filter(pl.col("item").is_null())["probability"].mean() == pytest.approx(rate, abs=0.015)


@pytest.mark.parametrize("offset", ["", "1|2|3", "1|", "high", "1e9"])
def test_an_unusable_offset_is_a_bad_row(offset):
    log = pl.DataFrame({"type": "a", "choice": "x", "assortment": "x|y", "sampling_offset": ["0.5", offset]})
    with pytest.raises(DataError, match="row 2: 'sampling_offset' must be a number"):
        mmnl_cli.fit(log)


def test_offsets_on_the_no_purchase_rows_alone_are_refused():
    truth = Truth.of(5, 2, ITEMS, level=-2, no_purchase=True)
    log = truth.log(200).with_columns(sampling_offset=pl.col("choice").is_null() * 2.3)
    with pytest.raises(DataError, match="give the purchases the same"):
        mmnl_cli.fit(log)
