"""The choice of layout, and the limits of control groups on a mock of their folders."""

import os

import polars as pl
import pytest

from mmnl_cli.fitting.fit import open_likelihood
from mmnl_cli.fitting.settings import Settings
from mmnl_cli.fitting.stores import planning
from mmnl_cli.fitting.stores.shard_sets import ChoiceSetShardSet, DenseShardSet
from tests.fitting.likelihood.twin import repeating_log
from tests.fitting.oracle import likelihood_of, simulated

GB = 10**9


@pytest.mark.parametrize(("items", "is_dense"), [(100, True), (2000, False)])
def test_a_large_log_is_dense_if_its_types_met_many_of_the_items(monkeypatch, items, is_dense):
    monkeypatch.setattr(planning, "FEWEST_OFFERS", 1000)
    with likelihood_of(simulated(100, items, 1, 1000)[1]) as likelihood:
        assert isinstance(likelihood.shards, DenseShardSet) == is_dense


@pytest.mark.parametrize(
    ("types", "sets", "own_sets", "features", "expected"),
    [
        (3000, 5, False, (), True),
        (300, 400, False, ("x",), False),  # too few rows for each choice set
        (20, 20, True, ("x",), False),  # each type repeats a choice set of its own
        (16, 10, False, ("x",), True),
        (16, 10, False, (), False),  # one exp for a pair serves many offers
    ],
)
def test_a_log_is_by_choice_set_if_many_types_meet_each(
    monkeypatch, types, sets, own_sets, features, expected
):
    monkeypatch.setattr(planning, "FEWEST_OFFERS", 0)
    log = repeating_log(10, types=types, sets=sets, rows=900)
    if own_sets:
        log = log.with_columns(type=pl.col("x").list.max().rank("dense"))
    with open_likelihood([log], Settings(features=features)) as likelihood:
        assert isinstance(likelihood.shards, ChoiceSetShardSet) == expected


@pytest.fixture
def groups(tmp_path, monkeypatch):
    """Put a process on a machine of 64 GB into these groups."""
    monkeypatch.setattr(planning, "CGROUP_FOLDER", tmp_path / "groups")
    monkeypatch.setattr(planning, "CGROUP_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(os, "sysconf", {"SC_PAGE_SIZE": 64, "SC_PHYS_PAGES": GB}.get)

    def build(membership, files):
        planning.CGROUP_MEMBERSHIP.write_text(membership + "\n")
        for name, content in files.items():
            path = planning.CGROUP_FOLDER / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(f"{content}\n")

    return build


@pytest.mark.parametrize(
    ("membership", "files", "limit"),
    [
        ("", {}, 64),
        ("0::/a/b", {"a/memory.max": 5 * GB, "a/b/memory.max": "max"}, 5),
        ("0::/a", {"a/memory.high": 3 * GB, "a/memory.max": 5 * GB}, 3),
        (
            "4:memory:/a/b\n0::/",
            {"memory/memory.limit_in_bytes": 2**63, "memory/a/b/memory.limit_in_bytes": 2 * GB},
            2,
        ),
        (
            "4:memory:/a/b",
            {"memory/a/memory.limit_in_bytes": GB, "memory/a/b/memory.limit_in_bytes": 2**63},
            1,
        ),
        ("4:memory:/docker/1f/job", {"memory/job/memory.limit_in_bytes": 4 * GB}, 4),
        ("4:memory:/pod/1f", {"memory/memory.stat": f"rss 7\nhierarchical_memory_limit {6 * GB}"}, 6),
    ],
)
def test_the_default_memory_limit_follows_the_groups(groups, membership, files, limit):
    groups(membership, files)
    assert planning.default_limit() == pytest.approx(0.8 * limit * GB)


def test_repeated_shelves_can_be_laid_out_densely(monkeypatch):
    monkeypatch.setattr(planning, "FEWEST_OFFERS", 0)
    with open_likelihood([repeating_log(10, types=1, sets=5, rows=900)], Settings()) as likelihood:
        assert isinstance(likelihood.shards, DenseShardSet)
