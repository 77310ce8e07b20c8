"""The objective that every estimator minimises: the loss, plus a quadratic penalty that is its prior."""

from collections.abc import Callable

import numpy as np

from mmnl_cli.arrays import Reals
from mmnl_cli.fitting.estimators.intercepts import Trend
from mmnl_cli.fitting.likelihood.passes import Likelihood
from mmnl_cli.fitting.solvers import Objective

Penalty = Callable[[Reals], Reals]  # ½ xᵀ P x on the summed loss, given by its gradient: x -> a new array P x


def ridge_penalty(precision: Reals, trend: Trend | None = None, intercept_column: int = 0) -> Penalty:
    """½ Σ precision × entry², where `precision` broadcasts against the matrix.

    With a `trend`, the items' intercepts, which share one precision, are measured from it.
    """

    def gradient(matrix: Reals) -> Reals:
        result = np.multiply(precision, matrix, dtype=matrix.dtype)
        if trend is not None and trend.basis.size:
            result[trend.rows, intercept_column] -= trend.along(result[:, intercept_column])
        return result

    return gradient


def penalised(likelihood: Likelihood, penalty: Penalty, fold: int = 0, *, pooled: bool = False) -> Objective:
    """The objective (summed loss + penalty) / observations, on the log without `fold`.

    Its point is a matrix of factors, below which there may be further rows that only the penalty sees.
    `pooled` is the promise of `Likelihood.gradient`.
    """
    scale = 1 / likelihood.summary.observations
    rows = slice(likelihood.summary.row_count)

    def objective(point: Reals) -> tuple[float, Reals]:
        sums = likelihood.gradient(point[rows], fold, pooled=pooled)
        gradient = penalty(point)
        value = float(np.einsum("ij,ij->i", gradient, point).sum(dtype=np.float64)) / 2
        gradient[rows] += sums.rows
        gradient *= scale
        return (sums.loss + value) * scale, gradient

    return objective
