"""Turning the errors of the libraries that read files into messages for the user."""

import errno
import struct
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

import polars as pl

from mmnl_cli.errors import DataError


class EmptyFile(DataError):
    """A file with not even a header."""


@contextmanager
def naming_faults(name: str) -> Iterator[None]:
    """Turn a library's error into a DataError that says whether the file or the machine is at fault."""
    try:
        yield
    except (Exception, pl.exceptions.PanicException) as error:
        if not _is_from_reading(error):
            raise
        cause = str(error).partition("\n")[0]
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            fault = (
                f"cannot be unpacked in {tempfile.gettempdir()} ({error.strerror}). Make room, or set TMPDIR."
            )
        elif isinstance(error, NotImplementedError):
            fault = f"holds something that is not supported ({cause}). Export it as Parquet or CSV."
        else:
            fault = f"is damaged or was cut off ({cause}). Copy or export it again."
        raise DataError(f"{name} {fault}") from None


def _is_from_reading(error: BaseException) -> bool:
    """Libraries are imported on demand, so their errors are known by the module that defines them."""
    libraries = ("pyarrow", "zipfile", "_lzma", "backports", "compression", "_zstd")
    known = (
        OSError,
        EOFError,
        UnicodeDecodeError,
        zlib.error,
        struct.error,
        pl.exceptions.PolarsError,
        pl.exceptions.PanicException,
    )
    is_known = type(error).__module__.split(".")[0] in libraries or isinstance(error, known)
    return is_known and not isinstance(error, MemoryError)
