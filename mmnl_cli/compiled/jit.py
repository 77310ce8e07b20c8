"""The decorators for compiled code.

Compiled functions run without Numba's runtime, so they cannot allocate: callers pass in outputs and scratch
space. In return, slicing an array costs nothing and a cached kernel loads in milliseconds. A kernel may call
steps of its own file and of this folder only, because the cache watches no other files.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba

from mmnl_cli.compiled.cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},  # not the flags that assume away NaN and infinity
    "no_cfunc_wrapper": True,
    "_nrt": False,  # Numba's runtime, which allocates and counts references
}

CACHES: list[KernelCache] = []  # of the kernels that have been imported


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    # Before a first call, Numba would search every installed package for extensions. No kernel uses one.
    dispatcher._compilation_chain_init_hook = lambda: None
    with suppress(OSError):  # without its source file, as in a zipped install, every run compiles
        dispatcher._cache = KernelCache(function)
        CACHES.append(dispatcher._cache)
    return cast(Function, dispatcher)


def step(function: Function) -> Function:
    """Compile a function that only compiled code calls."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function))
