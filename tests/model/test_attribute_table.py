"""Reading tables of attributes, and refusing bad ones."""

import polars as pl
import pytest

from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.model.attribute_table import read_attribute_tables


@pytest.fixture
def read(tmp_path):
    def of_text(text, kind="item", named=()):
        path = tmp_path / "table.csv"
        path.write_text(text, encoding="utf-8")
        if kind == "item":
            return read_attribute_tables(path, None, named)[0]
        return read_attribute_tables(None, path, named)[1]

    return of_text


@pytest.mark.parametrize(
    ("text", "kind", "ids"),
    [
        ("Product Name,SKU,brand\nTea,007,a\nTin,7,b\n", "item", ["007", "7"]),
        ("id,brand\n7.0,a\n8.0,b\n", "item", ["7", "8"]),
        ("id,Product Name,brand\n1,Tea,a\n2,Tin,b\n", "item", ["1", "2"]),
        ("product_id,sku,size\n1,a,S\n1,b,M\n", "item", ["a", "b"]),
        ("name,brand\nBasic,a\nPlus,a\n", "item", ["Basic", "Plus"]),
        ("item,type\n a ,tea\nb,tin\n", "item", ["a", "b"]),
        ("Customer ID,segment\nc1,a\nc2,b\n", "type", ["c1", "c2"]),
        ("store,region\ns1,a\ns2,a\n", "type", ["s1", "s2"]),
    ],
)
def test_the_ids_are_found_and_spelled_as_a_logs(read, text, kind, ids):
    assert read(text, kind).ids.to_list() == ids


def test_cells_no_longer_depend_on_their_files_conventions(read):
    table = read("item;price;volume;launch\na;1.299,50 €;0,5 l;31.01.2024\nb;2,00 €;1 l;NA\n")
    assert table.cells.rows() == [("1299.5 €", "0.5 l", "2024-01-31"), ("2 €", "1 l", "NA")]


@pytest.mark.parametrize("zero", ["0000-00-00", "0000-00-00 00:00:00", "00.00.0000", "0001-01-01T00:00:00"])
def test_a_zero_date_is_an_empty_cell(read, zero):
    table = read(f"item,launch\na,{zero}\nb,31.01.2024\nc,{zero}\n")
    assert table.cells["launch"].to_list() == [None, "2024-01-31", None]


def test_a_misspelt_level_is_named(read, caplog):
    read("item,kind,size\na,drink,XL\nb,Drink,XL\nc,drnik,XXL\nd,food,L\n")
    [warning] = caplog.messages
    assert "row 3 (line 4): 'kind' is 'drnik'" in warning


def test_signs_are_read_and_names_with_numerals_are_left_alone(read):
    table = read('item,name,margin\na,Cola 1.50 l,-$5\nb,"Milk 0,5 l",($2.50)\nc,Tea 20.0 g,$3\n')
    assert table.cells.rows() == [("Cola 1.50 l", "-5"), ("Milk 0,5 l", "-2.5"), ("Tea 20.0 g", "3")]


def test_a_numeral_in_doubt_is_refused(read):
    with pytest.raises(DataError, match=r"row 1 .*'weight' is '1,299'.*--decimal"):
        read('item,weight\na,"1,299"\nb,5\n')


def test_row_numbers_are_no_attribute(read):
    assert read(",item,brand\n0,a,x\n1,b,x\n").attribute_names == ["brand"]


def test_the_fields_of_a_record_are_columns():
    frame = pl.DataFrame({"item": ["a", "b"], "spec": [{"size": 1}, {"size": 2}]})
    assert read_attribute_tables(frame, None)[0].cells.to_dict(as_series=False) == {"spec.size": ["1", "2"]}


def test_a_repeated_row_counts_once_and_a_conflict_is_refused(read):
    assert read("item,brand\na,x\nb,y\na,x\n").ids.to_list() == ["a", "b"]
    with pytest.raises(
        DataError, match=r"row 3 \(line 4\): item 'a' is listed twice, with brand 'x' and 'z'"
    ):
        read("item,brand\na,x\nb,y\na,z\n")


def test_a_table_without_ids_or_with_nothing_else_is_refused(read):
    with pytest.raises(DataError, match=r"no column 'item'\. Its columns are: brand, size"):
        read("brand,size\na,1\nb,2\n")
    with pytest.raises(DataError, match="no usable attribute"):
        read("item\na\nb\n")


def test_named_columns_may_be_in_either_table():
    items = pl.DataFrame({"item": ["a", "b"], "brand": ["x", "x"], "size": [1, 2]})
    types = pl.DataFrame({"type": ["p", "q"], "age": [30, 40], "height": [1, 2]})
    tables = read_attribute_tables(items, types, ["Age", "size"])
    assert [table.attribute_names for table in tables] == [["size"], ["age"]]
    assert read_attribute_tables(items, types, ["size"])[1].attribute_names == ["age", "height"]
    with pytest.raises(DataError, match=r"no column 'colour'\. Its columns are: item, brand, size"):
        read_attribute_tables(items, types, ["colour"])
    with pytest.raises(UsageError, match="--item-attributes"):
        read_attribute_tables(None, None, ["size"])


def test_ids_that_match_none_or_few_are_shown_on_each_side(read, caplog):
    table = read("item,upc\n001,11\n002,12\n3,13\n")
    with pytest.raises(DataError, match="The log has '1' and '2', where the table has '001', '002' and '3'"):
        table.check_matches(pl.Series(["1", "2"]), "the log")
    with pytest.raises(DataError, match="in its column 'upc'"):
        table.check_matches(pl.Series(["11", "12"]), "the log")
    table.check_matches(pl.Series(["001", "002", "other"]), "the log")
    assert not caplog.text
    table.check_matches(pl.Series(["1", "2", "3"]), "the log")
    assert "only 1 of the 3 items" in caplog.text


def test_accents_match_however_they_are_encoded(read):
    assert read("item,brand\ntea,x\ncafe\u0301,y\n").find(pl.Series(["caf\xe9"])).tolist() == [1]


def test_a_newer_table_updates_the_cells_that_it_has(read):
    merged = read("item,brand,size\na,x,1\nb,y,2\n").updated_by(read("item,Brand,new\nb,,p\nc,z,q\n"))
    assert merged.ids.to_list() == ["a", "b", "c"]
    assert merged.cells.rows() == [("x", "1", None), (None, "2", "p"), ("z", None, "q")]
