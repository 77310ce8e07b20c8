"""Columns whose types a format lacks, at any depth of lists and records."""

from collections.abc import Iterator
from typing import cast

import polars as pl

from mmnl_cli.tables.cells.scalars import are_uuids, uuid_text


def leaf_types(kind: pl.DataType) -> Iterator[pl.DataType]:
    """Yield the types of the single values that a column of this type holds."""
    if isinstance(kind, pl.List | pl.Array):
        yield from leaf_types(cast(pl.DataType, kind.inner))
    elif isinstance(kind, pl.Struct):
        for field in kind.fields:
            yield from leaf_types(cast(pl.DataType, field.dtype))
    elif isinstance(kind, pl.Map):
        yield from leaf_types(pl.Series(dtype=kind).map.entries().dtype)
    else:
        yield kind


def fit_for_text(frame: pl.DataFrame) -> pl.DataFrame:
    """The frame with its bytes and durations spelled out, since CSV and JSON have neither."""
    kinds = enumerate(frame.dtypes)
    return frame.with_columns(_spelled(pl.nth(index), kind) for index, kind in kinds if _needs_spelling(kind))


def _needs_spelling(kind: pl.DataType) -> bool:
    return any(leaf in (pl.Binary, pl.Duration) for leaf in leaf_types(kind))


def _spelled(values: pl.Expr, kind: pl.DataType) -> pl.Expr:
    if not _needs_spelling(kind):
        return values
    if isinstance(kind, pl.Map):
        return _spelled(values.map.entries(), pl.Series(dtype=kind).map.entries().dtype)
    if isinstance(kind, pl.List | pl.Array):
        lists = values.arr.to_list() if isinstance(kind, pl.Array) else values
        return lists.list.eval(_spelled(pl.element(), cast(pl.DataType, kind.inner)))
    if isinstance(kind, pl.Struct):
        return values.struct.with_fields(
            _spelled(pl.field(field.name), cast(pl.DataType, field.dtype)) for field in kind.fields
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
