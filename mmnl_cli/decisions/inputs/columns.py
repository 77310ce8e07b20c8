"""Which columns of a revenues, stock or groups table hold its ids. The model's own ids help to tell."""

import logging
from collections.abc import Collection

import polars as pl

from mmnl_cli.tables.cells.scalars import are_whole_numbers, as_text
from mmnl_cli.tables.roles import possible_columns, sure_columns
from mmnl_cli.tables.table import Table

logger = logging.getLogger(__name__)


def took(table: Table, column: str, role: str) -> str:
    """The column, having told the summary what it was taken for."""
    logger.info("%s: took '%s' for the %s.", table.name, column, role)
    return column


def columns_for(table: Table, *roles: str, taken: Collection[str | None] = ()) -> list[str]:
    """The columns whose names and values could have any of the roles, likeliest first."""
    finders = (sure_columns, possible_columns)
    return list(
        dict.fromkeys(name for find in finders for role in roles for name in find(table, role, taken))
    )


def item_column(table: Table, items: pl.Series) -> str:
    """The column of items. Of several, such as SKU and Product, it is that with most of `items`."""
    if table.has("item"):
        return "item"
    candidates = columns_for(table, "item") or [name for name in _plain(table) if _names(table, name, items)]
    if not candidates:
        table.column("item")
    return took(table, max(candidates, key=lambda name: _known(table, name, items)), "item")


def type_column(table: Table, types: pl.Series, taken: Collection[str | None]) -> str | None:
    """The column that has the model's `types`, if there is one.

    A column of stores is that only if the model's types are those stores. If they are not, it gets a warning,
    as does a column of the types under a name that does not suggest them.
    """
    if table.has("type"):
        return "type"
    customers = [name for name in sure_columns(table, "type", taken) if _known(table, name, types)]
    places = columns_for(table, "type", "store", "group", taken=taken)
    if candidates := customers or [name for name in places if _are_all_of(table, name, types)]:
        return took(table, max(candidates, key=lambda name: _known(table, name, types)), "type")

    others = [name for name in _plain(table) if name not in taken and _names(table, name, types)]
    sure = [*sure_columns(table, "type", taken), *sure_columns(table, "store", taken)]
    for name in [*others, *(name for name in sure if table.column(name).n_unique() > 1)][:1]:
        logger.warning(
            "%s: '%s' is not used, so each row holds for every type. If it has the model's types, such as "
            "'%s', rename it to 'type'. If not, remove it.",
            table.name,
            name,
            types[0],
        )
    return None


def _plain(table: Table) -> list[str]:
    return [column.name for column in table.frame if column.dtype in (pl.String, pl.Categorical, pl.Enum)]


def _distinct(table: Table, name: str) -> pl.Series:
    """A column's values as text, without holding them to the rules for ids."""
    column = table.frame[name]
    if column.dtype.is_nested():
        return pl.Series(dtype=pl.String)
    text = as_text(column.unique().drop_nulls()).str.strip_chars()
    return text.str.strip_suffix(".0") if are_whole_numbers(text) else text


def _known(table: Table, name: str, ids: pl.Series) -> int:
    """Count the ids that the column has."""
    return int(_distinct(table, name).is_in(ids.implode()).sum())


def _names(table: Table, name: str, ids: pl.Series) -> bool:
    """Whether most of the column's values are among the ids, as words: numbers agree by chance."""
    values = _distinct(table, name)
    has_words = values.cast(pl.Float64, strict=False).has_nulls()
    return has_words and 2 * _known(table, name, ids) >= len(values)


def _are_all_of(table: Table, name: str, ids: pl.Series) -> bool:
    """Whether the column is a list of these ids. Stores 1 to 3 are no list of customers 1 to 900."""
    return _names(table, name, ids) or 2 * _known(table, name, ids) > len(ids)
