"""The matrix of factors that every estimator works on, and the result that each returns."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from mmnl_cli.arrays import Flags, Floats, Reals
from mmnl_cli.compiled.vectors import padded
from mmnl_cli.fitting.estimators.attributes.regression import Regression
from mmnl_cli.fitting.estimators.held_out import Gain
from mmnl_cli.fitting.estimators.intercepts import Trend
from mmnl_cli.fitting.likelihood.shop.members import MemberLikelihood
from mmnl_cli.fitting.likelihood.summary import LogSummary
from mmnl_cli.fitting.solvers import Solution


@dataclass(frozen=True)
class Estimate:
    """Factors as the kernel takes them, and how they were reached.

    `matrix` has a row for each type, option and feature, as `LogSummary` lays them out. Its first `rank`
    columns are the factors. If there are intercepts, they are the next column, in which every type has a 1.
    The rest is padding, and zero.
    """

    matrix: Reals
    rank: int
    solution: Solution | None = None  # None while the fit is under way
    finding: str = ""  # in words
    penalty: float | None = None  # λ
    intercept_ridge: float | None = None  # on the summed loss; None where items have no intercepts
    trend: Trend | None = None  # which that ridge leaves alone
    factor_ridge: float | None = None  # `nuclear`'s, on the summed loss
    loss: float | None = None  # summed over the whole log, where that is known without a further pass
    regressions: tuple[Regression, ...] = ()  # on attributes; the ridge is then on the items' own parts
    # The rest are `auto`'s.
    variances: Reals | None = None  # of the posterior, like `matrix`
    shrinkage: float | None = None  # None until it has been chosen
    validated_on: float | None = None  # the observations on which an earlier fit chose it
    by_mcmc: bool = False  # whether the tastes are the means of a chain's draws
    new_type: Floats | None = None  # (rank,) the factors of one whose attributes are average
    unseen_variance: float | None = None  # in a utility, of the factors that the log cannot show yet
    gain: Gain | None = None  # over the pooled model, if it was measured
    by_fold: tuple[Reals, ...] = ()  # the same fit's matrix without fold 1, without fold 2 and so on
    own: "OwnFactors | None" = None  # in a fit by category, where the rest is what the categories share

    @property
    def factors(self) -> Reals:
        """(rows, rank)"""
        return self.matrix[:, : self.rank]

    @property
    def intercepts(self) -> Reals:
        """(rows,), of which the types' mean nothing."""
        return self.matrix[:, self.rank] if self.rank < self.matrix.shape[1] else np.zeros(len(self.matrix))

    def whole_gain(self, summary: LogSummary) -> Gain | None:
        """`gain`, together with that of any categories' own factors."""
        if self.own is None or self.gain is None or (own := self.own.estimate.gain) is None:
            return self.gain
        share = self.own.likelihood.summary.observations / summary.observations
        error = math.hypot(self.gain.standard_error, share * own.standard_error)
        return Gain(self.gain.mean + share * own.mean, error)


@dataclass(frozen=True)
class OwnFactors:
    """What a fit to the members of some categories adds to their utilities, its intercepts too."""

    likelihood: MemberLikelihood
    categories: Flags  # (categories,) which those are
    estimate: Estimate


def assemble(
    summary: LogSummary, factors: Reals, intercepts: Reals | None = None, dtype: DTypeLike = np.float32
) -> Reals:
    """The padded matrix of an Estimate, from (rows, rank) factors and perhaps (rows,) intercepts."""
    rank = factors.shape[1]
    columns = rank if intercepts is None else rank + 1
    matrix = np.zeros((summary.row_count, padded(columns)), dtype)
    matrix[:, :rank] = factors
    if intercepts is not None:
        matrix[:, rank] = intercepts
        matrix[summary.type_rows, rank] = 1
    return matrix


def gram(rows: Reals, weights: Reals | None = None) -> Floats:
    """(columns, columns) Σ weight × row rowᵀ."""
    weighted = rows if weights is None else rows * weights[:, None].astype(rows.dtype)
    return np.asarray(weighted.T @ rows, dtype=np.float64)


def balanced(u: Reals, v: Reals) -> Floats:
    """Stacked factors of the same u vᵀ: orthogonal, strongest first, equally long on both sides."""
    u_basis, u_triangle = np.linalg.qr(u.astype(float))
    v_basis, v_triangle = np.linalg.qr(v.astype(float))
    left, values, right = np.linalg.svd(u_triangle @ v_triangle.T, full_matrices=False)
    return np.vstack([u_basis @ left * np.sqrt(values), v_basis @ right.T * np.sqrt(values)])
