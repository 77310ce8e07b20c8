"""Opening what is inside a compressed file, or a zip archive of one file.

Each library is imported on demand, so that a run pays only for the one it needs.
"""

import importlib
import sys
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import IO, cast

from mmnl_cli.errors import DataError
from mmnl_cli.tables.sources import signatures

_WORKBOOK_MEMBERS = {"[Content_Types].xml", "content.xml"}  # of xlsx and of ods


def open_compressed(file: IO[bytes], head: bytes, name: str) -> IO[bytes] | None:
    """The stream inside a file that starts with `head`, or None if it is not compressed.

    A workbook counts as not compressed. Raises DataError for an archive of several files, or with a password.
    """
    if head.startswith(signatures.GZIP):
        return _open_with("gzip", file)
    if head.startswith(signatures.XZ):
        return _open_with("lzma", file)
    if signatures.BZIP2.match(head):
        return _open_with("bz2", file)
    if signatures.ZSTD.match(head):
        return _open_zstd(file)
    if head.startswith(signatures.ZIP):
        return _open_zip(file, name)
    return None


def _open_with(library: str, file: IO[bytes]) -> IO[bytes]:
    return cast(IO[bytes], importlib.import_module(library).open(file, "rb"))


def _open_zip(file: IO[bytes], name: str) -> IO[bytes] | None:
    import zipfile

    archive = zipfile.ZipFile(file)
    paths = [entry.filename for entry in archive.infolist() if not entry.is_dir()]
    if _WORKBOOK_MEMBERS.intersection(paths):
        file.seek(0)
        return None
    members = [path for path in paths if not PurePosixPath(path).name.startswith(".")]
    if len(members) != 1:
        raise DataError(f"{name} holds {len(members)} files, not one. Unzip it, and name the file or folder.")
    try:
        return archive.open(members[0])
    except RuntimeError:
        raise DataError(f"{name} has a password, or an unusual compression. Unzip it first.") from None


def _open_zstd(file: IO[bytes]) -> IO[bytes]:
    """Allow the long windows of `zstd --long`, which decoders refuse by default."""
    if sys.version_info >= (3, 14):
        from compression import zstd
    else:
        from backports import zstd
    window = zstd.DecompressionParameter.window_log_max
    return cast(IO[bytes], zstd.ZstdFile(file, options={window: window.bounds()[1]}))


@dataclass
class Rewound:
    """A stream that cannot seek, with its first bytes put back."""

    head: bytes
    rest: IO[bytes]

    def read(self, size: int) -> bytes:
        head = self.head
        self.head = b""
        return head + self.rest.read(size)
