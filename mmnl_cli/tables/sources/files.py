"""From what the user names (a file, a folder, a glob, standard input) to the files that are meant."""

import functools
import io
import os
import select
import stat
import sys
import tempfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import BinaryIO, TypeAlias, cast

import polars as pl

from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.tables.sources import folders, lakes
from mmnl_cli.tables.sources.frames import FRAME_NAME, Frame, is_frame, not_a_table, to_polars

STANDARD_INPUT = "-"


@dataclass(frozen=True)
class File:
    """One file to read. It can be pickled, and used as a path."""

    path: str
    partition: dict[str, str | None] = field(default_factory=dict, hash=False)  # from key=value folders
    rows: range | None = None  # read only these, counted from 0; for Parquet files
    deleted: pl.Series | None = field(default=None, compare=False)  # rows that a Delta table has dropped

    def __fspath__(self) -> str:
        return self.path

    def __str__(self) -> str:
        return "standard input" if self.path == STANDARD_INPUT else self.path

    def open(self) -> BinaryIO:
        """Open the file at its start. The result can seek, even where the file is a pipe."""
        try:
            if self.path == STANDARD_INPUT or not stat.S_ISREG(Path(self.path).stat().st_mode):
                file = os.fdopen(os.dup(_spool(self.path).fileno()), "rb")
                file.seek(0)
                return file
            return Path(self.path).open("rb")
        except FileNotFoundError:
            raise DataError(f"{self} does not exist. Check the name and the current folder.") from None
        except OSError as error:
            raise DataError(f"Cannot read {self}: {error.strerror}.") from None


TableInput: TypeAlias = str | os.PathLike[str] | Frame


def expand(sources: TableInput | Iterable[TableInput]) -> list[File | pl.DataFrame]:
    """Replace each path by the files that it names, in sorted order, and each frame by a Polars DataFrame.

    Raises DataError for a path that names no table, and UsageError if there are no sources.
    """
    found: list[File | pl.DataFrame] = []
    listed = _without_markers(_checked_list(sources))
    are_many_paths = len(listed) > 1 and all(isinstance(source, str | Path) for source in listed)
    for source in listed:
        if isinstance(source, File):
            found.append(source)
        elif not isinstance(source, str | os.PathLike):
            found.append(to_polars(source))
        elif files := _files(os.fspath(source)):
            found.extend(files if are_many_paths else _still_live(files, os.fspath(source)))
        elif Path(source).is_dir():
            raise DataError(f"The folder {source} holds no tables (Parquet, CSV, JSON Lines, Arrow, xlsx).")
        else:
            raise DataError(f"{source} does not exist. Check the name and the current folder.")
    if not found:
        raise UsageError("No input was given. Name a file, a folder, or - for standard input.")
    if are_many_paths:
        return list(_as_one_table(cast(list[File], found)))
    return found


def as_list(sources: TableInput | Iterable[TableInput]) -> list[TableInput]:
    """One source, or several, as a list of paths and Polars DataFrames.

    Other frames are read here. A stream can be read only once, so pass on the result and not the argument.
    Raises UsageError for anything that is no table, and DataError for a frame that cannot be read.
    """
    return [
        source if isinstance(source, str | os.PathLike) else to_polars(source)
        for source in _checked_list(sources)
    ]


def describe(sources: TableInput | Iterable[TableInput]) -> str:
    """What a message should call the sources, without reading any."""
    names = [
        str(File(os.fspath(source))) if isinstance(source, str | os.PathLike) else FRAME_NAME
        for source in _checked_list(sources)
    ]
    if len(names) <= 2:
        return " and ".join(names)
    return f"{names[0]} and {len(names) - 1} other files"


def read_bytes(path: str | os.PathLike[str]) -> tuple[bytes, str]:
    """The whole content of one file, and its name for messages."""
    source = File(os.fspath(path))
    with source.open() as file:
        return file.read(), str(source)


def reads_from(source: TableInput, target: Path) -> bool:
    """Whether reading the source reads the file `target`, or would once that exists."""
    if not isinstance(source, str | os.PathLike):
        return False
    name = os.fspath(source)
    if not target.exists():
        named = Path(name).resolve()
        if named.is_dir():
            return target.is_relative_to(named) and folders.is_table(target.relative_to(named))
        is_pattern = not named.exists() and named != target
        return is_pattern and target.match(str(named))
    if name == STANDARD_INPUT:
        try:
            return os.path.samestat(os.fstat(0), target.stat())
        except OSError:
            return False
    return any(Path(file).exists() and target.samefile(file) for file in _files(name))


def _checked_list(sources: TableInput | Iterable[TableInput]) -> list[TableInput]:
    """List the sources without reading any. Raises UsageError for anything that is no table."""
    if isinstance(sources, str | os.PathLike) or is_frame(sources):
        return [sources]
    # Going through these would take keys, bytes or lines for the names of files.
    if isinstance(sources, Mapping | bytes | io.IOBase) or not isinstance(sources, Iterable):
        raise not_a_table(sources)
    listed = list(sources)
    for source in listed:
        if not (isinstance(source, str | os.PathLike) or is_frame(source)):
            raise not_a_table(source)
    return listed


def _without_markers(sources: list[TableInput]) -> list[TableInput]:
    """Drop what a shell's * finds beside a job's output, such as _SUCCESS."""
    paths = [Path(source).absolute() for source in sources if isinstance(source, str | Path)]
    if len(paths) < max(len(sources), 2):
        return sources
    common = os.path.commonpath(paths)
    named = zip(sources, paths, strict=True)
    return [source for source, path in named if not folders.is_marker(path.relative_to(common))] or sources


def _as_one_table(files: list[File]) -> list[File]:
    """Treat files that a shell's * listed as if the glob had been quoted."""
    partitions = [folders.partition(Path(file.path)) for file in files]
    if any(partition != partitions[0] for partition in partitions):
        pairs = zip(files, partitions, strict=True)
        files = [replace(file, partition=partition | file.partition) for file, partition in pairs]
    return _still_live(files)


def _files(name: str) -> list[File]:
    """List the files that a name means: itself, the tables in a folder, or the matches of a glob."""
    if name == STANDARD_INPUT:
        return [File(name)]
    # Unlike Path's, these tests do not raise on a name that is too long, nor take "" for ".".
    if os.path.isdir(name):  # noqa: PTH112
        if lakes.is_delta(Path(name)):
            return _delta_files(Path(name))
        paths = list(folders.walk(Path(name)))
        return [File(str(path), folders.partition(path.relative_to(name))) for path in paths]
    if os.path.exists(name):  # noqa: PTH110
        return [File(name)]
    paths = []
    for match in folders.matches(name):
        paths.extend(folders.walk(match) if match.is_dir() else [match])
    return [File(str(path), folders.partition(path)) for path in dict.fromkeys(paths)]


def _delta_files(table: Path) -> list[File]:
    return [File(str(live.path), live.columns, deleted=live.deleted) for live in lakes.live_files(table)]


def _still_live(files: list[File], name: str = "") -> list[File]:
    """Of the files that belong to a Delta table, keep those of its current version.

    If they came from one `name`, and that is a file or the table itself, they are kept as they are.
    """
    if name and (files[0].path == name or (os.path.isdir(name) and lakes.is_delta(Path(name)))):  # noqa: PTH112
        return files
    table_around = functools.cache(lakes.table_around)

    @functools.cache
    def live_in(table: Path) -> dict[Path, File]:
        return {Path(file.path): file for file in _delta_files(table)}

    kept = []
    for file in files:
        path = Path(os.path.abspath(file.path))  # noqa: PTH100
        is_vector = path.name.startswith("deletion_vector_")
        table = table_around(path.parent) if path.suffix == ".parquet" or is_vector else None
        if table is None:
            kept.append(file)
        elif live := live_in(table).get(path):
            kept.append(replace(live, path=file.path))
    if files and not kept:
        raise DataError(
            f"{files[0]} lies in a Delta table, but is no part of its current version. Name the table."
        )
    return kept


@functools.cache
def _spool(path: str) -> BinaryIO:
    """Copy a stream, which can be read only once, to a nameless file that ends with the process."""
    if path == STANDARD_INPUT and (sys.stdin is None or sys.stdin.isatty()):
        raise UsageError("- means standard input, but nothing is piped in. Pipe a file in, or name it.")
    spool = tempfile.TemporaryFile()  # noqa: SIM115
    with sys.stdin.buffer if path == STANDARD_INPUT else Path(path).open("rb") as stream:
        for chunk in iter(lambda: _read_some(cast(io.BufferedReader, stream)), b""):
            spool.write(chunk)
    spool.flush()
    return cast(BinaryIO, spool)


def _read_some(stream: io.BufferedReader) -> bytes:
    """Wait in short spells: a blocked read would sleep through a signal that came just before it."""
    with suppress(OSError, ValueError):  # not every stream can be watched
        while not select.select([stream], [], [], 0.1)[0]:
            pass
    return stream.read1(1 << 20)
