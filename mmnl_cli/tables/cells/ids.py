"""Ids are text, whatever type a file gives them."""

import logging

import numpy as np
import polars as pl

from mmnl_cli.arrays import Integers
from mmnl_cli.tables.cells.basics import BadCell, first, trimmed
from mmnl_cli.tables.extension_types import uuid_text

logger = logging.getLogger(__name__)

_TRAILING_ZEROS = r"\.0*$|(\.\d*[1-9])0+$"  # the group has the decimals to keep
_ROUNDED_CODE = (  # a barcode, as a spreadsheet shows it: 4.00638E+12, 4E+12
    r"^\d[.,]\d+E\+\d\d$|^\dE\+[1-9]\d$|^\d[.,]\d+e\+(1[5-9]|[2-9]\d)$"
)
_ZEROS_AFTER_15_DIGITS = r"^\d{15}0+$"
_FAILED_FORMULAS = ["#N/A", "#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!"]
_WHOLE_NUMBER = r"^-?(0|[1-9]\d*)(\.0)?$"
_INVISIBLE = "[\u200b\ufeff\xad]"  # zero-width space, byte-order mark, soft hyphen
_NOT_PLAIN = r"[^ -~]|  "  # anything but printable ASCII with single spaces


def as_text(values: pl.Series) -> pl.Series:
    """The values as text, with whole numbers written without a fraction, and NaN as null."""
    if values.dtype.is_float():
        return values.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    if values.dtype.is_decimal():
        return values.cast(pl.String).str.replace(_TRAILING_ZEROS, "$1")
    return values.cast(pl.String)


def clean_ids(values: pl.Series) -> pl.Series:
    """The values as ids: text with no space around it, and null for an empty cell.

    Raises BadCell for an id that has lost digits, as a float or in a spreadsheet, or is a failed formula.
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
    if values.dtype == pl.Binary and are_uuids(values):
        return uuid_text(values)
    ids = trimmed(as_text(values) if values.dtype.is_numeric() else values)
    if ids.str.contains_any(["E+", "e+", "#"]).any():  # far quicker than the patterns
        failed = ids.is_in(_FAILED_FORMULAS)
        if failed.any():
            cause = f"holds {ids[first(failed)]}, from a formula that failed. Mend it, or remove the row."
            raise BadCell(first(failed), cause)
        rounded = ids.str.contains(_ROUNDED_CODE)
        if rounded.any():
            raise BadCell(
                first(rounded),
                f"holds {ids[first(rounded)]}, a long code that a spreadsheet has rounded. Export it again, "
                "with the column formatted as text.",
            )
    return ids


def are_uuids(values: pl.Series) -> bool:
    """Whether binary values are all 16 bytes long, and are not text."""
    if not (values.bin.size() == 16).all():
        return False
    try:
        values.cast(pl.String)
    except pl.exceptions.PolarsError:
        return True
    return False


def spelled_like(ids: pl.Series, known: pl.Series) -> pl.Series:
    """Spell accents as the `known` ids do. macOS stores é as two characters, and other systems as one."""
    if ids.str.len_bytes().equals(ids.str.len_chars()):
        return ids
    known = known.cast(pl.String).drop_nulls().unique()
    forms = known.str.normalize("NFC")
    is_clear = forms.is_unique()
    respelled = ids.str.normalize("NFC").replace_strict(
        forms.filter(is_clear), known.filter(is_clear), default=None, return_dtype=pl.String
    )
    return respelled.fill_null(ids)


def are_whole_numbers(ids: pl.Series) -> bool:
    """Whether every id is like 7 or 7.0. Pandas writes the latter in a column that has gaps."""
    if not ids.head(10).str.contains(_WHOLE_NUMBER).all():  # spares a pass over a column of words
        return False
    return bool(ids.str.contains(_WHOLE_NUMBER).all())


def folded(text: pl.Series) -> pl.Series:
    """The text with one spelling for each character and for each kind of space."""
    return text.str.normalize("NFKC").str.replace_all(_INVISIBLE, "").str.replace_all(r"\s+", " ")


def warn_of_lookalikes(ids: pl.Series, kind: str, name: str) -> None:
    """Warn if two of the distinct `ids` differ only in case, a final full stop or what cannot be seen.

    They stay distinct. Also warns of long ids that a spreadsheet seems to have rounded.

    `kind` is what they are ids of, such as "item", and `name` is that of their table.
    """
    _warn_of_rounding(ids, kind, name)
    looks = folded(ids) if ids.str.contains(_NOT_PLAIN).any() else ids
    looks = looks.str.to_lowercase().str.strip_suffix(".")
    if looks.equals(ids) or looks.n_unique() == len(looks):
        return
    twins = looks.is_duplicated()
    one, other = ids.filter(looks == looks[first(twins)]).sort(descending=True).head(2)
    logger.warning(
        "%s: the %ss %a and %a look alike, but count as two. If they are one, spell them the same.",
        name,
        kind,
        one,
        other,
    )


def _warn_of_rounding(ids: pl.Series, kind: str, name: str) -> None:
    long = ids.filter(ids.str.len_bytes() > 15)
    zeros = (long.str.len_bytes() - 15).sum()  # which are unlikely to be there by chance if they are many
    if zeros >= 4 and long.str.contains(_ZEROS_AFTER_15_DIGITS).all():
        logger.warning(
            "%s: long %s ids, such as %s, all end in zeros, as when a spreadsheet keeps only 15 digits. "
            "If so, export them again as text.",
            name,
            kind,
            long[0],
        )


def natural_ranking(ids: pl.Series) -> Integers:
    """The indices that put the ids in natural order: whole numbers by size, then the rest as text."""
    numbers = pl.col("id").cast(pl.Int64, strict=False)
    ranking = ids.to_frame("id").select(pl.arg_sort_by(numbers, "id", nulls_last=True))
    return ranking.to_series().to_numpy().astype(np.int64)


def natural_order(ids: pl.Series) -> pl.Series:
    """The distinct ids in natural order: whole numbers by size, then the rest as text."""
    distinct = ids.drop_nulls().unique().alias("id")
    return distinct.gather(natural_ranking(distinct))
