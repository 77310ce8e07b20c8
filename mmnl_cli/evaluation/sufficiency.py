"""Whether a log holds enough to tell the items apart, and the types."""

import math
from dataclasses import dataclass

import numpy as np

from mmnl_cli.arrays import Floats
from mmnl_cli.wording import counted

_USEFUL_ERROR = 0.5  # in utility; tastes that spread by 1 are then told more than guessed
_STRONG_TASTES = 3.0  # a spread of utilities at which most choices are a foregone conclusion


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
        """The same in words."""
        total = self.information.sum()
        if not total:
            return "Nothing can be learned: no observation has a purchase made among alternatives."
        if self.items > total * _USEFUL_ERROR**2:
            return "There is too little data even to rank the items for everybody. Expect mostly guesses."
        if len(self.information) == 1:
            return "There is enough data to rank the items. With one type, there is nothing to personalise."
        if rank := self.supported_rank:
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
        """The highest r at which √(r (k + items − r) / information) is small, for some k busiest types."""
        falling = np.sort(self.information)[::-1]
        types = np.arange(1, len(falling) + 1)

        def is_useful(rank: int) -> bool:
            # Any r types can have a factor each, so only the others show what the factors are.
            information = np.minimum(falling, falling[rank]).cumsum()
            unknowns = rank * (types + self.items - rank)
            return bool((unknowns <= information * _USEFUL_ERROR**2)[rank:].any())

        rank = 0
        while rank + 1 < min(len(falling), self.items) and is_useful(rank + 1):
            rank += 1
        return rank

    def _detectable(self) -> bool:
        """The threshold of Baik, Ben Arous and Péché (2005), counting only what a type's own rows share."""
        if min(len(self.information), self.items) < 2:
            return False
        repeated = 1 - 1 / np.maximum(self.purchases, 1)
        pairs = np.sort(self.information**2 * repeated)[:-1].sum()
        return bool(_STRONG_TASTES**2 * math.sqrt(pairs / self.items) > 1)
