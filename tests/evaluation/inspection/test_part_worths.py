"""Part-worths are checked against the utilities of the items themselves, in models made by hand."""

import itertools
import logging
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import mmnl_cli
from mmnl_cli.evaluation.inspection.model_profile import profile_model
from mmnl_cli.model import Rows
from mmnl_cli.model.attribute_effects import AttributeEffects, Encoding
from mmnl_cli.model.attribute_table import read_attribute_tables
from mmnl_cli.model.metadata import LoggedOffers
from mmnl_cli.report.text import render_report
from tests.decisions.shops import dense, labels, random_model


def effects_of(frame, kind, vectors):
    """Effects with these (intercept, factor, factor) vectors for the terms named, or random ones for all."""
    sources = (frame, None) if kind == "item" else (None, frame)
    (table,) = (table for table in read_attribute_tables(*sources) if table is not None)
    encoding = Encoding.of(table, table.ids)
    rows = np.random.default_rng(0).normal(size=(len(encoding), 3))
    if vectors is not None:
        assert set(vectors) <= set(encoding.ids)
        rows = np.array([vectors.get(term, (0, 0, 0)) for term in encoding.ids], float)
    base = Rows(pl.Series(["base"]), np.zeros(1), np.zeros((1, 2)))
    return AttributeEffects(table, encoding, Rows(encoding.ids, rows[:, 0], rows[:, 1:]), base)


def shop(columns, vectors=None, types=30):
    """A model whose items, offered equally often, are nothing but their attributes."""
    frame = pl.DataFrame(columns)
    frame = frame.insert_column(0, pl.Series("item", labels("i", len(frame))))
    effects = effects_of(frame, "item", vectors)
    items = replace(effects.rows_for(effects.table, frame["item"]), details={"offered": np.ones(len(frame))})
    model = random_model(np.random.default_rng(1), types, 1, 2)
    return replace(model, items=items, item_attributes=effects)


def rows_of(model, attribute):
    return mmnl_cli.inspect(model, attributes=True).filter(attribute=attribute)


def test_a_full_factorial_gives_the_textbook_figures():
    types = 2500  # more than one block of them
    levels = {
        "brand": ["ash", "elm", "oak"],
        "organic": ["no", "yes"],
        "price": ["1", "2", "4", "8"],
        "size": ["250", "500"],
    }
    model = shop(
        pl.DataFrame(list(itertools.product(*levels.values())), list(levels), orient="row"), types=types
    )
    utilities = dense(model).reshape(types, 3, 2, 4, 2)
    worths = [np.moveaxis(utilities, axis, -1).mean(axis=(1, 2, 3)) for axis in (1, 2, 3, 4)]
    ranges = np.array([np.ptp(each, axis=1) for each in worths])
    shares = (ranges / ranges.sum(axis=0)).mean(axis=1)

    table = mmnl_cli.inspect(model, attributes=True)
    assert table.columns == ["attribute", "level", "utility", "spread", "importance"]
    assert table["importance"].is_sorted(descending=True)
    for name, each, share in zip(levels, worths, shares, strict=True):
        rows = table.filter(attribute=name)
        centred = each - each.mean(axis=1, keepdims=True)
        assert rows["level"].to_list() == levels[name]
        assert rows["utility"].to_numpy() == pytest.approx(centred.mean(axis=0))
        assert rows["spread"].to_numpy() == pytest.approx(centred.std(axis=0))
        assert rows["importance"].to_numpy() == pytest.approx(share)


@pytest.mark.parametrize(
    ("numbers", "level"),
    [(np.arange(10.0, 40), "per unit"), (2.0 ** np.arange(30), "per doubling")],
)
def test_a_slope_is_in_the_column_s_own_units(numbers, level):
    model = shop({"weight": numbers})
    step = dense(model)[:, 11] - dense(model)[:, 10]
    assert rows_of(model, "weight").row(0)[1:] == pytest.approx((level, step.mean(), step.std(), 1))


def test_a_gap_among_numbers_is_set_against_the_average_number():
    model = shop({"weight": [*range(30), None, None]})
    difference = dense(model)[:, -1] - dense(model)[:, :30].mean(axis=1)
    assert rows_of(model, "weight").row(1)[1:3] == pytest.approx(("(blank)", difference.mean()))


def test_many_whole_numbers_are_a_slope_unless_they_act_as_codes():
    column = {"size": np.arange(30).repeat(5)}
    assert rows_of(shop(column, {"size": (1, 1, 0), "size=7": (0.1, 0, 0)}), "size").height == 1
    assert rows_of(shop(column), "size").height == 30


def test_a_tag_is_set_against_its_absence():
    model = shop({"tags": ["hot", "hot|vegan", "vegan", None] * 2})
    vegan = dense(model)[:, 1] - dense(model)[:, 0]
    assert rows_of(model, "tags").row(1)[1:4] == pytest.approx(("vegan", vegan.mean(), vegan.std()))


def test_a_rare_level_does_not_decide_the_importance():
    columns = {"brand": ["odd", *["ash", "elm"] * 50], "organic": ["no", *["no", "no", "yes", "yes"] * 25]}
    model = shop(columns, {"brand=odd": (-9, 0, 0), "brand=ash": (1, 0, 0), "organic=yes": (3, 0, 0)})
    assert rows_of(model, "organic")["importance"][0] == pytest.approx(0.75)


def test_a_feature_counts_over_its_logged_values_but_a_position_does_not():
    model = shop({"organic": ["no", "yes"] * 2}, {"organic=yes": (3, 0, 0)})
    features = Rows(pl.Series(["price", "position"]), np.array([-0.5, -2]), np.zeros((2, 2)))
    values = np.array([[4.0, 6, 5, 4], [1, 2, 1, 2]])
    logged = LoggedOffers(model.types.ids[:2], np.ones(2), np.array([0, 2, 4]), model.items.ids, values)
    table = mmnl_cli.inspect(replace(model, features=features, logged=logged), attributes=True)
    assert table.height == 3
    assert table.row(2) == pytest.approx(("price", "per unit", -0.5, 0, 0.25))


@pytest.fixture
def grocer():
    """Factor 1 is cheap and organic, and members like it. Factor 2 is oak."""
    profiles = itertools.product(["ash", "elm", "oak"], ["no", "yes"], [1, 2, 3, 4, 5])
    items = pl.DataFrame(list(profiles), ["brand", "organic", "price"], orient="row")
    items = items.with_columns(name=pl.format("Tea number {}", pl.row_index()))
    model = shop(items, {"price": (0, -2, 0), "organic=yes": (0, 1.5, 0), "brand=oak": (0, 0, 1)})
    customers = pl.DataFrame({"type": model.types.ids, "member": ["no", "yes"] * 15, "eyes": [*"abc"] * 10})
    effects = effects_of(customers, "type", {"member=yes": (0, 2, 0)})
    factors = model.types.factors + effects.rows_for(effects.table, model.types.ids).factors
    return replace(model, types=replace(model.types, factors=factors), type_attributes=effects)


def test_factors_are_described_by_attributes_and_labels(grocer):
    figures = mmnl_cli.inspect(grocer, top=1)
    first, second = figures["factors"]
    assert (first["high"], first["high_labels"]) == (["i5"], ["Tea number 5"])
    assert (second["high_attributes"], second["high_types"]) == (["brand=oak"], [])
    _, report = profile_model(grocer, None, top=1)
    text = " ".join(render_report(report, terminal=False).split())
    assert "Tea number 5" in text
    assert "low price and organic, against high price and not organic. Types: member, against not" in text
    assert mmnl_cli.inspect(grocer, similar_items="i5").columns[-1] == "label"


def test_the_summary_says_how_types_attributes_shift_tastes(grocer, caplog, tmp_path):
    with caplog.at_level(logging.INFO):
        mmnl_cli.inspect(grocer, attributes=True, plot=tmp_path / "worths.png")
    assert caplog.messages == ["Among types, member goes with a liking for low price and organic."]
    assert (tmp_path / "worths.png").stat().st_size


def test_ids_that_no_log_had_change_no_figure(grocer):
    new = {
        "item_attributes": pl.DataFrame({"item": "new", "brand": "oak", "organic": "yes", "price": -1}),
        "type_attributes": pl.DataFrame({"type": labels("new", 50), "member": "yes", "eyes": "a"}),
    }
    assert mmnl_cli.inspect(grocer, attributes=True, **new).equals(mmnl_cli.inspect(grocer, attributes=True))
    figures = mmnl_cli.inspect(grocer, **new)
    assert (figures["new_types"], figures["new_items"]) == (50, 1)
    assert figures["factors"] == mmnl_cli.inspect(grocer)["factors"]
    for question in {"types": ["t0"]}, {"similar_items": "i5"}:
        before = mmnl_cli.inspect(grocer, top=99, **question)
        after = mmnl_cli.inspect(grocer, top=99, **question, **new)
        assert after.height == before.height + 1
        assert_frame_equal(after.filter(pl.col("item") != "new"), before, check_row_order=False)


def test_a_new_item_is_not_taken_to_be_free():
    model = shop({"organic": ["no", "yes"] * 2}, {})
    items = replace(model.items, details=model.items.details | {"latest": np.array([[2.0], [4], [6], [8]])})
    price = Rows(pl.Series(["price"]), np.array([-1.0]), np.zeros((1, 2)))
    new = pl.DataFrame({"item": "new", "organic": "yes"})
    model = replace(model, items=items, features=price)
    table = mmnl_cli.inspect(model, utilities=True, types=["t0"], item_attributes=new)
    assert table.filter(item="new")["utility"][0] == pytest.approx(model.types.intercepts[0] - 5)


def test_one_types_part_worths_are_the_differences_of_its_own_utilities():
    model = shop({"brand": ["ash", "ash", "elm", "elm"], "organic": ["no", "yes"] * 2})
    table = mmnl_cli.inspect(model, attributes=True, types=["t7", "t2"])
    assert table["type"].unique(maintain_order=True).to_list() == ["t7", "t2"]
    utilities = dense(model)[model.types.ids.index_of("t7")]
    own = {
        level: (utility, importance) for _, level, utility, importance, _ in table.filter(type="t7").rows()
    }
    brand, organic = utilities[2] - utilities[0], utilities[1] - utilities[0]
    assert own["elm"] == pytest.approx((brand / 2, abs(brand) / (abs(brand) + abs(organic))))
    assert own["yes"][0] == pytest.approx(organic / 2)


def test_a_survey_that_was_fitted_with_features_alone_has_part_worths():
    random = np.random.default_rng(0)
    prices = random.integers(1, 4, (4000, 2))
    is_tin = random.random((4000, 2)) < 0.5
    picks = (-0.5 * prices + is_tin + random.gumbel(size=prices.shape)).argmax(axis=1)
    lists = {
        "assortment": [[0, 1]] * 4000,
        "price": prices.tolist(),
        "pack": np.where(is_tin, "tin", "bag").tolist(),
    }
    log = pl.DataFrame({"type": "all", "choice": picks, **lists})
    table = mmnl_cli.inspect(mmnl_cli.fit(log, features=["price", "pack"], method="pooled"), attributes=True)
    assert dict(table["level", "utility"].rows()) == pytest.approx(
        {"per unit": -0.5, "tin": 0.5, "bag": -0.5}, abs=0.07
    )
    assert table["importance"].to_list() == pytest.approx([0.5] * 3, abs=0.05)


def test_a_model_without_attributes_is_told_how_to_get_them():
    model = random_model(np.random.default_rng(0), 3, 4, 1)
    with pytest.raises(mmnl_cli.UsageError, match="Fit it with --item-attributes"):
        mmnl_cli.inspect(model, attributes=True)
    assert list(mmnl_cli.inspect(model)["factors"][0]) == ["factor", "strength", "high", "low"]


@pytest.mark.parametrize("weights", ["survey", "counts"])
def test_a_type_with_a_survey_weight_counts_as_that_many_people(weights):
    model = shop({"brand": ["ash", "elm", "oak"] * 2, "organic": ["no"] * 3 + ["yes"] * 3})
    people = np.random.default_rng(2).integers(1, 6, len(model.types))
    types = replace(model.types, details={"observations": 0.7 * people})
    weighted = replace(model, types=types, info={**model.info, "log": {"weights": weights}})
    if weights == "survey":
        copies = model.types.take(np.arange(len(people)).repeat(people))
        model = replace(model, types=replace(copies, ids=pl.Series(labels("t", people.sum()))))
    assert_frame_equal(mmnl_cli.inspect(weighted, attributes=True), mmnl_cli.inspect(model, attributes=True))
