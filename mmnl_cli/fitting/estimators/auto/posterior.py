"""Empirical Bayes by mean-field variational inference (Lim and Teh 2007; Raiko, Ilin and Karhunen 2007).

The priors are U_ic ~ N(0, 1), V_jc ~ N(0, τ_c) and intercept_j ~ N(0, τ_0), and the posterior gives each
entry a mean and a variance. With W the loss's second derivative in each (type, item) utility, and a and b the
variances of U and V, the expected loss is to second order

    loss at the means + ½ Σ_ij W_ij Σ_c (U_ic² b_jc + V_jc² a_ic + a_ic b_jc).

So uncertainty about one side acts as a ridge on the other. *Shrinkage* multiplies that ridge: 1 is what the
theory says, and less suits tastes that have many weak factors.

With attributes, a row's prior is centred on what they predict, and keeps only its own share of the variance.

Survey weights make a type stand for several (`LogSummary.type_weights`). All of its terms are multiplied by
that number, its prior too, so it pulls harder on the items and knows no more about itself.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mmnl_cli.arrays import Floats, Reals
from mmnl_cli.fitting.estimators.attributes.regression import Regression, of_items
from mmnl_cli.fitting.estimators.auto.rotation import PrincipalFactors, principal_factors
from mmnl_cli.fitting.estimators.factors import Estimate, assemble, gram
from mmnl_cli.fitting.estimators.intercepts import Trend
from mmnl_cli.fitting.estimators.spectral import new_factors
from mmnl_cli.fitting.likelihood.passes import Likelihood
from mmnl_cli.fitting.likelihood.summary import LogSummary

FULL_SHRINKAGE = 1.0
_SHARED_TAU = 0.25  # a factor that moves utilities by about ½; results change little from ⅛ to 1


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
    regressions: tuple[Regression, ...]  # on attributes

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
        tau = np.ones(start.rank)
        trend = start.trend or Trend.of(summary)
        return cls(
            summary, shrinkage, means, variances, tau, intercept_tau, trend, start.regressions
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

    @property
    def expected_error(self) -> float:
        """The `distance` to expect between the means and the truth, as far as these factors go."""
        summary = self.summary
        squares = []
        moments = []
        for side in summary.type_rows, summary.v_rows:
            weights = summary.information[side]
            squares.append(weights @ np.square(self.means[side, : self.rank]))
            moments.append(squares[-1] + weights @ self.variances[side, : self.rank])
        variance = (moments[0] @ moments[1] - squares[0] @ squares[1]) / summary.observations
        return float(variance / summary.information[summary.type_rows].sum() / 2)

    def estimate(self) -> Estimate:
        """The same, in the form that all estimators return."""
        return Estimate(
            self.means,
            self.rank,
            intercept_ridge=1 / self.intercept_tau,
            trend=self.trend,
            regressions=self.regressions,
            variances=self.variances,
            shrinkage=self.shrinkage,
        )

    def widened(self, likelihood: Likelihood, rank: int, fold: int, seed: int) -> Self:
        """With more factors, up to `rank`, along the directions that the residuals suggest."""
        if rank <= self.rank:
            return self
        old = np.s_[:, : self.rank]
        count = rank - self.rank
        added = new_factors(likelihood, self.means, count, seed=seed, fold=fold, regressions=self.regressions)
        factors = np.hstack([self.means[old], added.rows])
        variances = np.hstack([self.variances[old], _guess_variances(self.summary, added.rows)])
        means, variances = _padded(self.summary, factors, self.means[:, self.rank], variances)
        regressions = tuple(
            regression.with_columns(
                np.hstack([regression.effects[old], effects]),
                np.hstack([regression.variances[old], np.zeros_like(effects)]),
                regression.effects[:, self.rank],
            )
            for regression, effects in zip(self.regressions, added.effects, strict=True)
        )
        wider = replace(self, means=means, variances=variances, tau=np.ones(rank), regressions=regressions)
        # The new factors are a rough start, and must not be dropped for being small.
        return wider.realigned(keep_small=True)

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
            free_rows=self.free_rows,
        )
        # What the types have in common moves into the intercepts.
        intercepts = np.zeros(self.summary.row_count)
        v_rows = self.summary.v_rows
        intercepts[v_rows] = self.means[v_rows, rank] + self.means[v_rows, :rank] @ axes.mean_type
        means, variances = _padded(self.summary, axes.factors, intercepts, axes.variances)
        regressions = tuple(_turned(regression, axes) for regression in self.regressions)
        return replace(self, means=means, variances=variances, tau=axes.tau, regressions=regressions)

    @property
    def free_rows(self) -> float:
        """How many independent rows V amounts to. Items that follow their attributes count for fewer."""
        rows: float = self.summary.v_rows.stop - self.summary.v_rows.start
        if regression := of_items(self.regressions):
            items, terms = regression.design.shape
            rows -= (1 - regression.own_share) * max(items - terms, 0)
        return rows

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


def _turned(regression: Regression, axes: PrincipalFactors) -> Regression:
    """The regression of the realigned rows."""
    rank = len(axes.mean_type)
    factors = regression.effects[:, :rank]
    intercepts = regression.effects[:, rank]
    turn = axes.u_map
    if regression.is_of_items:
        intercepts = intercepts + factors @ axes.mean_type
        turn = axes.v_map
    return regression.with_columns(factors @ turn, regression.variances[:, :rank] @ turn**2, intercepts)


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
