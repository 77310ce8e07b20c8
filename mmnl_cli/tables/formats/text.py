"""Text in any encoding to blocks of whole lines in UTF-8."""

import codecs
import logging
import re
from collections.abc import Callable, Iterator

from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.tables.options import MAX_LINE_BYTES

logger = logging.getLogger(__name__)

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Western text has an accent here and there. Other scripts, read as Windows-1252, give runs and odd signs.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f\xa0]{4}|[\ufffdƒ†‡ˆ‰‹›˜¤¦¨¬¯¸]|[a-z][³¹¿ŽŠŒŸ‚„][a-z]")
_UTF8_LETTER = re.compile(rb"[\xc2\xc3][\x80-\xbf]|[\xe2-\xe9][\x80-\xbf]{2}")


def utf8_blocks(read: Callable[[int], bytes], name: str, encoding: str | None, size: int) -> Iterator[bytes]:
    """The text in blocks of about `size` bytes, each ending in a line feed, with no byte-order mark."""
    chunk = read(size)
    encoding = _declared(chunk, encoding)
    recode = _Recoder(name, encoding)
    ending, rest = None, b""
    while chunk:
        text = rest + recode.widen(chunk)
        if ending is None:
            text = text.removeprefix(codecs.BOM_UTF8)
            ending = b"\r" if text.count(b"\r", 0, 1 << 16) > 3 * text.count(b"\n", 0, 1 << 16) else b"\n"
        cut = text.rfind(ending) + 1
        if max(text.find(ending), len(text) - cut) > MAX_LINE_BYTES:
            raise DataError(
                f"{name}, line {recode.lines + 1}: longer than the limit of {MAX_LINE_BYTES >> 20} MB. "
                "A table has a line for each row; is this one?"
            )
        chunk = read(size)
        block, rest = text[:cut], text[cut:]
        if not chunk and (last := (rest + recode.widen(b"")).rstrip(b"\x1a")):  # DOS ends files with Ctrl-Z
            block += last + ending
        if block:
            yield recode.check(
                block if ending == b"\n" else block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            )


def _declared(head: bytes, encoding: str | None) -> str | None:
    """A byte-order mark outranks the flag, which applies to all of a command's files."""
    for mark, marked in _MARKS:
        if head.startswith(mark):
            return marked
    if encoding is not None:
        try:
            "".encode(encoding)
        except LookupError:
            raise UsageError(f"--encoding {encoding} is unknown. Try utf-8, cp1252 or shift_jis.") from None
        if codecs.lookup(encoding).name not in ("utf-16", "utf-32"):
            return codecs.lookup(encoding).name
    even, odd = head[:200:2].count(0), head[1:200:2].count(0)
    if max(even, odd) > len(head[:200]) / 5 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


class _Recoder:
    """Turns a known encoding into UTF-8 as it arrives; tells UTF-8 from Windows-1252 where none is known."""

    def __init__(self, name: str, encoding: str | None) -> None:
        self.name, self.encoding, self.lines = name, encoding, 0
        known = encoding is not None and encoding != "utf-8"
        self._decoder = codecs.getincrementaldecoder(str(encoding))() if known else None
        self._western = False

    def widen(self, chunk: bytes) -> bytes:
        """Recode a chunk from the known encoding. An empty one is the last."""
        try:
            return self._decoder.decode(chunk, final=not chunk).encode() if self._decoder else chunk
        except UnicodeError:
            raise DataError(
                f"{self.name} is not valid {self.encoding}, or was cut off. Name the right --encoding."
            ) from None

    def check(self, block: bytes) -> bytes:
        """Make sure that whole lines are UTF-8."""
        if b"\0" in block:
            raise DataError(
                f"{self.name} is damaged, or is not a table: it has a zero byte in line "
                f"{self._line(block, block.index(0))}. Export it again as CSV or Parquet."
            )
        if not block.isascii():
            try:
                if self._western:
                    block = self._from_western(block, 0)
                else:
                    block.decode()
                    self.encoding = self.encoding or "utf-8"
            except UnicodeDecodeError as error:
                block = self._from_western(block, error.start)
        self.lines += block.count(b"\n")
        return block

    def _from_western(self, block: bytes, position: int) -> bytes:
        text = block.decode("cp1252", errors="replace")
        around = text[text.rfind("\n", 0, position) + 1 : text.find("\n", position)].strip()[:80]
        if self.encoding or _NOT_WESTERN.search(text) or _UTF8_LETTER.search(block):
            raise DataError(
                f"{self.name}, line {self._line(block, position)}: the text is not UTF-8. Name its encoding, "
                "such as --encoding cp1252, cp1251 or shift_jis, or save all of the file as UTF-8."
            )
        if not self._western:
            logger.warning(
                "%s is not UTF-8, and was read as Windows-1252: line %d is '%s'. Confirm that with "
                "--encoding cp1252, or name another encoding.",
                *(self.name, self._line(block, position), around),
            )
        self._western = True
        return text.encode()

    def _line(self, block: bytes, position: int) -> int:
        return self.lines + block.count(b"\n", 0, position) + 1
