"""Recognising a file's format from its bytes, under any compression."""

import errno
import importlib
import itertools
import re
import shutil
import struct
import sys
import tempfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import IO, cast

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.tables.formats.delimited import read_delimited
from mmnl_cli.tables.formats.json_rows import is_json, read_json
from mmnl_cli.tables.formats.small_parquet import read_small_parquet, suits_polars
from mmnl_cli.tables.formats.text import utf8_blocks
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.options import TableOptions
from mmnl_cli.tables.sources import File
from mmnl_cli.tables.table import Part

_PARQUET, _ARROW_FILE, _ARROW_STREAM = b"PAR1", b"ARROW1", b"\xff\xff\xff\xff"
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_ZSTD = re.compile(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18")  # pzstd starts with a skippable frame
_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"\xfd7zXZ\x00": "lzma"} | {
    b"BZh%d1AY" % n: "bz2" for n in range(1, 10)
}
_BINARY = (_PARQUET, _ARROW_FILE, _ARROW_STREAM, _ZIP, _OLD_EXCEL)
_UNSUPPORTED = {
    re.compile(rb"\x04\x22\x4d\x18"): "compressed with LZ4",
    re.compile(rb"\xff\x06\x00\x00sNaPpY"): "compressed with Snappy",
    re.compile(rb"\x1f\x9d"): "compressed with `compress`",
    re.compile(rb"7z\xbc\xaf\x27\x1c"): "a 7z archive",
    re.compile(rb"Rar!\x1a\x07"): "a RAR archive",
    re.compile(rb"(?s).{257}ustar(\x00|  \x00)"): "a tar archive",
    re.compile(rb"(?s)PARE.*\x00"): "an encrypted Parquet file",
    re.compile(rb"(?s)FEA1.*\x00"): "a Feather file of version 1",
    re.compile(rb"(?s)ORC.*\x00"): "an ORC file",
    re.compile(rb"Obj\x01"): "an Avro file",
    re.compile(rb"SQLite format 3\x00"): "an SQLite database",
}
_HEAD_BYTES = 512
_TEXT_BLOCK_BYTES = 12 << 20
_TEXT_BLOCK_LINES = 500_000


@dataclass(frozen=True)
class Request:
    """What a reader's caller is after."""

    options: TableOptions
    expect: Collection[str]  # names that mark the header, or the right sheet
    only: bool  # whether other columns may be left unread
    values: int | None  # cells or list elements in a part, where the format leaves a choice

    def wanted(self, columns: list[str]) -> list[str]:
        """The columns to read. All of them where none is expected, so that an error can list them."""
        keys = set(map(name_key, self.expect))
        return [column for column in columns if name_key(column) in keys] or columns if self.only else columns


def read_parts(source: File, request: Request) -> Iterator[Part]:
    """The rows of one file, in order."""
    with source.open() as file, _naming_faults(source), ExitStack() as stack:
        yield from _read(file, source, request, stack)


def count_parquet_rows(source: File) -> int:
    """The rows of a Parquet file. Raises what `read_parts` would, if its footer cannot be read."""
    from mmnl_cli.tables.formats.parquet import count_rows

    with source.open() as file, _naming_faults(source):
        return count_rows(file, str(source))


def _read(file: IO[bytes], source: File, request: Request, stack: ExitStack) -> Iterator[Part]:
    name = str(source)
    head = file.read(_HEAD_BYTES)
    file.seek(0)
    if (inner := _unpack(file, head, name)) is not None:
        stack.enter_context(inner)
        head = inner.read(_HEAD_BYTES)
        if not head.startswith(_BINARY):
            _check_supported(head, name)
            yield from _read_text(_Rewound(head, inner), name, request)
            return
        file = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        file.write(head)
        shutil.copyfileobj(inner, file)
        file.seek(0)
    if head.startswith(_PARQUET) and suits_polars(file):
        yield read_small_parquet(file, request.wanted, source.rows)
    elif head.startswith(_PARQUET):
        from mmnl_cli.tables.formats.parquet import read_parquet

        yield from read_parquet(file, name, request.wanted, request.values, source.rows)
    elif head.startswith((_ARROW_FILE, _ARROW_STREAM)):
        from mmnl_cli.tables.formats.arrow_ipc import read_arrow

        yield from read_arrow(
            file, name, request.wanted, request.values, stream=head.startswith(_ARROW_STREAM)
        )
    elif head.startswith((_ZIP, _OLD_EXCEL)):
        from mmnl_cli.tables.formats.workbook import read_workbook

        yield read_workbook(file.read(), name, request.options.sheet, request.expect, request.wanted)
    else:
        _check_supported(head, name)
        yield from _read_text(file, name, request)


def _check_supported(head: bytes, name: str) -> None:
    for pattern, kind in _UNSUPPORTED.items():
        if pattern.match(head):
            raise DataError(f"{name} is {kind}, which is not supported. Unpack it, or export CSV or Parquet.")


def _read_text(stream: "IO[bytes] | _Rewound", name: str, request: Request) -> Iterator[Part]:
    blocks = utf8_blocks(stream.read, name, request.options.encoding, _TEXT_BLOCK_BYTES)
    if request.values is not None:
        blocks = itertools.chain.from_iterable(map(_with_few_lines, blocks))
    head = next(blocks, b"")
    blocks = itertools.chain([head], blocks)
    if is_json(head):
        return read_json(blocks, name, in_pieces=request.values is not None)
    return read_delimited(blocks, name, request.options.separator, request.expect)


def _with_few_lines(block: bytes) -> list[bytes]:
    """Halve a block of very short lines, as often as it takes: a row costs far more memory than its text."""
    if block.count(b"\n") <= _TEXT_BLOCK_LINES:
        return [block]
    cut = block.find(b"\n", len(block) // 2, -1) + 1 or block.rfind(b"\n", 0, -1) + 1
    return _with_few_lines(block[:cut]) + _with_few_lines(block[cut:])


def _unpack(file: IO[bytes], magic: bytes, name: str) -> IO[bytes] | None:
    """The stream inside a compressed file or an archive of one file. None for any other, workbooks too."""
    for mark, module in _COMPRESSIONS.items():
        if magic.startswith(mark):
            return cast(IO[bytes], importlib.import_module(module).open(file, "rb"))
    if _ZSTD.match(magic):
        return _open_zstd(file)
    if not magic.startswith(_ZIP):
        return None
    import zipfile

    archive = zipfile.ZipFile(file)
    paths = [entry.filename for entry in archive.infolist() if not entry.is_dir()]
    if {"[Content_Types].xml", "content.xml"} & set(paths):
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
class _Rewound:
    """A stream that cannot seek, with its first bytes put back."""

    head: bytes
    rest: IO[bytes]

    def read(self, size: int) -> bytes:
        head, self.head = self.head, b""
        return head + self.rest.read(size)


@contextmanager
def _naming_faults(source: File) -> Iterator[None]:
    """Turn the libraries' errors into ones that say whether the file or the machine is at fault."""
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
        raise DataError(f"{source} {fault}") from None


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
