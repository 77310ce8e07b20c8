"""The nuclear-norm estimator of Kallus and Udell (2016), in the factored form of their problem (10).

It minimises the mean loss + λ/2 (‖U‖² + ‖V‖²), by preconditioned L-BFGS or by their Algorithm 1.
"""

import math

import numpy as np

from mmnl_cli.arrays import Floats, Reals
from mmnl_cli.compiled.simd import padded
from mmnl_cli.compiled.threads import available_threads, in_parallel
from mmnl_cli.fitting.estimate import Estimate, Problem, assemble, balanced, gram
from mmnl_cli.fitting.likelihood.log_summary import LogSummary
from mmnl_cli.fitting.priors import penalised, ridge_penalty
from mmnl_cli.fitting.solvers import SolverResult, factored_gradient_descent, lbfgs, remaining_gap
from mmnl_cli.fitting.spectral import Scaling, leading_residuals, new_factors
from mmnl_cli.fitting.tuning import TUNING

_GAP = 1e-4  # to the minimum, as a share of the objective
# With fewer offers, passes cost little. They are spent on outlasting the plateaus of thin data.
SMALL_LOG = 10_000_000
_LEAST_GAP = 1e-5
THREAD_ENTRIES = 200_000  # of a matrix, from which its two sides repay a thread each
_REFRESH = 4  # iterations between updates of the preconditioner, after as many at the start


def _paper_penalty(summary: LogSummary) -> float:
    """Return λ = ⅛ √(K d log d / (m n T)), with d = (m + n) / 2.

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
    rank = min(problem.first_rank, _max_rank(summary))
    penalty = _paper_penalty(summary) if settings.penalty is None else settings.penalty
    if settings.solver == "paper":
        solution = _by_algorithm_1(problem, rank, penalty)
    else:
        start, iterations = _refined_start(problem, rank, penalty)
        solution = _by_lbfgs(problem, start, rank, penalty, settings.tol, iterations)
    matrix = _strongest(summary, Estimate(solution.point, rank), rank)
    finding = f"This is the paper's estimator, at rank {rank} with λ = {penalty:.3g}."
    ridge = penalty * summary.observations
    squares = _precision(summary, solution.point, rank, ridge) * np.square(solution.point)
    loss = solution.history[-1] * summary.observations - float(squares.sum(dtype=float)) / 2
    return Estimate(matrix, rank, solution, finding, penalty, factor_ridge=ridge, loss=loss)


def _max_rank(summary: LogSummary) -> int:
    return max(min(len(summary.type_ids), summary.option_count - 1), 1)


def _by_lbfgs(
    problem: Problem, start: Reals, rank: int, penalty: float, tol: float | None, earlier_iterations: int = 0
) -> SolverResult:
    """Solve by L-BFGS. Without a `tol`, it stops by the estimated gap to the minimum."""
    summary = problem.summary
    gap = np.clip(_GAP * summary.counts.offers / SMALL_LOG, _LEAST_GAP, _GAP)

    def is_close(history: list[float]) -> bool:
        return tol is None and remaining_gap(history, earlier_iterations) <= gap

    ridge = penalty * summary.observations
    return lbfgs(
        penalised(problem.likelihood, ridge_penalty(_precision(summary, start, rank, ridge))),
        start,
        _GramPreconditioner(summary, rank, ridge, problem.settings.threads or available_threads()),
        tol=1e-8 if tol is None else tol,  # about what float32 resolves
        is_close=is_close,
        max_iter=problem.settings.max_iter or 1000,
        observe=problem.observer(rank),
    )


def _precision(summary: LogSummary, matrix: Reals, rank: int, ridge: float) -> Reals:
    """Return the prior precisions of the matrix's entries. Without features, one row serves for all."""
    precision = np.zeros(matrix.shape if summary.feature_names else matrix.shape[1], matrix.dtype)
    precision[..., :rank] = ridge
    if summary.feature_names:
        precision[summary.feature_rows, rank] = TUNING.feature_precision
    return precision


def _by_algorithm_1(problem: Problem, rank: int, penalty: float) -> SolverResult:
    """Solve by Algorithm 1: in float64, because its tolerance is far below what float32 resolves."""
    settings = problem.settings
    ridge = np.array(penalty * problem.summary.observations)
    start = _start(problem, rank).astype(float) if problem.start else _paper_start(problem, rank, penalty)
    return factored_gradient_descent(
        penalised(problem.likelihood, ridge_penalty(ridge)),
        start,
        tol=settings.tol_or(1e-10),
        max_iter=settings.max_iter or 100_000,
        observe=problem.observer(rank),
    )


def _refined_start(problem: Problem, rank: int, penalty: float) -> tuple[Reals, int]:
    """Return a start at `rank`, from a rough fit at a slightly higher rank, and the iterations so far.

    Factors beyond the true rank compete for near-equal directions, and can end on the wrong ones. Spare
    factors in the matrix's padding cost nothing, so they are fitted too, and the strongest are kept.
    """
    summary = problem.summary
    intercept_columns = 1 if summary.feature_names else 0
    wide = min(padded(rank + intercept_columns) - intercept_columns, _max_rank(summary))
    if problem.start or not problem.settings.rank or wide <= rank:
        earlier = problem.init.info.get("convergence") if problem.init else None
        return _start(problem, rank), earlier["passes"] if earlier and not earlier["converged"] else 0
    rough = _by_lbfgs(problem, _start(problem, wide), wide, penalty, tol=1e-4)
    return _strongest(summary, Estimate(rough.point, wide), rank), len(rough.history) - 1


def _strongest(summary: LogSummary, estimate: Estimate, rank: int) -> Reals:
    """Return the matrix of the best approximation at `rank`, centred and balanced."""
    u = estimate.factors[summary.type_rows]
    v = estimate.factors[summary.option_rows]
    factors = _with_feature_rows(summary, balanced(u, v - v.mean(axis=0))[:, :rank])
    return assemble(summary, factors, estimate.intercepts if summary.feature_names else None)


def _start(problem: Problem, rank: int) -> Reals:
    """Start from any earlier factors, and fill up with a rough SVD of the choice residuals."""
    summary = problem.summary
    intercepts = None
    if summary.feature_names:
        intercepts = np.zeros(summary.row_count)
        intercepts[summary.feature_rows] = (problem.start or problem.pooled).intercepts[summary.feature_rows]
    factors = (
        _earlier_factors(summary, problem.start, rank) if problem.start else np.zeros((summary.row_count, 0))
    )
    if missing := rank - factors.shape[1]:
        matrix = assemble(summary, factors, intercepts)
        added = new_factors(problem.likelihood, matrix, missing, seed=problem.settings.seed).rows
        added = balanced(added[summary.type_rows], added[summary.option_rows])
        factors = np.hstack([factors, _with_feature_rows(summary, added)])
    return assemble(summary, factors, intercepts)


def _earlier_factors(summary: LogSummary, start: Estimate, rank: int) -> Floats:
    """Return up to `rank` factors of an earlier model. Another method's intercepts take up a factor."""
    whole = assemble(summary, start.factors, start.intercepts)
    whole[summary.option_rows] -= whole[summary.option_rows].mean(axis=0)
    factors = balanced(whole[summary.type_rows], whole[summary.option_rows])[:, :rank]
    squares = np.square(factors).sum(axis=0)
    return _with_feature_rows(summary, factors[:, squares > 1e-9 * squares.max()])


def _with_feature_rows(summary: LogSummary, factors: Floats) -> Floats:
    return np.pad(factors, ((0, len(summary.feature_names)), (0, 0)))


def _paper_start(problem: Problem, rank: int, penalty: float) -> Reals:
    """Return Ũ √(σ / γ) and Ṽ √(σ / γ), from the SVD of −∇L(0), with γ = ‖∇L(0) − ∇L(e₁e₁ᵀ) − λ e₁e₁ᵀ‖."""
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


class _GramPreconditioner:
    """A preconditioner with the Hessian: a row's share of the data × the other side's Gram matrix + ridge."""

    def __init__(self, summary: LogSummary, rank: int, ridge: float, threads: int) -> None:
        self._summary = summary
        self._rank = rank
        self._ridge = ridge
        self._threads = threads
        self._information = summary.information.astype(np.float32)
        self._point: Reals | None = None
        self._iterations = 0
        self._inverses: dict[int, tuple[Reals, Reals]] = {}  # of the types' side, and of the options'

    def __call__(self, point: Reals, vector: Reals) -> Reals:
        summary = self._summary
        is_stale = False
        if point is not self._point:
            is_stale = self._iterations < _REFRESH or self._iterations % _REFRESH == 0
            self._point = point
            self._iterations += 1
        sides = summary.type_rows, summary.option_rows
        result = np.empty_like(vector)

        def precondition(side: int) -> None:
            rows = sides[side]
            if is_stale:
                self._inverses[side] = self._inverse(point, rows, other=sides[1 - side])
            rotation, steps = self._inverses[side]
            rotated = vector[rows] @ rotation
            rotated *= steps
            np.matmul(rotated, rotation.T, out=result[rows])

        if self._threads > 1 and vector.size >= THREAD_ENTRIES:
            in_parallel(precondition, range(2))
        else:
            precondition(0)
            precondition(1)
        if summary.feature_names:
            result[summary.feature_rows] = 0
            result[summary.feature_rows, self._rank] = vector[summary.feature_rows, self._rank]
        return result

    def _inverse(self, point: Reals, side: slice, other: slice) -> tuple[Reals, Reals]:
        """Return the (width, rank) rotation that diagonalises every row's Hessian, and their inverses."""
        information = self._information
        total = float(information[self._summary.type_rows].sum())
        floor = max(self._ridge, 1e-6 * total / len(information))
        values, vectors = np.linalg.eigh(gram(point[other, : self._rank], information[other]) / total)
        rotation = np.zeros((point.shape[1], self._rank), np.float32)
        rotation[: self._rank] = vectors
        diagonals = information[side, None] * values.clip(min=0).astype(np.float32) + floor
        return rotation, self._summary.observations / diagonals
