"""The scores and predictions of a plain model, against the formula worked out row by row."""

import numpy as np
import polars as pl
import pytest
from scipy.special import expit, log_softmax

from mmnl_cli import evaluate, predict
from mmnl_cli.errors import DataError, UsageError
from tests.decisions.shops import dense, labels, model_of, random_model


def log_of(*rows):
    cells = [row.split(",") for row in rows]
    return pl.DataFrame(cells, schema=["type", "choice", "assortment"], orient="row")


def random_log(random, types, items, count=400):
    assortments = [
        random.choice(labels("i", items), random.integers(1, 6), False).tolist() for _ in range(count)
    ]
    return pl.DataFrame(
        {
            "type": random.choice(labels("t", types), count),
            "choice": [[*offers, None][random.integers(len(offers) + 1)] for offers in assortments],
            "assortment": assortments,
            "price": [random.random(len(offers)).tolist() for offers in assortments],
            "weight": random.integers(1, 4, count),
        }
    )


def twin(model, log, pooled=False):
    """Each observation's log probabilities, no purchase last, straight from the formula; and its choice."""
    utilities = dense(model)
    items = {item: k for k, item in enumerate(model.items.ids)}
    for row in log.iter_rows(named=True):
        if pooled or row["type"] not in model.types.ids:
            own = model.items.details["pooled"]
            slope = model.features.details["pooled"][0]
        else:
            number = int(row["type"][1:])
            own = utilities[number]
            slope = model.features.intercepts[0] + model.types.factors[number] @ model.features.factors[0]
        offers = np.array([own[items[item]] if item in items else own.mean() for item in row["assortment"]])
        choice = [*row["assortment"], None].index(row["choice"])
        yield log_softmax(np.append(offers + slope * np.array(row["price"]), 0)), choice


@pytest.fixture
def case():
    random = np.random.default_rng(0)
    return random_model(random, 38, 10, 2, price=True), random_log(random, 40, 11)


@pytest.mark.parametrize("batch", [50, 10**6])
def test_scores_equal_a_plain_twin_in_batches_of_any_size(case, batch, monkeypatch):
    monkeypatch.setattr("mmnl_cli.evaluation.forecast.BATCH_OFFERS", batch)
    model, log = case
    figures = evaluate(model, log, top_k=2)
    weights = log["weight"].to_numpy()
    rows = list(twin(model, log))
    losses, ranks = np.array([(-logs[choice], (logs >= logs[choice]).sum()) for logs, choice in rows]).T
    means = {
        "log_loss": losses,
        "log_loss_pooled": [-logs[choice] for logs, choice in twin(model, log, pooled=True)],
        "log_loss_uniform": [np.log(len(logs)) for logs, _ in rows],
        "accuracy": ranks == 1,
        "hit_rate": ranks <= 2,
        "reciprocal_rank": 1 / ranks,
    }
    for name, values in means.items():
        assert figures[name] == pytest.approx(np.average(values, weights=weights), rel=1e-12), name
    assert figures["log_likelihood"] == pytest.approx(-losses @ weights, rel=1e-12)
    assert [figures[name] for name in ("observations", "unseen_types", "unseen_items")] == [
        weights.sum(),
        2,
        1,
    ]

    probabilities = np.exp(np.concatenate([logs for logs, _ in rows]))
    chosen = np.concatenate([np.arange(len(logs)) == choice for logs, choice in rows])
    counts = weights.repeat([len(logs) for logs, _ in rows])
    for band in figures["calibration"]:
        inside = counts * (probabilities >= band["from"]) * (probabilities < band["to"])
        assert band["options"] == inside.sum()
        assert band["predicted"] == pytest.approx(np.average(probabilities, weights=inside))
        assert band["observed"] == pytest.approx(np.average(chosen, weights=inside))

    history = np.append(model.types.details["observations"], [0, 0])[[int(name[1:]) for name in log["type"]]]
    bands = {band["history"]: band["log_loss"] for band in figures["by_history"]}
    assert bands["unseen"] == pytest.approx(np.average(losses, weights=weights * (history == 0)))
    assert bands["5-19"] == pytest.approx(
        np.average(losses, weights=weights * (history >= 5) * (history < 20))
    )


def test_predictions_equal_a_plain_twin(case, caplog):
    model, log = case
    revenues = pl.DataFrame({"item": labels("i", 10), "revenue": np.arange(10.0)})
    table = predict(model, log.drop("choice"), revenues)
    assert table.columns == ["observation", "type", "item", "probability", "revenue", "expected_revenue"]
    parts = zip(table.partition_by("observation"), twin(model, log), log["assortment"], strict=True)
    for number, (rows, (logs, _), offers) in enumerate(parts, 1):
        assert rows.select("observation", "item").rows() == [(number, item) for item in [*offers, None]]
        assert rows["probability"].to_numpy() == pytest.approx(np.exp(logs))
        expected = np.exp(logs[:-1]) @ [int(item[1:]) for item in offers]
        assert rows["expected_revenue"][0] == (None if "i10" in offers else pytest.approx(expected))
    assert "no revenue for 1 item: 'i10'" in caplog.text


def test_ties_score_as_a_random_guess_would():
    figures = evaluate(model_of([[0, 0, 0, 0]], no_purchase=False), log_of("t0,i0,i0|i1|i2|i3"))
    assert [figures["accuracy"], figures["hit_rate"]] == [1 / 4, 3 / 4]
    assert figures["reciprocal_rank"] == pytest.approx((1 + 1 / 2 + 1 / 3 + 1 / 4) / 4)


def test_utilities_of_800_stay_right():
    model = model_of([[800, -800, 800]])
    log = log_of("t0,i1,i0|i1", "t0,,i1", "t0,i0,i0|i2")
    assert evaluate(model, log)["log_likelihood"] == pytest.approx(-1600 - np.log(2))
    assert predict(model, log)["probability"].to_list() == pytest.approx([1, 0, 0, 0, 1, 0.5, 0.5, 0])


def test_a_model_of_purchases_says_what_it_cannot_score(caplog):
    model = model_of([[1, -1]], no_purchase=False)
    log = log_of("t0,i0,i0|i1", "t0,,i0|i1")
    figures = evaluate(model, log)
    assert [figures["observations"], figures["unscored_no_purchase"], figures["accuracy"]] == [1, 1, 1]
    assert figures["log_loss"] == pytest.approx(-np.log(expit(2)))
    assert "1 observation without a purchase" in caplog.text
    with_rate = evaluate(model, log, no_purchase_rate=0.5)
    assert with_rate["log_loss"] == pytest.approx(-log_softmax([1, -1, np.log(2)])[[0, 2]].mean())
    assert None not in predict(model, log)["item"].to_list()
    with pytest.raises(DataError, match="no purchase to score"):
        evaluate(model, log.tail(1))


def test_a_log_of_purchases_is_noticed(caplog):
    model = model_of([[0, 0]])
    log = log_of(*["t0,i0,i0|i1"] * 30)
    assert evaluate(model, log, purchases_only=True)["log_loss"] == pytest.approx(np.log(2))
    assert not caplog.text
    assert evaluate(model, log)["log_loss"] == pytest.approx(np.log(3))
    assert "expects about 10" in caplog.text


def test_models_that_differ_on_no_purchase_are_compared_on_purchases(caplog):
    old = model_of([[6, 5]], no_purchase=False)
    figures = evaluate(model_of([[1, 0]]), log_of("t0,i0,i0|i1", "t0,i1,i0|i1", "t0,,i0|i1"), against=old)
    assert figures["against"]["difference"] == pytest.approx(0, abs=1e-12)
    assert figures["against"]["verdict"] == "undecided"
    assert "both are scored on purchases" in caplog.text


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "Nothing to evaluate on"),
        ({"truth": model_of([[0]]), "against": model_of([[0]])}, "compares two models on a log"),
        ({"log": log_of("t0,i0,i0"), "revenues": "revenues.csv"}, "--revenues needs --truth"),
        ({"log": log_of("t0,i0,i0"), "max_size": 2}, "--max-size"),
    ],
)
def test_settings_that_would_do_nothing_are_refused(settings, message):
    with pytest.raises(UsageError, match=message):
        evaluate(model_of([[0]]), **settings)
