"""The columns that say who an event is of, when it happened and what it is called."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.preparation.events.options import EventOptions
from mmnl_cli.tables.cells.scalars import is_among
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.roles import NO_COLUMN, ROLES, columns_called, holds, sure_columns, usual_names
from mmnl_cli.tables.table import Table

_SEGMENT_CALLS = ["track", "page", "screen", "identify", "group", "alias"]  # Segment's own column `type`
_TRACKERS_IDS = ["uid", "visitor", "distinctid", "deviceid"]
_ENDS_LIKE_A_TIME = re.compile(r"(?i:time|stamp|(^|[\s_])(ts|at))$|[a-z]At$")
_NAMES_A_DAY = re.compile(r"(date|day|dt)$", re.IGNORECASE)


@dataclass(frozen=True)
class EventColumns:
    """The name of each role's column in one table, or None where it has none."""

    type: str | None
    time: str | None
    date: str | None  # if `time` has only the time of day
    event: str | None
    case: str | None


def find_columns(
    table: Table, options: EventOptions, event_names: Sequence[str], like: EventColumns | None = None
) -> EventColumns:
    """Find the columns by the flags, or else by their names and values.

    For a table of choices, `like` has the shown events' columns. It may spell any of them in another way.
    """

    def named(role: str) -> str | None:
        if like is not None:
            name: str | None = getattr(like, role)
            return name if name and table.has(name) else None
        name = getattr(options, f"{role}_col")
        if name:
            table.column(name, flag=f"--{role}-col")
        return name

    event = named("event") or find_event_column(table, event_names)
    type_ = None if options.type_col == NO_COLUMN else named("type") or _type_column(table, event)
    time = None if options.time_col == NO_COLUMN else named("time") or _time_column(table, like is not None)
    case = named("case") or ("case" if table.has("case") and options.case_col is None else None)
    return EventColumns(type_, time, _date_column(table, time, options), event, case)


def all_names(table: Table) -> list[str]:
    """The names of the columns that hold no records, and then those of the fields of the others."""
    nested = table.nested_names()
    outer = [name for name in table.frame.columns if not any(path.startswith(f"{name}.") for path in nested)]
    return [*outer, *nested]


def last_part(name: str) -> str:
    """A field's own name: `price` for `items.price`."""
    return name.rpartition(".")[2]


def fields_called(names: Iterable[str], wanted: Sequence[str]) -> list[str]:
    """The columns and fields that have one of the wanted names, in the order of those."""
    names = list(names)
    own_names = columns_called(map(last_part, names), wanted)
    return [name for own_name in own_names for name in names if last_part(name) == own_name]


def find_event_column(table: Table, event_names: Sequence[str]) -> str | None:
    """The column that holds any of the events' names, or else the one with a usual name."""
    names = all_names(table)
    usual = _single_valued(table, fields_called(names, [*usual_names("event"), "actiontype"]))
    for name in [*usual, *names] if event_names else []:
        column = table.column(name)
        is_text = column.dtype in (pl.String, pl.Categorical, pl.Enum)
        if (is_text or name in usual) and is_among(column.unique().cast(pl.String), event_names).any():
            return name
    return next(iter(usual), None)


def likely_case_column(table: Table) -> str | None:
    """A column that may number the assortments. It is only for advice: it may number each offer."""
    names = [*ROLES["case"].sure.split(), "pageviewid", "pageid", "viewid", "displayid", "slateid", "queryid"]
    return next(iter(fields_called(all_names(table), names)), None)


def _type_column(table: Table, event: str | None) -> str | None:
    """Of several ids, take the one that most events have: visitors who are not signed in have no user id."""
    if table.has("type") and name_key(event or "") != "type":
        kinds = table.ids("type").drop_nulls()
        if kinds.is_empty() or not kinds.is_in(_SEGMENT_CALLS).all():
            return "type"
    names = [name for name in ROLES["type"].sure.split() if name != "type"] + _TRACKERS_IDS
    candidates = (
        columns_called(all_names(table), names)
        or fields_called(table.nested_names(), names)
        or sure_columns(table, "session")
    )
    return min(_single_valued(table, candidates), key=lambda name: table.ids(name).null_count(), default=None)


def _time_column(table: Table, is_expected: bool) -> str | None:
    """An instant is worth more than a date, even under an unusual name such as `clicked_at`.

    Small numbers under such a name may be durations, and count only if a time `is_expected`.
    """
    usual = sure_columns(table, "time")
    exact = [name for name in usual if not _NAMES_A_DAY.search(name)]
    if exact:
        return exact[0]
    unusual = [
        name
        for name in _single_valued(table, filter(_ENDS_LIKE_A_TIME.search, all_names(table)))
        if holds(table.column(name), "times")
        and ((is_expected and not usual) or not holds(table.column(name), "clock times"))
    ]
    if len(unusual) > 1:
        raise DataError(
            f"{table.name} has several columns that may be the time: {', '.join(unusual)}.",
            flags=["--time-col", unusual[0]],
        )
    counters = columns_called(table.frame.columns, ["ts", "t"])
    return next(iter([*unusual, *sure_columns(table, "clock"), *usual, *counters]), None)


def _date_column(table: Table, time: str | None, options: EventOptions) -> str | None:
    """The column with the date, if the one with the time has only a clock's."""
    dates = [name for name in sure_columns(table, "time", [time]) if _NAMES_A_DAY.search(name)]
    if not (time and dates):
        return None
    column = table.column(time)
    if column.dtype != pl.Time and not holds(column, "clock times"):
        return None
    if column.cast(pl.String).str.contains(":").any():
        return dates[0]
    if options.time_col:
        return None
    raise DataError(
        f"{table.name}: '{time}' may be a time of day on the date in '{dates[0]}'. If so, write it like "
        f"14:05:30. If it counts on from one day to the next, say so with --time-col {time}."
    )


def _single_valued(table: Table, names: Iterable[str]) -> list[str]:
    return [name for name in names if not table.column(name).dtype.is_nested()]
