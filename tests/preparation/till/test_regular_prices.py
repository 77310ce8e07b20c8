"""The revenues table, against simulated shops whose regular price is known."""

import numpy as np
import polars as pl
import pytest

from tests.preparation.till.tills import log_of, revenues_of, till_lines

ITEMS = 30

# The shelf price in each of 20 weeks. The regular price at the end is always 5.
HISTORIES = {
    "steady": [5] * 20,
    "promoted every other week": [5, 3] * 10,
    "promoted for the last three weeks": [5] * 17 + [3] * 3,
    "raised": [4] * 16 + [5] * 4,
    "raised, then promoted": [4] * 13 + [5] * 6 + [3],
    "cut": [6] * 14 + [5] * 6,
    "cut, then promoted": [6] * 12 + [5] * 7 + [3],
    "dear for one week": [5] * 18 + [7, 5],
}


def priced_lines(history, visits, stores=1):
    """Lines of items that all have that history. A promotion brings five times the customers."""
    prices = np.repeat(history, 7).astype(float)
    crowds = np.tile(np.where(prices == 3, 5, 1) * visits * ITEMS, (stores, 1))
    lines = till_lines(np.ones((stores, len(prices), ITEMS)), crowds)
    return lines.with_columns(price=prices[lines["day"]])


def regular(lines, **options):
    revenues = revenues_of(lines, **options)
    assert revenues.columns == ["item", "revenue", "price"]
    return revenues["price"].to_list()


@pytest.mark.parametrize("time_col", ["time", "day", "week"])
@pytest.mark.parametrize("history", HISTORIES)
def test_the_regular_price_is_found_among_promotions_and_coupons(history, time_col):
    lines = priced_lines(HISTORIES[history], visits=5)
    random = np.random.default_rng(0)
    paid = np.where(random.random(len(lines)) < 0.25, random.choice([0, 0.5, 0.9], len(lines)), 1)
    lines = lines.with_columns(pl.col("price") * paid, week=pl.col("day") // 7)
    assert regular(lines, time_col=time_col) == [5] * ITEMS


@pytest.mark.parametrize("history", ["raised, then promoted", "cut, then promoted"])
def test_thin_stores_together_show_a_change(history):
    assert regular(priced_lines(HISTORIES[history], visits=0.02, stores=50)) == [5] * ITEMS


@pytest.mark.parametrize("odd", [0.0, 0.05, 9.0, 500.0])
def test_one_odd_line_does_not_move_a_slow_seller(odd):
    lines = priced_lines(HISTORIES["steady"], visits=0.07)
    last = lines.group_by("item").last().with_columns(time=lines["time"].max(), price=odd)
    assert regular(pl.concat([lines, last.select(lines.columns)])) == [5] * ITEMS


def test_a_small_dear_store_and_a_closed_cheap_one_do_not_set_the_price():
    visits = np.outer([60, 30, 200], np.ones(84))
    visits[2, 42:] = 0
    lines = till_lines(np.ones((3, 84, ITEMS)), visits)
    assert regular(lines.with_columns(price=np.array([5.0, 8.0, 2.0])[lines["store"]])) == [5] * ITEMS


def test_a_price_is_for_one_unit_and_a_free_item_is_not_for_sale():
    lines = pl.DataFrame(
        {"item": list("aabc"), "quantity": [2, 3, 1, 1], "amount": [5, 7.5, 0, None]}, strict=False
    )
    revenues = revenues_of(lines.with_columns(time=1))
    assert revenues.select("item", "price").rows() == [("a", 2.5)]


def shop(weeks=8, visits=40):
    lines = till_lines(np.ones((1, 7 * weeks, 4)), visits)
    return lines.with_columns(type=pl.int_range(pl.len()) % 9, quantity=1)


@pytest.mark.parametrize(
    "dear",
    [
        {"type": pl.lit(None)},
        {"quantity": pl.lit(1)},
    ],
    ids=["guests", "single units"],
)
def test_a_dearer_minority_does_not_set_the_price(dear):
    lines = shop().with_columns(quantity=pl.lit(12))
    is_dear = pl.lit(pl.Series(np.random.default_rng(0).random(len(lines)) < 0.42))
    changes = {name: pl.when(is_dear).then(value).otherwise(name) for name, value in dear.items()}
    lines = lines.with_columns(price=pl.when(is_dear).then(3.5).otherwise(2.0), **changes)
    assert revenues_of(lines).select("revenue", "price").unique().rows() == [(2, 2)]
    assert log_of(lines)["price"].explode(empty_as_null=False).unique().to_list() == [2]


@pytest.mark.parametrize("shares", [(1 / 3, 1 / 3, 1 / 3), (0.7, 0.2, 0.1), (0.5, 0, 0.5), (0.2, 0.5, 0.3)])
def test_sizes_under_one_name_have_their_mean_price_and_cost_and_still_show_a_promotion(shares):
    lines = shop()
    sizes = np.random.default_rng(0).choice([3.0, 4.0, 5.0], len(lines), p=shares)
    cut = np.where(lines["day"] // 7 == 3, 0.7, 1)
    lines = lines.with_columns(price=sizes * cut, cost=sizes / 2)
    mean = np.dot(shares, [3, 4, 5])
    revenues = revenues_of(lines)
    assert revenues["price"].to_numpy() == pytest.approx(mean, rel=0.03)
    assert revenues["revenue"].to_numpy() == pytest.approx(mean / 2, rel=0.03)
    weeks = log_of(lines).group_by_dynamic("time", every="1w").agg(pl.col("price").list.mean().mean())
    assert weeks["price"].to_numpy() / mean == pytest.approx([1, 1, 1, 0.7, 1, 1, 1, 1], rel=0.04)


def test_a_recorded_promotion_sets_no_regular_price_however_long_it_runs():
    lines = priced_lines([4] * 4 + [3] * 6, 5)
    lines = lines.with_columns(deal=(pl.col("price") == 3).cast(int))
    assert set(revenues_of(lines, features=["deal"]).select("price", "deal").rows()) == {(4, 0)}
    assert set(regular(lines.drop("deal"))) == {3}
