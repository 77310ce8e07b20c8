"""Whether a log holds enough to tell the items apart, and the types."""

import math
from dataclasses import dataclass

import numpy as np

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.messages import counted

_USEFUL_ERROR = 0.5  # in utility; tastes with a standard deviation of 1 are then told more than guessed
_STRONG_TASTES = 3.0  # a standard deviation of utilities at which most choices are a foregone conclusion


@dataclass(frozen=True)
class Sufficiency:
    """Rough guides, from the Fisher information Σ p (1 − p) that each type's offers hold."""

    information: Floats  # (types,)
    purchases: Floats  # (types,)
    items: int

    @property
    def supported_rank(self) -> int | None:
        """The highest rank at which ordinary tastes can be estimated usefully.

        It is 0 only if not even strong tastes could be detected, and None where only a fit can tell.
        """
        if rank := self._estimable_rank():
            return rank
        return None if self._detectable() else 0

    def finding(self) -> str:
        """Say in words what the log can support."""
        total = self.information.sum()
        if not total:
            return "Nothing can be learned: no observation has a purchase made among alternatives."
        if not _can_estimate(self.items, total) and self.supported_rank is None:
            return "There is too little data to rank the items well. Only very strong tastes would show."
        if not _can_estimate(self.items, total):
            return "There is too little data even to rank the items for everybody. Expect mostly guesses."
        if len(self.information) == 1:
            return "There is enough data to rank the items. With one type, there is nothing to personalise."
        rank = self.supported_rank
        if rank:
            return (
                f"There is enough data to personalise: by a rough rule, for up to {counted(rank, 'factor')} "
                "of taste. `mmnl fit` tells whether types differ."
            )
        if rank is None:
            return (
                "There is enough data to rank the items for everybody, and to personalise if types differ "
                "strongly. `mmnl fit` tells whether they do."
            )
        return (
            "There is enough data to rank the items for everybody, but too little of each type to "
            "personalise. Collect more, or merge types into segments."
        )

    def _estimable_rank(self) -> int:
        """The highest rank r that the k busiest types can estimate, for some k above r.

        A matrix of k types and that rank has r (k + items − r) unknowns.
        """
        busiest_first = np.sort(self.information)[::-1]
        types = np.arange(1, len(busiest_first) + 1)  # each k

        def is_estimable(rank: int) -> bool:
            # Any r types can have a factor each, so only the others show what the factors are. The r busiest
            # therefore count for no more than the next.
            information = np.minimum(busiest_first, busiest_first[rank]).cumsum()
            unknowns = rank * (types + self.items - rank)
            return _can_estimate(unknowns[rank:], information[rank:])

        full_rank = min(len(busiest_first), self.items)
        rank = 0
        while rank + 1 < full_rank and is_estimable(rank + 1):
            rank += 1
        return rank

    def _detectable(self) -> bool:
        """Whether one factor of strong tastes would stand out from the noise.

        This is the threshold of Baik, Ben Arous and Péché (2005) for a spiked covariance matrix.
        """
        if min(len(self.information), self.items) < 2:
            return False
        # A taste shows only in what two purchases of one type share, so a purchase is not paired with itself.
        distinct_pairs = 1 - 1 / np.maximum(self.purchases, 1)
        signals = self.information**2 * distinct_pairs
        # The busiest type is left out, since its own tastes could pass for everybody's.
        signal = np.sort(signals)[:-1].sum()
        return bool(_STRONG_TASTES**2 * math.sqrt(signal / self.items) > 1)


def _can_estimate(unknowns: int | Integers, information: float | Floats) -> bool:
    """Whether an ideal estimator's error, √(unknowns / information), is useful in any of the cases."""
    return bool(np.any(unknowns <= information * _USEFUL_ERROR**2))
