"""The one formula: against simulated choices, and as each command reports it."""

import numpy as np
import polars as pl
import pytest

from mmnl_cli import evaluate, predict, recommend
from mmnl_cli.model.probabilities import logit, offer_utilities
from tests.decisions.shops import labels, model_of, random_model


@pytest.mark.parametrize("no_purchase_utility", [0.5, -np.inf])
def test_probabilities_are_how_often_each_option_has_the_highest_random_utility(no_purchase_utility):
    model = model_of([[9, 9, 9], [1, -1, 0.5]], sensitivities=[9, -0.5])
    offsets = np.array([0, 2])
    of_offers = offer_utilities(
        model.vectors(), np.array([1]), offsets, np.array([2, 0]), np.array([[1.0, 4.0]])
    )
    forecast = logit(of_offers, offsets, np.array([no_purchase_utility]))
    utilities = np.array([0.5 - 0.5 * 1, 1 - 0.5 * 4, no_purchase_utility])
    draws = 400_000
    choices = (utilities + np.random.default_rng(0).gumbel(size=(draws, 3))).argmax(axis=1)
    probabilities = np.exp([*forecast.offers, *forecast.no_purchase])
    assert probabilities == pytest.approx(np.bincount(choices, minlength=3) / draws, abs=0.003)


@pytest.mark.parametrize("no_purchase_rate", [None, 0.3], ids=["learned", "given"])
@pytest.mark.parametrize("grouped", [False, True])
def test_predict_evaluate_and_recommend_agree_on_one_plan(no_purchase_rate, grouped):
    random = np.random.default_rng(0)
    model = random_model(random, 6, 12, 2, no_purchase=no_purchase_rate is None, price=True)
    prices = random.uniform(1, 3, 12)
    common_terms = pl.DataFrame({"item": labels("i", 12), "revenue": prices, "price": prices})
    own_terms = pl.DataFrame({"type": ["t1", "new"], "item": "i3", "revenue": 9.0, "price": 0.5})
    revenues = pl.concat([common_terms, own_terms], how="diagonal")
    groups = pl.DataFrame({"type": [*labels("t", 6), "new"], "group": list("aaabbbb")}) if grouped else None
    rate = {"no_purchase_rate": no_purchase_rate}

    plan = recommend(model, revenues, max_size=4, groups=groups, nested=True, **rate)
    log = plan.select("type", "assortment", "price")
    offers = predict(model, log, revenues, **rate).drop_nulls("item")
    predicted = offers.group_by("observation", maintain_order=True).agg(
        pl.col("expected_revenue").first(), pl.col("probability").sum()
    )
    assert len(plan) == 7
    for column in ("expected_revenue", "probability"):
        assert predicted[column].to_list() == pytest.approx(plan[column].to_list(), rel=1e-14)

    # A log in which each offer is chosen once has the product of their probabilities as its likelihood.
    each_chosen = log.with_columns(choice="assortment").explode("choice")
    scores = evaluate(model, each_chosen, **rate)
    assert scores["log_likelihood"] == pytest.approx(offers["probability"].log().sum(), rel=1e-14)
