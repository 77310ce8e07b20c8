"""Finding the columns of a stream of events, which may be fields inside records.

Who an event is of, when it happened and what it is called are the same columns in all events. The items are
not: a view may have a list of records, `properties.products`, where a click has one field,
`properties.product_id`. So the functions for items are given a table with the events of one kind.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.preparation.clickstream.attribution import LIST_KEYS
from mmnl_cli.preparation.clickstream.item_lists import is_called_a_list, is_filled, is_list
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.list_cells import has_marks
from mmnl_cli.tables.roles import NO_COLUMN, columns_called, holds, sure_columns, sure_names, usual_names
from mmnl_cli.tables.scalar_cells import is_among, is_text
from mmnl_cli.tables.table import Table

_SEGMENT_CALLS = ["track", "page", "screen", "identify", "group", "alias"]  # in Segment's own column `type`
_METARANK_LIST_IDS = {"ranking": "id", "interaction": "ranking"}  # by the name of the event
_ENDS_LIKE_A_TIME = re.compile(r"(?i:time|stamp|(^|[\s_])(ts|at))$|[a-z]At$")
_NAMES_A_DAY = re.compile(r"(date|day|dt)$", re.IGNORECASE)
_ITEM_IDS = ["item", "itemid", "productid", "sku"]
_ITEM_NAMES = sure_names("item", "content")
_CHOICE_NAMES = sure_names("choice", "chosen", "clicked items")
_POSITION_NAMES = [*sure_names("position"), "positions", "pos", "rank"]


@dataclass(frozen=True)
class EventColumns:
    """The name of each role's column in one table, or None where it has none."""

    type: str | None
    time: str | None
    date: str | None  # if `time` has only the time of day
    event: str | None
    case: str | None


def find_event_columns(
    table: Table, named: Mapping[str, str], event_names: Sequence[str], like: EventColumns | None = None
) -> EventColumns:
    """Find the columns by what the user has `named` for each role, or else by their names and values.

    For a table of choices, `like` has the shown events' columns. It may call any of them something else.
    """

    def given(role: str) -> str | None:
        name: str | None = getattr(like, role) if like else named.get(role)
        if not name or (like and not table.has(name)):
            return None
        table.column(name, flag=f"--{role}-col")
        return name

    event = given("event") or _event_column(table, event_names)
    type_ = time = None
    if named.get("type") != NO_COLUMN:
        type_ = given("type") or _type_column(table, event, event_names)
    if named.get("time") != NO_COLUMN:
        time = given("time") or _time_column(table, is_expected=like is not None)
    case = given("case") or ("case" if table.has("case") and "case" not in named else None)
    return EventColumns(type_, time, _date_column(table, time, is_named="time" in named), event, case)


def likely_case_column(table: Table) -> str | None:
    """Find a column that may number the assortments. It is only for advice: it may number each offer."""
    names = sure_names("case", "page view")
    return next(iter(_fields_called(_all_names(table), names)), None)


def _event_column(table: Table, event_names: Sequence[str]) -> str | None:
    """Find the column that holds any of the events' names, or else the one with a usual name."""
    names = _all_names(table)
    usual = _single_valued(table, _fields_called(names, usual_names("event")))
    for name in [*usual, *names] if event_names else []:
        column = table.column(name)
        may_name_events = is_text(column) or name in usual
        if may_name_events and is_among(column.unique().cast(pl.String), event_names).any():
            return name
    return next(iter(usual), None)


def _type_column(table: Table, event: str | None, event_names: Sequence[str]) -> str | None:
    """Find the visitor's id. Of several, it is the one that most events have, since some have no user id."""
    if table.has("type") and not _type_is_kind_of_event(table, event, event_names):
        return "type"
    names = [name for name in sure_names("type", "visitor") if name != "type"]
    candidates = (
        columns_called(_all_names(table), names)
        or _fields_called(table.nested_names(), names)
        or sure_columns(table, "session")
    )
    return min(_single_valued(table, candidates), key=lambda name: table.ids(name).null_count(), default=None)


def _type_is_kind_of_event(table: Table, event: str | None, event_names: Sequence[str]) -> bool:
    """Say whether `type` holds Segment's calls, or is like Metarank's, which only clicks have."""
    types = table.ids("type")
    if name_key(event or "") == "type" or (types.count() and types.is_in(_SEGMENT_CALLS).all()):
        return True
    events = table.ids(event) if event else types.clear(len(types))
    used = events.filter(is_among(events, event_names))
    return types.count() > 0 and not used.is_in(events.filter(types.is_not_null()).implode()).all()


def _time_column(table: Table, is_expected: bool) -> str | None:
    """Find the time. An instant is worth more than a date, even under an unusual name such as `clicked_at`.

    Small numbers under such a name may be durations, and count only if a time `is_expected`.
    """
    usual = sure_columns(table, "time")
    exact = [name for name in usual if not _NAMES_A_DAY.search(name)]
    if exact:
        return exact[0]
    unusual = [
        name
        for name in _single_valued(table, filter(_ENDS_LIKE_A_TIME.search, _all_names(table)))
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


def _date_column(table: Table, time: str | None, *, is_named: bool) -> str | None:
    """Find the column with the date, if the one with the time has only a clock's."""
    dates = [name for name in sure_columns(table, "time", [time]) if _NAMES_A_DAY.search(name)]
    if not (time and dates):
        return None
    column = table.column(time)
    if column.dtype != pl.Time and not holds(column, "clock times"):
        return None
    if column.cast(pl.String).str.contains(":").any():
        return dates[0]
    if is_named:
        return None
    raise DataError(
        f"{table.name}: '{time}' may be a time of day on the date in '{dates[0]}'. If so, write it like "
        f"14:05:30. If it counts on from one day to the next, say so with --time-col {time}."
    )


# The columns of one kind of event


def shown_column(table: Table, named: str | None) -> str | None:
    """Find the column with the items that the rows show, or None if they show none."""
    if named:
        table.column(named, flag="--item-col")
    names = _all_names(table)
    if named and name_key(named) in _CHOICE_NAMES and _first_filled(table, _list_columns(table, names)):
        named = None  # it names the item that was chosen from the list
    marked = (name for name in table.frame.columns if has_marks(table.frame[name].drop_nulls().head(100)))
    return (
        _first_filled(table, _ids_within(named, names))
        or _first_filled(table, _list_columns(table, names))
        or _first_filled(table, _fields_called(names, _ITEM_NAMES))
        or next(marked, None)
    )


def chosen_column(table: Table, named: str | None, item_col: str | None) -> str | None:
    """Find the column with the items that the rows choose. `item_col` is that of shown items, if known."""
    names = _all_names(table)
    if named and table.has(named):
        return next(iter(_ids_within(named, names)))
    same_id = _fields_called(names, [name_key(field_name(item_col))]) if item_col else []
    candidates = [
        *_fields_called(names, ["reference", "clickeditem", "chosenitem", "selecteditem"]),
        *(name for name in same_id if name != item_col and name_key(field_name(name)) != "id"),
        *(name for name in _fields_called(names, _ITEM_NAMES) if not is_list(table.column(name))),
        *_ids_within(item_col, names),
        *_list_columns(table, names),
        *_fields_called(names, [*_ITEM_NAMES, *_CHOICE_NAMES]),
    ]
    own = _first_filled(table, _ids_within(item_col, names))
    is_single = own is not None and not is_called_a_list(own) and not is_list(table.column(own))
    return own if is_single else _first_filled(table, candidates)


def own_choice_column(table: Table, named: str | None, item_col: str) -> str | None:
    """Find the column in which rows that show items also say which was chosen, if there is one."""
    if named:
        table.column(named, flag="--choice-col")
        return named
    names = [name for name in _all_names(table) if name_key(name) != name_key(item_col)]
    candidates = _fields_called(names, _CHOICE_NAMES)
    if is_called_a_list(item_col):
        candidates += _fields_called(names, _ITEM_IDS)
    return next(iter(candidates), None)


def is_marked(table: Table, item_col: str, choice_col: str | None) -> bool:
    """Say whether the -0 and -1 that end the items are marks. They are not if choices end so too."""
    if choice_col or not has_marks(table.column(item_col)):
        return False
    choice_col = own_choice_column(table, None, item_col)
    choices = table.column(choice_col) if choice_col else pl.Series()
    return not (choices.dtype == pl.String and choices.str.contains(r"[-:][01]$").any())


def position_column(table: Table, named: str | None, item_col: str) -> str | None:
    """Find the column that says where each item stood, if there is one."""
    if named:
        return value_column(table, named, item_col, "--position-col")
    # Outside a record, `index` is likelier to number the rows.
    names = [*usual_names("position"), *_POSITION_NAMES] if "." in item_col else _POSITION_NAMES
    return next(iter(_fields_called(_sibling_fields(item_col, _all_names(table)), names)), None)


def list_columns(table: Table, item_col: str, event: str) -> dict[str, str]:
    """Find the columns that tell which of a page's lists an item is in, by the roles in `LIST_KEYS`."""
    names = _all_names(table)
    found = {}
    for role in LIST_KEYS:
        called = _fields_called(names, sure_names(role))
        candidates = [*_sibling_fields(item_col, called), *_single_valued(table, called)]
        if role == "list id" and event in _METARANK_LIST_IDS:
            candidates.append(_METARANK_LIST_IDS[event])
        if column := _first_filled(table, candidates):
            found[role] = column
    return found


def value_column(table: Table, name: str, item_col: str, flag: str) -> str:
    """Find the column that a name such as `price` means: the field beside the item's, or a column."""
    names = _all_names(table)
    key = name_key(name)
    candidates = [
        *_fields_called(_sibling_fields(item_col, names), [key]),
        *filter(table.has, [name]),
        *_fields_called(names, [key, f"{key}s"]),
    ]
    if not candidates:
        table.column(name, flag=flag)
    return _first_filled(table, candidates) or candidates[0]


def _sibling_fields(item_col: str, names: Iterable[str]) -> list[str]:
    """Find the fields of the record that has the item, or the columns if it is in none."""
    record = name_key(item_col.rpartition(".")[0])
    return [name for name in names if name_key(name.rpartition(".")[0]) == record]


def _ids_within(column: str | None, names: list[str]) -> list[str]:
    """Find the fields of a column of records that may be the item's id; or any other column itself."""
    if not column:
        return []
    fields = [name for name in names if name_key(name).startswith(f"{name_key(column)}.")]
    return _fields_called(fields, [*_ITEM_IDS, "id", *_ITEM_NAMES]) or [column]


def _list_columns(table: Table, names: list[str]) -> list[str]:
    """Find the columns that are called like a list of items, and the ids in lists of records."""
    lists = _fields_called(names, sure_names("shown items"))
    records = dict.fromkeys(name.rpartition(".")[0] for name in names if "." in name)
    for record in records:
        ids = [name for name in _ids_within(record, names) if name.rpartition(".")[0] == record]
        is_of_items = any(word in field_name(record).lower() for word in ("item", "product", "impression"))
        lists += [
            name for name in ids if is_list(table.column(name)) and (is_of_items or field_name(name) != "id")
        ]
    return lists


# Columns and fields, by name


def field_name(name: str) -> str:
    """Return a field's own name: `price` for `items.price`."""
    return name.rpartition(".")[2]


def _all_names(table: Table) -> list[str]:
    """List the columns that hold no records, and then the fields of the others."""
    nested = table.nested_names()
    outer = [name for name in table.frame.columns if not any(path.startswith(f"{name}.") for path in nested)]
    return [*outer, *nested]


def _fields_called(names: Iterable[str], wanted: Sequence[str]) -> list[str]:
    """Find the columns and fields that have one of the wanted names, in the order of those."""
    names = list(names)
    own_names = columns_called(map(field_name, names), wanted)
    return [name for own_name in own_names for name in names if field_name(name) == own_name]


def _single_valued(table: Table, names: Iterable[str]) -> list[str]:
    return [name for name in names if not table.column(name).dtype.is_nested()]


def _first_filled(table: Table, names: Iterable[str]) -> str | None:
    """Find the first of the columns that has any value."""
    return next((name for name in names if table.has(name) and is_filled(table.column(name)).any()), None)
