"""Reaching a Dask cluster, and making sure that its workers can do a fit's tasks."""

import asyncio
import logging
import os
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, wait
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar
from urllib.parse import urlsplit

from mmnl_cli import __version__
from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.messages import counted
from mmnl_cli.tables.locations import file_size, is_url

try:
    import dask
    import distributed
except ImportError:
    raise UsageError("--scheduler needs Dask. In mmnl's folder, run: pip install '.[cluster]'") from None

Result = TypeVar("Result")

CONNECT_SECONDS = 10
WORKER_SECONDS = 30


@contextmanager
def connect(address: str, threads: int) -> Iterator[Any]:
    """Connect to the scheduler at `address`, or start a cluster with so many threads if that is `local`."""
    quiet = {"distributed.admin.large-graph-warning-threshold": "1TB"}  # a pass is meant to carry factors
    with dask.config.set(quiet), ExitStack() as stack:
        logging.getLogger("distributed").setLevel(logging.CRITICAL)
        if address == "local":
            target = stack.enter_context(_local_cluster(threads)).scheduler_address
        else:
            target = address
        client = stack.enter_context(_client(target))
        try:
            yield client
        except distributed.KilledWorker:
            raise DataError(
                "Dask workers keep dying on this log. Give them more memory, or add some."
            ) from None
        except (CancelledError, distributed.comm.CommClosedError):
            raise DataError(f"The connection to the Dask scheduler at {address} was lost.") from None


def check_workers(client: Any, paths: list[str]) -> list[str]:
    """Return the workers' addresses. Raises DataError unless each runs these versions and sees the files."""
    _await_workers(client)
    # A mount may differ from one machine to the next, but one object shows whether a bucket can be read.
    tried = {urlsplit(path).netloc if is_url(path) else path: path for path in paths}
    sizes = {path: file_size(path) for path in tried.values()}
    try:
        versions_of_all = _in_background(client.get_versions).result(WORKER_SECONDS)
        for address, versions in versions_of_all["workers"].items():
            _check_dask_version(f"Dask worker {address}", versions)
        reports = client.run(_inspect_worker, sizes)
    except TimeoutError:
        raise DataError(f"A Dask worker did not answer in {WORKER_SECONDS} seconds. Restart it.") from None
    except ImportError:
        raise DataError(f"A Dask worker lacks mmnl. Install version {__version__} on each.") from None
    for address, (version, fault) in reports.items():
        if version != __version__:
            raise DataError(
                f"Dask worker {address} has mmnl {version}. Install version {__version__} on each."
            )
        if fault:
            raise DataError(f"Dask worker {address} {fault}")
    return sorted(reports)


def gather(client: Any, futures: list[Any]) -> list[Any]:
    """Return the futures' results. Raises DataError where Dask would wait for lost or paused workers."""

    def fetch() -> list[Any]:
        with client.as_current():
            distributed.wait(futures)  # for all, so that the first task's error is raised, not the quickest
        return list(client.gather(futures))  # this waits too, if a result is lost with its worker

    outcome = _in_background(fetch)
    was_stalled = False
    while not wait([outcome], WORKER_SECONDS).done:
        _await_workers(client)
        workers = _workers(client)
        task_counts = [each["metrics"].get("task_counts", {}) for each in workers.values()]
        is_idle = not any(counts.get("executing") for counts in task_counts)
        is_stalled = is_idle and bool(_paused(workers))
        if is_stalled and was_stalled:
            raise _out_of_memory(_paused(workers))
        was_stalled = is_stalled
    return outcome.result()


def _inspect_worker(sizes: dict[str, int | None]) -> tuple[str, str | None]:
    """On a worker, return its version of mmnl, and what keeps it from reading files of these sizes."""
    for path, size in sizes.items():
        try:
            if file_size(path) != size or not (is_url(path) or os.access(path, os.R_OK)):
                return __version__, (
                    f"cannot see {path}, or sees another file there. Put the log in a bucket, or on a file "
                    "system that all workers mount at the same path."
                )
        except DataError as error:
            return __version__, f"needs its own access to the log. {error}"
    return __version__, None


def _local_cluster(threads: int) -> Any:
    workers = min(threads, 2)
    return distributed.LocalCluster(
        host="127.0.0.1",
        n_workers=workers,
        threads_per_worker=threads // workers,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
        silence_logs=logging.CRITICAL,
    )


def _client(address: str) -> Any:
    """Connect within one deadline. Dask's own leaves out the handshake, which a web server never answers."""

    def open_client() -> Any:
        asyncio.run(asyncio.wait_for(_check_scheduler(address), CONNECT_SECONDS))
        return distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)

    try:
        with warnings.catch_warnings():  # the versions that matter are compared here
            warnings.simplefilter("ignore", distributed.versions.VersionMismatchWarning)
            return _in_background(open_client).result(CONNECT_SECONDS)
    except DataError:
        raise
    except Exception as error:  # another kind of server can make Dask fail in any way
        cause = f"no answer in {CONNECT_SECONDS} seconds" if isinstance(error, TimeoutError) else error
        raise DataError(
            f"Cannot reach a Dask scheduler at {address} ({cause}). Check the address, which looks like "
            "tcp://HOST:8786 and is not the dashboard's, or use --scheduler local."
        ) from None


async def _check_scheduler(address: str) -> None:
    """Ask what is at the address before a client does, since one of another version fails obscurely."""
    security = distributed.Security().get_connection_args("client")
    async with distributed.rpc(address, connection_args=security, timeout=CONNECT_SECONDS / 2) as server:
        _check_dask_version(f"The Dask scheduler at {address}", await server.versions())
        kind = (await server.identity())["type"]
    if "Worker" in kind or "Nanny" in kind:
        raise DataError(f"{address} is a Dask worker. Give --scheduler the address of its scheduler.")


def _check_dask_version(who: str, versions: dict[str, Any]) -> None:
    ours = distributed.versions.get_versions()["packages"]
    for package in ("dask", "distributed"):
        theirs = versions["packages"].get(package)
        if theirs != ours[package]:
            raise DataError(
                f"{who} has {package} {theirs}, and this machine has {ours[package]}. Install the same "
                "version everywhere."
            )


def _in_background(work: Callable[[], Result]) -> Future[Result]:
    """Start `work` in a thread, which cannot be stopped but does not hold up the exit."""
    outcome: Future[Result] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:  # such as a panic of Polars on a worker
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return outcome


def _await_workers(client: Any) -> None:
    try:
        client.wait_for_workers(1, timeout=WORKER_SECONDS)
    except TimeoutError:
        if paused := _paused(_workers(client)):  # Dask counts only those that are running
            raise _out_of_memory(paused) from None
        address = client.scheduler.address
        raise DataError(
            f"The Dask scheduler has no workers. Start some with: dask worker {address}"
        ) from None


def _workers(client: Any) -> dict[str, Any]:
    """Return what the scheduler knows of each worker. `scheduler_info` would list only a few."""
    return dict(client.sync(client.scheduler.identity)["workers"])


def _paused(workers: dict[str, Any]) -> list[str]:
    return [address for address, state in workers.items() if state["status"] == "paused"]


def _out_of_memory(paused: list[str]) -> DataError:
    return DataError(
        f"Dask has paused {counted(len(paused), 'worker')} for lack of memory, such as {paused[0]}. "
        "Raise the --memory-limit of `dask worker`, or add workers."
    )
