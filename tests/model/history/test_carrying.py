"""Carrying on from a saved ledger equals reading one long log."""

import io

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from mmnl_cli.errors import DataError
from mmnl_cli.model.ledger import Ledger, merged_ledgers
from mmnl_cli.model.purchase_history import History
from tests.model.history.histories import DAY, features, ids_of, in_seconds, ledger_of, untidy_log
from tests.model.history.tills import Till, sampled

LOG = untidy_log()
SHARES = {"c0": 0.15, "c1": 0.4}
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
