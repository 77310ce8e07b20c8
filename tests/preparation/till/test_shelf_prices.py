"""Shelf prices, sell-outs and clearances, against simulated shops in which they are known."""

import numpy as np
import polars as pl
import pytest

from tests.preparation.till.tills import MONDAY, log_of, price_coefficient, priced_lines, revenues_of

SLOPE = -2.5
REGULAR = np.array([2.0, 3.49, 5.0, 7.99])


def promotions(weeks, items=4, stores=1, seed=0):
    """(stores, days, items) shares of the regular price."""
    shares = np.where(np.random.default_rng(seed).random((stores, weeks, items)) < 0.25, 0.75, 1)
    return np.repeat(shares, 7, axis=1)


def logged(lines, shape, **options):
    """The log's (stores, days, items) prices: NaN for an item not on offer, and -1 for a day with no row."""
    shelves = log_of(lines, **options).unique(["store", "time"])
    shelves = shelves.with_columns(pl.col("store").cast(int), day=(pl.col("time") - MONDAY).dt.total_days())
    offers = shelves.explode("assortment", "price", empty_as_null=False)
    prices = np.full(shape, -1.0)
    prices[shelves["store"], shelves["day"]] = np.nan
    prices[offers["store"], offers["day"], offers["assortment"]] = offers["price"]
    return prices


def paid(kind, count):
    """Each line's units, and the share of the shelf price that it pays."""
    chance = np.random.default_rng(1).random(count)
    return {
        "coupons": (1.0, np.where(chance < 0.15, 0.5, 1)),
        "staff": (1.0, np.where(chance < 0.3, 0.9, 1)),
        "multibuys": (np.where(chance < 0.7, 3.0, 1), np.where(chance < 0.7, 2 / 3, 1)),
        "weighed": (0.3 + chance, 1),
    }[kind]


@pytest.mark.parametrize("kind", ["coupons", "staff", "multibuys", "weighed"])
def test_the_log_has_the_shelf_price_and_the_revenue_is_the_mean_paid(kind):
    prices = (REGULAR * promotions(12)).round(2)
    prices[:, -28:] = REGULAR
    lines = priced_lines(prices, np.full(prices.shape, 8))
    units, share = paid(kind, len(lines))
    lines = lines.with_columns(quantity=units, amount=(lines["price"] * units * share).round(2))
    assert np.isclose(logged(lines.drop("price"), prices.shape), prices, rtol=0.002).mean() > 0.99
    revenues = revenues_of(lines.drop("price"))
    assert revenues["price"].to_numpy() == pytest.approx(REGULAR, rel=0.002)
    earned = lines["amount"].sum() / lines["price"].dot(lines["quantity"])
    assert revenues["revenue"].to_numpy() == pytest.approx(earned * REGULAR, rel=0.025)


def test_a_price_may_change_on_any_day():
    prices = np.tile(REGULAR, (1, 35, 1))
    prices[:, 10:, 0] = 2.2
    prices[:, 15:18, 1] = 2.99
    assert (logged(priced_lines(prices, np.full(prices.shape, 10)), prices.shape) == prices).all()


def test_thin_stores_share_a_chains_prices_at_their_own_levels_and_a_brisk_one_keeps_its_own():
    levels = np.array([1, 1, 1, 1, 1, 1.2, 1.2])[:, None, None]
    prices = (REGULAR * promotions(20) * levels).round(2)
    prices[0, 70:77] = (REGULAR * 0.6).round(2)
    rates = np.full(prices.shape, 0.3)
    rates[:2] = 3
    lines = priced_lines(prices, rates)
    found = logged(lines, prices.shape, by_category=True)
    assert np.isclose(found, prices, rtol=0.003)[found != -1].mean() > 0.97
    assert (found[0] == prices[0]).all()
    assert revenues_of(lines)["price"].to_list() == REGULAR.tolist()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("weekly_sales", "stores", "calendars", "first_day"),
    [(0.5, 1, 1, 0), (2, 1, 1, 3), (3, 10, 1, 0), (8, 4, 4, 0)],
)
def test_thin_sales_neither_flatten_prices_nor_give_themselves_away(
    weekly_sales, stores, calendars, first_day
):
    items = int(250 / weekly_sales)
    shares = np.roll(promotions(26, items, calendars), first_day, axis=1) * np.ones((stores, 1, 1))
    log = log_of(priced_lines(4 * shares, weekly_sales / 7 / stores * shares**SLOPE), by_category=True)
    assert price_coefficient(log) == pytest.approx(SLOPE, rel=0.1)
    offers = log.unique("time").explode("assortment", "price", empty_as_null=False)
    assert offers.group_by("assortment").agg(pl.n_unique("price") > 1)["price"].mean() > 0.9


@pytest.mark.parametrize("options", [{}, {"by_category": True}, {"window": 3}, {"period": "month"}])
def test_a_brisk_item_is_off_the_shelf_while_it_does_not_sell_and_a_slow_one_is_not(options):
    prices = np.full((1, 56, 4), 2.0)
    rates = np.tile([20, 20, 10, 0.5], (1, 56, 1))
    rates[:, 18:21, 2:] = 0
    is_off = np.isnan(logged(priced_lines(prices, rates), prices.shape, **options)[0])
    assert np.flatnonzero(is_off[:, 2]).tolist() == [18, 19, 20]
    assert not is_off[18:21, 3].any()


@pytest.mark.parametrize(("weekly_sales", "stores"), [(10, 1), (40, 5)])
def test_promotions_that_sell_out_do_not_hide_the_effect_of_price(weekly_sales, stores):
    shares = promotions(26, 12) * np.ones((stores, 1, 1))
    sold_out = (shares < 1) & (np.arange(26 * 7) % 7 >= 4)[:, None]
    lines = priced_lines(4 * shares, weekly_sales / 7 / stores * shares**SLOPE * ~sold_out)
    assert price_coefficient(log_of(lines, by_category=True)) == pytest.approx(SLOPE, rel=0.12)


def test_a_clearance_is_left_out_but_a_price_cut_that_sells_is_not(caplog):
    prices, rates = np.full((1, 140, 4), 4.0), np.full((1, 140, 4), 6.0)
    prices[:, 56:, 1] = 2
    rates[:, 84:, 1] = 0  # cleared
    prices[:, 119:, 2:] = 2  # item 2 is being cleared
    rates[:, 119:, 3] *= 4
    lines = priced_lines(prices, rates)
    on_offer = ~np.isnan(logged(lines, prices.shape)[0])
    assert on_offer.sum(axis=0).tolist() == [140, 56, 119, 140]
    assert "clearance of 1 item: '2'" in caplog.text
    assert revenues_of(lines)["item"].to_list() == ["0", "3"]


def test_a_staple_at_one_price_everywhere_does_not_hide_that_stores_share_their_promotions():
    levels = np.array([1, 1, 1, 1.2])[:, None, None]
    prices = (REGULAR * promotions(30) * levels).round(2)
    teas = priced_lines(prices, np.full(prices.shape, 0.15))
    milk = priced_lines(np.ones((4, 210, 1)), np.full((4, 210, 1), 5))
    milk = milk.with_columns(pl.col("item") + 4, category=pl.lit("milk"))
    found = logged(pl.concat([teas, milk]), (4, 210, 5), by_category=True)[:, :, :4]
    assert np.isclose(found, prices, rtol=0.003)[found > 0].mean() > 0.95
