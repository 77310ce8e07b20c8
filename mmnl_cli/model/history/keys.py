"""One integer for a pair of codes, such as a type and an item, to sort and search by."""

import numpy as np

from mmnl_cli.arrays import Codes, Integers

_PAIR = 1 << 32


def pair_keys(first: Codes | Integers, second: Codes | Integers) -> Integers:
    """Make one key of two codes. If either is negative, it is no valid pair's key."""
    return first.astype(np.int64) * _PAIR + second


def split_keys(keys: Integers) -> tuple[Codes, Codes]:
    """Undo `pair_keys`."""
    return (keys // _PAIR).astype(np.int32), (keys % _PAIR).astype(np.int32)
