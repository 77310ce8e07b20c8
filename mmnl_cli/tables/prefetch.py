"""Overlapping the making of batches with their use."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import polars as pl

Batch = TypeVar("Batch")


def one_ahead(frames: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Make the next frame, and no more than that, while the caller works on this one."""
    if pl.thread_pool_size() == 1:  # as after --threads 1
        yield from frames
        return
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, frames, None)
        while True:
            frame = coming.result()
            if frame is None:
                return
            coming = pool.submit(next, frames, None)
            yield frame


@contextmanager
def one_behind(use: Callable[[Batch], None], *, threads: int) -> Iterator[Callable[[Batch], None]]:
    """Give a function that starts to `use` a batch and returns, so that the caller can make the next.

    Batches are used one at a time and in order. All are done when the context ends.
    """
    if threads == 1:
        yield use
        return
    last: Future[None] | None = None

    def hand_over(batch: Batch) -> None:
        nonlocal last
        if last:
            last.result()
        last = pool.submit(use, batch)

    with ThreadPoolExecutor(1) as pool:
        yield hand_over
        if last:
            last.result()
