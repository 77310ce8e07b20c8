"""Finding the separator and the header of delimited text, from its first rows."""

import csv
import io
import itertools
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from mmnl_cli.tables.formats.faults import EmptyFile
from mmnl_cli.tables.header import (
    expected_names,
    find_header,
    repeats_names,
    wrong_count,
)
from mmnl_cli.tables.options import MAX_LINE_BYTES

_SEPARATORS = ",\t;|"
_SAMPLE_ROWS = 60
_SAMPLE_BYTES = 1 << 18
_ENDS_IN_NUMBER_WITH_COMMA = re.compile(r"\d,\d+(\.\d+)?\W*$")

csv.field_size_limit(MAX_LINE_BYTES)


class _Merit(NamedTuple):
    """How well a separator fits. More is better, and each field only breaks ties in those before it."""

    expected_names: int
    fitting_rows: int
    earliness: int  # of the header
    columns: int


@dataclass(frozen=True)
class Layout:
    """How a file's first rows look under one separator."""

    separator: str
    header: list[str]
    lines: int  # up to and including the header
    width: int  # of the widest row sampled; cells beyond the header's must be empty
    merit: _Merit


def find_layout(
    head: bytes, separator: str | None, names: Sequence[str] | None, expect: Collection[str], table: str
) -> Layout:
    """The layout that fits best. `names` are those of the columns, if the file has no header.

    Raises DataError if all rows are blank, or there are not as many names as columns.
    """
    separators = separator or _SEPARATORS
    if names:
        layout = _named_layout(head, separators, names, table)
    else:
        layouts = filter(None, (_layout(head, candidate, expect) for candidate in separators))
        layout = max(layouts, key=lambda layout: layout.merit, default=None)
    if layout is None:
        raise EmptyFile(f"{table} is empty. Check the step that wrote it.")
    return layout


def _first_rows(head: bytes, separator: str) -> tuple[list[list[str]], list[int]]:
    """The first rows, and the last line of each, since a quoted cell may span several."""
    line_end = head.find(b"\n", _SAMPLE_BYTES)
    sample = head if line_end == -1 else head[: line_end + 1]
    rows = []
    last_lines = []
    reader = csv.reader(text_lines(sample.decode()), delimiter=separator, skipinitialspace=separator != " ")
    with suppress(csv.Error):  # the parser proper says what is wrong
        for row in itertools.islice(reader, _SAMPLE_ROWS):
            rows.append(row)
            last_lines.append(reader.line_num)
    return rows, last_lines


def _named_layout(head: bytes, separators: str, names: Sequence[str], table: str) -> Layout | None:
    """Find the separator that gives a cell for each of the names. Returns None if all rows are blank."""

    def fit(separator: str) -> tuple[int, int, int]:
        widths = [len(row) for row in _first_rows(head, separator)[0] if len(row) > 1]
        return len(widths), widths.count(len(names)), -len(set(widths))

    separator = max(separators, key=fit)
    rows, last_lines = _first_rows(head, separator)
    filled = [index for index, row in enumerate(rows) if any(row)]
    if not filled:
        return None
    has_header = repeats_names(rows[filled[0]], names, table)
    width = max(map(len, rows))
    if width < len(names) or any(rows[filled[0]][len(names) :]):
        raise wrong_count(names, width, table)
    lines = last_lines[filled[0]] if has_header else 0
    return Layout(separator, list(names), lines, width, _Merit(0, 0, 0, 0))


def _layout(head: bytes, separator: str, expect: Collection[str]) -> Layout | None:
    """Work out how the first rows look if this is the separator. Returns None if they are all blank."""
    rows, last_lines = _first_rows(head, separator)
    index = find_header(rows, expect)
    if index is None:
        return None
    rows = rows[index:]
    header = _trimmed_header(rows, separator)
    fitting_rows = 0
    if len(header) > 1:
        fitting_rows = sum(len(row) > 1 and not any(row[len(header) :]) for row in rows)
    merit = _Merit(expected_names(header, expect), fitting_rows, earliness=-index, columns=len(header))
    return Layout(separator, header, lines=last_lines[index], width=max(map(len, rows)), merit=merit)


def _trimmed_header(rows: list[list[str]], separator: str) -> list[str]:
    """The first row without the nameless columns at its end that hold no data."""
    header = rows[0]
    while not header[-1].strip() and not any(_has_cell(row, len(header) - 1) for row in rows):
        header = header[:-1]
    if separator == "," and not header[-1].strip() and _splits_numbers(rows[1:], len(header) - 1):
        header = header[:-1]  # so that those rows are refused as too long
    return header


def _has_cell(row: list[str], position: int) -> bool:
    return position < len(row) and row[position] != ""


def _splits_numbers(rows: list[list[str]], last: int) -> bool:
    """Whether a last column looks like the ends of numbers such as 3,50 that lack their quotes."""
    pairs = [f"{row[last - 1]},{row[last]}" for row in rows if _has_cell(row, last)]
    return all(_ENDS_IN_NUMBER_WITH_COMMA.search(pair) for pair in pairs)


def text_lines(text: str) -> Iterator[str]:
    """Split text for the csv module, at line feeds alone."""
    return io.StringIO(text, newline="\n")
