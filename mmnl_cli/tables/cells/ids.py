"""Ids are text, whatever type a file gives them."""

import logging

import numpy as np
import polars as pl

from mmnl_cli.arrays import Integers
from mmnl_cli.tables.cells.basics import BadCell, first, trimmed

logger = logging.getLogger(__name__)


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


def are_whole_numbers(ids: pl.Series) -> bool:
    """Whether every id is like 7 or 7.0. Pandas writes the latter in a column that has gaps."""
    whole = r"^-?(0|[1-9]\d*)(\.0)?$"
    return bool(ids.head(10).str.contains(whole).all() and ids.str.contains(whole).all())


def folded(text: pl.Series) -> pl.Series:
    """The text with one spelling for each character and for each kind of space."""
    return text.str.normalize("NFKC").str.replace_all("[\u200b\ufeff\xad]", "").str.replace_all(r"\s+", " ")


def warn_of_lookalikes(ids: pl.Series, kind: str, name: str) -> None:
    """Distinct ids stay distinct, but the user should know of two that only a machine can tell apart."""
    odd = ids.filter(ids.str.contains(r"[^ -~]|  "))
    if odd.is_empty():
        return
    looks = folded(odd)
    plain = ids.filter(ids.is_in(looks.implode()) & ~ids.is_in(odd.implode()))
    candidates, looks = pl.concat([odd, plain]), pl.concat([looks, plain])
    if (twins := looks.is_duplicated()).any():
        one, other = candidates.filter(looks == looks[first(twins)]).head(2)
        logger.warning(
            "%s: the %ss %a and %a look alike, but count as two. If they are one, spell them the same.",
            *(name, kind, one, other),
        )


def natural_ranking(ids: pl.Series) -> Integers:
    """The positions of the ids in natural order: whole numbers by size, and then the rest as text."""
    numbers = pl.col("id").cast(pl.Int64, strict=False)
    ranking = ids.to_frame("id").select(pl.arg_sort_by(numbers, "id", nulls_last=True))
    return ranking.to_series().to_numpy().astype(np.int64)


def natural_order(ids: pl.Series) -> pl.Series:
    """The distinct ids, in that order."""
    distinct = ids.drop_nulls().unique().alias("id")
    return distinct.gather(natural_ranking(distinct))
