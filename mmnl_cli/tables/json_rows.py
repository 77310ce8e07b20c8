"""JSON Lines, and a JSON array of objects."""

import io
import json
import re
from collections.abc import Iterator

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.tables.table import Part

_START = re.compile(rb'\s*(\[\s*)?\{\s*"(?:[^"\\]|\\.)*"\s*:|\s*\[\s*\]\s*$')


def is_json(head: bytes) -> bool:
    """Whether the text starts with an object, alone or in an array."""
    return _START.match(head) is not None


def read_json(blocks: Iterator[bytes], name: str) -> Iterator[Part]:
    """The objects as rows. A key that an object leaves out is an empty cell."""
    line = 0
    columns: dict[str, None] = {}
    for block in blocks:
        whole = line == 0 and block.lstrip().startswith(b"[")
        text = b"".join([block, *blocks]) if whole else block
        read = pl.read_json if whole else pl.read_ndjson
        try:
            frame = read(io.BytesIO(text), infer_schema_length=None) if text.strip() else pl.DataFrame()
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            raise DataError(
                f"{name}{_fault([text] if whole else text.split(b'%c' % 10), line, error)}"
            ) from None
        line += text.count(b"\n")
        columns |= dict.fromkeys(frame.columns)
        if len(frame):
            yield Part(frame.select(pl.col(c) if c in frame else pl.lit(None).alias(c) for c in columns))


def _fault(documents: list[bytes], before: int, error: BaseException) -> str:
    for index, document in enumerate(documents):
        try:
            json.loads(document.strip() or b"{}")
        except json.JSONDecodeError as invalid:
            line = before + index + invalid.lineno
            return f", line {line}: not valid JSON ({invalid.msg}). Write one whole object on each line."
        except RecursionError:
            break
    return f" is not a table ({str(error).splitlines()[0]}). Give each key one kind of value in all objects."
