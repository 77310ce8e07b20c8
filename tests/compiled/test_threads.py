import builtins
import io
import os

import joblib  # noqa: F401  # it cannot be imported while `open` is replaced
import pytest

from mmnl_cli.compiled.threads import available_threads, in_threads

VERSION_1 = "cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"


@pytest.mark.parametrize(
    ("files", "threads"),
    [
        ({"cpu.max": "max 100000"}, 64),
        ({"cpu.max": "250000 100000"}, 3),
        ({"cpu.max": "1000 100000"}, 1),
        ({"cpu.max": "9900000 100000"}, 64),
        (dict(zip(VERSION_1, ["100000", "50000"], strict=True)), 2),
        (dict(zip(VERSION_1, ["-1", "50000"], strict=True)), 64),
    ],
)
def test_threads_follow_a_containers_quota(monkeypatch, files, threads):
    """On a mock of a machine with 64 processors."""
    contents = {f"/sys/fs/cgroup/{name}": content for name, content in files.items()}
    with monkeypatch.context() as machine:
        machine.setattr(os, "cpu_count", lambda: 64)
        machine.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
        machine.setattr(os.path, "exists", contents.__contains__)
        machine.setattr(builtins, "open", lambda path: io.StringIO(contents[path]))
        found = available_threads()
    assert found == threads


@pytest.mark.parametrize("threads", [1, 3])
def test_results_come_in_order_and_only_a_few_ahead(threads):
    started = []
    results = in_threads(lambda task: started.append(task) or -task, range(20), threads, ahead=2)
    assert next(results) == 0
    assert len(started) == 2 * threads
    assert list(results) == [-task for task in range(1, 20)]
