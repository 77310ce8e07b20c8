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

from mmnl_cli.tables.sources.signatures import PARQUET
from mmnl_cli.tables.table import Part

_MOST_FILE_BYTES = 4 << 20
_MOST_FOOTER_BYTES = 32 << 10
_MOST_UNPACKED_BYTES = 32 << 20
_MOST_VALUES = 2_500_000

# The numbers of fields, each named after its struct.
_FILE_ROW_GROUPS = 4
_FILE_CREATED_BY = 6
_GROUP_COLUMNS = 1
_COLUMN_METADATA = 3
_METADATA_VALUES = 5
_METADATA_UNPACKED_BYTES = 6
_METADATA_FIRST_PAGE = 9

# Thrift's types.
_STOP = 0  # ends a struct
_TRUE = 1
_FALSE = 2
_BYTE = 3
_INTEGERS = (4, 5, 6)
_TEXT = 8
_LIST = 9
_STRUCT = 12
_LONG_LIST = 15  # in the place of a length that does not fit in four bits

# A page's header starts with three integers. A checksum is a fourth.
_HEADER_WITH_CHECKSUM = re.compile(rb"(?:\x15[\x80-\xff]*[\x00-\x7f]){3}\x15")


def suits_polars(file: IO[bytes]) -> bool:
    """Whether Polars wrote the file, it has no checksums, and it is small even when unpacked."""
    size = file.seek(0, os.SEEK_END)
    file.seek(max(size - 8, 0))
    footer_bytes = int.from_bytes(file.read(4), "little")
    if size > _MOST_FILE_BYTES or footer_bytes > _MOST_FOOTER_BYTES or file.read() != PARQUET:
        return False
    try:
        file.seek(size - 8 - footer_bytes)
        footer = _struct(io.BytesIO(file.read(footer_bytes)))
        chunks = [
            column[_COLUMN_METADATA] for group in footer[_FILE_ROW_GROUPS] for column in group[_GROUP_COLUMNS]
        ]
        return (
            footer[_FILE_CREATED_BY].startswith(b"Polars")
            and sum(chunk[_METADATA_VALUES] for chunk in chunks) <= _MOST_VALUES
            and sum(chunk[_METADATA_UNPACKED_BYTES] for chunk in chunks) <= _MOST_UNPACKED_BYTES
            and not any(has_checksum(file, chunk[_METADATA_FIRST_PAGE]) for chunk in chunks)
        )
    except Exception:  # the full reader says what is wrong with the footer
        return False


def read_small_parquet(file: IO[bytes], wanted: Callable[[list[str]], list[str]], rows: range | None) -> Part:
    """Read the wanted columns of a file that suits Polars. With `rows`, only those."""
    file.seek(0)
    scan = pl.scan_parquet(file)
    names = scan.collect_schema().names()
    frame = scan.select(pl.selectors.by_name(wanted(names))).collect()
    return Part(frame if rows is None else frame[rows.start : rows.stop], all_columns=names)


def has_checksum(file: IO[bytes], page_start: int) -> bool:
    """Whether the page that starts there has a checksum. The footer does not say."""
    file.seek(page_start)
    return _HEADER_WITH_CHECKSUM.match(file.read(32)) is not None


def _struct(data: io.BytesIO) -> dict[int, Any]:
    fields: dict[int, Any] = {}
    number = 0
    while True:
        header = data.read(1)[0]
        if header == _STOP:
            return fields
        step, kind = divmod(header, 16)
        number = number + step if step else _signed(data)
        if kind in (_TRUE, _FALSE):  # a flag is all in its header
            fields[number] = kind == _TRUE
        else:
            fields[number] = _value(data, kind)


def _value(data: io.BytesIO, kind: int) -> Any:
    if kind in (_TRUE, _FALSE, _BYTE):  # within a list, a flag takes a byte
        return data.read(1)[0]
    if kind in _INTEGERS:
        return _signed(data)
    if kind == _TEXT:
        return data.read(_unsigned(data))
    if kind == _LIST:
        length, inner = divmod(data.read(1)[0], 16)
        if length == _LONG_LIST:
            length = _unsigned(data)
        return [_value(data, inner) for _ in range(length)]
    if kind == _STRUCT:
        return _struct(data)
    raise ValueError(f"Thrift type {kind}")


def _signed(data: io.BytesIO) -> int:
    """Read an integer in zigzag form, where 0, 1, 2, 3 stand for 0, -1, 1, -2."""
    half, is_negative = divmod(_unsigned(data), 2)
    return -half - 1 if is_negative else half


def _unsigned(data: io.BytesIO) -> int:
    """Seven bits to a byte, lowest first. The top bit says that more follow."""
    more, low = divmod(data.read(1)[0], 128)
    return low + 128 * _unsigned(data) if more else low
