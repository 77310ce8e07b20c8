"""Ids are text, whatever type a file gives them."""

import polars as pl

from mmnl_cli.tables.cells import BadCell, first, trimmed


def as_text(values: pl.Series) -> pl.Series:
    """The values as text, with whole numbers written without a fraction, and NaN as null."""
    if values.dtype.is_float():
        return values.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    if values.dtype.is_decimal():
        return values.cast(pl.String).str.replace(r"\.0*$|(\.\d*[1-9])0+$", "$1")
    return values.cast(pl.String)


def clean_ids(values: pl.Series) -> pl.Series:
    """The values as ids: text with no space around it, and null for an empty cell."""
    if values.dtype.is_integer():
        return values.cast(pl.String)
    if values.dtype.is_float():
        rounded = values.fill_nan(None).abs() >= (2**24 if values.dtype == pl.Float32 else 2**53)
        if rounded.any():
            value = values[first(rounded)]
            raise BadCell(
                first(rounded),
                f"holds {value}, a float too large to keep all of an id's digits. Export it as text.",
            )
    ids = trimmed(as_text(values) if values.dtype.is_numeric() else values)
    if ids.str.contains("E+", literal=True).any() and (cut := ids.str.contains(r"^\d[.,]\d+E\+\d\d$")).any():
        raise BadCell(
            first(cut),
            f"holds {ids[first(cut)]}, a long code that a spreadsheet has rounded. Export it again, with the "
            "column formatted as text.",
        )
    return ids


def written_as_floats(ids: pl.Series) -> bool:
    """Whether every id is like 7.0, as pandas writes whole numbers in a column that has gaps."""
    return bool(ids.str.ends_with(".0").all() and ids.str.contains(r"^-?(0|[1-9]\d*)\.0$").all())
