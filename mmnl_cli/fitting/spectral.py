"""Spectral starts: the leading singular vectors of the choice residuals, −∇L.

Those are the directions in which new factors gain most. The (types, items) matrix of residuals is never
formed, since a pass over the log multiplies by it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mmnl_cli.arrays import Floats, Reals
from mmnl_cli.compiled.simd import padded
from mmnl_cli.fitting.likelihood.log_summary import LogSummary
from mmnl_cli.fitting.likelihood.passes import Likelihood
from mmnl_cli.fitting.priors import AttributeRegression, of_items, of_types
from mmnl_cli.model.attribute_effects import Design


class Svd(NamedTuple):
    """Leading singular vectors and values."""

    left: Floats  # (the types' coordinates, count)
    right: Floats  # (the other side's, count)
    values: Floats  # (count,)


class NewFactors(NamedTuple):
    """Further columns for a fit."""

    rows: Floats  # (rows, count)
    effects: list[Floats]  # (terms, count) for each regression


@dataclass(frozen=True)
class Scaling:
    """A linear map to the rows of one side, from a coordinate for each of them."""

    rows: slice
    scales: Reals  # (the side's rows, 1)

    def __len__(self) -> int:
        return len(self.scales)

    def to_rows(self, coordinates: Reals) -> Reals:
        """Apply the map."""
        return coordinates[: len(self.scales)] * self.scales

    def from_rows(self, rows: Reals) -> Reals:
        """Apply its transpose."""
        return rows * self.scales


@dataclass(frozen=True)
class _ScalingWithTerms(Scaling):
    """A scaling with a further coordinate for each term, which rows follow by their pooling factors."""

    design: Design
    pooling: Reals  # (ids, 1)
    term_scales: Reals  # (terms, 1)

    def __len__(self) -> int:
        return len(self.scales) + len(self.term_scales)

    def effects(self, coordinates: Reals) -> Reals:
        return coordinates[len(self.scales) :] * self.term_scales

    def to_rows(self, coordinates: Reals) -> Reals:
        rows = super().to_rows(coordinates)
        rows[: len(self.pooling)] += self.pooling * self.design.times(self.effects(coordinates))
        return rows

    def from_rows(self, rows: Reals) -> Reals:
        of_terms = self.design.transposed_times(self.pooling * rows[: len(self.pooling)])
        return np.vstack([super().from_rows(rows), of_terms * self.term_scales])


def new_factors(
    likelihood: Likelihood,
    matrix: Reals,
    count: int,
    *,
    seed: int,
    fold: int = 0,
    regressions: tuple[AttributeRegression, ...] = (),
) -> NewFactors:
    """Return `count` rough factors to add to `matrix`, of about the size that the residuals call for.

    Residuals are divided by their noise first, or the busiest types and items would be all that shows. With
    attributes they are also added up over each term's ids, of which each may be too rare to show anything.
    """
    summary = likelihood.summary
    types = _by_noise(summary, summary.type_rows, of_types(regressions))
    others = _by_noise(summary, summary.v_rows, of_items(regressions))
    svd = leading_residuals(likelihood, matrix, count, (types, others), iterations=2, seed=seed, fold=fold)
    sizes = np.sqrt(svd.values * summary.observations / 2)
    effects = []
    for regression in regressions:
        scaling, vectors = (others, svd.right) if regression.is_of_items else (types, svd.left)
        assert isinstance(scaling, _ScalingWithTerms)
        effects.append(scaling.effects(vectors) * sizes)
    return NewFactors(np.vstack([types.to_rows(svd.left), others.to_rows(svd.right)]) * sizes, effects)


def _by_noise(summary: LogSummary, rows: slice, regression: AttributeRegression | None) -> Scaling:
    """Scale each coordinate by about its posterior standard deviation."""
    information = summary.information[rows, None].astype(np.float32)
    prior = float(summary.information[summary.type_rows].mean()) / 10
    if regression is None:
        return Scaling(rows, 1 / np.sqrt(information + prior))
    design = regression.design
    ids = slice(design.shape[0])
    precision = np.full_like(information, prior)
    precision[ids] /= regression.residual_share
    pooling = (precision / (information + precision))[ids]
    of_terms = (
        design.squared_transposed_times(information[ids] * pooling) + prior / regression.shares[:, None]
    )
    term_scales = 1 / np.sqrt(of_terms, dtype=np.float32)
    return _ScalingWithTerms(rows, 1 / np.sqrt(information + precision), design, pooling, term_scales)


def leading_residuals(
    likelihood: Likelihood,
    matrix: Reals,
    count: int,
    scalings: Sequence[Scaling],
    *,
    iterations: int,
    seed: int,
    fold: int = 0,
    spare: int = 0,
) -> Svd:
    """Return a randomised SVD of −∇L at `matrix`, in the coordinates of U's scaling and of V's.

    This is subspace iteration (Halko, Martinsson and Tropp 2011). Each iteration is two passes, where
    SciPy's `svds` takes two for each vector. `spare` further vectors speed up the last ones' convergence.
    """
    summary = likelihood.summary
    types, others = scalings
    size = min(padded(count + spare), len(types.scales), len(others.scales))

    def times(vectors: Reals, source: Scaling, target: Scaling) -> Reals:
        block = np.zeros((summary.row_count, padded(size)), matrix.dtype)
        block[source.rows, :size] = source.to_rows(vectors)
        return target.from_rows(-likelihood.multiply(matrix, block, fold).rows[target.rows, :size])

    # Probes go to items by their counts, not their codes, so that the order of the log does not matter.
    right = np.random.default_rng(seed).normal(size=(len(others), size))
    by_counts = np.lexsort([summary.expected.astype(np.float32), summary.chosen.astype(np.float32)])
    probes_in_turn = right[: len(by_counts)].copy()
    right[by_counts] = probes_in_turn
    for _ in range(iterations):
        left = _orthonormal(times(right, others, types))
        product = times(left, types, others)
        right = _orthonormal(product)
    left_rotation, values, right_rotation = np.linalg.svd(product.T @ right)
    return Svd(
        left @ left_rotation[:, :count], right @ right_rotation[:count].T, values[:count].astype(float)
    )


def _orthonormal(vectors: Reals) -> Reals:
    """Return a basis of the columns, through their Gram matrix: far quicker than QR for tall matrices."""
    wide = vectors.astype(float)
    values, rotation = np.linalg.eigh(wide.T @ wide)
    lengths = np.sqrt(np.maximum(values, values[-1] * 1e-12 + 1e-200))
    return np.asarray(wide @ (rotation / lengths), dtype=vectors.dtype)
