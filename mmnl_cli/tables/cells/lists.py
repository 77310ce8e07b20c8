"""Lists in cells: a|b|c, JSON, and the forms that pandas, NumPy and PostgreSQL print."""

import ast
import json
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mmnl_cli.tables.cells.basics import BadCell, first, trimmed
from mmnl_cli.tables.cells.ids import as_text, clean_ids

_QUOTED = r"""(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')"""
_QUOTED_LIST = rf"(?s)^[\[({{]\s*(?:{_QUOTED}\s*,?\s*)*[\])}}]$"
_BRACKETED = rf"""(?s)^(?:\[|\{{|c?\()(?:{_QUOTED}|\([^()]*\)|[^\[\]{{}}()])*[\])}}]$"""
_NUMPY_SCALAR = rf"np\.\w+\(({_QUOTED}|[^()]*)\)"


@dataclass(frozen=True)
class Lists:
    """Row r holds `values[offsets[r]:offsets[r + 1]]`."""

    values: pl.Series
    offsets: NDArray[np.int64]

    @classmethod
    def of(cls, column: pl.Series) -> Self:
        """Flatten a list column. A null is an empty list."""
        offsets = np.zeros(len(column) + 1, np.int64)
        np.cumsum(column.list.len().fill_null(0).to_numpy(), out=offsets[1:])
        return cls(column.explode(empty_as_null=False, keep_nulls=False), offsets)

    @property
    def sizes(self) -> NDArray[np.int64]:
        """The length of each list."""
        return np.diff(self.offsets)


def split_lists(
    column: pl.Series, separator: str | None, members: pl.Series | None
) -> tuple[Lists, str | None]:
    """The lists, and their separator if it was given or is now known."""
    if isinstance(column.dtype, pl.Array):
        column = column.arr.to_list()
    if isinstance(column.dtype, pl.List):
        return Lists.of(column), separator
    text = clean_ids(column) if column.dtype.is_numeric() else trimmed(column)
    if not text.str.contains(r"^(?:[\[({]|c\()").any():
        separator = separator or _separator(text, members)
        return Lists.of(text.str.split(separator or "|")), separator
    text = text.str.replace_all(_NUMPY_SCALAR, "$1")
    enclosed = text.str.contains(_QUOTED_LIST).fill_null(False)
    if separator in (None, ","):
        enclosed |= _bracketed_lists(text.set(enclosed, None), members)
    bare = text.set(enclosed, None)
    separator = separator or _separator(bare, members)
    split = bare.str.split(separator or "|")
    return Lists.of(
        _unwrap(text.set(~enclosed, None)).zip_with(enclosed, split).alias(column.name)
    ), separator


def join_lists(column: pl.Series) -> pl.Series:
    """Each list as a|b|c, or as JSON where that would not read back as it was."""
    lists = column.arr.to_list() if isinstance(column.dtype, pl.Array) else column
    values = Lists.of(lists).values
    if values.dtype.is_nested():
        return _as_json(lists)
    if values.dtype.is_numeric():
        return lists.cast(pl.List(pl.String)).list.eval(pl.element().fill_null("")).list.join("|")
    lists = lists.cast(pl.List(pl.String))
    joined = lists.list.join("|")
    sizes = lists.list.len()
    awkward = (
        (joined.str.count_matches("|", literal=True) >= sizes)
        | joined.str.contains(r"^(?:[\[({]|c\()")
        | ((sizes == 1) & joined.str.contains("[,;]"))
    ) & (sizes > 0)
    return _as_json(lists).zip_with(awkward.fill_null(False), joined) if awkward.any() else joined


def _as_json(lists: pl.Series) -> pl.Series:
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
    listing = bracketed & text.str.contains(r"^[^|]*,[^|]*$")
    return bracketed.fill_null(False) & (bracketed.drop_nulls().all() or listing.any())


def _unwrap(text: pl.Series) -> pl.Series:
    """The elements of lists in brackets. Commas part them; in a column with no comma, spaces do."""
    inner = text.str.replace(r"^c?.", "").str.head(-1)
    unquoted = inner.str.replace_all(_QUOTED, "")
    if (elided := unquoted.str.contains(r"(^|[\s,])\.\.\.([\s,]|$)")).any():
        raise BadCell(
            first(elided), "was shortened with ... when it was printed. Export it as a|b|c, or as Parquet."
        )
    spaced = not unquoted.str.contains(",", literal=True).any() and not text.str.starts_with("{").any()
    elements = inner.str.extract_all(rf"(?s){_QUOTED}|" + (r"\S+" if spaced else r"[^,\s][^,]*"))
    tokens = Lists.of(elements).values.unique()
    quoted = tokens.str.contains(rf"(?s)^{_QUOTED}$")
    # NumPy prints 7.0 as "7.", and a gap is NULL to PostgreSQL and null to JSON.
    plain = tokens.str.replace(r"^(-?\d+)\.$", "${1}.0").set(tokens.is_in(["NULL", "null"]), None)
    values = tokens.str.slice(1).str.head(-1).zip_with(quoted, plain)
    if len(escaped := (quoted & tokens.str.contains("\\", literal=True)).arg_true()):
        values = values.scatter(escaped, [_unescape(token) for token in tokens.gather(escaped)])
    return elements.list.eval(pl.element().replace_strict(tokens, values, return_dtype=pl.String))


def _unescape(token: str) -> str:
    try:
        text = str(json.loads(token) if token.startswith('"') else ast.literal_eval(token))
        return text.encode().decode()
    except (ValueError, SyntaxError):
        return token[1:-1]
