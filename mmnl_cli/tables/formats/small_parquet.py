"""Parquet files that Polars reads safely in less time than PyArrow takes to import.

Polars does not tell how large a file is when unpacked, so the footer is decoded here. It is in Thrift's
compact form, and the field numbers are those of parquet.thrift.
"""

import io
import os
import re
from collections.abc import Callable
from typing import IO, Any

import polars as pl

from mmnl_cli.tables.table import Part

_MOST_FILE_BYTES = 4 << 20
_MOST_FOOTER_BYTES = 32 << 10
_MOST_UNPACKED_BYTES = 32 << 20
_MOST_VALUES = 2_500_000
_ROW_GROUPS, _CREATED_BY = 4, 6  # of the file
_COLUMNS = 1  # of a row group
_METADATA = 3  # of a column
_VALUES, _UNPACKED_BYTES, _FIRST_PAGE = 5, 6, 9  # of its metadata
# A page's header starts with three integers. A checksum is a fourth.
_HEADER_WITH_CHECKSUM = re.compile(rb"(?:\x15[\x80-\xff]*[\x00-\x7f]){3}\x15")


def suits_polars(file: IO[bytes]) -> bool:
    """Whether the file is small even when unpacked, has no checksums, and has only Polars' own types."""
    size = file.seek(0, os.SEEK_END)
    file.seek(max(size - 8, 0))
    footer_bytes = int.from_bytes(file.read(4), "little")
    if size > _MOST_FILE_BYTES or footer_bytes > _MOST_FOOTER_BYTES or file.read() != b"PAR1":
        return False
    try:
        file.seek(size - 8 - footer_bytes)
        footer = _struct(io.BytesIO(file.read(footer_bytes)))
        chunks = [column[_METADATA] for group in footer[_ROW_GROUPS] for column in group[_COLUMNS]]
        return (
            footer[_CREATED_BY].startswith(b"Polars")
            and sum(chunk[_VALUES] for chunk in chunks) <= _MOST_VALUES
            and sum(chunk[_UNPACKED_BYTES] for chunk in chunks) <= _MOST_UNPACKED_BYTES
            and not any(has_checksum(file, chunk[_FIRST_PAGE]) for chunk in chunks)
        )
    except Exception:  # the full reader says what is wrong with the footer
        return False


def read_small_parquet(file: IO[bytes], wanted: Callable[[list[str]], list[str]], rows: range | None) -> Part:
    """The wanted columns of a file that suits Polars. With `rows`, only those."""
    file.seek(0)
    scan = pl.scan_parquet(file)
    names = scan.collect_schema().names()
    frame = scan.select(pl.selectors.by_name(wanted(names))).collect()
    return Part(frame if rows is None else frame[rows.start : rows.stop], all_columns=names)


def has_checksum(file: IO[bytes], page_start: int) -> bool:
    """Whether the page has one. The footer does not say."""
    file.seek(page_start)
    return _HEADER_WITH_CHECKSUM.match(file.read(32)) is not None


def _struct(data: io.BytesIO) -> dict[int, Any]:
    fields: dict[int, Any] = {}
    number = 0
    while header := data.read(1)[0]:
        step, kind = divmod(header, 16)
        number = number + step if step else _signed(data)
        fields[number] = kind == 1 if kind in (1, 2) else _value(data, kind)  # a flag is all in its header
    return fields


def _value(data: io.BytesIO, kind: int) -> Any:
    match kind:
        case 1 | 2 | 3:  # a flag in a list, or a byte
            return data.read(1)[0]
        case 4 | 5 | 6:  # integers
            return _signed(data)
        case 8:  # text
            return data.read(_unsigned(data))
        case 9:  # a list
            length, inner = divmod(data.read(1)[0], 16)
            return [_value(data, inner) for _ in range(_unsigned(data) if length == 15 else length)]
        case 12:
            return _struct(data)
    raise ValueError(f"Thrift type {kind}")


def _signed(data: io.BytesIO) -> int:
    half, is_negative = divmod(_unsigned(data), 2)
    return -half - 1 if is_negative else half


def _unsigned(data: io.BytesIO) -> int:
    """Seven bits to a byte, lowest first. The top bit says that more follow."""
    more, low = divmod(data.read(1)[0], 128)
    return low + 128 * _unsigned(data) if more else low
