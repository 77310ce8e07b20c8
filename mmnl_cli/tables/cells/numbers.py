"""Numbers and yes/no flags, as people and spreadsheets write them."""

import polars as pl

from mmnl_cli.tables.cells.basics import BadCell, distinct_spellings, first, locating_spellings, trimmed
from mmnl_cli.tables.cells.currencies import AFTER_AMOUNT, BEFORE_AMOUNT

_MISSING = ["na", "n/a", "#n/a", "<na>", "nan", "null", "none", "\\n", "-", "."]
_TRUE = ["true", "t", "yes", "y", "x", "wahr", "ja", "vrai", "oui", "verdadero", "sí", "si"]
_TRUE += ["selected", "checked"]  # as survey tools write a tick
_FALSE = ["false", "f", "no", "n", "falsch", "nein", "faux", "non", "falso"]
_FALSE += ["not selected", "unselected", "unchecked"]

_NUMERAL_WITH_POINT = r"""(?x) ^ -?
    (?:
        (?: \d+
          | [1-9]\d{0,2} (?:,\d{3})+        # 1,234,567
          | [1-9]\d? (?:,\d\d)+ ,\d{3}      # 12,34,567, as in India
        ) (?:\.\d*)?
      | \.\d+
    )
    (?:[eE][+-]?\d+)? $"""
_NUMERAL_WITH_COMMA = r"""(?x) ^ -?
    (?:
        (?: \d+
          | [1-9]\d{0,2} (?:\.\d{3})+       # 1.234.567
        ) (?:,\d*)?
      | ,\d+
    )
    (?:[eE][+-]?\d+)? $"""
_NUMERAL = {".": _NUMERAL_WITH_POINT, ",": _NUMERAL_WITH_COMMA}  # by decimal mark
_THOUSANDS_MARK = {".": ",", ",": "."}  # by decimal mark
_SURELY_DECIMAL_POINT = r"\.(\d\d?|\d{4,})$|^-?0\."  # not before three digits, or else after a lone 0
_ONE_OR_ZERO_AS_FLOAT = r"^([01])[.,]0+$"

_ACCOUNTING_ZERO = rf"^{BEFORE_AMOUNT}\s*-$|^-\s*{AFTER_AMOUNT}$"  # $ -
_CURRENCY_IN_FRONT = rf"^([-+(]?)\s*{BEFORE_AMOUNT}\s*"
_CURRENCY_BEHIND = rf"\s*{AFTER_AMOUNT}(\)?)$"
_ACCOUNTING_NEGATIVE = r"^\((.*)\)$|^(.*\d)-$"  # (5) or 5-
_NEEDLESS_PREFIX = r"^['+]|^(-)\s+"  # a spreadsheet's apostrophe, a plus, or space after a minus
_SPACED_THOUSANDS = r"[\s'’](\d{3})\b"  # 1 234 or 1'234


def parse_numbers(values: pl.Series, mark: str | None, *, in_doubt: bool) -> tuple[pl.Series, str | None]:
    """The values as floats, and the decimal mark if it was given or is now known.

    Whatever is not a finite number becomes null. Raises BadCell if the values use both marks, or if none
    shows which is the decimal one and there is a value such as 1,299 (or 1.299, if `in_doubt`).
    """
    if values.dtype.is_numeric() or values.dtype in (pl.Boolean, pl.Null):
        return finite(values.cast(pl.Float64)), mark
    text = trimmed(values)
    plain = text.cast(pl.Float64, strict=False)
    all_plain = plain.null_count() == text.null_count()
    if all_plain and mark == ".":
        return finite(plain), mark
    spellings = distinct_spellings(text)
    if all_plain and mark is None:
        if not spellings.str.contains(".", literal=True).any():
            return finite(plain), None
        if spellings.head(1000).str.contains(_SURELY_DECIMAL_POINT).any():
            return finite(plain), "."
    numerals = _undecorated(spellings)
    with locating_spellings(spellings, text):
        mark = mark or _decimal_mark(numerals, in_doubt)
    numbers = _to_floats(numerals, mark or ".")
    return finite(text.replace_strict(spellings, numbers, default=None, return_dtype=pl.Float64)), mark


def is_missing(values: pl.Series) -> pl.Series:
    """Mark where a column of numbers or times has no value: an empty cell, NaN, NA, NULL and the like."""
    return trimmed(values).str.to_lowercase().is_in(_MISSING).fill_null(True)


def parse_flags(values: pl.Series) -> pl.Series:
    """The values as booleans, with null for a gap. Raises BadCell for one that is not yes or no."""
    if values.dtype == pl.Boolean:
        return values
    text = trimmed(values)
    spellings = distinct_spellings(text)
    flags = flags_or_null(spellings)
    other = flags.is_null() & ~is_missing(spellings)
    if other.any():
        value = spellings[first(other)]
        raise BadCell(first(text == value), f"is '{value}'. Write 1 or 0, true or false, yes or no.")
    return text.replace_strict(spellings, flags, default=None, return_dtype=pl.Boolean)


def flags_or_null(text: pl.Series) -> pl.Series:
    """Trimmed text as booleans, with null for whatever is not yes or no."""
    words = text.str.to_lowercase().str.replace(_ONE_OR_ZERO_AS_FLOAT, "$1")
    yes = words.is_in(["1", *_TRUE])
    no = words.is_in(["0", *_FALSE])
    return yes.set(~(yes | no).fill_null(False), None)


def finite(numbers: pl.Series) -> pl.Series:
    """The floats, with null for NaN and infinity."""
    usable = numbers.is_finite()
    return numbers if usable.all() else numbers.set(~usable.fill_null(True), None)


def _undecorated(text: pl.Series) -> pl.Series:
    """Drop currencies and spaces between thousands, and put a minus, however written, in front."""
    return (
        text.str.replace(r"^(?i:true)$", "1")
        .str.replace(r"^(?i:false)$", "0")
        .str.replace_many(list("０１２３４５６７８９．，－−–"), list("0123456789.,---"))
        .str.replace(_ACCOUNTING_ZERO, "0")
        .str.replace(_CURRENCY_IN_FRONT, "$1")
        .str.replace(_CURRENCY_BEHIND, "$1")
        .str.replace(_ACCOUNTING_NEGATIVE, "-$1$2")
        .str.replace(_NEEDLESS_PREFIX, "$1")
        .str.replace_all(_SPACED_THOUSANDS, "$1")
    )


def _to_floats(numerals: pl.Series, mark: str) -> pl.Series:
    """Read numerals that have this decimal mark. Any that is malformed becomes null."""
    is_valid = numerals.str.contains(_NUMERAL[mark])
    ungrouped = numerals.str.replace_all(_THOUSANDS_MARK[mark], "", literal=True)
    with_point = ungrouped.str.replace(",", ".", literal=True)
    return with_point.set(~is_valid, None).cast(pl.Float64, strict=False)


def _decimal_mark(numerals: pl.Series, in_doubt: bool) -> str | None:
    """Find the decimal mark that the numerals use. Returns None if they have no mark at all."""
    fits_point = numerals.str.contains(_NUMERAL_WITH_POINT)
    fits_comma = numerals.str.contains(_NUMERAL_WITH_COMMA)
    only_point = fits_point & ~fits_comma
    only_comma = fits_comma & ~fits_point
    if only_point.any() and only_comma.any():
        earlier, later = sorted([first(only_point), first(only_comma)])
        raise BadCell(later, f"but an earlier value is {numerals[earlier]}. Write all of them one way.")
    if only_point.any():
        return "."
    if only_comma.any():
        return ","

    # Every numeral can now be read either way, like 899, 1.299 and 1,299.
    has_point = fits_point & numerals.str.contains(".", literal=True)
    has_comma = fits_point & numerals.str.contains(",", literal=True)
    # A program that writes 899 bare would not pad 1.2 to 1.200, unless that is twelve hundred.
    padded = (has_point & numerals.str.ends_with("0")).any() and (fits_point & ~has_point).any()
    unclear = (has_comma | has_point) if in_doubt or padded else has_comma
    if unclear.any():
        fix = "Say which is the decimal mark with --decimal point or --decimal comma."
        raise BadCell(first(unclear), f"which may be a fraction or thousands. {fix}")
    return "." if has_point.any() else None
