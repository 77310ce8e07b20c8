"""The assortment problem under a mixture of logits, which is NP-hard (Rusmevichientong et al., 2014)."""

from dataclasses import dataclass

import numpy as np

from mmnl_cli.arrays import Flags, Floats
from mmnl_cli.decisions.search.limits import Limits


@dataclass(frozen=True)
class Mixture:
    """Types that have to share one assortment."""

    shares: Floats  # (types,) summing to 1
    utilities: Floats  # (items, types) with no purchase at 0
    revenues: Floats  # (items, types)
    limits: Limits

    def revenue(self, offered: Flags) -> float:
        """The expected revenue of a visit to the (items,) set, for a search to compare sets by."""
        utilities = self.utilities[offered]
        probabilities = np.exp(utilities - np.logaddexp.reduce(utilities, axis=0, initial=0))
        return float((probabilities * self.revenues[offered]).sum(axis=0) @ self.shares)
