"""In the exports of vendors that have no layout, the values show what the columns mean."""

from datetime import datetime, timedelta

import polars as pl
import pytest

import mmnl_cli
from mmnl_cli.errors import DataError

ROW = pl.int_range(pl.len())
NAME, PRICE, UNITS = pl.col("what"), pl.col("each"), pl.col("Qty")
CODE = NAME.str.to_uppercase()
ON_SALE = (NAME == "Mat") & (pl.col("Order ID") < 14)  # in the first of three weeks, at a quarter off
PRICES = {"Mat": 40.0, "Lead": 12.0, "Bowl": 6.0}


def lines(**columns):
    """42 orders of two lines each, with these further columns."""
    rows = [
        (order, datetime(2026, 3, 2, 9) + timedelta(hours=12 * order), 1 + order // 3 % 3, name, PRICES[name])
        for order in range(42)
        for name in ("Mat", "Lead", "Bowl", "Mat")[order % 3 :][:2]
    ]
    frame = pl.DataFrame(rows, ["Order ID", "Order Date", "Qty", "what", "each"], orient="row")
    return frame.with_columns(**columns).drop("what", "each")


def prepared(frame, **keywords):
    return mmnl_cli.prepare("transactions", frame, **keywords)


def counts(log):
    return dict(log["choice"].cast(pl.String).value_counts().rows())


BY_NAME = dict.fromkeys(PRICES, 28)
BY_CODE = dict.fromkeys(map(str.upper, PRICES), 28)
RETITLED = pl.when(ROW < 40).then(NAME).otherwise(NAME + " de luxe")


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"Item No": 1 + ROW % 2, "Product Name": NAME}, BY_NAME),
        ({"Item": 10 + ROW % 2 * 10, "Description": NAME}, BY_NAME),
        ({"Item No": 1 + ROW % 2 + (ROW % 10 == 1), "SKU": CODE}, BY_CODE),
        ({"item_id": ROW + 500, "sku": CODE}, BY_CODE),
        ({"item_id": ROW + 500, "name": NAME}, BY_NAME),
        (
            {
                "product_id": NAME == "Mat",
                "variation_id": pl.when(NAME == "Mat").then(0).otherwise(PRICE).cast(int),
                "name": NAME,
            },
            {"Mat": 28, "12": 28, "6": 28},
        ),
        ({"Item": RETITLED, "SKU": CODE}, BY_CODE),
        ({"Product Name": RETITLED, "ProductKey": CODE}, BY_CODE),
        ({"product_id": NAME == "Mat", "sku": CODE}, BY_CODE),
        ({"SKU": pl.when(ROW % 7 > 0).then(CODE), "Item Name": NAME}, BY_CODE),
        ({"SKU": pl.when(ROW % 7 > 0).then(CODE).otherwise(pl.lit("N/A")), "Description": NAME}, BY_CODE),
        ({"SKU": pl.when(NAME != "Bowl").then(CODE), "Item Name": NAME}, {"MAT": 28, "LEAD": 28, "Bowl": 28}),
        ({"SKU": pl.when(NAME == "Bowl").then(CODE), "Item Name": NAME}, BY_NAME),
        ({"Item": NAME, "SKU": pl.when(ROW != 5).then(CODE).otherwise(pl.lit("typo"))}, BY_NAME),
        ({"Item": NAME, "SKU": pl.lit("0")}, BY_NAME),
        ({"Item": NAME, "Barcode": CODE + (ROW % 4).cast(pl.String)}, BY_NAME),
        ({"SKU": CODE, "Variant": RETITLED}, BY_CODE),
        ({"Product": pl.lit("Dog"), "Variant": NAME}, {f"Dog ({name})": 28 for name in PRICES}),
    ],
)
def test_the_item(columns, expected, warnings):
    assert counts(prepared(lines(**columns))) == expected
    assert warnings() == []


def test_a_few_lines_show_a_rows_key_beside_a_sku():
    assert counts(prepared(lines(item_id=ROW + 500, sku=CODE).head(6))) == dict.fromkeys(BY_CODE, 2)


def test_an_item_that_is_named_is_taken_as_it_is(warnings):
    frame = lines(Product=pl.lit("Dog"), Variant=NAME, SKU=CODE)
    assert counts(prepared(frame, item_col="Product", variant_col="")) == {"Dog": 42}
    assert warnings() == []
    prepared(frame, item_col="Product")
    assert "--variant-col Variant" in warnings()[0]


def test_doubts_about_the_item_are_named(warnings):
    prepared(lines(Item=1 + ROW % 2))
    assert "counts up" in warnings()[0]
    sizes = lines(Product=pl.lit("Dog"), Size=NAME)
    prepared(sizes)
    assert "--variant-col Size" in warnings()[1]
    assert len(counts(prepared(sizes, variant_col="Size"))) == 3


def test_a_customers_name_does_not_stand_in_for_the_item():
    with pytest.raises(DataError, match="row 6: the item is empty"):
        prepared(lines(SKU=pl.when(ROW != 5).then(CODE), Name=pl.format("Mr {}", pl.col("Order ID") % 5)))


@pytest.mark.parametrize(("other", "types"), [("Email", 5), ("user_id", 42)])
def test_a_customer_recurs_but_is_not_the_cashier(other, types):
    order = pl.col("Order ID")
    frame = lines(SKU=CODE, customer_id=order + 900, **{other: order % 5 + 1})
    assert prepared(frame)["type"].n_unique() == types


OFF = pl.when(ON_SALE).then(0.25).otherwise(0.0)
GROSS = PRICE * UNITS


@pytest.mark.parametrize(
    "columns",
    [
        {"Price": PRICE, "Discount": OFF * GROSS},
        {"Price": PRICE, "Discount Amount": pl.when(ON_SALE).then(-OFF * GROSS)},
        {"Price": PRICE, "Discount": OFF},
        {"Price": PRICE, "Discount": pl.format("{}%", 100 * OFF)},
        {"Price": PRICE, "Discount (%)": 100 * OFF},
        {"Price": PRICE, "Unit Discount": OFF * PRICE},
        {"Price": PRICE, "Discount": 100 * OFF, "Total": (1 - OFF) * GROSS},
        {"Price": (1 - OFF) * PRICE, "Discount": OFF * GROSS},
        {"Line Total": GROSS, "Line Discount": OFF * GROSS},
        {"Line Total": (1 - OFF) * GROSS, "Line Discount": OFF * GROSS},
        {"Sales": (1 - OFF) * GROSS, "Discount": OFF},
        {"Gross Sales": GROSS, "Discounts": -OFF * GROSS},
        {"Net Sales": (1 - OFF) * GROSS, "Gross Sales": GROSS, "Discounts": -OFF * GROSS},
    ],
    ids=", ".join,
)
def test_a_discount_comes_off_once(columns, warnings):
    log = prepared(lines(SKU=NAME, **columns))
    assert log["price"].gather([0, -1]).to_list() == [[6, 12, 30], [6, 12, 40]]
    assert warnings() == []


def test_a_discount_that_each_line_of_an_order_repeats_comes_off_once():
    off = pl.when(pl.col("Order ID") < 14).then(GROSS.sum().over("Order ID") / 4)
    frame = lines(SKU=NAME, Price=PRICE, Discount=off)
    assert prepared(frame)["price"][0].to_list() == [4.5, 9, 30]
    assert prepared(frame, discount_col="")["price"][0].to_list() == [6, 12, 40]


def test_a_discount_that_may_be_a_rate_is_asked_about(warnings):
    frame = lines(SKU=NAME, Price=PRICE, Discount=40 * OFF).drop("Qty")
    assert prepared(frame, discount_col="Discount")["price"][0].to_list() == [6, 12, 30]
    assert warnings() == []
    prepared(frame)
    assert "may be a rate" in warnings()[0]


@pytest.mark.parametrize(
    ("name", "sale", "other"),
    [
        *[("Description", None, title) for title in ("POSTAGE", "Delivery fee", "eGift Card $20", "Tips")],
        ("Status", "Open", "Draft"),
        ("Order Status", "Paid", "Cancelled by customer"),
        ("order_item_type", "line_item", "shipping"),
        ("event_type", "purchase", "cart"),
        ("event", "Order Completed", "Product Viewed"),
        ("is_test", "0", "1"),
    ],
)
def test_lines_that_are_no_sales(name, sale, other):
    is_bowl = NAME == "Bowl"
    marks = pl.when(is_bowl).then(pl.lit(other)).otherwise(pl.lit(sale) if sale else NAME)
    assert counts(prepared(lines(SKU=CODE, **{name: marks}))) == {"MAT": 28, "LEAD": 28}


def test_every_line_can_be_kept():
    frame = lines(SKU=CODE, Description=NAME.replace({"Mat": "Tip"}), Status=NAME.replace({"Lead": "Draft"}))
    assert counts(prepared(frame, status_col="")) == BY_CODE


@pytest.mark.parametrize(
    "columns",
    [
        {"Description": NAME.replace({"Mat": "PG Tips", "Lead": "Gift card holder", "Bowl": "Green fee"})},
        {"Description": NAME + " gift card"},
        {"Sale Type": NAME.replace({"Mat": "Delivery", "Lead": "Gift Card"})},
        {"Event Name": NAME.replace({"Mat": "Private view"})},
        {"Item Type": NAME.replace({"Mat": "Draft"})},
        {"parent_item_id": pl.lit(7)},
    ],
)
def test_lines_that_only_look_like_no_sales(columns):
    assert counts(prepared(lines(SKU=CODE, **columns))) == BY_CODE


def test_offers_that_were_not_chosen_are_no_sales():
    frame = lines(SKU=CODE, Purchased=pl.when(NAME == "Mat").then(pl.lit("yes")).otherwise(pl.lit("no")))
    with pytest.raises(DataError, match="--where Purchased=yes"):
        prepared(frame)
    assert counts(prepared(frame, where={"Purchased": "yes"})) == {"MAT": 28}


def test_a_column_that_a_flag_claims_has_no_role_by_its_name():
    frame = lines(type=NAME, Customer=pl.col("Order ID") % 5 + 1)
    assert prepared(frame, item_col="type")["type"].n_unique() == 5


def test_the_stores_may_be_the_types_too():
    log = prepared(lines(item=NAME, store=pl.col("Order ID") % 2), type_col="store")
    assert log["type"].to_list() == log["store"].to_list()


def test_a_vendors_time_goes_before_a_column_called_date():
    frame = lines(**{"Lineitem sku": CODE, "Lineitem price": PRICE, "date": pl.lit("2026-12-31")})
    log = prepared(frame.rename({"Order Date": "Created at"}))
    assert log["time"].min() == datetime(2026, 3, 2, 9)
