"""What the user can say about a table that the file does not settle itself, and the limits on any table."""

from dataclasses import dataclass
from typing import Literal

MAX_LINE_BYTES = 64 << 20


@dataclass(frozen=True)
class TableOptions:
    """How to read tables. Whatever is None is detected."""

    encoding: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    sheet: str | None = None
