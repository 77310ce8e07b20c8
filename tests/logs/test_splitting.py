"""Splitting a log, which here does not stay in memory."""

import numpy as np
import polars as pl
import pytest

import mmnl_cli
from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.logs import splitting
from mmnl_cli.tables.arrow_files import unreadable
from mmnl_cli.tables.output import save_frames
from mmnl_cli.tables.reading import read_table

LOG = pl.DataFrame({"type": range(300), "choice": "a", "assortment": [["a", "b"]] * 300}).with_columns(
    pl.col("type").cast(pl.String), store=pl.col("type") % 2
)


@pytest.fixture(autouse=True)
def little_memory(monkeypatch):
    monkeypatch.setattr(splitting, "BYTES_IN_MEMORY", 1000)
    monkeypatch.setattr(splitting, "BYTES_WRITTEN_AT_ONCE", 1)


def test_the_draw_is_one_permutation_of_all_the_distinct_rows(tmp_path):
    files = [tmp_path / f"{name}.parquet" for name in "abc"]
    LOG[:100].write_parquet(files[0])
    LOG[50:200].select(reversed(LOG.columns)).write_parquet(files[1])
    LOG[200:].write_parquet(files[2])
    mmnl_cli.split(files, train=tmp_path / "train.parquet", test=tmp_path / "test.parquet", seed=3)

    tested = pl.Series(np.random.default_rng(3).permutation(300) < 60)
    assert pl.read_parquet(tmp_path / "test.parquet").equals(LOG.filter(tested))
    assert pl.read_parquet(tmp_path / "train.parquet").equals(LOG.filter(~tested))


def test_files_of_different_formats_and_columns_are_lined_up(tmp_path):
    LOG[:100].write_parquet(tmp_path / "a.parquet")
    LOG[100:].drop("store").with_columns(assortment=pl.lit("a;b")).write_csv(tmp_path / "b.csv")
    both = pl.concat(mmnl_cli.split([tmp_path / "a.parquet", tmp_path / "b.csv"]))
    assert both["assortment"].to_list() == [["a", "b"]] * 300
    assert both["store"].null_count() == 200


def test_where_and_columns(tmp_path):
    LOG.with_columns(assortment=pl.lit("a|b")).write_csv(tmp_path / "log.csv", include_header=False)
    train, test = mmnl_cli.split(tmp_path / "log.csv", columns=LOG.columns, where={"store": "1"})
    assert len(test) == 30
    assert sorted(map(int, [*train["type"], *test["type"]])) == list(range(1, 300, 2))


def test_a_column_that_cannot_be_read_is_left_out(caplog):
    train, _ = mmnl_cli.split(LOG.with_columns(unreadable("gap", len(LOG), "Its type is not supported.")))
    assert train.columns == LOG.columns
    assert "left out 'gap'" in caplog.text


@pytest.mark.parametrize("suffix", ["csv", "jsonl", "parquet"])
@pytest.mark.parametrize("offers", [["a", "b"], [{"sku": "a", "price": 2}, {"sku": "b", "price": 3}]])
def test_columns_are_found_under_their_usual_names_and_in_records(tmp_path, suffix, offers):
    log = pl.DataFrame(
        {"Customer ID": [f"c{n}" for n in range(300)], "Chosen": "a", "Offers": [offers] * 300}
    )
    tested = pl.Series(np.random.default_rng(3).permutation(300) < 60)
    paths = {name: tmp_path / f"{name}.{suffix}" for name in ("log", "train", "test", "expected")}
    save_frames([log], paths["log"])
    save_frames([log.filter(tested)], paths["expected"])
    mmnl_cli.split(paths["log"], train=paths["train"], test=paths["test"], seed=3)
    assert read_table(paths["test"]).frame.equals(read_table(paths["expected"]).frame)


def test_files_that_name_a_column_differently_are_refused(tmp_path):
    LOG[:100].rename({"type": "customer"}).write_parquet(tmp_path / "a.parquet")
    LOG[100:].write_parquet(tmp_path / "b.parquet")
    with pytest.raises(DataError, match=r"b\.parquet.*'customer'"):
        mmnl_cli.split(tmp_path)


def test_columns_keep_their_types(tmp_path):
    log = LOG.with_columns(
        wait=pl.duration(seconds=pl.int_range(300)),
        seen=pl.datetime(2024, 3, 1, time_zone="Asia/Tokyo"),
        paid=pl.lit("1.50").cast(pl.Decimal(9, 2)),
    )
    log[:150].write_parquet(tmp_path / "a.parquet")
    log[150:].write_parquet(tmp_path / "b.parquet")
    files = [tmp_path / "a.parquet", tmp_path / "b.parquet"]
    mmnl_cli.split(files, train=tmp_path / "train.parquet", test=tmp_path / "test.parquet")
    both = pl.read_parquet([tmp_path / "train.parquet", tmp_path / "test.parquet"])
    assert both.schema == log.schema
    assert both.sort("wait").equals(log)


TIMED = pl.DataFrame({"type": range(100), "choice": 1, "assortment": [[1, 2]] * 100}).with_columns(
    time=pl.col("type") * 7 % 100 // 8
)


def test_a_random_split_is_a_seeded_partition():
    train, test = mmnl_cli.split(TIMED, test_share=0.3, seed=1)
    assert len(test) == 30
    assert pl.concat([train, test]).sort("type").equals(TIMED)
    assert test["type"].is_sorted()
    assert test.equals(mmnl_cli.split(TIMED, test_share=0.3, seed=1)[1])
    assert not test.equals(mmnl_cli.split(TIMED, test_share=0.3, seed=2)[1])


def test_a_split_by_time_keeps_each_moment_together():
    train, test = mmnl_cli.split(TIMED, by="time", test_share=0.22)
    assert train["time"].max() < test["time"].min()
    assert len(test) == 20


def test_neither_part_is_ever_empty():
    assert list(map(len, mmnl_cli.split(TIMED.head(2), test_share=0.01))) == [1, 1]
    with pytest.raises(DataError, match="only one row"):
        mmnl_cli.split(TIMED.head(1))
    with pytest.raises(DataError, match="same time"):
        mmnl_cli.split(TIMED.with_columns(time=1), by="time")
    with pytest.raises(DataError, match="--time-col"):
        mmnl_cli.split(TIMED.drop("time"), by="time")


def test_each_part_reads_as_it_did_in_the_whole(tmp_path):
    log = "type;choice;assortment;weight;time\n007;1.0;1, 2;2,5;13/01/2026\nb;;2;1,250;01/02/2026\n"
    (tmp_path / "log.csv").write_text(log)
    mmnl_cli.split(tmp_path / "log.csv", by="time", train=tmp_path / "a.csv", test=tmp_path / "b.csv")
    assert (tmp_path / "a.csv").read_text().splitlines()[1] == "007,1,1|2,2.5,2026-01-13 00:00:00"
    assert (tmp_path / "b.csv").read_text().splitlines()[1] == "b,,2,1.25,2026-02-01 00:00:00"


@pytest.mark.slow
def test_the_command_splits_a_pipe(mmnl, tmp_path):
    mmnl(
        "split",
        "-",
        "--train",
        "a.csv",
        "--test",
        "b.csv",
        input="type,choice,assortment\n" + "a,x,x|y\n" * 5,
    )
    assert [len(pl.read_csv(tmp_path / name)) for name in ("a.csv", "b.csv")] == [4, 1]


@pytest.mark.parametrize(("test", "error"), [("./a", UsageError), ("log", UsageError), ("no/b", DataError)])
def test_both_outputs_are_checked_first(tmp_path, monkeypatch, test, error):
    monkeypatch.chdir(tmp_path)
    TIMED.write_parquet("log")
    with pytest.raises(error):
        mmnl_cli.split("log", train="a", test=test)
    assert [path.name for path in tmp_path.iterdir()] == ["log"]
