"""Empirical Bayes by mean-field variational inference (Lim and Teh 2007; Raiko, Ilin and Karhunen 2007).

The priors are U_ic ~ N(0, 1), V_jc ~ N(0, τ_c) and intercept_j ~ N(0, τ_0), and the posterior gives each
entry a mean and a variance. With W the loss's second derivative in each (type, item) utility, and a and b the
variances of U and V, the expected loss is to second order

    loss at the means + ½ Σ_ij W_ij Σ_c (U_ic² b_jc + V_jc² a_ic + a_ic b_jc).

So uncertainty about one side acts as a ridge on the other. *Shrinkage* multiplies that ridge: 1 is what the
theory says, and less suits tastes that have many weak factors.

Survey weights make a type stand for several (`LogSummary.type_weights`). All of its terms are multiplied by
that number, its prior too, so it pulls harder on the items and knows no more about itself.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from mmnl_cli.arrays import Floats, Reals
from mmnl_cli.fitting.estimators.factors import Estimate, assemble, gram, penalised
from mmnl_cli.fitting.estimators.intercepts import FEATURE_PRECISION, Trend, decoupled, intercept_variance
from mmnl_cli.fitting.estimators.rotation import principal_factors
from mmnl_cli.fitting.estimators.spectral import new_factors
from mmnl_cli.fitting.likelihood.passes import Likelihood
from mmnl_cli.fitting.likelihood.summary import LogSummary
from mmnl_cli.fitting.solvers import lbfgs

FULL_SHRINKAGE = 1.0
_SHARED_TAU = 0.25  # a factor that moves utilities by about ½; results change little from ⅛ to 1
_STEPS = 4  # of L-BFGS, between updates of the variances


@dataclass(frozen=True)
class Posterior:
    """Means and variances, laid out as an Estimate's matrix, and the priors that they are fitted under."""

    summary: LogSummary
    shrinkage: float
    means: Reals
    variances: Reals  # of the factors only; zero in the other columns
    tau: Floats  # (rank,) the prior variance of each column of V
    intercept_tau: float
    trend: Trend  # on which the intercepts' prior is centred

    @classmethod
    def around(
        cls, summary: LogSummary, start: Estimate, shrinkage: float, intercept_tau: float
    ) -> "Posterior":
        """A posterior with the means of `start`. Variances that it lacks are guessed from the counts."""
        variances = _guess_variances(summary, start.factors)
        if start.variances is not None:
            known = start.variances[:, : start.rank]
            variances = np.where(known > 0, known, variances)
        means, variances = _padded(summary, start.factors, start.intercepts, variances)
        return cls(
            summary, shrinkage, means, variances, np.ones(start.rank), intercept_tau, Trend.of(summary)
        ).realigned()

    @property
    def rank(self) -> int:
        """The number of factors."""
        return len(self.tau)

    @property
    def signal(self) -> Floats:
        """(rank,) the share of each factor's second moment that is in its means, not its variances."""
        shares = np.ones(self.rank)
        for side in self.summary.type_rows, self.summary.v_rows:
            squares = np.square(self.means[side, : self.rank]).sum(axis=0)
            shares *= squares / (squares + self.variances[side, : self.rank].sum(axis=0) + 1e-30)
        return shares

    def estimate(self) -> Estimate:
        """The same, in the form that all estimators return."""
        return Estimate(
            self.means,
            self.rank,
            intercept_ridge=1 / self.intercept_tau,
            trend=self.trend,
            variances=self.variances,
            shrinkage=self.shrinkage,
        )

    def widened(self, likelihood: Likelihood, rank: int, fold: int, seed: int) -> Self:
        """With more factors, up to `rank`, along the directions that the residuals suggest."""
        if rank <= self.rank:
            return self
        added = new_factors(likelihood, self.means, rank - self.rank, seed=seed, fold=fold)
        factors = np.hstack([self.means[:, : self.rank], added])
        variances = np.hstack([self.variances[:, : self.rank], _guess_variances(self.summary, added)])
        means, variances = _padded(self.summary, factors, self.means[:, self.rank], variances)
        # The new factors are a rough start, and must not be dropped for being small.
        return replace(self, means=means, variances=variances, tau=np.ones(rank)).realigned(keep_small=True)

    def realigned(self, *, keep_small: bool = False) -> Self:
        """The same utilities from centred, orthogonal factors, pruned of any that do nothing, and a new τ.

        At full shrinkage each factor has its own τ, which drives out those that the data do not support.
        Below it, all share a fixed one, so that weak ones survive. Diagonal variances cannot follow a
        rotation exactly, so rounds come to rest only once this is no longer applied.
        """
        rank = self.rank
        axes = principal_factors(
            self.summary,
            self.means[:, :rank],
            self.variances[:, :rank],
            tau=None if self.shrinkage >= FULL_SHRINKAGE else _SHARED_TAU,
            keep_small=keep_small,
        )
        # What the types have in common moves into the intercepts.
        intercepts = np.zeros(self.summary.row_count)
        v_rows = self.summary.v_rows
        intercepts[v_rows] = self.means[v_rows, rank] + self.means[v_rows, :rank] @ axes.mean_type
        means, variances = _padded(self.summary, axes.factors, intercepts, axes.variances)
        return replace(self, means=means, variances=variances, tau=axes.tau)

    def distance(self, other: "Posterior") -> float:
        """About the log loss that a change of utilities amounts to: half its mean square over the log."""
        summary = self.summary
        ours = self.means[:, : self.rank + 1]
        theirs = other.means[:, : other.rank + 1]
        # The difference of two products U Vᵀ is one product of wider factors.
        u = np.hstack([ours[summary.type_rows], -theirs[summary.type_rows]], dtype=float)
        v = np.hstack([ours[summary.v_rows], theirs[summary.v_rows]], dtype=float)
        # Raising all of a type's utilities alike changes no choice.
        option_weights = summary.information[summary.option_rows]
        options = v[: len(option_weights)]
        options -= option_weights @ options / option_weights.sum()
        type_weights = summary.information[summary.type_rows]
        squares = (gram(u, type_weights) * gram(v, summary.information[summary.v_rows])).sum()
        return float(squares / type_weights.sum() / summary.observations / 2)


class Round(NamedTuple):
    """The outcome of one round."""

    posterior: Posterior
    objectives: list[float]  # before its first step, and after each


class Curvatures(NamedTuple):
    """What the curvature of the loss implies for each entry. Both are laid out as the means are."""

    variances: Reals
    ridge: Reals  # on its mean, in the summed loss


def variational_round(likelihood: Likelihood, posterior: Posterior, fold: int) -> Round:
    """One round on the log without `fold`: new variances, a few steps on the means, and a new τ_0.

    The factors' own priors, τ_c, stay as they are. `Posterior.realigned` updates those, between rounds.
    """
    summary = posterior.summary
    intercept = posterior.rank  # the column

    # 1. One pass finds each entry's variance, and the ridge that the other side's variances put on its mean.
    variances, ridge = variances_and_ridge(
        likelihood,
        posterior.means,
        posterior.variances,
        _prior_precision(posterior),
        posterior.shrinkage,
        fold,
    )
    # The padding and the types' column of ones are no parameters. A variance of 0 holds them still.
    variances[:, intercept + 1 :] = 0
    variances[summary.type_rows, intercept] = 0
    ridge[summary.type_rows, intercept] = 0

    # 2. The means take a few steps on the loss plus that ridge, preconditioned by the variances.
    objective = penalised(likelihood, ridge, fold, trend=posterior.trend, intercept_column=intercept)
    preconditioner = decoupled(summary, variances * np.float32(summary.observations), intercept)
    solution = lbfgs(objective, posterior.means, preconditioner, tol=1e-9, max_iter=_STEPS)
    means = solution.point

    # 3. The intercepts' prior follows their spread.
    reliabilities = 1 - variances[summary.option_rows, intercept] / posterior.intercept_tau
    shrunk = posterior.trend.removed_from(means[:, intercept])[summary.option_rows]
    intercept_tau = intercept_variance(shrunk, reliabilities)

    # 4. A survey weight has multiplied all of a type's terms, but tells no more about the type.
    variances[summary.type_rows] *= summary.type_weights[:, None]
    # Each side's variances answer to the other's old ones, and would swing to and fro if not damped.
    damped = np.sqrt(variances * posterior.variances)
    return Round(
        replace(posterior, means=means, variances=damped, intercept_tau=intercept_tau), solution.history
    )


def variances_and_ridge(
    likelihood: Likelihood, means: Reals, variances: Reals, prior: Reals, shrinkage: float, fold: int = 0
) -> Curvatures:
    """Minimise the expected loss in each entry's variance, given the other side's. `prior` is a precision.

    For U_ic, the new variance is 1 / (prior + Σ_j W_ij (V_jc² + b_jc)), and the ridge on its mean is
    prior + shrinkage × Σ_j W_ij b_jc. The same holds for V with the sides exchanged.
    """
    width = means.shape[1]
    moments = np.hstack([means * means + variances, variances])  # (rows, 2 × width)
    sums = likelihood.multiply(means, moments, fold, curvature=True).rows
    return Curvatures(1 / (prior + sums[:, :width]), prior + np.float32(shrinkage) * sums[:, width:])


def _prior_precision(posterior: Posterior) -> Reals:
    summary = posterior.summary
    precision = np.ones_like(posterior.means)
    precision[summary.type_rows] = summary.type_weights[:, None]
    precision[summary.v_rows, : posterior.rank] = 1 / posterior.tau
    precision[summary.option_rows, posterior.rank] = 1 / posterior.intercept_tau
    precision[summary.feature_rows, posterior.rank] = FEATURE_PRECISION
    return precision


def _padded(summary: LogSummary, factors: Reals, intercepts: Reals, variances: Reals) -> tuple[Reals, Reals]:
    """The means and the variances as matrices of the kernel's width."""
    means = assemble(summary, factors, intercepts)
    wide = np.zeros_like(means)
    wide[:, : factors.shape[1]] = variances
    return means, wide


def _guess_variances(summary: LogSummary, factors: Reals) -> Reals:
    """(rows, rank) what the variances would be if each row met the other side's average entry."""
    u_square = np.square(factors[summary.type_rows]).mean(axis=0) + 1e-12
    v_square = np.square(factors[summary.v_rows]).mean(axis=0) + 1e-12
    variances = 1 / (1 + summary.information[:, None] * u_square * v_square)
    variances[summary.type_rows] *= u_square
    variances[summary.v_rows] *= v_square
    return np.asarray(variances)
