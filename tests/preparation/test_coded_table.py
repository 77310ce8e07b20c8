"""A dictionary-encoded table gives what the plain table gives."""

import polars as pl
import pytest

from mmnl_cli import prepare
from mmnl_cli.errors import DataError
from mmnl_cli.preparation.coded_table import CodedTable
from mmnl_cli.tables.reading import read_batches

ROWS = pl.select(row=pl.int_range(9000)).with_columns(
    colour=pl.when(pl.col("row") % 7 > 0).then(pl.col("row") % 3).cast(pl.String),
    sizes=pl.concat_list("row", 1),
    order=pl.struct(number=pl.col("row") // 2),
)


def coded(*frames):
    return CodedTable.read(read_batches(list(frames), values=2000), "the table", ["order.number"])


def test_columns_come_back_whether_or_not_they_repeat():
    table = coded(ROWS)
    for column in ROWS:
        assert table.cells(column.name).equals(column)
    assert table.numbers("order.number").equals(ROWS["row"] // 2)
    assert len(table.dictionary("colour")) < len(ROWS) / 100


def test_an_error_names_the_first_kept_row_and_counts_the_others():
    table = coded(pl.DataFrame({"price": ["free", "1", "dear", "2", "dear"]}))
    table = table.filter(pl.Series([False, True, True, True, True]))
    with pytest.raises(DataError, match=r"row 3: 'price' is 'dear'.*2 such rows"):
        table.numbers("price")


def test_files_may_differ_in_a_header_s_case_and_a_column_s_type():
    table = coded(pl.DataFrame({"SKU": [1, 2]}), pl.DataFrame({"sku": ["2", "x"], "note": "late"}))
    assert table.ids("sku").to_list() == ["1", "2", "2", "x"]
    with pytest.raises(DataError, match="has no column 'note'"):
        table.cells("note")


def test_a_column_of_lists_in_one_file_and_text_in_another_becomes_text():
    table = coded(pl.DataFrame({"tags": [["a", "b"]]}), pl.DataFrame({"tags": ["c"]}))
    assert table.cells("tags").to_list() == ["a|b", "c"]


def test_headers_that_differ_only_in_case_stay_apart():
    rows = pl.DataFrame({"choice": ["A"], "price.a": 1.0, "price.A": 2.0})
    log = prepare("wide", rows, features="price")
    assert log.select("choice", "assortment", "price").row(0) == ("A", ["A", "a"], [2, 1])


def test_a_wide_table_that_is_given_twice_counts_once(caplog):
    rows = pl.select(type=pl.int_range(60), choice=pl.lit("a"), price_a=pl.int_range(60), price_b=1)
    assert len(prepare("wide", [rows, rows], features="price")) == 60
    assert "overlap" in caplog.text
    assert len(prepare("wide", [rows, rows], features="price", keep="overlap")) == 120
