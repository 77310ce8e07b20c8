"""The recipe for the true tastes and prices."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats

MEAN_PRICE_SENSITIVITY = -0.5
_PRICE_SENSITIVITY_SD = 0.15  # between types


@dataclass(frozen=True)
class Population:
    """Types and items with their true parameters."""

    type_factors: Floats  # (types, rank)
    item_factors: Floats  # (items, rank)
    price_factors: Floats  # (rank,) times a type's factors, they give its own part of the price sensitivity
    list_prices: Floats  # (items,)

    def type_ids(self) -> pl.Series:
        """Return the types' labels, such as t001."""
        return _labels("t", len(self.type_factors))

    def item_ids(self) -> pl.Series:
        """Return the items' labels, such as i001."""
        return _labels("i", len(self.item_factors))


def random_stream(seed: int, purpose: str) -> np.random.Generator:
    """Return a generator for this purpose alone, so that asking for one output never changes another."""
    return np.random.default_rng([seed, *purpose.encode()])


def draw_population(types: int, items: int, rank: int, seed: int) -> Population:
    """Draw utilities as the best low-rank approximation of a Gaussian matrix, centred, with unit variance.

    Its singular vectors are uniformly random frames, so the matrix itself is never needed.
    """
    random = random_stream(seed, "factors")
    type_frame = np.linalg.qr(random.normal(size=(types, rank))).Q
    gaussian = random.normal(size=(items, rank))
    item_frame = np.linalg.qr(gaussian - gaussian.mean(axis=0)).Q
    singular_values = top_singular_values(types, items - 1, rank, random)  # centring takes one dimension
    price_direction = random.normal(size=rank)
    return Population(
        type_factors=type_frame * np.sqrt(types),
        item_factors=item_frame * np.sqrt(items) * _unit(singular_values),
        price_factors=_unit(price_direction) * _PRICE_SENSITIVITY_SD,
        list_prices=random_stream(seed, "prices").uniform(2, 10, items).round(2),
    )


def top_singular_values(rows: int, columns: int, count: int, random: np.random.Generator) -> Floats:
    """Draw the largest singular values of a Gaussian matrix, (count,), in falling order.

    Householder reflections reduce such a matrix to a bidiagonal one, B, of independent χ variables
    (Dumitriu and Edelman's Laguerre model). The squares of the values are the eigenvalues of B Bᵀ.
    """
    if not count:
        return np.zeros(0)
    from scipy.linalg import eigvalsh_tridiagonal

    size = min(rows, columns)
    squared_diagonal = random.chisquare(max(rows, columns) - np.arange(size))
    squared_subdiagonal = random.chisquare(np.arange(size - 1, 0, -1))
    eigenvalues = eigvalsh_tridiagonal(
        squared_diagonal + np.append(0, squared_subdiagonal),
        np.sqrt(squared_diagonal[:-1] * squared_subdiagonal),
        select="i",
        select_range=(size - count, size - 1),
    )
    return np.asarray(np.sqrt(eigenvalues[::-1]))


def _labels(prefix: str, count: int) -> pl.Series:
    numbers = pl.int_range(1, count + 1, eager=True)
    return prefix + numbers.cast(pl.String).str.zfill(len(str(count)))


def _unit(vector: Floats) -> Floats:
    return vector / np.linalg.norm(vector) if len(vector) else vector
