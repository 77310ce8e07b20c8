"""One sheet of a spreadsheet workbook, every cell as text."""

import logging
from collections.abc import Callable, Collection
from xml.etree.ElementTree import ParseError

import fastexcel

from mmnl_cli.errors import DataError
from mmnl_cli.tables.formats.sheets.cells import Columns, marking_rounded, with_all_digits
from mmnl_cli.tables.formats.sheets.strays import without_strays
from mmnl_cli.tables.formats.sheets.survey import Survey, Surveyor
from mmnl_cli.tables.formats.sheets.table import below_header, checked_part, with_names
from mmnl_cli.tables.header import expected_names
from mmnl_cli.tables.options import TableOptions
from mmnl_cli.tables.table import Part

logger = logging.getLogger(__name__)

_MOST_EMPTY_CELLS = 30_000_000  # loading a sheet takes 32 bytes for each, and aborts if there is no room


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
    try:
        titles = fastexcel.read_excel(content).sheet_names
        surveys = _candidates(titles, Surveyor(content), name, options.sheet)
        for title in _sprawling(surveys):
            content, strays = without_strays(content, surveys[title].path)
            surveys[title] = Surveyor(content).survey(title)
            surveys[title].strays = strays
        book = fastexcel.read_excel(content)
        sheets = {}
        for title, survey in surveys.items():
            if title in _sprawling(surveys):
                continue
            cells = _load(book, title, survey, named=bool(options.sheet))
            if cells and options.columns:
                sheets[title] = with_names(cells, survey, options.columns, f"{name}, sheet '{title}'")
            elif cells and (found := below_header(cells, survey, expect)):
                sheets[title] = found
    except (fastexcel.FastExcelError, ParseError) as error:
        cause = str(error).splitlines()[0]
        raise DataError(
            f"{name} is not a readable workbook ({cause}). Save it again, with no password."
        ) from None
    merit = {title: expected_names(each.cells.columns, expect) for title, each in sheets.items()}
    for title in _sprawling(surveys):
        fault = f"{name}: the sheet '{title}' reaches to {surveys[title].corner}, and is nearly all empty."
        if max(merit.values(), default=0) < 2:
            raise DataError(f"{fault} Delete the stray cells beyond its table.")
        logger.warning("%s It was passed over. Name the right one with --sheet.", fault)
    title = _best(merit, name)
    chosen = sheets[title]
    place = f"{name}, sheet '{title}'"
    return checked_part(chosen, surveys[title], place, expect, wanted(chosen.cells.columns))


def _sprawling(surveys: dict[str, Survey]) -> list[str]:
    return [title for title, survey in surveys.items() if survey.empty > _MOST_EMPTY_CELLS]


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


def _load(book: fastexcel.ExcelReader, title: str, survey: Survey, *, named: bool) -> Columns:
    """The columns that hold anything, by number. There are none if the sheet is hidden and not `named`."""
    sheet = book.load_sheet(title, header_row=None, skip_rows=0, dtypes="string")
    if sheet.visible != "visible" and not named:
        return {}
    cells = sheet.to_polars()
    numbers = {column.name: column.absolute_index for column in sheet.selected_columns}
    del sheet  # to free its memory before the sheet is loaded again
    if survey.has_many_decimals:
        exact = book.load_sheet(title, header_row=None, skip_rows=0, dtypes="float").to_polars()
        cells = cells.with_columns(map(with_all_digits, cells, exact))
    columns = {numbers[column.name]: column for column in cells if column.null_count() < len(column)}
    return columns | {
        number: marking_rounded(columns[number]) for number in survey.long_numbers & columns.keys()
    }
