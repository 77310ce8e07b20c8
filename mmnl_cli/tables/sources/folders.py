"""Which files a folder or a glob stands for, and what their writers leave beside them."""

import glob
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

from mmnl_cli.tables.sources.signatures import TABLE_SUFFIXES

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_MARKER = re.compile(
    r"_SUCCESS|_temporary|_(common_|spark_)?metadata|_(started|committed)_.*|_delta_log|_change_data"
    r"|\.(spark|hive)-staging.*|.*\.crc|.*_\$folder\$|~\$.*"
)
_PART = re.compile(r"part[-._]?([mr]-)?\d.*|\d{4,}_(part_)?\d+(\..*)?|data(_\d+)+\..*|.*\d{12}\..*")


def walk(folder: Path) -> Iterator[Path]:
    """Yield the tables in a folder and those below it, in sorted order."""
    for path in sorted(folder.iterdir()):
        if path.is_dir() and not _is_hidden(path.name):
            yield from walk(path)
        elif path.is_file() and is_table(Path(path.name)):
            yield path


def matches(pattern: str) -> list[Path]:
    """List what a glob matches, but for hidden names. A folder that exists, like sales[1], is literal."""
    parts = Path(pattern).parts
    if not parts:
        return []
    folders = (Path(*parts[:length]) for length in range(len(parts)))
    *_, root = itertools.takewhile(_is_folder, folders)
    rest = Path(pattern).relative_to(root) if root.parts else Path(pattern)
    found = map(Path, sorted(glob.glob(str(rest), root_dir=root, recursive=True)))  # noqa: PTH207
    return [root / path for path in found if not any(map(_is_hidden, path.parts)) and not is_marker(path)]


def is_table(path: Path) -> bool:
    """Whether a file would be read, going by its path within a folder."""
    is_document = path.stem.upper() in {"README", "LICENSE", "LICENCE"}
    is_hidden = any(map(_is_hidden, path.parts)) or is_marker(path)
    return path.suffix.lower() in TABLE_SUFFIXES and not is_document and not is_hidden


def is_marker(path: Path) -> bool:
    """Whether the path is, or leads through, the bookkeeping of Spark, Hadoop or Excel."""
    return any(map(_MARKER.fullmatch, path.parts))


def is_part(path: Path) -> bool:
    """Whether a file is one of those that a job's workers wrote, of which some may well be empty."""
    return bool(_PART.fullmatch(path.name)) or (path.parent / "_SUCCESS").exists()


def partition(path: Path) -> dict[str, str | None]:
    """Read the columns that Hive's layout keeps in folder names, such as store=12."""
    pairs = (part.split("=", 1) for part in path.parent.parts if "=" in part)
    return {unquote(key): None if value == _HIVE_NULL else unquote(value) for key, value in pairs}


def _is_folder(path: Path) -> bool:
    try:
        return path.is_dir()
    except OSError:  # the name is too long
        return False


def _is_hidden(name: str) -> bool:
    """Dot files, Spark's _SUCCESS and _temporary, and Excel's lock files."""
    return name.startswith((".", "_", "~$")) and "=" not in name and name != ".."
