"""Frames that are needed again, but may be too large to keep in memory until then."""

import io
from collections.abc import Iterator

import polars as pl

from mmnl_cli.logs.scratch_file import Piece, ScratchFile

_BYTES_IN_MEMORY = 64 << 20


class SpilledFrames:
    """Frames that can be gone through any number of times. All but the first few wait on disk."""

    def __init__(self) -> None:
        self._held: list[pl.DataFrame] = []
        self._bytes = 0.0
        self._file = ScratchFile()
        self._pieces: list[Piece] = []

    def append(self, frame: pl.DataFrame) -> None:
        """Keep one more frame."""
        self._bytes += frame.estimated_size()
        if self._bytes <= _BYTES_IN_MEMORY:
            self._held.append(frame)
            return
        packed = frame.write_ipc(None, compression="lz4").getvalue()
        self._pieces.append(self._file.append(packed))

    def __iter__(self) -> Iterator[pl.DataFrame]:
        yield from self._held
        for piece in self._pieces:
            yield pl.read_ipc(io.BytesIO(self._file.read(piece)))

    def close(self) -> None:
        """Give up the frames and their file."""
        self._held.clear()
        self._file.close()
