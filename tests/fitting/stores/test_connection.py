"""What a fit says when the thing at --scheduler's address is not a healthy cluster. All on loopback."""

import logging
import socket
import time

import distributed
import pytest

from mmnl_cli.errors import DataError
from mmnl_cli.fitting.stores import connection

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("cluster")]


def start_cluster(workers):
    """Its workers run in this process, so that tests can reach into them."""
    return distributed.LocalCluster(
        host="127.0.0.1",
        protocol="tcp",
        processes=False,
        n_workers=workers,
        threads_per_worker=1,
        memory_limit=0,
        dashboard_address="127.0.0.1:0",
        silence_logs=logging.CRITICAL,
    )


@pytest.fixture(scope="module")
def cluster():
    with start_cluster(workers=2) as running:
        yield running


@pytest.fixture
def pause(cluster, monkeypatch):
    """Pause some workers, as their memory monitors would."""
    monkeypatch.setattr(connection, "WORKER_SECONDS", 0.3)

    def set_status(count, status):
        workers = list(cluster.workers.values())[:count]
        for worker in workers:
            cluster.loop.add_callback(setattr, worker, "status", status)
        while any(cluster.scheduler.workers[worker.address].status != status for worker in workers):
            time.sleep(0.01)
        return [worker.address for worker in workers]

    yield lambda count: set_status(count, distributed.Status.paused)
    set_status(2, distributed.Status.running)


def check(address):
    with connection.connect(address, 1) as client:
        return connection.check_workers(client, [])


def test_the_dashboards_port_is_given_up_on(cluster, monkeypatch):
    monkeypatch.setattr(connection, "CONNECT_SECONDS", 0.5)
    with pytest.raises(DataError, match=r"no answer in 0\.5 seconds.*not the dashboard's"):
        check(f"tcp://127.0.0.1:{cluster.scheduler.http_server.port}")


def test_a_server_that_never_speaks_is_given_up_on(monkeypatch):
    monkeypatch.setattr(connection, "CONNECT_SECONDS", 0.5)
    with socket.create_server(("127.0.0.1", 0)) as silent, pytest.raises(DataError, match="no answer"):
        check(f"tcp://127.0.0.1:{silent.getsockname()[1]}")


def test_a_workers_address_is_named_as_one(cluster):
    with pytest.raises(DataError, match="is a Dask worker"):
        check(cluster.workers[0].address)


@pytest.mark.parametrize("who", ["scheduler", "worker"])
def test_another_version_of_dask_is_named(cluster, monkeypatch, who):
    assert len(check(cluster.scheduler_address)) == 2
    server = cluster.scheduler if who == "scheduler" else cluster.workers[1]
    old = {"packages": {"dask": "2023.1.0", "distributed": "2023.1.0"}}
    monkeypatch.setitem(server.handlers, "versions", lambda packages=None: old)
    with pytest.raises(DataError, match=rf"Dask {who} .* has dask 2023\.1\.0, and this machine has"):
        check(cluster.scheduler_address)


def test_workers_that_are_all_paused_are_not_called_absent(cluster, pause):
    pause(2)
    with pytest.raises(DataError, match="paused 2 workers for lack of memory"):
        check(cluster.scheduler_address)


def test_a_task_is_not_left_waiting_on_one_paused_worker(cluster, pause):
    with connection.connect(cluster.scheduler_address, 1) as client:
        task = client.submit(abs, -1, workers=pause(1))
        with pytest.raises(DataError, match="paused 1 worker for lack of memory"):
            connection.gather(client, [task])


def test_the_last_worker_may_be_lost_before_its_result_is_fetched(monkeypatch):
    with start_cluster(workers=1) as cluster, connection.connect(cluster.scheduler_address, 1) as client:
        fetch = client.gather

        def fetch_too_late(futures):
            cluster.sync(cluster.workers[0].close)
            return fetch(futures)

        monkeypatch.setattr(client, "gather", fetch_too_late)
        monkeypatch.setattr(connection, "WORKER_SECONDS", 0.3)
        with pytest.raises(DataError, match="has no workers"):
            connection.gather(client, [client.submit(abs, -1)])
