"""Where a command's data goes, and in what form."""

from __future__ import annotations

import json
import math
import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, BinaryIO

from mmnl_cli.errors import UsageError
from mmnl_cli.tables.output.streams import ReaderLeft, is_closed, is_standard_output

if TYPE_CHECKING:
    import polars as pl

    from mmnl_cli.tables.sources import Source

_PREVIEW_ROWS = 50


class Output:
    """The -o, --format and --spreadsheet-safe flags. `piped` is the format where nothing else decides."""

    def __init__(
        self, path: str | None = None, format: str | None = None, spreadsheet_safe: bool = False
    ) -> None:
        from mmnl_cli.tables.output.writing import format_of

        if path == "":
            raise UsageError("The output's name is empty. Name a file, or - for standard output.")
        self.path = None if path is None or is_standard_output(path) else path
        self.format = format or (format_of(self.path) if self.path else None)
        self.spreadsheet_safe = spreadsheet_safe
        self.reader_left = False  # whether a table was cut short, because nobody reads it any more

    @property
    def on_terminal(self) -> bool:
        """Whether a person sees the output as it is written."""
        return self.path is None and sys.stdout.isatty()

    def resolve(self, piped: str = "csv") -> str:
        """The format that will be written."""
        return self.format or ("table" if self.on_terminal else piped)

    def check(self, inputs: Iterable[Source | None] = (), *, piped: str = "csv") -> None:
        """Fail now if the output could not be written later."""
        from mmnl_cli.tables.output.atomic import check_output

        if self.on_terminal and self.resolve(piped) == "parquet":
            raise UsageError("Parquet is not for a terminal. Name a file with -o, or pipe it on.")
        check_output(self.path or "-", inputs)

    def discard_if_closed(self) -> None:
        """Let `>&-` mean that the output is not wanted: for a command whose result is its exit status."""
        if self.path is None and is_closed("-"):
            self.path = os.devnull

    def open(self) -> AbstractContextManager[BinaryIO]:
        """A file that appears whole or not at all, or standard output."""
        from mmnl_cli.tables.output.atomic import atomic_output

        return atomic_output(self.path or "-")

    def write(self, frames: pl.DataFrame | Iterable[pl.DataFrame], *, piped: str = "csv") -> None:
        """Write one table. A terminal shows only its first rows, unless --format table was given."""
        import polars as pl

        from mmnl_cli.tables.output.writing import save_frames

        frames = [frames] if isinstance(frames, pl.DataFrame) else frames
        if (format := self.resolve(piped)) != "table":
            try:
                save_frames(frames, self.path or "-", format, self.spreadsheet_safe, may_stop=True)
            except ReaderLeft:  # `| head` is no failure, and the command's other outputs are still wanted
                self.reader_left = True
            return
        from mmnl_cli.commands.display import show_table

        with self.open() as file:
            show_table(frames, file, limit=None if self.format else _PREVIEW_ROWS, terminal=self.on_terminal)

    def write_record(self, record: Mapping[str, Any]) -> None:
        """Write one object. The flat formats name a nested value `outer.inner`, and leave lists out."""
        import polars as pl

        format = self.resolve()
        if format in ("json", "jsonl"):
            text = json.dumps(_plain(record), indent=2 if format == "json" else None, ensure_ascii=False)
            with self.open() as file:
                file.write(f"{text}\n".encode())
        elif format == "table":
            from mmnl_cli.commands.display import show_record

            with self.open() as file:
                show_record(dict(_flat(_plain(record))), file, terminal=self.on_terminal)
        else:
            self.write(pl.DataFrame([dict(_flat(_plain(record)))]))


def _plain(value: Any) -> Any:
    """The value in JSON's own types, which include neither NumPy's nor NaN."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(inner) for inner in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _flat(record: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, Mapping):
            yield from _flat(value, f"{prefix}{key}.")
        elif not isinstance(value, list):
            yield f"{prefix}{key}", value
