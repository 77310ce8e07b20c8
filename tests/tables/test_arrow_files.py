"""Parquet and Arrow: checksums, unusual types, and files that unpack to far more than their size."""

import datetime as dt
import gzip
import json
from decimal import Decimal
from functools import partial

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from mmnl_cli.errors import DataError
from mmnl_cli.tables import text_files
from mmnl_cli.tables.output import save_frames
from mmnl_cli.tables.reading import read_batches, read_table

LISTS = [["a", "b"], None, [], ["c"]]


def in_batches(path, **options):
    return pl.concat([table.frame for table in read_batches(path, **options)], how="vertical_relaxed")


@pytest.fixture(params=["whole", "in batches", "in tiny batches"])
def read(request):
    if request.param == "whole":
        return lambda path, **options: read_table(path, **options).frame
    return partial(in_batches, values=3) if "tiny" in request.param else in_batches


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table"


def write_ipc(table, path, *, stream=False, compression=None, rows=None):
    new = pa.ipc.new_stream if stream else pa.ipc.new_file
    with new(str(path), table.schema, options=pa.ipc.IpcWriteOptions(compression=compression)) as writer:
        writer.write_table(table, rows)


@pytest.mark.parametrize("dictionary", [True, False])
def test_a_page_that_fails_its_checksum_is_refused(path, read, dictionary):
    table = pa.table({"item": ["rye", "oat", "fig", "nut"]})
    settings = {"compression": "none", "write_statistics": False, "row_group_size": 2}
    pq.write_table(table, path, write_page_checksum=True, use_dictionary=dictionary, **settings)
    assert len(read(path)) == 4
    path.write_bytes(path.read_bytes().replace(b"nut", b"hut"))
    with pytest.raises(DataError, match=r"damaged.*checksum"):
        read(path)


@pytest.mark.parametrize("frames", [1, 3])
def test_damage_to_a_table_that_we_wrote_is_noticed(path, read, frames):
    noise = np.random.default_rng(0).integers(2**63, size=1000)  # so that compression leaves it as it is
    save_frames([pl.DataFrame({"weight": noise})] * frames, path, "parquet")
    content = path.read_bytes()
    assert noise[250].tobytes() in content
    path.write_bytes(content.replace(noise[250].tobytes(), bytes(8)))
    with pytest.raises(DataError, match="checksum"):
        read(path)


@pytest.mark.parametrize(
    "column",
    [
        pl.Series([dt.datetime(2026, 5, 1)]).dt.replace_time_zone("Asia/Tokyo"),
        pl.Series([dt.timedelta(minutes=3)]),
        pl.Series([dt.time(9, 30)]),
        pl.Series([Decimal("1.50")]),
        pl.Series([None]),
        pl.Series([2**100], dtype=pl.Int128),
        pl.Series([{"a": [1]}]),
    ],
    ids=lambda column: str(column.dtype),
)
def test_a_table_that_we_wrote_keeps_its_types(path, column):
    frame = column.new_from_index(0, 1000).to_frame("x")
    save_frames([frame], path, "parquet")
    for back in (pl.read_parquet(path), read_table(path).frame, in_batches(path, values=500)):
        assert back.schema == frame.schema
        assert back.equals(frame)


@pytest.mark.parametrize("write", [pq.write_table, write_ipc])
@pytest.mark.parametrize("view", [pa.list_view, pa.large_list_view])
def test_list_views_are_lists(path, read, capfd, write, view):
    write(pa.table({"assortment": pa.array(LISTS, view(pa.string()))}), path)
    assert read(path)["assortment"].to_list() == LISTS
    assert capfd.readouterr().err == ""  # where Polars reports a panic


def test_128_bit_integers_are_read_or_passed_over(path, read):
    ids = [-(2**100), 7]
    frame = pl.DataFrame(
        {"item": ["a", "b"], "code": ids, "codes": [ids, []]},
        {"item": None, "code": pl.Int128, "codes": pl.List(pl.Int128)},
    )
    frame.write_parquet(path)
    assert in_batches(path, expect=["item"], only=True).to_dict(as_series=False) == {"item": ["a", "b"]}
    assert read(path).to_dicts() == frame.to_dicts()


def test_types_that_polars_lacks_keep_their_values(path):
    nepal = dt.timezone(dt.timedelta(hours=5, minutes=45))
    columns = {
        "price": pa.array([Decimal("2.5"), Decimal(0), Decimal(100)], pa.decimal256(60, 30)),
        "time": pa.array([dt.datetime(2026, 5, 1, 6, tzinfo=nepal)] * 3),
        "item": pa.RunEndEncodedArray.from_arrays([2, 3], ["a", "b"]),
    }
    write_ipc(pa.table(columns), path)
    for table in (read_table(path), *read_batches(path)):
        assert table.numbers("price").to_list() == [2.5, 0, 100]
        assert table.times("time")[0] == dt.datetime(2026, 5, 1, 0, 15)
        assert table.times("time", local=True)[0] == dt.datetime(2026, 5, 1, 6)
        assert table.ids("item").to_list() == ["a", "a", "b"]


def test_a_type_that_is_not_supported_is_named_only_if_it_is_used(path, read):
    write_ipc(pa.table({"item": ["a"], "wait": [pa.MonthDayNano([1, 2, 3])]}), path)
    assert in_batches(path, expect=["item"], only=True).columns == ["item"]
    with pytest.raises(
        DataError, match=r"'wait' has the type month_day_nano_interval, which is not supported"
    ):
        read_table(path).column("wait")
    assert read(path)["item"].to_list() == ["a"]
    with pytest.raises(DataError, match="'wait' has the type"):
        save_frames([read(path)], path.with_name("copy.csv"))
    pl.DataFrame({"item": pl.Series([1], dtype=pl.Int128)}).write_ipc(path)
    with pytest.raises(DataError, match=r"not supported .*64 bits"):
        read(path)


def test_an_arrow_file_with_a_wild_offset_is_refused(path, read):
    write_ipc(pa.table({"item": ["a" * 77, "b", "c"]}), path)
    offsets, wild = (np.array([0, middle, 78], "<i4").tobytes() for middle in (77, 2**30))
    path.write_bytes(path.read_bytes().replace(offsets, wild))
    with pytest.raises(DataError, match="damaged"):
        read(path)


@pytest.mark.parametrize("write", [pq.write_table, write_ipc])
def test_columns_of_one_name_are_refused(path, read, write):
    write(pa.table([["a"], ["b"]], ["item", "item"]), path)
    with pytest.raises(DataError, match="2 columns named 'item'"):
        read(path)


def test_a_small_file_that_unpacks_to_much_comes_in_batches(path):
    shelf = pl.Series("assortment", [range(1000)], pl.List(pl.Int16))
    shelf.new_from_index(0, 3000).to_frame().write_parquet(path)
    assert path.stat().st_size < 1_000_000
    assert max(map(len, read_batches(path, values=100_000))) <= 100


SHELF = [f"item {number}" for number in range(100)]


@pytest.mark.parametrize("write", [pq.write_table, write_ipc])
@pytest.mark.parametrize("cell", [SHELF, "|".join(SHELF)], ids=["lists", "text"])
def test_batches_are_bounded_by_what_they_unpack_to(path, write, cell):
    write(pa.table({"assortment": [cell] * 3000}), path)
    offers = [len(table.lists("assortment").values) for table in read_batches(path, values=10_000)]
    assert sum(offers) == 300_000
    assert max(offers) <= 20_000


@pytest.mark.parametrize("compression", [None, "lz4", "zstd"])
@pytest.mark.parametrize("stream", [False, True])
def test_a_large_arrow_batch_is_held_whole_only_if_it_is_compressed(path, compression, stream):
    frame = pl.DataFrame({"type": ["x", None] * 2000, "assortment": [SHELF, SHELF[:3]] * 2000})
    table = frame.with_row_index().cast({"type": pl.Categorical}).to_arrow()
    write_ipc(table, path, stream=stream, compression=compression, rows=2500)
    before = pa.total_allocated_bytes()
    seen = 0
    for batch in read_batches(path, values=5000):
        if compression is None:
            assert pa.total_allocated_bytes() - before < table.nbytes / 10
        assert len(batch) <= 200
        assert batch.frame.drop("index").cast({"type": pl.String}).equals(frame.slice(seen, len(batch)))
        seen += len(batch)
    assert seen == len(frame)


@pytest.mark.parametrize("compression", ["uncompressed", "zstd"])
@pytest.mark.parametrize("method", ["write_ipc", "write_ipc_stream"])
def test_large_arrow_batches_from_polars_are_read_or_found_cut(path, method, compression):
    frame = pl.DataFrame({"item": [f"a rather long name {n}" for n in range(2000)], "shelf": "top"})
    getattr(frame.cast({"shelf": pl.Categorical}), method)(path, compression=compression)
    assert in_batches(path, values=500).cast(pl.String).equals(frame)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(DataError, match="cut off"):
        in_batches(path, values=500)


@pytest.mark.parametrize("indent", [None, 1])
def test_a_json_array_is_read_in_pieces(path, monkeypatch, indent):
    monkeypatch.setattr(text_files, "JSON_PIECE_BYTES", 97)
    rows = [{"item": f'{n}"}},{{\\', "assortment": ["],[", "é,"]} for n in range(60)]
    path.write_bytes(gzip.compress(json.dumps(rows, indent=indent).encode()))
    batches = [table.frame for table in read_batches(path)]
    assert max(map(len, batches)) < 6
    assert pl.concat(batches).to_dicts() == rows


def test_a_fault_in_a_later_piece_of_a_json_array_has_its_line(path, monkeypatch):
    monkeypatch.setattr(text_files, "JSON_PIECE_BYTES", 50)
    path.write_text("[\n" + '{"item": "a"},\n' * 40 + '{"item": }\n]')
    with pytest.raises(DataError, match="line 42: not valid JSON"):
        in_batches(path)


@pytest.mark.parametrize("encoding", ["PLAIN", "DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"])
def test_repetitive_text_that_is_stored_without_a_dictionary_reads_as_it_was(path, encoding):
    shelves = [["tea", "coffee", None], None, [], [f"item {number}" for number in range(50)]] * 500
    column_encoding = {"shelf.list.element": encoding}
    table = pa.table({"shelf": shelves})
    pq.write_table(table, path, use_dictionary=False, column_encoding=column_encoding, compression="zstd")
    shelf = in_batches(path, values=5000)["shelf"]
    assert shelf.to_list() == shelves
    assert (shelf.dtype.inner == pl.Categorical) == (encoding == "PLAIN")


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (pa.array([Decimal(1200)], pa.decimal128(5, -2)), "1200"),
        (
            pa.array([[("tax", Decimal(7))]], pa.map_(pa.string(), pa.decimal256(50, 0))),
            [{"key": "tax", "value": "7"}],
        ),
        (pa.array([1], pa.timestamp("s", "tzlocal()")), None),
        (pa.StructArray.from_arrays([pa.array([1]), pa.array([2])], ["a", "a"]), None),
    ],
    ids=["negative scale", "map of wide decimals", "unknown zone", "two fields of one name"],
)
def test_a_type_that_polars_lacks_is_converted_or_fails_only_if_used(cells, expected):
    table = read_table(pa.table({"item": ["tea"], "extra": cells}))
    assert table.ids("item").to_list() == ["tea"]
    if expected:
        assert table.column("extra").to_list() == [expected]
    else:
        with pytest.raises(DataError, match="'extra' has the type"):
            table.column("extra")
