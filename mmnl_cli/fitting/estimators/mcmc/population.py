"""The distribution of part-worths over types, and a Gibbs step for it.

Type i's part-worths are θ_i ~ N(mean + Γᵀ x_i, Σ), where x_i are its own attributes. Σ is a full matrix, with
the prior of Huang and Wand (2013): an inverse Wishart whose scale is learned, here one for each attribute.
The rows of Γ have the covariance Σ too, times a learned share for each of the types' attributes.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from mmnl_cli.arrays import Floats, Integers, Reals
from mmnl_cli.fitting.estimators.attributes.regression import Regression
from mmnl_cli.fitting.estimators.factors import gram

# Huang and Wand's ν. At 2, all correlations are equally likely.
# More pulls them gently towards 0, as noisy ones should be.
_DEGREES = 16
_LARGEST_SCALE = 50.0  # the prior mean of a scale, which only keeps it finite
_LEAST_SHARE = 1e-6


@dataclass(frozen=True)
class Population:
    """One draw of the distribution."""

    weights: Floats  # (types,) how many each stands for
    groups: Integers  # (part-worths,) alike for those of one attribute
    mean: Floats  # (part-worths,)
    precision: Floats  # (part-worths, part-worths) Σ⁻¹
    scales: Floats  # (part-worths,) the diagonal of the inverse Wishart's scale
    regression: Regression | None  # on the types' attributes. Its shares are in units of Σ.
    design: Floats  # (types, their terms) x, with no columns if there are none
    effects: Floats  # (their terms, part-worths) Γ

    @classmethod
    def around(
        cls, part_worths: Reals, weights: Floats, groups: Integers, regression: Regression | None
    ) -> Self:
        """A start that is wider than these (types, part-worths) estimates, which have been shrunk."""
        size = len(groups)
        design = np.zeros((len(weights), 0))
        if regression:
            design = regression.design.times(np.eye(len(regression.shares)))
        scales = np.full(size, float(_DEGREES))
        effects = np.zeros((design.shape[1], size))
        mean = np.average(part_worths, axis=0, weights=weights)
        covariance = 2 * gram(part_worths - mean, weights) / weights.sum() + np.eye(size) / 2
        return cls(weights, groups, mean, np.linalg.inv(covariance), scales, regression, design, effects)

    @cached_property
    def centres(self) -> Reals:
        """(types, part-worths) each type's prior mean."""
        return np.asarray(self.mean + self.design @ self.effects, np.float32)

    def drawn(self, part_worths: Reals, random: np.random.Generator) -> Self:
        """The next draw, given the types' (types, part-worths) θ."""
        return self._with_covariance(part_worths, random)._with_centres(part_worths, random)

    def _with_covariance(self, part_worths: Reals, random: np.random.Generator) -> Self:
        prior_degrees = _DEGREES + len(self.groups) - 1
        scatter = gram(part_worths - self.centres, self.weights) + np.diag(self.scales)
        if self.regression:
            scatter += gram(self.effects, 1 / self.regression.shares)
        precision = _wishart(prior_degrees + self.weights.sum() + len(self.effects), scatter, random)
        rates = np.bincount(self.groups, precision.diagonal()) + 1 / _LARGEST_SCALE
        scales = (prior_degrees * np.bincount(self.groups) + 1) / rates  # their conditional mean
        return replace(self, precision=precision, scales=scales[self.groups])

    def _with_centres(self, part_worths: Reals, random: np.random.Generator) -> Self:
        """A multivariate regression, whose first coefficient is the mean."""
        regressors = np.column_stack([np.ones(len(part_worths)), self.design])
        prior = np.append(0, 1 / self.regression.shares if self.regression else [])
        covariance = np.linalg.inv(gram(regressors, self.weights) + np.diag(prior))
        expected = covariance @ ((regressors.T * self.weights) @ part_worths)
        whitening = np.linalg.cholesky(self.precision)
        noise = np.linalg.solve(whitening.T, random.standard_normal(expected.shape).T).T
        coefficients = expected + np.linalg.cholesky(covariance) @ noise

        regression = self.regression
        if regression:
            size = len(self.groups)
            squares = np.square(expected[1:] @ whitening).sum(axis=1)
            reliabilities = size * (1 - prior * covariance.diagonal())[1:]
            shares = regression.group_variances(squares, reliabilities).clip(min=_LEAST_SHARE)
            regression = replace(regression, shares=shares)
        return replace(self, mean=coefficients[0], effects=coefficients[1:], regression=regression)


def _wishart(degrees: float, inverse_scale: Floats, random: np.random.Generator) -> Floats:
    """A draw, by Bartlett's decomposition. SciPy's takes longer to import than a whole chain takes to run."""
    size = len(inverse_scale)
    triangle = np.tril(random.standard_normal((size, size)), -1)
    triangle[np.diag_indices(size)] = np.sqrt(random.chisquare(degrees - np.arange(size)))
    root = np.linalg.solve(np.linalg.cholesky(inverse_scale).T, triangle)
    return root @ root.T
