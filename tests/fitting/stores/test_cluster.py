"""A real scheduler and two worker processes, on loopback."""

import logging
import os
import signal
import socket

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from distributed import Client, LocalCluster

import mmnl_cli
from mmnl_cli import DataError, messages
from mmnl_cli.fitting.fit import open_likelihood
from mmnl_cli.fitting.settings import Settings
from mmnl_cli.fitting.stores import connection
from mmnl_cli.fitting.stores.cluster import ClusterStore
from tests.fitting.likelihood.twin import (
    assert_matches_twin,
    random_matrix,
    repeating_log,
    with_derived_features,
)
from tests.fitting.oracle import simulated, utilities
from tests.fitting.shops import Shop, losses

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("cluster")]


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(
        host="127.0.0.1",
        n_workers=2,
        threads_per_worker=1,
        dashboard_address="127.0.0.1:0",
        silence_logs=logging.CRITICAL,
    ) as running:
        yield running


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("log")
    log = simulated(60, 40, 2, 15_000, prices=True, no_purchase_rate=0.2)[1]
    for index, part in enumerate((log[:30], log[30:11_000], log[11_000:])):
        part.write_parquet(folder / f"part{index}.parquet")
    return folder


def objective(model):
    return model.info["statistics"]["objective"]


def test_the_cluster_fits_a_shop_as_one_machine_does(cluster, tmp_path):
    log = Shop(categories=6, types=100, taste=2, no_purchase=True).log
    log.write_parquet(tmp_path / "log.parquet")
    flags = {"features": ["log(price)"], "by_category": True, "history": True, "rank": 1}
    flags["tol"] = 1e-6  # at the default, rounding can stop the two a round apart, on their way to one fit
    here, there = (
        mmnl_cli.fit(tmp_path / "log.parquet", scheduler=scheduler, **flags)
        for scheduler in (None, cluster.scheduler_address)
    )
    assert there.categories.rank == 1
    assert losses(there, log) == pytest.approx(losses(here, log), abs=0.02)


@pytest.mark.parametrize("method", ["nuclear", "auto"])
def test_the_cluster_gives_the_single_machines_fit(cluster, folder, method):
    here, there = (
        mmnl_cli.fit(folder, method=method, features=["price"], scheduler=scheduler)
        for scheduler in (None, cluster.scheduler_address)
    )
    assert objective(there) == pytest.approx(objective(here), rel=1e-4)
    np.testing.assert_allclose(utilities(there), utilities(here), atol=0.05)
    for name in "offered", "chosen", "latest":
        np.testing.assert_array_equal(there.items.details[name], here.items.details[name])


def test_the_cluster_learns_from_attributes(cluster, tmp_path):
    tables = {name: tmp_path / f"{name}.parquet" for name in ("item_attributes", "type_attributes")}
    log = tmp_path / "log.parquet"
    mmnl_cli.simulate(types=60, items=40, rank=2, observations=12_000, output=log, **tables)
    here, there = (
        mmnl_cli.fit(log, scheduler=where, **tables) for where in (None, cluster.scheduler_address)
    )
    np.testing.assert_allclose(utilities(there), utilities(here), atol=0.05)
    np.testing.assert_allclose(
        there.item_attributes.rows.factors, here.item_attributes.rows.factors, atol=0.05
    )


def test_the_cluster_takes_levels_logarithms_offsets_and_where(cluster, folder, tmp_path):
    log = pl.read_parquet(folder).with_columns(
        late=pl.int_range(pl.len()) > 9000,  # so that one worker's share has no such row
        deal=pl.col("price").list.eval(
            pl.when(pl.element() * 100 % 3 < 1).then(pl.lit("end")).otherwise(pl.lit("none"))
        ),
        sampling_offset=pl.col("price") / 4,
    )
    log.write_parquet(tmp_path / "log.parquet")
    settings = {"method": "pooled", "features": ["log(price)", "deal"]}
    here = mmnl_cli.fit(log.filter("late"), **settings)
    settings["scheduler"] = cluster.scheduler_address
    there = mmnl_cli.fit(tmp_path / "log.parquet", where={"late": "true"}, **settings)
    assert objective(there) == pytest.approx(objective(here), rel=1e-5)
    assert there.features.intercepts == pytest.approx(here.features.intercepts, abs=1e-3)
    assert there.info["log"]["sampled"] == "alternatives"
    with pytest.raises(DataError, match="never 'maybe'"):
        mmnl_cli.fit(folder, where={"type": "maybe"}, scheduler=cluster.scheduler_address)


def test_the_cluster_works_out_derived_features(cluster, tmp_path):
    log = repeating_log(1, no_purchase=True, timed=True)
    log.write_parquet(tmp_path / "log.parquet")
    settings = Settings(weights="counts", features=("x",), scheduler=cluster.scheduler_address)
    with (
        with_derived_features(ClusterStore),
        open_likelihood([tmp_path / "log.parquet"], settings) as likelihood,
    ):
        assert_matches_twin(log, likelihood, random_matrix(likelihood.summary, 3))


def test_a_worker_may_be_killed_mid_fit(cluster, folder, caplog, monkeypatch):
    with Client(cluster, set_as_default=False) as client:
        victims = list(client.run(os.getpid).values())[:1]

    def kill_once(record):
        if record.getMessage().startswith("Fitting") and victims:
            os.kill(victims.pop(), signal.SIGKILL)

    caplog.set_level(logging.DEBUG, messages.progress_logger.name)
    monkeypatch.setattr(messages.progress_logger, "filters", [kill_once])
    model = mmnl_cli.fit(folder, method="nuclear", rank=4, scheduler=cluster.scheduler_address)
    assert not victims
    assert objective(model) == pytest.approx(
        objective(mmnl_cli.fit(folder, method="nuclear", rank=4)), rel=1e-4
    )


def test_a_bad_row_on_a_worker_is_reported_with_its_number(cluster, tmp_path):
    log = simulated(5, 12, 1, 100)[1].with_row_index()
    log.with_columns(choice=pl.when(index=89).then(pl.lit("?")).otherwise("choice")).write_parquet(
        tmp_path / "l"
    )
    with pytest.raises(DataError, match="row 90"):
        mmnl_cli.fit(tmp_path / "l", scheduler=cluster.scheduler_address)


def test_a_file_that_workers_cannot_see_is_named(cluster, folder, tmp_path, monkeypatch):
    path = tmp_path / "private.parquet"
    path.write_bytes((folder / "part0.parquet").read_bytes())
    run = Client.run
    # On one machine, the way to hide a file from the workers is to remove it after the client has seen it.
    monkeypatch.setattr(Client, "run", lambda *arguments: path.unlink() or run(*arguments))
    with pytest.raises(DataError, match=r"cannot see .*private\.parquet"):
        mmnl_cli.fit(path, scheduler=cluster.scheduler_address)


def test_an_unreachable_scheduler_is_an_error(folder, monkeypatch):
    monkeypatch.setattr(connection, "CONNECT_SECONDS", 0.5)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(DataError, match="Cannot reach a Dask scheduler"):
            mmnl_cli.fit(folder, scheduler=f"tcp://127.0.0.1:{closed.getsockname()[1]}")


def test_the_command_starts_local_workers_quietly(mmnl, folder, tmp_path):
    done = mmnl(
        "fit", folder, "--method", "pooled", "--scheduler", "local", "--threads", 2, "-o", "m.parquet"
    )
    assert done.stderr == ""
    expected = objective(mmnl_cli.fit(folder, method="pooled"))
    assert objective(mmnl_cli.Model.load(tmp_path / "m.parquet")) == pytest.approx(expected, rel=1e-6)


def test_the_cluster_reads_and_refuses_the_files_that_one_machine_does(cluster, tmp_path):
    def outcome(scheduler):
        try:
            return round(objective(mmnl_cli.fit(path, method="pooled", scheduler=scheduler)), 4)
        except DataError as error:
            return str(error)

    path = tmp_path / "log.parquet"
    log = simulated(5, 12, 1, 200)[1].to_arrow()
    views = pa.array([[1]] * len(log), pa.list_view(pa.int8()))  # on which Polars panics
    pq.write_table(log.append_column("unused", views), path, write_page_checksum=True)
    whole = path.read_bytes()
    chunk = pq.read_metadata(path).row_group(0).column(0)
    end = chunk.dictionary_page_offset + chunk.total_compressed_size
    flipped = whole[: end - 1] + bytes([whole[end - 1] ^ 1]) + whole[end:]
    for content, kind in ((whole, float), (whole[:-9], str), (flipped, str)):
        path.write_bytes(content)
        assert isinstance(outcome(None), kind)
        assert outcome(cluster.scheduler_address) == outcome(None)


def test_the_cluster_reviews_the_whole_log_as_one_machine_does(cluster, tmp_path, caplog):
    """Overlapping files, survey weights, times, a placeholder, and a worker's share with nothing in it."""
    log = simulated(30, 12, 2, 6000, prices=True)[1].with_row_index("time")
    log = log.with_columns(
        weight=pl.when(pl.col("time") < 3500).then(0.0).otherwise(pl.col("time") % 7 + 0.5),
        price=pl.when(time=5000).then(pl.col("price") * 1e5).otherwise("price"),
    )
    log[:5200].write_parquet(tmp_path / "a.parquet")
    log[4800:].write_parquet(tmp_path / "b.parquet")
    here, there = (
        mmnl_cli.fit(tmp_path, features=["price"], scheduler=scheduler)
        for scheduler in (None, cluster.scheduler_address)
    )
    assert caplog.text.count("repeats 400 rows") == caplog.text.count("placeholder") == 2
    assert there.info["log"] == here.info["log"]
    for name in "observations", "validation_gain":
        assert there.info["statistics"][name] == pytest.approx(here.info["statistics"][name], rel=0.01)
    np.testing.assert_allclose(utilities(there), utilities(here), atol=0.05)
