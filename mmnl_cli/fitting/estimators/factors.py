"""What estimators work on and hand back."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from mmnl_cli.arrays import Reals
from mmnl_cli.compiled.vectors import padded
from mmnl_cli.fitting.estimators.intercepts import Trend
from mmnl_cli.fitting.likelihood.passes import Likelihood
from mmnl_cli.fitting.likelihood.summary import Census
from mmnl_cli.fitting.solvers import Objective, Solution


@dataclass(frozen=True)
class Estimate:
    """Factors as the kernel takes them, and how they were reached.

    `matrix` has the census's rows. Its first `rank` columns are the factors. If there are intercepts, they
    are the next column, in which every type has a 1. The rest is padding, and zero.
    """

    matrix: Reals
    rank: int
    solution: Solution | None = None  # None while the fit is under way
    finding: str = ""
    penalty: float | None = None  # λ
    intercept_ridge: float | None = None  # on the summed loss; None where items have no intercepts
    trend: Trend | None = None  # which that ridge leaves alone
    variances: Reals | None = None  # like `matrix`
    statistics: dict[str, Any] = field(default_factory=dict)
    state: dict[str, Any] = field(default_factory=dict)  # for a later warm start

    @property
    def factors(self) -> Reals:
        return self.matrix[:, : self.rank]

    @property
    def intercepts(self) -> Reals:
        """(rows,), of which the types' mean nothing."""
        return self.matrix[:, self.rank] if self.rank < self.matrix.shape[1] else np.zeros(len(self.matrix))


def assemble(
    census: Census, factors: Reals, intercepts: Reals | None = None, dtype: DTypeLike = np.float32
) -> Reals:
    """The padded matrix of an Estimate."""
    rank = factors.shape[1]
    matrix = np.zeros((census.rows, padded(rank + (intercepts is not None))), dtype)
    matrix[:, :rank] = factors
    if intercepts is not None:
        matrix[:, rank] = intercepts
        matrix[census.types, rank] = 1
    return matrix


def penalised(
    likelihood: Likelihood,
    precision: Reals,
    view: int = 0,
    *,
    trend: Trend | None = None,
    intercepts: int = 0,
) -> Objective:
    """The mean over observations of: the summed loss + ½ Σ precision × entry².

    Every estimator minimises this. They differ in `precision`, which broadcasts against the matrix. With a
    `trend`, the items' entries in the column `intercepts`, which share one precision, are measured from it.
    """
    scale = 1 / likelihood.census.observations

    def objective(matrix: Reals) -> tuple[float, Reals]:
        sums = likelihood.gradient(matrix, view)
        pull = np.multiply(precision, matrix, dtype=matrix.dtype)
        if trend is not None and trend.basis.size:
            pull[trend.rows, intercepts] -= trend.along(pull[:, intercepts])
        penalty = float(np.einsum("ij,ij->i", pull, matrix).sum(dtype=np.float64)) / 2
        pull += sums.rows
        pull *= scale
        return (sums.loss + penalty) * scale, pull

    return objective


def gram(rows: Reals, weights: Reals | None = None) -> Reals:
    """Σ weight × row rowᵀ, in float64."""
    weighted = rows if weights is None else rows * weights[:, None].astype(rows.dtype)
    return np.asarray(weighted.T @ rows, dtype=np.float64)


def balance(u: Reals, v: Reals) -> tuple[Reals, Reals]:
    """Factors of the same u vᵀ with orthogonal columns, strongest first, and equally long on both sides."""
    (left, left_r), (right, right_r) = np.linalg.qr(u.astype(float)), np.linalg.qr(v.astype(float))
    a, values, b = np.linalg.svd(left_r @ right_r.T, full_matrices=False)
    return left @ a * np.sqrt(values), right @ b.T * np.sqrt(values)
