"""Returns that only a column marks, databases' names, and orders that hold their lines in a list."""

import json

import polars as pl
import pytest

from mmnl_cli.commands.main import main


@pytest.fixture
def prepare(tmp_path):
    def run(text, *flags):
        export, log = tmp_path / "export", tmp_path / "log.parquet"
        export.write_text(text)
        assert not main(["prepare", "transactions", str(export), *flags, "-o", str(log)])
        return pl.read_parquet(log).select("type", "choice", "price").rows()

    return run


@pytest.mark.parametrize(
    ("name", "sale", "other"),
    [
        ("Transaction Type", "SALE", "RETURN"),
        ("Receipt type", "1", "Refund"),
        ("Type", "Sale", "Refund"),
        ("is_return", "0", "1"),
        ("Void?", "false", "true"),
        ("Storno", "FALSCH", "WAHR"),
        ("VOID_FLG", "N", "Y"),
    ],
)
def test_a_marked_line_with_positive_units_is_no_purchase(prepare, name, sale, other):
    text = (
        f"Date,Customer,SKU,Qty,Price,{name}\n2026-03-16,ann,tea,1,2,{sale}\n2026-03-17,bob,jam,1,3,{other}\n"
    )
    assert prepare(text) == [("ann", "tea", [2.0])]


@pytest.mark.parametrize(
    "header",
    [
        "TRANS_DT,CUST_NBR,ITEM_NBR,SALES_QTY,SALES_AMT",
        "OrderDateKey,CustomerKey,ProductKey,OrderQty,LineTotal",
        "sold_at,customer_uuid,sku,qty,amount_cents\n-------,-------------,---,---,------------",
    ],
)
def test_the_names_of_databases(prepare, header):
    assert prepare(f"{header}\n20260316,ann,tea,2,500\n") == [("ann", "tea", [250.0])]


@pytest.mark.parametrize("flags", [[], ["--item-col", "line_items.sku"]])
def test_orders_with_lists_of_lines(prepare, flags):
    tea, jam = {"sku": "tea", "quantity": 2, "price": "2.50"}, {"sku": "jam", "quantity": 1, "price": "4.00"}
    orders = [("ann", 9, [tea, jam]), ("bob", 0, []), ("cy", 5, [tea])]
    text = "\n".join(
        json.dumps({"created_at": "2026-03-16", "email": who, "amount": total, "line_items": lines})
        for who, total, lines in orders
    )
    prices = [4.0, 2.5]
    assert prepare(text, *flags) == [("ann", "jam", prices), ("ann", "tea", prices), ("cy", "tea", prices)]


def test_amounts_that_are_multiples_ask_for_the_units(prepare, capsys):
    lines = "".join(f"2026-03-16,c{n},tea,{1 + n % 3},{2.5 * (1 + n % 3)}\n" for n in range(60))
    text = f"date,type,item,n,amount\n{lines}"
    prepare(text)
    assert "--quantity-col" in capsys.readouterr().err
    assert prepare(text, "--quantity-col", "n")[0][2] == [2.5]
