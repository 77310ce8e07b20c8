"""Data that is needed again later: in memory while a budget lasts, and in a scratch file after that."""

import mmap
import os
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any, Self, TypeVar

import numpy as np
import polars as pl

from mmnl_cli.errors import DataError

Arrays = TypeVar("Arrays", bound=tuple[Any, ...])

_CACHE_LINE = 64


class ScratchStore:
    """Keeps frames and named tuples of arrays, and returns for each a function that loads it.

    Threads may share a store. Its file has no name, so not even a kill leaves it behind.

    Args:
        budget: The bytes to hold in memory. Whatever would exceed it is spilled to the file.
        folder: Where to make the file, if not in the temporary folder.
        fix: What the user can do about a full disk, as the last sentence of the DataError.
    """

    def __init__(
        self,
        budget: float,
        folder: str | None = None,
        *,
        fix: str = "Set TMPDIR to a folder with more free space.",
    ) -> None:
        self.budget = budget
        self.held = 0  # bytes in memory
        self.spilled = 0  # bytes on disk, before compression
        self._folder = folder
        self._fix = fix
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.clear()

    def keep_frame(self, frame: pl.DataFrame) -> Callable[[], pl.DataFrame]:
        """Keep a frame. On disk it is compressed, and each load reads a copy."""
        if self._reserve(int(frame.estimated_size())):
            return lambda: frame
        packed = frame.write_ipc_stream(None, compression="lz4").getbuffer()
        with self._appending() as file:
            start = file.tell()
            size = file.write(packed)

        def load() -> pl.DataFrame:
            with self._lock:
                file.seek(start)
                return pl.read_ipc_stream(file.read(size))

        return load

    def keep_arrays(self, arrays: Arrays) -> Callable[[], Arrays]:
        """Keep a named tuple of arrays. From disk they are mapped, and take memory only while in use."""
        if self._reserve(sum({id(array): array.nbytes for array in arrays}.values())):
            return lambda: arrays
        places = []
        with self._appending() as file:
            start = _align(file, mmap.ALLOCATIONGRANULARITY)
            for array in arrays:
                places.append((array.shape, array.dtype, _align(file, _CACHE_LINE) - start))
                file.write(array.reshape(-1).data)
            file.write(b"\0")  # so that a last, empty array still lies inside the file
            size = file.tell() - start
        kind = type(arrays)  # so that `load` keeps no hold on the arrays themselves

        def load() -> Arrays:
            # A private mapping is writable, as the arrays were, so Numba compiles nothing new for it.
            pages = mmap.mmap(file.fileno(), size, access=mmap.ACCESS_COPY, offset=start)
            return kind(*(np.ndarray(shape, dtype, pages, offset) for shape, dtype, offset in places))

        return load

    def clear(self) -> None:
        """Delete the file and start again. What was spilled can no longer be loaded."""
        if self._file:
            with suppress(OSError):  # after a full disk, closing tries the failed write again
                self._file.close()
        self._file = None
        self.held = self.spilled = 0

    def _reserve(self, size: int) -> bool:
        """Count so many more bytes, and return whether they fit in memory."""
        with self._lock:
            fits = self.held + size <= self.budget
            if fits:
                self.held += size
            else:
                self.spilled += size
            return fits

    @contextmanager
    def _appending(self) -> Iterator[IO[bytes]]:
        """Give one thread the file, at its end."""
        with self._lock:
            try:
                self._file = self._file or tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
                self._file.seek(0, os.SEEK_END)
                yield self._file
                self._file.flush()
            except OSError as error:
                folder = self._folder or tempfile.gettempdir()
                raise DataError(
                    f"Cannot write scratch data to {folder}: {error.strerror}. {self._fix}"
                ) from None


def _align(file: IO[bytes], multiple: int) -> int:
    """Move on to the next position in the file that is a multiple of this, and return it."""
    return file.seek(-file.tell() % multiple, os.SEEK_CUR)
