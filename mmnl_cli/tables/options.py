"""What the user can say about a table that the file does not settle itself, and the limits on any table."""

from dataclasses import dataclass
from typing import Literal

MAX_LINE_BYTES = 64 << 20
TEXT_BYTES_PER_VALUE = 16  # how much text costs as much memory to work on as one element of a list


@dataclass(frozen=True)
class TableOptions:
    """How to read tables. Whatever is None is detected."""

    encoding: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    sheet: str | None = None
