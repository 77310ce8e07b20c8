"""What `inspect` says of a model's factors, categories and history, and what it draws."""

import numpy as np
import pytest

import mmnl_cli
from mmnl_cli import UsageError
from mmnl_cli.evaluation.inspection.model_profile import profile_model
from mmnl_cli.report.text import render_report
from tests.decisions.shops import model_of, random_model
from tests.model.shop_models import SHOPS, RandomShop

SHOP = SHOPS[0]


def test_a_factor_has_a_strength_and_two_ends():
    model = random_model(np.random.default_rng(0), 15, 12, 3)
    factor = mmnl_cli.inspect(model, top=1)["factors"][1]
    loadings = model.items.factors[:, 1]
    assert (factor["high"], factor["low"]) == ([f"i{loadings.argmax()}"], [f"i{loadings.argmin()}"])
    assert factor["strength"] == pytest.approx(
        np.sqrt(np.mean(np.outer(model.types.factors[:, 1], loadings) ** 2))
    )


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


def test_the_report_of_one_category_leaves_out_the_fit():
    _, report = profile_model(SHOP.model, "c0", top=1)
    text = render_report(report, terminal=False)
    assert text.startswith("kind") and "c0" in text
    assert "settings" not in text


def test_the_report_of_many_categories_stays_short():
    _, report = profile_model(RandomShop(categories=60, types=3).model, None, top=1)
    text = render_report(report, terminal=False)
    assert "of 60" in text and "twice as well" in text
    assert len(text.splitlines()) < 60


@pytest.mark.filterwarnings("error")
def test_a_plot_shows_ids_as_text(tmp_path):
    model = model_of([[1, 0, 2], [0, 1, 2]], items=[r"$\nonsense{$", "抹茶", "[red]"])
    mmnl_cli.inspect(model, plot=tmp_path / "map.svg")
    assert r"$\nonsense{$" in (tmp_path / "map.svg").read_text()


@pytest.mark.parametrize("rank", [0, 1])
def test_a_model_with_few_factors_can_be_drawn(tmp_path, rank):
    mmnl_cli.inspect(random_model(np.random.default_rng(0), 1, 4, rank), plot=tmp_path / "map.png")
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")
