"""From events of one kind to a row for each item that they show or choose, as `attribution` takes them."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.preparation.events.clock import Clock
from mmnl_cli.preparation.events.columns import EventColumns
from mmnl_cli.preparation.events.items.columns import (
    chosen_column,
    is_marked,
    own_choice_column,
    shown_column,
)
from mmnl_cli.preparation.events.items.lists import (
    Items,
    find_separator,
    is_filled,
    read_items,
    read_marked_items,
    read_own_choices,
    separator_of_choices,
    ticked_items,
    without_placeholders,
)
from mmnl_cli.preparation.events.items.values import OfferValues
from mmnl_cli.preparation.events.options import EventOptions
from mmnl_cli.preparation.events.report import Findings
from mmnl_cli.preparation.events.row_cases import RowCases
from mmnl_cli.preparation.events.selection import Events, EventTable
from mmnl_cli.preparation.input_table import ONE_TYPE
from mmnl_cli.tables.table import Table

_CHOSEN_SAMPLE = 1000


@dataclass
class _Layout:
    """Where and how one file writes the items of one kind of event, as far as its batches have shown."""

    column: str
    marked: bool = False
    separator: str | None = None


class EventReader:
    """Reads the events of all batches alike, and counts what it leaves out in `findings`."""

    def __init__(self, options: EventOptions, findings: Findings, tables: Sequence[EventTable]) -> None:
        """`tables` has the table of choices, if there is one, and then the export."""
        export = tables[-1]
        self.clock = Clock()
        self.values = OfferValues(options, findings, has_offsets=export.has_offsets)
        self.row_cases = RowCases(keep_overlap="overlap" in options.keep)
        self._options = options
        self._findings = findings
        # Where choices have no type, only a case can tie them to an assortment.
        self._by_case_alone = export.columns.type is not None and tables[0].columns.type is None
        self._layouts: dict[tuple[str, str, str], _Layout] = {}
        self._shown_column = export.likely_items
        self._chosen_sample = pl.Series(dtype=pl.String)

    def read(self, events: Events) -> pl.DataFrame | None:
        """The rows, with a flag `chosen`, or None if the events name no item."""
        layout = self._layout(events)
        table = events.table
        if events.role == "both":  # an impression log's rows without items are other actions
            if layout is None:
                return None
            table = table.filter(is_filled(table.column(layout.column)))
        self._findings.events += len(table)
        if layout is None:
            self._findings.without_item += len(table)
            return None
        table, keys = self._keys(table, events.columns)
        if not len(table):
            return None
        if events.role == "chosen":
            return self._chosen(self._items(table, layout), keys)
        if events.role == "shown":
            return self._shown(table, layout.column, self._items(table, layout), keys)
        return self._shown_and_chosen(table, layout, keys, events.columns)

    def _layout(self, events: Events) -> _Layout | None:
        table = events.table
        kind = (table.name, events.role, events.name)
        if kind in self._layouts:
            return self._layouts[kind]
        if events.role == "chosen":
            column = chosen_column(table, self._options.choice_col, self._shown_column)
        else:
            column = shown_column(table, self._options.item_col)
        if column is None:
            return None
        is_apart = events.role == "chosen" and column != self._shown_column
        self._findings.took(column, "choice" if is_apart else "item")
        marked = events.role == "both" and is_marked(table, column, self._options.choice_col)
        self._layouts[kind] = _Layout(column, marked, self._options.item_separator)
        return self._layouts[kind]

    def _keys(self, table: Table, columns: EventColumns) -> tuple[Table, pl.DataFrame]:
        """The events that can be placed, and their `type`, `time` and `case`."""
        types = without_placeholders(table.ids(columns.type)) if columns.type else pl.lit(ONE_TYPE)
        times = self.clock.read(table, columns.time, columns.date) if columns.time else pl.lit(0.0)
        case_ids = without_placeholders(table.ids(columns.case)) if columns.case else pl.lit(None, pl.String)
        keys = table.files.to_frame("file").with_columns(type=types, time=times, case=case_ids)
        case = pl.col("case")
        keys = keys.select("type", "time", case=pl.when(case.is_not_null()).then(case.hash()))
        has_type = keys["type"].is_not_null()
        self._findings.without_type += len(keys) - int(has_type.sum())
        needed = "case" if columns.case and not columns.time else "time"
        unplaced = has_type & keys[needed].is_null()
        self._findings.screen(table, unplaced, f"'{columns.time or columns.case}' is empty")
        kept = has_type & ~unplaced
        return (table, keys) if kept.all() else (table.filter(kept), keys.filter(kept))

    def _items(self, table: Table, layout: _Layout) -> Items:
        layout.separator = layout.separator or find_separator(
            table.column(layout.column), self._chosen_sample
        )
        return read_items(table, layout.column, layout.separator)

    def _shown(self, table: Table, column: str, items: Items, keys: pl.DataFrame) -> pl.DataFrame:
        self._count_empty(items)
        rows = self._rows(items, keys).with_columns(*self.values.read(table, column, items), chosen=False)
        return rows.drop_nulls("item")

    def _chosen(self, items: Items, keys: pl.DataFrame) -> pl.DataFrame:
        self._count_empty(items)
        self._remember_chosen(items.ids)
        return self._rows(items, keys).with_columns(chosen=True).drop_nulls("item")

    def _shown_and_chosen(
        self, table: Table, layout: _Layout, keys: pl.DataFrame, columns: EventColumns
    ) -> pl.DataFrame:
        """Read rows that hold their own choice, as marks or in another column."""
        if layout.marked:
            items, choices = read_marked_items(table, layout.column)
        else:
            name = self._own_choice_column(table, layout.column)
            choices = read_own_choices(table, name)
            self._remember_chosen(choices.ids)
            items = self._items(table, layout)
            if separator := separator_of_choices(choices, items):
                choices = read_items(table, name, separator)
            choices = ticked_items(items, choices) or choices
        if items.are_lists:
            exact = self.clock.is_exact(keys["time"]) & (columns.type is not None)
            keys = self.row_cases.completed(table, keys, exact, items, choices)
        elif not (columns.time or columns.case):
            raise DataError(
                f"{table.name} does not say which rows belong together. Name the --case-col, or if a cell of "
                f"'{layout.column}' lists several items, the --item-separator."
            )
        shown = self._shown(table, layout.column, items, keys)
        chosen = self._rows(choices, keys)
        return pl.concat([shown, chosen.drop_nulls("item").with_columns(chosen=True)], how="diagonal")

    def _own_choice_column(self, table: Table, item_col: str) -> str:
        name = own_choice_column(table, self._options.choice_col, item_col)
        if name is None:
            raise DataError(
                f"{table.name} does not say which of the items in '{item_col}' was chosen. Name another "
                "event with --chosen, a table with --choices, or a column with --choice-col."
            )
        self._findings.took(name, "choice")
        return name

    def _rows(self, items: Items, keys: pl.DataFrame) -> pl.DataFrame:
        """Repeat each event's keys for its items, with the `visitor` that ties choices to assortments."""
        if self._by_case_alone:
            visitor = pl.coalesce("case", pl.col("type").hash())
        elif self._options.rows_hold_choices:
            visitor = pl.struct("type", "case").hash()
        else:
            visitor = pl.col("type").hash()
        return keys.with_columns(visitor=visitor)[items.rows].with_columns(item=items.ids)

    def _count_empty(self, items: Items) -> None:
        self._findings.without_item += int((~items.rows_with(items.ids.is_not_null())).sum())

    def _remember_chosen(self, ids: pl.Series) -> None:
        """Keep a sample of the chosen ids, which tell a list's punctuation from that within an id."""
        if len(self._chosen_sample) < _CHOSEN_SAMPLE:
            self._chosen_sample = pl.concat([self._chosen_sample, ids.drop_nulls().alias("")]).unique()
