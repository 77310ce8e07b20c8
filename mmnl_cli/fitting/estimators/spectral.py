"""The leading singular vectors of the residuals: the directions in which new factors gain most."""

from typing import NamedTuple

import numpy as np

from mmnl_cli.arrays import Floats, Reals
from mmnl_cli.compiled.vectors import padded
from mmnl_cli.fitting.likelihood.passes import Likelihood


class Svd(NamedTuple):
    """Leading singular vectors and values."""

    vectors: Floats  # (rows, count): the left ones for the types, stacked on the right ones
    values: Floats  # (count,)


def new_factors(likelihood: Likelihood, matrix: Reals, count: int, *, seed: int, fold: int = 0) -> Floats:
    """(rows, count) rough factors to add to `matrix`, of about the size that the residuals call for.

    Residuals are divided by their noise first, or the busiest types and items would be all that shows.
    """
    summary = likelihood.summary
    scales = 1 / np.sqrt(summary.information + summary.information[summary.type_rows].mean() / 10)
    svd = leading_residuals(likelihood, matrix, count, scales=scales, iterations=2, seed=seed, fold=fold)
    return np.asarray(svd.vectors * scales[:, None] * np.sqrt(svd.values * summary.observations / 2))


def leading_residuals(
    likelihood: Likelihood,
    matrix: Reals,
    count: int,
    *,
    scales: Floats,
    iterations: int,
    seed: int,
    fold: int = 0,
    spare: int = 0,
) -> Svd:
    """A randomised SVD of −∇L at `matrix`, with each row and column of it multiplied by its scale.

    This is subspace iteration (Halko, Martinsson and Tropp 2011). Each iteration is two passes; `spare`
    further vectors speed up the convergence of the last ones.
    """
    summary = likelihood.summary
    types = summary.type_rows
    others = summary.v_rows
    size = min(padded(count + spare), types.stop, others.stop - others.start)
    scales = scales[:, None].astype(matrix.dtype)

    def times(vectors: Reals, source: slice, target: slice) -> Reals:
        block = np.zeros((summary.row_count, padded(size)), matrix.dtype)
        block[source, :size] = vectors * scales[source]
        return -likelihood.multiply(matrix, block, fold).rows[target, :size] * scales[target]

    # Probes go to items by their counts, not their codes, so that the order of the log does not matter.
    right = np.random.default_rng(seed).normal(size=(others.stop - others.start, size))
    by_counts = np.lexsort([summary.expected.astype(np.float32), summary.chosen.astype(np.float32)])
    probes_in_turn = right[: len(by_counts)].copy()
    right[by_counts] = probes_in_turn
    for _ in range(iterations):
        left = _orthonormal(times(right, others, types))
        product = times(left, types, others)
        right = _orthonormal(product)
    left_rotation, values, right_rotation = np.linalg.svd(product.T @ right)
    vectors = np.vstack([left @ left_rotation[:, :count], right @ right_rotation[:count].T])
    return Svd(vectors, values[:count].astype(float))


def _orthonormal(vectors: Reals) -> Reals:
    """A basis of the columns, through their Gram matrix: far quicker than QR for tall matrices."""
    wide = vectors.astype(float)
    values, rotation = np.linalg.eigh(wide.T @ wide)
    lengths = np.sqrt(np.maximum(values, values[-1] * 1e-12 + 1e-200))
    return np.asarray(wide @ (rotation / lengths), dtype=vectors.dtype)
