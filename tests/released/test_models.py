"""The models and logs that a release wrote must open in every later one. Never regenerate them.

All are of simulated logs. Most parameters of `model_v2` and `model_v3` are random.
"""

from pathlib import Path

import duckdb
import polars as pl
import pytest

import mmnl_cli

HERE = Path(__file__).parent


@pytest.mark.parametrize("name", ["v1_attributes", "v2", "v3", "v3_sales"])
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


def test_the_query_of_format_3_gives_what_predict_does(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mmnl_cli.Model.load(HERE / "model_v3.parquet").save("model.parquet")
    log = pl.read_parquet(HERE / "probabilities_v3.parquet").drop("time", "store")
    log.write_parquet("log.parquet")
    queried = duckdb.connect().sql((HERE / "query_v3.sql").read_text()).pl()
    predicted = (
        mmnl_cli.predict(HERE / "model_v3.parquet", log).drop_nulls("item").sort("observation", "item")
    )
    assert queried["probability"].to_list() == pytest.approx(predicted["probability"].to_list())


@pytest.mark.parametrize(("name", "units"), [("sales", 8401), ("till", 364)])
def test_a_prepared_log_still_gives_a_model_of_the_units_that_were_sold(name, units):
    log = HERE / f"log_of_{name}_1.2.0.parquet"
    model = mmnl_cli.fit(log, features=["log(price)"], by_category=name == "till")
    items = model.to_frame().filter(kind="item")
    sold = items.select(pl.col("chosen").dot(pl.coalesce("^units$", 1.0))).item()
    assert sold == pytest.approx(units, rel=0.01)
