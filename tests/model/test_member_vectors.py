"""Utilities with categories and history, and each category's plain view, against the formula."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from mmnl_cli.model.no_purchase import no_purchase_utilities
from mmnl_cli.model.probabilities import offer_utilities
from tests.model.shop_models import SHOPS, RandomShop, views_of


@pytest.mark.parametrize("shop", SHOPS)
def test_a_plain_view_has_the_utilities_of_the_formula(shop):
    for view in views_of(shop.model):
        assert not view.by_category and view.history is None
        items = np.arange(len(view.items))[::-1].copy()
        prices = np.linspace(0.5, 2, len(items))
        for row, type_id in enumerate([*view.types.ids, "a newcomer"]):
            offsets = np.array([0, len(items)])
            found = offer_utilities(view.vectors(), np.array([row]), offsets, items, prices[None])
            assert found == pytest.approx(shop.utilities(type_id, view.items.ids.gather(items), prices))


def test_a_view_has_its_own_items_purchases_and_logged_assortments():
    shop = RandomShop()
    view = shop.model.of_category("c1")
    log = shop.log.filter(category="c1")
    assert sorted(view.items.ids) == [f"c1-{item}" for item in range(5)]
    assert view.logged.items.to_list() == [item for items in log["assortment"] for item in items]
    types, items = view.bonuses.tocoo().coords
    bought = set(zip(view.types.ids.gather(types), view.items.ids.gather(items), strict=True))
    assert bought == set(log.filter(pl.col("choice").is_not_null()).select("type", "choice").iter_rows())


def test_the_average_type_meets_a_rate_of_no_purchase_at_the_attraction_of_its_category():
    model = RandomShop(no_purchase=False).model
    attraction = model.categories.details["log_harmonic_attraction"][model.categories.ids.index_of("c2")]
    utilities = no_purchase_utilities(model.of_category("c2"), 0.5)[:-1]
    assert np.average(utilities, weights=model.types.details["observations"]) == pytest.approx(attraction)


PLAIN = RandomShop(by_category=False, history=False)


@pytest.mark.parametrize("shop", [*SHOPS, PLAIN])
def test_the_matrix_of_utilities_has_those_of_the_formula(shop):
    model = shop.model
    prices = np.linspace(0.5, 2, len(model.items))
    found = model.member_vectors.utility_matrix(np.array([3, 1]), np.arange(len(prices)), prices[:, None])
    for row, type_id in zip(found, model.types.ids[[3, 1]], strict=True):
        offers = zip(model.items.ids, prices, strict=True)
        assert row == pytest.approx([shop.utilities(type_id, [item], [price])[0] for item, price in offers])


def test_a_plain_model_has_one_category_and_is_its_own_view():
    model = PLAIN.model
    assert (model.by_category, model.categories.ids.to_list()) == (False, [""])
    assert model.of_category("") is model
    with pytest.raises(KeyError):
        model.of_category("c0")
    fewer = replace(model, items=model.items.take(np.arange(2)))
    assert fewer.categories.of_items.tolist() == [0, 0]
