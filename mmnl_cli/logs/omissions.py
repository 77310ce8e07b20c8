"""Observations that are sound in themselves, but that a review of the whole log has ruled out."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from mmnl_cli.arrays import Flags, Integers
from mmnl_cli.logs.choice_log import NO_PURCHASE, ChoiceLog


@dataclass(frozen=True)
class Omissions:
    """What a reading leaves out. It is false if that is nothing."""

    # For a file's number, its rows that repeat an earlier file's, counted from 0.
    repeats: Mapping[int, Integers] = field(default_factory=dict)
    # For a feature's number, the least and the greatest value that an offer can have.
    bounds: Mapping[int, tuple[float, float]] = field(default_factory=dict)
    blanks: bool = False  # whether observations without a purchase are left out
    second_reading: bool = False  # whether an earlier reading has already written out the bad rows

    def __bool__(self) -> bool:
        return bool(self.repeats or self.bounds or self.blanks)

    def kept(self, log: ChoiceLog, file: int, rows: Integers) -> Flags:
        """Mark the observations that remain. `rows`, (observations,), has each one's row in that file."""
        kept = ~np.isin(rows, self.repeats.get(file, ()))
        for feature, (low, high) in self.bounds.items():
            usual = (log.features[feature] >= low) & (log.features[feature] <= high)
            kept &= np.logical_and.reduceat(usual, log.offsets[:-1])
        if self.blanks:
            kept &= log.choices != NO_PURCHASE
        return kept
