"""Empirical Bayes by mean-field variational inference.

The priors are U_ic ~ N(0, 1), V_jc ~ N(0, τ_c) and intercept_j ~ N(0, τ_0), and the posterior gives each
entry a mean and a variance. With W the loss's second derivative in each (type, item) utility, and a and b the
variances of U and V, the expected loss is to second order

    loss at the means + ½ Σ_ij W_ij Σ_c (U_ic² b_jc + V_jc² a_ic + a_ic b_jc).

So uncertainty about one side acts as a ridge on the other, and that ridge is what *strength* multiplies.

Survey weights make a type stand for several (`Census.type_weights`). All of its terms are multiplied by that
number, its prior too, so it pulls harder on the items and knows no more about itself.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mmnl_cli.arrays import Floats, Reals
from mmnl_cli.fitting.estimators.factors import Estimate, assemble, gram, penalised
from mmnl_cli.fitting.estimators.intercepts import Trend, decoupled, intercept_variance
from mmnl_cli.fitting.estimators.pooled import FEATURE_PRECISION
from mmnl_cli.fitting.estimators.spectral import new_factors
from mmnl_cli.fitting.likelihood.passes import Likelihood
from mmnl_cli.fitting.likelihood.summary import Census
from mmnl_cli.fitting.solvers import lbfgs

FULL_STRENGTH = 1.0
_SHARED_TAU = 0.25  # a factor that moves utilities by about ½; results change little from ⅛ to 1
_STEPS = 4  # of L-BFGS, between updates of the variances
_COLLAPSED = 1e-3  # a factor is dropped once its means hold less than this share of its second moment
_NEGLIGIBLE = 0.02  # or once it moves the log's utilities by less than this,
_NOTICEABLE, _TELLING = (
    0.1,
    10,
)  # unless it moves one type's by this much, and by so many times their variance


@dataclass(frozen=True)
class Posterior:
    """Means and variances, laid out as an Estimate's matrix, and the priors that they are fitted under."""

    census: Census
    strength: float
    means: Reals
    variances: Reals  # of the factors only; zero in the other columns
    tau: Floats  # (rank,)
    intercept_tau: float
    trend: Trend

    @classmethod
    def around(cls, census: Census, start: Estimate, strength: float, intercept_tau: float) -> "Posterior":
        """A posterior with the given means. Variances that are not given are guessed from the counts."""
        variances = _guess_variances(census, start.factors)
        if start.variances is not None:
            known = start.variances[:, : start.rank]
            variances = np.where(known > 0, known, variances)
        blank = cls(census, strength, start.matrix, start.matrix, np.ones(0), intercept_tau, Trend.of(census))
        return blank._with(start.factors, start.intercepts, variances, np.ones(start.rank)).adapted()

    @property
    def rank(self) -> int:
        return len(self.tau)

    @property
    def signal(self) -> Floats:
        """(rank,) the share of each factor's second moment that is in its means."""
        shares = np.ones(self.rank)
        for side in self.census.types, self.census.others:
            squares = np.square(self.means[side, : self.rank]).sum(axis=0)
            shares *= squares / (squares + self.variances[side, : self.rank].sum(axis=0) + 1e-30)
        return shares

    def estimate(self) -> Estimate:
        return Estimate(
            self.means,
            self.rank,
            intercept_ridge=1 / self.intercept_tau,
            trend=self.trend,
            variances=self.variances,
            state={"strength": self.strength, "validated_on": self.census.observations},
        )

    def widened(self, likelihood: Likelihood, rank: int, view: int, seed: int) -> Self:
        """With more factors, up to `rank`, along the directions that the residuals suggest."""
        old = self.rank
        if rank <= old:
            return self
        added = new_factors(likelihood, self.means, rank - old, seed=seed, view=view)
        factors = np.hstack([self.means[:, :old], added])
        variances = np.hstack([self.variances[:, :old], _guess_variances(self.census, added)])
        return self._with(factors, self.means[:, old], variances, np.ones(rank)).adapted(least_effect=0)

    def updated(self, likelihood: Likelihood, view: int) -> tuple[Self, list[float]]:
        """After one round: new variances, then a few steps on the means, whose objectives come with it."""
        census, rank = self.census, self.rank
        prior = np.ones_like(self.means)
        prior[census.types] = census.type_weights[:, None]
        prior[census.others, :rank] = 1 / self.tau
        prior[census.options, rank] = 1 / self.intercept_tau
        prior[census.features, rank] = FEATURE_PRECISION
        variances, ridge = spread(likelihood, self.means, self.variances, prior, self.strength, view)
        variances[:, rank + 1 :] = variances[census.types, rank] = ridge[census.types, rank] = 0

        steps = decoupled(census, variances * np.float32(census.observations), rank)
        objective = penalised(likelihood, ridge, view, trend=self.trend, intercepts=rank)
        solution = lbfgs(objective, self.means, steps, tol=1e-9, max_iter=_STEPS)
        variances[census.types] *= census.type_weights[:, None]
        reliabilities = 1 - variances[census.options, rank] / self.intercept_tau
        tau = intercept_variance(
            self.trend.removed_from(solution.point[:, rank])[census.options], reliabilities
        )
        # Each side's variances answer to the other's old ones, and would swing to and fro if not damped.
        damped = np.sqrt(variances * self.variances)
        return replace(self, means=solution.point, variances=damped, intercept_tau=tau), solution.history

    def adapted(self, least_effect: float = _NEGLIGIBLE) -> Self:
        """The same utilities from centred, orthogonal factors, less any collapsed, with τ fitted to them.

        At full strength each factor has its own τ, which drives out those that the data do not support.
        Below it, all share a fixed one, so that weak ones survive, shrunk. Diagonal variances
        cannot follow a rotation exactly, so rounds come to rest only once this is no longer applied.
        """
        types, others, rank = self.census.types, self.census.others, self.rank
        type_weights = self.census.type_weights
        m, n = type_weights.sum(), others.stop - others.start
        centre = (type_weights @ self.means[types, :rank] / m).astype(np.float32)
        u, v = self.means[types, :rank] - centre, self.means[others, :rank]
        a, b = self.variances[types, :rank], self.variances[others, :rank]
        intercepts = np.append(np.zeros(types.stop), self.means[others, rank] + v @ centre)

        u_gram, v_gram = gram(u, type_weights) / m, gram(v) / n
        u_moment = u_gram + np.diag(type_weights @ a / m)
        v_moment = v_gram + np.diag(b.mean(axis=0, dtype=float))
        u_map, v_map, moments = _principal_axes(u_moment, v_moment)
        signal = np.diag(u_map.T @ u_gram @ u_map) * np.diag(v_map.T @ v_gram @ v_map) / moments
        weights = self.census.information / self.census.information[types].sum()
        u_used, v_used = gram(u, weights[types]), gram(v, weights[others])
        effects = np.diag(u_map.T @ u_used @ u_map) * np.diag(v_map.T @ v_used @ v_map)
        matters = effects > least_effect**2
        if not matters.all():
            own_effects = np.square(u @ u_map) * np.diag(v_map.T @ v_used @ v_map)
            evidence = own_effects * self.census.information[types, None]
            matters |= ((own_effects > _NOTICEABLE**2) & (evidence > _TELLING)).any(axis=0)
        kept = (signal > _COLLAPSED) & matters
        tau = moments if self.strength >= FULL_STRENGTH else np.full(rank, _SHARED_TAU)
        # The priors like U's second moment best at the root of m x² − (m − n) x − n moment / τ.
        size = np.sqrt((m - n + np.sqrt((m - n) ** 2 + 4 * m * n * moments / tau)) / (2 * m) + 1e-20)
        u_map, v_map = (u_map * size)[:, kept].astype(np.float32), (v_map / size)[:, kept].astype(np.float32)
        factors, variances = np.vstack([u @ u_map, v @ v_map]), np.vstack([a @ u_map**2, b @ v_map**2])
        return self._with(factors, intercepts, variances, tau[kept])

    def distance(self, other: "Posterior") -> float:
        """About the log loss that a change of utilities amounts to: half its mean square over the log."""
        census, weights = self.census, self.census.information
        ours, theirs = self.means[:, : self.rank + 1], other.means[:, : other.rank + 1]
        u = np.hstack([ours[census.types], -theirs[census.types]], dtype=float)
        v = np.hstack([ours[census.others], theirs[census.others]], dtype=float)
        options, shares = v[: len(census.chosen)], weights[census.options]
        options -= shares @ options / shares.sum()
        products = gram(u, weights[census.types]) * gram(v, weights[census.others])
        return float(products.sum() / weights[census.types].sum() / census.observations / 2)

    def _with(self, factors: Reals, intercepts: Reals, variances: Reals, tau: Floats) -> Self:
        means = assemble(self.census, factors, intercepts)
        padded = np.zeros_like(means)
        padded[:, : len(tau)] = variances
        return replace(self, means=means, variances=padded, tau=tau)


def spread(
    likelihood: Likelihood, means: Reals, variances: Reals, prior: Reals, strength: float, view: int = 0
) -> tuple[Reals, Reals]:
    """From one pass for W: each entry's new variance, and the ridge on its mean. `prior` is a precision."""
    width, moments = means.shape[1], np.hstack([means * means + variances, variances])
    sums = likelihood.multiply(means, moments, view, curvature=True).rows
    return 1 / (prior + sums[:, :width]), prior + np.float32(strength) * sums[:, width:]


def _guess_variances(census: Census, factors: Reals) -> Reals:
    """What the variances would be if each row met the other side's average entry."""
    u_square, v_square = (
        np.square(factors[side]).mean(axis=0) + 1e-12 for side in (census.types, census.others)
    )
    variances = 1 / (1 + census.information[:, None] * u_square * v_square)
    variances[census.types] *= u_square
    variances[census.others] *= v_square
    return np.asarray(variances)


def _principal_axes(u_moment: Floats, v_moment: Floats) -> tuple[Floats, Floats, Floats]:
    """Maps of U and V that keep U Vᵀ and turn the second moments into I and a falling diagonal, and that."""
    values, vectors = np.linalg.eigh(u_moment)
    lengths = np.sqrt(np.maximum(values, values.max(initial=0) * 1e-12 + 1e-30))
    root = vectors * lengths
    moments, rotation = np.linalg.eigh(root.T @ v_moment @ root)
    return vectors / lengths @ rotation[:, ::-1], root @ rotation[:, ::-1], np.maximum(moments[::-1], 1e-20)
