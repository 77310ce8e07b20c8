"""What holds a price back, and what the user is told."""

import io
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import mmnl_cli
from mmnl_cli import DataError, UsageError
from tests.decisions.pricing.markets import market
from tests.decisions.shops import model_of
from tests.model.shop_models import RandomShop

LIKED = np.zeros((1, 3))


def eager():
    """A shop that would raise every price beyond the logged range."""
    return market(LIKED, of_price=-0.05, lowest=2, highest=3)


def test_the_table_names_the_limit_that_binds(caplog):
    shop = eager()
    with caplog.at_level("INFO", "mmnl_cli"):
        table = shop.reprice(shop.table(max_price=[None, 3.2, 9.0]), max_change=0.4)
    assert table.columns == [
        "item",
        "revenue",
        "price",
        "price_before",
        "at_limit",
        "binding_limit",
        "max_price",
    ]
    assert table.select("revenue", "price", "binding_limit").rows() == [
        (2.0, 3.0, "logged_max"),
        (2.2, 3.2, "max_price"),
        (2.5, 3.5, "max_change"),
    ]
    assert "The limits set most" in caplog.text
    before, after = shop.profit(shop.prices), shop.profit(np.array([3, 3.2, 3.5]))
    assert f"{after:.4f}  from {before:.4f}" in caplog.text


def test_lower_limits():
    shop = market(LIKED - 5, of_price=-4, lowest=2, highest=3)
    table = shop.reprice(shop.table(min_price=[None, 1.8, 3.5]))
    assert table.select("price", "binding_limit").rows() == [
        (2, "logged_min"),
        (1.8, "min_price"),
        (3.5, "min_price"),
    ]


def test_a_present_price_beyond_the_logged_range(caplog):
    shop = market(LIKED, of_price=-0.05, prices=[2.5, 3.2, 4], lowest=2, highest=3)
    assert shop.reprice(shop.table(max_price=3.0), max_change=0.1)["price"].to_list() == [2.75, 3, 4]
    kept, moved = caplog.messages
    assert "Kept" in kept and "'i2'" in kept
    assert "moved within" in moved and "'i1'" in moved


def test_an_item_without_a_range_keeps_its_price_unless_it_has_limits(caplog):
    shop = market(LIKED, of_price=-0.05, lowest=[2, 2.4, 2.5], highest=[3, 2.4, 2.5])
    new = pl.DataFrame({"item": ["007"], "revenue": 1.0, "price": 9.0})
    table = pl.concat([shop.table(max_price=[None, None, 4.0]), new], how="diagonal")
    with caplog.at_level("INFO", "mmnl_cli"):
        result = shop.reprice(table)
    assert result["price"].to_list() == [3, 2.5, 4, 9]
    assert result["binding_limit"].to_list() == ["logged_max", None, "max_price", None]
    assert result["at_limit"].to_list() == [True, False, True, False]
    assert "Kept the price of 1 item with no range of prices in the log: 'i1'" in caplog.text


def test_a_model_without_ranges_needs_limits():
    model = model_of(LIKED, sensitivities=[-0.05])
    shop = eager()
    with pytest.raises(UsageError, match=r"Refit it.*'i1' and 'i2'"):
        mmnl_cli.reprice(model, shop.table(min_price=1.0, max_price=[3.0, None, None]))
    assert mmnl_cli.reprice(model, shop.table(min_price=1.0, max_price=3.0))["price"].to_list() == [3, 3, 3]


def test_a_fault_in_the_table_is_placed(tmp_path):
    shop = eager()
    path = tmp_path / "list.csv"
    shop.table(min_price=[1, 4, 1], max_price=3).write_csv(path)
    with pytest.raises(
        DataError, match=r"list.csv, row 2.*'i1' has a min_price of 4, above its max_price of 3"
    ):
        shop.reprice(path)
    shop.table(revenue=["1", "1", "much"]).write_csv(path)
    with pytest.raises(DataError, match=r"list.csv, row 3"):
        shop.reprice(path)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [({"items": ["i11"]}, "nearest is 'i1'"), ({"max_change": 10}, "For 30%, give 0.3")],
)
def test_bad_flags(keywords, message):
    with pytest.raises(UsageError, match=message):
        eager().reprice(**keywords)


def test_types_may_not_have_prices_of_their_own():
    shop = eager()
    own = pl.DataFrame({"item": ["i1"], "revenue": 1.0, "price": 2.0, "type": "t0"})
    table = pl.concat([shop.table(), own], how="diagonal")
    with pytest.raises(DataError, match="different prices for 'i1'"):
        shop.reprice(table)
    assert shop.reprice(table, items=["i0"])["price"].to_list() == [3, 2.5, 2.5, 2]


def test_models_that_cannot_set_a_price():
    shop = eager()
    with pytest.raises(UsageError, match="no price feature"):
        mmnl_cli.reprice(model_of(LIKED), shop.table())
    with pytest.raises(UsageError, match="does not fall as prices rise"):
        market(LIKED, of_price=0.1).reprice()
    column = {"name": "price", "column": "ln_price", "kind": "number", "levels": []}
    with pytest.raises(UsageError, match="column of logarithms"):
        mmnl_cli.reprice(
            replace(shop.model, info=shop.model.info | {"feature_columns": [column]}), shop.table()
        )
    purchases_only = replace(shop.model, info=shop.model.info | {"no_purchase": False})
    with pytest.raises(UsageError, match="--no-purchase-rate"):
        mmnl_cli.reprice(purchases_only, shop.table())
    assert mmnl_cli.reprice(purchases_only, shop.table(), no_purchase_rate=0.3)["price"].to_list() == [
        3,
        3,
        3,
    ]


def test_types_with_rising_demand_are_named_only_if_they_drive_the_prices(caplog):
    shop = market(np.zeros((2, 3)), of_price=[-1, 0.1], visits=[1000, 1])
    assert shop.reprice()["binding_limit"].is_null().all()
    assert not caplog.messages
    assert replace(shop, visits=np.array([10.0, 1.0])).reprice()["price"].max() == 30
    [warning] = caplog.messages
    assert "push up the price of 1 item" in warning


def test_a_category_with_rising_demand_is_left_as_it_is(caplog):
    model = RandomShop(history=False, rank=0, category_rank=0).model
    model.categories.deviations[model.categories.ids.index_of("c1")] = 5
    table = model.items.ids.to_frame("item").with_columns(
        revenue=1.5, price=1.5, min_price=0.5, max_price=4.0
    )
    with caplog.at_level("INFO", "mmnl_cli"):
        result = mmnl_cli.reprice(model, table)
    assert ((result["price"] == 1.5) == result["item"].str.starts_with("c1")).all()
    rising, takings = [record.message for record in caplog.records if record.levelname == "WARNING"]
    assert "1 category" in rising and "'c1'" in rising
    assert "largest takings" in takings
    with pytest.raises(UsageError, match="in 'c1'"):
        mmnl_cli.reprice(model, table, categories=["c1"])


def test_the_table_pipes_on_with_the_same_meaning(mmnl, tmp_path):
    shop = eager()
    shop.model.save(tmp_path / "model.parquet")
    export = "SKU;Name;Margin;Unit price;max_price\ni0;007;1,5;2,5;3,25\ni1;b;1,5;2,5;\ni2;c;1,5;2,5;\n"
    done = mmnl("reprice", "model.parquet", "--revenues", "-", input=export)
    assert done.stderr == ""
    assert done.stdout.decode().splitlines()[:2] == [
        "item,revenue,price,price_before,at_limit,binding_limit,Name,max_price",
        "i0,2.25,3.25,2.5,true,max_price,007,3.25",
    ]
    profit = shop.profit(np.array([3.25, 3, 3]))
    plan = mmnl("recommend", "model.parquet", "--revenues", "-", "--min-size", 3, input=done.stdout)
    assert pl.read_csv(io.BytesIO(plan.stdout))["expected_revenue"][0] == pytest.approx(profit)
    shop.table().write_csv(tmp_path / "before.csv")
    change = mmnl("whatif", "model.parquet", "--revenues", "before.csv", "--after", "-", input=done.stdout)
    assert pl.read_csv(io.BytesIO(change.stdout))["revenue_after"].sum() == pytest.approx(profit)


def test_a_price_with_a_capital_is_written_once():
    log = pl.DataFrame(
        {
            "type": "ann",
            "choice": ["tea", None] * 2,
            "assortment": "tea",
            "Price": [[1.0], [1.0], [2.0], [2.0]],
        }
    ).with_columns(weight=pl.Series([80, 20, 30, 70]))
    model = mmnl_cli.fit(log, features=["Price"], method="pooled")
    table = mmnl_cli.reprice(model, revenues=pl.DataFrame({"item": "tea", "revenue": 0.5, "price": 1.0}))
    assert [name for name in table.columns if name.lower() == "price"] == ["price"]
    assert table["price"][0] > 1
