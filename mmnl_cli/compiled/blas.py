"""Keeping BLAS to one thread.

The matrices that reach it are thin, and its idle threads would spin on the processors that the kernels need.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS while the context lasts. It can decorate a function too."""
    if (
        os.environ.get("OPENBLAS_NUM_THREADS") == "1"
    ):  # as the command sets it, which saves looking for libraries
        yield
        return
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1, user_api="blas"):
        yield
