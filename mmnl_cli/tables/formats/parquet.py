"""Parquet files, with their pages' checksums checked.

PyArrow reads most: it decodes a page at a time, where Polars holds a whole row group, checks no checksums,
and panics on some valid types even in columns that are not asked for.
"""

import io
import math
import os
from collections.abc import Callable, Iterator
from typing import IO, Any, cast

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from mmnl_cli.errors import DataError
from mmnl_cli.tables.arrow_types import check_distinct, count_values, is_plain, joined, to_frame
from mmnl_cli.tables.formats.small_parquet import has_checksum
from mmnl_cli.tables.prefetch import one_ahead
from mmnl_cli.tables.sources.signatures import PARQUET
from mmnl_cli.tables.table import Part

# A footer does not say how long each row is, so few are decoded at a time, and fewer still at first.
_FIRST_ROWS = 64
_MOST_ROWS = 32_768
_MOST_ROWS_OF_LARGE_GROUP = 2048  # whose list elements may all be in a few neighbouring rows
# The encodings that PyArrow can read as codes. A writer may start with a dictionary, and go on in plain text.
_CODABLE = {"PLAIN", "RLE", "PLAIN_DICTIONARY", "RLE_DICTIONARY"}


def read_parquet(
    file: IO[bytes],
    name: str,
    wanted: Callable[[list[str]], list[str]],
    values: int | None,
    rows: range | None,
) -> Iterator[Part]:
    """Yield the wanted columns, in parts of about `values` list elements, or in one if that is None.

    With `rows`, only those are given. There is a first part even if it has none. Raises DataError if the
    file was cut off, or a wanted column cannot be used.
    """
    metadata, polars_types = _read_footer(file, name)
    schema = _reader(file, metadata).schema_arrow
    columns = wanted(schema.names)
    check_distinct(columns, name)
    every_row = range(metadata.num_rows)
    rows = every_row if rows is None else every_row[rows.start : rows.stop]
    if not rows:
        frames = iter([pl.DataFrame(schema=columns)])
    elif values is None:
        frames = iter([_read_whole(file, name, metadata, columns).slice(rows.start, len(rows))])
    else:
        batches = joined(_read_batches(file, metadata, columns, values, rows), values)
        frames = one_ahead(to_frame(batch, name) for batch in batches)
    for frame in frames:
        if polars_types:
            frame = frame.with_columns(_restored(column, polars_types[column.name]) for column in frame)
        yield Part(frame, all_columns=schema.names)
    pa.default_memory_pool().release_unused()  # which NumPy could not use


def count_rows(file: IO[bytes], name: str) -> int:
    """Count the rows, from the footer alone."""
    return int(_read_footer(file, name)[0].num_rows)


def _read_footer(file: IO[bytes], name: str) -> tuple[Any, pl.Schema | None]:
    """The file's metadata, and its columns' types if only Polars knows them."""
    file.seek(-len(PARQUET), os.SEEK_END)
    if file.read() != PARQUET:
        raise DataError(f"{name} is a Parquet file that was cut off. Copy or export it again.")
    try:
        return pq.read_metadata(file), None
    except pa.ArrowNotImplementedError:
        # Polars notes its 128-bit integers in the stored Arrow schema, for which PyArrow refuses the whole
        # file. With that schema under another key, it reads them as bytes.
        file.seek(-8, os.SEEK_END)
        footer_bytes = int.from_bytes(file.read(4), "little")
        file.seek(-8 - footer_bytes, os.SEEK_END)
        footer = file.read().replace(b"ARROW:schema", b"ARROW:hidden")
        file.seek(0)
        return pq.read_metadata(io.BytesIO(PARQUET + footer)), pl.scan_parquet(file).collect_schema()


def _restored(column: pl.Series, kind: pl.DataType) -> pl.Series:
    """A column that was read without the stored schema, in the type that Polars wrote."""

    def restore(values: pl.Expr, kind: pl.DataType) -> pl.Expr:
        if isinstance(kind, pl.List | pl.Array):
            return values.list.eval(restore(pl.element(), cast(pl.DataType, kind.inner)))
        if kind in (pl.Int128, pl.UInt128):
            return values.bin.reinterpret(dtype=kind, endianness="little")
        return values.cast(kind) if kind.is_temporal() else values

    return column.to_frame().select(restore(pl.first(), kind)).to_series()


def _reader(file: IO[bytes], metadata: Any, coded: list[str] | None = None) -> Any:
    return pq.ParquetFile(
        file,
        metadata=metadata,
        read_dictionary=coded,
        buffer_size=1 << 20,
        pre_buffer=False,
        page_checksum_verification=True,
        arrow_extensions_enabled=True,  # or a UUID would be mere bytes
    )


def _read_whole(file: IO[bytes], name: str, metadata: Any, columns: list[str]) -> pl.DataFrame:
    reader = _reader(file, metadata)
    indices = range(metadata.num_row_groups)
    if not all(map(is_plain, reader.schema_arrow.types)):
        groups = (reader.read_row_group(index, columns).select(columns) for index in indices)
        return pl.concat(to_frame(group, name) for group in groups)
    # Here Polars is safe, and so much faster at text that it pays even after PyArrow has checked the pages.
    for index in indices:
        if any(has_checksum(file, chunk.data_page_offset) for chunk in _chunks(metadata.row_group(index))):
            checker = _reader(file, metadata, _coded_text(metadata, index))
            for _ in checker.iter_batches(row_groups=[index], columns=columns):
                pass  # reading a page checks it
    file.seek(0)
    return pl.scan_parquet(file).select(pl.selectors.by_name(columns)).collect()


def _read_batches(
    file: IO[bytes], metadata: Any, columns: list[str], values: int, rows: range
) -> Iterator[Any]:
    """The rows as record batches, each sized by the length of the rows before it."""
    step = _FIRST_ROWS
    for index, start in _groups_holding(rows, metadata):
        group = metadata.row_group(index)
        most_rows = _most_rows_in_batch(group, values)
        step = min(step, most_rows)
        reader = _reader(file, metadata, _coded_text(metadata, index))
        for batch in reader.iter_batches(step, row_groups=[index], columns=columns, use_threads=False):
            first = max(rows.start - start, 0)
            stop = min(rows.stop - start, len(batch))
            if first < stop:
                yield batch.select(columns).slice(first, stop - first)
            start += len(batch)
            if start >= rows.stop:
                return
            fitting_rows = values * len(batch) // count_values(batch)
            steps_to_fill = max(math.ceil(fitting_rows / most_rows), 1)  # equal ones, so that parts are full
            step = max(min(4 * step, fitting_rows // steps_to_fill), 1)
            reader.reader.set_batch_size(step)


def _most_rows_in_batch(group: Any, values: int) -> int:
    """How many of a row group's rows may be decoded at once, going by their average length."""
    group_values = max(chunk.num_values for chunk in _chunks(group))
    limit = _MOST_ROWS if group_values <= 4 * values else _MOST_ROWS_OF_LARGE_GROUP
    return max(min(limit, values * group.num_rows // max(group_values, 1)), 1)


def _groups_holding(rows: range, metadata: Any) -> Iterator[tuple[int, int]]:
    """The index and first row of each row group that has some of the rows."""
    start = 0
    for index in range(metadata.num_row_groups):
        stop = start + metadata.row_group(index).num_rows
        if max(start, rows.start) < min(stop, rows.stop):
            yield index, start
        start = stop


def _chunks(group: Any) -> Iterator[Any]:
    return map(group.column, range(group.num_columns))


def _coded_text(metadata: Any, index: int) -> list[str]:
    """A row group's text that has few distinct values, and so is best read as codes into a dictionary."""
    return [
        metadata.schema.column(column).path
        for column, chunk in enumerate(_chunks(metadata.row_group(index)))
        if chunk.physical_type == "BYTE_ARRAY" and _has_few_values(chunk)
    ]


def _has_few_values(chunk: Any) -> bool:
    """Whether the text is stored as such codes, or else packs smaller than distinct values could."""
    if chunk.has_dictionary_page and chunk.total_uncompressed_size < 5 * chunk.num_values:
        return True
    return set(chunk.encodings) <= _CODABLE and bool(chunk.total_compressed_size < chunk.num_values / 2)
