"""A column gets a role by its name and its values together."""

import polars as pl
import pytest

from mmnl_cli.errors import DataError
from mmnl_cli.tables.reading import read_table
from mmnl_cli.tables.roles import ROLES, bare_key, find_column, usual_names
from mmnl_cli.tables.vendors import VENDORS


def table(columns):
    return read_table(pl.DataFrame({"other": "x", **columns}))


@pytest.mark.parametrize(
    ("role", "header", "value"),
    [
        ("price", "Price ($)", "1,50 €"),
        ("price", "unit_price_usd", 1.5),
        ("revenue", "Margin [EUR]", "USD 2"),
        ("stock", "Qty on hand", "12"),
        ("basket", "Order #", "A-1"),
        ("type", "Email (Billing)", "a@example.com"),
        ("type", "anonymousId", "f00"),
        ("time", "derived_tstamp", "2026-03-02 09:00"),
        ("session", "domain_sessionid", "f00"),
        ("case", "chid", 1),
        ("available", "In stock", "yes"),
    ],
)
def test_usual_names(role, header, value):
    assert find_column(table({header: [value]}), role) == header


@pytest.mark.parametrize(
    ("role", "header", "value"),
    [("quantity", "Units", "kg"), ("time", "Day", "Monday"), ("item", "SKU", None), ("available", "av", "7")],
)
def test_values_that_do_not_fit_rule_a_name_out(role, header, value, caplog):
    assert find_column(table({header: [value]}), role) is None
    assert caplog.text == ""


def test_a_name_in_doubt_is_neither_taken_nor_passed_over_in_silence(caplog):
    cards = table({"card": ["c1"]})
    assert find_column(cards, "type", "") is None
    assert find_column(cards, "type", taken=["Card"]) is None
    assert caplog.text == ""
    assert find_column(cards, "type") is None
    assert "--type-col card" in caplog.text
    with pytest.raises(DataError) as refusal:
        find_column(cards, "type", required=True)
    assert refusal.value.flags == ("--type-col", "card")


def test_every_name_is_spelled_so_that_it_can_match():
    assert [name for name in usual_names(*ROLES) if bare_key(name) != name] == []


def test_a_vendors_layout_gives_a_header_its_role_in_that_vendors_exports_alone():
    orders = {"Name": ["#1001"], "Order ID": [7]}
    assert find_column(table(orders), "basket") == "Order ID"
    assert (
        find_column(table(orders | {"Lineitem sku": ["tea"], "Lineitem price": [2]}), "basket", assume=False)
        == "Name"
    )


def test_vendors_name_only_roles_that_exist():
    assert {role for vendor in VENDORS.values() for role in vendor.columns} <= set(ROLES)
