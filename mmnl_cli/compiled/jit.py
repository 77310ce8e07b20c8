"""The decorators for compiled code, and the cache that keeps its machine code on disk.

Compiled functions run without Numba's runtime, so they cannot allocate: callers pass in outputs and scratch
space. In return, slicing an array costs nothing and a cached kernel loads in milliseconds. The cache watches
a kernel's own file, `simd.py`, and the files of the steps that it imports by name. It may call no other code.
"""

import functools
import hashlib
import inspect
import logging
import os
import pickle
import stat
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding as llvm
from numba.core import caching, serialize
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target

from mmnl_cli import __version__

logger = logging.getLogger(__name__)

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},  # not the flags that assume away NaN and infinity
    "no_cfunc_wrapper": True,
    "_nrt": False,  # Numba's runtime, which allocates and counts references
}

CACHES: list["KernelCache"] = []  # of the kernels that have been imported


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
    """Compile a function that only compiled code calls. It is inlined into its callers."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function))


def processor_name() -> str:
    """Return LLVM's name for the processor that code is compiled for."""
    return str(cpu_target.target_context.codegen().magic_tuple()[1])


class KernelCache(caching.NullCache):  # type: ignore[misc]
    """One kernel's machine code, in a file for each signature and processor.

    It replaces Numba's cache, which ignores a read-only folder (as in a container's image), misses edits to
    inlined functions, can run stale code after a failed write, and loads the compiler even on a hit.
    A file's name says all that it was compiled from, so there is no index to fall out of step.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._source = Path(inspect.getfile(function))
        self.kernel = f"{self._source.stem}.{function.__name__}.{sys.implementation.cache_tag}"
        # Now, and not at the first call, when an upgrade may have replaced the sources that were imported.
        imported = [
            value.py_func for value in function.__globals__.values() if numba.extending.is_jitted(value)
        ]
        sources = sorted({self._source, *(Path(inspect.getfile(one)) for one in imported)})
        self._version = _digest(b"".join(source.read_bytes() for source in sources) + _shared_version())
        self.files: dict[Any, Path | None] = {}  # of each signature in use; None if it could not be saved

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Look for the code in each folder, as far as the one that new code would be written to."""
        name = self._file_name(signature, context.codegen())
        for folder in self._folders():
            with suppress(Exception):  # whatever is wrong with a cached file, compiling mends it
                compiled = _read(folder / name, context)
                self.files[signature] = folder / name
                return compiled
            if _is_writable(folder):
                break
        _announce_compiling()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Write the code to the first folder that allows it, and remove older versions' code from there."""
        self.files[signature] = None
        if compiled.library.has_dynamic_globals:  # addresses in this process
            return
        with suppress(Exception):  # a full disk costs the next run a compilation, not this one its result
            folder = next(filter(_is_writable, self._folders()))
            file = folder / self._file_name(signature, compiled.codegen)
            _write(file, compiled)
            self.files[signature] = file
            for other in folder.glob(f"{self.kernel}.*.nbc"):
                if self._version not in other.name:
                    other.unlink(missing_ok=True)

    def _file_name(self, signature: Any, codegen: Any) -> str:
        closure = [variable.cell_contents for variable in self._function.__closure__ or ()]
        variant = repr((signature, codegen.magic_tuple(), closure))
        return f"{self.kernel}.{self._version}.{_digest(variant.encode())}.nbc"

    def _folders(self) -> Iterator[Path]:
        """Yield the places to try: NUMBA_CACHE_DIR, the install, the home folder, the temporary folder."""
        locators = [caching.InTreeCacheLocator, caching.UserWideCacheLocator]
        if numba.config.CACHE_DIR:
            locators.insert(0, caching.UserProvidedCacheLocator)
        for locator in locators:
            folder = Path(locator(self._function, str(self._source)).get_cache_path())
            yield folder
        with suppress(OSError, AttributeError):  # Windows has no user ids, and always has a home
            yield _private_temporary_folder() / folder.name


def _write(file: Path, compiled: Any) -> None:
    """Save machine code atomically, after a checksum of it and of the file's name."""
    (name, kind, (machine_code, _bitcode)), *rest = compiled._reduce()
    # Bitcode is for inlining, which no kernel needs, and is slow to load. An empty entry point replaces it.
    entry = llvm.parse_assembly(
        f'define void @"{compiled.fndesc.llvm_cpython_wrapper_name}"() {{ ret void }}'
    )
    code = serialize.dumps(((name, kind, (machine_code, entry.as_bitcode())), *rest))
    draft = file.with_suffix(f".{uuid.uuid4().hex[:8]}.tmp")  # `tempfile`'s are unreadable to other users
    try:
        draft.write_bytes(_digest(file.name.encode() + code).encode() + b"\n" + code)
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)


def _read(file: Path, context: Any) -> Any:
    """Load what `_write` saved. Raises ValueError if the file has been changed or renamed since."""
    digest, _, code = file.read_bytes().partition(b"\n")
    if digest.decode() != _digest(file.name.encode() + code):
        raise ValueError(f"{file} is damaged.")
    return CompileResult._rebuild(context, *pickle.loads(code))


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _private_temporary_folder() -> Path:
    """Return this user's folder for machine code. Raises PermissionError if others could write to it."""
    folder = Path(tempfile.gettempdir(), f"mmnl-cache-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    is_own_folder = stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid()
    is_shared = status.st_mode & (stat.S_IRWXG | stat.S_IRWXO)
    if is_shared or not is_own_folder:
        raise PermissionError(folder)
    return folder


@functools.cache
def _shared_version() -> bytes:
    """Hash what every kernel depends on: the release, Numba's, and the sources that it may have inlined."""
    sources = [Path(__file__).with_name(name).read_bytes() for name in ("jit.py", "simd.py")]
    return f"{__version__} {numba.__version__} {_digest(b''.join(sources))}".encode()


@functools.cache
def _announce_compiling() -> None:
    logger.info("Compiling for this processor. Later runs skip this step.")


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
