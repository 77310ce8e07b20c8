"""Columns that the user names: with --columns, or as a field inside another."""

import json

import polars as pl
import pytest
import xlsxwriter

from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.tables.reading import read_batches, read_table
from mmnl_cli.tables.table import MainTableOptions

NAMED = MainTableOptions(columns=["type", "choice", "assortment"])
ROWS = [("ann", "tea", "tea|jam|bun"), ("bob", None, "jam|bun|tea")]


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("header", [[], [("Type", "Choice", "Assortment")]])
def test_columns_name_a_text_file(tmp_path, separator, header):
    path = tmp_path / "log.txt"
    path.write_text("".join(separator.join(cell or "" for cell in row) + "\n" for row in header + ROWS))
    table = read_table(path, NAMED)
    assert table.frame.columns == NAMED.columns
    assert table.frame.rows() == ROWS
    assert table.place(0).endswith(f"(line {1 + len(header)})")


@pytest.mark.parametrize("header", [[], [("Type", "Choice", "Assortment")]])
def test_columns_name_a_sheet(tmp_path, header):
    with xlsxwriter.Workbook(tmp_path / "log.xlsx") as book:
        sheet = book.add_worksheet()
        for number, row in enumerate(header + ROWS):
            sheet.write_row(number + 2, 1, row)
    assert read_table(tmp_path / "log.xlsx", NAMED).frame.rows() == ROWS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ann,tea\n", "has 2 columns, but --columns gives 3 names"),
        ("ann,tea,tea,1\n", "has 4 columns, but --columns gives 3 names"),
        ("choice,type,assortment\ntea,ann,tea\n", "a header of its own"),
    ],
)
def test_columns_must_fit(tmp_path, text, message):
    (tmp_path / "log.csv").write_text(text)
    with pytest.raises(DataError, match=message):
        read_table(tmp_path / "log.csv", NAMED)


def test_columns_are_refused_where_the_format_has_names(tmp_path):
    pl.DataFrame({"a": [1]}).write_parquet(tmp_path / "log.parquet")
    with pytest.raises(UsageError, match="is Parquet, which names its own"):
        read_table(tmp_path / "log.parquet", NAMED)


EVENTS = [
    {
        "user": {"id": "ann", "geo": {"City": "York"}},
        "items": [{"sku": "tea", "price": 2.5}, {"sku": "jam", "price": None}],
        "params": [
            {"key": "page", "value": {"string_value": "home", "int_value": None}},
            {"key": "session", "value": {"string_value": None, "int_value": 7}},
        ],
    },
    {"user": None, "items": [], "params": []},
    {
        "user": {"id": "bob", "geo": None},
        "items": [{"sku": "bun", "price": 1.0}],
        "params": [{"key": "session", "value": {"string_value": None, "int_value": 9}}],
    },
]
FIELDS = {
    "user.id": ["ann", None, "bob"],
    "user.geo.city": ["York", None, None],
    "items.sku": [["tea", "jam"], [], ["bun"]],
    "items.price": [[2.5, None], [], [1.0]],
    "params.page": ["home", None, None],
    "params.session": [7, None, 9],
}


@pytest.mark.parametrize("form", ["parquet", "jsonl", "json text", "python text"])
def test_fields_inside_columns(tmp_path, form):
    path = tmp_path / "events"
    if form == "parquet":
        pl.DataFrame(EVENTS).write_parquet(path)
    elif form == "jsonl":
        pl.DataFrame(EVENTS).write_ndjson(path)
    else:
        spell = json.dumps if form == "json text" else repr
        pl.DataFrame({key: spell(value) for key, value in row.items()} for row in EVENTS).write_csv(path)
    (table,) = read_batches(path, expect=list(FIELDS), only=True)
    assert {name: table.column(name).to_list() for name in FIELDS} == FIELDS
    assert [name.lower() for name in table.nested_names()] == list(FIELDS)
    assert not table.has("user.age")
    with pytest.raises(DataError, match=r"no column 'items.id'.*items\.sku"):
        table.column("items.id")


def test_a_column_wins_over_a_field():
    table = read_table(pl.DataFrame({"a": [{"b": 1}], "a.b": [2]}))
    assert table.column("a.b").to_list() == [2]


def test_fields_of_maps_and_of_files_whose_records_differ():
    maps = pl.Series("tags", [{"a": 1}, {"b": 2}], pl.Map(pl.String, pl.Int64))
    assert read_table(maps.to_frame()).column("tags.b").to_list() == [None, 2]
    frames = [pl.DataFrame({"user": [{"id": 1}]}), pl.DataFrame({"user": [{"age": 3, "id": 2}]})]
    assert read_table(frames).ids("user.id").to_list() == ["1", "2"]
