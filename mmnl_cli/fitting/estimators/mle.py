"""A separate multinomial logit for each type, by Newton's method: problem (11) of Kallus and Udell."""

import numpy as np

from mmnl_cli.arrays import Reals
from mmnl_cli.errors import DataError
from mmnl_cli.fitting.estimators.factors import Estimate, assemble, balanced
from mmnl_cli.fitting.estimators.penalties import penalised, ridge_penalty
from mmnl_cli.fitting.estimators.problem import Problem
from mmnl_cli.fitting.solvers import newton

TOL = 1e-8
MAX_ITER = 100
MOST_ITEMS = 1000
MOST_UTILITIES = 500_000

# Where a type never chose an item the likelihood has no maximum. This ridge on the summed loss, a prior
# standard deviation of about 30, stops such a utility some way below the rest.
RIDGE = 1e-3


def check_mle_size(name: str, types: int, items: int) -> None:
    """Refuse a log, as soon as the ids read so far show it, that is too large for a table of utilities."""
    if items > MOST_ITEMS or types * items > MOST_UTILITIES:
        raise DataError(
            f"{name} has at least {types:,} types and {items:,} items. --method mle fits a utility for "
            f"every pair, and takes {MOST_ITEMS:,} items and {MOST_UTILITIES:,} pairs at most. "
            "Use --method auto."
        )


def fit_mle(problem: Problem) -> Estimate:
    """Fit U as the whole table of utilities, with V held at the identity. The types' Hessians do not mix."""
    likelihood = problem.likelihood
    settings = problem.settings
    summary = problem.summary
    types = summary.type_rows
    options = summary.option_count
    penalty = RIDGE / summary.observations if settings.penalty is None else settings.penalty
    utilities = np.zeros((len(summary.type_ids), options))
    start = assemble(summary, np.vstack([utilities, np.eye(options)]), dtype=float)
    ridge = np.zeros((summary.row_count, 1))
    ridge[types] = penalty * summary.observations

    def inverse_diagonal(matrix: Reals) -> Reals:
        curvature = likelihood.multiply(matrix, start, curvature=True).rows
        inverse = np.zeros_like(matrix)
        inverse[types, :options] = summary.observations / (curvature[types, :options] + ridge[types] + 1e-12)
        return inverse

    solution = newton(
        penalised(likelihood, ridge_penalty(ridge)),
        start,
        inverse_diagonal,
        tol=TOL if settings.tol is None else settings.tol,
        max_iter=settings.max_iter or MAX_ITER,
        observe=problem.observer(options),
    )
    rank = max(summary.max_rank, 1)
    centring = np.eye(options) - 1 / options
    factors = balanced(solution.point[types, :options], centring)[:, :rank]
    finding = "Each type has a multinomial logit of its own, which borrows nothing from the others."
    return Estimate(assemble(summary, factors, dtype=float), rank, solution, finding, penalty)
