"""What must not matter to a fit, over seeded draws of shops and of the change."""

import numpy as np
import polars as pl
import pytest

import mmnl_cli
from tests.truths import Truth, repeated

pytestmark = [
    pytest.mark.parametrize("seed", [*(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3)), 3]),
    pytest.mark.parametrize("method", ["auto", "nuclear", "pooled"]),
]


def shop(seed):
    """Odd seeds have no purchase, and the last two have times."""
    random = np.random.default_rng(seed)
    types, items = random.integers(8, 25), random.integers(5, 12)
    slopes = random.normal(-0.7, 0.3, types)
    truth = Truth.of(seed, types, items, tastes=1, level=1, slopes=slopes, no_purchase=bool(seed % 2))
    log = truth.log(60)
    return (log.with_columns(time=random.integers(50, size=len(log))) if seed >= 2 else log), random


def assert_same_fit(method, log, changed, *, shown=None, unit=1.0):
    """The same probabilities on the log's rows (as `shown` to the second model), and the same errors."""
    first, second = (mmnl_cli.fit(each, method=method, features=["price"]) for each in (log, changed))
    expected = mmnl_cli.predict(first, log)["probability"]
    np.testing.assert_allclose(
        mmnl_cli.predict(second, log if shown is None else shown)["probability"], expected, atol=3e-3
    )
    assert second.rank == first.rank
    for name in "observations", "validation_gain", "validation_gain_se":
        assert second.info["statistics"].get(name, 0) == pytest.approx(
            first.info["statistics"].get(name, 0), rel=0.01
        )
    errors = [model.features.details["standard_error"] for model in (first, second)]
    np.testing.assert_allclose(errors[1] * abs(unit), errors[0], rtol=0.01)


def test_a_feature_s_units_and_origin(method, seed):
    log, random = shop(seed)
    unit = 10 ** random.uniform(-4, 4)
    changed = log.with_columns(pl.col("price") * unit + random.uniform(-1e4, 1e4) * unit)
    assert_same_fit(method, log, changed, shown=changed, unit=unit)


def test_the_scale_of_survey_weights(method, seed):
    log, random = shop(seed)
    log = log.with_columns(
        weight=random.lognormal(0, 0.5, 25)[log["type"]] * random.uniform(0.8, 1.2, len(log))
    )
    assert_same_fit(method, log, log.with_columns(pl.col("weight") * 10 ** random.uniform(-6, 6)))


def test_a_count_written_as_repeated_rows(method, seed):
    log, random = shop(seed)
    log = log.with_columns(weight=random.integers(1, 4, len(log)))
    assert_same_fit(method, log, repeated(log))


def test_the_order_of_rows(method, seed):
    log, random = shop(seed)
    log = log.with_columns(weight=random.uniform(1, 2, len(log))) if seed % 3 else log
    assert_same_fit(method, log, log[random.permutation(len(log))])
