"""A validated log as flat arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

NO_PURCHASE = -1


@dataclass(frozen=True)
class ChoiceLog:
    """Observations with ids replaced by codes; the reader's vocabularies hold the labels.

    Observation t offers `items[offsets[t]:offsets[t + 1]]`, at least one item and none twice. Its choice is
    one of them, or NO_PURCHASE. All arrays are contiguous and writable, so that kernels compile only once.
    """

    types: NDArray[np.int32]  # (observations,)
    choices: NDArray[np.int32]  # (observations,)
    weights: NDArray[np.float64]  # (observations,), positive
    offsets: NDArray[np.int64]  # (observations + 1,), from 0
    items: NDArray[np.int32]  # (offers,)
    features: NDArray[np.float64]  # (features, offers), finite
    times: NDArray[np.float64] | None = None  # (observations,), larger when later; -inf where unknown

    def __len__(self) -> int:
        return len(self.types)

    @property
    def sizes(self) -> NDArray[np.int64]:
        """The number of offers in each observation."""
        return np.diff(self.offsets)

    def filter(self, kept: NDArray[np.bool_]) -> "ChoiceLog":
        """The observations that are marked."""
        offers = kept.repeat(self.sizes)
        return ChoiceLog(
            types=self.types[kept],
            choices=self.choices[kept],
            weights=self.weights[kept],
            offsets=np.append(0, self.sizes[kept].cumsum()),
            items=self.items[offers],
            features=np.ascontiguousarray(self.features[:, offers]),
            times=None if self.times is None else self.times[kept],
        )

    def recoded(self, types: NDArray[np.int32], items: NDArray[np.int32]) -> "ChoiceLog":
        """The same observations in another vocabulary, given its code for each of ours."""
        choices = np.where(self.choices == NO_PURCHASE, self.choices, items[self.choices])
        return replace(self, types=types[self.types], choices=choices, items=items[self.items])

    def times_or_unknown(self) -> NDArray[np.float64]:
        """The times, or minus infinity throughout where there are none."""
        return np.full(len(self), -np.inf) if self.times is None else self.times


def concatenate(logs: Sequence[ChoiceLog]) -> ChoiceLog:
    """One log from several that share their vocabularies."""
    if len(logs) == 1:
        return logs[0]
    timed = any(log.times is not None for log in logs)
    return ChoiceLog(
        types=np.concatenate([log.types for log in logs]),
        choices=np.concatenate([log.choices for log in logs]),
        weights=np.concatenate([log.weights for log in logs]),
        offsets=np.append(0, np.concatenate([log.sizes for log in logs]).cumsum()),
        items=np.concatenate([log.items for log in logs]),
        features=np.concatenate([log.features for log in logs], axis=1),
        times=np.concatenate([log.times_or_unknown() for log in logs]) if timed else None,
    )
