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
from typing import NamedTuple, Self

import numpy as np

from mmnl_cli.arrays import Floats, Reals
from mmnl_cli.fitting.estimators.attributes.hierarchy import Hierarchy
from mmnl_cli.fitting.estimators.attributes.regression import Regression, of_items
from mmnl_cli.fitting.estimators.auto.rotation import PrincipalFactors, principal_factors
from mmnl_cli.fitting.estimators.factors import Estimate, assemble, gram
from mmnl_cli.fitting.estimators.intercepts import (
    Trend,
    coefficient_precisions,
    decoupled,
    intercept_precisions,
    intercept_variance,
)
from mmnl_cli.fitting.estimators.penalties import penalised
from mmnl_cli.fitting.estimators.spectral import new_factors
from mmnl_cli.fitting.likelihood.passes import Likelihood
from mmnl_cli.fitting.likelihood.summary import LogSummary
from mmnl_cli.fitting.solvers import lbfgs

FULL_SHRINKAGE = 1.0
_SHARED_TAU = 0.25  # a factor that moves utilities by about ½; results change little from ⅛ to 1
# Of τ, for the history's features. They are made of a type's own choices, so coefficients of its own would
# explain when it happened to buy. That predicts worse, and crowds out its tastes.
_DERIVED_SHARE = 1e-4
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


class Round(NamedTuple):
    """The outcome of one round."""

    posterior: Posterior
    objectives: list[float]  # before its first step, and after each


class Curvatures(NamedTuple):
    """What the curvature of the loss implies for each entry. Both are laid out as the means are."""

    variances: Reals  # given the attributes' effects
    doubt: Reals  # the ridge that the other side's variances put on its mean, in the summed loss


def variational_round(likelihood: Likelihood, posterior: Posterior, fold: int) -> Round:
    """One round on the log without `fold`: new variances, a few steps on the means, and new priors.

    The factors' own priors, τ_c, stay as they are. `Posterior.realigned` updates those, between rounds.
    """
    summary = posterior.summary
    intercept = posterior.rank  # the column

    # 1. One pass finds each entry's variance, and the ridge that the other side's variances put on its mean.
    prior, variances, doubt = _curvatures_of_parameters(likelihood, posterior, fold)

    # 2. The means take a few steps on the loss plus the prior and that ridge, preconditioned by the
    # variances.
    hierarchy = Hierarchy.of(posterior.regressions, posterior.tau, prior, variances)
    penalty = hierarchy.penalty(prior, doubt, posterior.trend)
    steps = decoupled(summary, variances * np.float32(summary.observations), intercept)
    solution = lbfgs(
        penalised(likelihood, penalty, fold),
        hierarchy.stacked(posterior.means),
        hierarchy.preconditioner(steps, summary.observations),
        tol=1e-9,
        max_iter=_STEPS,
    )
    means = solution.point[: summary.row_count]

    # 3. The priors of the intercepts and of the attributes follow their spread.
    regressions = hierarchy.learned(solution.point, posterior.trend)
    intercept_tau = hierarchy.intercept_tau(solution.point, posterior.trend)
    if intercept_tau is None:
        reliabilities = 1 - variances[summary.option_rows, intercept] / posterior.intercept_tau
        shrunk = posterior.trend.removed_from(means[:, intercept])[summary.option_rows]
        intercept_tau = intercept_variance(shrunk, reliabilities)

    # 4. Each side's variances answer to the other's old ones, and would swing to and fro if not damped.
    damped = np.sqrt(_whole_variances(summary, hierarchy, variances) * posterior.variances)
    revised = replace(
        posterior, means=means, variances=damped, intercept_tau=intercept_tau, regressions=regressions
    )
    return Round(revised, solution.history)


def with_new_variances(likelihood: Likelihood, posterior: Posterior, fold: int) -> Posterior:
    """The same means, with the variances that the curvature there implies."""
    prior, variances, _ = _curvatures_of_parameters(likelihood, posterior, fold)
    hierarchy = Hierarchy.of(posterior.regressions, posterior.tau, prior, variances)
    regressions = hierarchy.regressions_at(hierarchy.stacked(posterior.means))
    variances = _whole_variances(posterior.summary, hierarchy, variances)
    variances[:, posterior.rank] = 0
    return replace(posterior, variances=variances, regressions=regressions)


def _curvatures_of_parameters(
    likelihood: Likelihood, posterior: Posterior, fold: int
) -> tuple[Reals, Reals, Reals]:
    """The prior's precision, and the `Curvatures` under it."""
    prior = _prior_precision(posterior)
    variances, doubt = curvatures(
        likelihood, posterior.means, posterior.variances, prior, posterior.shrinkage, fold
    )
    # The padding and the types' column of ones are no parameters. A variance of 0 holds them still.
    variances[:, posterior.rank + 1 :] = 0
    for values in prior, variances, doubt:
        values[posterior.summary.type_rows, posterior.rank] = 0
    return prior, variances, doubt


def _whole_variances(summary: LogSummary, hierarchy: Hierarchy, variances: Reals) -> Reals:
    """Turn those of `Curvatures`, in place, into the posterior's."""
    # A survey weight has multiplied all of a type's terms, but tells no more about the type.
    variances[summary.type_rows] *= summary.type_weights[:, None]
    hierarchy.add_doubt(variances)
    return variances


def curvatures(
    likelihood: Likelihood, means: Reals, variances: Reals, prior: Reals, shrinkage: float, fold: int = 0
) -> Curvatures:
    """Minimise the expected loss in each entry's variance, given the other side's. `prior` is a precision.

    For U_ic, the new variance is 1 / (prior + Σ_j W_ij (V_jc² + b_jc)), and the ridge on its mean is
    shrinkage × Σ_j W_ij b_jc. The same holds for V with the sides exchanged.
    """
    width = means.shape[1]
    moments = np.hstack([means * means + variances, variances])  # (rows, 2 × width)
    sums = likelihood.multiply(means, moments, fold, curvature=True).rows
    return Curvatures(1 / (prior + sums[:, :width]), np.float32(shrinkage) * sums[:, width:])


def _prior_precision(posterior: Posterior) -> Reals:
    """Of each entry's own part, which without attributes is all of it."""
    summary = posterior.summary
    rank = posterior.rank
    precision = np.ones_like(posterior.means)
    precision[summary.type_rows] = summary.type_weights[:, None]
    precision[summary.v_rows, :rank] = 1 / posterior.tau
    precision[summary.derived_rows, :rank] /= _DERIVED_SHARE
    for regression in posterior.regressions:
        precision[regression.rows, :rank] /= regression.own_share
    item_attributes = of_items(posterior.regressions) is not None
    intercepts = intercept_precisions(summary, 1 / posterior.intercept_tau, item_attributes=item_attributes)
    precision[summary.option_rows, rank] = intercepts[summary.option_rows]
    precision[summary.feature_rows, rank] = coefficient_precisions(summary)
    return precision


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
