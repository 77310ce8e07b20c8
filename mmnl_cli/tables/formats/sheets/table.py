"""Finding the table among a sheet's cells, and reporting the cells in it that have no usable value."""

import logging
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.messages import counted
from mmnl_cli.tables import header
from mmnl_cli.tables.formats.sheets.cells import Columns, fill_merged, header_rows, joined_header
from mmnl_cli.tables.formats.sheets.survey import Cell, Survey
from mmnl_cli.tables.table import Part
from mmnl_cli.tables.totals import is_total

logger = logging.getLogger(__name__)

_SAMPLE_ROWS = 60
_FAR_ROWS = 10  # a lone cell this far below the table is no row of it


@dataclass(frozen=True)
class SheetTable:
    """The rows below a sheet's header."""

    cells: pl.DataFrame
    lines: pl.Series  # each row's number on the sheet
    names: dict[int, str]  # of the columns, by their number on the sheet
    header_line: int


def below_header(columns: Columns, survey: Survey, expect: Collection[str]) -> SheetTable | None:
    """The table under the sheet's header, or None if all cells are blank."""
    index = header.find_header(_first_rows(columns), expect)
    if index is None:
        return None
    span = header_rows(index + 1, survey.merges)
    in_header = [merge for merge in survey.merges if merge.first.row - 1 in span]
    rows = _first_rows(fill_merged(columns, in_header) if len(span) > 1 else columns)
    names = rows[index] if len(span) == 1 else joined_header(rows[span.start : span.stop])
    return _body(columns, survey, names, span.stop)


def with_names(columns: Columns, survey: Survey, names: Sequence[str], place: str) -> SheetTable:
    """The table of a sheet whose columns --columns names. Empty columns within it count."""
    numbers = range(min(columns), max(columns) + 1)
    if len(numbers) != len(names):
        raise header.wrong_count(names, len(numbers), place)
    blank = columns[numbers[0]].clear(len(columns[numbers[0]]))
    columns = {number: columns.get(number, blank).alias(str(number)) for number in numbers}
    top = min(column.is_not_null().arg_max() or 0 for column in columns.values() if column.count())
    has_header = header.repeats_names([column[top] for column in columns.values()], names, place)
    return _body(columns, survey, names, top + 1 if has_header else 0)


def checked_part(
    table: SheetTable, survey: Survey, place: str, expect: Collection[str], wanted: list[str]
) -> Part:
    """The table's rows, without stray cells, and with a fault for each column that has an error cell.

    Formulas that failed or were never calculated come in as empty or 0, which could pass for no purchase, or
    for no revenue. Raises DataError for the latter kind in an expected column, and warns of it in another.
    """
    total_line = table.lines[-1] if len(table.lines) and is_total(table.cells.row(-1)) else None

    def in_table(cells: Iterable[Cell]) -> list[Cell]:
        below = (cell for cell in cells if cell.row > table.header_line and cell.row != total_line)
        return [cell for cell in below if table.names.get(cell.column) in wanted]

    def described(cells: list[Cell]) -> str:
        others = f" (and {counted(len(cells) - 1, 'other cell')})" if len(cells) > 1 else ""
        return f"{place}, cell {cells[0]}{others}: '{table.names[cells[0].column]}'"

    fault = "is a formula that was never calculated. Open the workbook in a spreadsheet program, and save it."
    uncalculated = in_table(survey.uncalculated)
    needed = {name for name in wanted if header.expected_names([name], expect)}
    fatal = [cell for cell in uncalculated if table.names[cell.column] in needed]
    if fatal:
        raise DataError(f"{described(fatal)} {fault}")
    if uncalculated:
        logger.warning("%s %s", described(uncalculated), fault)

    faults = {}
    errors = in_table(survey.errors)
    for number, name in table.names.items():
        if cells := [cell for cell in errors if cell.column == number]:
            faults[name] = f"{described(cells)} is {survey.errors[cells[0]]}. Mend it, or remove the row."
        elif cells := [cell for cell in uncalculated if cell.column == number]:
            faults[name] = f"{described(cells)} {fault}"

    is_stray = _stray_rows(table)
    places = [f"cell {cell}" for cell in survey.strays] + [f"row {n}" for n in table.lines.filter(is_stray)]
    if places:
        logger.warning("%s: left out what is outside the table, in %s.", place, ", ".join(places[:5]))
    return Part(table.cells.filter(~is_stray), table.lines.filter(~is_stray), untyped=True, faults=faults)


def _first_rows(columns: Columns) -> Sequence[header.Row]:
    return list(zip(*(column.head(_SAMPLE_ROWS) for column in columns.values()), strict=True))


def _body(columns: Columns, survey: Survey, titles: header.Row, header_line: int) -> SheetTable:
    width = len(columns)
    # A range as wide as the table is a heading or a note, and holds no values.
    merges = [
        merge for merge in survey.merges if merge.first.row > header_line and len(merge.columns) < width
    ]
    columns = fill_merged(columns, merges)
    names = dict(zip(columns, header.column_names(titles, width), strict=True))
    cells = pl.DataFrame([column.alias(names[number]) for number, column in columns.items()])[header_line:]
    lines = pl.int_range(header_line + 1, header_line + 1 + len(cells), eager=True)
    keep = header.is_data(cells, titles)
    if keep is not None:
        cells = cells.filter(keep)
        lines = lines.filter(keep)
    return SheetTable(cells, lines, names, header_line)


def _stray_rows(table: SheetTable) -> pl.Series:
    """Mark the rows that have nothing under a heading, and lone cells far below the others."""
    headed = [
        column for position, column in enumerate(table.cells) if column.name != header.unnamed(position)
    ]
    filled = pl.select(
        pl.sum_horizontal(column.is_not_null() for column in headed or table.cells)
    ).to_series()
    last_full_line = table.lines.filter(filled > 1).max()
    if last_full_line is None:
        return filled == 0
    return (filled == 0) | (table.lines - last_full_line > _FAR_ROWS)
