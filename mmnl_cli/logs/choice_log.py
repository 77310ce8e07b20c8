"""A validated log as flat arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mmnl_cli.arrays import Codes, Flags, Floats, Integers

NO_PURCHASE = -1


@dataclass(frozen=True)
class ChoiceLog:
    """Observations with ids replaced by codes; the reader's vocabularies hold the labels.

    Observation t offers `items[offsets[t]:offsets[t + 1]]`, at least one item and none twice. Its choice is
    one of them, or NO_PURCHASE. All arrays are contiguous and writable, so that kernels compile only once.
    """

    types: Codes  # (observations,)
    choices: Codes  # (observations,)
    weights: Floats  # (observations,), positive
    offsets: Integers  # (observations + 1,), from 0
    items: Codes  # (offers,)
    features: Floats  # (features, offers), finite
    times: Floats | None = None  # (observations,), larger when later; -inf where unknown
    sampling_offsets: Floats | None = None  # (offers,) added to their utilities

    def __len__(self) -> int:
        return len(self.types)

    @property
    def sizes(self) -> Integers:
        """The number of offers in each observation."""
        return np.diff(self.offsets)

    def filter(self, kept: Flags) -> "ChoiceLog":
        """The observations that are marked in `kept`, (observations,)."""
        rows = np.flatnonzero(kept)
        offsets, offers = pick_lists(self.offsets, rows)
        return ChoiceLog(
            types=self.types[rows],
            choices=self.choices[rows],
            weights=self.weights[rows],
            offsets=offsets,
            items=self.items[offers],
            features=self.features.take(offers, axis=1),
            times=None if self.times is None else self.times[rows],
            sampling_offsets=None if self.sampling_offsets is None else self.sampling_offsets[offers],
        )

    def slice(self, start: int, stop: int) -> "ChoiceLog":
        """The observations from `start` up to `stop`, sharing memory where that is possible."""
        offers = slice(self.offsets[start], self.offsets[stop])
        return ChoiceLog(
            types=self.types[start:stop],
            choices=self.choices[start:stop],
            weights=self.weights[start:stop],
            offsets=self.offsets[start : stop + 1] - self.offsets[start],
            items=self.items[offers],
            features=np.ascontiguousarray(self.features[:, offers]),
            times=None if self.times is None else self.times[start:stop],
            sampling_offsets=None if self.sampling_offsets is None else self.sampling_offsets[offers],
        )

    def recoded(self, types: Codes, items: Codes) -> "ChoiceLog":
        """Return the same observations in other vocabularies, given the new code for each present one."""
        choices = np.where(self.choices == NO_PURCHASE, self.choices, items[self.choices])
        return replace(self, types=types[self.types], choices=choices, items=items[self.items])

    def times_or_unknown(self) -> Floats:
        """The times, (observations,), or minus infinity throughout if there are none."""
        return np.full(len(self), -np.inf) if self.times is None else self.times

    def sampling_offsets_or_zero(self) -> Floats:
        """The sampling offsets, (offers,), or 0 throughout if there are none."""
        return np.zeros(len(self.items)) if self.sampling_offsets is None else self.sampling_offsets


def offsets_of(sizes: Integers) -> Integers:
    """Where lists of these sizes start when laid end to end, and then where the last one ends."""
    offsets = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, out=offsets[1:])
    return offsets


def pick_lists(offsets: Integers, picked: Integers) -> tuple[Integers, Integers]:
    """Pick some of the lists that start at `offsets`: their new offsets, and their elements' old places."""
    starts = offsets[picked]
    sizes = offsets[picked + 1] - starts
    new_offsets = offsets_of(sizes)
    return new_offsets, np.arange(new_offsets[-1]) + (starts - new_offsets[:-1]).repeat(sizes)


def concatenate(logs: Sequence[ChoiceLog]) -> ChoiceLog:
    """Join logs that share their vocabularies into one."""
    if len(logs) == 1:
        return logs[0]
    timed = any(log.times is not None for log in logs)
    sampled = any(log.sampling_offsets is not None for log in logs)
    return ChoiceLog(
        types=np.concatenate([log.types for log in logs]),
        choices=np.concatenate([log.choices for log in logs]),
        weights=np.concatenate([log.weights for log in logs]),
        offsets=offsets_of(np.concatenate([log.sizes for log in logs])),
        items=np.concatenate([log.items for log in logs]),
        features=np.concatenate([log.features for log in logs], axis=1),
        times=np.concatenate([log.times_or_unknown() for log in logs]) if timed else None,
        sampling_offsets=np.concatenate([log.sampling_offsets_or_zero() for log in logs])
        if sampled
        else None,
    )
