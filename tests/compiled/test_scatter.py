"""Additions at scattered places, against NumPy's."""

import numba
import numpy as np

from mmnl_cli.compiled.scatter import add_at, add_each_at


@numba.njit
def add_both(totals, places, amounts):
    add_at(totals[0], places, 0.5)
    add_each_at(totals[1], places, amounts)


def test_every_place_counts_even_if_it_comes_twice_in_four():
    random = np.random.default_rng(0)
    for length in range(14):
        places = random.integers(3, size=length, dtype=np.uint32)
        amounts = random.normal(size=length)
        totals = np.ones((2, 3))
        add_both(totals, places, amounts)
        np.testing.assert_allclose(totals[0], 1 + 0.5 * np.bincount(places, minlength=3))
        np.testing.assert_allclose(totals[1], 1 + np.bincount(places, amounts, minlength=3))
