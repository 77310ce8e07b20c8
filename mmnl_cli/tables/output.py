"""Writing a result as CSV, TSV, JSON or Parquet, a frame at a time.

Every byte goes through the `write` of a file from `output_files`, which deals with a closed pipe or a full
disk.
"""

import codecs
import gzip
import io
import itertools
import json
import math
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from pathlib import PurePath
from typing import IO, Any, BinaryIO, cast

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.tables.arrow_files import unreadable_faults
from mmnl_cli.tables.batches import one_behind
from mmnl_cli.tables.discovery import reads_from
from mmnl_cli.tables.header import literal, original
from mmnl_cli.tables.list_cells import join_lists
from mmnl_cli.tables.locations import AnyPath, canonical, is_url
from mmnl_cli.tables.output_files import (
    ReaderLeft,
    atomic_output,
    check_writable,
    is_standard_output,
    is_stream,
)
from mmnl_cli.tables.scalar_cells import are_uuids, uuid_text
from mmnl_cli.tables.sources import TableInput

FORMATS = ("csv", "tsv", "json", "jsonl", "parquet")

_SUFFIXES = {f".{name}": name for name in FORMATS} | {".ndjson": "jsonl", ".pq": "parquet", ".tab": "tsv"}
_READ_ONLY = (".xlsx", ".xls", ".ods", ".arrow", ".feather", ".ipc", ".zip", ".zst", ".bz2", ".xz")
_TEXT_ROWS = 1 << 17  # turned into text at once
_GROUP_ROWS = 1 << 18  # in a row group of Parquet, at most
_ENCODED_ROWS = 1 << 20  # at a time. A usual batch stays whole, so that all of it overlaps with the next
_TEXT_TYPES = (pl.String, pl.Categorical, pl.Enum)
_TIME_FORMAT = "%Y-%m-%d %H:%M:%S%.f"
_FORMULA = r"^[=+\-@\t\r]"
_NEGATIVE_NUMBER = r"^-\d+(\.\d+)?$"


class Destination:
    """Where a result goes, and in what format.

    Methods that take `piped` use that format where nothing else decides.

    Args:
        path: A file, a URL or a stream, or None for standard output. A name that ends in .gz is compressed.
        format: One of FORMATS. It defaults to the one that the path's suffix asks for.
        spreadsheet_safe: Whether to put an apostrophe before CSV text that a spreadsheet would run as a
            formula, and to mark the file as UTF-8.
    """

    def __init__(
        self, path: AnyPath | None, format: str | None = None, spreadsheet_safe: bool = False
    ) -> None:
        if path == "":
            raise UsageError("The output's name is empty. Name a file, or - for standard output.")
        is_url(path or "")  # which refuses a secret before any message can show it
        self.path = None if path is None or is_standard_output(path) else os.fspath(path)
        self.format = format or (_format_of(self.path) if self.path else None)
        self.spreadsheet_safe = spreadsheet_safe
        self.reader_left = False  # whether a table was cut short, because nobody reads it any more

    @property
    def on_terminal(self) -> bool:
        """Whether a person sees the output as it is written. Only a command's own output can tell."""
        return False

    def resolve(self, piped: str = "csv") -> str:
        """The format that will be written."""
        return self.format or piped

    def is_same_place(self, other: "Destination") -> bool:
        """Whether the two would write over each other."""
        paths = [place.path or "/dev/stdout" for place in (self, other)]
        if all(map(is_stream, paths)):
            return paths[0] == paths[1] != os.devnull
        return canonical(paths[0]) == canonical(paths[1])

    def check(self, inputs: Iterable[TableInput | None] = (), *, piped: str = "csv") -> None:
        """Fail now if the output could not be written later, or is among the inputs."""
        check_output(self.path or "-", inputs)

    def open(self) -> AbstractContextManager[BinaryIO]:
        """Open a file that appears whole or not at all, or a stream."""
        return atomic_output(self.path or "-")

    def write(self, frames: Iterable[pl.DataFrame], *, piped: str = "csv") -> None:
        """Write frames of one schema as one table. It stops early if the reader leaves."""
        try:
            save_frames(frames, self.path or "-", self.resolve(piped), self.spreadsheet_safe, may_stop=True)
        except ReaderLeft:  # `| head` is no failure, and other outputs are still wanted
            self.reader_left = True

    def write_record(self, record: Mapping[str, Any]) -> None:
        """Write one object. The flat formats name a nested value `outer.inner`, and leave lists out."""
        format = self.resolve()
        if format in ("json", "jsonl"):
            indent = 2 if format == "json" else None
            text = json.dumps(_in_json_types(record), indent=indent, ensure_ascii=False)
            with self.open() as file:
                file.write(f"{text}\n".encode())
            return
        if "findings" in record:  # the one list that matters too much to leave out
            record = {**record, "findings": " ".join(record["findings"])}
        self.write([pl.DataFrame([dict(_flat_items(_in_json_types(record)))])])


def check_output(path: AnyPath, inputs: Iterable[TableInput | None] = ()) -> None:
    """Fail before any work: with UsageError if `path` is an input, with DataError if it cannot be written."""
    is_file = not is_standard_output(path) and (os.path.isfile(path) or not is_stream(path))  # noqa: PTH113
    if is_file and any(source is not None and reads_from(source, os.fspath(path)) for source in inputs):
        raise UsageError(f"{path} is among the inputs, so it cannot be the output too. Write it elsewhere.")
    check_writable(path)


def save_frames(
    frames: Iterable[pl.DataFrame],
    path: AnyPath,
    format: str | None = None,
    spreadsheet_safe: bool = False,
    *,
    may_stop: bool = False,
) -> None:
    """Write frames as one file, whole or not at all. The format defaults to the suffix's, or CSV.

    With `may_stop`, raises ReaderLeft as soon as nobody reads the pipe that `path` names.
    """
    with saved_with(frames, path, format, spreadsheet_safe, may_stop=may_stop):
        pass


@contextmanager
def saved_with(
    frames: Iterable[pl.DataFrame],
    path: AnyPath,
    format: str | None = None,
    spreadsheet_safe: bool = False,
    *,
    may_stop: bool = False,
) -> Iterator[None]:
    """Like `save_frames`, but the file appears only if the block succeeds too: for outputs in pairs."""
    format = format or _format_of(path) or "csv"
    with atomic_output(path, may_stop=may_stop) as file:
        if os.fspath(path).lower().endswith(".gz"):
            with gzip.GzipFile("", "wb", compresslevel=6, fileobj=file, mtime=0) as packed:
                write_frames(frames, cast(IO[bytes], packed), format, spreadsheet_safe)
        else:
            write_frames(frames, file, format, spreadsheet_safe)
        file.flush()  # so that a full disk is found before the other output appears
        yield


def write_frames(
    frames: Iterable[pl.DataFrame], file: IO[bytes], format: str, spreadsheet_safe: bool = False
) -> None:
    """Write frames of one schema to an open file, as one table in one of FORMATS."""
    frames = map(_writable, frames)
    if format == "parquet":
        write_parquet((_renamed(frame, original) for frame in frames), file)
    elif format == "json":
        file.writelines(_json_array(_slices(frames, _TEXT_ROWS)))
    elif format == "jsonl":
        file.writelines(map(_json_lines, _slices(frames, _TEXT_ROWS)))
    elif format in ("csv", "tsv"):
        delimiter = "," if format == "csv" else "\t"
        file.writelines(_delimited(_slices(frames, _TEXT_ROWS), delimiter, spreadsheet_safe))
    else:
        raise UsageError(f"There is no format '{format}'. Choose one of: {', '.join(FORMATS)}.")


def _format_of(path: AnyPath) -> str | None:
    """The format that a file's suffix asks for, if any. Raises UsageError if mmnl only reads it."""
    suffix = PurePath(os.fspath(path).lower().removesuffix(".gz")).suffix
    if suffix in _READ_ONLY:
        raise UsageError(
            f"Cannot write {path}: mmnl reads {suffix} but does not write it. Use .csv or .parquet."
        )
    return _SUFFIXES.get(suffix)


def _writable(frame: pl.DataFrame) -> pl.DataFrame:
    """The frame with names that Polars takes literally. Raises DataError if a column could not be read."""
    for fault in unreadable_faults(frame).values():
        raise DataError(fault)
    return _renamed(frame, literal)


def _renamed(frame: pl.DataFrame, rename: Callable[[str], str]) -> pl.DataFrame:
    renamed = frame.clone()
    renamed.columns = [rename(name) for name in frame.columns]
    return renamed


def _slices(frames: Iterable[pl.DataFrame], rows: int) -> Iterator[pl.DataFrame]:
    """Cut frames to so many rows at most. An empty one is kept, for its columns."""
    for frame in frames:
        for start in range(0, max(len(frame), 1), rows):
            yield frame.slice(start, rows)


def _leaf_types(kind: pl.DataType) -> Iterator[pl.DataType]:
    """Yield the types of the single values in a column of this type, at any depth of lists and records."""
    if isinstance(kind, pl.List | pl.Array):
        yield from _leaf_types(cast(pl.DataType, kind.inner))
    elif isinstance(kind, pl.Struct):
        for field in kind.fields:
            yield from _leaf_types(cast(pl.DataType, field.dtype))
    elif isinstance(kind, pl.Map):
        yield from _leaf_types(pl.Series(dtype=kind).map.entries().dtype)
    else:
        yield kind


# Parquet


def write_parquet(
    frames: Iterable[pl.DataFrame],
    file: IO[bytes],
    metadata: Mapping[str, str] | None = None,
    *,
    lists_repeat: bool = True,
) -> None:
    """Write frames of one schema as a Parquet file, with page checksums and with `metadata` in its footer.

    Each frame starts a row group. Categorical columns read back as text. `lists_repeat` says that the values
    in lists recur, as items and prices do and factors do not, so that a dictionary makes the file smaller.
    """
    frames = _slices(frames, _ENCODED_ROWS)
    first = next(frames, pl.DataFrame())
    leaves = [leaf for kind in first.dtypes for leaf in _leaf_types(kind)]
    if pl.Int128 in leaves or pl.UInt128 in leaves:  # which PyArrow lacks; Polars writes only whole tables
        buffer = io.BytesIO()
        _uncoded(pl.concat([first, *frames])).write_parquet(buffer, metadata=dict(metadata or {}))
        file.write(buffer.getbuffer())
        return
    # Parquet's own types have no durations and no time zones, so those need Arrow's schema stored too.
    store_schema = any(leaf in (pl.Duration, pl.Null) or getattr(leaf, "time_zone", None) for leaf in leaves)
    frames = itertools.chain([first], frames)
    tables = ((_uncoded(frame) if store_schema else frame).to_arrow() for frame in frames)
    file.writelines(_parquet_chunks(tables, metadata or {}, store_schema, lists_repeat))


def _parquet_chunks(
    tables: Iterator[pa.Table], metadata: Mapping[str, str], store_schema: bool, lists_repeat: bool
) -> Iterator[bytes]:
    """Yield the file's bytes, encoding each table while the next is made.

    PyArrow writes a footer even after an exception. Its writer is therefore given a buffer and not the
    output, so that whoever reads a failed run's pipe sees a file that is cut off, and not a shorter table.
    """
    table = next(tables)
    schema = table.schema
    flat = [field for field in schema if not field.type.num_fields]
    # The least and greatest of a categorical column take about as long to find as it takes to write.
    with_statistics = [field.name for field in flat if not pa.types.is_dictionary(field.type)]
    # Finding that plain numbers seldom repeat takes longer than writing them, and zstd packs those that do.
    not_numbers = [field.name for field in schema if not pa.types.is_primitive(field.type)]
    buffer = io.BytesIO()
    chunks = deque[bytes]()
    writer = pq.ParquetWriter(
        buffer,
        schema,
        compression="zstd",
        use_dictionary=True if lists_repeat and len(flat) < len(schema) else not_numbers,
        write_statistics=with_statistics,
        store_schema=store_schema,
        write_page_checksum=True,
    )

    def encode(table: pa.Table) -> None:
        writer.write_table(table if table.schema == schema else table.cast(schema), _GROUP_ROWS)
        chunks.append(buffer.getvalue())
        buffer.seek(0)
        buffer.truncate()

    with writer, one_behind(encode, threads=pl.thread_pool_size()) as hand_over:
        writer.add_key_value_metadata(metadata)
        while table is not None:
            hand_over(table)
            while chunks:
                yield chunks.popleft()
            table = next(tables, None)
    yield from chunks
    yield buffer.getvalue()


def _uncoded(frame: pl.DataFrame) -> pl.DataFrame:
    """The frame with text in place of categories, at any depth."""
    return frame.with_columns(column.cast(_uncoded_type(column.dtype)) for column in frame)


def _uncoded_type(kind: pl.DataType) -> pl.DataType:
    if isinstance(kind, pl.List | pl.Array):
        return pl.List(_uncoded_type(cast(pl.DataType, kind.inner)))
    if isinstance(kind, pl.Struct):
        return pl.Struct({field.name: _uncoded_type(cast(pl.DataType, field.dtype)) for field in kind.fields})
    return pl.String() if kind in _TEXT_TYPES else kind


# CSV and JSON


def flatten(frame: pl.DataFrame) -> pl.DataFrame:
    """The frame with its lists, records, bytes and durations as text."""
    frame = _in_text_types(frame)
    return frame.with_columns(
        column.struct.json_encode() if column.dtype == pl.Struct else join_lists(column)
        for column in frame
        if column.dtype.is_nested()
    )


def _delimited(frames: Iterator[pl.DataFrame], delimiter: str, spreadsheet_safe: bool) -> Iterator[bytes]:
    for index, frame in enumerate(map(flatten, frames)):
        is_first = index == 0
        buffer = io.BytesIO()
        if spreadsheet_safe:
            frame = frame.with_columns(_escaped(column) for column in frame if column.dtype in _TEXT_TYPES)
        frame = _renamed(frame, original)
        if spreadsheet_safe and is_first:
            frame.columns = _escaped(pl.Series(frame.columns)).to_list()
            buffer.write(codecs.BOM_UTF8)
        frame.write_csv(buffer, separator=delimiter, include_header=is_first, datetime_format=_TIME_FORMAT)
        yield buffer.getvalue()


def _escaped(column: pl.Series) -> pl.Series:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    text = column.cast(pl.String)
    formula = text.str.contains(_FORMULA) & ~text.str.contains(_NEGATIVE_NUMBER)
    return ("'" + text).zip_with(formula.fill_null(False), text).alias(column.name)


def _json_lines(frame: pl.DataFrame) -> bytes:
    buffer = io.BytesIO()
    _renamed(_in_text_types(frame), original).write_ndjson(buffer)
    return buffer.getvalue()


def _json_array(frames: Iterator[pl.DataFrame]) -> Iterator[bytes]:
    is_open = False
    for lines in filter(None, map(_json_lines, frames)):
        before = b",\n" if is_open else b"[\n"
        yield before + lines[:-1].replace(b"\n", b",\n")
        is_open = True
    yield b"\n]\n" if is_open else b"[]\n"


def _in_text_types(frame: pl.DataFrame) -> pl.DataFrame:
    """The frame with text for its bytes and durations, since CSV and JSON have neither."""
    return frame.with_columns(_in_text_type(pl.nth(index), kind) for index, kind in enumerate(frame.dtypes))


def _in_text_type(values: pl.Expr, kind: pl.DataType) -> pl.Expr:
    if not any(leaf in (pl.Binary, pl.Duration) for leaf in _leaf_types(kind)):
        return values
    if isinstance(kind, pl.Map):
        return _in_text_type(values.map.entries(), pl.Series(dtype=kind).map.entries().dtype)
    if isinstance(kind, pl.List | pl.Array):
        lists = values.arr.to_list() if isinstance(kind, pl.Array) else values
        return lists.list.eval(_in_text_type(pl.element(), cast(pl.DataType, kind.inner)))
    if isinstance(kind, pl.Struct):
        return values.struct.with_fields(
            _in_text_type(pl.field(field.name), cast(pl.DataType, field.dtype)) for field in kind.fields
        )
    if kind == pl.Duration:
        return values.dt.to_string("iso")
    return values.map_batches(_bytes_as_text, pl.String, is_elementwise=True)


def _bytes_as_text(values: pl.Series) -> pl.Series:
    """Write UUIDs and text as the ids that they are read as, and any other bytes in hexadecimal."""
    if are_uuids(values):
        return uuid_text(values)
    try:
        return values.cast(pl.String)
    except pl.exceptions.PolarsError:
        return values.bin.encode("hex")


def _in_json_types(value: Any) -> Any:
    """The value in JSON's own types, which include neither NumPy's nor NaN."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _in_json_types(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [_in_json_types(inner) for inner in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _flat_items(record: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, Mapping):
            yield from _flat_items(value, f"{prefix}{key}.")
        elif not isinstance(value, list):
            yield f"{prefix}{key}", value
