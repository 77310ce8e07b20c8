"""The on-disk cache of machine code. It stands in for Numba's, with what a command-line tool needs.

It reads a folder that it cannot write to, as in a container's image; it notices edits to the vector
operations that kernels inline; no failed write or damaged file makes it run the wrong code; and a hit skips
loading Numba's compiler, which takes longer than a small fit.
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
from typing import Any

import numba
from llvmlite import binding as llvm
from numba.core import caching, serialize
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target

from mmnl_cli import __version__

logger = logging.getLogger(__name__)


class KernelCache(caching.NullCache):  # type: ignore[misc]
    """One kernel's machine code, in a file for each signature and processor.

    A file's name says all that it was compiled from, so there is no index to fall out of step.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._source = Path(inspect.getfile(function))
        self.kernel = f"{self._source.stem}.{function.__name__}.{sys.implementation.cache_tag}"
        # Now, and not at the first call, when an upgrade may have replaced the sources that were imported.
        sources = self._source.read_bytes() + _inlined_sources()
        self._version = _digest(sources + f"{__version__} {numba.__version__}".encode())
        self.files: dict[Any, Path | None] = {}  # of each signature in use; None if it could not be saved

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Look in each folder, as far as the one that new code would be written to."""
        name = self._file_name(signature, context.codegen())
        for folder in self._folders():
            with suppress(Exception):  # whatever is wrong with a cached file, compiling mends it
                compiled = CompileResult._rebuild(context, *_read(folder / name))
                self.files[signature] = folder / name
                return compiled
            if _is_writable(folder):
                break
        _announce_compiling()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Write to the first folder that allows it, and remove older versions' code from there."""
        self.files[signature] = None
        if compiled.library.has_dynamic_globals:  # addresses in this process
            return
        with suppress(Exception):  # a full disk costs the next run a compilation, not this one its result
            folder = next(filter(_is_writable, self._folders()))
            file = folder / self._file_name(signature, compiled.codegen)
            _write(file, _reduced(compiled))
            self.files[signature] = file
            for other in folder.glob(f"{self.kernel}.*.nbc"):
                if self._version not in other.name:
                    other.unlink(missing_ok=True)

    def _file_name(self, signature: Any, codegen: Any) -> str:
        closure = [cell.cell_contents for cell in self._function.__closure__ or ()]
        variant = repr((signature, codegen.magic_tuple(), closure))
        return f"{self.kernel}.{self._version}.{_digest(variant.encode())}.nbc"

    def _folders(self) -> Iterator[Path]:
        """In order: NUMBA_CACHE_DIR, the install, the home folder, and the temporary folder."""
        locators = [caching.InTreeCacheLocator, caching.UserWideCacheLocator]
        if numba.config.CACHE_DIR:
            locators.insert(0, caching.UserProvidedCacheLocator)
        for locator in locators:
            folder = Path(locator(self._function, str(self._source)).get_cache_path())
            yield folder
        with suppress(OSError, AttributeError):  # Windows has no user ids, and always has a home
            yield _private_temporary_folder() / folder.name


def processor_name() -> str:
    """LLVM's name for the processor that code is compiled for."""
    return str(cpu_target.target_context.codegen().magic_tuple()[1])


def _reduced(compiled: Any) -> Any:
    """What `CompileResult._rebuild` takes, with just the entry point's name in place of the bitcode.

    Bitcode serves to inline a function into others, as no kernel is, and takes most of a load's time.
    """
    (name, kind, (machine_code, _bitcode)), *rest = compiled._reduce()
    entry = compiled.fndesc.llvm_cpython_wrapper_name
    outline = llvm.parse_assembly(f'define void @"{entry}"() {{ ret void }}')
    return (name, kind, (machine_code, outline.as_bitcode())), *rest


def _read(file: Path) -> Any:
    """Raises ValueError unless the file is as `_write` left it, under this name."""
    digest, _, code = file.read_bytes().partition(b"\n")
    if digest.decode() != _digest(file.name.encode() + code):
        raise ValueError(f"{file} is damaged.")
    return pickle.loads(code)


def _write(file: Path, compiled: Any) -> None:
    code = serialize.dumps(compiled)
    draft = file.with_suffix(f".{uuid.uuid4().hex[:8]}.tmp")
    try:
        draft.write_bytes(_digest(file.name.encode() + code).encode() + b"\n" + code)
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _private_temporary_folder() -> Path:
    folder = Path(tempfile.gettempdir(), f"mmnl-cache-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    # The cache holds machine code, so nobody else may have had a hand in it.
    is_own_folder = stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid()
    is_shared = status.st_mode & (stat.S_IRWXG | stat.S_IRWXO)
    if is_shared or not is_own_folder:
        raise PermissionError(folder)
    return folder


@functools.cache
def _inlined_sources() -> bytes:
    """A hash of this folder's sources, any of which a kernel may have inlined."""
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).digest()


@functools.cache
def _announce_compiling() -> None:
    logger.info("Compiling for this processor. Later runs skip this step.")


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
