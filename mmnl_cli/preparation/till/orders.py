"""Exports of orders, which nest an order's lines in one row, or give its details on its first line only."""

from dataclasses import replace

import polars as pl

from mmnl_cli.preparation.partitions import in_parts
from mmnl_cli.preparation.periods import day_numbers
from mmnl_cli.preparation.till.till_options import TransactionOptions
from mmnl_cli.tables.header import name_key, path_starts
from mmnl_cli.tables.list_cells import as_records
from mmnl_cli.tables.roles import COSTS, columns_called, sure_columns, usual_names, vendor_of
from mmnl_cli.tables.table import Table

_NUMBER_ROLES = ("quantity", "amount", "price", "discount", "cancelled units")
LINE_ROLES = ("item", "item name", "variant", "category", *_NUMBER_ROLES)


# Exports with a row for each order, whose lines are a list of records, as web shops' APIs give them


def explode_orders(orders: Table, named: list[str], options: TransactionOptions) -> Table:
    """Explode each order's list of lines, if the items are in one. Any other table stays as it is.

    The lines' fields for items, units and money become columns. They replace the order's own, which are sums,
    unless those are among the `named`.
    """
    for text in columns_called(orders.frame.columns, usual_names("order lines")):  # as a CSV file holds JSON
        if text not in orders.faults and orders.frame[text].dtype == pl.String:
            orders = orders.with_frame(
                orders.frame.with_columns(orders.parsed(orders.frame[text], as_records))
            )
    name = _list_of_lines(orders, options.named_columns().get("item"))
    if name is None:
        return orders
    if orders.frame[name].dtype == pl.List(pl.Null):  # no order of this batch has a line
        return orders.with_frame(orders.frame.drop(name)).filter(pl.repeat(False, len(orders), eager=True))
    lists = orders.frame[name].to_frame("line").with_row_index("order")
    lines = lists.filter(pl.col("line").list.len() > 0).explode("line", empty_as_null=False)
    order_of_line = lines["order"]
    place_of_order = orders.place  # which, unlike the table, holds no cells
    fields = lines["line"].struct.unnest()
    own = columns_called(fields.columns, usual_names(*LINE_ROLES, *COSTS))
    asked = [
        options.cost_col,
        options.discount_col,
        options.variant_col,
        *options.features,
        *vendor_of(orders.columns_found).no_sales,
    ]
    own += [field for field in fields.columns if field in asked and field not in own]
    sums = columns_called(orders.frame.columns, usual_names(*_NUMBER_ROLES))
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
    """Find the column of lists of records that has the items. There is none if the rows have their own."""
    lists = [
        column.name
        for column in orders.frame
        if isinstance(column.dtype, pl.List) and isinstance(column.dtype.inner, pl.Struct | pl.Null)
    ]
    if item_col:
        return next((name for name, rest in path_starts(item_col, lists) if rest), None)
    if not lists or sure_columns(orders, "item"):
        return None
    return next(iter(columns_called(lists, usual_names("order lines"))), None)


# Exports that give what holds for a whole order on its first line only


def with_order_details(
    lines: pl.DataFrame, statuses: list[pl.Series], files: pl.Series, no_store: int, *, has_baskets: bool
) -> pl.DataFrame:
    """Fill in what only the first line of each order says, and add `day` and `void`.

    A line whose whole order has no store gets the code `no_store`.
    """
    if has_baskets and lines["time"].has_nulls():
        # A line with an item, but no basket, time or type, goes on with the basket above.
        goes_on = pl.all_horizontal(pl.col("basket", "time").is_null(), pl.col("item").is_not_null())
        goes_on &= pl.col("type").is_null() | (pl.col("type").n_unique() == 1)
        starts = ~lines.select(goes_on).to_series() | files.ne_missing(files.shift())
        lines = lines.with_columns(filled_down(lines["basket"], starts))
    starts = order_starts(lines["basket"], files)
    if has_baskets:
        lines = lines.with_columns(_filled_from_basket(lines, name, starts) for name in ("time", "store"))
    lines = lines.with_columns(
        pl.col("store").fill_null(no_store), day=day_numbers(lines["time"]), void=False
    )
    if has_baskets and lines["type"].has_nulls():
        lines = lines.with_columns(_filled_types(lines, starts))
    for status in statuses:
        lines = lines.with_columns(pl.col("void") | for_whole_order(status, starts))
    return lines


def order_starts(baskets: pl.Series, files: pl.Series) -> pl.Series:
    """Mark the lines that do not go on with the basket of the line before."""
    return ((baskets != baskets.shift()) | (files != files.shift())).fill_null(True)


def filled_down(values: pl.Series, starts: pl.Series) -> pl.Series:
    """Fill each gap from the line above, but never from before the start of its order."""
    if not values.has_nulls():
        return values
    row = pl.int_range(len(values), dtype=pl.UInt32)
    source = pl.select(pl.when(starts | values.is_not_null()).then(row).forward_fill()).to_series()
    return values.gather(source)


def for_whole_order(marks: pl.Series, starts: pl.Series) -> pl.Series:
    """Extend marks to whole orders, if no order has one on any line but its first. Other gaps are false."""
    is_by_line = (marks.is_not_null() & ~starts).any()
    return (marks if is_by_line else filled_down(marks, starts)).fill_null(False)


def _filled_from_basket(lines: pl.DataFrame, name: str, starts: pl.Series) -> pl.Series:
    """Fill a column's gaps from the line above, or else from the basket's other lines if they all agree."""
    values = filled_down(lines[name], starts)
    baskets = lines["basket"]
    gaps = values.is_null() & baskets.is_not_null()
    if not gaps.any():
        return values
    known = pl.DataFrame([baskets, values]).filter(baskets.is_in(baskets.filter(gaps).implode()))
    agreed = known.drop_nulls().unique().filter(pl.col("basket").is_unique())
    if agreed.is_empty():
        return values
    return values.fill_null(baskets.replace_strict(agreed["basket"], agreed[name], default=None))


def _filled_types(lines: pl.DataFrame, starts: pl.Series) -> pl.Series:
    """Give lines the type of their order. An order with none on any line is a guest's, and stays so.

    Tills number their receipts afresh, so lines are one order only if they follow each other in one store on
    one day, or have the very same store and time.
    """
    elsewhere = (pl.col("day") != pl.col("day").shift()) | (pl.col("store") != pl.col("store").shift())
    types = filled_down(lines["type"], starts | lines.select(elsewhere.fill_null(True)).to_series())
    order = ["basket", "store", "time"]
    found = []
    for part in in_parts(lines.select("row", types, "day", *order), "day"):
        guests = part.filter(pl.col("type").is_null())
        known = part.drop_nulls("type").join(guests, on=order, how="semi").select("type", *order).unique()
        found.append(guests.drop("type").join(known.filter(pl.struct(order).is_unique()), on=order))
    filled = pl.concat(found)
    return types.scatter(filled["row"], filled["type"]) if len(filled) else types
