"""When a log's observations were made."""

import math
from typing import Self

import numpy as np

from mmnl_cli.arrays import Floats

_MOST_MOMENTS = 20_000


class Timeline:
    """The weight observed at each moment. Many moments are rounded down, to a step of a power of 2."""

    def __init__(self) -> None:
        self.moments = np.zeros(0)  # rising
        self.weights = np.zeros(0)
        self.first = math.inf
        self.last = -math.inf
        self._step = 0.0

    def add(self, times: Floats, weights: Floats) -> None:
        """Take in observations. Those whose time is unknown are passed over."""
        known = np.isfinite(times)
        self.first = min(self.first, times[known].min(initial=math.inf))
        self.last = max(self.last, times[known].max(initial=-math.inf))
        self._regroup(np.append(self.moments, times[known]), np.append(self.weights, weights[known]))
        while len(self.moments) > _MOST_MOMENTS:
            finest = 2.0 ** math.floor(math.log2((self.last - self.first) / _MOST_MOMENTS))
            self._step = max(2 * self._step, finest)
            self._regroup(self.moments, self.weights)

    def absorb(self, other: Self) -> None:
        """Take in the timeline of another part of the log."""
        self._step = max(self._step, other._step)
        first = min(self.first, other.first)
        last = max(self.last, other.last)
        self.add(other.moments, other.weights)
        self.first = first
        self.last = last

    def _regroup(self, times: Floats, weights: Floats) -> None:
        rounded = np.floor(times / self._step) * self._step if self._step else times
        self.moments, groups = np.unique(rounded, return_inverse=True)
        self.weights = np.bincount(groups, weights, len(self.moments)).astype(float)
