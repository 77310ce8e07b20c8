"""Opening an output: a file or object that appears whole or not at all, or a stream, written as it goes.

A stream is a pipe, a device or a descriptor (/dev/fd/3), none of which can be replaced. The commands import
this module as they start, so it imports nothing heavy.
"""

import errno
import io
import os
import re
import select
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any, BinaryIO, cast

from mmnl_cli.errors import DataError
from mmnl_cli.tables.locations import AnyPath, check_upload, is_folder, is_url, uploading

if sys.platform != "win32":
    import fcntl

_STANDARD_OUTPUT = ("-", "/dev/stdout", "/dev/fd/1")
# /dev/fd/3, /proc/12/fd/3 or /proc/12/task/13/fd/3
_DESCRIPTOR = re.compile(r"(?:/dev|/proc/(?P<process>\d+)(?:/task/\d+)?)/fd/(?P<number>\d+)")
_MAX_LINKS = 40  # as in Linux
_POSIX_ACL = "system.posix_acl_access"


class ReaderLeft(Exception):
    """The other end of a pipe was closed, as `head` closes it."""


@contextmanager
def atomic_output(path: AnyPath, *, may_stop: bool = False) -> Iterator[BinaryIO]:
    """Open a file that replaces `path` only if the block ends without an exception.

    A symbolic link keeps pointing where it did, and a replaced file keeps its permissions. A stream is
    written directly. If its reader leaves, the rest is discarded, or with `may_stop` the write raises
    ReaderLeft. Raises DataError if the output cannot be written.
    """
    open_draft = uploading if is_url(path) else _replacement
    try:
        with _open_stream(path, may_stop) if is_stream(path) else open_draft(os.fspath(path)) as file:
            yield cast(BinaryIO, file)
    except OSError as error:
        # An error that names another file came from the block's reading, not from its writing.
        if error.filename not in (None, os.fspath(path)):
            raise
        raise _unwritable(path, error) from None


def check_writable(path: AnyPath) -> None:
    """Raise now the DataError that `atomic_output` would raise when the work is done."""
    if is_closed(path):
        raise _unwritable(path, OSError(errno.EBADF, "closed"))
    if is_stream(path):
        return
    name = os.fspath(path)
    if name.endswith(("/", os.sep)) or is_folder(name):
        raise DataError(f"Cannot write {path}: it is a folder. Name a file in it.")
    if is_url(name):
        check_upload(name)
        return
    target = Path(os.path.realpath(path))
    if target.exists() and (obstacle := _obstacle_to_replacing(target)):
        raise DataError(f"Cannot write {path}: {obstacle}")
    with _writing(target):
        tempfile.TemporaryFile(dir=target.parent).close()


@contextmanager
def _writing(target: Path) -> Iterator[None]:
    """Report an OSError as the target's, whichever temporary file it names."""
    try:
        yield
    except OSError as error:
        raise _unwritable(target, error) from None


def _unwritable(path: AnyPath, error: OSError) -> DataError:
    name = "standard output" if is_standard_output(path) else path
    if error.errno == errno.EBADF:
        return DataError(f"Cannot write {name}: it is not open for writing. Redirect it, or name a file.")
    if isinstance(error, FileNotFoundError | NotADirectoryError):
        return DataError(f"Cannot write {name}: there is no folder {Path(path).parent}. Create it first.")
    if is_url(path):  # the store's own failures are DataErrors already
        fix = f"It is drafted in {tempfile.gettempdir()}: make room there, or set TMPDIR."
    elif error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        fix = "Free some space, or write elsewhere."
    elif isinstance(error, PermissionError):
        fix = "Check its folder's permissions, or write elsewhere."
    else:
        fix = "Write elsewhere."
    return DataError(f"Cannot write {name}: {error.strerror or error}. {fix}")


# Files


@contextmanager
def _replacement(path: AnyPath) -> Iterator[IO[bytes]]:
    """Open a draft, and rename it to `path` if the block succeeds."""
    target = Path(os.path.realpath(path))
    with ExitStack() as stack:
        with _writing(target):
            draft = None
            file = _open_nameless(target.parent)
            if file is None:
                draft = stack.enter_context(_draft_path(target.parent))
                file = draft.open("xb")
        with file:
            yield file
            with _writing(target):
                file.flush()
                os.fsync(file.fileno())
                if draft is None:
                    draft = stack.enter_context(_draft_path(target.parent))
                    _give_name(file, draft)
        with _writing(target):
            if target.exists():
                _inherit_access(draft, target)
            draft.replace(target)
    with suppress(OSError), _opened(target.parent, os.O_RDONLY) as descriptor:
        os.fsync(descriptor)  # so that the new name outlasts a power cut


@contextmanager
def _draft_path(folder: Path) -> Iterator[Path]:
    """Give a path in a private, temporary subfolder, hidden from whoever reads `folder` as a log."""
    with tempfile.TemporaryDirectory(prefix=".", dir=folder, ignore_cleanup_errors=True) as name:
        private = Path(name)
        with suppress(OSError):
            private.chmod(private.stat().st_mode | stat.S_IRWXU)  # whatever the umask
        yield private / ".draft"


def _open_nameless(folder: Path) -> IO[bytes] | None:
    """On Linux, open a file that not even `kill -9` leaves behind. `tempfile`'s cannot be named later."""
    with suppress(AttributeError, OSError):
        return os.fdopen(os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666), "w+b")
    return None


def _give_name(file: IO[bytes], draft: Path) -> None:
    try:
        # Passing a folder, even one that is ignored, selects the system call that follows the link.
        os.link(f"/proc/self/fd/{file.fileno()}", draft, src_dir_fd=file.fileno())
    except OSError:  # some sandboxes and file systems forbid it
        file.seek(0)
        with draft.open("xb") as copy:
            shutil.copyfileobj(file, copy)
            copy.flush()
            os.fsync(copy.fileno())


def _inherit_access(draft: Path, target: Path) -> None:
    """Give the draft the target's owner, group, mode and ACL, as far as this account may.

    `shutil.copystat` leaves out owners, copies times, and is silent when it cannot copy an ACL.
    """
    old = target.stat()
    with suppress(AttributeError, OSError):
        os.chown(draft, -1, old.st_gid)
    with suppress(AttributeError, OSError):
        os.removexattr(draft, _POSIX_ACL)  # a new file starts with its folder's default ACL
    with suppress(OSError):
        shutil.copystat(target, draft)
    mode = stat.S_IMODE(old.st_mode)
    if draft.stat().st_gid != old.st_gid or _acl(draft) != _acl(target):
        # The group's bits now apply to other people, who get no more than everybody does.
        mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    with suppress(OSError):
        os.utime(draft)
        draft.chmod(mode)
    with suppress(AttributeError, OSError):
        os.chown(draft, old.st_uid, -1)


def _acl(path: Path) -> bytes | None:
    with suppress(AttributeError, OSError):
        return os.getxattr(path, _POSIX_ACL)
    return None


def _obstacle_to_replacing(target: Path) -> str | None:
    """Say why no file could be renamed onto this existing one, and the fix. Returns None if one could."""
    if not os.access(target, os.W_OK):
        return "it is read-only. Change its permissions, or write elsewhere."
    if _mount_id(target) != _mount_id(target.parent):
        return "it is mounted on its own, so it cannot be replaced. Mount its folder, or write elsewhere."
    folder = target.parent.stat()
    if folder.st_mode & stat.S_ISVTX and os.geteuid() not in (0, folder.st_uid, target.stat().st_uid):
        return "it is another user's, in a folder where only its owner may replace it. Write elsewhere."
    try:
        target.rmdir()  # never removes a file, but Linux first checks that the name may be removed
    except OSError as error:
        if error.errno == errno.EPERM:
            return "the system forbids replacing it. Check its owner and `lsattr`, or write elsewhere."
    return None


def _mount_id(path: Path) -> list[str]:
    """Linux's id for the path's mount, if any. `os.path.ismount` misses a bind mount within a file system."""
    with suppress(AttributeError, OSError), _opened(path, os.O_PATH) as descriptor:
        return re.findall(r"mnt_id:\s*(\d+)", Path(f"/proc/self/fdinfo/{descriptor}").read_text())
    return []


@contextmanager
def _opened(path: Path, flags: int) -> Iterator[int]:
    descriptor = os.open(path, flags)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


# Streams


class StreamWriter(io.RawIOBase):
    """Writes every byte to a descriptor, or raises. Python's own files lose data on a non-blocking pipe.

    Once the reader has left, it discards what it is given; with `may_stop` it raises ReaderLeft instead.
    """

    def __init__(self, descriptor: int, *, may_stop: bool = False) -> None:
        self._descriptor = descriptor
        self._may_stop = may_stop

    def fileno(self) -> int:
        return self._descriptor

    def isatty(self) -> bool:
        return os.isatty(self._descriptor)

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        while rest:
            try:
                written = os.write(self._descriptor, rest)
                rest = rest[written:]
            except BlockingIOError:  # whoever shares the pipe has made it non-blocking
                select.select([], [self._descriptor], [])
            except (BrokenPipeError, ConnectionResetError):
                if self._may_stop:
                    raise ReaderLeft from None
                break
        return size


def is_standard_output(path: AnyPath) -> bool:
    """Whether the path is one of the usual names of standard output."""
    return os.fspath(path) in _STANDARD_OUTPUT


def is_stream(path: AnyPath) -> bool:
    """Whether the path names a pipe, a device, or a descriptor, even one that leads to a file."""
    if _descriptor_name(path):
        return True
    with suppress(OSError):
        return stat.S_IFMT(Path(path).stat().st_mode) not in (stat.S_IFREG, stat.S_IFDIR)
    return False


def is_closed(path: AnyPath) -> bool:
    """Whether the path names one of this process's descriptors, and that is not open for writing."""
    descriptor = _own_descriptor(path)
    if descriptor is None or sys.platform == "win32":
        return False
    try:
        return fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY
    except (OSError, OverflowError):
        return True


@contextmanager
def _open_stream(path: AnyPath, may_stop: bool) -> Iterator[StreamWriter]:
    """Open a stream, to write after whatever it holds.

    A descriptor is used as it is. Opening its name again would lose its position, and fail for a socket.
    """
    if is_closed(path):
        raise OSError(errno.EBADF, "closed")
    descriptor = _own_descriptor(path)
    if descriptor is None:
        with Path(path).open("ab", buffering=0) as file:
            yield StreamWriter(file.fileno(), may_stop=may_stop)
        return
    with suppress(AttributeError, OSError, ValueError):  # what a Python caller has printed comes first
        sys.stdout.flush()
    yield StreamWriter(descriptor, may_stop=may_stop)


def _own_descriptor(path: AnyPath) -> int | None:
    """The number of the descriptor that the path names, if that is one of this process's."""
    name = _descriptor_name(path)
    # /proc may number processes otherwise than `getpid` does, in a container.
    if name and name["process"] in (None, Path("/proc/self").resolve().name):
        return int(name["number"])
    return None


def _descriptor_name(path: AnyPath) -> re.Match[str] | None:
    """Follow links as far as a descriptor's name. `realpath` would go on to the file behind it."""
    if is_standard_output(path):
        return _DESCRIPTOR.fullmatch("/dev/fd/1")
    link = Path(path)
    with suppress(OSError):
        for _ in range(_MAX_LINKS):
            link = Path(os.path.realpath(link.parent), link.name)
            if name := _DESCRIPTOR.fullmatch(str(link)):
                return name
            link = link.parent / link.readlink()
    return None
