"""What is harder than a plain logit: several peaks, forced losses, and hidden segments."""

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
from mmnl_cli.decisions.stock import read_stock
from mmnl_cli.tables.table import TableOptions
from tests.decisions import shops
from tests.decisions.shops import items_of, labels, model_of, nested, nested_earnings
from tests.truths import with_segments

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
    optima = type_plans.TypeOptimiser(market, category).optima(slice(None))
    sales = market.offering_each(optima.assortments).sales()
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


# Hidden segments


def mixed_shops(seeds, **shape):
    """Shops of three types with segments, each with every allowed set's earnings, unless none earns."""
    for seed in seeds:
        shop = shops.Shop.random(seed, is_nested=True, **shape)
        shop.segments = 2 + seed % 5
        earnings = shop.all_earnings()
        if np.nan_to_num(earnings).any():
            yield shop, earnings


def optima_of(shop):
    """Ask the optimiser itself, for a type with an empty assortment has no row in a plan."""
    stock = (
        read_stock(shop.model, shop.tables["stock"], TableOptions(), None) if "stock" in shop.tables else None
    )
    catalogue = read_catalogue(shop.model, shop.tables["revenues"], stock, TableOptions())
    opened = Shop.open(shop.model, catalogue, Rules(**shop.rules), None)
    [category] = opened.categories
    market = opened.market(category, opened.visitors(shop.model.types.ids.to_frame("type")))
    return type_plans.TypeOptimiser(market, category).optima(slice(None))


@pytest.mark.parametrize("seeds", [range(12), pytest.param(range(12, 80), marks=pytest.mark.slow)])
def test_a_type_with_segments_gets_its_best_assortment_under_any_rules(seeds):
    for shop, earnings in mixed_shops(seeds):
        plan = shop.recommend()
        for row, possible in enumerate(earnings.T):
            chosen = items_of(plan, type=f"t{row}")
            if np.isnan(possible).all():
                assert not chosen
                continue
            assert shop.meets_rules(chosen)
            assert shop.earnings(chosen)[row] == pytest.approx(np.nanmax(possible), rel=1e-9, abs=1e-300)
        assert not plan["gap"].sum()


@pytest.mark.slow
@pytest.mark.parametrize("scale", [2.0, 8.0, 40.0])
def test_without_a_proof_it_comes_close_and_its_bound_holds(scale, monkeypatch):
    monkeypatch.setattr(type_plans, "_MOST_PROOFS", 0)
    shortfalls = []
    for shop, earnings in mixed_shops(range(80), scale=scale, sizes=(5, 9)):
        optima = optima_of(shop)
        sets = np.split(optima.assortments.items, optima.assortments.offsets[1:-1])
        assert (optima.feasible == ~np.isnan(earnings).all(axis=0)).all()
        for row in np.flatnonzero(optima.feasible):
            best = np.nanmax(earnings[:, row])
            assert shop.meets_rules(sets[row])
            assert optima.revenues[row] == pytest.approx(shop.earnings(sets[row])[row])
            assert optima.bounds[row] >= best
            if best > 1e-20:
                shortfalls.append(1 - optima.revenues[row] / best)
    assert len(shortfalls) > 100
    assert np.mean(shortfalls) < 0.005 or scale > 10  # a search cannot tell apart utilities 60 below the top


@pytest.mark.parametrize("dissimilarity", [0.3, 1])
def test_in_a_long_catalogue_it_comes_close_to_the_best_pair(dissimilarity):
    random = np.random.default_rng(6)
    utilities = random.normal(-3, 1, (10, 80))
    revenues = random.uniform(1, 10, 80)
    shop = shops.Shop(
        utilities, np.tile(revenues, (10, 1)), [], {"max_size": 2}, {"revenues": table_of(revenues)}
    )
    shop.dissimilarity, shop.segments = dissimilarity, 3
    optima = optima_of(shop)
    best = np.max([shop.earnings(pair) for pair in itertools.combinations(range(80), 2)], axis=0)
    assert (optima.bounds >= best).all() and optima.gaps.all()
    assert (optima.revenues / best).mean() > 0.99


def test_a_group_with_segments_gets_its_best_assortment_under_any_rules():
    groups = pl.DataFrame({"type": labels("t", 3), "group": "store", "weight": [1, 2, 5]})
    shares = np.array([1, 2, 5]) / 8
    for shop, earnings in mixed_shops(range(15), stock=0):
        plan = shop.recommend(groups=groups)
        chosen = items_of(plan, group="store")
        assert shop.meets_rules(chosen)
        assert shop.earnings(chosen) @ shares == pytest.approx(
            (earnings @ shares).max(), rel=1e-9, abs=1e-300
        )
        assert not plan["gap"].sum()


@pytest.mark.parametrize("no_purchase", [False, True])
def test_without_revenues_segments_are_covered_if_any_can_be_lost(no_purchase):
    model = with_segments(model_of([[0.0, -0.1, -0.2]], no_purchase=no_purchase), 2)
    model.items.details["offsets"][:] = [[4, -4], [4, -4], [-4, 4]]
    assert items_of(mmnl_cli.recommend(model, max_size=2), type="t0") == ((0, 2) if no_purchase else (0, 1))
