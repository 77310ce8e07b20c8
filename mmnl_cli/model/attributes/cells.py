"""What a column of attributes may hold. Its cells are text, with plain numerals, ISO dates and a|b lists."""

import re
from dataclasses import dataclass

import polars as pl

from mmnl_cli.tables.cells.scalars import BEFORE_AMOUNT, as_text, folded, is_missing

ISO_DATE = "%Y-%m-%d"
LEADING_ZERO = r"^0\d"  # which makes a numeral a code

_AROUND_A_NUMBER = r"^(?<before>\D*?)(?<number>(?:^-)?(?:\d+(?:\.\d+)?|^\.\d+)(?:e[+-]?\d+)?)(?<after>\D*)$"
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
        """The number in each cell that has this unit or none, and else null. A date is in years."""
        if self.dated:
            return 1970 + _dates(cells).cast(pl.Float64) / _DAYS_PER_YEAR
        parts = _parts(cells)
        is_bare = (parts["before"] == "") & (parts["after"] == "")
        fits = (parts["before"] == self.before) & (parts["after"] == self.after)
        if self == Unit():
            fits = (parts["before"] + parts["after"]).str.contains(r"^\p{Sc}$")  # a currency's sign
        return parts["number"].set(~(fits | is_bare).fill_null(False), None)


def keys(cells: pl.Series) -> pl.Series:
    """The cells in one spelling, whatever their case and spacing."""
    return folded(cells).str.to_lowercase().str.strip_chars()


def number_keys(numbers: pl.Series) -> pl.Series:
    """One spelling for each number."""
    return as_text(numbers + 0.0)  # which turns -0 into 0


def unit_of(cells: pl.Series) -> Unit | None:
    """The unit, if most of these filled cells are dates, or numbers in one unit, and are not codes."""
    if cells.str.contains(r"\d").sum() < _MOSTLY * len(cells):
        return None
    counted = cells.alias("cell").value_counts(name="count")
    enough = _MOSTLY * len(cells)
    if counted.filter(_dates(counted["cell"]).is_not_null())["count"].sum() >= enough:
        return Unit(dated=True)
    if _NAME_OF_A_CODE.search(_words(cells.name)) or counted["cell"].str.contains(LEADING_ZERO).any():
        return None
    parts = _parts(counted["cell"]).with_columns(counted["count"]).drop_nulls()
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
    """What parts the tags, if these filled cells are plainly lists of them.

    Commas and semicolons also stand in ordinary text. They part tags only if the column's name says so, or
    lists of several lengths combine a few tags in many ways.
    """
    distinct = cells.unique()
    for separator in "|;,":
        if not distinct.str.contains(separator, literal=True).any():
            continue
        if separator == "|" or _NAME_OF_TAGS.search(_words(cells.name)):
            return separator
        tags = split_tags(distinct, separator)
        if tags["row"].unique_counts().n_unique() > 1 and tags["cell"].n_unique() < len(distinct):
            return separator
    return None


def split_tags(cells: pl.Series, separator: str) -> pl.DataFrame:
    """A `row` number and a `cell` for each tag. A bar always parts tags, since real lists are kept so."""
    lists = cells.str.replace_all(separator, "|", literal=True).str.split("|")
    tags = lists.to_frame("cell").with_row_index("row").explode("cell", empty_as_null=False)
    return tags.with_columns(pl.col("cell").str.strip_chars()).filter(pl.col("cell") != "")


def is_label(cells: pl.Series) -> bool:
    """Whether the column tells ids apart, as names and barcodes do, rather than saying what they share."""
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
    """Whether a column's name is such as `name` or `Product Title`."""
    return bool(_NAME_OF_A_LABEL.search(_words(name)))


def is_called_an_amount(name: str) -> bool:
    """Whether a column's name is such as `price` or `age`, whose numbers are surely not codes."""
    return bool(_NAME_OF_AN_AMOUNT.search(_words(name)))


def _words(name: str) -> str:
    """A column's name as words in lower case: `BrandID` is `brand id`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", name)
    return spaced.lower().strip()


def _dates(cells: pl.Series) -> pl.Series:
    return cells.set(cells.str.len_bytes().fill_null(0) != 10, None).str.to_date(ISO_DATE, strict=False)


def _usable(numbers: pl.Series) -> pl.Series:
    return numbers.set(~(numbers.abs() < _LARGEST).fill_null(False), None)


def _parts(cells: pl.Series) -> pl.DataFrame:
    """Each cell's one number, with what is `before` and `after` it. "1 day" and "2 days" have one unit."""
    plain = cells.cast(pl.Float64, strict=False)
    if plain.null_count() == cells.null_count():  # which is far quicker than the pattern
        return _usable(plain).to_frame("number").with_columns(before=pl.lit(""), after=pl.lit(""))
    parts = keys(cells).str.extract_groups(_AROUND_A_NUMBER).struct.unnest()
    return parts.with_columns(
        before=pl.col("before").str.strip_chars(),
        number=_usable(parts["number"].cast(pl.Float64, strict=False)),
        after=pl.col("after").str.strip_chars().str.replace(r"(\pL{2})s\b", "$1"),
    )
