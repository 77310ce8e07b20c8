"""Table formats that keep Parquet files in a folder, with a log of which of them still count.

Reading such a folder as plain files would bring back every row that was ever deleted or overwritten.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import polars as pl

from mmnl_cli.errors import DataError

# What a Delta table may ask of its readers, and still be read file by file.
_KNOWN_FEATURES = {
    "columnMapping",  # as long as it is switched off
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
}
_EXPORT = "Export the table as Parquet or CSV."


@dataclass(frozen=True)
class LiveFile:
    """A file of a Delta table's current version."""

    path: Path
    columns: dict[str, str | None]  # what to take for each column of the table, if the file lacks it
    deleted: pl.Series | None  # the rows that no longer count, from 0


def is_delta(folder: Path) -> bool:
    """Whether the folder is the top of a Delta table."""
    return (folder / "_delta_log").is_dir()


def table_around(folder: Path) -> Path | None:
    """The Delta table within which the folder lies, or None.

    Raises DataError if it belongs to a table of another such format.
    """
    for candidate in (folder, *folder.parents):
        if is_delta(candidate):
            return candidate
        if (candidate / ".hoodie").is_dir():
            raise DataError(f"{candidate} is a Hudi table, which is not supported. {_EXPORT}")
        is_data = candidate / "data" in (folder, *folder.parents)
        if is_data and any((candidate / "metadata").glob("*.metadata.json")):
            raise DataError(f"{candidate} is an Iceberg table, which is not supported. {_EXPORT}")
    return None


def live_files(folder: Path) -> list[LiveFile]:
    """List the files of a Delta table, oldest first. Raises DataError if the table cannot be read."""
    try:
        import deltalake
    except ImportError:
        raise DataError(
            f"{folder} is a Delta table, which needs the package deltalake. Install it with: "
            "pip install 'mmnl-cli[delta]'"
        ) from None
    try:
        table = deltalake.DeltaTable(folder.resolve())
        features = _reader_features(table, folder)
        actions = pl.DataFrame(table.get_add_actions(flatten=True))
        deleted = _deleted_rows(table) if "deletionVectors" in features else {}
    except (deltalake.exceptions.DeltaError, OSError) as error:
        cause = str(error).partition("\n")[0]
        raise DataError(f"{folder} is a Delta table that cannot be read ({cause}). {_EXPORT}") from None
    if actions.is_empty():
        raise DataError(f"{folder} is a Delta table with no rows. Check the step that wrote it.")
    names = [field.name for field in table.schema().fields]
    files = []
    for action in actions.sort("modification_time", "path").iter_rows(named=True):
        path = folder / _local_path(action["path"])
        values = [action.get(f"partition.{name}") for name in names]
        columns = {
            name: None if value is None else str(value) for name, value in zip(names, values, strict=True)
        }
        files.append(LiveFile(path, columns, deleted.pop(path.resolve(), None)))
    if deleted:
        raise DataError(f"{folder} is a Delta table with deletion vectors for unknown files. {_EXPORT}")
    return files


def _reader_features(table: Any, folder: Path) -> set[str]:
    """What the table asks of its readers. Raises DataError if that is too much."""
    if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
        raise DataError(f"{folder} is a Delta table with column mapping, which is not supported. {_EXPORT}")
    features = set(table.protocol().reader_features or ())
    if unknown := sorted(features - _KNOWN_FEATURES):
        raise DataError(f"{folder} is a Delta table with {unknown[0]}, which is not supported. {_EXPORT}")
    return features


def _deleted_rows(table: Any) -> dict[Path, pl.Series]:
    vectors = pl.DataFrame(table.deletion_vectors())
    return {
        Path(_local_path(address)).resolve(): (~kept).arg_true()
        for address, kept in zip(vectors["filepath"], vectors["selection_vector"], strict=True)
    }


def _local_path(address: str) -> str:
    return unquote(urlsplit(address).path if address.startswith("file:") else address)
