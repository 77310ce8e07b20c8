"""The leading singular vectors of the residuals: the directions in which new factors gain most."""

import numpy as np

from mmnl_cli.arrays import Floats, Reals
from mmnl_cli.compiled.vectors import padded
from mmnl_cli.fitting.likelihood.passes import Likelihood


def new_factors(likelihood: Likelihood, matrix: Reals, count: int, *, seed: int, view: int = 0) -> Floats:
    """(rows, count) rough factors to add to `matrix`, of about the size that the residuals call for.

    Residuals are divided by their noise first, or the busiest types and items would be all that shows.
    """
    census = likelihood.census
    scales = 1 / np.sqrt(census.information + census.information[census.types].mean() / 10)
    vectors, values = leading_residuals(
        likelihood, matrix, count, scales=scales, rounds=2, seed=seed, view=view
    )
    return np.asarray(vectors * scales[:, None] * np.sqrt(values * census.observations / 2))


def leading_residuals(
    likelihood: Likelihood,
    matrix: Reals,
    count: int,
    *,
    scales: Floats,
    rounds: int,
    seed: int,
    view: int = 0,
    spare: int = 0,
) -> tuple[Floats, Floats]:
    """A randomised SVD of −∇L at `matrix`, with each row and column of it multiplied by its scale.

    Returns the (rows, count) left and right vectors stacked as factors are, and the singular values. Each
    round is two passes; `spare` further vectors speed up the convergence of the last ones.
    """
    census = likelihood.census
    types, others = census.types, census.others
    size = min(padded(count + spare), types.stop, others.stop - others.start)
    scales = scales[:, None].astype(matrix.dtype)

    def times(vectors: Reals, source: slice, target: slice) -> Reals:
        block = np.zeros((census.rows, padded(size)), matrix.dtype)
        block[source, :size] = vectors * scales[source]
        return -likelihood.multiply(matrix, block, view).rows[target, :size] * scales[target]

    # Probes go to items by their counts, not their codes, so that the order of the log does not matter.
    right = np.random.default_rng(seed).normal(size=(others.stop - others.start, size))
    by_counts = np.lexsort([census.expected.astype(np.float32), census.chosen.astype(np.float32)])
    right[by_counts] = right[: len(by_counts)].copy()
    for _ in range(rounds):
        left = _orthonormal(times(right, others, types))
        product = times(left, types, others)
        right = _orthonormal(product)
    a, values, b = np.linalg.svd(product.T @ right)
    return np.vstack([left @ a[:, :count], right @ b[:count].T]), values[:count].astype(float)


def _orthonormal(vectors: Reals) -> Reals:
    """A basis of the columns, through their Gram matrix: far quicker than QR for tall matrices."""
    wide = vectors.astype(float)
    values, rotation = np.linalg.eigh(wide.T @ wide)
    lengths = np.sqrt(np.maximum(values, values[-1] * 1e-12 + 1e-200))
    return np.asarray(wide @ (rotation / lengths), dtype=vectors.dtype)
