"""Where a result goes, and in what form."""

import json
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from typing import Any, BinaryIO

import polars as pl

from mmnl_cli.errors import UsageError
from mmnl_cli.tables.output.atomic import atomic_output, check_output
from mmnl_cli.tables.output.streams import ReaderLeft, is_standard_output
from mmnl_cli.tables.output.writing import format_of, save_frames
from mmnl_cli.tables.sources import TableInput


class Destination:
    """A file, or standard output if `path` is None. `format` defaults to the one that the suffix asks for.

    Methods that take `piped` use that format where nothing else decides.
    """

    def __init__(
        self, path: str | os.PathLike[str] | None, format: str | None = None, spreadsheet_safe: bool = False
    ) -> None:
        if path == "":
            raise UsageError("The output's name is empty. Name a file, or - for standard output.")
        self.path = None if path is None or is_standard_output(path) else os.fspath(path)
        self.format = format or (format_of(self.path) if self.path else None)
        self.spreadsheet_safe = spreadsheet_safe
        self.reader_left = False  # whether a table was cut short, because nobody reads it any more

    @property
    def on_terminal(self) -> bool:
        """Whether a person sees the output as it is written. Only a command's own output can tell."""
        return False

    def resolve(self, piped: str = "csv") -> str:
        """The format that will be written."""
        return self.format or piped

    def is_same_place(self, other: "Destination") -> bool:
        """Whether the two would write over each other."""
        return os.path.realpath(self.path or "-") == os.path.realpath(other.path or "-")

    def check(self, inputs: Iterable[TableInput | None] = (), *, piped: str = "csv") -> None:
        """Fail now if the output could not be written later, or is among the inputs."""
        check_output(self.path or "-", inputs)

    def open(self) -> AbstractContextManager[BinaryIO]:
        """A file that appears whole or not at all, or a stream."""
        return atomic_output(self.path or "-")

    def write(self, frames: Iterable[pl.DataFrame], *, piped: str = "csv") -> None:
        """Write frames of one schema as one table. It stops early if the reader leaves."""
        try:
            save_frames(frames, self.path or "-", self.resolve(piped), self.spreadsheet_safe, may_stop=True)
        except ReaderLeft:  # `| head` is no failure, and other outputs are still wanted
            self.reader_left = True

    def write_record(self, record: Mapping[str, Any]) -> None:
        """Write one object. The flat formats name a nested value `outer.inner`, and leave lists out."""
        format = self.resolve()
        if format in ("json", "jsonl"):
            indent = 2 if format == "json" else None
            text = json.dumps(_in_json_types(record), indent=indent, ensure_ascii=False)
            with self.open() as file:
                file.write(f"{text}\n".encode())
            return
        if "findings" in record:  # the one list that matters too much to leave out
            record = {**record, "findings": " ".join(record["findings"])}
        self.write([pl.DataFrame([dict(_flattened(_in_json_types(record)))])])


def _in_json_types(value: Any) -> Any:
    """The value in JSON's own types, which include neither NumPy's nor NaN."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _in_json_types(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [_in_json_types(inner) for inner in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _flattened(record: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        elif not isinstance(value, list):
            yield f"{prefix}{key}", value
