"""Normal priors, as quadratic penalties on the loss, and the empirical Bayes updates of their variances.

**Intercepts.** Better items tend to cost more, so a prior that pulled every intercept towards 0 would blame
the price for too little. It pulls them towards a line in the items' mean feature values, whose slope is free
(Mundlak 1978). A coefficient then rests on how choices change when an item's own value does.

**Attributes.** A row of U or V is Z B plus a residual, where Z is the centred design and B has an effect for
each term. Effects and residuals have priors of mean 0, which divide a factor's variance between them in
shares. The shares are the same for all factors, and so survive a rotation. The kernel sees only the rows.

**Variances** are learned by MacKay's (1992) update: the sum of the squared estimates over the sum of their
reliabilities. A reliability, his γ, is how far an estimate is set by the data and not by its prior.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats, Reals
from mmnl_cli.compiled.simd import padded
from mmnl_cli.fitting.likelihood.log_summary import LogSummary
from mmnl_cli.fitting.likelihood.passes import Likelihood
from mmnl_cli.fitting.solvers import Objective, Preconditioner, diagonal
from mmnl_cli.fitting.tuning import TUNING
from mmnl_cli.model.attribute_effects import Design, Encoding
from mmnl_cli.model.attribute_table import AttributeTable

MIN_VARIATION = 1e-3  # the share of a feature's variance that preconditioners take to be within items

Penalty = Callable[[Reals], Reals]  # ½ xᵀ P x on the summed loss, given by its gradient: x -> a new array P x


def penalised(likelihood: Likelihood, penalty: Penalty, fold: int = 0, *, pooled: bool = False) -> Objective:
    """Return the objective (summed loss + penalty) / observations, on the log without `fold`.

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


def ridge_penalty(precision: Reals) -> Penalty:
    """Return the penalty ½ Σ precision × entry², where `precision` broadcasts against the matrix."""
    return lambda matrix: np.multiply(precision, matrix, dtype=matrix.dtype)


def prior_variance(squares: float, reliabilities: float) -> float:
    """Return MacKay's update of a prior variance, from the sums of squared estimates and of reliabilities."""
    return float((squares + TUNING.pseudo_square) / (reliabilities + 1))


def coefficient_precisions(summary: LogSummary) -> Floats:
    """Return the (features,) prior precisions of the coefficients."""
    counts = [summary.column_count, len(summary.derived)]
    return np.repeat([TUNING.feature_precision, TUNING.history_precision], counts)


def intercept_precisions(
    summary: LogSummary, ridge: float, regressions: Sequence["AttributeRegression"]
) -> Floats:
    """Return the (rows,) prior precisions of the column of intercepts and coefficients; 0 for the types.

    Where attributes explain the items' intercepts, the residuals say nothing of the outside option's.
    """
    precisions = np.zeros(summary.row_count)
    precisions[summary.option_rows] = min(ridge, TUNING.feature_precision) if of_items(regressions) else ridge
    precisions[summary.item_rows] = ridge
    precisions[summary.feature_rows] = coefficient_precisions(summary)
    return precisions


@dataclass(frozen=True)
class InterceptTrend:
    """The directions in which the items' intercepts can follow their mean feature values at no cost."""

    rows: slice  # of the items, in a matrix of factors
    basis: Floats  # (items, directions), orthonormal
    of_effects: Floats | None = None  # (terms, directions) the regression of the basis on attributes
    of_residuals: Floats | None = None  # (items, directions) what that leaves of the basis

    @classmethod
    def of(cls, summary: LogSummary, attributes: Design | None = None) -> Self:
        """Find the trend of a log's items.

        As much of it as their attributes explain goes to the effects. Otherwise the residuals would take the
        credit for a dear brand, and a new item of that brand would get none.
        """
        values = summary.usual_values[: len(summary.item_ids)]
        basis, lengths, _ = np.linalg.svd(values - values.mean(axis=0), full_matrices=False)
        basis = basis[:, lengths > 1e-6]
        if attributes is None or not basis.size:
            return cls(summary.item_rows, basis)
        of_effects = np.column_stack([_ridge_regression(attributes, column) for column in basis.T])
        return cls(summary.item_rows, basis, of_effects, basis - attributes.times(of_effects))

    def along(self, intercepts: Reals) -> Floats:
        """Return the (items,) part of these (rows,) intercepts that the prior does not shrink."""
        return (1 - TUNING.trend_precision_share) * self.basis @ (self.basis.T @ intercepts[self.rows])

    def removed_from(self, intercepts: Reals) -> Floats:
        """Return the part of these (rows,) intercepts that the prior shrinks."""
        rest = intercepts.astype(float)
        rest[self.rows] -= self.along(intercepts)
        return rest

    def remove_from_parts(
        self, residuals: Reals, residual_precisions: Reals, effects: Reals, effect_precisions: Reals
    ) -> None:
        """Take the trend, in place, out of the intercepts' (items,) residuals and (terms,) effects."""
        if self.of_effects is None or self.of_residuals is None:
            return
        weighted_residuals = self.of_residuals.T * residual_precisions
        weighted_effects = self.of_effects.T * effect_precisions
        information = weighted_residuals @ self.of_residuals + weighted_effects @ self.of_effects
        slopes = np.linalg.solve(information, weighted_residuals @ residuals + weighted_effects @ effects)
        slopes *= 1 - TUNING.trend_precision_share
        residuals -= self.of_residuals @ slopes
        effects -= self.of_effects @ slopes


def _ridge_regression(design: Design, values: Floats) -> Floats:
    """Return the (terms,) effects on (ids,) values, under a prior by which attributes explain half."""
    from scipy.sparse.linalg import LinearOperator, lsqr

    operator = LinearOperator(design.shape, design.times, rmatvec=design.transposed_times, dtype=float)
    damping = np.sqrt(design.squared_times(np.ones(design.shape[1])).mean())
    return np.asarray(lsqr(operator, values, damping, atol=1e-4, btol=1e-4, iter_lim=100)[0])


@dataclass(frozen=True)
class AttributeRegression:
    """The regression of the items' rows, or the types', on their attributes."""

    table: AttributeTable
    encoding: Encoding
    design: Design
    rows: slice  # of a matrix of factors
    effects: Reals  # (terms, width), with that matrix's columns
    variances: Reals  # (terms, width) of the effects' posterior
    residual_share: float  # of a factor's prior variance
    shares: Floats  # (terms,) likewise
    intercept_taus: Floats  # (terms,) prior variances of the effects on intercepts, which types lack

    @classmethod
    def of(cls, table: AttributeTable, encoding: Encoding, ids: pl.Series, rows: slice) -> Self:
        """Start a regression at rank 0. All terms count alike, and together explain half the variance."""
        design = encoding.design(table, ids)
        zeros = np.zeros((len(encoding), padded(1)), np.float32)
        alike = np.full(len(encoding), 1 / _mean_squares(design).sum())
        return cls(table, encoding, design, rows, zeros, zeros, 0.5, alike / 2, alike)

    @property
    def is_of_items(self) -> bool:
        """Whether its rows are items, as opposed to types."""
        return self.table.kind == "item"

    def prior_precision(self, tau: Floats) -> Reals:
        """Return the (terms, width) precisions of the effects, given the (rank,) prior variances of V."""
        rank = len(tau)
        precision = np.ones_like(self.effects)
        precision[:, :rank] = 1 / np.outer(self.shares, tau if self.is_of_items else np.ones(rank))
        precision[:, rank] = 1 / self.intercept_taus
        return precision

    def with_effects(self, factors: Reals, intercepts: Reals | float, variances: Reals | float = 0) -> Self:
        """Set the (terms, rank) effects on the factors, those on the intercept, and the first's variances."""
        rank = factors.shape[1]
        effects, wide = np.zeros((2, len(factors), padded(rank + 1)), np.float32)
        effects[:, :rank] = factors
        effects[:, rank] = intercepts
        wide[:, :rank] = variances
        return replace(self, effects=effects, variances=wide)

    def with_shares(self, residual_share: float, shares: Floats) -> Self:
        """Set the shares, scaled so that they add up to the whole of an average row's variance."""
        total = residual_share + shares @ _mean_squares(self.design)
        return replace(self, residual_share=float(residual_share / total), shares=shares / total)

    def group_variances(self, squares: Floats, reliabilities: Floats) -> Floats:
        """Return (terms,) prior variances, by MacKay's update within each attribute's group of terms.

        A flag or a slope is a group of one. So every group also gets a pseudo-term, like the average one.
        """
        groups = self.encoding.groups
        average = (squares.sum() + TUNING.pseudo_effect_square) / (reliabilities.sum() + 1)
        return ((np.bincount(groups, squares) + average) / (np.bincount(groups, reliabilities) + 1))[groups]


def of_items(regressions: Sequence[AttributeRegression]) -> AttributeRegression | None:
    """Return the items' regression, if there is one."""
    return next((regression for regression in regressions if regression.is_of_items), None)


def of_types(regressions: Sequence[AttributeRegression]) -> AttributeRegression | None:
    """Return the types' regression, if there is one."""
    return next((regression for regression in regressions if not regression.is_of_items), None)


def _mean_squares(design: Design) -> Floats:
    """Return the (terms,) mean square of each column of the design."""
    count = design.shape[0]
    return design.squared_transposed_times(np.full(count, 1 / count))


@dataclass(frozen=True)
class _Level:
    """One regression, as the upper level of a hierarchical model, at one curvature of the loss.

    Let h be the loss's curvature in an entry, and p the prior precision of its residual. The pooling factor
    p / (h + p) is how far the entry follows Z B: wholly for an item that was never offered, and not at all
    for a best seller. Eliminating the rows leaves B with the curvature Zᵀ diag(h × pooling) Z, the Schur
    complement, whose diagonal gives the effects' variances and their steps.
    """

    regression: AttributeRegression
    place: slice  # of its effects, in the solver's point
    residual_precision: Reals  # (ids, width)
    pooling: Reals  # (ids, width)
    precision: Reals  # (terms, width) of the effects' prior
    variances: Reals  # (terms, width) of their posterior; 0 holds an effect still

    @cached_property
    def prediction_variances(self) -> Reals:
        """The (ids, width) posterior variances of Z B."""
        return self.regression.design.squared_times(self.variances)

    @property
    def residual_reliabilities(self) -> Reals:
        """The (ids, width) reliabilities of the residuals, net of what the effects have used up."""
        unpooled = 1 - self.pooling
        return np.maximum(unpooled - self.residual_precision * unpooled**2 * self.prediction_variances, 0)


@dataclass(frozen=True)
class Prior:
    """The prior on a matrix of factors and intercepts, ready for some steps of a solver.

    The solver's point is that matrix, with the effects of any regressions stacked below it.
    """

    summary: LogSummary
    rank: int
    precision: Reals
    trend: InterceptTrend | None
    levels: Sequence[_Level]

    @classmethod
    def of(
        cls,
        summary: LogSummary,
        tau: Floats,
        precision: Reals,
        variances: Reals,
        trend: InterceptTrend | None,
        regressions: Sequence[AttributeRegression],
    ) -> Self:
        """Set the prior up.

        Args:
            summary: The log, which lays out the rows.
            tau: The (rank,) prior variances of V's columns.
            precision: The (rows, width) prior precisions of the entries, or with attributes their residuals.
            variances: (rows, width) 1 / (the loss's curvature + precision); 0 for an entry that is fixed.
            trend: What the items' intercepts are measured from.
            regressions: The items', the types', both or neither.
        """
        levels = []
        start = summary.row_count
        for regression in regressions:
            of_residuals = precision[regression.rows]
            pooling = of_residuals * variances[regression.rows]
            information = regression.design.squared_transposed_times(of_residuals * (1 - pooling))
            of_effects = regression.prior_precision(tau)
            effect_variances = pooling.any(axis=0) / (information + of_effects)
            place = slice(start, start + len(of_effects))
            levels.append(_Level(regression, place, of_residuals, pooling, of_effects, effect_variances))
            start = place.stop
        return cls(summary, len(tau), precision, trend, levels)

    @property
    def _item_level(self) -> _Level | None:
        return next((level for level in self.levels if level.regression.is_of_items), None)

    def with_fixed_effects(self) -> Self:
        """Hold the regressions' effects still."""
        return replace(self, levels=[replace(level, variances=0 * level.variances) for level in self.levels])

    def point(self, matrix: Reals) -> Reals:
        """Return the solver's point for this matrix and the present effects."""
        if not self.levels:
            return matrix
        return np.vstack([matrix, *(level.regression.effects for level in self.levels)], dtype=matrix.dtype)

    def penalty(self, extra_ridge: Reals | float = 0) -> Penalty:
        """Return the prior as a penalty, with a further ridge on the rows as a whole."""
        if not self.levels:
            return self._ridge_about_trend(self.precision + extra_ridge)
        on_residuals = (ridge_penalty if self._item_level else self._ridge_about_trend)(self.precision)
        row_count = self.summary.row_count

        def gradient(point: Reals) -> Reals:
            result = self._residuals_and_effects(point)
            rows = result[:row_count]
            rows[:] = on_residuals(rows)
            for level in self.levels:
                result[level.place] *= level.precision
                result[level.place] -= level.regression.design.transposed_times(rows[level.regression.rows])
            rows += extra_ridge * point[:row_count]
            return result

        return gradient

    def _ridge_about_trend(self, precision: Reals) -> Penalty:
        """Return a ridge that measures the items' intercepts, which share one precision, from the trend."""
        ridge = ridge_penalty(precision)

        def gradient(matrix: Reals) -> Reals:
            result = ridge(matrix)
            if self.trend and self.trend.basis.size:
                result[self.trend.rows, self.rank] -= self.trend.along(result[:, self.rank])
            return result

        return gradient

    def _residuals_and_effects(self, point: Reals) -> Reals:
        """Return what the priors shrink: the point with residuals for rows, less a trend through effects."""
        parts = point.copy()
        for level in self.levels:
            residuals = parts[level.regression.rows]
            effects = parts[level.place]
            residuals -= level.regression.design.times(effects)
            if self.trend and level.regression.is_of_items:
                column = np.s_[:, self.rank]
                self.trend.remove_from_parts(
                    residuals[column],
                    level.residual_precision[column],
                    effects[column],
                    level.precision[column],
                )
        return parts

    def preconditioner(self, steps: Reals) -> Preconditioner:
        """Return the step in which the effects answer to the rows' gradients, and the rows follow them.

        `steps` is the (rows, width) inverse of the diagonal of the objective's Hessian.
        """
        of_rows = _along_valley(self.summary, steps, self.rank)
        if not self.levels:
            return of_rows
        row_count = self.summary.row_count

        def precondition(point: Reals, vector: Reals) -> Reals:
            result = np.empty_like(vector)
            result[:row_count] = of_rows(point, vector[:row_count])
            for level in self.levels:
                rows = level.regression.rows
                design = level.regression.design
                gradient = vector[level.place] + design.transposed_times(level.pooling * vector[rows])
                result[level.place] = level.variances * gradient * self.summary.observations
                result[rows] += level.pooling * design.times(result[level.place])
            return result

        return precondition

    def regressions_at(self, point: Reals) -> tuple[AttributeRegression, ...]:
        """Return the regressions with the point's effects."""
        return tuple(
            replace(level.regression, effects=point[level.place].copy(), variances=level.variances)
            for level in self.levels
        )

    def add_effect_variances(self, variances: Reals) -> None:
        """Add to the (rows, width) variances what each entry inherits from the effects that it follows."""
        for level in self.levels:
            variances[level.regression.rows] += level.pooling**2 * level.prediction_variances

    def learned_regressions(self, point: Reals) -> tuple[AttributeRegression, ...]:
        """Return the regressions with the point's effects, and with MacKay's update of their priors."""
        if not self.levels:
            return ()
        parts = self._residuals_and_effects(point)
        regressions = []
        for level, regression in zip(self.levels, self.regressions_at(point), strict=True):
            # Each square is in units of its prior variance.
            squares = level.precision * parts[level.place] ** 2
            reliabilities = 1 - level.precision * level.variances
            if regression.is_of_items:
                taus = regression.group_variances(
                    regression.intercept_taus * squares[:, self.rank], reliabilities[:, self.rank]
                )
                regression = replace(regression, intercept_taus=taus)
            if self.rank:
                factors = np.s_[:, : self.rank]
                residual_squares = level.residual_precision * parts[regression.rows] ** 2
                residual_share = prior_variance(
                    regression.residual_share * residual_squares[factors].sum(dtype=float),
                    level.residual_reliabilities[factors].sum(dtype=float),
                )
                shares = regression.group_variances(
                    regression.shares * squares[factors].sum(axis=1), reliabilities[factors].sum(axis=1)
                )
                regression = regression.with_shares(residual_share, shares)
            regressions.append(regression)
        return tuple(regressions)

    def learned_intercept_variance(self, point: Reals, reliabilities: Reals) -> float:
        """Return MacKay's update of the intercepts' prior variance.

        The (options,) `reliabilities` hold where items have no attributes.
        """
        if level := self._item_level:
            residuals = self._residuals_and_effects(point)[level.regression.rows, self.rank].astype(float)
            return prior_variance(
                float(residuals @ residuals), level.residual_reliabilities[:, self.rank].sum(dtype=float)
            )
        assert self.trend is not None
        shrunk = self.trend.removed_from(point[:, self.rank])[self.summary.option_rows]
        return prior_variance(np.square(shrunk).sum(), reliabilities.sum())


def _along_valley(summary: LogSummary, steps: Reals, column: int) -> Preconditioner:
    """Return `diagonal(steps)`, except that a coefficient in `column` moves the intercepts with it.

    Where prices differ more between items than within them, the two trade off along a narrow valley. The step
    that leaves each item's utility at its mean values as it was runs along that valley.
    """
    if not summary.feature_names:
        return diagonal(steps)
    usual = summary.usual_values
    lengthening = 1 / summary.variation_within_items.clip(MIN_VARIATION, 1)
    coefficient_steps = steps[summary.feature_rows, column] * lengthening

    def precondition(_: Reals, vector: Reals) -> Reals:
        result = steps * vector
        slopes = vector[summary.feature_rows, column] - vector[summary.option_rows, column] @ usual
        result[summary.feature_rows, column] = coefficient_steps * slopes
        result[summary.option_rows, column] -= usual @ (coefficient_steps * slopes)
        return result

    return precondition
