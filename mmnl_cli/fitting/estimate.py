"""What an estimator is given, what it returns, and the matrix of factors that it works on."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import DTypeLike

from mmnl_cli.arrays import Flags, Floats, Reals
from mmnl_cli.compiled.simd import padded
from mmnl_cli.fitting.likelihood.category_passes import MemberLikelihood
from mmnl_cli.fitting.likelihood.log_summary import LogSummary
from mmnl_cli.fitting.likelihood.passes import Likelihood
from mmnl_cli.fitting.priors import AttributeRegression, InterceptTrend
from mmnl_cli.fitting.settings import Settings
from mmnl_cli.fitting.solvers import Observer, SolverResult
from mmnl_cli.fitting.tuning import TUNING
from mmnl_cli.model import Model

_ROUNDING = 1e-6  # in log loss


@dataclass(frozen=True)
class Gain:
    """By how much one fit's held-out log loss is below another's, for an observation.

    The standard error is that of further choices by the same types. Clustering it by type would hide an
    effect that only one type has, however many observations showed it.
    """

    mean: float
    standard_error: float

    @property
    def is_clear(self) -> bool:
        """Whether the first fit is the better by more than a standard error."""
        return self.mean > self.standard_error + _ROUNDING

    @property
    def is_clear_loss(self) -> bool:
        """Whether the first fit is the worse by more than a standard error."""
        return -self.mean > self.standard_error + _ROUNDING


@dataclass(frozen=True)
class Recency:
    """What forgetting does to a fit's intercepts."""

    half_life: float  # in the units of the log's times
    trust: float  # the share of the change that is kept
    shifts: Floats  # (items + 1,) the last is an unseen item's


@dataclass(frozen=True)
class Estimate:
    """Factors as the kernel takes them, with their priors and how they were reached.

    `matrix` has a row for each type, option and feature, as `LogSummary` lays them out. Its first `rank`
    columns are the factors. If there are intercepts, they are the next column, in which every type has a 1.
    The rest is padding, and zero. A ridge is a prior precision, and so a penalty on the summed loss.
    """

    matrix: Reals
    rank: int
    solution: SolverResult | None = None  # None while the fit is under way
    finding: str = ""  # a sentence or two for the user
    penalty: float | None = None  # λ, on the mean loss
    intercept_ridge: float = 0.0
    trend: InterceptTrend | None = None  # on which the intercepts' prior is centred
    factor_ridge: float | None = None  # `nuclear`'s
    loss: float | None = None  # summed over the whole log, where that is known without a further pass
    regressions: tuple[AttributeRegression, ...] = ()  # on attributes; the ridges are then on the residuals
    # The rest are `auto`'s.
    variances: Reals | None = None  # of the posterior, laid out like `matrix`
    shrinkage: float | None = None  # None until it has been chosen
    validated_on: float | None = None  # the observations on which an earlier fit chose it
    by_mcmc: bool = False  # whether the factors come from the means of a chain's draws
    new_type: Floats | None = None  # (rank,) the factors of a new type whose attributes are average
    omitted_variance: float | None = None  # in a utility, due to factors that the log cannot show yet
    gain: Gain | None = None  # over the pooled model, if it was measured
    by_fold: tuple[Reals, ...] = ()  # the same fit's matrix without fold 1, without fold 2 and so on
    specific: "CategoryFactors | None" = None  # in a fit by category; the rest is then what all share
    recency: Recency | None = None  # whose shifts `matrix` includes

    @property
    def factors(self) -> Reals:
        """The (rows, rank) factors."""
        return self.matrix[:, : self.rank]

    @property
    def intercepts(self) -> Reals:
        """The (rows,) intercepts and coefficients. The types' entries mean nothing."""
        return self.matrix[:, self.rank] if self.rank < self.matrix.shape[1] else np.zeros(len(self.matrix))

    def is_overfitted(self, summary: LogSummary) -> bool:
        """Return whether the types' factors rest on so few rows each that they fit those too well."""
        purchases = summary.counts.items.chosen.sum()
        return bool(len(summary.type_ids) * self.rank > TUNING.trusted_factors * purchases)

    def forgetting(self, summary: LogSummary, recency: Recency) -> "Estimate":
        """Return the estimate with the items' intercepts shifted."""
        matrix = self.matrix.copy()
        matrix[summary.item_rows, self.rank] += recency.shifts[:-1]
        return replace(self, matrix=matrix, recency=recency)

    def total_gain(self, summary: LogSummary) -> Gain | None:
        """Return `gain`, together with that of any category-specific factors."""
        if self.specific is None or self.gain is None or (added := self.specific.estimate.gain) is None:
            return self.gain
        share = self.specific.likelihood.summary.observations / summary.observations
        error = math.hypot(self.gain.standard_error, share * added.standard_error)
        return Gain(self.gain.mean + share * added.mean, error)


@dataclass(frozen=True)
class CategoryFactors:
    """The factors and intercepts that some categories have on top of the shared ones."""

    likelihood: MemberLikelihood
    categories: Flags  # (categories,) which those are
    estimate: Estimate


@dataclass(frozen=True)
class Problem:
    """An estimator's input."""

    likelihood: Likelihood
    settings: Settings
    first_rank: int  # to start with, unless the log is too small for it
    pooled: Estimate  # the baseline, already fitted
    init: Model | None
    start: Estimate | None  # `init`, lined up with this log; it has a shrinkage only if that still holds
    observe: Callable[[Estimate, float], None]  # to be told of each iterate and its objective

    @property
    def summary(self) -> LogSummary:
        """The log's ids and counts."""
        return self.likelihood.summary

    def observer(self, rank: int) -> Observer:
        """Adapt `observe` to a solver whose points are matrices of this rank."""
        rows = slice(self.summary.row_count)  # below which are any attributes' effects
        return lambda point, objective: self.observe(Estimate(point[rows], rank), objective)


def assemble(
    summary: LogSummary, factors: Reals, intercepts: Reals | None = None, dtype: DTypeLike = np.float32
) -> Reals:
    """Build the padded matrix of an Estimate from (rows, rank) factors, and perhaps (rows,) intercepts."""
    rank = factors.shape[1]
    columns = rank if intercepts is None else rank + 1
    matrix = np.zeros((summary.row_count, padded(columns)), dtype)
    matrix[:, :rank] = factors
    if intercepts is not None:
        matrix[:, rank] = intercepts
        matrix[summary.type_rows, rank] = 1
    return matrix


def pooled_estimate(summary: LogSummary, intercepts: Reals, ridge: float) -> Estimate:
    """Build the estimate of rank 0 that has these (rows,) intercepts, under a ridge about their trend."""
    matrix = assemble(summary, np.zeros((summary.row_count, 0)), intercepts)
    penalty = ridge / summary.observations
    return Estimate(matrix, 0, penalty=penalty, intercept_ridge=ridge, trend=InterceptTrend.of(summary))


def gram(rows: Reals, weights: Reals | None = None) -> Floats:
    """Return the (columns, columns) Gram matrix, Σ weight × row rowᵀ."""
    weighted = rows if weights is None else rows * weights[:, None].astype(rows.dtype)
    return np.asarray(weighted.T @ rows, dtype=np.float64)


def balanced(u: Reals, v: Reals) -> Floats:
    """Return stacked factors of the same u vᵀ: orthogonal, strongest first, equally long on both sides."""
    u_basis, u_triangle = np.linalg.qr(u.astype(float))
    v_basis, v_triangle = np.linalg.qr(v.astype(float))
    left, values, right = np.linalg.svd(u_triangle @ v_triangle.T, full_matrices=False)
    return np.vstack([u_basis @ left * np.sqrt(values), v_basis @ right.T * np.sqrt(values)])
