"""The revenues table with costs and names."""

import polars as pl
import pytest

import mmnl_cli
from mmnl_cli.errors import DataError, UsageError
from tests.preparation.till.tills import MONDAY


@pytest.fixture
def revenues(tmp_path):
    def prepare(lines, **keywords):
        mmnl_cli.prepare("transactions", lines, revenues=tmp_path / "revenues.parquet", **keywords)
        return pl.read_parquet(tmp_path / "revenues.parquet")

    return prepare


def sales(item, price, cost, category="tea", days=range(70)):
    """A line a day, of one to three units."""
    lines = pl.DataFrame({"day": days}).with_columns(item=pl.lit(item), category=pl.lit(category))
    return lines.select(
        "item",
        "category",
        time=MONDAY + pl.duration(days="day"),
        quantity=pl.col("day") % 3 + 1,
        amount=(pl.col("day") % 3 + 1) * float(price),
        paid=pl.lit(cost, pl.Float64),
    )


@pytest.mark.parametrize("factor", [pl.lit(1), pl.col("quantity"), -pl.col("quantity")])
def test_the_margin_is_todays_regular_one_however_costs_are_written(revenues, factor):
    lines = pl.concat(
        [
            sales("dearer", 10, 6, days=range(49)),
            sales("dearer", 10, 7, days=range(49, 70)),
            sales("promoted", 5, 4, days=range(60)),
            sales("promoted", 3, 2.5, days=range(60, 70)),
            sales("promoted", -5, 99, days=[69]).with_columns(-pl.col("quantity")),
        ]
    )
    table = revenues(lines.with_columns(pl.col("paid") * factor), cost_col="paid")
    assert table.columns == ["item", "revenue", "price", "cost", "category"]
    assert table.rows() == [("dearer", 3, 10, 7, "tea"), ("promoted", 1, 5, 4, "tea")]


def test_gaps_take_their_categorys_margin_and_losses_are_named(revenues, caplog):
    lines = pl.concat(
        [
            sales("a", 10, 6, days=range(30)),
            sales("a", 10, None, days=range(30, 70)),
            sales("blank", 20, None),
            sales("loss", 2, 3, "jam"),
            sales("zero", 5, 0),
        ]
    )
    table = revenues(lines, cost_col="paid")
    assert table.select("revenue", "cost").rows() == [(4, 6), (8, None), (-1, 3), (2, None)]
    gaps, losses = caplog.messages
    assert "'blank' and 'zero'" in gaps
    assert "'loss'" in losses
    with pytest.raises(DataError, match="no item that is for sale has a cost"):
        revenues(sales("a", 5, 0), cost_col="paid")


def test_where_values_show_nothing_the_name_or_the_flag_settles_the_kind_of_cost(revenues):
    pairs = sales("a", 10, 8, days=range(1, 70, 3))
    with pytest.raises(DataError, match="--cost-per"):
        revenues(pairs, cost_col="paid")
    assert revenues(pairs, cost_col="paid", cost_per="line")["revenue"].item() == 6
    assert revenues(pairs.rename({"paid": "Unit Cost ($)"}), cost_col="Unit Cost ($)")["revenue"].item() == 2
    assert revenues(pairs.rename({"paid": "COGS"}), cost_col="COGS")["revenue"].item() == 6
    with pytest.raises(DataError, match="--cost-col"):
        revenues(pairs, cost_col="payed")
    with pytest.raises(UsageError, match="Add --revenues"):
        mmnl_cli.prepare("transactions", pairs, cost_col="paid")


def test_the_names_of_items_come_last_and_those_of_customers_never(revenues):
    lines = pl.concat([sales("1", 3, 1), sales("2", 3, 1)])
    named = lines.with_columns(Description=pl.col("item").replace({"1": "Assam", "2": "Sencha"}))
    assert revenues(named).columns == ["item", "revenue", "price", "category", "name"]
    assert revenues(named, by_category=True)["name"].to_list() == ["Assam", "Sencha"]
    of_customers = lines.with_columns(Name=pl.format("Customer {}", pl.int_range(pl.len())))
    assert "name" not in revenues(of_customers, by_category=True).columns


@pytest.mark.parametrize(
    ("name", "cost", "keywords", "revenue", "warns"),
    [
        ("Unit cost", 6, {}, 4, False),
        ("cost", 6, {}, 4, False),
        ("cost", 6, {"cost_col": ""}, 10, False),
        ("cost", 10, {}, 10, True),  # to the customer
        ("cost", 0, {}, 10, True),
    ],
)
def test_a_cost_with_a_usual_name_is_used_or_warned_of(
    revenues, caplog, name, cost, keywords, revenue, warns
):
    assert revenues(sales("a", 10, cost).rename({"paid": name}), **keywords)["revenue"].item() == revenue
    assert ("--cost-col" in caplog.text) == warns


def test_a_feature_has_its_usual_value_beside_the_regular_price(revenues):
    lines = pl.concat([sales("a", 10, 6, days=range(63)), sales("a", 8, 6, days=range(63, 70))])
    lines = lines.with_columns(display=pl.col("amount") / pl.col("quantity") < 10)
    assert revenues(lines, features=["display"]).select("price", "display").row(0) == (10, 0)
