"""Lazy frames, and the frames of other libraries, as sources."""

import io
from decimal import Decimal

import polars as pl
import pyarrow as pa
import pytest

from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.tables.batches import ReadRequest
from mmnl_cli.tables.discovery import expand, reads_from
from mmnl_cli.tables.reading import read_table
from mmnl_cli.tables.sources import as_list, describe
from mmnl_cli.tables.table import TableOptions

COLUMNS = {"type": ["ann", "bo"], "choice": ["rye", None], "assortment": [["rye", "oat"], ["oat"]]}


def cells(source):
    return read_table(source).frame.to_dict(as_series=False)


@pytest.fixture
def pandas():
    return pytest.importorskip("pandas")


@pytest.mark.parametrize("make", [pl.LazyFrame, pa.table, pa.record_batch])
def test_a_frame_is_read_alone_or_in_a_list(make):
    assert cells(make(COLUMNS)) == COLUMNS
    assert cells([make(COLUMNS), pl.DataFrame(COLUMNS)]) == {name: 2 * rows for name, rows in COLUMNS.items()}


def test_a_stream_is_read_once_and_not_to_describe_it(tmp_path):
    stream = pa.table(COLUMNS).to_reader()
    assert describe(stream) == "the data frame"
    assert not reads_from(stream, tmp_path / "out.csv")
    sources = as_list(stream)
    assert expand(sources)[0].frame is sources[0]
    assert cells(sources) == cells(sources) == COLUMNS


def test_a_source_gives_the_wanted_columns_as_often_as_asked(tmp_path):
    pl.DataFrame(COLUMNS).write_parquet(tmp_path / "log.parquet")
    request = ReadRequest(TableOptions(), ["choice"], only=True)
    for source in 2 * expand([tmp_path / "log.parquet", pl.LazyFrame(COLUMNS)]):
        (batch,) = source.batches(request)
        assert batch.frame.to_dict(as_series=False) == {"choice": COLUMNS["choice"]}
        assert batch.all_columns == list(COLUMNS)


def test_types_that_polars_lacks_are_converted_or_named():
    assert cells(pa.table({"item": pa.array([Decimal(7)], pa.decimal256(50, 2))})) == {"item": ["7"]}
    with pytest.raises(DataError, match="the data frame: the column 'wait' has the type"):
        read_table(pa.table({"wait": pa.array([(1, 2, 3)], pa.month_day_nano_interval())})).column("wait")


def test_frames_that_cannot_be_read_are_data_errors():
    with pytest.raises(DataError, match="2 columns named 'item'"):
        as_list(pa.table([[1], [2]], names=["item", "item"]))
    with pytest.raises(DataError, match=r"Cannot read the data frame .*absent"):
        as_list(pl.LazyFrame(COLUMNS).select("absent"))


@pytest.mark.parametrize(
    "value", [None, 7, COLUMNS, b"log.csv", io.StringIO("a\n"), [("ann", "rye")], pa.chunked_array([[1]])]
)
def test_what_is_no_table_is_refused_with_what_is(value):
    with pytest.raises(UsageError, match=r"is not a table\. Give a path, a Polars"):
        as_list(value)


def test_a_series_is_a_list_of_file_names():
    assert as_list(pl.Series(["a.csv", "b.csv"])) == ["a.csv", "b.csv"]


def test_a_pandas_index_is_a_column_only_if_it_has_a_name(pandas):
    frame = pandas.DataFrame(COLUMNS, index=[9, 4])
    assert cells(frame) == COLUMNS
    assert cells(frame.set_index("type")) == COLUMNS
    assert cells(frame.set_index("type", drop=False)) == COLUMNS
    assert cells(frame.set_index("type", append=True)) == COLUMNS
    assert cells(pandas.DataFrame(COLUMNS).rename_axis("visit")) == COLUMNS | {"visit": [0, 1]}


@pytest.mark.parametrize("dtype", [object, "str", "category"])
def test_nan_in_pandas_text_is_a_gap(pandas, dtype):
    frame = pandas.DataFrame({"choice": pandas.Series(["rye", float("nan")], dtype=dtype)})
    assert cells(frame) == {"choice": ["rye", None]}


def test_a_pandas_column_of_mixed_values_is_named(pandas):
    with pytest.raises(DataError, match="Make the column 'item' all text"):
        read_table(pandas.DataFrame({"item": ["rye", 7]})).column("item")


def test_a_duckdb_relation_is_read():
    duckdb = pytest.importorskip("duckdb")
    assert cells(duckdb.from_arrow(pa.table(COLUMNS))) == COLUMNS
