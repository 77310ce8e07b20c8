"""Fitting only the types in a log, against the items of an earlier model."""

from dataclasses import replace

import numpy as np

from mmnl_cli.fitting.estimators.attributes.hierarchy import Hierarchy
from mmnl_cli.fitting.estimators.attributes.regression import of_types
from mmnl_cli.fitting.estimators.auto.rounds import curvatures
from mmnl_cli.fitting.estimators.factors import Estimate
from mmnl_cli.fitting.estimators.penalties import penalised
from mmnl_cli.fitting.estimators.problem import Problem
from mmnl_cli.fitting.solvers import converged, diagonal, lbfgs, out_of_iterations, with_round

TOL = 1e-7
MAX_ROUNDS = 200
_STEPS = 10  # of L-BFGS, between updates of the ridge


def fit_types(problem: Problem, start: Estimate) -> Estimate:
    """`start` with new rows for the types, shrunk just as the earlier fit shrank its own.

    `nuclear`'s ridge is a constant. `auto`'s depends on the fit, so it is updated in rounds.
    """
    likelihood = problem.likelihood
    summary = problem.summary
    matrix = start.matrix
    prior = np.full_like(matrix, 1.0 if start.factor_ridge is None else max(start.factor_ridge, 1e-6))
    if start.variances is None:
        variances = np.zeros_like(matrix)
    else:
        variances = start.variances.copy()
        start = replace(start, variances=variances)  # the types' own are filled in below
        prior[summary.type_rows] *= summary.type_weights[:, None]
    regression = of_types(start.regressions)
    if regression:
        prior[summary.type_rows] /= regression.own_share
    free = np.zeros_like(matrix)
    free[summary.type_rows, : start.rank] = 1

    tol = TOL if problem.settings.tol is None else problem.settings.tol
    history: list[float] = []
    for _ in range(problem.settings.max_iter or MAX_ROUNDS):
        steps, doubt = curvatures(likelihood, matrix, variances, prior, start.shrinkage or 0.0)
        steps *= free
        if start.variances is not None:
            variances[summary.type_rows] = steps[summary.type_rows] * summary.type_weights[:, None]
        hierarchy = Hierarchy.of(
            [regression] if regression else [], np.ones(start.rank), prior, steps
        ).frozen()
        solution = lbfgs(
            penalised(likelihood, hierarchy.penalty(prior * free, doubt * free)),
            hierarchy.stacked(matrix),
            hierarchy.preconditioner(
                diagonal(steps * np.float32(summary.observations)), summary.observations
            ),
            tol=tol / 100,
            max_iter=_STEPS,
        )
        matrix = solution.point[: summary.row_count]
        history = with_round(history, solution.history)
        if solution.history[0] - solution.history[-1] <= tol * solution.history[-1]:
            return replace(start, matrix=matrix, solution=converged(matrix, history))
    return replace(start, matrix=matrix, solution=out_of_iterations(matrix, history))
