"""Launches and delistings, against simulated shops in which they are known."""

import logging
from datetime import timedelta

import numpy as np
import polars as pl
import pytest

from tests.preparation.till.tills import MONDAY, fitted_shares, log_of, revenues_of, till_lines

INFERENCES = [{}, {"period": "day"}, {"period": "month"}, {"window": 5}, {"drop_own_sales": True}]


def days_on_offer(log, item):
    days = log.filter(pl.col("assortment").list.contains(item))["time"].dt.date() - MONDAY
    return sorted(set(days.dt.total_days()))


def for_sale(lines, **options):
    return {int(item) for item in revenues_of(lines, **options)["item"]}


@pytest.mark.parametrize("options", INFERENCES)
def test_items_are_on_offer_from_launch_to_withdrawal_and_get_their_true_shares(options, caplog):
    caplog.set_level(logging.INFO, "mmnl_cli")
    appeal = np.ones((1, 42, 5))
    appeal[:, :39, 3] = 0
    appeal[:, 2:, 4] = 0
    log = log_of(till_lines(appeal, 500), **options)
    assert days_on_offer(log, 3) == [39, 40, 41]
    assert days_on_offer(log, 4) == [0, 1]
    assert fitted_shares(log, 5) == pytest.approx([0.2] * 5, abs=0.03)
    assert "first sale: 1 item ('3')" in caplog.text
    assert "revenues table: 1 item ('4')" in caplog.text
    assert {record.levelname for record in caplog.records} == {"INFO"}


def test_a_launch_keeps_every_choice_and_its_price():
    appeal = np.ones((2, 21, 3))
    appeal[0, :10, 2] = 0
    lines = till_lines(appeal, 60).with_columns(price=pl.col("item") + 1.0)
    log = log_of(lines)
    assert len(log) == len(lines)
    assert all(choice in assortment for choice, assortment in log.select("choice", "assortment").rows())
    assert log["price"].to_list() == [[item + 1 for item in row] for row in log["assortment"].to_list()]


def test_each_store_has_its_own_launch_day(caplog):
    caplog.set_level(logging.INFO, "mmnl_cli")
    appeal = np.ones((2, 14, 3))
    appeal[1, :11, 2] = 0
    log = log_of(till_lines(appeal, 90).with_columns(type="store"))
    assert days_on_offer(log.filter(type="0"), 2) == list(range(14))
    assert days_on_offer(log.filter(type="1"), 2) == [11, 12, 13]
    assert "than in others: 1 item ('2')" in caplog.text


def test_thin_stores_together_show_a_launch():
    appeal = np.ones((400, 7, 3))
    appeal[:, :5, 2] = 0
    log = log_of(till_lines(appeal, 3), drop_own_sales=True)
    assert days_on_offer(log, 2) == [5, 6]
    assert fitted_shares(log, 3) == pytest.approx([1 / 3] * 3, abs=0.03)


def test_a_launch_day_that_only_one_sale_shows_is_an_own_sale():
    appeal = np.ones((1, 14, 3))
    appeal[:, :11, 2] = 0
    lines = till_lines(appeal, 90)
    early = lines.filter(day=9).head(1).with_columns(item=pl.lit(2, pl.Int64))
    log = log_of(pl.concat([lines, early]), drop_own_sales=True)
    assert log["choice"].sort().equals(lines["item"].sort())


def test_slow_sellers_are_neither_launched_nor_delisted():
    """They sell some 2 to 20 times in 16 weeks, and the second store opens late."""
    appeal = np.tile([300, *np.geomspace(0.2, 2, 150)], (2, 112, 1))
    visits = np.full((2, 112), 25)
    visits[1, :45] = 0
    lines = till_lines(appeal, visits)
    monthly = pl.col("item").unique().sort().over("store", pl.col("time").dt.month(), mapping_strategy="join")
    expected = lines.select(monthly).to_series().to_list()
    assert sorted(log_of(lines, period="month")["assortment"].to_list()) == sorted(expected)
    assert for_sale(lines) == set(lines["item"])


@pytest.mark.parametrize("time_col", ["time", "day"])
def test_only_what_is_plainly_gone_leaves_the_revenues(time_col):
    appeal = np.ones((2, 210, 7))
    appeal[:, 170:, 1] = 0  # gone
    appeal[:, 60:, 2] = 0  # a slow seller, gone
    appeal[:, :, 2] *= 0.05
    appeal[:, 200:, 3] = 0  # out of stock
    appeal[0, 50:, 4] = 0  # gone from one store
    appeal[:, np.arange(210) // 30 % 3 == 0, 5] = 0  # away every third month
    appeal[:, :, 6] = 0.001  # sells only when promoted
    appeal[:, 100:103, 6] = 3
    lines = till_lines(appeal, 20)
    seldom = lines.filter(pl.col("day").is_in([20, 160])).unique("day").with_columns(item=pl.lit(6, pl.Int64))
    one_customer = lines.filter(day=30).head(4).with_columns(item=pl.lit(7, pl.Int64))
    assert for_sale(pl.concat([lines, seldom, one_customer]), time_col=time_col) == {0, 3, 4, 5, 6, 7}


def test_an_availability_table_overrides_the_silences():
    appeal = np.ones((1, 70, 3))
    appeal[:, 10:, 1:] = 0
    listed = pl.DataFrame({"item": [0, 1, 2], "start": MONDAY, "end": [None, None, MONDAY + timedelta(20)]})
    lines = till_lines(appeal, 30)
    log = log_of(lines, availability=listed)
    assert days_on_offer(log, 1) == list(range(70))
    assert days_on_offer(log, 2) == list(range(21))
    assert for_sale(lines, availability=listed) == {0, 1}
