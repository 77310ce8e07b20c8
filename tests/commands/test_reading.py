"""How a log is saved, ordered and spelled does not change what is learned from it."""

import functools
import gzip
import subprocess
import sys

import numpy as np
import polars as pl
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st

import mmnl_cli
from mmnl_cli.tables.output import flatten, save_frames

TYPES, ITEMS, ROWS = 12, 8, 1500
METHODS = ["nuclear", None]
SPELLINGS = st.text("0179aZ é緑,;|[]'\"=-.", min_size=1, max_size=4).filter(
    lambda id: id == id.strip() and not id.endswith(".0")
)


@functools.cache
def simulated():
    """Types, choices (-1 for no purchase) and assortments, as numbers."""
    random = np.random.default_rng(0)
    utilities = np.outer(random.normal(0, 1.5, TYPES), random.normal(size=ITEMS))
    types = random.integers(TYPES, size=ROWS)
    offered = random.permuted(np.tile(np.arange(ITEMS), (ROWS, 1)), axis=1)[:, :4]
    noisy = np.column_stack([utilities[types[:, None], offered], np.zeros(ROWS)]) + random.gumbel(
        size=(ROWS, 5)
    )
    return (
        types,
        np.column_stack([offered, np.full(ROWS, -1)])[np.arange(ROWS), noisy.argmax(axis=1)],
        offered,
    )


def log_of(type_ids=tuple(range(TYPES)), item_ids=tuple(range(ITEMS))):
    rows = [
        (type_ids[type], None if choice < 0 else item_ids[choice], [item_ids[item] for item in offered])
        for type, choice, offered in zip(*simulated(), strict=True)
    ]
    return pl.DataFrame(rows, ["type", "choice", "assortment"], orient="row")


def utilities(source, method, type_ids=range(TYPES), item_ids=range(ITEMS)):
    model = mmnl_cli.fit(source, method=method, threads=1)
    assert (len(model.types), len(model.items)) == (TYPES, ITEMS)
    types, items, *_ = model.vectors()
    return types[model.types.find(pl.Series(type_ids))] @ items[model.items.find(pl.Series(item_ids))].T


@functools.cache
def reference(method):
    found = utilities(log_of(), method)
    assert found.std(axis=0).max() > 0.5  # types differ, so that confusing them would show
    return found


def save_workbook(log, path):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        for index, row in enumerate([log.columns, *flatten(log).rows()]):
            sheet.write_row(index, 0, row)


WAYS = {
    "parquet": lambda log, path: log.write_parquet(path),
    "floats": lambda log, path: log.cast({"choice": pl.Float64, "type": pl.Float32}).write_parquet(path),
    "arrow": lambda log, path: log.write_ipc(path),
    "jsonl": lambda log, path: log.write_ndjson(path),
    "pandas csv": lambda log, path: flatten(log).cast({"choice": pl.Float64}).write_csv(path),
    "utf-16 gzip": lambda log, path: path.write_bytes(
        gzip.compress(flatten(log).write_csv().encode("utf-16"))
    ),
    "xlsx": save_workbook,
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("way", WAYS)
def test_the_format_does_not_matter(tmp_path, way, method):
    WAYS[way](log_of(), tmp_path / "log")
    np.testing.assert_array_equal(utilities(tmp_path / "log", method), reference(method))


@pytest.mark.parametrize("method", METHODS)
@settings(derandomize=True, deadline=None, max_examples=5, database=None)
@given(seed=st.integers(0, 1000))
def test_the_order_of_rows_and_offers_does_not_matter(method, seed):
    log = (
        log_of().sample(fraction=1, shuffle=True, seed=seed).with_columns(pl.col("assortment").list.reverse())
    )
    np.testing.assert_allclose(utilities(log, method), reference(method), atol=0.02)


@pytest.mark.parametrize("method", METHODS)
@settings(derandomize=True, deadline=None, max_examples=8, database=None)
@given(
    types=st.lists(SPELLINGS, min_size=TYPES, max_size=TYPES, unique=True),
    items=st.lists(SPELLINGS, min_size=ITEMS, max_size=ITEMS, unique=True),
    format=st.sampled_from(["csv", "tsv", "jsonl", "parquet"]),
)
def test_the_spelling_of_ids_does_not_matter(tmp_path_factory, method, types, items, format):
    save_frames([log_of(types, items)], path := tmp_path_factory.getbasetemp() / "spelled", format)
    np.testing.assert_allclose(utilities(path, method, types, items), reference(method), atol=0.02)


@pytest.mark.parametrize("method", METHODS)
def test_a_weight_is_so_many_rows(method):
    merged = (
        log_of()
        .group_by("type", "choice", pl.col("assortment").list.sort(), maintain_order=True)
        .len("weight")
    )
    assert merged["weight"].max() >= 3
    np.testing.assert_allclose(utilities(merged, method), reference(method), atol=0.02)


def test_the_shared_flags_reach_the_reader(mmnl, tmp_path):
    log = "кто:что:из\nа:x:x/y\nа:0:x/y\nа:z:x/y\n".encode("cp1251")
    columns = ["--type-col", "кто", "--choice-col", "что", "--assortment-col", "из", "--no-purchase-id", "0"]
    dialect = ["--encoding", "cp1251", "--separator", ":", "--item-separator", "/"]
    done = mmnl(
        "fit", "-", "--method", "pooled", *columns, *dialect, "--rejects", "bad.csv", "-o", "m", input=log
    )
    assert "Skipped 1 bad row" in done.stderr
    assert mmnl_cli.Model.load(tmp_path / "m").no_purchase
    assert pl.read_csv(tmp_path / "bad.csv")["что"].to_list() == ["z"]


def test_reading_a_log_imports_no_pandas_and_no_rich(tmp_path):
    log = pl.DataFrame({"type": ["a"], "choice": ["x"], "assortment": [["x", "y"]]})
    log.write_parquet(tmp_path / "log.parquet")
    log.write_ipc(tmp_path / "log.arrow")
    flatten(log).write_csv(tmp_path / "log.csv")
    script = """
import sys
from mmnl_cli.tables.reading import read_batches
assert len(list(read_batches(["log.csv", "log.parquet", "log.arrow"]))) == 3
assert not {"pandas", "rich"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
