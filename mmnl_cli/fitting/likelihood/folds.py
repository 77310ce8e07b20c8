"""Which observations are held out, to choose how hard to shrink.

A *fold* is a part of the log that a fit leaves out, and is then scored on. Folds are numbered from 1, and
fold 0 leaves out nothing. With times, the folds are the latest observations; otherwise they are drawn at
random.

The draw is a hash of what was observed, never of labels or positions. So another row order or spelling of the
ids gives the same folds, and a count of 3 is dealt out exactly as three rows would be.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmnl_cli.arrays import Floats, Hashes
from mmnl_cli.compiled.hashing import mix
from mmnl_cli.compiled.jit import kernel
from mmnl_cli.fitting.likelihood.summary import LogSummary

_ENOUGH_HELD_OUT = 10_000  # observations
_MOST_UNITS = 256  # a heavier cell is dealt in this many equal parts

_PERIOD = 0.2  # of the log, in each fold
_MOST_PERIODS = 2
_LEAST_RETURNING = 0.25  # of the latest observations, by types that were seen before

_FEW_REPEATS = 8  # visits of one type to one assortment, up to which they may stay together


class Cells(NamedTuple):
    """The distinct observations of a shard, in order of type and assortment. Each array is (cells,)."""

    types: NDArray[np.int32]
    new_assortment: NDArray[np.bool_]  # whether the cell is the first of its type and assortment
    item_sets: Hashes  # of the assortment, without its features
    contents: Hashes
    weights: Floats
    visits: Floats  # how many separate choices that weight stands for


@dataclass(frozen=True)
class RandomFolds:
    """The log is dealt into `parts`, of which the first `held` are used as folds."""

    parts: int = 1
    held: int = 0
    seed: int = 0

    def scored_within(self, fold: int) -> int:
        """A fit without `fold` is scored on what it lacks of the log without this other fold."""
        return 0

    def deal(self, cells: Cells) -> Floats:
        """(1 + held, cells) the weights that remain without each fold."""
        if not self.held:
            return cells.weights[None]
        units = np.ceil(np.minimum(cells.visits, _MOST_UNITS) - 1e-9).clip(min=1).astype(np.uint64)
        histories = self._histories(cells.types, cells.contents * units)
        whole = _dealt_whole(cells)
        starts = np.flatnonzero(cells.new_assortment)
        assortment_hashes = np.add.reduceat(cells.contents * units, starts)
        assortments = cells.new_assortment.cumsum() - 1  # of each cell
        contents = np.where(whole, assortment_hashes[assortments], cells.contents)
        remaining = np.tile(cells.weights, (1 + self.held, 1))
        _deal(histories, contents, np.where(whole, np.uint64(1), units), self.parts, remaining)
        return remaining

    def _histories(self, types: NDArray[np.int32], contents: Hashes) -> Hashes:
        """For each cell, a hash of all that its type did."""
        starts = np.flatnonzero(np.diff(types, prepend=-1))
        histories = np.add.reduceat(contents, starts)
        # Types with the very same history are told apart by counting them, or they would leave together.
        order = np.argsort(histories, kind="stable")
        twins = np.arange(len(order)) - np.searchsorted(histories[order], histories[order])
        salt = np.uint64((self.seed << 32) % 2**64)  # in the high bits, clear of that count
        histories[order] += twins.astype(np.uint64) + salt
        return np.repeat(histories, np.diff(starts, append=len(types)))


@dataclass(frozen=True)
class TimeFolds:
    """Rolling-origin validation: fit k has all before `cuts[k - 1]`, and is scored on the next period."""

    cuts: tuple[float, ...]  # falling

    @property
    def held(self) -> int:
        """The number of folds."""
        return len(self.cuts)

    def scored_within(self, fold: int) -> int:
        """A fit without `fold` is scored on what it lacks of the log without this other fold."""
        return fold - 1

    def deal(self, times: Floats, weights: Floats) -> Floats:
        """(1 + held, observations) the weights that remain without each fold."""
        return weights * (times < np.array([np.inf, *self.cuts])[:, None])


Folds = RandomFolds | TimeFolds
NO_FOLDS = RandomFolds()


def folds_for(summary: LogSummary, seed: int) -> Folds:
    """The latest periods where times allow. Else full cross-validation, down to one tenth for a large log."""
    if cuts := _latest_periods(summary):
        return TimeFolds(cuts)
    parts = 10 if summary.observations >= 10 * _ENOUGH_HELD_OUT else 5
    return RandomFolds(parts, _folds_needed(summary.observations / parts, parts), seed)


def weight_of_one_choice(cells: Cells) -> Floats:
    """(cells,) how much of each cell's weight rises and falls with one independent choice."""
    return np.where(_dealt_whole(cells), cells.weights, cells.weights / np.maximum(cells.visits, 1))


def _folds_needed(observations_in_each: float, most: int) -> int:
    return int(np.clip(round(_ENOUGH_HELD_OUT / observations_in_each), 1, most))


def _latest_periods(summary: LogSummary) -> tuple[float, ...]:
    """Where each of the last periods starts, latest first; none if the times cannot test a forecast."""
    timeline = summary.counts.timeline
    if not summary.timed or timeline.weights.sum() < summary.observations / 2:
        return ()
    from_then_on = timeline.weights[::-1].cumsum()[::-1] / summary.observations
    usable = np.flatnonzero((from_then_on >= _PERIOD / 10) & (from_then_on <= (_MOST_PERIODS + 1) * _PERIOD))
    if not len(usable):
        return ()
    periods = np.arange(1, _folds_needed(_PERIOD * summary.observations, _MOST_PERIODS) + 1)
    nearest = np.abs(from_then_on[usable] - _PERIOD * periods[:, None]).argmin(axis=1)
    cuts = np.unique(usable[nearest])[::-1]

    # In a survey each person comes once, so that the latest rows are all by strangers.
    types = summary.counts.types
    newcomers = types.observations[types.first_seen >= timeline.moments[cuts[0]]].sum() / summary.observations
    returning = 1 - newcomers / from_then_on[cuts[0]]
    return tuple(timeline.moments[cuts].tolist()) if returning >= _LEAST_RETURNING else ()


def _dealt_whole(cells: Cells) -> NDArray[np.bool_]:
    """Whether each cell stays with the others of its type and assortment.

    Repeats of one choice may be copies of it, or units bought together, and would then be trained on and
    scored alike. Keeping them together costs nothing while the type has other sets of items to learn from.
    Where it always meets the same set, its repeats are how its loyalty shows.
    """
    new_type = np.diff(cells.types, prepend=-1) != 0
    starts = np.flatnonzero(new_type)
    type_numbers = new_type.cumsum() - 1
    first = np.minimum.reduceat(cells.item_sets, starts)[type_numbers]
    last = np.maximum.reduceat(cells.item_sets, starts)[type_numbers]
    has_three_sets = np.logical_or.reduceat((cells.item_sets != first) & (cells.item_sets != last), starts)
    assortment_numbers = cells.new_assortment.cumsum() - 1
    visits = np.bincount(assortment_numbers, cells.visits)
    return has_three_sets[type_numbers] & (visits[assortment_numbers] <= _FEW_REPEATS)


@kernel
def _deal(histories: Hashes, contents: Hashes, units: Hashes, parts: int, remaining: Floats) -> None:
    """Take from each fold's row of weights the share of a cell's units that fall in that fold."""
    for cell in range(len(units)):
        key = mix(histories[cell]) ^ contents[cell]
        for fold in range(1, len(remaining)):
            kept = 0
            for unit in range(units[cell]):
                kept += mix(key + unit) % np.uint64(parts) != fold - 1
            remaining[fold, cell] *= kept / units[cell]
