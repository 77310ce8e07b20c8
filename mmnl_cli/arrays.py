"""Names for the kinds of array that pass between modules. Shapes are given where each is used."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Reals = NDArray[Any]  # float32 or float64, alike within a call
Integers = NDArray[np.int64]
Codes = NDArray[np.int32]  # of ids, in a vocabulary
Flags = NDArray[np.bool_]
Hashes = NDArray[np.uint64]
