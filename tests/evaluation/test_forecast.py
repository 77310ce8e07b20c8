"""Predictions and scores with categories and history, against the formula."""

import logging
from dataclasses import replace
from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from scipy.special import softmax

import mmnl_cli
from mmnl_cli import UsageError
from tests.model.shop_models import SHOPS

SHOP, PURCHASES = SHOPS[:2]


def later(shop, rows=30):
    """Some rows of the log a year on, of which a few are a newcomer's."""
    log = shop.log.sample(rows, seed=0).with_columns(pl.col("time") + timedelta(365))
    return log.with_columns(pl.col("type").replace("0001", "a newcomer"))


def by_formula(shop, type_id, items, prices, pooled=False):
    utilities = shop.utilities(type_id, items, prices, pooled)
    return softmax(np.append(utilities, 0) if shop.no_purchase else utilities)


def predicted(model, type_id, items, rate=None, **columns):
    row = {"type": type_id, "assortment": items, "price": [1.0] * len(items), **columns}
    return mmnl_cli.predict(model, pl.DataFrame([row]), no_purchase_rate=rate)["probability"].to_numpy()


@pytest.mark.parametrize("shop", SHOPS)
def test_predict_gives_the_formula_without_a_column_of_categories(shop):
    log = later(shop).select("type", "assortment", "price")
    expected = np.concatenate([by_formula(shop, *row) for row in log.iter_rows()])
    assert mmnl_cli.predict(shop.model, log)["probability"].to_numpy() == pytest.approx(expected)


@pytest.mark.parametrize("shop", [SHOP, PURCHASES])
def test_evaluate_scores_each_category_beside_a_pooled_model_that_has_history(shop, monkeypatch, caplog):
    monkeypatch.setattr("mmnl_cli.evaluation.forecast.BATCH_OFFERS", 30)
    log = later(shop)

    def losses(pooled):
        rows = log.select("type", "assortment", "price", "choice").iter_rows()
        return np.array(
            [-np.log(by_formula(shop, *row, pooled)[[*row[1], None].index(choice)]) for *row, choice in rows]
        )

    expected = log.with_columns(log_loss=losses(False), log_loss_pooled=losses(True))
    figures = mmnl_cli.evaluate(shop.model, log, against=shop.model)
    assert figures["log_loss_pooled"] == pytest.approx(expected["log_loss_pooled"].mean())
    assert len(figures["by_category"]) == 3
    for scores in figures["by_category"]:
        own = expected.filter(category=scores["category"])
        assert (scores["observations"], scores["purchases"]) == (len(own), own["choice"].count())
        assert scores["log_loss"] == scores["log_loss_against"] == pytest.approx(own["log_loss"].mean())
        assert scores["log_loss_pooled"] == pytest.approx(own["log_loss_pooled"].mean())
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


def test_an_unseen_item_is_the_average_of_its_rows_category():
    view = SHOP.model.of_category("c1")
    utility = view.vectors().types[2] @ (view.vectors().items[:-1].mean(axis=0) + view.vectors().features[0])
    beside_another = predicted(SHOP.model, "0002", ["c1-0", "new"])
    alone = predicted(SHOP.model, "0002", ["new"], category="c1")
    assert np.log(beside_another[1] / beside_another[2]) == pytest.approx(utility)
    assert np.log(alone[0] / alone[1]) == pytest.approx(utility)


@pytest.mark.parametrize("shop", [SHOP, PURCHASES])
def test_rows_of_no_known_category_are_scored_apart(shop):
    log = pl.DataFrame({"type": "0002", "assortment": [["x", "y"]], "price": [[1, 2]], "choice": "x"})
    for rows in log, log.with_columns(category=pl.lit("toys")):
        [scores] = mmnl_cli.evaluate(shop.model, rows)["by_category"]
        assert scores["category"] is None and np.isfinite(scores["log_loss"])


@pytest.mark.parametrize("shop", [SHOP, PURCHASES])
def test_an_item_keeps_its_utility_in_a_row_of_another_category(shop):
    items = ["c1-2", "c0-1", "c2-0", "c0-3"]
    utilities = [shop.utilities("0002", [item], [1.0])[0] for item in items]
    expected = softmax([*utilities, 0] if shop.no_purchase else utilities)
    assert predicted(shop.model, "0002", items) == pytest.approx(expected)
    log = pl.DataFrame([{"type": "0002", "assortment": items, "price": [1.0] * 4, "choice": "c1-2"}])
    assert mmnl_cli.evaluate(shop.model, log)["by_category"][0]["category"] == "c0"


def test_a_rate_of_no_purchase_does_not_depend_on_a_types_arbitrary_level():
    model = PURCHASES.model
    weights = model.types.details["observations"]
    levels = np.arange(len(weights)) - np.average(np.arange(len(weights)), weights=weights)
    moved = replace(model, types=replace(model.types, intercepts=model.types.intercepts + levels))
    items = ["c0-1", "c0-3"]
    assert predicted(moved, "0007", items, 0.3) == pytest.approx(predicted(model, "0007", items, 0.3))


def test_a_plain_view_has_the_same_chance_of_no_purchase():
    for type_id in "0002", "a newcomer":
        of_view = predicted(PURCHASES.model.of_category("c0"), type_id, ["c0-1", "c0-3"], 0.3)
        assert predicted(PURCHASES.model, type_id, ["c0-1", "c0-3"], 0.3) == pytest.approx(of_view)


def test_rows_that_the_history_has_seen_get_one_warning(caplog):
    log = pl.concat([SHOP.log.tail(7), later(SHOP)])
    mmnl_cli.evaluate(SHOP.model, log, against=SHOP.model)
    [warning] = [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]
    assert "7 rows (of 37)" in warning and "--by time" in warning


def test_by_category_writes_a_table_and_the_plot_has_it_too(tmp_path):
    figures = mmnl_cli.evaluate(
        SHOP.model, later(SHOP), by_category=True, output=tmp_path / "scores.csv", plot=tmp_path / "plot.svg"
    )
    assert pl.read_csv(tmp_path / "scores.csv").to_dicts() == figures["by_category"]
    with pytest.raises(UsageError, match="fitted with --by-category"):
        mmnl_cli.evaluate(SHOPS[3].model, later(SHOP), by_category=True)
