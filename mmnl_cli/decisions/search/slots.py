"""Sharing slots among categories: the multiple-choice knapsack problem, solved by dynamic programming.

A further slot may add more than the one before it did, so handing them out greedily would not be exact.
"""

import numpy as np
from numpy.typing import NDArray

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.compiled.jit import kernel


def share_slots(revenues: Floats, offsets: Integers, spare: Integers) -> Integers:
    """The (rows, categories) spare slots that each category gets, so that each row earns most.

    Args:
        revenues: (rows, options). Category c earns `revenues[row, offsets[c] + k]` with k spare slots.
        offsets: (categories + 1,).
        spare: (rows,) the slots to share. Those that would add nothing are left over.
    """
    most = np.diff(offsets) - 1
    spare = np.minimum(spare, most.sum())
    width = int(spare.max(initial=0)) + 1
    choices = np.empty((len(most), width), np.min_scalar_type(most.max(initial=0)))
    slots = np.empty((len(revenues), len(most)), np.int64)
    _share(revenues, offsets, spare, np.empty(width), np.empty(width), choices, slots)
    return slots


@kernel
def _share(
    revenues: Floats,
    offsets: Integers,
    spare: Integers,
    best: Floats,
    before: Floats,
    choices: NDArray[np.unsignedinteger],
    slots: Integers,
) -> None:
    """Fill `slots`. `best[n]` is the most that n slots add to the categories so far."""
    categories = len(offsets) - 1
    for row in range(len(revenues)):
        width = spare[row] + 1
        for total in range(width):
            best[total] = 0.0
        for category in range(categories):
            options = revenues[row, offsets[category] : offsets[category + 1]]
            for total in range(width):
                before[total] = best[total]
                choices[category, total] = 0
            highest_gain = 0.0
            for taken in range(1, min(len(options), width)):
                gain = options[taken] - options[0]
                if gain <= highest_gain:  # fewer slots do as well
                    continue
                highest_gain = gain
                for total in range(taken, width):
                    if before[total - taken] + gain > best[total]:
                        best[total] = before[total - taken] + gain
                        choices[category, total] = taken

        left = spare[row]
        for category in range(categories - 1, -1, -1):
            slots[row, category] = choices[category, left]
            left -= slots[row, category]
