"""Numba's on-disk cache, with three changes that a command-line tool needs.

It works for an account that can write to neither the install nor a home folder; it notices edits to the
vector operations that kernels inline; and a hit skips loading Numba's compiler, which takes longer than a
small fit.
"""

import functools
import hashlib
import logging
import os
import stat
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core import caching

logger = logging.getLogger(__name__)


class _TemporaryLocator(caching.UserWideCacheLocator):  # type: ignore[misc]
    """The last resort: a folder of this account's own among the temporary files."""

    def __init__(self, function: Callable[..., Any], file: str) -> None:
        super().__init__(function, file)
        self._cache_path = str(_private_folder() / self.get_suitable_cache_subpath(file))

    @classmethod
    def from_function(cls, function: Callable[..., Any], file: str) -> Any:
        with suppress(OSError, AttributeError):  # Windows has no user ids, and always has a home
            return super().from_function(function, file)
        return None


def _private_folder() -> Path:
    folder = Path(tempfile.gettempdir(), f"mmnl-cache-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    # The cache holds machine code, so nobody else may have had a hand in it.
    if not stat.S_ISDIR(status.st_mode) or status.st_uid != os.getuid() or status.st_mode & 0o077:
        raise PermissionError(folder)
    return folder


class _Storage(caching.CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = (*caching.CompileResultCacheImpl._locator_classes, _TemporaryLocator)


@functools.cache
def _inlined_code() -> str:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()


@functools.cache
def _announce_compiling() -> None:
    logger.info("Compiling for this processor. Later runs skip this step.")


class KernelCache(caching.FunctionCache):  # type: ignore[misc]
    """Raises RuntimeError where no folder at all is writable."""

    _impl_class = _Storage

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return (*super()._index_key(signature, codegen), _inlined_code())

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):  # whatever is wrong with a cached file, compiling mends it
            if (compiled := self._load_overload(signature, context)) is not None:
                return compiled
        _announce_compiling()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # a full disk costs the next run a compilation, not this one its result
            super().save_overload(signature, compiled)
