"""A hash for kernels that is the same in every version and on every machine, as seeded results require."""

import numpy as np

from mmnl_cli.compiled.jit import step


@step
def mix(key: np.uint64) -> np.uint64:
    """Return the output of the SplitMix64 generator (Steele, Lea and Flood 2014) for the state `key`."""
    key += np.uint64(0x9E3779B97F4A7C15)
    key = (key ^ (key >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    key = (key ^ (key >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return key ^ (key >> np.uint64(31))
