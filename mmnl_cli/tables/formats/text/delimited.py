"""CSV and its relatives, a block at a time, every cell as text."""

import csv
import itertools
import logging
import re
from collections.abc import Collection, Iterator

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.tables.formats.text.counting import count_byte
from mmnl_cli.tables.formats.text.escapes import NULL, Escapes
from mmnl_cli.tables.formats.text.layout import Layout, find_layout, text_lines
from mmnl_cli.tables.header import (
    column_names,
    is_data,
    unnamed,
)
from mmnl_cli.tables.options import MAX_LINE_BYTES, TableOptions
from mmnl_cli.tables.table import Part

logger = logging.getLogger(__name__)

_SEPARATOR_LINE = re.compile(rb'"?sep=(.)"?[,;\t]*\r*\n', re.IGNORECASE)  # Excel's hint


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
    layout = find_layout(head, separator, options.columns, expect, name)
    escapes = Escapes(layout.separator)
    head = escapes.mask(head)
    if escapes.in_use:
        layout = find_layout(head, layout.separator, options.columns, expect, name)
    if not layout.header[-1].strip():
        logger.warning("%s has values in a last column that has no name. They are not used.", name)
    line += layout.lines
    body = head.split(b"\n", layout.lines)[-1]
    for block in _whole_records(itertools.chain([body], map(escapes.mask, blocks)), layout.separator):
        cells = _parse_strictly(block, layout)
        if cells is None:
            cells = _parse_leniently(block, layout, name, line)
        count = count_byte(block, b"\n")
        lines = _line_numbers(cells, line, multiline=count != len(cells))
        keep = is_data(cells, layout.header)
        if keep is not None:
            cells = cells.filter(keep)
            lines = lines.filter(keep)
        line += count
        yield Part(escapes.unmask(cells), lines, untyped=True, decimal_in_doubt=layout.separator == ";")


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
        has_open_quote = count_byte(text, b'"') % 2 == 1
        whole = records.match(text) if has_open_quote else None
        cut = whole.end() if whole else len(text)
        rest = text[cut:]
        yield text[:cut]
        if len(rest) > MAX_LINE_BYTES:
            break
    if rest:
        yield rest  # a quote that never closes, which the parser reports


def _parse_strictly(block: bytes, layout: Layout) -> pl.DataFrame | None:
    """Parse a block with Polars, which is fast. Returns None if it does not follow RFC 4180."""
    space_before_quote = re.escape(layout.separator.encode()) + rb' +"(?!")'
    # Each search is far quicker than the next, and most blocks stop at the first.
    if b'"' in block and b' "' in block and re.search(space_before_quote, block):
        return None
    names = column_names(layout.header, layout.width)
    try:
        # Polars takes the number of columns from the first line.
        first = layout.separator.join(map(str, range(layout.width))).encode() + b"\n"
        cells = pl.read_csv(
            first + block, separator=layout.separator, infer_schema=False, null_values=NULL, new_columns=names
        )
    except pl.exceptions.PolarsError:
        return None
    beyond = [unnamed(position) for position in range(len(layout.header), layout.width)]
    return cells.drop(beyond) if all(cells[name].is_null().all() for name in beyond) else None


def _parse_leniently(block: bytes, layout: Layout, name: str, line: int) -> pl.DataFrame:
    """Allow inch marks in bare cells and spaces around quoted ones, or say which line is at fault."""
    separator = layout.separator
    width = len(layout.header)
    mark = re.escape(separator)
    space_after_quote = rf'(?<=[^"{mark}\n])" +(?=[{mark}\r\n])'
    text = re.sub(space_after_quote, '"', block.decode())
    reader = csv.reader(text_lines(text), delimiter=separator, skipinitialspace=separator != " ", strict=True)
    rows: list[list[str | None]] = []
    start = line + 1
    try:
        for row in reader:
            if any(cell.strip() for cell in row[width:]):
                raise DataError(
                    f"{name}, line {start}: {len(row)} cells, where the header has {width}. Put a cell that "
                    f"holds {separator!r} in double quotes, or name the right --separator."
                )
            rows.append(
                [None if cell in ("", NULL) else cell for cell in row[:width]] + [None] * (width - len(row))
            )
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
