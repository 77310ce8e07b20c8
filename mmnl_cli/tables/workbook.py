"""One sheet of a spreadsheet workbook, every cell as text."""

from collections.abc import Collection

import fastexcel
import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.tables.header import column_names, expected_names, find_header, is_data
from mmnl_cli.tables.table import Part

_SAMPLE_ROWS = 60


def read_workbook(content: bytes, name: str, sheet: str | None, expect: Collection[str]) -> Part:
    """The named sheet, or else the only one that has the expected columns."""
    try:
        book = fastexcel.read_excel(content)
        wanted = [
            title for title in book.sheet_names if sheet is None or title.casefold() == sheet.casefold()
        ]
        if not wanted:
            raise DataError(
                f"{name} has no sheet '{sheet}'. Give --sheet one of: {', '.join(book.sheet_names)}."
            )
        sheets = {
            title: book.load_sheet(title, header_row=None, skip_rows=0, dtypes="string") for title in wanted
        }
        shown = {title: s for title, s in sheets.items() if sheet is not None or s.visible == "visible"}
        parts = {title: part for title, s in shown.items() if (part := _below_header(s.to_polars(), expect))}
    except fastexcel.FastExcelError as error:
        cause = str(error).splitlines()[0]
        raise DataError(
            f"{name} is not a readable workbook ({cause}). Save it again, with no password."
        ) from None
    if not parts:
        raise DataError(f"{name} is empty. Check the step that wrote it.")
    merit = {title: expected_names(part.frame.columns, expect) for title, part in parts.items()}
    best = [title for title in parts if merit[title] == max(merit.values())]
    if len(best) > 1:
        raise DataError(
            f"{name} has several sheets that could be meant: {', '.join(best)}. Choose with --sheet."
        )
    return parts[best[0]]


def _below_header(cells: pl.DataFrame, expect: Collection[str]) -> Part | None:
    cells = cells.select(column for column in cells if column.null_count() < len(column))
    if (index := find_header(cells.head(_SAMPLE_ROWS).rows(), expect)) is None:
        return None
    header, body = cells.row(index), cells.slice(index + 1)
    body.columns = column_names(header, cells.width)
    lines = pl.int_range(index + 2, len(cells) + 1, eager=True)
    if (keep := is_data(body, header)) is not None:
        body, lines = body.filter(keep), lines.filter(keep)
    return Part(body, lines, untyped=True)
