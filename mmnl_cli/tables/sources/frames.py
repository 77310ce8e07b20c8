"""Turning lazy frames, and the frames of other libraries, into Polars DataFrames."""

import sys
from typing import Any, Protocol, TypeAlias, TypeGuard

import polars as pl

from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.tables.extension_types import unreadable

FRAME_NAME = "the data frame"  # in messages


class ArrowStream(Protocol):
    """A table that offers the Arrow PyCapsule interface, as those of pandas, PyArrow and DuckDB do."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


Frame: TypeAlias = pl.DataFrame | pl.LazyFrame | ArrowStream


def is_frame(value: object) -> TypeGuard[Frame]:
    """Whether the value is one for `to_polars`, without reading it."""
    kind = type(value)
    is_series = hasattr(kind, "dtype")  # it offers a stream too, but is one column, perhaps of file names
    return isinstance(value, pl.LazyFrame) or (hasattr(kind, "__arrow_c_stream__") and not is_series)


def to_polars(frame: Frame) -> pl.DataFrame:
    """Read all of a frame into a Polars DataFrame. This may use a stream up, so keep the result.

    Raises DataError if it cannot be read, and UsageError if it is a stream of something other than rows.
    """
    if isinstance(frame, pl.DataFrame):
        return frame
    if isinstance(frame, pl.LazyFrame):
        try:
            return frame.collect()
        except (pl.exceptions.PolarsError, OSError) as error:
            raise _unreadable(error, "Correct its query.") from None

    from mmnl_cli.tables.arrow_types import check_distinct, to_frame  # PyArrow is slow to import

    pandas = sys.modules.get("pandas")  # whoever has a pandas frame has imported it
    is_pandas = pandas is not None and isinstance(frame, pandas.DataFrame)
    table = _read_pandas(frame) if is_pandas else _read_stream(frame)
    check_distinct(table.column_names, FRAME_NAME)
    return to_frame(table, FRAME_NAME)


def not_a_table(value: object) -> UsageError:
    """Make the error for a value that was given in the place of a table."""
    return UsageError(
        f"A value of type {type(value).__name__} is not a table. Give a path, a Polars DataFrame or "
        "LazyFrame, a frame that has __arrow_c_stream__ (pandas, PyArrow, DuckDB), or a list of these."
    )


def _read_stream(frame: ArrowStream) -> Any:
    import pyarrow as pa

    try:
        reader = pa.RecordBatchReader.from_stream(frame)
    except pa.ArrowInvalid:  # the stream is of one column's values
        raise not_a_table(frame) from None
    try:
        return reader.read_all()
    except MemoryError:
        raise
    except (pa.ArrowException, OSError) as error:
        raise _unreadable(error, "Check the step that makes it.") from None


def _read_pandas(frame: Any) -> Any:
    """Convert a pandas frame to an Arrow table, in which an index is a column only if it has a name.

    The frame's own stream would not do: it keeps a filtered frame's row numbers, and drops a named range.
    """
    import pyarrow as pa

    columns = list(frame.items())
    for level, name in enumerate(frame.index.names):
        if name is not None and name not in frame.columns:
            columns.append((name, frame.index.get_level_values(level)))
    arrays = []
    for name, values in columns:
        try:
            arrays.append(pa.array(values, from_pandas=True))  # which takes NaN for a gap
        except (pa.ArrowInvalid, pa.ArrowTypeError, pa.ArrowNotImplementedError, OverflowError) as error:
            fault = _unreadable(error, f"Make the column '{name}' all text or all numbers.")
            arrays.append(unreadable(str(name), len(frame), str(fault)).to_arrow())
    return pa.table(arrays, names=[str(name) for name, _ in columns])


def _unreadable(error: Exception, fix: str) -> DataError:
    cause = str(error).partition("\n")[0]
    return DataError(f"Cannot read {FRAME_NAME} ({cause}). {fix}")
