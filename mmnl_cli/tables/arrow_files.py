"""Parquet and Arrow IPC files, and the Arrow types that Polars lacks.

PyArrow decodes Parquet a page at a time, and verifies checksums. Polars holds a whole row group, verifies
none, and panics on some valid types even in columns that are not asked for, but it reads text in half the
time. So Polars reads a file of ordinary types that is held whole anyway, and PyArrow reads any other.
"""

import functools
import json
import math
import mmap
import os
import re
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from mmnl_cli.errors import DataError
from mmnl_cli.tables.batches import BATCH_ROWS, RawBatch, ReadRequest, one_ahead
from mmnl_cli.tables.scalar_cells import uuid_text

PARQUET_SIGNATURE = b"PAR1"
ARROW_FILE_SIGNATURE = b"ARROW1"
ARROW_STREAM_SIGNATURE = b"\xff\xff\xff\xff"

_BYTES_PER_VALUE = 16  # how much text costs as much memory to work on as one element of a list
# A footer does not say how long each row is, so few are decoded at a time, and fewer still at first.
_FIRST_STEP = 64
_MAX_STEP = 32_768
_MAX_STEP_IN_LARGE_GROUP = 2048  # whose list elements may all be in a few neighbouring rows
_DICTIONARY_ENCODINGS = {"PLAIN", "RLE", "PLAIN_DICTIONARY", "RLE_DICTIONARY"}  # for `read_dictionary`
_MAX_BYTES_READ_AT_ONCE = 32 << 20
# No library says whether a page has a checksum. Its header starts with three integers, and that is a fourth.
_PAGE_WITH_CHECKSUM = re.compile(rb"(?:\x15[\x80-\xff]*[\x00-\x7f]){3}\x15")

_NOT_IN_POLARS = (
    pa.BaseExtensionType,
    pa.Decimal256Type,
    pa.LargeListViewType,
    pa.ListViewType,
    pa.RunEndEncodedType,
    pa.UnionType,
)
_TRAILING_ZEROS = r"^(0)E-\d+$|\.0*$|(\.\d*[1-9])0+$"  # 0E-9, 7.00, 7.50; the groups have what to keep
# pandas stores a period as a count since 1970. These are its names for what is counted, new and old.
_MONTHS_IN = {"M": 1, "ME": 1, "Q-DEC": 3, "QE-DEC": 3, "Y-DEC": 12, "YE-DEC": 12, "A-DEC": 12}
_SECONDS_IN = {"D": 86_400, "h": 3600, "H": 3600, "min": 60, "T": 60, "s": 1, "S": 1}
_UNREADABLE = "unreadable: "


def read_parquet(file: IO[bytes], name: str, request: ReadRequest, rows: range | None) -> Iterator[RawBatch]:
    """Yield the wanted columns of a Parquet file: all its rows, or the given range of them."""
    request.refuse_columns(name, "Parquet")
    metadata = _footer(file, name)
    if metadata is None:
        scan, names = _polars_scan(file, request, rows)
        yield RawBatch(pl.DataFrame(), names)
        yield from (RawBatch(frame, names) for frame in scan.collect_batches())
        return
    schema = _parquet_reader(file, metadata).schema_arrow
    columns = _distinct(request.wanted(schema.names), name)
    pieces = _decode_parquet(file, metadata, columns, rows, request.values)
    chunks = [chunk for index in range(metadata.num_row_groups) for chunk in _chunks(metadata, index)]
    is_small = (
        sum(chunk.num_values for chunk in chunks) <= request.values
        and sum(chunk.total_uncompressed_size for chunk in chunks) <= _MAX_BYTES_READ_AT_ONCE
    )
    is_ordinary = all(map(_is_in_polars, schema.types)) and len(set(schema.names)) == len(schema)
    if (request.whole or is_small) and is_ordinary:
        if any(_has_checksum(file, chunk) for chunk in chunks):
            for _ in pieces:
                pass  # decoding a page verifies it
        scan, names = _polars_scan(file, request, rows)
        yield RawBatch(scan.collect(), names)
    else:
        yield RawBatch(pl.DataFrame(), schema.names)  # so that a file with no rows still shows its columns
        for frame in one_ahead(arrow_to_frame(batch, name) for batch in _joined(pieces, request.values)):
            yield RawBatch(frame, schema.names)
    pa.default_memory_pool().release_unused()  # which NumPy could not use


def parquet_length(file: IO[bytes], name: str) -> int:
    """Count a Parquet file's rows, from its footer alone."""
    metadata = _footer(file, name)
    return pl.scan_parquet(file).select(pl.len()).collect().item() if metadata is None else metadata.num_rows


def _footer(file: IO[bytes], name: str) -> Any:
    """Read a Parquet file's metadata, or return None if only Polars can read the file."""
    file.seek(-len(PARQUET_SIGNATURE), os.SEEK_END)
    if file.read() != PARQUET_SIGNATURE:
        raise DataError(f"{name} is a Parquet file that was cut off. Copy or export it again.")
    try:
        return pq.read_metadata(file)
    except pa.ArrowNotImplementedError:  # one column of Polars' 128-bit integers is enough for this
        file.seek(0)
        return None


def _polars_scan(file: IO[bytes], request: ReadRequest, rows: range | None) -> tuple[pl.LazyFrame, list[str]]:
    """Give a query for the wanted columns and rows, and the names of all the columns."""
    file.seek(0)
    scan = pl.scan_parquet(file)
    names = scan.collect_schema().names()
    scan = scan.select(pl.selectors.by_name(request.wanted(names)))
    return (scan if rows is None else scan.slice(rows.start, len(rows))), names


def _chunks(metadata: Any, index: int) -> list[Any]:
    """List the metadata of each column in one row group."""
    return [metadata.row_group(index).column(column) for column in range(metadata.num_columns)]


def _has_checksum(file: IO[bytes], chunk: Any) -> bool:
    file.seek(chunk.data_page_offset)
    return _PAGE_WITH_CHECKSUM.match(file.read(32)) is not None


def _parquet_reader(file: IO[bytes], metadata: Any, as_dictionary: list[str] | None = None) -> Any:
    return pq.ParquetFile(
        file,
        metadata=metadata,
        read_dictionary=as_dictionary,
        buffer_size=1 << 20,
        pre_buffer=False,
        page_checksum_verification=True,
        arrow_extensions_enabled=True,  # or a UUID would be mere bytes
    )


def _decode_parquet(
    file: IO[bytes], metadata: Any, columns: list[str], rows: range | None, values: int
) -> Iterator[Any]:
    """Yield the rows as record batches of up to about `values`, each sized by the rows before it."""
    rows = range(metadata.num_rows) if rows is None else rows
    step = _FIRST_STEP
    stop = 0
    for index in range(metadata.num_row_groups):
        start, stop = stop, stop + metadata.row_group(index).num_rows
        if max(start, rows.start) >= min(stop, rows.stop):
            continue
        chunks = _chunks(metadata, index)
        longest = _longest_step(stop - start, max(chunk.num_values for chunk in chunks), values)
        step = min(step, longest)
        repetitive = [chunk.path_in_schema for chunk in chunks if _is_repetitive_text(chunk)]
        reader = _parquet_reader(file, metadata, repetitive)
        for batch in reader.iter_batches(step, row_groups=[index], columns=columns, use_threads=False):
            if start + len(batch) > rows.start:
                yield batch.select(columns)[max(rows.start - start, 0) : rows.stop - start]
            start += len(batch)
            if start >= rows.stop:
                return
            fitting = max(values * len(batch) // _cost(batch), 1)
            step = min(4 * step, fitting // math.ceil(fitting / longest))  # equal steps, which fill a batch
            reader.reader.set_batch_size(step)


def _longest_step(group_rows: int, group_values: int, values: int) -> int:
    """Say how many of a row group's rows may be decoded at once, going by their average length."""
    limit = _MAX_STEP if group_values <= 4 * values else _MAX_STEP_IN_LARGE_GROUP
    return max(min(limit, values * group_rows // max(group_values, 1)), 1)


def _is_repetitive_text(chunk: Any) -> bool:
    """Whether a column chunk is text with few distinct values, which is far quicker to read as a dictionary.

    Either it is stored so, or it compresses better than distinct values could.
    """
    if chunk.physical_type != "BYTE_ARRAY":
        return False
    if chunk.has_dictionary_page and chunk.total_uncompressed_size < 5 * chunk.num_values:
        return True
    is_small = chunk.total_compressed_size < chunk.num_values / 2
    return is_small and set(chunk.encodings) <= _DICTIONARY_ENCODINGS


def read_arrow(file: IO[bytes], name: str, request: ReadRequest) -> Iterator[RawBatch]:
    """Yield the wanted columns of an Arrow IPC file (Feather) or stream.

    A writer may put the whole table in one record batch, so the file is mapped into memory and copied out a
    slice at a time.
    """
    request.refuse_columns(name, "Arrow")
    pages = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    names = _arrow_reader(pages).schema.names
    pieces = _mapped_slices(pages, _distinct(request.wanted(names), name), request.values)
    yield RawBatch(pl.DataFrame(), names)
    for batch in _joined(pieces, request.values // 2):  # the mapped pages take as much memory as the copy
        for column in batch.columns:  # PyArrow trusts a file's offsets, and bad ones would crash the process
            column.validate(full=not (pa.types.is_primitive(column.type) or pa.types.is_decimal(column.type)))
        yield RawBatch(arrow_to_frame(batch, name), names)


def _arrow_reader(pages: mmap.mmap) -> Any:
    is_stream = pages[:4] == ARROW_STREAM_SIGNATURE
    return (pa.ipc.open_stream if is_stream else pa.ipc.open_file)(pa.py_buffer(pages))


def _mapped_slices(pages: mmap.mmap, columns: list[str], values: int) -> Iterator[Any]:
    """Yield slices of the record batches of a mapped file, and keep few of its pages in memory.

    PyArrow unpacks a compressed record batch whole. A large one is moved to a scratch file at once, so that
    it is not held beside all that is made from it.
    """
    reader = _arrow_reader(pages)
    is_stream = isinstance(reader, pa.RecordBatchReader)
    for batch in reader if is_stream else map(reader.get_batch, range(reader.num_record_batches)):
        batch.validate()  # its lengths alone, which reads none of its contents
        is_large = batch.get_total_buffer_size() > max(len(pages), _MAX_BYTES_READ_AT_ONCE)
        batch = batch.select(columns)
        if is_large:
            unpacked = _mapped_copy(batch)
            del batch
            pa.default_memory_pool().release_unused()
            yield from _mapped_slices(unpacked, columns, values)
            continue
        for piece in _slices(batch, values):
            yield piece
            if hasattr(mmap, "MADV_DONTNEED"):
                pages.madvise(mmap.MADV_DONTNEED)  # or the pages that were read would count as this process's


def _mapped_copy(batch: Any) -> mmap.mmap:
    with tempfile.TemporaryFile() as copy:
        with pa.ipc.new_stream(copy, batch.schema) as writer:
            writer.write_batch(batch)
        copy.flush()
        return mmap.mmap(copy.fileno(), 0, access=mmap.ACCESS_READ)


def _slices(batch: Any, values: int) -> Iterator[Any]:
    """Cut a record batch into slices of a fraction of `values`, each sized by the one before."""
    step = _FIRST_STEP
    while len(batch):
        piece, batch = batch[:step], batch[step:]
        yield piece
        step = max(min(4 * step, values * len(piece) // _cost(piece) // 4), 1)


def _distinct(columns: list[str], name: str) -> list[str]:
    """Return the names of the columns. Raises DataError if one repeats."""
    for column, count in Counter(columns).items():
        if count > 1:
            raise DataError(f"{name} has {count} columns named '{column}'. Rename or remove one.")
    return columns


def _cost(batch: Any) -> int:
    """Estimate what a record batch costs to work on: its fullest column's list elements, or their like."""
    return max(1, len(batch), *map(_column_cost, batch.columns))


def _column_cost(column: Any) -> int:
    if isinstance(column, pa.StructArray):
        return max(map(_column_cost, column.flatten()), default=0)
    if isinstance(column, pa.ListArray | pa.LargeListArray):
        return _column_cost(column.values[column.offsets[0].as_py() : column.offsets[-1].as_py()])
    if isinstance(column, pa.FixedSizeListArray | pa.ListViewArray | pa.LargeListViewArray):
        return _column_cost(column.flatten())
    if isinstance(column, pa.DictionaryArray):
        return len(column)  # its text takes no memory until `RawBatch.slices` has allowed for it
    if isinstance(column, pa.StringViewArray | pa.BinaryViewArray) and len(column):
        # `nbytes` would count the text of other slices. A view is four 32-bit words, the first its length.
        lengths = np.frombuffer(column.buffers()[1], np.int32, 4 * len(column), 16 * column.offset)[::4]
        return max(len(column), int(lengths.sum()) // _BYTES_PER_VALUE)
    return max(len(column), column.nbytes // _BYTES_PER_VALUE)


def _joined(batches: Iterable[Any], values: int) -> Iterator[Any]:
    """Copy small record batches together into ones of up to `values`."""
    waiting: list[Any] = []
    waiting_cost = waiting_rows = 0
    for batch in batches:
        cost = _cost(batch)
        is_full = waiting_cost + cost > values or waiting_rows >= BATCH_ROWS
        if waiting and (is_full or batch.schema != waiting[0].schema):
            yield from _concatenated(waiting)
            waiting = []
            waiting_cost = waiting_rows = 0
        waiting.append(batch)
        waiting_cost += cost
        waiting_rows += len(batch)
    if waiting:
        yield from _concatenated(waiting)


def _concatenated(batches: list[Any]) -> list[Any]:
    try:
        return [pa.concat_batches(batches)]
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):  # dictionaries that cannot be merged
        return [pa.concat_batches([batch]) for batch in batches]


def arrow_to_frame(batch: Any, name: str) -> pl.DataFrame:
    """Convert an Arrow table or record batch. A column that has no form in Polars becomes `unreadable`."""
    _distinct(batch.schema.names, name)
    for index, field in enumerate(batch.schema):
        if _is_in_polars(field.type):
            continue
        column = batch.column(index)
        try:
            column = _converted(column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column)
        except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
            fault = (
                f"{name}: the column '{field.name}' has the type {field.type}, which is not supported. "
                "Export it as text or numbers, or leave it out."
            )
            column = unreadable(field.name, len(batch), fault).to_arrow()
        batch = batch.set_column(index, pa.field(field.name, column.type), column)
    return pl.DataFrame(batch)


def _is_in_polars(kind: Any) -> bool:
    """Whether Polars takes the Arrow type as it is."""
    if pa.types.is_dictionary(kind):
        return _is_in_polars(kind.value_type)
    if pa.types.is_timestamp(kind):
        return not kind.tz or _knows_zone(kind.tz)
    if pa.types.is_struct(kind) and len(set(kind.names)) < kind.num_fields:
        return False
    if pa.types.is_decimal(kind) and not 0 <= kind.scale <= kind.precision:
        return False
    if isinstance(kind, _NOT_IN_POLARS) or pa.types.is_interval(kind) or pa.types.is_fixed_size_binary(kind):
        return False
    return all(_is_in_polars(kind.field(index).type) for index in range(kind.num_fields))


@functools.cache
def _knows_zone(zone: str) -> bool:
    """Whether Polars has the time zone. It lacks +05:30, for one."""
    try:
        pl.Series(pa.array([], pa.timestamp("us", zone)))
    except pl.exceptions.PolarsError:
        return False
    return True


def _converted(column: Any) -> Any:
    """Give the same values in a type that Polars has. Raises ArrowNotImplementedError if there is none."""
    import pyarrow.compute as pc  # slow to import, and seldom needed

    kind = column.type
    if _is_in_polars(kind):
        return column
    if isinstance(kind, pa.UuidType):
        return uuid_text(pl.Series(column.storage)).to_arrow()
    if isinstance(kind, pa.BaseExtensionType):
        return column if kind.extension_name == "pandas.period" else _converted(column.storage)
    if pa.types.is_dictionary(kind):
        return _converted(column.dictionary_decode())
    if pa.types.is_run_end_encoded(kind):
        return _converted(pc.run_end_decode(column))
    if pa.types.is_fixed_size_binary(kind):
        return column.cast(pa.large_binary())
    if pa.types.is_decimal(kind):  # as text, which keeps every digit
        column = column.cast(pa.decimal256(76, 0)) if kind.scale < 0 else column
        return pc.replace_substring_regex(column.cast(pa.string()), _TRAILING_ZEROS, r"\1\2")
    if pa.types.is_timestamp(kind):  # as text, which keeps the offset
        return column.cast(pa.string())
    if pa.types.is_struct(kind) and len(set(kind.names)) == kind.num_fields:
        fields = [_converted(field) for field in column.flatten()]
        return pa.StructArray.from_arrays(fields, kind.names, mask=column.is_null())
    if pa.types.is_map(kind):
        return _converted(column.cast(pa.list_(kind.field(0))))
    if hasattr(column, "value_lengths"):  # any kind of list; PyArrow's cast of a list view loses the last
        ends = pc.cumulative_sum(column.value_lengths().fill_null(0).cast(pa.int64()))
        offsets = pa.concat_arrays([pa.repeat(0, 1), ends])
        return pa.LargeListArray.from_arrays(offsets, _converted(column.flatten()), mask=column.is_null())
    raise pa.ArrowNotImplementedError(str(kind))


def without_extension(column: pl.Series) -> pl.Series:
    """Give pandas' periods as their start, and a column of another extension type as it is stored."""
    if not isinstance(column.dtype, pl.BaseExtension):
        return column
    stored = column.ext.storage()
    if column.dtype.ext_name() != "pandas.period":
        return stored
    frequency = json.loads(column.dtype.ext_metadata() or "")["freq"]
    unit = frequency.lstrip("0123456789")  # periods of 15min are counted in minutes too
    if unit in _MONTHS_IN:
        months = stored * _MONTHS_IN[unit]
        return pl.select(pl.datetime(1970 + months // 12, 1 + months % 12, 1).alias(column.name)).to_series()
    if unit in _SECONDS_IN:
        return pl.from_epoch(stored * _SECONDS_IN[unit]).alias(column.name)
    if unit == "W-SUN":  # week 1 began 3 days before 1970
        return pl.from_epoch((7 * stored - 10) * _SECONDS_IN["D"]).alias(column.name)
    fault = f"Periods of the frequency {frequency} are not supported. Convert them with to_timestamp()."
    return unreadable(column.name, len(column), fault)


def unreadable(name: str, length: int, fault: str) -> pl.Series:
    """Make a placeholder for a column that cannot be read, which is an error only if it is used or copied.

    The error message is kept in its type, and so stays with it in any frame.
    """
    return pl.Series(name, dtype=pl.Struct({_UNREADABLE + fault: pl.Boolean})).extend_constant(None, length)


def is_unreadable(column: pl.Series) -> bool:
    """Whether the column is such a placeholder."""
    fields = column.dtype.fields if isinstance(column.dtype, pl.Struct) else []
    return len(fields) == 1 and fields[0].name.startswith(_UNREADABLE)


def unreadable_faults(frame: pl.DataFrame) -> dict[str, str]:
    """Give the error message of each placeholder in the frame, by the name of its column."""
    placeholders = filter(is_unreadable, frame)
    return {column.name: column.struct.fields[0].removeprefix(_UNREADABLE) for column in placeholders}
