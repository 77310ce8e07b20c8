"""Finding the column that has a role, by its name and its values."""

import logging
import shlex
from collections.abc import Collection

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.tables.cells.basics import BadCell, trimmed
from mmnl_cli.tables.cells.numbers import is_missing, parse_flags
from mmnl_cli.tables.cells.times import looks_like_times
from mmnl_cli.tables.column_names import ROLES, Values, columns_called
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.table import Table

logger = logging.getLogger(__name__)

NO_COLUMN = ""  # the name with which the user says that no column has the role

_SAMPLE = 1000  # values of a column that are held to its role
_NUMBER = r"^[^\d\p{L}]*(\p{L}{1,3}[^\d\p{L}]*)?\d[\d\s.,'’]*([eE][+-]?\d+)?[^\d]{0,5}$"  # with any currency
_CLOCK = r"(?i)^(\d{1,6}(\.0)?|\d\d?[:.]\d\d([:.]\d\d([.,]\d+)?)?\s*([ap]\.?m\.?)?)$"


def find_column(
    table: Table,
    role: str,
    named: str | None = None,
    *,
    required: bool = False,
    taken: Collection[str | None] = (),
    flag: str | None = None,
    assume: bool = True,
) -> str | None:
    """The name of the table's column that has the role, or None if none has.

    It is the one that the user `named`; or else the one called as the role is; or else one whose name and
    values leave no doubt, which the summary then reports. A column that may have the role gets a warning, or
    if the role is `required` an error, with the flag that settles it.

    Args:
        table: Read whole, or with the role's `column_names.usual_names` expected.
        role: A key of `column_names.ROLES`.
        named: The flag's value. `NO_COLUMN` says that there is none.
        required: Whether to raise DataError rather than return None.
        taken: Columns that have other uses.
        flag: The flag that names the column, if it is not --ROLE-col. Empty if there is no such flag.
        assume: False to take only the role's own name, and treat all others as in doubt.
    """
    flag = f"--{role}-col" if flag is None else flag
    if named == NO_COLUMN and not required:
        return None
    if named is not None:
        table.column(named, flag=flag)
        return named
    if table.has(role):
        return role
    sure = sure_columns(table, role, taken)
    if sure and assume:
        logger.info("Took '%s' for the %s.", sure[0], role)
        return sure[0]
    doubtful = next(iter(sure or possible_columns(table, role, taken)), None)
    if required and doubtful and flag:
        raise DataError(
            f"{table.name} has no column '{role}'. {table.list_columns()} It may be '{doubtful}'.",
            flags=[flag, doubtful],
        )
    if required:
        table.column(role, flag=flag)
    if doubtful:
        warn_of_unused(table, doubtful, role, flag)
    return None


def sure_columns(table: Table, role: str, taken: Collection[str | None] = ()) -> list[str]:
    """The columns whose names mean the role and whose values fit it, likeliest first."""
    return _fitting(table, role, ROLES[role].sure, taken)


def possible_columns(table: Table, role: str, taken: Collection[str | None] = ()) -> list[str]:
    """The columns whose values fit the role, but whose names may mean something else."""
    return _fitting(table, role, ROLES[role].possible, taken)


def warn_of_unused(table: Table, column: str, role: str, flag: str) -> None:
    """Say that a column which may have the role is not used, and how to settle it."""
    fix = f"If it is, rename it to '{role}'."
    if flag:
        fix = f"If it is, add {flag} {shlex.quote(column)}; if not, add {flag} ''."
    logger.warning("%s: '%s' is not used, but may be the %s. %s", table.name, column, role, fix)


def _fitting(table: Table, role: str, names: str, taken: Collection[str | None]) -> list[str]:
    used = {name_key(name) for name in taken if name}
    free = [column for column in table.frame.columns if name_key(column) not in used]
    called = columns_called(free, names.split())
    values = ROLES[role].values
    # A column that cannot be read keeps its place, so that its fault is reported.
    return [column for column in called if column in table.faults or holds(table.frame[column], values)]


def holds(column: pl.Series, values: Values) -> bool:
    """Whether most of the column's first values are of this kind. An empty column holds nothing.

    A few that are not do not change what the column is for, and are reported when it is read.
    """
    sample = column.drop_nulls().head(_SAMPLE)
    if sample.dtype.is_nested() or values == "anything":
        return len(sample) > 0 and values in ("ids", "anything")
    try:
        text = trimmed(sample).drop_nulls()
    except BadCell:
        return False
    if values == "ids":
        return len(text) > 0
    text = text.filter(~is_missing(text))
    if text.is_empty():
        return False
    if values == "times":
        return looks_like_times(text)
    if values == "flags":
        return _are_flags(text)
    pattern = _NUMBER if values == "numbers" else _CLOCK
    return 2 * int(text.str.contains(pattern).sum()) > len(text)


def _are_flags(text: pl.Series) -> bool:
    try:
        parse_flags(text)
    except BadCell:
        return False
    return True
