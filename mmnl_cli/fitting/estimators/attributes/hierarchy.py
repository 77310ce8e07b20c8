"""Fitting the rows and their attributes' effects together.

The solver's *point* is the matrix of factors with each regression's effects B stacked below it. The kernel
sees the matrix alone. B enters only the penalty, which measures each row from Z B.

With h the loss's curvature in an entry and p the prior precision of its own part, a change of Z B moves the
entry by p / (h + p) of that change. This share is what it *follows*: all for an item that was never offered,
and nothing for a best seller. Eliminating the rows leaves B with the curvature Zᵀ diag(h × follows) Z, the
Schur complement, whose diagonal gives the effects' variances and their steps.

Without regressions, every method here gives back what it was given.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from mmnl_cli.arrays import Floats, Reals
from mmnl_cli.fitting.estimators.attributes.regression import Regression
from mmnl_cli.fitting.estimators.intercepts import Trend, prior_variance
from mmnl_cli.fitting.estimators.penalties import Penalty, ridge_penalty
from mmnl_cli.fitting.solvers import Preconditioner


@dataclass(frozen=True)
class _Side:
    """The items' regression or the types', at one curvature of the loss."""

    regression: Regression
    place: slice  # of its effects, in the point
    own_precision: Reals  # (ids, width)
    follows: Reals  # (ids, width)
    precision: Reals  # (terms, width) of the effects' prior
    variances: Reals  # (terms, width) of their posterior; 0 holds an effect still

    @cached_property
    def doubt(self) -> Reals:
        """(ids, width) the posterior variance of Z B."""
        return self.regression.design.squared_times(self.variances)

    @property
    def own_reliabilities(self) -> Reals:
        """(ids, width) how far each own part is set by the log, net of what the effects have used up."""
        unfollowed = 1 - self.follows
        return np.maximum(unfollowed - self.own_precision * unfollowed**2 * self.doubt, 0)


@dataclass(frozen=True)
class Hierarchy:
    """The regressions of a fit, ready for some steps of a solver."""

    row_count: int
    rank: int
    sides: Sequence[_Side]

    @classmethod
    def of(cls, regressions: Sequence[Regression], tau: Floats, precision: Reals, variances: Reals) -> Self:
        """Set the regressions up.

        Args:
            regressions: None, one or both.
            tau: (rank,) the prior variances of V's columns.
            precision: (rows, width) p, the prior precision of the rows' own parts.
            variances: (rows, width) 1 / (h + p), or 0 for an entry that is held still.
        """
        sides = []
        start = len(variances)
        for regression in regressions:
            own_precision = precision[regression.rows]
            follows = own_precision * variances[regression.rows]
            information = regression.design.squared_transposed_times(own_precision * (1 - follows))
            prior = regression.prior_precision(tau)
            free = follows.any(axis=0)
            place = slice(start, start + len(prior))
            sides.append(
                _Side(regression, place, own_precision, follows, prior, free / (information + prior))
            )
            start = place.stop
        return cls(len(variances), len(tau), sides)

    def frozen(self) -> Self:
        """With the effects held still."""
        return replace(self, sides=[replace(side, variances=0 * side.variances) for side in self.sides])

    def stacked(self, matrix: Reals) -> Reals:
        """The point of this matrix and the present effects."""
        if not self.sides:
            return matrix
        return np.vstack([matrix, *(side.regression.effects for side in self.sides)], dtype=matrix.dtype)

    def penalty(self, precision: Reals, doubt: Reals | float = 0, trend: Trend | None = None) -> Penalty:
        """The priors of the own parts and of the effects, with a ridge of `doubt` on the rows as a whole."""
        if not self.sides:
            return ridge_penalty(precision + doubt, trend, self.rank)
        has_item_attributes = any(side.regression.is_of_items for side in self.sides)
        on_own_parts = ridge_penalty(precision, None if has_item_attributes else trend, self.rank)

        def gradient(point: Reals) -> Reals:
            result = self._parts(point, trend)
            rows = result[: self.row_count]
            rows[:] = on_own_parts(rows)
            for side in self.sides:
                result[side.place] *= side.precision
                result[side.place] -= side.regression.design.transposed_times(rows[side.regression.rows])
            rows += doubt * point[: self.row_count]
            return result

        return gradient

    def _parts(self, point: Reals, trend: Trend | None) -> Reals:
        """What the priors shrink: the point with the rows' own parts, less any trend through attributes."""
        parts = point.copy()
        for side in self.sides:
            own = parts[side.regression.rows]
            effects = parts[side.place]
            own -= side.regression.design.times(effects)
            if trend is not None and side.regression.is_of_items:
                column = np.s_[:, self.rank]
                trend.remove_from_parts(
                    own[column], side.own_precision[column], effects[column], side.precision[column]
                )
        return parts

    def preconditioner(self, of_rows: Preconditioner, observations: float) -> Preconditioner:
        """The step in which the effects answer to the rows' gradients, and the rows follow them."""
        if not self.sides:
            return of_rows

        def precondition(point: Reals, vector: Reals) -> Reals:
            result = np.empty_like(vector)
            result[: self.row_count] = of_rows(point, vector[: self.row_count])
            for side in self.sides:
                rows = side.regression.rows
                design = side.regression.design
                gradient = vector[side.place] + design.transposed_times(side.follows * vector[rows])
                result[side.place] = side.variances * gradient * observations
                result[rows] += side.follows * design.times(result[side.place])
            return result

        return precondition

    def regressions_at(self, point: Reals) -> tuple[Regression, ...]:
        """The regressions with the point's effects."""
        return tuple(
            replace(side.regression, effects=point[side.place].copy(), variances=side.variances)
            for side in self.sides
        )

    def add_doubt(self, variances: Reals) -> None:
        """Add to the (rows, width) variances what each entry inherits from the effects that it follows."""
        for side in self.sides:
            variances[side.regression.rows] += side.follows**2 * side.doubt

    def learned(self, point: Reals, trend: Trend) -> tuple[Regression, ...]:
        """The regressions with the point's effects, and the priors that those and the own parts call for."""
        if not self.sides:
            return ()
        parts = self._parts(point, trend)
        regressions = []
        for side, regression in zip(self.sides, self.regressions_at(point), strict=True):
            # Each square is in units of its prior variance.
            squares = side.precision * parts[side.place] ** 2
            reliabilities = 1 - side.precision * side.variances
            if regression.is_of_items:
                taus = regression.group_variances(
                    regression.intercept_taus * squares[:, self.rank], reliabilities[:, self.rank]
                )
                regression = replace(regression, intercept_taus=taus)
            if self.rank:
                factors = np.s_[:, : self.rank]
                own_squares = (side.own_precision * parts[regression.rows] ** 2)[factors].sum(dtype=float)
                own_share = prior_variance(
                    regression.own_share * own_squares, side.own_reliabilities[factors].sum(dtype=float)
                )
                shares = regression.group_variances(
                    regression.shares * squares[factors].sum(axis=1), reliabilities[factors].sum(axis=1)
                )
                regression = regression.with_shares(own_share, shares)
            regressions.append(regression)
        return tuple(regressions)

    def intercept_tau(self, point: Reals, trend: Trend) -> float | None:
        """The prior variance that the items' own intercepts call for; None if items have no attributes."""
        for side in self.sides:
            if side.regression.is_of_items:
                shrunk = self._parts(point, trend)[trend.rows, self.rank].astype(float)
                return prior_variance(
                    float(shrunk @ shrunk), side.own_reliabilities[:, self.rank].sum(dtype=float)
                )
        return None
