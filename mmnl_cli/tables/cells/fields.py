"""Fields inside nested cells: records, lists of records, JSON text, and lists of keys and values."""

import ast
import json
from collections.abc import Iterable, Iterator

import polars as pl

from mmnl_cli.tables.cells.basics import BadCell, distinct_spellings, first, trimmed
from mmnl_cli.tables.cells.ids import as_text
from mmnl_cli.tables.cells.lists import Lists
from mmnl_cli.tables.cells.numbers import is_missing
from mmnl_cli.tables.header import path_starts

_OPENS_RECORD = r"""^\s*(?:\[\s*)?\{\s*(?:"[^"]*"|'[^']*')\s*:"""
_SAMPLE_ROWS = 2000


def find_field(columns: Iterable[pl.Series], path: str) -> pl.Series | None:
    """What a path such as a.b.c names among the columns, or None. Case and spacing do not matter.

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
        yield from (f"{column.name}.{key}" for key in distinct_spellings(keys))
    elif isinstance(values.dtype, pl.List):
        yield from field_paths(Lists.of(values).values.alias(column.name))
    elif isinstance(values.dtype, pl.Struct):
        for field in values.struct.unnest():
            path = f"{column.name}.{field.name}"
            yield from list(field_paths(field.alias(path))) or [path]


def as_records(values: pl.Series) -> pl.Series:
    """JSON text as records or lists of them, arrays and maps as lists, and anything else as it is."""
    if isinstance(values.dtype, pl.Array):
        return values.arr.to_list()
    if isinstance(values.dtype, pl.Map):
        return values.map.entries()
    if values.dtype not in (pl.String, pl.Categorical, pl.Enum):
        return values
    if not values.cast(pl.String).str.contains(_OPENS_RECORD).any():
        return values
    text = trimmed(values).set(is_missing(values), None)
    try:
        return text.str.json_decode(infer_schema_length=None)
    except pl.exceptions.PolarsError:
        return _decode_leniently(text)


def _decode_leniently(text: pl.Series) -> pl.Series:
    """Also take records as Python prints them, which is how pandas saves them to CSV."""
    spellings = distinct_spellings(text)
    documents = []
    for spelling in spellings:
        try:
            documents.append(json.dumps(_parse(spelling)))
        except (ValueError, SyntaxError, TypeError, RecursionError):
            cause = f"is '{spelling[:60]}', which is not valid JSON. Correct it, or remove the row."
            raise BadCell(first(text == spelling), cause) from None
    try:
        return text.replace_strict(spellings, documents).str.json_decode(infer_schema_length=None)
    except pl.exceptions.PolarsError:
        raise BadCell(0, "holds JSON of several shapes. Give each key one kind of value.") from None


def _parse(document: str) -> object:
    try:
        return json.loads(document, parse_constant=lambda _: None)
    except ValueError:
        return ast.literal_eval(document)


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
    """Whether each cell is a list of {key, value}, like the event_params of Google Analytics."""
    inner = values.dtype.inner if isinstance(values.dtype, pl.List) else None
    return isinstance(inner, pl.Struct) and [field.name.lower() for field in inner.fields] == ["key", "value"]


def _under_key(lists: Lists, path: str) -> pl.Series | None:
    """Each row's value for the key that the path starts with."""
    keys, values = lists.values.struct.unnest()
    keys = keys.cast(pl.String)
    for key, rest in path_starts(path, distinct_spellings(keys)):
        entries = (keys == key).arg_true()
        rows = lists.offsets.searchsorted(entries.to_numpy(), "right") - 1
        entry_of_row = pl.repeat(None, len(lists.sizes), dtype=entries.dtype, eager=True)
        chosen = values.gather(entry_of_row.scatter(rows, entries))
        return _inside(chosen, rest) if rest else _filled_slot(chosen)
    return None


def _filled_slot(values: pl.Series) -> pl.Series:
    """A value may be a record with a slot for each type (string_value, int_value), of which one is filled."""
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
    """Lists of the same lengths as `lists`, which hold these elements."""
    import pyarrow as pa  # slow to import

    return pl.Series(pa.LargeListArray.from_arrays(lists.offsets, elements.rechunk().to_arrow()))
