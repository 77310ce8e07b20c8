"""Fitting only the types in a log, against the items of an earlier model."""

from dataclasses import replace

import numpy as np

from mmnl_cli.fitting.estimators.factors import Estimate, penalised
from mmnl_cli.fitting.estimators.posterior import spread
from mmnl_cli.fitting.estimators.problem import Task
from mmnl_cli.fitting.solvers import diagonal, lbfgs, out_of_iterations, settled

TOL, MAX_ROUNDS = 1e-7, 200
_STEPS = 10  # of L-BFGS, between updates of the ridge


def fit_types(task: Task) -> Estimate:
    """Shrink the types just as the earlier fit shrank its own. Only `auto`'s ridge depends on the fit."""
    assert task.start is not None
    likelihood, settings, start = task.likelihood, task.settings, task.start
    census, matrix = likelihood.census, start.matrix
    variances = np.zeros_like(matrix) if start.variances is None else start.variances
    prior = np.full_like(matrix, max(start.state.get("ridge", 1.0), 1e-6))
    if start.variances is not None:
        prior[census.types] *= census.type_weights[:, None]
    free = np.zeros_like(matrix)
    free[census.types, : start.rank] = 1
    tol, outcome = TOL if settings.tol is None else settings.tol, out_of_iterations
    history: list[float] = []
    for _ in range(settings.max_iter or MAX_ROUNDS):
        steps, ridge = spread(likelihood, matrix, variances, prior, start.state.get("strength", 0.0))
        steps *= free * census.observations
        objective = penalised(likelihood, ridge * free)
        solution = lbfgs(objective, matrix, diagonal(steps), tol=tol / 100, max_iter=_STEPS)
        matrix, values = solution.point, solution.history
        history += [values[-1]] if history else [values[0], values[-1]]
        if values[0] - values[-1] <= tol * values[-1]:
            outcome = settled
            break
    return replace(start, matrix=matrix, solution=outcome(matrix, history))
