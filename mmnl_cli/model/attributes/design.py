"""The centred matrix Z, with a row for each id and a column for each term."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from mmnl_cli.arrays import Flags, Floats, Integers, Reals

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True)
class Centring:
    """The terms whose means are taken off in certain rows. In the other rows they are unknown, and so 0."""

    rows: Flags  # (ids,)
    terms: Integers


class _Product:
    """A matrix that is kept as the product of two sparse ones."""

    def __init__(self, left: "csr_array", right: "csr_array") -> None:
        self._exact = (left, right)
        self._factors: dict[tuple[np.dtype, bool], tuple[csr_array, csr_array]] = {}

    def times(self, matrix: Reals, *, transposed: bool = False) -> Reals:
        key = (matrix.dtype, transposed)
        if key not in self._factors:  # SciPy would convert and transpose them at every call
            left, right = (factor.astype(matrix.dtype, copy=False) for factor in self._exact)
            self._factors[key] = (right.T, left.T) if transposed else (left, right)
        left, right = self._factors[key]
        return np.asarray(left @ (right @ matrix))


@dataclass(frozen=True)
class Design:
    """Z = X − K M, where X has the ids' terms, K marks the rows of each `Centring`, and M has its means.

    Centring would fill Z, so it is kept as [X K] times [I; −M]. The products take a float32 or float64 matrix
    or vector, and give the same.
    """

    shape: tuple[int, int]  # ids, terms
    _plain: _Product
    _squared: _Product

    @classmethod
    def of(
        cls, entries: tuple[Floats, Integers, Integers], count: int, means: Floats, parts: Sequence[Centring]
    ) -> Self:
        """The design of `count` ids, from the values, rows and columns of X and the (terms,) means."""
        from scipy.sparse import csr_array, eye_array, hstack, vstack

        values, rows, terms = entries
        shape = (count, len(means))
        centred = np.zeros((len(parts), count), bool)
        members = np.zeros((len(parts), len(means)))
        for number, part in enumerate(parts):
            centred[number] = part.rows
            members[number, part.terms] = 1
        known = csr_array(centred.T).astype(float)

        def product(of_entries: Floats, of_means: Floats) -> _Product:
            sparse = csr_array((of_entries, (rows.astype(np.int32), terms.astype(np.int32))), shape=shape)
            left = hstack([sparse, known], format="csr")
            right = vstack([eye_array(len(means)), csr_array(members * of_means)], format="csr")
            return _Product(left, right)

        # (x − m)² = x (x − 2 m) + m²
        return cls(shape, product(values, -means), product(values * (values - 2 * means[terms]), means**2))

    def times(self, of_terms: Reals) -> Reals:
        """Z B: from (terms, k) to (ids, k)."""
        return self._plain.times(of_terms)

    def transposed_times(self, of_ids: Reals) -> Reals:
        """Zᵀ G: from (ids, k) to (terms, k)."""
        return self._plain.times(of_ids, transposed=True)

    def squared_times(self, of_terms: Reals) -> Reals:
        """(Z ∘ Z) B, where ∘ multiplies element by element."""
        return self._squared.times(of_terms)

    def squared_transposed_times(self, of_ids: Reals) -> Reals:
        """(Z ∘ Z)ᵀ G."""
        return self._squared.times(of_ids, transposed=True)
