import numpy as np
import polars as pl
import pytest
from scipy.optimize import linprog

import mmnl_cli
from mmnl_cli.errors import UsageError
from tests.decisions.shops import Shop, dense, items_of, labels, model_of, random_model

SLOW_CASES = [(0.5, False), (40, False), (500, False), (2, True), (500, True)]


@pytest.mark.parametrize(
    ("scale", "is_nested"),
    [(3, False), *(pytest.param(*case, marks=pytest.mark.slow) for case in SLOW_CASES)],
)
def test_any_mix_of_rules_equals_brute_force(scale, is_nested):
    compared = 0
    for seed in range(120):
        shop = Shop.random([seed, int(scale)], scale=scale, is_nested=is_nested)
        earnings = shop.all_earnings()
        try:
            table = shop.recommend(threads=2)
        except UsageError:
            # Only rules that leave nobody anything to offer may be refused.
            assert not np.nan_to_num(earnings).any(), seed
            continue
        for row, possible in enumerate(earnings.T):
            chosen = items_of(table, type=f"t{row}")
            if np.isnan(possible).all():
                assert not chosen, seed
                continue
            best = pytest.approx(np.nanmax(possible), rel=1e-11, abs=1e-300)
            assert shop.meets_rules(chosen), seed
            assert shop.earnings(chosen)[row] == best, seed
            assert all(value == best for value in table.filter(type=f"t{row}")["expected_revenue"]), seed
            compared += 1
    assert compared > 200


def linear_program(utilities, revenues, categories, min_size=0, max_size=None, caps=(), include=()):
    """Over x = P(item) / weight and y = P(no purchase). The rules are totally unimodular, so it is exact."""
    weights = np.exp(utilities)
    count = len(utilities)
    limits = [(np.ones(count), max_size or count), (-np.ones(count), -min_size)]
    limits += [(categories == name, cap) for name, cap in dict(caps).items()]
    limits += [(-np.eye(count)[int(item[1:])], -1) for item in include]
    rows = np.vstack([np.c_[np.eye(count), -np.ones(count)], *(np.append(row, -cap) for row, cap in limits)])
    return -linprog(
        np.append(-revenues * weights, 0), rows, np.zeros(len(rows)), [np.append(weights, 1)], [1]
    ).fun


@pytest.mark.parametrize(
    "rules",
    [
        {},
        {"max_size": 1},
        {"max_size": 12},
        {"max_size": 12, "caps": {"a": 2, "b": 0}},
        {"caps": {"a": 3, "c": 40}},
        {"min_size": 150, "max_size": 160, "caps": {"a": 20}},
        {"min_size": 10, "max_size": 10, "include": ["i3", "i4"]},
    ],
)
@pytest.mark.parametrize("level", [-6, 0, 3])
@pytest.mark.parametrize("dear_is_disliked", [0, 0.6])
def test_dismissing_items_loses_nothing_in_a_long_catalogue(rules, level, dear_is_disliked):
    random = np.random.default_rng(level + 6)
    revenues = random.uniform(1, 10, 400).round(1)
    categories = random.choice(list("abc"), 400)
    utilities = random.normal(level, 1, (3, 400)) - dear_is_disliked * (revenues - 5)
    table = pl.DataFrame({"item": labels("i", 400), "revenue": revenues, "category": categories})
    found = mmnl_cli.recommend(model_of(utilities), table, **rules).unique("type", maintain_order=True)
    expected = [linear_program(row, revenues, categories, **rules) for row in utilities]
    assert found["expected_revenue"].to_list() == pytest.approx(expected, rel=1e-6)


def test_an_included_loss_leader_makes_cheap_items_worth_adding():
    random = np.random.default_rng(0)
    revenues = np.append(-500, random.uniform(-20, 10, 399))
    utilities = random.normal(size=(5, 400))
    utilities[:, 0] = 3
    rules = {"max_size": 6, "include": ["i0"]}
    table = pl.DataFrame({"item": labels("i", 400), "revenue": revenues})
    found = mmnl_cli.recommend(model_of(utilities), table, **rules).unique("type", maintain_order=True)
    expected = [linear_program(row, revenues, None, **rules) for row in utilities]
    assert found["expected_revenue"].to_list() == pytest.approx(expected, rel=1e-6)
    assert found["expected_revenue"].max() < 0


def test_a_size_limit_can_pass_over_the_dearest_items():
    revenues = pl.DataFrame({"item": ["i0", "i1", "i2"], "revenue": [10.0, 9.0, 8.0]})
    assert mmnl_cli.recommend(model_of([[-4, -4, 2]]), revenues, max_size=1)["item"].to_list() == ["i2"]


def test_utilities_of_800_stay_right():
    revenues = pl.DataFrame({"item": labels("i", 4), "revenue": [5.0, 100.0, 60.0, 200.0]})
    model = model_of([[800, 0, -800, -800], [800, -800, 799, -800], [-800, -801, -790, -800]])
    table = mmnl_cli.recommend(model, revenues, max_size=1)
    assert table.select("item", "probability", "expected_revenue").rows() == [
        ("i1", 0.5, 50),
        ("i2", 1, 60),
        ("i2", 0, 0),
    ]


@pytest.mark.parametrize("level", [-800, 0, 800])
@pytest.mark.parametrize("spread", [3, 1e-6])  # the second is lost in single precision
def test_without_revenues_the_best_liked_items_come_in_order(level, spread):
    utilities = np.random.default_rng(0).normal(level, spread, (4, 300))
    table = mmnl_cli.recommend(model_of(utilities), max_size=7)
    assert table["item"].to_list() == [f"i{item}" for item in np.argsort(-utilities)[:, :7].ravel()]


def test_rows_are_dearest_first_with_the_model_s_probabilities_on_any_number_of_threads():
    random = np.random.default_rng(1)
    model = random_model(random, 50, 200, 3)
    prices = random.integers(1, 30, 200).astype(float)
    revenues = pl.DataFrame({"item": labels("i", 200), "revenue": prices})
    rules = {"include": ["i7"]}
    table = mmnl_cli.recommend(model, revenues, **rules, threads=1)
    assert table.equals(mmnl_cli.recommend(model, revenues, **rules, threads=3))
    assert table["type"].unique(maintain_order=True).equals(model.types.ids)
    for weights, rows in zip(np.exp(dense(model)), table.partition_by("type"), strict=True):
        items = [int(item[1:]) for item in rows["item"]]
        assert rows["position"].to_list() == list(range(1, len(rows) + 1))
        assert rows["revenue"].to_list() == sorted(prices[items], reverse=True)
        assert rows["probability"].to_numpy() == pytest.approx(weights[items] / (1 + weights[items].sum()))
