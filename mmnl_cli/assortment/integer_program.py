"""The best assortment for a mixture of types, as a mixed-integer program for HiGHS.

Item j is offered if x_j = 1. Type i buys nothing with probability y_i, and item j with probability
p_ij = w_ij·y_i·x_j. That product is written as linear constraints, which hold it exactly where x is whole.
"""

import ctypes
import os
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from mmnl_cli.assortment.local_search import Mixture
from mmnl_cli.assortment.offers import Flags

_SOUND_UTILITY = 11.0  # beyond ± this, probabilities sink below the solver's tolerances
_OBJECTIVE_SCALE = 1e4  # puts HiGHS's absolute gap of 1e-6 out of play
_ONE_AT_A_TIME = threading.Lock()


def solve_mixture(mixture: Mixture, incumbent: Flags, node_limit: int) -> tuple[Flags, float]:
    """The better of the incumbent and the program's assortment, and a bound on the revenue of any.

    The bound is that assortment's revenue if the search ended, and infinite if nothing was proved.
    """
    items, types = mixture.utilities.shape
    gains = (mixture.revenues * mixture.shares).ravel()
    scale = _OBJECTIVE_SCALE / (abs(mixture.revenue(incumbent)) or 1.0)
    others = np.zeros(types + items * types)
    # On a thread of its own, so that the caller's can answer Ctrl-C; one at a time, for the sake of _silence.
    with _ONE_AT_A_TIME, _silence():
        result = (
            ThreadPoolExecutor(1)
            .submit(
                milp,
                np.concatenate([np.zeros(items + types), -scale * gains]),
                integrality=np.concatenate([np.ones(items), others]),
                bounds=Bounds(np.concatenate([mixture.limits.included, others]), 1),
                constraints=_constraints(mixture),
                options={"mip_rel_gap": 0, "node_limit": node_limit},
            )
            .result()
        )
    if result.x is None:
        return incumbent, np.inf
    best = max(incumbent, result.x[:items] > 0.5, key=mixture.revenue)
    if np.abs(mixture.utilities).max() > _SOUND_UTILITY:
        return best, np.inf
    return best, mixture.revenue(best) if result.success else -result.mip_dual_bound / scale


def _constraints(mixture: Mixture) -> LinearConstraint:
    """The rows of the program, over the variables x, y and p in that order."""
    (items, types), limits = mixture.utilities.shape, mixture.limits
    weights = np.exp(mixture.utilities.clip(-_SOUND_UTILITY, _SOUND_UTILITY))
    # The tighter these bounds on y, the closer the relaxation comes to the whole-numbered optimum.
    largest = np.sort(weights, axis=0)[::-1]
    least_y = 1 / (1 + largest[: limits.max_size].sum(axis=0))

    x = sparse.kron(sparse.eye_array(items), np.ones((types, 1)), format="csr")  # x_j, in row (j, i)
    y = sparse.kron(np.ones((items, 1)), sparse.eye_array(types), format="csr")  # y_i, in row (j, i)
    p = sparse.eye_array(items * types)
    w, alone, crowded = (a.reshape(-1, 1) for a in (weights, weights / (1 + weights), weights * least_y))
    in_category = np.arange(len(limits.caps))[:, None] == limits.categories
    rows = [
        ([None, sparse.eye_array(types), y.T], 1, 1),  # probabilities sum to 1
        ([-x * alone, None, p], -np.inf, 0),  # p = 0 if the item is not offered
        ([-x * crowded, -y * w, p], -np.inf, -crowded.ravel()),  # p ≤ w·y
        ([-x * w, -y * w, p], -w.ravel(), np.inf),  # p ≥ w·y if the item is offered
        ([-x * crowded, None, p], 0, np.inf),
        ([sparse.csr_array(np.ones((1, items))), None, None], limits.min_size, limits.max_size),
        ([sparse.csr_array(in_category, dtype=float), None, None], 0, limits.caps),
    ]
    heights = [next(block for block in blocks if block is not None).shape[0] for blocks, _, _ in rows]
    lower, upper = (
        np.concatenate([np.full(height, row[side]) for row, height in zip(rows, heights, strict=True)])
        for side in (1, 2)
    )
    return LinearConstraint(sparse.block_array([blocks for blocks, _, _ in rows]), lower, upper)


@contextmanager
def _silence() -> Iterator[None]:
    """HiGHS prints stray lines to standard output whatever its options say, and our data goes there."""
    sys.stdout.flush()
    kept = os.dup(1)
    try:
        with Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), 1)
        yield
    finally:
        with suppress(OSError, TypeError):  # Windows has no C library by this name
            ctypes.CDLL(None).fflush(None)
        os.dup2(kept, 1)
        os.close(kept)
