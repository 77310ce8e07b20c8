"""Lists in cells: a|b|c, JSON, and the forms that pandas, NumPy and PostgreSQL print."""

import ast
import json
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Integers
from mmnl_cli.tables.cells.basics import BadCell, first, trimmed
from mmnl_cli.tables.cells.ids import as_text, clean_ids

_OPENS_LIST = r"^(?:[\[({]|c\()"  # any bracket, or R's c(
_OPENING_BRACKET = r"^c?."  # of text that is known to open a list
_DOUBLE_QUOTED = r'"(?:[^"\\]|\\.)*"'
_SINGLE_QUOTED = r"'(?:[^'\\]|\\.)*'"
_QUOTED = f"(?:{_DOUBLE_QUOTED}|{_SINGLE_QUOTED})"
_QUOTED_LIST = (
    r"(?s)^[\[({]\s*"  # an opening bracket
    rf"(?:{_QUOTED}\s*,?\s*)*"  # quoted elements, with or without commas
    r"[\])}]$"
)
_BRACKETED = (
    r"(?s)^(?:\[|\{|c?\()"  # an opening bracket
    rf"(?:{_QUOTED}|\([^()]*\)|[^\[\]{{}}()])*"  # no others, except in quotes or as a pair of parentheses
    r"[\])}]$"
)
_NUMPY_SCALAR = rf"np\.\w+\(({_QUOTED}|[^()]*)\)"  # np.int64(7), whose value is the group
_NUMPY_WHOLE_FLOAT = r"^(-?\d+)\.$"  # NumPy prints 7.0 as "7."
_COMMA_BUT_NO_BAR = r"^[^|]*,[^|]*$"
_ELLIPSIS = r"(^|[\s,])\.\.\.([\s,]|$)"
_ELEMENT_BETWEEN_SPACES = rf"(?s){_QUOTED}|\S+"
_ELEMENT_BETWEEN_COMMAS = rf"(?s){_QUOTED}|[^,\s][^,]*"
_GAPS = ["NULL", "null"]  # of PostgreSQL and of JSON


@dataclass(frozen=True)
class Lists:
    """A column of lists, laid end to end. Row r holds `values[offsets[r]:offsets[r + 1]]`."""

    values: pl.Series
    offsets: Integers  # (rows + 1,)

    @classmethod
    def of(cls, column: pl.Series) -> Self:
        """Flatten a list column. A null is an empty list."""
        offsets = np.zeros(len(column) + 1, np.int64)
        np.cumsum(column.list.len().fill_null(0).to_numpy(), out=offsets[1:])
        return cls(column.explode(empty_as_null=False, keep_nulls=False), offsets)

    @property
    def sizes(self) -> Integers:
        """The length of each list."""
        return np.diff(self.offsets)


def split_lists(
    column: pl.Series, separator: str | None, members: pl.Series | None
) -> tuple[Lists, str | None]:
    """A column's lists, and their separator if it was given or is now known.

    `members` has one element of each row's list, where that is known. Raises BadCell if the separator is in
    doubt, or a list was printed only in part.
    """
    if isinstance(column.dtype, pl.Array):
        column = column.arr.to_list()
    if isinstance(column.dtype, pl.List):
        return Lists.of(column), separator
    text = clean_ids(column) if column.dtype.is_numeric() else trimmed(column)
    if not text.str.contains(_OPENS_LIST).any():
        separator = separator or _separator(text, members)
        return Lists.of(text.str.split(separator or "|")), separator
    text = text.str.replace_all(_NUMPY_SCALAR, "$1")
    enclosed = text.str.contains(_QUOTED_LIST).fill_null(False)
    if separator in (None, ","):
        enclosed |= _bracketed_lists(text.set(enclosed, None), members)
    bare = text.set(enclosed, None)
    separator = separator or _separator(bare, members)
    bare_lists = bare.str.split(separator or "|")
    enclosed_lists = _unwrap(text.set(~enclosed, None))
    lists = enclosed_lists.zip_with(enclosed, bare_lists).alias(column.name)
    return Lists.of(lists), separator


def join_lists(column: pl.Series) -> pl.Series:
    """Write each list as a|b|c, or as JSON where that would not read back as it was."""
    lists = column.arr.to_list() if isinstance(column.dtype, pl.Array) else column
    values = Lists.of(lists).values
    if values.dtype.is_nested():
        return _as_json(lists)
    if values.dtype.is_numeric():
        return lists.cast(pl.List(pl.String)).list.eval(pl.element().fill_null("")).list.join("|")
    lists = lists.cast(pl.List(pl.String))
    joined = lists.list.join("|")
    sizes = lists.list.len()
    holds_bar = joined.str.count_matches("|", literal=True) >= sizes
    looks_enclosed = joined.str.contains(_OPENS_LIST)
    looks_like_several = (sizes == 1) & joined.str.contains("[,;]")
    awkward = (holds_bar | looks_enclosed | looks_like_several) & (sizes > 0)
    if not awkward.any():
        return joined
    return _as_json(lists).zip_with(awkward.fill_null(False), joined)


def _as_json(lists: pl.Series) -> pl.Series:
    """Polars encodes only records as JSON, so each list is wrapped in one, which is then cut off."""
    objects = lists.to_frame("_").select(pl.struct("_").struct.json_encode()).to_series()
    return objects.str.strip_prefix('{"_":').str.strip_suffix("}").alias(lists.name)


def _separator(text: pl.Series, members: pl.Series | None) -> str | None:
    """A bar if there is one. Else whichever of ; and , occurs in the lists but in none of their members."""
    if text.str.contains("|", literal=True).any():
        return "|"
    known = pl.Series(dtype=pl.String) if members is None else as_text(members)
    found = [mark for mark in ";," if text.str.contains(mark, literal=True).any()]
    found = [mark for mark in found if not known.str.contains(mark, literal=True).any()]
    if len(found) > 1:
        index = first(text.str.contains(",", literal=True))
        raise BadCell(
            index,
            f"is '{text[index][:60]}', and the column has both ; and ,. Name the --item-separator.",
        )
    return found[0] if found else None


def _bracketed_lists(text: pl.Series, members: pl.Series | None) -> pl.Series:
    """Where brackets enclose a list of bare words, rather than belong to an id such as [red]."""
    bracketed = text.str.contains(_BRACKETED)
    if members is not None:
        bracketed = bracketed.set((as_text(members) == text).fill_null(False), False)
    has_commas = bracketed & text.str.contains(_COMMA_BUT_NO_BAR)
    column_has_lists = bracketed.drop_nulls().all() or has_commas.any()
    return bracketed.fill_null(False) & column_has_lists


def _unwrap(text: pl.Series) -> pl.Series:
    """The elements of lists in brackets. Commas part them; in a column with no comma, spaces do."""
    inner = text.str.replace(_OPENING_BRACKET, "").str.head(-1)
    unquoted = inner.str.replace_all(_QUOTED, "")
    elided = unquoted.str.contains(_ELLIPSIS)
    if elided.any():
        raise BadCell(
            first(elided), "was shortened with ... when it was printed. Export it as a|b|c, or as Parquet."
        )
    spaced = not unquoted.str.contains(",", literal=True).any() and not text.str.starts_with("{").any()
    elements = inner.str.extract_all(_ELEMENT_BETWEEN_SPACES if spaced else _ELEMENT_BETWEEN_COMMAS)
    tokens = Lists.of(elements).values.unique()
    values = _token_values(tokens)
    return elements.list.eval(pl.element().replace_strict(tokens, values, return_dtype=pl.String))


def _token_values(tokens: pl.Series) -> pl.Series:
    """What each printed element stands for: its text without quotes and escapes, or a gap."""
    is_quoted = tokens.str.contains(rf"(?s)^{_QUOTED}$")
    bare = tokens.str.replace(_NUMPY_WHOLE_FLOAT, "${1}.0").set(tokens.is_in(_GAPS), None)
    values = tokens.str.slice(1).str.head(-1).zip_with(is_quoted, bare)
    escaped = (is_quoted & tokens.str.contains("\\", literal=True)).arg_true()
    if len(escaped):
        values = values.scatter(escaped, [_unescape(token) for token in tokens.gather(escaped)])
    return values


def _unescape(token: str) -> str:
    try:
        text = str(json.loads(token) if token.startswith('"') else ast.literal_eval(token))
        return text.encode().decode()  # fails on half a surrogate pair, which Polars would not take
    except (ValueError, SyntaxError):
        return token[1:-1]
