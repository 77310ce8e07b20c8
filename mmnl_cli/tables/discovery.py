"""From what the user names to the sources that are meant: folders, globs, Hive partitions and Delta tables.

pyarrow.dataset and `pl.scan_delta` would not do. A folder may mix formats, each error names its own file, and
a cluster's workers are given files.
"""

import functools
import glob
import itertools
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import polars as pl

from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.tables.sources import STANDARD_INPUT, File, FrameSource, Source, TableInput, as_list, to_polars

_TABLE_SUFFIXES = {
    *(".parquet", ".pq", ".parq"),
    *(".arrow", ".arrows", ".ipc", ".feather"),
    *(".xlsx", ".xlsm", ".xls", ".ods"),
    *(".csv", ".tsv", ".tab", ".txt", ".json", ".jsonl", ".ndjson", ""),
    *(".gz", ".zst", ".zstd", ".bz2", ".xz", ".zip"),
}
_DOCUMENTS = {"README", "LICENSE", "LICENCE"}
_MARKER = re.compile(  # the bookkeeping of Spark, Hadoop and Excel
    r"_SUCCESS|_temporary|_(common_|spark_)?metadata|_(started|committed)_.*|_delta_log|_change_data"
    r"|\.(spark|hive)-staging.*|.*\.crc|.*_\$folder\$|~\$.*"
)
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
# What a Delta table may ask of its readers, and still be read file by file.
_DELTA_FEATURES = {
    "columnMapping",  # as long as it is switched off
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
}
_EXPORT = "Export the table as Parquet or CSV."

# Unlike Path's, these tests do not raise on a name that is too long, nor take "" for ".".
_is_folder = os.path.isdir
_exists = os.path.exists


def expand(inputs: TableInput | Iterable[TableInput]) -> list[Source]:
    """List the sources that the inputs stand for. The files of a folder or a glob are in sorted order.

    Raises DataError for a path that names no table, and UsageError if there are no inputs.
    """
    listed = as_list(inputs)
    if not listed:
        raise UsageError("No input was given. Name a file, a folder, or - for standard input.")
    paths = [os.fspath(each) for each in listed if isinstance(each, str | Path)]
    if len(paths) == len(listed) > 1:
        return list(_expanded_by_shell(paths))
    sources: list[Source] = []
    for each in listed:
        if isinstance(each, Source):
            sources.append(each)
        elif isinstance(each, str | os.PathLike):
            name = os.fspath(each)
            files = _tables_in(name)
            sources += files if files[0].path == name or _is_delta(name) else _in_current_version(files)
        else:
            sources.append(FrameSource(to_polars(each)))
    return sources


def reads_from(given: TableInput, target: Path) -> bool:
    """Whether reading the input reads the file `target`, or would once that exists."""
    if not isinstance(given, str | os.PathLike):
        return False
    name = os.fspath(given)
    if not target.exists():
        named = Path(name).resolve()
        if named.is_dir():
            return target.is_relative_to(named) and _is_table(target.relative_to(named))
        is_pattern = not named.exists() and named != target
        return is_pattern and target.match(str(named))
    if name == STANDARD_INPUT:
        try:
            return os.path.samestat(os.fstat(0), target.stat())
        except OSError:
            return False
    return any(_exists(file) and target.samefile(file) for file in _files(name))


def _expanded_by_shell(names: list[str]) -> list[File]:
    """Treat several paths as if a shell's * had listed them, and give what the quoted glob would."""
    paths = [Path(name).absolute() for name in names]
    common = os.path.commonpath(paths)
    kept = [name for name, path in zip(names, paths, strict=True) if not _is_marker(path.relative_to(common))]
    files = [file for name in kept or names for file in _tables_in(name)]
    partitions = [_hive_partition(Path(file.path)) for file in files]
    if any(partition != partitions[0] for partition in partitions):
        pairs = zip(files, partitions, strict=True)
        files = [replace(file, partition=partition | file.partition) for file, partition in pairs]
    return _in_current_version(files)


def _tables_in(name: str) -> list[File]:
    """List the files that a name means. Raises DataError if there are none."""
    if files := _files(name):
        return files
    if _is_folder(name):
        raise DataError(f"The folder {name} holds no tables (Parquet, CSV, JSON Lines, Arrow, xlsx).")
    raise DataError(f"{name} does not exist. Check the name and the current folder.")


def _files(name: str) -> list[File]:
    """List the files that a name means: itself, the tables in a folder, or the matches of a glob."""
    if name == STANDARD_INPUT or (_exists(name) and not _is_folder(name)):
        return [File(name)]
    if _is_delta(name):
        return _delta_files(Path(name))
    if _is_folder(name):
        return [File(str(path), _hive_partition(path.relative_to(name))) for path in _walk(Path(name))]
    paths = (path for match in _glob(name) for path in (_walk(match) if match.is_dir() else [match]))
    return [File(str(path), _hive_partition(path)) for path in dict.fromkeys(paths)]


def _walk(folder: Path) -> Iterator[Path]:
    """Yield the tables in a folder and those below it, in sorted order."""
    for path in sorted(folder.iterdir()):
        if path.is_dir() and not _is_hidden(Path(path.name)):
            yield from _walk(path)
        elif path.is_file() and _is_table(Path(path.name)):
            yield path


def _glob(pattern: str) -> list[Path]:
    """List what a glob matches, but for hidden names. A folder that exists, like sales[1], is literal."""
    if not pattern:
        return []
    *_, root = itertools.takewhile(_is_folder, reversed(Path(pattern).parents))
    found = glob.glob(str(Path(pattern).relative_to(root)), root_dir=root, recursive=True)  # noqa: PTH207
    return [root / path for path in map(Path, sorted(found)) if not _is_hidden(path) and not _is_marker(path)]


def _is_table(path: Path) -> bool:
    """Whether a file would be read, going by its path within a folder."""
    is_skipped = _is_hidden(path) or _is_marker(path) or path.stem.upper() in _DOCUMENTS
    return path.suffix.lower() in _TABLE_SUFFIXES and not is_skipped


def _is_hidden(path: Path) -> bool:
    return any(part.startswith((".", "_", "~$")) and "=" not in part and part != ".." for part in path.parts)


def _is_marker(path: Path) -> bool:
    return any(map(_MARKER.fullmatch, path.parts))


def _hive_partition(path: Path) -> dict[str, str | None]:
    """Read the columns that Hive's layout keeps in folder names, such as store=12."""
    pairs = (part.split("=", 1) for part in path.parent.parts if "=" in part)
    return {unquote(key): None if value == _HIVE_NULL else unquote(value) for key, value in pairs}


def _is_delta(folder: str | Path) -> bool:
    return _is_folder(folder) and _is_folder(Path(folder, "_delta_log"))


def _in_current_version(files: list[File]) -> list[File]:
    """Of the files that lie in a Delta table, keep those that its log still counts.

    The others would bring back every row that was ever deleted or overwritten.
    """
    table_around = functools.cache(_delta_table_around)

    @functools.cache
    def current_files(table: Path) -> dict[Path, File]:
        return {Path(file.path): file for file in _delta_files(table)}

    kept = []
    for file in files:
        path = Path(os.path.abspath(file.path))  # noqa: PTH100
        may_belong = path.suffix == ".parquet" or path.name.startswith("deletion_vector_")
        table = table_around(path.parent) if may_belong else None
        if table is None:
            kept.append(file)
        elif current := current_files(table).get(path):
            kept.append(replace(current, path=file.path))
    if not kept:
        raise DataError(
            f"{files[0]} lies in a Delta table, but is no part of its current version. Name the table."
        )
    return kept


def _delta_table_around(folder: Path) -> Path | None:
    """Find the Delta table within which a folder lies. Raises DataError for a Hudi or Iceberg table."""
    for candidate in (folder, *folder.parents):
        if _is_delta(candidate):
            return candidate
        if (candidate / ".hoodie").is_dir():
            raise DataError(f"{candidate} is a Hudi table, which is not supported. {_EXPORT}")
        if folder.is_relative_to(candidate / "data") and any(candidate.glob("metadata/*.metadata.json")):
            raise DataError(f"{candidate} is an Iceberg table, which is not supported. {_EXPORT}")
    return None


def _delta_files(folder: Path) -> list[File]:
    """List the files of a Delta table's current version, oldest first. Raises DataError if it has none."""
    try:
        import deltalake
    except ImportError:
        raise DataError(
            f"{folder} is a Delta table, which needs the package deltalake. Install it with: "
            "pip install 'mmnl-cli[delta]'"
        ) from None
    try:
        table = deltalake.DeltaTable(folder.resolve())
        deleted = _deleted_rows(table) if "deletionVectors" in _reader_features(table, folder) else {}
        actions = pl.DataFrame(table.get_add_actions(flatten=True))
    except (deltalake.exceptions.DeltaError, OSError) as error:
        cause = str(error).partition("\n")[0]
        raise DataError(f"{folder} is a Delta table that cannot be read ({cause}). {_EXPORT}") from None
    if actions.is_empty():
        raise DataError(f"{folder} is a Delta table with no rows. Check the step that wrote it.")
    columns = [field.name for field in table.schema().fields]  # an older file lacks those added since
    files = []
    for action in actions.sort("modification_time", "path").iter_rows(named=True):
        path = folder / _local_path(action["path"])
        values = {column: action.get(f"partition.{column}") for column in columns}
        partition = {column: None if value is None else str(value) for column, value in values.items()}
        files.append(File(str(path), partition, deleted=deleted.pop(path.resolve(), None)))
    if deleted:
        raise DataError(f"{folder} is a Delta table with deletion vectors for unknown files. {_EXPORT}")
    return files


def _reader_features(table: Any, folder: Path) -> set[str]:
    """List what a Delta table asks of its readers. Raises DataError if that is too much."""
    if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
        raise DataError(f"{folder} is a Delta table with column mapping, which is not supported. {_EXPORT}")
    features = set(table.protocol().reader_features or ())
    if unknown := sorted(features - _DELTA_FEATURES):
        raise DataError(f"{folder} is a Delta table with {unknown[0]}, which is not supported. {_EXPORT}")
    return features


def _deleted_rows(table: Any) -> dict[Path, pl.Series]:
    vectors = pl.DataFrame(table.deletion_vectors())
    return {
        Path(_local_path(address)).resolve(): (~kept).arg_true().cast(pl.Int64)
        for address, kept in zip(vectors["filepath"], vectors["selection_vector"], strict=True)
    }


def _local_path(address: str) -> str:
    return unquote(urlsplit(address).path if address.startswith("file:") else address)
