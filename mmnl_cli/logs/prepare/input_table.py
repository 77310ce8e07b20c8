"""What every layout starts with: reading an export, choosing its rows and setting the bad ones aside."""

import logging
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, fields
from typing import Literal

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.logs.options import Suspect
from mmnl_cli.tables.cells.basics import first
from mmnl_cli.tables.cells.ids import folded
from mmnl_cli.tables.column_names import ROLES, columns_called, usual_names
from mmnl_cli.tables.columns import find_column
from mmnl_cli.tables.options import TableOptions
from mmnl_cli.tables.reading import read_table
from mmnl_cli.tables.sources import Source, as_list
from mmnl_cli.tables.table import Table
from mmnl_cli.wording import counted

logger = logging.getLogger(__name__)

ONE_TYPE = "all"
_VALUES_SHOWN = 20  # of a column, in a message


@dataclass(frozen=True, kw_only=True)
class ExportOptions:
    """The settings of all layouts. An optional column that is None is found by its usual names."""

    type_col: str | None = None
    time_col: str | None = None
    where: Sequence[tuple[str, str]] = ()  # (column, value); several values for one column are alternatives
    on_bad: Literal["error", "skip"] = "error"
    keep: Collection[Suspect] = ()
    table: TableOptions = field(default_factory=TableOptions)


@dataclass(frozen=True)
class Export(Table):
    """An export's rows, and what the user has said of its columns."""

    taken: Collection[str] = ()  # the columns that flags name
    spelled_out: bool = False  # each column that the layout needs has its role's own name, or a flag
    by_hand: bool = False  # and there are flags, so a column that has none may be unwanted


def read_export(
    sources: Source | Iterable[Source],
    options: ExportOptions,
    names: Iterable[str | None],
    *,
    only: bool = True,
) -> Export:
    """Read the rows that `where` asks for.

    `names` are the layout's own columns. One that is a role, such as "item", stands for all the role's usual
    names. With `only`, the columns that nobody named need not be read.
    """
    conditions: dict[str, list[str]] = {}
    for column, value in options.where:
        conditions.setdefault(column, []).append(value)
    asked = [options.type_col or "type", options.time_col or "time", *filter(None, names)]
    usual = usual_names(*(name for name in asked if name in ROLES))
    expect = [*asked, *usual, *conditions]
    sources = as_list(sources)
    table = read_table(sources, options.table, expect=expect, only=only)
    # The reader knows a name only as it is written, and not with a unit: Price ($).
    if unread := [name for name in columns_called(table.columns_found, usual) if not table.has(name)]:
        table = read_table(sources, options.table, expect=[*expect, *unread], only=only)
    for column, values in conditions.items():
        table = table.filter(matching(table, column, values, "--where"))
    return _as_export(table, options)


def _as_export(table: Table, options: ExportOptions) -> Export:
    """Note which columns the flags name, and whether they are all that the layout needs."""
    flags = [flag for flag in fields(options) if flag.name.endswith("_col")]
    given = [getattr(options, flag.name) for flag in flags if getattr(options, flag.name) != flag.default]
    needed = [getattr(options, flag.name) for flag in flags if flag.default is not None]
    taken = [*given, *filter(table.has, needed), *getattr(options, "features", ())]
    spelled_out = all(map(table.has, needed))
    parts = {part.name: getattr(table, part.name) for part in fields(table)}
    return Export(**parts, taken=taken, spelled_out=spelled_out, by_hand=spelled_out and any(given))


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
    """Return the column with the role. A `name` that is the role's own, as by default, leaves it open."""
    named = None if name == role else name
    taken = table.taken if isinstance(table, Export) else ()
    return find_column(table, role, named, required=True, taken=taken) or name


def optional_column(table: Table, name: str | None, role: str) -> str | None:
    """Return the column that the user named, or else the one that has the role beyond doubt, if any.

    Where the user has picked the columns by hand, no other is added for its usual name: it gets a warning.
    """
    if not isinstance(table, Export):
        return find_column(table, role, name)
    # A time or a weight is a column of the log, which scripts that read it would not expect.
    if role == "time" and name is None and table.spelled_out:
        return role if table.has(role) else None
    as_written = table.spelled_out if role == "weight" else table.by_hand
    return find_column(table, role, name, taken=table.taken, assume=not as_written)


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
