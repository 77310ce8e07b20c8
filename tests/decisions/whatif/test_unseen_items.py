"""An item that the model has never met, in a shop with history."""

import polars as pl
import pytest

import mmnl_cli
from tests.decisions.uncertain_shops import with_posterior
from tests.model.shop_models import RandomShop


@pytest.mark.parametrize("by_category", [False, True])
def test_adding_it_has_an_interval_that_holds_the_forecast(by_category):
    model, revenues = with_posterior(RandomShop(by_category=by_category))
    new = pl.DataFrame({"item": "007", "revenue": 20.0, "price": 0.5, "category": "c0"})
    table = mmnl_cli.whatif(model, pl.concat([revenues, new], how="diagonal"), add=["007"], interval=0.9)
    change = (table["revenue_after"] - table["revenue_before"]).sum()
    assert 0 < table["change_low"][0] < change < table["change_high"][0]
