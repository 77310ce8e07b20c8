"""Telling a sheet's header and data from its titles, blank rows and totals."""

import re
import statistics
from collections.abc import Collection, Sequence

import polars as pl

Row = Sequence[str | None]

_INVISIBLE = "\ufeff\u200b"
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?|summe:?|gesamt:?", re.IGNORECASE)


def name_key(name: str) -> str:
    """What is left of a column's name when case and spacing are ignored."""
    return re.sub(rf"[\s_\-{_INVISIBLE}]+", "", name).casefold()


def expected_names(row: Row, expect: Collection[str]) -> int:
    """How many of the expected column names the row holds."""
    return len({name_key(cell) for cell in row if cell} & set(map(name_key, expect)))


def find_header(rows: Sequence[Row], expect: Collection[str]) -> int | None:
    """The index of the header: the row with most of the expected names, or else the first full one."""
    filled = {index: count for index, row in enumerate(rows) if (count := _filled(row))}
    if not filled:
        return None
    usual = statistics.median_low(filled.values())
    # The column of row numbers that R and pandas write has no name.
    full = next(i for i, count in filled.items() if count + (count > 1 and not rows[i][0]) >= usual)
    names = {i: expected_names(rows[i], expect) for i in filled}
    # A lone name is weak evidence: it may be a title above the header, or a value below it.
    return max(filled, key=lambda i: (names[i] if i == full or names[i] > 1 else 0, i == full))


def column_names(header: Row, width: int) -> list[str]:
    """Distinct names. A repeat gets a trailing space, so that asking for the name finds both and fails."""
    names: dict[str, None] = {}
    for position in range(width):
        cell = header[position] if position < len(header) else None
        name = (cell or "").strip(_INVISIBLE).strip() or unnamed(position)
        while name in names:
            name += " "
        names[name] = None
    return list(names)


def unnamed(position: int) -> str:
    """The name given to a column that has none."""
    return f"(column {position + 1})"


def is_data(cells: pl.DataFrame, header: Row) -> pl.Series | None:
    """Which rows are neither blank nor a repeat of the header, as joined files have. None where all are."""
    columns = [pl.nth(i).str.strip_chars().fill_null("") for i in range(cells.width)]
    titles = [(cell or "").strip(_INVISIBLE).strip() for cell in header[: cells.width]]
    # One column is enough to clear nearly every file.
    first = columns[0].str.strip_chars_start(_INVISIBLE)
    if not cells.select(((first == "") | (first == titles[0])).any()).item():
        return None
    blank = pl.all_horizontal(column == "" for column in columns)
    repeat = pl.all_horizontal(a == b for a, b in zip([first, *columns[1:]], titles, strict=False))
    return cells.select(~(blank | repeat)).to_series()


def is_total(row: Row) -> bool:
    """Whether the row is a report's last line: the word Total among numbers and empty cells."""
    words = [cell.strip() for cell in row if cell and re.search(r"[^\W\d_]", cell)]
    return len(words) == 1 and _filled(row) < len(row) and _TOTAL.fullmatch(words[0]) is not None


def _filled(row: Row) -> int:
    return sum(bool(cell and cell.strip()) for cell in row)
