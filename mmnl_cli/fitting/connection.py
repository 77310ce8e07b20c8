"""Reaching a Dask cluster, and making sure that its workers can do a fit's tasks."""

import logging
import os
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from typing import Any

from mmnl_cli import __version__
from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.fitting import worker
from mmnl_cli.tables.sources import File

try:
    import dask
    import distributed
except ImportError:
    raise UsageError("--scheduler needs Dask. In mmnl's folder, run: pip install '.[cluster]'") from None

_CONNECT_SECONDS = 5
_WORKER_SECONDS = 30


def gather(client: Any, futures: list[Any]) -> list[Any]:
    """The results. Dask would wait for ever on a cluster that has lost all its workers."""
    while True:
        try:
            with client.as_current():
                distributed.wait(futures, timeout=_WORKER_SECONDS)
        except TimeoutError:
            _await_workers(client)
        else:
            return list(client.gather(futures))


def _await_workers(client: Any) -> None:
    try:
        client.wait_for_workers(1, timeout=_WORKER_SECONDS)
    except TimeoutError:
        address = client.scheduler.address
        raise DataError(
            f"The Dask scheduler has no workers. Start some with: dask worker {address}"
        ) from None


@contextmanager
def connect(address: str, threads: int) -> Iterator[Any]:
    quiet = {"distributed.admin.large-graph-warning-threshold": "1TB"}  # a pass is meant to carry factors
    with dask.config.set(quiet), ExitStack() as stack:
        logging.getLogger("distributed").setLevel(logging.CRITICAL)
        target: Any = address
        if address == "local":
            workers = min(threads, 2)
            target = distributed.LocalCluster(
                host="127.0.0.1",
                n_workers=workers,
                threads_per_worker=threads // workers,
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(target)
        try:
            client = stack.enter_context(
                distributed.Client(target, timeout=_CONNECT_SECONDS, set_as_default=False)
            )
        except (OSError, ValueError, TypeError) as error:
            raise DataError(
                f"Cannot reach a Dask scheduler at {address} ({error}). Check the address, which looks like "
                "tcp://HOST:8786, or use --scheduler local."
            ) from None
        try:
            yield client
        except distributed.KilledWorker:
            raise DataError(
                "Dask workers keep dying on this log. Give them more memory, or add some."
            ) from None
        except (CancelledError, distributed.comm.CommClosedError):
            raise DataError(f"The connection to the Dask scheduler at {address} was lost.") from None


def check_workers(client: Any, files: list[File]) -> list[str]:
    """The workers' addresses, once each is known to run this version and to see the files."""
    _await_workers(client)
    sizes = {file.path: os.path.getsize(file) for file in files}  # noqa: PTH202
    try:
        reports = client.run(worker.inspect, sizes)
    except ImportError:
        raise DataError(f"A Dask worker lacks mmnl. Install version {__version__} on each.") from None
    for address, (version, unseen) in reports.items():
        if version != __version__:
            raise DataError(
                f"Dask worker {address} has mmnl {version}. Install version {__version__} on each."
            )
        if unseen:
            raise DataError(
                f"Dask worker {address} cannot see {unseen[0]}, or sees another file there. Put the log on "
                "a file system that all workers mount at the same path."
            )
    return sorted(reports)
