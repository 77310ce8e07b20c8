"""Arrays that stay in memory while a budget lasts, and go to a scratch file after that."""

import mmap
import os
import tempfile
import threading
from collections.abc import Callable
from typing import IO, Any, TypeVar

import numpy as np

from mmnl_cli.errors import DataError

Arrays = TypeVar("Arrays", bound=tuple[Any, ...])
_CACHE_LINE = 64


class SpillingStore:
    """Keeps named tuples of arrays. The scratch file has no name, so not even a kill leaves it behind."""

    def __init__(self, budget: float, folder: str | None = None) -> None:
        self.budget = budget
        self.held = self.spilled = 0
        self._folder = folder
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def keep(self, arrays: Arrays) -> Callable[[], Arrays]:
        """Take the arrays, and return the function that gives them back."""
        size = sum({id(array): array.nbytes for array in arrays}.values())
        with self._lock:
            if self.held + size <= self.budget:
                self.held += size
                return lambda: arrays
            self.spilled += size
            try:
                return self._spill(arrays)
            except OSError as error:
                folder = self._folder or tempfile.gettempdir()
                raise DataError(
                    f"Cannot write scratch data to {folder}: {error.strerror}. "
                    "Name a folder with more room in --scratch, or raise --memory-limit."
                ) from None

    def clear(self) -> None:
        """Start again. What was kept can no longer be given back."""
        self.close()
        self._file = None
        self.held = self.spilled = 0

    def close(self) -> None:
        """Give up the scratch file."""
        if self._file:
            self._file.close()

    def _spill(self, arrays: Arrays) -> Callable[[], Arrays]:
        if self._file is None:
            self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
        file = self._file
        start = _align(file, mmap.ALLOCATIONGRANULARITY)
        places = []
        for array in arrays:
            places.append((array.shape, array.dtype, _align(file, _CACHE_LINE) - start))
            file.write(array.reshape(-1).data)
        file.write(b"\0")  # so that a last, empty array still lies inside the file
        file.flush()
        size = file.tell() - start
        kind = type(arrays)  # so that `load` keeps no hold on the arrays themselves

        def load() -> Arrays:
            # A private mapping is writable, as the arrays were, so Numba compiles nothing new for it.
            # It is unmapped, and leaves the process's memory, when the arrays are dropped.
            pages = mmap.mmap(file.fileno(), size, access=mmap.ACCESS_COPY, offset=start)
            return kind(*(np.ndarray(shape, dtype, pages, offset) for shape, dtype, offset in places))

        return load


def _align(file: IO[bytes], multiple: int) -> int:
    """Move on to the next position that is a multiple of this, and return it."""
    return file.seek(-file.tell() % multiple, os.SEEK_CUR)
