"""Outputs that are written as they go, because they cannot be replaced: descriptors, pipes and devices."""

import errno
import io
import os
import re
import select
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, cast

_STANDARD_OUTPUT = ("-", "/dev/stdout", "/dev/fd/1")
# /dev/fd/3, /proc/12/fd/3 or /proc/12/task/13/fd/3
_DESCRIPTOR = re.compile(r"(?:/dev|/proc/(?P<process>\d+)(?:/task/\d+)?)/fd/(?P<number>\d+)")
_MOST_LINKS = 40


class ReaderLeft(Exception):
    """The other end of a pipe was closed, as `head` closes it."""


class StreamWriter(io.RawIOBase):
    """Writes every byte to a descriptor, or raises. The system's own `write` may take only some.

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


def is_standard_output(path: str | os.PathLike[str]) -> bool:
    """Whether the path is one of the usual names of standard output."""
    return os.fspath(path) in _STANDARD_OUTPUT


def is_stream(path: str | os.PathLike[str]) -> bool:
    """Whether the path names a pipe, a device, or a descriptor, even one that leads to a file."""
    if _descriptor_name(path):
        return True
    try:
        mode = Path(path).stat().st_mode
    except OSError:
        return False
    return not (stat.S_ISREG(mode) or stat.S_ISDIR(mode))


def is_closed(path: str | os.PathLike[str]) -> bool:
    """Whether the path names one of this process's descriptors, and that is not open for writing."""
    descriptor = _own_descriptor(path)
    if descriptor is None or sys.platform == "win32":
        return False
    import fcntl

    try:
        return fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY
    except (OSError, OverflowError):
        return True


@contextmanager
def open_stream(path: str | os.PathLike[str], *, may_stop: bool) -> Iterator[BinaryIO]:
    """Open a path for which `is_stream` holds. What is written follows whatever is there already."""
    if is_closed(path):
        raise OSError(errno.EBADF, os.strerror(errno.EBADF))
    descriptor = _own_descriptor(path)
    if descriptor is None:
        with Path(path).open("ab", buffering=0) as file:
            yield cast(BinaryIO, StreamWriter(file.fileno(), may_stop=may_stop))
        return
    with suppress(AttributeError, OSError, ValueError):  # what a Python caller has printed comes first
        sys.stdout.flush()
    yield cast(BinaryIO, StreamWriter(descriptor, may_stop=may_stop))


def _own_descriptor(path: str | os.PathLike[str]) -> int | None:
    """The number of the descriptor that the path names, if that is one of this process's."""
    name = _descriptor_name(path)
    if name is None:
        return None
    # /proc may number processes otherwise than `getpid` does, in a container.
    is_own = name["process"] in (None, Path("/proc/self").resolve().name)
    return int(name["number"]) if is_own else None


def _descriptor_name(path: str | os.PathLike[str]) -> re.Match[str] | None:
    """Follow links as far as a descriptor's name. `realpath` would go on to the file behind it."""
    if is_standard_output(path):
        return _DESCRIPTOR.fullmatch("/dev/fd/1")
    link = Path(path)
    for _ in range(_MOST_LINKS):
        link = Path(os.path.realpath(link.parent), link.name)
        if name := _DESCRIPTOR.fullmatch(str(link)):
            return name
        try:
            link = link.parent / link.readlink()
        except OSError:
            break
    return None
