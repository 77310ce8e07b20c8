"""A file of format 2 must open in every later release. Never regenerate it.

Its parameters are random, and its history is that of a simulated log.
"""

from pathlib import Path

import polars as pl
import pytest

import mmnl_cli

HERE = Path(__file__).parent


def test_a_format_2_model_gives_the_probabilities_that_it_gave():
    log = pl.read_parquet(HERE / "probabilities_v2.parquet")
    expected = [probability for row in log["probabilities"] for probability in row]
    assert mmnl_cli.predict(HERE / "model_v2.parquet", log)["probability"].to_list() == pytest.approx(
        expected
    )


def test_its_ledger_has_all_of_its_purchases():
    model = mmnl_cli.Model.load(HERE / "model_v2.parquet")
    assert model.history.ledger().purchases["count"].sum() == model.items.details["chosen"].sum()
