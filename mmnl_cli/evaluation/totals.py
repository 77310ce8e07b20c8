"""Running sums over the batches of a log, whose vocabularies grow as it is read."""

import numpy as np

from mmnl_cli.arrays import Codes, Floats, Integers


class Totals:
    """A sum for each code, up to the highest that has been added to."""

    def __init__(self) -> None:
        self.sums: Floats = np.zeros(0)

    def add(self, codes: Codes | Integers, values: Floats) -> None:
        """Add each value to the sum of the code beside it."""
        sums = np.bincount(codes, values, len(self.sums)).astype(np.float64)
        sums[: len(self.sums)] += self.sums
        self.sums = sums
