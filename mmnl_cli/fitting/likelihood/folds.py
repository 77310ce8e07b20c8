"""Cross-validation: which observations are held out, to choose how hard to shrink.

A *fold* is a part of the log that a fit leaves out, and is then scored on. Folds are numbered from 1, and
fold 0 leaves out nothing. With times, the folds are the latest observations; otherwise they are drawn at
random.

The draw is a hash of what was observed, never of ids or positions. So another order of rows or other ids give
the same folds, and a count of 3 is divided exactly as three rows would be.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mmnl_cli.arrays import Codes, Flags, Floats, Hashes
from mmnl_cli.compiled.hashing import mix
from mmnl_cli.compiled.jit import kernel
from mmnl_cli.fitting.likelihood.log_summary import LogSummary

_ENOUGH_HELD_OUT = 10_000  # observations
_MOST_UNITS = 256  # a choice with a higher count is divided in this many equal parts

_PERIOD = 0.2  # of the log, in each fold
_MOST_PERIODS = 2
_LEAST_RETURNING = 0.25  # of the latest observations, by types that were seen before

_FEW_REPEATS = 8  # visits of one type to one choice set, up to which they may stay in one fold


class DistinctChoices(NamedTuple):
    """The distinct observations of a shard, in order of type and choice set. Each array is (choices,)."""

    types: Codes
    starts_row: Flags  # whether it is the first of its type and choice set
    assortments: Hashes  # of the items offered, without their features
    contents: Hashes  # of the choice set and the choice, without their ids
    weights: Floats
    visits: Floats  # how many separate choices that weight stands for


@dataclass(frozen=True)
class RandomFolds:
    """The log is divided at random into `parts`, of which the first `held` are used as folds."""

    parts: int = 1
    held: int = 0
    seed: int = 0

    def scored_within(self, fold: int) -> int:
        """Return the fold k such that a fit without `fold` is scored on the rest of the log without k."""
        return 0

    def weights_without(self, choices: DistinctChoices) -> Floats:
        """Return (1 + held, choices): the weights that remain without each fold."""
        if not self.held:
            return choices.weights[None]
        units = np.ceil(np.minimum(choices.visits, _MOST_UNITS) - 1e-9).clip(min=1).astype(np.uint64)
        type_hashes = self._type_hashes(choices.types, choices.contents * units)
        together = _stays_with_row(choices)
        row_hashes = np.add.reduceat(choices.contents * units, np.flatnonzero(choices.starts_row))
        contents = np.where(together, row_hashes[choices.starts_row.cumsum() - 1], choices.contents)
        remaining = np.tile(choices.weights, (1 + self.held, 1))
        _hold_out(type_hashes, contents, np.where(together, np.uint64(1), units), self.parts, remaining)
        return remaining

    def _type_hashes(self, types: Codes, contents: Hashes) -> Hashes:
        """Return for each choice a hash of all that its type did, and of the seed."""
        starts = np.flatnonzero(np.diff(types, prepend=-1))
        hashes = np.add.reduceat(contents, starts)
        # Types that did the very same are told apart by counting them, or they would be held out together.
        order = np.argsort(hashes, kind="stable")
        earlier_equals = np.arange(len(order)) - np.searchsorted(hashes[order], hashes[order])
        salt = np.uint64((self.seed << 32) % 2**64)  # in the high bits, clear of that count
        hashes[order] += earlier_equals.astype(np.uint64) + salt
        return np.repeat(hashes, np.diff(starts, append=len(types)))


@dataclass(frozen=True)
class TimeFolds:
    """Rolling-origin validation: fit k has all before `cuts[k - 1]`, and is scored on the next period."""

    cuts: tuple[float, ...]  # falling

    @property
    def held(self) -> int:
        """The number of folds."""
        return len(self.cuts)

    def scored_within(self, fold: int) -> int:
        """Return the fold k such that a fit without `fold` is scored on the rest of the log without k."""
        return fold - 1

    def weights_without(self, times: Floats, weights: Floats) -> Floats:
        """Return (1 + held, observations): the weights that remain without each fold."""
        return weights * (times < np.array([np.inf, *self.cuts])[:, None])


Folds = RandomFolds | TimeFolds
NO_FOLDS = RandomFolds()


def folds_for(summary: LogSummary, seed: int) -> Folds:
    """Choose the latest periods where times allow, or else five random folds, down to one tenth if large."""
    if cuts := _latest_periods(summary):
        return TimeFolds(cuts)
    parts = 10 if summary.observations >= 10 * _ENOUGH_HELD_OUT else 5
    return RandomFolds(parts, _folds_needed(summary.observations / parts, parts), seed)


def weight_of_one_choice(choices: DistinctChoices) -> Floats:
    """Return how much of each choice's weight rises and falls with one independent decision."""
    weights = choices.weights
    return np.where(_stays_with_row(choices), weights, weights / np.maximum(choices.visits, 1))


def _folds_needed(observations_in_each: float, most: int) -> int:
    return int(np.clip(round(_ENOUGH_HELD_OUT / observations_in_each), 1, most))


def _latest_periods(summary: LogSummary) -> tuple[float, ...]:
    """Return the starts of the last periods, latest first; none if the times cannot test a forecast."""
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

    # In a survey each person comes once, so that the latest rows are all by new types.
    types = summary.counts.types
    newcomers = types.observations[types.first_seen >= timeline.moments[cuts[0]]].sum() / summary.observations
    returning = 1 - newcomers / from_then_on[cuts[0]]
    return tuple(timeline.moments[cuts].tolist()) if returning >= _LEAST_RETURNING else ()


def _stays_with_row(choices: DistinctChoices) -> Flags:
    """Return whether each choice goes to the same fold as the others of its type and choice set.

    Repeats of one choice may be copies of it, or units bought together, and would then be trained on and
    scored alike. Keeping them together costs nothing while the type has other assortments to learn from.
    Where it always meets the same one, its repeats are how its loyalty shows.
    """
    new_type = np.diff(choices.types, prepend=-1) != 0
    starts = np.flatnonzero(new_type)
    types = new_type.cumsum() - 1
    least = np.minimum.reduceat(choices.assortments, starts)[types]
    greatest = np.maximum.reduceat(choices.assortments, starts)[types]
    is_between = (choices.assortments != least) & (choices.assortments != greatest)
    has_three_assortments = np.logical_or.reduceat(is_between, starts)
    rows = choices.starts_row.cumsum() - 1
    return has_three_assortments[types] & (np.bincount(rows, choices.visits)[rows] <= _FEW_REPEATS)


@kernel
def _hold_out(type_hashes: Hashes, contents: Hashes, units: Hashes, parts: int, remaining: Floats) -> None:
    """Take from each fold's row of weights the share of a choice's units that fall in that fold."""
    for choice in range(len(units)):
        key = mix(type_hashes[choice]) ^ contents[choice]
        for fold in range(1, len(remaining)):
            kept = 0
            for unit in range(units[choice]):
                kept += mix(key + unit) % np.uint64(parts) != fold - 1
            remaining[fold, choice] *= kept / units[choice]
