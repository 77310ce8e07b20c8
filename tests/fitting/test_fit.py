"""The contract that every estimator keeps, what a fit refuses, and its checkpoints."""

import logging
import os

import numpy as np
import polars as pl
import pytest
from scipy.special import logsumexp

import mmnl_cli
from mmnl_cli import DataError
from mmnl_cli.fitting.fit import Checkpoints
from mmnl_cli.model import Model
from tests.conftest import ROOT
from tests.fitting.oracle import Dense, model_loss, rows_log, simulated, utilities

EVERY_METHOD = pytest.mark.parametrize("method", ["auto", "nuclear", "pooled", "mle"])

AWKWARD = {
    "one row": "a,x,x|y",
    "one item": "a,x,x b,x,x",
    "one item or nothing": "a,x,x b,,x a,x,x",
    "ragged": "a,x,x|y a,z,x|y|z b,y,y",
    "never chosen": "a,x,x|y|z a,y,x|y|z b,x,x|z b,w,w|x",
    "separate groups": "a,x,x|y a,y,x|y b,p,p|q b,p,p|q",
    "x always wins": "a,x,x|y b,x,x|y " * 20,
}


@EVERY_METHOD
@pytest.mark.parametrize("rows", AWKWARD.values(), ids=AWKWARD)
def test_awkward_logs_get_finite_converged_models(method, rows, tmp_path):
    log = rows_log(rows)
    mmnl_cli.fit(log, method=method, rank=15 if method in ("auto", "nuclear") else None).save(tmp_path / "m")
    model = mmnl_cli.Model.load(tmp_path / "m")
    assert set(model.items.ids) == {item for offered in log["assortment"] for item in offered}
    assert np.isfinite(utilities(model)).all()
    assert model.rank <= min(len(model.types), len(model.items))
    assert model.info["convergence"]["converged"]


@EVERY_METHOD
def test_an_item_that_always_wins_is_preferred(method):
    table = utilities(mmnl_cli.fit(rows_log(AWKWARD["x always wins"]), method=method))
    assert (table[:, 0] > table[:, 1] + 1).all()


@EVERY_METHOD
@pytest.mark.parametrize("no_purchase_rate", [0, 0.3])
def test_the_model_is_what_was_fitted(method, no_purchase_rate):
    log = simulated(12, 15, 2, 3000, no_purchase_rate=no_purchase_rate)[1]
    model = mmnl_cli.fit(log, method=method)
    assert model.no_purchase == bool(no_purchase_rate)
    assert -model.info["statistics"]["log_likelihood"] == pytest.approx(model_loss(model, log), rel=1e-6)
    strengths = np.linalg.norm(model.types.factors, axis=0) * np.linalg.norm(model.items.factors, axis=0)
    assert (np.diff(strengths) <= 0).all()
    if not no_purchase_rate:
        np.testing.assert_allclose(utilities(model).mean(axis=1), 0, atol=1e-9)
        dense = Dense(log, model.types.ids, model.items.ids)
        log_sums = logsumexp(utilities(model)[dense.types], b=dense.offered, axis=1)
        for name, statistic in ("log_attraction", np.mean), ("log_attraction_sd", np.std):
            expected = [statistic(log_sums[dense.types == row]) for row in range(12)]
            np.testing.assert_allclose(model.types.details[name], expected, atol=1e-4)


@EVERY_METHOD
@pytest.mark.slow
def test_a_weight_is_so_many_rows_and_a_rerun_is_identical(method):
    log = simulated(10, 12, 2, 800)[1].with_columns(weight=pl.int_range(pl.len()) % 4)
    repeated = log.filter(pl.col("weight") > 0).select(pl.exclude("weight").repeat_by("weight"))
    repeated = repeated.explode(repeated.columns)
    table = utilities(mmnl_cli.fit(log, method=method))
    np.testing.assert_allclose(utilities(mmnl_cli.fit(repeated, method=method)), table, atol=5e-3)
    np.testing.assert_array_equal(utilities(mmnl_cli.fit(log, method=method)), table)


@EVERY_METHOD
def test_stopping_early_is_said_aloud_and_in_the_model(method, caplog):
    with caplog.at_level(logging.WARNING):
        model = mmnl_cli.fit(simulated(12, 15, 2, 3000)[1], method=method, max_iter=1, tol=1e-14)
    assert not model.info["convergence"]["converged"]
    assert "--max-iter" in caplog.text


def test_counts_that_look_like_shares_are_warned_of(caplog):
    with caplog.at_level(logging.WARNING):
        mmnl_cli.fit(rows_log("a,x,x|y " * 100).with_columns(weight=0.01), weights="counts")
    assert "average 0.01" in caplog.text


def test_a_log_without_a_purchase_is_refused():
    with pytest.raises(DataError, match="no purchase at all"):
        mmnl_cli.fit(rows_log("a,,x|y b,,x"))


def released_model():
    return Model.load(ROOT / "tests" / "released" / "model_v1.parquet")


def test_failed_saves_are_one_warning_and_later_ones_are_tried(tmp_path, caplog):
    path = tmp_path / "volume" / "checkpoint"
    checkpoints = Checkpoints(str(path), seconds=0)
    checkpoints.offer(released_model)
    checkpoints.offer(released_model)
    path.parent.mkdir()
    checkpoints.offer(released_model)
    (warning,) = caplog.messages
    assert "checkpoint was not saved" in warning
    assert "there is no folder" in warning
    assert Model.load(path).rank == released_model().rank


def test_a_pipe_is_not_read_to_see_if_it_holds_a_checkpoint(tmp_path, monkeypatch):
    os.mkfifo(tmp_path / "pipe")
    monkeypatch.setattr(Model, "load", lambda _: pytest.fail("this would wait for ever"))
    Checkpoints(str(tmp_path / "pipe"), seconds=0).discard(keep=None)
