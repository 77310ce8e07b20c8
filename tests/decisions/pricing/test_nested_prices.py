"""Prices where λ < 1, items have their own slopes, and a purchase is of several units."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import expit, logsumexp

from mmnl_cli.decisions.pricing.coordinate_ascent import CoordinateAscent
from mmnl_cli.decisions.pricing.profit import OfferTable
from tests.decisions.pricing.markets import best_profit, market, two_segments

DISSIMILARITIES = [0.05, 0.4, 1.0]


def with_every_term(shop, dissimilarity, seed):
    random = np.random.default_rng(seed)
    count = len(shop.prices)
    has = np.array([[shop.of_price.any()], [shop.of_log_price.any()]])
    own_slopes = has * random.uniform(-0.3, 0.03, (2, count))
    units = random.uniform(0.5, 4, count)
    return replace(shop, dissimilarity=dissimilarity, level=-1.0, own_slopes=own_slopes, units=units)


def offer_table(shop):
    types = len(shop.visits)
    return OfferTable(
        prices=shop.prices,
        units=shop.units,
        utilities=shop.utilities,
        revenues=np.tile(shop.units * (shop.prices - shop.costs), (types, 1)),
        coefficients=np.array([shop.of_price, shop.of_log_price]),
        own_slopes=shop.own_slopes,
        outside_weights=np.full(types, np.exp(-shop.level)),
        dissimilarity=shop.dissimilarity,
        shares=shop.visits / shop.visits.sum(),
    )


@pytest.mark.parametrize("dissimilarity", DISSIMILARITIES)
def test_the_gradient_equals_finite_differences(dissimilarity):
    shop = with_every_term(two_segments(2, types=4), dissimilarity, 0)
    prices = shop.prices * np.linspace(0.7, 1.6, 5)
    found = offer_table(shop).profit(prices)
    differences = [(shop.profit(prices + h) - shop.profit(prices - h)) / 2e-6 for h in 1e-6 * np.eye(5)]
    assert found.total == pytest.approx(shop.profit(prices))
    assert found.gradient == pytest.approx(differences, rel=1e-5, abs=1e-8)


@pytest.mark.parametrize("dissimilarity", DISSIMILARITIES)
@pytest.mark.parametrize("lead", [-18, -5, -3, 0, 6, 100])
def test_one_price_climbs_to_the_top_of_a_grid_however_much_or_little_its_item_sells(dissimilarity, lead):
    shop = with_every_term(market([[lead, 0.0], [lead - 1, 0.5]], [-2, -1], -1.5), dissimilarity, 1)
    grid = np.geomspace(1, 30, 300)
    profits = [shop.profit(np.array([price, 2.5])) for price in grid]
    prices = shop.prices.copy()
    ascent = CoordinateAscent(offer_table(shop), np.array([1, 2.5]), np.array([30, 2.5]))
    assert ascent.climb(prices, ascent.free) == pytest.approx(shop.profit(prices))
    assert prices[0] == pytest.approx(grid[np.argmax(profits)], rel=0.015)


@pytest.mark.parametrize("dissimilarity", [0.05, 0.4])
def test_one_type_gets_one_markup_that_grows_as_buyers_stay(dissimilarity):
    """With a price coefficient of −b, it is 1 / (b λ P(no purchase))."""
    utilities = np.array([0.5, -1.0, 1.5, -4.0])
    costs = np.array([1.0, 0.4, 2.2, 1.5])
    shop = market([utilities], of_price=-2, costs=costs, prices=2.5001, highest=60)

    def excess(markup):
        inclusive_value = logsumexp(utilities - 2 * (costs + markup - 2.5001))
        return markup * 2 * dissimilarity * expit(-dissimilarity * inclusive_value) - 1

    prices = replace(shop, dissimilarity=dissimilarity).reprice()["price"].to_numpy()
    assert prices == pytest.approx(costs + brentq(excess, 0, 60), abs=2e-3)


@pytest.mark.parametrize("dissimilarity", DISSIMILARITIES)
def test_two_prices_beat_every_pair_of_a_grid(dissimilarity):
    shop = with_every_term(two_segments(2, items=2), dissimilarity, 2)
    grid = itertools.product(*np.geomspace(shop.lowest, shop.highest, 35).T)
    best = max(shop.profit(np.array(prices)) for prices in grid)
    assert shop.profit(shop.reprice()["price"].to_numpy()) >= 0.999 * best


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_bargain_hunters_and_the_rich(seed):
    shop = with_every_term(two_segments(seed, types=2 + seed), [0.1, 0.4, 0.8][seed], seed)
    prices = shop.reprice()["price"].to_numpy()
    assert shop.profit(prices) >= 0.999 * best_profit(shop.profit, shop.lowest, shop.highest, starts=10)
