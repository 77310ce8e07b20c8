import polars as pl
import pytest

from mmnl_cli import split
from mmnl_cli.errors import DataError

LOG = pl.DataFrame({"type": range(100), "choice": 1, "assortment": [[1, 2]] * 100}).with_columns(
    time=pl.col("type") * 7 % 100 // 8
)


def test_a_random_split_is_a_seeded_partition():
    train, test = split(LOG, test_share=0.3, seed=1)
    assert len(test) == 30
    assert pl.concat([train, test]).sort("type").equals(LOG)
    assert test["type"].is_sorted()
    assert test.equals(split(LOG, test_share=0.3, seed=1)[1])
    assert not test.equals(split(LOG, test_share=0.3, seed=2)[1])


def test_a_split_by_time_keeps_each_moment_together():
    train, test = split(LOG, by="time", test_share=0.22)
    assert train["time"].max() < test["time"].min()
    assert len(test) == 20


def test_neither_part_is_ever_empty():
    assert list(map(len, split(LOG.head(2), test_share=0.01))) == [1, 1]
    with pytest.raises(DataError, match="only one row"):
        split(LOG.head(1))
    with pytest.raises(DataError, match="same time"):
        split(LOG.with_columns(time=1), by="time")
    with pytest.raises(DataError, match="--time-col"):
        split(LOG.drop("time"), by="time")


def test_each_part_reads_as_it_did_in_the_whole(mmnl, tmp_path):
    log = "type;choice;assortment;weight;time\n007;1.0;1, 2;2,5;13/01/2026\nb;;2;1,250;01/02/2026\n"
    mmnl("split", "-", "--by", "time", "--train", "a.csv", "--test", "b.csv", input=log)
    assert (tmp_path / "a.csv").read_text().splitlines()[1] == "007,1,1|2,2.5,2026-01-13 00:00:00"
    assert (tmp_path / "b.csv").read_text().splitlines()[1] == "b,,2,1.25,2026-02-01 00:00:00"


@pytest.mark.parametrize(("train", "test", "status"), [("a", "./a", 2), ("a", "log", 2), ("a", "no/b", 1)])
def test_both_outputs_are_checked_first(mmnl, tmp_path, train, test, status):
    LOG.write_parquet(tmp_path / "log")
    mmnl("split", "log", "--train", train, "--test", test, status=status)
    assert [path.name for path in tmp_path.iterdir()] == ["log"]
