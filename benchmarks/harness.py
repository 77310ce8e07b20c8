"""What the benchmarks share: running whole commands, finding data, and printing Markdown tables."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
MMNL = (str(Path(sys.executable).with_name("mmnl")),)  # the installed command, as users start it
REAL_LOGS = ("camera", "camera_brandprice", "grocery", "margarine", "maxdiff", "spire", "yogurt")

# Linux counts a parent's memory in its child's peak, so a small process stands between the two.
_MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss)
"""


@dataclass(frozen=True)
class Run:
    seconds: float
    processor_seconds: float
    gigabytes: float  # peak resident memory
    output: str


def run(*command: object, repeats: int = 1) -> Run:
    """The quickest of some runs of a whole command."""
    runs = []
    for _ in range(repeats):
        arguments = [sys.executable, "-c", _MEASURE, *map(str, command)]
        printed = subprocess.run(arguments, check=True, text=True, stdout=subprocess.PIPE).stdout
        output, _, figures = printed.rstrip().rpartition("\n")
        seconds, processor, peak = map(float, figures.split())
        runs.append(Run(seconds, processor, peak * (1 if sys.platform == "darwin" else 1024) / 1e9, output))
    return min(runs, key=lambda each: each.seconds)


def mmnl(*arguments: object, repeats: int = 1) -> Run:
    return run(*MMNL, *arguments, repeats=repeats)


def simulate(path: Path, types: int, items: int, rank: int, observations: int, *flags: object) -> Path:
    sizes = "--types", types, "--items", items, "--rank", rank, "--observations", observations
    mmnl("simulate", *sizes, *flags, "-o", path)
    return path


def quickest(*works, repeats: int) -> list[float]:
    """The least time of each function, taking turns so that all meet the same disturbances."""
    times = [float("inf")] * len(works)
    for _ in range(repeats):
        for index, work in enumerate(works):
            start = time.perf_counter()
            work()
            times[index] = min(times[index], time.perf_counter() - start)
    return times


@contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


def real_data() -> Path:
    folder = Path(os.environ.get("MMNL_DATA", ROOT.parent / "shared" / "data"))
    if not (folder / "logs").is_dir():
        sys.exit("This needs the public data sets. Set MMNL_DATA to their folder.")
    return folder


def till_data() -> Path:
    """Where the Ta Feng files are looked for. docs/whole-shop.md says where they are from."""
    return Path(os.environ["MMNL_TILL_DATA"]) if "MMNL_TILL_DATA" in os.environ else real_data()


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print each row as soon as it has been measured."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|---|{'--:|' * (len(header) - 1)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def sections(**named) -> None:
    """Run the sections that the command line names, or all of them."""
    if unknown := set(sys.argv[1:]) - set(named):
        sys.exit(f"No section {', '.join(unknown)}. Choose from: {', '.join(named)}")
    for name in sys.argv[1:] or named:
        named[name]()
