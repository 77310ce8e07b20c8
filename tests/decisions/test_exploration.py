import logging

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import mmnl_cli
from tests.decisions.uncertain_shops import (
    ITEMS,
    REVENUES,
    TYPES,
    fitted,
    true_revenues,
    truth_of,
    with_posterior,
)
from tests.model.shop_models import RandomShop

WITH_NEW_ITEMS = pl.concat([REVENUES, pl.DataFrame({"item": np.arange(ITEMS, ITEMS + 20), "revenue": 9.0})])


def explored(**flags):
    return mmnl_cli.recommend(fitted(20)[1], WITH_NEW_ITEMS, **{"max_size": 4, "explore": True} | flags)


def test_exploring_finds_the_items_that_the_first_log_lacked():
    truth = truth_of(1)
    first_items = truth.random.permuted(np.tile(np.arange(0, ITEMS, 3), (10 * TYPES, 1)), axis=1)
    log = truth.choose(np.arange(10 * TYPES) % TYPES, first_items[:, :4])
    model = mmnl_cli.fit(log)
    plain = true_revenues(truth, mmnl_cli.recommend(model, REVENUES, max_size=4)).mean()
    earned = []
    for _ in range(3):
        plan = mmnl_cli.recommend(model, REVENUES, min_size=4, max_size=4, explore=True)
        earned.append(true_revenues(truth, plan).mean())
        offers = plan["item"].cast(int).to_numpy().reshape(TYPES, 4)
        log = pl.concat([log, truth.choose(np.arange(TYPES).repeat(10), offers.repeat(10, axis=0))])
        model = mmnl_cli.fit(log, init=model)
    assert earned[-1] > earned[0]
    assert earned[-1] > 1.05 * plain


def test_types_try_different_new_items_without_a_warning(caplog):
    with caplog.at_level(logging.WARNING, "mmnl_cli"):
        tried = explored().filter(pl.col("item").cast(int) >= ITEMS)["item"].value_counts()
    assert not caplog.text
    assert len(tried) == 20
    assert tried["count"].max() < TYPES / 4


def test_unseen_types_and_groups_try_different_items_too():
    names = [f"new {number}" for number in range(10)]
    assert explored(types=names, nested=True)["assortment"].n_unique() > 5
    groups = pl.DataFrame({"type": "0", "group": names})
    assert explored(groups=groups).group_by("group").agg("item")["item"].n_unique() > 5


def test_a_seed_fixes_each_types_draw():
    plan = explored(seed=1, threads=3)
    assert_frame_equal(explored(seed=1, threads=1, types=["77"]).drop("unseen"), plan.filter(type="77"))
    assert not plan.equals(explored(seed=2))


@pytest.mark.parametrize("flags", [{}, {"one_for_all": True}])
def test_the_forecasts_are_the_models_own(flags):
    model = fitted(20)[1]
    plan = explored(**flags)
    log = explored(nested=True, **flags).select("type", "assortment")
    expected = mmnl_cli.predict(model, log).drop_nulls("item")["probability"].to_numpy()
    if flags:
        expected = expected.reshape(TYPES, -1).mean(axis=0)
    assert plan["probability"].to_numpy() == pytest.approx(expected)


@pytest.mark.parametrize("flags", [{"skip_bought": True}, {"one_for_all": True}])
def test_a_whole_shop_explores_within_its_rules(flags, caplog):
    shop = RandomShop()
    model, revenues = with_posterior(shop)
    new = {
        "item": ["new", "banned", "no price", "no category"],
        "revenue": 50.0,
        "price": [0.5, 0.5, None, 0.5],
        "category": ["c1", "c1", "c1", None],
    }
    revenues = pl.concat([revenues, pl.DataFrame(new)], how="diagonal")
    rules = {"total_size": 4, "max_size": 2, "include": ["c0-0"], "exclude": ["banned"]}
    plan = mmnl_cli.recommend(model, revenues, explore=True, interval=0.9, **rules, **flags)

    assert set(plan["item"]) & set(new["item"]) == {"new"}
    assert [sum(name in line for line in caplog.messages) for name in new["item"][1:]] == [0, 1, 1]
    for _, rows in plan.group_by(plan.columns[0]):
        assert len(rows) <= 4
        assert rows["category"].value_counts()["count"].max() <= 2
        assert "c0-0" in rows["item"]
    if "skip_bought" in flags:
        bought = plan.join(shop.log, left_on=["type", "item"], right_on=["type", "choice"])
        assert set(bought["item"]) <= {"c0-0"}
