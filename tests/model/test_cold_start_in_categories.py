from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import mmnl_cli
from mmnl_cli.errors import UsageError
from mmnl_cli.model import Model, Rows
from mmnl_cli.model.attribute_effects import AttributeEffects, Encoding
from mmnl_cli.model.attribute_table import read_attribute_tables
from mmnl_cli.model.cold_start import with_new_ids
from tests.model.shop_models import SHOPS

SHOP = SHOPS[0]
ORGANIC = 0.7  # its part-worth


@pytest.fixture(scope="module")
def model():
    """Two fifths of each category's items are organic."""
    plain = SHOP.model
    items = pl.DataFrame({"item": plain.items.ids, "organic": plain.items.ids.str.contains("-[01]")})
    types = pl.DataFrame({"type": plain.types.ids, "young": np.arange(8) < 4})

    def effects(table, intercept):
        encoding = Encoding.of(table, table.ids)
        base = Rows(pl.Series(["base"]), np.zeros(1), np.zeros((1, 2)))
        return AttributeEffects(
            table, encoding, Rows(encoding.ids, np.array([intercept]), base.factors), base
        )

    items, types = read_attribute_tables(items, types)
    return replace(plain, item_attributes=effects(items, ORGANIC), type_attributes=effects(types, 0.0))


def with_items(model, **columns):
    return with_new_ids(model, read_attribute_tables(pl.DataFrame(columns), None)[0])


def probabilities(model, items, **columns):
    row = {"type": "0002", "assortment": items, "price": [1.0] * len(items), **columns}
    return mmnl_cli.predict(model, pl.DataFrame([row]))["probability"].to_numpy()


def test_new_ids_change_nothing_for_the_others_and_survive_the_file(model, tmp_path):
    wider = with_items(model, item=["x", "y"], organic=[True, False], category=["c1", None])
    wider = with_new_ids(
        wider, type_table=read_attribute_tables(None, pl.DataFrame({"type": "t", "young": [True]}))[1]
    )
    wider.save(tmp_path / "model")
    loaded = Model.load(tmp_path / "model")
    assert_frame_equal(mmnl_cli.predict(loaded, SHOP.log), mmnl_cli.predict(model, SHOP.log))
    assert "x" in loaded.of_category("c1").items.ids
    assert loaded.to_frame().filter(kind="item", id="y")["category"].to_list() == [None]


def test_a_new_item_is_its_categorys_average_but_for_its_attributes(model):
    wider = with_items(model, item=["x"], organic=[True], category=["c1"])
    siblings = np.flatnonzero(model.items.ids.str.starts_with("c1"))
    assert wider.items.intercepts[-1] == pytest.approx(
        model.items.intercepts[siblings].mean() + 0.6 * ORGANIC
    )
    assert wider.items.factors[-1] == pytest.approx(model.items.factors[siblings].mean(axis=0))
    relisted = with_items(wider, item=["x"], organic=[False])
    assert relisted.items.intercepts[-1] == pytest.approx(wider.items.intercepts[-1] - ORGANIC)


def test_a_new_item_with_no_category_takes_that_of_its_row(model):
    placed = with_items(model, item=["x"], organic=[True], category=["c1"])
    unplaced = with_items(model, item=["x"], organic=[True])
    assert probabilities(unplaced, ["c1-2", "x"]) == pytest.approx(probabilities(placed, ["c1-2", "x"]))
    assert probabilities(unplaced, ["x"], category="c1") == pytest.approx(probabilities(placed, ["x"]))


NEW_ITEM = pl.DataFrame({"item": ["x"], "organic": [True]})


def for_sale(category):
    return pl.DataFrame(
        {"item": ["c1-2", "x"], "revenue": [1.0, 2.0], "price": 1.0, "category": ["c1", category]}
    )


@pytest.mark.parametrize(
    ("command", "keywords"), [(mmnl_cli.recommend, {"min_size": 2}), (mmnl_cli.whatif, {"add": ["x"]})]
)
def test_the_revenues_table_may_give_a_new_items_category(model, command, keywords):
    placed = command(
        model, for_sale("c1"), item_attributes=NEW_ITEM.with_columns(category=pl.lit("c1")), **keywords
    )
    assert "x" in placed["item"]
    assert_frame_equal(command(model, for_sale("c1"), item_attributes=NEW_ITEM, **keywords), placed)


@pytest.mark.parametrize("category", [None, "no such"])
def test_a_new_item_with_no_category_is_not_left_out_in_silence(model, category, caplog):
    assert "x" not in mmnl_cli.recommend(model, for_sale(category), item_attributes=NEW_ITEM)["item"]
    assert caplog.text.count("in none of the model's categories: 'x'") == 1
    with pytest.raises(UsageError, match="none of the model's categories"):
        mmnl_cli.whatif(model, for_sale(category), item_attributes=NEW_ITEM, drop=["x"])


def test_a_what_if_says_nothing_of_other_categories(model, caplog):
    mmnl_cli.whatif(model, for_sale("c1"), item_attributes=NEW_ITEM, drop=["x"])
    assert not [record for record in caplog.records if record.levelname == "WARNING"]
