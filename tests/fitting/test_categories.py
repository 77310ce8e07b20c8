"""`fit --by-category`, on simulated shops."""

import logging
from functools import cache
from unittest.mock import patch

import numpy as np
import polars as pl
import pytest

import mmnl_cli
from mmnl_cli import DataError, UsageError
from mmnl_cli.fitting import category_factors
from mmnl_cli.fitting.fit import Checkpoints
from mmnl_cli.fitting.likelihood import log_summary
from mmnl_cli.fitting.stores import planning
from tests.fitting.shops import Shop, losses, utilities

PRICE = {"features": ["log(price)"], "threads": 1}
SMALL = Shop(categories=10, types=100, no_purchase=True)


@cache
def fitted(shop):
    return mmnl_cli.fit(shop.split()[0], by_category=True, **PRICE)


def warnings_of(caplog):
    return [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]


@pytest.mark.parametrize("no_purchase", [False, True])
@pytest.mark.slow
def test_it_matches_a_fit_for_each_category_beats_one_for_all_and_helps_a_thin_one(no_purchase):
    shop = Shop(sensitivity=1.5, thin=0.1, no_purchase=no_purchase)
    train, test = shop.split()
    together = losses(fitted(shop), test)
    alone = [
        losses(mmnl_cli.fit(rows, **PRICE), test.filter(category=category))
        for (category,), rows in train.group_by("category", maintain_order=True)
    ]
    assert together.mean() <= np.concatenate(alone).mean()
    assert together.mean() < losses(mmnl_cli.fit(train, **PRICE), test).mean() - 0.015
    assert together[-len(alone[-1]) :].mean() < alone[-1].mean()


@pytest.mark.parametrize("no_purchase", [False, True])
@pytest.mark.slow
def test_the_models_rows_give_the_loss_that_the_fit_reached_where_only_some_categories_have_factors(
    no_purchase,
):
    log = Shop(categories=16, no_purchase=no_purchase).log
    with patch.object(category_factors, "MAX_ENTRIES", 8 * 1000):
        model = mmnl_cli.fit(log, by_category=True, rank=2, **PRICE)
    assert len(np.unique(model.categories.members.categories)) == 6
    assert losses(model, log).mean() == pytest.approx(model.info["statistics"]["log_loss"], abs=1e-4)


@pytest.mark.slow
def test_a_categorys_inclusive_value_is_that_of_its_logged_assortments():
    shop = Shop(sensitivity=1.5, thin=0.1)
    model = fitted(shop)
    rows = shop.split()[0].filter(category="c3")
    of_choice = pl.col("price").list.get(pl.col("place"))
    places = [offers.index(choice) for offers, choice in rows.select("assortment", "choice").iter_rows()]
    only_choice = rows.with_columns(place=pl.Series(places)).with_columns(
        assortment=pl.concat_list("choice"), price=pl.concat_list(of_choice)
    )
    log_attractions = losses(model, rows) + utilities(model.of_category("c3"), only_choice)
    place = model.categories.ids.index_of("c3")
    assert model.categories.details["log_attraction"][place] == pytest.approx(
        log_attractions.mean(), abs=1e-3
    )
    assert model.categories.details["observations"][place] == len(rows)


@pytest.mark.slow
def test_each_categorys_coefficient_is_found_though_dearer_items_are_better_and_rarely_sold():
    shop = Shop(types=60, categories=30, items=60, days=40, taste=0, sensitivity=0, deviation=0.7)
    model = mmnl_cli.fit(shop.log, by_category=True, method="pooled", **PRICE)
    places = model.categories.find(pl.Series([f"c{category}" for category in range(30)]))
    found = model.features.intercepts + model.categories.deviations[places, 0]
    slope, _ = np.polyfit(shop.coefficients, found, 1)
    assert found.mean() == pytest.approx(shop.coefficients.mean(), abs=0.06)
    assert slope == pytest.approx(1, abs=0.1)
    assert model.features.detail("standard_error") == pytest.approx(
        shop.coefficients.std() / 30**0.5, rel=0.2
    )


@pytest.mark.slow
def test_categories_that_are_alike_get_next_to_no_deviations():
    shop = Shop(taste=0, sensitivity=0, deviation=0)
    model = mmnl_cli.fit(shop.log, by_category=True, **PRICE)
    assert model.rank == model.categories.rank == 0
    assert np.abs(model.categories.deviations).max() < 0.2


@pytest.mark.parametrize("no_purchase", [False, True])
@pytest.mark.slow
def test_a_category_of_one_item_or_without_sales_stops_nothing(no_purchase, caplog):
    log = Shop(categories=4, types=60, no_purchase=no_purchase).log
    some = log.filter(category="c0").with_row_index()
    buys = pl.col("index") % 4 == 0 if no_purchase else pl.lit(True)
    lone = some.with_columns(
        category=pl.lit("lone"), choice=pl.when(buys).then(pl.lit("salt")), assortment=["salt"], price=[2.0]
    )
    unsold = some.with_columns(
        category=pl.lit("unsold"), choice=None, assortment=["x", "y"], price=[1.0, 3.0]
    )
    extra = [lone, unsold] if no_purchase else [lone]
    model = mmnl_cli.fit(
        pl.concat([log, *extra], how="diagonal_relaxed"), by_category=True, history=True, **PRICE
    )
    assert not warnings_of(caplog)
    assert np.isfinite(model.items.parameters).all()
    if no_purchase:
        assert np.exp(-losses(model, lone.filter(choice="salt"))).mean() == pytest.approx(0.3, abs=0.1)
        next_visits = lone.unique("type").with_columns(choice=pl.lit("salt"))
        assert np.exp(-losses(model, next_visits)).mean() == pytest.approx(0.25, abs=0.02)
        assert np.exp(-losses(model, unsold.cast({"choice": str}))).mean() > 0.98


@pytest.mark.slow
def test_an_item_in_two_categories_goes_where_it_is_mostly_offered(caplog):
    log = Shop(categories=3, taste=0).log
    is_stray = (pl.col("category") == "c1") & (pl.col("time") < 5)
    renamed = log.with_columns(
        assortment=pl.when(is_stray)
        .then(pl.col("assortment").list.eval(pl.element().replace("c1-0", "c0-0")))
        .otherwise("assortment"),
        choice=pl.when(is_stray).then(pl.col("choice").replace("c1-0", "c0-0")).otherwise("choice"),
    )
    model = mmnl_cli.fit(renamed, by_category=True, **PRICE)
    (warning,) = warnings_of(caplog)
    assert "1 item in more than one category: 'c0-0'" in warning
    assert "c0-0" in model.of_category("c0").items.ids
    later = log.filter(pl.col("time") >= 5)
    assert losses(model, later).mean() == pytest.approx(
        losses(mmnl_cli.fit(log, by_category=True, **PRICE), later).mean(), abs=0.02
    )


def test_categories_are_text_and_may_have_another_column_or_gaps(caplog):
    names = pl.col("category").replace_strict({"c0": "007", "c1": "7", "c2": None})
    log = Shop(categories=3, types=20).log.with_columns(aisle=names).drop("category")
    model = mmnl_cli.fit(log, by_category=True, category_col="aisle", method="pooled")
    assert sorted(model.categories.ids) == ["(none)", "007", "7"]
    assert "8 items only in rows with an empty category" in warnings_of(caplog)[0]


@pytest.mark.slow
def test_attributes_go_with_categories():
    train, test = SMALL.split()
    ids = train["assortment"].explode().unique().sort()
    items = pl.DataFrame({"item": [*ids, "new"], "category": [*ids.str.head(2), "c1"]})
    items = items.with_columns(brand=pl.col("item").str.tail(1).is_in(["1", "2"]))
    types = train.select(pl.col("type").unique().sort()).with_columns(odd=pl.col("type").str.tail(1) < "5")
    model = mmnl_cli.fit(train, by_category=True, item_attributes=items, type_attributes=types, **PRICE)
    assert "new" in model.of_category("c1").items.ids
    in_sample = mmnl_cli.evaluate(model, train)["log_loss"]  # unlike `losses`, with each row's season
    assert in_sample == pytest.approx(model.info["statistics"]["log_loss"], abs=1e-4)
    assert losses(model, test).mean() == pytest.approx(losses(fitted(SMALL), test).mean(), abs=0.02)


@pytest.mark.slow
def test_a_warm_start_reaches_as_good_a_fit_in_far_fewer_passes(tmp_path):
    train, test = SMALL.split()
    cold = fitted(SMALL)
    cold.save(tmp_path / "cold.parquet")
    warm = mmnl_cli.fit(train.reverse(), init=tmp_path / "cold.parquet")
    assert warm.rank == cold.rank
    assert warm.info["convergence"]["passes"] < cold.info["convergence"]["passes"] / 3
    assert losses(warm, test).mean() == pytest.approx(losses(cold, test).mean(), abs=0.01)


@pytest.mark.slow
def test_a_checkpoint_of_any_stage_resumes_to_a_whole_fit(tmp_path):
    train, test = SMALL.split()
    offered = []
    with patch.object(Checkpoints, "offer", lambda _, model: offered.append(model)):
        mmnl_cli.fit(train, by_category=True, checkpoint=tmp_path / "unused", **PRICE)
    for model in offered[0], offered[-1]:
        model().save(tmp_path / "checkpoint")
        resumed = mmnl_cli.fit(train, init=tmp_path / "checkpoint")
        assert losses(resumed, test).mean() == pytest.approx(losses(fitted(SMALL), test).mean(), abs=0.01)


@pytest.mark.slow
def test_a_log_that_is_spilled_in_many_shards_gives_the_same_fit():
    train, test = SMALL.split()
    with patch.multiple(planning, BATCH_OFFERS=20_000, MOST_PACKING=2e6):
        spilled = mmnl_cli.fit(train, by_category=True, memory_limit=planning.BASELINE + 1e8, **PRICE)
    assert losses(spilled, test).mean() == pytest.approx(losses(fitted(SMALL), test).mean(), abs=0.002)


def test_what_cannot_be_fitted_by_category_is_refused_by_name():
    log = Shop(categories=2, types=10).log
    with pytest.raises(DataError, match=r"(?s)'category'.*--category-col"):
        mmnl_cli.fit(log.drop("category"), by_category=True)
    with pytest.raises(DataError, match="every row's category is empty"):
        mmnl_cli.fit(log.with_columns(category=pl.lit(None, str)), by_category=True)
    with pytest.raises(UsageError, match="--method mle cannot fit --by-category"):
        mmnl_cli.fit(log, by_category=True, method="mle")
    with pytest.raises(UsageError, match="Drop --lambda"):
        mmnl_cli.fit(log, by_category=True, method="pooled", penalty=0.1)
    with pytest.raises(UsageError, match="Add --by-category"):
        mmnl_cli.fit(log, category_col="category")


@pytest.mark.slow
@pytest.mark.parametrize("taste", [0, 1])
def test_the_shortcuts_of_a_very_large_log_cost_little_and_still_find_tastes_within_categories(taste):
    shop = Shop(categories=16, no_purchase=True, taste=taste)
    train, test = shop.split()
    with patch.object(category_factors, "MAX_ENTRIES", 8 * 3000):
        thorough = mmnl_cli.fit(train, by_category=True, **PRICE)
        with patch.object(log_summary, "QUICK_OFFERS", 1):
            quick = mmnl_cli.fit(train, by_category=True, **PRICE)
    assert bool(quick.categories.rank) == bool(taste)
    assert losses(quick, test).mean() < 1.005 * losses(thorough, test).mean()
    if not taste:  # or else the trial in a few categories comes on top
        assert quick.info["convergence"]["passes"] < thorough.info["convergence"]["passes"]
