"""Empirical Bayes by mean-field variational EM (Lim and Teh 2007; Raiko, Ilin and Karhunen 2007).

The priors are U_ic ~ N(0, 1), V_jc ~ N(0, τ_c) and intercept_j ~ N(0, τ_0), and the posterior gives each
entry a mean and a variance. With W the loss's second derivative in each (type, item) utility, and a and b the
variances of U and V, the expected loss is to second order

    loss at the means + ½ Σ_ij W_ij Σ_c (U_ic² b_jc + V_jc² a_ic + a_ic b_jc).

So the posterior variance of one side puts an extra ridge on the other. The shrinkage multiplies that ridge:
1 is what the theory says, and less suits tastes that have many weak factors.

Survey weights make a type stand for several (`LogSummary.type_weights`). All of its terms are multiplied by
that number, its prior too, so it pulls harder on the items and knows no more about itself.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from mmnl_cli.arrays import Flags, Floats, Reals
from mmnl_cli.fitting.estimate import Estimate, assemble, gram
from mmnl_cli.fitting.likelihood.log_summary import LogSummary
from mmnl_cli.fitting.likelihood.passes import Likelihood
from mmnl_cli.fitting.priors import (
    AttributeRegression,
    InterceptTrend,
    Prior,
    intercept_precisions,
    of_items,
    penalised,
)
from mmnl_cli.fitting.solvers import SolverResult, converged, extended_history, lbfgs, out_of_iterations
from mmnl_cli.fitting.spectral import new_factors
from mmnl_cli.fitting.tuning import TUNING

FULL_SHRINKAGE = 1.0
_STEPS = 3  # of L-BFGS, between updates of the variances. The next iteration evaluates a fourth.


@dataclass(frozen=True)
class FactorPosterior:
    """Means and variances, laid out as an Estimate's matrix, and the priors that they are fitted under."""

    summary: LogSummary
    shrinkage: float
    means: Reals
    variances: Reals  # of the factors only; zero in the other columns
    tau: Floats  # (rank,) the prior variance of each column of V
    intercept_ridge: float  # 1 / τ_0
    trend: InterceptTrend | None
    regressions: tuple[AttributeRegression, ...]

    @classmethod
    def around(cls, summary: LogSummary, start: Estimate, shrinkage: float) -> Self:
        """Start from an estimate's means and priors. Variances that it lacks are guessed from the counts."""
        variances = _guess_variances(summary, start.factors)
        if start.variances is not None:
            known = start.variances[:, : start.rank]
            variances = np.where(known > 0, known, variances)
        means, variances = _padded(summary, start.factors, start.intercepts, variances)
        tau = np.ones(start.rank)
        return cls(
            summary, shrinkage, means, variances, tau, start.intercept_ridge, start.trend, start.regressions
        ).rotated()

    def estimate(self) -> Estimate:
        """Return the posterior in the form that all estimators return."""
        return Estimate(
            self.means,
            self.rank,
            intercept_ridge=self.intercept_ridge,
            trend=self.trend,
            regressions=self.regressions,
            variances=self.variances,
            shrinkage=self.shrinkage,
        )

    @property
    def rank(self) -> int:
        """The number of factors."""
        return len(self.tau)

    @property
    def signal(self) -> Floats:
        """The (rank,) share of each factor's second moment that is in its means, not its variances."""
        shares = np.ones(self.rank)
        for side in self.summary.type_rows, self.summary.v_rows:
            squares = np.square(self.means[side, : self.rank]).sum(axis=0)
            shares *= squares / (squares + self.variances[side, : self.rank].sum(axis=0) + 1e-30)
        return shares

    @property
    def effective_rows(self) -> float:
        """How many independent rows V amounts to. Items that follow their attributes count for fewer."""
        rows: float = self.summary.v_rows.stop - self.summary.v_rows.start
        if regression := of_items(self.regressions):
            items, terms = regression.design.shape
            rows -= (1 - regression.residual_share) * max(items - terms, 0)
        return rows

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

    def distance(self, other: "FactorPosterior") -> float:
        """Return half the mean squared difference of the utilities, which is about their KL divergence."""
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

    def widened(self, likelihood: Likelihood, rank: int, fold: int, seed: int) -> Self:
        """Add factors, up to `rank`, along the leading singular vectors of the choice residuals."""
        if rank <= self.rank:
            return self
        old = np.s_[:, : self.rank]
        count = rank - self.rank
        added = new_factors(likelihood, self.means, count, seed=seed, fold=fold, regressions=self.regressions)
        factors = np.hstack([self.means[old], added.rows])
        variances = np.hstack([self.variances[old], _guess_variances(self.summary, added.rows)])
        means, variances = _padded(self.summary, factors, self.means[:, self.rank], variances)
        regressions = tuple(
            regression.with_effects(
                np.hstack([regression.effects[old], effects]),
                regression.effects[:, self.rank],
                np.hstack([regression.variances[old], np.zeros_like(effects)]),
            )
            for regression, effects in zip(self.regressions, added.effects, strict=True)
        )
        wider = replace(self, means=means, variances=variances, tau=np.ones(rank), regressions=regressions)
        return wider.rotated(negligible=0)  # the new factors are rough, and must not go for being small

    def rotated(self, negligible: float = TUNING.negligible_utility) -> Self:
        """Centre the factors, turn them to their principal axes, prune them, and update τ.

        U Vᵀ is the same for U M and V M⁻ᵀ. Choosing M to suit the priors is parameter expansion (Luttinen
        and Ilin 2010), and does in one step what EM would creep towards. Diagonal variances cannot follow a
        rotation exactly, so EM converges only once this is no longer applied.

        At full shrinkage each factor has its own τ, which drives out those that the data do not support
        (automatic relevance determination). Below it, all share a fixed one, so that weak ones survive.
        A factor is also pruned if it moves the logged utilities by less than `negligible`.
        """
        summary = self.summary
        rank = self.rank
        weights = summary.type_weights
        type_count = weights.sum()
        mean_type = (weights @ self.means[summary.type_rows, :rank] / type_count).astype(np.float32)
        u = self.means[summary.type_rows, :rank] - mean_type
        v = self.means[summary.v_rows, :rank]
        u_variances = self.variances[summary.type_rows, :rank]
        v_variances = self.variances[summary.v_rows, :rank]

        u_gram = gram(u, weights) / type_count
        v_gram = gram(v) / len(v)
        axes = _PrincipalAxes.of(
            u_moment=u_gram + np.diag(weights @ u_variances / type_count),
            v_moment=v_gram + np.diag(v_variances.mean(axis=0, dtype=float)),
        )
        signal = axes.products(u_gram, v_gram) / axes.moments
        kept = (signal > TUNING.collapsed_signal) & axes.move_utilities(summary, u, v, negligible)
        tau = axes.moments if self.shrinkage >= FULL_SHRINKAGE else np.full(rank, TUNING.shared_tau)
        scales = axes.best_scales(type_count, self.effective_rows, tau)
        u_map = (axes.u_map * scales)[:, kept].astype(np.float32)
        v_map = (axes.v_map / scales)[:, kept].astype(np.float32)

        def rotate(regression: AttributeRegression) -> AttributeRegression:
            factors = regression.effects[:, :rank]
            intercepts = regression.effects[:, rank] + (factors @ mean_type if regression.is_of_items else 0)
            turn = v_map if regression.is_of_items else u_map
            return regression.with_effects(
                factors @ turn, intercepts, regression.variances[:, :rank] @ turn**2
            )

        # What the types have in common moves into the intercepts.
        intercepts = np.zeros(summary.row_count)
        intercepts[summary.v_rows] = self.means[summary.v_rows, rank] + v @ mean_type
        factors = np.vstack([u @ u_map, v @ v_map])
        variances = np.vstack([u_variances @ u_map**2, v_variances @ v_map**2])
        means, variances = _padded(summary, factors, intercepts, variances)
        regressions = tuple(map(rotate, self.regressions))
        return replace(self, means=means, variances=variances, tau=tau[kept], regressions=regressions)


def em_iteration(
    likelihood: Likelihood, fold: int, posterior: FactorPosterior
) -> tuple[FactorPosterior, list[float]]:
    """Update the variances, the means and the priors once, on the log without `fold`.

    The factors' τ stay as they are, since `FactorPosterior.rotated` updates those.

    Returns:
        The new posterior, and the objective before the means' first step and after each that was evaluated.
    """
    summary = posterior.summary

    # 1. One pass finds each entry's variance, and the ridge that the other side's variances put on its mean.
    prior, variances, extra_ridge = _prior_and_variances(likelihood, posterior, fold)

    # 2. The means take a few steps on the expected loss and the prior, preconditioned by the variances.
    objective = penalised(likelihood, prior.penalty(extra_ridge), fold)
    start = prior.point(posterior.means)
    value, gradient = objective(start)
    steps = damped(posterior, variances * np.float32(summary.observations), gradient[: summary.row_count])
    precondition = prior.preconditioner(steps)
    solution = lbfgs(
        objective, start, precondition, tol=1e-9, max_iter=_STEPS, at_start=(value, gradient), extra_step=True
    )

    # 3. The priors of the intercepts and of the attributes' effects follow their spread.
    regressions = prior.learned_regressions(solution.point)
    intercept_tau = 1 / posterior.intercept_ridge
    reliabilities = 1 - variances[summary.option_rows, posterior.rank] / intercept_tau
    ridge = 1 / prior.learned_intercept_variance(solution.point, reliabilities)

    # 4. Each side's variances answer to the other's old ones, and whole steps would oscillate.
    halfway = np.sqrt(_marginal_variances(prior, variances) * posterior.variances)
    means = solution.point[: summary.row_count]
    revised = replace(
        posterior, means=means, variances=halfway, intercept_ridge=ridge, regressions=regressions
    )
    return revised, solution.history


def run_em(
    iterate: Callable[[FactorPosterior], tuple[FactorPosterior, list[float]]],
    posterior: FactorPosterior,
    tol: float,
    max_iter: int,
) -> tuple[FactorPosterior, SolverResult]:
    """Repeat an `em_iteration`, without pruning, until the utilities move by a distance of at most `tol`."""
    history: list[float] = []
    for _ in range(max_iter):
        before = posterior
        posterior, objectives = iterate(before)
        history = extended_history(history, objectives)
        if posterior.distance(before) <= tol:
            return posterior, converged(posterior.means, history)
    return posterior, out_of_iterations(posterior.means, history)


def with_new_variances(likelihood: Likelihood, posterior: FactorPosterior, fold: int) -> FactorPosterior:
    """Return the same means, with the variances that the loss's curvature there implies."""
    prior, variances, _ = _prior_and_variances(likelihood, posterior, fold)
    variances = _marginal_variances(prior, variances)
    variances[:, posterior.rank] = 0
    regressions = prior.regressions_at(prior.point(posterior.means))
    return replace(posterior, variances=variances, regressions=regressions)


def mean_field_update(
    likelihood: Likelihood, means: Reals, variances: Reals, precision: Reals, shrinkage: float, fold: int = 0
) -> tuple[Reals, Reals]:
    """Return each entry's best variance given the other side's, and the extra ridge on its mean.

    For U_ic, the variance is 1 / (prior precision + Σ_j W_ij (V_jc² + b_jc)), and the ridge is
    shrinkage × Σ_j W_ij b_jc. The same holds for V with the sides exchanged. All are laid out like `means`.
    """
    width = means.shape[1]
    moments = np.hstack([means * means + variances, variances])
    sums = likelihood.multiply(means, moments, fold, curvature=True).rows
    return 1 / (precision + sums[:, :width]), np.float32(shrinkage) * sums[:, width:]


def damped(posterior: FactorPosterior, steps: Reals, gradient: Reals) -> Reals:
    """Shorten the (rows, width) `steps` for each unit of gradient, in rows where they would go too far.

    If a type buys an item far more often than a fit expects, the curvature there is small, and a Newton step
    overshoots many times over. A few such rows would force the line search to shorten every row's step. So
    each row has a trust region of its own, as in the method of Levenberg and Marquardt.
    """
    summary = posterior.summary
    moments = np.square(posterior.means) + posterior.variances

    def mean_moments(rows: slice) -> Reals:
        weights = summary.information[rows]
        return (weights / weights.sum()).astype(moments.dtype) @ moments[rows]

    moves = np.square(steps * gradient)
    squared_lengths = np.zeros(summary.row_count, steps.dtype)  # features are known too well to overshoot
    squared_lengths[summary.type_rows] = moves[summary.type_rows] @ mean_moments(summary.option_rows)
    squared_lengths[summary.option_rows] = moves[summary.option_rows] @ mean_moments(summary.type_rows)
    return steps / np.sqrt(1 + squared_lengths / TUNING.trust_radius**2)[:, None]


def _prior_and_variances(
    likelihood: Likelihood, posterior: FactorPosterior, fold: int
) -> tuple[Prior, Reals, Reals]:
    """Return the posterior's prior, and the `mean_field_update` under it."""
    summary = posterior.summary
    rank = posterior.rank
    precision = np.ones_like(posterior.means)
    precision[summary.type_rows] = summary.type_weights[:, None]
    precision[summary.v_rows, :rank] = 1 / posterior.tau
    precision[summary.derived_rows, :rank] /= TUNING.history_tau_share
    for regression in posterior.regressions:
        precision[regression.rows, :rank] /= regression.residual_share
    of_intercepts = intercept_precisions(summary, posterior.intercept_ridge, posterior.regressions)
    precision[summary.v_rows, rank] = of_intercepts[summary.v_rows]

    variances, extra_ridge = mean_field_update(
        likelihood, posterior.means, posterior.variances, precision, posterior.shrinkage, fold
    )
    # The padding and the types' column of ones are no parameters. A variance of 0 holds them still.
    variances[:, rank + 1 :] = 0
    for values in precision, variances, extra_ridge:
        values[summary.type_rows, rank] = 0
    prior = Prior.of(summary, posterior.tau, precision, variances, posterior.trend, posterior.regressions)
    return prior, variances, extra_ridge


def _marginal_variances(prior: Prior, variances: Reals) -> Reals:
    """Turn those of `mean_field_update`, which take the effects as known, into the posterior's, in place."""
    # A survey weight has multiplied all of a type's terms, but tells no more about the type.
    variances[prior.summary.type_rows] *= prior.summary.type_weights[:, None]
    prior.add_effect_variances(variances)
    return variances


class _PrincipalAxes(NamedTuple):
    """U @ u_map and V @ v_map have the same product as U and V, and second moments I and diag(moments)."""

    u_map: Floats
    v_map: Floats
    moments: Floats  # falling

    @classmethod
    def of(cls, u_moment: Floats, v_moment: Floats) -> Self:
        """Whiten U, and then diagonalise V."""
        values, vectors = np.linalg.eigh(u_moment)
        lengths = np.sqrt(np.maximum(values, values.max(initial=0) * 1e-12 + 1e-30))
        root = vectors * lengths
        moments, rotation = np.linalg.eigh(root.T @ v_moment @ root)
        falling = rotation[:, ::-1]
        return cls(vectors / lengths @ falling, root @ falling, np.maximum(moments[::-1], 1e-20))

    def products(self, u_gram: Floats, v_gram: Floats) -> Floats:
        """Return the (rank,) product of the two sides' mean squares along each axis."""
        return np.diag(self.u_map.T @ u_gram @ self.u_map) * np.diag(self.v_map.T @ v_gram @ self.v_map)

    def move_utilities(self, summary: LogSummary, u: Reals, v: Reals, least: float) -> Flags:
        """Return whether each axis moves the logged utilities by over `least`, or one type's noticeably."""
        type_information = summary.information[summary.type_rows]
        weights = summary.information / type_information.sum()
        v_logged = gram(v, weights[summary.v_rows])
        moves = self.products(gram(u, weights[summary.type_rows]), v_logged) > least**2
        if moves.all():
            return moves
        by_type = np.square(u @ self.u_map) * np.diag(self.v_map.T @ v_logged @ self.v_map)
        is_large = by_type > TUNING.noticeable_utility**2
        is_significant = by_type * type_information[:, None] > TUNING.noticeable_ratio
        return np.asarray(moves | (is_large & is_significant).any(axis=0))

    def best_scales(self, m: float, n: float, tau: Floats) -> Floats:
        """Return by how much to lengthen each column of U and shorten that of V, which have m and n rows.

        The priors are highest where the scale's square x is the root of m x² − (m − n) x − n moment / τ.
        """
        squares = (m - n + np.sqrt((m - n) ** 2 + 4 * m * n * self.moments / tau)) / (2 * m)
        return np.asarray(np.sqrt(squares + 1e-20))


def _padded(summary: LogSummary, factors: Reals, intercepts: Reals, variances: Reals) -> tuple[Reals, Reals]:
    """Return the means and the variances as matrices of the kernel's width."""
    means = assemble(summary, factors, intercepts)
    wide = np.zeros_like(means)
    wide[:, : factors.shape[1]] = variances
    return means, wide


def _guess_variances(summary: LogSummary, factors: Reals) -> Reals:
    """Return the (rows, rank) variances that would hold if each row met the other side's average entry."""
    u_square = np.square(factors[summary.type_rows]).mean(axis=0) + 1e-12
    v_square = np.square(factors[summary.v_rows]).mean(axis=0) + 1e-12
    variances = 1 / (1 + summary.information[:, None] * u_square * v_square)
    variances[summary.type_rows] *= u_square
    variances[summary.v_rows] *= v_square
    return np.asarray(variances)
