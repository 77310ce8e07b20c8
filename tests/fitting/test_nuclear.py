"""The nuclear-norm estimator, against dense solutions of the same problem."""

import numpy as np
import pytest

import mmnl_cli
from mmnl_cli.fitting import nuclear
from tests.fitting.oracle import Dense, simulated, utilities


def proximal_optimum(dense, shape, penalty):
    """The convex problem, mean loss + λ ‖Θ‖_*, by proximal gradient steps on the whole table."""
    table, total = np.zeros(shape), dense.weights.sum()
    step = 2 * total / np.bincount(dense.types, dense.weights).max()
    for _ in range(1500):
        gradient = dense.by_type(dense.evaluate(table)[1] - dense.chosen, shape[0]) / total
        left, values, right = np.linalg.svd(table - step * gradient, full_matrices=False)
        table = left * np.maximum(values - step * penalty, 0) @ right
    return table, dense.evaluate(table)[0] / total + penalty * np.linalg.norm(table, "nuc")


@pytest.mark.parametrize("solver", ["lbfgs", pytest.param("paper", marks=pytest.mark.slow)])
@pytest.mark.parametrize("no_purchase_rate", [pytest.param(0, marks=pytest.mark.slow), 0.3])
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
@pytest.mark.slow
def test_the_default_tolerance_ends_within_a_ten_thousandth_of_the_optimum(monkeypatch, rank):
    monkeypatch.setattr(nuclear, "SMALL_LOG", 1)  # so that it stops as early as on a large log
    monkeypatch.setattr(nuclear, "THREAD_ENTRIES", 600 * 16)
    log = simulated(300, 300, 2, 30_000)[1]
    usual, tight = (mmnl_cli.fit(log, method="nuclear", rank=rank, tol=tol) for tol in (None, 1e-9))
    assert usual.info["convergence"]["passes"] < tight.info["convergence"]["passes"]
    assert usual.info["statistics"]["objective"] == pytest.approx(
        tight.info["statistics"]["objective"], rel=1e-4
    )


def test_a_nuclear_fit_that_was_cut_short_goes_on_to_the_optimum(monkeypatch):
    monkeypatch.setattr(nuclear, "SMALL_LOG", 1)
    log = simulated(200, 200, 2, 40_000)[1]
    cut_short = mmnl_cli.fit(log, method="nuclear", rank=8, max_iter=8)
    resumed, best = (mmnl_cli.fit(log, init=cut_short, tol=tol).info["statistics"] for tol in (None, 1e-8))
    assert resumed["objective"] == pytest.approx(best["objective"], rel=1e-4)
