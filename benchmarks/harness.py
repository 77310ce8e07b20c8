"""What the benchmarks share: their command line, timing whole commands, finding data, and printing tables."""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
MMNL = Path(sys.executable).with_name("mmnl")  # the installed command, as users start it
REAL_LOGS = ("camera", "camera_brandprice", "grocery", "margarine", "maxdiff", "spire", "yogurt")
QUICK = "--quick" in sys.argv  # read here, since the scripts size their constants on import

# Linux counts a parent's memory in its child's peak, so a small process stands between the two.
_MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss)
"""


def main(*sections: Callable[[], None]) -> None:
    """Run the sections that the command line names, or all of them."""
    by_name = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__, allow_abbrev=False)
    parser.add_argument("names", nargs="*", metavar="SECTION", help=f"any of {', '.join(by_name)}")
    parser.add_argument("--quick", action="store_true", help="only check that it runs, at a tiny size")
    names = parser.parse_args().names or by_name
    if unknown := set(names) - set(by_name):
        parser.error(f"no section {', '.join(unknown)}; choose from {', '.join(by_name)}")
    for name in names:
        by_name[name]()


def scaled(count: int) -> int:
    """A number of rows or ids, which --quick divides by 100."""
    return max(count // 100, min(count, 30)) if QUICK else count


def cases(values: Iterable) -> list:
    """The sizes, seeds or data sets to go through. With --quick, only the first."""
    return list(values)[: 1 if QUICK else None]


@dataclass(frozen=True)
class Run:
    """What a command took, and what it wrote to standard output."""

    seconds: float
    cpu_seconds: float
    gigabytes: float  # peak resident memory
    output: str


def run(*command: object, repeats: int = 1) -> Run:
    """Run a whole command several times, and return the quickest run."""
    runs = []
    for _ in cases(range(repeats)):
        arguments = [sys.executable, "-c", _MEASURE, *map(str, command)]
        printed = subprocess.run(arguments, check=True, text=True, stdout=subprocess.PIPE).stdout
        output, _, figures = printed.rstrip().rpartition("\n")
        seconds, cpu_seconds, peak = map(float, figures.split())
        peak_bytes = peak if sys.platform == "darwin" else peak * 1024
        runs.append(Run(seconds, cpu_seconds, peak_bytes / 1e9, output))
    return min(runs, key=lambda each: each.seconds)


def mmnl(*arguments: object, repeats: int = 1) -> Run:
    return run(MMNL, *arguments, repeats=repeats)


@contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


def real_data() -> Path:
    """The folder of the public data sets, which README.md lists."""
    folder = Path(os.environ.get("MMNL_DATA", ROOT.parent / "shared" / "data"))
    if not (folder / "logs").is_dir():
        sys.exit("This needs the public data sets. Set MMNL_DATA to their folder.")
    return folder


def real_log(name: str) -> tuple[Path, Path]:
    """The training and test files of one of `REAL_LOGS`."""
    logs = real_data() / "logs"
    return logs / f"{name}.train.parquet", logs / f"{name}.test.parquet"


def table(title: str, header: str, rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is measured. `header` has " | " between its columns."""
    alignment = "|---|" + "--:|" * header.count(" | ")
    print(f"\n### {title}\n\n| {header} |\n{alignment}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def save_figure(figure, name: str) -> None:
    """Save a Matplotlib figure for the docs. With --quick, it is drawn and thrown away."""
    with scratch() as folder:
        figure.savefig((folder if QUICK else ROOT / "docs" / "figures") / name, dpi=90)
