"""What is harder where λ < 1: several peaks, forced losses, and the bounds for a large group."""

import itertools

import numpy as np
import polars as pl
import pytest

import mmnl_cli
from mmnl_cli.decisions import type_plans
from mmnl_cli.decisions.rules import Rules
from mmnl_cli.decisions.search.large_groups import LargeGroup
from mmnl_cli.decisions.shop import Shop
from mmnl_cli.decisions.side_tables import read_catalogue
from mmnl_cli.tables.table import TableOptions
from tests.decisions.shops import items_of, labels, model_of, nested, nested_earnings

DISSIMILARITIES = [0.05, 0.3, 0.8]
LEVEL = -1.5


def table_of(revenues):
    return pl.DataFrame({"item": labels("i", len(revenues)), "revenue": revenues})


def planned(utilities, revenues, dissimilarity, **rules):
    """What each type's plan truly earns."""
    plan = mmnl_cli.recommend(nested(model_of(utilities), dissimilarity, LEVEL), table_of(revenues), **rules)
    earned = []
    for row, of_type in enumerate(utilities):
        items = list(items_of(plan, type=f"t{row}"))
        assert rules.get("min_size", 0) <= len(items) <= rules.get("max_size", np.inf)
        assert plan.filter(type=f"t{row}")["revenue"].is_sorted(descending=True)
        earned.append(nested_earnings(of_type[items], revenues[items], dissimilarity, LEVEL))
    return np.array(earned)


def every_set(utilities, revenues, dissimilarity, sizes, included=()):
    """The (types, sets) earnings of the included items, which are the first, with so many others."""
    earnings = []
    for size in sizes:
        others = itertools.combinations(range(len(included), len(revenues)), size)
        sets = np.array([(*included, *chosen) for chosen in others], int)
        earnings.append(nested_earnings(utilities[:, sets], revenues[sets], dissimilarity, LEVEL))
    return np.hstack(earnings)


def market_of(utilities, revenues, dissimilarity, rules):
    model = nested(model_of(utilities), dissimilarity, LEVEL)
    shop = Shop.open(model, read_catalogue(model, revenues, None, TableOptions()), rules, None)
    [category] = shop.categories
    return shop.market(category, shop.visitors(model.types.ids.to_frame("type"))), category


@pytest.mark.parametrize("dissimilarity", DISSIMILARITIES)
def test_the_highest_of_many_peaks_is_found_in_a_long_catalogue(dissimilarity):
    """Dear items are so much less liked that each earns about the same as the only offer."""
    random = np.random.default_rng(0)
    revenues = np.exp(random.uniform(0, 2, 100))
    utilities = random.normal(0, 0.3, (30, 100)) - np.log(revenues) / dissimilarity
    best = every_set(utilities, revenues, dissimilarity, [1, 2]).max(axis=1)
    assert planned(utilities, revenues, dissimilarity, max_size=2) == pytest.approx(best, rel=1e-11)


@pytest.mark.parametrize("dissimilarity", DISSIMILARITIES)
@pytest.mark.parametrize("dear_is_disliked", [0, 1])
def test_without_limits_the_best_revenue_ordered_set_is_found(dissimilarity, dear_is_disliked):
    random = np.random.default_rng(1)
    revenues = -np.sort(-random.lognormal(0, 1, 300))
    utilities = random.normal(-5, 2, (20, 300)) - dear_is_disliked * np.log(revenues) / dissimilarity
    by_size = [
        nested_earnings(utilities[:, :size], revenues[:size], dissimilarity, LEVEL) for size in range(301)
    ]
    assert planned(utilities, revenues, dissimilarity) == pytest.approx(np.max(by_size, axis=0), rel=1e-11)


@pytest.mark.parametrize("dissimilarity", DISSIMILARITIES)
def test_a_loss_that_the_rules_force_is_the_least(dissimilarity):
    random = np.random.default_rng(2)
    utilities = random.normal(-1, 1.5, (20, 11))
    losses = -random.uniform(1, 4, 11)
    best = every_set(utilities, losses, dissimilarity, range(3, 7)).max(axis=1)
    assert planned(utilities, losses, dissimilarity, min_size=3, max_size=6) == pytest.approx(best, rel=1e-10)

    # Small losses dilute a great one, but bring more buyers.
    losses[0] = -12
    best = every_set(utilities, losses, dissimilarity, range(11), included=[0]).max(axis=1)
    assert planned(utilities, losses, dissimilarity, include=["i0"]) == pytest.approx(best, rel=1e-10)


def test_a_least_loss_is_called_proved_only_if_it_is_and_bounds_a_group_either_way(monkeypatch):
    monkeypatch.setattr(type_plans, "_WORK_FOR_A_LOSS", 1)
    random = np.random.default_rng(3)
    utilities = random.normal(-1, 1.5, (60, 12))
    losses = -random.uniform(1, 4, 12)
    earnings = every_set(utilities, losses, 0.5, range(4, 13))
    market, category = market_of(utilities, table_of(losses), 0.5, Rules(min_size=4))
    [(_, optima, sales)] = type_plans.TypeOptimiser(market, category).solved()
    assert 0 < optima.proved.sum() < 60
    assert sales.expected_revenues[optima.proved] == pytest.approx(earnings.max(axis=1)[optima.proved])

    for row in np.flatnonzero(~optima.proved)[:3]:
        model = nested(model_of(utilities[[row]]), 0.5, LEVEL)
        plan = mmnl_cli.recommend(model, table_of(losses), min_size=4, one_for_all=True, exact=False)
        assert plan["gap"][0] > 0


def test_without_revenues_the_best_liked_items_are_offered():
    utilities = np.random.default_rng(4).normal(0, 3, (4, 50))
    plan = mmnl_cli.recommend(nested(model_of(utilities), 0.05, LEVEL), max_size=7)
    assert plan["item"].to_list() == [f"i{item}" for item in np.argsort(-utilities)[:, :7].ravel()]


@pytest.mark.parametrize("dissimilarity", [*DISSIMILARITIES, 1])
def test_the_bounds_of_a_large_group_are_what_its_types_would_earn_apart(dissimilarity):
    random = np.random.default_rng(5)
    utilities = random.normal(-2, 2, (30, 8))
    revenues = random.uniform(-1, 6, 8)
    own = pl.DataFrame({"item": ["i0"], "revenue": [9.0], "type": "t1"})
    table = pl.concat([table_of(revenues), own], how="diagonal")
    of_types = np.tile(revenues, (30, 1))
    of_types[1, 0] = 9
    earnings = np.vstack(
        [every_set(utilities[[row]], of_types[row], dissimilarity, range(9)) for row in range(30)]
    )
    market, _ = market_of(utilities, table, dissimilarity, Rules())
    sums = LargeGroup.of(market, np.arange(8)).sums
    assert sums.ceiling[0] == pytest.approx(earnings.max(axis=1).mean())
    assert sums.alone == pytest.approx(earnings[:, 1:9].clip(min=0).mean(axis=0))
