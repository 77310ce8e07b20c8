"""Exports with a row for each order, whose lines are a list of records, as shops' APIs give them."""

from dataclasses import replace

import polars as pl

from mmnl_cli.preparation.till.options import TransactionOptions
from mmnl_cli.tables.header import name_key, path_starts
from mmnl_cli.tables.roles import columns_called, sure_columns, usual_names
from mmnl_cli.tables.table import Table

LIST_NAMES = ("lineitems", "orderlines", "orderitems", "lines", "items", "products")

_OF_A_LINE = ("item", "category", "quantity", "amount", "price")


def with_a_row_for_each_line(orders: Table, options: TransactionOptions) -> Table:
    """Spread out each order's list of lines, if the items are in one. Any other table stays as it is.

    The lines' fields for items, units and money become columns. They replace the order's own, which are sums.
    """
    name = _list_of_lines(orders, options.named_columns().get("item"))
    if name is None:
        return orders
    lists = orders.frame[name].to_frame("line").with_row_index("order")
    lines = lists.filter(pl.col("line").list.len() > 0).explode("line", empty_as_null=False)
    order_of_line = lines["order"]
    place_of_order = orders.place  # which, unlike the table, holds no cells
    fields = lines["line"].struct.unnest()
    own = columns_called(fields.columns, usual_names(*_OF_A_LINE))
    own += [field for field in fields.columns if field == options.cost_col and field not in own]
    named = [*options.named_columns().values(), *(column for column, _ in options.where)]
    sums = columns_called(orders.frame.columns, usual_names("quantity", "amount", "price"))
    replaced = {*map(name_key, own)} | ({*map(name_key, sums)} - {*map(name_key, named)})
    kept = [column for column in orders.frame.columns if column != name and name_key(column) not in replaced]
    cells = [orders.frame[column].gather(order_of_line) for column in kept]
    return replace(
        orders,
        frame=pl.DataFrame([*cells, lines["line"].alias(name), *(fields[field] for field in own)]),
        files=orders.files.gather(order_of_line),
        place=lambda index: place_of_order(order_of_line[index]),
    )


def _list_of_lines(orders: Table, item_col: str | None) -> str | None:
    """The column of lists of records that has the items, or None if the rows have their own."""
    lists = [
        column.name
        for column in orders.frame
        if isinstance(column.dtype, pl.List) and isinstance(column.dtype.inner, pl.Struct)
    ]
    if item_col:
        return next((name for name, rest in path_starts(item_col, lists) if rest), None)
    if not lists or sure_columns(orders, "item"):
        return None
    return next(iter(columns_called(lists, LIST_NAMES)), None)
