"""What every layout starts with: reading an export, choosing its rows and setting the bad ones aside."""

import itertools
import logging
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Literal

import polars as pl

from mmnl_cli.logs.log_columns import Suspect
from mmnl_cli.messages import counted
from mmnl_cli.tables.cells.scalars import first
from mmnl_cli.tables.reading import read_batches
from mmnl_cli.tables.roles import columns_called, find_column
from mmnl_cli.tables.sources import TableInput
from mmnl_cli.tables.table import MainTableOptions, Table, TableOptions

logger = logging.getLogger(__name__)

ONE_TYPE = "all"
_BATCH_VALUES = 2_000_000


@dataclass(frozen=True, kw_only=True)
class ExportOptions(MainTableOptions):
    """The settings of all layouts. An optional column that is None is found by its usual names."""

    type_col: str | None = None
    time_col: str | None = None
    on_bad: Literal["error", "skip"] = "error"
    keep: Collection[Suspect] = ()


@dataclass(frozen=True)
class Export(Table):
    """An export's rows, and what the user has said of its columns."""

    taken: Collection[str] = ()  # the columns that flags name
    spelled_out: bool = False  # each column that the layout needs has its role's own name, or a flag
    by_hand: bool = False  # and there are flags, so a column that has none may be unwanted


def export_batches(
    sources: list[TableInput], options: TableOptions, names: Sequence[str], usual: Sequence[str]
) -> Iterator[Table]:
    """Read in batches the columns with these `names`, and any with one of the `usual` names of a role."""

    def read(expect: list[str]) -> Iterator[Table]:
        return read_batches(sources, options, expect=expect, only=True, values=_BATCH_VALUES)

    batches = read([*names, *usual])
    batch = next(batches)
    # The reader knows a name only as it is written, and not with a unit: Price ($).
    if unread := [name for name in columns_called(batch.columns_found, usual) if not batch.has(name)]:
        return read([*names, *usual, *unread])
    return itertools.chain([batch], batches)


def as_export(table: Table, options: ExportOptions) -> Export:
    """The table with a note of which columns the flags name, and whether the layout needs no others.

    `required_column` and `optional_column` go by that note.
    """
    flags = [flag for flag in fields(options) if flag.name.endswith("_col")]
    given = [getattr(options, flag.name) for flag in flags if getattr(options, flag.name) != flag.default]
    needed = [getattr(options, flag.name) for flag in flags if flag.default is not None]
    taken = [*given, *filter(table.has, needed), *getattr(options, "features", ())]
    spelled_out = all(map(table.has, needed))
    parts = {part.name: getattr(table, part.name) for part in fields(table)}
    return Export(**parts, taken=taken, spelled_out=spelled_out, by_hand=spelled_out and any(given))


def required_column(table: Table, name: str, role: str) -> str:
    """The column with the role. A `name` that is the role's own, as by default, leaves it open."""
    named = None if name == role else name
    taken = table.taken if isinstance(table, Export) else ()
    return find_column(table, role, named, required=True, taken=taken) or name


def optional_column(table: Table, name: str | None, role: str) -> str | None:
    """The column that the user named, or else the one that has the role beyond doubt, if any.

    Where the user has picked the columns by hand, no other is added for its usual name: it gets a warning.
    """
    if not isinstance(table, Export):
        return find_column(table, role, name)
    # A time or a weight is a column of the log, which scripts that read it would not expect.
    if role == "time" and name is None and table.spelled_out:
        return role if table.has(role) else None
    as_written = table.spelled_out if role == "weight" else table.by_hand
    return find_column(table, role, name, taken=table.taken, assume=not as_written)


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
