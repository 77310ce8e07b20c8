"""How a table's columns share the width of a page, so that no number and no short id is broken."""

from functools import cached_property
from itertools import takewhile

import polars as pl
from rich.cells import cell_len

from mmnl_cli.immutable import immutable

_GAP = 2  # between columns
_SHORT = 20  # text up to this width stays on one line
_LONGEST_WORD = 40  # that stays whole, which is enough for a UUID


@immutable
class Column:
    """A column as it is to be shown."""

    title: str  # of one or two lines
    cells: list[str]
    dtype: pl.DataType

    @cached_property
    def full_width(self) -> int:
        """The width in which nothing wraps."""
        return max(map(cell_len, ["", *self.title.splitlines(), *self.cells]))

    @cached_property
    def least_width(self) -> int:
        """The width in which only long text wraps, between its words."""
        if self.dtype.is_numeric() or self.full_width <= _SHORT:
            return self.full_width
        words = (word for text in [self.title, *self.cells] for word in text.split())
        return min(max([_SHORT, *map(cell_len, words)]), _LONGEST_WORD)


def panels(columns: list[Column], page: int) -> list[list[Column]]:
    """Divide columns that do not fit side by side into tables that do, to stand one under another.

    Each starts with the columns that tell the rows apart: the text before the first fraction. Where those
    leave no room for the others, there is one table, and its text has to fold.
    """
    if _least_width(columns) <= page:
        return [columns]
    leading = list(takewhile(lambda column: not column.dtype.is_float(), columns))
    while leading and leading[-1].dtype.is_numeric():
        leading.pop()
    keys = [column for column in leading if not column.dtype.is_numeric()]
    others = columns[len(leading) :]
    if not keys or _least_width(leading) > page or any(_least_width([*keys, one]) > page for one in others):
        return [columns]
    result = [leading]
    for column in others:
        if _least_width([*result[-1], column]) > page:
            result.append([*keys])
        result[-1].append(column)
    return result


def widths(columns: list[Column], page: int) -> list[int | None]:
    """Each column's width, or None for text that must make do with what the numbers leave."""
    spare = page - _least_width(columns)
    if spare < 0:
        return [column.full_width if column.dtype.is_numeric() else None for column in columns]
    result: list[int | None] = []
    for column in columns:
        extra = min(spare, column.full_width - column.least_width)
        result.append(column.least_width + extra)
        spare -= extra
    return result


def _least_width(columns: list[Column]) -> int:
    return sum(column.least_width for column in columns) + _GAP * (len(columns) - 1)
