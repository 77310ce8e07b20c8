"""Running kernels side by side.

Kernels release the GIL, so ordinary threads run them in parallel. Unlike `prange`, that is safe inside a
Dask worker, compiles quickly, and leaves the division of work, and so the order of sums, to the caller.
"""

import functools
import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from mmnl_cli.compiled import cgroups

Task = TypeVar("Task")
Result = TypeVar("Result")

_POOL_SIZES = (
    "POLARS_MAX_THREADS",
    "OMP_NUM_THREADS",  # Arrow's computing pool, as well as OpenMP
    "ARROW_IO_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def available_threads() -> int:
    """Count the processors that this process may use, or that its container's quota amounts to."""
    processors = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(processors, cgroups.processor_limit()))


def limit_library_pools(threads: int) -> None:
    """Allow Polars, Arrow and BLAS at most this many threads each. A lower setting stays.

    They size their pools once, from the environment, so this must come before they are imported.
    """
    for name in _POOL_SIZES:
        setting = os.environ.get(name, "")
        if not (setting.isdecimal() and 0 < int(setting) <= threads):
            os.environ[name] = str(threads)


def in_parallel(work: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
    """Run each task on a thread of its own, the first on the caller's, and return the results in order."""
    futures = [_pool(os.getpid()).submit(work, task) for task in tasks[1:]]
    results = [work(task) for task in tasks[:1]]
    return results + [future.result() for future in futures]


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork. It starts them only as needed."""
    return ThreadPoolExecutor(max_workers=1024, thread_name_prefix=f"mmnl-{process}")
