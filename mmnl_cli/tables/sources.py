"""From what the user names (a file, a folder, a glob, standard input) to the files that are meant."""

import functools
import glob
import io
import os
import select
import stat
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO, TypeAlias, cast
from urllib.parse import unquote

import polars as pl

from mmnl_cli.errors import DataError, UsageError

STANDARD_INPUT = "-"

_TABLE_SUFFIXES = {".parquet", ".pq", ".parq", ".csv", ".tsv", ".tab", ".txt", ".json", ".jsonl", ".ndjson"}
_TABLE_SUFFIXES |= {".arrow", ".arrows", ".ipc", ".feather", ".xlsx", ".xlsm", ".xls", ".ods"}
_TABLE_SUFFIXES |= {".gz", ".zst", ".zstd", ".bz2", ".xz", ".zip", ""}
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class File:
    """One file to read. It can be pickled, and used as a path."""

    path: str
    partition: dict[str, str | None] = field(default_factory=dict, hash=False)  # from key=value folders
    rows: range | None = None  # read only these, counted from 0; for Parquet files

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


Source: TypeAlias = str | os.PathLike[str] | pl.DataFrame


def expand(sources: Source | Iterable[Source]) -> list[File | pl.DataFrame]:
    """The files of each source in turn, those of a folder or glob sorted. Frames pass through."""
    found: list[File | pl.DataFrame] = []
    for source in as_list(sources):
        if isinstance(source, File | pl.DataFrame):
            found.append(source)
        elif files := _files(os.fspath(source)):
            found.extend(files)
        elif Path(source).is_dir():
            raise DataError(f"The folder {source} holds no tables (Parquet, CSV, JSON Lines, Arrow, xlsx).")
        else:
            raise DataError(f"{source} does not exist. Check the name and the current folder.")
    if not found:
        raise UsageError("No input was given. Name a file, a folder, or - for standard input.")
    return found


def as_list(sources: Source | Iterable[Source]) -> list[Source]:
    """Let one source stand for a list of one."""
    return [sources] if isinstance(sources, str | os.PathLike | pl.DataFrame) else list(sources)


def describe(sources: Source | Iterable[Source]) -> str:
    """What to call the sources in a message."""
    names = [
        "the data frame" if isinstance(source, pl.DataFrame) else str(File(os.fspath(source)))
        for source in as_list(sources)
    ]
    return " and ".join(names) if len(names) <= 2 else f"{names[0]} and {len(names) - 1} other files"


def read_bytes(path: str | os.PathLike[str]) -> tuple[bytes, str]:
    """The whole of one file, and its name for messages."""
    source = File(os.fspath(path))
    with source.open() as file:
        return file.read(), str(source)


def reads_from(source: Source, target: Path) -> bool:
    """Whether reading the source reads `target`, or would once it exists."""
    if isinstance(source, pl.DataFrame):
        return False
    name = os.fspath(source)
    if not target.exists():
        named = Path(name).resolve()
        if named.is_dir():
            return target.is_relative_to(named) and _is_table(target.relative_to(named))
        return not named.exists() and named != target and target.match(str(named))
    if name == STANDARD_INPUT:
        try:
            return os.path.samestat(os.fstat(0), target.stat())
        except OSError:
            return False
    return any(target.samefile(file) for file in _files(name))


def _files(name: str) -> list[File]:
    if name == STANDARD_INPUT or (name and os.path.exists(name) and not Path(name).is_dir()):  # noqa: PTH110
        return [File(name)]
    if name and os.path.isdir(name):  # noqa: PTH112
        return [File(str(path), _partition(path.relative_to(name))) for path in _walk(Path(name))]
    matches = [Path(match) for match in sorted(glob.glob(name, recursive=True))]  # noqa: PTH207
    paths = (path for match in matches for path in (_walk(match) if match.is_dir() else [match]))
    return [File(str(path), _partition(path)) for path in dict.fromkeys(paths) if not _is_hidden(path.name)]


def _walk(folder: Path) -> Iterator[Path]:
    for path in sorted(folder.iterdir()):
        if path.is_dir() and not _is_hidden(path.name):
            yield from _walk(path)
        elif path.is_file() and _is_table(Path(path.name)):
            yield path


def _is_table(path: Path) -> bool:
    about = path.stem.upper() in {"README", "LICENSE", "LICENCE"}
    return path.suffix.lower() in _TABLE_SUFFIXES and not about and not any(map(_is_hidden, path.parts))


def _is_hidden(name: str) -> bool:
    """Dot files, Spark's _SUCCESS and _temporary, and Excel's lock files."""
    return name.startswith((".", "_", "~$")) and "=" not in name


def _partition(path: Path) -> dict[str, str | None]:
    pairs = (part.split("=", 1) for part in path.parent.parts if "=" in part)
    return {unquote(key): None if value == _HIVE_NULL else unquote(value) for key, value in pairs}


@functools.cache
def _spool(path: str) -> BinaryIO:
    """Copy a stream, which can be read only once, to a nameless file that ends with the process."""
    if path == STANDARD_INPUT and (sys.stdin is None or sys.stdin.isatty()):
        raise UsageError("- means standard input, but nothing is piped in. Pipe a file in, or name it.")
    spool = tempfile.TemporaryFile()  # noqa: SIM115
    with sys.stdin.buffer if path == STANDARD_INPUT else Path(path).open("rb") as stream:
        while chunk := _read_some(cast(io.BufferedReader, stream)):
            spool.write(chunk)
    spool.flush()
    return cast(BinaryIO, spool)


def _read_some(stream: io.BufferedReader) -> bytes:
    """Wait in short spells: a blocked read would sleep through a signal that came just before it."""
    with suppress(OSError, ValueError):  # not every stream can be watched
        while not select.select([stream], [], [], 0.1)[0]:
            pass
    return stream.read1(1 << 20)
