"""Kallus and Udell's estimator: the mean loss + λ/2 (‖U‖² + ‖V‖²), their problem (10)."""

import math

import numpy as np

from mmnl_cli.arrays import Reals
from mmnl_cli.compiled.vectors import padded
from mmnl_cli.fitting.estimators.factors import Estimate, assemble, balance, gram, penalised
from mmnl_cli.fitting.estimators.pooled import FEATURE_PRECISION
from mmnl_cli.fitting.estimators.problem import Task
from mmnl_cli.fitting.estimators.spectral import leading_residuals, new_factors
from mmnl_cli.fitting.likelihood.summary import Census
from mmnl_cli.fitting.solvers import Preconditioner, Solution, factored_gradient_descent, lbfgs

TOL, MAX_ITER = 2e-6, 1000
_ROUGH_TOL = 1e-4
PAPER_TOL, PAPER_MAX_ITER = 1e-10, 100_000


def paper_penalty(census: Census) -> float:
    """λ = ⅛ √(K d log d / (m n T)), with d = (m + n) / 2 and K the largest assortment."""
    m, n = len(census.type_ids), len(census.item_ids)
    d = max((m + n) / 2, 2)
    return math.sqrt(census.tally.largest * d * math.log(d) / (m * n * census.observations)) / 8


def fit_nuclear(task: Task) -> Estimate:
    """Solve problem (10). Features get a population coefficient, and no factors."""
    settings, census = task.settings, task.likelihood.census
    most = max(min(len(census.type_ids), len(census.chosen) - 1), 1)
    rank = min(task.first_rank, most)
    penalty = paper_penalty(census) if settings.penalty is None else settings.penalty
    if settings.solver == "paper":
        solution = _by_algorithm_1(task, rank, penalty)
    else:
        # Factors beyond the true rank compete for near-equal directions, and can settle on the wrong ones.
        # The kernel's padding carries spare factors for nothing, so let it, and then keep the strongest.
        extra = bool(census.feature_names)
        wide = rank if task.start or not settings.rank else min(padded(rank + extra) - extra, most)
        start = _start(task, wide)
        if wide > rank:
            rough = _by_lbfgs(task, start, wide, penalty, _ROUGH_TOL).point
            start = _strongest(census, Estimate(rough, wide), rank)
        solution = _by_lbfgs(task, start, rank, penalty, TOL if settings.tol is None else settings.tol)
    matrix = _strongest(census, Estimate(solution.point, rank), rank)
    finding = f"This is the paper's estimator, at rank {rank} with λ = {penalty:.3g}."
    return Estimate(matrix, rank, solution, finding, penalty, state={"ridge": penalty * census.observations})


def _by_lbfgs(task: Task, start: Reals, rank: int, penalty: float, tol: float) -> Solution:
    census = task.likelihood.census
    precision = np.zeros(start.shape if census.feature_names else start.shape[1], np.float32)
    precision[..., :rank] = ridge = penalty * census.observations
    if census.feature_names:
        precision[census.features, rank] = FEATURE_PRECISION
    return lbfgs(
        penalised(task.likelihood, precision),
        start,
        _preconditioner(census, rank, ridge),
        tol=tol,
        max_iter=task.settings.max_iter or MAX_ITER,
        observe=task.observer(rank),
    )


def _by_algorithm_1(task: Task, rank: int, penalty: float) -> Solution:
    """In float64, because its τ is far below what float32 resolves."""
    settings = task.settings
    return factored_gradient_descent(
        penalised(task.likelihood, np.array(penalty * task.likelihood.census.observations)),
        _start(task, rank).astype(float) if task.start else _paper_start(task, rank, penalty),
        tol=PAPER_TOL if settings.tol is None else settings.tol,
        max_iter=settings.max_iter or PAPER_MAX_ITER,
        observe=task.observer(rank),
    )


def _strongest(census: Census, estimate: Estimate, rank: int) -> Reals:
    """The matrix of the best approximation at `rank`, centred and balanced."""
    u, v = estimate.factors[census.types], estimate.factors[census.options]
    factors = np.zeros((census.rows, rank))
    factors[: census.options.stop] = np.vstack(balance(u, v - v.mean(axis=0)))[:, :rank]
    return assemble(census, factors, estimate.intercepts if census.feature_names else None)


def _start(task: Task, rank: int) -> Reals:
    """The old factors if there are any, then a rough SVD of the residuals at about the answer's size."""
    likelihood, census = task.likelihood, task.likelihood.census
    intercepts = None
    if census.feature_names:
        intercepts = np.zeros(census.rows)
        intercepts[census.features] = (task.start or task.pooled).intercepts[census.features]
    factors = np.zeros((census.rows, 0))
    if task.start:
        # Other methods have intercepts, which here take up a factor.
        whole = assemble(census, task.start.factors, task.start.intercepts)
        whole[census.options] -= whole[census.options].mean(axis=0)
        factors = np.vstack(balance(whole[census.types], whole[census.options]))[:, :rank]
        strengths = np.square(factors).sum(axis=0)
        factors = factors[:, strengths > 1e-9 * strengths.max()]
        factors = np.vstack([factors, np.zeros((len(census.feature_names), factors.shape[1]))])
    if missing := rank - factors.shape[1]:
        vectors = new_factors(
            likelihood, assemble(census, factors, intercepts), missing, seed=task.settings.seed
        )
        added = np.zeros((census.rows, missing))
        added[: census.options.stop] = np.vstack(balance(vectors[census.types], vectors[census.options]))
        factors = np.hstack([factors, added])
    return assemble(census, factors, intercepts)


def _paper_start(task: Task, rank: int, penalty: float) -> Reals:
    """Ũ √σ / √γ and Ṽ √σ / √γ, from the SVD of −∇L(0), with γ = ‖∇L(0) − ∇L(e₁e₁ᵀ) − λ e₁e₁ᵀ‖."""
    likelihood, census = task.likelihood, task.likelihood.census
    zero = assemble(census, np.zeros((census.rows, 1)), dtype=float)
    vectors, values = leading_residuals(
        likelihood, zero, rank, scales=np.ones(census.rows), rounds=50, seed=task.settings.seed, spare=8
    )
    # Only the first type's row of ∇L differs between the two points. The paper's Θ is minus the utility.
    corner, first_type, first_item = zero.copy(), census.type_ids.arg_min(), census.item_ids.arg_min()
    corner[first_type, 0], corner[census.items][first_item, 0] = 1, -1
    change = (likelihood.gradient(corner).rows - likelihood.multiply(zero, corner).rows)[census.options, 0]
    change /= census.observations
    change[first_item] -= penalty
    gamma = max(float(np.linalg.norm(change)), 1e-12)
    return assemble(census, vectors * np.sqrt(values / census.observations / gamma), dtype=float)


def _preconditioner(census: Census, rank: int, ridge: float) -> Preconditioner:
    """Take a row's Hessian to be its share of the data × the other side's Gram matrix, plus the ridge."""
    information = census.information.astype(np.float32)
    total = float(information[census.types].sum())
    floor = max(ridge, 1e-6 * total / len(information))

    def precondition(matrix: Reals, vector: Reals) -> Reals:
        result = np.zeros_like(vector)
        for side, other in (census.types, census.options), (census.options, census.types):
            values, rotation = np.linalg.eigh(gram(matrix[other, :rank], information[other]) / total)
            values, rotation = values.clip(min=0).astype(np.float32), rotation.astype(np.float32)
            rotated = vector[side, :rank] @ rotation
            rotated /= (information[side, None] * values + floor) / census.observations
            result[side, :rank] = rotated @ rotation.T
        if census.feature_names:
            result[census.features, rank] = vector[census.features, rank]
        return result

    return precondition
