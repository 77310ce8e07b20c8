import numpy as np
import pytest
from scipy.stats import chisquare

from mmnl_cli.logs.simulate.population import top_singular_values
from tests.fitting.oracle import Dense, sensitivities, simulated, utilities


def test_the_truth_is_centred_with_the_given_rank_and_unit_variance():
    table = utilities(simulated(30, 20, 3, 1)[0])
    assert np.linalg.matrix_rank(table) == 3
    assert table.std() == pytest.approx(1)
    np.testing.assert_allclose(table.mean(axis=1), 0, atol=1e-12)


def test_singular_values_are_those_of_a_dense_gaussian_matrix():
    random = np.random.default_rng(0)
    ours = np.mean([top_singular_values(12, 30, 5, random) for _ in range(500)], axis=0)
    dense = np.linalg.svd(random.normal(size=(500, 12, 30)), compute_uv=False).mean(axis=0)
    np.testing.assert_allclose(ours, dense[:5], rtol=0.015)


def test_assortments_are_uniform_subsets():
    _, log = simulated(2, 6, 1, 20_000, assortment_size=3)
    counts = log["assortment"].list.sort().value_counts()["count"]
    assert len(counts) == 20
    assert chisquare(counts).pvalue > 0.001


def test_choices_follow_the_truth_at_the_asked_no_purchase_rate():
    truth, log = simulated(4, 6, 2, 30_000, assortment_size=3, no_purchase_rate=0.35, prices=True)
    dense = Dense(log, truth.types.ids, truth.items.ids, ["price"])
    p = dense.evaluate(np.pad(utilities(truth), ((0, 0), (0, 1))), sensitivities(truth))[1]
    observed = dense.by_type(dense.chosen, 4).ravel()
    expected = dense.by_type(p, 4).ravel()
    assert chisquare(observed, expected, ddof=3).pvalue > 0.001
    assert log["choice"].is_null().mean() == pytest.approx(0.35, abs=0.015)
