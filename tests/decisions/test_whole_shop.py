"""Plans by category and with history, against brute force."""

import itertools

import numpy as np
import polars as pl
import pytest

import mmnl_cli
from mmnl_cli.decisions import group_plans, type_plans
from mmnl_cli.decisions.rules import Rules
from mmnl_cli.decisions.search import large_groups
from mmnl_cli.decisions.shop import Shop
from mmnl_cli.decisions.side_tables import read_catalogue
from mmnl_cli.tables.table import TableOptions
from tests.decisions.shops import model_of
from tests.decisions.whole_shops import WholeShop
from tests.model.shop_models import RandomShop


@pytest.mark.parametrize("seed", range(11))
def test_each_type_and_the_one_range_get_the_best_plan_at_each_total_size(seed, monkeypatch):
    monkeypatch.setattr(type_plans, "BLOCK_REVENUES", 40)  # so that there are several blocks
    shop = WholeShop.random(seed, by_category=seed > 0, history=seed not in range(6, 10))
    shop.segments = 3 if seed >= 9 else 1
    shop.dissimilarities = {"c0": 0.05, "c1": 0.4, "c2": 1.0} if seed in range(6, 10) else {}
    shares = shop.visits / shop.visits.sum()
    for total_size in (None, 3, 5):
        limit = total_size or np.inf
        plan = shop.recommend(total_size=total_size)
        for type_id, alone in zip(shop.types, np.eye(5), strict=True):
            rows = plan.filter(type=type_id)
            assert len(rows) <= limit
            assert shop.value(rows, alone) == pytest.approx(shop.best(alone, limit), rel=1e-10)

        plan = shop.recommend(total_size=total_size, one_for_all=True)
        assert len(plan) <= limit
        assert shop.value(plan, shares) == pytest.approx(shop.best(shares, limit), rel=1e-10)
        assert set(plan["gap"]) == {0}
        assert set(plan["group"]) == {"all"}


@pytest.mark.parametrize("seed", range(4))
def test_skip_bought_leaves_out_what_a_type_or_any_member_of_a_group_has_bought(seed):
    shop = WholeShop(RandomShop(types=4, categories=2, items=7, seed=seed), {"max_size": 2})
    shop.segments = 3 if seed == 3 else 1
    shop.rules["include"] = sorted(shop.bought("0000"))[:1]
    plan = shop.recommend(skip_bought=True, total_size=3)
    for type_id, alone in zip(shop.types, np.eye(4), strict=True):
        best = shop.best(alone, 3, banned=shop.bought(type_id))
        assert shop.value(plan.filter(type=type_id), alone) == pytest.approx(best)

    groups = pl.DataFrame({"type": shop.types, "group": list("aabb"), "weight": [1, 3, 1, 1]})
    for total_size in (None, 2):
        plan = shop.recommend(skip_bought=True, groups=groups, total_size=total_size)
        for group, shares in ("a", [0.25, 0.75, 0, 0]), ("b", [0, 0, 0.5, 0.5]):
            banned = set().union(*map(shop.bought, groups.filter(group=group)["type"]))
            best = shop.best(shares, total_size or np.inf, banned)
            assert shop.value(plan.filter(group=group), shares) == pytest.approx(best)


def test_the_gap_of_a_type_that_shares_slots_allows_for_every_way_to_share_them(monkeypatch):
    monkeypatch.setattr(type_plans, "_MOST_PROOFS", 0)
    whole = WholeShop(RandomShop(types=5, items=4, seed=4), segments=3)
    plan = whole.recommend(total_size=4)
    for type_id, alone in zip(whole.types, np.eye(5), strict=True):
        rows = plan.filter(type=type_id)
        earned, best = whole.value(rows, alone), whole.best(alone, 4)
        assert earned >= 0.98 * best
        assert earned / (1 - rows["gap"][0]) >= best


def test_with_segments_a_category_may_have_nothing_left_to_offer():
    whole = WholeShop(RandomShop(types=4, items=2, seed=1), segments=3)
    plan = whole.recommend(exclude=["c0-0", "c0-1"], skip_bought=True)
    assert "c0" not in plan["category"]
    assert all(item not in whole.bought(type_id) for type_id, item in plan["type", "item"].rows())


@pytest.mark.parametrize("total_size", [None, 4])
@pytest.mark.parametrize(("dissimilarities", "segments"), [({}, 1), ({"c0": 0.9, "c1": 0.7}, 1), ({}, 3)])
def test_a_group_that_is_searched_on_a_sample_is_valued_in_full_with_an_honest_gap(
    total_size, dissimilarities, segments, monkeypatch
):
    monkeypatch.setattr(large_groups, "SURROGATE_TYPES", 12)
    monkeypatch.setattr(group_plans, "LARGEST_SWAPPED_SIZE", 1)
    random_shop = RandomShop(types=40, categories=2, items=5, seed=1, history=not dissimilarities)
    shop = WholeShop(random_shop, {"max_size": 3}, dissimilarities, segments)
    shares = shop.visits / shop.visits.sum()
    plan = shop.recommend(one_for_all=True, exact=False, total_size=total_size)
    best = shop.best(shares, total_size or np.inf)
    assert shop.value(plan, shares) >= 0.98 * best
    of_categories = plan.unique("category")
    assert (of_categories["expected_revenue"] / (1 - of_categories["gap"])).sum() >= best
    gaps = plan["gap"]  # where buyers stay, all types may want the dearest item alone, which proves it
    assert (gaps.max() if dissimilarities else gaps.min()) > 0


def test_the_surrogate_for_a_group_does_not_miss_an_item_that_one_type_buys(monkeypatch):
    monkeypatch.setattr(large_groups, "SURROGATE_TYPES", 4)
    utilities = np.full((200, 2), [-6.0, -30.0])
    utilities[7, 1] = -8.0
    model = model_of(utilities)
    revenues = pl.DataFrame({"item": ["i0", "i1"], "revenue": [1.0, 2.0]})
    shop = Shop.open(model, read_catalogue(model, revenues, None, TableOptions()), Rules(), None)
    [category] = shop.categories
    group = shop.market(category, shop.visitors(model.types.ids.to_frame("type")))
    mixture = large_groups.LargeGroup.of(group, np.arange(2)).surrogate(category.limits)
    assert mixture.revenue(np.array([False, True])) == pytest.approx(2 * np.exp(-8) / 200, rel=0.01)


def test_categories_of_a_log_of_purchases_count_by_how_often_they_are_bought():
    shop = WholeShop(RandomShop(types=3, items=3, no_purchase=False, seed=2))
    bought = dict(shop.shop.log.group_by("category").len().iter_rows())
    curves = {
        size: shop.recommend(no_purchase_rate=0.4, types=["0001"], max_size=size).unique("category")
        for size in (1, 2, 3)
    }

    def weighted(rows):
        return sum(bought[name] * revenue for name, revenue in rows["category", "expected_revenue"].rows())

    best = max(
        sum(
            weighted(curves[size].filter(category=name))
            for name, size in zip(bought, shared, strict=True)
            if size
        )
        for shared in itertools.product(range(4), repeat=3)
        if sum(shared) <= 2
    )
    plan = shop.recommend(no_purchase_rate=0.4, types=["0001"], total_size=2)
    assert weighted(plan.unique("category")) == pytest.approx(best)
    with pytest.raises(mmnl_cli.UsageError, match="--no-purchase-rate"):
        shop.recommend()


def test_own_revenues_and_stock_hold_in_each_category():
    shop = WholeShop(RandomShop(types=3, items=3, seed=3))
    own = pl.DataFrame({"type": ["0001"], "item": ["c1-2"], "revenue": [1000.0]})
    revenues = pl.concat([shop.revenues, own], how="diagonal")
    pairs = pl.DataFrame({"type": shop.types}).join(shop.revenues.select("item"), how="cross")
    stock = pairs.filter((pl.col("type") != "0002") | (pl.col("item") != "c0-0"))
    plan = mmnl_cli.recommend(shop.shop.model, revenues, stock=stock, total_size=5)
    assert plan.filter(type="0001", category="c1")["item", "revenue"].row(0) == ("c1-2", 1000.0)
    alone = np.eye(3)[2]
    assert shop.value(plan.filter(type="0002"), alone) == pytest.approx(shop.best(alone, 5, ["c0-0"]))
