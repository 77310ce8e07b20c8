"""Output files that appear whole or not at all."""

import os
import shutil
import stat
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.tables.sources import Source, reads_from

_STANDARD_OUTPUT = ("-", "/dev/stdout", "/dev/fd/1")


@contextmanager
def atomic_output(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a file that replaces `path` only if the block ends without an exception.

    A link keeps pointing where it did, and a replaced file keeps its permissions. Devices and pipes cannot be
    replaced, and are written directly.
    """
    try:
        if is_standard_output(path):
            yield sys.stdout.buffer
            sys.stdout.buffer.flush()
        elif _is_stream(Path(path)):
            with Path(path).open("wb") as file:
                yield file
        else:
            with _replacement(Path(os.path.realpath(path))) as file:
                yield file
    except OSError as error:
        # An error that names another file came from the block's reading, not from our writing.
        if isinstance(error, BrokenPipeError) or error.filename is not None:
            raise
        raise _unwritable(path, error) from None


def is_standard_output(path: str | os.PathLike[str]) -> bool:
    """Whether the path is one of the names of standard output."""
    return os.fspath(path) in _STANDARD_OUTPUT


def check_output(path: str | os.PathLike[str], inputs: Iterable[Source | None] = ()) -> None:
    """Fail now, before any work, if `path` cannot be written or is among the inputs."""
    if is_standard_output(path) or _is_stream(Path(path)):
        return
    target = Path(os.path.realpath(path))
    for source in inputs:
        if source is not None and reads_from(source, target):
            raise UsageError(
                f"{path} is among the inputs, so it cannot be the output too. Write it elsewhere."
            )
    if target.is_dir() or os.fspath(path).endswith(os.sep):
        raise DataError(f"Cannot write {path}: it is a folder. Name a file in it.")
    if target.exists() and not os.access(target, os.W_OK):
        raise DataError(f"Cannot write {path}: it is read-only. Change its permissions, or write elsewhere.")
    draft = _draft_name(target)
    try:
        _open_draft(draft, target)[0].close()
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def _replacement(target: Path) -> Iterator[BinaryIO]:
    draft = _draft_name(target)
    try:
        file, nameless = _open_draft(draft, target)
        with file:
            yield file
            file.flush()
            _inherit(file, target)
            os.fsync(file.fileno())
            if nameless:
                _give_name(file, draft)
        draft.replace(target)
    finally:
        with suppress(OSError):
            draft.unlink()
    with suppress(OSError):  # makes the new name outlast a power cut, where folders can be opened
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _draft_name(target: Path) -> Path:
    """A name of this run's own, hidden from whoever reads the folder as a log."""
    return target.with_name(f".{target.name[:50]}.{os.urandom(6).hex()}.tmp")


def _open_draft(draft: Path, target: Path) -> tuple[BinaryIO, bool]:
    """Open the new file, and say whether it is still nameless: then even `kill -9` leaves nothing behind."""
    if hasattr(os, "O_TMPFILE") and Path("/proc/self/fd").is_dir():
        with suppress(OSError):
            return os.fdopen(os.open(draft.parent, os.O_TMPFILE | os.O_WRONLY, 0o666), "wb"), True
    try:
        return draft.open("xb"), False
    except OSError as error:
        raise _unwritable(target, error) from None


def _give_name(file: BinaryIO, draft: Path) -> None:
    nameless = f"/proc/self/fd/{file.fileno()}"
    try:
        # Passing a folder, even one that is ignored, selects the system call that follows the link.
        os.link(nameless, draft, src_dir_fd=file.fileno())
    except OSError:  # some sandboxes and file systems forbid it
        shutil.copy(nameless, draft)
        with draft.open("rb") as copy:
            os.fsync(copy.fileno())


def _inherit(file: BinaryIO, target: Path) -> None:
    with suppress(OSError, AttributeError):  # there is no old file, or no owners on this system
        old = target.stat()
        os.fchmod(file.fileno(), stat.S_IMODE(old.st_mode))
        os.fchown(file.fileno(), old.st_uid if os.geteuid() == 0 else -1, old.st_gid)


def _is_stream(path: Path) -> bool:
    try:
        mode = path.stat().st_mode
    except OSError:
        return False
    return not (stat.S_ISREG(mode) or stat.S_ISDIR(mode))


def _unwritable(path: str | os.PathLike[str], error: OSError) -> DataError:
    name = "standard output" if is_standard_output(path) else path
    if isinstance(error, FileNotFoundError | NotADirectoryError):
        return DataError(f"Cannot write {name}: there is no folder {Path(path).parent}. Create it first.")
    fix = "Check its folder's permissions" if isinstance(error, PermissionError) else "Make room"
    return DataError(f"Cannot write {name}: {error.strerror or error}. {fix}, or write elsewhere.")
