"""Numba's on-disk cache, with the changes that a command-line tool needs.

It works for an account that can write to neither the install nor a home folder; it notices edits to the
vector operations that kernels inline; no failed write or damaged file makes it run the wrong code; and a hit
skips loading Numba's compiler, which takes longer than a small fit.
"""

import functools
import hashlib
import logging
import os
import pickle
import stat
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core import caching

from mmnl_cli import __version__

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
    is_own_folder = stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid()
    is_shared = status.st_mode & (stat.S_IRWXG | stat.S_IRWXO)
    if is_shared or not is_own_folder:
        raise PermissionError(folder)
    return folder


class _Storage(caching.CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = (*caching.CompileResultCacheImpl._locator_classes, _TemporaryLocator)


@functools.cache
def _inlined_code_digest() -> str:
    """Hash this folder's sources, any of which a kernel may have inlined."""
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()


@functools.cache
def _announce_compiling() -> None:
    logger.info("Compiling for this processor. Later runs skip this step.")


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


class _Files(caching.IndexDataCacheFile):  # type: ignore[misc]
    """One kernel's index, and a data file of machine code for each signature and processor.

    Numba numbers the data files, reuses the numbers after an edit, and writes the index first. A failed
    write then leaves a new index that points at old code. Here a file's name says what it was compiled from.
    """

    def __init__(self, folder: str, kernel: str, source_stamp: Any) -> None:
        super().__init__(folder, kernel, source_stamp)
        self._kernel = kernel
        version = _digest(repr((source_stamp, self._version)).encode())
        self._prefix = f"{kernel}.{version}."

    def save(self, key: Any, data: Any) -> None:
        name = f"{self._prefix}{_digest(repr(key).encode())}.nbc"
        code = self._dump(data)
        self._save_data(name, (key, _digest(code), code))
        self._save_index(self._load_index() | {key: name})
        for file in Path(self._cache_path).glob(f"{self._kernel}.*.nbc"):
            if not file.name.startswith(self._prefix):
                file.unlink(missing_ok=True)

    def load(self, key: Any) -> Any:
        entry = super().load(key)
        if entry is None:
            return None
        saved_key, digest, code = entry
        return pickle.loads(code) if saved_key == key and digest == _digest(code) else None

    def _load_index(self) -> Any:
        with suppress(Exception):  # a broken index counts as empty, so that the next save replaces it
            return dict(super()._load_index())
        return {}


class KernelCache(caching.FunctionCache):  # type: ignore[misc]
    """The cache of one kernel. Making it raises RuntimeError where no folder at all is writable."""

    _impl_class = _Storage

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = (self._impl.locator.get_source_stamp(), _inlined_code_digest(), __version__)
        self._cache_file = _Files(self._cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):  # whatever is wrong with a cached file, compiling mends it
            compiled = self._load_overload(signature, context)
            if compiled is not None:
                return compiled
        _announce_compiling()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # a full disk costs the next run a compilation, not this one its result
            super().save_overload(signature, compiled)
