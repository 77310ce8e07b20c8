"""Column names: how they are compared, and how a header is told from titles, blank rows and data."""

import functools
import re
import statistics
from collections.abc import Collection, Iterable, Sequence

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.messages import counted
from mmnl_cli.tables.scalar_cells import MISSING_WORDS

Row = Sequence[str | None]

SAMPLE_ROWS = 60  # among which the header is sought

_INVISIBLE = "\ufeff\u200b"
_SPACING = re.compile(rf"[\s_\-{_INVISIBLE}]+")
_PATTERN = re.compile(r"\*|\^.*\$", re.DOTALL)
_NO_PATTERN = "\u200b"  # a space of no width, which `name_key` drops
_NUMBER_OR_DATE = re.compile(r"[\d\W]*\d[\d\WT]*")
_AMOUNT = re.compile(r"[^\d]{0,4}\d[\d\WTEe]*[^\d]{0,4}")  # 12, USD 12, 1e3, SKU12: not a heading
_ERROR_OR_FILLER = re.compile(r"#.*|[\s.?-]*")  # #REF!, ?, ---
_UNDERLINE = re.compile(r"\s*-+\s*")
_QUALTRICS_ID = re.compile(r"""\{\s*["']ImportId["']""")


def name_key(name: str) -> str:
    """Strip a column's name of case and spacing, which is how names are compared."""
    return _SPACING.sub("", name).casefold()


def path_starts(path: str, names: Iterable[str]) -> list[tuple[str, str]]:
    """List each name with which a path such as a.b.c starts, with the rest of the path.

    The longest come first, and among those the one that is spelled exactly.
    """
    steps = path.split(".")
    names = list(names)
    starts = []
    for length in range(len(steps), 0, -1):
        start = ".".join(steps[:length])
        matches = [name for name in names if name_key(name) == name_key(start)]
        matches.sort(key=start.__ne__)
        starts += [(name, ".".join(steps[length:])) for name in matches]
    return starts


@functools.lru_cache(16)  # every row that may be the header asks for the same
def expected_keys(*expect: str) -> frozenset[str]:
    """Give the keys of the expected names, and of the columns that they may be fields of."""
    paths = [name_key(name).split(".") for name in expect]
    return frozenset(".".join(steps[: length + 1]) for steps in paths for length in range(len(steps)))


def expected_names(row: Row, expect: Collection[str]) -> int:
    """Count the expected column names that the row holds."""
    return len({name_key(cell) for cell in row if cell} & expected_keys(*expect))


def find_header(rows: Sequence[Row], expect: Collection[str]) -> int | None:
    """Give the index of the header, or None if all rows are blank.

    The header is the row with most of the expected names, or else the first that is as full as most rows.
    """
    filled = {index: _filled(row) for index, row in enumerate(rows) if _filled(row)}
    if not filled:
        return None
    usual = statistics.median_low(filled.values())

    def is_full(index: int) -> bool:
        cells = filled[index]
        if cells > 1 and not rows[index][0]:  # R and pandas give their column of row numbers no name
            cells += 1
        return cells >= usual

    first_full = next(filter(is_full, filled))

    def score(index: int) -> tuple[int, bool]:
        names = expected_names(rows[index], expect)
        if names == 1 and index != first_full:  # a lone name may be a title above, or a value below
            names = 0
        return names, index == first_full

    return max(filled, key=score)


def repeats_names(row: Row, names: Sequence[str], table: str) -> bool:
    """Whether a table's first row is a header that says what --columns does.

    Raises DataError if it is a header that says something else.
    """
    cells = [name_key(cell) for cell in row if cell and cell.strip()]
    keys = [name_key(name) for name in names]
    if cells == keys:
        return True
    if len(set(cells) & set(keys)) >= max(2, len(keys) / 2):
        raise DataError(
            f"{table} has a header of its own, which differs from --columns: "
            f"{', '.join(map(_title, row))}. Leave --columns out."
        )
    return False


def wrong_count(names: Sequence[str], width: int, table: str) -> DataError:
    """Make the error for --columns with more or fewer names than the table has columns."""
    return DataError(
        f"{table} has {counted(width, 'column')}, but --columns gives {counted(len(names), 'name')}. "
        "Name every column, in order, even those that are not used."
    )


def column_names(header: Row, width: int) -> list[str]:
    """Make `width` distinct column names from a header.

    A repeated name gets a trailing space, so that asking for the name finds both columns and fails.
    """
    names: dict[str, None] = {}
    for position in range(width):
        cell = header[position] if position < len(header) else None
        name = literal(_title(cell)) or unnamed(position)
        while name in names:
            name += " "
        names[name] = None
    return list(names)


def literal(name: str) -> str:
    """Add an invisible mark to a name such as * or ^a$, so that Polars does not take it for a pattern."""
    return name + _NO_PATTERN if _PATTERN.fullmatch(name) else name


def original(name: str) -> str:
    """Undo `literal`."""
    bare = name.removesuffix(_NO_PATTERN)
    return bare if _PATTERN.fullmatch(bare) else name


def unnamed(position: int) -> str:
    """Name a column that has no heading. Positions count from 0."""
    return f"(column {position + 1})"


def blank_or_repeated(cells: pl.DataFrame, header: Row) -> pl.Series:
    """Give the indices of the rows that are blank, or repeat the header as in files that were joined."""
    columns = [pl.nth(i).str.strip_chars().fill_null("") for i in range(cells.width)]
    titles = [_title(cell) for cell in header[: cells.width]]
    first = columns[0].str.strip_chars_start(_INVISIBLE)
    if not cells.select(first.is_in(["", titles[0]]).any()).item():  # one column clears nearly every file
        return pl.Series(dtype=pl.UInt32)
    blank = pl.all_horizontal(column == "" for column in columns)
    titled = zip([first, *columns[1:]], titles, strict=False)
    repeat = pl.all_horizontal(column == title for column, title in titled)
    return cells.select(blank | repeat).to_series().arg_true()


def export_header_rows(rows: Sequence[Row]) -> int:
    """Count the first rows below a header that a known program adds to it.

    Qualtrics adds the questions and their ids, and a database's console adds dashes under each heading.
    """
    for index, row in enumerate(rows[:2]):
        if any(cell and _QUALTRICS_ID.match(cell) for cell in row):
            return index + 1
    return 1 if all(cell and _UNDERLINE.fullmatch(cell) for cell in rows[0]) else 0


def is_second_header(rows: Sequence[Row]) -> bool:
    """Whether the first row has no number, but labels in columns that are otherwise numbers.

    That is how a row of units or of questions differs from the data. One label is enough if it stands alone.
    """
    if len(rows) < 3 or any(cell and _AMOUNT.fullmatch(cell) for cell in rows[0]):
        return False
    labels = 0
    for top, *below in zip(*rows, strict=True):
        values = [cell for cell in below if cell]
        is_label = (
            top is not None and top.lower() not in MISSING_WORDS and not _ERROR_OR_FILLER.fullmatch(top)
        )
        has_numbers = bool(values) and all(map(_NUMBER_OR_DATE.fullmatch, values))
        labels += is_label and has_numbers
    return labels >= 2 or labels == _filled(rows[0]) == 1 < len(rows[0])


def _title(cell: str | None) -> str:
    return (cell or "").strip(_INVISIBLE).strip()


def _filled(row: Row) -> int:
    return sum(bool(cell and cell.strip()) for cell in row)
