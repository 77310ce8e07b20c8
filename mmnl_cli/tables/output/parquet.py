"""Frames to the bytes of one Parquet file."""

import io
import itertools
from collections import deque
from collections.abc import Iterator
from typing import Any, cast

import polars as pl

from mmnl_cli.tables.output.column_types import leaf_types
from mmnl_cli.tables.prefetch import one_behind

_GROUP_ROWS = 1 << 18
CHECKSUMMED_ROWS = 1000  # a smaller table is not worth importing PyArrow for
_NOT_IN_PYARROW = (pl.Int128, pl.UInt128)


def parquet_chunks(frames: Iterator[pl.DataFrame]) -> Iterator[bytes]:
    """The footer follows the last frame, so the reader of a failed run's pipe sees a cut-off file."""
    head = list(itertools.islice(frames, 2))
    if len(head) == 2 and any(kind in _NOT_IN_PYARROW for kind in _leaves(head[0])):
        head = [pl.concat([*head, *frames])]  # Polars writes only whole tables
    if len(head) == 2:
        first_two = (head.pop(0) for _ in range(2))  # popped, so that each is freed once it is written
        yield from _checksummed(itertools.chain(first_two, frames), whole=False)
        return
    frame = _plain(head.pop() if head else pl.DataFrame())
    if len(frame) >= CHECKSUMMED_ROWS and all(map(_is_common, frame.dtypes)):
        yield from _checksummed(frame.iter_slices(_GROUP_ROWS), whole=True)
    else:
        buffer = io.BytesIO()
        frame.write_parquet(buffer)
        yield buffer.getvalue()


def _checksummed(frames: Iterator[pl.DataFrame], *, whole: bool) -> Iterator[bytes]:
    """Parquet with a checksum on each page, which Polars cannot write.

    The slices of a `whole` table get statistics. A stream leaves out Arrow's schema where Parquet's own types
    say enough: its categories then read back as text, without the cost of converting them.
    """
    frame = next(frames)
    store_schema = whole or any(map(_needs_arrow_schema, _leaves(frame)))

    def to_arrow(rows: pl.DataFrame) -> Any:
        return (_plain(rows) if store_schema else rows).to_arrow()

    table = to_arrow(frame)
    del frame  # so that it is freed once it is written
    tables = map(to_arrow, frames)
    schema = table.schema
    buffer = io.BytesIO()
    chunks = deque[bytes]()
    with _writer(buffer, schema, statistics=whole, store_schema=store_schema) as writer:

        def write(table: Any) -> None:
            writer.write_table(table if table.schema == schema else table.cast(schema))
            chunks.append(buffer.getvalue())
            buffer.seek(0)
            buffer.truncate()

        with one_behind(write, threads=pl.thread_pool_size()) as hand_over:
            while table is not None:
                hand_over(table)
                while chunks:
                    yield chunks.popleft()
                table = next(tables, None)
    yield from chunks
    yield buffer.getvalue()


def _writer(buffer: io.BytesIO, schema: Any, *, statistics: bool, store_schema: bool) -> Any:
    """PyArrow's writer. Its options name a column, or take True or False for all."""
    import pyarrow.parquet as pq
    from pyarrow.types import is_primitive

    unnested = [field.name for field in schema if not field.type.num_fields]
    has_nested = len(unnested) < len(schema)
    # Finding that plain numbers seldom repeat takes longer than writing them, and zstd packs those that do.
    not_numbers = [field.name for field in schema if not is_primitive(field.type)]
    return pq.ParquetWriter(
        buffer,
        schema,
        compression="zstd",
        use_dictionary=True if has_nested else not_numbers,  # a name does not reach a column's leaves
        write_statistics=unnested if statistics and unnested else False,
        store_schema=store_schema,
        write_page_checksum=True,
    )


def _leaves(frame: pl.DataFrame) -> list[pl.DataType]:
    return [leaf for kind in frame.dtypes for leaf in leaf_types(kind)]


def _needs_arrow_schema(kind: pl.DataType) -> bool:
    """Parquet itself has no durations, no time zone but UTC, and no column without a type."""
    has_zone = isinstance(kind, pl.Datetime) and kind.time_zone is not None
    return has_zone or kind in (pl.Duration, pl.Null)


def _is_common(kind: pl.DataType) -> bool:
    """Whether PyArrow writes the type as Polars does."""
    if isinstance(kind, pl.List):
        return _is_common(cast(pl.DataType, kind.inner))
    if kind in _NOT_IN_PYARROW:
        return False
    return kind.is_numeric() or kind.is_temporal() or kind in (pl.String, pl.Binary, pl.Boolean, pl.Null)


def _plain(frame: pl.DataFrame) -> pl.DataFrame:
    return frame.with_columns(column.cast(_plain_type(column.dtype)) for column in frame)


def _plain_type(kind: pl.DataType) -> pl.DataType:
    """Categories only speed up writing. To a file's readers they are text."""
    if isinstance(kind, pl.List | pl.Array):
        return pl.List(_plain_type(cast(pl.DataType, kind.inner)))
    if isinstance(kind, pl.Struct):
        return pl.Struct({field.name: _plain_type(cast(pl.DataType, field.dtype)) for field in kind.fields})
    return pl.String() if kind in (pl.Categorical, pl.Enum) else kind
