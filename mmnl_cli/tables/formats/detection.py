"""Choosing the reader for a file by its first bytes, under any compression.

The readers that need PyArrow or fastexcel are imported on demand, because those are slow to load.
"""

import itertools
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import IO

from mmnl_cli.errors import UsageError
from mmnl_cli.tables.formats.decompression import Rewound, open_compressed
from mmnl_cli.tables.formats.faults import naming_faults
from mmnl_cli.tables.formats.small_parquet import read_small_parquet, suits_polars
from mmnl_cli.tables.formats.text.counting import count_byte
from mmnl_cli.tables.formats.text.delimited import read_delimited
from mmnl_cli.tables.formats.text.encodings import utf8_blocks
from mmnl_cli.tables.formats.text.json_rows import is_json, read_json
from mmnl_cli.tables.header import expected_keys, name_key
from mmnl_cli.tables.options import TableOptions
from mmnl_cli.tables.sources import File, signatures
from mmnl_cli.tables.table import Part

_TEXT_BLOCK_BYTES = 12 << 20
_TEXT_BLOCK_LINES = 500_000


@dataclass(frozen=True)
class ReadSettings:
    """How to read a file, which of its columns, and how much at a time."""

    options: TableOptions
    expect: Collection[str]  # names that mark the header, or the right sheet
    only: bool  # whether other columns may be left unread
    values: int | None  # cells or list elements in a part, where the format leaves a choice

    def wanted(self, columns: list[str]) -> list[str]:
        """Pick the columns to read from those that a file has."""
        if not self.only:
            return columns
        keys = expected_keys(*self.expect)
        expected = [column for column in columns if name_key(column) in keys]
        return expected or columns  # with none of those expected, an error will want to list the others

    def refuse_columns(self, name: str, kind: str) -> None:
        """Raise UsageError if --columns was given for a table of a kind that names its own."""
        if self.options.columns:
            raise UsageError(
                f"{name} is {kind}, which names its own columns. Leave out --columns, which is for text "
                "files and workbooks with no header."
            )


def read_parts(source: File, settings: ReadSettings) -> Iterator[Part]:
    """Yield the rows of one file, in order. Raises DataError if it is damaged, or is no table."""
    name = str(source)
    with source.open() as file, naming_faults(name), ExitStack() as stack:
        head = file.read(signatures.HEAD_BYTES)
        file.seek(0)
        inner = open_compressed(file, head, name)
        if inner is not None:
            stack.enter_context(inner)
            head = inner.read(signatures.HEAD_BYTES)
        if not head.startswith(signatures.BINARY_TABLES):
            signatures.check_supported(head, name)
            stream = file if inner is None else Rewound(head, inner)
            yield from _read_text(stream.read, name, settings)
        elif inner is None:
            yield from _read_binary(file, head, source, settings)
        else:
            copy = stack.enter_context(tempfile.TemporaryFile())  # binary formats need to seek
            copy.write(head)
            shutil.copyfileobj(inner, copy)
            copy.seek(0)
            yield from _read_binary(copy, head, source, settings)


def count_parquet_rows(source: File) -> int:
    """Count a Parquet file's rows. Raises what `read_parts` would, if its footer cannot be read."""
    from mmnl_cli.tables.formats.parquet import count_rows

    with source.open() as file, naming_faults(str(source)):
        return count_rows(file, str(source))


def _read_binary(file: IO[bytes], head: bytes, source: File, settings: ReadSettings) -> Iterator[Part]:
    name = str(source)
    if head.startswith(signatures.PARQUET):
        settings.refuse_columns(name, "Parquet")
        if suits_polars(file):
            yield read_small_parquet(file, settings.wanted, source.rows)
        else:
            from mmnl_cli.tables.formats.parquet import read_parquet

            yield from read_parquet(file, name, settings.wanted, settings.values, source.rows)
    elif head.startswith((signatures.ARROW_FILE, signatures.ARROW_STREAM)):
        from mmnl_cli.tables.formats.arrow_ipc import read_arrow

        settings.refuse_columns(name, "Arrow")
        is_stream = head.startswith(signatures.ARROW_STREAM)
        yield from read_arrow(file, name, settings.wanted, settings.values, stream=is_stream)
    elif head.startswith((signatures.ZIP, signatures.OLD_EXCEL)):
        from mmnl_cli.tables.formats.sheets.workbook import read_workbook

        yield read_workbook(file.read(), name, settings.options, settings.expect, settings.wanted)
    else:
        raise AssertionError(f"signatures.BINARY_TABLES has {head[:8]!r}, but no reader is chosen for it.")


def _read_text(read: Callable[[int], bytes], name: str, settings: ReadSettings) -> Iterator[Part]:
    blocks = utf8_blocks(read, name, settings.options.encoding, _TEXT_BLOCK_BYTES)
    if settings.values is not None:
        blocks = itertools.chain.from_iterable(map(_with_few_lines, blocks))
    head = next(blocks, b"")
    blocks = itertools.chain([head], blocks)
    if is_json(head):
        settings.refuse_columns(name, "JSON")
        return read_json(blocks, name, in_pieces=settings.values is not None)
    return read_delimited(blocks, name, settings.options, settings.expect)


def _with_few_lines(block: bytes) -> list[bytes]:
    """Halve a block of very short lines, as often as it takes: a row costs far more memory than its text."""
    if count_byte(block, b"\n") <= _TEXT_BLOCK_LINES:
        return [block]
    line_end = block.find(b"\n", len(block) // 2, -1)
    if line_end == -1:  # the last line takes up the whole second half
        line_end = block.rfind(b"\n", 0, -1)
    cut = line_end + 1
    return _with_few_lines(block[:cut]) + _with_few_lines(block[cut:])
