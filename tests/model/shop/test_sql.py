"""The query in docs/model.md is run as it stands."""

from dataclasses import replace

import duckdb
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import mmnl_cli
from mmnl_cli.model.features import FeatureColumn
from tests.model.shop.shop_models import SHOPS
from tests.test_docs import blocks


@pytest.mark.parametrize("shop", SHOPS)
def test_the_query_gives_what_predict_does(shop, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    column = FeatureColumn("log(price)", "price", "log")
    features = replace(shop.model.features, ids=pl.Series(column.ids))
    model = replace(
        shop.model, features=features, info=shop.model.info | {"feature_columns": [column.record()]}
    )
    model.save("model.parquet")
    shop.log.write_parquet("log.parquet")
    [query] = blocks("docs/model.md", "sql")
    expected = mmnl_cli.predict("model.parquet", "log.parquet").drop_nulls("item").sort("observation", "item")
    assert_frame_equal(duckdb.connect().sql(query).pl(), expected, rel_tol=1e-10, check_dtypes=False)
