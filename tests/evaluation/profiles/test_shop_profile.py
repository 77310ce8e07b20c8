import numpy as np
import polars as pl
import pytest

import mmnl_cli
from mmnl_cli import UsageError
from mmnl_cli.evaluation.reports import report_of
from mmnl_cli.report.text import render_report
from tests.model.shop.shop_models import SHOPS, RandomShop

SHOP, PURCHASES = SHOPS[:2]


def latest_prices(model, items):
    return model.items.details["latest"][model.items.find(items), 0]


def test_each_category_has_its_size_its_sales_and_its_best_sellers():
    table = mmnl_cli.inspect(SHOP.model, by_category=True, top=1)
    assert table["purchases"].is_sorted(descending=True)
    for row in table.iter_rows(named=True):
        log = SHOP.log.filter(category=row["category"])
        assert (row["items"], row["observations"], row["purchases"]) == (5, len(log), log["choice"].count())
        assert row["best_sellers"][0] in log["choice"].drop_nulls().mode()
        assert row["own_factors"] == (row["category"] != "c2")
        assert row["price_coefficient"] == pytest.approx(
            SHOP.model.of_category(row["category"]).features.intercepts[0]
        )


@pytest.mark.parametrize("shop", SHOPS)
def test_utilities_follow_the_formula(shop):
    table = mmnl_cli.inspect(shop.model, utilities=True, types=["0002", "0005"])
    assert len(table) == 2 * len(shop.model.items)
    for rows in table.partition_by("type", pl.selectors.matches("category")):
        expected = shop.utilities(rows["type"][0], rows["item"], latest_prices(shop.model, rows["item"]))
        assert rows["utility"].to_numpy() == pytest.approx(expected)


def test_purchases_alone_rank_items_only_within_a_category():
    with pytest.raises(UsageError, match="--category"):
        mmnl_cli.inspect(PURCHASES.model, types=["0002"])
    table = mmnl_cli.inspect(PURCHASES.model, types=["0002"], category="c1")
    expected = PURCHASES.utilities("0002", table["item"], latest_prices(PURCHASES.model, table["item"]))
    assert table["utility"].to_numpy() == pytest.approx(np.sort(expected)[::-1])


def test_similar_items_are_sought_in_the_items_category():
    assert sorted(mmnl_cli.inspect(SHOP.model, similar_items="c1-0")["item"]) == [
        "c1-1",
        "c1-2",
        "c1-3",
        "c1-4",
    ]


def test_one_category_has_its_own_factors_and_coefficients(tmp_path):
    figures = mmnl_cli.inspect(SHOP.model, category="c0", plot=tmp_path / "plot.svg")
    assert (figures["items"], figures["rank"], len(figures["by_category"])) == (5, 4, 1)
    deviation = SHOP.model.categories.deviations[SHOP.model.categories.ids.index_of("c0"), 1]
    lately = SHOP.model.history.features.intercepts[0] + deviation
    assert figures["history"][0]["coefficient"] == pytest.approx(lately)
    assert f"{np.exp(lately * np.log(2)):.2f} times" in figures["history"][0]["in_words"]


@pytest.mark.parametrize(
    ("shop", "cause"),
    [(SHOP, "The nearest is 'c1'"), (RandomShop(by_category=False), "Fit it with --by-category")],
)
def test_a_category_that_is_not_there_is_refused(shop, cause):
    with pytest.raises(UsageError, match=cause):
        mmnl_cli.inspect(shop.model, category="cc1")


def test_the_report_of_many_categories_stays_short():
    figures = mmnl_cli.inspect(RandomShop(categories=60, types=3).model, top=1)
    report = render_report(report_of(figures), terminal=False)
    assert "of 60" in report and "twice as well" in report
    assert len(report.splitlines()) < 60
