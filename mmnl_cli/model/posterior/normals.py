"""Random numbers that depend on a row's key, and not on which other rows are asked for, or when."""

import zlib
from functools import cache
from statistics import NormalDist

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.compiled.hashing import mix
from mmnl_cli.compiled.jit import kernel

_QUANTILES = 4096


def keys_of(ids: pl.Series) -> Integers:
    """A number for each id that is the same in every version and on every machine."""
    return np.array([zlib.crc32(one.encode()) for one in ids], np.int64)


def standard_normals(keys: Integers, stream: int, width: int) -> Floats:
    """(keys, width) standard normals. Those of different keys or streams are independent."""
    normals = np.empty((len(keys), width))
    _look_up(_quantiles(), keys, np.uint64(stream % 2**64), normals)
    return normals


@cache
def _quantiles() -> Floats:
    return np.array([NormalDist().inv_cdf((step + 0.5) / _QUANTILES) for step in range(_QUANTILES)])


@kernel
def _look_up(quantiles: Floats, keys: Integers, stream: np.uint64, out: Floats) -> None:
    for row in range(len(keys)):
        state = mix(mix(stream) + np.uint64(keys[row]))
        for column in range(out.shape[1]):
            out[row, column] = quantiles[mix(state + np.uint64(column)) % np.uint64(_QUANTILES)]
