from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy.special import softmax

import mmnl_cli
from mmnl_cli.errors import UsageError
from mmnl_cli.model import Model, Rows
from mmnl_cli.model.posterior import UNSEEN_SHARE, Posterior, require_posterior
from tests.model.test_model_file import MODEL
from tests.truths import Truth


def pooled_model(offered, chosen, no_purchase=True, unseen=0.0, types=2):
    """Its one feature is a price, which was 10 on average, with the coefficient −1 ± 0.1."""
    count = len(offered)
    prices = {
        name: np.full((count, 1), value)
        for name, value in [("lowest", 5.0), ("usual", 10.0), ("highest", 15.0)]
    }
    counts = {"offered": np.array(offered, float), "chosen": np.array(chosen, float)}
    return Model(
        Rows(pl.Series([f"t{row}" for row in range(types)]), np.zeros(types), np.zeros((types, 0))),
        Rows(
            pl.Series([f"i{row}" for row in range(count)]),
            np.full(count, 9.0),
            np.zeros((count, 0)),
            counts | prices,
        ),
        Rows(pl.Series(["price"]), -np.ones(1), np.zeros((1, 0)), {"standard_error": np.array([0.1])}),
        {"method": "auto", "no_purchase": no_purchase, "statistics": {"unseen_variance": unseen}},
    )


def utilities(model, price=10.0, separate=False, count=600):
    """(draws, types + 1, items + 1)"""
    posterior = Posterior(model)
    draws = map(posterior.separate_draws if separate else posterior.draw, range(count))
    return np.array([draw.types @ (draw.items + price * draw.features[0]).T for draw in draws])


def test_an_items_error_is_that_of_a_binomial_logit_and_grows_away_from_its_usual_price():
    model = pooled_model([1000, 1000], [200, 200])
    binomial = (1 / 200 + 1 / 800) ** 0.5
    assert utilities(model)[:, 0, 0].std() == pytest.approx(binomial, rel=0.1)
    assert utilities(model, price=13)[:, 0, 0].std() == pytest.approx(np.hypot(binomial, 0.3), rel=0.1)


def test_an_items_own_slope_adds_its_error_only_away_from_its_usual_price():
    model = pooled_model([1000, 1000], [200, 200])
    slopes = {"slopes": np.array([[0.2], [0.0]]), "slope_errors": np.full((2, 1), 0.15)}
    posterior = Posterior(replace(model, items=replace(model.items, details=model.items.details | slopes)))
    draws = map(posterior.draw, range(600))
    at_prices = [draw.types @ draw.offers(np.zeros(2, int), np.array([[10.0], [13.0]])).T for draw in draws]
    for of_type in np.swapaxes(at_prices, 0, 1):  # the population too
        assert of_type.mean(axis=0) == pytest.approx([1, -1.4], abs=0.06)
        assert of_type.var(axis=0) == pytest.approx(1 / 160 + np.array([0, 0.3**2 + 0.45**2]), rel=0.2)


def test_offers_without_a_sale_are_evidence_too():
    often, seldom, unseen = utilities(pooled_model([5000, 2000, 1], [1000, 0, 0]))[:, 0, 1:].std(axis=0)
    assert often < 0.6 * seldom
    assert seldom == pytest.approx(unseen, rel=0.15)


def test_errors_of_items_are_shared_by_all_types_and_unseen_tastes_are_not():
    model = pooled_model([100, 100], [20, 20], unseen=0.5, types=400)
    drawn = utilities(model)[:, :-1, 0]
    assert drawn.var(axis=1).mean() == pytest.approx(UNSEEN_SHARE * 0.5, rel=0.05)
    assert drawn.mean(axis=1).var() == pytest.approx(1 / 20 + 1 / 80, rel=0.2)
    assert utilities(model, separate=True)[:, :-1, 0].mean(axis=1).var() < 0.005


def test_draws_of_a_rare_purchase_average_to_the_models_own_chance():
    drawn = utilities(pooled_model([1e6, 1e6], [1000, 1000], unseen=1.0, types=100))
    assert np.exp(drawn[:, :-1, :-1] + 1).mean() == pytest.approx(1, rel=0.03)


def test_a_given_no_purchase_rate_is_not_in_doubt():
    drawn = utilities(pooled_model([100, 100], [50, 50], no_purchase=False, unseen=0.5))
    assert np.exp(drawn[:, 0, :2]).mean(axis=1) == pytest.approx(np.exp(-1))
    assert drawn[:, 0, 0].std() > 0.3


def test_a_model_without_a_posterior_is_to_be_refitted():
    log = Truth.of(0, 10, 6, tastes=1).log(30)
    require_posterior(mmnl_cli.fit(log, method="pooled"), "--interval")
    with pytest.raises(UsageError, match=r"--interval needs.*'nuclear'.*Refit"):
        require_posterior(mmnl_cli.fit(log, method="nuclear", penalty=0.01), "--interval")
    released = Model.load(MODEL)
    with pytest.raises(UsageError, match="Refit it, without --init"):
        require_posterior(replace(released, info=released.info | {"method": "auto"}), "--explore")


def test_draws_keep_the_items_shares_where_tastes_are_strong_and_little_known():
    model = mmnl_cli.fit(Truth.of(0, 300, 8, tastes=3, rank=4, size=8).log(6))
    posterior = Posterior(model)

    def shares(vectors):
        return softmax(vectors.types[:-1] @ vectors.items[:-1].T, axis=1).mean(axis=0)

    drawn = np.mean([shares(posterior.draw(number)) for number in range(50)], axis=0)
    assert drawn == pytest.approx(shares(model.vectors()), rel=0.15)
