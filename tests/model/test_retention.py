"""Retention is held to what dropping each item in turn shows."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from pytest import approx

import mmnl_cli
from mmnl_cli.errors import UsageError
from tests.decisions.uncertain_shops import with_posterior
from tests.model.shop_models import RandomShop
from tests.truths import Truth, with_two_steps


def steady(shop, dissimilarity=None, **errors):
    """A model whose log always offered every item at the price 0.5, and the revenues table of that."""
    model, revenues = with_posterior(shop)
    details = model.items.details | {"latest": np.full((len(model.items), 1), 0.5)}
    details["offered"] = np.full(len(model.items), float(len(shop.log)))
    items = replace(model.items, details=details, intercepts=model.items.intercepts - 3)
    model = replace(model, items=items)
    if dissimilarity is not None:
        model = with_two_steps(model, dissimilarity, slopes=0.3)
        anchors = replace(model.incidence.anchors, intercepts=model.incidence.anchors.intercepts - 2)
        errors = {name: np.full(len(model.categories), values) for name, values in errors.items()}
        model = replace(model, incidence=replace(model.incidence, anchors=anchors, **errors))
    return model, revenues


def shown_by_whatif(model, revenues, category="c0", **flags):
    sales = lost = 0
    for item in revenues.filter(pl.col("item").str.starts_with(category))["item"]:
        table = mmnl_cli.whatif(model, revenues, drop=item, **flags)
        sales += table.filter(item=item)["share_before"].item()
        lost += table["share_after"][-1] - table["share_before"][-1]
    return 1 - lost / sales


SHOPS = {
    "nested": (RandomShop(), 0.6, {}),
    "plain": (RandomShop(by_category=False, history=False), None, {}),
    "purchases only": (RandomShop(no_purchase=False), None, {"no_purchase_rate": 0.8}),
}


@pytest.mark.parametrize("kind", SHOPS)
def test_a_given_retention_is_what_whatif_shows_and_leaves_the_logged_range_as_it_was(kind, caplog):
    shop, dissimilarity, flags = SHOPS[kind]
    model, revenues = steady(shop, dissimilarity)
    assert shown_by_whatif(model, revenues, retention=0.8, **flags) == approx(0.8, abs=1e-4)
    assert not caplog.text

    plan = mmnl_cli.recommend(model, revenues, min_size=5, nested=True, **flags)
    overruled = mmnl_cli.recommend(model, revenues, min_size=5, nested=True, retention=0.8, **flags)
    assert_frame_equal(plan, overruled)

    fewer = mmnl_cli.recommend(model, revenues, max_size=2, nested=True, retention=0.8, **flags)
    predicted = mmnl_cli.predict(model, fewer, revenues, retention=0.8, **flags).filter(
        pl.col("item").is_null()
    )
    assert predicted["expected_revenue"].to_numpy() == approx(fewer["expected_revenue"].to_numpy())


def test_inspect_gives_the_retention_that_whatif_shows_and_what_it_rests_on():
    model, revenues = steady(RandomShop(), [0.3, 0.6, 0.9], own_errors=[0.05, np.inf, 0.5])
    table = mmnl_cli.inspect(model, by_category=True)
    for row in table.iter_rows(named=True):
        assert row["retention"] == approx(shown_by_whatif(model, revenues, row["category"]))
        assert row["retention_low"] < row["retention"] < row["retention_high"]
    assert table.sort("category")["retention_basis"].to_list() == ["others", "others", "own"]
    assert mmnl_cli.inspect(model)["by_category"] == table.to_dicts()

    purchases = mmnl_cli.inspect(RandomShop(by_category=False, no_purchase=False).model)
    assert (purchases["retention"], purchases["retention_basis"]) == (None, "unknown")


def test_where_assortments_vary_the_retention_is_that_of_the_logged_ones():
    truth = Truth.of(0, 1, 12, level=-1.5, no_purchase=True)
    log = truth.log(3000)
    weights = np.exp(truth.utilities[0, log["assortment"].list.to_array(4).to_numpy()])
    totals = 1 + weights.sum(axis=1, keepdims=True)
    retained = 1 - (1 / (totals - weights) - 1 / totals).sum() / (weights / totals).sum()
    assert mmnl_cli.inspect(mmnl_cli.fit(log, method="pooled"))["retention"] == approx(retained, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("asked", "dissimilarity"), [(0, 1), (1, 0.05)])
def test_a_retention_out_of_reach_gets_the_nearest_and_a_warning(asked, dissimilarity, caplog):
    model, revenues = steady(RandomShop(by_category=False, history=False), dissimilarity)
    table = mmnl_cli.whatif(model, revenues, drop="c0-0", retention=asked)
    [warning] = caplog.messages
    assert f"--retention {asked} is out of reach" in warning
    assert f"{shown_by_whatif(model, revenues):.0%}" in warning
    assert_frame_equal(table, mmnl_cli.whatif(model, revenues, drop="c0-0"))


def test_a_lone_item_keeps_no_buyers_whatever_is_given(caplog):
    log = Truth.of(0, 1, 1, level=2, size=1, slopes=np.array([-1.0]), no_purchase=True).log(300)
    model = mmnl_cli.fit(log, features=["price"], method="pooled")
    assert mmnl_cli.inspect(model)["retention"] == 0
    dearer = pl.DataFrame({"item": ["0"], "revenue": 1.0, "price": 4.5})
    assert_frame_equal(mmnl_cli.recommend(model, dearer, retention=0.8), mmnl_cli.recommend(model, dearer))
    assert "retention" not in caplog.text


def test_a_retention_that_makes_no_sense_is_refused():
    shop = RandomShop(no_purchase=False)
    with pytest.raises(UsageError, match="Give --no-purchase-rate too"):
        mmnl_cli.predict(shop.model, shop.log, retention=0.5)
    with pytest.raises(UsageError, match="--retention is 70, and must be from 0 to 1"):
        mmnl_cli.predict(shop.model, shop.log, retention=70)


def test_a_log_that_cannot_tell_is_warned_of_once_by_each_decision(caplog):
    model, revenues = steady(RandomShop(), 0.5, errors=[0.05, 0.27, 0.27], own_errors=np.inf)
    revenues = revenues.with_columns(revenue=0.2, min_price=0.4, max_price=0.6)
    model = replace(model, features=replace(model.features, intercepts=np.array([-3.0])))
    decisions = [
        lambda **flags: mmnl_cli.whatif(model, revenues, drop="c0-0", **flags),
        lambda **flags: mmnl_cli.recommend(model, revenues, one_for_all=True, **flags),
        lambda **flags: mmnl_cli.reprice(model, revenues, **flags),
    ]
    for decide in decisions:
        decide()
        assert sum("cannot tell" in said and "--retention" in said for said in caplog.messages) == 1
        caplog.clear()
        decide(retention=0.8)
        assert "retention" not in caplog.text
    mmnl_cli.whatif(model, revenues, drop="c2-0")  # whose error is 0.05
    assert not caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("dissimilarity", [0.5, None])
def test_doubt_about_retention_widens_a_changes_interval_but_not_the_logged_ranges(
    dissimilarity, monkeypatch
):
    monkeypatch.setattr("mmnl_cli.decisions.intervals._MISFIT", 0)  # the other source of width

    def intervals(error):
        shop = RandomShop(by_category=False, history=False)
        model, revenues = steady(shop, dissimilarity, errors=error)
        counts = {name: 1000 * model.items.details[name] for name in ("offered", "chosen")}
        certain = {"variance": np.full(model.items.factors.shape, 1e-6)}
        model = replace(
            model,
            items=replace(model.items, details=model.items.details | counts | certain),
            types=replace(model.types, details=model.types.details | {"variance": np.full((8, 2), 1e-6)}),
            info=model.info | {"statistics": {"unseen_variance": 0, "dissimilarity_error": error}},
        )
        plan = mmnl_cli.recommend(model, revenues, min_size=5, interval=0.9)
        change = mmnl_cli.whatif(model, revenues, drop="c0-0", interval=0.9)
        ends = plan.select("expected_revenue_low", "expected_revenue_high").to_numpy()
        return model, revenues, ends, change.select("change_low", "change_high").row(0)

    *_, sure_ends, (sure_low, sure_high) = intervals(0.001)
    model, revenues, ends, (low, high) = intervals(0.2)
    assert ends == approx(sure_ends, rel=0.002)
    assert high - low > 4 * (sure_high - sure_low)

    kept = mmnl_cli.inspect(model)["retention_high"]
    best = mmnl_cli.whatif(model, revenues, drop="c0-0", retention=kept)
    assert (
        low < best["revenue_after"].sum() - best["revenue_before"].sum() == approx(high, abs=(high - low) / 4)
    )
