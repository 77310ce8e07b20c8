"""Making the process's standard streams safe to use, whatever its parent did with them."""

import io
import os
import sys
from contextlib import suppress
from typing import Any, TextIO

from mmnl_cli.tables.output_files import StreamWriter


class _Messages(StreamWriter):
    """Standard error. A message that cannot be delivered is no reason to give up the work."""

    def write(self, data: Any) -> int:
        with suppress(OSError):
            super().write(data)
        return len(data)


def secure() -> None:
    """Replace `sys.stdout` and `sys.stderr` with streams that outlive their readers."""
    _fill_if_closed(0, os.O_RDONLY)
    _fill_if_closed(1, os.O_RDONLY)  # so that writing data there still fails
    _fill_if_closed(2, os.O_WRONLY)
    if sys.platform != "win32":  # whose console needs Python's own streams
        sys.stdout = _as_text(StreamWriter(1), like=sys.stdout)
        sys.stderr = _as_text(_Messages(2), like=sys.stderr)


def _fill_if_closed(descriptor: int, mode: int) -> None:
    """Otherwise the next file to be opened would take the number, and get a library's stray output."""
    try:
        os.fstat(descriptor)
    except OSError:
        filler = os.open(os.devnull, mode)  # takes the lowest free number, which is this one
        os.set_inheritable(filler, True)


def _as_text(writer: StreamWriter, like: TextIO | None) -> TextIO:
    encoding = like.encoding if like else "utf-8"
    return io.TextIOWrapper(io.BufferedWriter(writer), encoding, "backslashreplace", line_buffering=True)
