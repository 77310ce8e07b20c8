import numpy as np
import polars as pl
import pytest
from scipy.stats import chisquare

import mmnl_cli
from mmnl_cli.logs.simulate import Simulation
from tests.fitting.oracle import Dense, utilities


def explained(table, values):
    """The R² of least squares on a table's text, number, flag and tags."""
    _, text, number, flag, tags = table
    has_tags = [tags.list.contains(tag) for tag in set(np.concatenate(tags.to_list()))]
    design = np.column_stack([text.to_dummies(), number, flag, *has_tags]).astype(float)
    residuals = values - design @ np.linalg.lstsq(design, values)[0]
    return 1 - residuals.var(axis=0) / values.var(axis=0)


@pytest.mark.parametrize("share", [0, 0.6, 1])
def test_attributes_explain_the_asked_share(share):
    simulation = Simulation(4000, 4000, 2, no_purchase_rate=0.3, attribute_share=share)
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
    simulation = Simulation(9, 9, 2, 3, no_purchase_rate=0.3, attribute_share=0.8, new_types=3, new_items=5)
    truth = simulation.truth()
    dense = Dense(pl.concat(simulation.new_log(20_000)), truth.types.ids[9:], truth.items.ids[9:], [])
    p = dense.evaluate(np.pad(utilities(truth)[9:, 9:], ((0, 0), (0, 1))), np.zeros((3, 0)))[1]
    observed = dense.by_type(dense.chosen, 3).ravel()
    assert chisquare(observed, dense.by_type(p, 3).ravel(), ddof=2).pvalue > 0.001


def test_a_new_log_needs_new_ids(tmp_path):
    with pytest.raises(mmnl_cli.UsageError, match="--new-types or --new-items"):
        mmnl_cli.simulate(types=5, items=12, rank=2, observations=5, new_log=tmp_path / "new.csv")
