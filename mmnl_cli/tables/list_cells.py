"""Parsing cells that hold several values: lists, and records with their fields.

A list may be a|b|c, JSON, or as pandas, NumPy, R and PostgreSQL print it. No library reads all those forms,
and a parser called for each cell would be too slow for a log, so they are split by vectorised patterns.
"""

import ast
import json
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl
import pyarrow as pa

from mmnl_cli.arrays import Integers, offsets_of
from mmnl_cli.tables.header import path_starts
from mmnl_cli.tables.json_structure import find_excess
from mmnl_cli.tables.scalar_cells import (
    BadCell,
    StrayCells,
    as_text,
    clean_ids,
    distinct_values,
    first,
    is_missing,
    is_text,
    trimmed,
)

LIST_SEPARATORS = "|;,"  # likeliest first
RARE_SEPARATORS = "\t\n/+~^:>& "  # which count only if the chosen ids stand between them
MARKED_ITEM = r"[^\s|,;]+[-:][01]"  # N1-0
MARKED_LIST = rf"^\s*{MARKED_ITEM}([\s|,;]+{MARKED_ITEM})*\s*$"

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
_OPENS_RECORD = r"""^\s*(?:\[\s*)?\{\s*(?:"[^"]*"|'[^']*')\s*:"""
_SAMPLE_ROWS = 2000


@dataclass(frozen=True)
class Lists:
    """A column of lists, laid end to end. Row r holds `values[offsets[r]:offsets[r + 1]]`."""

    values: pl.Series
    offsets: Integers  # (rows + 1,)

    @classmethod
    def of(cls, column: pl.Series) -> Self:
        """Flatten a list column. A null is an empty list."""
        offsets = offsets_of(column.list.len().fill_null(0).to_numpy())
        return cls(column.explode(empty_as_null=False, keep_nulls=False), offsets)

    @property
    def sizes(self) -> Integers:
        """The length of each list."""
        return np.diff(self.offsets)


def split_lists(
    column: pl.Series, separator: str | None, members: pl.Series | None
) -> tuple[Lists, str | None]:
    """Return a column's lists, and their separator if it was given or is now known.

    `members` has one element of each row's list, where that is known. Raises BadCell if the separator is
    ambiguous, or a list was printed only in part.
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


def split_into_ids(cells: Iterable[str], ids: Collection[str]) -> dict[str, list[str]]:
    """Return the `ids` that each distinct cell lists, as a form writes ticked boxes: `tea, coffee`.

    A cell with anything else in it is left out.
    """
    lists = {}
    for cell in cells:
        readings = (_joined_ids(cell.split(separator), separator, ids) for separator in LIST_SEPARATORS)
        if reading := next(filter(None, readings), None):
            lists[cell] = reading
    return lists


def _joined_ids(parts: list[str], separator: str, ids: Collection[str]) -> list[str] | None:
    """Read the parts as ids. An id may itself hold the separator, so the longest is taken first."""
    found = []
    while parts:
        heads = {size: separator.join(parts[:size]).strip() for size in range(1, len(parts) + 1)}
        size = max((size for size, head in heads.items() if head in ids), default=0)
        if size:
            found.append(heads[size])
        elif heads[1]:
            return None
        parts = parts[max(size, 1) :]  # some forms end the list with a separator
    return found


def _as_json(lists: pl.Series) -> pl.Series:
    """Write each list as JSON. Polars encodes only records, so one is put around it and cut off again."""
    objects = lists.to_frame("_").select(pl.struct("_").struct.json_encode()).to_series()
    return objects.str.strip_prefix('{"_":').str.strip_suffix("}").alias(lists.name)


def possible_separators(cells: pl.Series, ids: pl.Series, marks: str = LIST_SEPARATORS) -> list[str]:
    """Return the `marks` that occur in the cells but in none of the `ids`, which the cells may list."""
    return [mark for mark in _marks_in(cells, marks) if not _marks_in(ids, mark)]


def _marks_in(text: pl.Series, marks: str) -> list[str]:
    return [mark for mark in marks if text.str.contains(mark, literal=True).any()]


def _share_listed(members: pl.Series, cells: pl.Series, separator: str) -> float:
    """Return the share of the `members` that are in their row's list, if that has this separator."""
    elements = pl.lit(cells).str.split(separator).list.eval(pl.element().str.strip_chars())
    return float(pl.select(elements.list.contains(pl.lit(members)).mean()).item() or 0)


def has_marks(cells: pl.Series) -> bool:
    """Say whether nearly all the cells are lists such as `N1-0 N2-1`, in which 1 marks a choice."""
    if cells.dtype != pl.String:
        return False
    marked = cells.filter(cells.str.contains(MARKED_LIST))
    filled = int((cells.str.len_bytes() > 0).sum())
    return len(marked) > 0.6 * filled and marked.str.contains(r"[-:]0[\s|,;]|[\s|,;]\S+[-:]0").any()


def _separator(text: pl.Series, members: pl.Series | None) -> str | None:
    """Find the separator: the one that lists most `members`, or else a bar, or the only other possible."""
    if members is not None:
        rows = (members.is_not_null() & text.is_not_null()).arg_true().head(_SAMPLE_ROWS)
        ids, cells = trimmed(as_text(members.gather(rows))), text.gather(rows)
        marks = _marks_in(cells, LIST_SEPARATORS + RARE_SEPARATORS)
        shares = {mark: _share_listed(ids, cells, mark) for mark in marks}
        best = max(shares, key=shares.__getitem__, default=None)
        if best and shares[best] > max(0.5, (ids == cells).sum() / len(ids)):
            return best
    if _marks_in(text, "|"):
        return "|"
    found = possible_separators(text, pl.Series(dtype=pl.String) if members is None else as_text(members))
    if len(found) > 1:
        index = first(text.str.contains(",", literal=True))
        raise BadCell(
            index,
            f"is '{text[index][:60]}', and the column has both ; and ,. Name the --item-separator.",
        )
    return found[0] if found else None


def _bracketed_lists(text: pl.Series, members: pl.Series | None) -> pl.Series:
    """Mark where brackets enclose a list of bare words, rather than belong to an id such as [red]."""
    bracketed = text.str.contains(_BRACKETED)
    if members is not None:
        bracketed = bracketed.set((as_text(members) == text).fill_null(False), False)
    has_commas = bracketed & text.str.contains(_COMMA_BUT_NO_BAR)
    column_has_lists = bracketed.drop_nulls().all() or has_commas.any()
    return bracketed.fill_null(False) & column_has_lists


def _unwrap(text: pl.Series) -> pl.Series:
    """Split lists in brackets at their commas, or at their spaces if the column has no comma."""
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
    """Return what each printed element stands for: its text without quotes and escapes, or a gap."""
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


# Records


def find_field(columns: Iterable[pl.Series], path: str) -> pl.Series | None:
    """Return what a path such as a.b.c names among the columns, or None. Case and spacing do not matter.

    A field of a list of records is a list. Raises BadCell for text that only starts like JSON.
    """
    by_name = {column.name: column for column in columns}
    for name, rest in path_starts(path, by_name):
        found = _inside(by_name[name], rest) if rest else by_name[name]
        if found is not None:
            return found
    return None


def field_paths(column: pl.Series) -> Iterator[str]:
    """Yield the path of each field that the first cells of a column hold, starting with its name."""
    try:
        values = as_records(column.drop_nulls().head(_SAMPLE_ROWS))
    except BadCell:
        return
    if _is_keyed(values):
        keys = Lists.of(values).values.struct.unnest().to_series().cast(pl.String)
        yield from (f"{column.name}.{key}" for key in distinct_values(keys))
    elif isinstance(values.dtype, pl.List):
        yield from field_paths(Lists.of(values).values.alias(column.name))
    elif isinstance(values.dtype, pl.Struct):
        for field in values.struct.unnest():
            path = f"{column.name}.{field.name}"
            yield from list(field_paths(field.alias(path))) or [path]


def as_records(values: pl.Series) -> pl.Series:
    """Return JSON text as records or lists of them, arrays and maps as lists, and anything else as it is.

    Raises StrayCells for the cells of a column of JSON that are not valid.
    """
    if isinstance(values.dtype, pl.Array):
        return values.arr.to_list()
    if isinstance(values.dtype, pl.Map):
        return values.map.entries()
    if not is_text(values):
        return values
    if not values.cast(pl.String).str.contains(_OPENS_RECORD).any():
        return values
    text = trimmed(values).set(is_missing(values), None)
    cells = text.fill_null("")
    if excess := find_excess(cells.str.join("").item().encode()):
        position, fault = excess
        raise BadCell(first(cells.str.len_bytes().cum_sum() > position), fault)
    try:
        return text.str.json_decode(infer_schema_length=None)
    except pl.exceptions.PolarsError:
        return _decode_leniently(text)


def _decode_leniently(text: pl.Series) -> pl.Series:
    """Decode JSON, and also records as Python prints them, which is how pandas saves them to CSV."""
    distinct = distinct_values(text)
    documents = pl.Series([_as_strict_json(cell) for cell in distinct], dtype=pl.String)
    is_broken = text.is_in(distinct.filter(documents.is_null()).implode())
    if is_broken.any():
        finding = f"is '{text[first(is_broken)][:60]}', which is not valid JSON"
        raise StrayCells(is_broken, finding, "Correct it, or remove the row.")
    try:
        return text.replace_strict(distinct, documents).str.json_decode(infer_schema_length=None)
    except pl.exceptions.PolarsError:
        raise BadCell(0, "holds JSON of several shapes. Give each key one kind of value.") from None


def _as_strict_json(cell: str) -> str | None:
    """Rewrite JSON or a Python literal as JSON that Polars reads. Returns None if the cell is neither."""
    with suppress(ValueError, RecursionError):
        return json.dumps(json.loads(cell, parse_constant=lambda _: None))
    with suppress(ValueError, SyntaxError, TypeError, RecursionError):
        return json.dumps(ast.literal_eval(cell))
    return None


def _inside(column: pl.Series, path: str) -> pl.Series | None:
    values = as_records(column)
    if isinstance(values.dtype, pl.Struct):
        return find_field(values.struct.unnest(), path)
    if not isinstance(values.dtype, pl.List):
        return None
    lists = Lists.of(values)
    if _is_keyed(values) and (found := _under_key(lists, path)) is not None:
        return found
    elements = _inside(lists.values, path)
    return None if elements is None else _regrouped(elements, lists)


def _is_keyed(values: pl.Series) -> bool:
    """Say whether each cell is a list of {key, value}, like the event_params of Google Analytics."""
    inner = values.dtype.inner if isinstance(values.dtype, pl.List) else None
    return isinstance(inner, pl.Struct) and [field.name.lower() for field in inner.fields] == ["key", "value"]


def _under_key(lists: Lists, path: str) -> pl.Series | None:
    """Return each row's value for the key that the path starts with."""
    keys, values = lists.values.struct.unnest()
    keys = keys.cast(pl.String)
    for key, rest in path_starts(path, distinct_values(keys)):
        entries = (keys == key).arg_true()
        rows = lists.offsets.searchsorted(entries.to_numpy(), "right") - 1
        entry_of_row = pl.repeat(None, len(lists.sizes), dtype=entries.dtype, eager=True)
        chosen = values.gather(entry_of_row.scatter(rows, entries))
        return _inside(chosen, rest) if rest else _filled_slot(chosen)
    return None


def _filled_slot(values: pl.Series) -> pl.Series:
    """Unwrap values that are records with a slot for each type, such as string_value and int_value."""
    if not isinstance(values.dtype, pl.Struct):
        return values
    slots = [slot for slot in values.struct.unnest() if slot.name.lower().endswith("value")]
    if not slots:
        return values
    filled = [slot for slot in slots if slot.null_count() < len(slot)] or slots[:1]
    if len(filled) == 1:
        return filled[0]
    return pl.select(pl.coalesce(map(as_text, filled))).to_series()


def _regrouped(elements: pl.Series, lists: Lists) -> pl.Series:
    """Return lists of the same lengths as `lists`, which hold these elements."""
    return pl.Series(pa.LargeListArray.from_arrays(lists.offsets, elements.rechunk().to_arrow()))
