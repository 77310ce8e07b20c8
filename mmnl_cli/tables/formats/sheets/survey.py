"""What has to be known about an xlsx workbook's sheets, and that fastexcel does not tell."""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.etree import ElementTree

import polars as pl

_CHUNK_BYTES = 4 << 20
# A cell's tag, with its place. One that closes itself holds nothing but a format.
_CELL = (
    rb"<(?:\w+:)?c\s"  # in any namespace
    rb"""[^>]*?\br=["'](?P<letters>[A-Z]+)(?P<row>\d+)["']"""
    rb"[^>]*(?<!/)>"
)
FILLED_CELL = re.compile(_CELL + rb"(?!\s*</)")
CELL_WITH_CONTENT = re.compile(_CELL + rb"(?P<content>.*?)</(?:\w+:)?c>", re.DOTALL)
_CELL_END = re.compile(rb".*</(?:\w+:)?c>", re.DOTALL)
_FORMULA = re.compile(rb"[<:]f[\s>/]")
_VALUE = re.compile(rb"<(?:\w+:)?v(?:\s[^>]*)?/?>([^<]*)")
_IS_ERROR = re.compile(rb"""t=["']e["']""")
_IS_TEXT = re.compile(rb"""t=["'](?:str|inlineStr)["']""")
_MERGE = re.compile(rb"""mergeCell\s[^>]*?ref=["']([A-Z]+)(\d+):([A-Z]+)(\d+)""")
_LONG_NUMBER = r"v>(?:[0-9]{16}|[0-9.]+[Ee]\+?(?:1[5-9]|[2-9][0-9]))"
_CELL_WITH_LONG_NUMBER = re.compile(
    _CELL + rb"\s*(?:<[^>]*f\b[^<]*</[^>]*>)?<(?:\w+:)?" + _LONG_NUMBER.encode()
)
# These are tried on every chunk, so they are for Polars, whose search is far faster than Python's.
_ANY_MANY_DECIMALS = r"\.[0-9]{10}|[Ee]-[0-9]"
_ANY_FORMULA_OR_ERROR = r"""[<:]f[ \t\r\n>/]|t=["']e["']"""
_ANY_FAR_CELL = r"""r=["'](?:[A-Z]{2}|[A-Z][0-9]{7})"""  # beyond column Z, or row 999,999


@dataclass(frozen=True)
class Cell:
    """A place on a sheet."""

    letters: str
    row: int  # from 1

    @property
    def column(self) -> int:
        """The column's number, counted from 0."""
        number = 0
        for letter in self.letters:
            number = 26 * number + ord(letter) - ord("A") + 1
        return number - 1

    def __str__(self) -> str:
        return f"{self.letters}{self.row}"


@dataclass(frozen=True)
class Merge:
    """A range of cells that are shown as one."""

    first: Cell
    last: Cell

    @property
    def columns(self) -> range:
        """The numbers of the columns that it covers."""
        return range(self.first.column, self.last.column + 1)


@dataclass
class Survey:
    """One sheet's extent, and the cells that would be misread.

    The extent is measured only if it reaches far enough to matter.
    """

    path: str = ""  # of the sheet's XML in the archive
    corner: Cell = Cell("A", 1)  # the last column and the last row that hold anything
    filled: int = 0
    uncalculated: list[Cell] = field(default_factory=list)
    errors: dict[Cell, str] = field(default_factory=dict)
    has_many_decimals: bool = False
    merges: list[Merge] = field(default_factory=list)
    long_numbers: set[int] = field(default_factory=set)  # the columns that have numbers of 16 digits or more
    strays: list[Cell] = field(default_factory=list)  # that were taken out before the sheet was loaded

    @property
    def empty(self) -> int:
        """The empty cells between A1 and the corner."""
        return (self.corner.column + 1) * self.corner.row - self.filled


class Surveyor:
    """Looks into the XML of an xlsx file. Of workbooks in other formats, it knows nothing."""

    def __init__(self, content: bytes) -> None:
        self.hidden: set[str] = set()
        self._paths: dict[str, str] = {}
        self._awaits_calculation = False
        if content.startswith(b"PK"):
            self._archive = zipfile.ZipFile(io.BytesIO(content))
            self._members = {name.lower().replace("\\", "/"): name for name in self._archive.namelist()}
            if {"xl/workbook.xml", "xl/_rels/workbook.xml.rels"} <= self._members.keys():
                self._list_sheets()

    def survey(self, title: str) -> Survey:
        """Go through a sheet's cells. Its own note of its extent may be missing or wrong."""
        if title not in self._paths:
            return Survey(has_many_decimals=True)
        survey = Survey(self._paths[title])
        results: dict[Cell, bytes] = {}
        reaches_far = False
        for chunk in self._chunks(self._paths[title]):
            text = pl.Series([chunk.decode(errors="replace")]).str
            reaches_far |= text.contains(_ANY_FAR_CELL).item()
            survey.has_many_decimals |= text.contains(_ANY_MANY_DECIMALS).item()
            if text.contains(_ANY_FORMULA_OR_ERROR).item():
                _note_formulas(chunk, survey, results)
            if text.contains(_LONG_NUMBER).item():
                found = (
                    cell for cell in _CELL_WITH_LONG_NUMBER.finditer(chunk) if not _IS_TEXT.search(cell[0])
                )
                survey.long_numbers |= {Cell(cell["letters"].decode(), 1).column for cell in found}
            if b"mergeCell" in chunk:
                survey.merges += _merges(chunk)
        if reaches_far:
            for chunk in self._chunks(self._paths[title]):
                _measure(chunk, survey)
        # XlsxWriter stores 0 for every formula, and asks for a calculation when the file is opened.
        if self._awaits_calculation and set(results.values()) == {b"0"}:
            survey.uncalculated += results
        return survey

    def _list_sheets(self) -> None:
        book = self._parse("xl/workbook.xml")
        targets = {
            link.get("Id"): link.get("Target", "") for link in self._parse("xl/_rels/workbook.xml.rels")
        }
        for sheet in book.iterfind(".//{*}sheet"):
            title = sheet.get("name", "")
            link = next((value for key, value in sheet.items() if key.endswith("}id")), None)
            target = targets.get(link, "").removeprefix("xl/")
            path = posixpath.normpath(posixpath.join("/xl", target)).lstrip("/").lower()
            if path in self._members:
                self._paths[title] = self._members[path]
            if sheet.get("state", "visible") != "visible":
                self.hidden.add(title)
        settings = book.iterfind(".//{*}calcPr")
        self._awaits_calculation = any(each.get("fullCalcOnLoad") in ("1", "true") for each in settings)

    def _parse(self, path: str) -> ElementTree.Element:
        return ElementTree.fromstring(self._archive.read(self._members[path]))

    def _chunks(self, path: str) -> Iterator[bytes]:
        """The sheet's XML, cut between cells. Patterns go through it several times as fast as a parser."""
        rest = b""
        with self._archive.open(path) as sheet:
            for more in iter(lambda: sheet.read(_CHUNK_BYTES), b""):
                text = rest + more
                whole_cells = _CELL_END.match(text)
                cut = whole_cells.end() if whole_cells else _last_tag(text, len(text) - _CHUNK_BYTES)
                yield text[:cut]
                rest = text[cut:]
        yield rest


def _last_tag(text: bytes, before: int) -> int:
    return max(text.rfind(b"<", 0, max(before, 0)), 0)


def _merges(chunk: bytes) -> Iterator[Merge]:
    for left, top, right, bottom in _MERGE.findall(chunk):
        yield Merge(Cell(left.decode(), int(top)), Cell(right.decode(), int(bottom)))


def _measure(chunk: bytes, survey: Survey) -> None:
    """Count the chunk's filled cells, and move the survey's corner out to hold them."""
    places = FILLED_CELL.findall(chunk)
    columns = {letters for letters, _ in places} | {survey.corner.letters.encode()}
    rows = {row for _, row in places}
    last_column = max(columns, key=lambda letters: (len(letters), letters))
    last_row = max([survey.corner.row, *map(int, rows)])
    survey.corner = Cell(last_column.decode(), last_row)
    survey.filled += len(places)


def _note_formulas(chunk: bytes, survey: Survey, results: dict[Cell, bytes]) -> None:
    """Add failed and uncalculated formulas to the survey, and the others' stored values to `results`."""
    for found in CELL_WITH_CONTENT.finditer(chunk):
        tag = chunk[found.start() : found.start("content")]
        content = found["content"]
        is_error = _IS_ERROR.search(tag)
        if not (is_error or _FORMULA.search(content)):
            continue
        cell = Cell(found["letters"].decode(), int(found["row"]))
        stored = _VALUE.search(content)
        value = stored[1].strip() if stored else b""
        is_text = _IS_TEXT.search(tag) and (stored or b"is>" in content)  # <is> holds an inline string
        if is_error:
            survey.errors[cell] = value.decode(errors="replace")
        elif value or is_text:  # text may well be empty
            results[cell] = value
        else:
            survey.uncalculated.append(cell)
