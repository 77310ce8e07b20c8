"""Splitting a log that does not stay in memory."""

import numpy as np
import polars as pl
import pytest

import mmnl_cli
from mmnl_cli.logs.split import parts, spilled_frames
from mmnl_cli.tables.extension_types import unreadable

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
