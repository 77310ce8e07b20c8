from contextlib import contextmanager

import numpy as np
import polars as pl
import pytest

import mmnl_cli
from mmnl_cli.fitting.auto import held_out_gain
from mmnl_cli.fitting.fit import open_likelihood
from mmnl_cli.fitting.likelihood.folds import TimeFolds
from mmnl_cli.fitting.likelihood.passes import inclusive_values
from mmnl_cli.fitting.settings import Settings
from mmnl_cli.fitting.stores import planning, shard_sets
from mmnl_cli.fitting.stores.local_store import LocalStore
from tests.fitting.likelihood.twin import (
    assert_close,
    assert_matches_finite_differences,
    assert_matches_twin,
    assert_scores_match_twin,
    extreme_matrix,
    laid_out,
    random_matrix,
    repeating_log,
    with_derived_features,
)
from tests.fitting.oracle import likelihood_of, ragged_log, simulated, utilities

VARIANTS = pytest.mark.parametrize(
    "variant",
    ["plain", "no_purchase offsets", "features", "derived", "no_purchase features offsets derived"],
)


@contextmanager
def opened(variant, seed, **settings):
    """A log and its likelihood, laid out by choice set."""
    log = repeating_log(seed, no_purchase="no_purchase" in variant, timed="derived" in variant)
    if "offsets" in variant:
        log = log.rename({"offsets": "sampling_offset"})
    with (
        with_derived_features(LocalStore) if "derived" in variant else laid_out("by choice set"),
        likelihood_of(log, features=("x", "y") if "features" in variant else (), **settings) as likelihood,
    ):
        assert isinstance(likelihood.shards, shard_sets.ChoiceSetShardSet)
        yield log, likelihood


@VARIANTS
def test_loss_gradient_and_curvature_match_the_twin(variant):
    with opened(variant, 1) as (log, likelihood):
        for rank in 1, 8, 19:
            assert_matches_twin(log, likelihood, random_matrix(likelihood.summary, rank))


def test_float64_matches_the_twin_and_finite_differences():
    with opened("no_purchase features offsets derived", 2) as (log, likelihood):
        matrix = random_matrix(likelihood.summary, 2, dtype=float)
        assert_matches_twin(log, likelihood, matrix, 1e-7)  # features are float32 even so
        assert_matches_finite_differences(likelihood, matrix, 2)


@VARIANTS
def test_extreme_utilities_stay_right(variant):
    with opened(variant, 3) as (log, likelihood):
        assert_matches_twin(log, likelihood, extreme_matrix(likelihood.summary, 800), 1e-5)


@VARIANTS
def test_a_pooled_pass_gives_the_same_loss_and_rows_of_v(variant):
    with opened(variant, 11) as (_, likelihood):
        summary = likelihood.summary
        matrix = random_matrix(summary, 2)
        matrix[summary.type_rows] = matrix[0]
        for fold in 0, 1:
            expected = likelihood.gradient(matrix, fold)
            sums = likelihood.gradient(matrix, fold, pooled=True)
            assert sums.loss == pytest.approx(expected.loss, rel=1e-6)
            assert_close(sums.rows[summary.v_rows], expected.rows[summary.v_rows], 1e-6)
            assert not sums.rows[1 : summary.type_rows.stop].any()


@VARIANTS
def test_scores_match_the_twin(variant):
    with opened(variant, 4) as (log, likelihood):
        assert_scores_match_twin(log, likelihood, random_matrix(likelihood.summary, 3))


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize("spilled", [False, True])
def test_division_into_shards_and_threads_changes_nothing(monkeypatch, threads, spilled):
    monkeypatch.setattr(planning, "PACKING_ROW", int(planning.PACKING / 100))
    monkeypatch.setattr(shard_sets, "THREAD_WORK", 1)
    limit = planning.BASELINE + (2e6 if spilled else 4 * planning.PACKING)
    with opened("no_purchase features offsets derived", 5, threads=threads, memory_limit=limit) as (
        log,
        likelihood,
    ):
        shards = likelihood.shards.shards
        assert len(shards) > 2
        assert (shards[0].load() is not shards[0].load()) == spilled
        assert_matches_twin(log, likelihood, random_matrix(likelihood.summary, 5))


def test_a_fold_of_times_is_the_log_before_them():
    with opened("no_purchase features derived", 6) as (log, likelihood):
        assert isinstance(likelihood.folds, TimeFolds)
        for fold, cut in enumerate(likelihood.folds.cuts, 1):
            matrix = random_matrix(likelihood.summary, 3)
            assert_matches_twin(log.filter(pl.col("time") < cut), likelihood, matrix, fold=fold)


def test_derived_features_need_no_choice_set_to_repeat():
    log = ragged_log(7, no_purchase=True, features=("x",)).unique("x", maintain_order=True)
    log = log.with_columns(time=pl.int_range(pl.len()) % 7)
    with with_derived_features(LocalStore), likelihood_of(log, features=("x",)) as likelihood:
        assert len(likelihood.shards.shards[0].load().tile_sets) == len(log)
        assert_matches_twin(log, likelihood, random_matrix(likelihood.summary, 3))


def test_each_choice_set_is_held_once():
    with opened("features", 8) as (log, likelihood):
        shard = likelihood.shards.shards[0].load()
        sets = log.select("type", pl.col("x").list.sort())
        assert len(shard.slot_offsets) - 1 == sets["x"].n_unique()
        assert len(shard.types) == sets.n_unique()


@pytest.mark.parametrize("weights", ["counts", "survey"])
@pytest.mark.parametrize("timed", [False, True])
def test_both_layouts_hold_out_the_same_in_any_order_of_rows(weights, timed):
    log = repeating_log(9, no_purchase=True, timed=timed)

    def results(log, layout):
        settings = Settings(weights=weights, features=("x",))
        with laid_out(layout), open_likelihood([log], settings) as likelihood:
            summary, folds = likelihood.summary, range(1, likelihood.folds.held + 1)
            ids = pl.concat([summary.type_ids, summary.item_ids, pl.Series(["z", "zz"])])
            order = ids.rank("ordinal").to_numpy() - 1  # so that an id has the same factors under any code
            fit, rival = (random_matrix(summary, rank)[order] for rank in (2, 3))
            gain = held_out_gain(likelihood, [fit for _ in folds], [rival for _ in folds])
            values = inclusive_values(likelihood, fit, by_type=False)
            losses = [likelihood.gradient(fit, fold).loss for fold in folds]
            return [*losses, gain.mean, gain.standard_error, *values.mean, *values.harmonic]

    expected = results(log, "by type")
    np.testing.assert_allclose(results(log.reverse(), "by choice set"), expected, rtol=1e-5)


def test_both_layouts_give_the_same_fit():
    log = simulated(60, 6, 2, 6000, assortment_size=4, no_purchase_rate=0.2)[1]
    by_type = mmnl_cli.fit(log)
    with laid_out("by choice set"):
        by_choice_set = mmnl_cli.fit(log)
    assert by_choice_set.rank == by_type.rank > 0
    np.testing.assert_allclose(utilities(by_choice_set), utilities(by_type), atol=0.02)
