"""Where each choice stands among its options, by their probabilities."""

from typing import NamedTuple

import numpy as np

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.compiled.jit import kernel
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
        above, tied = np.zeros((2, len(log)), np.int64)
        _count_rivals(log.offsets, forecast.offers, of_choices, above, tied)
        above += forecast.no_purchase > of_choices
        tied += forecast.no_purchase == of_choices  # the choice is tied with itself, so this is at least 1

        # The choice has each rank from above + 1 to above + tied with chance 1 / tied. Sum over those ranks.
        first = (1 - above).clip(0, tied)
        in_top_k = (self.top_k - above).clip(0, tied)
        harmonic_numbers = np.append(0, np.cumsum(1 / np.arange(1, log.sizes.max() + 2)))
        reciprocals = harmonic_numbers[above + tied] - harmonic_numbers[above]
        self._sums += np.array([first, in_top_k, reciprocals]) @ (weights / tied)

    def means(self, observations: float) -> RankScores:
        """The scores, given the total weight that was added."""
        return RankScores(*(self._sums / observations).tolist())


@kernel
def _count_rivals(
    offsets: Integers, of_offers: Floats, of_choices: Floats, above: Integers, tied: Integers
) -> None:
    """Count each row's offers that are likelier than its choice, and those that are just as likely."""
    for row in range(len(of_choices)):
        for value in of_offers[offsets[row] : offsets[row + 1]]:
            above[row] += value > of_choices[row]
            tied[row] += value == of_choices[row]
