import numpy as np
import polars as pl
import pytest

from mmnl_cli.fitting.estimate import assemble
from mmnl_cli.fitting.likelihood.attraction import logged_attraction
from mmnl_cli.fitting.stores import buckets, dense_set, shard_set
from mmnl_cli.fitting.stores.dense_set import DenseSet
from mmnl_cli.fitting.stores.packing import layout, pairs
from tests.fitting.oracle import Dense, likelihood_of, ragged_log, simulated

VARIANTS = pytest.mark.parametrize(
    ("no_purchase", "features"), [(False, ()), (True, ()), (False, ("x",)), (True, ("x", "y"))]
)


@pytest.fixture(params=["pairs", "dense"])
def either_layout(request, monkeypatch):
    """Small logs are packed by pairs, unless this says otherwise."""
    if request.param == "dense":
        monkeypatch.setattr(layout, "_FEWEST_OFFERS", 0)
        monkeypatch.setattr(layout, "_PAIR_COLUMN", -np.inf)  # never by shelves
        monkeypatch.setattr(layout, "_LEAST_DENSITY", 0)


LAYOUTS = pytest.mark.usefixtures("either_layout")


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
@LAYOUTS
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
@LAYOUTS
def test_curvature_matches_the_twin(no_purchase, features):
    log = ragged_log(3, no_purchase=no_purchase, features=features)
    with likelihood_of(log, features=features) as likelihood:
        summary = likelihood.summary
        matrix, by = random_matrix(summary, 3), random_matrix(summary, 12)
        expected = products(twin(log, summary, matrix)[2], summary, by)
        np.testing.assert_allclose(likelihood.multiply(matrix, by, curvature=True).rows, expected, atol=1e-3)


@VARIANTS
@LAYOUTS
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
@LAYOUTS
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


@LAYOUTS
def test_each_observation_is_held_out_in_exactly_one_fold():
    with likelihood_of(ragged_log(7, no_purchase=True, features=("x",)), features=("x",)) as likelihood:
        matrix, folds = random_matrix(likelihood.summary, 3), likelihood.folds
        whole = likelihood.gradient(matrix).loss
        held = np.array([whole - likelihood.gradient(matrix, fold).loss for fold in range(1, folds.held + 1)])
        assert folds.held == folds.parts
        assert held.sum() == pytest.approx(whole)
        np.testing.assert_allclose(held / whole, 1 / folds.parts, atol=0.06)


@LAYOUTS
@VARIANTS
def test_products_with_one_side_match_the_twin(no_purchase, features):
    """As the spectral start takes them: at no factors, and with zeros on the other side."""
    log = ragged_log(8, no_purchase=no_purchase, features=features, types=19, items=21)
    with likelihood_of(log, features=features) as likelihood:
        summary = likelihood.summary
        matrix = random_matrix(summary, 0)
        first = twin(log, summary, matrix)[1]
        for side in summary.type_rows, summary.v_rows:
            by = random_matrix(summary, 11)
            by[side] = 0
            expected = products(first, summary, by)
            np.testing.assert_allclose(likelihood.multiply(matrix, by).rows, expected, atol=1e-3)


@LAYOUTS
@VARIANTS
def test_a_pooled_pass_matches_the_twin(monkeypatch, no_purchase, features):
    monkeypatch.setattr(dense_set, "_POOLED_OFFERS", 300)
    log = ragged_log(9, no_purchase=no_purchase, features=features, types=19)
    with likelihood_of(log, features=features) as likelihood:
        summary = likelihood.summary
        matrix = random_matrix(summary, 2)
        matrix[summary.type_rows] = matrix[0]
        loss, first, _ = twin(log, summary, matrix)
        sums = likelihood.gradient(matrix, pooled=True)
        assert sums.loss == pytest.approx(loss, rel=1e-6)
        expected = products(first, summary, matrix)
        np.testing.assert_allclose(sums.rows[summary.v_rows], expected[summary.v_rows], atol=1e-3)


@LAYOUTS
def test_the_scores_of_choices_add_up_to_the_twins_loss():
    def totals(shard, scores):
        terms = shard.choice_weights[0] * scores[0].choices
        return np.add.reduceat(terms, shard.choice_offsets[:-1].astype(int))[:, None]

    log = ragged_log(10, features=("x",), types=19)
    with likelihood_of(log, features=("x",)) as likelihood:
        matrix = random_matrix(likelihood.summary, 3)
        log_likelihood = likelihood.score([matrix], totals).totals.sum()
        assert -log_likelihood == pytest.approx(twin(log, likelihood.summary, matrix)[0], rel=1e-6)


@LAYOUTS
def test_each_types_mean_log_attraction_matches_the_twin():
    log = ragged_log(11, types=19)
    with likelihood_of(log, method="nuclear") as likelihood:
        summary = likelihood.summary
        matrix = random_matrix(summary, 3)
        means = logged_attraction(likelihood, matrix, by_type=True).mean
    dense = Dense(log, summary.type_ids, summary.item_ids)
    attractions = np.exp(matrix[summary.type_rows] @ matrix[summary.option_rows].T)
    log_sums = np.log((attractions[dense.types] * dense.offered).sum(axis=1))
    expected = np.bincount(dense.types, dense.weights * log_sums) / np.bincount(dense.types, dense.weights)
    np.testing.assert_allclose(means, expected, rtol=1e-5)


@pytest.mark.parametrize(("items", "is_dense"), [(100, True), (2000, False)])
def test_a_large_log_is_dense_if_its_types_met_many_of_the_items(monkeypatch, items, is_dense):
    monkeypatch.setattr(layout, "_FEWEST_OFFERS", 1000)
    with likelihood_of(simulated(100, items, 1, 1000)[1]) as likelihood:
        assert isinstance(likelihood.shards, DenseSet) == is_dense
