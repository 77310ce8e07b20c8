"""How much memory a fit may use, and what it needs besides the log."""

import ctypes
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from mmnl_cli.compiled import cgroups
from mmnl_cli.compiled.vectors import LANES, padded
from mmnl_cli.errors import DataError, UsageError

BATCH_OFFERS = 1_000_000
BASELINE = 500e6  # the interpreter, its libraries and one batch being read
PACKING = 200e6  # for each thread that turns observations into a shard
_FACTOR_COPIES = 30  # L-BFGS's history, gradients, penalties and variances
_ID_BYTES = 150  # a label, its place in the vocabulary and its counts


@dataclass(frozen=True)
class Budget:
    """What a fit may use."""

    limit: float  # bytes
    threads: int
    rank: int  # that the fit starts with
    check_size: Callable[[int, int], None] | None = None  # a method's own limit on types and items

    def spare(self, types: int, items: int) -> float:
        """The bytes left for the log beside the factors. Raises DataError if not even they fit."""
        if self.check_size:
            self.check_size(types, items)
        if self.limit < BASELINE:
            raise UsageError(
                f"A fit needs {BASELINE / 1e9} GB for its libraries and buffers. Raise --memory-limit."
            )
        rank = min(self.rank, types, items)
        need = _fixed_bytes(types, items) + padded(rank + 1) * self._column_bytes(types, items)
        if need > self.limit:
            raise DataError(
                f"Fitting {types:,} types and {items:,} items at rank {rank} needs {need / 1e9:.2f} GB "
                f"besides the log, and the memory limit is {self.limit / 1e9:.2f} GB. Raise --memory-limit "
                "or lower --rank."
            )
        return self.limit - need

    def affordable_rank(self, types: int, items: int, log_bytes: float = 0) -> int:
        """The highest rank whose factors fit beside so much of the log."""
        room = self.limit - log_bytes - _fixed_bytes(types, items)
        columns = min(room / self._column_bytes(types, items), 1e6)
        return max(int(columns) // LANES, 1) * LANES - 1

    def _column_bytes(self, types: int, items: int) -> int:
        return 4 * (_FACTOR_COPIES * (types + items) + 2 * self.threads * items)


def _fixed_bytes(types: int, items: int) -> float:
    return BASELINE + (types + items) * _ID_BYTES


def default_limit() -> float:
    """Four fifths of the machine's memory, or of the container's if that is less."""
    sizes = [cgroups.memory_limit()]
    with suppress(ValueError, OSError, AttributeError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return max(0.8 * min(sizes), 1.2 * BASELINE)  # a small log needs far less than the baseline


def release_freed() -> None:
    """Give freed memory back to the system. glibc would keep it for the thread that first asked for it."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
