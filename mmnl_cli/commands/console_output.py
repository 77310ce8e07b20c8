"""Where a command's result goes, which may be a terminal.

This is apart from `terminal` because it imports Polars, which must wait until the flags are parsed.
"""

import os
import sys
from collections.abc import Iterable

import polars as pl

from mmnl_cli.commands import terminal
from mmnl_cli.errors import UsageError
from mmnl_cli.report.text import render_table
from mmnl_cli.tables.output import Destination
from mmnl_cli.tables.output_files import is_closed
from mmnl_cli.tables.sources import TableInput

_PREVIEW_ROWS = 50


class Output(Destination):
    """A destination that has one more format, `table`, which is the default on a terminal."""

    @property
    def on_terminal(self) -> bool:
        """Whether a person sees the output as it is written."""
        return self.path is None and sys.stdout.isatty()

    def resolve(self, piped: str = "csv") -> str:
        """Return the format that was asked for, or else `table` on a terminal and `piped` elsewhere."""
        return self.format or ("table" if self.on_terminal else piped)

    def check(self, inputs: Iterable[TableInput | None] = (), *, piped: str = "csv") -> None:
        """Fail now if the output could not be written later, or would put Parquet on a terminal."""
        if self.on_terminal and self.resolve(piped) == "parquet":
            raise UsageError("Parquet is not for a terminal. Name a file with -o, or pipe it on.")
        super().check(inputs, piped=piped)

    def discard_if_closed(self) -> None:
        """Let `>&-` mean that the output is not wanted: for a command whose result is its exit status."""
        if self.path is None and is_closed("-"):
            self.path = os.devnull

    def write(self, frames: Iterable[pl.DataFrame], *, piped: str = "csv") -> None:
        """Write one table. A terminal shows only its first rows, unless --format table was given."""
        if self.on_terminal:
            terminal.end_progress()
        if self.resolve(piped) != "table":
            super().write(frames, piped=piped)
            return
        limit = None if self.format else _PREVIEW_ROWS
        with self.open() as file:
            file.write(render_table(frames, limit=limit, terminal=self.on_terminal).encode())
