"""What a sheet holds that its reader would hide."""

import datetime as dt
import re
import zipfile

import fastexcel
import pytest
import xlsxwriter

import mmnl_cli
from mmnl_cli.errors import DataError
from mmnl_cli.tables import workbooks
from mmnl_cli.tables.reading import read_batches, read_table
from mmnl_cli.tables.table import TableOptions

ROWS = [["item", "revenue", "note"], ["rye", 2, "a"], ["oat", 3, "b"]]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "book.xlsx"


def add_table(book, rows=ROWS):
    """The table starts at B2, so that its cells' places differ from their places in the frame."""
    sheet = book.add_worksheet("Prices")
    for index, row in enumerate(rows, 1):
        sheet.write_row(index, 1, row)
    return sheet


def rewrite(path, pattern, replacement):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    name = "xl/worksheets/sheet1.xml"
    members[name], count = re.subn(pattern, replacement, members[name])
    assert count
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


@pytest.mark.parametrize("stored", [b"<v>0</v>", b"<v></v>", b"<v />", b""])
def test_a_formula_that_was_never_calculated_is_refused(path, monkeypatch, stored):
    monkeypatch.setattr(workbooks, "XML_CHUNK_BYTES", 90)
    with xlsxwriter.Workbook(path) as book:
        add_table(book).write_formula("C4", "=C3+1")
    rewrite(path, b"</f><v>0</v>", b"</f>" + stored)
    with pytest.raises(DataError, match="cell C4: 'revenue' is a formula that was never calculated"):
        read_table(path)


def test_calculated_formulas_are_read_quietly(path, caplog):
    with xlsxwriter.Workbook(path) as book:
        sheet = add_table(book)
        sheet.write_formula("C3", "=1-1", value=0)
        sheet.write_formula("C4", "=1+4", value=5)
        sheet.write_formula("D4", '=""', value="blank")
    rewrite(path, b"<v>blank</v>", b"<v></v>")
    assert read_table(path).numbers("revenue").to_list() == [0, 5]
    assert not caplog.text


def test_a_formula_matters_only_where_it_is_read(path, caplog):
    with xlsxwriter.Workbook(path) as book:
        sheet = add_table(book)
        sheet.write_formula("C1", "=TODAY()")
        sheet.write_formula("D3", "=B3")
        sheet.write_row("B5", ["Total", "=SUM(C3:C4)"])
    assert sum(map(len, read_batches(path, only=True))) == 2
    assert "calculated" not in caplog.text
    read_table(path)
    assert "cell D3: 'note' is a formula" in caplog.text


def test_a_failed_formula_is_refused_where_it_is_used(path):
    with xlsxwriter.Workbook(path) as book:
        add_table(book).write_formula("C3", "=1/0", value="#DIV/0!")
    table = read_table(path)
    assert table.ids("item").to_list() == ["rye", "oat"]
    with pytest.raises(DataError, match="cell C3: 'revenue' is #DIV/0!"):
        table.numbers("revenue", allow_missing=True)


@pytest.mark.parametrize("number", [4e-11, -1 / 7, 12.0000000005])
def test_numbers_keep_their_digits(path, number):
    number = float(f"{number:.15g}")
    with xlsxwriter.Workbook(path) as book:
        add_table(book, [["item", "revenue"], ["007", number], [7, "1.50"], [True, 3]])
    table = read_table(path)
    assert table.numbers("revenue").to_list() == [number, 1.5, 3]
    assert table.ids("item").to_list() == ["007", "7", "true"]


@pytest.fixture
def stray(path, monkeypatch):
    """Add a sheet whose two cells are far apart. To load it would abort the tests, so that fails instead."""
    load = fastexcel.ExcelReader.load_sheet

    def guarded(book, title, **options):
        assert title != "Stray"
        return load(book, title, **options)

    def write(*, hidden):
        with xlsxwriter.Workbook(path) as book:
            sheet = book.add_worksheet("Stray")
            sheet.write("A1", "item")
            sheet.write("WWW999999", "x")
            add_table(book).activate()
            if hidden:
                sheet.hide()
        rewrite(path, rb'<dimension ref="[^"]*"', b'<dimension ref="A1"')
        return path

    monkeypatch.setattr(fastexcel.ExcelReader, "load_sheet", guarded)
    return write


def test_a_sheet_too_vast_to_load_is_refused(stray):
    with pytest.raises(DataError, match=r"'Stray' reaches to WWW999999.*Delete the stray cells"):
        read_table(stray(hidden=False), TableOptions(sheet="Stray"))


@pytest.mark.parametrize("hidden", [True, False])
def test_a_vast_sheet_beside_the_table_is_passed_over(stray, caplog, hidden):
    assert len(read_table(stray(hidden=hidden))) == 2
    assert ("Stray" in caplog.text) != hidden


def test_formats_on_empty_cells_do_not_make_a_sheet_vast(path):
    with xlsxwriter.Workbook(path) as book:
        add_table(book).write_blank("WWW999999", None, book.add_format({"bold": True}))
    assert len(read_table(path)) == 2


@pytest.mark.parametrize("cell", ["XFD1048576", "B900000", "B40", "AZ300"])
def test_a_stray_cell_is_left_out(path, caplog, cell):
    with xlsxwriter.Workbook(path) as book:
        add_table(book).write(cell, "checked")
    assert read_table(path).ids("item").to_list() == ["rye", "oat"]
    assert "left out what is outside the table" in caplog.text


def test_merged_cells_hold_for_their_whole_range(path, monkeypatch):
    monkeypatch.setattr(workbooks, "XML_CHUNK_BYTES", 90)
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        sheet.merge_range("B1:E1", "March", None)
        sheet.write_row("B2", ["type", "item", "revenue", "price"])
        sheet.merge_range("B3:B4", "ann", None)
        sheet.write_column("C3", ["rye", "oat", "bun"])
        sheet.merge_range("D3:E4", 2, None)
        sheet.write_row("D5", [3, 4])
        sheet.merge_range("B6:C6", "Total", None)
        sheet.write("D6", 7)
    rows = [("ann", "rye", "2", "2"), ("ann", "oat", "2", "2"), (None, "bun", "3", "4")]
    assert read_table(path).frame.rows() == rows


def test_a_header_of_two_merged_rows(path):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        for cells, name in {"A1:A2": "type", "B1:B2": "choice", "C1:D1": "price", "E1:F1": "time"}.items():
            sheet.merge_range(cells, name, None)
        sheet.write_row("C2", ["bus", "car", "bus", "car"])
        sheet.write_row("A3", ["ann", "bus", 1, 2, 3, 4])
    frame = read_table(path).frame
    assert frame.columns == ["type", "choice", "price_bus", "price_car", "time_bus", "time_car"]
    assert frame.rows() == [("ann", "bus", "1", "2", "3", "4")]


@pytest.mark.parametrize("number", [6331101234567890123, 4000123412341230])
def test_a_rounded_number_is_no_id(path, number):
    with xlsxwriter.Workbook(path) as book:
        add_table(book, [["item", "type", "group"], [number, str(number), 1234567890123456]])
    table = read_table(path)
    assert table.numbers("item").to_list() == [pytest.approx(number, rel=1e-15)]
    assert table.ids("type").to_list() == [str(number)]
    assert table.ids("group").to_list() == ["1234567890123456"]
    with pytest.raises(DataError, match=r"line 3\): 'item' .* rounded"):
        table.ids("item")


@pytest.mark.parametrize("date_1904", [False, True])
def test_a_date_and_a_time_of_day_are_joined_in_either_date_system(path, date_1904):
    times = [dt.datetime(2026, 3, 2, 9, 30), dt.datetime(2026, 3, 3, 14, 5)]
    with xlsxwriter.Workbook(path, {"date_1904": date_1904, "default_date_format": "yyyy-mm-dd"}) as book:
        sheet = add_table(
            book, [["date", "item", "time"], [times[0].date(), "rye"], [times[1].date(), "oat"]]
        )
        sheet.write_column("D3", [time.time() for time in times], book.add_format({"num_format": "hh:mm"}))
    assert mmnl_cli.prepare("transactions", path)["time"].to_list() == times
