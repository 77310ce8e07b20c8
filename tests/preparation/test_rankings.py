"""Rankings as runs of choices, against the Plackett-Luce probabilities of whole orders."""

import itertools
import math

import numpy as np
import polars as pl
import pytest

from mmnl_cli import prepare
from mmnl_cli.errors import DataError

UTILITIES = {"a": 0.9, "b": -0.4, "c": 0.3, "d": 1.7, "e": -1.1, "none": 0.0}


def log_likelihood(log):
    """Under an MNL that has no purchase only if the log has, as `fit` assumes."""
    outside = 1.0 if log["choice"].has_nulls() else 0.0
    return sum(
        UTILITIES[choice or "none"] - math.log(outside + sum(math.exp(UTILITIES[item]) for item in offered))
        for choice, offered in log.select("choice", "assortment").rows()
    )


def chance_of_starting_with(top, offered):
    """Add up the Plackett-Luce probabilities of all the full orders that start so."""
    total = 0.0
    for order in itertools.permutations(offered):
        if list(order[: len(top)]) == top:
            worths = [math.exp(UTILITIES[item]) for item in order]
            total += math.prod(worth / sum(worths[place:]) for place, worth in enumerate(worths))
    return total


def choices(ranks, **keywords):
    table = pl.DataFrame({"case": 1, "item": list(ranks), "rank": list(map(float, ranks.values()))})
    log = prepare("long", table, rank_col="rank", **keywords)
    return [(choice, "".join(offered)) for choice, offered in log.select("choice", "assortment").rows()]


@pytest.mark.parametrize("with_none", [False, True])
def test_likelihood_is_that_of_plackett_and_luce(with_none):
    rng = np.random.default_rng(0)
    rows = []
    expected = 0.0
    for case in range(60):
        offered = rng.choice(list("abcde"), rng.integers(2, 5), replace=False).tolist() + ["none"] * with_none
        order = rng.permutation(offered).tolist()
        top = order[: rng.integers(1, len(order) + 1)]
        unranked = [0, None][case % 2]
        rows += [(case, item, top.index(item) + 1 if item in top else unranked) for item in offered]
        counted = top[: top.index("none") + 1] if "none" in top else top
        expected += math.log(chance_of_starting_with(counted, offered))
    table = pl.DataFrame(rows, ["case", "item", "rank"], orient="row").sample(
        fraction=1, shuffle=True, seed=0
    )
    none = {"no_purchase_id": "none"} if with_none else {}

    log = prepare("long", table, rank_col="rank", **none)
    assert log_likelihood(log) == pytest.approx(expected, rel=1e-12)


def test_tied_items_are_each_chosen_from_all_that_is_left():
    assert choices({"a": 1, "b": 2.5, "c": 2.5, "d": 4}) == [("a", "abcd"), ("b", "bcd"), ("c", "bcd")]
    assert choices({"a": 3, "b": 1, "c": 3}) == [("b", "abc")]


def test_a_ranking_ends_at_no_purchase():
    ranks = {"a": 3, "b": 1, "none": 2, "c": 4}
    assert choices(ranks, no_purchase_id="none") == [("b", "abc"), (None, "ac")]
    assert choices({"a": 1, "none": 2}, no_purchase_id="none") == [("a", "a")]


def test_a_case_with_no_ranks_is_left_out_and_a_negative_rank_refused(caplog):
    table = pl.DataFrame({"case": [1, 1, 2, 2], "item": list("abab"), "rank": [2, 1, 0, 0]})
    assert prepare("long", table, rank_col="rank")["choice"].to_list() == ["b"]
    assert "Left out 1 case" in caplog.text
    with pytest.raises(DataError, match="row 2: 'rank' is negative"):
        choices({"a": 1, "b": -1})
    with pytest.raises(DataError, match="--rank-col rank"):
        prepare("long", table)


def test_wide_rankings_keep_features_and_weights_with_their_items():
    row = {"rank a": 2, "rank b": 1, "rank c": None, "rank none": 3, "weight": 5}
    row |= {"price a": 1, "price b": 2, "price c": 3}
    log = prepare("wide", pl.DataFrame([row]), rank_col="rank {item}", features=["price"])
    assert log.drop("type").rows() == [
        ("b", ["a", "b", "c"], 5, [1, 2, 3]),
        ("a", ["a", "c"], 5, [1, 3]),
        (None, ["c"], 5, [3]),
    ]


def test_ranks_may_be_ordinals():
    table = pl.DataFrame({"case": 1, "item": list("abcd"), "rank": ["11th", "1st", "2nd choice", None]})
    assert prepare("long", table, rank_col="rank")["choice"].to_list() == ["b", "c", "a"]
