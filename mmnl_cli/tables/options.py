"""What the user can say about a table that the file does not settle itself, and the limits on any table."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated, Literal

from mmnl_cli.options import Options, as_pairs

MAX_LINE_BYTES = 64 << 20
TEXT_BYTES_PER_VALUE = 16  # how much text costs as much memory to work on as one element of a list


@dataclass(frozen=True, kw_only=True)
class TableOptions(Options):
    """How to read tables. Whatever is None is detected."""

    encoding: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    sheet: str | None = None
    columns: Sequence[str] | None = field(default=None, init=False)  # an option of `MainTableOptions` alone

    def for_side_tables(self) -> "TableOptions":
        """The options for a table beside the log or the export, which has a header of its own."""
        return self.part(TableOptions)


@dataclass(frozen=True, kw_only=True)
class MainTableOptions(TableOptions):
    """How to read the table that a command is about: a log or an export."""

    columns: Sequence[str] | None = None  # the names of the columns, if the file has no header
    where: Annotated[Sequence[tuple[str, str]], as_pairs] = ()  # values for one column are alternatives
