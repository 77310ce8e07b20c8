"""Assortments and their limits as flat arrays, in named tuples because kernels can take those."""

from typing import NamedTuple

import numpy as np

from mmnl_cli.arrays import Flags, Floats, Integers


class Offers(NamedTuple):
    """A list of offers for each of several types: row i has those from offsets[i] to offsets[i + 1]."""

    offsets: Integers
    items: Integers
    revenues: Floats
    utilities: Floats

    @property
    def sizes(self) -> Integers:
        return np.diff(self.offsets)

    @property
    def rows(self) -> Integers:
        """The row of each offer."""
        return np.repeat(np.arange(len(self.offsets) - 1), self.sizes)

    def sums(self, values: Floats) -> Floats:
        """Each row's total of a value for each offer."""
        return np.bincount(self.rows, values, len(self.offsets) - 1).astype(np.float64)


class Limits(NamedTuple):
    """The rules, for items numbered as in the catalogue."""

    min_size: int
    max_size: int
    included: Flags  # (items,)
    categories: Integers  # (items,), into caps
    caps: Integers  # (categories,); the first is max_size, for all the items under no cap
