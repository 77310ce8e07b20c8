"""Time `mmnl recommend --max-size 20` beside NumPy's bare exp(UVᵀ), and beside the linear program in HiGHS.

    python benchmarks/recommend.py [--types 100000] [--items 10000] [--rank 8]

The models are simulated. The command is timed whole, from start-up to the Parquet file on disk, on all
processors. NumPy's exp runs on one, so the command's processor time is given too.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl
from scipy import sparse
from scipy.optimize import linprog

from mmnl_cli.model import Model, Rows

MAX_SIZE = 20
PROGRAMS = 3  # types for which the linear program is solved

# The less that items attract, the more of them stay in the running, and the fewer can be skipped.
MARKETS = {"strong demand": (-1.5, 0.0), "weak demand": (-7.0, 0.0), "dear is disliked": (0.0, -0.7)}


def simulate(types, items, rank, level, slope):
    """A model whose utilities spread by 1 about `level + slope × revenue`, and the revenues."""
    random = np.random.default_rng(0)
    revenues = random.uniform(1, 10, items)

    def rows(count, intercepts, scale):
        ids = pl.int_range(count, eager=True).cast(pl.String)
        return Rows(ids, np.zeros(count) + intercepts, random.normal(size=(count, rank)) * scale)

    parts = rows(types, 0, 1), rows(items, level + slope * revenues, rank**-0.5), rows(0, 0, 0)
    return Model(*parts, {"method": "truth", "no_purchase": True}), revenues


def run_command(folder):
    """Seconds on the clock and on the processors, and the peak memory in MB."""
    arguments = f"recommend model.parquet --revenues revenues.csv --max-size {MAX_SIZE} -o best.parquet"
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, "-m", "mmnl_cli", *arguments.split()], cwd=folder)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, megabytes


def time_numpy(model):
    """Seconds for exp(UVᵀ) in float32, at the best of several block sizes, with nothing kept."""
    u, v = model.types.factors.astype(np.float32), model.items.factors.T.astype(np.float32, order="C")

    def seconds(block, rows):
        weights, start = np.empty((block, v.shape[1]), np.float32), time.perf_counter()
        for first in range(0, rows, block):
            out = weights[: len(u[first : first + block])]
            np.exp(np.matmul(u[first : first + block], v, out=out), out=out)
        return time.perf_counter() - start

    return seconds(min((8, 32, 128, 512), key=lambda block: seconds(block, 2048)), len(u))


def linear_program(weights, revenues):
    """The best revenue, over x = P(item) / weight and y = P(no purchase), with x ≤ y and Σ x ≤ K·y."""
    count = len(weights)
    limits = sparse.block_array(
        [[sparse.eye_array(count), -np.ones((count, 1))], [np.ones((1, count)), np.full((1, 1), -MAX_SIZE)]]
    )
    objective, total = np.append(-revenues * weights, 0), [np.append(weights, 1)]
    return -linprog(objective, limits, np.zeros(count + 1), total, [1], method="highs").fun


def measure(model, revenues):
    """One row of the table."""
    with tempfile.TemporaryDirectory() as folder:
        model.save(Path(folder, "model.parquet"))
        pl.DataFrame({"item": model.items.ids, "revenue": revenues}).write_csv(Path(folder, "revenues.csv"))
        seconds, processor, megabytes = min(run_command(folder) for _ in range(2))  # the first may compile
        best = pl.scan_parquet(Path(folder, "best.parquet")).filter(position=1).head(PROGRAMS).collect()
    numpy_seconds, start = time_numpy(model), time.perf_counter()
    weights = np.exp(model.types.factors[:PROGRAMS] @ model.items.factors.T + model.items.intercepts)
    optima = [linear_program(row, revenues) for row in weights]
    program = (time.perf_counter() - start) / PROGRAMS
    return {
        "command": f"{seconds:.2f} s",
        "processor time": f"{processor:.2f} s",
        "peak memory": f"{megabytes:.0f} MB",
        "NumPy's exp(UVᵀ)": f"{numpy_seconds:.2f} s",
        "command / NumPy": f"{seconds / numpy_seconds:.2f}×",
        "HiGHS, each type": f"{program:.2f} s",
        "HiGHS / command": f"{program * len(model.types) / seconds:,.0f}×",
        "revenues differ by": f"{np.abs(best['expected_revenue'].to_numpy() / optima - 1).max():.0e}",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name, default in (("types", 100_000), ("items", 10_000), ("rank", 8)):
        parser.add_argument(f"--{name}", type=int, default=default)
    size = vars(parser.parse_args())
    columns = [measure(*simulate(**size, level=level, slope=slope)) for level, slope in MARKETS.values()]
    print("{types:,} types × {items:,} items, rank {rank}\n".format(**size))
    print(f"| | {' | '.join(MARKETS)} |\n|---|{'--:|' * len(MARKETS)}")
    for name in columns[0]:
        print(f"| {name} | {' | '.join(column[name] for column in columns)} |")


if __name__ == "__main__":
    main()
