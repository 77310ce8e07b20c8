"""What every layout starts with: reading an export, choosing its rows and setting the bad ones aside."""

import logging
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.logs.options import Suspect
from mmnl_cli.tables.cells.basics import first
from mmnl_cli.tables.cells.ids import folded
from mmnl_cli.tables.column_names import guess_column
from mmnl_cli.tables.options import TableOptions
from mmnl_cli.tables.reading import read_table
from mmnl_cli.tables.sources import Source
from mmnl_cli.tables.table import Table
from mmnl_cli.wording import counted

logger = logging.getLogger(__name__)

ONE_TYPE = "all"
_VALUES_SHOWN = 20  # of a column, in a message


@dataclass(frozen=True, kw_only=True)
class ExportOptions:
    """The settings of all layouts. An optional column that is None is used if it has its usual name."""

    type_col: str | None = None
    time_col: str | None = None
    where: Sequence[tuple[str, str]] = ()  # (column, value); several values for one column are alternatives
    on_bad: Literal["error", "skip"] = "error"
    keep: Collection[Suspect] = ()
    table: TableOptions = field(default_factory=TableOptions)


def read_export(
    sources: Source | Iterable[Source],
    options: ExportOptions,
    names: Iterable[str | None],
    *,
    only: bool = True,
) -> Table:
    """Read the rows that `where` asks for.

    `names` are the layout's own columns. With `only`, the columns that nobody named need not be read.
    """
    conditions: dict[str, list[str]] = {}
    for column, value in options.where:
        conditions.setdefault(column, []).append(value)
    expect = [options.type_col or "type", options.time_col or "time", *filter(None, names), *conditions]
    table = read_table(sources, options.table, expect=expect, only=only)
    for column, values in conditions.items():
        table = table.filter(matching(table, column, values, "--where"))
    return table


def matching(table: Table, column: str, values: Sequence[str], flag: str) -> pl.Series:
    """Mark the rows where the column has one of the values.

    A value that it never has is probably misspelled, and is an error that names `flag`.
    """
    table.column(column, flag=flag)
    ids = table.ids(column)
    present = ids.drop_nulls().unique().sort()
    for value in values:
        if not is_among(present, [value]).any():
            shown = ", ".join(present.head(_VALUES_SHOWN))
            if len(present) > _VALUES_SHOWN:
                shown += ", …"
            raise DataError(f"{table.name}: '{column}' is never '{value}'. Give {flag} one of: {shown}.")
    spellings = present.filter(is_among(present, values))
    return ids.is_in(spellings.implode()).fill_null(False)


def is_among(words: pl.Series, values: Sequence[str]) -> pl.Series:
    """Mark the words that are among the values. People type them, so Tea, TEA and "Tea." are one."""

    def plain(text: pl.Series) -> pl.Series:
        return folded(text).str.to_lowercase().str.strip_chars_end(".")

    return plain(words).is_in(plain(pl.Series(values)).implode())


def required_column(table: Table, name: str, role: str) -> str:
    """Return the name if the table has such a column. If not, the error suggests the likeliest one."""
    flag = f"--{role}-col"
    if guess := guess_column(table.columns_found, role):
        flag += f", perhaps --{role}-col {guess}"
    table.column(name, flag=flag)
    return name


def optional_column(table: Table, name: str | None, role: str) -> str | None:
    """Return the column that the user named, or else the one with the role's own name, if there is one."""
    if name is not None:
        return required_column(table, name, role)
    return role if table.has(role) else None


def read_types(table: Table, options: ExportOptions) -> pl.Series:
    """Return each row's type. With no type column, all rows are one type."""
    if name := optional_column(table, options.type_col, "type"):
        return table.ids(name)
    logger.info("There is no type column, so all rows are one type. Name one with --type-col.")
    return pl.repeat(ONE_TYPE, len(table), eager=True)


def screen_rows(
    table: Table, bad: pl.Series, cause: str, options: ExportOptions, fix: str = "Correct it"
) -> pl.Series:
    """Refuse the table if any row is marked as `bad`, or warn if such rows are to be skipped.

    Returns the marks, with no nulls. `cause` and `fix` are parts of the message.
    """
    bad = bad.fill_null(False)
    if options.on_bad != "skip":
        table.refuse(bad, cause, f"{fix}, or leave such rows out with --on-bad skip.")
    elif count := int(bad.sum()):
        logger.warning(
            "Skipped %s: %s. The first is %s.", counted(count, "row"), cause, table.place(first(bad))
        )
    return bad
