"""Numbers and yes/no flags, as people and spreadsheets write them."""

import polars as pl

from mmnl_cli.tables.cells.basics import BadCell, first, trimmed

_MISSING = ["na", "n/a", "#n/a", "<na>", "nan", "null", "none", "\\n", "-", "."]
_TRUE = ["true", "t", "yes", "y", "x", "wahr", "ja", "vrai", "oui", "verdadero", "sí", "si"]
_FALSE = ["false", "f", "no", "n", "falsch", "nein", "faux", "non", "falso"]

_CURRENCY = r"(?:[A-Z]{0,2}\p{Sc}|[A-Z]{3}|kr\.?|zł|Kč|Fr\.|Rs\.?|円|元)"
_NUMERAL = {
    ".": r"^-?(?:(?:\d+|[1-9]\d{0,2}(?:,\d{3})+|[1-9]\d?(?:,\d\d)+,\d{3})(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?$",
    ",": r"^-?(?:(?:\d+|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d*)?|,\d+)(?:[eE][+-]?\d+)?$",
}
_OTHER = {".": ",", ",": "."}


def parse_numbers(values: pl.Series, mark: str | None, *, in_doubt: bool) -> tuple[pl.Series, str | None]:
    """Floats, null for what is not a finite number; and the decimal mark, if it was given or is now known.

    Where no value shows which mark is the decimal one, 1,299 is refused. So is 1.299 if `in_doubt`.
    """
    if values.dtype.is_numeric() or values.dtype in (pl.Boolean, pl.Null):
        return finite(values.cast(pl.Float64)), mark
    text = trimmed(values)
    plain = text.cast(pl.Float64, strict=False)
    if mark == "." and plain.null_count() == text.null_count():
        return finite(plain), mark
    # Prices repeat, so the patterns run on far fewer values than there are rows.
    spellings = text.drop_nulls().unique(maintain_order=True)
    if plain.null_count() == text.null_count() and mark is None:
        if not spellings.str.contains(".", literal=True).any():
            return finite(plain), None
        if spellings.head(1000).str.contains(r"\.(\d\d?|\d{4,})$|^-?0\.").any():
            return finite(plain), "."
    numerals = _undecorated(spellings)
    try:
        mark = mark or _decimal_mark(numerals, in_doubt)
    except BadCell as bad:
        value = spellings[bad.index]
        raise BadCell(first(text == value), f"is '{value}', {bad.cause}") from None
    point = mark or "."
    bare = numerals.str.replace_all(_OTHER[point], "", literal=True).str.replace(",", ".", literal=True)
    numbers = bare.set(~numerals.str.contains(_NUMERAL[point]), None).cast(pl.Float64, strict=False)
    return finite(text.replace_strict(spellings, numbers, default=None, return_dtype=pl.Float64)), mark


def is_missing(values: pl.Series) -> pl.Series:
    """Where a column of numbers or times has no value: an empty cell, NaN, NA, NULL and the like."""
    return trimmed(values).str.to_lowercase().is_in(_MISSING).fill_null(True)


def parse_flags(values: pl.Series) -> pl.Series:
    """Booleans; null where there is no value."""
    if values.dtype == pl.Boolean:
        return values
    text = trimmed(values)
    spellings = text.drop_nulls().unique(maintain_order=True)
    words = spellings.str.to_lowercase().str.replace(r"^([01])[.,]0+$", "$1")
    yes, no = words.is_in(["1", *_TRUE]), words.is_in(["0", *_FALSE])
    if (other := ~(yes | no | is_missing(spellings))).any():
        value = spellings[first(other)]
        raise BadCell(first(text == value), f"is '{value}'. Write 1 or 0, true or false, yes or no.")
    return text.replace_strict(spellings, yes.set(~(yes | no), None), default=None, return_dtype=pl.Boolean)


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
        .str.replace(rf"^{_CURRENCY}\s*-$|^-\s*{_CURRENCY}$", "0")  # the Accounting format's zero
        .str.replace(rf"^([-+(]?)\s*{_CURRENCY}\s*", "$1")
        .str.replace(rf"\s*{_CURRENCY}(\)?)$", "$1")
        .str.replace(r"^\((.*)\)$|^(.*\d)-$", "-$1$2")
        .str.replace(r"^['+]|^(-)\s+", "$1")
        .str.replace_all(r"[\s'’](\d{3})\b", "$1")
    )


def _decimal_mark(numerals: pl.Series, in_doubt: bool) -> str | None:
    point, comma = (numerals.str.contains(_NUMERAL[mark]) for mark in ".,")
    only_point, only_comma = point & ~comma, comma & ~point
    fix = "Say which is the decimal mark with --decimal point or --decimal comma."
    if only_point.any() and only_comma.any():
        earlier, later = sorted([first(only_point), first(only_comma)])
        raise BadCell(later, f"but an earlier value is {numerals[earlier]}. Write all of them one way.")
    if only_point.any() or only_comma.any():
        return "." if only_point.any() else ","
    with_point, with_comma = (point & numerals.str.contains(mark, literal=True) for mark in ".,")
    # A program that writes 899 bare would not pad 1.2 to 1.200, unless that is twelve hundred.
    padded = (with_point & numerals.str.ends_with("0")).any() and (point & ~with_point).any()
    if (unclear := with_comma | (with_point & bool(in_doubt or padded))).any():
        raise BadCell(first(unclear), f"which may be a fraction or thousands. {fix}")
    return "." if with_point.any() else None
