"""Frames that are needed again, but may be too large to keep in memory until then."""

import io
import os
import tempfile
from collections.abc import Iterator
from typing import IO

import polars as pl

from mmnl_cli.errors import DataError

_BYTES_IN_MEMORY = 64 << 20


class SpilledFrames:
    """Frames that can be gone through any number of times. Those beyond the first few wait in a scratch file.

    The file has no name, so not even a kill leaves it behind.
    """

    def __init__(self) -> None:
        self._held: list[pl.DataFrame] = []
        self._bytes = 0.0
        self._file: IO[bytes] | None = None
        self._places: list[tuple[int, int]] = []  # the start and size of each frame in the file

    def append(self, frame: pl.DataFrame) -> None:
        """Keep one more frame."""
        self._bytes += frame.estimated_size()
        if self._bytes <= _BYTES_IN_MEMORY:
            self._held.append(frame)
            return
        packed = frame.write_ipc(None, compression="lz4").getvalue()
        try:
            self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
            start = self._file.seek(0, os.SEEK_END)
            self._file.write(packed)
            self._file.flush()
        except OSError as error:
            raise DataError(
                f"Cannot write scratch data to {tempfile.gettempdir()}: {error.strerror}. "
                "Set TMPDIR to a folder with more room."
            ) from None
        self._places.append((start, len(packed)))

    def __iter__(self) -> Iterator[pl.DataFrame]:
        yield from self._held
        if self._file is None:
            return
        for start, size in self._places:
            self._file.seek(start)
            yield pl.read_ipc(io.BytesIO(self._file.read(size)))

    def close(self) -> None:
        """Give up the frames and their file."""
        self._held.clear()
        if self._file:
            self._file.close()
