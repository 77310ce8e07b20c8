"""Overlapping the making of frames with their use."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import polars as pl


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
