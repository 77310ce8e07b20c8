"""Files that overlap, and files that only look alike."""

import numpy as np
import polars as pl
import pytest

import mmnl_cli
from mmnl_cli.logs.overlap import OverlapSearch
from tests.truths import Truth

SHOPS = {"few kinds of row": (3, 4, 3, 1000), "some": (40, 10, 4, 75), "hardly two alike": (300, 30, 6, 10)}
in_every_shop = pytest.mark.parametrize(
    "shop", [pytest.param(shop, marks=[] if shop == "some" else pytest.mark.slow) for shop in SHOPS]
)


def drawn(shop, seed=0):
    types, items, size, visits = SHOPS[shop]
    return Truth.of(seed, types, items, size=size).log(visits).drop("loss")


def observations(*files):
    return mmnl_cli.inspect(list(files))["observations"]


@in_every_shop
@pytest.mark.parametrize("timed", [False, True])
def test_rows_that_two_files_share_count_once(shop, timed, caplog):
    log = drawn(shop)
    log = log.with_columns(time=pl.int_range(pl.len()) // 100) if timed else log
    assert observations(log[:2050], log[1000:]) == 3000
    assert "repeats 1,050 rows" in caplog.text
    assert observations(log[1000:], log[:2050]) == 3000
    assert observations(log, log[700:900]) == 3000
    assert observations(log[:1500], log[1000:2500], log[2000:], log[:1500]) == 3000
    assert observations(log, log.sample(fraction=1, shuffle=True, seed=0)) == 3000


@in_every_shop
@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("in_order", [False, True])
def test_separate_visits_that_look_alike_all_count(shop, timed, in_order, caplog):
    log = drawn(shop)
    log = log.with_columns(time=pl.int_range(pl.len()) % 7) if timed else log
    files = [part.sort(pl.all()) if in_order else part for part in log.iter_slices(300)]
    assert observations(*files) == 3000
    assert not caplog.text


def test_loyal_customers_in_weekly_files_all_count(caplog):
    truth = Truth(np.eye(4)[np.arange(400) % 4] * 3, np.random.default_rng(0))
    assert observations(*(truth.log(1) for _ in range(5))) == 2000
    assert not caplog.text


def test_two_equal_purchases_in_one_file_are_two():
    log = drawn("hardly two alike").with_row_index("time")
    doubled = pl.concat([log, log[:500]]).sort("time")
    assert observations(doubled) == 3500
    assert observations(doubled, log[:1000].reverse()[:400]) == 3500


def test_an_overlap_is_found_from_a_sample():
    hashes = np.random.default_rng(0).integers(2**64, size=(4000, 2), dtype=np.uint64)
    rows = pl.DataFrame(hashes, ["occasion", "row"]).with_columns(informative=True)
    search = OverlapSearch(sample_rows=100)
    for file, fingerprints in enumerate([rows[:2000], rows[1500:3000].reverse(), rows[3000:]]):
        search.add(file, fingerprints)
    assert search.suspects() == [(0, 1)]


def test_a_copy_in_another_format_changes_neither_fit_nor_score(tmp_path, caplog):
    log = Truth.of(1, 200, 12, slopes=np.full(200, -1.0)).log(8).drop("loss")
    log.write_parquet(tmp_path / "log.parquet")
    log.with_columns(pl.col("assortment", "price").cast(pl.List(pl.String)).list.join("|")).write_csv(
        tmp_path / "log.csv"
    )
    both = [tmp_path / "log.csv", tmp_path / "log.parquet"]
    model = mmnl_cli.fit(both, features=["price"])
    assert model.to_frame().equals(mmnl_cli.fit(log, features=["price"]).to_frame())
    assert mmnl_cli.evaluate(model, both)["observations"] == 1600
    caplog.clear()
    assert mmnl_cli.inspect(both, keep=["overlap"])["observations"] == 3200
    assert not caplog.text


def till_lines(random):
    return pl.DataFrame(
        {
            "date": [f"2026-05-{day:02}" for day in range(1, 21) for _ in range(60)],
            "type": random.integers(30, size=1200),
            "item": random.integers(8, size=1200),
        }
    )


def long_table(random):
    picks = np.eye(3, dtype=int)[random.integers(3, size=400)]
    return pl.DataFrame({"case": np.arange(400).repeat(3), "item": [1, 2, 3] * 400, "chosen": picks.ravel()})


def wide_table(random):
    prices = {f"price.{item}": random.integers(1, 9, 1200) for item in "ab"}
    return pl.DataFrame({"type": np.arange(1200) // 4, "choice": random.choice(list("ab"), 1200), **prices})


@pytest.mark.parametrize(
    ("export", "layout", "options"),
    [
        (till_lines, "transactions", {}),
        (long_table, "long", {}),
        (wide_table, "wide", {"features": ["price"]}),
    ],
)
def test_overlapping_exports_are_prepared_as_the_whole_is(
    tmp_path, monkeypatch, caplog, export, layout, options
):
    monkeypatch.chdir(tmp_path)
    whole = export(np.random.default_rng(0))
    for name, rows in {"whole": whole, "first": whole[:900], "second": whole[240:]}.items():
        rows.write_csv(f"{name}.csv")
    log = mmnl_cli.prepare(layout, ["first.csv", "second.csv"], **options)
    assert "second.csv repeats 660 rows of first.csv" in caplog.text
    assert log.equals(mmnl_cli.prepare(layout, "whole.csv", **options))


def test_a_split_puts_no_copy_of_a_test_row_among_the_training_rows():
    assert list(map(len, mmnl_cli.split([drawn("some"), drawn("some")]))) == [2400, 600]
