"""Arrow IPC files (Feather) and streams."""

import mmap
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import IO, Any

import polars as pl
import pyarrow as pa

from mmnl_cli.tables.arrow_types import check_distinct, count_values, joined, to_frame
from mmnl_cli.tables.formats import arrow_messages
from mmnl_cli.tables.table import Part

_LARGE_BATCH_BYTES = 32 << 20


def read_arrow(
    file: IO[bytes], name: str, wanted: Callable[[list[str]], list[str]], values: int | None, *, stream: bool
) -> Iterator[Part]:
    """Yield the wanted columns, in parts of about `values` list elements, or of any size if that is None.

    PyArrow unpacks a record batch whole, and a writer may put the whole table in one. So a file with a large
    batch is mapped into memory, after unpacking it to a temporary file, and copied out a slice at a time.
    """
    open_reader = pa.ipc.open_stream if stream else pa.ipc.open_file
    names = open_reader(file).schema.names
    columns = wanted(names)
    check_distinct(columns, name)
    yield Part(pl.DataFrame(schema=columns), all_columns=names)
    with ExitStack() as stack:
        pages = None
        if values is not None and arrow_messages.largest_batch(file, stream=stream) > _LARGE_BATCH_BYTES:
            pages = _mapped(file, stack, stream=stream)
        file.seek(0)
        reader = open_reader(file if pages is None else pa.py_buffer(pages))
        batches = reader if stream else map(reader.get_batch, range(reader.num_record_batches))
        batches = (_checked(batch.select(columns), contents=pages is None) for batch in batches)
        if values is not None:
            batches = (piece for batch in batches for piece in _sliced(batch, values))
        for batch in joined(batches, values or _LARGE_BATCH_BYTES):
            yield Part(to_frame(_checked(batch, contents=pages is not None), name), all_columns=names)
            if pages is not None and hasattr(mmap, "MADV_DONTNEED"):
                pages.madvise(mmap.MADV_DONTNEED)  # or what has been read would count as this process's


def _mapped(file: IO[bytes], stack: ExitStack, *, stream: bool) -> mmap.mmap:
    """Map the file into memory, or if it is compressed, an unpacked copy that lasts as long as `stack`."""
    if any(message.codec for message in arrow_messages.messages(file, stream=stream)):
        unpacked = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        arrow_messages.unpack(file, unpacked, stream=stream)
        file = unpacked
    return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)


def _checked(batch: Any, *, contents: bool) -> Any:
    """PyArrow trusts a file's lengths and offsets, so a damaged one would crash the process.

    Checking the `contents` reads them all, so for a mapped file that waits until a slice is copied out.
    """
    batch.validate()
    for column in batch.columns:
        has_offsets = not (pa.types.is_primitive(column.type) or pa.types.is_decimal(column.type))
        column.validate(full=contents and has_offsets)
    return batch


def _sliced(batch: Any, values: int) -> Iterator[Any]:
    """The batch in slices of at most `values`, or of one row. Each is sized by the one before."""
    step = 64
    while len(batch):
        piece = batch.slice(0, step)
        count = count_values(piece)
        if count <= values or len(piece) == 1:
            yield piece
            batch = batch.slice(len(piece))
        fitting_rows = len(piece) * values // count
        step = min(fitting_rows * 7 // 8, 16 * step)  # leave a margin, since the next rows may be longer
        step = max(step, 1)
