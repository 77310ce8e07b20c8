"""A table that knows where its rows came from, and gives its columns as ids, numbers, flags or times."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Literal, Self, overload

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mmnl_cli.errors import DataError
from mmnl_cli.tables.cells.basics import BadCell, first, trimmed
from mmnl_cli.tables.cells.ids import are_whole_numbers, clean_ids
from mmnl_cli.tables.cells.lists import Lists, split_lists
from mmnl_cli.tables.cells.numbers import is_missing, parse_flags, parse_numbers
from mmnl_cli.tables.cells.times import dates_from_numbers, parse_times
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.options import TableOptions


@dataclass(frozen=True)
class Part:
    """Rows as a format's reader delivers them."""

    frame: pl.DataFrame
    lines: pl.Series | None = None  # where an editor or a spreadsheet shows each row
    untyped: bool = False  # the format has nothing but text, so 7.0 may once have been a number
    decimal_in_doubt: bool = False  # the format is a sign of a locale in which 1.299 is a thousand and more
    all_columns: Sequence[str] = ()  # where the frame has only some


@dataclass(frozen=True)
class Place:
    """Names a row of one part of a file. Rows count from 1, below the header."""

    name: str
    rows_before: int = 0
    lines: pl.Series | range | None = None

    def __call__(self, index: int) -> str:
        line = "" if self.lines is None else f" (line {self.lines[index]})"
        return f"{self.name}, row {self.rows_before + index + 1}{line}"


@dataclass(frozen=True)
class Table:
    """Rows as they were read. Columns are found whatever their case and spacing."""

    frame: pl.DataFrame
    name: str
    options: TableOptions
    place: Callable[[int], str]  # from an index into the frame to its file and row, for a message
    columns_found: Sequence[str]
    files: pl.Series  # the number of each row's file, from 0
    file_names: Sequence[str]  # by number
    untyped: bool = False
    decimal_in_doubt: bool = False
    settled: dict[tuple[str, str], str] = field(default_factory=dict)  # (column, question) -> answer
    lacking: dict[str, str] = field(
        default_factory=dict
    )  # column -> one of the files, which does not have it

    def __len__(self) -> int:
        return len(self.frame)

    def has(self, name: str) -> bool:
        """Whether there is such a column."""
        return name_key(name) in map(name_key, self.frame.columns)

    @overload
    def column(self, name: str, required: Literal[True] = True, *, flag: str = "") -> pl.Series: ...
    @overload
    def column(self, name: str, required: bool, *, flag: str = "") -> pl.Series | None: ...
    def column(self, name: str, required: bool = True, *, flag: str = "") -> pl.Series | None:
        """The column as it was read. `flag` is the option, if any, with which the user can name another."""
        matches = [column for column in self.frame.columns if name_key(column) == name_key(name)]
        if len(matches) > 1:
            matches = [column for column in matches if column.strip() == name] or matches
        if len(matches) > 1:
            raise DataError(f"{self.name} has {len(matches)} columns named '{name}'. Rename or remove one.")
        if matches and matches[0] in self.lacking:
            raise DataError(
                f"{self.lacking[matches[0]]} has no column '{name}', as the other files do. Add it."
            )
        if matches or not required:
            return self.frame[matches[0]] if matches else None
        fix = f"Name the right one with {flag}." if flag else "Rename the right one, or add it."
        raise DataError(f"{self.name} has no column '{name}'. {self.list_columns()} {fix}")

    def list_columns(self) -> str:
        """A sentence that lists the file's columns."""
        names = [name[:40] for name in self.columns_found]
        more = f" and {len(names) - 60} more" if len(names) > 60 else ""
        return f"Its columns are: {', '.join(names[:60])}{more}."

    def filter(self, keep: pl.Series) -> Self:
        """The rows that are marked, which messages still know by their place in the file."""
        place, keep = self.place, keep.fill_null(False)
        return dataclasses.replace(
            self,
            frame=self.frame.filter(keep),
            files=self.files.filter(keep),
            place=lambda index: place(keep.arg_true()[index]),
        )

    def with_frame(self, frame: pl.DataFrame) -> Self:
        """The same rows with other cells."""
        return dataclasses.replace(self, frame=frame)

    def refuse(self, bad: pl.Series, cause: str, fix: str) -> None:
        """Fail if any row is marked as bad, naming the first and counting the rest."""
        if count := int(bad.sum()):
            others = f" ({count:,} such rows in all)" if count > 1 else ""
            raise DataError(f"{self.place(first(bad))}: {cause}{others}. {fix}")

    def ids(self, name: str, *, among: pl.Series | None = None, allow_missing: bool = True) -> pl.Series:
        """The column as text ids; null where a cell is empty. `among` has ids that it is likely to hold."""
        column = self.column(name)
        ids = self.as_ids(column, among=among)
        if not allow_missing:
            self.refuse(ids.is_null(), f"'{column.name}' is empty", "Fill it in, or remove the row.")
        return ids

    def as_ids(self, values: pl.Series, *, among: pl.Series | None = None) -> pl.Series:
        """Values from the column of their name as text ids, spelled alike in all of the file's batches."""
        with self._reading(values.name, located=False):
            ids = clean_ids(values)
        key = (values.name, "suffix")
        if not self.untyped or ids.null_count() == len(ids):
            return ids
        floats = ids.str.ends_with(".0")
        if key not in self.settled:
            meant = among is not None and ids.filter(floats).is_in(among.implode()).any()
            self.settled[key] = ".0" if not meant and are_whole_numbers(ids) else ""
        return ids.str.replace(r"^(-?\d+)\.0$", "$1") if self.settled[key] and floats.any() else ids

    def numbers(self, name: str, allow_missing: bool = False) -> pl.Series:
        """The column as finite floats; null where a cell is empty, if that is allowed."""
        column = self.column(name)
        numbers = self.as_numbers(column)
        if numbers.has_nulls():
            missing = is_missing(column)
            if (bad := numbers.is_null() & ~missing).any():
                cause = f"'{column.name}' is '{column[first(bad)]}', which is not a finite number"
                self.refuse(bad, cause, "Correct it, or remove the row.")
            if not allow_missing:
                self.refuse(missing, f"'{column.name}' has no value", "Fill it in, or remove the row.")
        return numbers

    def as_numbers(self, values: pl.Series, offsets: NDArray[np.int64] | None = None) -> pl.Series:
        """Values of a column, or of its lists, as floats; null for whatever is not a finite number."""
        key = (values.name, "decimal")
        with self._reading(values.name, offsets):
            mark = self.options.decimal or self.settled.get(key)
            numbers, mark = parse_numbers(values, mark, in_doubt=self.decimal_in_doubt)
        if mark:
            self.settled[key] = mark
        return numbers

    def flags(self, name: str) -> pl.Series:
        """The column as booleans, from 1/0, true/false or yes/no; null where a cell is empty."""
        with self._reading(name):
            return parse_flags(self.column(name))

    def times(self, name: str, *, local: bool = False) -> pl.Series:
        """The column as datetimes, or as floats where it holds plain numbers; null where a cell is empty.

        Times with a zone are given in UTC. With `local` they keep their clock time instead, and numbers that
        can only be dates (20240131, Unix times, Excel's day numbers) become datetimes too.
        """
        column = self.column(name)
        key = (column.name, "order")
        with self._reading(column.name):
            if column.dtype == pl.String and trimmed(column.head(1000)).str.contains(r"^\d+,\d+$").any():
                column = self.numbers(name, allow_missing=True)
            times, order = parse_times(column, self.options.date_order or self.settled.get(key), local=local)
        if order:
            self.settled[key] = order
        return dates_from_numbers(times) if local and times.dtype.is_float() else times

    def lists(self, name: str, separator: str | None = None, *, members: pl.Series | None = None) -> Lists:
        """The column's lists, however they are written. `members` has an element of each, where known."""
        column = self.column(name)
        key = (column.name, "separator")
        with self._reading(column.name):
            lists, separator = split_lists(column, separator or self.settled.get(key), members)
        if separator:
            self.settled[key] = separator
        return lists

    @contextmanager
    def _reading(
        self, name: str, offsets: NDArray[np.int64] | None = None, located: bool = True
    ) -> Iterator[None]:
        try:
            yield
        except BadCell as bad:
            index = bad.index if offsets is None else int(np.searchsorted(offsets, bad.index, "right")) - 1
            raise DataError(f"{self.place(index) if located else self.name}: '{name}' {bad.cause}") from None
