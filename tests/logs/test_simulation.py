"""Simulated truths, logs and attributes, against what the recipe promises."""

import numpy as np
import polars as pl
import pytest
from scipy.stats import chisquare

import mmnl_cli
from mmnl_cli.logs.simulation import Simulation, SimulationOptions, top_singular_values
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


def explained(table, values):
    """The R² of least squares on a table's text, number, flag and tags."""
    _, text, number, flag, tags = table
    has_tags = [tags.list.contains(tag) for tag in set(np.concatenate(tags.to_list()))]
    design = np.column_stack([text.to_dummies(), number, flag, *has_tags]).astype(float)
    residuals = values - design @ np.linalg.lstsq(design, values)[0]
    return 1 - residuals.var(axis=0) / values.var(axis=0)


@pytest.mark.parametrize("share", [0, 0.6, 1])
def test_attributes_explain_the_asked_share(share):
    simulation = Simulation(
        SimulationOptions(types=4000, items=4000, rank=2, no_purchase_rate=0.3, attribute_share=share)
    )
    truth = simulation.truth()
    item_rows = np.column_stack([truth.items.intercepts, truth.items.factors])
    assert explained(simulation.item_attributes(), item_rows).mean() == pytest.approx(share, abs=0.04)
    assert explained(simulation.type_attributes(), truth.types.factors).mean() == pytest.approx(
        share, abs=0.04
    )


def test_new_ids_are_everywhere_but_in_the_log(tmp_path):
    files = {name: tmp_path / f"{name}.parquet" for name in ("truth", "item_attributes", "new_log")}
    log = mmnl_cli.simulate(types=5, items=12, rank=2, observations=500, new_types=2, new_items=3, **files)
    new = pl.read_parquet(files["new_log"])
    assert set(log["type"]) == {"t1", "t2", "t3", "t4", "t5"}
    assert set(new["type"]) == {"t6", "t7"}
    assert max(map(max, log["assortment"].to_list())) == "i12"
    assert set(new["choice"]) == {"i13", "i14", "i15"}
    items = mmnl_cli.Model.load(files["truth"]).items.ids.to_list()
    assert len(items) == 15
    assert pl.read_parquet(files["item_attributes"])["item"].to_list() == items


def test_new_types_choose_by_the_truth():
    shop = {"types": 9, "items": 9, "rank": 2, "assortment_size": 3, "no_purchase_rate": 0.3}
    simulation = Simulation(SimulationOptions(**shop, attribute_share=0.8, new_types=3, new_items=5))
    truth = simulation.truth()
    dense = Dense(pl.concat(simulation.new_log(20_000)), truth.types.ids[9:], truth.items.ids[9:], [])
    p = dense.evaluate(np.pad(utilities(truth)[9:, 9:], ((0, 0), (0, 1))), np.zeros((3, 0)))[1]
    observed = dense.by_type(dense.chosen, 3).ravel()
    assert chisquare(observed, dense.by_type(p, 3).ravel(), ddof=2).pvalue > 0.001


def test_a_new_log_needs_new_ids(tmp_path):
    with pytest.raises(mmnl_cli.UsageError, match="--new-types or --new-items"):
        mmnl_cli.simulate(types=5, items=12, rank=2, observations=5, new_log=tmp_path / "new.csv")
