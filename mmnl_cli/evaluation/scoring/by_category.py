"""A model's scores in each of its categories."""

from collections import defaultdict

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.evaluation.report_types import CategoryScores
from mmnl_cli.evaluation.reports import whole
from mmnl_cli.evaluation.totals import Totals


class ByCategory:
    """Running sums for each category, and last for the rows whose category is unknown."""

    def __init__(self, ids: pl.Series) -> None:
        self._ids = [*ids, None]
        self._observations = Totals()
        self._purchases = Totals()
        self._losses: dict[str, Totals] = defaultdict(Totals)

    def add(self, categories: Integers, weights: Floats, bought: Flags, **losses: Floats) -> None:
        """Take in a batch, with its observations' losses under the keys that they are reported by."""
        self._observations.add(categories, weights)
        self._purchases.add(categories, weights * bought)
        for key, values in losses.items():
            self._losses[key].add(categories, weights * values)

    def figures(self) -> list[CategoryScores]:
        """The categories that were scored, those with the most purchases first."""
        observations = self._observations.sums
        purchases = self._purchases.sums

        def scores(place: int) -> CategoryScores:
            means = {key: float(loss.sums[place] / observations[place]) for key, loss in self._losses.items()}
            figures = CategoryScores(
                category=self._ids[place],
                observations=whole(observations[place]),
                purchases=whole(purchases[place]),
                log_loss=means["log_loss"],
                log_loss_pooled=means["log_loss_pooled"],
            )
            if "log_loss_against" in means:
                figures["log_loss_against"] = means["log_loss_against"]
            return figures

        return [scores(place) for place in np.argsort(-purchases, kind="stable") if observations[place]]
