"""CSV and its relatives, a block at a time, every cell as text."""

import csv
import io
import itertools
import logging
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.tables.header import (
    column_names,
    expected_names,
    find_header,
    is_data,
    repeats_names,
    unnamed,
    wrong_count,
)
from mmnl_cli.tables.options import MAX_LINE_BYTES, TableOptions
from mmnl_cli.tables.table import Part

logger = logging.getLogger(__name__)

_SEPARATORS = ",\t;|"
_SEPARATOR_LINE = re.compile(rb'"?sep=(.)"?[,;\t]*\r*\n', re.IGNORECASE)  # Excel's hint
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
class _Layout:
    """How a file's first rows look under one separator."""

    separator: str
    header: list[str]
    lines: int  # up to and including the header
    width: int  # of the widest row sampled; cells beyond the header's must be empty
    merit: _Merit


def read_delimited(
    blocks: Iterator[bytes], name: str, options: TableOptions, expect: Collection[str]
) -> Iterator[Part]:
    """Yield the rows below the header, a part for each block of UTF-8 lines, even one with no rows.

    If none is given, the separator that fits best is used. Raises DataError for a malformed line.
    """
    head = next(blocks)
    separator = options.separator
    line = 0  # the last that has been read
    if declared := _SEPARATOR_LINE.match(head):
        separator = declared[1].decode()
        head = head[declared.end() :]
        line = 1
    separators = separator or _SEPARATORS
    if options.columns:
        layout = _named_layout(head, separators, options.columns, name)
    else:
        layouts = filter(None, (_layout(head, candidate, expect) for candidate in separators))
        layout = max(layouts, key=lambda layout: layout.merit, default=None)
    if layout is None:
        raise DataError(f"{name} is empty. Check the step that wrote it.")
    if not layout.header[-1].strip():
        logger.warning("%s has values in a last column that has no name. They are not used.", name)
    line += layout.lines
    body = head.split(b"\n", layout.lines)[-1]
    for block in _whole_records(itertools.chain([body], blocks), layout.separator):
        cells = _parse_strictly(block, layout)
        if cells is None:
            cells = _parse_leniently(block, layout, name, line)
        count = block.count(b"\n")
        lines = _line_numbers(cells, line, multiline=count != len(cells))
        keep = is_data(cells, layout.header)
        if keep is not None:
            cells = cells.filter(keep)
            lines = lines.filter(keep)
        line += count
        yield Part(cells, lines, untyped=True, decimal_in_doubt=layout.separator == ";")


def _first_rows(head: bytes, separator: str) -> tuple[list[list[str]], list[int]]:
    """Return the first rows, and the last line of each, since a quoted cell may span several."""
    line_end = head.find(b"\n", _SAMPLE_BYTES)
    sample = head if line_end == -1 else head[: line_end + 1]
    rows = []
    last_lines = []
    reader = csv.reader(_lines(sample.decode()), delimiter=separator, skipinitialspace=separator != " ")
    with suppress(csv.Error):  # the parser proper says what is wrong
        for row in itertools.islice(reader, _SAMPLE_ROWS):
            rows.append(row)
            last_lines.append(reader.line_num)
    return rows, last_lines


def _named_layout(head: bytes, separators: str, names: Sequence[str], table: str) -> _Layout | None:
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
    return _Layout(separator, list(names), lines, width, _Merit(0, 0, 0, 0))


def _layout(head: bytes, separator: str, expect: Collection[str]) -> _Layout | None:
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
    return _Layout(separator, header, lines=last_lines[index], width=max(map(len, rows)), merit=merit)


def _trimmed_header(rows: list[list[str]], separator: str) -> list[str]:
    """Return the first row without the nameless columns at its end that hold no data."""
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


def _lines(text: str) -> Iterator[str]:
    return io.StringIO(text, newline="\n")


def _whole_records(blocks: Iterator[bytes], separator: str) -> Iterator[bytes]:
    """Move the cuts between blocks out of quoted cells."""
    mark = re.escape(separator)
    quoted = r' *"(?:[^"]++|"")*+"'
    not_quoted = r'(?! *")'
    cell = rf"(?:{quoted}|{not_quoted})[^{mark}\n]*+"
    records = re.compile(rf"(?:{cell}(?:{mark}{cell})*+\n)*+".encode())
    rest = b""
    for block in blocks:
        text = rest + block
        has_open_quote = text.count(b'"') % 2 == 1
        whole = records.match(text) if has_open_quote else None
        cut = whole.end() if whole else len(text)
        rest = text[cut:]
        yield text[:cut]
        if len(rest) > MAX_LINE_BYTES:
            break
    if rest:
        yield rest  # a quote that never closes, which the parser reports


def _parse_strictly(block: bytes, layout: _Layout) -> pl.DataFrame | None:
    """Parse a block with Polars, which is fast. Returns None if it does not follow RFC 4180."""
    space_before_quote = re.escape(layout.separator.encode()) + rb' +"(?!")'
    if b' "' in block and re.search(space_before_quote, block):
        return None
    names = column_names(layout.header, layout.width)
    try:
        # Polars takes the number of columns from the first line.
        first = layout.separator.join(map(str, range(layout.width))).encode() + b"\n"
        cells = pl.read_csv(first + block, separator=layout.separator, infer_schema=False, new_columns=names)
    except pl.exceptions.PolarsError:
        return None
    beyond = [unnamed(position) for position in range(len(layout.header), layout.width)]
    return cells.drop(beyond) if all(cells[name].is_null().all() for name in beyond) else None


def _parse_leniently(block: bytes, layout: _Layout, name: str, line: int) -> pl.DataFrame:
    """Allow inch marks in bare cells and spaces around quoted ones, or say which line is at fault."""
    separator = layout.separator
    width = len(layout.header)
    mark = re.escape(separator)
    space_after_quote = rf'(?<=[^"{mark}\n])" +(?=[{mark}\r\n])'
    text = re.sub(space_after_quote, '"', block.decode())
    reader = csv.reader(_lines(text), delimiter=separator, skipinitialspace=separator != " ", strict=True)
    rows: list[list[str | None]] = []
    start = line + 1
    try:
        for row in reader:
            if any(cell.strip() for cell in row[width:]):
                raise DataError(
                    f"{name}, line {start}: {len(row)} cells, where the header has {width}. Put a cell that "
                    f"holds {separator!r} in double quotes, or name the right --separator."
                )
            rows.append([cell or None for cell in row[:width]] + [None] * (width - len(row)))
            start = line + reader.line_num + 1
    except csv.Error:
        raise DataError(
            f'{name}, line {start}: a quote is not closed, or the file was cut off. Write " as "" in a '
            "quoted cell, and end every line alike."
        ) from None
    return pl.DataFrame(
        rows, schema=dict.fromkeys(column_names(layout.header, width), pl.String), orient="row"
    )


def _line_numbers(cells: pl.DataFrame, before: int, *, multiline: bool) -> pl.Series:
    """Number the line on which each row starts. `multiline` says that some cells hold line breaks."""
    lines = pl.int_range(before + 1, before + 1 + len(cells), eager=True)
    if not multiline:
        return lines
    breaks = pl.sum_horizontal(pl.all().str.count_matches("\n", literal=True))
    return lines + cells.select(breaks.cum_sum() - breaks).to_series()
