"""Ids are text, whatever type a file gives them."""

import logging

import numpy as np
import polars as pl

from mmnl_cli.arrays import Integers
from mmnl_cli.tables.cells.basics import BadCell, first, trimmed

logger = logging.getLogger(__name__)

_TRAILING_ZEROS = r"\.0*$|(\.\d*[1-9])0+$"  # the group has the decimals to keep
_ROUNDED_CODE = r"^\d[.,]\d+E\+\d\d$"  # a barcode, as a spreadsheet shows it: 4.00638E+12
_WHOLE_NUMBER = r"^-?(0|[1-9]\d*)(\.0)?$"
_INVISIBLE = "[\u200b\ufeff\xad]"  # zero-width space, byte-order mark, soft hyphen
_NOT_PLAIN = r"[^ -~]|  "  # anything but printable ASCII with single spaces


def as_text(values: pl.Series) -> pl.Series:
    """Return the values as text, with whole numbers written without a fraction, and NaN as null."""
    if values.dtype.is_float():
        return values.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    if values.dtype.is_decimal():
        return values.cast(pl.String).str.replace(_TRAILING_ZEROS, "$1")
    return values.cast(pl.String)


def clean_ids(values: pl.Series) -> pl.Series:
    """Return the values as ids: text with no space around it, and null for an empty cell.

    Raises BadCell for an id that has lost digits, as a large float or in a spreadsheet.
    """
    if values.dtype.is_integer():
        return values.cast(pl.String)
    if values.dtype.is_float():
        exact_below = 2**24 if values.dtype == pl.Float32 else 2**53
        rounded = values.fill_nan(None).abs() >= exact_below
        if rounded.any():
            value = values[first(rounded)]
            raise BadCell(
                first(rounded),
                f"holds {value}, a float too large to keep all of an id's digits. Export it as text.",
            )
    ids = trimmed(as_text(values) if values.dtype.is_numeric() else values)
    if ids.str.contains("E+", literal=True).any():  # far quicker than the pattern
        rounded = ids.str.contains(_ROUNDED_CODE)
        if rounded.any():
            raise BadCell(
                first(rounded),
                f"holds {ids[first(rounded)]}, a long code that a spreadsheet has rounded. Export it again, "
                "with the column formatted as text.",
            )
    return ids


def are_whole_numbers(ids: pl.Series) -> bool:
    """Return whether every id is like 7 or 7.0. Pandas writes the latter in a column that has gaps."""
    if not ids.head(10).str.contains(_WHOLE_NUMBER).all():  # spares a pass over a column of words
        return False
    return bool(ids.str.contains(_WHOLE_NUMBER).all())


def folded(text: pl.Series) -> pl.Series:
    """Return the text with one spelling for each character and for each kind of space."""
    return text.str.normalize("NFKC").str.replace_all(_INVISIBLE, "").str.replace_all(r"\s+", " ")


def warn_of_lookalikes(ids: pl.Series, kind: str, name: str) -> None:
    """Warn if two of the distinct `ids` look the same to a person. They stay distinct.

    `kind` is what they are ids of, such as "item", and `name` is that of their table.
    """
    odd = ids.filter(ids.str.contains(_NOT_PLAIN))
    if odd.is_empty():
        return
    looks = folded(odd)
    plain = ids.filter(ids.is_in(looks.implode()) & ~ids.is_in(odd.implode()))
    candidates = pl.concat([odd, plain])
    looks = pl.concat([looks, plain])
    twins = looks.is_duplicated()
    if twins.any():
        one, other = candidates.filter(looks == looks[first(twins)]).head(2)
        logger.warning(
            "%s: the %ss %a and %a look alike, but count as two. If they are one, spell them the same.",
            name,
            kind,
            one,
            other,
        )


def natural_ranking(ids: pl.Series) -> Integers:
    """Return the indices that put the ids in natural order: whole numbers by size, then the rest as text."""
    numbers = pl.col("id").cast(pl.Int64, strict=False)
    ranking = ids.to_frame("id").select(pl.arg_sort_by(numbers, "id", nulls_last=True))
    return ranking.to_series().to_numpy().astype(np.int64)


def natural_order(ids: pl.Series) -> pl.Series:
    """Return the distinct ids in natural order: whole numbers by size, then the rest as text."""
    distinct = ids.drop_nulls().unique().alias("id")
    return distinct.gather(natural_ranking(distinct))
