"""A ledger does not depend on how a log is read or cut up, and sampling does not bias it."""

import io
import pickle

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from mmnl_cli.errors import DataError
from mmnl_cli.model.ledger import Ledger, LedgerBuilder, merged_ledgers
from mmnl_cli.model.purchase_history import History
from tests.model.histories import (
    DAY,
    accumulated,
    by_loop,
    categories_of,
    coded,
    features,
    ids_of,
    in_seconds,
    ledger_of,
    untidy_log,
)
from tests.model.tills import Till, sampled

LOG = untidy_log()
SHARES = {"c0": 0.15, "c1": 0.4}
LARGE = in_seconds(Till(types=400, days=30).log())
# Plain numbers, too many for each to be a period.
FINE = LARGE.tail(3000).with_columns(time=np.random.default_rng(0).uniform(0, 900, 3000), weight=1.0)


@pytest.mark.parametrize(("frame", "dated"), [(LOG, True), (sampled(LOG, SHARES), True), (FINE, False)])
def test_row_order_batches_and_workers_with_their_own_codes_do_not_matter(frame, dated):
    shuffled = frame.sample(fraction=1, shuffle=True, seed=0)
    ids = ids_of(shuffled)
    whole = LedgerBuilder(dated=dated)
    whole.absorb(LedgerBuilder(dated=dated), np.zeros(0, np.int32), np.zeros(0, np.int32))
    for part in (shuffled[:20], shuffled[20:-90], shuffled[-90:]):
        own_ids = ids_of(part.reverse())
        worker = pickle.loads(pickle.dumps(accumulated(part.iter_slices(70), own_ids, dated)))
        codes = [[known.index_of(name) for name in own] for known, own in zip(ids, own_ids, strict=True)]
        whole.absorb(worker, *map(np.array, codes))
    merged = whole.ledger(*ids, categories_of(ids[1]))
    assert_frame_equal(merged.to_table(), ledger_of(frame, dated).to_table(), rel_tol=1e-12)


@pytest.mark.slow
def test_many_plain_times_are_counted_by_longer_periods():
    asked = FINE.tail(10)
    expected = by_loop(FINE, asked, period_of=lambda time: time // 2)
    np.testing.assert_allclose(features(ledger_of(FINE, dated=False), asked), expected, atol=1e-12)


def test_a_count_is_that_many_rows_and_a_survey_weight_is_one():
    repeated = LOG[np.arange(len(LOG)).repeat(LOG["weight"].cast(pl.Int64))].drop("weight")
    assert_frame_equal(ledger_of(LOG).to_table(), ledger_of(repeated).to_table())
    surveyed = ledger_of(LOG, survey_weights=True)
    assert_frame_equal(surveyed.to_table(), ledger_of(LOG.drop("weight")).to_table())


def test_the_counts_of_visits_in_a_sampled_log_give_each_type_its_true_history():
    sample = sampled(LOG, SHARES)
    all_but_habit = [0, 1, 2, 4]
    for final in (False, True):
        actual = features(ledger_of(sample), sample, final=final)
        expected = features(ledger_of(LOG), sample, final=final)
        np.testing.assert_allclose(actual[:, all_but_habit], expected[:, all_but_habit], atol=1e-12)


@pytest.mark.parametrize("shares", [SHARES, {"c0": 0.2, "c1": 1.0}])
@pytest.mark.parametrize("dropped", [[], ["earlier_visits", "total_visits"]])
@pytest.mark.slow
def test_sampling_biases_neither_visits_nor_everybodys_rates(shares, dropped):
    ids = ids_of(LARGE)
    truth = History.of(ledger_of(LARGE), *ids, no_purchase=True).final_state()
    ledgers = [ledger_of(sampled(LARGE, shares, seed).drop(dropped)) for seed in range(5)]
    states = [History.of(ledger, *ids, no_purchase=True).final_state() for ledger in ledgers]
    assert np.mean([state.rates for state in states], axis=0) == pytest.approx(truth.rates, rel=0.02)
    assert np.mean([state.visits for state in states]) == pytest.approx(truth.visits.mean(), rel=0.02)


def test_a_row_that_is_kept_because_its_visit_has_no_other_does_not_bias_the_visits():
    drawn = sampled(LARGE, SHARES)
    alone = LARGE.filter(category="c0").join(drawn.filter(category="c1"), on=["type", "time"], how="anti")
    rest = drawn.join(alone, on=["type", "time", "category"], how="anti").select(
        *LARGE.columns, "sampling_offset"
    )
    ledger = ledger_of(pl.concat([rest, alone.with_columns(sampling_offset=0.0)]))
    assert ledger.visit_counts()["count"].sum() == pytest.approx(LARGE.n_unique(["type", "time"]), rel=0.03)


def test_offsets_of_sampled_offers_share_out_the_sale_and_do_not_count_visits():
    frame = pl.DataFrame(
        {"type": "ann", "time": [1.0, 2.0], "choice": ["a", None], "assortment": [["a", "b"]] * 2}
    )
    ids = ids_of(frame)
    log = coded(frame.with_columns(sampling_offset=1.0), *ids)
    log.sampling_offsets[:] = np.log([2, 6, 2, 6])
    accumulator = LedgerBuilder(dated=False)
    accumulator.add(log)
    ledger = accumulator.ledger(*ids)
    assert ledger.expected_sales.sort("item")["count"].to_list() == pytest.approx([0.25, 0.75])
    assert ledger.visit_counts()["count"].sum() == 2


# The days from and to which each log runs. The fractions cut a day's rows in two.
NIGHTS = {
    "follows": [(0, 7.2), (7.2, 12), (12, 16)],
    "repeats with more": [(0, 7.2), (0, 15), (0, 16)],
    "slides": [(0, 9.2), (2.2, 12.3), (8.1, 16)],
    "the same again": [(0, 16), (0, 16)],
    "a part again": [(0, 16), (3.2, 9.2)],
    "earlier rows": [(7.2, 16), (0, 10)],
}


def days(frame, start, stop):
    day = pl.col("time") / DAY - pl.col("time").min() // DAY
    return frame.filter(day.is_between(start, stop, closed="left"))


def saved(ledger):
    file = io.BytesIO()
    ledger.to_table().write_parquet(file)
    return Ledger.from_table(pl.read_parquet(file.getvalue()))


def nightly(logs, dated=True):
    ledger = ledger_of(logs[0], dated)
    for log in logs[1:]:
        ledger = merged_ledgers(saved(ledger), ledger_of(log, dated))
    return ledger


@pytest.mark.parametrize("spans", NIGHTS.values(), ids=NIGHTS)
def test_logs_that_follow_or_overlap_make_one_long_log(spans):
    ledger = nightly([days(LOG, *span) for span in spans])
    assert_frame_equal(ledger.to_table(), ledger_of(LOG).to_table(), rel_tol=1e-12)


def test_logs_of_different_customers_on_the_same_days_add_up():
    first = pl.col("type") < "0005"
    ledger = nightly([LOG.filter(first), LOG.filter(~first)])
    assert_frame_equal(ledger.to_table(), ledger_of(LOG).to_table(), rel_tol=1e-12)


def test_periods_of_plain_numbers_grow_as_they_would_in_one_log():
    frame = in_seconds(Till(types=400, days=20).log()).with_columns(time=pl.int_range(pl.len()) / 3)
    ledger = nightly([frame[:400], frame[300:2500], frame[2500:]], dated=False)
    assert ledger.period > ledger_of(frame[2500:], dated=False).period > 0
    assert_frame_equal(ledger.to_table(), ledger_of(frame, dated=False).to_table(), rel_tol=1e-12)


BUSY = in_seconds(Till(types=150, days=48, visit_rate=0.7).log())


@pytest.mark.parametrize("name", NIGHTS)
@pytest.mark.slow
def test_logs_that_are_each_sampled_afresh_give_the_true_visits_and_unbiased_rates(name):
    spans = 3 * np.array(NIGHTS[name])
    logs = [sampled(days(BUSY, *span), SHARES, seed) for seed, span in enumerate(spans)]
    ledger = nightly(logs)
    truth = ledger_of(BUSY)
    ids = ids_of(BUSY)
    state, true_state = (History.of(each, *ids, no_purchase=True).final_state() for each in (ledger, truth))
    assert state.rates == pytest.approx(true_state.rates, rel=0.04)
    np.testing.assert_array_equal(state.visits, true_state.visits)
    latest = max(reversed(logs), key=lambda log: log["time"].max())
    np.testing.assert_allclose(features(ledger, latest)[:, 4], features(truth, latest)[:, 4])


def test_dates_do_not_carry_on_into_plain_numbers():
    with pytest.raises(DataError, match="times are plain numbers, but the history in --init has dates"):
        merged_ledgers(ledger_of(LOG), ledger_of(LOG, dated=False))
