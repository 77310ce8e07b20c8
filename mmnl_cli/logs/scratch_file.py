"""Bytes that are set aside on disk until they are needed again."""

import os
import tempfile
from dataclasses import dataclass
from typing import IO

from mmnl_cli.errors import DataError


@dataclass(frozen=True, slots=True)
class Piece:
    """Where some bytes lie in a scratch file."""

    start: int
    size: int


class ScratchFile:
    """A file in TMPDIR, made on the first write. It has no name, so not even a kill leaves it behind."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None

    def append(self, data: bytes) -> Piece:
        """Write to the end of the file. Raises DataError if there is no room."""
        try:
            self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
            start = self._file.seek(0, os.SEEK_END)
            self._file.write(data)
            self._file.flush()
        except OSError as error:
            raise DataError(
                f"Cannot write scratch data to {tempfile.gettempdir()}: {error.strerror}. "
                "Set TMPDIR to a folder with more room."
            ) from None
        return Piece(start, len(data))

    def read(self, piece: Piece) -> bytes:
        """What `append` wrote."""
        assert self._file is not None
        self._file.seek(piece.start)
        return self._file.read(piece.size)

    def close(self) -> None:
        """Give up the file."""
        if self._file:
            self._file.close()
