"""CSV and its relatives: finding the delimiter and the header, and parsing blocks of lines to text cells.

Polars parses a block that follows RFC 4180, and the csv module any other, since it is lenient and names the
line at fault. PyArrow's streaming reader cannot stand in for them: it takes the rest of a file for one cell
after a quote that never closes, and refuses short rows and any row that is longer than its block.
"""

import csv
import io
import itertools
import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.tables import header
from mmnl_cli.tables.batches import RawBatch, ReadRequest, data_rows

logger = logging.getLogger(__name__)

MAX_LINE_BYTES = 64 << 20
MAX_COLUMNS = 50_000

_DELIMITERS = ",\t;|"
_DELIMITER_LINE = re.compile(rb'"?sep=(.)"?[,;\t]*\r*\n', re.IGNORECASE)  # Excel's hint
_SAMPLE_BYTES = 1 << 18
_ENDS_IN_DECIMAL_COMMA = re.compile(r"\d,\d+(\.\d+)?\W*$")
_NULL = r"\N"  # as databases write it
_END_OF_COPY = b"\n\\.\n"  # PostgreSQL's last line
_FIRST_MASK = 0xFDD0  # Unicode keeps 32 code points from here for a program's own use

csv.field_size_limit(MAX_LINE_BYTES)


@dataclass(frozen=True)
class _Dialect:
    """A file's delimiter, and what its first rows show under it."""

    delimiter: str
    headings: list[str]
    header_lines: int  # up to and including the header
    width: int  # of the widest row sampled; cells beyond the headings must be empty
    score: tuple[int, ...] = ()  # how well the delimiter fits; later elements break ties


def read_delimited(blocks: Iterator[bytes], name: str, request: ReadRequest) -> Iterator[RawBatch]:
    """Yield a batch for each block of UTF-8 lines, or nothing if the first is blank.

    Raises DataError for a malformed line, or if --columns does not fit the file.
    """
    head = next(blocks)
    delimiters = request.options.separator or _DELIMITERS
    lines_before = 0
    if declared := _DELIMITER_LINE.match(head):
        delimiters = declared[1].decode()
        head = head[declared.end() :]
        lines_before = 1
    dialect = _find_dialect(head, delimiters, name, request)
    if dialect is None:
        return iter(())
    if len(dialect.headings) > MAX_COLUMNS:
        raise DataError(f"{name} has more than the limit of {MAX_COLUMNS:,} columns. Leave some out.")
    escapes = _Escapes(dialect.delimiter)
    head = escapes.mask(head)
    if escapes.in_use:
        dialect = _find_dialect(head, dialect.delimiter, name, request) or dialect
    if not dialect.headings[-1].strip():
        logger.warning("%s has values in a last column that has no name. They are not used.", name)
    body = itertools.chain([head.split(b"\n", dialect.header_lines)[-1]], map(escapes.mask, blocks))
    batches = _parse(body, dialect, name, lines_before + dialect.header_lines)
    return data_rows(map(escapes.unmask, batches), name)


def count_byte(block: bytes, byte: bytes) -> int:
    """Count a byte in a block, several times as fast as `bytes.count`."""
    stretches = np.array_split(np.frombuffer(block, np.uint8), len(block) // _SAMPLE_BYTES + 1)
    return sum(int(np.count_nonzero(stretch == ord(byte))) for stretch in stretches)


def _find_dialect(head: bytes, delimiters: str, name: str, request: ReadRequest) -> _Dialect | None:
    """Choose the delimiter that fits best, or return None if all rows are blank.

    csv.Sniffer would be misled by a title above the header, and by the delimiter within lists.
    """
    sample = head[: head.find(b"\n", _SAMPLE_BYTES) + 1 or None].decode()
    if request.options.columns:
        return _dialect_for_names(sample, delimiters, request.options.columns, name)
    dialects = (_dialect_with_header(sample, delimiter, request) for delimiter in delimiters)
    return max(filter(None, dialects), key=lambda dialect: dialect.score, default=None)


def _dialect_with_header(sample: str, delimiter: str, request: ReadRequest) -> _Dialect | None:
    rows, last_lines = _first_rows(sample, delimiter)
    index = header.find_header(rows, request.expect)
    if index is None:
        return None
    rows = rows[index:]
    headings = rows[0]
    while not headings[-1].strip() and not _rows_reaching(rows, len(headings) - 1):
        headings = headings[:-1]
    last = len(headings) - 1
    if delimiter == "," and not headings[last].strip():
        endings = (f"{row[last - 1]},{row[last]}" for row in _rows_reaching(rows[1:], last))
        if all(map(_ENDS_IN_DECIMAL_COMMA.search, endings)):
            headings = headings[:-1]  # so that rows with an unquoted 3,50 are refused as too long
    fitting_rows = sum(len(headings) > 1 and len(row) > 1 and not any(row[len(headings) :]) for row in rows)
    score = (header.expected_names(headings, request.expect), fitting_rows, -index, len(headings))
    return _Dialect(delimiter, headings, last_lines[index], max(map(len, rows)), score)


def _rows_reaching(rows: list[list[str]], position: int) -> list[list[str]]:
    return [row for row in rows if position < len(row) and row[position]]


def _dialect_for_names(sample: str, delimiters: str, names: Sequence[str], name: str) -> _Dialect | None:
    """Choose the delimiter that gives a cell for each of the names in --columns."""

    def score(delimiter: str) -> tuple[int, int, int]:
        widths = [len(row) for row in _first_rows(sample, delimiter)[0] if len(row) > 1]
        return len(widths), widths.count(len(names)), -len(set(widths))

    delimiter = max(delimiters, key=score)
    rows, last_lines = _first_rows(sample, delimiter)
    first = next((index for index, row in enumerate(rows) if any(row)), None)
    if first is None:
        return None
    has_header = header.repeats_names(rows[first], names, name)
    width = max(map(len, rows))
    if width < len(names) or any(rows[first][len(names) :]):
        raise header.wrong_count(names, width, name)
    return _Dialect(delimiter, list(names), last_lines[first] if has_header else 0, width)


def _first_rows(sample: str, delimiter: str) -> tuple[list[list[str]], list[int]]:
    """Give the first rows, and the last line of each, since a quoted cell may span several."""
    rows = []
    last_lines = []
    reader = _csv_reader(sample, delimiter, strict=False)
    with suppress(csv.Error):  # the parser proper says what is wrong
        for row in itertools.islice(reader, header.SAMPLE_ROWS):
            rows.append(row)
            last_lines.append(reader.line_num)
    return rows, last_lines


def _csv_reader(text: str, delimiter: str, *, strict: bool) -> Any:
    lines = io.StringIO(text, newline="\n")
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ", strict=strict)


def _parse(blocks: Iterator[bytes], dialect: _Dialect, name: str, lines_before: int) -> Iterator[RawBatch]:
    """Yield the rows of each block with their lines, but for blank rows and repeats of the header."""
    for block in _whole_records(blocks, dialect.delimiter):
        cells = _parse_strictly(block, dialect)
        if cells is None:
            cells = _parse_leniently(block, dialect, name, lines_before)
        lines = pl.int_range(lines_before + 1, lines_before + 1 + len(cells), eager=True)
        line_count = count_byte(block, b"\n")
        if line_count != len(cells):  # some cells hold line breaks
            breaks = pl.sum_horizontal(pl.all().str.count_matches("\n", literal=True))
            lines += cells.select(breaks.cum_sum() - breaks).to_series()
        lines_before += line_count
        batch = RawBatch(cells, cells.columns, lines, decimal_is_ambiguous=dialect.delimiter == ";")
        yield batch.without(header.blank_or_repeated(cells, dialect.headings))


def _whole_records(blocks: Iterator[bytes], delimiter: str) -> Iterator[bytes]:
    """Move the cuts between blocks out of quoted cells."""
    anything = rf"[^{re.escape(delimiter)}\n]*+"
    rest = b""
    for block in blocks:
        text = rest + block
        may_be_open = _may_end_in_quotes(text, delimiter)
        cut = _end_of_records(text, delimiter, after_quote=anything) if may_be_open else len(text)
        rest = text[cut:]
        yield text[:cut]
        if len(rest) > MAX_LINE_BYTES:
            break
    if rest:
        yield rest  # a quote that never closes, which the parser reports


def _may_end_in_quotes(text: bytes, delimiter: str) -> bool:
    """Whether the last quote that is not doubled could open a cell. Inch marks would spoil a count."""
    end = text.rfind(b'"') + 1
    before, quote, _ = text[max(end - _SAMPLE_BYTES, 0) : end].replace(b'""', b"").rpartition(b'"')
    if not quote:
        return end > 0 and count_byte(text, b'"') % 2 == 1
    return before.rstrip(b" ")[-1:] in (b"", b"\n", delimiter.encode()) or delimiter == " "


def _end_of_records(
    text: bytes, delimiter: str, *, in_quotes: str = r'[^"]++|""', after_quote: str = r" *\r?"
) -> int:
    """Count the bytes up to the first record whose quoted cells do not fit these patterns."""
    mark = re.escape(delimiter)
    cell = rf'(?: *"(?:{in_quotes})*+"{after_quote}|(?! *")[^{mark}\n]*+)'
    records = re.match(rf"(?s)(?:{cell}(?:{mark}{cell})*+\n)*+".encode(), text)
    return records.end() if records else 0


def _parse_strictly(block: bytes, dialect: _Dialect) -> pl.DataFrame | None:
    """Parse a block with Polars, or return None if it does not follow RFC 4180."""
    space_before_quote = re.escape(dialect.delimiter.encode()) + rb' +"(?!")'
    # Each search is far quicker than the next, and most blocks stop at the first.
    if b'"' in block and b' "' in block and re.search(space_before_quote, block):
        return None
    names = header.column_names(dialect.headings, dialect.width)
    first_line = dialect.delimiter.join(map(str, range(dialect.width))) + "\n"  # which tells Polars the width
    try:
        cells = pl.read_csv(
            first_line.encode() + block,
            separator=dialect.delimiter,
            infer_schema=False,
            null_values=_NULL,
            new_columns=names,
        )
    except pl.exceptions.PolarsError:
        return None
    beyond = names[len(dialect.headings) :]
    return cells.drop(beyond) if all(cells[name].is_null().all() for name in beyond) else None


def _parse_leniently(block: bytes, dialect: _Dialect, name: str, lines_before: int) -> pl.DataFrame:
    """Allow inch marks in bare cells and spaces around quoted ones, or say which line is at fault."""
    width = len(dialect.headings)
    mark = re.escape(dialect.delimiter)
    space_after_quote = rf'(?<=[^"{mark}\n])" +(?=[{mark}\r\n])'
    reader = _csv_reader(re.sub(space_after_quote, '"', block.decode()), dialect.delimiter, strict=True)
    rows: list[list[str | None]] = []
    line = lines_before + 1
    try:
        for row in reader:
            if any(cell.strip() for cell in row[width:]):
                raise DataError(
                    f"{name}, line {line}: {len(row)} cells, where the header has {width}. Put a cell that "
                    f"holds {dialect.delimiter!r} in double quotes, or name the right --separator."
                )
            cells = [None if cell in ("", _NULL) else cell for cell in row[:width]]
            rows.append(cells + [None] * (width - len(cells)))
            line = lines_before + reader.line_num + 1
    except csv.Error:
        raise DataError(
            f'{name}, line {line}: a quote is not closed, or the file was cut off. Write " as "" in a '
            "quoted cell, and end every line alike."
        ) from None
    schema = dict.fromkeys(header.column_names(dialect.headings, width), pl.String)
    return pl.DataFrame(rows, schema=schema, orient="row")


class _Escapes:
    r"""Backslash escapes, as MySQL, PostgreSQL's COPY and Spark write them.

    A backslash is an ordinary character until a block shows otherwise. From then on each escape is masked
    with a character that no text has, and put back after parsing. A parser's own escape character would not
    do, because it turns \t into t, and \N into N.
    """

    def __init__(self, delimiter: str) -> None:
        self.in_use = False
        self._delimiter = delimiter
        # A doubled backslash comes first, since its second half escapes nothing.
        self._meanings = {f"\\{character}": character for character in ("\\", '"', "\n", delimiter)}
        if delimiter == "\t":
            self._meanings |= {r"\t": "\t", r"\n": "\n", r"\r": "\r"}
        self._masks = [chr(_FIRST_MASK + number) for number in range(len(self._meanings))]

    def mask(self, block: bytes) -> bytes:
        """Mask the escapes in a block of whole lines."""
        if b"\\" not in block:
            return block
        if block.endswith(_END_OF_COPY):
            block = block.removesuffix(_END_OF_COPY) + b"\n"
        self.in_use = self.in_use or self._are_shown(block)
        if self.in_use:
            for escape, mask in zip(self._meanings, self._masks, strict=True):
                block = block.replace(escape.encode(), mask.encode())
        return block

    def unmask(self, batch: RawBatch) -> RawBatch:
        """Put back what the escapes stand for, in the cells and in the names of the columns."""
        if not self.in_use:
            return batch
        meanings = list(self._meanings.values())
        cells = pl.DataFrame([column.str.replace_many(self._masks, meanings) for column in batch.frame])
        cells.columns = pl.Series(cells.columns).str.replace_many(self._masks, meanings).to_list()
        return replace(batch, frame=cells, all_columns=cells.columns)

    def _are_shown(self, block: bytes) -> bool:
        r"""Whether the quotes or cells line up only with escapes, or there is a \N and no other backslash."""
        if b'\\"' in block:
            plain = _end_of_records(block, self._delimiter)
            escaped = r'[^"\\]++|\\.|""'
            return plain < len(block) and _end_of_records(block, self._delimiter, in_quotes=escaped) > plain
        unescaped = block.replace(_NULL.encode(), b"")
        if b"\\" not in unescaped:
            return False
        for escape in self._meanings:
            unescaped = unescaped.replace(escape.encode(), b"")
        if b"\\" in unescaped:
            return False
        if _NULL.encode() in block:
            return True
        mark = self._delimiter.encode()
        if b"\\" + mark not in block or b'"' in block:
            return False
        return len({line.count(mark) for line in unescaped.splitlines() if line}) == 1
