from contextlib import contextmanager, nullcontext

import numpy as np
import polars as pl
import pytest

import mmnl_cli
from mmnl_cli.fitting.auto import held_out_gain
from mmnl_cli.fitting.fit import open_likelihood
from mmnl_cli.fitting.likelihood.attraction import logged_attraction
from mmnl_cli.fitting.likelihood.folds import TimeFolds
from mmnl_cli.fitting.settings import Settings
from mmnl_cli.fitting.stores import memory, shard_set
from mmnl_cli.fitting.stores.local import LocalStore
from mmnl_cli.fitting.stores.packing import layout
from mmnl_cli.fitting.stores.shelf_set import ShelfSet
from mmnl_cli.logs.log_columns import ReaderOptions
from tests.fitting.likelihood.test_kernel import random_matrix
from tests.fitting.oracle import likelihood_of, ragged_log, simulated, utilities
from tests.fitting.shelves import Twin, by_shelf, shelved_log, with_derived_features

VARIANTS = pytest.mark.parametrize(
    "variant",
    ["plain", "no_purchase offsets", "features", "derived", "no_purchase features offsets derived"],
)


@contextmanager
def shop(variant, seed, **settings):
    """A log and its likelihood, laid out by shelf."""
    log = shelved_log(seed, no_purchase="no_purchase" in variant, timed="derived" in variant)
    if "offsets" in variant:
        log = log.rename({"offsets": "sampling_offset"})
    with (
        with_derived_features(LocalStore) if "derived" in variant else by_shelf(),
        likelihood_of(log, features=("x", "y") if "features" in variant else (), **settings) as likelihood,
    ):
        assert isinstance(likelihood.shards, ShelfSet)
        yield log, likelihood


def assert_close(actual, expected, tolerance):
    np.testing.assert_allclose(actual, expected, atol=10 * tolerance * np.abs(expected).max())


def assert_matches_twin(log, likelihood, matrix, tolerance=1e-6, fold=0):
    twin = Twin(log, likelihood.summary, matrix)
    sums = likelihood.gradient(matrix, fold)
    assert sums.loss == pytest.approx(twin.loss, rel=tolerance)
    assert_close(sums.rows, twin.multiply(matrix), tolerance)
    by = random_matrix(likelihood.summary, 12, dtype=matrix.dtype)
    for curvature in False, True:
        products = likelihood.multiply(matrix, by, fold, curvature=curvature).rows
        assert_close(products, twin.multiply(by, curvature=curvature), tolerance)


@VARIANTS
def test_loss_gradient_and_curvature_match_the_twin(variant):
    with shop(variant, 1) as (log, likelihood):
        for rank in 1, 8, 19:
            assert_matches_twin(log, likelihood, random_matrix(likelihood.summary, rank))


def test_float64_matches_the_twin_and_finite_differences():
    with shop("no_purchase features offsets derived", 2) as (log, likelihood):
        matrix = random_matrix(likelihood.summary, 2, dtype=float)
        assert_matches_twin(log, likelihood, matrix, 1e-7)  # features are float32 even so
        differences = np.zeros_like(matrix)
        for entry in np.ndindex(len(matrix), 2):
            step = np.zeros_like(matrix)
            step[entry] = 1e-5
            differences[entry] = (
                likelihood.gradient(matrix + step).loss - likelihood.gradient(matrix - step).loss
            )
        np.testing.assert_allclose(likelihood.gradient(matrix).rows, differences / 2e-5, atol=1e-5)


@VARIANTS
def test_extreme_utilities_stay_right(variant):
    with shop(variant, 3) as (log, likelihood):
        summary, random = likelihood.summary, np.random.default_rng(0)
        matrix = random_matrix(summary, 2, scale=0.2)
        matrix[summary.type_rows, 2] = random.choice([-1, 1], summary.type_rows.stop)
        matrix[summary.option_rows, 2] = random.choice([-800, 800], summary.option_count)
        assert_matches_twin(log, likelihood, matrix, 1e-5)


@VARIANTS
def test_a_pooled_pass_gives_the_same_loss_and_rows_of_v(variant):
    with shop(variant, 11) as (_, likelihood):
        summary = likelihood.summary
        matrix = random_matrix(summary, 2)
        matrix[summary.type_rows] = matrix[0]
        for fold in 0, 1:
            expected = likelihood.gradient(matrix, fold)
            sums = likelihood.gradient(matrix, fold, pooled=True)
            assert sums.loss == pytest.approx(expected.loss, rel=1e-6)
            assert_close(sums.rows[summary.v_rows], expected.rows[summary.v_rows], 1e-6)
            assert sums.rows[1 : summary.type_rows.stop].any() == ("derived" in variant)


@VARIANTS
def test_scores_match_the_twin(variant):
    def totals(shard, scores):
        chosen = np.add.reduceat(shard.choice_weights[0] * scores[0].choices, shard.choice_offsets[:-1])
        return np.column_stack([chosen, shard.row_weights[0] * scores[0].log_sums])

    with shop(variant, 4) as (log, likelihood):
        matrix = random_matrix(likelihood.summary, 3)
        twin = Twin(log, likelihood.summary, matrix)
        segments = likelihood.score([matrix], totals)
        by_type = np.column_stack([np.bincount(segments.types, column) for column in segments.totals.T])
        assert_close(by_type, twin.by_type(twin.log_probabilities, twin.log_sums), 1e-6)


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize("spilled", [False, True])
def test_division_into_shards_and_threads_changes_nothing(monkeypatch, threads, spilled):
    monkeypatch.setattr(layout, "_ROW_BYTES", int(memory.PACKING / 100))
    monkeypatch.setattr(shard_set, "_THREAD_WORK", 1)
    limit = memory.BASELINE + (2e6 if spilled else 4 * memory.PACKING)
    with shop("no_purchase features offsets derived", 5, threads=threads, memory_limit=limit) as (
        log,
        likelihood,
    ):
        shards = likelihood.shards.shards
        assert len(shards) > 2
        assert (shards[0]() is not shards[0]()) == spilled
        assert_matches_twin(log, likelihood, random_matrix(likelihood.summary, 5))


def test_a_fold_of_times_is_the_log_before_them():
    with shop("no_purchase features derived", 6) as (log, likelihood):
        assert isinstance(likelihood.folds, TimeFolds)
        for fold, cut in enumerate(likelihood.folds.cuts, 1):
            matrix = random_matrix(likelihood.summary, 3)
            assert_matches_twin(log.filter(pl.col("time") < cut), likelihood, matrix, fold=fold)


def test_derived_features_need_no_shelf_to_repeat():
    log = ragged_log(7, no_purchase=True, features=("x",)).unique("x", maintain_order=True)
    log = log.with_columns(time=pl.int_range(pl.len()) % 7)
    with with_derived_features(LocalStore), likelihood_of(log, features=("x",)) as likelihood:
        assert len(likelihood.shards.shards[0]().tile_shelves) == len(log)
        assert_matches_twin(log, likelihood, random_matrix(likelihood.summary, 3))


def test_each_shelf_is_held_once():
    with shop("features", 8) as (log, likelihood):
        shard = likelihood.shards.shards[0]()
        shelves = log.select("type", pl.col("x").list.sort())
        assert len(shard.shelf_offsets) - 1 == shelves["x"].n_unique()
        assert len(shard.types) == shelves.n_unique()


@pytest.mark.parametrize("weights", ["counts", "survey"])
@pytest.mark.parametrize("timed", [False, True])
def test_both_layouts_hold_out_the_same_in_any_order_of_rows(weights, timed):
    log = shelved_log(9, no_purchase=True, timed=timed)

    def results(log, laid_out):
        options = ReaderOptions(weights=weights)
        with laid_out, open_likelihood([log], options, Settings(features=("x",))) as likelihood:
            summary, folds = likelihood.summary, range(1, likelihood.folds.held + 1)
            ids = pl.concat([summary.type_ids, summary.item_ids, pl.Series(["z", "zz"])])
            order = ids.rank("ordinal").to_numpy() - 1  # so that an id has the same factors under any code
            fit, rival = (random_matrix(summary, rank)[order] for rank in (2, 3))
            gain = held_out_gain(likelihood, [fit for _ in folds], [rival for _ in folds])
            attraction = logged_attraction(likelihood, fit, by_type=False)
            losses = [likelihood.gradient(fit, fold).loss for fold in folds]
            return [*losses, gain.mean, gain.standard_error, *attraction.mean, *attraction.harmonic]

    expected = results(log, nullcontext())
    np.testing.assert_allclose(results(log.reverse(), by_shelf()), expected, rtol=1e-5)


def test_both_layouts_give_the_same_fit():
    log = simulated(60, 6, 2, 6000, assortment_size=4, no_purchase_rate=0.2)[1]
    by_type = mmnl_cli.fit(log)
    with by_shelf():
        shelved = mmnl_cli.fit(log)
    assert shelved.rank == by_type.rank > 0
    np.testing.assert_allclose(utilities(shelved), utilities(by_type), atol=0.02)


@pytest.mark.parametrize(
    ("types", "shelves", "own_shelves", "features", "expected"),
    [
        (3000, 5, False, (), True),
        (300, 400, False, ("x",), False),  # too few rows for each shelf
        (20, 20, True, ("x",), False),  # each type repeats a shelf of its own
        (16, 10, False, ("x",), True),
        (16, 10, False, (), False),  # one exp for a pair serves many offers
    ],
)
def test_the_layout_is_chosen_from_the_log(monkeypatch, types, shelves, own_shelves, features, expected):
    monkeypatch.setattr(layout, "_FEWEST_OFFERS", 0)
    log = shelved_log(10, types=types, shelves=shelves, rows=900)
    if own_shelves:
        log = log.with_columns(type=pl.col("x").list.max().rank("dense"))
    with open_likelihood([log], ReaderOptions(), Settings(features=features)) as likelihood:
        assert isinstance(likelihood.shards, ShelfSet) == expected
