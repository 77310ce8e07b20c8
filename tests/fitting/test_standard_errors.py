"""Small versions of the lines of benchmarks/calibration.py."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import mmnl_cli
from mmnl_cli.fitting.standard_errors import biased_half_width
from tests.model.test_model_file import MODEL
from tests.truths import Truth


def standardised_error(seed, types, visits, *, spread=0.0, tastes=0.0, **settings):
    slopes = np.random.default_rng([seed, 1]).normal(-1, spread, types)
    log = Truth.of(seed, types, 8, tastes=tastes, slopes=slopes).log(visits)
    features = mmnl_cli.fit(log, features=["price"], **settings).features
    return (features.intercepts[0] + 1) / features.details["standard_error"][0]


@pytest.mark.parametrize(
    "shop",
    [{"method": "pooled"}, {}, {"spread": 0.5}, {"spread": 0.2, "tastes": 0.8}],
    ids=["pooled", "types alike", "slopes differ", "tastes too"],
)
@pytest.mark.slow
def test_errors_are_about_as_large_as_the_standard_error_says(shop):
    errors = np.array([standardised_error(seed, 25, 80, **shop) for seed in range(25)])
    assert 0.65 < np.sqrt(np.mean(errors**2)) < 1.4


@pytest.mark.parametrize(
    ("types", "visits", "settings"),
    [
        (25, 80, {"method": "nuclear"}),
        (25, 80, {"method": "pooled", "penalty": 0.1}),
        (1500, 6, {"tastes": 1.2}),
    ],
    ids=["nuclear norm", "a penalty by hand", "types that are hardly known"],
)
@pytest.mark.slow
def test_a_coefficient_that_is_mostly_bias_gets_no_standard_error(types, visits, settings):
    assert np.isnan(standardised_error(0, types, visits, **settings))


def test_the_standard_errors_of_a_version_1_model_with_factors_are_not_shown():
    model = mmnl_cli.Model.load(MODEL)
    assert model.rank
    assert [row["standard_error"] for row in mmnl_cli.inspect(model)["features"]] == [None]


@pytest.mark.parametrize("bias", [0, 0.1, 0.35, 1, 3, 40])
def test_a_biased_estimates_half_width_is_the_quantile_of_a_folded_normal(bias):
    assert biased_half_width(bias) == pytest.approx(stats.foldnorm.ppf(0.95, bias), rel=1e-7)


def chain(seed, weeks=52, *, shocks=0.25, persistence=0.0, promotions=0.2):
    """Weekly units at a price coefficient of −3. An item's good and bad weeks are the whole chain's."""
    rng = np.random.default_rng(seed)
    items = list("abcdef")
    luck = rng.normal(0, shocks, (weeks, len(items)))
    is_cut = rng.random(luck.shape) < promotions
    for week in range(1, weeks):
        luck[week] = persistence * luck[week - 1] + np.sqrt(1 - persistence**2) * luck[week]
        is_cut[week] = np.where(rng.random(len(items)) < persistence, is_cut[week - 1], is_cut[week])
    prices = np.where(is_cut, 0.8, 1.0)
    units = rng.poisson(2000 * np.exp(luck) * prices**-3)
    columns = {"time": np.arange(weeks).repeat(len(items)), "choice": items * weeks, "weight": units.ravel()}
    return pl.DataFrame(columns).with_columns(
        type=pl.lit("chain"), assortment=pl.lit(items), price=pl.Series(prices.repeat(len(items), 0).tolist())
    )


def fit_chain(log):
    return mmnl_cli.fit(log, features=["log(price)"], weights="counts", method="pooled")


@pytest.mark.parametrize(
    "kind", [{"persistence": 0.7}, {"weeks": 26, "promotions": 0.04}], ids=["spells", "few promotions"]
)
@pytest.mark.slow
def test_intervals_cover_the_coefficient_where_items_have_good_and_bad_weeks(kind):
    fits = [fit_chain(chain(seed, **kind)).features for seed in range(40)]
    errors = np.array([(fit.intercepts[0] + 3) / fit.details["standard_error"][0] for fit in fits])
    assert np.mean(np.abs(errors) < 1.96) >= 0.85
    assert errors.std() > 0.65


def test_weeks_without_luck_leave_the_standard_error_about_as_it_is():
    log = chain(0, shocks=0)
    timed, untimed = (
        fit_chain(rows).features.details["standard_error"][0] for rows in (log, log.drop("time"))
    )
    assert untimed <= timed * 1.001 < 1.5 * untimed


def test_the_variance_of_an_items_level_is_that_of_the_mean_of_its_weeks():
    found = [fit_chain(chain(seed)).info["statistics"]["level_variance"] for seed in range(4)]
    assert np.mean(found) == pytest.approx(0.25**2 / 52, rel=0.4)
