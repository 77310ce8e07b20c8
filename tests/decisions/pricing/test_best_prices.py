"""The prices against closed forms, and against a general optimiser."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy.optimize import brentq
from scipy.special import lambertw

import mmnl_cli
from tests.decisions.pricing.markets import best_profit, market, two_segments
from tests.model.shop_models import RandomShop

UTILITIES = np.array([0.5, -1.0, 1.5, -9.0])
COSTS = np.array([1.0, 0.4, 2.2, 1.5])
FINE_PRICE = 2.5001  # so that the result has four decimals


def test_one_type_gets_one_markup_by_lambert_w():
    """Li and Huh (2011): the markup is (1 + W(Σ exp(utility at cost − 1))) / b."""
    b = 0.8
    shop = market([UTILITIES], of_price=-b, costs=COSTS, prices=FINE_PRICE)
    at_cost = UTILITIES + b * (FINE_PRICE - COSTS)
    markup = (1 + lambertw(np.exp(at_cost - 1).sum()).real) / b
    table = shop.reprice()
    assert table["price"].to_numpy() == pytest.approx(COSTS + markup, abs=2e-4)
    assert table["revenue"].to_numpy() == pytest.approx(markup, abs=2e-4)
    assert not table["at_limit"].any()


def test_one_type_with_log_price_marks_up_the_cost_plus_the_profit():
    e = 2.5
    shop = market([UTILITIES], of_log_price=-e, costs=COSTS, prices=FINE_PRICE)
    profit = brentq(lambda profit: shop.profit((COSTS + profit) * e / (e - 1)) - profit, 0, 20)
    assert shop.reprice()["price"].to_numpy() == pytest.approx((COSTS + profit) * e / (e - 1), abs=2e-4)


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 12))]
)
def test_bargain_hunters_and_the_rich(seed):
    shop = two_segments(seed, types=2 + seed % 4)
    prices = shop.reprice()["price"].to_numpy()
    assert shop.profit(prices) >= 0.999 * best_profit(shop.profit, shop.lowest, shop.highest, starts=15)
    assert (prices == prices.round(2)).all()


def test_more_types_than_are_sampled():
    shop = two_segments(3, types=3000, items=4)
    shop.visits[1::2] = 0.1
    shop.visits[1:20:2] = 3000  # a few types stand for nearly all the rich
    prices = shop.reprice(threads=2)["price"].to_numpy()
    assert shop.profit(prices) >= 0.999 * best_profit(shop.profit, shop.lowest, shop.highest, starts=8)


def test_a_plan_and_costs_for_each_type():
    shop = two_segments(0, types=3)
    offered = np.array([[1, 1, 0, 1, 0], [0, 1, 1, 1, 0], [1, 0, 1, 0, 0]])
    plan = pl.DataFrame([(f"t{t}", f"i{j}") for t, j in np.argwhere(offered)], ["type", "item"], orient="row")
    own = pl.DataFrame({"item": ["i1"], "revenue": shop.prices[1] - shop.costs[1] - 2, "type": "t1"})
    table = shop.reprice(pl.concat([shop.table(), own], how="diagonal"), plan=plan)

    costs = np.tile(shop.costs, (3, 1))
    costs[1, 1] += 2
    truth = replace(shop, costs=costs)
    best = best_profit(lambda prices: truth.profit(prices, offered), shop.lowest, shop.highest, starts=15)
    prices = table["price"].to_numpy()
    assert truth.profit(prices[:5], offered) >= 0.999 * best
    assert prices[4] == shop.prices[4]  # which nobody is offered
    assert table.row(5, named=True)["type"] == "t1"
    assert table["revenue"][5] == pytest.approx(prices[1] - costs[1, 1])


def test_only_some_items_for_only_some_types():
    shop = two_segments(1, types=4)
    prices = shop.reprice(items=["i0", "i3"], types=["t1", "t2"])["price"].to_numpy()
    named = np.isin(range(5), [0, 3])
    truth = replace(shop, visits=shop.visits * [0, 1, 1, 0])
    lower, upper = (np.where(named, limits, shop.prices) for limits in (shop.lowest, shop.highest))
    assert (prices == shop.prices)[~named].all()
    assert truth.profit(prices) >= 0.999 * best_profit(truth.profit, lower, upper, starts=10)


@pytest.mark.parametrize("shop", [RandomShop(), RandomShop(by_category=False)])
def test_categories_and_history(shop, caplog):
    model = shop.model
    table = model.items.ids.to_frame("item").with_columns(
        revenue=1.0, price=1.5, min_price=0.5, max_price=4.0
    )
    with caplog.at_level("INFO", "mmnl_cli"):
        result = mmnl_cli.reprice(model, table, threads=2)

    total = 0
    for _, rows in result.group_by(pl.col("item").str.head(2).alias("category")):
        free, dear = (
            np.array([shop.utilities(who, rows["item"], [price] * len(rows)) for who in model.types.ids])
            for price in (0, 1)
        )
        slopes = (dear - free)[:, 0]
        truth = market(
            free + 1.5 * slopes[:, None], slopes, 0, model.types.detail("visits"), 0.5, 1.5, 0.5, 4
        )
        profit = truth.profit(rows["price"].to_numpy())
        assert profit >= 0.999 * best_profit(truth.profit, truth.lowest, truth.highest, starts=4)
        total += profit
    assert f" {total:.4f} " in caplog.text


def test_whole_prices_stay_whole_unless_they_are_small():
    dear = market([UTILITIES], of_price=-0.008, costs=100 * COSTS, prices=250, lowest=100, highest=3000)
    assert all(price.is_integer() for price in dear.reprice()["price"])
    cheap = market([UTILITIES], of_price=-3, costs=COSTS, prices=2)
    prices = cheap.reprice()["price"].to_numpy()
    assert cheap.profit(prices) >= 0.999 * best_profit(cheap.profit, cheap.lowest, cheap.highest, starts=2)
    assert (prices == prices.round(2)).all()


def test_an_averaged_price_sets_no_precision_and_is_rounded():
    prices = [250, 250, 250, 200.625]
    highest = [3000, 3000, 3000, 200.625]
    shop = market([UTILITIES], -0.008, costs=100 * COSTS, prices=prices, lowest=100, highest=highest)
    prices = shop.reprice()["price"]
    assert (prices % 1 == 0).all() and prices[3] == 201


def test_an_item_that_nearly_everybody_buys_overflows_nothing():
    shop = market([[60.0, 0.0]], of_price=-3)
    prices = shop.reprice()["price"].to_numpy()
    assert shop.profit(prices) >= 0.999 * best_profit(shop.profit, shop.lowest, shop.highest, starts=5)
