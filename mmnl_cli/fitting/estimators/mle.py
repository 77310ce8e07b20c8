"""A separate multinomial logit for each type, by Newton's method: the paper's problem (11)."""

import numpy as np

from mmnl_cli.arrays import Reals
from mmnl_cli.fitting.estimators.factors import Estimate, assemble, balance, penalised
from mmnl_cli.fitting.estimators.problem import Task
from mmnl_cli.fitting.solvers import newton

TOL, MAX_ITER = 1e-8, 100

# Where a type never chose an item the likelihood has no maximum. This ridge on the summed loss, a prior
# standard deviation of about 30, stops such a utility some way below the rest.
RIDGE = 1e-3


def fit_mle(task: Task) -> Estimate:
    """Fit U as the whole table of utilities, with V held at the identity. The types' Hessians do not mix."""
    likelihood, settings, census = task.likelihood, task.settings, task.likelihood.census
    types, options = census.types, len(census.chosen)
    penalty = RIDGE / census.observations if settings.penalty is None else settings.penalty
    start = assemble(census, np.vstack([np.zeros((types.stop, options)), np.eye(options)]), dtype=float)
    ridge = np.zeros((census.rows, 1))
    ridge[types] = penalty * census.observations

    def inverse_diagonal(matrix: Reals) -> Reals:
        curvature = likelihood.multiply(matrix, start, curvature=True).rows
        inverse = np.zeros_like(matrix)
        inverse[types, :options] = census.observations / (curvature[types, :options] + ridge[types] + 1e-12)
        return inverse

    solution = newton(
        penalised(likelihood, ridge),
        start,
        inverse_diagonal,
        tol=TOL if settings.tol is None else settings.tol,
        max_iter=settings.max_iter or MAX_ITER,
        observe=task.observer(options),
    )
    rank = max(census.max_rank, 1)
    factors = np.vstack(balance(solution.point[types, :options], np.eye(options) - 1 / options))[:, :rank]
    finding = "Each type has a multinomial logit of its own, which borrows nothing from the others."
    return Estimate(assemble(census, factors, dtype=float), rank, solution, finding, penalty)
