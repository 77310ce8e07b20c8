"""How much of the tastes a fit has not seen yet, which its posterior variances leave out.

A factor that the log cannot tell from noise is pruned, and its variance goes with it. It still moves the true
utilities, so intervals and exploration have to allow for it.
"""

from collections.abc import Sequence

import numpy as np

from mmnl_cli.arrays import Reals
from mmnl_cli.fitting.likelihood.passes import Likelihood

_PROBES = 16  # columns, into which the items are hashed with random signs
_PLAUSIBLE = 0.5  # the prior standard deviation of what is measured
_FLATTENING = 1.5  # of the measurement by the logit's curvature, as simulations show it
_MOST = 2.0


def unseen_variance(likelihood: Likelihood, fits: Sequence[Reals], free_rows: float, seed: int) -> float:
    """The variance of a utility that is due to missing factors.

    It is that of one factor at the threshold of detection, plus whatever more the held-out rows show.

    Args:
        likelihood: The log.
        fits: A matrix for fold 1, fold 2 and so on.
        free_rows: How many independent rows V amounts to.
        seed: For the hashing.
    """
    summary = likelihood.summary
    # The largest singular value of an m × n matrix of noise is √m + √n.
    edge = np.sqrt(len(summary.type_ids)) + np.sqrt(free_rows)
    threshold = edge**2 / summary.information[summary.type_rows].sum()
    return float(min(min(threshold, 1) + _FLATTENING * _measured(likelihood, fits, seed), _MOST))


def _measured(likelihood: Likelihood, fits: Sequence[Reals], seed: int) -> float:
    """The variance of the errors in the utilities that a fit shares with the rows that it has not seen.

    An error e in a pair's utility leaves a residual of about W e, where W is the curvature. So the product of
    the pair's residuals within and outside the fold has the mean W_in W_out e², and noise adds nothing to it.
    """
    summary = likelihood.summary
    items = len(summary.item_ids)
    random = np.random.default_rng(seed)
    by_counts = np.lexsort(
        [summary.offered.astype(np.float32), summary.counts.items.chosen.astype(np.float32)]
    )
    probes = np.zeros((summary.row_count, _PROBES), np.float32)
    probes[summary.item_rows][by_counts, np.arange(items) % _PROBES] = random.choice([-1, 1], items)

    def products(fit: Reals, fold: int, by: Reals, *, curvature: bool) -> float:
        inside, both = (
            likelihood.multiply(fit, by, without, curvature=curvature).rows[summary.type_rows]
            for without in (fold, likelihood.folds.scored_within(fold))
        )
        return float((inside * (both - inside)).sum(dtype=float))

    residuals = sum(products(fit, fold, probes, curvature=False) for fold, fit in enumerate(fits, 1))
    curvatures = sum(products(fit, fold, probes, curvature=True) for fold, fit in enumerate(fits, 1))
    # Where few pairs recur, the measurement is mostly noise, and counts for little.
    noise = 2 * max(items / _PROBES, 1)
    return max(residuals, 0) / (max(curvatures, 0) + noise / _PLAUSIBLE**2)
