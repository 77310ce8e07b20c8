"""JSON Lines, and a JSON array of objects."""

import io
import itertools
import json
import re
from collections.abc import Iterator

import numpy as np
import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.tables.formats.text.counting import count_byte
from mmnl_cli.tables.table import Part

_START = re.compile(
    rb'\s*(\[\s*)?\{\s*"(?:[^"\\]|\\.)*"\s*:'  # an object's first key, perhaps within an array
    rb"|\s*\[\s*\]\s*$"  # an empty array
)
# All up to the next NaN or Infinity outside a string. They are not JSON, but Python writes them.
_NOT_FINITE = re.compile(rb'((?:[^"NI-]++|"(?:[^"\\]++|\\.)*+"|-(?!I))*+)(NaN|-?Infinity|.|\Z)', re.DOTALL)
_PIECE_BYTES = 4 << 20


def is_json(head: bytes) -> bool:
    """Whether the text starts with an object, alone or in an array."""
    return _START.match(head) is not None


def read_json(blocks: Iterator[bytes], name: str, *, in_pieces: bool) -> Iterator[Part]:
    """Yield the objects as rows. A key that an object leaves out is an empty cell.

    An array is read whole, unless `in_pieces`. Raises DataError for text that is no table in JSON.
    """
    head = next(blocks)
    is_array = head.lstrip().startswith(b"[")
    texts: Iterator[bytes] = itertools.chain([head], blocks)
    if is_array:
        texts = _short_arrays(texts) if in_pieces else iter([b"".join(texts)])
    read = pl.read_json if is_array else pl.read_ndjson
    line = 0
    columns: dict[str, None] = {}
    for text in map(_with_finite_numbers, texts):
        try:
            frame = read(io.BytesIO(text), infer_schema_length=None) if text.strip() else pl.DataFrame()
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            documents = [text] if is_array else text.split(b"\n")
            by_key = _read_key_by_key(documents)
            if by_key is None:
                raise DataError(f"{name}{_fault(documents, line, error)}") from None
            frame = by_key
        line += count_byte(text, b"\n")
        columns |= dict.fromkeys(frame.columns)
        if len(frame):
            gaps = pl.repeat(None, len(frame), eager=True)
            yield Part(pl.DataFrame([frame.get_column(key, default=gaps).alias(key) for key in columns]))


def _with_finite_numbers(text: bytes) -> bytes:
    """Make NaN a gap. Make Infinity text, so that it is refused where a number is needed."""
    if b"NaN" not in text and b"Infinity" not in text:
        return text
    spellings = {b"NaN": b"null", b"Infinity": b'"Infinity"', b"-Infinity": b'"-Infinity"'}
    return _NOT_FINITE.sub(lambda found: found[1] + spellings.get(found[2], found[2]), text)


def _read_key_by_key(documents: list[bytes]) -> pl.DataFrame | None:
    """Read objects in which a key has values of several shapes, which are then kept as JSON text.

    Returns None if the documents are not objects, or arrays of them.
    """
    try:
        parsed = [json.loads(document) for document in documents if document.strip()]
        rows = parsed[0] if len(parsed) == 1 and isinstance(parsed[0], list) else parsed
        if not all(isinstance(row, dict) for row in rows):
            return None
        keys = dict.fromkeys(itertools.chain.from_iterable(rows))
        return pl.DataFrame([_column([row.get(key) for row in rows]).alias(key) for key in keys])
    except (ValueError, RecursionError):
        return None


def _column(values: list[object]) -> pl.Series:
    try:
        objects = json.dumps([{"value": value} for value in values]).encode()
        return pl.read_json(io.BytesIO(objects), infer_schema_length=None).to_series()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
        texts = [value if isinstance(value, str | None) else json.dumps(value) for value in values]
        return pl.Series(texts, dtype=pl.String)


def _short_arrays(blocks: Iterator[bytes]) -> Iterator[bytes]:
    """One long array as several, cut at the commas between its objects."""
    text = b""
    for block in blocks:
        for start in range(0, len(block), _PIECE_BYTES):
            cut = _last_comma(text) if len(text) >= _PIECE_BYTES else None
            if cut:
                yield text[:cut] + b"]"
                text = b"[" + text[cut + 1 :]
            text += block[start : start + _PIECE_BYTES]
    yield text


def _last_comma(text: bytes) -> int | None:
    """Where the last comma is that parts two elements of the array with which the text starts."""
    unescaped = np.frombuffer(text.replace(b"\\\\", b"__").replace(b'\\"', b"__"), np.uint8)
    places = np.flatnonzero(np.isin(unescaped, list(b'"[]{},'), kind="table"))
    in_string = np.logical_xor.accumulate(unescaped[places] == ord('"'))
    places = places[~in_string]
    marks = unescaped[places]
    opens = np.isin(marks, list(b"[{")).astype(np.int8)
    closes = np.isin(marks, list(b"]}"))
    depth = (opens - closes).cumsum(dtype=np.int32)
    commas = places[(marks == ord(",")) & (depth == 1)]
    return int(commas[-1]) if len(commas) else None


def _fault(documents: list[bytes], before: int, error: BaseException) -> str:
    """Word what follows the file's name in the error. Python's parser, unlike Polars', tells the line."""
    for index, document in enumerate(documents):
        try:
            json.loads(document.strip() or b"{}")
        except json.JSONDecodeError as invalid:
            line = before + index + invalid.lineno
            return f", line {line}: not valid JSON ({invalid.msg}). Write one whole object on each line."
        except RecursionError:
            break
    return f" is not a table ({str(error).splitlines()[0]}). Give each key one kind of value in all objects."
