"""Conjoint analysis's importance: an attribute's share of the ranges of a type's part-worths.

The plain range would let one rare brand decide, and is undefined for a slope or for tags. So it is taken over
the log's offers, without the few at either end. In a balanced survey that changes nothing.
"""

from collections.abc import Sequence

import numpy as np

from mmnl_cli.arrays import Floats

TAIL = 0.025  # the share of the offers that is left out at either end
_OFFERS = 400  # that stand for all
_BLOCK_TYPES = 2000


def typical_offers(vectors: Floats, weights: Floats) -> Floats:
    """A systematic sample of the (values, rank + 1) vectors, in proportion to their weights."""
    in_order = np.lexsort(vectors.T[::-1])
    shares = weights[in_order].cumsum() / weights.sum()
    return vectors[in_order[shares.searchsorted((np.arange(_OFFERS) + 0.5) / _OFFERS)]]


def importances(tastes: Floats, offers: Sequence[Floats]) -> Floats:
    """The (attributes,) means over types of each attribute's share of the ranges.

    Args:
        tastes: (types, rank + 1) each type's 1 and its factors.
        offers: Each attribute's `typical_offers`.
    """
    total = np.zeros(len(offers))
    for start in range(0, len(tastes), _BLOCK_TYPES):
        block = tastes[start : start + _BLOCK_TYPES]
        ranges = np.column_stack([_ranges(block @ vectors.T) for vectors in offers])
        sums = ranges.sum(axis=1, keepdims=True)
        total += (ranges / np.where(sums > 0, sums, 1)).sum(axis=0)
    return total / (total.sum() or 1)


def _ranges(part_worths: Floats) -> Floats:
    """The range of each row of (types, offers) part-worths, without its tails."""
    left_out = round(TAIL * _OFFERS)
    in_order = np.sort(part_worths, axis=1)
    return in_order[:, -1 - left_out] - in_order[:, left_out]
