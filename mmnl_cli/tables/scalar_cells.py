"""Parsing cells that hold one value: a missing value, a yes or no, an id or a number.

Each parser takes a whole column, since only the column shows conventions such as its decimal mark. It raises
`BadCell`, to which the table adds the file and the row.
"""

import difflib
import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import polars as pl

from mmnl_cli.arrays import Integers
from mmnl_cli.messages import plural

logger = logging.getLogger(__name__)

_PRINTED_NULLS = ["null", "NULL", "None", "NaN", "nan", "\\N"]  # as programs write them
MISSING_WORDS = [*map(str.lower, _PRINTED_NULLS), "na", "n/a", "#n/a", "<na>", "-", "."]
_GAPS_THAT_ARE_LEVELS = ["none", "-"]  # among numbers they mean no value, but a display can well be "none"
_PLACEHOLDERS = [*_PRINTED_NULLS, "undefined", "(not set)"]  # of an id, which may well be NA or none
_TRUE = ["1", "true", "t", "yes", "y", "x", "wahr", "ja", "vrai", "oui", "verdadero", "sí", "si"]
_TRUE += ["selected", "checked"]  # as survey tools write a tick
_FALSE = ["0", "false", "f", "no", "n", "falsch", "nein", "faux", "non", "falso"]
_FALSE += ["not selected", "unselected", "unchecked"]
_ONE_OR_ZERO_AS_FLOAT = r"^([01])[.,]0+$"
_MAX_STRAY_RATIO = 0.1  # to the values that fit


class BadCell(Exception):
    """A value that cannot be read. The table adds its file, row and column to the cause."""

    def __init__(self, index: int, cause: str) -> None:
        super().__init__(cause)
        self.index = index
        self.cause = cause


class StrayCells(BadCell):
    """Marked values that cannot be read, in a column that otherwise can. Their rows may be skipped."""

    def __init__(self, marks: pl.Series, finding: str, fix: str) -> None:
        super().__init__(first(marks), f"{finding}. {fix}")
        self.marks = marks.fill_null(False)
        self.finding = finding
        self.fix = fix


def refuse_strays(
    text: pl.Series, marks: pl.Series, finding: str, fix: str = "Correct it, or remove the row."
) -> None:
    """Raise StrayCells if any value is marked. The `finding` follows the first one."""
    if marks.any():
        raise StrayCells(marks, f"is '{text[first(marks)]}', {finding}", fix)


def are_nearly_all(marks: pl.Series) -> bool:
    """Say whether so few marks are false that those are strays. Nulls do not count."""
    hits = int(marks.sum())
    misses = marks.count() - hits
    return not misses or (hits > misses and misses <= max(1, _MAX_STRAY_RATIO * hits))


def first(marks: pl.Series) -> int:
    """Return the index of the first true value. There must be one."""
    return int(marks.arg_true()[0])


def trimmed(values: pl.Series) -> pl.Series:
    """Return the values as text with no space around it, and null where nothing is left.

    Raises BadCell for lists, records and whatever else has no form as text.
    """
    if values.dtype.is_nested() or values.dtype == pl.Object:
        raise BadCell(0, "holds lists or records, where single values belong. Name another column.")
    try:
        text = values.cast(pl.String)
    except pl.exceptions.PolarsError:
        raise BadCell(0, f"holds {values.dtype} values that are not text. Export it as text.") from None
    stripped = text.str.strip_chars()
    lengths = stripped.str.len_bytes()
    if lengths.min() == 0:
        return stripped.set((lengths == 0).fill_null(False), None)
    return text if lengths.equals(text.str.len_bytes()) else stripped  # no second copy of a clean column


def distinct_values(text: pl.Series) -> pl.Series:
    """Return each value once, in order. Cells repeat, so these are far quicker to parse than all."""
    return text.drop_nulls().unique(maintain_order=True)


@contextmanager
def locating_rows(distinct: pl.Series, text: pl.Series) -> Iterator[None]:
    """Turn a BadCell about one of the `distinct` values into one that quotes it, at its row in `text`."""
    try:
        yield
    except BadCell as bad:
        if isinstance(bad, StrayCells):
            refuse_strays(text, text.is_in(distinct.filter(bad.marks).implode()), bad.finding, bad.fix)
        value = distinct[bad.index]
        raise BadCell(first(text == value), f"is '{value}', {bad.cause}") from None


def is_text(values: pl.Series) -> bool:
    """Say whether the values are strings, stored plainly or as categories."""
    return values.dtype in (pl.String, pl.Categorical, pl.Enum)


# Missing values, and yes or no


def is_missing(values: pl.Series) -> pl.Series:
    """Mark where a column of numbers or times has no value: an empty cell, NaN, NA, NULL and the like."""
    return trimmed(values).str.to_lowercase().is_in(MISSING_WORDS).fill_null(True)


def parse_flags(values: pl.Series) -> pl.Series:
    """Return the values as booleans, with null for a gap. Raises BadCell for one that is not yes or no."""
    if values.dtype == pl.Boolean:
        return values
    text = trimmed(values)
    distinct = distinct_values(text)
    flags = flags_or_null(distinct)
    others = distinct.filter(flags.is_null() & ~is_missing(distinct))
    fix = "Write 1 or 0, true or false, yes or no."
    refuse_strays(text, text.is_in(others.implode()), "which is neither yes nor no", fix)
    return text.replace_strict(distinct, flags, default=None, return_dtype=pl.Boolean)


def flags_or_null(text: pl.Series) -> pl.Series:
    """Return trimmed text as booleans, with null for whatever is not yes or no."""
    words = text.str.to_lowercase().str.replace(_ONE_OR_ZERO_AS_FLOAT, "$1")
    yes = words.is_in(_TRUE)
    no = words.is_in(_FALSE)
    return yes.set(~(yes | no).fill_null(False), None)


def without_placeholders(ids: pl.Series) -> pl.Series:
    """Return the ids, with null for the words that trackers write when they have none."""
    return ids.set(ids.is_in(_PLACEHOLDERS).fill_null(False), None)


def parse_levels(ids: pl.Series) -> pl.Series:
    """Return the ids as the levels of a categorical feature, with null for NA and the like."""
    distinct = distinct_values(ids)
    gaps = distinct.filter(is_missing(distinct) & ~is_among(distinct, _GAPS_THAT_ARE_LEVELS))
    return ids.set(ids.is_in(gaps.implode()).fill_null(False), None)


# Ids, which are text whatever type a file gives them

_TRAILING_ZEROS = r"\.0*$|(\.\d*[1-9])0+$"  # the group has the decimals to keep
_ROUNDED_CODE = (  # a barcode, as a spreadsheet shows it: 4.00638E+12, 4E+12
    r"^\d[.,]\d+E\+\d\d$|^\dE\+[1-9]\d$|^\d[.,]\d+e\+(1[5-9]|[2-9]\d)$"
)
_ZEROS_AFTER_15_DIGITS = r"^\d{15}0+$"
_FAILED_FORMULAS = ["#N/A", "#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!"]
_WHOLE_NUMBER = r"^-?(0|[1-9]\d*)(\.0)?$"
_INVISIBLE = "[\u200b\ufeff\xad]"  # zero-width space, byte-order mark, soft hyphen
_NOT_PLAIN = r"[^ -~]|  "  # anything but printable ASCII with single spaces
_MAX_LONE_IDS = 10


def as_text(values: pl.Series) -> pl.Series:
    """Return the values as text, with whole numbers written without a fraction, and NaN as null."""
    if values.dtype.is_float():
        return values.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    if values.dtype.is_decimal():
        return values.cast(pl.String).str.replace(_TRAILING_ZEROS, "$1")
    return values.cast(pl.String)


def clean_ids(values: pl.Series) -> pl.Series:
    """Return the values as ids: text with no space around it, and null for an empty cell.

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
            cause = f"holds {ids[first(failed)]}, from a formula that failed"
            raise StrayCells(failed, cause, "Mend it, or remove the row.")
        rounded = ids.str.contains(_ROUNDED_CODE)
        if rounded.any():
            raise StrayCells(
                rounded,
                f"holds {ids[first(rounded)]}, a long code that a spreadsheet has rounded",
                "Export it again, with the column formatted as text.",
            )
    return ids


def are_uuids(values: pl.Series) -> bool:
    """Say whether binary values are all 16 bytes long, and are not text."""
    if not (values.bin.size() == 16).all():
        return False
    try:
        values.cast(pl.String)
    except pl.exceptions.PolarsError:
        return True
    return False


def uuid_text(values: pl.Series) -> pl.Series:
    """Write UUIDs that are stored as 16 bytes in their usual form, with hyphens."""
    return values.bin.encode("hex").str.replace(r"^(.{8})(.{4})(.{4})(.{4})", "$1-$2-$3-$4-")


def with_accents_of(ids: pl.Series, known: pl.Series) -> pl.Series:
    """Encode accents as the `known` ids do. macOS stores é as two characters, and other systems as one."""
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
    """Say whether every id is like 7 or 7.0. Pandas writes the latter in a column that has gaps."""
    if not ids.head(10).str.contains(_WHOLE_NUMBER).all():  # spares a pass over a column of words
        return False
    return bool(ids.str.contains(_WHOLE_NUMBER).all())


def folded(text: pl.Series) -> pl.Series:
    """Return the text in Unicode's compatibility form (NFKC), with plain spaces and nothing invisible."""
    return text.str.normalize("NFKC").str.replace_all(_INVISIBLE, "").str.replace_all(r"\s+", " ")


def is_among(words: pl.Series, values: Sequence[str]) -> pl.Series:
    """Mark the words that are among the values. People type them, so Tea, TEA and "Tea." are one."""

    def plain(text: pl.Series) -> pl.Series:
        return folded(text).str.to_lowercase().str.strip_chars_end(".")

    return plain(words).is_in(plain(pl.Series(values)).implode())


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
        "%s: the %s %a and %a look alike, but count as two. If they are one, spell them the same.",
        *[name, plural(kind), one, other],
    )


def nearest_id(word: str, ids: pl.Series) -> str | None:
    """Return the id that is most like the word, whatever its case, if any is at all like it."""
    by_lower_case = dict(zip(ids.str.to_lowercase(), ids, strict=True))
    close = difflib.get_close_matches(word.lower(), by_lower_case, n=1, cutoff=0.4)
    return by_lower_case[close[0]] if close else None


def misspellings(ids: pl.Series, counts: pl.Series, least: int) -> dict[str, str]:
    """Map each id that occurs once to one that occurs `least` times, and is the same but for a typing error.

    Where many ids occur once, some are alike by chance, and none is returned.
    """
    lone = ids.filter(counts == 1)
    common = ids.filter(counts >= least)
    if len(lone) > _MAX_LONE_IDS:
        return {}
    return {one: other for one in lone for other in common if _is_typo(one.lower(), other.lower())}


def _is_typo(one: str, other: str) -> bool:
    """Say whether two names differ by a letter or a swap within a word. Sizes, numbers and codes do not."""
    if one[:1] != other[:1] or abs(len(one) - len(other)) > 1:
        return False
    words, others = (re.findall(r"[^\s_.-]+", name) for name in (one, other))
    if "".join(words) == "".join(others):
        return one == other or ("".join(words).isalpha() and len(words[0]) > 1)
    pairs = [pair for pair in zip(words, others, strict=False) if pair[0] != pair[1]]
    if len(words) != len(others) or len(pairs) != 1:
        return False
    word, meant = pairs[0]
    has_another_letter = len(word) == len(meant) and sorted(word) != sorted(meant)  # as beer and beef have
    shortest = 5 if has_another_letter else 3 if len(words) == 1 else 4
    shortened = [{text[:n] + text[n + 1 :] for n in range(1, len(text) + 1)} for text in (word, meant)]
    return (word + meant).isalpha() and len(meant) >= shortest and not set.isdisjoint(*shortened)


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
    """Return the indices that put the ids in natural order: whole numbers by size, then the rest as text."""
    numbers = pl.col("id").cast(pl.Int64, strict=False)
    ranking = ids.to_frame("id").select(pl.arg_sort_by(numbers, "id", nulls_last=True))
    return ranking.to_series().to_numpy().astype(np.int64)


def natural_order(ids: pl.Series) -> pl.Series:
    """Return the distinct ids in natural order: whole numbers by size, then the rest as text."""
    distinct = ids.drop_nulls().unique().alias("id")
    return distinct.gather(natural_ranking(distinct))


# Numbers

# What may stand beside an amount. Other letters make it a code, such as SKU123.
# ISO 4217, with codes that were withdrawn in recent decades and a few that are only customary.
_CODES = """
AED AFN AMD ANG AOA ARS ATS AUD AWG AZN BBD BDT BEF BGN BHD BIF BMD BND BRL BSD BTC BTN BWP BYN BYR BZD CAD
CDF CHF CLP CNH CNY COP CRC CVE CZK DEM DJF DKK DOP DZD EEK EGP ERN ESP ETB EUR FIM FJD FKP FRF GBP GHS GIP
GMD GNF GRD GTQ GYD HKD HNL HRK HTG HUF IDR IEP ILS INR IQD IRR ISK ITL JMD JOD JPY KES KGS KHR KMF KPW KRW
KWD KYD KZT LAK LBP LKR LRD LSL LTL LVL LYD MDL MGA MKD MMK MNT MRU MUR MVR MWK MXN MYR MZN NAD NGN NIO NIS
NLG NOK NPR NTD NZD OMR PAB PGK PHP PKR PLN PTE PYG QAR RMB RON RSD RUB RWF SAR SBD SCR SDG SEK SGD SHP SKK
SLE SLL SRD SSP STN SVC SYP SZL THB TJS TMT TND TRY TTD TWD TZS UAH UGX USD UYU UZS VED VEF VES VND VUV WST
XAF XCD XCG XOF XPF YER ZAR ZMW ZWG ZWL
"""
# These are also words that start product codes, such as PEN12, so they count only with a space.
_WORDS = "ALL|BAM|BOB|CUP|GEL|MAD|MOP|PEN|SOS|TOP"
_SIGNS = r"[A-Z]{0,2}\p{Sc}|kr\.?|zł|Kč|Fr\.|Rs\.?|円|元"
_ANYWHERE = "|".join([_SIGNS, *_CODES.split()])

BEFORE_AMOUNT = rf"(?:{_ANYWHERE}|(?:{_WORDS})\s)"
_UNITS = "PCS|PCE|LBS"  # of quantities
AFTER_AMOUNT = rf"(?:{_ANYWHERE}|\s(?:{_WORDS}|{_UNITS}))"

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
_FRACTION = r"[.,]\d?[1-9]0?$"  # as of money

_ACCOUNTING_ZERO = rf"^{BEFORE_AMOUNT}\s*-$|^-\s*{AFTER_AMOUNT}$"  # $ -
_CURRENCY_IN_FRONT = rf"^([-+(]?)\s*{BEFORE_AMOUNT}\s*"
_CURRENCY_BEHIND = rf"\s*{AFTER_AMOUNT}(\)?)$"
_ACCOUNTING_NEGATIVE = r"^\((.*)\)$|^(.*\d)-$"  # (5) or 5-
_NEEDLESS_PREFIX = r"^['+]|^(-)\s+"  # a spreadsheet's apostrophe, a plus, or space after a minus
_SPACED_THOUSANDS = r"[\s'’](\d{3})\b"  # 1 234 or 1'234
_ANY_NUMBER = r"^[^\d\p{L}]*(\p{L}{1,3}[^\d\p{L}]*)?\d[\d\s.,'’]*([eE][+-]?\d+)?[^\d]{0,5}$"


def parse_numbers(
    values: pl.Series, mark: str | None, point_may_group: bool = False
) -> tuple[pl.Series, str | None]:
    """Return the values as floats, and the decimal mark if it was given or is now known.

    Whatever is not a finite number becomes null. Raises BadCell if the values use both marks, or if none
    shows which is the decimal one and there is a value such as 1,299 (or 1.299, if `point_may_group`,
    which says that the file may be from a locale that groups thousands with a point).
    """
    if values.dtype.is_numeric() or values.dtype in (pl.Boolean, pl.Null):
        return finite(values.cast(pl.Float64)), mark
    text = trimmed(values)
    plain = text.cast(pl.Float64, strict=False)
    all_plain = plain.null_count() == text.null_count()
    if all_plain and mark == ".":
        return finite(plain), mark
    distinct = distinct_values(text)
    if all_plain and mark is None:
        if not distinct.str.contains(".", literal=True).any():
            return finite(plain), None
        if distinct.head(1000).str.contains(_SURELY_DECIMAL_POINT).any():
            return finite(plain), "."
    numerals = _undecorated(distinct)
    with locating_rows(distinct, text):
        _refuse_units_among_money(distinct)
        mark = mark or _decimal_mark(numerals, point_may_group)
    numbers = _to_floats(numerals, mark or ".")
    return finite(text.replace_strict(distinct, numbers, default=None, return_dtype=pl.Float64)), mark


def looks_like_numbers(text: pl.Series) -> bool:
    """Say whether at least half of the filled cells are numbers, with any currency or unit."""
    return 2 * int(text.str.contains(_ANY_NUMBER).sum()) >= max(len(text), 1)


def finite(numbers: pl.Series) -> pl.Series:
    """Return the floats, with null for NaN and infinity."""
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


def _refuse_rarer(values: pl.Series, one: pl.Series, other: pl.Series, fix: str) -> None:
    """Raise StrayCells if two kinds of value, which are marked, both occur. In a tie the later is stray."""
    if one.any() and other.any():
        usual, rare = sorted([one, other], key=lambda marks: (-marks.sum(), first(marks)))
        raise StrayCells(rare, f"but another value is {values[first(usual)]}", fix)


def _refuse_units_among_money(distinct: pl.Series) -> None:
    """Raise StrayCells if the values have both quantities, such as 3 PCS, and amounts of money."""
    are_counts = distinct.str.contains(rf"\s({_UNITS})$")
    if not are_counts.any():
        return
    are_money = distinct.str.contains(f"{_CURRENCY_IN_FRONT}|{_CURRENCY_BEHIND}")
    if are_counts.sum() == 1:
        are_money |= distinct.str.contains(_FRACTION)
    fix = "Keep units and money in columns of their own."
    _refuse_rarer(distinct, are_counts, are_money & ~are_counts, fix)


def _decimal_mark(numerals: pl.Series, point_may_group: bool) -> str | None:
    """Find the decimal mark that the numerals use. Returns None if they have no mark at all."""
    fits_point = numerals.str.contains(_NUMERAL_WITH_POINT)
    fits_comma = numerals.str.contains(_NUMERAL_WITH_COMMA)
    only_point = fits_point & ~fits_comma
    only_comma = fits_comma & ~fits_point
    _refuse_rarer(numerals, only_point, only_comma, "Write all of them one way.")
    if only_point.any():
        return "."
    if only_comma.any():
        return ","

    # Every numeral can now be read either way, like 899, 1.299 and 1,299.
    has_point = fits_point & numerals.str.contains(".", literal=True)
    has_comma = fits_point & numerals.str.contains(",", literal=True)
    # A program that writes 899 bare would not pad 1.2 to 1.200, unless that is twelve hundred.
    padded = (has_point & numerals.str.ends_with("0")).any() and (fits_point & ~has_point).any()
    unclear = (has_comma | has_point) if point_may_group or padded else has_comma
    if unclear.any():
        fix = "Say which is the decimal mark with --decimal point or --decimal comma."
        raise BadCell(first(unclear), f"which may be a fraction or thousands. {fix}")
    return "." if has_point.any() else None
