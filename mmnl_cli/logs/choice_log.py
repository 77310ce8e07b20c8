"""A validated log as flat arrays."""

from dataclasses import dataclass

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
    times: NDArray[np.float64] | None = None  # (observations,), larger when later

    def __len__(self) -> int:
        return len(self.types)

    @property
    def sizes(self) -> NDArray[np.int64]:
        """The number of offers in each observation."""
        return np.diff(self.offsets)
