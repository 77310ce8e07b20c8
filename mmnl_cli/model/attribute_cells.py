"""What a column of attributes may hold: numbers with a unit, dates, tags, levels or labels.

`plain_text` first makes a column independent of its file: text, with plain numerals, ISO dates and a|b lists.
A model stores its cells so, and the other functions here take them so.
"""

import re
from dataclasses import dataclass

import polars as pl

from mmnl_cli.tables.list_cells import LIST_SEPARATORS
from mmnl_cli.tables.roles import holds
from mmnl_cli.tables.scalar_cells import BEFORE_AMOUNT, as_text, finite, folded, is_missing, trimmed
from mmnl_cli.tables.table import Table
from mmnl_cli.tables.time_cells import without_zero_dates

_ISO_DATE = "%Y-%m-%d"
_LEADING_ZERO = r"^0\d"  # which makes a numeral a code

_AROUND_A_NUMBER = r"^(?<before>\D*?)(?<number>(?:^-)?(?:\d+(?:\.\d+)?|^\.\d+)(?:e[+-]?\d+)?)(?<after>\D*)$"
_AROUND_A_NUMERAL = r"^(?<before>\D*)(?<numeral>\d(?:[\d.,'’]|\s\d{3}\b)*\d|\d)(?<after>\D*)$"
_GROUPED_OR_FRACTION = r"\d[.,'’\s]\d"
_DECORATED_SIGN = r"^([+−–(]|-[^\d.,]|\p{Sc}-)|\d-$"  # +5, (5), -$5 and the like
_PRINTED_LIST = r"^(\[.*\]|\{[^:]*\}|c\(.*\))$"
_DATE = r"""(?ix) ^ (?: \d{4} [-/.] \d\d? [-/.] \d\d?
    | \d\d? [-/] \d\d? [-/] \d\d(?:\d\d)? | \d\d? \. \d\d? \. \d{4}
    | \d\d? [-\s] (?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]* [-,\s]+ \d\d(?:\d\d)?
    | (?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]* \s \d\d? ,? \s \d{4}
    ) (?: [T,\s]+ \d\d? : .* )? $"""

_NAME_OF_A_LABEL = re.compile(r"(name|title|label|description|desc)$")
_NAME_OF_OWN_LABEL = re.compile(
    r"^((item|product|article|type|customer|full|display) ?)?(name|title|label|description|desc)$"
)
_NAME_OF_A_CODE = re.compile(
    r"""(?x) (^|\ ) (id|code|key|no|nr|nbr|zip|zipcode|postcode|pincode|plz|sku|upc|ean|gtin|isbn|barcode
        | (sub)?(class|category)
        | (brand|manufacturer|supplier|vendor|store|department|region|phone) (\ ?(id|num|number))? ) $"""
)
_NAME_OF_AN_AMOUNT = re.compile(
    r"\b(price|cost|revenue|margin|amount|sales|spend|income|age|year|weight|volume|length|width|height|count)s?\b"
)
_NAME_OF_TAGS = re.compile(r"(tags|keywords|genres|labels|categories|interests|allergens)$")
_MOSTLY = 0.8  # of a column's cells: if so many are numbers, the rest are words such as "unknown"
_NEARLY_UNIQUE = 0.9  # distinct values for each cell
_SMALL_TABLE = 30  # rows, among which a real attribute can be nearly unique
_LARGEST = 1e100  # of numbers, so that their squares are finite
_DAYS_PER_YEAR = 365.25


@dataclass(frozen=True)
class Unit:
    """What stands around each number of a column, such as "$" and "per day"; or that they are dates."""

    before: str = ""
    after: str = ""
    dated: bool = False

    @property
    def is_name(self) -> bool:
        """Whether the number is part of a name, as in "store 12", rather than an amount."""
        is_currency = pl.Series([self.before.upper()]).str.contains(f"^-?{BEFORE_AMOUNT}$").item()
        return not is_currency and any(map(str.isalpha, self.before))

    def numbers(self, cells: pl.Series) -> pl.Series:
        """Return the number in each cell that has this unit or none, and else null. A date is in years."""
        if self.dated:
            return 1970 + _dates(cells).cast(pl.Float64) / _DAYS_PER_YEAR
        parts = _parts(cells)
        is_bare = (parts["before"] == "") & (parts["after"] == "")
        fits = (parts["before"] == self.before) & (parts["after"] == self.after)
        if self == Unit():
            fits = (parts["before"] + parts["after"]).str.contains(r"^\p{Sc}$")  # a currency's sign
        return parts["number"].set(~(fits | is_bare).fill_null(False), None)


def plain_text(table: Table, name: str) -> pl.Series:
    """Return a column's cells, with null for a gap. Raises DataError for ambiguous numerals or dates."""
    column = without_zero_dates(table.column(name))
    if isinstance(column.dtype, pl.List | pl.Array):
        return _joined_tags(table, name)
    if column.dtype in (pl.Date, pl.Datetime):
        return column.dt.strftime(_ISO_DATE)
    if column.dtype == pl.Duration:
        return as_text(column.dt.total_seconds())
    if column.dtype.is_numeric():
        return as_text(finite(column) if column.dtype.is_float() else column)
    text = trimmed(column)
    filled = text.filter(~is_missing(text))
    if filled.is_empty():
        return text
    if filled.str.contains(_PRINTED_LIST).all():
        return _joined_tags(table.with_frame(text.set(is_missing(text), None).to_frame()), name)
    is_date = text.str.contains(_DATE).fill_null(False)
    if is_date.sum() >= _MOSTLY * len(filled):
        dates = table.with_frame(text.set(~is_date, None).to_frame()).times(name, local=True)
        return dates.dt.strftime(_ISO_DATE).fill_null(text)
    if filled.str.contains(_DECORATED_SIGN).any() and holds(filled, "numbers"):
        numbers = table.as_numbers(text)
        if numbers.count() == len(filled):
            return as_text(numbers).fill_null(text)
    if filled.str.contains(_GROUPED_OR_FRACTION).any():
        return _with_plain_numerals(table, text)
    return text


def level_keys(cells: pl.Series) -> pl.Series:
    """Return the form in which levels are compared. People type them, so End and end are one."""
    return folded(cells).str.to_lowercase().str.strip_chars()


def number_keys(numbers: pl.Series) -> pl.Series:
    """Return one key for each number, however it was written."""
    return as_text(numbers + 0.0)  # which turns -0 into 0


def unit_of(cells: pl.Series) -> Unit | None:
    """Return the unit, if most of these filled cells are dates, or numbers in one unit, and are not codes."""
    if cells.str.contains(r"\d").sum() < _MOSTLY * len(cells):
        return None
    counts = cells.alias("cell").value_counts(name="count")
    enough = _MOSTLY * len(cells)
    if counts.filter(_dates(counts["cell"]).is_not_null())["count"].sum() >= enough:
        return Unit(dated=True)
    if _NAME_OF_A_CODE.search(_words(cells.name)) or counts["cell"].str.contains(_LEADING_ZERO).any():
        return None
    parts = _parts(counts["cell"]).with_columns(counts["count"]).drop_nulls()
    units = parts.group_by("before", "after").agg(pl.col("count").sum())
    is_bare = (pl.col("before") == "") & (pl.col("after") == "")
    commonest = units.filter(~is_bare).sort("count", "before", "after").tail(1)
    bare = int(units.filter(is_bare)["count"].sum())
    if bare >= enough:
        return Unit()
    if bare + int(commonest["count"].sum()) >= enough:
        return Unit(commonest["before"].item(), commonest["after"].item())
    return None


def separator_of(cells: pl.Series) -> str | None:
    """Return the tags' delimiter, if these filled cells are plainly lists of them.

    Commas and semicolons also stand in ordinary text. They delimit tags only if the column's name says so,
    or lists of several lengths combine a few tags in many ways.
    """
    distinct = cells.unique()
    for separator in LIST_SEPARATORS:
        if not distinct.str.contains(separator, literal=True).any():
            continue
        if separator == "|" or _NAME_OF_TAGS.search(_words(cells.name)):
            return separator
        tags = split_tags(distinct, separator)
        if tags["row"].unique_counts().n_unique() > 1 and tags["cell"].n_unique() < len(distinct):
            return separator
    return None


def split_tags(cells: pl.Series, separator: str) -> pl.DataFrame:
    """Return a `row` number and a `cell` for each tag. A bar always delimits, since lists are stored so."""
    lists = cells.str.replace_all(separator, "|", literal=True).str.split("|")
    tags = lists.to_frame("cell").with_row_index("row").explode("cell", empty_as_null=False)
    return tags.with_columns(pl.col("cell").str.strip_chars()).filter(pl.col("cell") != "")


def is_label(cells: pl.Series) -> bool:
    """Say whether the column tells ids apart, as names and barcodes do, rather than what they share."""
    filled = cells.filter(~is_missing(cells))
    distinct = filled.n_unique()
    if _NAME_OF_OWN_LABEL.search(_words(cells.name)):  # which the sizes of one product may share
        return distinct > max(1, len(filled) / 2)
    if len(filled) > _SMALL_TABLE:
        is_unique = distinct >= _NEARLY_UNIQUE * len(filled)
    else:
        is_unique = distinct == len(filled) > max(1, len(cells) / 2)
    if not is_unique:
        return False
    if unit := unit_of(filled):
        return unit.is_name
    if separator := separator_of(filled):
        tags = split_tags(filled, separator)["cell"]
        return tags.n_unique() > _NEARLY_UNIQUE * len(tags)
    return True


def is_called_a_label(name: str) -> bool:
    """Say whether a column's name is such as `name` or `Product Title`."""
    return bool(_NAME_OF_A_LABEL.search(_words(name)))


def is_called_an_amount(name: str) -> bool:
    """Say whether a column's name is such as `price` or `age`, whose numbers are surely not codes."""
    return bool(_NAME_OF_AN_AMOUNT.search(_words(name)))


def _words(name: str) -> str:
    """Return a column's name as words in lower case: `BrandID` is `brand id`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", name)
    return spaced.lower().strip()


def _dates(cells: pl.Series) -> pl.Series:
    return cells.set(cells.str.len_bytes().fill_null(0) != 10, None).str.to_date(_ISO_DATE, strict=False)


def _usable(numbers: pl.Series) -> pl.Series:
    return numbers.set(~(numbers.abs() < _LARGEST).fill_null(False), None)


def _parts(cells: pl.Series) -> pl.DataFrame:
    """Split each cell into `before`, `number` and `after`. "1 day" and "2 days" have one unit."""
    plain = cells.cast(pl.Float64, strict=False)
    if plain.null_count() == cells.null_count():  # which is far quicker than the pattern
        return _usable(plain).to_frame("number").with_columns(before=pl.lit(""), after=pl.lit(""))
    parts = level_keys(cells).str.extract_groups(_AROUND_A_NUMBER).struct.unnest()
    return parts.with_columns(
        before=pl.col("before").str.strip_chars(),
        number=_usable(parts["number"].cast(pl.Float64, strict=False)),
        after=pl.col("after").str.strip_chars().str.replace(r"(\pL{2})s\b", "$1"),
    )


def _joined_tags(table: Table, name: str) -> pl.Series:
    """Write a column of lists as a|b."""
    lists = table.lists(name)
    tags = trimmed(as_text(lists.values)).str.replace_all("|", "/", literal=True)
    rows = pl.int_range(len(table), eager=True)
    elements = pl.DataFrame({"row": rows.to_numpy().repeat(lists.sizes), "tag": tags}).drop_nulls()
    joined = elements.group_by("row").agg(pl.col("tag").str.join("|"))
    return rows.replace_strict(joined["row"], joined["tag"], default=None, return_dtype=pl.String).alias(name)


def _with_plain_numerals(table: Table, text: pl.Series) -> pl.Series:
    """Turn "1.299,50 €" into "1299.5 €", if the column is mostly of numbers."""
    parts = text.str.extract_groups(_AROUND_A_NUMERAL).struct.unnest()
    numerals = parts["numeral"].alias(text.name)
    # With 1 for each numeral, the cells show whether they are amounts, and not names such as "Cola 1.5 l".
    shapes = (parts["before"] + "1" + parts["after"]).fill_null(text).filter(~is_missing(text))
    if numerals.str.contains(_LEADING_ZERO).any() or unit_of(shapes.alias(text.name)) is None:
        return text
    plain = as_text(table.as_numbers(numerals))
    has_marks = numerals.str.contains(r"\D").fill_null(False)  # so that a long code keeps all its digits
    rewritten = parts["before"] + plain.zip_with(has_marks, numerals) + parts["after"]
    return rewritten.fill_null(text).alias(text.name)
