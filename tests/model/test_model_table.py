"""Categories and history come back from the file, which the query in docs/model.md can read."""

import json
from dataclasses import replace

import duckdb
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import mmnl_cli
from mmnl_cli import DataError, Model
from mmnl_cli.model import Rows
from mmnl_cli.model.features import FeatureColumn
from mmnl_cli.model.probabilities import offer_utilities
from tests.model.shop_models import SHOPS, RandomShop, views_of
from tests.test_docs import blocks
from tests.truths import with_segments, with_two_steps


def assert_has_utilities_of(shop, model):
    for view in views_of(model):
        items = np.arange(len(view.items))
        prices = np.linspace(0.5, 2, len(items))
        for row, type_id in enumerate([*view.types.ids[:3]]):
            offsets = np.array([0, len(items)])
            found = offer_utilities(view.vectors(), np.array([row]), offsets, items, prices[None])
            assert found == pytest.approx(shop.utilities(type_id, view.items.ids, prices))


def rewritten(model, path, edit):
    model.save(path)
    metadata = {key: text for key, text in pl.read_parquet_metadata(path).items() if key.startswith("mmnl")}
    edit(pl.read_parquet(path)).write_parquet(path, metadata=metadata)
    return path


@pytest.mark.parametrize("shop", SHOPS)
def test_a_model_comes_back_from_its_file(tmp_path, shop):
    shop.model.save(tmp_path / "model")
    loaded = Model.load(tmp_path / "model")
    assert json.loads(pl.read_parquet_metadata(tmp_path / "model")["mmnl"])["format_version"] == 2
    assert (loaded.by_category, loaded.history is not None) == (shop.by_category, shop.history)
    assert_has_utilities_of(shop, loaded)
    assert_frame_equal(loaded.to_frame(), pl.read_parquet(tmp_path / "model"))
    if shop.history:
        assert_frame_equal(loaded.history.ledger().to_table(), shop.ledger.to_table())
        assert loaded.history.last_time == shop.ledger.last_time


def test_the_order_of_the_rows_does_not_matter(tmp_path):
    shop = SHOPS[0]
    path = rewritten(
        shop.model, tmp_path / "model", lambda table: table.sample(fraction=1, shuffle=True, seed=1)
    )
    assert_has_utilities_of(shop, Model.load(path))


def assert_predicts_alike_in_reverse_order(model, log, path):
    reversed_model = Model.load(rewritten(model, path, pl.DataFrame.reverse))
    assert_frame_equal(mmnl_cli.predict(reversed_model, log), mmnl_cli.predict(model, log))


def test_the_order_of_the_segments_rows_does_not_matter(tmp_path):
    model = with_segments(with_two_steps(SHOPS[0].model, [0.3, 0.6, 0.9]), 3)
    assert_predicts_alike_in_reverse_order(model, SHOPS[0].log, tmp_path / "model")


def test_the_order_of_the_features_rows_does_not_matter(tmp_path):
    shop = RandomShop(by_category=False, history=False)
    columns = [FeatureColumn("price", "price"), FeatureColumn("log(price)", "price", "log")]
    slopes = np.array([0.5, -2.0])
    features = Rows(pl.Series(["price", "log(price)"]), slopes, np.zeros((2, shop.rank)), {"pooled": slopes})
    info = shop.model.info | {"feature_columns": [column.record() for column in columns]}
    model = replace(shop.model, features=features, info=info)
    assert_predicts_alike_in_reverse_order(model, shop.log, tmp_path / "model")


def test_usual_stores_come_back_though_no_store_has_a_level(tmp_path):
    model = with_two_steps(SHOPS[0].model, [0.3, 0.6, 0.9])
    usual_stores = np.arange(len(model.types)) % 2
    stores = pl.Series(["east", "west"])
    incidence = replace(
        model.incidence, stores=stores, store_levels=np.zeros((3, 2)), usual_stores=usual_stores
    )
    replace(model, incidence=incidence).save(tmp_path / "model")
    types = Model.load(tmp_path / "model").to_frame().filter(kind="type")
    assert types["store"].to_list() == stores.gather(usual_stores).to_list()


def test_a_column_may_have_the_name_of_a_history_feature(tmp_path):
    shop = SHOPS[0]
    replace(shop.model, features=replace(shop.model.features, ids=pl.Series(["times"]))).save(
        tmp_path / "model"
    )
    assert_has_utilities_of(shop, Model.load(tmp_path / "model"))


def test_a_model_without_the_new_terms_is_format_1(tmp_path):
    RandomShop(by_category=False, history=False).model.save(tmp_path / "model")
    assert Model.load(tmp_path / "model").info["format_version"] == 1
    assert "category" not in pl.read_parquet_schema(tmp_path / "model")


def changed(kind, **values):
    is_first = (pl.col("kind") == kind) & pl.col("kind").is_first_distinct()
    columns = {name: pl.when(is_first).then(pl.lit(value)).otherwise(name) for name, value in values.items()}
    return lambda table: table.with_columns(**columns)


def doubled(kind):
    return lambda table: pl.concat([table, table.filter(kind=kind)])


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda table: table.drop("lately"), "no column lately"),
        (lambda table: table.with_columns(category_factors=pl.lit("x")), "wrong kind of value"),
        (lambda table: table.remove(kind="category", id="c1"), "category 'c1', which has no row"),
        (lambda table: table.remove(kind="type", id="0001"), "type '0001', which has no row"),
        (lambda table: table.remove(kind="history_feature", id="times"), "other features"),
        (changed("item", category=None), "an item has no category"),
        (changed("pair", item="nothing"), "item 'nothing'"),
        (changed("pair", loyalty=None), "loyalty is missing"),
        (changed("type", past_visits=-3.0), "past_visits is negative"),
        (changed("member", category_factors=[1.0]), "number of category factors"),
        (changed("feature_deviation", id="times"), "a deviation has the id 'times'"),
        *[(doubled(kind), "listed twice") for kind in ("member", "pair", "category", "history_deviation")],
    ],
)
def test_an_edited_model_that_makes_no_sense_is_refused(tmp_path, damage, cause):
    with pytest.raises(DataError, match=cause):
        Model.load(rewritten(SHOPS[0].model, tmp_path / "model", damage))


def test_only_a_warm_start_needs_the_ledger(tmp_path):
    model = Model.load(
        rewritten(SHOPS[0].model, tmp_path / "model", lambda table: table.remove(kind="ledger"))
    )
    with pytest.raises(DataError, match="ledger"):
        model.history.ledger()


@pytest.mark.parametrize("shop", SHOPS)
def test_the_query_gives_what_predict_does(shop, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert_query_gives_predictions(shop.model, shop.log)


def test_the_query_takes_an_unknown_slope_for_0(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = with_two_steps(SHOPS[0].model, [0.3, 0.6, 0.9], slopes=0.3)
    model.items.details["slopes"][0] = np.nan  # as a cold item has
    assert_query_gives_predictions(model, SHOPS[0].log)
    assert np.isnan(Model.load("model.parquet").items.details["slopes"][0, 0])


def assert_query_gives_predictions(model, log):
    column = FeatureColumn("log(price)", "price", "log")
    features = replace(model.features, ids=pl.Series(column.ids))
    model = replace(model, features=features, info=model.info | {"feature_columns": [column.record()]})
    model.save("model.parquet")
    log.write_parquet("log.parquet")
    [query] = blocks("docs/model.md", "sql")
    expected = mmnl_cli.predict("model.parquet", "log.parquet").drop_nulls("item").sort("observation", "item")
    assert_frame_equal(duckdb.connect().sql(query).pl(), expected, rel_tol=1e-10, check_dtypes=False)
