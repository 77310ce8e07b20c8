"""One sheet of a spreadsheet workbook, with every cell as text.

fastexcel reads the values. It tells nothing of merged cells or uncalculated formulas, and allocates a full
grid, so that one distant cell aborts the process. python-calamine does the same, and openpyxl is many times
slower. So the XML of an xlsx sheet is searched for those few things before the sheet is loaded.
"""

import io
import logging
import posixpath
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias
from xml.etree import ElementTree

import fastexcel
import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.messages import counted
from mmnl_cli.tables import header
from mmnl_cli.tables.batches import RawBatch, ReadRequest, data_rows
from mmnl_cli.tables.locations import first_line
from mmnl_cli.tables.totals import is_total

logger = logging.getLogger(__name__)

XML_CHUNK_BYTES = 4 << 20

_MAX_EMPTY_CELLS = 30_000_000  # loading a sheet takes 32 bytes for each
_MAX_OUTLIERS = 20
_MIN_TABLE_CELLS = 4
_OUTLIER_GAP = {"row": 1000, "column": 50}
_FOOTNOTE_GAP = 10  # a lone cell this many rows below the table is no row of it
_UNCALCULATED = (
    "a formula that was never calculated. Open the workbook in a spreadsheet program, and save it."
)

# Patterns for Polars, whose search is far faster than Python's. Tags may have any namespace.
_CELL_TAG = r"<(?:\w+:)?c\s[^>]*[^/>]>"  # one that closes itself holds nothing but a format
_CELL = _CELL_TAG + r"(?s:.*?)</(?:\w+:)?c>"
_FILLED_CELL = _CELL_TAG + r"\s*<[^/]"
_MERGED_RANGE = r"""mergeCell\s[^>]*?ref=["'][A-Z]+[0-9]+:[A-Z]+[0-9]+"""
_FORMULA = r"[<:]f[ \t\r\n>/]"
_ERROR = r"""t=["']e["']"""
_LONG_NUMBER = r"v>(?:[0-9]{16}|[0-9.]+[Ee]\+?(?:1[5-9]|[2-9][0-9]))"
_MANY_DECIMALS = r"\.[0-9]{10}|[Ee]-[0-9]"
_DISTANT_CELL = r"""r=["'](?:[A-Z]{2}|[A-Z][0-9]{7})"""  # beyond column Z, or row 999,999

_Columns: TypeAlias = dict[int, pl.Series]  # by their number on the sheet, with a value for each row


class _MergedRange(NamedTuple):
    """Cells that are shown as one. Here, as everywhere in this module, rows and columns count from 0."""

    rows: range
    columns: range


@dataclass
class _Markup:
    """What a sheet's XML shows and fastexcel does not. The defaults are for formats other than xlsx."""

    merged: list[_MergedRange] = field(default_factory=list)
    failed: pl.DataFrame | None = None  # row, column and error of each formula; no error if uncalculated
    long_numbers: set[int] = field(default_factory=set)  # the columns that have numbers of 16 digits or more
    has_many_decimals: bool = True
    outliers: list[str] = field(default_factory=list)  # cells that are taken out before loading
    vast_corner: str | None = None  # the last column and row, if the sheet is too large to load


@dataclass(frozen=True)
class _SheetTable:
    """The rows below a sheet's header."""

    batch: RawBatch
    names: dict[int, str]  # of the columns, by their number on the sheet
    first_row: int
    markup: _Markup


def read_workbook(content: bytes, name: str, request: ReadRequest) -> Iterator[RawBatch]:
    """Read the sheet that --sheet names, or else the only visible one that has the expected columns.

    Raises DataError if the workbook cannot be read, or it is not clear which sheet is meant.
    """
    tables = {}
    vast = []
    try:
        for title, markup, columns in _sheets(content, name, request.options.sheet):
            if markup.vast_corner:
                vast.append(
                    f"{name}: the sheet '{title}' reaches to {markup.vast_corner}, and is nearly all empty."
                )
            elif columns and (table := _find_table(columns, markup, f"{name}, sheet '{title}'", request)):
                tables[title] = table
    except (fastexcel.FastExcelError, ElementTree.ParseError) as error:
        fix = "Save it again, with no password."
        raise DataError(f"{name} is not a readable workbook ({first_line(error)}). {fix}") from None
    title = _likeliest_sheet(tables, vast, name, request)
    place = f"{name}, sheet '{title}'"
    faults = _formula_faults(tables[title], place, request)
    return data_rows([replace(_without_outliers(tables[title], place), faults=faults)], name)


def _likeliest_sheet(tables: dict[str, _SheetTable], vast: list[str], name: str, request: ReadRequest) -> str:
    """Give the title of the one table with most expected columns. `vast` describes the sheets not loaded."""
    scores = {
        title: header.expected_names(tables[title].batch.all_columns, request.expect) for title in tables
    }
    best_score = max(scores.values(), default=0)
    for fault in vast:
        if best_score < 2:
            raise DataError(f"{fault} Delete the stray cells beyond its table.")
        logger.warning("%s It was passed over. Name the right one with --sheet.", fault)
    best = [title for title in scores if scores[title] == best_score]
    if not best:
        raise DataError(f"{name} is empty. Check the step that wrote it.")
    if len(best) > 1:
        raise DataError(
            f"{name} has several sheets that could be meant: {', '.join(best)}. Choose with --sheet."
        )
    return best[0]


def _sheets(content: bytes, name: str, sheet: str | None) -> Iterator[tuple[str, _Markup, _Columns]]:
    """Yield the title, markup and cells of the named sheet, or else of each visible one."""
    book = fastexcel.read_excel(content)
    xlsx = _XlsxFile(content)
    if sheet is None:
        titles = [title for title in book.sheet_names if title not in xlsx.hidden]
    else:
        titles = [title for title in book.sheet_names if title.casefold() == sheet.casefold()]
        if not titles:
            raise DataError(
                f"{name} has no sheet '{sheet}'. Give --sheet one of: {', '.join(book.sheet_names)}."
            )
    for title in titles:
        markup = xlsx.markup(title)
        if markup.vast_corner:
            yield title, markup, {}
        else:
            cleaned = fastexcel.read_excel(xlsx.without(title, markup.outliers)) if markup.outliers else book
            yield title, markup, _load(cleaned, title, markup, even_hidden=sheet is not None)


def _load(book: fastexcel.ExcelReader, title: str, markup: _Markup, *, even_hidden: bool) -> _Columns:
    """Load the columns that hold anything."""
    sheet = book.load_sheet(title, header_row=None, skip_rows=0, dtypes="string")
    if sheet.visible != "visible" and not even_hidden:
        return {}
    cells = sheet.to_polars()
    numbers = {column.name: column.absolute_index for column in sheet.selected_columns}
    del sheet  # to free its memory before the sheet is loaded again
    if markup.has_many_decimals:
        exact = book.load_sheet(title, header_row=None, skip_rows=0, dtypes="float").to_polars()
        cells = cells.with_columns(map(_with_all_digits, cells, exact))
    columns = {numbers[column.name]: column for column in cells if column.count()}
    for number in markup.long_numbers & columns.keys():
        columns[number] = _marking_rounded(columns[number])
    return columns


def _with_all_digits(text: pl.Series, exact: pl.Series) -> pl.Series:
    """Restore the numbers that fastexcel rounded to 9 decimals in making them text."""
    is_rounded = (text.cast(pl.Float64, strict=False) != exact).fill_null(False)
    return exact.cast(pl.String).zip_with(is_rounded, text).alias(text.name)


def _marking_rounded(text: pl.Series) -> pl.Series:
    """Write long numbers that have lost digits as 1.2E+18, which is still a number but is refused as an id.

    A float keeps whole numbers below 2^53, and Excel keeps only 15 digits of those.
    """
    is_long = text.str.contains(r"^\d{16,}$").fill_null(False)
    long = text.filter(is_long)
    if not (long.str.ends_with("0").all() or (long.cast(pl.Float64) >= 2**53).any()):
        return text
    exponents = (text.str.len_bytes().cast(pl.Int32) - 1).cast(pl.String)
    scientific = text.str.head(1) + "." + text.str.slice(1) + "E+" + exponents
    return scientific.zip_with(is_long, text).alias(text.name)


def _find_table(columns: _Columns, markup: _Markup, place: str, request: ReadRequest) -> _SheetTable | None:
    """Find the header, or apply --columns, and take the rows below. Returns None if all cells are blank."""
    headings: header.Row
    if headings := request.options.columns or ():
        numbers = range(min(columns), max(columns) + 1)  # empty columns within the table count
        if len(numbers) != len(headings):
            raise header.wrong_count(headings, len(numbers), place)
        blank = columns[numbers[0]].clear(len(columns[numbers[0]]))
        top = min(column.is_not_null().arg_max() or 0 for column in columns.values())
        columns = {number: columns.get(number, blank) for number in numbers}
        has_header = header.repeats_names([column[top] for column in columns.values()], headings, place)
        first_row = top + 1 if has_header else 0
    else:
        index = header.find_header(_sheet_rows(columns, range(header.SAMPLE_ROWS)), request.expect)
        if index is None:
            return None
        headings, first_row = _headings(columns, markup.merged, index)
    # A range as wide as the table is a heading or a note, and holds no values.
    merged = [
        each for each in markup.merged if each.rows.start >= first_row and len(each.columns) < len(columns)
    ]
    columns = _fill_merged(columns, merged)
    names = dict(zip(columns, header.column_names(headings, len(columns)), strict=True))
    cells = pl.DataFrame([column.alias(names[number]) for number, column in columns.items()])[first_row:]
    batch = RawBatch(cells, cells.columns, pl.int_range(1, len(cells) + 1, eager=True) + first_row)
    return _SheetTable(batch.without(header.blank_or_repeated(cells, headings)), names, first_row, markup)


def _sheet_rows(columns: _Columns, rows: range) -> list[header.Row]:
    return list(zip(*(column[rows.start : rows.stop] for column in columns.values()), strict=True))


def _headings(columns: _Columns, merged: list[_MergedRange], index: int) -> tuple[header.Row, int]:
    """Give each column's heading, and the first row below the header.

    The header is row `index` and any rows with which it shares merged cells. Of several headings a column
    takes the lowest, or if another column has that too, all of them, as in price_bus.
    """
    spans = [each.rows for each in merged if index in each.rows] or [range(index, index + 1)]
    rows = range(min(span.start for span in spans), max(span.stop for span in spans))
    if len(rows) == 1:
        return _sheet_rows(columns, rows)[0], rows.stop
    filled = _fill_merged(columns, [each for each in merged if each.rows.start in rows])
    stacks = [
        [*dict.fromkeys(filter(None, column[rows.start : rows.stop]))] or [""] for column in filled.values()
    ]
    lowest = [stack[-1] for stack in stacks]
    return [stack[-1] if lowest.count(stack[-1]) == 1 else "_".join(stack) for stack in stacks], rows.stop


def _fill_merged(columns: _Columns, merged: Sequence[_MergedRange]) -> _Columns:
    """Give every cell of a merged range its value, which a sheet keeps in the top left cell alone."""
    values: dict[int, dict[int, str | None]] = defaultdict(dict)  # by column and row
    for rows, numbers in merged:
        source = columns.get(numbers.start)
        if source is not None and rows.start < len(source):
            for number in columns.keys() & numbers:
                values[number] |= dict.fromkeys(rows[: len(source) - rows.start], source[rows.start])
    return columns | {
        number: columns[number].clone().scatter(list(cells), pl.Series(list(cells.values()), dtype=pl.String))
        for number, cells in values.items()
    }


def _formula_faults(table: _SheetTable, place: str, request: ReadRequest) -> dict[str, str]:
    """Give an error message for each wanted column that has a failed or uncalculated formula.

    These come in as empty or 0, which could pass for no purchase, or for no revenue. An uncalculated one
    raises DataError at once if its column is expected, and is a warning otherwise.
    """
    frame, lines = table.batch.frame, table.batch.lines
    if table.markup.failed is None or lines is None:
        return {}
    wanted = request.wanted(frame.columns)
    numbers = [number for number, name in table.names.items() if name in wanted]
    failed = table.markup.failed.filter(pl.col("row") >= table.first_row, pl.col("column").is_in(numbers))
    if len(frame) and is_total(frame.row(-1)):
        failed = failed.filter(pl.col("row") != lines[-1] - 1)

    def message(cells: pl.DataFrame) -> str:
        row, column, error = cells.row(0)
        others = f" (and {counted(len(cells) - 1, 'other cell')})" if len(cells) > 1 else ""
        fault = _UNCALCULATED if error is None else f"{error}. Mend it, or remove the row."
        return f"{place}, cell {_cell_name(row, column)}{others}: '{table.names[column]}' is {fault}"

    uncalculated = failed.filter(pl.col("error").is_null())
    expected = [number for number in numbers if header.expected_names([table.names[number]], request.expect)]
    if len(fatal := uncalculated.filter(pl.col("column").is_in(expected))):
        raise DataError(message(fatal))
    if len(uncalculated):
        logger.warning("%s", message(uncalculated))
    groups = [*uncalculated.partition_by("column"), *failed.drop_nulls().partition_by("column")]
    return {table.names[cells["column"][0]]: message(cells) for cells in groups}


def _without_outliers(table: _SheetTable, place: str) -> RawBatch:
    """Leave out, with a warning, rows that have nothing under a heading, and lone cells far below."""
    frame, lines = table.batch.frame, table.batch.lines
    assert lines is not None
    headed = [column for position, column in enumerate(frame) if column.name != header.unnamed(position)]
    filled = pl.select(pl.sum_horizontal(column.is_not_null() for column in headed or frame)).to_series()
    is_outside = filled == 0
    if (last_full_line := lines.filter(filled > 1).max()) is not None:
        is_outside |= lines - last_full_line > _FOOTNOTE_GAP
    places = [f"cell {cell}" for cell in table.markup.outliers]
    places += [f"row {line}" for line in lines.filter(is_outside).head(5)]
    if places:
        logger.warning("%s: left out what is outside the table, in %s.", place, ", ".join(places[:5]))
    return table.batch.without(is_outside.arg_true())


class _XlsxFile:
    """The XML inside an xlsx file. A workbook in another format has no sheets here."""

    def __init__(self, content: bytes) -> None:
        self.hidden: set[str] = set()
        self._paths: dict[str, str] = {}  # of each sheet's XML, by its title
        if not content.startswith(b"PK"):
            return
        self._archive = zipfile.ZipFile(io.BytesIO(content))
        members = {member.lower().replace("\\", "/"): member for member in self._archive.namelist()}
        parts = ["xl/workbook.xml", "xl/_rels/workbook.xml.rels"]
        if not set(parts) <= members.keys():
            return
        book, links = (ElementTree.fromstring(self._archive.read(members[part])) for part in parts)
        targets = {link.get("Id"): link.get("Target", "").removeprefix("xl/") for link in links}
        for sheet in book.iterfind(".//{*}sheet"):
            link = next((value for key, value in sheet.items() if key.endswith("}id")), None)
            path = posixpath.normpath(posixpath.join("/xl", targets.get(link, ""))).lstrip("/").lower()
            if path in members:
                self._paths[sheet.get("name", "")] = members[path]
            if sheet.get("state", "visible") != "visible":
                self.hidden.add(sheet.get("name", ""))
        settings = book.iterfind(".//{*}calcPr")
        self._awaits_calculation = any(each.get("fullCalcOnLoad") in ("1", "true") for each in settings)

    def markup(self, title: str) -> _Markup:
        """Search a sheet's XML, a chunk at a time."""
        if title not in self._paths:
            return _Markup()
        markup = _Markup(has_many_decimals=False)
        notable = f"{_FORMULA}|{_ERROR}|{_LONG_NUMBER}"
        described = []
        reaches_far = False
        for xml in self._chunks(title):
            reaches_far |= xml.str.contains(_DISTANT_CELL).item()
            markup.has_many_decimals |= xml.str.contains(_MANY_DECIMALS).item()
            markup.merged += map(_merged_range, _matches(xml, _MERGED_RANGE))
            if any(xml.str.contains(pattern).item() for pattern in (_FORMULA, _ERROR, _LONG_NUMBER)):
                cells = _matches(xml, _CELL)
                described.append(_describe_cells(cells.filter(cells.str.contains(notable))))
        if described:
            cells_found = pl.concat(described)
            markup.long_numbers = set(cells_found.filter("is_long")["column"])
            markup.failed = self._failed_formulas(cells_found)
        if reaches_far:  # the sheet's own note of its extent may be missing or wrong
            filled = (_positions(_matches(xml, _FILLED_CELL)) for xml in self._chunks(title))
            markup.outliers, markup.vast_corner = _extent(pl.concat(filled).drop_nulls())
        return markup

    def without(self, title: str, cells: list[str]) -> bytes:
        """Copy the file, without these cells of one sheet."""
        pattern = rf"""(?s)<(?:\w+:)?c\s[^>]*\br=["'](?:{"|".join(cells)})["'].*?</(?:\w+:)?c>""".encode()
        copy = io.BytesIO()
        with zipfile.ZipFile(copy, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as cleaned:
            for member in self._archive.namelist():
                xml = self._archive.read(member)
                cleaned.writestr(member, re.sub(pattern, b"", xml) if member == self._paths[title] else xml)
        return copy.getvalue()

    def _chunks(self, title: str) -> Iterator[pl.Series]:
        """Yield a sheet's XML as series of one string, cut between rows."""
        rest = b""
        with self._archive.open(self._paths[title]) as sheet:
            while more := sheet.read(XML_CHUNK_BYTES):
                rows, row_end, rest = (rest + more).rpartition(b"row>")
                yield pl.Series([(rows + row_end).decode(errors="replace")])
        yield pl.Series([rest.decode(errors="replace")])

    def _failed_formulas(self, cells: pl.DataFrame) -> pl.DataFrame:
        results = cells.filter("has_result")["value"]
        # XlsxWriter stores 0 for every formula, and asks for a calculation when the file is opened.
        if not (self._awaits_calculation and results.eq_missing("0").all()):
            cells = cells.filter(~pl.col("has_result"))
        error = pl.when("is_error").then(pl.col("value").fill_null(""))
        return cells.filter(pl.col("is_error") | pl.col("is_formula")).select("row", "column", error=error)


def _matches(xml: pl.Series, pattern: str) -> pl.Series:
    return xml.str.extract_all(pattern).item().alias("xml")


def _describe_cells(cells: pl.Series) -> pl.DataFrame:
    """Give the position, stored value and kind of each cell, from its XML."""
    xml = pl.col("xml").str
    value = xml.extract(r"<(?:\w+:)?v(?:\s[^>]*)?/?>([^<]*)").str.strip_chars()
    is_text = xml.contains(r"""^[^>]*t=["'](?:str|inlineStr)["']""")
    is_error = xml.contains("^[^>]*" + _ERROR)
    is_formula = xml.contains(_FORMULA) & ~is_error
    has_text = is_text & (value.is_not_null() | xml.contains("is>"))  # which may well be empty
    kinds = cells.to_frame().select(
        value=value,
        is_error=is_error,
        is_formula=is_formula,
        has_result=is_formula & ((value.fill_null("") != "") | has_text),
        is_long=xml.contains(_LONG_NUMBER) & ~is_text,
    )
    return _positions(cells).hstack(kinds).drop_nulls("row")


def _positions(cells: pl.Series) -> pl.DataFrame:
    """Give the row and column of each cell, from its XML."""
    names = cells.str.extract(r"""^[^>]*?[ \t\r\n]r=["']([A-Z]+[0-9]+)""")
    letters = names.str.strip_chars_end("0123456789")
    numbers = {each: _column_number(each) for each in letters.drop_nulls().unique()}
    rows = names.str.strip_prefix(letters).cast(pl.Int32) - 1
    columns = letters.replace_strict(numbers, default=None, return_dtype=pl.Int32)
    return pl.DataFrame({"row": rows, "column": columns})


def _extent(filled: pl.DataFrame) -> tuple[list[str], str | None]:
    """Find the few distant cells that make a sheet too large to load, and its corner if it stays so."""

    def vast_corner(cells: pl.DataFrame) -> str | None:
        row, column = cells.max().fill_null(0).row(0)
        return _cell_name(row, column) if (row + 1) * (column + 1) - len(cells) > _MAX_EMPTY_CELLS else None

    if not vast_corner(filled):
        return [], None
    is_outlier = pl.repeat(False, len(filled), eager=True)
    for axis, gap in _OUTLIER_GAP.items():
        used = filled[axis].unique().sort()
        if (first_beyond_gap := used.filter(used.diff() > gap).min()) is not None:
            is_outlier |= filled[axis] >= first_beyond_gap
    if is_outlier.sum() > min(_MAX_OUTLIERS, len(filled) - _MIN_TABLE_CELLS):
        return [], vast_corner(filled)
    outliers = [_cell_name(row, column) for row, column in filled.filter(is_outlier).rows()]
    return outliers, vast_corner(filled.filter(~is_outlier))


def _merged_range(xml: str) -> _MergedRange:
    (left, top), (right, bottom) = re.findall(r"([A-Z]+)(\d+)", xml)[-2:]
    rows = range(int(top) - 1, int(bottom))
    return _MergedRange(rows, range(_column_number(left), _column_number(right) + 1))


def _column_number(letters: str) -> int:
    number = 0
    for letter in letters:
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1


def _cell_name(row: int, column: int) -> str:
    """Name a cell as a spreadsheet does, such as B7."""
    letters = ""
    while column >= 0:
        letters = chr(ord("A") + column % 26) + letters
        column = column // 26 - 1
    return f"{letters}{row + 1}"
