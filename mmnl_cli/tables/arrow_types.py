"""Arrow's record batches to Polars frames, including the types that Polars lacks."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from mmnl_cli.errors import DataError
from mmnl_cli.tables.extension_types import decode, unreadable
from mmnl_cli.tables.options import TEXT_BYTES_PER_VALUE

_MOST_JOINED_ROWS = 1 << 19
_NEEDLESS_ZEROS = r"^(0)E-\d+$|\.0*$|(\.\d*[1-9])0+$"  # 0E-9, 7.00, 7.50; the groups have what to keep
_PLAIN = (
    pa.types.is_null,
    pa.types.is_boolean,
    pa.types.is_integer,
    pa.types.is_floating,
    pa.types.is_decimal128,
    pa.types.is_date,
    pa.types.is_time,
    pa.types.is_duration,
)


def to_frame(batch: Any, name: str) -> pl.DataFrame:
    """Convert a record batch or table. A column that has no form in Polars gets a stand-in."""
    for index, field in enumerate(batch.schema):
        if is_plain(field.type):
            continue
        column = batch.column(index)
        try:
            column = _converted(column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column)
        except pa.ArrowNotImplementedError:
            fault = (
                f"{name}: the column '{field.name}' has the type {field.type}, which is not supported. "
                "Export it as text or numbers, or leave it out."
            )
            column = unreadable(field.name, len(batch), fault).to_arrow()
        batch = batch.set_column(index, pa.field(field.name, column.type), column)
    return pl.DataFrame(batch)


def check_distinct(columns: list[str], name: str) -> None:
    """Raise DataError if columns share a name, which Arrow allows and a frame does not."""
    for column, count in Counter(columns).items():
        if count > 1:
            raise DataError(f"{name} has {count} columns named '{column}'. Rename or remove one.")


def is_plain(kind: Any) -> bool:
    """Whether Polars takes the Arrow type as it is."""
    if isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType | pa.DictionaryType):
        return is_plain(kind.value_type)
    if isinstance(kind, pa.StructType):
        return all(is_plain(field.type) for field in kind)
    if isinstance(kind, pa.TimestampType):
        zone = kind.tz or ""
        is_offset = zone.startswith(("+", "-"))
        return not is_offset or zone.endswith(":00")
    return any(check(kind) for check in _PLAIN) or _is_text(kind)


def count_values(batch: Any) -> int:
    """Estimate what a batch costs to work on: its fullest column's list elements, or their like in text."""
    return max(1, len(batch), *map(_count, batch.columns))


def joined(batches: Iterable[Any], values: int) -> Iterator[Any]:
    """Copy small batches together into ones of up to `values`. A copy holds on to none of the file."""
    waiting: list[Any] = []
    held_values = 0
    held_rows = 0
    for batch in batches:
        count = count_values(batch)
        is_full = held_values + count > values or held_rows >= _MOST_JOINED_ROWS
        if waiting and (is_full or batch.schema != waiting[0].schema):
            yield from _concatenated(waiting)
            waiting = []
            held_values = 0
            held_rows = 0
        waiting.append(batch)
        held_values += count
        held_rows += len(batch)
    if waiting:
        yield from _concatenated(waiting)


def _concatenated(batches: list[Any]) -> list[Any]:
    try:
        return [pa.concat_batches(batches)]
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):  # dictionaries that cannot be merged
        return [pa.concat_batches([batch]) for batch in batches]


def _is_text(kind: Any) -> bool:
    texts = (pa.string(), pa.large_string(), pa.string_view())
    return kind in (*texts, pa.binary(), pa.large_binary(), pa.binary_view())


def _count(column: Any) -> int:
    if isinstance(column, pa.ExtensionArray):
        return _count(column.storage)
    if not len(column):
        return 0
    if isinstance(column, pa.ListArray | pa.LargeListArray):
        start = column.offsets[0].as_py()
        return _count(column.values[start : column.offsets[-1].as_py()])
    if isinstance(column, pa.FixedSizeListArray | pa.ListViewArray | pa.LargeListViewArray):
        return _count(column.flatten())
    if isinstance(column, pa.StructArray):
        return max(map(_count, map(column.field, range(column.type.num_fields))), default=0)
    if isinstance(column, pa.StringViewArray | pa.BinaryViewArray):
        # A view is four 32-bit words, of which the first is the length.
        lengths = np.frombuffer(column.buffers()[1], np.int32, 4 * len(column), 16 * column.offset)[::4]
        size = int(lengths.sum())
    else:
        size = column.nbytes if _is_text(column.type) else 0
    return max(len(column), size // TEXT_BYTES_PER_VALUE)


def _converted(column: Any) -> Any:
    """The same values in a type that Polars has. Raises ArrowNotImplementedError if there is none."""
    kind = column.type
    if is_plain(kind) or pa.types.is_map(kind) or pa.types.is_decimal32(kind) or pa.types.is_decimal64(kind):
        return column
    if isinstance(kind, pa.BaseExtensionType):
        storage = _converted(column.storage)
        if kind.extension_name not in ("arrow.uuid", "pandas.period"):
            return storage
        metadata = kind.__arrow_ext_serialize__().decode() if isinstance(kind, pa.ExtensionType) else ""
        return decode(pl.Series(storage), kind.extension_name, metadata).to_arrow()
    import pyarrow.compute as pc

    if pa.types.is_dictionary(kind):
        return _converted(column.dictionary_decode())
    if pa.types.is_run_end_encoded(kind):
        return _converted(pc.run_end_decode(column))
    if pa.types.is_fixed_size_binary(kind):
        return column.cast(pa.large_binary())
    if pa.types.is_decimal256(kind):  # as text, which keeps every digit, and with no zeros after them
        text = column.cast(pa.string())
        return pc.replace_substring_regex(text, _NEEDLESS_ZEROS, r"\1\2")
    if pa.types.is_timestamp(kind):  # Polars knows no zone such as +05:30, but text can hold one
        return column.cast(pa.string())
    if pa.types.is_struct(kind):
        fields = [_converted(field) for field in column.flatten()]
        return pa.StructArray.from_arrays(fields, [field.name for field in kind], mask=column.is_null())
    if hasattr(column, "value_lengths"):  # any kind of list
        # Not a cast: PyArrow's cast of a list view loses the last list.
        ends = pc.cumulative_sum(column.value_lengths().fill_null(0).cast(pa.int64()))
        offsets = pa.concat_arrays([pa.repeat(0, 1), ends])
        return pa.LargeListArray.from_arrays(offsets, _converted(column.flatten()), mask=column.is_null())
    raise pa.ArrowNotImplementedError(str(kind))
