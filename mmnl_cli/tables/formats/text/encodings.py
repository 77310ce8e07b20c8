"""Text in any encoding to blocks of whole lines in UTF-8."""

import codecs
import logging
import re
from collections.abc import Callable, Iterator

from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.tables.formats.text.counting import count_byte
from mmnl_cli.tables.options import MAX_LINE_BYTES

logger = logging.getLogger(__name__)

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Western text has an accent here and there. Other scripts, read as Windows-1252, give runs and odd signs.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f\xa0]{4}"  # a run of accents
    r"|[\ufffdƒ†‡ˆ‰‹›˜¤¦¨¬¯¸]"  # a sign that tables hardly ever have
    r"|[a-z][³¹¿ŽŠŒŸ‚„][a-z]"  # one that does not belong within a word
)
_END_OF_FILE = b"\x1a"  # DOS ends files with Ctrl-Z
_UTF8_LETTER = re.compile(rb"[\xc2\xc3][\x80-\xbf]|[\xe2-\xe9][\x80-\xbf]{2}")


def utf8_blocks(read: Callable[[int], bytes], name: str, encoding: str | None, size: int) -> Iterator[bytes]:
    """Yield the text as UTF-8 with no byte-order mark, in blocks of whole lines and about `size` bytes.

    Raises DataError if it is not text in a known encoding, and UsageError if `encoding` names none.
    """
    chunk = read(size)
    recoder = _Recoder(name, _known_encoding(chunk, encoding))
    ending = None
    rest = b""
    while chunk:
        text = rest + recoder.recode(chunk)
        if ending is None:
            text = text.removeprefix(codecs.BOM_UTF8)
            ending = _line_ending(text)
        cut = text.rfind(ending) + 1
        if max(text.find(ending), len(text) - cut) > MAX_LINE_BYTES:
            raise DataError(
                f"{name}, line {recoder.lines + 1}: longer than the limit of {MAX_LINE_BYTES >> 20} MB. "
                "A table has a line for each row; is this one?"
            )
        chunk = read(size)
        block = text[:cut]
        rest = text[cut:]
        if not chunk:
            last_line = (rest + recoder.recode(b"")).rstrip(_END_OF_FILE)
            if last_line:
                block += last_line + ending
        if ending == b"\r":
            block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if block:
            yield recoder.ensure_utf8(block)


def _line_ending(text: bytes) -> bytes:
    """A line feed, or a carriage return if lines end in that alone, as on old Macs."""
    sample = text[: 1 << 16]
    return b"\r" if sample.count(b"\r") > 3 * sample.count(b"\n") else b"\n"


def _known_encoding(head: bytes, encoding: str | None) -> str | None:
    """The encoding if the first bytes or the flag tell it.

    A byte-order mark outranks the flag, which applies to all of a command's files.
    """
    for mark, marked in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return marked
    if encoding is not None:
        try:
            "".encode(encoding)
        except LookupError:
            raise UsageError(f"--encoding {encoding} is unknown. Try utf-8, cp1252 or shift_jis.") from None
        if codecs.lookup(encoding).name not in ("utf-16", "utf-32"):
            return codecs.lookup(encoding).name
    # In UTF-16, every second byte of Latin text is zero. Which of the two tells the byte order.
    sample = head[:200]
    even = sample[::2].count(0)
    odd = sample[1::2].count(0)
    if max(even, odd) > len(sample) / 5 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


class _Recoder:
    """Turns a known encoding into UTF-8 as it arrives; tells UTF-8 from Windows-1252 where none is known."""

    def __init__(self, name: str, encoding: str | None) -> None:
        self.name = name
        self.encoding = encoding
        self.lines = 0  # that have passed `ensure_utf8`
        known = encoding is not None and encoding != "utf-8"
        self._decoder = codecs.getincrementaldecoder(str(encoding))() if known else None
        self._western = False

    def recode(self, chunk: bytes) -> bytes:
        """Recode a chunk from the known encoding. An empty one is the last."""
        try:
            return self._decoder.decode(chunk, final=not chunk).encode() if self._decoder else chunk
        except UnicodeError:
            raise DataError(
                f"{self.name} is not valid {self.encoding}, or was cut off. Name the right --encoding."
            ) from None

    def ensure_utf8(self, block: bytes) -> bytes:
        """Whole lines as UTF-8, recoding them from Windows-1252 if that is what they seem to be."""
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
        self.lines += count_byte(block, b"\n")
        return block

    def _from_western(self, block: bytes, position: int) -> bytes:
        text = block.decode("cp1252", errors="replace")
        line_start = text.rfind("\n", 0, position) + 1
        line_text = text[line_start : text.find("\n", position)].strip()[:80]
        if self.encoding or _NOT_WESTERN.search(text) or _UTF8_LETTER.search(block):
            raise DataError(
                f"{self.name}, line {self._line(block, position)}: the text is not UTF-8. Name its encoding, "
                "such as --encoding cp1252, cp1251 or shift_jis, or save all of the file as UTF-8."
            )
        if not self._western:
            logger.warning(
                "%s is not UTF-8, and was read as Windows-1252: line %d is '%s'. Confirm that with "
                "--encoding cp1252, or name another encoding.",
                self.name,
                self._line(block, position),
                line_text,
            )
        self._western = True
        return text.encode()

    def _line(self, block: bytes, position: int) -> int:
        return self.lines + block.count(b"\n", 0, position) + 1
