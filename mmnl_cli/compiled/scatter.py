"""Adding to scattered places of an array.

Many cloud hosts forbid a load to pass a store whose address is not known yet. A loop that loads a place,
stores there and loads the next then takes its turns one by one. So these read four places before they store.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmnl_cli.arrays import Reals
from mmnl_cli.compiled.jit import step

Places = NDArray[np.uint32]


@step
def add_at(totals: Reals, places: Places, amount: float) -> None:
    """Add the amount to totals[place], for each of the places."""
    in_fours = len(places) // 4 * 4
    for k in range(0, in_fours, 4):
        a, b, c, d = _four(places, k)
        totals[a] += amount
        totals[b] += amount
        totals[c] += amount
        totals[d] += amount
    for place in places[in_fours:]:
        totals[place] += amount


@step
def add_each_at(totals: Reals, places: Places, amounts: Reals) -> None:
    """Add amounts[k] to totals[places[k]], for each of the places."""
    in_fours = len(places) // 4 * 4
    for k in range(0, in_fours, 4):
        a, b, c, d = _four(places, k)
        for_a, for_b, for_c, for_d = _four(amounts, k)
        totals[a] += for_a
        totals[b] += for_b
        totals[c] += for_c
        totals[d] += for_d
    for k in range(in_fours, len(places)):
        totals[places[k]] += amounts[k]


@step
def _four(array: NDArray[Any], k: int) -> tuple[Any, Any, Any, Any]:
    return array[np.uint64(k)], array[np.uint64(k + 1)], array[np.uint64(k + 2)], array[np.uint64(k + 3)]
