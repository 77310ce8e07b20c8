"""What keeps `reprice` from foolish prices."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import mmnl_cli
from tests.model.shop_models import RandomShop

MODEL = RandomShop(by_category=False, history=False, rank=0).model
RANGES = {"lowest": np.full((5, 1), 0.1), "highest": np.full((5, 1), 0.2)}
CHEAP = replace(MODEL, items=replace(MODEL.items, details=MODEL.items.details | RANGES))
PRICES = pl.DataFrame({"item": MODEL.items.ids, "price": 2.0, "min_price": 1.0, "max_price": 3.0})


@pytest.mark.parametrize(
    ("columns", "is_warned"),
    [
        ({"revenue": 2.0}, True),
        ({"revenue": 1.85}, True),  # less coupons
        ({"revenue": 2.0, "cost": 1.5}, True),
        ({"revenue": 1.85, "cost": 0.15}, False),
        ({"revenue": 0.5}, False),
    ],
)
def test_takings_in_place_of_margins_are_warned_of(columns, is_warned, caplog):
    details = MODEL.items.details | {"units": np.full(5, 3.0)}
    mmnl_cli.reprice(
        replace(MODEL, items=replace(MODEL.items, details=details)), PRICES.with_columns(**columns)
    )
    assert ["below cost" in said for said in caplog.messages] == [True] * is_warned


def test_leaps_to_the_end_of_the_logged_range_are_warned_of(caplog):
    revenues = PRICES.select("item", price=0.15, revenue=0.05)
    mmnl_cli.reprice(CHEAP, revenues, max_change=0.1)
    mmnl_cli.reprice(CHEAP, revenues.with_columns(max_price=0.2))
    assert not caplog.text
    mmnl_cli.reprice(CHEAP, revenues)
    assert "5 items moves by over 25%" in caplog.text


def test_a_price_above_its_logged_range_is_not_cut_for_that_alone(caplog):
    table = mmnl_cli.reprice(CHEAP, PRICES.select("item", price=0.3, revenue=0.05))
    assert table["price"].to_list() == [0.3] * 5
    assert not caplog.text


def test_an_item_whose_own_demand_rises_with_its_price_keeps_it(caplog):
    slopes = np.zeros((5, 1))
    slopes[2] = 0.1 - MODEL.features.intercepts[0]
    model = replace(MODEL, items=replace(MODEL.items, details=MODEL.items.details | {"slopes": slopes}))
    table = mmnl_cli.reprice(model, PRICES.with_columns(revenue=0.5))
    assert table.filter(price=2)["item"].to_list() == [MODEL.items.ids[2]]
    [warning] = caplog.messages
    assert f"does not fall as it rises: '{MODEL.items.ids[2]}'" in warning
