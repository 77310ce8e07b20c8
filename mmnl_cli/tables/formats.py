"""Recognising a file's format from its bytes, under any compression."""

import importlib
import itertools
import shutil
import tempfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import IO, cast

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.tables.columnar import read_arrow, read_parquet
from mmnl_cli.tables.delimited import read_delimited
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.json_rows import is_json, read_json
from mmnl_cli.tables.options import TableOptions
from mmnl_cli.tables.sources import File
from mmnl_cli.tables.table import Part
from mmnl_cli.tables.text import utf8_blocks

_PARQUET, _ARROW_FILE, _ARROW_STREAM = b"PAR1", b"ARROW1", b"\xff\xff\xff\xff"
_ZIP, _OLD_EXCEL, _ZSTD = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x28\xb5\x2f\xfd"
_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"\xfd7zXZ\x00": "lzma"} | {
    b"BZh%d1AY" % n: "bz2" for n in range(1, 10)
}
_BINARY = (_PARQUET, _ARROW_FILE, _ARROW_STREAM, _ZIP, _OLD_EXCEL)
_TEXT_BLOCK_BYTES = 12 << 20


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
    with ExitStack() as stack:
        file = stack.enter_context(source.open())
        try:
            yield from _read(file, source, request, stack)
        except Exception as error:
            if not _is_damage(error):
                raise
            raise _damaged(source, error) from None
        except pl.exceptions.PanicException as error:
            raise _damaged(source, error) from None


def _read(file: IO[bytes], source: File, request: Request, stack: ExitStack) -> Iterator[Part]:
    name, magic = str(source), file.read(8)
    file.seek(0)
    if (inner := _unpack(file, magic, name)) is not None:
        stack.enter_context(inner)
        magic = inner.read(8)
        if not magic.startswith(_BINARY):
            yield from _read_text(_Rewound(magic, inner), name, request)
            return
        file = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        file.write(magic)
        shutil.copyfileobj(inner, file)
        file.seek(0)
    if magic.startswith(_PARQUET):
        yield from read_parquet(file, name, request.wanted, request.values, source.rows)
    elif magic.startswith((_ARROW_FILE, _ARROW_STREAM)):
        yield from read_arrow(file, stream=magic.startswith(_ARROW_STREAM))
    elif magic.startswith((_ZIP, _OLD_EXCEL)):
        from mmnl_cli.tables.workbook import read_workbook

        yield read_workbook(file.read(), name, request.options.sheet, request.expect)
    else:
        yield from _read_text(file, name, request)


def _read_text(stream: "IO[bytes] | _Rewound", name: str, request: Request) -> Iterator[Part]:
    blocks = utf8_blocks(stream.read, name, request.options.encoding, _TEXT_BLOCK_BYTES)
    head = next(blocks, b"")
    blocks = itertools.chain([head], blocks)
    if is_json(head):
        return read_json(blocks, name)
    return read_delimited(blocks, name, request.options.separator, request.expect)


def _unpack(file: IO[bytes], magic: bytes, name: str) -> IO[bytes] | None:
    """The stream inside a compressed file or an archive of one file. None for any other, workbooks too."""
    for mark, module in _COMPRESSIONS.items():
        if magic.startswith(mark):
            return cast(IO[bytes], importlib.import_module(module).open(file, "rb"))
    if magic.startswith(_ZSTD):
        import pyarrow as pa

        return cast(IO[bytes], pa.CompressedInputStream(file, "zstd"))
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


@dataclass
class _Rewound:
    """A stream that cannot seek, with its first bytes put back."""

    head: bytes
    rest: IO[bytes]

    def read(self, size: int) -> bytes:
        head, self.head = self.head, b""
        return head + self.rest.read(size)


def _is_damage(error: Exception) -> bool:
    """Libraries are imported on demand, so their errors are known by the module that defines them."""
    library = type(error).__module__.split(".")[0] in ("pyarrow", "zipfile", "_lzma")
    damage = library or isinstance(error, OSError | EOFError | zlib.error | pl.exceptions.PolarsError)
    return damage and not isinstance(error, MemoryError)


def _damaged(source: File, error: BaseException) -> DataError:
    cause = str(error).partition("\n")[0]
    return DataError(f"{source} is damaged or was cut off ({cause}). Copy or export it again.")
