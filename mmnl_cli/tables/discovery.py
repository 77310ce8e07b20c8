"""From what the user names to the sources that are meant: folders, globs, Hive partitions and Delta tables.

pyarrow.dataset and `pl.scan_delta` would not do. A folder may mix formats, each error names its own file, and
a cluster's workers are given files.
"""

import functools
import json
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path, PurePath
from typing import Any
from urllib.parse import unquote, urlsplit

import polars as pl

from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.tables import locations
from mmnl_cli.tables.locations import absolute, canonical, file_size, is_folder, is_url, joined, matches
from mmnl_cli.tables.sources import STANDARD_INPUT, File, FrameSource, Source, TableInput, as_list, to_polars

_TABLE_SUFFIXES = {
    *(".parquet", ".pq", ".parq"),
    *(".arrow", ".arrows", ".ipc", ".feather"),
    *(".xlsx", ".xlsm", ".xls", ".ods"),
    *(".csv", ".tsv", ".tab", ".txt", ".json", ".jsonl", ".ndjson", ""),
    *(".gz", ".zst", ".zstd", ".bz2", ".xz", ".zip"),
}
_TABLE_NAME = re.compile(
    r"(part-([mr]-)?\d{5}|\d{6}_\d).*\.(c?\d+|snappy|deflate|lz[4o]|orc|avro)"  # of a job, even if unreadable
    r"|.*\.(csv|tsv|jsonl?|ndjson)[.-][\d-]+"  # of a rotated log
)
_DOCUMENTS = {"README", "LICENSE", "LICENCE"}
_MARKER = re.compile(  # the bookkeeping of Spark, Hadoop and Excel
    r"_SUCCESS|_temporary|_(common_|spark_)?metadata|_(started|committed)_.*|_delta_log|_change_data"
    r"|\.(spark|hive)-staging.*|.*\.crc|.*_\$folder\$|~\$.*"
)
_DATABRICKS_JOB = re.compile(r"part-\d+-tid-(\d+)-")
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

_exists = os.path.exists  # unlike Path's, it does not raise on a name that is too long


def expand(inputs: TableInput | Iterable[TableInput]) -> list[Source]:
    """List the sources that the inputs stand for. The files of a folder or a glob are in sorted order.

    Raises DataError for a path that names no table, and UsageError if there are no inputs.
    """
    listed = as_list(inputs)
    if not listed:
        raise UsageError("No input was given. Name a file, a folder, or - for standard input.")
    paths = [os.fspath(each) for each in listed if isinstance(each, str | Path)]
    if len(paths) == len(listed) > 1 and not any(map(is_url, paths)):
        return list(_expanded_by_shell(paths))
    sources: list[Source] = []
    for each in listed:
        if isinstance(each, Source):
            sources.append(each)
        elif isinstance(each, str | os.PathLike):
            name = os.fspath(each)
            files = _tables_in(name)
            sources += files if files[0].path == name or _is_delta(name) else _committed(files)
        else:
            sources.append(FrameSource(to_polars(each)))
    return sources


def reads_from(given: TableInput, target: str) -> bool:
    """Whether reading the input reads the file `target`, or would once that exists."""
    if not isinstance(given, str | os.PathLike):
        return False
    name = os.fspath(given)
    place = canonical(target)
    if _exists(place) and name == STANDARD_INPUT:
        with suppress(OSError):
            return os.path.samestat(os.fstat(0), Path(place).stat())
    if _exists(place):
        return any(_exists(path) and Path(place).samefile(path) for path in map(canonical, _files(name)))
    if is_url(place) and place in map(canonical, _files(name)):
        return True
    named = canonical(name)
    path = PurePath(place)
    if is_folder(name):
        return path.is_relative_to(named) and _is_table(path.relative_to(named))
    return named != place and path.match(named) and file_size(name) is None


def _expanded_by_shell(names: list[str]) -> list[File]:
    """Treat several paths as if a shell's * had listed them, and give what the quoted glob would."""
    paths = [Path(name).absolute() for name in names]
    common = os.path.commonpath(paths)
    kept = [name for name, path in zip(names, paths, strict=True) if not _is_marker(path.relative_to(common))]
    files = [file for name in kept or names for file in _tables_in(name)]
    partitions = [_hive_partition(file.path) for file in files]
    if any(partition != partitions[0] for partition in partitions):
        pairs = zip(files, partitions, strict=True)
        files = [replace(file, partition=partition | file.partition) for file, partition in pairs]
    return _committed(files)


def _tables_in(name: str) -> list[File]:
    """List the files that a name means. Raises DataError if there are none."""
    if files := _files(name):
        return files
    if is_folder(name):
        raise DataError(f"The folder {name} holds no tables (Parquet, CSV, JSON Lines, Arrow, xlsx).")
    raise locations.missing(name)


def _files(name: str) -> list[File]:
    """List the files that a name means: itself, the tables in a folder, or the matches of a glob."""
    if name == STANDARD_INPUT or file_size(name) is not None:
        return [File(name)]
    if _is_delta(name):
        return _delta_files(name)
    if is_folder(name):
        return [File(joined(name, path), _hive_partition(path)) for path in _tables_below(name)]
    return [File(path, _hive_partition(path)) for path in dict.fromkeys(_glob(name))]


def _tables_below(folder: str) -> list[str]:
    """List the paths of the tables in a folder and those below it, in sorted order."""
    return [path for path in locations.files_below(folder, _is_hidden) if _is_table(PurePath(path))]


def _glob(pattern: str) -> Iterator[str]:
    """Yield the files that a glob means, but for hidden ones. A folder that exists, like a[1], is literal."""
    root = next((folder for folder in _folders_around(pattern) if is_folder(folder)), "")
    if is_url(pattern) and not root:
        return
    for path, is_subfolder in matches(root, pattern.removeprefix(root).lstrip("/" + os.sep)).items():
        if not _is_skipped(PurePath(path)):
            name = joined(root, path)
            yield from [joined(name, each) for each in _tables_below(name)] if is_subfolder else [name]


def _folders_around(name: str) -> Iterator[str]:
    """Yield the folder that holds a file, and those above it, as far as its name goes."""
    while (folder := os.path.dirname(name)) not in ("", name) and not folder.endswith(":"):  # noqa: PTH120
        yield (name := folder)


def _is_table(path: PurePath) -> bool:
    """Whether a file would be read, going by its path within a folder."""
    has_table_name = path.suffix.lower() in _TABLE_SUFFIXES or bool(_TABLE_NAME.fullmatch(path.name))
    return has_table_name and not _is_skipped(path) and path.stem.upper() not in _DOCUMENTS


def _is_skipped(path: PurePath) -> bool:
    return any(map(_is_hidden, path.parts)) or _is_marker(path)


def _is_hidden(name: str) -> bool:
    return name.startswith((".", "_", "~$")) and "=" not in name and name != ".."


def _is_marker(path: PurePath) -> bool:
    return any(map(_MARKER.fullmatch, path.parts))


def _hive_partition(path: str) -> dict[str, str | None]:
    """Read the columns that Hive's layout keeps in folder names, such as store=12."""
    pairs = (part.split("=", 1) for part in PurePath(path).parent.parts if "=" in part)
    return {unquote(key): None if value == _HIVE_NULL else unquote(value) for key, value in pairs}


def _is_delta(folder: str) -> bool:
    return bool(folder) and is_folder(joined(folder, "_delta_log"))


def _committed(files: list[File]) -> list[File]:
    """Keep the files that the log of their Delta table, or of their Databricks job, still counts.

    The others would bring back every row that was ever deleted, overwritten, or written by a failed job.
    """
    is_delta = functools.cache(_is_delta_root)
    commit_test = functools.cache(_databricks_commit_test)

    @functools.cache
    def current_files(table: str) -> dict[str, File]:
        return {file.path: file for file in _delta_files(table)}

    kept = []
    for file in files:
        path = absolute(file.path)
        folder, name = os.path.split(path)
        may_belong = name.endswith(".parquet") or name.startswith("deletion_vector_")
        if may_belong and (table := next(filter(is_delta, _folders_around(path)), None)):
            if current := current_files(table).get(path):
                kept.append(replace(current, path=file.path))
        elif not _DATABRICKS_JOB.match(name) or commit_test(folder)(name):
            kept.append(file)
    if not kept:
        raise DataError(
            f"{files[0]} is no part of its table's current version: it was removed, or never committed. Name "
            "the table, or run its job again."
        )
    return kept


def _databricks_commit_test(folder: str) -> Callable[[str], bool]:
    """Read the markers of Databricks' jobs in a folder, and give a test of a part's name.

    A part passes if it is committed, or older than all markers, and has not been overwritten.
    """
    jobs, added, removed = set[str](), set[str](), set[str]()
    for marker in matches(folder, "_*ed_*"):
        kind, _, job = marker.rpartition("_")
        if kind in ("_started", "_committed"):
            jobs.add(job)
        if kind == "_committed":
            with File(joined(folder, marker)).open() as file:
                try:
                    changes = json.load(file)
                except ValueError:
                    raise DataError(f"{joined(folder, marker)} is damaged. Run its job again.") from None
            added.update(changes.get("added", ()))
            removed.update(changes.get("removed", ()))

    def is_committed(part: str) -> bool:
        return part not in removed and (part in added or jobs.isdisjoint(_DATABRICKS_JOB.findall(part)))

    return is_committed


def _is_delta_root(folder: str) -> bool:
    """Whether a folder above some Parquet file is a Delta table. Raises DataError for Hudi or Iceberg."""
    parent, name = os.path.split(folder)
    if is_folder(joined(folder, ".hoodie")):
        raise DataError(f"{folder} is a Hudi table, which is not supported. {_EXPORT}")
    is_beside_metadata = name == "data" and not parent.endswith(":") and is_folder(joined(parent, "metadata"))
    if is_beside_metadata and matches(parent, "metadata/*.metadata.json"):
        raise DataError(f"{parent} is an Iceberg table, which is not supported. {_EXPORT}")
    return _is_delta(folder)


def _delta_files(folder: str) -> list[File]:
    """List the files of a Delta table's current version, oldest first. Raises DataError if it has none."""
    try:
        import deltalake
    except ImportError:
        raise DataError(
            f"{folder} is a Delta table, which needs the package deltalake. In mmnl's folder, run: "
            "pip install '.[delta]'"
        ) from None
    try:
        table = deltalake.DeltaTable(folder if is_url(folder) else canonical(folder))
        deleted = _deleted_rows(table, folder) if "deletionVectors" in _reader_features(table, folder) else {}
        actions = pl.DataFrame(table.get_add_actions())  # flattened, it fails on a file with no vector
    except (deltalake.exceptions.DeltaError, OSError) as error:
        cause = locations.first_line(error)
        raise DataError(f"{folder} is a Delta table that cannot be read ({cause}). {_EXPORT}") from None
    if actions.is_empty():
        raise DataError(f"{folder} is a Delta table with no rows. Check the step that wrote it.")
    columns = [each.name for each in table.schema().fields]  # an older file lacks those added since
    files = []
    for action in actions.sort("modification_time", "path").iter_rows(named=True):
        path = _delta_path(folder, action["path"])
        values = {column: (action.get("partition") or {}).get(column) for column in columns}
        partition = {column: None if value is None else str(value) for column, value in values.items()}
        files.append(File(path, partition, deleted=deleted.pop(canonical(path), None)))
    if deleted:
        raise DataError(f"{folder} is a Delta table with deletion vectors for unknown files. {_EXPORT}")
    return files


def _reader_features(table: Any, folder: str) -> set[str]:
    """List what a Delta table asks of its readers. Raises DataError if that is too much."""
    if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
        raise DataError(f"{folder} is a Delta table with column mapping, which is not supported. {_EXPORT}")
    features = set(table.protocol().reader_features or ())
    if unknown := sorted(features - _DELTA_FEATURES):
        raise DataError(f"{folder} is a Delta table with {unknown[0]}, which is not supported. {_EXPORT}")
    return features


def _deleted_rows(table: Any, folder: str) -> dict[str, pl.Series]:
    vectors = pl.DataFrame(table.deletion_vectors())
    return {
        canonical(_delta_path(folder, address)): (~kept).arg_true().cast(pl.Int64)
        for address, kept in zip(vectors["filepath"], vectors["selection_vector"], strict=True)
    }


def _delta_path(folder: str, address: str) -> str:
    """Give the file that a Delta log names, by a URL or relative to its table."""
    path = unquote(urlsplit(address).path if address.startswith("file:") else address)
    return path if is_url(path) else joined(folder, path)
