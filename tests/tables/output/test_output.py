"""Tables that read back as they were written."""

import csv
import io
import json
import uuid
from datetime import datetime, timedelta
from decimal import Decimal

import polars as pl
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mmnl_cli.errors import DataError
from mmnl_cli.tables.output import FORMATS, save_frames, write_frames, write_parquet
from mmnl_cli.tables.reading import read_table

IDS = st.text("ab|,;\"'[]{}()\\ \n\tc.=é緑", min_size=1, max_size=5).filter(lambda id: id == id.strip())


def written(frames, format, **options):
    buffer = io.BytesIO()
    write_frames(frames, buffer, format, **options)
    return buffer.getvalue()


@settings(derandomize=True, deadline=None, max_examples=100, database=None)
@given(st.lists(st.lists(IDS, min_size=1, max_size=3), min_size=1, max_size=4), st.sampled_from(FORMATS))
def test_lists_of_any_ids_read_back_exactly(tmp_path_factory, lists, format):
    path = tmp_path_factory.getbasetemp() / "lists"
    save_frames([pl.DataFrame({"type": "t", "assortment": lists})], path, format)
    read = read_table(path).lists("assortment")
    assert read.sizes.tolist() == list(map(len, lists))
    assert read.values.to_list() == [id for ids in lists for id in ids]


def test_many_frames_make_one_table():
    frame = pl.DataFrame({"id": ["a", "b"], "ids": [["x"], ["x", "y"]]}, {"id": pl.Categorical, "ids": None})
    frames = [frame.clear(), frame, frame]
    rows = frame.to_dicts() * 2
    assert written(frames, "csv") == b"id,ids\n" + b"a,x\nb,x|y\n" * 2
    assert json.loads(written(frames, "json")) == rows
    assert json.loads(written(frames[:1], "json")) == []
    for some, count in ((frames, 4), (frames[1:2], 2)):
        parquet = pl.read_parquet(written(some, "parquet"))
        assert parquet.to_dicts() == rows[:count]
        assert parquet.schema["id"] == pl.String


def test_a_failed_stream_of_parquet_is_not_a_shorter_table():
    def frames():
        yield from [pl.DataFrame({"x": [1]})] * 3
        raise DataError("bad row")

    buffer = io.BytesIO()
    with pytest.raises(DataError):
        write_frames(frames(), buffer, "parquet")
    with pytest.raises(pl.exceptions.PolarsError):
        pl.read_parquet(buffer.getvalue())


def test_formulas_stay_exact_unless_made_safe():
    frame = pl.DataFrame({"id": ["=1+1", "@a", "-1", "-1+2"], "ids": [["+a", "b"]] * 4, "x": -1.5})

    def rows(**options):
        return list(csv.reader(io.StringIO(written([frame], "csv", **options).decode("utf-8-sig"))))[1:]

    assert [row[0] for row in rows()] == frame["id"].to_list()
    assert rows(spreadsheet_safe=True) == [[id, "'+a|b", "-1.5"] for id in ("'=1+1", "'@a", "-1", "'-1+2")]


@pytest.mark.parametrize(
    ("value", "in_json", "in_csv"),
    [
        ("thé".encode(), "thé", "thé"),
        (b"\xff\x00", "ff00", "ff00"),
        (uuid.UUID(int=255).bytes, str(uuid.UUID(int=255)), str(uuid.UUID(int=255))),
        (timedelta(seconds=90.5), "PT1M30.5S", "PT1M30.5S"),
        ([b"a", b"b"], ["a", "b"], "a|b"),
        ([{"id": b"\xff", "n": 1}], [{"id": "ff", "n": 1}], '[{"id":"ff","n":1}]'),
    ],
)
def test_bytes_and_durations_are_spelled_out_in_text(value, in_json, in_csv):
    frame = pl.DataFrame({"row": [1, 2], "cell": [value, None]})
    assert [row["cell"] for row in json.loads(written([frame], "json"))] == [in_json, None]
    rows = csv.DictReader(io.StringIO(written([frame], "csv").decode()))
    assert [row["cell"] for row in rows] == [in_csv, "null" if "{" in in_csv else ""]  # records are JSON


@pytest.mark.parametrize(
    "column",
    [
        pl.Series([timedelta(seconds=90)], dtype=pl.Duration("ms")),
        pl.Series([[{"wait": timedelta(days=1)}]]),
        pl.Series([datetime(2024, 1, 1)]).dt.replace_time_zone("Asia/Tokyo"),
        pl.Series([Decimal("1.50")], dtype=pl.Decimal(9, 2)),
        pl.Series([2**100], dtype=pl.Int128),
        pl.Series([None]),
    ],
    ids=lambda column: str(column.dtype),
)
def test_parquet_in_several_frames_keeps_types(column):
    frame = pl.DataFrame({"cell": column, "item": "a"})
    coded = frame.cast({"item": pl.Categorical})
    read = pl.read_parquet(written([coded] * 3, "parquet"))
    assert read.schema == frame.schema
    assert read.equals(pl.concat([frame] * 3))


def test_parquet_has_its_metadata_and_a_row_group_for_each_frame():
    buffer = io.BytesIO()
    write_parquet(
        [pl.DataFrame({"kind": kind, "factors": [[1.0]]}) for kind in "ab"], buffer, {"key": "value"}
    )
    footer = pq.read_metadata(buffer)
    assert footer.metadata == {b"key": b"value"}
    assert [footer.row_group(group).column(0).statistics.max for group in range(2)] == ["a", "b"]


def test_a_damaged_page_of_even_a_small_table_fails_its_checksum():
    content = bytearray(written([pl.DataFrame({"x": [1.5]})], "parquet"))
    column = pq.read_metadata(io.BytesIO(content)).row_group(0).column(0)
    content[column.data_page_offset + column.total_compressed_size - 1] ^= 1
    with pytest.raises(OSError, match="CRC"):
        pq.ParquetFile(io.BytesIO(content), page_checksum_verification=True).read()
