import itertools
from typing import NamedTuple

import numpy as np
import polars as pl
import pytest

import mmnl_cli
from mmnl_cli.decisions.search.branch_and_bound import branch_and_bound
from mmnl_cli.decisions.search.local_search import Mixture
from mmnl_cli.decisions.search.optimum import Limits
from mmnl_cli.errors import DataError, UsageError
from tests.decisions.shops import Shop, dense, items_of, labels, model_of, random_model

SHARES = np.array([0.1, 0.2, 0.3, 0.4])
STORE = pl.DataFrame({"type": labels("t", 4), "group": "store", "weight": 10 * SHARES})


class Solved(NamedTuple):
    table: pl.DataFrame
    earned: float  # truly, by the table's assortment
    best: float  # by brute force


def solved(seeds, scale, exact, is_nested=False):
    """For each shop that allows an assortment: the output, its true revenue, and the optimum."""
    for seed in seeds:
        shop = Shop.random(seed, types=4, scale=scale, sizes=(5, 10), stock=0.15, is_nested=is_nested)
        possible = shop.all_earnings() @ SHARES
        try:
            table = shop.recommend(groups=STORE, exact=exact)
        except UsageError:
            assert not np.nan_to_num(possible).any()
            continue
        chosen = items_of(table, group="store")
        if not np.nan_to_num(possible).any():
            assert not chosen
            continue
        assert shop.meets_rules(chosen), seed
        earned = shop.earnings(chosen) @ SHARES
        assert table["expected_revenue"].to_list() == pytest.approx([earned] * len(chosen))
        assert (table["revenue"] * table["probability"]).sum() == pytest.approx(earned)
        yield Solved(table, earned, np.nanmax(possible))


@pytest.mark.parametrize("is_nested", [False, True])
def test_exact_mode_equals_brute_force_and_prints_nothing(is_nested, capfd):
    results = list(solved(range(60), 2.0, exact=True, is_nested=is_nested))
    assert len(results) > 35
    for table, earned, best in results:
        assert earned == pytest.approx(best, rel=1e-7)
        assert not table["gap"].sum()
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize(
    ("scale", "is_nested"),
    [(2.0, False), *(pytest.param(*case, marks=pytest.mark.slow) for case in [(500.0, False), (2.0, True)])],
)
def test_local_search_comes_close_and_its_bound_holds(scale, is_nested):
    results = [result for result in solved(range(100), scale, False, is_nested) if result.best > 1e-30]
    assert len(results) > 60
    assert np.mean([1 - earned / best for _, earned, best in results]) < 0.005
    assert all(earned / (1 - table["gap"][0]) >= best * (1 - 1e-9) for table, earned, best in results)
    assert any(table["gap"][0] > 0 for table, _, _ in results)


@pytest.mark.parametrize("is_nested", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_exact_mode_claims_no_proof_that_extreme_utilities_would_spoil(is_nested):
    for table, earned, best in solved(range(25), 500.0, exact=True, is_nested=is_nested):
        assert earned == pytest.approx(best) or table["gap"][0] > 0


HARD_UTILITIES = {
    "loved or loathed": lambda random, shape: random.choice([-10, -10, 10], shape) + random.random(shape),
    "widely spread": lambda random, shape: random.normal(0, 40, shape),
    "hardly any sale": lambda random, shape: random.normal(-40, 3, shape),
    "always a sale": lambda random, shape: random.normal(40, 3, shape),
    "ties and bans": lambda random, shape: random.choice([-1000.0, 0.0, 250.0], shape),
}


def hard_mixture(seed, draw_utilities, dissimilarity, items=10, types=6):
    """A mixture under every kind of limit, and each set that meets them with its revenue, worst first."""
    random = np.random.default_rng(seed)
    utilities = draw_utilities(random, (items, types))
    revenues = random.integers(random.choice([-4, 1]), 10, (items, random.choice([1, types])))
    revenues = revenues * np.ones(types)
    shares = random.dirichlet(np.ones(types))
    max_size = int(random.integers(3, items + 1))
    limits = Limits(
        min_size=int(random.choice([0, 3])),
        max_size=max_size,
        included=np.arange(items) < random.integers(2),
        categories=np.arange(items) % 3,
        caps=np.array([max_size, *random.integers(1, 4, 2)]),
    )

    sets = np.array(list(itertools.product([False, True], repeat=items)))
    sets = sets[(sets.sum(axis=1) >= limits.min_size) & (sets.sum(axis=1) <= max_size)]
    sets = sets[sets[:, limits.included].all(axis=1)]
    for category, cap in enumerate(limits.caps):
        sets = sets[sets[:, limits.categories == category].sum(axis=1) <= cap]
    outside = np.zeros(types) if dissimilarity == 1 else random.normal(1, 2, types)
    weights = np.exp(utilities)
    attractions = (sets @ weights).clip(min=1e-300)
    odds = attractions**dissimilarity * np.exp(-outside)
    earnings = (odds / (1 + odds) * (sets @ (weights * revenues) / attractions)) @ shares
    order = np.argsort(earnings)
    mixture = Mixture(shares, utilities, revenues, outside, dissimilarity, limits, np.zeros(items))
    return mixture, sets[order], earnings[order]


@pytest.mark.parametrize("kind", HARD_UTILITIES)
@pytest.mark.parametrize("dissimilarity", [1.0, 0.6, 0.15])
def test_branch_and_bound_finds_and_proves_the_best_set_from_the_worst(kind, dissimilarity):
    for seed in range(100 if dissimilarity == 1 else 40):
        mixture, sets, earnings = hard_mixture(seed, HARD_UTILITIES[kind], dissimilarity)
        found, bound = branch_and_bound(mixture, sets[0], work_limit=10**8)
        (earned,) = earnings[(sets == found).all(axis=1)]
        best = earnings[-1]
        assert (earned, bound) == pytest.approx((best, best), rel=1e-10, abs=1e-100**dissimilarity), seed


@pytest.mark.parametrize("dissimilarity", [1.0, 0.3])
def test_a_search_that_is_cut_short_still_gives_a_bound(dissimilarity):
    missed = 0
    for kind, seed in itertools.product(HARD_UTILITIES, range(40)):
        mixture, sets, earnings = hard_mixture(seed, HARD_UTILITIES[kind], dissimilarity)
        best = earnings[-1] - 1e-10 * abs(earnings[-1])
        for work_limit in 1, 500, 1000, 2000, 4000:
            found, bound = branch_and_bound(mixture, sets[0], work_limit)
            assert best <= bound < np.inf, (kind, seed)
            missed += mixture.revenue(found) < best
    assert missed > 50


def test_small_groups_with_extreme_tastes_are_proved_by_default():
    results = list(solved(range(25), 12.0, exact=None))
    assert len(results) > 15
    for table, earned, best in results:
        assert earned == pytest.approx(best, rel=1e-9)
        assert not table["gap"].sum()


def test_utilities_too_large_to_compare_prove_nothing():
    """Beside the included item, only the last would sell. It earns 4 a visit."""
    revenues = pl.DataFrame({"item": labels("i", 3), "revenue": [1.0, 5.0, 4.0]})
    table = mmnl_cli.recommend(
        model_of([[3000, 2500, 3500]]), revenues, max_size=2, include=["i0"], groups=STORE.head(1)
    )
    assert table["expected_revenue"][0] / (1 - table["gap"][0]) >= 4


def test_a_group_too_large_to_search_whole_is_valued_in_full_and_beats_revenue_order():
    random = np.random.default_rng(0)
    model = random_model(random, 3000, 700, 2)
    prices = random.uniform(1, 10, 700)
    model.items.intercepts[:] -= 4
    revenues = pl.DataFrame({"item": labels("i", 700), "revenue": prices})
    groups = pl.DataFrame({"type": model.types.ids, "group": "all"})
    table = mmnl_cli.recommend(model, revenues, max_size=8, groups=groups)

    def earned(items):
        weights = np.exp(dense(model)[:, list(items)])
        return np.mean(weights @ prices[list(items)] / (1 + weights.sum(axis=1)))

    own = mmnl_cli.recommend(model, revenues, max_size=8).unique("type")["expected_revenue"].mean()
    assert table["expected_revenue"][0] == pytest.approx(earned(items_of(table, group="all")))
    assert table["expected_revenue"][0] > max(earned(np.argsort(-prices)[:size]) for size in range(1, 9))
    assert table["gap"][0] == pytest.approx(1 - table["expected_revenue"][0] / own)
    with pytest.raises(UsageError, match="3,000 × 700"):
        mmnl_cli.recommend(model, revenues, groups=groups, exact=True)


MODEL = model_of([[3, -3], [-3, 3]])
REVENUES = pl.DataFrame({"item": ["i0", "i1"], "revenue": 1.0})


def test_weights_decide_and_nested_rows_are_for_types():
    groups = pl.DataFrame({"type": ["t0", "t1"] * 2, "group": list("aabb"), "weight": [3, 1, 1, 3]})
    table = mmnl_cli.recommend(MODEL, REVENUES, max_size=1, groups=groups)
    assert table.columns == ["group", "position", "item", "revenue", "probability", "expected_revenue", "gap"]
    assert table.select("group", "item").rows() == [("a", "i0"), ("b", "i1")]
    nested = mmnl_cli.recommend(MODEL, REVENUES, max_size=1, groups=groups, nested=True)
    assert nested.select("group", "type", "assortment").rows()[1:3] == [
        ("a", "t1", ["i0"]),
        ("b", "t0", ["i1"]),
    ]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"type": ["t0", "t1"], "weight": [1, -1]}, "row 2: 'weight' is negative"),
        ({"type": ["t0", "t1"], "weight": [0, 0]}, "weights of this row's group are 0"),
        ({"type": ["t0", "t0"], "weight": [1, 2]}, "row 2: type 't0' with group 'a' is listed twice"),
        ({"type": ["x", "y"]}, "no type in common: the first has 'x', the second 't0'"),
    ],
)
def test_a_bad_groups_table_is_refused(columns, message):
    with pytest.raises(DataError, match=message):
        mmnl_cli.recommend(MODEL, REVENUES, groups=pl.DataFrame(columns | {"group": "a"}))
