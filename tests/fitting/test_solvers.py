"""The minimisers, against dense formulas."""

import numpy as np
import pytest

from mmnl_cli.fitting import solvers


def test_the_direction_is_that_of_the_dense_bfgs_updates():
    random = np.random.default_rng(0)
    root = random.normal(size=(12, 12))
    hessian = root @ root.T + np.eye(12)
    scales = random.uniform(0.5, 2, 12)
    steps = random.normal(size=(solvers.MEMORY + 3, 12))
    gradient = random.normal(size=12)
    memory = solvers.CurvaturePairs(gradient)
    for step in steps:
        memory.add(step, hessian @ step)
    memory.add(steps[0], -steps[0])  # which shows a negative curvature

    change = hessian @ steps[-1]
    inverse = np.diag(scales) * (steps[-1] @ change) / (change @ (scales * change))
    for step in steps[-solvers.MEMORY :]:
        change = hessian @ step
        projection = np.eye(12) - np.outer(step, change) / (step @ change)
        inverse = projection @ inverse @ projection.T + np.outer(step, step) / (step @ change)
    np.testing.assert_allclose(
        memory.direction(gradient, lambda vector: scales * vector), -inverse @ gradient
    )


@pytest.mark.parametrize("earlier", [0, 30])
def test_the_remaining_gap_is_a_little_above_one_that_falls_as_one_over_k_squared(earlier):
    history = 2 + 1 / np.arange(1, 61) ** 2
    gap = history[-1] / 2 - 1
    assert gap < solvers.remaining_gap(history[earlier:].tolist(), earlier) < 1.25 * gap


def test_an_extra_step_is_the_one_that_a_further_iteration_would_take():
    random = np.random.default_rng(0)
    root = random.normal(size=(12, 12)) / 6
    hessian = root @ root.T + np.eye(12) / 2
    calls = []

    def objective(point):
        calls.append(point)
        return 1 + point @ hessian @ point / 2, hessian @ point

    def solve(**settings):
        calls.clear()
        solution = solvers.lbfgs(objective, np.ones(12), solvers.diagonal(np.ones(12)), tol=0, **settings)
        return solution.point, len(calls)

    extended, extended_calls = solve(max_iter=3, extra_step=True)
    careful, careful_calls = solve(max_iter=4)
    np.testing.assert_allclose(extended, careful)
    assert extended_calls == careful_calls - 1


def test_no_extra_step_is_taken_after_one_that_overshot():
    def objective(point):
        return 1 + 50 * (point**4).sum(), 200 * point**3

    arguments = objective, np.ones(3), solvers.diagonal(np.ones(3))
    extended = solvers.lbfgs(*arguments, tol=0, max_iter=1, extra_step=True)
    assert objective(extended.point)[0] == extended.history[-1] < extended.history[0]


def test_an_extra_step_does_not_run_from_a_straight_slope_up_the_far_side_of_the_valley():
    def objective(point):  # all but straight near 0, and lowest at 1
        return 10 + (point**6 / 6 - point).sum(), point**5 - 1

    arguments = objective, np.zeros(1), solvers.diagonal(np.full(1, 0.2))
    extended = solvers.lbfgs(*arguments, tol=0, max_iter=1, extra_step=True)
    assert objective(extended.point)[0] < extended.history[-1]
