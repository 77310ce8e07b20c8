"""Telling a log from the tables that `prepare` makes one of, and saying what to run."""

import re
import shlex
from collections import Counter
from collections.abc import Sequence

from mmnl_cli.errors import DataError
from mmnl_cli.logs.options import LogOptions
from mmnl_cli.tables.column_names import USUAL_NAMES, guess_column
from mmnl_cli.tables.table import Table

_MODEL_COLUMNS = {"kind", "id", "intercept", "factors"}


def require_log(table: Table, options: LogOptions, *, need_choice: bool = True) -> None:
    """Fail unless the table has a log's columns, with the command that makes a log of it if we can tell."""
    if not table.has(options.assortment_col):
        if set(table.columns_found) >= _MODEL_COLUMNS:
            raise DataError(
                f"{table.name} is a model, or a table of one, where a log belongs. Check the order of the "
                "files; only the Parquet file that `fit` wrote works as a model."
            )
        advice = _advice(table)
        raise DataError(
            f"{table.name} has no column '{options.assortment_col}'. {table.list_columns()} {advice}"
        )
    table.column(options.assortment_col, flag="--assortment-col")
    table.column(options.type_col, flag="--type-col")
    if need_choice:
        table.column(options.choice_col, flag="--choice-col")


def _advice(table: Table) -> str:
    """Say which layout the table seems to have, and how to make a log of it."""
    columns = table.columns_found
    roles = {role for role in USUAL_NAMES if guess_column(columns, role)}
    if {"item", "chosen"} <= roles:
        command = _command(table, "long", needed=["case", "item", "chosen"], optional=["type"])
        return f"It has a row for each offer. Make a log of it:\n  {command}"
    pattern = _item_pattern(columns)
    if "choice" in roles and pattern:
        flag = "--available-col" if _suggests_availability(pattern) else "--feature"
        command = _command(table, "wide", needed=["choice"], optional=["type"], extra=[flag, pattern])
        return f"It has columns for each item. Make a log of it:\n  {command}"
    if "item" in roles and roles & {"time", "store", "quantity", "amount"}:
        optional = ["type", "store", "basket", "category", "quantity", "amount"]
        command = _command(table, "transactions", needed=["item", "time"], optional=optional)
        return f"It looks like till lines. Make a log of them:\n  {command}"
    return (
        "If it is a log, name the items on offer with --assortment-col. If not, make a log of it with "
        "mmnl prepare long, mmnl prepare wide or mmnl prepare transactions."
    )


def _command(
    table: Table, layout: str, *, needed: Sequence[str], optional: Sequence[str], extra: Sequence[str] = ()
) -> str:
    """Write the `prepare` command, with a flag for each role whose column has another name."""
    file = "-" if table.name == "standard input" else table.name
    words = ["mmnl", "prepare", layout, file]
    for role in [*needed, *optional]:
        column = guess_column(table.columns_found, role)
        if column is None and role in needed:
            column = "COLUMN"
        if column is not None and column != role:
            words += [f"--{role}-col", column]
    return shlex.join([*words, *extra, "-o", "log.parquet"])


def _item_pattern(columns: Sequence[str]) -> str | None:
    """Return the pattern that most columns follow, but one for availability before any other."""
    counts: Counter[str] = Counter()
    for column in columns:
        if match := re.fullmatch(r"(.+?)([._ ])(.+)", column):
            before, joint, after = match.groups()
            counts[before + joint + "{item}"] += 1
            counts["{item}" + joint + after] += 1

    def preference(pattern: str) -> tuple[bool, int, bool]:
        return _suggests_availability(pattern), counts[pattern], "price" in pattern

    shared = [pattern for pattern, count in counts.items() if count > 1]
    return max(shared, key=preference, default=None)


def _suggests_availability(pattern: str) -> bool:
    return "av" in pattern.lower()
