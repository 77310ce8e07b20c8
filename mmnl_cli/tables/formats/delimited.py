"""CSV and its relatives, a block at a time, every cell as text."""

import csv
import io
import itertools
import logging
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.tables.header import column_names, expected_names, find_header, is_data, unnamed
from mmnl_cli.tables.options import MAX_LINE_BYTES
from mmnl_cli.tables.table import Part

logger = logging.getLogger(__name__)

_SEPARATORS = ",\t;|"
_SEPARATOR_LINE = re.compile(rb'"?sep=(.)"?[,;\t]*\r*\n', re.IGNORECASE)
_SAMPLE_ROWS = 60

csv.field_size_limit(MAX_LINE_BYTES)


@dataclass(frozen=True)
class _Layout:
    separator: str
    header: list[str]
    lines: int  # up to and including the header
    width: int  # of the widest row sampled; cells beyond the header's must be empty
    merit: tuple[int, ...]


def read_delimited(
    blocks: Iterator[bytes], name: str, separator: str | None, expect: Collection[str]
) -> Iterator[Part]:
    """The rows below the header. The first part comes even if it has none."""
    head, line = next(blocks), 0
    if declared := _SEPARATOR_LINE.match(head):
        head, line, separator = head[declared.end() :], 1, declared[1].decode()
    layouts = filter(None, (_layout(head, candidate, expect) for candidate in separator or _SEPARATORS))
    if (layout := max(layouts, key=lambda layout: layout.merit, default=None)) is None:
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
        if (keep := is_data(cells, layout.header)) is not None:
            cells, lines = cells.filter(keep), lines.filter(keep)
        line += count
        yield Part(cells, lines, untyped=True, decimal_in_doubt=layout.separator == ";")


def _layout(head: bytes, separator: str, expect: Collection[str]) -> _Layout | None:
    """How the first rows look if this is the separator."""
    sample = head[: head.find(b"\n", 1 << 18) + 1 or None].decode()
    rows, ends = [], []
    reader = csv.reader(_lines(sample), delimiter=separator, skipinitialspace=separator != " ")
    with suppress(csv.Error):  # the parser proper says what is wrong
        for row in itertools.islice(reader, _SAMPLE_ROWS):
            rows.append(row)
            ends.append(reader.line_num)
    if (index := find_header(rows, expect)) is None:
        return None
    header, body = rows[index], rows[index:]
    while not header[-1].strip() and not any(row[len(header) - 1 :] and row[len(header) - 1] for row in body):
        header = header[:-1]
    if separator == "," and not header[-1].strip() and _splits_numbers(body[1:], len(header) - 1):
        header = header[:-1]  # so that those rows are refused as too long
    fitting = sum(len(row) > 1 and not any(row[len(header) :]) for row in body) if len(header) > 1 else 0
    merit = (expected_names(header, expect), fitting, -index, len(header))
    return _Layout(separator, header, ends[index], max(map(len, body)), merit)


def _splits_numbers(rows: list[list[str]], last: int) -> bool:
    """Whether a last column looks like the ends of numbers such as 3,50 that lack their quotes."""
    pairs = [f"{row[last - 1]},{row[last]}" for row in rows if row[last:] and row[last]]
    return all(re.search(r"\d,\d+(\.\d+)?\W*$", pair) for pair in pairs)


def _lines(text: str) -> Iterator[str]:
    return io.StringIO(text, newline="\n")


def _whole_records(blocks: Iterator[bytes], separator: str) -> Iterator[bytes]:
    """Move the cuts between blocks out of quoted cells."""
    cell = rf'(?: *"(?:[^"]++|"")*+"|(?! *"))[^{re.escape(separator)}\n]*+'
    records = re.compile(rf"(?:{cell}(?:{re.escape(separator)}{cell})*+\n)*+".encode())
    rest = b""
    for block in blocks:
        text = rest + block
        whole = records.match(text) if text.count(b'"') % 2 else None
        cut = whole.end() if whole else len(text)
        rest = text[cut:]
        yield text[:cut]
        if len(rest) > MAX_LINE_BYTES:
            break
    if rest:
        yield rest  # a quote that never closes, which the parser reports


def _parse_strictly(block: bytes, layout: _Layout) -> pl.DataFrame | None:
    """The fast way, or None for a block that does not follow RFC 4180."""
    separator = layout.separator.encode()
    if b' "' in block and re.search(re.escape(separator) + rb' +"(?!")', block):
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
    separator, width = layout.separator, len(layout.header)
    text = re.sub(
        rf'(?<=[^"{re.escape(separator)}\n])" +(?=[{re.escape(separator)}\r\n])', '"', block.decode()
    )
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
    lines = pl.int_range(before + 1, before + 1 + len(cells), eager=True)
    if not multiline:
        return lines
    breaks = pl.sum_horizontal(pl.all().str.count_matches("\n", literal=True))
    return lines + cells.select(breaks.cum_sum() - breaks).to_series()
