"""--threads and --memory-limit, measured in real processes."""

import json
import os
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.conftest import ROOT

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="reads a process's peak memory in /proc"),
]

MEASURED = """
import json, re, sys
from pathlib import Path
from mmnl_cli.commands.main import main
assert main(sys.argv[1:]) == 0
peak = int(re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1]) * 1024
import polars, pyarrow, threadpoolctl
pools = [polars.thread_pool_size(), pyarrow.cpu_count(), pyarrow.io_thread_count()]
pools += [blas["num_threads"] for blas in threadpoolctl.threadpool_info()]
print(json.dumps({"peak": peak, "pools": pools}))
"""


def measure(*arguments, env=None):
    command = [sys.executable, "-c", MEASURED, *map(str, arguments), "-o", os.devnull]
    done = subprocess.run(command, env=os.environ | (env or {}), stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


@pytest.mark.parametrize(
    "arguments",
    [
        ["fit", ROOT / "tests/released/log_v1.parquet", "--method", "pooled"],
        ["recommend", ROOT / "tests/released/model_v1.parquet", "--max-size", 2],
    ],
    ids=["fit", "recommend"],
)
def test_threads_limits_every_pool(arguments):
    many = dict.fromkeys(["POLARS_MAX_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "4")
    assert set(measure(*arguments, "--threads", 1, env=many)["pools"]) == {1}


@pytest.mark.parametrize("form", ["parquet", "arrow"])
def test_the_memory_limit_holds_for_a_tiny_file_of_many_offers(tmp_path, form):
    def save(rows):
        items = pa.array([f"product {number:03}" for number in range(250)])
        shelves = pa.ListArray.from_arrays([0, len(items)], items).take(np.zeros(rows, np.int32))
        names = items.take(np.arange(rows) % len(items))
        table = pa.table({"type": names, "choice": names, "assortment": shelves})
        if form == "parquet":
            pq.write_table(table, path, compression="zstd")
        else:
            with pa.ipc.new_file(
                path, table.schema, options=pa.ipc.IpcWriteOptions(compression="zstd")
            ) as file:
                file.write_table(table)

    path = tmp_path / "log"
    fit = ["fit", path, "--method", "pooled", "--threads", 2, "--memory-limit", "600MB"]
    save(500)
    measure(*fit)  # compiles, if no test has yet
    save(80_000)
    assert measure(*fit)["peak"] < 600e6


def test_plain_commands_on_small_files_import_nothing_that_only_others_need(mmnl):
    """Importing is most of their time."""
    samples = ROOT / "sample_data"
    commands = [
        ("fit", samples / "visits.csv", "--feature", "price", "-o", "model.parquet"),
        ("recommend", "model.parquet", "--revenues", samples / "revenues.csv", "--max-size", 3),
        ("evaluate", "model.parquet", samples / "later_visits.csv"),
    ]
    needless = {"scipy.linalg", "scipy.sparse", "scipy.stats", "matplotlib", "distributed", "openpyxl"}
    for command in commands:
        mmnl(*command)  # compiling imports more
        imported = set(mmnl(*command, env={"PYTHONPROFILEIMPORTTIME": "1"}).stderr.split())
        assert "polars" in imported
        assert not imported & needless
