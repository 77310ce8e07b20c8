"""Text files: decoding them to blocks of whole lines in UTF-8, and reading those that are JSON."""

import codecs
import io
import itertools
import json
import logging
import math
import re
from collections.abc import Iterable, Iterator
from typing import IO, Any, cast

import numpy as np
import polars as pl

from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.tables.batches import RawBatch, ReadRequest
from mmnl_cli.tables.delimited import MAX_LINE_BYTES, count_byte, read_delimited
from mmnl_cli.tables.json_structure import find_excess, last_comma, wrapped_array_start
from mmnl_cli.tables.locations import first_line

logger = logging.getLogger(__name__)

BLOCK_BYTES = 12 << 20
BLOCK_LINES = 500_000  # a row costs far more memory than a very short line
JSON_PIECE_BYTES = 4 << 20

_SAMPLE_BYTES = 1 << 16
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DOS_END_OF_FILE = b"\x1a"
# Western text has an accent here and there. Other scripts, read as Windows-1252, give runs and odd signs.
# charset-normalizer cannot tell them apart in a table, which is mostly digits: at any threshold it either
# refuses names such as "Acme®" or lets Cyrillic and Japanese pass.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f\xa0]{4}"  # a run of accents
    r"|[\ufffdƒ†‡ˆ‰‹›˜¤¦¨¬¯¸]"  # a sign that tables hardly ever have
    r"|[a-z][³¹¿ŽŠŒŸ‚„][a-z]"  # one that does not belong within a word
)
_UTF8_LETTER = re.compile(rb"[\xc2\xc3][\x80-\xbf]|[\xe2-\xe9][\x80-\xbf]{2}")

_JSON_START = re.compile(
    rb'\s*(\[\s*)?\{\s*"(?:[^"\\]|\\.)*"\s*:'  # an object's first key, perhaps within an array
    rb"|\s*\[\s*\]\s*$"  # an empty array
)
# All up to the next NaN or Infinity outside a string. They are not JSON, but Python writes them.
_NOT_FINITE = re.compile(rb'((?:[^"NI-]++|"(?:[^"\\]++|\\.)*+"|-(?!I))*+)(NaN|-?Infinity|.|\Z)', re.DOTALL)
_AS_JSON = {b"NaN": b"null", b"Infinity": b'"Infinity"', b"-Infinity": b'"-Infinity"'}
_POLARS_ERRORS = (pl.exceptions.PolarsError, pl.exceptions.PanicException)


def read_text(stream: IO[bytes], name: str, request: ReadRequest) -> Iterator[RawBatch]:
    """Yield the rows of JSON or delimited text. A blank file yields nothing.

    Raises DataError if it is not a table in a known encoding, and UsageError if --encoding names none.
    """
    blocks = _utf8_blocks(stream, name, request.options.encoding)
    if not request.whole:
        blocks = itertools.chain.from_iterable(map(_with_few_lines, blocks))
    head = next(blocks, b"")
    if start := wrapped_array_start(head):
        head = b"\n" * head.count(b"\n", 0, start) + head[start:]
    blocks = itertools.chain([head], blocks)
    if not _JSON_START.match(head):
        return read_delimited(blocks, name, request)
    request.refuse_columns(name, "JSON")
    if not head.lstrip().startswith(b"["):
        return _read_json(blocks, name, is_array=False)
    arrays: Iterable[bytes] = [b"".join(blocks)] if request.whole else _short_arrays(blocks)
    if start:
        arrays = (array.rstrip().removesuffix(b"}") for array in arrays)
    return _read_json(arrays, name, is_array=True)


def _utf8_blocks(stream: IO[bytes], name: str, flag: str | None) -> Iterator[bytes]:
    """Yield the text as UTF-8, in blocks of whole lines that each end in a line feed."""
    buffered = io.BufferedReader(cast(Any, stream), _SAMPLE_BYTES)
    encoding = _declared_encoding(buffered.peek(), flag)
    codec = None if encoding == "utf-8" else encoding  # UTF-8 is checked below, where a fault has its line
    lines_before = 0
    for block in _line_blocks(buffered, codec, name):
        if lines_before == 0:
            block = block.removeprefix(codecs.BOM_UTF8)
        if len(block) - block.rfind(b"\n") > MAX_LINE_BYTES:
            raise DataError(
                f"{name}, line {_line_at(block, len(block), lines_before)}: longer than the limit of "
                f"{MAX_LINE_BYTES >> 20} MB. A table has a line for each row; is this one?"
            )
        if not block.endswith(b"\n"):
            block = block.rstrip(_DOS_END_OF_FILE).removesuffix(b"\n") + b"\n"
        if b"\0" in block:
            raise DataError(
                f"{name} is damaged, or is not a table: it has a zero byte in line "
                f"{_line_at(block, block.index(0), lines_before)}. Export it again as CSV or Parquet."
            )
        if codec is None and not block.isascii():
            block, encoding = _from_utf8_or_western(block, encoding, name, lines_before)
        lines_before += count_byte(block, b"\n")
        yield block


def _line_blocks(stream: io.BufferedReader, codec: str | None, name: str) -> Iterator[bytes]:
    """Yield blocks that stop at the end of a line: as UTF-8 if there is a codec, or else as they are."""
    sample = stream.peek().decode(codec or "latin-1", errors="ignore")
    ends_in_returns = sample.count("\r") > 3 * sample.count("\n")  # as on old Macs
    if codec is None and not ends_in_returns:
        while block := stream.read(BLOCK_BYTES) + stream.readline(MAX_LINE_BYTES):
            yield block
        return
    text = io.TextIOWrapper(stream, codec or "latin-1", newline=None if ends_in_returns else "\n")
    try:
        while lines := text.read(BLOCK_BYTES) + text.readline(MAX_LINE_BYTES):
            yield lines.encode("utf-8" if codec else "latin-1")  # Latin-1 gives back the same bytes
    except UnicodeError:
        raise DataError(f"{name} is not valid {codec}, or was cut off. Name the right --encoding.") from None


def _declared_encoding(head: bytes, flag: str | None) -> str | None:
    """Give the encoding that a byte-order mark, --encoding or the zero bytes of UTF-16 show, or None.

    A mark outranks the flag, which applies to all of a command's files.
    """
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    if flag is not None:
        try:
            "".encode(flag)
        except LookupError:
            raise UsageError(f"--encoding {flag} is unknown. Try utf-8, cp1252 or shift_jis.") from None
        if (named := codecs.lookup(flag).name) not in ("utf-16", "utf-32"):  # these leave the byte order open
            return named
    sample = head[:200]
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if max(even, odd) > len(sample) / 5 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _from_utf8_or_western(
    block: bytes, encoding: str | None, name: str, lines_before: int
) -> tuple[bytes, str]:
    """Give a block as UTF-8, and the file's encoding. The first block that is not ASCII decides it."""
    position = 0
    if encoding != "cp1252":
        try:
            block.decode()
            return block, "utf-8"
        except UnicodeDecodeError as error:
            position = error.start
    text = block.decode("cp1252", errors="replace")
    line = _line_at(block, position, lines_before)
    if encoding == "utf-8" or _NOT_WESTERN.search(text) or _UTF8_LETTER.search(block):
        raise DataError(
            f"{name}, line {line}: the text is not UTF-8. Name its encoding, such as --encoding cp1252, "
            "cp1251 or shift_jis, or save all of the file as UTF-8."
        )
    if encoding is None:
        logger.warning(
            "%s is not UTF-8, and was read as Windows-1252: line %d is '%s'. Confirm that with "
            "--encoding cp1252, or name another encoding.",
            name,
            line,
            text[text.rfind("\n", 0, position) + 1 : text.find("\n", position)].strip()[:80],
        )
    return text.encode(), "cp1252"


def _line_at(block: bytes, position: int, lines_before: int) -> int:
    return lines_before + block.count(b"\n", 0, position) + 1


def _with_few_lines(block: bytes) -> list[bytes]:
    """Cut a block into equal pieces of at most `BLOCK_LINES` lines."""
    pieces = math.ceil(count_byte(block, b"\n") / BLOCK_LINES)
    if pieces == 1:
        return [block]
    line_ends = np.flatnonzero(np.frombuffer(block, np.uint8) == ord("\n")) + 1
    cuts = [ends[-1] for ends in np.array_split(line_ends, pieces)]
    return [block[start:stop] for start, stop in itertools.pairwise([0, *cuts])]


def _read_json(texts: Iterable[bytes], name: str, *, is_array: bool) -> Iterator[RawBatch]:
    """Yield a batch for each array, or each block of JSON Lines. A key that is left out is an empty cell."""
    read = pl.read_json if is_array else pl.read_ndjson
    lines_before = 0
    keys: dict[str, None] = {}
    for text in texts:
        if excess := find_excess(text):
            position, fault = excess
            raise DataError(f"{name}, line {_line_at(text, position, lines_before)}: the JSON {fault}")
        if b"NaN" in text or b"Infinity" in text:  # the latter becomes text, which is refused as a number
            text = _NOT_FINITE.sub(lambda found: found[1] + _AS_JSON.get(found[2], found[2]), text)
        try:
            frame = read(io.BytesIO(text), infer_schema_length=None) if text.strip() else pl.DataFrame()
        except _POLARS_ERRORS as error:
            frame = _read_key_by_key(text, name, lines_before, error, is_array=is_array)
        lines_before += count_byte(text, b"\n")
        keys |= dict.fromkeys(frame.columns)
        gaps = pl.repeat(None, len(frame), eager=True)
        columns = [frame.get_column(key, default=gaps).alias(key) for key in keys]
        yield RawBatch(pl.DataFrame(columns), list(keys))


def _read_key_by_key(
    text: bytes, name: str, lines_before: int, refusal: BaseException, *, is_array: bool
) -> pl.DataFrame:
    """Read what Polars refused with Python's parser, which names a bad line and allows mixed values."""
    fix = "Give each key one kind of value in all objects."
    not_a_table = DataError(f"{name} is not a table ({first_line(refusal)}). {fix}")
    parsed = []
    for index, document in enumerate([text] if is_array else text.split(b"\n")):
        try:
            if document.strip():
                parsed.append(json.loads(document.rstrip()))
        except json.JSONDecodeError as error:
            raise DataError(
                f"{name}, line {lines_before + index + error.lineno}: not valid JSON ({error.msg}). "
                "Write one whole object on each line."
            ) from None
        except (ValueError, RecursionError):
            raise not_a_table from None
    rows = parsed[0] if is_array else parsed
    if not all(isinstance(row, dict) for row in rows):
        raise not_a_table from None
    keys = dict.fromkeys(itertools.chain.from_iterable(rows))
    return pl.DataFrame([_json_column([row.get(key) for row in rows]).alias(key) for key in keys])


def _json_column(values: list[object]) -> pl.Series:
    """Make a column of parsed values. If they have several shapes, they are kept as JSON text."""
    try:
        objects = json.dumps([{"value": value} for value in values]).encode()
        return pl.read_json(io.BytesIO(objects), infer_schema_length=None).to_series()
    except _POLARS_ERRORS:
        texts = [value if isinstance(value, str | None) else json.dumps(value) for value in values]
        return pl.Series(texts, dtype=pl.String)


def _short_arrays(blocks: Iterator[bytes]) -> Iterator[bytes]:
    """Cut one long JSON array into several. Neither Polars nor PyArrow reads one in bounded memory."""
    text = b""
    for block in blocks:
        for start in range(0, len(block), JSON_PIECE_BYTES):
            if len(text) >= JSON_PIECE_BYTES and (cut := last_comma(text)):
                yield text[:cut] + b"]"
                text = b"[" + text[cut + 1 :]
            text += block[start : start + JSON_PIECE_BYTES]
    yield text
