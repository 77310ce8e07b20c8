import numpy as np
import polars as pl
import pytest

from mmnl_cli.fitting.estimators.factors import assemble
from mmnl_cli.fitting.stores import buckets, shard_set
from mmnl_cli.fitting.stores.packing import pairs
from tests.fitting.oracle import Dense, likelihood_of, ragged_log

VARIANTS = pytest.mark.parametrize(
    ("no_purchase", "features"), [(False, ()), (True, ()), (False, ("x",)), (True, ("x", "y"))]
)


def twin(log, summary, matrix):
    """The loss, and its first and second derivatives in each type's utilities and sensitivities."""
    dense = Dense(log, summary.type_ids, summary.item_ids, summary.feature_names)
    items = slice(len(summary.item_ids))
    dense.values[..., items] -= summary.feature_means[:, None, None]
    dense.values /= summary.feature_scales[:, None, None]
    u, options, features = (
        matrix[rows].astype(float) for rows in (summary.type_rows, summary.option_rows, summary.feature_rows)
    )
    loss, p = dense.evaluate(u @ options.T, u @ features.T)
    means = (dense.values * p).sum(axis=2).T
    first = np.hstack([p - dense.chosen, means - (dense.values * dense.chosen).sum(axis=2).T])
    second = np.hstack([p * (1 - p), (dense.values**2 * p).sum(axis=2).T - means**2])
    return loss, dense.by_type(first, len(u)), dense.by_type(second, len(u))


def products(derivatives, summary, by):
    return np.vstack([derivatives @ by[summary.v_rows], derivatives.T @ by[summary.type_rows]])


def random_matrix(summary, rank, scale=0.5, dtype=np.float32):
    return assemble(
        summary, np.random.default_rng(rank).normal(0, scale, (summary.row_count, rank)), dtype=dtype
    )


def assert_matches_twin(log, likelihood, matrix, tolerance):
    loss, first, _ = twin(log, likelihood.summary, matrix)
    expected, sums = products(first, likelihood.summary, matrix), likelihood.gradient(matrix)
    assert sums.loss == pytest.approx(loss, rel=tolerance)
    np.testing.assert_allclose(sums.rows, expected, atol=10 * tolerance * np.abs(expected).max())


@VARIANTS
@pytest.mark.parametrize("rank", [1, 8, 19])
def test_loss_and_gradient_match_the_twin(no_purchase, features, rank):
    log = ragged_log(1, no_purchase=no_purchase, features=features)
    with likelihood_of(log, features=features) as likelihood:
        assert_matches_twin(log, likelihood, random_matrix(likelihood.summary, rank), 1e-6)


@VARIANTS
def test_gradient_matches_finite_differences(no_purchase, features):
    with likelihood_of(
        ragged_log(2, no_purchase=no_purchase, features=features), features=features
    ) as likelihood:
        matrix = random_matrix(likelihood.summary, 3, dtype=float)
        differences = np.zeros_like(matrix)
        for entry in np.ndindex(len(matrix), 3):
            step = np.zeros_like(matrix)
            step[entry] = 1e-5
            differences[entry] = (
                likelihood.gradient(matrix + step).loss - likelihood.gradient(matrix - step).loss
            )
        np.testing.assert_allclose(likelihood.gradient(matrix).rows, differences / 2e-5, atol=1e-5)


@VARIANTS
def test_curvature_matches_the_twin(no_purchase, features):
    log = ragged_log(3, no_purchase=no_purchase, features=features)
    with likelihood_of(log, features=features) as likelihood:
        summary = likelihood.summary
        matrix, by = random_matrix(summary, 3), random_matrix(summary, 12)
        expected = products(twin(log, summary, matrix)[2], summary, by)
        np.testing.assert_allclose(likelihood.multiply(matrix, by, curvature=True).rows, expected, atol=1e-3)


@VARIANTS
@pytest.mark.parametrize("size", [29, 31, 800])
def test_extreme_utilities_stay_right(no_purchase, features, size):
    """Some assortments hold only items at −size, whose plain exponentials would sum to zero."""
    log = ragged_log(4, no_purchase=no_purchase, features=features)
    with likelihood_of(log, features=features) as likelihood:
        summary, random = likelihood.summary, np.random.default_rng(0)
        matrix = random_matrix(summary, 2, scale=0.2)
        matrix[summary.type_rows, 2] = random.choice([-1, 1], summary.type_rows.stop)
        matrix[summary.option_rows, 2] = random.choice([-size, size], len(summary.chosen))
        assert_matches_twin(log, likelihood, matrix, 1e-5)


@VARIANTS
@pytest.mark.parametrize("threads", [1, 2, 5])
def test_division_into_shards_segments_and_threads_changes_nothing(
    monkeypatch, no_purchase, features, threads
):
    monkeypatch.setattr(buckets, "SHARD_OFFERS", 150)
    monkeypatch.setattr(pairs, "SEGMENT_OFFERS", 20)
    monkeypatch.setattr(shard_set, "_THREAD_WORK", 1)
    log = ragged_log(5, no_purchase=no_purchase, features=features)
    with likelihood_of(log, features=features, threads=threads) as likelihood:
        matrix = random_matrix(likelihood.summary, 5)
        assert (
            sum(len(shard.types) for shard in likelihood.shards.shards)
            > 3 * likelihood.summary.type_rows.stop
        )
        assert_matches_twin(log, likelihood, matrix, 1e-6)


def test_sparse_pairs_match_the_twin():
    log = ragged_log(6, types=40, items=4, rows=200).with_columns(
        shelf=pl.int_range(pl.len()).cast(pl.String)
    )
    log = log.with_columns(
        pl.col("choice") + pl.col("shelf"),
        (pl.col("assortment").list.join("#|") + "#").str.split("#").list.join(pl.col("shelf")).str.split("|"),
    )
    with likelihood_of(log) as likelihood:
        assert len(likelihood.summary.item_ids) > 500
        assert_matches_twin(log, likelihood, random_matrix(likelihood.summary, 4), 1e-6)


def test_each_observation_is_held_out_in_exactly_one_fold():
    with likelihood_of(ragged_log(7, no_purchase=True, features=("x",)), features=("x",)) as likelihood:
        matrix, folds = random_matrix(likelihood.summary, 3), likelihood.folds
        whole = likelihood.gradient(matrix).loss
        held = np.array([whole - likelihood.gradient(matrix, fold).loss for fold in range(1, folds.held + 1)])
        assert folds.held == folds.parts
        assert held.sum() == pytest.approx(whole)
        np.testing.assert_allclose(held / whole, 1 / folds.parts, atol=0.06)
