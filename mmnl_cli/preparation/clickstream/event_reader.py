"""From events of one kind to a row for each item that they show or choose, as `attribution` takes them."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field

import polars as pl

from mmnl_cli.errors import DataError, MissingColumn
from mmnl_cli.logs.bad_rows import RowScreen
from mmnl_cli.logs.overlap import repeats_among
from mmnl_cli.preparation.clickstream.event_columns import (
    EventColumns,
    chosen_column,
    field_name,
    is_marked,
    list_columns,
    own_choice_column,
    position_column,
    shown_column,
    value_column,
)
from mmnl_cli.preparation.clickstream.event_tables import EventOptions, Events, EventTable
from mmnl_cli.preparation.clickstream.event_times import EventClock
from mmnl_cli.preparation.clickstream.item_lists import (
    ItemLists,
    find_separator,
    flagged_items,
    holds_lists,
    is_filled,
    is_list,
    parallel_values,
    read_items,
    read_marked_items,
    read_own_choices,
    separator_of_choices,
)
from mmnl_cli.preparation.export import OFFSET, ONE_TYPE, base_feature, check_feature_names, feature_column
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.roles import NO_COLUMN
from mmnl_cli.tables.scalar_cells import first, is_missing, parse_levels, without_placeholders
from mmnl_cli.tables.table import Table

logger = logging.getLogger(__name__)

_CHOSEN_SAMPLE = 1000


@dataclass
class ReadingNotes:
    """What reading has found so far."""

    screen: RowScreen
    events: int = 0  # that show or choose items
    without_type: int = 0
    without_item: int = 0
    columns: dict[tuple[str, str], None] = field(default_factory=dict)  # (column, role), in order

    def took(self, column: str | None, role: str) -> None:
        """Note what a column was taken for, unless its name says so."""
        if column and name_key(column) != role:
            self.columns[column, role] = None

    def count_empty(self, items: ItemLists) -> None:
        """Count the events that name no item."""
        self.without_item += int((~items.rows_with(items.values.is_not_null())).sum())


@dataclass
class _ItemFormat:
    """Where and how one file writes the items of one kind of event, as far as its batches have shown."""

    column: str
    marked: bool = False
    separator: str | None = None


class EventReader:
    """Reads the events of all batches alike, and counts what it leaves out in `notes`."""

    def __init__(self, options: EventOptions, notes: ReadingNotes, tables: Sequence[EventTable]) -> None:
        """Start reading. `tables` has the table of choices, if there is one, and then the export."""
        export = tables[-1]
        self.clock = EventClock()
        self.values = _OfferValues(options, notes, has_offsets=export.has_offsets)
        self.row_cases = _RowCases(keep_overlap="overlap" in options.keep)
        self._options = options
        self._notes = notes
        # Where choices have no type, only a case can tie them to an assortment.
        self._by_case_alone = export.columns.type is not None and tables[0].columns.type is None
        self._formats: dict[tuple[str, str, str], _ItemFormat] = {}
        self._shown_column = export.likely_items
        self._chosen_sample = pl.Series(dtype=pl.String)

    def read(self, events: Events) -> pl.DataFrame | None:
        """Return the rows, with a flag `chosen`, or None if the events name no item."""
        item_format = self._format(events)
        table = events.table.screened(skip=self._notes.screen.are_skipped)
        if events.action == "both":  # an impression log's rows without items are other actions
            if item_format is None:
                return None
            table = table.filter(is_filled(table.column(item_format.column)))
        self._notes.events += len(table)
        if item_format is None:
            self._notes.without_item += len(table)
            return None
        table, keys = self._keys(table, events.columns)
        if not len(table):
            return None
        if events.action == "both":
            return self._shown_and_chosen(table, item_format, keys, events.columns)
        items = self._items(table, item_format)
        self._notes.count_empty(items)
        if events.action == "shown":
            rows = self._shown(table, item_format.column, items, keys)
        else:
            self._remember_chosen(items.values)
            rows = self._rows(items, keys).with_columns(chosen=True)
        if self._options.case_col is None:
            lists = list_columns(table, item_format.column, events.name)
            rows = rows.with_columns(**{role: _list_keys(table, name, items) for role, name in lists.items()})
        return rows.drop_nulls("item")

    def _format(self, events: Events) -> _ItemFormat | None:
        table = events.table
        kind = (table.name, events.action, events.name)
        if kind in self._formats:
            return self._formats[kind]
        if events.action == "chosen":
            column = chosen_column(table, self._options.choice_col, self._shown_column)
        else:
            column = shown_column(table, self._options.item_col)
        if column is None:
            return None
        is_apart = events.action == "chosen" and column != self._shown_column
        self._notes.took(column, "choice" if is_apart else "item")
        marked = events.action == "both" and is_marked(table, column, self._options.choice_col)
        self._formats[kind] = _ItemFormat(column, marked, self._options.item_separator)
        return self._formats[kind]

    def _keys(self, table: Table, columns: EventColumns) -> tuple[Table, pl.DataFrame]:
        """Return the events that can be placed, and their `type`, `time` and `case`."""
        types = without_placeholders(table.ids(columns.type)) if columns.type else pl.lit(ONE_TYPE)
        times = self.clock.read(table, columns.time, columns.date) if columns.time else pl.lit(0.0)
        case_ids = without_placeholders(table.ids(columns.case)) if columns.case else pl.lit(None, pl.String)
        keys = table.files.to_frame("file").with_columns(type=types, time=times, case=case_ids)
        keys = keys.select("type", "time", case=_hashed(pl.col("case")))
        is_readable = ~self._notes.screen.check_cells(table, table.unreadable())
        has_type = keys["type"].is_not_null() & is_readable
        self._notes.without_type += int((is_readable & ~has_type).sum())
        needed = "case" if columns.case and not columns.time else "time"
        unplaced = has_type & keys[needed].is_null()
        self._notes.screen.check(table, unplaced, f"'{columns.time or columns.case}' is empty")
        kept = has_type & ~unplaced
        return (table, keys) if kept.all() else (table.filter(kept), keys.filter(kept))

    def _items(self, table: Table, item_format: _ItemFormat) -> ItemLists:
        item_format.separator = item_format.separator or find_separator(
            table.column(item_format.column), self._chosen_sample
        )
        return read_items(table, item_format.column, item_format.separator)

    def _shown(self, table: Table, column: str, items: ItemLists, keys: pl.DataFrame) -> pl.DataFrame:
        return self._rows(items, keys).with_columns(*self.values.read(table, column, items), chosen=False)

    def _shown_and_chosen(
        self, table: Table, item_format: _ItemFormat, keys: pl.DataFrame, columns: EventColumns
    ) -> pl.DataFrame:
        """Read rows that hold their own choice, as marks or in another column."""
        if item_format.marked:
            items, choices = read_marked_items(table, item_format.column, self._notes.screen)
        else:
            name = self._own_choice_column(table, item_format.column)
            choices = read_own_choices(table, name)
            self._remember_chosen(choices.values)
            items = self._items(table, item_format)
            if separator := separator_of_choices(choices, items):
                choices = read_items(table, name, separator)
            choices = flagged_items(items, choices) or choices
        if items.are_lists:
            exact = self.clock.is_exact(keys["time"]) & (columns.type is not None)
            keys = self.row_cases.completed(table, keys, exact, items, choices)
        elif not (columns.time or columns.case):
            raise MissingColumn(
                f"{table.name} does not say which rows belong together. Name the --case-col, or if a cell of "
                f"'{item_format.column}' lists several items, the --item-separator."
            )
        self._notes.count_empty(items)
        shown = self._shown(table, item_format.column, items, keys)
        chosen = self._rows(choices, keys).with_columns(chosen=True)
        return pl.concat([shown, chosen], how="diagonal").drop_nulls("item")

    def _own_choice_column(self, table: Table, item_col: str) -> str:
        name = own_choice_column(table, self._options.choice_col, item_col)
        if name is None:
            raise DataError(
                f"{table.name} does not say which of the items in '{item_col}' was chosen. Name another "
                "event with --chosen, a table with --choices, or a column with --choice-col."
            )
        self._notes.took(name, "choice")
        return name

    def _rows(self, items: ItemLists, keys: pl.DataFrame) -> pl.DataFrame:
        """Repeat each event's keys for its items, with the `visitor` that ties choices to assortments."""
        if self._by_case_alone:
            visitor = pl.coalesce("case", pl.col("type").hash())
        elif self._options.rows_hold_choices:
            visitor = pl.struct("type", "case").hash()
        else:
            visitor = pl.col("type").hash()
        return keys.with_columns(visitor=visitor)[items.rows].with_columns(item=items.values)

    def _remember_chosen(self, ids: pl.Series) -> None:
        """Keep a sample of the chosen ids, which tell a list's punctuation from that within an id."""
        if len(self._chosen_sample) < _CHOSEN_SAMPLE:
            self._chosen_sample = pl.concat([self._chosen_sample, ids.drop_nulls().alias("")]).unique()


def _list_keys(table: Table, name: str, items: ItemLists) -> pl.Expr:
    """Return for each item a hash of the column that says which of a page's lists it is in."""
    column = table.column(name)
    ids = parallel_values(table, name, items) if is_list(column) else column.gather(items.rows)
    return _hashed(pl.lit(without_placeholders(table.as_ids(ids))))


def _hashed(ids: pl.Expr) -> pl.Expr:
    return pl.when(ids.is_not_null()).then(ids.hash())


class _OfferValues:
    """Reads the values of shown items alike in all batches. Features get the names of `feature_column`."""

    def __init__(self, options: EventOptions, notes: ReadingNotes, *, has_offsets: bool) -> None:
        self._notes = notes
        positions = [name for name in options.features if name_key(field_name(name)) == "position"]
        self._needs_position = bool(positions or options.position_col)
        self._position_col = options.position_col
        if positions and "." in positions[0]:
            self._position_col = self._position_col or positions[0]
        self._features = [base_feature(name) for name in options.features if name not in positions]
        check_feature_names([field_name(name) for name in self._features], reserved=["time"])
        self._are_numbers = {OFFSET: True}
        if has_offsets and OFFSET not in self._features:
            self._features.append(OFFSET)
        self._has_positions = False
        self._positions_are_whole = True
        self._counts_from_zero = False
        self._first_without_position: str | None = None

    def read(self, table: Table, item_col: str, items: ItemLists) -> list[pl.Series]:
        """Read `position` and the features, each with a value for every item."""
        values = [self._positions(table, item_col, items).alias("position")]
        for index, feature in enumerate(self._features):
            column = value_column(table, feature, item_col, "--feature")
            values.append(self._feature(table, feature, column, items).alias(feature_column(index)))
        return values

    def conclude(self, table_name: str) -> dict[str, str]:
        """Return the log's name for each value that it gets. Raises DataError if positions are lacking."""
        if self._needs_position and not self._has_positions:
            raise DataError(
                f"{table_name} does not say where items stood. Name a column with --position-col."
            )
        names = {"position": "position"} if self._has_positions else {}
        if self._has_positions and self._first_without_position:
            fault = f"{self._first_without_position}: the item has no position, as others do"
            if not self._needs_position:
                logger.warning("%s, so the log gets none. Fill it in, or add --position-col ''.", fault)
                names = {}
            elif not self._notes.screen.are_skipped:
                raise DataError(f"{fault}. Fill it in, or leave such assortments out with --on-bad skip.")
        return names | {feature_column(index): field_name(name) for index, name in enumerate(self._features)}

    @property
    def position_type(self) -> pl.DataType:
        """The type that holds all the positions read."""
        return pl.Int64() if self._positions_are_whole else pl.Float64()

    def _positions(self, table: Table, item_col: str, items: ItemLists) -> pl.Series:
        """Take an item's position from its column, and where that has none, from its place in its list."""
        positions = pl.repeat(None, len(items.values), dtype=pl.Float64, eager=True)
        if self._position_col == NO_COLUMN:
            return positions
        name = position_column(table, self._position_col, item_col)
        in_lists = bool((items.sizes > 1).any())
        # One position for a whole list is the list's own, or that of a click.
        if name and (not in_lists or holds_lists(table.column(name), items)):
            self._notes.took(name, "position")
            positions = table.as_numbers(parallel_values(table, name, items), items.offsets)
        self._has_positions |= in_lists or positions.null_count() < len(positions)
        self._positions_are_whole &= (positions == positions.floor()).all()
        if items.are_lists:
            return self._filled(positions, items)
        gaps = positions.is_null() & items.values.is_not_null()
        if gaps.any() and self._first_without_position is None:
            self._first_without_position = table.place(first(gaps))
        return positions

    def _filled(self, positions: pl.Series, items: ItemLists) -> pl.Series:
        """Fill gaps by the items' places, counted as the rest of their list is, or as other lists are."""
        self._counts_from_zero |= (positions == 0).any()
        places = pl.Series(items.places)
        if not 0 < positions.null_count() < len(positions):
            return positions.fill_null(places - self._counts_from_zero)
        shift = pl.col("shift")
        shared = pl.when(shift.min() == shift.max()).then(shift.min()).otherwise(-self._counts_from_zero)
        shifts = pl.DataFrame({"shift": positions - places, "row": items.rows}).select(shared.over("row"))
        return positions.fill_null(places + shifts.to_series())

    def _feature(self, table: Table, feature: str, column: str, items: ItemLists) -> pl.Series:
        """Return numbers, or text if most of the first values are none. A gap is a bad row."""
        cells = parallel_values(table, column, items)
        if feature not in self._are_numbers and (filled := int((~is_missing(cells)).sum())):
            self._are_numbers[feature] = 2 * table.as_numbers(cells, items.offsets).count() > filled
        if self._are_numbers.get(feature, True):
            values = table.as_numbers(cells, items.offsets)
            cause = f"an item has no number in '{column}'"
        else:
            values = parse_levels(table.as_ids(cells))
            cause = f"an item has no value in '{column}'"
        gaps = values.is_null() & items.values.is_not_null()
        self._notes.screen.check(table, items.rows_with(gaps), cause)
        return values


class _RowCases:
    """Gives a case to each row of an impression log that has none.

    Equal rows of one type and instant are one event that was logged twice, and get the same case. Where times
    are coarser or absent, equal rows are separate visits, unless whole files overlap.
    """

    def __init__(self, *, keep_overlap: bool) -> None:
        self._keep_overlap = keep_overlap
        self._rows_before = 0
        self._fingerprints: dict[int, list[pl.DataFrame]] = {}  # by file, of the rows that have no instant
        self._file_names: list[str] = []

    def completed(
        self, table: Table, keys: pl.DataFrame, exact: pl.Series, items: ItemLists, choices: ItemLists
    ) -> pl.DataFrame:
        """Return the rows' `type`, `time` and `case`. `exact` marks the times that name an instant."""
        file = int(table.files[0])
        rows = keys.with_columns(
            shown=items.digests(),
            chosen=choices.digests(),
            exact=exact,
            number=pl.int_range(pl.len(), dtype=pl.UInt64) + self._rows_before,
            file=file if self._keep_overlap else 0,
        )
        self._rows_before += len(rows)
        content = pl.struct("type", "time", "shown", "chosen", "file").hash()
        own_case = pl.when("exact").then(content).otherwise("number")
        if len(table.file_names) > 1 and not self._keep_overlap:
            self._file_names = list(table.file_names)
            fingerprints = rows.filter(pl.col("case").is_null(), ~pl.col("exact")).select(
                "number",
                occasion=pl.struct("type", "time").hash(),
                row=content,
                informative=pl.col("chosen") != 0,
            )
            self._fingerprints.setdefault(file, []).append(fingerprints)
        return rows.select("type", "time", case=pl.coalesce("case", own_case))

    def repeated(self) -> pl.Series:
        """Return the cases of the rows that repeat an earlier file's, and warn of any."""
        fingerprints = {file: pl.concat(parts) for file, parts in self._fingerprints.items()}
        repeats = repeats_among(fingerprints, self._file_names)
        cases = [fingerprints[file]["number"].filter(marks) for file, marks in repeats.items()]
        return pl.concat([pl.Series("number", dtype=pl.UInt64), *cases])
