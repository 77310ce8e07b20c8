"""Hidden segments in forecasts and decisions, against a loop over the segments."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from pytest import approx
from scipy.special import expit, logsumexp, softmax

import mmnl_cli
from mmnl_cli.evaluation.inspection.model_profile import profile_model
from mmnl_cli.report.text import render_report
from tests.decisions.test_elasticities import check, latest_prices
from tests.model.shop_models import RandomShop
from tests.model.test_retention import shown_by_whatif, steady
from tests.truths import Truth, with_segments

PLAIN = RandomShop(by_category=False, history=False)


def by_hand(model, type_id, items, price=0.5):
    """The items' probabilities, from the utilities, λ and u₀ that `predict` shows without the segments."""
    log = pl.DataFrame({"type": [type_id], "assortment": [items], "price": [[price] * len(items)]})
    *chances, none = mmnl_cli.predict(replace(model, segments=None), log)["probability"]
    rows = model.items.find(pl.Series(items))
    place = model.categories.of_items[rows[0]]
    [who] = model.types.find(pl.Series([type_id]))
    utilities = model.member_vectors.utility_matrix(np.array([who]), rows, np.full((len(rows), 1), price))[0]
    dissimilarity = model.incidence.dissimilarities[place] if model.incidence else 1
    outside = dissimilarity * logsumexp(utilities) - np.log(sum(chances) / none)

    segments = model.segments
    scale, outside_scale = segments.scales[place], segments.outside_scales[place]
    mix = softmax(segments.log_shares.intercepts + segments.log_shares.factors @ model.types.factors[who])
    total = 0
    for share, level, offsets in zip(
        mix, segments.levels[place], model.items.details["offsets"][rows].T, strict=True
    ):
        felt = scale * utilities + offsets
        buys = expit(outside_scale * (dissimilarity * logsumexp(felt) / scale - outside) + level)
        total = total + share * buys * softmax(felt)
    return total


@pytest.mark.parametrize(("shop", "dissimilarity"), [(PLAIN, None), (RandomShop(), [0.3, 0.6, 0.9])])
def test_predict_and_whatif_give_the_mean_over_the_segments(shop, dissimilarity):
    model, revenues = steady(shop, dissimilarity)
    model = with_segments(model, 3)
    items = ["c0-0", "c0-1", "c0-3"]
    log = pl.DataFrame({"type": ["0002"], "assortment": [items], "price": [[0.5] * 3]})
    expected = by_hand(model, "0002", items)
    assert mmnl_cli.predict(model, log)["probability"].to_list() == approx([*expected, 1 - expected.sum()])

    plan = pl.DataFrame({"type": ["0002", "0002", "0005"], "item": ["c0-0", "c0-1", "c0-2"]})
    visits = model.types.detail("visits")[[2, 5]]
    table = mmnl_cli.whatif(model, revenues, plan=plan, add="c0-3")
    assert table["share_after"][:2].to_numpy() == approx(expected[:2] * visits[0] / visits.sum())
    for_all = mmnl_cli.whatif(
        model, revenues, plan=pl.DataFrame({"item": items}), drop="c0-0", types=["0002"]
    )
    assert for_all["share_before"][:3].to_numpy() == approx(expected)
    assert for_all["share_after"][1:3].to_numpy() == approx(by_hand(model, "0002", items[1:]))


def test_a_sampled_log_has_its_purchases_more_often_in_all_segments_together():
    model = with_segments(PLAIN.model, 3)
    log = pl.DataFrame(
        {"type": "0002", "assortment": [["c0-1"]] * 2, "price": [[0.5]] * 2, "choice": ["c0-1", None]}
    )
    [chance] = by_hand(model, "0002", ["c0-1"])
    scores = mmnl_cli.evaluate(model, log.with_columns(sampling_offset=np.log(4)))
    assert scores["log_likelihood"] == approx(np.log(4 * chance * (1 - chance) / (1 + 3 * chance) ** 2))


@pytest.mark.parametrize(
    ("shop", "dissimilarity", "flags"),
    [
        (RandomShop(categories=2, items=3), 0.5, {}),
        (replace(PLAIN, no_purchase=False), None, {}),
        (replace(PLAIN, no_purchase=False), None, {"no_purchase_rate": 0.8, "retention": 0.7}),
    ],
)
def test_elasticities_equal_finite_differences(shop, dissimilarity, flags):
    model = with_segments(steady(shop, dissimilarity)[0], 4)
    check(
        mmnl_cli.inspect(model, elasticities=True, items="c0-1", **flags),
        model,
        latest_prices(model),
        **flags,
    )


def test_retention_is_that_of_the_mixture():
    model, revenues = steady(PLAIN, 0.6)
    model = with_segments(model, 4)
    assert mmnl_cli.inspect(model)["retention"] == approx(shown_by_whatif(model, revenues))
    assert shown_by_whatif(model, revenues, retention=0.8) == approx(0.8, abs=1e-4)

    table = mmnl_cli.whatif(model, revenues, drop="c0-0", interval=0.9)
    overruled = mmnl_cli.whatif(model, revenues, drop="c0-0", retention=0.8)
    assert overruled["share_before"].to_numpy() == approx(table["share_before"].to_numpy())
    change = table["revenue_after"].sum() - table["revenue_before"].sum()
    assert table["change_low"][0] < change < table["change_high"][0]


def test_no_price_nearby_earns_more_than_the_best():
    model, revenues = steady(PLAIN, 0.6)
    model = with_segments(replace(model, features=replace(model.features, intercepts=np.array([-3.0]))), 3)
    best = mmnl_cli.reprice(model, revenues.with_columns(revenue=0.2, min_price=0.1, max_price=5))
    assert not best["at_limit"].any()
    for item, price in best.select("item", "price").iter_rows():
        for step in 0.97, 1.03:
            table = mmnl_cli.whatif(model, best, prices={item: price * step})
            assert table["revenue_after"].sum() < table["revenue_before"].sum()


@pytest.fixture(scope="module")
def two_tastes():
    """A model in which three visits in four prefer the sweet items, 0 to 2, and the rest the salty ones."""
    log = Truth.of(0, 1, 6, size=6, no_purchase=True).log(300)
    items = pl.DataFrame({"item": range(6), "taste": ["sweet"] * 3 + ["salty"] * 3})
    model = with_segments(mmnl_cli.fit(log, method="pooled", item_attributes=items), 2)
    offsets = 2.0 * np.repeat([[-1, 1], [1, -1]], 3, axis=0)
    log_shares = replace(model.segments.log_shares, intercepts=np.log([0.25, 0.75]))
    return replace(
        model,
        items=replace(model.items, details=model.items.details | {"offsets": offsets}),
        segments=replace(model.segments, log_shares=log_shares),
    )


def test_inspect_describes_the_segments(two_tastes):
    record = mmnl_cli.inspect(two_tastes)
    sweet, salty = record["segments"]
    assert (sweet["segment"], sweet["share"], sweet["attributes"]) == ("2", approx(0.75), ["taste=sweet"])
    assert (sorted(salty["favourites"]), salty["attributes"]) == (["3", "4", "5"], ["taste=salty"])
    assert "2 hidden segments. Which items compete was measured" in render_report(
        profile_model(two_tastes, None, 3)[1], terminal=False
    )

    shop = with_segments(RandomShop().model, 3)
    for segment in mmnl_cli.inspect(shop, category="c1")["segments"]:
        assert {item[:2] for item in segment["favourites"]} == {"c1"}


def test_an_items_substitutes_are_where_whatif_sends_its_buyers(two_tastes):
    table = mmnl_cli.inspect(two_tastes, items="4", top=2)
    assert sorted(table["substitute"]) == ["3", "5"]
    assert table["basis"].to_list() == ["choices"] * 2
    change = mmnl_cli.whatif(two_tastes, pl.DataFrame({"item": range(6), "revenue": 1.0}), drop="4")
    gains = dict(change.select("item", pl.col("share_after") - pl.col("share_before")).iter_rows())
    assert table["diversion"].to_list() == approx([-gains[item] / gains["4"] for item in table["substitute"]])


@pytest.mark.parametrize("error", [0.05, 0.27])
def test_whatif_says_in_one_line_what_a_log_cannot_tell(error, caplog):
    model, revenues = steady(PLAIN, 0.5, errors=error)
    model = replace(model, info=model.info | {"segments": {"is_silent": True}})
    mmnl_cli.whatif(model, revenues, drop="c0-0")
    [warning] = caplog.messages
    assert "--item-attributes" in warning
    assert ("--retention" in warning) == (error > 0.2)


@pytest.mark.parametrize("flags", [{}, {"nested": True}, {"total_size": 5}])
def test_a_types_plan_gives_its_gap_and_no_warning(flags, caplog):
    model, revenues = steady(RandomShop(), 0.6)
    with caplog.at_level("INFO", "mmnl_cli"):
        plan = mmnl_cli.recommend(with_segments(model, 3), revenues, max_size=2, **flags)
    assert plan.columns[-1] == "gap"
    assert plan["gap"].is_between(0, 1).all()
    assert "the best possible" in caplog.text
    assert "force a loss" not in caplog.text
