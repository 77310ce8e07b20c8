"""The stock table: which items can be offered, to everybody or to each type."""

import logging
from collections.abc import Collection

import polars as pl

from mmnl_cli.decisions.inputs.checks import require_common
from mmnl_cli.decisions.inputs.columns import item_column, took, type_column
from mmnl_cli.errors import DataError
from mmnl_cli.model import Model
from mmnl_cli.tables.cells.scalars import trimmed
from mmnl_cli.tables.reading import read_table
from mmnl_cli.tables.roles import columns_called, holds, usual_names
from mmnl_cli.tables.sources import TableInput
from mmnl_cli.tables.table import Table, TableOptions

logger = logging.getLogger(__name__)

_OWN_LEVELS = ("stock", "quantity", "qty", "on_hand")
_OWN_FLAGS = ("in_stock", "available")
_OPPOSITES = ("outofstock", "soldout", "unavailable", "discontinued")  # as a column's name, or in its cells
_STATUS_NAMES = ("stockstatus", "inventorystatus", "isinstock")
_IN_STOCK = ("instock", "lowstock", "available", "limited")


def read_stock(
    stock: TableInput, options: TableOptions, model: Model, items: pl.Series, revenues_name: str
) -> pl.DataFrame:
    """The columns item, type and in_stock. Either every row has a type, or none has.

    `items` are those for sale, and `revenues_name` is the name of the table that lists them.
    """
    expect = (*usual_names("type", "store", "item", "stock", "available"), *_STATUS_NAMES)
    table = read_table(stock, options.for_side_tables(), expect=expect)
    item_col = item_column(table, items)
    type_col = type_column(table, model.types.ids, taken=[item_col])
    rows = table.ids(item_col, among=model.items.ids, allow_missing=False).to_frame("item")
    require_common(rows["item"], table.name, items, revenues_name, "item")
    types = table.ids(type_col, among=model.types.ids) if type_col else pl.lit(None, pl.String)
    rows = rows.with_columns(type=types, in_stock=_in_stock(table, taken=[item_col, type_col]))
    untyped = rows["type"].is_null()
    if untyped.any() and not untyped.all():
        table.refuse(untyped, f"'{type_col}' is empty", "Give every row a type, or none.")
    return rows


def warn_of_stock_in_revenues(table: Table, taken: Collection[str | None]) -> None:
    """Warn if a revenues table says that an item is out of stock, which only a stock table can act on."""
    for name in _stock_columns(table):
        if name not in taken and _rules_out(table, name):
            logger.warning(
                "%s: '%s' is not used, so items that are out of stock count as for sale. To leave them out, "
                "remove their rows, or give `recommend` this table as --stock too.",
                table.name,
                name,
            )
            return


def _in_stock(table: Table, taken: Collection[str | None]) -> pl.Series:
    """Mark the rows that no column of stock rules out, and warn of another column that might."""
    usual = _stock_columns(table)
    used = [table.column(name).name for name in (*_OWN_LEVELS, *_OWN_FLAGS) if table.has(name)]
    used = used or [took(table, name, "stock") for name in usual]
    in_stock = pl.repeat(True, len(table), eager=True)
    flags = columns_called(usual, [*usual_names("available"), *_STATUS_NAMES])
    fallbacks = []
    for name in used:
        untracked = table.column(name).is_null()
        if flags and untracked.any() and columns_called([name], usual_names("stock")):
            in_stock &= _levels_or_flags(table, name, flags[0], untracked)
            fallbacks = flags[:1]
        else:
            in_stock &= _read_stock_column(table, name)

    others = (
        [name for name in usual if name not in fallbacks]
        if used
        else [name for name in table.frame.columns if _could_be_stock(table.frame[name])]
    )
    for name in others:
        if name not in (*used, *taken) and _rules_out(table.filter(in_stock), name):
            logger.warning(
                "%s: '%s' is not used, but may say that some items are out of stock. If it does, make it the "
                "column 'stock'. If not, remove it.",
                table.name,
                name,
            )
    return in_stock


def _levels_or_flags(table: Table, levels: str, flags: str, untracked: pl.Series) -> pl.Series:
    """Mark the rows in stock. A shop that does not count an item's units says only whether it has any."""
    marks = _read_stock_column(table, took(table, flags, "stock where it is not counted")).clone()
    if untracked.all():
        return marks
    return marks.scatter((~untracked).arg_true(), _read_stock_column(table.filter(~untracked), levels))


def _stock_columns(table: Table) -> list[str]:
    """The columns whose names and values are those of stock."""
    names = [*usual_names("stock", "available"), *_STATUS_NAMES, *_OPPOSITES]
    return [name for name in columns_called(table.frame.columns, names) if _could_be_stock(table.frame[name])]


def _could_be_stock(column: pl.Series) -> bool:
    return holds(column, "numbers") or holds(column, "flags") or _has_statuses(column)


def _rules_out(table: Table, name: str) -> bool:
    """Whether the column, if it were read as stock, would have some row out of stock."""
    try:
        return not _read_stock_column(table.filter(table.frame[name].is_not_null()), name).all()
    except DataError:
        return False


def _read_stock_column(table: Table, name: str) -> pl.Series:
    """Mark the rows that are in stock. Whatever its name, a column may hold levels, flags or words."""
    column = table.column(name)
    if _has_statuses(column):
        words = _words(column)
        unknown = ~words.is_in([*_IN_STOCK, *_OPPOSITES])
        if unknown.any():
            cause = f"'{name}' is '{column.filter(unknown)[0]}'"
            table.refuse(unknown, cause, "Write 'in stock' or 'out of stock', or a number of units.")
        return words.is_in(_IN_STOCK).fill_null(False)
    if holds(column, "numbers"):
        is_level = bool(columns_called([name], usual_names("stock")))  # a gap in which is no answer
        marks = table.numbers(name, allow_missing=not is_level) > 0
    else:
        marks = table.flags(name)
    marks = marks.fill_null(False)
    return ~marks if columns_called([name], _OPPOSITES) else marks


def _has_statuses(column: pl.Series) -> bool:
    is_text = column.dtype in (pl.String, pl.Categorical, pl.Enum)
    return is_text and bool(_words(column.unique()).is_in([*_IN_STOCK, *_OPPOSITES]).any())


def _words(column: pl.Series) -> pl.Series:
    return trimmed(column).str.to_lowercase().str.replace_all(r"[\s_\-]", "")
