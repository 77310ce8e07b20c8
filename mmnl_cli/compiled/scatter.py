"""Working at scattered places of an array.

On some machines, no load may pass a store whose address is not known yet. A loop that loads a place, stores
there and loads the next then takes its turns one by one. So the additions read four places before they store.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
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


@intrinsic  # type: ignore[untyped-decorator]
def prefetch(_typing: Any, array: Any, index: Any) -> Any:
    """Start to bring array[index] into the cache. The index may be out of bounds."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(start, [arguments[1]]), cgutils.voidptr_t)
        for_reading, in_every_cache, of_data = map(cgutils.int32_t, (0, 3, 1))
        hint = [address, for_reading, in_every_cache, of_data]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in hint])
        builder.call(builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind), hint)
        return context.get_dummy_value()

    return types.void(array, types.int64), generate
