"""A table that knows where its rows came from, and gives its columns as ids, numbers, flags or times."""

import dataclasses
import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Annotated, Literal, Self, overload

import numpy as np
import polars as pl

from mmnl_cli.arrays import Integers
from mmnl_cli.errors import DataError
from mmnl_cli.options import Options, as_pairs
from mmnl_cli.tables.header import name_key, path_starts
from mmnl_cli.tables.list_cells import Lists, as_records, field_paths, find_field, split_lists
from mmnl_cli.tables.scalar_cells import (
    BadCell,
    StrayCells,
    are_whole_numbers,
    clean_ids,
    first,
    is_missing,
    misspellings,
    parse_flags,
    parse_numbers,
    refuse_strays,
    trimmed,
    with_accents_of,
)
from mmnl_cli.tables.time_cells import dates_from_numbers, parse_times

logger = logging.getLogger(__name__)

_Parser = Callable[[pl.Series], pl.Series]

_WHOLE_FLOAT = r"^(-?\d+)\.0$"
_DECIMAL_COMMA = r"^\d+,\d+$"
_MAX_COLUMNS_LISTED = 60


@dataclass(frozen=True, kw_only=True)
class TableOptions(Options):
    """How to read tables. Whatever is None is detected."""

    encoding: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    sheet: str | None = None
    columns: Sequence[str] | None = field(default=None, init=False)  # an option of `MainTableOptions` alone

    def for_side_tables(self) -> "TableOptions":
        """Give the options for a table beside the log or the export, which has a header of its own."""
        return self.part(TableOptions)


@dataclass(frozen=True, kw_only=True)
class MainTableOptions(TableOptions):
    """How to read the table that a command is about: a log or an export."""

    columns: Sequence[str] | None = None  # the names of the columns, if the file has no header
    where: Annotated[Sequence[tuple[str, str]], as_pairs] = ()  # values for one column are alternatives


@dataclass(frozen=True)
class Conventions:
    """How a file writes its cells, by column, as far as the rows read so far have shown.

    All batches of a file share one of these, so that a batch which is ambiguous is read like those before it.
    """

    decimal_marks: dict[str, str] = field(default_factory=dict)
    date_orders: dict[str, str] = field(default_factory=dict)
    separators: dict[str, str] = field(default_factory=dict)  # between the elements of a list
    ids_are_numbers: dict[str, bool] = field(default_factory=dict)  # so that 7.0 is the id 7
    fields: dict[str, pl.DataType] = field(default_factory=dict)  # nested ones, which a batch may lack


@dataclass(frozen=True)
class Strays:
    """The cells that cannot be read, in columns that otherwise can, and what `--on-bad` says of them."""

    are_skipped: bool
    nested: bool = False  # whether broken JSON and elements of lists are too; the caller must find their rows
    cells: dict[str, set[str]] = field(default_factory=dict)  # by column


@dataclass(frozen=True)
class Table:
    """Rows as they were read. Columns are found whatever their case and spacing.

    Wherever a column is named, a.b is the field b inside the column a, unless a column has that very name.

    A method that cannot read a cell raises DataError, which names the file, the row and the column.

    Attributes:
        frame: The cells of the columns that were asked for.
        name: What messages call the table.
        options: What the user said about its format.
        place: Names the file and row of an index into the frame, for a message.
        columns_found: All the columns of the source, even those that were not read.
        files: The number of each row's file, from 0.
        file_names: The names of all the files that are read together, by number.
        untyped: Whether the format has nothing but text, so that 7.0 may once have been a number.
        decimal_is_ambiguous: Whether the format suggests a locale in which 1.299 is over a thousand.
        conventions: How the file writes its cells.
        lacking: For each column that only some files have, a file that lacks it.
        faults: For each column that cannot be used, the error message.
        strays: The cells that cannot be read, if the table is `screened`.
    """

    frame: pl.DataFrame
    name: str
    options: TableOptions
    place: Callable[[int], str]
    columns_found: Sequence[str]
    files: pl.Series
    file_names: Sequence[str]
    untyped: bool = False
    decimal_is_ambiguous: bool = False
    conventions: Conventions = field(default_factory=Conventions)
    lacking: dict[str, str] = field(default_factory=dict)
    faults: dict[str, str] = field(default_factory=dict)
    strays: Strays | None = None

    def __len__(self) -> int:
        return len(self.frame)

    def has(self, name: str) -> bool:
        """Whether there is such a column, or such a field inside one."""
        return name_key(name) in map(name_key, self.frame.columns) or self._field(name) is not None

    def nested_names(self) -> list[str]:
        """List a name such as a.b for each field inside the columns that were read."""
        usable = (column for column in self.frame if column.name not in self.faults)
        return [path for column in usable for path in field_paths(column)]

    @overload
    def column(self, name: str, required: Literal[True] = True, *, flag: str = "") -> pl.Series: ...
    @overload
    def column(self, name: str, required: bool, *, flag: str = "") -> pl.Series | None: ...
    def column(self, name: str, required: bool = True, *, flag: str = "") -> pl.Series | None:
        """Give the column as it was read, or None if it is absent and not required.

        `flag` is the option, if any, with which the user can name another column. Raises DataError if
        several columns have the name, or if only some of the files have it.
        """
        found = self._whole_column(name)
        if found is None:
            found = self._field(name)
        if found is None and required:
            raise DataError(self.no_such_column(name, flag))
        return found

    def _whole_column(self, name: str) -> pl.Series | None:
        matches = [column for column in self.frame.columns if name_key(column) == name_key(name)]
        matches = [column for column in matches if column.strip() == name] or matches
        if not matches:
            return None
        if len(matches) > 1:
            raise DataError(f"{self.name} has {len(matches)} columns named '{name}'. Rename or remove one.")
        [column] = matches
        if column in self.lacking:
            raise DataError(f"{self.lacking[column]} has no column '{name}', as the other files do. Add it.")
        if column in self.faults:
            raise DataError(self.faults[column])
        return self.frame[column]

    def _field(self, path: str) -> pl.Series | None:
        """Find the field that the path names inside a column, or return None."""
        roots = [name for name, rest in path_starts(path, self.frame.columns) if rest]
        if not roots:
            return None
        with self._reading(roots[0]):
            records = [self._parsed_nested(self.column(root), as_records) for root in roots]
            found = find_field(records, path)
        if found is not None:
            self.conventions.fields[path] = found.dtype
            return found.alias(path)
        if path in self.conventions.fields:
            return pl.Series(path, dtype=self.conventions.fields[path]).extend_constant(None, len(self))
        return None

    def no_such_column(self, name: str, flag: str = "") -> str:
        """Write the message for a missing column, which the `flag`, if any, can name."""
        fix = f"Name the right one with {flag}." if flag else "Rename the right one, or add it."
        return f"{self.name} has no column '{name}'. {self.list_columns()} {fix}"

    def list_columns(self) -> str:
        """Write a sentence that lists the file's columns, and then the fields inside them."""
        found = [*self.columns_found, *self.nested_names()]
        names = [name[:60] for name in found[:_MAX_COLUMNS_LISTED]]
        unlisted = len(found) - len(names)
        more = f" and {unlisted} more" if unlisted else ""
        return f"Its columns are: {', '.join(names)}{more}."

    def filter(self, keep: pl.Series) -> Self:
        """Keep the rows that are marked. Messages still name each by its place in the file."""
        keep = keep.fill_null(False)
        place = self.place  # so that the new table does not keep this one's frame in memory
        return dataclasses.replace(
            self,
            frame=self.frame.filter(keep),
            files=self.files.filter(keep),
            place=lambda index: place(keep.arg_true()[index]),
        )

    def with_frame(self, frame: pl.DataFrame) -> Self:
        """Put other cells in the same rows."""
        return dataclasses.replace(self, frame=frame)

    def screened(self, *, skip: bool, nested: bool = False) -> Self:
        """Obey `--on-bad`. With `skip`, a cell that cannot be read is null, and `unreadable` then has it.

        With `nested`, so are broken JSON and the elements of lists.
        """
        return dataclasses.replace(self, strays=Strays(skip, nested))

    @property
    def columns_with_strays(self) -> list[str]:
        """The columns in which cells have been skipped."""
        return list(filter(self.has, self.strays.cells)) if self.strays else []

    def skipped_cells(self, name: str) -> pl.Series:
        """Give one of those columns as text, with null for all but the cells that were skipped."""
        text = self.column(name).cast(pl.String)
        skipped = self.strays.cells[name] if self.strays else ()
        return text.set(~text.is_in(skipped).fill_null(False), None)

    def unreadable(self) -> list[pl.Series]:
        """Give the `skipped_cells` of each column that has any."""
        return list(map(self.skipped_cells, self.columns_with_strays))

    def refuse(self, bad: pl.Series, cause: str, fix: str) -> None:
        """Raise DataError if any row is marked as bad, naming the first and counting the rest."""
        if count := int(bad.sum()):
            others = f" ({count:,} such rows in all)" if count > 1 else ""
            raise DataError(f"{self.place(first(bad))}: {cause}{others}. {fix}")

    def ids(self, name: str, *, among: pl.Series | None = None, allow_missing: bool = True) -> pl.Series:
        """Parse a column as text ids, with null for an empty cell. For `among`, see `as_ids`."""
        column = self.column(name)
        ids = self.as_ids(column, among=among, located=True)
        if not allow_missing:
            self.refuse(ids.is_null(), f"'{column.name}' is empty", "Fill it in, or remove the row.")
        return ids

    def as_ids(
        self, values: pl.Series, *, among: pl.Series | None = None, located: bool = False
    ) -> pl.Series:
        """Turn values from the column of their name into text ids, the same way in all of a file's batches.

        In a text file whose ids are all whole numbers, 7.0 becomes 7. That is not done if `among`, the ids
        that the column is likely to hold, has one of them with the .0 too. Accents are encoded as in
        `among`. `located` says that there is a value for each row, so that an error can name it.
        """
        with self._reading(values.name, located=located):
            ids = (
                self._without_strays(values, clean_ids) if located else self._parsed_nested(values, clean_ids)
            )
        if among is not None:
            ids = with_accents_of(ids, among)
        if not self.untyped or ids.null_count() == len(ids):
            return ids
        has_suffix = ids.str.ends_with(".0")
        are_numbers = self.conventions.ids_are_numbers
        if values.name not in are_numbers:
            suffix_is_meant = among is not None and ids.filter(has_suffix).is_in(among.implode()).any()
            are_numbers[values.name] = not suffix_is_meant and are_whole_numbers(ids)
        if are_numbers[values.name] and has_suffix.any():
            return ids.str.replace(_WHOLE_FLOAT, "$1")
        return ids

    def warn_of_misspellings(self, levels: pl.Series) -> None:
        """Warn of a value of a column, such as a category, that one row has and is nearly that of others."""
        counts = levels.drop_nulls().cast(pl.String).alias("level").value_counts()
        for typo, meant in misspellings(counts["level"], counts["count"], least=2).items():
            logger.warning(
                "%s: '%s' is '%s' on this row alone, and much like '%s'. Correct it if they are one.",
                *[self.place(first(levels == typo)), levels.name, typo, meant],
            )

    def numbers(self, name: str, allow_missing: bool = False) -> pl.Series:
        """Parse a column as finite floats, with null for an empty cell if that is allowed."""

        def parse(cells: pl.Series) -> pl.Series:
            numbers = self._floats(cells)
            if numbers.has_nulls():
                words = numbers.is_null() & ~is_missing(cells)
                refuse_strays(cells, words, "which is not a finite number")
            return numbers

        column = self.column(name)
        numbers = self.parsed(column, parse)
        if numbers.has_nulls() and not allow_missing:
            self.refuse(is_missing(column), f"'{column.name}' has no value", "Fill it in, or remove the row.")
        return numbers

    def as_numbers(self, values: pl.Series, offsets: Integers | None = None) -> pl.Series:
        """Turn a column's values into floats, with null for whatever is not a finite number.

        If they are the elements of its lists, `offsets` (rows + 1) says which row each is in.
        """
        if offsets is None:
            return self.parsed(values, self._floats)
        with self._reading(values.name, offsets):
            return self._parsed_nested(values, self._floats)

    def _floats(self, values: pl.Series) -> pl.Series:
        mark = self.options.decimal or self.conventions.decimal_marks.get(values.name)
        numbers, mark = parse_numbers(values, mark, self.decimal_is_ambiguous)
        if mark:
            self.conventions.decimal_marks[values.name] = mark
        return numbers

    def flags(self, name: str) -> pl.Series:
        """Parse a column as booleans, from 1/0, true/false or yes/no, with null for an empty cell."""
        return self.parsed(self.column(name), parse_flags)

    def times(self, name: str, *, local: bool = False) -> pl.Series:
        """Parse a column as datetimes, or as floats if it holds plain numbers. An empty cell is null.

        Times with a zone are given in UTC. With `local` they keep their clock time instead, and numbers that
        can only be dates (20240131, Unix times, Excel's day numbers) become datetimes too.
        """

        def parse(cells: pl.Series) -> pl.Series:
            order = self.options.date_order or self.conventions.date_orders.get(cells.name)
            times, order = parse_times(cells, order, local=local)
            if order:
                self.conventions.date_orders[cells.name] = order
            if not (local and times.dtype.is_float()):
                return times
            dates = dates_from_numbers(times)
            others = dates.is_null() & times.is_not_null()
            refuse_strays(cells, others, "which is not a date like the others")
            return dates

        column = self.column(name)
        if column.dtype == pl.String and trimmed(column.head(1000)).str.contains(_DECIMAL_COMMA).any():
            column = self.numbers(name, allow_missing=True)
        return self.parsed(column, parse)

    def lists(self, name: str, separator: str | None = None, *, members: pl.Series | None = None) -> Lists:
        """Parse a column's lists, however they are written.

        `members` has one element of each row's list, where that is known, such as the choice from an
        assortment. It helps to tell the list's punctuation from that within an id.
        """
        column = self.column(name)
        with self._reading(column.name):
            separator = separator or self.conventions.separators.get(column.name)
            lists, separator = split_lists(column, separator, members)
        if separator:
            self.conventions.separators[column.name] = separator
        return lists

    def parsed(self, cells: pl.Series, parser: _Parser) -> pl.Series:
        """Parse a column's cells. Any StrayCells are refused, or if they are to be skipped become null."""
        with self._reading(cells.name):
            return self._without_strays(cells, parser)

    def _parsed_nested(self, values: pl.Series, parser: _Parser) -> pl.Series:
        """Parse JSON cells, or the elements of lists. The caller gives a BadCell its place."""
        return self._without_strays(values, parser) if self.strays and self.strays.nested else parser(values)

    def _without_strays(self, cells: pl.Series, parser: _Parser) -> pl.Series:
        try:
            return parser(cells)
        except StrayCells as bad:
            self.refuse_cells(cells, bad.marks, bad.finding, bad.fix)
            return self._without_strays(cells.clone().scatter(bad.marks.arg_true(), None), parser)

    def refuse_cells(self, cells: pl.Series, bad: pl.Series, finding: str, fix: str) -> None:
        """Raise DataError for a column's `bad` cells, or if they are to be skipped note them."""
        if not (self.strays and self.strays.are_skipped):
            hint = " --on-bad skip leaves such rows out." if self.strays else ""
            self.refuse(bad, f"'{cells.name}' {finding}", fix + hint)
        elif bad.any():
            self.strays.cells.setdefault(cells.name, set()).update(cells.filter(bad).cast(pl.String))

    @contextmanager
    def _reading(self, name: str, offsets: Integers | None = None, located: bool = True) -> Iterator[None]:
        """Turn a BadCell into a DataError that names the file and column, and the row if `located`."""
        try:
            yield
        except BadCell as bad:
            index = bad.index if offsets is None else int(np.searchsorted(offsets, bad.index, "right")) - 1
            place = self.place(index) if located else self.name
            raise DataError(f"{place}: '{name}' {bad.cause}") from None
