"""Underdamped Langevin dynamics, in the BAOAB scheme (Leimkuhler and Matthews 2013).

The scheme is exact for a normal posterior. With short steps it is close enough for a logit's to reject none.
"""

import numpy as np
import polars as pl

from mmnl_cli.arrays import Reals

_FRICTION = 0.5


class Momentum:
    """The momentum of parameters with a row for each id, in units in which it is standard normal."""

    def __init__(self, ids: pl.Series, columns: int, random: np.random.Generator) -> None:
        self._shape = len(ids), columns
        self._random = random
        # Noise is dealt out in the order of the ids, so that the order of the log does not matter.
        self._places = ids.rank("ordinal").to_numpy().astype(np.int64) - 1
        self.values = self.noise()

    def noise(self) -> Reals:
        """A new draw."""
        return self._random.standard_normal(self._shape, np.float32)[self._places]


class Motion:
    """The dynamics for given masses."""

    def __init__(self, masses: Reals, duration: Reals | float, axes: Reals) -> None:
        """Each of the (ids, columns) masses holds along one of the orthonormal (columns, columns) axes.

        A step's `duration` is for all ids, or (ids, 1).
        """
        self._lengths = duration / np.sqrt(masses)
        self._axes = axes
        self._persistence = np.exp(-_FRICTION * duration, dtype=np.float32)
        self._renewal = np.sqrt(1 - self._persistence**2)

    def step(self, gradient: Reals, momentum: Momentum) -> Reals:
        """Update the momentum by the gradient of minus the log posterior, and return the parameters' move."""
        kicked = momentum.values - self._scaled(gradient)
        momentum.values = self._persistence * kicked + self._renewal * momentum.noise()
        return self._scaled(kicked + momentum.values) / 2

    def _scaled(self, vectors: Reals) -> Reals:
        return (vectors @ self._axes * self._lengths) @ self._axes.T
