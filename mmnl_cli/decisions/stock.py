"""The table of `--stock`: what is in stock for everybody, or for each type, group or store."""

import logging
from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

import polars as pl

from mmnl_cli.decisions.id_checks import not_among, require_common, warn_of
from mmnl_cli.decisions.table_checks import warn_of_unread
from mmnl_cli.errors import DataError
from mmnl_cli.messages import listed
from mmnl_cli.model import Model
from mmnl_cli.model.features import feature_columns
from mmnl_cli.tables.reading import read_table
from mmnl_cli.tables.roles import (
    COSTS,
    candidate_columns,
    columns_called,
    holds,
    item_column,
    report_column,
    sure_names,
    type_column,
    usual_names,
)
from mmnl_cli.tables.scalar_cells import is_text, trimmed
from mmnl_cli.tables.sources import TableInput
from mmnl_cli.tables.table import Table, TableOptions

logger = logging.getLogger(__name__)

Holder = Literal["type", "group", "store"]

_OWN_LEVELS = ("stock", "quantity", "qty", "on_hand")
_OWN_FLAGS = ("in_stock", "available")
_OUT_OF_STOCK = sure_names("out of stock")  # as a column's name, or in its cells
_IN_STOCK = ("instock", "lowstock", "available", "limited")


@dataclass(frozen=True)
class Stock:
    """The rows of a stock table. A holder that has none is offered nothing."""

    name: str  # of the table, for messages
    held_by: Holder | None  # None if there is one stock for everybody
    rows: pl.DataFrame  # holder, item and in_stock

    def check_items(self, model: Model, for_sale: pl.Series, revenues_name: str) -> None:
        """Refuse a table with none of the items for sale, and warn if one of them may be misspelled."""
        items = self.rows["item"].unique(maintain_order=True)
        require_common(items, self.name, for_sale, revenues_name, "item")
        if len(unknown := not_among(items, pl.concat([for_sale, model.items.ids]))):
            warn_of(
                not_among(for_sale, items),
                "{table} has no row for {count}, which counts as out of stock: {ids}. It has {unknown}, "
                "which neither {revenues} nor the model has. Check the spelling.",
                table=self.name,
                unknown=listed(unknown),
                revenues=revenues_name,
            )


def read_stock(model: Model, source: TableInput, options: TableOptions, groups: pl.Series | None) -> Stock:
    """Read the table. `groups` are the names of those that are planned for, if any are."""
    expect = usual_names("type", "store", "group", "item", "stock", "available", "stock status")
    table = read_table(source, options.for_side_tables(), expect=expect)
    item_col = item_column(table, model.items.ids)
    rows = table.ids(item_col, among=model.items.ids, allow_missing=False).to_frame("item")
    held_by, holder_col, holders = _holders(table, model, groups, item_col)
    if holders.count():
        table.refuse(holders.is_null(), f"'{holder_col}' is empty", f"Give every row a {held_by}, or none.")
    rows = rows.with_columns(holder=holders, in_stock=_in_stock(table, model, taken=[item_col, holder_col]))
    return Stock(table.name, held_by if holders.count() else None, rows)


def _holders(
    table: Table, model: Model, groups: pl.Series | None, item_col: str
) -> tuple[Holder, str | None, pl.Series]:
    """Find whose stock each row is. Returns what they are, their column and its ids."""
    stores = model.stores.ids if model.stores else None
    places: dict[Holder, pl.Series | None] = {"group": groups, "store": stores}
    names = [] if table.has("type") else candidate_columns(table, "group", "store", taken=[item_col])
    for held_by, known in places.items():
        for name in names if known is not None else []:
            ids = table.ids(name, among=known)
            is_known = ids.is_in(pl.Series(known).implode())
            if not is_known.any():
                continue
            warn_of(
                ids.filter(~is_known).unique(maintain_order=True),
                "{table}: left out the rows of {ids}, which is no {holder} that is planned for. Check the "
                "spelling.",
                table=table.name,
                holder=held_by,
            )
            return held_by, report_column(name, held_by, table), ids

    type_col = type_column(table, model.types.ids, taken=[item_col])
    if type_col:
        return "type", type_col, table.ids(type_col, among=model.types.ids)
    repeats_items = table.frame[item_col].is_duplicated().any()
    for name in columns_called(names, usual_names("group") if repeats_items else ["group"]):
        if table.frame[name].n_unique() > 1:
            raise DataError(
                f"{table.name} has a stock for each '{name}', such as {listed(table.ids(name)[:1])}. "
                "Give --groups FILE with those groups, or remove the column for one stock for all."
            )
    return "type", None, pl.repeat(None, len(table), dtype=pl.String, eager=True)


def warn_of_stock_in_revenues(table: Table, taken: Collection[str | None]) -> None:
    """Warn if a revenues table says that an item is out of stock, which only a stock table can act on."""
    if names := [name for name in stock_columns(table) if name not in taken and _rules_out(table, name)]:
        logger.warning(
            "%s: '%s' is not used, so items that are out of stock count as for sale. To leave them out, "
            "remove their rows, or give `recommend` this table as --stock too.",
            table.name,
            names[0],
        )


def _in_stock(table: Table, model: Model, taken: Collection[str | None]) -> pl.Series:
    """Mark the rows that no column of stock rules out, and warn of the columns that are not understood."""
    usual = stock_columns(table)
    used = [table.column(name).name for name in (*_OWN_LEVELS, *_OWN_FLAGS) if table.has(name)]
    used = used or [report_column(name, "stock", table) for name in usual]
    in_stock = pl.repeat(True, len(table), eager=True)
    flags = columns_called(usual, usual_names("available", "stock status"))
    for name in used:
        untracked = table.column(name).is_null()
        if flags and untracked.any() and columns_called([name], usual_names("stock")):
            in_stock &= _levels_or_flags(table, name, flags[0], untracked)
        else:
            in_stock &= _read_stock_column(table, name)

    agreeing = [name for name in usual if not _rules_out(table.filter(in_stock), name)]
    terms = columns_called(table.frame.columns, usual_names("price", "revenue", *COSTS))
    features = [feature.column for feature in feature_columns(model)]
    fix = "If it says what is in stock, make it the column 'stock'."
    warn_of_unread(table, model, [*taken, *used, *agreeing, *terms, *features], fix)
    return in_stock


def _levels_or_flags(table: Table, levels: str, flags: str, untracked: pl.Series) -> pl.Series:
    """Mark the rows in stock. A shop that does not count an item's units says only whether it has any."""
    marks = _read_stock_column(table, report_column(flags, "stock where it is not counted", table)).clone()
    if untracked.all():
        return marks
    return marks.scatter((~untracked).arg_true(), _read_stock_column(table.filter(~untracked), levels))


def stock_columns(table: Table) -> list[str]:
    """The columns whose names and values are those of stock."""
    names = usual_names("stock", "available", "stock status", "out of stock")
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
        words = _status_words(column)
        unknown = ~words.is_in([*_IN_STOCK, *_OUT_OF_STOCK])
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
    return ~marks if columns_called([name], _OUT_OF_STOCK) else marks


def _has_statuses(column: pl.Series) -> bool:
    return is_text(column) and bool(_status_words(column.unique()).is_in([*_IN_STOCK, *_OUT_OF_STOCK]).any())


def _status_words(column: pl.Series) -> pl.Series:
    return trimmed(column).str.to_lowercase().str.replace_all(r"[\s_\-]", "")
