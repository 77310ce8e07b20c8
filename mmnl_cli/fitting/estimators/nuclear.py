"""Kallus and Udell's estimator: the mean loss + λ/2 (‖U‖² + ‖V‖²), their problem (10)."""

import math

import numpy as np

from mmnl_cli.arrays import Floats, Reals
from mmnl_cli.compiled.vectors import padded
from mmnl_cli.fitting.estimators.factors import Estimate, assemble, balanced, gram
from mmnl_cli.fitting.estimators.intercepts import FEATURE_PRECISION
from mmnl_cli.fitting.estimators.penalties import penalised, ridge_penalty
from mmnl_cli.fitting.estimators.problem import Problem
from mmnl_cli.fitting.estimators.spectral import Scaling, leading_residuals, new_factors
from mmnl_cli.fitting.likelihood.summary import LogSummary
from mmnl_cli.fitting.solvers import Preconditioner, Solution, factored_gradient_descent, lbfgs

TOL = 2e-6
MAX_ITER = 1000
PAPER_TOL = 1e-10
PAPER_MAX_ITER = 100_000
_ROUGH_TOL = 1e-4


def paper_penalty(summary: LogSummary) -> float:
    """λ = ⅛ √(K d log d / (m n T)), with d = (m + n) / 2.

    There are m types, n items and T observations, each with at most K offers.
    """
    m = len(summary.type_ids)
    n = len(summary.item_ids)
    d = max((m + n) / 2, 2)
    return math.sqrt(summary.counts.largest * d * math.log(d) / (m * n * summary.observations)) / 8


def fit_nuclear(problem: Problem) -> Estimate:
    """Solve problem (10). Features get a population coefficient, and no factors."""
    settings = problem.settings
    summary = problem.summary
    rank = min(problem.first_rank, _most_rank(summary))
    penalty = paper_penalty(summary) if settings.penalty is None else settings.penalty
    if settings.solver == "paper":
        solution = _by_algorithm_1(problem, rank, penalty)
    else:
        tol = TOL if settings.tol is None else settings.tol
        solution = _by_lbfgs(problem, _refined_start(problem, rank, penalty), rank, penalty, tol)
    matrix = _strongest(summary, Estimate(solution.point, rank), rank)
    finding = f"This is the paper's estimator, at rank {rank} with λ = {penalty:.3g}."
    return Estimate(matrix, rank, solution, finding, penalty, factor_ridge=penalty * summary.observations)


def _most_rank(summary: LogSummary) -> int:
    return max(min(len(summary.type_ids), summary.option_count - 1), 1)


def _by_lbfgs(problem: Problem, start: Reals, rank: int, penalty: float, tol: float) -> Solution:
    summary = problem.summary
    ridge = penalty * summary.observations
    # Without features, every row has the same precisions.
    precision = np.zeros(start.shape if summary.feature_names else start.shape[1], np.float32)
    precision[..., :rank] = ridge
    if summary.feature_names:
        precision[summary.feature_rows, rank] = FEATURE_PRECISION
    return lbfgs(
        penalised(problem.likelihood, ridge_penalty(precision)),
        start,
        _preconditioner(summary, rank, ridge),
        tol=tol,
        max_iter=problem.settings.max_iter or MAX_ITER,
        observe=problem.observer(rank),
    )


def _by_algorithm_1(problem: Problem, rank: int, penalty: float) -> Solution:
    """In float64, because its τ is far below what float32 resolves."""
    settings = problem.settings
    ridge = np.array(penalty * problem.summary.observations)
    start = _start(problem, rank).astype(float) if problem.start else _paper_start(problem, rank, penalty)
    return factored_gradient_descent(
        penalised(problem.likelihood, ridge_penalty(ridge)),
        start,
        tol=PAPER_TOL if settings.tol is None else settings.tol,
        max_iter=settings.max_iter or PAPER_MAX_ITER,
        observe=problem.observer(rank),
    )


def _refined_start(problem: Problem, rank: int, penalty: float) -> Reals:
    """A start at `rank`, taken from a rough fit of a higher one where that costs nothing.

    Factors beyond the true rank compete for near-equal directions, and can settle on the wrong ones. The
    kernel's padding carries spare factors for free, so let it, and then keep the strongest.
    """
    summary = problem.summary
    intercept_columns = 1 if summary.feature_names else 0
    wide = min(padded(rank + intercept_columns) - intercept_columns, _most_rank(summary))
    if problem.start or not problem.settings.rank or wide <= rank:
        return _start(problem, rank)
    rough = _by_lbfgs(problem, _start(problem, wide), wide, penalty, _ROUGH_TOL)
    return _strongest(summary, Estimate(rough.point, wide), rank)


def _strongest(summary: LogSummary, estimate: Estimate, rank: int) -> Reals:
    """The matrix of the best approximation at `rank`, centred and balanced."""
    u = estimate.factors[summary.type_rows]
    v = estimate.factors[summary.option_rows]
    factors = _with_feature_rows(summary, balanced(u, v - v.mean(axis=0))[:, :rank])
    return assemble(summary, factors, estimate.intercepts if summary.feature_names else None)


def _start(problem: Problem, rank: int) -> Reals:
    """The old factors if there are any, then a rough SVD of the residuals at about the answer's size."""
    summary = problem.summary
    intercepts = None
    if summary.feature_names:
        intercepts = np.zeros(summary.row_count)
        intercepts[summary.feature_rows] = (problem.start or problem.pooled).intercepts[summary.feature_rows]
    factors = (
        _old_factors(summary, problem.start, rank) if problem.start else np.zeros((summary.row_count, 0))
    )
    if missing := rank - factors.shape[1]:
        matrix = assemble(summary, factors, intercepts)
        added = new_factors(problem.likelihood, matrix, missing, seed=problem.settings.seed).rows
        added = balanced(added[summary.type_rows], added[summary.option_rows])
        factors = np.hstack([factors, _with_feature_rows(summary, added)])
    return assemble(summary, factors, intercepts)


def _old_factors(summary: LogSummary, start: Estimate, rank: int) -> Floats:
    """Up to `rank` factors of an earlier model. The intercepts of other methods take up a factor here."""
    whole = assemble(summary, start.factors, start.intercepts)
    whole[summary.option_rows] -= whole[summary.option_rows].mean(axis=0)
    factors = balanced(whole[summary.type_rows], whole[summary.option_rows])[:, :rank]
    squares = np.square(factors).sum(axis=0)
    return _with_feature_rows(summary, factors[:, squares > 1e-9 * squares.max()])


def _with_feature_rows(summary: LogSummary, factors: Floats) -> Floats:
    return np.pad(factors, ((0, len(summary.feature_names)), (0, 0)))


def _paper_start(problem: Problem, rank: int, penalty: float) -> Reals:
    """Ũ √σ / √γ and Ṽ √σ / √γ, from the SVD of −∇L(0), with γ = ‖∇L(0) − ∇L(e₁e₁ᵀ) − λ e₁e₁ᵀ‖."""
    likelihood = problem.likelihood
    summary = problem.summary
    zero = assemble(summary, np.zeros((summary.row_count, 1)), dtype=float)
    unscaled = [
        Scaling(rows, np.ones((rows.stop - rows.start, 1))) for rows in (summary.type_rows, summary.v_rows)
    ]
    svd = leading_residuals(
        likelihood, zero, rank, unscaled, iterations=50, seed=problem.settings.seed, spare=8
    )

    # Only the first type's row of ∇L differs between the two points. The paper's Θ is minus the utility.
    first_item = summary.item_ids.arg_min()
    corner = zero.copy()
    corner[summary.type_ids.arg_min(), 0] = 1
    corner[summary.item_rows][first_item, 0] = -1
    change = likelihood.gradient(corner).rows - likelihood.multiply(zero, corner).rows
    change = change[summary.option_rows, 0] / summary.observations
    change[first_item] -= penalty
    gamma = max(float(np.linalg.norm(change)), 1e-12)
    return assemble(
        summary,
        np.vstack([svd.left, svd.right]) * np.sqrt(svd.values / summary.observations / gamma),
        dtype=float,
    )


def _preconditioner(summary: LogSummary, rank: int, ridge: float) -> Preconditioner:
    """Take a row's Hessian to be its share of the data × the other side's Gram matrix, plus the ridge."""
    information = summary.information.astype(np.float32)
    total = float(information[summary.type_rows].sum())
    floor = max(ridge, 1e-6 * total / len(information))
    sides = (summary.type_rows, summary.option_rows), (summary.option_rows, summary.type_rows)

    def precondition(matrix: Reals, vector: Reals) -> Reals:
        result = np.zeros_like(vector)
        for side, other in sides:
            # In the Gram matrix's eigenvectors, every row's Hessian is diagonal.
            values, rotation = np.linalg.eigh(gram(matrix[other, :rank], information[other]) / total)
            values = values.clip(min=0).astype(np.float32)
            rotation = rotation.astype(np.float32)
            rotated = vector[side, :rank] @ rotation
            rotated /= (information[side, None] * values + floor) / summary.observations
            result[side, :rank] = rotated @ rotation.T
        if summary.feature_names:
            result[summary.feature_rows, rank] = vector[summary.feature_rows, rank]
        return result

    return precondition
