"""The figures of `evaluate --truth`, against dense utilities and brute force."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from mmnl_cli import UsageError, evaluate
from mmnl_cli.model import Rows
from tests.decisions.shops import Shop, dense, labels, model_of, random_model
from tests.model.shop_models import SHOPS, RandomShop


@pytest.mark.parametrize("no_purchase", [True, False])
def test_rmse_equals_that_of_the_dense_utilities(no_purchase):
    random = np.random.default_rng(1)
    truth = random_model(random, 12, 9, 2, price=True)
    model = random_model(random, 11, 8, 3, price=True, no_purchase=no_purchase)

    def slopes(each):
        return each.features.intercepts[0] + each.types.factors @ each.features.factors[0]

    believed = np.vstack([dense(model), model.items.details["pooled"]])
    believed = np.column_stack([believed, believed.mean(axis=1)])
    slope_errors = np.append(slopes(model), model.features.details["pooled"]) - slopes(truth)
    errors = believed - dense(truth) + np.outer(slope_errors, truth.items.details["latest"])
    errors -= 0 if no_purchase else errors.mean(axis=1, keepdims=True)

    rows = model.items
    details = {name: values[::-1] for name, values in rows.details.items()}
    reordered = Rows(rows.ids.reverse(), rows.intercepts[::-1], rows.factors[::-1], details)
    figures = evaluate(replace(model, items=reordered), truth=truth)
    assert figures["rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert figures["rmse_sensitivity"] == {"price": pytest.approx(np.sqrt(np.mean(slope_errors**2)))}


def test_the_revenue_share_equals_brute_force():
    random = np.random.default_rng(2)
    prices = random.uniform(1, 9, 7)
    true = random.normal(size=(6, 7))
    believed = true + random.normal(size=true.shape)
    believed_earnings, true_earnings = [
        Shop(u, np.tile(prices, (6, 1)), [None] * 7, {"max_size": 2}).all_earnings() for u in (believed, true)
    ]
    earned = true_earnings[believed_earnings.argmax(axis=0), range(6)].mean()
    best = true_earnings.max(axis=0).mean()
    revenues = pl.DataFrame({"item": labels("i", 7), "revenue": prices})
    figures = evaluate(model_of(believed), truth=model_of(true), revenues=revenues, max_size=2)
    assert figures["revenue_optimal"] == pytest.approx(best)
    assert figures["revenue_share"] == pytest.approx(earned / best)
    assert figures["revenue_share"] < 0.99


@pytest.mark.parametrize("no_purchase", [True, False])
def test_the_error_against_a_truth_takes_in_history(no_purchase):
    shop = RandomShop(by_category=False, no_purchase=no_purchase)
    truth = replace(shop, history=False, seed=1)
    items = truth.model.items
    offers = items.ids, items.details["latest"][:, 0]
    errors = np.array(
        [shop.utilities(who, *offers) - truth.utilities(who, *offers) for who in truth.model.types.ids]
    )
    if not no_purchase:
        errors -= errors.mean(axis=1, keepdims=True)
    assert evaluate(shop.model, truth=truth.model)["rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    with pytest.raises(UsageError, match="--against"):
        evaluate(SHOPS[0].model, truth=truth.model)
