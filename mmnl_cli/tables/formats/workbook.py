"""One sheet of a spreadsheet workbook, every cell as text."""

import logging
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from xml.etree.ElementTree import ParseError

import fastexcel
import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.tables.formats.sheet_survey import Cell, Survey, Surveyor
from mmnl_cli.tables.header import (
    column_names,
    expected_names,
    find_header,
    is_data,
    is_total,
    repeats_names,
    wrong_count,
)
from mmnl_cli.tables.options import TableOptions
from mmnl_cli.tables.table import Part
from mmnl_cli.wording import counted

logger = logging.getLogger(__name__)

_SAMPLE_ROWS = 60
_MOST_EMPTY_CELLS = 30_000_000  # loading a sheet takes 32 bytes for each, and aborts if there is no room


@dataclass(frozen=True)
class _Sheet:
    part: Part
    names: dict[int, str]  # of the part's columns, by their number on the sheet
    header_line: int


def read_workbook(
    content: bytes,
    name: str,
    options: TableOptions,
    expect: Collection[str],
    wanted: Callable[[list[str]], list[str]],
) -> Part:
    """Read the named sheet, or else the only one that has the expected columns.

    Formulas without a value are reported if they are in the columns that `wanted` picks. Raises DataError
    if the workbook cannot be read, or it is not clear which sheet is meant.
    """
    sheet = options.sheet
    try:
        book = fastexcel.read_excel(content)
        surveys = _candidates(book.sheet_names, Surveyor(content), name, sheet)
        sprawling = [title for title, survey in surveys.items() if survey.empty > _MOST_EMPTY_CELLS]
        sheets = {}
        for title, survey in surveys.items():
            if title in sprawling:
                continue
            cells = _load(book, title, survey, named=bool(sheet))
            if not cells:
                continue
            if options.columns:
                sheets[title] = _with_names(cells, options.columns, f"{name}, sheet '{title}'")
            elif found := _below_header(cells, expect):
                sheets[title] = found
    except (fastexcel.FastExcelError, ParseError) as error:
        cause = str(error).splitlines()[0]
        raise DataError(
            f"{name} is not a readable workbook ({cause}). Save it again, with no password."
        ) from None
    merit = {title: expected_names(each.part.frame.columns, expect) for title, each in sheets.items()}
    for title in sprawling:
        fault = f"{name}: the sheet '{title}' reaches to {surveys[title].corner}, and is nearly all empty."
        if max(merit.values(), default=0) < 2:
            raise DataError(f"{fault} Delete the stray cells beyond its table.")
        logger.warning("%s It was passed over. Name the right one with --sheet.", fault)
    title = _best(merit, name)
    place = f"{name}, sheet '{title}'"
    chosen = sheets[title]
    _report_formulas(chosen, surveys[title], place, expect, wanted(chosen.part.frame.columns))
    return chosen.part


def _candidates(titles: list[str], surveyor: Surveyor, name: str, sheet: str | None) -> dict[str, Survey]:
    if sheet is None:
        return {title: surveyor.survey(title) for title in titles if title not in surveyor.hidden}
    named = [title for title in titles if title.casefold() == sheet.casefold()]
    if not named:
        raise DataError(f"{name} has no sheet '{sheet}'. Give --sheet one of: {', '.join(titles)}.")
    return {title: surveyor.survey(title) for title in named}


def _best(merit: dict[str, int], name: str) -> str:
    if not merit:
        raise DataError(f"{name} is empty. Check the step that wrote it.")
    best = [title for title in merit if merit[title] == max(merit.values())]
    if len(best) > 1:
        raise DataError(
            f"{name} has several sheets that could be meant: {', '.join(best)}. Choose with --sheet."
        )
    return best[0]


def _load(book: fastexcel.ExcelReader, title: str, survey: Survey, *, named: bool) -> dict[int, pl.Series]:
    """The columns that hold anything, by number. There are none if the sheet is hidden and not `named`."""
    sheet = book.load_sheet(title, header_row=None, skip_rows=0, dtypes="string")
    if sheet.visible != "visible" and not named:
        return {}
    cells = sheet.to_polars()
    numbers = {column.name: column.absolute_index for column in sheet.selected_columns}
    del sheet  # to free its memory before the sheet is loaded again
    if survey.has_many_decimals:
        exact = book.load_sheet(title, header_row=None, skip_rows=0, dtypes="float").to_polars()
        cells = cells.with_columns(map(_with_all_digits, cells, exact))
    return {numbers[column.name]: column for column in cells if column.null_count() < len(column)}


def _below_header(columns: dict[int, pl.Series], expect: Collection[str]) -> _Sheet | None:
    """The rows below the sheet's header. None if all are blank."""
    rows = pl.DataFrame(list(columns.values())).head(_SAMPLE_ROWS).rows()
    index = find_header(rows, expect)
    return None if index is None else _body(columns, rows[index], index + 1)


def _with_names(columns: dict[int, pl.Series], names: Sequence[str], place: str) -> _Sheet:
    """The rows of a sheet whose columns --columns names. Empty columns within the table count."""
    first = min(columns)
    width = max(columns) - first + 1
    if width != len(names):
        raise wrong_count(names, width, place)
    blank = columns[first].clear(len(columns[first]))
    columns = {
        number: columns.get(number, blank).alias(str(number)) for number in range(first, first + width)
    }
    top = min(column.is_not_null().arg_max() or 0 for column in columns.values() if column.count())
    has_header = repeats_names([column[top] for column in columns.values()], names, place)
    return _body(columns, names, top + 1 if has_header else 0)


def _body(columns: dict[int, pl.Series], header: Sequence[str | None], header_line: int) -> _Sheet:
    cells = pl.DataFrame(list(columns.values()))
    names = dict(zip(columns, column_names(header, cells.width), strict=True))
    body = cells.slice(header_line)
    body.columns = list(names.values())
    lines = pl.int_range(header_line + 1, len(cells) + 1, eager=True)
    keep = is_data(body, header)
    if keep is not None:
        body = body.filter(keep)
        lines = lines.filter(keep)
    return _Sheet(Part(body, lines, untyped=True), names, header_line)


def _with_all_digits(text: pl.Series, exact: pl.Series) -> pl.Series:
    """As text, fastexcel rounds a number to 9 decimals."""
    is_rounded = (text.cast(pl.Float64, strict=False) != exact).fill_null(False)
    return exact.cast(pl.String).zip_with(is_rounded, text).alias(text.name)


def _report_formulas(
    sheet: _Sheet, survey: Survey, place: str, expect: Collection[str], wanted: list[str]
) -> None:
    """Warn of formulas that failed or were never calculated, and refuse the latter in an expected column.

    Such cells are read as empty or 0, which could pass for no purchase, or for no revenue.
    """
    frame = sheet.part.frame
    lines = sheet.part.lines
    total_line = lines[-1] if lines is not None and len(frame) and is_total(frame.row(-1)) else None

    def in_table(cells: Iterable[Cell]) -> list[Cell]:
        below = (cell for cell in cells if cell.row > sheet.header_line and cell.row != total_line)
        return [cell for cell in below if sheet.names.get(cell.column) in wanted]

    def described(cells: list[Cell]) -> str:
        others = f" (and {counted(len(cells) - 1, 'other cell')})" if len(cells) > 1 else ""
        return f"{place}, cell {cells[0]}{others}: '{sheet.names[cells[0].column]}'"

    fault = "is a formula that was never calculated. Open the workbook in a spreadsheet program, and save it."
    uncalculated = in_table(survey.uncalculated)
    needed = {name for name in wanted if expected_names([name], expect)}
    fatal = [cell for cell in uncalculated if sheet.names[cell.column] in needed]
    if fatal:
        raise DataError(f"{described(fatal)} {fault}")
    if uncalculated:
        logger.warning("%s %s", described(uncalculated), fault)
    if cells := in_table(survey.errors):
        error = survey.errors[cells[0]]
        logger.warning("%s is %s, and was read as empty. Mend the formula.", described(cells), error)
