"""Folders as Spark, Hive and Delta Lake leave them."""

import json
import struct
import sys
import zlib
from pathlib import Path

import deltalake
import polars as pl
import pytest

from mmnl_cli.errors import DataError
from mmnl_cli.tables.reading import read_table


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(files):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)


def named(pattern, by):
    return sorted(Path().glob(pattern)) if by == "shell" else pattern


@pytest.mark.parametrize(
    ("pattern", "by"),
    [("out", "name"), ("out/*", "name"), ("out/**/*.csv", "name"), ("out/*", "shell"), ("out/*/*", "shell")],
)
def test_sparks_leftovers_are_no_data(pattern, by):
    write(
        {
            "out/_SUCCESS": "",
            "out/_temporary/0/part-00000.csv": "item\nfailed\n",
            "out/store=1/part-00000.csv": "item\ntea\n",
            "out/store=1/.part-00000.csv.crc": "crc\0",
            "out/store=1/part-00001.csv": "",
            "out/store=2/part-00000.csv": "item\njam\n",
        }
    )
    assert read_table(named(pattern, by)).frame.rows() == [("tea", "1"), ("jam", "2")]


def test_the_parts_of_hive_and_spark_and_rotated_logs_are_tables():
    tables = ["000000_0", "000000_0_copy_1", "part-00000-5b0b.c000", "part-00001.c000.csv", "a.csv.1"]
    others = ["a.csv.bak", "part-00002.csv.tmp", "part1.pdf", "model.parquet.checkpoint"]
    write({f"out/{name}": f"item\n{name}\n" for name in tables + others})
    assert read_table("out").frame["item"].to_list() == sorted(tables)


def test_a_part_in_another_format_is_not_passed_over():
    write({"out/part-00000.csv": "item\ntea\n", "out/part-00001.snappy.orc": "ORC\0"})
    with pytest.raises(DataError, match="an ORC file"):
        read_table("out")


@pytest.mark.parametrize(("pattern", "by"), [("out", "name"), ("out/*/*.csv", "name"), ("out/*/*", "shell")])
def test_only_the_committed_parts_of_databricks_jobs_are_read(pattern, by):
    jobs = {"vacuumed": 1, "overwritten": 2, "current": 3, "retried": 3, "failed": 4}
    parts = {item: f"part-00000-tid-{job}-{item}-c000.csv" for item, job in jobs.items()}
    write({f"out/day=1/{part}": f"item\n{item}\n" for item, part in parts.items()})
    write({f"out/day=1/_started_{job}": "" for job in (2, 3, 4)})
    commits = {2: ([parts["overwritten"]], []), 3: ([parts["current"]], [parts["overwritten"]])}
    for job, (added, removed) in commits.items():
        write({f"out/day=1/_committed_{job}": json.dumps({"added": added, "removed": removed})})
    assert read_table(named(pattern, by)).frame["item"].to_list() == ["vacuumed", "current"]


def test_a_link_that_leads_back_up_is_refused():
    write({"out/a.csv": "item\ntea\n"})
    Path("out/latest").symlink_to(".")
    with pytest.raises(DataError, match="limit of 32 folders"):
        read_table("out")


def test_an_empty_export_among_others_is_still_refused():
    write({"out/week1.csv": "item\ntea\n", "out/week2.csv": ""})
    with pytest.raises(DataError, match=r"week2\.csv is empty"):
        read_table("out")


@pytest.mark.parametrize("name", ["sales[1]", "sales[1]/*.csv", "sales[1]/a[2].csv"])
def test_names_that_look_like_globs(name):
    write({"sales[1]/a[2].csv": "item\ntea\n", "sales1/a2.csv": "item\njam\n"})
    assert read_table(name).frame.rows() == [("tea",)]


@pytest.mark.parametrize(("pattern", "by"), [("t", "name"), ("t/**/*.parquet", "name"), ("t/*", "shell")])
def test_a_delta_table_is_its_current_version(pattern, by):
    pl.DataFrame({"item": ["old"], "store": ["a b"]}).write_delta(
        "t", delta_write_options={"partition_by": "store"}
    )
    pl.DataFrame({"item": ["tea", "jam", "bun"], "store": ["a b", "c/d", "c/d"]}).write_delta(
        "t", mode="overwrite"
    )
    deltalake.DeltaTable("t").delete("item = 'bun'")
    later = pl.DataFrame({"item": ["pie"], "store": ["a b"], "weight": [2]})
    later.write_delta("t", mode="append", delta_write_options={"schema_mode": "merge"})
    table = read_table(named(pattern, by))
    rows = zip(table.ids("item"), table.ids("store"), table.numbers("weight", True), strict=True)
    assert sorted(rows) == [("jam", "c/d", None), ("pie", "a b", 2), ("tea", "a b", None)]


def test_a_shell_glob_may_list_a_partition_that_was_deleted():
    rows = pl.DataFrame({"item": ["tea", "jam"], "store": [1, 2]})
    rows.write_delta("t", delta_write_options={"partition_by": "store"})
    deltalake.DeltaTable("t").delete("store = 1")
    assert read_table(named("t/*", "shell")).frame.rows() == [("jam", "2")]


def test_a_deletion_vector_is_applied_to_its_own_file():
    pl.DataFrame({"item": ["tea", "jam", "bun", "pie"]}).write_delta("t")
    actions = map(json.loads, Path(f"t/_delta_log/{0:020}.json").read_text().splitlines())
    add = next(action["add"] for action in actions if "add" in action)
    # Rows 1 and 3 as a portable Roaring bitmap, after Delta's magic number.
    bitmap = struct.pack("<IQI IIHHI HH", 1681511377, 1, 0, 12346, 1, 0, 1, 16, 1, 3)
    stored = Path("t/deletion_vector_1.bin").absolute()
    stored.write_bytes(
        b"\1" + struct.pack(">I", len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap))
    )
    vector = {"storageType": "p", "pathOrInlineDv": stored.as_uri(), "offset": 1}
    vector |= {"sizeInBytes": len(bitmap), "cardinality": 2}
    features = dict.fromkeys(["readerFeatures", "writerFeatures"], ("deletionVectors",))
    commit = [
        {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}},
        {"remove": {"path": add["path"], "dataChange": True}},
        {"add": add | {"deletionVector": vector}},
    ]
    write({f"t/_delta_log/{1:020}.json": "\n".join(map(json.dumps, commit))})
    assert read_table("t").ids("item").to_list() == ["tea", "bun"]
    pl.DataFrame({"item": ["fig"]}).write_parquet("t/later.parquet")
    later = {"path": "later.parquet", "size": Path("t/later.parquet").stat().st_size}
    write({f"t/_delta_log/{2:020}.json": json.dumps({"add": add | later})})
    assert sorted(read_table("t").ids("item")) == ["bun", "fig", "tea"]


def test_column_mapping_is_refused():
    options = {"configuration": {"delta.columnMapping.mode": "name"}}
    pl.DataFrame({"item": ["tea"]}).write_delta("t", delta_write_options=options)
    with pytest.raises(DataError, match="column mapping"):
        read_table("t")


def test_the_missing_package_is_named(monkeypatch):
    Path("t/_delta_log").mkdir(parents=True)
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(DataError, match=r"Delta table, which needs the package deltalake.*\[delta\]"):
        read_table("t")


@pytest.mark.parametrize("name", ["t", "t/data", "t/data/*.parquet"])
@pytest.mark.parametrize(("log", "kind"), [("metadata/v1.metadata.json", "Iceberg"), (".hoodie/a", "Hudi")])
def test_other_table_formats_are_refused(name, log, kind):
    write({f"t/{log}": "{}", "t/data/a.parquet": ""})
    with pytest.raises(DataError, match=kind):
        read_table(name)
