import mmap
import os
import subprocess
import sys

import numpy as np
import polars as pl
import pytest

from mmnl_cli.fitting.likelihood import type_kernel
from mmnl_cli.fitting.likelihood.passes import Query, Scores, inclusive_values
from mmnl_cli.fitting.stores import packing, planning, shard_sets
from tests.conftest import ROOT
from tests.fitting.likelihood.twin import (
    Twin,
    assert_matches_finite_differences,
    assert_matches_twin,
    assert_scores_match_twin,
    extreme_matrix,
    laid_out,
    random_matrix,
)
from tests.fitting.oracle import likelihood_of, ragged_log, rows_log

VARIANTS = pytest.mark.parametrize(
    ("no_purchase", "features"), [(False, ()), (True, ()), (False, ("x",)), (True, ("x", "y"))]
)


@pytest.fixture(params=["by type", "dense"])
def either_layout(request):
    with laid_out(request.param):
        yield


LAYOUTS = pytest.mark.usefixtures("either_layout")


@VARIANTS
@LAYOUTS
def test_loss_gradient_and_curvature_match_the_twin(no_purchase, features):
    log = ragged_log(1, no_purchase=no_purchase, features=features)
    with likelihood_of(log, features=features) as likelihood:
        for rank in 1, 8, 19:
            assert_matches_twin(log, likelihood, random_matrix(likelihood.summary, rank))


@VARIANTS
def test_gradient_matches_finite_differences(no_purchase, features):
    log = ragged_log(2, no_purchase=no_purchase, features=features)
    with likelihood_of(log, features=features) as likelihood:
        assert_matches_finite_differences(likelihood, random_matrix(likelihood.summary, 3, dtype=float), 3)


@VARIANTS
@LAYOUTS
def test_extreme_utilities_stay_right(no_purchase, features):
    log = ragged_log(4, no_purchase=no_purchase, features=features)
    with likelihood_of(log, features=features) as likelihood:
        for size in 29, 31, 800:
            assert_matches_twin(log, likelihood, extreme_matrix(likelihood.summary, size), 1e-5)


@VARIANTS
@LAYOUTS
@pytest.mark.parametrize("threads", [1, 2, 5])
def test_division_into_shards_blocks_and_threads_changes_nothing(monkeypatch, no_purchase, features, threads):
    monkeypatch.setattr(planning, "SHARD_OFFERS", 150)
    monkeypatch.setattr(packing, "BLOCK_OFFERS", 20)
    monkeypatch.setattr(shard_sets, "THREAD_WORK", 1)
    log = ragged_log(5, no_purchase=no_purchase, features=features)
    with likelihood_of(log, features=features, threads=threads) as likelihood:
        blocks = sum(len(shard.load().types) for shard in likelihood.shards.shards)
        assert blocks > 3 * len(likelihood.summary.type_ids)
        matrix = random_matrix(likelihood.summary, 5)
        assert_matches_twin(log, likelihood, matrix)
        assert_scores_match_twin(log, likelihood, matrix)


def test_sparse_pairs_match_the_twin():
    """Every row has items of its own."""
    row = pl.int_range(pl.len()).cast(pl.String)
    log = ragged_log(6, types=40, items=4, rows=200).with_columns(
        pl.col("choice") + row,
        (pl.col("assortment").list.join("#|") + "#").str.split("#").list.join(row).str.split("|"),
    )
    with likelihood_of(log) as likelihood:
        assert len(likelihood.summary.item_ids) > 500
        assert_matches_twin(log, likelihood, random_matrix(likelihood.summary, 4))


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
        twin = Twin(log, summary, matrix)
        for side in summary.type_rows, summary.v_rows:
            by = random_matrix(summary, 11)
            by[side] = 0
            np.testing.assert_allclose(likelihood.multiply(matrix, by).rows, twin.multiply(by), atol=1e-3)


@LAYOUTS
@VARIANTS
def test_a_pooled_pass_matches_the_twin(monkeypatch, no_purchase, features):
    monkeypatch.setattr(type_kernel, "POOLED_BLOCK_OFFERS", 300)
    log = ragged_log(9, no_purchase=no_purchase, features=features, types=19)
    with likelihood_of(log, features=features) as likelihood:
        summary = likelihood.summary
        matrix = random_matrix(summary, 2)
        matrix[summary.type_rows] = matrix[0]
        twin = Twin(log, summary, matrix)
        sums = likelihood.gradient(matrix, pooled=True)
        assert sums.loss == pytest.approx(twin.loss, rel=1e-6)
        np.testing.assert_allclose(
            sums.rows[summary.v_rows], twin.multiply(matrix)[summary.v_rows], atol=1e-3
        )


@LAYOUTS
def test_each_types_mean_inclusive_value_matches_the_twin():
    log = ragged_log(11, types=19)
    with likelihood_of(log, method="nuclear") as likelihood:
        matrix = random_matrix(likelihood.summary, 3)
        means = inclusive_values(likelihood, matrix, by_type=True).mean
    twin = Twin(log, likelihood.summary, matrix)
    sums, weights = twin.by_type(twin.log_sums, np.ones(len(log))).T
    np.testing.assert_allclose(means, sums / weights, rtol=1e-5)


def test_the_kernel_reads_offers_past_two_to_the_32(tmp_path):
    """A sparse file stands in for four billion earlier offers."""
    with likelihood_of(rows_log("a,x,x|y a,z,y|z|x"), method="pooled") as likelihood:
        shard = likelihood.shards.shards[0].load()
    with (tmp_path / "slots").open("w+b") as file:
        file.truncate(4 * (2**32 + len(shard.slots)))
        slots = np.frombuffer(mmap.mmap(file.fileno(), 0), np.uint32)
    slots[2**32 :] = shard.slots
    far = shard._replace(
        slots=slots, offer_offsets=shard.offer_offsets + 2**32, choice_offers=shard.choice_offers + 2**32
    )
    u, v = np.zeros((1, 8), np.float32), np.zeros((3, 8), np.float32)
    outputs = np.zeros(1, np.int32), u.copy(), v.copy(), Scores(*np.zeros((3, 0)))
    scratch = np.zeros((type_kernel.SCRATCH_ROWS, 16), np.float32)
    loss = type_kernel.sweep(far, 0, 1, Query(u, v, u, v, 0, False), *outputs, scratch)
    assert loss == pytest.approx(np.log(2 * 3))


@pytest.mark.slow
def test_the_kernels_are_right_on_a_generic_processor(tmp_path):
    env = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    tests = "tests/fitting/likelihood", "-k", "(twin or extreme) and not float64", "-p", "no:cacheprovider"
    done = subprocess.run(
        [sys.executable, "-m", "pytest", *tests], cwd=ROOT, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout
