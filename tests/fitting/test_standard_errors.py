"""Small versions of the lines of benchmarks/calibration.py."""

import numpy as np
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
