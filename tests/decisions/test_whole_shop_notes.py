"""What a plan by category says: its columns, its details, its summary and its messages."""

import logging
from datetime import date

import numpy as np
import polars as pl
import pytest

import mmnl_cli
from tests.decisions.shops import model_of
from tests.decisions.whole_shops import WholeShop
from tests.model.shop_models import RandomShop

DAY = 86_400
SHOP = WholeShop(RandomShop(types=3, items=3))
PLAIN = model_of(
    [[0, 0, 0, 0, 0], [0, 0, 0, 0, 0]],
    items=["steady", "cheap", "rare", "stale", "fresh"],
    sensitivities=[0, 0],
    of_types={"observations": [3, 1]},
    of_items={
        "offered": [500] * 5,
        "chosen": [90, 200, 2, 50, 20],
        "first_offered": np.array([0, 0, 0, 0, 198]) * DAY,
        "last_sold": np.array([200, 200, 199, 100, 200]) * DAY,
        "latest": [[10]] * 5,
        "lowest": [[9]] * 5,
        "highest": [[12]] * 5,
    },
    log={"first_time": 0, "last_time": 200 * DAY, "dated": True},
)
REVENUES = pl.DataFrame(
    {
        "item": ["steady", "cheap", "rare", "stale", "fresh"],
        "Name": ["Tea", "Salt", "Caviar", None, "Mate"],
        "revenue": [8, -1, 9, 10, 7],
        "price": [11, 10, 10, 10, 30],
        "category": ["drinks", "food", "food", "food", "drinks"],
    }
)


def warnings_of(caplog, words):
    return [
        one.getMessage() for one in caplog.records if one.levelname == "WARNING" and words in one.getMessage()
    ]


def test_the_category_follows_whom_the_plan_is_for():
    assert SHOP.recommend().columns[:3] == ["type", "category", "position"]
    assert SHOP.recommend(one_for_all=True).columns[:3] == ["group", "category", "position"]
    nested = SHOP.recommend(one_for_all=True, nested=True, categories=["c1"])
    assert nested["type", "category", "group"].rows() == [(one, "c1", "all") for one in SHOP.types]


def test_a_category_that_cannot_meet_the_rules_does_not_stop_the_others(caplog):
    revenues = SHOP.revenues.filter(~pl.col("item").is_in(["c1-0", "c1-1"]))
    plan = mmnl_cli.recommend(
        SHOP.shop.model, revenues, min_size=2, max_size=2, include=["c0-0", "c0-1", "c0-2"]
    )
    assert dict(plan.filter(type="0000").group_by("category").len().rows()) == {"c1": 1, "c2": 2}
    assert len(warnings_of(caplog, "'c0'")) == len(warnings_of(caplog, "--min-size: 'c1'")) == 1


@pytest.mark.parametrize("one_for_all", [False, True])
@pytest.mark.parametrize("total_size", [None, 1])
def test_a_category_that_the_rules_empty_is_left_out_in_silence(one_for_all, total_size, caplog):
    excluded = ["c1-0", "c1-1", "c1-2"]
    plan = SHOP.recommend(
        caps={"c0": 0}, exclude=excluded, min_size=1, total_size=total_size, one_for_all=one_for_all
    )
    assert set(plan["category"]) == {"c2"}
    assert not warnings_of(caplog, "categor")


def test_categories_without_revenues_or_with_only_losses_get_one_message_each(caplog):
    revenue = pl.when(pl.col("item").str.starts_with("c1")).then(-1).otherwise(1)
    revenues = SHOP.revenues.filter(~pl.col("item").str.starts_with("c0")).with_columns(revenue=revenue)
    assert set(mmnl_cli.recommend(SHOP.shop.model, revenues)["category"]) == {"c2"}
    assert len(warnings_of(caplog, "nothing for sale: 'c0'")) == 1
    assert len(warnings_of(caplog, "worth offering: 'c1'")) == 1


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"categories": ["tea"]}, "--category names the category 'tea', and the model has only"),
        ({"caps": {"tea": 1}}, "--cap names the category 'tea'"),
        ({"min_size": 2, "total_size": 5}, "call for 6 items"),
        ({"one_for_all": True, "types": ["0000"]}, "--type and --one-for-all"),
        ({"one_for_all": True, "skip_bought": True}, "--skip-bought with --one-for-all"),
        ({"details": True, "nested": True}, "--details"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(keywords, words):
    with pytest.raises(mmnl_cli.UsageError, match=words):
        SHOP.recommend(**keywords)


def test_a_plain_model_is_one_choice_whatever_the_categories_of_its_revenues():
    assert mmnl_cli.recommend(PLAIN, REVENUES, total_size=2).equals(
        mmnl_cli.recommend(PLAIN, REVENUES, max_size=2)
    )
    drinks = mmnl_cli.recommend(PLAIN, REVENUES, categories=["drinks"], types=["t0"])
    assert drinks["item", "expected_revenue"].rows() == [
        ("steady", pytest.approx(5)),
        ("fresh", pytest.approx(5)),
    ]
    with pytest.raises(mmnl_cli.UsageError, match="--history"):
        mmnl_cli.recommend(PLAIN, REVENUES, skip_bought=True)


def test_details_give_each_item_its_record_and_its_cautions():
    plan = mmnl_cli.recommend(PLAIN, REVENUES, one_for_all=True, min_size=5, details=True)
    assert plan["item", "name", "sales", "last_sold", "caution"].rows() == [
        ("stale", None, 50, date(1970, 4, 11), "no recent sale"),
        ("rare", "Caviar", 2, date(1970, 7, 19), "few sales"),
        ("steady", "Tea", 90, date(1970, 7, 20), None),
        ("fresh", "Mate", 20, date(1970, 7, 20), "new; untried price"),
        ("cheap", "Salt", 200, date(1970, 7, 20), "loses money"),
    ]


def test_the_summary_sets_the_plan_beside_the_present_range(caplog):
    caplog.set_level(logging.INFO, "mmnl_cli")
    mmnl_cli.recommend(PLAIN, REVENUES, one_for_all=True, max_size=3, exclude=["fresh"])
    lines = [" ".join(line.split()) for line in caplog.records[-1].getMessage().splitlines()]
    assert lines[1:4] == [
        "Against the present range of 4 items, the plan",
        "adds 1, highest earning first: 'stale'",
        "drops 2, best selling first: 'Salt' and 'Mate'",
    ]
    assert lines[6:8] == ["these assortments 6.7500", "the present range 4.6000 -31.9%"]  # 27/4 and 23/5
    assert lines[8].startswith("Caution: 70% of the plan's forecast is from 2 items")  # 19/27
    assert lines[9].startswith("Caution: the plan drops 1 best seller, with 64% of")  # 200/312


def test_the_present_range_is_valued_in_each_category(caplog):
    caplog.set_level(logging.INFO, "mmnl_cli")
    SHOP.recommend(max_size=1, caps={"c0": 0})
    everything = sum(SHOP.earnings(name, SHOP.revenues["item"]) for name in ("c0", "c1", "c2"))
    [line] = [line for line in caplog.text.splitlines() if line.startswith("  the present range")]
    assert float(line.split()[3]) == pytest.approx(np.average(everything, weights=SHOP.visits), abs=1e-4)


def test_skip_doubtful_leaves_out_thin_and_stale_items_unless_they_are_included():
    plan = mmnl_cli.recommend(PLAIN, REVENUES, one_for_all=True, skip_doubtful=True)
    assert plan["item"].to_list() == ["steady", "fresh"]
    plan = mmnl_cli.recommend(PLAIN, REVENUES, one_for_all=True, skip_doubtful=True, include=["rare"])
    assert plan["item"].to_list() == ["rare", "steady", "fresh"]
