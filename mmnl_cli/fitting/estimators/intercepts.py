"""The prior on items' intercepts, and how it keeps them apart from the features' coefficients.

Better items tend to cost more. A prior that pulled every intercept towards 0 would therefore blame the price
for too little. So it pulls them towards a line in the items' usual values instead, whose slope is left free
(Mundlak 1978). A coefficient then rests on how choices change when an item's own value does.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mmnl_cli.arrays import Floats, Reals
from mmnl_cli.fitting.likelihood.summary import LogSummary
from mmnl_cli.fitting.solvers import Preconditioner, diagonal
from mmnl_cli.model.attribute_effects import Design

# A standardised feature's coefficient has a prior standard deviation of 10: no shrinkage to speak of, but a
# finite answer where the feature alone decides every choice.
FEATURE_PRECISION = 0.01

# The history's are of about 1 in size. In a short log they are seldom other than 0, and must not run away.
_DERIVED_PRECISION = 1.0

_SLOPE_SHRINKAGE = 1e-3  # of an intercept's; it keeps them finite where the line passes through them all
_LEAST_VARIATION = 1e-3  # within items, as a share of that within assortments


@dataclass(frozen=True)
class Trend:
    """The directions in which intercepts can follow the features at no cost."""

    rows: slice  # of the items, in a matrix of factors
    basis: Floats  # (items, directions), orthonormal
    of_effects: Floats | None = None  # (terms, directions) what attributes predict of the basis
    of_own_parts: Floats | None = None  # (items, directions) the rest of it

    @classmethod
    def of(cls, summary: LogSummary, attributes: Design | None = None) -> Self:
        """The trend along the items' usual values.

        As much of it as their attributes explain goes to the effects, and the own parts keep the rest.
        Otherwise those would take the credit for a dear brand, and a new item of it would get none.
        """
        values = summary.usual_values[: len(summary.item_ids)]
        values = values - values.mean(axis=0)
        basis, lengths, _ = np.linalg.svd(values, full_matrices=False)
        basis = basis[:, lengths > 1e-6]
        if attributes is None or not basis.size:
            return cls(summary.item_rows, basis)
        of_effects = np.column_stack([_ridge_regression(attributes, column) for column in basis.T])
        return cls(summary.item_rows, basis, of_effects, basis - attributes.times(of_effects))

    def along(self, intercepts: Reals) -> Floats:
        """(items,) the part of these (rows,) intercepts that the prior leaves alone."""
        return (1 - _SLOPE_SHRINKAGE) * self.basis @ (self.basis.T @ intercepts[self.rows])

    def remove_from_parts(self, own: Reals, own_precisions: Reals, effects: Reals, precisions: Reals) -> None:
        """Take the trend, in place, out of the (items,) own intercepts and the (terms,) effects on them."""
        if self.of_effects is None or self.of_own_parts is None:
            return
        weighted_own = self.of_own_parts.T * own_precisions
        weighted_effects = self.of_effects.T * precisions
        information = weighted_own @ self.of_own_parts + weighted_effects @ self.of_effects
        slopes = (1 - _SLOPE_SHRINKAGE) * np.linalg.solve(
            information, weighted_own @ own + weighted_effects @ effects
        )
        own -= self.of_own_parts @ slopes
        effects -= self.of_effects @ slopes

    def removed_from(self, intercepts: Reals) -> Floats:
        """(rows,) the part that it shrinks."""
        rest = intercepts.astype(float)
        rest[self.rows] -= self.along(intercepts)
        return rest


def _ridge_regression(design: Design, values: Floats) -> Floats:
    """(terms,) effects for these (ids,) values, under a prior by which attributes explain half of them."""
    from scipy.sparse.linalg import LinearOperator, lsqr

    operator = LinearOperator(design.shape, design.times, rmatvec=design.transposed_times, dtype=float)
    damping = np.sqrt(design.squared_times(np.ones(design.shape[1])).mean())
    return np.asarray(lsqr(operator, values, damping, atol=1e-4, btol=1e-4, iter_lim=100)[0])


def prior_variance(squares: float, reliabilities: float) -> float:
    """MacKay's update of a prior variance. One small imaginary value keeps it from vanishing."""
    return float((squares + 0.1) / (reliabilities + 1))


def intercept_variance(intercepts: Reals, reliabilities: Reals) -> float:
    """The prior variance that these intercepts call for."""
    return prior_variance(np.square(intercepts).sum(), reliabilities.sum())


def intercept_precisions(summary: LogSummary, ridge: float, *, item_attributes: bool) -> Floats:
    """(rows,) the prior precision of the options' intercepts, and 0 for the other rows.

    Where attributes explain the items' intercepts, what is left says nothing of how far off no purchase is.
    """
    precisions = np.zeros(summary.row_count)
    precisions[summary.option_rows] = min(ridge, FEATURE_PRECISION) if item_attributes else ridge
    precisions[summary.item_rows] = ridge
    return precisions


def coefficient_precisions(summary: LogSummary) -> Floats:
    """(features,) the prior precision of their coefficients."""
    return np.repeat([FEATURE_PRECISION, _DERIVED_PRECISION], [summary.column_count, len(summary.derived)])


def decoupled(summary: LogSummary, steps: Reals, column: int) -> Preconditioner:
    """`diagonal(steps)`, except that a coefficient in `column` moves the intercepts with it.

    Where prices differ more between items than within them, the two trade off along a narrow valley. This
    takes the step that leaves each item's utility at its usual values as it was, which runs along the valley.
    """
    if not summary.feature_names:
        return diagonal(steps)
    usual = summary.usual_values
    lengthening = 1 / summary.variation_within_items.clip(_LEAST_VARIATION, 1)
    coefficient_steps = steps[summary.feature_rows, column] * lengthening

    def precondition(_: Reals, vector: Reals) -> Reals:
        result = steps * vector
        slopes = vector[summary.feature_rows, column] - vector[summary.option_rows, column] @ usual
        result[summary.feature_rows, column] = coefficient_steps * slopes
        result[summary.option_rows, column] -= usual @ (coefficient_steps * slopes)
        return result

    return precondition
