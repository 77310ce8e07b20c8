"""Output files that appear whole or not at all."""

import errno
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.tables.output.permissions import inherit_access, obstacle_to_replacing
from mmnl_cli.tables.output.streams import is_closed, is_standard_output, is_stream, open_stream
from mmnl_cli.tables.sources import TableInput, reads_from


@contextmanager
def atomic_output(path: str | os.PathLike[str], *, may_stop: bool = False) -> Iterator[BinaryIO]:
    """Open a file that replaces `path` only if the block ends without an exception.

    A link keeps pointing where it did, and a replaced file keeps its permissions. Descriptors, devices and
    pipes cannot be replaced, and are written directly. If a pipe's reader leaves, the rest is discarded, or
    with `may_stop` the write raises ReaderLeft. Raises DataError if the file cannot be written.
    """
    try:
        if is_stream(path):
            with open_stream(path, may_stop=may_stop) as file:
                yield file
        else:
            with _replacement(Path(os.path.realpath(path))) as file:
                yield file
    except OSError as error:
        # An error that names another file came from the block's reading, not from our writing.
        if error.filename not in (None, os.fspath(path)):
            raise
        raise _unwritable(path, error) from None


def check_output(path: str | os.PathLike[str], inputs: Iterable[TableInput | None] = ()) -> None:
    """Fail before any work: with DataError if `path` cannot be written, with UsageError if it is an input."""
    if is_closed(path):
        raise _unwritable(path, OSError(errno.EBADF, "closed"))
    if is_standard_output(path):
        return
    target = Path(os.path.realpath(path))
    if target.is_file() or not is_stream(path):
        _check_not_an_input(path, target, inputs)
    if is_stream(path):
        return
    if target.is_dir() or os.fspath(path).endswith(os.sep):
        raise DataError(f"Cannot write {path}: it is a folder. Name a file in it.")
    obstacle = obstacle_to_replacing(target) if target.exists() else None
    if obstacle:
        raise DataError(f"Cannot write {path}: {obstacle}")
    draft = _draft_name(target)
    try:
        file, _ = _open_draft(draft, target)
        file.close()
    finally:
        with suppress(OSError):
            draft.unlink()


def _check_not_an_input(
    path: str | os.PathLike[str], target: Path, inputs: Iterable[TableInput | None]
) -> None:
    if any(source is not None and reads_from(source, target) for source in inputs):
        raise UsageError(f"{path} is among the inputs, so it cannot be the output too. Write it elsewhere.")


@contextmanager
def _replacement(target: Path) -> Iterator[BinaryIO]:
    """Open a draft beside `target`, and rename it onto that when the block succeeds."""
    draft = _draft_name(target)
    try:
        file, nameless = _open_draft(draft, target)
        with file:
            if not nameless:  # others could open it already
                inherit_access(file.fileno(), target)
            yield file
            try:
                _flush_to_disk(file, target)
                if nameless:
                    _give_name(file, draft, target)
                file.close()
                draft.replace(target)
            except OSError as error:
                raise _unwritable(target, error) from None
    finally:
        with suppress(OSError):
            draft.unlink()
    _flush_folder(target.parent)


def _flush_folder(path: Path) -> None:
    """Make a new name outlast a power cut, on systems where folders can be opened."""
    with suppress(OSError):
        folder = os.open(path, os.O_RDONLY)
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


def _flush_to_disk(file: BinaryIO, target: Path) -> None:
    """Put a finished draft on the disk, with the access that `target` has."""
    file.flush()
    inherit_access(file.fileno(), target)
    os.fsync(file.fileno())


def _give_name(file: BinaryIO, draft: Path, target: Path) -> None:
    nameless = Path(f"/proc/self/fd/{file.fileno()}")
    try:
        # Passing a folder, even one that is ignored, selects the system call that follows the link.
        os.link(nameless, draft, src_dir_fd=file.fileno())
    except OSError:  # some sandboxes and file systems forbid it
        with nameless.open("rb") as content, draft.open("xb") as copy:
            inherit_access(copy.fileno(), target)
            shutil.copyfileobj(content, copy)
            _flush_to_disk(copy, target)


def _unwritable(path: str | os.PathLike[str], error: OSError) -> DataError:
    name = "standard output" if is_standard_output(path) else path
    if error.errno == errno.EBADF:
        return DataError(f"Cannot write {name}: it is not open for writing. Redirect it, or name a file.")
    if isinstance(error, FileNotFoundError | NotADirectoryError):
        return DataError(f"Cannot write {name}: there is no folder {Path(path).parent}. Create it first.")
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        fix = "Make room, or write elsewhere."
    elif isinstance(error, PermissionError):
        fix = "Check its folder's permissions, or write elsewhere."
    else:
        fix = "Write elsewhere."
    return DataError(f"Cannot write {name}: {error.strerror or error}. {fix}")
