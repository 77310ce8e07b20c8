"""`delist`, against `whatif` and against dropping items one at a time."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import mmnl_cli
from mmnl_cli import UsageError
from tests.conftest import ROOT
from tests.decisions.shops import labels, mixed_earnings, model_of, nested
from tests.decisions.whole_shops import WholeShop

SAMPLES = ROOT / "sample_data"
SHOPS = {
    "with history": lambda seed: WholeShop.random(seed),
    "nested": lambda seed: nested_shop(seed),
    "with segments": lambda seed: replace(nested_shop(seed), segments=3),
}


def nested_shop(seed):
    whole = WholeShop.random(seed, history=False)
    names = whole.shop.model.categories.ids
    return replace(whole, dissimilarities=dict(zip(names, np.linspace(0.05, 0.8, len(names)), strict=True)))


def one_at_a_time(items, earned):
    """Each item with what dropping it adds, always taking the one that leaves most."""
    kept = set(items)
    while kept:
        item = max(kept, key=lambda item: earned(kept - {item}))
        yield item, earned(kept - {item}) - earned(kept)
        kept.remove(item)


@pytest.mark.parametrize("kind", SHOPS)
def test_each_row_is_what_whatif_says_of_dropping_that_item(kind):
    whole = SHOPS[kind](0)
    table = mmnl_cli.delist(whole.model, whole.revenues)
    assert sorted(table["item"]) == sorted(whole.revenues["item"])
    for row in table.iter_rows(named=True):
        rows = mmnl_cli.whatif(whole.model, whole.revenues, drop=[row["item"]]).drop_nulls("item")
        own = rows.row(by_predicate=pl.col("item") == row["item"], named=True)
        shares = (pl.col("share_after") - pl.col("share_before")) / own["share_before"]
        others = rows.filter(pl.col("item") != row["item"]).select("item", share=shares).sort("share")
        assert row["money"] == pytest.approx(own["revenue_before"])
        assert row["change"] == pytest.approx((rows["revenue_after"] - rows["revenue_before"]).sum())
        assert row["retained"] == pytest.approx(others["share"].sum())
        assert row["goes_to"].startswith("{} ({:.0%})".format(*others.row(-1)))


@pytest.mark.parametrize("kind", SHOPS)
@pytest.mark.parametrize("seed", range(3))
def test_the_order_is_that_of_dropping_one_at_a_time(kind, seed):
    whole = SHOPS[kind](seed)
    shares = whole.visits / whole.visits.sum()
    items = whole.revenues["item"]

    def earned(kept):
        return sum(whole.earnings(name, kept) @ shares for name in items.str.head(2).unique())

    expected, changes = zip(*one_at_a_time(items, earned), strict=True)
    table = mmnl_cli.delist(whole.model, whole.revenues)
    assert table["order"].to_list() == list(range(1, len(items) + 1))
    assert table["item"].to_list() == list(expected)
    assert table["change_in_turn"].to_list() == pytest.approx(changes)


def test_the_buyers_of_an_item_that_dwarfs_the_others_are_followed_exactly():
    utilities, revenues = np.array([[45.0, 0, 1]]), np.array([1.0, 2, 3])
    model = nested(model_of(utilities), 0.02)
    table = mmnl_cli.delist(model, pl.DataFrame({"item": labels("i", 3), "revenue": revenues}))
    before, after = (
        mixed_earnings(model, 0, utilities[:, kept], kept, revenues[kept], 0.02, 0)[0]
        for kept in ([0, 1, 2], [1, 2])
    )
    assert table.filter(item="i0")["change"].item() == pytest.approx(after - before)


def test_each_group_has_a_list_of_what_its_plan_offers():
    whole = nested_shop(1)
    groups = pl.DataFrame({"type": whole.types, "group": ["north", "north", "south", "south", "south"]})
    groups = groups.with_columns(weight=whole.visits)
    plan = mmnl_cli.recommend(whole.model, whole.revenues, groups=groups, min_size=2, max_size=2)
    table = mmnl_cli.delist(whole.model, whole.revenues, groups=groups, plan=plan)
    for (name,), members in groups.group_by("group"):
        own_plan = plan.filter(group=name).select("item")
        alone = mmnl_cli.delist(whole.model, whole.revenues, plan=own_plan, types=members["type"])
        own = table.filter(group=name)
        assert own["item"].equals(alone["item"]) and own["order"].equals(alone["order"])
        assert own["change"].to_numpy() == pytest.approx(alone["change"].to_numpy())


def test_a_weeks_figures_and_intervals_are_those_of_whatif(tmp_path):
    revenues = tmp_path / "revenues.csv"
    model = mmnl_cli.fit(
        mmnl_cli.prepare("sales", SAMPLES / "weekly_sales.csv", revenues=revenues), features=["log(price)"]
    )
    settings = {"per": "week", "interval": 0.9}
    row = mmnl_cli.delist(model, revenues, **settings).row(
        by_predicate=pl.col("item") == "Tomato", named=True
    )
    rows = mmnl_cli.whatif(model, revenues, drop=["Tomato"], **settings)
    assert row["units"] == pytest.approx(rows.filter(item="Tomato")["units_before"].item())
    assert row["change"] == pytest.approx((rows["money_after"] - rows["money_before"]).sum())
    low, high = rows["money_change_low"][0], rows["money_change_high"][0]
    assert [row["change_low"], row["change_high"]] == pytest.approx([low, high])


def test_substitutes_go_by_their_names():
    revenues = pl.DataFrame({"item": labels("i", 3), "revenue": 1.0, "name": ["Assam", "Ceylon", None]})
    table = mmnl_cli.delist(model_of([np.log([2, 2, 1])]), revenues).sort("item")
    assert table["name"].to_list() == ["Assam", "Ceylon", "i2"]
    assert table["goes_to"][0] == "Ceylon (50%), i2 (25%)"


def test_too_many_rivals_are_refused():
    revenues = pl.DataFrame({"item": labels("i", 2001), "revenue": 1.0})
    with pytest.raises(UsageError, match="up to 2,000 items"):
        mmnl_cli.delist(model_of(np.zeros((1, 2001))), revenues)
