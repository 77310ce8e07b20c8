r"""Backslash escapes in delimited text, as MySQL, PostgreSQL's COPY and Spark write them.

Each escape is masked with a character that no text has, so that the usual parser can part the cells, and is
put back afterwards. A backslash is an ordinary character unless the file shows otherwise.
"""

import re
from dataclasses import dataclass

import polars as pl

NULL = r"\N"

_FIRST_MASK = 0xFDD0  # Unicode keeps 32 code points from here for a program's own use
_END_OF_COPY = b"\n\\.\n"


@dataclass
class Escapes:
    """The escapes of one file, which hold from the first block that shows them."""

    separator: str
    in_use: bool = False

    def mask(self, block: bytes) -> bytes:
        """A block of whole lines with its escapes masked."""
        if b"\\" not in block:
            return block
        if block.endswith(_END_OF_COPY):
            block = block.removesuffix(_END_OF_COPY) + b"\n"
        self.in_use = self.in_use or self._are_shown(block)
        if self.in_use:
            for escape, mask in zip(self._meanings, self._masks, strict=True):
                block = block.replace(escape.encode(), mask.encode())
        return block

    def unmask(self, cells: pl.DataFrame) -> pl.DataFrame:
        """Put back what the escapes stand for."""
        if not self.in_use:
            return cells
        meanings = list(self._meanings.values())
        unmasked = pl.DataFrame([column.str.replace_many(self._masks, meanings) for column in cells])
        unmasked.columns = pl.Series(cells.columns).str.replace_many(self._masks, meanings).to_list()
        return unmasked

    @property
    def _meanings(self) -> dict[str, str]:
        """A doubled backslash comes first, since its second half escapes nothing."""
        meanings = {f"\\{character}": character for character in ("\\", '"', "\n", self.separator)}
        if self.separator == "\t":
            meanings |= {r"\t": "\t", r"\n": "\n", r"\r": "\r"}
        return meanings

    @property
    def _masks(self) -> list[str]:
        return [chr(_FIRST_MASK + number) for number in range(len(self._meanings))]

    def _are_shown(self, block: bytes) -> bool:
        if b'\\"' in block:
            doubling = self._well_formed(block, r'[^"]++|""')
            return doubling < len(block) and self._well_formed(block, r'[^"\\]++|\\.|""') > doubling
        others = block.replace(NULL.encode(), b"")
        if b"\\" not in others:
            return False
        for escape in self._meanings:
            others = others.replace(escape.encode(), b"")
        return b"\\" not in others and (NULL.encode() in block or self._escapes_separators(block))

    def _well_formed(self, block: bytes, within_quotes: str) -> int:
        """Count the bytes up to the first line whose quotes do not fit the pattern."""
        mark = re.escape(self.separator)
        cell = rf'(?: *"(?:{within_quotes})*+" *\r?|(?! *")[^{mark}\n]*+)'
        lines = re.match(rf"(?s)(?:{cell}(?:{mark}{cell})*+\n)*+".encode(), block)
        return lines.end() if lines else 0

    def _escapes_separators(self, block: bytes) -> bool:
        """Whether some lines have as many cells as the others only if a backslash escapes a separator."""
        mark = self.separator.encode()
        if b"\\" + mark not in block or b'"' in block:
            return False
        unescaped = block.replace(b"\\\\", b"").replace(b"\\" + mark, b"")
        return len({line.count(mark) for line in unescaped.splitlines() if line}) == 1
