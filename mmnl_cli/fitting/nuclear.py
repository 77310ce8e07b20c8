"""Kallus and Udell's estimator: the mean loss + λ/2 (‖U‖² + ‖V‖²), their problem (10)."""

import math

import numpy as np

from mmnl_cli.fitting.census import Census
from mmnl_cli.fitting.factors import Estimate, assemble, balance, gram, penalised
from mmnl_cli.fitting.kernel import Reals
from mmnl_cli.fitting.pooled import FEATURE_PRECISION
from mmnl_cli.fitting.solvers import Preconditioner, factored_gradient_descent, lbfgs
from mmnl_cli.fitting.spectral import leading_residuals, new_factors
from mmnl_cli.fitting.task import Task

TOL, MAX_ITER = 1e-6, 1000
PAPER_TOL, PAPER_MAX_ITER = 1e-10, 100_000


def paper_penalty(census: Census) -> float:
    """λ = ⅛ √(K d log d / (m n T)), with d = (m + n) / 2 and K the largest assortment."""
    m, n = len(census.type_ids), len(census.item_ids)
    d = max((m + n) / 2, 2)
    return math.sqrt(census.tally.largest * d * math.log(d) / (m * n * census.observations)) / 8


def fit_nuclear(task: Task) -> Estimate:
    """Solve problem (10). Features get a population coefficient, and no factors."""
    likelihood, settings, census = task.likelihood, task.settings, task.likelihood.census
    rank = max(min(task.first_rank, len(census.type_ids), len(census.chosen) - 1), 1)
    penalty = paper_penalty(census) if settings.penalty is None else settings.penalty
    ridge = penalty * census.observations

    def observe(matrix: Reals, value: float) -> None:
        task.observe(Estimate(matrix, rank, penalty=penalty), value)

    if settings.solver == "paper":
        # Its τ is far below what float32 resolves.
        start = _start(task, rank).astype(float) if task.start else _paper_start(task, rank, penalty)
        solution = factored_gradient_descent(
            penalised(likelihood, np.array(ridge)),
            start,
            tol=PAPER_TOL if settings.tol is None else settings.tol,
            max_iter=settings.max_iter or PAPER_MAX_ITER,
            observe=observe,
        )
    else:
        start = _start(task, rank)
        precision = np.zeros(start.shape if census.feature_names else start.shape[1], np.float32)
        precision[..., :rank] = ridge
        if census.feature_names:
            precision[census.features, rank] = FEATURE_PRECISION
        solution = lbfgs(
            penalised(likelihood, precision),
            start,
            _preconditioner(census, rank, ridge),
            tol=TOL if settings.tol is None else settings.tol,
            max_iter=settings.max_iter or MAX_ITER,
            observe=observe,
        )
    matrix = solution.point.astype(np.float32)
    u, v = matrix[census.types, :rank], matrix[census.options, :rank]
    u[:], v[:] = balance(u, v - v.mean(axis=0))
    finding = f"The paper's estimator at rank {rank}, with λ = {penalty:.3g}."
    return Estimate(matrix, rank, solution, finding, penalty, state={"ridge": ridge})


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
