"""What the user can say about a table that the file does not settle itself, and the limits on any table."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, Self

from mmnl_cli.immutable import immutable

MAX_LINE_BYTES = 64 << 20
TEXT_BYTES_PER_VALUE = 16  # how much text costs as much memory to work on as one element of a list


@immutable
class TableOptions:
    """How to read tables. Whatever is None is detected."""

    encoding: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    sheet: str | None = None
    columns: Sequence[str] | None = None  # the names of the columns, if the file has no header

    def for_side_tables(self) -> Self:
        """The options for a table beside the log or the export, which has a header of its own."""
        return replace(self, columns=None)
