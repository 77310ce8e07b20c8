"""Limits of control groups, on a mock of their folders."""

import os

import pytest

from mmnl_cli.compiled import cgroups
from mmnl_cli.compiled.threads import available_threads
from mmnl_cli.fitting.stores import memory

GB = 10**9


@pytest.fixture
def groups(tmp_path, monkeypatch):
    """Put a process on a machine of 64 processors and 64 GB into these groups."""
    monkeypatch.setattr(cgroups, "GROUPS", tmp_path / "groups")
    monkeypatch.setattr(cgroups, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(os, "sysconf", {"SC_PAGE_SIZE": 64, "SC_PHYS_PAGES": GB}.get)

    def build(membership, files):
        cgroups.MEMBERSHIP.write_text(membership + "\n")
        for name, content in files.items():
            path = cgroups.GROUPS / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(f"{content}\n")

    return build


def quota(folder, microseconds):
    return {f"{folder}/cpu.cfs_quota_us": microseconds, f"{folder}/cpu.cfs_period_us": 50_000}


@pytest.mark.parametrize(
    ("membership", "files", "threads"),
    [
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "1000 100000"}, 1),
        ("0::/", {"cpu.max": "9900000 100000"}, 64),
        ("0::/a/b", {"a/cpu.max": "200000 100000", "a/b/cpu.max": "800000 100000"}, 2),
        ("3:cpu,cpuacct:/a\n0::/", quota("cpu,cpuacct", -1) | quota("cpu,cpuacct/a", 200_000), 4),
        ("3:cpu:/docker/1f", quota("cpu", 100_000), 2),
        ("4:cpuset:/other\n3:cpu:/", quota("cpu", -1) | quota("cpu/other", 50_000), 64),
    ],
)
def test_threads_follow_the_quota(groups, membership, files, threads):
    groups(membership, files)
    assert available_threads() == threads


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
    assert memory.default_limit() == pytest.approx(0.8 * limit * GB)
