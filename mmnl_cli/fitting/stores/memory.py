"""How much memory a fit may use, and what it needs besides the log."""

import os
from contextlib import suppress

from mmnl_cli.compiled import container
from mmnl_cli.compiled.vectors import LANES, padded
from mmnl_cli.errors import DataError, UsageError

BATCH_OFFERS = 1_000_000
BASELINE = 500e6  # the interpreter, its libraries and one batch being read
PACKING = 200e6  # for each thread that turns observations into a shard
_FACTOR_COPIES = 30  # L-BFGS's history, gradients, penalties and variances
_ID_BYTES = 150  # a label, its place in the vocabulary and its counts


def default_limit() -> float:
    """Four fifths of the machine's memory, or of the container's if that is less."""
    sizes = [container.memory_limit()]
    with suppress(ValueError, OSError, AttributeError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return max(0.8 * min(sizes), 1.2 * BASELINE)  # a small log needs far less than the baseline


def spare(limit: float, types: int, items: int, rank: int, threads: int) -> float:
    """The bytes left for the log beside the factors. Raises DataError if not even they fit."""
    need = _fixed(types, items) + padded(rank + 1) * _per_column(types, items, threads)
    if limit < BASELINE:
        raise UsageError(
            f"A fit needs {BASELINE / 1e9} GB for its libraries and buffers. Raise --memory-limit."
        )
    if need > limit:
        raise DataError(
            f"Fitting {types:,} types and {items:,} items at rank {rank} needs {need / 1e9:.2f} GB "
            f"besides the log, and the memory limit is {limit / 1e9:.2f} GB. Raise --memory-limit or lower "
            "--rank."
        )
    return limit - need


def affordable_rank(limit: float, types: int, items: int, threads: int) -> int:
    """The highest rank whose factors fit."""
    columns = min((limit - _fixed(types, items)) / _per_column(types, items, threads), 1e6)
    return max(int(columns) // LANES, 1) * LANES - 1


def _fixed(types: int, items: int) -> float:
    return BASELINE + (types + items) * _ID_BYTES


def _per_column(types: int, items: int, threads: int) -> int:
    return 4 * (_FACTOR_COPIES * (types + items) + 2 * threads * items)
