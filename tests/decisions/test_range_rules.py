"""Changes, space and best sellers, against every range that a small shop could have."""

import itertools
import logging
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy.optimize import LinearConstraint, milp

import mmnl_cli
from mmnl_cli.decisions.search import large_groups
from mmnl_cli.decisions.search.knapsack import Menu, choose
from mmnl_cli.errors import DataError, UsageError
from tests.decisions.shops import Shop, items_of, labels, model_of, nested, nested_earnings
from tests.decisions.test_stores import ITEMS, STORES, Chain
from tests.decisions.whole_shops import WholeShop


def subsets(items):
    return [set(one) for size in range(len(items) + 1) for one in itertools.combinations(items, size)]


def random_budgets(random, items):
    """Each item's space, a present range, and at least one of the new limits."""
    spaces = dict(zip(items, random.uniform(0, 3, len(items)).round(random.choice([0, 1, 9])), strict=True))
    present = {item for item in items if random.random() < 0.6} or {items[0]}
    limits = {
        "max_changes": int(random.integers(0, len(items) // 2 + 2)),
        "space": round(random.uniform(0.2, 0.8) * sum(spaces.values()), 1),
    }
    limits = {name: limits[name] for name in [["max_changes"], ["space"], limits][random.integers(3)]}
    if random.random() < 0.4:
        limits["total_size"] = int(random.integers(3, len(items) + 3))
    return spaces, present, limits


def fits(chosen, spaces, present, limits):
    return (
        len(chosen) <= limits.get("total_size", np.inf)
        and len(chosen ^ present) <= limits.get("max_changes", np.inf)
        and sum(spaces[item] for item in chosen) <= limits.get("space", np.inf) + 1e-9
    )


def with_spaces(revenues, spaces):
    return revenues.with_columns(space=pl.col("item").replace_strict(spaces, return_dtype=pl.Float64))


def table_of(items):
    return pl.DataFrame({"item": sorted(items)})


def with_sales(model, sales):
    return replace(model, items=replace(model.items, details=model.items.details | {"chosen": sales}))


@pytest.mark.parametrize("seed", range(45))
def test_one_category_gets_the_best_range_or_a_refusal(seed):
    random = np.random.default_rng([seed, 1])
    shop = Shop.random(seed, sizes=(4, 9), is_nested=seed % 2)
    shop.segments = 2 if seed % 5 == 0 else 1
    items = labels("i", shop.utilities.shape[1])
    spaces, present, limits = random_budgets(random, items)
    shop.tables["revenues"] = with_spaces(shop.tables["revenues"], spaces)
    sets = [sorted(one) for one in subsets(range(len(items))) if shop.meets_rules(one)]
    earnings = np.array([shop.earnings(one) for one in sets]).reshape(-1, 3)

    groups = pl.DataFrame({"type": labels("t", 3), "group": "g", "weight": [1, 2, 5]})
    for members, shares, audience in (
        ([1], [1], {"types": ["t1"]}),
        ([0, 1, 2], [1, 2, 5], {"groups": groups}),
    ):
        in_stock = ~np.isnan(shop.revenues[members]).any(axis=0)
        own = present & set(np.compress(in_stock, items))
        earned = np.average(earnings[:, members], axis=1, weights=shares) if sets else []
        stocked = {frozenset(items[k] for k in one): value for one, value in zip(sets, earned, strict=True)}
        stocked = {one: value for one, value in stocked.items() if not np.isnan(value)}
        allowed = {one: value for one, value in stocked.items() if fits(one, spaces, own, limits)}
        try:
            plan = shop.recommend(plan=table_of(present), **limits, **audience)
        except UsageError:
            assert not any(allowed)
            continue
        if not stocked:
            assert plan.is_empty()
            continue
        assert allowed[frozenset(plan["item"])] == pytest.approx(max(allowed.values()), rel=1e-10, abs=0)
        assert set(plan["gap"]) <= {0}


@pytest.mark.parametrize("seed", range(15))
def test_categories_share_the_budgets_in_the_best_way(seed):
    random = np.random.default_rng([seed, 2])
    shop = WholeShop.random(seed, history=seed % 3 != 1)
    shop.dissimilarities = {"c0": 0.05, "c1": 0.4, "c2": 1.0} if seed % 3 == 1 else {}
    shop.segments = 3 if seed % 4 == 2 else 1
    spaces, present, limits = random_budgets(random, shop.revenues["item"].to_list())
    shop.revenues = with_spaces(shop.revenues, spaces)
    categories = shop.model.categories.ids
    ranges = [set().union(*sets) for sets in itertools.product(*map(shop.sets, categories))]
    fitting = np.array([fits(one, spaces, present, limits) for one in ranges])
    if not fitting.any():
        with pytest.raises(UsageError, match=r"--(max-changes|space|total-size)"):
            shop.recommend(plan=table_of(present), one_for_all=True, **limits)
        return

    def check(plan, shares):
        earned = [[shop.earnings(name, one) @ shares for one in shop.sets(name)] for name in categories]
        best = np.sum(list(itertools.product(*earned)), axis=1)[fitting].max()
        assert fits(set(plan["item"]), spaces, present, limits)
        assert shop.value(plan, shares) == pytest.approx(best, rel=1e-10)
        assert set(plan["gap"]) <= {0}

    check(shop.recommend(plan=table_of(present), one_for_all=True, **limits), shop.visits / shop.visits.sum())
    plan = shop.recommend(plan=table_of(present), types=shop.types[:2], **limits)
    for type_id, alone in zip(shop.types[:2], np.eye(5), strict=False):
        check(plan.filter(type=type_id), alone)


@pytest.mark.parametrize("seed", range(8))
def test_a_range_that_is_not_proved_meets_the_rules_and_has_an_honest_gap(seed):
    random = np.random.default_rng([seed, 3])
    items = labels("i", 13)
    utilities, revenues = random.normal(-1.5, 1.2, (3, 13)), random.uniform(1, 6, 13)
    dissimilarity = [1, 0.5][seed % 2]
    spaces, present, limits = random_budgets(random, items)
    limits = {name: limit for name, limit in limits.items() if name != "total_size"}
    limits["max_changes"] = 6
    table = with_spaces(pl.DataFrame({"item": items, "revenue": revenues}), spaces)
    model = nested(model_of(utilities), dissimilarity)
    plan = mmnl_cli.recommend(model, table, plan=table_of(present), one_for_all=True, exact=False, **limits)

    sets = [one for one in subsets(items) if fits(one, spaces, present, limits)]
    offered = np.array([[item in one for item in items] for one in sets])
    best = (
        nested_earnings(np.where(offered[:, None], utilities, -1e3), revenues, dissimilarity, 0).mean(1).max()
    )
    assert set(plan["item"]) in sets
    assert plan["expected_revenue"][0] >= 0.99 * best
    assert plan["expected_revenue"][0] / (1 - plan["gap"][0]) >= best * (1 - 1e-12)


@pytest.mark.parametrize("seed", range(2))
def test_each_rule_holds_in_a_shop_too_large_to_prove(seed):
    shop = WholeShop.random(seed, types=6, categories=3, items=25)
    items = shop.revenues["item"].to_list()
    spaces, present, _ = random_budgets(np.random.default_rng(seed), items)
    shop.revenues = with_spaces(shop.revenues, spaces)
    shop.rules = {"min_size": 8, "max_size": 15}
    limits = {
        "max_changes": 20,
        "space": 0.6 * sum(spaces[item] for item in present),
        "total_size": len(present) - 10,
    }
    plan = shop.recommend(plan=table_of(present), one_for_all=True, **limits)
    assert fits(set(plan["item"]), spaces, present, limits)
    assert plan["category"].unique_counts().is_between(8, 15).all()
    assert plan["gap"][0] > 0

    shop.rules = {}
    plan = shop.recommend(plan=table_of(present), one_for_all=True, max_changes=0, exact=False)
    assert set(plan["item"]) == present
    assert set(plan["gap"]) == {0}


@pytest.mark.parametrize("seed", range(6))
def test_a_search_on_a_sample_keeps_a_present_range_that_it_cannot_beat(seed, monkeypatch):
    monkeypatch.setattr(large_groups, "SURROGATE_TYPES", 2)
    shop = WholeShop.random(seed, types=30, items=6)
    shop.rules = {}
    shares = shop.visits / shop.visits.sum()
    best = [
        max(shop.sets(name), key=lambda chosen, name=name: shop.earnings(name, chosen) @ shares)
        for name in shop.model.categories.ids
    ]
    present = set().union(*best)
    plan = shop.recommend(plan=table_of(present), one_for_all=True, max_changes=3, exact=False)
    assert set(plan["item"]) == present
    assert shop.value(plan, shares) == pytest.approx(shop.best(shares))


@pytest.mark.parametrize("budgets", [1, 2, 3])
def test_many_categories_are_chosen_among_as_well_as_by_an_integer_program(budgets):
    random = np.random.default_rng(budgets)
    counts = random.integers(1, 6, 40)
    offsets = np.append(0, counts.cumsum())
    uses = random.uniform(0, 9, (offsets[-1], budgets))
    uses[:, 1:] = uses[:, 1:].round()
    revenues = uses.sum(axis=1) + random.normal(0, 3, len(uses))
    limits = np.full(budgets, 165.0)
    options, bound = choose(Menu(uses, revenues), offsets, limits)

    one_each = LinearConstraint(np.eye(40).repeat(counts, axis=1), 1, 1)
    constraints = [one_each, LinearConstraint(uses.T, ub=limits)]
    best = -milp(-revenues, integrality=1, constraints=constraints, options={"mip_rel_gap": 0}).fun
    assert (uses[options].sum(axis=0) <= limits).all()
    assert np.searchsorted(offsets, options, side="right").tolist() == list(range(1, 41))
    assert revenues[options].sum() == pytest.approx(best, rel=1e-9)
    assert best * (1 - 1e-9) <= bound <= best * 1.01


# The present range, and its best sellers


@pytest.mark.parametrize("changes", [0, 1, 2])
def test_a_store_changes_its_own_range_within_what_it_can_stock(changes):
    chain = Chain(1, 0.4)
    stock = pl.DataFrame({"store": labels("s", STORES)}).join(chain.revenues["item"].to_frame(), how="cross")
    for can_stock in None, stock:
        plan = mmnl_cli.recommend(
            chain.model, chain.revenues, by_store=True, max_changes=changes, stock=can_stock
        )
        logged, every_item = chain.stocked, np.ones_like(chain.stocked)
        chain.stocked = logged if can_stock is None else every_item
        for store in range(STORES):
            visits = chain.visits * (np.arange(STORES) == store)
            present = set(np.flatnonzero(logged[store]))
            sets = [
                one for one in subsets(np.flatnonzero(chain.stocked[store])) if len(one ^ present) <= changes
            ]
            chosen = set(items_of(plan, group=f"s{store}"))
            assert chosen in sets
            assert chain.earns(chosen, visits) == pytest.approx(max(chain.earns(one, visits) for one in sets))
        chain.stocked = logged


def test_a_plan_for_stores_is_the_present_range_of_the_next(caplog):
    chain = Chain(0, 1.0)
    first = mmnl_cli.recommend(chain.model, chain.revenues, by_store=True, max_size=1)
    with caplog.at_level(logging.INFO, "mmnl_cli"):
        same = mmnl_cli.recommend(chain.model, chain.revenues, by_store=True, plan=first, max_changes=0)
    assert same.equals(first)
    assert "adds none drops none" in " ".join(caplog.text.split())
    assert "+0.0%" in caplog.text
    with pytest.raises(UsageError, match="a range for each group, and none for 'all'"):
        mmnl_cli.recommend(chain.model, chain.revenues, one_for_all=True, plan=first, max_changes=0)


def test_a_change_is_forecast_by_store_without_a_table_of_groups():
    chain = Chain(0, 1.0)
    change = mmnl_cli.whatif(chain.model, chain.revenues, drop=["i5"], by_store=True)
    assert change["revenue_after"].sum() == pytest.approx(chain.earns(range(ITEMS - 1)))
    with pytest.raises(UsageError, match="--groups and --by-store both"):
        mmnl_cli.whatif(chain.model, chain.revenues, drop=["i5"], by_store=True, groups=chain.revenues)


def test_a_space_and_changes_are_spent_well_on_many_items():
    """A set beats one type's revenue z exactly if its Σ w·(r − z) is above z, which is a linear problem."""
    random = np.random.default_rng(1)
    weights, revenues = random.lognormal(-4.5, 1, 60), random.uniform(1, 6, 60)
    spaces, present = random.uniform(0.2, 3, 60).round(2), random.random(60) < 0.5
    table = pl.DataFrame({"item": labels("i", 60), "revenue": revenues, "space": spaces})
    limits = {"space": 25, "max_changes": 22, "max_size": 16}
    plan = mmnl_cli.recommend(model_of([np.log(weights)]), table, plan=table.filter(present), **limits)
    costs = np.array([spaces, np.where(present, -1, 1), np.ones(60)])
    allowances = [25, 22 - present.sum(), 16]
    assert (costs[:, list(items_of(plan, type="t0"))].sum(axis=1) <= np.add(allowances, 1e-9)).all()
    level = 1.002 * plan["expected_revenue"][0]
    constraint = LinearConstraint(costs, ub=allowances)
    assert (
        -milp(weights * (level - revenues), integrality=1, bounds=(0, 1), constraints=constraint).fun < level
    )


def test_a_store_keeps_only_the_best_sellers_that_it_has():
    chain = Chain(2, 0.1)
    model = with_sales(chain.model, np.array([50.0, 30, 5, 5, 5, 5]))
    plan = mmnl_cli.recommend(model, chain.revenues, by_store=True, keep_best_sellers=0.8)
    assert not chain.stocked[:, :2].all()
    for store, stocked in enumerate(chain.stocked):
        visits = chain.visits * (np.arange(STORES) == store)
        kept = {item for item in (0, 1) if stocked[item]}
        sets = [one for one in subsets(np.flatnonzero(stocked)) if one >= kept]
        assert set(items_of(plan, group=f"s{store}")) == max(sets, key=lambda one: chain.earns(one, visits))


@pytest.mark.parametrize(("share", "count"), [(0.3, 1), (0.4, 1), (0.5, 2), (0.71, 3), (1, 4)])
@pytest.mark.parametrize("rules", [{}, {"one_for_all": True}, {"one_for_all": True, "max_changes": 3}])
def test_each_categorys_best_sellers_stay_as_if_included(share, count, rules):
    shop = WholeShop.random(0, history=False)
    shop.rules = rules
    places = shop.model.items.ids.str.tail(1).cast(int).to_numpy()
    shop.model = with_sales(shop.model, np.array([10.0, 40, 20, 30])[places])
    included = [f"c{category}-{item}" for category in range(3) for item in [1, 3, 2, 0][:count]]
    present = {"plan": shop.revenues.select("item")}
    assert shop.recommend(keep_best_sellers=share, **present).equals(
        shop.recommend(include=included, **present)
    )


MODEL = model_of(
    np.zeros((1, 4)),
    of_items={
        "chosen": [90, 30, 50, 20],
        "units": [1, 6, 1, 1],
        "first_offered": [0] * 4,
        "last_sold": [100, 100, 100, 9],
    },
    log={"first_time": 0, "last_time": 100, "dated": False},
)
REVENUES = pl.DataFrame({"item": labels("i", 4), "revenue": [0.1, 0.01, 5, 9], "space": [0.1, 0.2, 1, 1]})


@pytest.mark.parametrize(
    ("rules", "items"),
    [
        ({"max_changes": 0}, (0, 1, 2)),
        ({"max_changes": 1}, (0, 1, 2, 3)),
        ({"keep_best_sellers": 0.5}, (1, 2, 3)),
        ({"space": 0.3, "min_size": 2}, (0, 1)),
    ],
)
def test_the_log_gives_the_present_range_and_its_units(rules, items):
    assert items_of(mmnl_cli.recommend(MODEL, REVENUES, **rules), type="t0") == items


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ({"max_changes": 1, "max_size": 1}, "--max-changes is 1, .* needs 2 changes to meet --max-size"),
        ({"max_changes": 0, "exclude": ["i0"]}, "needs 1 change to meet --exclude"),
        ({"max_changes": 0, "total_size": 2}, "needs 1 change to meet --total-size"),
        ({"space": 0.5, "include": ["i2"]}, "--space is 0.5, .* needs a space of 1 to meet --include"),
        ({"space": 0.1, "keep_best_sellers": 0.5}, "a space of 0.2 to meet --keep-best-sellers"),
        ({"space": 0.15, "max_changes": 1}, "No range can meet --max-changes 1 and --space 0.15 together"),
        (
            {"keep_best_sellers": 0.9, "max_size": 1},
            "--keep-best-sellers .* names 3 items .* --max-size is 1",
        ),
        ({"keep_best_sellers": 0.5, "exclude": ["i1"]}, "--exclude names 'i1', which --keep-best-sellers"),
        ({"by_store": True}, "--by-store needs a model that tells stores apart"),
    ],
)
def test_rules_that_clash_are_named(rules, message):
    with pytest.raises(UsageError, match=message):
        mmnl_cli.recommend(MODEL, REVENUES, **rules)


@pytest.mark.parametrize(
    ("revenues", "message"),
    [
        (REVENUES.drop("space"), "the column 'space', and .* has none"),
        (REVENUES.with_columns(space=pl.Series([1, None, 1, 1])), "no 'space' for 'i1'"),
        (REVENUES.with_columns(space=pl.Series([1, -1, 1, 1])), "'space' is negative"),
        (pl.concat([REVENUES, REVENUES[0].with_columns(space=7.0)]), "item 'i0' is listed twice"),
    ],
)
def test_a_space_is_never_guessed(revenues, message):
    with pytest.raises(DataError, match=message):
        mmnl_cli.recommend(MODEL, revenues, space=2)
