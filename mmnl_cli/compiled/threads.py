"""Running kernels in parallel, and limiting the libraries' own threads.

Kernels release the GIL, so ordinary threads run them in parallel. Unlike `prange`, that is safe inside a
Dask worker, compiles quickly, and leaves the division of work, and so the order of sums, to the caller.
"""

import functools
import multiprocessing
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from threadpoolctl import threadpool_limits

from mmnl_cli.errors import UsageError

Task = TypeVar("Task")
Result = TypeVar("Result")

_FIRST_PROCESS = os.getpid()
_FORK_SECONDS = 5
_POOL_SIZE_VARIABLES = (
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
    import joblib  # takes 0.1 s, and loads NumPy, which must wait for `limit_library_pools`

    return int(joblib.cpu_count())


def limit_library_pools(threads: int) -> None:
    """Allow Polars, Arrow and BLAS at most this many threads each. A lower setting stays.

    They size their pools once, from the environment, so this must come before they are imported.
    """
    for name in _POOL_SIZE_VARIABLES:
        setting = os.environ.get(name, "")
        if not (setting.isdecimal() and 0 < int(setting) <= threads):
            os.environ[name] = str(threads)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS to one thread while the context lasts.

    The matrices that reach it are thin, and its idle threads would spin on the processors that kernels need.
    """
    with threadpool_limits(1, user_api="blas"):
        yield


def refuse_broken_fork() -> None:
    """Raise UsageError in a process that was forked after Polars had started its threads, and would hang."""
    may_be_forked = os.getpid() != _FIRST_PROCESS or multiprocessing.parent_process() is not None
    if may_be_forked and not _polars_answers(os.getpid()):
        raise UsageError(
            "This process was forked after Polars had started its threads, so it would hang. Start it with "
            "multiprocessing.get_context('spawn')."
        )


@functools.cache
def _polars_answers(process: int) -> bool:
    """Try a query, since nothing else tells whether the parent had used Polars."""
    import polars as pl  # which must wait for `limit_library_pools`

    query = threading.Thread(target=lambda: pl.read_csv(b"a\n1").group_by("a").len(), daemon=True)
    query.start()
    query.join(_FORK_SECONDS)
    return not query.is_alive()


def in_parallel(work: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
    """Run each task on a thread of its own, the first on the caller's, and return the results in order."""
    futures = [_pool(os.getpid()).submit(work, task) for task in tasks[1:]]
    results = [work(task) for task in tasks[:1]]
    return results + [future.result() for future in futures]


def in_threads(
    work: Callable[[Task], Result], tasks: Sequence[Task], threads: int, ahead: int = 8
) -> Iterator[Result]:
    """Run many tasks on a few threads, and yield their results in order.

    At most `ahead` results for each thread are held at once, where `Executor.map` would hold them all.
    """

    def take_tasks(waiting: Iterator[tuple[int, Task]]) -> list[tuple[int, Result]]:
        return [(place, work(task)) for place, task in waiting]

    for start in range(0, len(tasks), threads * ahead):
        batch = tasks[start : start + threads * ahead]
        waiting = enumerate(batch)  # which the threads share
        done = in_parallel(take_tasks, [waiting] * min(threads, len(batch)))
        results = dict(pair for of_thread in done for pair in of_thread)
        yield from (results[place] for place in range(len(batch)))


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return the process's own pool, since threads do not survive a fork. It starts them only as needed."""
    return ThreadPoolExecutor(max_workers=1024, thread_name_prefix=f"mmnl-{process}")
