"""The features equal their definitions, come from earlier rows alone, and find a simulated loyalty."""

import pickle
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy.optimize import minimize
from scipy.special import logsumexp

from mmnl_cli.model.purchase_history import History
from tests.model.histories import (
    DAY,
    accumulated,
    by_loop,
    coded,
    features,
    ids_of,
    in_seconds,
    ledger_of,
    untidy_log,
)
from tests.model.tills import PRICE_COEFFICIENT, Till

LOG = untidy_log()
IDS = ids_of(LOG)
LATER = LOG.with_columns(pl.col("time") + 100 * DAY).sample(80, seed=0)


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, atol=1e-12)


def test_each_row_gets_what_a_loop_over_the_rows_before_it_gives():
    assert_close(features(ledger_of(LOG), LOG), by_loop(LOG))


def test_a_worked_example():
    frame = pl.DataFrame(
        {
            "type": ["ann", "ann", "bob", "ann"],
            "time": [1.0, 2.0, 2.0, 3.0],
            "choice": ["c0-a", "c0-b", None, None],
            "assortment": [["c0-a", "c0-b"]] * 4,
        }
    )
    a, b = np.exp(features(ledger_of(frame, dated=False), frame)[-2:])
    # Sales of two days ago have faded to 0.8203, and yesterday's to 0.9057. Either item has a share of 2/52.
    assert a == pytest.approx([1.8203 / 1.863, 2, 1 + 0.9 * 5.2, 2.5 / 1.75, 3], rel=1e-4)
    assert b == pytest.approx([1.9057 / 1.863, 2, 1 + 5.2, 2.5 / 1.75, 3], rel=1e-4)


@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
def test_changing_rows_from_a_time_on_leaves_the_features_up_to_that_time_unchanged(share):
    cut = LOG["time"].quantile(share, "nearest")
    others = untidy_log(seed=1).with_columns(choice=pl.col("assortment").list.last())
    changed = pl.concat([LOG.filter(pl.col("time") < cut), others.filter(pl.col("time") >= cut)])
    asked = LOG.filter(pl.col("time") <= cut)
    assert_close(features(ledger_of(changed), asked), features(ledger_of(LOG), asked))


def test_final_values_are_those_of_any_later_row_whatever_the_rows_own_times():
    early = LATER.with_columns(time=pl.lit(0.0))
    assert_close(features(ledger_of(LOG), early, final=True), by_loop(LOG, LATER))


def test_the_final_state_holds_the_values_of_later_rows():
    history = pickle.loads(pickle.dumps(History.of(ledger_of(LOG), *IDS, no_purchase=True)))
    state = history.final_state()
    later = LATER.with_columns(pl.col("type").replace("0003", "new"))
    log = coded(later, *IDS)
    types = log.types.repeat(log.sizes)
    row_wide = state.row_wide(types, history.item_categories[log.items])
    offers = np.vstack([state.dense[:, log.items], state.personal.at(types, log.items).T, row_wide])
    assert_close(offers.T, by_loop(LOG, later))


def test_ids_outside_the_vocabulary_have_no_history_but_count_for_the_others():
    ids = IDS[0][:6], IDS[1].filter(~IDS[1].is_in(["c0-0", "c1-3"]))
    log = coded(LATER, *ids)
    known_type = log.types.repeat(log.sizes) >= 0
    known = known_type & (log.items >= 0)
    values = features(ledger_of(LOG), LATER, ids)
    assert_close(values[known], by_loop(LOG, LATER)[known])
    assert not values[~known_type, 1:].any()
    assert not values[log.items < 0, :3].any()


def test_a_code_past_the_last_id_has_no_history():
    history = History.of(ledger_of(LOG), *IDS, no_purchase=True)
    log = coded(LATER, *IDS)
    values = history.values(replace(log, types=log.types + 99, items=log.items + 99))
    assert not (values.dense.any() or values.personal.size or values.row_wide.any())


def test_rows_without_a_time_neither_have_history_nor_make_it():
    timeless = LATER.with_columns(time=pl.lit(-np.inf))
    ledger = ledger_of(pl.concat([timeless, LOG]))
    assert not features(ledger, timeless).any()
    assert_close(features(ledger, LOG), features(ledger_of(LOG), LOG))


def test_a_log_without_categories_is_one_category():
    ledger = accumulated([LOG], IDS).ledger(*IDS)
    one = pl.lit("").alias("category")
    assert_close(features(ledger, LATER), by_loop(LOG.with_columns(one), LATER.with_columns(one)))


def test_a_log_of_purchases_has_no_row_wide_features():
    history = History.of(ledger_of(LOG), *IDS, no_purchase=False)
    assert history.features == ("lately", "times", "loyalty")
    assert history.values(coded(LOG, *IDS)).row_wide.shape == (0, len(LOG))


@pytest.mark.parametrize("frame", [LOG.filter(pl.col("choice").is_null()), LOG.with_columns(time=-np.inf)])
def test_a_log_with_no_purchases_or_no_times_has_an_empty_history(frame):
    ledger = ledger_of(frame)
    assert not features(ledger, LOG)[:, :3].any()
    assert features(ledger, LOG.head(0), IDS).shape == (0, 5)
    assert History.of(ledger, *IDS, no_purchase=True).final_state().personal.values.shape == (0, 2)


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (0.01, -3), (100, 202_600)])
def test_plain_numbers_serve_as_dates_do_in_any_unit(unit, origin):
    daily = LOG.with_columns(pl.col("time") // DAY * DAY)
    numbered = daily.with_columns(pl.col("time").rank("dense").cast(pl.Float64) * unit + origin)
    assert_close(features(ledger_of(numbered, dated=False), numbered), features(ledger_of(daily), daily))


def test_an_item_offered_outside_its_category_keeps_its_own_values_and_leaves_the_row_its_category():
    strays = LATER.filter(category="c0").with_columns(assortment=pl.lit(["c0-1", "c1-2"]))
    history = History.of(ledger_of(LOG), *IDS, no_purchase=True)
    values = history.values(coded(strays, *IDS), categories=np.zeros(len(strays), np.int32))
    at_home = by_loop(LOG, strays.with_columns(category=pl.lit("c1")))
    assert_close(features(ledger_of(LOG), strays)[1::2, :3], at_home[1::2, :3])
    assert_close(values.row_wide.T, by_loop(LOG, strays)[::2, 3:])


@pytest.mark.parametrize("strength", [0.0, 1.0])
@pytest.mark.slow
def test_the_strength_of_loyalty_is_recovered(strength):
    frame = in_seconds(Till(strength=strength, types=300).log())
    ids = ids_of(frame)
    log = coded(frame, *ids)
    times = features(ledger_of(frame), frame)[:, 1]
    design = np.c_[times, np.log(frame["price"].explode()), np.eye(len(ids[1]))[log.items]]
    chosen = log.items == log.choices.repeat(log.sizes)

    def loss_and_gradient(coefficients):
        utilities = (design @ coefficients).reshape(len(log), -1)
        totals = np.logaddexp(0, logsumexp(utilities, axis=1))
        probabilities = np.exp(utilities - totals[:, None]).ravel()
        return totals.sum() - utilities.ravel() @ chosen, (probabilities - chosen) @ design

    fitted = minimize(loss_and_gradient, np.zeros(design.shape[1]), jac=True, method="L-BFGS-B").x
    assert fitted[:2] == pytest.approx([strength, PRICE_COEFFICIENT], rel=0.1, abs=0.12)
