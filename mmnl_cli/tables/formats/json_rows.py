"""JSON Lines, and a JSON array of objects."""

import io
import itertools
import json
import re
from collections.abc import Iterator

import numpy as np
import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.tables.table import Part

_START = re.compile(
    rb'\s*(\[\s*)?\{\s*"(?:[^"\\]|\\.)*"\s*:'  # an object's first key, perhaps within an array
    rb"|\s*\[\s*\]\s*$"  # an empty array
)
_PIECE_BYTES = 4 << 20


def is_json(head: bytes) -> bool:
    """Return whether the text starts with an object, alone or in an array."""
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
    for text in texts:
        try:
            frame = read(io.BytesIO(text), infer_schema_length=None) if text.strip() else pl.DataFrame()
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            documents = [text] if is_array else text.split(b"\n")
            raise DataError(f"{name}{_fault(documents, line, error)}") from None
        line += text.count(b"\n")
        columns |= dict.fromkeys(frame.columns)
        if len(frame):
            cells = [pl.col(key) if key in frame else pl.lit(None).alias(key) for key in columns]
            yield Part(frame.select(cells))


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
