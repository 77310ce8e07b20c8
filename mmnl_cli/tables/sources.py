"""Sources of rows: files, URLs, pipes and frames. A `Source` has a name, and gives batches on demand.

A file's first bytes choose its reader, under any compression. Every reader takes its bytes from `File.open`.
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
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from typing import IO, Any, BinaryIO, NamedTuple, Protocol, TypeAlias, cast

import polars as pl
import pyarrow as pa
from xopen import xopen

from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.tables import arrow_files, locations
from mmnl_cli.tables.batches import RawBatch, ReadRequest
from mmnl_cli.tables.header import literal
from mmnl_cli.tables.text_files import read_text
from mmnl_cli.tables.workbooks import read_workbook

STANDARD_INPUT = "-"

_FRAME_NAME = "the data frame"
_HEAD_BYTES = 512  # enough to hold any signature
_COPIED_BYTES = 16 << 20
_ZIP = b"PK\x03\x04"
_WORKBOOK = (_ZIP, b"\xd0\xcf\x11\xe0")  # xlsx or ods, and xls
_WORKBOOK_MEMBERS = {"[Content_Types].xml", "content.xml"}
_ARROW = (arrow_files.ARROW_FILE_SIGNATURE, arrow_files.ARROW_STREAM_SIGNATURE)
_ZSTD_SKIPPABLE_FRAME = re.compile(rb"[\x50-\x5f]\x2a\x4d\x18")  # pzstd starts so, which xopen does not know
_TEXT_LIKE_BZIP2 = re.compile(rb"BZh(?![1-9]1AY)")  # xopen goes by the first three letters alone
_UNSUPPORTED = {
    rb"\x04\x22\x4d\x18": "compressed with LZ4",
    rb"\xff\x06\x00\x00sNaPpY": "compressed with Snappy",
    rb"\x1f\x9d": "compressed with `compress`",
    rb"7z\xbc\xaf\x27\x1c": "a 7z archive",
    rb"Rar!\x1a\x07": "a RAR archive",
    rb".{257}ustar(\x00|  \x00)": "a tar archive",
    rb"PARE.*\x00": "an encrypted Parquet file",
    rb"FEA1.*\x00": "a Feather file of version 1",
    rb"ORC.*\x00": "an ORC file",
    rb"Obj\x01": "an Avro file",
    rb"SQLite format 3\x00": "an SQLite database",
}
# The decompressors' errors have no common base, and which are in use depends on the platform.
_READING_LIBRARIES = re.compile(r"polars|pyarrow|.*(zip|zlib|lzma|zstd)")
_PART_FILE = re.compile(r"part[-._]?([mr]-)?\d.*|\d{4,}_(part_)?\d+(\..*)?|data(_\d+)+\..*|.*\d{12}\..*")


class Source(ABC):
    """Rows under a name, which can be read any number of times."""

    @property
    @abstractmethod
    def name(self) -> str:
        """What messages call the source."""

    @abstractmethod
    def batches(self, request: ReadRequest) -> Iterator[RawBatch]:
        """Yield the wanted columns, in order of rows. Raises DataError if the source cannot be read."""


class ArrowStream(Protocol):
    """A table that offers the Arrow PyCapsule interface, as those of pandas, PyArrow and DuckDB do."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


TableInput: TypeAlias = str | os.PathLike[str] | pl.DataFrame | pl.LazyFrame | ArrowStream | Source
"""What can be given as a table. A path or URL may name a file, a folder or a glob; - is standard input."""


@dataclass(frozen=True)
class FrameSource(Source):
    """A table in memory."""

    frame: pl.DataFrame

    @property
    def name(self) -> str:
        return _FRAME_NAME

    def batches(self, request: ReadRequest) -> Iterator[RawBatch]:
        request.refuse_columns(self.name, "a table in memory")
        yield _wanted_columns(RawBatch(self.frame, self.frame.columns), request)


@dataclass(frozen=True)
class File(Source):
    """One file, object or pipe. It can be pickled, and used as a path.

    Attributes:
        path: Its path or URL, or - for standard input.
        partition: The value of each column that the file may lack, from key=value folders or a Delta log.
        rows: The only rows to read, counted from 0. It is for Parquet files.
        deleted: The rows that a Delta table has deleted.
    """

    path: str
    partition: dict[str, str | None] = field(default_factory=dict, hash=False)
    rows: range | None = None
    deleted: pl.Series | None = field(default=None, compare=False)

    def __fspath__(self) -> str:
        return self.path

    def __str__(self) -> str:
        return self.name

    @property
    def name(self) -> str:
        return "standard input" if self.path == STANDARD_INPUT else self.path

    def open(self) -> BinaryIO:
        """Open the file at its start. The result can seek, even where the file is a pipe."""
        if locations.is_url(self.path):
            return locations.open_url(self.path)
        # By descriptor, because xopen would trust a name's suffix over the content.
        try:
            if self.path != STANDARD_INPUT and stat.S_ISREG(Path(self.path).stat().st_mode):
                return os.fdopen(os.open(self.path, os.O_RDONLY | getattr(os, "O_BINARY", 0)), "rb")
            with keeping_pipes():
                file = os.fdopen(os.dup(_spooled(self.path).fileno()), "rb")
        except FileNotFoundError:
            raise locations.missing(self.path) from None
        except OSError as error:
            raise DataError(f"Cannot read {self}: {error.strerror}.") from None
        file.seek(0)
        return file

    def batches(self, request: ReadRequest) -> Iterator[RawBatch]:
        is_empty = True
        start = self.rows.start if self.rows else 0
        for batch in self._read(request):
            is_empty = False
            stop = start + len(batch.frame)
            if self.deleted is not None:
                batch = batch.without(self.deleted.filter(self.deleted.is_between(start, stop - 1)) - start)
            start = stop
            yield self._with_partition(_wanted_columns(batch, request))
        if is_empty and not self._is_part_of_job():
            raise DataError(f"{self} is empty. Check the step that wrote it.")

    def _read(self, request: ReadRequest) -> Iterator[RawBatch]:
        """Decompress the file, and hand it to the reader of its format."""
        with self.open() as file, _naming_faults(self.name), ExitStack() as stack:
            is_small = file.seek(0, os.SEEK_END) <= _COPIED_BYTES
            file.seek(0)
            stream = stack.enter_context(_decompressed(file, self.name))
            head = _head(stream)
            is_parquet = head.startswith(arrow_files.PARQUET_SIGNATURE)
            is_read_in_ranges = is_parquet and not (is_small or request.whole)  # or one request is quicker
            needs_copy = stream is not file or (locations.is_url(self.path) and not is_read_in_ranges)
            if needs_copy and (is_parquet or head.startswith(_ARROW)):
                copy = stack.enter_context(tempfile.TemporaryFile())  # these formats need to seek
                shutil.copyfileobj(stream, copy, _COPIED_BYTES)
                copy.flush()
                stream = copy
            if is_parquet:
                yield from arrow_files.read_parquet(stream, self.name, request, self.rows)
            elif head.startswith(_ARROW):
                yield from arrow_files.read_arrow(stream, self.name, request)
            elif head.startswith(_WORKBOOK):
                yield from read_workbook(stream.read(), self.name, request)
            else:
                _refuse_unsupported(head, self.name)
                yield from read_text(stream, self.name, request)

    def _with_partition(self, batch: RawBatch) -> RawBatch:
        added = [key for key in self.partition if key not in batch.all_columns]
        columns = [pl.repeat(self.partition[key], len(batch.frame), eager=True).alias(key) for key in added]
        return replace(batch, frame=batch.frame.hstack(columns), all_columns=[*batch.all_columns, *added])

    def _is_part_of_job(self) -> bool:
        """Whether the file is one of those that a job's workers wrote, of which some may well be empty."""
        folder, name = os.path.split(self.path)
        marker = locations.joined(folder, "_SUCCESS")
        return bool(_PART_FILE.fullmatch(name)) or locations.file_size(marker) is not None


def count_parquet_rows(file: File) -> int:
    """Count a Parquet file's rows. Raises DataError if its footer cannot be read."""
    with file.open() as stream, _naming_faults(file.name):
        return arrow_files.parquet_length(stream, file.name)


def _wanted_columns(batch: RawBatch, request: ReadRequest) -> RawBatch:
    """Keep the columns that were asked for, under names and in types that Polars can work with."""
    columns = (batch.frame[name].alias(literal(name)) for name in request.wanted(batch.frame.columns))
    frame = pl.DataFrame([arrow_files.without_extension(column) for column in columns])
    return replace(batch, frame=frame, faults=batch.faults | arrow_files.unreadable_faults(frame))


def _head(stream: IO[bytes]) -> bytes:
    """Look at the first bytes, without consuming them."""
    return cast(io.BufferedReader, stream).peek(_HEAD_BYTES)[:_HEAD_BYTES]


def _decompressed(file: BinaryIO, name: str) -> IO[bytes]:
    """Open what is inside a compressed file or a zip archive of one file. Any other is returned as it is."""
    head = _head(file)
    if _TEXT_LIKE_BZIP2.match(head):
        return file
    if not head.startswith(_ZIP):
        return xopen(file, "rb", threads=0, format="zst" if _ZSTD_SKIPPABLE_FRAME.match(head) else None)
    archive = zipfile.ZipFile(file)
    paths = [entry.filename for entry in archive.infolist() if not entry.is_dir()]
    if _WORKBOOK_MEMBERS.intersection(paths):
        file.seek(0)
        return file
    members = [path for path in paths if not PurePosixPath(path).name.startswith(".")]
    if len(members) != 1:
        raise DataError(f"{name} holds {len(members)} files, not one. Unzip it, and name the file or folder.")
    try:
        return archive.open(members[0])
    except RuntimeError:
        raise DataError(f"{name} has a password, or an unusual compression. Unzip it first.") from None


def _refuse_unsupported(head: bytes, name: str) -> None:
    for signature, kind in _UNSUPPORTED.items():
        if re.match(signature, head, re.DOTALL):
            raise DataError(f"{name} is {kind}, which is not supported. Unpack it, or export CSV or Parquet.")


@contextmanager
def _naming_faults(name: str) -> Iterator[None]:
    """Turn a library's error into a DataError that says whether the file or the machine is at fault."""
    try:
        yield
    except (Exception, pl.exceptions.PanicException) as error:
        is_from_reading = isinstance(
            error, OSError | EOFError | UnicodeDecodeError | pl.exceptions.PanicException
        ) or _READING_LIBRARIES.match(type(error).__module__)
        if not is_from_reading or isinstance(error, MemoryError):
            raise
        cause = locations.first_line(error)
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            folder = tempfile.gettempdir()
            fault = f"cannot be unpacked in {folder} ({error.strerror}). Make room, or set TMPDIR."
        elif isinstance(error, NotImplementedError):
            fault = f"holds something that is not supported ({cause}). Export it as Parquet or CSV."
        else:
            fault = f"is damaged or was cut off ({cause}). Copy or export it again."
        raise DataError(f"{name} {fault}") from None


class _Pipe(NamedTuple):
    """What tells one pipe from another. A path does not: /dev/fd/63 is whichever was opened last."""

    path: str
    inode: int
    is_named: bool  # made by mkfifo, so that a later writer can fill it again


_copies: dict[_Pipe, IO[bytes]] = {}
_readers: list[None] = []  # one for each `keeping_pipes` that is open, on any thread


@contextmanager
def keeping_pipes() -> Iterator[None]:
    """Within the block, a named pipe gives the same rows whenever it is read. After it, it is read anew."""
    _readers.append(None)
    try:
        yield
    finally:
        _readers.pop()
        for pipe in [pipe for pipe in _copies if pipe.is_named and not _readers]:
            _copies.pop(pipe).close()


def _spooled(path: str) -> IO[bytes]:
    """Copy a pipe, which can be read only once, to a nameless file."""
    is_standard = path == STANDARD_INPUT
    if is_standard and (sys.stdin is None or sys.stdin.isatty()):
        raise UsageError("- means standard input, but nothing is piped in. Pipe a file in, or name it.")
    inode = (os.fstat(0) if is_standard else Path(path).stat()).st_ino
    pipe = _Pipe(path, inode, is_named=not is_standard and Path(path).resolve().exists())
    if pipe not in _copies:
        copy = tempfile.TemporaryFile()  # noqa: SIM115
        with nullcontext(sys.stdin.buffer) if is_standard else Path(path).open("rb") as stream:
            while chunk := _read_some(cast(io.BufferedReader, stream)):
                copy.write(chunk)
        copy.flush()
        _copies[pipe] = copy
    return _copies[pipe]


def _read_some(pipe: io.BufferedReader) -> bytes:
    """Wait for bytes in short spells: a blocked read would sleep through a signal that came just before."""
    with suppress(OSError, ValueError):  # not every stream can be watched
        while not select.select([pipe], [], [], 0.1)[0]:
            pass
    return pipe.read1(1 << 20)


def as_list(inputs: TableInput | Iterable[TableInput]) -> list[TableInput]:
    """List one input, or several, with every kind of frame read into a Polars DataFrame.

    An Arrow stream can be read only once, so pass on the result and not the argument. Raises UsageError for
    anything that is no table, and DataError for a frame that cannot be read.
    """
    return [
        each if isinstance(each, str | os.PathLike | Source) else to_polars(each) for each in _listed(inputs)
    ]


def describe(inputs: TableInput | Iterable[TableInput]) -> str:
    """Say what a message should call the inputs, without reading any."""
    names = [
        File(os.fspath(each)).name if isinstance(each, str | os.PathLike) else _FRAME_NAME
        for each in _listed(inputs)
    ]
    if len(names) <= 2:
        return " and ".join(names)
    return f"{names[0]} and {len(names) - 1} other files"


def _listed(inputs: Any) -> list[TableInput]:
    # Going through these would take keys, bytes or lines for the names of files.
    is_collection = isinstance(inputs, Iterable) and not isinstance(inputs, Mapping | bytes | io.IOBase)
    listed = list(inputs) if is_collection and not _is_input(inputs) else [inputs]
    for each in listed:
        if not _is_input(each):
            raise _not_a_table(each)
    return listed


def _is_input(value: object) -> bool:
    is_series = hasattr(type(value), "dtype")  # which offers a stream too, but is perhaps of file names
    is_stream = hasattr(type(value), "__arrow_c_stream__") and not is_series
    return is_stream or isinstance(value, str | os.PathLike | Source | pl.LazyFrame)


def to_polars(frame: pl.DataFrame | pl.LazyFrame | ArrowStream) -> pl.DataFrame:
    """Read all of a frame into a Polars DataFrame, which may use a stream up."""
    if isinstance(frame, pl.DataFrame):
        return frame
    if isinstance(frame, pl.LazyFrame):
        try:
            return frame.collect()
        except (pl.exceptions.PolarsError, OSError) as error:
            raise DataError(_cannot_read_frame(error, "Correct its query.")) from None
    pandas = sys.modules.get("pandas")  # whoever has a pandas frame has imported it
    is_pandas = pandas is not None and isinstance(frame, pandas.DataFrame)
    return arrow_files.arrow_to_frame(_from_pandas(frame) if is_pandas else _from_stream(frame), _FRAME_NAME)


def _from_stream(frame: ArrowStream) -> Any:
    try:
        reader = pa.RecordBatchReader.from_stream(frame)
    except pa.ArrowInvalid as error:
        if "Recursion" in str(error):
            raise DataError(_cannot_read_frame(error, "Leave out the deeply nested column.")) from None
        raise _not_a_table(frame) from None  # the stream is of one column's values
    try:
        return reader.read_all()
    except MemoryError:
        raise
    except (pa.ArrowException, OSError) as error:
        raise DataError(_cannot_read_frame(error, "Check the step that makes it.")) from None


def _from_pandas(frame: Any) -> Any:
    """Convert a pandas frame to an Arrow table, in which an index is a column only if it has a name.

    The frame's own stream would not do: it keeps a filtered frame's row numbers, and drops a named range.
    """
    columns = list(frame.items())
    for level, name in enumerate(frame.index.names):
        if name is not None and name not in frame.columns:
            columns.append((name, frame.index.get_level_values(level)))
    arrays = []
    for name, values in columns:
        try:
            arrays.append(pa.array(values, from_pandas=True))  # which takes NaN for a gap
        except (pa.ArrowInvalid, pa.ArrowTypeError, pa.ArrowNotImplementedError, OverflowError) as error:
            fault = _cannot_read_frame(error, f"Make the column '{name}' all text or all numbers.")
            arrays.append(arrow_files.unreadable(str(name), len(frame), fault).to_arrow())
    return pa.table(arrays, names=[str(name) for name, _ in columns])


def _cannot_read_frame(error: Exception, fix: str) -> str:
    return f"Cannot read {_FRAME_NAME} ({locations.first_line(error)}). {fix}"


def _not_a_table(value: object) -> UsageError:
    return UsageError(
        f"A value of type {type(value).__name__} is not a table. Give a path, a Polars DataFrame or "
        "LazyFrame, a frame that has __arrow_c_stream__ (pandas, PyArrow, DuckDB), or a list of these."
    )
