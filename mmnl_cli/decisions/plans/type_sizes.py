"""How many of a shop's slots each type gives to each category."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mmnl_cli.arrays import Flags, Floats, Integers, spans
from mmnl_cli.compiled.threads import in_parallel
from mmnl_cli.decisions.categories import Category
from mmnl_cli.decisions.problem import AssortmentProblem, Types
from mmnl_cli.decisions.search.slots import share_slots
from mmnl_cli.decisions.shop import Shop

_BLOCK_REVENUES = 2**25  # held at once. Each block sets up every category anew, so blocks are large


class _Curves(NamedTuple):
    revenues: Floats  # (types, sizes) the best of at most each size, from the fewest that the rules allow
    feasible: Flags  # (types,) if not, the revenues are 0


def sizes_by_block(shop: Shop, types: Types, threads: int) -> Iterator[tuple[slice, Integers | None]]:
    """Yield blocks of types, each with its (types, categories) sizes, or None if slots are not shared."""
    slots = shop.total_size
    if slots is None or not len(types):
        yield slice(0, len(types)), None
        return
    fewest = np.array([category.limits.fewest for category in shop.categories])
    most = np.array([min(category.limits.max_size, slots) for category in shop.categories])
    offsets = np.append(0, np.cumsum(most - fewest + 1))
    length = max(_BLOCK_REVENUES // int(offsets[-1]), 1)
    for start in range(0, len(types), length):
        block = slice(start, min(start + length, len(types)))
        yield block, fewest + _spare_slots(shop, types[block], slots, offsets, threads)


def _spare_slots(shop: Shop, types: Types, slots: int, offsets: Integers, threads: int) -> Integers:
    def solve(_: Category, problem: AssortmentProblem) -> _Curves:
        return _curves(problem, types, min(problem.limits.max_size, slots))

    revenues = np.empty((len(types), offsets[-1]))
    spare = np.full(len(types), slots)
    for place, curves in enumerate(shop.in_each_category(solve, "Trying each size", threads)):
        category = shop.categories[place]
        revenues[:, offsets[place] : offsets[place + 1]] = category.weight * curves.revenues
        spare -= category.limits.fewest * curves.feasible
    parts = list(zip(np.array_split(revenues, threads), np.array_split(spare, threads), strict=True))
    return np.vstack(in_parallel(lambda part: share_slots(part[0], offsets, part[1]), parts))


def _curves(problem: AssortmentProblem, types: Types, most: int) -> _Curves:
    """Solve for the largest size, and then for each size that is too small to hold that optimum."""
    fewest = problem.limits.fewest
    best, sizes, feasible = _optima(problem, types, np.full(len(types), most))
    revenues = np.repeat(best[:, None], most - fewest + 1, axis=1)
    rows, smaller = spans(np.full(len(types), fewest), np.maximum(sizes, fewest))
    revenues[rows, smaller - fewest] = _optima(problem, types[rows], smaller)[0]
    return _Curves(revenues, feasible)


def _optima(problem: AssortmentProblem, types: Types, max_sizes: Integers) -> tuple[Floats, Integers, Flags]:
    """The revenue and the size of each type's optimum, and whether it has one."""
    revenues = np.empty(len(types))
    sizes = np.empty(len(types), np.int64)
    feasible = np.empty(len(types), np.bool_)
    for block in problem.blocks(len(types)):
        optima = problem.optima(types[block], max_sizes[block])
        revenues[block] = problem.sales(types[block], optima.assortments).expected_revenues
        sizes[block] = optima.assortments.sizes
        feasible[block] = optima.feasible
    return revenues, sizes, feasible
