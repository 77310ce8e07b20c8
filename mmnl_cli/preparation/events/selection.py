"""Picking the events that show or choose items out of a table's batches."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal, NoReturn

from mmnl_cli.errors import DataError
from mmnl_cli.logs.row_filter import RowFilter
from mmnl_cli.messages import listed
from mmnl_cli.preparation.events import recognition
from mmnl_cli.preparation.events.columns import EventColumns, find_columns, likely_case_column
from mmnl_cli.preparation.events.items.columns import shown_column
from mmnl_cli.preparation.events.items.lists import LIST_NAMES
from mmnl_cli.preparation.events.items.values import OFFSETS
from mmnl_cli.preparation.events.options import EventOptions
from mmnl_cli.tables.reading import read_batches
from mmnl_cli.tables.roles import usual_names
from mmnl_cli.tables.sources import TableInput, describe
from mmnl_cli.tables.table import Table

Role = Literal["shown", "chosen", "both"]

_BATCH_VALUES = 1_000_000
_NAMES_LISTED = 20


@dataclass(frozen=True)
class Events:
    """A batch's events of one kind."""

    table: Table
    columns: EventColumns
    role: Role
    name: str  # empty where all rows are of one kind


class EventTable:
    """The export or the table of choices. Its first batch is read at once, to find the columns."""

    def __init__(
        self, sources: Sequence[TableInput], options: EventOptions, shown_columns: EventColumns | None = None
    ) -> None:
        """`shown_columns`, those of the export, makes this the table of choices."""
        self.name = describe(list(sources))
        self._options = options
        self._holds_choices = shown_columns is not None
        named = [options.type_col, options.time_col, options.event_col, options.item_col, options.case_col]
        expect = [*filter(None, named), *usual_names("type", "time", "event", "item"), *LIST_NAMES]
        table_options = options.for_side_tables() if self._holds_choices else options
        batches = read_batches(sources, table_options, expect=expect, values=_BATCH_VALUES)
        first = next(batches)
        event_names = [*options.shown, *options.chosen] or recognition.usual_event_names()
        self.columns = find_columns(first, options, event_names, shown_columns)
        # Any kind of event may be the one that shows which part of a date is the day.
        if dates := self.columns.date or self.columns.time:
            with suppress(DataError):  # a bad time matters only in an event that is used
                first.times(dates)
        self.has_offsets = first.has(OFFSETS)
        self.has_weights = first.has("weight")
        self.column_list = first.list_columns()
        self.likely_case = None if self.columns.case else likely_case_column(first)
        self.likely_items = None if self._holds_choices else shown_column(first, options.item_col)
        self._batches = itertools.chain([first], batches)
        where = [pair for pair in options.where if not self._holds_choices or first.has(pair[0])]
        self._where = RowFilter(where)
        self._roles = self._event_roles(first)

    def events(self) -> Iterator[Events]:
        """Yield the events of each batch and kind, choices first. Raises DataError if a name never occurs."""
        event_col = self.columns.event or ""
        filters = {
            name: RowFilter([(event_col, name)], "--chosen" if role == "chosen" else "--shown")
            for name, role in self._roles.items()
            if name
        }
        for batch in self._batches:
            wanted = self._where.marks(batch)
            for name, role in self._roles.items():
                marks = wanted & filters[name].marks(batch) if name else wanted
                if marks.any():
                    yield Events(batch if marks.all() else batch.filter(marks), self.columns, role, name)
        for row_filter in [self._where, *filters.values()]:
            row_filter.conclude(self.name)

    def _event_roles(self, first: Table) -> dict[str, Role]:
        """The role of each event by its name. The empty name stands for all rows."""
        options = self._options
        if options.choices:
            role: Role = "chosen" if self._holds_choices else "shown"
            names = options.chosen if self._holds_choices else options.shown
            return dict.fromkeys(names if names and self.columns.event else [""], role)
        if not (options.shown or options.chosen):
            if not recognition.holds_own_choices(first, self.columns.event, options):
                self._ask_for_events(first)
            return {"": "both"}
        if self.columns.event is None:
            first.column("event", flag="--event-col")
        if options.rows_hold_choices:
            return dict.fromkeys(options.shown or options.chosen, "both")
        roles: dict[str, Role] = {name: "chosen" for name in options.chosen if name not in options.shown}
        return roles | {name: "both" if name in options.chosen else "shown" for name in options.shown}

    def _ask_for_events(self, first: Table) -> NoReturn:
        if self.columns.event is None:
            raise DataError(
                f"{self.name} does not say what was chosen. {first.list_columns()} Name the chosen item's "
                "column with --choice-col, a table of clicks with --choices, or the events with --event-col, "
                "--shown and --chosen. If the file has no header, name its columns with --columns."
            )
        names: set[str] = set()
        for batch in self._batches:
            names.update(batch.ids(self.columns.event).drop_nulls().unique())
        found = listed(sorted(names), _NAMES_LISTED) if names else "nothing"
        raise DataError(
            f"{self.name}: say which events are --shown and which are --chosen. '{self.columns.event}' holds "
            f"{found}.",
            flags=recognition.flags_for(sorted(names)),
        )
