"""What-ifs that need a fitted model: intervals, and items that are new to it."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import mmnl_cli
from tests.truths import Truth

ITEMS = 12
REVENUES = pl.DataFrame({"item": range(ITEMS), "revenue": np.linspace(2, 10, ITEMS)})


@pytest.fixture(scope="module")
def truth():
    return Truth.of(0, 30, ITEMS, tastes=1.0, level=-1.5, no_purchase=True)


@pytest.fixture(scope="module")
def model(truth):
    kinds = pl.DataFrame({"item": range(ITEMS), "kind": ["tea", "cake", "soup"] * 4})
    return mmnl_cli.fit(truth.log(100), item_attributes=kinds)


def ends(model, **keywords):
    table = mmnl_cli.whatif(model, REVENUES, **{"interval": 0.9} | keywords)
    assert table.columns[-2:] == ["change_low", "change_high"]
    [row] = table["change_low", "change_high"].unique().rows()
    return np.array(row)


def test_most_intervals_hold_the_true_change(truth, model):
    def earned(offered):
        attractions = np.exp(truth.utilities) * offered
        return np.mean(attractions @ REVENUES["revenue"].to_numpy() / (1 + attractions.sum(axis=1)))

    changes = np.array([earned(np.arange(ITEMS) != item) - earned(1) for item in range(ITEMS)])
    low, high = np.transpose([ends(model, drop=[item]) for item in range(ITEMS)])
    assert ((low < changes) & (changes < high)).sum() >= 9
    assert (low * high > 0).sum() >= 9  # and they are narrow enough to tell a gain from a loss


def test_before_and_after_share_each_draw(model):
    """So a small rise in every revenue is surely a gain, however unsure the revenue itself is."""
    low, high = ends(model, after=REVENUES.with_columns(pl.col("revenue") * 1.001))
    assert 0 < low < high < 1.3 * low


def test_a_sample_of_many_types_gives_the_interval_of_all(model, monkeypatch):
    copies = model.types.take(np.random.default_rng(0).integers(len(model.types), size=1500))
    many = replace(model, types=replace(copies, ids=pl.int_range(1500, eager=True).cast(pl.String)))
    of_all = ends(many, drop=[11])
    monkeypatch.setattr("mmnl_cli.decisions.intervals.CHANGE_SAMPLE", 100)
    np.testing.assert_allclose(ends(many, drop=[11]), of_all, atol=0.15 * np.ptp(of_all))


def test_an_added_item_may_be_known_by_its_attributes_alone(model, caplog):
    new = pl.DataFrame({"item": ["scone"], "kind": ["cake"]})
    revenues = pl.concat(
        [REVENUES, pl.DataFrame({"item": ["scone"], "revenue": [5.0]})], how="vertical_relaxed"
    )
    table = mmnl_cli.whatif(model, revenues, add=["scone"], types=["3"], item_attributes=new)
    assert not caplog.text
    for side, items in ("before", revenues["item"][:-1]), ("after", revenues["item"]):
        visit = pl.DataFrame({"type": ["3"], "assortment": [items]})
        predicted = mmnl_cli.predict(model, visit, item_attributes=new).join(
            table, on="item", nulls_equal=True
        )
        assert len(predicted) == len(items) + 1
        np.testing.assert_allclose(predicted[f"share_{side}"], predicted["probability"])

    mmnl_cli.whatif(model, revenues, add=["scone"])
    assert "has not seen 'scone', and assumes an average item" in caplog.text


def test_an_interval_needs_a_model_that_knows_how_sure_it_is(model):
    with pytest.raises(mmnl_cli.UsageError, match="Refit"):
        ends(replace(model, info=model.info | {"method": "mle"}), drop=[0])
