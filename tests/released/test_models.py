"""The models that release 1.1.0 wrote must open in every later release. Never regenerate them.

Both are of simulated logs. The parameters of the one in format 2 are random.
"""

from pathlib import Path

import polars as pl
import pytest

import mmnl_cli

HERE = Path(__file__).parent


@pytest.mark.parametrize("name", ["v1_attributes", "v2"])
def test_a_model_gives_the_probabilities_that_it_gave(name):
    log = pl.read_parquet(HERE / f"probabilities_{name}.parquet")
    expected = [probability for row in log["probabilities"] for probability in row]
    predicted = mmnl_cli.predict(HERE / f"model_{name}.parquet", log)
    assert predicted["probability"].to_list() == pytest.approx(expected)


def test_a_model_with_attributes_still_has_their_effects():
    part_worths = mmnl_cli.inspect(HERE / "model_v1_attributes.parquet", attributes=True)
    assert "brand" in part_worths["attribute"]


def test_the_ledger_of_format_2_has_all_of_its_purchases():
    model = mmnl_cli.Model.load(HERE / "model_v2.parquet")
    assert model.history.ledger().purchases["count"].sum() == model.items.details["chosen"].sum()
