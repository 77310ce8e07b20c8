"""A report as an Excel workbook: a sheet for its words, and one for each table.

Tables of one title in several sections share a sheet, whose first column says which section a row is from.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import IO, Any

import polars as pl
import xlsxwriter

from mmnl_cli.report.blocks import Block, Code, Facts, Report, Section, TableBlock, Text

_WORDS_WIDTH = 100  # characters
_WIDEST_COLUMN = 60
_NARROWEST_COLUMN = 12


def write_workbook(report: Report, file: IO[bytes]) -> None:
    """Write the workbook. A cell is written as text or as a number, so none can become a formula."""
    with xlsxwriter.Workbook(file, {"in_memory": True, "nan_inf_to_errors": True}) as book:
        _write_words(book, report)
        by_title = defaultdict(list)
        for section, table in _tables(report.blocks, report.title):
            by_title[table.title].append((section, table))
        for tables in by_title.values():
            _write_tables(book, tables)


def _tables(blocks: Iterable[Block], title: str) -> Iterator[tuple[str, TableBlock]]:
    for block in blocks:
        if isinstance(block, Section):
            yield from _tables(block.blocks, block.title)
        elif isinstance(block, TableBlock) and len(block.rows):
            yield title, block


def _write_words(book: Any, report: Report) -> None:
    """Write the text and the facts of the report and of its main sections."""
    sheet = book.add_worksheet("Summary")
    sheet.set_column(0, 0, _WORDS_WIDTH, book.add_format({"text_wrap": True, "valign": "top"}))
    sheet.set_column(1, 2, 2 * _NARROWEST_COLUMN)
    heading = book.add_format({"bold": True, "font_size": 14})
    sheet.write_string(0, 0, report.title, heading)
    row = 1
    for part in report.blocks:
        if isinstance(part, Section):
            sheet.write_string(row + 1, 0, part.title, heading)
            row += 2
        for name, value, spec, note in _lines(part.blocks if isinstance(part, Section) else [part]):
            sheet.write_string(row, 0, name)
            _write_cell(sheet, row, 1, value, book.add_format({"num_format": _number_format(spec)}))
            _write_cell(sheet, row, 2, note or None, None)
            row += 1


def _lines(blocks: Iterable[Block]) -> Iterator[tuple[str, Any, str, str]]:
    for block in blocks:
        match block:
            case Text(text, points):
                lines = [text, *(f"• {point}" for point in points)]
                yield from ((line, None, "", "") for line in lines if line)
            case Code(commands):
                yield from ((line, None, "", "") for line in commands)
            case Facts(facts):
                yield from facts


def _write_tables(book: Any, tables: list[tuple[str, TableBlock]]) -> None:
    first = tables[0][1]
    rows = first.rows
    if first.of_sections:
        parts = (table.rows.select(pl.lit(name).alias(first.of_sections), pl.all()) for name, table in tables)
        rows = pl.concat(parts)
    sheet = book.add_worksheet(first.title)
    heading = book.add_format({"bold": True, "text_wrap": True, "bottom": 1, "valign": "top"})
    for place, column in enumerate(rows):
        style = book.add_format({"num_format": _number_format(first.formats.get(column.name, ""))})
        longest = column.str.len_chars().max() if column.dtype == pl.String else None
        width = min(max(longest if isinstance(longest, int) else 0, _NARROWEST_COLUMN), _WIDEST_COLUMN)
        sheet.set_column(place, place, width + 2)
        sheet.write_string(0, place, column.name, heading)
        blank = first.blanks.get(column.name)
        for row, value in enumerate(column.fill_nan(None) if column.dtype.is_float() else column, 1):
            _write_cell(sheet, row, place, blank if value is None else value, style)
    sheet.autofilter(0, 0, len(rows), rows.width - 1)
    sheet.freeze_panes(1, 0)


def _write_cell(sheet: Any, row: int, column: int, value: Any, style: Any) -> None:
    if isinstance(value, int | float):
        sheet.write_number(row, column, value, style)
    elif value is not None:
        sheet.write_string(row, column, str(value))


def _number_format(spec: str) -> str:
    """Turn a format such as `+,.2f` or `.0%` into Excel's."""
    match = re.fullmatch(r"(\+?)(,?)\.(\d)([f%])", spec)
    if not match:
        return "General"
    sign, comma, decimals, kind = match.groups()
    digits = f"{'#,##' * len(comma)}{0:.{decimals}f}{kind.strip('f')}"
    return f"+{digits};-{digits};{digits}" if sign else digits
