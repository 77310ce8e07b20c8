"""Rows and cells as databases, reports and survey tools export them."""

import datetime as dt
import json
import uuid

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter

from mmnl_cli.errors import DataError
from mmnl_cli.tables.output import save_frames
from mmnl_cli.tables.reading import read_batches, read_table
from mmnl_cli.tables.scalar_cells import warn_of_lookalikes


@pytest.fixture
def read(tmp_path):
    def table(text):
        (tmp_path / "export").write_text(text)
        return read_table(tmp_path / "export")

    return table


def column(values):
    return read_table(pl.DataFrame({"x": values}))


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        (
            'type,item\n\\N,"12\\" pie, hot"\nbob,"a\\\\b 5\\""\n',
            [(None, '12" pie, hot'), ("bob", 'a\\b 5"')],
        ),
        ("type\titem\n\\N\ta\\tb\\nc\nbob\t\\\\N\n\\.\n", [(None, "a\tb\nc"), ("bob", "\\N")]),
        ("type,item\nann,tea\\, green\n", [("ann", "tea, green")]),
        ('type,item\nann,"C:\\new\\"\nbob,\\\\host\n', [("ann", "C:\\new\\"), ("bob", "\\\\host")]),
        ("type\titem\nann\tC:\\temp\n", [("ann", "C:\\temp")]),
        ("type,item\nann\\,tea\n", [("ann\\", "tea")]),
    ],
)
def test_backslashes_escape_only_where_the_file_shows_it(read, text, rows):
    assert read(text).frame.rows() == rows


SALES = "type,item,quantity,amount\nann,tea,1,2.50\nann,jam,2,6.00\nbob,tea,4,10.00\n"


@pytest.mark.parametrize(
    "text",
    [
        SALES + "Total,,7,18.50\n",
        SALES + ",GRAND TOTAL:,,USD 18.50\n",
        SALES + "Total (3 lines),,,\n",
        SALES + "Total for March,,7,18.50\n",
        SALES + "Total,Total,7,18.50\n",
        SALES + ",,7,18.50\n",
        SALES + "Gesamtsumme,,7,18.50\n\nPrinted on Monday\n",
        SALES + "(3 rows)\n",
        SALES.replace("ann,tea", "Totals,,7,18.50\nann,tea"),
        SALES.replace("bob", "ann Total,,3,8.50\nbob") + "bob Total,,4,10.00\nGrand Total,,7,18.50\n",
        SALES.replace("bob", "Subtotal,,3,8.50\nbob") + "Subtotal,,4,10.00\n,,7,18.50\n",
    ],
)
def test_totals_are_left_out(read, caplog, text):
    assert read(text).numbers("amount").to_list() == [2.5, 6, 10]
    assert caplog.text.count("left out a row of totals") == 1


@pytest.mark.parametrize(
    "line", ["cy,Total,1,3.00", ",Total Care,1,3.00", ",1234,1,3.00", "cy,Total Care,7,3.00"]
)
def test_a_sale_is_no_total(read, line):
    assert read(f"{SALES}{line}\n").numbers("amount").to_list() == [2.5, 6, 10, 3]


@pytest.mark.parametrize(
    "more", [",,pcs,EUR\n", ",,,$\n", 'Who?,What?,How many?,Paid?\n"{""ImportId"":""QID1""}",,,\n']
)
def test_further_header_rows_are_left_out(read, more):
    table = read(SALES.replace("\n", "\n" + more, 1))
    assert table.numbers("amount").to_list() == [2.5, 6, 10]


def test_nan_in_json_is_a_gap_and_infinity_is_refused(read):
    rows = [{"item": 'a "NaN', "weight": float("nan"), "x": -1}, {"item": float("nan"), "x": float("-inf")}]
    table = read("\n".join(map(json.dumps, rows)))
    assert table.ids("item").to_list() == ['a "NaN', None]
    assert table.numbers("weight", allow_missing=True).to_list() == [None, None]
    with pytest.raises(DataError, match="row 2: 'x' is '-Infinity'"):
        table.numbers("x", allow_missing=True)


def test_an_unused_json_key_may_hold_anything(read):
    rows = [{"item": "tea", "extra": {"a": 1}}, {"item": "jam", "extra": [1]}, {"item": "bun", "extra": "x"}]
    assert read("\n".join(map(json.dumps, rows))).ids("item").to_list() == ["tea", "jam", "bun"]


@pytest.mark.parametrize("name", ["^a$", "*", "[1]"])
@pytest.mark.parametrize("form", ["csv", "ndjson", "parquet", "ipc", "excel"])
def test_names_that_look_like_patterns(tmp_path, name, form):
    paths = [tmp_path / "one", tmp_path / "two.xlsx"]
    for value, path in zip([1, "2"], paths, strict=True):
        frame = pl.DataFrame({"a": [7], name: [value], "item": ["tea"]})
        if form == "excel":
            with xlsxwriter.Workbook(path) as book:
                sheet = book.add_worksheet()
                sheet.write_row("A1", frame.columns)
                sheet.write_row("A2", frame.row(0))
        else:
            getattr(frame, f"write_{form}")(path)
    batches = read_batches(paths, expect=[name, "item"], only=True)
    assert [table.numbers(name).item() for table in batches] == [1, 2]
    assert [table.ids(name).item() for table in read_batches(paths, expect=[name])] == ["1", "2"]
    for copy in (tmp_path / "copy.csv", tmp_path / "copy.jsonl", tmp_path / "copy.parquet"):
        save_frames([read_table(paths).frame], copy)
        assert read_table(copy).numbers(name).to_list() == [1, 2]
    assert pq.read_schema(copy).names == ["a", name, "item"]


@pytest.mark.parametrize("kind", [pa.uuid(), pa.binary(16)])
def test_uuids_are_spelled_as_usual(tmp_path, kind):
    ids = [uuid.uuid5(uuid.NAMESPACE_DNS, "ann"), None]
    pq.write_table(
        pa.table({"type": pa.array([ids[0].bytes, None], kind)}), tmp_path / "a", store_schema=False
    )
    assert read_table(tmp_path / "a").ids("type").to_list() == [str(ids[0]), None]


@pytest.mark.parametrize(
    ("frequency", "count", "start"),
    [
        ("D", 31, "1970-02-01"),
        ("M", 13, "1971-02-01"),
        ("Q-DEC", 5, "1971-04-01"),
        ("W-SUN", 2, "1970-01-05"),
    ],
)
def test_pandas_periods_are_their_start(tmp_path, frequency, count, start):
    labels = {
        "ARROW:extension:name": "pandas.period",
        "ARROW:extension:metadata": json.dumps({"freq": frequency}),
    }
    schema = pa.schema([pa.field("time", pa.int64(), metadata=labels)])
    pq.write_table(pa.table([[count]], schema=schema), tmp_path / "a")
    assert read_table(tmp_path / "a").times("time").item() == dt.datetime.fromisoformat(start)


@pytest.mark.parametrize(
    ("zones", "hours"),
    [
        ([" UTC", " UTC"], [12, 12]),
        (["+00", "+01"], [12, 11]),
        (["+01:00", "-0200"], [11, 14]),
        (["+02", "Z"], [10, 12]),
        ([" +2:00", "+01:00[Europe/Paris]"], [10, 11]),
    ],
)
def test_times_with_offsets(zones, hours):
    table = column([f"2026-03-01 12:00:00{zone}" for zone in zones])
    assert table.times("x").to_list() == [dt.datetime(2026, 3, 1, hour) for hour in hours]
    assert table.times("x", local=True).to_list() == [dt.datetime(2026, 3, 1, 12)] * 2


@pytest.mark.parametrize("code", ["A12", "12B", "SKU123", "ABC 12", "123XYZ", "PEN12", "ABC-12", "TOP10"])
def test_a_code_is_not_money(code):
    with pytest.raises(DataError, match=f"'{code}', which is not a finite number"):
        column(["2.50", code]).numbers("x")


def test_accents_are_encoded_as_in_the_known_ids():
    known = pl.Series(["cr\u00e8me", "cafe\u0301"])
    ids = column(["cre\u0300me", "caf\u00e9", "th\u00e9", None]).ids("x", among=known)
    assert ids.to_list() == [*known, "th\u00e9", None]


def test_an_early_sale_is_no_subtotal(read):
    table = read(SALES.replace("ann,jam", ",Total Care,1,2.50\nann,jam"))
    assert table.numbers("amount").to_list() == [2.5, 2.5, 6, 10]


def test_currencies_are_money():
    assert column(["USD12", "12 CHF", "PEN 12", "R$ 12", "12€"]).numbers("x").to_list() == [12] * 5


@pytest.mark.parametrize("value", ["1.23457E+15", "4E+12", "1.23457e+17", "#N/A"])
def test_what_a_spreadsheet_has_spoiled_is_no_id(value):
    with pytest.raises(DataError, match="row 2: 'x' holds"):
        column(["tea", value]).ids("x")


@pytest.mark.parametrize(
    ("ids", "warning"),
    [
        (["Tea", "jam", "tea"], "'tea' and 'Tea' look alike"),
        (["Acme Inc.", "Acme Inc"], "look alike"),
        (["6331101234567890000", "7"], "only 15 digits"),
        (["Tea", "Jam.", "6331101234567890"], None),
    ],
)
def test_ids_that_may_not_be_what_was_meant(caplog, ids, warning):
    warn_of_lookalikes(pl.Series(ids), "item", "the log")
    assert warning in caplog.text if warning else not caplog.text
