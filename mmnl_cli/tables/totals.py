"""Finding the lines of totals in a report, which would otherwise pass for a large sale."""

import math
import re

import polars as pl

from mmnl_cli.tables.header import Row
from mmnl_cli.tables.scalar_cells import BadCell, parse_numbers

_WORD = (
    r"(?:(?:grand|overall|net|report|sub)[ -]?)?totals?|sum|(?:gesamt|zwischen)?summe|gesamt(?:ergebnis)?"
    r"|insgesamt|totaal|totale|totalt|summa|suma|razem|(?:sous-)?total (?:général|general|geral)"
    r"|итого|всего|合計|合计|総計|总计|總計|합계"
)
_LABEL = re.compile(rf"(?i)[\s*=-]*(?:{_WORD})(?:\s*\(.*\))?[\s:*=-]*")
_STARTS_LABEL = rf"(?i)^(?:sub|grand|net)?[\s-]*(?:{_WORD})\b[\s:]*(?:\(.*\)|(?:for|of)\b.*)?$"
_WITHIN_LABEL = rf"(?i)^\W*(?:{_WORD})\b|\b(?:{_WORD})\W*$"  # Total for March, or York Total
_ROW_COUNT = re.compile(r"\(\d+ rows?( affected)?\)|\d+ rows? selected\.")  # from a database's console
_AMOUNT = re.compile(r"\W*(?:[^\W\d]{1,3}\W+)?\d[\d\W]*(?:\s[^\W\d]+\W*)?|\W*")  # 12, USD 12, 12 items, -
_MAX_FOOTNOTES = 5
_MAX_LABEL_BYTES = 60


def is_total_label(text: pl.Series) -> pl.Series:
    """Mark the cells that are a word such as Total, or a phrase such as Total for March."""
    return text.str.contains(_STARTS_LABEL).fill_null(False)


def is_total(row: Row) -> bool:
    """Say whether the row is the word Total, or the like, among numbers and empty cells."""
    words = _words(row)
    has_gap = not all(cell and cell.strip() for cell in row)
    return has_gap and len(words) == 1 and _LABEL.fullmatch(words.pop()) is not None


def find_totals(cells: pl.DataFrame, *, continued: bool) -> list[int]:
    """Find the rows of text cells that are totals or subtotals, or notes below the last total.

    An item may be called Total too, so anything but a plain last line has to add up. `continued` says that
    the table began before these rows, so that their sums fall short.
    """
    last = len(cells) - 1
    if _ROW_COUNT.fullmatch("".join(filter(None, cells.row(last))).strip()):
        return [last]
    end = last
    while end > max(last - _MAX_FOOTNOTES, 0) and _is_note(cells.row(end)):
        end -= 1
    found = []
    if is_total(cells.row(end)) or _is_last_total(cells, end, continued):
        found = list(range(end, last + 1))
    if found or not continued:
        body = cells[:end] if found or not _words(cells.row(end)) else cells
        found += _subtotals(body, has_total=bool(found))
    if found and end not in found and _is_last_total(_without(cells[: end + 1], found), -1, continued):
        found += range(end, last + 1)
    return sorted(set(found))


def _words(row: Row) -> set[str]:
    """Give the row's cells that are neither empty nor amounts."""
    return {cell.strip() for cell in row if cell and not _AMOUNT.fullmatch(cell)}


def _is_note(row: Row) -> bool:
    filled = [cell for cell in row if cell and cell.strip()]
    return len(row) > 1 and len(filled) == 1 and bool(_words(row)) and not is_total(row)


def _without(cells: pl.DataFrame, rows: list[int]) -> pl.DataFrame:
    return cells.filter(~pl.int_range(pl.len()).is_in(rows))


def _is_last_total(cells: pl.DataFrame, index: int, continued: bool) -> bool:
    """Say whether a row sums up those above it, and has a label or lacks what they all have."""
    row = cells.row(index)
    above = cells[:index]
    words = pl.Series(list(_words(row)), dtype=pl.String)
    if len(above) < 2 or not words.str.contains(_WITHIN_LABEL).all():
        return False
    gaps = _gaps(row, above)
    if words.is_empty():  # ids may be numbers too, and small ones add up by chance
        stands_out = gaps >= 2 or (gaps == 1 and not row[0] and _words(above.row(-1)) != set())
    else:
        stands_out = gaps >= 1 or _LABEL.fullmatch(words[0]) is not None
    return stands_out and any(_sums_match(row, above, at_least=continued and gaps >= 2))


def _subtotals(cells: pl.DataFrame, *, has_total: bool) -> list[int]:
    """Find the labelled rows that sum up the rows since the last such, or at the top, all the others."""
    short = (
        pl.when(pl.nth(i).str.len_bytes() <= _MAX_LABEL_BYTES).then(pl.nth(i)) for i in range(cells.width)
    )
    labelled = cells.select(pl.any_horizontal(text.str.contains(_WITHIN_LABEL) for text in short)).to_series()
    labelled = labelled.fill_null(False)
    if not labelled.any():
        return []
    others = cells.filter(~labelled)
    gaps = [cells[column.name].is_null() for column in others if not column.has_nulls()]
    if not gaps:
        return []
    found = []
    start = 0
    for index in (labelled & pl.select(pl.any_horizontal(gaps)).to_series()).arg_true():
        row = cells.row(index)
        is_plain = has_total or is_total(row)  # unlike a sale of Total Care, in which one number may add up
        groups = [group for group in (cells[start:index], others) if len(group) > (0 if is_plain else 1)]
        checks = (_sums_match(row, group) for group in groups)
        if not any(any(matches) and (is_plain or all(matches)) for matches in checks):
            break
        found.append(index)
        start = index + 1
    return found


def _gaps(row: Row, others: pl.DataFrame) -> int:
    """Count the row's empty cells in columns that the other rows all fill."""
    return sum(not cell and not column.has_nulls() for cell, column in zip(row, others, strict=True))


def _sums_match(row: Row, rows: pl.DataFrame, *, at_least: bool = False) -> list[bool]:
    """Say for each of the row's numbers whether it is the sum of its column in `rows`."""
    matches = []
    for cell, column in zip(row, rows, strict=True):
        if not cell or not _AMOUNT.fullmatch(cell):
            continue
        try:
            numbers, _ = parse_numbers(column.extend_constant(cell, 1), None)
        except BadCell:
            continue
        if stated := numbers[-1]:
            total = float(numbers[:-1].sum())
            matches.append(math.isclose(stated, total, abs_tol=0.011) or (at_least and stated > total > 0))
    return matches
