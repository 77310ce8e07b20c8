"""New ids in a hand-made model: their rows, the model's file, and each command that uses them."""

import dataclasses
import logging

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import mmnl_cli
from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.model import Model, Rows
from mmnl_cli.model.attribute_effects import AttributeEffects, Encoding
from mmnl_cli.model.attribute_table import read_attribute_tables
from mmnl_cli.model.cold_start import with_new_ids
from mmnl_cli.model.metadata import LoggedOffers

ITEMS = pl.DataFrame(
    {
        "item": list("abcd"),
        "name": ["Assam", "Bancha", "Ceylon", "Dooars"],
        "url": [f"https://shop.example/{letter}" for letter in "abcd"],
        "organic": ["yes", "yes", "no", "no"],
        "grams": [100, 300, 100, 300],
    }
)
TYPES = pl.DataFrame({"type": list("pqrs"), "age": ["young", "young", "old", "old"]})
NEW_ITEM = pl.DataFrame({"item": ["new"], "organic": ["yes"], "grams": [250]})  # Z is (1/2, 1/4)
NEW_TYPE = pl.DataFrame({"type": ["newcomer"], "age": ["young"]})  # Z is 1/2
REVENUES = pl.DataFrame({"item": [*"abcd", "new"], "revenue": [1.0, 2.0, 3.0, 2.0, 9.0]})


def rows(ids, intercepts, factors, **details):
    arrays = {name: np.array(values, float) for name, values in details.items()}
    return Rows(pl.Series(ids, dtype=pl.String), np.array(intercepts, float), np.c_[factors] * 1.0, arrays)


def effects(table, intercepts, factors, base):
    encoding = Encoding.of(table, table.ids)
    return AttributeEffects(table, encoding, rows(encoding.ids, intercepts, factors), base)


@pytest.fixture
def model():
    items, types = read_attribute_tables(ITEMS, TYPES)
    return Model(
        types=rows(list("pqrs"), [0] * 4, [1, 2, -1, -2], observations=[50] * 4),
        items=rows(list("abcd"), [2, 0, -2, 1], [1, 1, -1, 0], offered=[99] * 4, pooled=[1, 0, -1, 0.5]),
        features=rows([], [], []),
        info={"no_purchase": True, "method": "auto"},
        item_attributes=effects(items, [2, -4], [1, 2], rows(["base"], [-1], [0.5])),
        type_attributes=effects(types, [0], [3], rows(["base"], [0], [0.5])),
    )


def visits(*lines):
    return pl.DataFrame(lines, schema=["type", "assortment", "choice"], orient="row")


def utility(model, who, item, **tables):
    offer, nothing = mmnl_cli.predict(model, visits((who, item, None)), **tables)["probability"]
    return np.log(offer / nothing)


def extended(model, items=NEW_ITEM, types=NEW_TYPE):
    return with_new_ids(model, *read_attribute_tables(items, types))


def with_price(model):
    latest = {"latest": np.array([[1.0], [2.0], [3.0], [4.0]])}
    items = dataclasses.replace(model.items, details=model.items.details | latest)
    return dataclasses.replace(model, items=items, features=rows(["price"], [-0.5], [0]))


def test_new_ids_have_the_utilities_of_their_attributes(model, caplog):
    tables = {"item_attributes": NEW_ITEM, "type_attributes": NEW_TYPE}
    # The item's intercept is -1 + 2/2 - 4/4 and its factor 1/2 + 1/2 + 2/4; the type's factor is 1/2 + 3/2.
    assert utility(model, "r", "new", **tables) == pytest.approx(-1 - 1.5)
    assert utility(model, "newcomer", "new", **tables) == pytest.approx(-1 + 2 * 1.5)
    assert not caplog.text
    assert utility(model, "stranger", "new", **tables) == pytest.approx(-0.5)  # pooled utilities are half


@pytest.mark.parametrize("no_purchase", [True, False])
def test_new_rows_change_nothing_for_other_ids(model, no_purchase):
    model = dataclasses.replace(with_price(model), info={"no_purchase": no_purchase})
    log = visits(("p", "a|unseen", "a"), ("stranger", "b|unseen", "b")).with_columns(price=pl.lit("1|2"))
    rate = None if no_purchase else 0.3
    before, after = (mmnl_cli.predict(one, log, no_purchase_rate=rate) for one in (model, extended(model)))
    assert_frame_equal(before, after, check_exact=True)


def test_what_is_new_or_missing_is_unknown_with_one_warning(model, caplog):
    table = pl.DataFrame({"item": ["new", "other"], "Organic": ["partly", "partly"]})
    assert utility(model, "p", "new", item_attributes=table) == pytest.approx(-1 + 0.5)
    missing, level = caplog.messages
    assert "no column 'grams'" in missing
    assert level.endswith("count as unknown: 'organic=partly'.")


def test_a_cold_row_follows_the_table_and_a_fitted_one_does_not(model):
    changed = pl.DataFrame({"item": ["a", "new"], "organic": ["no", "no"]})
    assert utility(extended(model), "p", "a", item_attributes=changed) == pytest.approx(3)
    assert utility(extended(model), "p", "new", item_attributes=changed) == pytest.approx(-3 + 0.5)


def test_a_new_table_has_its_ids_where_the_models_had_them(model):
    fitted = ITEMS.rename({"item": "sku"}).with_columns(product_id=pl.lit("tea"))
    items, _ = read_attribute_tables(fitted, None)
    model = dataclasses.replace(
        model, item_attributes=dataclasses.replace(model.item_attributes, table=items)
    )
    table = NEW_ITEM.rename({"item": "sku"}).with_columns(product_id=pl.lit("tea"))
    assert utility(model, "r", "new", item_attributes=table) == pytest.approx(-2.5)


def test_a_column_that_the_model_does_not_use_is_not_judged(model):
    table = NEW_ITEM.with_columns(launch=pl.lit("03/04/2026"))
    assert utility(model, "r", "new", item_attributes=table) == pytest.approx(-2.5)
    with pytest.raises(DataError, match="none of the model's attributes"):
        utility(model, "r", "new", item_attributes=pl.DataFrame({"item": ["new"], "rating": [5]}))


def test_a_pooled_model_keeps_its_attributes(model, tmp_path):
    def pooled(rows):
        return dataclasses.replace(rows, factors=rows.factors[:, :0])

    old = model.item_attributes
    effects = dataclasses.replace(old, rows=pooled(old.rows), base=pooled(old.base))
    parts = map(pooled, (model.types, model.items, model.features))
    Model(*parts, model.info, item_attributes=effects).save(tmp_path / "model.parquet")
    assert utility(tmp_path / "model.parquet", "r", "new", item_attributes=NEW_ITEM) == pytest.approx(-1)


def test_a_table_that_the_model_cannot_use_is_refused(model):
    with pytest.raises(UsageError, match="fitted without --item-attributes"):
        extended(dataclasses.replace(model, item_attributes=None))
    with pytest.raises(DataError, match="none of the model's attributes, which are 'organic' and 'grams'"):
        extended(model, pl.DataFrame({"item": ["new"], "colour": ["red"]}))


def test_a_model_with_attributes_is_compared_with_one_without(model):
    log = visits(*[("q", "new", "new")] * 40)
    log = pl.concat([log, visits(("q", "a|b", "a"))])
    plain = dataclasses.replace(model, item_attributes=None)
    figures = mmnl_cli.evaluate(model, log, against=plain, item_attributes=NEW_ITEM)
    assert figures["unseen_items"] == 0
    gain = np.logaddexp(0, -(0.25 + 2 * 0.25)) - np.logaddexp(0, -(-1 + 2 * 1.5))
    assert figures["against"]["difference"] == pytest.approx(-gain * 40 / 41)


def test_evaluate_warns_of_a_table_that_spells_the_new_ids_differently(model, caplog):
    mmnl_cli.evaluate(model, visits(("p", "a|NEW", "a")), item_attributes=NEW_ITEM)
    [warning] = caplog.messages
    assert "'NEW'" in warning


def test_a_new_item_is_recommended_to_a_new_type(model, caplog):
    caplog.set_level(logging.INFO)
    tables = {"item_attributes": NEW_ITEM, "type_attributes": NEW_TYPE}
    plan = mmnl_cli.recommend(model, REVENUES, types=["newcomer"], **tables)
    assert plan["item"].to_list() == ["new"]
    assert plan["expected_revenue"][0] == pytest.approx(9 / (1 + np.exp(-2)))
    assert "Recommended 1 item each for 1 type" in caplog.text
    assert "WARNING" not in caplog.text


def test_a_new_item_needs_a_price_if_the_model_has_that_feature(model, caplog):
    model = extended(with_price(model))
    assert "new" not in mmnl_cli.recommend(model, REVENUES)["item"]
    assert "Left out 1 new item for which no log has given 'price'" in caplog.text
    assert "new" in mmnl_cli.recommend(model, REVENUES.with_columns(price=2.0))["item"]


def test_a_new_type_meets_the_no_purchase_rate_on_the_logged_assortments(model):
    pairs = ["a|b", "c|d", "a|c"]
    offers = pl.Series(list("abcdac"))
    logged = LoggedOffers(pl.Series(list("pqr")), np.ones(3), np.arange(0, 7, 2), offers, np.zeros((0, 6)))
    pooled_attractions = np.exp([[1, 0], [-1, 0.5], [1, -1]]).sum(axis=1)
    state = {"pooled_log_harmonic_attraction": -np.log(np.mean(1 / pooled_attractions))}
    model = dataclasses.replace(model, info={"no_purchase": False, "state": state}, logged=logged)
    log = visits(*[("newcomer", pair, None) for pair in pairs])
    forecast = mmnl_cli.predict(model, log, no_purchase_rate=0.3, type_attributes=NEW_TYPE)
    visits_per_purchase = 1 / (1 - forecast.filter(pl.col("item").is_null())["probability"])
    assert 1 - 3 / visits_per_purchase.sum() == pytest.approx(0.3)


def test_the_file_keeps_effects_cells_and_labels_but_no_other_text(model, tmp_path):
    path = tmp_path / "model.parquet"
    extended(model).save(path)
    loaded = Model.load(path)
    assert loaded.item_attributes.encoding == model.item_attributes.encoding
    assert loaded.item_attributes.table.labels.to_list() == [*ITEMS["name"], None]
    assert loaded.cold_items.tolist() == [False] * 4 + [True]
    assert_frame_equal(loaded.to_frame(), pl.read_parquet(path))
    twin = NEW_ITEM.with_columns(item=pl.lit("twin"))
    assert utility(path, "newcomer", "twin", item_attributes=twin) == pytest.approx(2)

    table = pl.read_parquet(path)
    terms = table.filter(kind="item_attribute").select("id", "attribute", "level", "intercept")
    assert terms.rows() == [("organic=yes", "organic", "yes", 2), ("grams", "grams", None, -4)]
    assert table["item_attributes"].struct.fields == ["name", "organic", "grams"]


def test_a_file_that_has_lost_a_term_is_refused(model, tmp_path):
    path = tmp_path / "model.parquet"
    model.save(path)
    metadata = pl.read_parquet_metadata(path)
    pl.read_parquet(path).filter(pl.col("id") != "grams").write_parquet(path, metadata=metadata)
    with pytest.raises(DataError, match="damaged item attributes"):
        Model.load(path)
