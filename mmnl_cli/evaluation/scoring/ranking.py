"""Where each choice stands among its options, by their probabilities."""

from typing import NamedTuple

import numpy as np

from mmnl_cli.arrays import Floats
from mmnl_cli.logs.choice_log import ChoiceLog
from mmnl_cli.model.probabilities import LogProbabilities


class RankScores(NamedTuple):
    """Means over the observations."""

    accuracy: float
    hit_rate: float
    reciprocal_rank: float


class Ranking:
    """Running sums of the `RankScores`. Ties count as if broken at random."""

    def __init__(self, top_k: int) -> None:
        self.top_k = top_k
        self._sums = np.zeros(len(RankScores._fields))

    def add(self, log: ChoiceLog, weights: Floats, forecast: LogProbabilities, of_choices: Floats) -> None:
        """Take in a batch, with each observation's weight and the log probability of its choice."""
        of_choices_by_offer = of_choices.repeat(log.sizes)
        starts = log.offsets[:-1]
        above = np.add.reduceat(forecast.offers > of_choices_by_offer, starts, dtype=np.int64)
        above += forecast.no_purchase > of_choices
        tied = np.add.reduceat(forecast.offers == of_choices_by_offer, starts, dtype=np.int64)
        tied += forecast.no_purchase == of_choices  # the choice is tied with itself, so this is at least 1

        # The choice has each rank from above + 1 to above + tied with chance 1 / tied. Sum over those ranks.
        first = (1 - above).clip(0, tied)
        in_top_k = (self.top_k - above).clip(0, tied)
        harmonic_numbers = np.append(0, np.cumsum(1 / np.arange(1, log.sizes.max() + 2)))
        reciprocals = harmonic_numbers[above + tied] - harmonic_numbers[above]
        self._sums += np.array([first, in_top_k, reciprocals]) @ (weights / tied)

    def means(self, observations: float) -> RankScores:
        """Return the scores, given the total weight that was added."""
        return RankScores(*(self._sums / observations).tolist())
