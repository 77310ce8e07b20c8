"""One contract for every estimator, then each against an independent solution."""

import logging

import numpy as np
import polars as pl
import pytest
from scipy.optimize import minimize
from scipy.special import logsumexp

import mmnl_cli
from mmnl_cli import DataError, UsageError
from mmnl_cli.fitting.estimators import nuclear
from tests.fitting.oracle import Dense, model_loss, ragged_log, rows_log, simulated, utilities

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


def proximal_optimum(dense, shape, penalty):
    """The convex problem, mean loss + λ ‖Θ‖_*, by proximal gradient steps on the whole table."""
    table, total = np.zeros(shape), dense.weights.sum()
    step = 2 * total / np.bincount(dense.types, dense.weights).max()
    for _ in range(1500):
        gradient = dense.by_type(dense.evaluate(table)[1] - dense.chosen, shape[0]) / total
        left, values, right = np.linalg.svd(table - step * gradient, full_matrices=False)
        table = left * np.maximum(values - step * penalty, 0) @ right
    return table, dense.evaluate(table)[0] / total + penalty * np.linalg.norm(table, "nuc")


@pytest.mark.parametrize("solver", ["lbfgs", "paper"])
@pytest.mark.parametrize("no_purchase_rate", [0, 0.3])
def test_both_solvers_reach_the_convex_optimum(solver, no_purchase_rate):
    log = simulated(8, 9, 2, 600, assortment_size=4, no_purchase_rate=no_purchase_rate)[1]
    model = mmnl_cli.fit(log, method="nuclear", solver=solver)
    penalty = np.sqrt(4 * 8.5 * np.log(8.5) / (8 * 9 * 600)) / 8
    dense = Dense(log, model.types.ids, model.items.ids)
    table, optimum = proximal_optimum(dense, (8, 9 + dense.no_purchase), penalty)
    assert model.info["settings"]["lambda"] == pytest.approx(penalty)
    assert model.info["statistics"]["objective"] == pytest.approx(optimum, rel=2e-5)
    np.testing.assert_allclose(
        utilities(model), (table - dense.no_purchase * table[:, -1:])[:, :9], atol=0.03
    )


def test_the_papers_solver_starts_and_steps_as_printed():
    log, penalty, rank = simulated(8, 9, 2, 600, assortment_size=4)[1], 0.01, 3
    model = mmnl_cli.fit(log, method="nuclear", solver="paper", rank=rank, penalty=penalty, max_iter=5)
    dense = Dense(log, model.types.ids, model.items.ids)

    def gradient(theta):
        return -dense.by_type(dense.evaluate(-theta)[1] - dense.chosen, 8) / 600

    def objective(u, v):
        return dense.evaluate(-u @ v.T)[0] / 600 + penalty / 2 * ((u**2).sum() + (v**2).sum())

    zero, corner = np.zeros((8, 9)), np.outer(np.eye(8)[0], np.eye(9)[0])
    gamma = np.linalg.norm(gradient(zero) - gradient(corner) - penalty * corner)
    left, values, right = np.linalg.svd(-gradient(zero))
    u, v = (side[:, :rank] * np.sqrt(values[:rank] / gamma) for side in (left, right.T))
    history = [objective(u, v)]
    for _ in range(5):
        slope, step = gradient(u @ v.T), 1.0
        du, dv = slope @ v + penalty * u, slope.T @ u + penalty * v
        while objective(u - step * du, v - step * dv) > history[-1]:
            step *= 0.8
        u, v = u - step * du, v - step * dv
        history.append(objective(u, v))
    np.testing.assert_allclose(model.info["convergence"]["history"], history, rtol=1e-7)


@pytest.mark.parametrize("rank", [4, 16])
def test_the_default_tolerance_ends_within_a_ten_thousandth_of_the_optimum(monkeypatch, rank):
    monkeypatch.setattr(nuclear, "_SMALL_LOG", 0)  # so that it stops as early as on a large log
    monkeypatch.setattr(nuclear, "_THREAD_ENTRIES", 600 * 16)
    log = simulated(300, 300, 2, 30_000)[1]
    usual, tight = (mmnl_cli.fit(log, method="nuclear", rank=rank, tol=tol) for tol in (None, 1e-9))
    assert usual.info["convergence"]["passes"] < tight.info["convergence"]["passes"]
    assert usual.info["statistics"]["objective"] == pytest.approx(
        tight.info["statistics"]["objective"], rel=1e-4
    )


def logit_by_scipy(dense):
    def objective(row):
        loss, p = dense.evaluate(np.tile(row, (dense.types.max() + 1, 1)))
        return loss, dense.weights @ (p - dense.chosen)

    row = minimize(objective, np.zeros(dense.offered.shape[1]), jac=True, tol=1e-10).x
    return row - row.mean()


def test_pooled_and_mle_match_scipy():
    log = ragged_log(0, types=3, items=5, rows=300)
    pooled, separate = mmnl_cli.fit(log, method="pooled", penalty=0), mmnl_cli.fit(log, method="mle")
    ids = pooled.types.ids, pooled.items.ids
    np.testing.assert_allclose(pooled.items.intercepts, logit_by_scipy(Dense(log, *ids)), atol=1e-4)
    for label, row in zip(ids[0], utilities(separate), strict=True):
        np.testing.assert_allclose(row, logit_by_scipy(Dense(log.filter(type=label), *ids)), atol=1e-3)


def test_mle_refuses_a_large_table():
    with pytest.raises(DataError, match=r"500,000 pairs at most.*--method auto"):
        mmnl_cli.fit(simulated(900, 900, 1, 5000)[1], method="mle")


def test_counts_that_look_like_shares_are_warned_of(caplog):
    with caplog.at_level(logging.WARNING):
        mmnl_cli.fit(rows_log("a,x,x|y " * 100).with_columns(weight=0.01), weights="counts")
    assert "average 0.01" in caplog.text


def test_a_log_without_a_purchase_is_refused():
    with pytest.raises(DataError, match="no purchase at all"):
        mmnl_cli.fit(rows_log("a,,x|y b,,x"))


@pytest.mark.parametrize(
    ("settings", "fix"),
    [
        ({"penalty": 1}, "--method nuclear"),
        ({"solver": "paper"}, "--method nuclear"),
        ({"method": "pooled", "rank": 2}, "Drop --rank"),
        ({"method": "mle", "features": ["price"]}, "--method auto"),
        ({"rank": 1001}, "1000 at most"),
        ({"tol": float("nan")}, "finite"),
        ({"freeze_items": True}, "--init"),
    ],
)
def test_settings_that_make_no_sense_name_the_fix(settings, fix):
    with pytest.raises(UsageError, match=fix):
        mmnl_cli.fit(rows_log("a,x,x|y"), **settings)


def test_swissmetro_constants_give_the_published_likelihood(real_data):
    log = real_data / "logs" / "swissmetro.parquet"
    model = mmnl_cli.fit(log, method="pooled", penalty=0)
    assert mmnl_cli.evaluate(model, log)["log_likelihood"] == pytest.approx(-5864.998, abs=1e-3)
