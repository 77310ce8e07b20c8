"""Comparing fits on the rows that each did not see."""

import math

import numpy as np

from mmnl_cli.fitting.kernel import LOSS, WEIGHT, Reals
from mmnl_cli.fitting.shards import Likelihood
from mmnl_cli.model import Floats

_ENOUGH_CLUSTERS = 8  # to trust a standard error


class Validation:
    """Held-out losses come as one number for each fold of each segment, and these are the clusters."""

    def __init__(self, likelihood: Likelihood, any_matrix: Reals) -> None:
        self._likelihood = likelihood
        self.views = range(1, likelihood.folds.held + 1)
        self._weights = self._held_out([any_matrix] * len(self.views), WEIGHT)

    def losses(self, matrices: list[Reals]) -> Floats:
        """The held-out losses of one fit for each view."""
        return self._held_out(matrices, LOSS)

    def mean(self, losses: Floats) -> tuple[float, float]:
        """The mean for an observation, and its standard error."""
        total, clusters = float(self._weights.sum()), np.count_nonzero(self._weights)
        if not total:
            return 0.0, 0.0
        mean = float(losses.sum()) / total
        spread = np.square(losses - mean * self._weights).sum() * clusters / max(clusters - 1, 1)
        return mean, math.sqrt(spread) / total

    def clearly_lower(self, losses: Floats, than: Floats) -> bool:
        """Whether the first losses are the lower by more than a standard error."""
        gain, error = self.mean(than - losses)
        return gain > 1e-6 + (error if np.count_nonzero(self._weights) >= _ENOUGH_CLUSTERS else 0)

    def _held_out(self, matrices: list[Reals], column: int) -> Floats:
        """The total over all rows, less that over the view's own."""

        def totals(matrix: Reals, view: int) -> Floats:
            return self._likelihood.gradient(matrix, view).segment_totals[:, column]

        return np.concatenate(
            [totals(x, 0) - totals(x, view) for x, view in zip(matrices, self.views, strict=True)]
        )
