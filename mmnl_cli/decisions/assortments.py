"""Lists of assortments as flat arrays, and what they are forecast to sell."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mmnl_cli.arrays import Flags, Floats, Integers


@dataclass(frozen=True)
class Assortments:
    """An assortment for each of several types: row t has `items[offsets[t]:offsets[t + 1]]`."""

    offsets: Integers  # (rows + 1,)
    items: Integers  # (offers,) numbered as in the catalogue

    @classmethod
    def repeated(cls, items: Integers, count: int) -> Self:
        """One assortment, `count` times over."""
        return cls(np.arange(count + 1) * len(items), np.tile(items, count))

    @classmethod
    def from_pairs(cls, rows: Integers, items: Integers, count: int) -> Self:
        """`count` assortments, given the row and the item of each offer. The rows must be sorted."""
        return cls(np.searchsorted(rows, np.arange(count + 1)), items)

    @property
    def sizes(self) -> Integers:
        """The (rows,) number of offers in each."""
        return np.diff(self.offsets)

    @property
    def rows(self) -> Integers:
        """The (offers,) row of each offer."""
        return np.repeat(np.arange(len(self.offsets) - 1), self.sizes)

    def filter(self, kept: Flags) -> Self:
        """The assortments with only the (offers,) that are marked."""
        return self.from_pairs(self.rows[kept], self.items[kept], len(self.sizes))

    def sums(self, values: Floats) -> Floats:
        """Each row's total of the (offers,) values."""
        return np.bincount(self.rows, values, len(self.offsets) - 1).astype(np.float64)


@dataclass(frozen=True)
class Sales:
    """The model's forecast for one visit to each of some assortments."""

    assortments: Assortments
    revenues: Floats  # (offers,) of a sale
    feature_values: Floats  # (features, offers)
    probabilities: Floats  # (offers,)
    expected_revenues: Floats  # (rows,) of each assortment

    @property
    def earnings(self) -> Floats:
        """The (offers,) revenue that each offer is expected to bring."""
        return self.probabilities * self.revenues
