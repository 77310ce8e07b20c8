"""Logarithms and levels, held to fits on columns that were worked out beforehand. The logs are simulated."""

import logging
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import mmnl_cli
from mmnl_cli import DataError, Model

DISPLAYS = {"none": 0.0, "aisle": 0.5, "end": 1.2}
EACH = pl.element()


@pytest.fixture(scope="module")
def log():
    random = np.random.default_rng(0)
    rows = 3000
    items = random.permuted(np.tile(np.arange(5), (rows, 1)), axis=1)[:, :3]
    prices = random.uniform(1, 6, items.shape).round(2)
    displays = random.choice(3, items.shape, p=[0.6, 0.2, 0.2])
    utilities = 0.3 * items - 1.5 * np.log(prices) + np.array(list(DISPLAYS.values()))[displays]
    chosen = (np.pad(utilities, ((0, 0), (0, 1))) + random.gumbel(size=(rows, 4))).argmax(axis=1)
    choices = np.pad(items, ((0, 0), (0, 1)), constant_values=-1)[np.arange(rows), chosen]
    return pl.DataFrame(
        {
            "type": random.integers(6, size=rows),
            "choice": pl.Series(choices).replace(-1, None),
            "assortment": items.tolist(),
            "price": prices.tolist(),
            "display": np.array(list(DISPLAYS))[displays].tolist(),
        }
    )


@pytest.fixture(scope="module")
def by_hand(log):
    """The features as columns of numbers, under the names that the model gives them."""
    return log.with_columns(
        pl.col("price").list.eval(EACH.log()).alias("log(price)"),
        *(pl.col("display").list.eval(one == EACH).alias(f"display={one}") for one in ("aisle", "end")),
    )


def pooled(log, *features, **settings):
    return mmnl_cli.fit(log, method="pooled", features=features, **settings)


@pytest.fixture(scope="module")
def model(log, tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model.parquet"
    pooled(log, "log(price)", "display", output=path)
    return Model.load(path)


@pytest.fixture(scope="module")
def twin(by_hand):
    return pooled(by_hand, "log(price)", "display=aisle", "display=end")


def relabelled(log, **labels):
    return log.with_columns(pl.col("display").list.eval(EACH.replace(labels)))


def as_text(log, path):
    log.with_columns(pl.col(pl.List).cast(pl.List(pl.String)).list.join("|")).write_csv(path)
    return path


def test_the_coefficients_are_the_truth_s_and_the_twin_s(log, by_hand, model, twin):
    assert model.features.ids.to_list() == ["log(price)", "display=aisle", "display=end"]
    assert model.features.intercepts == pytest.approx([-1.5, 0.5, 1.2], abs=0.15)
    assert model.features.intercepts == pytest.approx(twin.features.intercepts, abs=1e-4)
    assert_frame_equal(mmnl_cli.predict(model, log), mmnl_cli.predict(twin, by_hand), abs_tol=1e-4)
    assert mmnl_cli.evaluate(model, by_hand, against=twin)["against"]["difference"] == pytest.approx(
        0, abs=1e-6
    )


def test_a_column_called_log_price_is_taken_as_it_stands(by_hand, twin):
    twin = replace(twin, info=twin.info.copy())
    del twin.info["feature_columns"]  # which version 1.0.0 did not write
    with pytest.raises(DataError, match=r"no column for the feature 'log\(price\)'"):
        mmnl_cli.predict(twin, by_hand.drop("log(price)"))
    assert mmnl_cli.evaluate(twin, by_hand.drop("price"))["log_likelihood"] == pytest.approx(
        twin.info["statistics"]["log_likelihood"]
    )


def test_a_plan_has_the_user_s_own_values_and_goes_into_predict(log, model):
    last = log.explode("assortment", "price", "display", empty_as_null=False).group_by("assortment").last()
    last = last.sort("assortment")
    assert model.items.details["latest"][:, 0].tolist() == last["price"].to_list()
    revenues = pl.DataFrame({"item": range(5), "revenue": 1.0})
    plan = mmnl_cli.recommend(model, revenues, nested=True, types=["0"])
    order = plan["assortment"][0].cast(pl.Int64)
    assert plan["price"][0].to_list() == last["price"].gather(order).to_list()
    assert plan["display"][0].to_list() == last["display"].gather(order).to_list()
    forecast = mmnl_cli.predict(model, plan, revenues)
    assert forecast["expected_revenue"][0] == pytest.approx(plan["expected_revenue"][0])


def test_a_revenues_table_gives_prices_and_levels(model, twin):
    prices = np.linspace(2, 4, 5)
    displays = np.array(["end", "none", "aisle", "none", "end"])
    revenues = pl.DataFrame({"item": range(5), "revenue": prices})
    worked_out = {"log(price)": np.log(prices), **{f"display={one}": displays == one for one in DISPLAYS}}
    assert_frame_equal(
        mmnl_cli.recommend(model, revenues.with_columns(price=prices, display=displays)),
        mmnl_cli.recommend(twin, revenues.with_columns(**worked_out)),
        abs_tol=1e-3,
    )
    with pytest.raises(DataError, match=r"row 1: 'price' is '0.0', which is not a number above 0"):
        mmnl_cli.recommend(model, revenues.with_columns(price=prices - 2))


@pytest.mark.parametrize("name", ["^price$", "*"])
def test_a_feature_s_name_is_no_pattern(log, name):
    def plan(feature):
        named = pl.DataFrame([*log.drop("price"), log["price"].alias(feature)])
        revenues = pl.DataFrame({"item": range(5), "revenue": 1.0, feature: np.linspace(1, 3, 5)})
        return mmnl_cli.recommend(pooled(named, feature), revenues, nested=True)

    found = plan(name)
    assert found.columns == ["type", "assortment", name, "expected_revenue", "probability"]
    assert found.rows() == plan("price").rows()


def test_a_price_of_zero_has_no_logarithm(log):
    free = pl.concat([log, log[:1].with_columns(price=pl.lit([2.0, 0.0, 1.0]))])
    with pytest.raises(
        DataError, match=r"row 3001: 'price' has the value '0', which is not a number above 0"
    ):
        pooled(free, "log(price)")


def test_a_placeholder_is_found_among_the_prices_and_not_their_logarithms(log, model, caplog):
    odd = pl.concat([log, log[:1].with_columns(price=pl.lit([2.0, 999.0, 1.0]))])
    found = pooled(odd, "log(price)", "display")
    assert "'price' is 999," in caplog.text
    assert found.features.intercepts == pytest.approx(model.features.intercepts, abs=1e-4)


def test_levels_depend_on_neither_order_nor_batches_nor_letter_case(log, model, tmp_path):
    ends_first = log.sort(pl.col("display").list.count_matches("end"), descending=True)
    mixed = pl.concat([relabelled(ends_first[:100], end="END "), ends_first[100:]])
    batches = [mixed[:100], mixed[100:700], mixed[700:]]
    for sources in batches, [as_text(batch, tmp_path / f"{n}.csv") for n, batch in enumerate(batches)]:
        found = pooled(sources, "log(price)", "display")
        assert found.info["feature_columns"] == model.info["feature_columns"]
        assert found.features.intercepts == pytest.approx(model.features.intercepts, abs=1e-3)


@pytest.mark.parametrize(("yes", "no"), [("Yes", "No"), ("y", "n"), ("TRUE", "FALSE"), ("yes", "0")])
def test_yes_and_no_are_one_coefficient(log, by_hand, yes, no):
    expected = pooled(by_hand, "display=end")
    found = pooled(relabelled(log, end=yes, aisle=no, none=no), "display")
    assert found.features.ids.to_list() == ["display"]
    assert found.features.intercepts == pytest.approx(expected.features.intercepts, abs=1e-4)


@pytest.mark.parametrize("place", [0, 3000])
def test_typos_do_not_turn_numbers_into_levels(log, place):
    rounded = log.with_columns(pl.col("price").cast(pl.List(pl.Int64)).cast(pl.List(pl.String)))
    typos = rounded[:1].with_columns(price=pl.lit(["two", "tbc", "l.5"]))
    with pytest.raises(
        DataError, match=f"row {place + 1}: 'price' has the value 'two', which is not a finite"
    ):
        pooled(pl.concat([rounded[:place], typos, rounded[place:]]), "price")


def test_codes_can_be_called_levels(log, model):
    found = pooled(relabelled(log, none="0", aisle="1", end="2"), "log(price)", "levels(display)")
    assert found.features.ids.to_list() == ["log(price)", "display=1", "display=2"]
    assert found.features.intercepts == pytest.approx(model.features.intercepts, abs=1e-4)


def test_too_many_levels_are_refused(log):
    notes = log[:600].with_columns(display=pl.concat_list([pl.format("note {}", pl.int_range(pl.len()))] * 3))
    with pytest.raises(DataError, match="can have 50 levels"):
        pooled(notes, "display")


def test_an_unseen_level_is_the_base_level_with_one_warning(log, model, caplog):
    found = mmnl_cli.predict(model, [relabelled(log, end="window")] * 2)
    assert [record.levelno for record in caplog.records] == [logging.WARNING]
    assert "'window'" in caplog.text
    assert_frame_equal(found, mmnl_cli.predict(model, [relabelled(log, end="none")] * 2))


def test_a_warm_start_keeps_the_base_level_and_frozen_items_keep_all(log):
    first = mmnl_cli.fit(log, method="nuclear", rank=2, features=["log(price)", "display"])
    later = relabelled(log, none="window", aisle="none")
    warm = mmnl_cli.fit(later, init=first)
    assert warm.features.ids.to_list() == ["log(price)", "display=end", "display=window"]
    assert warm.features.intercepts == pytest.approx([-1.5, 0.7, -0.5], abs=0.2)
    frozen = mmnl_cli.fit(later, init=first, freeze_items=True)
    assert frozen.info["feature_columns"] == first.info["feature_columns"]


def test_the_no_purchase_id_needs_no_value(log, model):
    listed = log.with_columns(pl.col("choice").fill_null(9), assortment=pl.concat_list(9, "assortment"))
    with_level = listed.with_columns(display=pl.concat_list(pl.lit("skip"), "display"))
    found = pooled(with_level, "log(price)", "display", no_purchase_id="9")
    assert found.features.intercepts == pytest.approx(model.features.intercepts, abs=1e-4)
