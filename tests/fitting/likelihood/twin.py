"""The kernels' oracle: their twin in dense float64 NumPy, and logs and features to compare the two on."""

from contextlib import contextmanager
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import polars as pl
import pytest
from scipy.special import logsumexp

from mmnl_cli.arrays import spans
from mmnl_cli.compiled.simd import padded
from mmnl_cli.fitting.stores.planning import PackingPlan
from mmnl_cli.model.purchase_history import DerivedValues
from tests.fitting.oracle import Dense

DERIVED = ("lately", "before", "times", "habit")


def repeating_log(seed, *, no_purchase=False, timed=False, sets=9, types=25, items=13, rows=500):
    """Choice sets of every size and popularity, each listed in any order, with two features and offsets."""
    random = np.random.default_rng(seed)
    sizes = random.integers(1, items + 1, sets)
    offered = [random.permutation(items)[:size] for size in sizes]
    values = [random.normal(5, 2, (3, size)) for size in sizes]
    records = []
    for met in (random.random(rows) ** 2 * sets).astype(int):
        order = random.permutation(sizes[met])
        assortment = [f"i{item}" for item in offered[met][order]]
        choice = None if no_purchase and random.random() < 0.3 else str(random.choice(assortment))
        x, y, offsets = values[met][:, order].tolist()
        record = {"type": f"t{random.integers(types)}", "choice": choice, "assortment": assortment}
        record |= {"x": x, "y": y, "offsets": offsets, "weight": random.uniform(0.2, 3)}
        records.append(record | ({"time": int(random.integers(6))} if timed else {}))
    return pl.DataFrame(records, schema_overrides={"choice": pl.String})


def made_up(types, times, items):
    """The four DERIVED features of offers. Some rows differ in the personal ones only, or in the last."""
    bought = (types + 2 * items + times // 2) % 5 == 0
    lately = np.sin(items + times // 4)
    return np.broadcast_arrays(lately, bought, bought * (1 + items % 3), np.cos(types + times // 3))


def provide(log):
    rows, offers = spans(log.offsets[log.choice_sets], log.offsets[log.choice_sets + 1])
    values = np.array(made_up(log.types[rows], log.times[rows], log.items[offers]))
    dense = np.zeros((1, len(log.items)))
    dense[0, offers] = values[0]
    bought = values[1] > 0
    row_wide = values[3:, np.diff(rows, prepend=-1) > 0]
    return DerivedValues(dense, rows[bought], offers[bought], values[1:3, bought], row_wide)


def laid_out(layout):
    """A context in which any log gets this layout."""
    return patch.object(PackingPlan, "choose_layout", return_value=layout)


@contextmanager
def with_derived_features(store):
    """Have this class of store add the made-up features to any log."""
    plain = store.likelihood

    def likelihood(self, summary, folds, _provider):
        return plain(self, replace(summary, derived=DERIVED), folds, provide)

    with patch.object(store, "likelihood", likelihood):
        yield


class Twin:
    """What a pass at `matrix` should give, from (observations, options) tables."""

    def __init__(self, log, summary, matrix):
        columns = [column.name for column in summary.feature_columns]
        offsets = ["sampling_offset"] if "sampling_offset" in log.columns else []
        dense = Dense(log, summary.type_ids, summary.item_ids, columns + offsets)
        items = len(summary.item_ids)
        values = dense.values[: len(columns)].copy()
        values[..., :items] -= summary.feature_means[: len(columns), None, None]
        if summary.derived:
            derived = np.zeros((len(DERIVED), *dense.offered.shape))
            derived[..., :items] = made_up(
                dense.types[:, None], log["time"].to_numpy()[:, None], np.arange(items)
            )
            values = np.concatenate([values, derived])
        values /= summary.feature_scales[:, None, None]

        u = matrix[summary.type_rows].astype(float)[dense.types]
        utilities = u @ matrix[summary.option_rows].T + dense.values[len(columns) :].sum(axis=0)
        utilities += np.einsum("tc,fc,ftj->tj", u, matrix[summary.feature_rows], values)
        utilities[~dense.offered] = -np.inf
        self.log_sums = logsumexp(utilities, axis=1)
        self.log_probabilities = utilities[dense.chosen > 0] - self.log_sums
        self.weights = dense.weights
        self.loss = -self.weights @ self.log_probabilities

        p = np.exp(utilities - self.log_sums[:, None])
        means = (values * p).sum(axis=2).T
        self._first = np.hstack([p - dense.chosen, means - (values * dense.chosen).sum(axis=2).T])
        self._second = np.hstack([p * (1 - p), (values**2 * p).sum(axis=2).T - means**2])
        self._summary = summary
        self._dense = dense

    def by_type(self, *columns):
        return self._dense.by_type(np.column_stack(columns), len(self._summary.type_ids))

    def multiply(self, by, *, curvature=False):
        derivatives = self.by_type(self._second if curvature else self._first)
        return np.vstack(
            [derivatives @ by[self._summary.v_rows], derivatives.T @ by[self._summary.type_rows]]
        )


def random_matrix(summary, rank, scale=0.5, dtype=np.float32):
    factors = np.random.default_rng(rank).normal(0, scale, (summary.row_count, rank))
    return np.pad(factors, ((0, 0), (0, padded(rank) - rank))).astype(dtype)


def extreme_matrix(summary, size):
    """Some assortments get only items at −size, whose plain exponentials would sum to zero."""
    random = np.random.default_rng(0)
    matrix = random_matrix(summary, 2, scale=0.2)
    matrix[summary.type_rows, 2] = random.choice([-1, 1], summary.type_rows.stop)
    matrix[summary.option_rows, 2] = random.choice([-size, size], summary.option_count)
    return matrix


def assert_close(actual, expected, tolerance):
    np.testing.assert_allclose(actual, expected, atol=10 * tolerance * np.abs(expected).max())


def assert_matches_twin(log, likelihood, matrix, tolerance=1e-6, fold=0):
    """Check the loss, the gradient, and products with the first and second derivatives."""
    twin = Twin(log, likelihood.summary, matrix)
    sums = likelihood.gradient(matrix, fold)
    assert sums.loss == pytest.approx(twin.loss, rel=tolerance)
    assert_close(sums.rows, twin.multiply(matrix), tolerance)
    by = random_matrix(likelihood.summary, 12, dtype=matrix.dtype)
    for curvature in False, True:
        products = likelihood.multiply(matrix, by, fold, curvature=curvature).rows
        assert_close(products, twin.multiply(by, curvature=curvature), tolerance)


def assert_matches_finite_differences(likelihood, matrix, rank):
    differences = np.zeros_like(matrix)
    for entry in np.ndindex(len(matrix), rank):
        step = np.zeros_like(matrix)
        step[entry] = 1e-5
        differences[entry] = likelihood.gradient(matrix + step).loss - likelihood.gradient(matrix - step).loss
    np.testing.assert_allclose(likelihood.gradient(matrix).rows, differences / 2e-5, atol=1e-5)


def assert_scores_match_twin(log, likelihood, matrix):
    def totals(shard, scores):
        choices = shard.choice_weights[0] * scores[0].choices
        rows = shard.row_weights[0] * scores[0].inclusive_values
        pairs = (choices, shard.choice_offsets), (rows, shard.row_offsets)
        return np.column_stack([np.add.reduceat(terms, offsets[:-1].astype(int)) for terms, offsets in pairs])

    twin = Twin(log, likelihood.summary, matrix)
    by_type = likelihood.score([matrix], totals).by_group().T
    assert_close(by_type, twin.by_type(twin.log_probabilities, twin.log_sums), 1e-6)
    assert -by_type[:, 0].sum() == pytest.approx(twin.loss, rel=1e-6)
