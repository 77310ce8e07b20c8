"""A purchase's store, units and weight, and the lines that are no purchases."""

import polars as pl
import pytest

import mmnl_cli
from mmnl_cli.errors import DataError
from tests.preparation.till.tills import MONDAY, revenues_of

LINES = pl.DataFrame(
    [
        (1, "north", "peach", "yogurt", 2.0, 2.0),
        (1, "north", "plum", "yogurt", 1.0, 1.0),
        (1, "north", "plum", "yogurt", 3.0, 3.0),
        (1, "north", "ham", "meat", 0.25, 5.0),
        (2, "north", "peach", "yogurt", 1.0, 1.0),
        (3, "south", "ham", "meat", 0.5, 10.0),
    ],
    ["basket", "store", "item", "category", "quantity", "amount"],
    orient="row",
).with_columns(time=MONDAY)


def prepare(lines, **keywords):
    return mmnl_cli.prepare("transactions", lines, **keywords)


def test_a_basket_is_one_visit_to_each_category_and_keeps_its_store_and_units():
    log = prepare(LINES, by_category=True, no_purchase=True, pool_stores=True)
    assert log.columns[-3:] == ["store", "units", "weight"]
    assert set(log.select("store", "category", "choice", "units", "weight").rows()) == {
        ("north", "yogurt", "peach", 2, 0.5),
        ("north", "yogurt", "plum", 4, 0.5),
        ("north", "meat", "ham", 0.25, 1),
        ("north", "yogurt", "peach", 1, 1),
        ("north", "meat", None, None, 1),
        ("south", "yogurt", None, None, 1),
        ("south", "meat", "ham", 0.5, 1),
    }
    assert prepare(LINES, categories="yogurt", no_purchase=True)["weight"].sum() == 2
    assert "weight" not in prepare(LINES, by_category=True).columns
    assert "store" not in prepare(LINES.drop("store")).columns


@pytest.mark.parametrize("item", ["peach", "new"])
@pytest.mark.parametrize(("quantity", "amount"), [(5012345678900, 1), (4011, 4011), (30, 0)])
def test_a_barcode_as_the_quantity_or_a_gift_changes_nothing(item, quantity, amount):
    odd = LINES.head(1).with_columns(item=pl.lit(item), quantity=float(quantity), amount=float(amount))
    lines = pl.concat([LINES, odd])
    assert prepare(lines).equals(prepare(LINES))
    assert revenues_of(lines).equals(revenues_of(LINES))


def test_a_listed_price_of_nothing_is_refused():
    with pytest.raises(DataError, match="row 1: the price is 0 or less"):
        prepare(LINES, availability=pl.DataFrame({"item": ["ham"], "price": 0.0}))
