"""The options of `prepare events`, and picking the events that show or choose items out of a table."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from typing import Annotated, Literal, NoReturn

from mmnl_cli.errors import DataError, MissingColumn
from mmnl_cli.logs.layouts import CHOSEN_EVENTS, SHOWN_EVENTS, event_flags
from mmnl_cli.logs.row_filter import RowFilter
from mmnl_cli.messages import listed
from mmnl_cli.options import Names
from mmnl_cli.preparation.clickstream.event_columns import (
    EventColumns,
    find_event_columns,
    likely_case_column,
    own_choice_column,
    shown_column,
)
from mmnl_cli.preparation.clickstream.item_lists import is_filled
from mmnl_cli.preparation.export import OFFSET, ExportOptions, export_batches
from mmnl_cli.tables.list_cells import has_marks
from mmnl_cli.tables.sources import TableInput, as_list, describe
from mmnl_cli.tables.table import Table

Action = Literal["shown", "chosen", "both"]  # what an event does with its items

_NAMES_LISTED = 20


@dataclass(frozen=True, kw_only=True)
class EventOptions(ExportOptions):
    """The options of `prepare events`. A column that is None is found by its name."""

    shown: Names = ()  # the names of the events that show items
    chosen: Names = ()
    choices: Annotated[TableInput | Sequence[TableInput], as_list] | None = None  # a table of chosen events
    within: str | float | timedelta = "30m"
    event_col: str | None = None
    item_col: str | None = None
    choice_col: str | None = None
    case_col: str | None = None
    position_col: str | None = None
    item_separator: str | None = None
    features: Names = ()

    @property
    def choice_sources(self) -> list[TableInput]:
        """The files of the table of chosen events, if there is one."""
        return [] if self.choices is None else as_list(self.choices)

    @property
    def rows_hold_choices(self) -> bool:
        """Whether every choice is in the row that shows its assortment, as in an impression log."""
        has_other_events = bool(self.shown) and not set(self.chosen) <= set(self.shown)
        has_mere_views = bool(self.chosen) and not set(self.shown) <= set(self.chosen)
        return not (self.choice_sources or has_other_events or has_mere_views)


@dataclass(frozen=True)
class Events:
    """A batch's events of one kind."""

    table: Table
    columns: EventColumns
    action: Action
    name: str  # empty where all rows are of one kind


class EventTable:
    """The export or the table of choices. Its first batch is read at once, to find the columns."""

    def __init__(
        self, sources: list[TableInput], options: EventOptions, shown_columns: EventColumns | None = None
    ) -> None:
        """Open the table. Given the export's columns as `shown_columns`, it is the table of choices."""
        self.name = describe(sources)
        self._options = options
        self._holds_choices = shown_columns is not None
        named = options.named_columns()
        names = [name for role, name in named.items() if role not in ("choice", "position")]
        roles = ["type", "time", "event", "item", "shown items"]
        table_options = options.for_side_tables() if self._holds_choices else options
        batches = export_batches(sources, table_options, names, roles, only=False)
        first = next(batches).screened(skip=True)  # a bad cell matters only in an event that is used
        event_names = [*options.shown, *options.chosen] or [*SHOWN_EVENTS, *CHOSEN_EVENTS]
        self.columns = find_event_columns(first, named, event_names, shown_columns)
        # Any kind of event may be the one that shows which part of a date is the day.
        if dates := self.columns.date or self.columns.time:
            with suppress(DataError):
                first.times(dates)
        self.has_offsets = first.has(OFFSET)
        self.has_weights = first.has("weight")
        self.column_list = first.list_columns()
        self.likely_case = None if self.columns.case else likely_case_column(first)
        self.likely_items = None if self._holds_choices else shown_column(first, options.item_col)
        self._batches = itertools.chain([first], batches)
        where = [pair for pair in options.where if not self._holds_choices or first.has(pair[0])]
        self._where = RowFilter(where)
        self._actions = self._event_actions(first)

    def events(self) -> Iterator[Events]:
        """Yield the events of each batch and kind, choices first. Raises DataError if a name never occurs."""
        event_col = self.columns.event or ""
        filters = {
            name: RowFilter([(event_col, name)], "--chosen" if action == "chosen" else "--shown")
            for name, action in self._actions.items()
            if name
        }
        for batch in self._batches:
            wanted = self._where.marks(batch)
            for name, action in self._actions.items():
                marks = wanted & filters[name].marks(batch) if name else wanted
                if marks.any():
                    yield Events(batch if marks.all() else batch.filter(marks), self.columns, action, name)
        for row_filter in [self._where, *filters.values()]:
            row_filter.conclude(self.name)

    def _event_actions(self, first: Table) -> dict[str, Action]:
        """Return the action of each event by its name. The empty name stands for all rows."""
        options = self._options
        if options.choice_sources:
            action: Action = "chosen" if self._holds_choices else "shown"
            names = options.chosen if self._holds_choices else options.shown
            return dict.fromkeys(names if names and self.columns.event else [""], action)
        if not (options.shown or options.chosen):
            if not _holds_own_choices(first, self.columns.event, options):
                self._ask_for_events(first)
            return {"": "both"}
        if self.columns.event is None:
            first.column("event", flag="--event-col")
        if options.rows_hold_choices:
            return dict.fromkeys(options.shown or options.chosen, "both")
        actions: dict[str, Action] = {name: "chosen" for name in options.chosen if name not in options.shown}
        return actions | {name: "both" if name in options.chosen else "shown" for name in options.shown}

    def _ask_for_events(self, first: Table) -> NoReturn:
        if self.columns.event is None:
            raise MissingColumn(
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
            flags=event_flags(sorted(names)),
        )


def _holds_own_choices(table: Table, event_col: str | None, options: EventOptions) -> bool:
    """Say whether the rows that show items also say which was chosen."""
    item_col = shown_column(table, options.item_col)
    if item_col is None:
        return False
    if options.choice_col or has_marks(table.column(item_col)):
        return True
    choice_col = own_choice_column(table, None, item_col)
    if choice_col is None or event_col is None:
        return choice_col is not None
    # Among events of several kinds, a view and the click that repeats its list are one assortment, not two.
    showing = table.filter(is_filled(table.column(item_col)))
    return showing.ids(event_col).n_unique() == 1 and is_filled(showing.column(choice_col)).any()
