"""Splitting a log that does not stay in memory."""

import numpy as np
import polars as pl
import pytest

import mmnl_cli
from mmnl_cli.errors import DataError
from mmnl_cli.logs.split import parts, spilled_frames
from mmnl_cli.tables.extension_types import unreadable
from mmnl_cli.tables.output import save_frames
from mmnl_cli.tables.reading import read_table

LOG = pl.DataFrame({"type": range(300), "choice": "a", "assortment": [["a", "b"]] * 300}).with_columns(
    pl.col("type").cast(pl.String), store=pl.col("type") % 2
)


@pytest.fixture(autouse=True)
def no_room(monkeypatch):
    monkeypatch.setattr(spilled_frames, "_BYTES_IN_MEMORY", 1000)
    monkeypatch.setattr(parts, "_BYTES_WRITTEN_AT_ONCE", 1)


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
