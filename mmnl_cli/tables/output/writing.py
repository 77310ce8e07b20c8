"""Frames to CSV, TSV, JSON or Parquet, a frame at a time.

Every byte goes through the file's own `write`, which deals with a closed pipe or a full disk.
"""

import codecs
import io
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import PurePath
from typing import IO, cast

import polars as pl

from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.tables.cells.lists import join_lists
from mmnl_cli.tables.extension_types import unreadable_faults
from mmnl_cli.tables.header import literal, original
from mmnl_cli.tables.output.atomic import atomic_output
from mmnl_cli.tables.output.column_types import fit_for_text
from mmnl_cli.tables.output.parquet import parquet_chunks

FORMATS = ("csv", "tsv", "json", "jsonl", "parquet")

_SUFFIXES = {f".{name}": name for name in FORMATS} | {".ndjson": "jsonl", ".pq": "parquet", ".tab": "tsv"}
_READ_ONLY = (".xlsx", ".xls", ".ods", ".arrow", ".feather", ".ipc", ".zip", ".zst", ".bz2", ".xz")
_TEXT_ROWS = 1 << 17
_TEXT_TYPES = (pl.String, pl.Categorical, pl.Enum)
_TIME_FORMAT = "%Y-%m-%d %H:%M:%S%.f"
_FORMULA = r"^[=+\-@\t\r]"
_NEGATIVE_NUMBER = r"^-\d+(\.\d+)?$"


def write_frames(
    frames: Iterable[pl.DataFrame], file: IO[bytes], format: str, spreadsheet_safe: bool = False
) -> None:
    """Write frames of one schema as one table.

    `spreadsheet_safe` puts an apostrophe before CSV text that a spreadsheet would run as a formula, and marks
    the file as UTF-8. Raises UsageError if `format` is not one of FORMATS.
    """
    if format not in FORMATS:
        raise UsageError(f"There is no format '{format}'. Choose one of: {', '.join(FORMATS)}.")
    frames = map(_readable, frames)
    if format == "parquet":
        chunks = parquet_chunks(_renamed(frame, original) for frame in frames)
    elif format == "json":
        chunks = _json_array(_slices(frames))
    elif format == "jsonl":
        chunks = map(_json_lines, _slices(frames))
    else:
        separator = "," if format == "csv" else "\t"
        chunks = _delimited(_slices(frames), separator, spreadsheet_safe)
    for chunk in chunks:
        file.write(chunk)
    file.flush()


def save_frames(
    frames: Iterable[pl.DataFrame],
    path: str | os.PathLike[str],
    format: str | None = None,
    spreadsheet_safe: bool = False,
    *,
    may_stop: bool = False,
) -> None:
    """Write a file, whole or not at all. The format defaults to the suffix's, or CSV; .gz compresses it.

    With `may_stop`, raises ReaderLeft as soon as nobody reads the pipe that `path` names.
    """
    with saved_with(frames, path, format, spreadsheet_safe, may_stop=may_stop):
        pass


@contextmanager
def saved_with(
    frames: Iterable[pl.DataFrame],
    path: str | os.PathLike[str],
    format: str | None = None,
    spreadsheet_safe: bool = False,
    *,
    may_stop: bool = False,
) -> Iterator[None]:
    """Like `save_frames`, but the file appears only if the block succeeds too: for outputs in pairs."""
    format = format or format_of(path) or "csv"
    with atomic_output(path, may_stop=may_stop) as file:
        if os.fspath(path).lower().endswith(".gz"):
            import gzip

            with gzip.GzipFile("", "wb", compresslevel=6, fileobj=file, mtime=0) as packed:
                write_frames(frames, cast(IO[bytes], packed), format, spreadsheet_safe)
            file.flush()
        else:
            write_frames(frames, file, format, spreadsheet_safe)
        yield


def format_of(path: str | os.PathLike[str]) -> str | None:
    """The format that a file's suffix asks for, if any. Raises UsageError if mmnl only reads it."""
    suffix = PurePath(os.fspath(path).lower().removesuffix(".gz")).suffix
    if suffix in _READ_ONLY:
        raise UsageError(
            f"Cannot write {path}: mmnl reads {suffix} but does not write it. Use .csv or .parquet."
        )
    return _SUFFIXES.get(suffix)


def flatten(frame: pl.DataFrame) -> pl.DataFrame:
    """The frame with its lists, records, bytes and durations as text."""
    frame = fit_for_text(frame)
    return frame.with_columns(
        column.struct.json_encode() if column.dtype == pl.Struct else join_lists(column)
        for column in frame
        if column.dtype.is_nested()
    )


def _readable(frame: pl.DataFrame) -> pl.DataFrame:
    """Raise DataError if a column that could not be read is about to be copied. Make names literal."""
    for fault in unreadable_faults(frame).values():
        raise DataError(fault)
    return _renamed(frame, literal)


def _renamed(frame: pl.DataFrame, rename: Callable[[str], str]) -> pl.DataFrame:
    renamed = frame.clone()
    renamed.columns = [rename(name) for name in frame.columns]
    return renamed


def _slices(frames: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Cut frames so that their text fits in memory. An empty one is kept, for its header."""
    for frame in frames:
        for start in range(0, max(len(frame), 1), _TEXT_ROWS):
            yield frame.slice(start, _TEXT_ROWS)


def _delimited(frames: Iterator[pl.DataFrame], separator: str, spreadsheet_safe: bool) -> Iterator[bytes]:
    for index, frame in enumerate(frames):
        is_first = index == 0
        frame = flatten(frame)
        buffer = io.BytesIO()
        if spreadsheet_safe:
            frame = frame.with_columns(_defused(column) for column in frame if column.dtype in _TEXT_TYPES)
        frame = _renamed(frame, original)
        if spreadsheet_safe:
            frame.columns = _defused(pl.Series(frame.columns)).to_list()
            if is_first:
                buffer.write(codecs.BOM_UTF8)
        frame.write_csv(buffer, separator=separator, include_header=is_first, datetime_format=_TIME_FORMAT)
        yield buffer.getvalue()


def _defused(column: pl.Series) -> pl.Series:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    text = column.cast(pl.String)
    formula = text.str.contains(_FORMULA) & ~text.str.contains(_NEGATIVE_NUMBER)
    return ("'" + text).zip_with(formula.fill_null(False), text).alias(column.name)


def _json_lines(frame: pl.DataFrame) -> bytes:
    buffer = io.BytesIO()
    _renamed(fit_for_text(frame), original).write_ndjson(buffer)
    return buffer.getvalue()


def _json_array(frames: Iterator[pl.DataFrame]) -> Iterator[bytes]:
    is_open = False
    for lines in filter(None, map(_json_lines, frames)):
        before = b",\n" if is_open else b"[\n"
        yield before + lines[:-1].replace(b"\n", b",\n")
        is_open = True
    yield b"\n]\n" if is_open else b"[]\n"
