"""Running kernels side by side.

Kernels release the GIL, so ordinary threads run them in parallel. Unlike `prange`, that is safe inside a
Dask worker, compiles quickly, and leaves the division of work, and so the order of sums, to the caller.
"""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")


def available_threads() -> int:
    """The number of processors that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_parallel(work: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
    """Run each task on a thread of its own, the first on the caller's, and return the results in order."""
    others = [_pool(os.getpid()).submit(work, task) for task in tasks[1:]]
    return [*map(work, tasks[:1]), *(other.result() for other in others)]


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork. It starts them only as needed."""
    return ThreadPoolExecutor(max_workers=1024, thread_name_prefix=f"mmnl-{process}")
