"""Parquet and Arrow files."""

import os
from collections.abc import Callable, Iterator
from typing import IO, Any

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.tables.prefetch import one_ahead
from mmnl_cli.tables.table import Part

# Up to here Polars reads a file in less time than PyArrow takes to import.
_SMALL_BYTES, _SMALL_ROWS = 4 << 20, 250_000
_FRAME_BYTES = 2 << 20

Wanted = Callable[[list[str]], list[str]]


def read_parquet(
    file: IO[bytes], name: str, wanted: Wanted, values: int | None, rows: range | None
) -> Iterator[Part]:
    """The wanted columns, in parts of about `values` cells or list elements, or in one if that is None."""
    size = file.seek(-4, os.SEEK_END) + 4
    if file.read(4) != b"PAR1":
        raise DataError(f"{name} is a Parquet file that was cut off. Copy or export it again.")
    file.seek(0)
    scan = pl.scan_parquet(file)
    names = scan.collect_schema().names()
    columns = wanted(names)
    length = scan.select(pl.len()).collect().item()
    rows = range(length) if rows is None else range(length)[rows.start : rows.stop]
    if values is None or not rows or (size <= _SMALL_BYTES and length <= _SMALL_ROWS):
        frames = iter([scan.select(pl.selectors.by_name(columns)).slice(rows.start, len(rows)).collect()])
    else:
        frames = one_ahead(_joined(_stream_parquet(file, columns, values, rows)))
    for frame in frames:
        yield Part(frame, all_columns=names)


def _joined(frames: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Join the tiny frames of a file that was written a few rows at a time."""
    waiting, size = [], 0.0
    for frame in frames:
        waiting.append(frame)
        if (size := size + frame.estimated_size()) >= _FRAME_BYTES:
            yield pl.concat(waiting, rechunk=True)
            waiting, size = [], 0
    if waiting:
        yield pl.concat(waiting, rechunk=True)


def _stream_parquet(file: IO[bytes], columns: list[str], values: int, rows: range) -> Iterator[pl.DataFrame]:
    """PyArrow decodes a page at a time, where Polars holds a whole row group, however large."""
    import pyarrow.parquet as pq

    metadata = pq.read_metadata(file)
    reader = pq.ParquetFile(
        file, metadata=metadata, read_dictionary=_coded_text(metadata), buffer_size=1 << 20, pre_buffer=False
    )
    start = 0
    for index in range(metadata.num_row_groups):
        group = metadata.row_group(index)
        at, start = start, start + group.num_rows
        if start <= rows.start or at >= rows.stop or not group.num_rows:
            continue
        longest = max(group.column(i).num_values for i in range(group.num_columns))
        step = min(max(values * group.num_rows // longest, 1), 1 << 19)
        for batch in reader.iter_batches(step, row_groups=[index], columns=columns, use_threads=False):
            first, stop = max(rows.start - at, 0), min(rows.stop - at, len(batch))
            if first < stop:
                yield pl.DataFrame(batch).slice(first, stop - first)
            if (at := at + len(batch)) >= rows.stop:
                return


def _coded_text(metadata: Any) -> list[str]:
    """Text columns stored as codes into a small dictionary. Keeping them so saves hashing every string."""
    chunks = map(metadata.row_group(0).column, range(metadata.num_columns))
    return [
        chunk.path_in_schema
        for chunk in chunks
        if chunk.physical_type == "BYTE_ARRAY"
        and chunk.has_dictionary_page
        and chunk.total_uncompressed_size < 5 * chunk.num_values
    ]


def read_arrow(file: IO[bytes], *, stream: bool) -> Iterator[Part]:
    """The record batches of an Arrow IPC file (Feather) or stream."""
    import pyarrow as pa

    reader: Any = pa.ipc.open_stream(file) if stream else pa.ipc.open_file(file)
    yield Part(pl.DataFrame(reader.schema.empty_table()))
    batches = reader if stream else map(reader.get_batch, range(reader.num_record_batches))
    yield from map(Part, _joined(map(pl.DataFrame, batches)))
