"""The SIMD operations, against NumPy's."""

import numba
import numpy as np
import pytest

from mmnl_cli.compiled import simd
from mmnl_cli.compiled.simd import LANES


@numba.njit
def exp_and_log(x, exps, logs):
    for index in range(len(x) // LANES):
        simd.store(exps, index, simd.exp(simd.load(x, index)))
        simd.store(logs, index, simd.log(simd.load(exps, index)))


@numba.njit
def use_square(matrix, numbers, count, weights, results):
    rows = simd.pick_rows(matrix, numbers, 0, count)
    square = simd.load_square(rows, 1)
    vector = simd.load(weights, 0)
    simd.store(results[0], 0, simd.row_sums(square * vector))
    simd.store(results[1], 0, simd.plus_rows(vector, simd.load_column(weights, 0) * square))
    simd.store(results[2], 0, simd.row_sums(simd.transposed(square)))
    simd.add_square(rows, 0, square)


def test_exp_and_log_have_the_precision_of_float32():
    x = np.linspace(-60, 87, 200 * LANES, dtype=np.float32)
    exps, logs = np.empty_like(x), np.empty_like(x)
    exp_and_log(x, exps, logs)
    np.testing.assert_allclose(exps, np.exp(x.astype(float)), rtol=1e-5)
    np.testing.assert_allclose(logs, np.log(exps.astype(float)), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("count", [LANES, 3])
def test_squares_are_of_the_picked_rows_even_if_one_comes_twice(count):
    random = np.random.default_rng(0)
    matrix, weights = random.normal(size=(5, 2 * LANES)), random.normal(size=LANES)
    numbers = random.integers(5, size=LANES, dtype=np.uint32)
    picked = numbers[np.minimum(np.arange(LANES), count - 1)]
    square = matrix[picked, LANES:]
    sums = matrix[:, :LANES].copy()
    np.add.at(sums, picked, square)
    results = np.empty((3, LANES))
    use_square(matrix, numbers, count, weights, results)
    np.testing.assert_allclose(results, [square @ weights, weights + weights @ square, square.sum(axis=0)])
    np.testing.assert_allclose(matrix[:, :LANES], sums)
