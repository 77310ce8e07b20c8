"""Which observations are held out to choose the strength of shrinkage.

The draw is a hash of what was observed, never of labels or positions. So another row order or spelling of the
ids gives the same folds, and a row of weight 3 is dealt out exactly as three rows would be.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mmnl_cli.compiled.hashing import mix
from mmnl_cli.compiled.jit import kernel
from mmnl_cli.model import Floats

_ENOUGH_HELD_OUT = 10_000  # observations
_MOST_UNITS = 256  # a heavier observation is dealt in this many equal parts


@dataclass(frozen=True)
class Folds:
    """The log is dealt into `parts`, of which the first `held` are left out, one in each view."""

    parts: int = 1
    held: int = 0
    seed: int = 0

    @classmethod
    def suited_to(cls, observations: float, seed: int) -> "Folds":
        """Full cross-validation for a small log, down to a single tenth for a large one."""
        parts = 10 if observations >= 10 * _ENOUGH_HELD_OUT else 5
        return cls(parts, int(np.clip(round(parts * _ENOUGH_HELD_OUT / observations), 1, parts)), seed)

    def deal(self, types: NDArray[np.int32], contents: NDArray[np.uint64], weights: Floats) -> Floats:
        """The (views, observations) weights of distinct observations that are sorted by type."""
        if not self.held:
            return weights[None]
        starts = np.flatnonzero(np.diff(types, prepend=-1))
        units = np.ceil(np.minimum(weights, _MOST_UNITS) - 1e-9).clip(min=1).astype(np.uint64)
        histories = np.add.reduceat(contents * units, starts)
        # Types with the very same history are told apart by counting them, or they would leave together.
        order = np.argsort(histories, kind="stable")
        twins = np.arange(len(order)) - np.searchsorted(histories[order], histories[order])
        histories[order] += twins.astype(np.uint64) + np.uint64(self.seed << 32 & 2**64 - 1)
        views = np.tile(weights, (1 + self.held, 1))
        _deal(np.repeat(histories, np.diff(starts, append=len(types))), contents, units, self.parts, views)
        return views


@kernel
def _deal(
    histories: NDArray[np.uint64],
    contents: NDArray[np.uint64],
    units: NDArray[np.uint64],
    parts: int,
    views: Floats,
) -> None:
    for t in range(len(units)):
        key = mix(histories[t]) ^ contents[t]
        for view in range(1, len(views)):
            kept = 0
            for unit in range(units[t]):
                kept += mix(key + unit) % np.uint64(parts) != view - 1
            views[view, t] *= kept / units[t]
