"""Revenues, stock and groups tables under the headers that other software gives them."""

import io
import logging

import polars as pl
import pytest

import mmnl_cli
from mmnl_cli.errors import DataError

REVENUES = "item,revenue,price\ntea,2,2.5\njam,3,3.5"


def table(text):
    return pl.read_csv(io.StringIO(text), infer_schema=False)


@pytest.fixture(scope="module")
def model():
    choices = ["tea", "jam", None, "tea", None, "jam", "tea"]
    log = pl.DataFrame(
        {"type": store, "choice": choice, "assortment": ["tea", "jam"], "price": [2 + visit % 3, 3]}
        for store in ("Bath", "Hull")
        for visit, choice in enumerate(choices)
    )
    return mmnl_cli.fit(log, method="pooled", features=["price"])


def plan(model, revenues=REVENUES, **tables):
    tables = {name: table(text) for name, text in tables.items()}
    return mmnl_cli.recommend(model, revenues=table(revenues), **tables)


def offered(model, stock):
    rows = plan(model, "item,revenue,price\ntea,1,3\njam,1,3", stock=stock)
    return sorted(rows.select("type", "item").rows())


@pytest.mark.parametrize(
    "header", ["SKU,Revenue (EUR),Price ($)", "Product ID,Margin,Unit price", "what,revenue_eur,Price €"]
)
def test_revenues_under_other_names(model, header, caplog):
    caplog.set_level(logging.INFO, "mmnl_cli")
    assert plan(model, REVENUES.replace("item,revenue,price", header)).equals(plan(model))
    assert f"took '{header.split(',')[1]}' for the revenue" in caplog.text


def test_the_item_is_the_column_that_the_model_knows(model):
    assert plan(model, "SKU,Product,revenue,price\nT1,tea,2,2.5\nJ1,jam,3,3.5").equals(plan(model))


def test_a_revenue_in_doubt_is_refused(model):
    with pytest.raises(DataError, match="worth its whole 'Price'"):
        plan(model, "item,Price,Margin (%)\ntea,2,40\njam,3,10")
    with pytest.raises(DataError, match="could each be the revenue"):
        plan(model, "item,Revenue (EUR),Revenue (USD)\ntea,2,3")


@pytest.mark.parametrize(
    ("header", "yes", "no"),
    [
        ("Store,SKU,Stock level", "4", "0"),
        ("Location,Product,In stock", "12", "-1"),
        ("Branch,item,stock", "yes", "no"),
        ("type,item,Availability", "In stock", "out_of_stock"),
        ("type,item,Sold out", "FALSE", "TRUE"),
    ],
)
def test_stock_under_other_names(model, header, yes, no, caplog):
    stock = f"{header}\nBath,tea,{no}\nBath,jam,{yes}\nHull,tea,{yes}\nHull,jam,{no}"
    assert offered(model, stock) == [("Bath", "jam"), ("Hull", "tea")]
    assert "is not used" not in caplog.text


@pytest.mark.parametrize(
    ("tables", "column"),
    [
        ({"stock": "item,left\ntea,0\njam,2"}, "left"),
        ({"stock": "item,stock,Qty available\ntea,3,0\njam,2,2"}, "Qty available"),
        ({"stock": "store,item\n1,tea\n2,jam"}, "store"),
        ({"stock": "town,item\nBath,tea\nHull,jam"}, "town"),
        ({"revenues": "item,revenue,price,In stock\ntea,2,2,no\njam,3,3,yes"}, "In stock"),
        ({"groups": "type,group,visits\nBath,x,1\nHull,x,9"}, "visits"),
    ],
)
def test_a_column_that_could_change_the_plan_gets_a_warning(model, tables, column, caplog):
    plan(model, **tables)
    assert f"'{column}' is not used" in caplog.text


def test_groups_under_other_names(model):
    rows = "\nBath,south,1\nHull,north,2"
    assert plan(model, groups="Store,Region,Weight" + rows).equals(
        plan(model, groups="type,group,weight" + rows)
    )


def test_levels_and_logarithms_are_given_as_the_log_gave_them():
    log = pl.DataFrame(
        {"type": "all", "choice": choice, "assortment": ["tea", "jam"], "price": [2 + visit % 4, 3]}
        | {"shelf": [["end", "top", "low"][visit % 3], "low"]}
        for visit, choice in enumerate(["tea", "jam", None, "tea", "tea", None, "jam"] * 3)
    )
    model = mmnl_cli.fit(log, method="pooled", features=["log(price)", "shelf"])
    rows = plan(model, "SKU,revenue,Price ($),Shelf\ntea,1,5,END\njam,1,3,low")
    offer = log[:1].with_columns(price=pl.lit([5, 3]), shelf=pl.lit(["end", "low"]))
    expected = mmnl_cli.predict(model, offer).drop_nulls("item")
    assert dict(rows.select("item", "probability").rows()) == pytest.approx(
        dict(expected.select("item", "probability").rows())
    )
    with pytest.raises(DataError, match="shelf end and low"):
        plan(model, "item,revenue,shelf\ntea,1,end\ntea,1,low")


@pytest.mark.parametrize("twin", ["NORTH", "north."])
def test_groups_that_look_alike_stay_apart_with_a_warning(model, twin, caplog):
    rows = plan(model, groups=f"type,group\nBath,north\nHull,{twin}")
    assert set(rows["group"]) == {"north", twin}
    (warning,) = (message for message in caplog.messages if "look alike" in message)
    assert "the groups" in warning
    assert "'north'" in warning
    assert f"'{twin}'" in warning


def test_categories_that_look_alike_get_a_warning(model, caplog):
    plan(model, "item,revenue,price,category\ntea,2,2.5,food\njam,3,3.5,Food")
    assert "the category names 'food' and 'Food' look alike" in caplog.text


def test_a_repeated_group_or_category_is_no_lookalike(model, caplog):
    revenues = "item,revenue,price,category\ntea,2,2.5,Food\njam,3,3.5,Food"
    plan(model, revenues, groups="type,group\nBath,North\nHull,North")
    assert "look alike" not in caplog.text


@pytest.mark.parametrize("level", ["", "0"])
def test_a_flag_decides_where_units_are_not_counted(model, level, caplog):
    stock = f"SKU,In stock?,Stock\ntea,1,\njam,0,{level}"
    assert offered(model, stock) == [("Bath", "tea"), ("Hull", "tea")]
    assert "is not used" not in caplog.text


def test_flags_take_an_items_name_for_its_id(model):
    revenues = table(REVENUES).with_columns(name=pl.Series(["Assam", "Plum"]), cost=pl.lit("0.5"))
    for function, keywords in [
        (mmnl_cli.recommend, lambda item: {"exclude": [item]}),
        (mmnl_cli.recommend, lambda item: {"include": [item], "max_size": 1}),
        (mmnl_cli.whatif, lambda item: {"drop": [item]}),
        (mmnl_cli.whatif, lambda item: {"prices": {item: 3}}),
    ]:
        by_name, by_id = (function(model, revenues=revenues, **keywords(item)) for item in ("Assam", "tea"))
        assert by_name.equals(by_id)


def test_an_id_is_never_taken_for_another_items_name(model):
    revenues = table(REVENUES).with_columns(name=pl.Series(["jam", "Plum"]))
    assert set(mmnl_cli.recommend(model, revenues=revenues, exclude=["jam"])["item"]) == {"tea"}
