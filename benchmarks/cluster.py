"""Fit on a Dask cluster that loses a worker, and compare the probabilities with those of one machine.

The scheduler, two workers and the client each get a network namespace, and a bridge in a fifth joins them.
None has a route to the machine's own network. Making them needs Linux, root and iproute2's `ip`.
"""

import os
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import polars as pl
from harness import MMNL, cases, main, mmnl, run, scratch, table
from synthetic import simulate

HOSTS = {"scheduler": "10.77.0.1", "client": "10.77.0.2", "survivor": "10.77.0.3", "victim": "10.77.0.4"}
SCHEDULER = f"tcp://{HOSTS['scheduler']}:8786"
DASK = sys.executable, "-m", "dask"
AWAIT_WORKERS = f"import distributed; distributed.Client('{SCHEDULER}').wait_for_workers(2, timeout=120)"

# For each stage, the tasks that the victim has started when it is killed.
STAGES = {
    "never": [],
    "reading": ["read"],
    "with its parts read": ["route"],
    "packing": ["pack"],
    "in its first pass": ["call"],
    "in its 20th pass": ["call"] * 20,
}
STAGES_BY_CATEGORY = {
    "regrouping by category": ["by_member"],
    "with its categories regrouped": ["by_member", "call"],
    "within the categories": ["by_member", *["call"] * 5],
}


def namespace(host: str) -> str:
    return f"mmnl-{os.getpid()}-{host}"


def on(host: str, *command: object) -> list[str]:
    """The command, to be run in the host's namespace."""
    return ["ip", "netns", "exec", namespace(host), *map(str, command)]


def ip(host: str, arguments: str) -> None:
    subprocess.run(["ip", "-netns", namespace(host), *arguments.split()], check=True)


def remove(host: str) -> None:
    """Remove a namespace if it was made, with its links and the processes that were started in it."""
    listing = subprocess.run(["ip", "netns", "pids", namespace(host)], capture_output=True, text=True)
    for process in listing.stdout.split():
        with suppress(ProcessLookupError):
            os.kill(int(process), signal.SIGKILL)
    subprocess.run(["ip", "netns", "delete", namespace(host)], capture_output=True)


@contextmanager
def network() -> Iterator[None]:
    with ExitStack() as stack:
        for host in "switch", *HOSTS:
            stack.callback(remove, host)
            if subprocess.run(["ip", "netns", "add", namespace(host)]).returncode:
                skip("This machine does not let root make network namespaces.")
        ip("switch", "link add bridge0 up type bridge")
        for host, address in HOSTS.items():
            ip("switch", f"link add {host} up master bridge0 type veth peer eth0 netns {namespace(host)}")
            ip(host, f"address add {address}/24 dev eth0")
            ip(host, "link set eth0 up")
            ip(host, "link set lo up")
        yield


@contextmanager
def dask(host: str, folder: Path, *arguments: object, **variables: str) -> Iterator[subprocess.Popen]:
    """Run a scheduler or a worker for as long as the context lasts."""
    command = on(host, *DASK, *arguments, "--host", HOSTS[host], "--no-dashboard")
    variables |= {"DASK_TEMPORARY_DIRECTORY": str(folder), "OPENBLAS_NUM_THREADS": "1"}
    with subprocess.Popen(command, env=os.environ | variables, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


def worker(host: str, folder: Path, kill_at: list[str]):
    """Start a worker without a nanny, which would restart it."""
    flags = "--nthreads", 1, "--no-nanny", "--preload", Path(__file__).with_name("doomed_worker.py")
    return dask(host, folder, "worker", SCHEDULER, *flags, KILL_AT=" ".join(kill_at))


def plain(folder: Path) -> list[object]:
    """Each type meets few of the items, so that the three logs differ in their layout."""
    simulate(5000, 1000, 2, 200_000, output=folder / "log.parquet")
    return []


def attributes(folder: Path) -> list[object]:
    items, types = folder / "items.parquet", folder / "types.parquet"
    simulate(
        1000, 200, 2, 200_000, item_attributes=items, type_attributes=types, output=folder / "log.parquet"
    )
    return ["--item-attributes", items, "--type-attributes", types]


def shop(folder: Path) -> list[object]:
    """Four categories, with unrelated tastes in each. One factor takes a fit through every stage."""
    logs = []
    for number in range(4):
        log = simulate(300, 12, 2, 15_000, assortment_size=6, prices=True, no_purchase_rate=0.3, seed=number)
        prefix = f"c{number}-"
        log = log.with_columns(
            category=pl.lit(f"c{number}"),
            time=pl.int_range(pl.len()) // 100,
            choice=prefix + pl.col("choice").cast(str),
            assortment=pl.col("assortment").list.eval(prefix + pl.element().cast(str)),
        )
        logs.append(log)
    pl.concat(logs).sort("time", maintain_order=True).write_parquet(folder / "log.parquet")
    return ["--feature", "log(price)", "--history", "--by-category", "--rank", 1]


def probabilities(folder: Path) -> pl.Series:
    """What the latest model predicts for every offer of the log."""
    output = folder / "probabilities.parquet"
    mmnl("predict", folder / "model.parquet", folder / "log.parquet", "-q", "-o", output)
    return pl.read_parquet(output)["probability"]


def cluster_fits(folder: Path, fit: tuple, stages: dict[str, list[str]]) -> Iterator[pl.Series]:
    """The probabilities of a fit that loses a worker at each stage."""
    for stage, tasks in stages.items():
        with worker("victim", folder, tasks) as victim:
            subprocess.run(on("client", sys.executable, "-c", AWAIT_WORKERS), check=True)
            run(*on("client", *fit, "--scheduler", SCHEDULER))
            if victim.poll() != (-signal.SIGKILL if tasks else None):
                sys.exit(f"The worker was to be killed {stage}, but its exit status is {victim.poll()}.")
        yield probabilities(folder)


def compare(name: str, write_log, stages: dict[str, list[str]]) -> tuple[object, ...]:
    """`write_log` puts log.parquet in a folder, and returns the flags of its fit."""
    with (
        scratch() as folder,
        network(),
        dask("scheduler", folder, "scheduler"),
        worker("survivor", folder, kill_at=[]),
    ):
        fit = MMNL, "fit", folder / "log.parquet", *write_log(folder), "-q", "-o", folder / "model.parquet"
        run(*fit)
        local = probabilities(folder)
        whole, *after_kills = cluster_fits(folder, fit, stages)
    of_kills = max((each - whole).abs().max() for each in after_kills)
    return name, len(after_kills), f"{of_kills:.0g}", f"{(whole - local).abs().max():.0g}"


def skip(reason: str) -> None:
    print(f"{reason} The cluster's benchmark is skipped.", file=sys.stderr)
    sys.exit(0)


def kills() -> None:
    if not shutil.which("ip") or os.geteuid() != 0:
        skip("Network namespaces need root and iproute2's `ip`.")
    for number in signal.SIGTERM, signal.SIGHUP:  # unwind as Ctrl-C does
        signal.signal(number, lambda number, _: sys.exit(128 + number))
    logs = [
        ("plain", plain, STAGES),
        ("with attributes", attributes, STAGES),
        ("`--history --by-category`", shop, STAGES | STAGES_BY_CATEGORY),
    ]
    header = "simulated log | kills | changed by a kill | from one machine"
    table("The largest difference in a probability", header, (compare(*log) for log in cases(logs)))


if __name__ == "__main__":
    main(kills)
