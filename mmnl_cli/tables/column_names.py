"""The names that other software gives to the columns that we look for."""

from collections.abc import Sequence

from mmnl_cli.tables.header import name_key

# For each role that a column can have, its usual names, likeliest first and spelled as by `name_key`.
USUAL_NAMES: dict[str, tuple[str, ...]] = {
    "type": (
        "type",
        "customer",
        "customerid",
        "card",
        "household",
        "householdid",
        "user",
        "userid",
        "person",
        "respondent",
        "member",
        "id",
    ),
    "item": ("item", "itemid", "alt", "alternative", "product", "productid", "sku", "article", "upc", "ean"),
    "case": (
        "case",
        "caseid",
        "chid",
        "obs",
        "obsid",
        "observation",
        "situation",
        "task",
        "question",
        "session",
    ),
    "chosen": ("chosen", "choice", "selected", "clicked", "bought", "purchased"),
    "choice": ("choice", "chosen", "selected"),
    "store": ("store", "storeid", "shop", "branch"),
    "basket": (
        "basket",
        "basketid",
        "receipt",
        "receiptid",
        "transactionid",
        "order",
        "orderid",
        "invoice",
        "invoiceno",
    ),
    "category": ("category", "productcategory", "department"),
    "time": ("time", "timestamp", "date", "datetime", "day", "transactiontimestamp", "transactiondate"),
    "quantity": ("quantity", "qty", "units"),
    "amount": ("amount", "salesvalue", "sales", "total"),
    "event": ("event", "eventname", "eventtype", "action"),
    "position": ("position", "index", "itemlistindex", "slot"),
}


def guess_column(columns: Sequence[str], role: str) -> str | None:
    """Return the column whose name best suggests the role, or None. A guess only ever goes into advice."""
    by_key = {name_key(column): column for column in columns}
    for name in USUAL_NAMES.get(role, ()):
        if name in by_key:
            return by_key[name]
    return None
