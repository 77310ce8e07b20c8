"""Finding a log's columns under their usual names, and inside offers that are written as records."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.logs.options import OFFSET_COLUMN, ReaderOptions
from mmnl_cli.logs.validation.shop_columns import expected_shop_columns
from mmnl_cli.messages import listed
from mmnl_cli.tables.cells.lists import as_records, field_paths
from mmnl_cli.tables.cells.scalars import BadCell
from mmnl_cli.tables.roles import (
    ROLES,
    columns_called,
    possible_columns,
    sure_columns,
    usual_names,
    warn_of_unused,
)
from mmnl_cli.tables.table import Table

logger = logging.getLogger(__name__)

_ID_FIELDS = [*ROLES["item"].sure.split(), "id", "name"]
_LIST_MARKS = r"[|;,\[{]"


def expected_columns(options: ReaderOptions, features: Sequence[str]) -> list[str]:
    """The names of all the columns that may be needed to read a log with these features."""
    names = [
        options.type_col,
        options.choice_col,
        options.assortment_col,
        options.weight_col or "weight",
        options.time_col or "time",
        options.offset_col or OFFSET_COLUMN,
        *expected_shop_columns(options),
        *features,
    ]
    if options.type_col == "type":
        names += ROLES["type"].sure.split()
    if options.choice_col == "choice":
        names += ROLES["choice"].sure.split()
    if options.assortment_col == "assortment":
        names += usual_names("assortment")
    return names


def find_log_columns(
    table: Table, options: ReaderOptions, features: Sequence[str] = (), *, need_choice: bool = True
) -> ReaderOptions:
    """Return options that name the columns as this table has them, wherever that is in no doubt.

    What cannot be found is left as it was, for `layouts.require_log` to explain.
    """
    taken = [options.type_col, options.choice_col, options.assortment_col, *features]

    def found(role: str, name: str, candidates: Sequence[str]) -> str:
        return candidates[0] if name == role and not table.has(name) and candidates else name

    type_col = found("type", options.type_col, sure_columns(table, "type", taken))
    choice_col = found("choice", options.choice_col, sure_columns(table, "choice", taken))
    named_like_offers = sure_columns(table, "assortment", taken) + possible_columns(
        table, "assortment", taken
    )
    lists = [name for name in named_like_offers if _holds_lists(table.column(name))]
    assortment_col = found("assortment", options.assortment_col, lists if len(lists) == 1 else [])
    needed = [type_col, assortment_col, *([choice_col] if need_choice else [])]
    if not all(map(table.has, needed)):
        return options

    assortment_col = _id_field(table, assortment_col, "--assortment-col")
    offset_field = None if table.has(OFFSET_COLUMN) else _beside(table, assortment_col, OFFSET_COLUMN)
    paths = {name: _beside(table, assortment_col, name) for name in features if not table.has(name)}
    return replace(
        options,
        type_col=type_col,
        choice_col=_id_field(table, choice_col, "--choice-col") if need_choice else choice_col,
        assortment_col=assortment_col,
        offset_col=offset_field if options.offset_col is None else options.offset_col,
        feature_cols={name: path for name, path in paths.items() if path},
    )


def report_columns(given: ReaderOptions, found: ReaderOptions, *, need_choice: bool) -> None:
    """Say what was taken for what."""
    taken = {
        "the type": (given.type_col, found.type_col),
        "the assortment": (given.assortment_col, found.assortment_col),
        **{f"'{name}'": (name, path) for name, path in found.feature_cols.items()},
    }
    if need_choice:
        taken["the choice"] = given.choice_col, found.choice_col
        taken["the sampling offset"] = given.offset_col or "", found.offset_col or ""
    for role, (name, column) in taken.items():
        if column != name:
            logger.info("Took '%s' for %s.", column, role)


def report_unused(table: Table, options: ReaderOptions, used: Sequence[str]) -> None:
    """Name a column that may hold weights or times. Those change a fit, so only a flag makes them count."""
    free = [name for name in table.columns_found if name not in used]
    weights = columns_called(free, usual_names("weight"))
    if options.weight_col is None and weights and not table.has("weight"):
        warn_of_unused(table, weights[0], "weight", "--weight-col")
    times = columns_called(free, ROLES["time"].sure.split())
    if options.time_col is None and times and not table.has("time"):
        logger.info(
            "'%s' is not used. If it says when each row was observed, name it in --time-col.", times[0]
        )


def with_records_decoded(table: Table, assortment_col: str) -> Table:
    """Parse offers that are JSON text once, and not again for each field that is read."""
    root = assortment_col.partition(".")[0]
    if root == assortment_col or root not in table.frame.columns:
        return table
    with suppress(BadCell):  # reading a field reports it, with its place
        return table.with_frame(table.frame.with_columns(as_records(table.frame[root])))
    return table


def _holds_lists(column: pl.Series) -> bool:
    if column.dtype.is_nested():
        return True
    return (
        column.dtype in (pl.String, pl.Categorical) and column.cast(pl.String).str.contains(_LIST_MARKS).any()
    )


def _id_field(table: Table, name: str, flag: str) -> str:
    """The field with the item's id if the column holds records, and otherwise the column itself."""
    column = table.column(name)
    paths = {path.removeprefix(f"{column.name}."): path for path in field_paths(column)}
    if not paths:
        return name
    if fields := columns_called(paths, _ID_FIELDS):
        return paths[fields[0]]
    raise DataError(
        f"{table.name}: '{name}' holds records, with the fields {listed(list(paths), 10)}. Name the one that "
        "has the item's id, if it is not the first.",
        flags=[flag, next(iter(paths.values()))],
    )


def _beside(table: Table, assortment_col: str, name: str) -> str | None:
    """The field of this name in the records that the items come from, if there is one."""
    parent = assortment_col.rpartition(".")[0]
    while parent:
        if table.has(f"{parent}.{name}"):
            return f"{parent}.{name}"
        parent = parent.rpartition(".")[0]
    return None
