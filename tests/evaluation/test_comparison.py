import numpy as np
import polars as pl
import pytest

import mmnl_cli
from mmnl_cli import DataError
from tests.decisions.shops import labels, model_of
from tests.truths import Truth, repeated


def model_with(utilities, prefix=""):
    return model_of(utilities, no_purchase=False, items=labels(prefix, utilities.shape[1]))


def named(log):
    return log.with_columns(type=pl.format("t{}", "type"))


def against(new, old, log):
    return mmnl_cli.evaluate(new, log, against=old)["against"]


@pytest.mark.slow
def test_the_standard_error_is_the_spread_over_further_choices_of_these_types():
    truth = Truth.of(0, 40, 8, tastes=1)
    new, old = (model_with(truth.utilities + truth.random.normal(0, 0.3, (40, 8))) for _ in range(2))
    draws = [against(new, old, named(truth.log(20))) for _ in range(150)]
    spread = np.std([draw["difference"] for draw in draws])
    assert np.mean([draw["standard_error"] for draw in draws]) == pytest.approx(spread, rel=0.15)


def test_a_count_is_so_many_rows():
    truth = Truth.of(1, 5, 8, tastes=1)
    log = named(truth.log(30)).with_columns(weight=pl.int_range(pl.len()) % 3 + 1)
    new = model_with(truth.utilities)
    old = model_with(truth.utilities / 2)
    assert against(new, old, log)["standard_error"] == pytest.approx(
        against(new, old, repeated(log))["standard_error"]
    )


@pytest.mark.parametrize("wrecked", [1, 3])
def test_a_model_wrecked_for_busy_types_is_worse_even_if_it_is_better_for_the_rest(wrecked):
    truth = Truth.of(2, 100, 10, tastes=1.5)
    utilities = truth.utilities.copy()
    utilities[:wrecked] = 0
    old = truth.utilities * np.where(np.arange(100) < wrecked, 1, 0.3)[:, None]
    log = named(truth.log([300 // wrecked] * wrecked + [30] * (100 - wrecked)))
    comparison = against(model_with(utilities), model_with(old), log)
    assert comparison["difference"] < 0
    assert comparison["verdict"] == "worse"
    assert "'t0'" in comparison["faults"][0]


@pytest.mark.slow
def test_two_fits_of_one_shop_pass_however_long_the_test_log():
    verdicts = []
    for seed in range(12):
        truth = Truth.of(seed, 10, 8, tastes=1)
        new, old = (mmnl_cli.fit(truth.log(100)) for _ in range(2))
        verdicts.append(against(new, old, truth.log(3000))["verdict"])
    assert verdicts.count("undecided") >= 10


@pytest.mark.parametrize("unknown", ["items", "types"])
def test_a_model_of_another_shop_is_worse_than_even_a_poor_one(unknown):
    truth = Truth.of(3, 20, 8)
    log = named(truth.log(50))
    poor = model_with(-truth.utilities)
    if unknown == "items":
        foreign = model_with(truth.utilities, "sku")
    else:
        foreign = mmnl_cli.fit(truth.log(50), method="pooled")
    comparison = against(foreign, poor, log)
    assert (comparison["difference"] < 0, comparison["verdict"]) == (True, "worse")
    assert f"most of the log's {unknown}" in comparison["faults"][0]


def test_two_models_of_another_shop_cannot_be_compared():
    truth = Truth.of(4, 2, 5)
    foreign = model_with(truth.utilities, "sku")
    with pytest.raises(DataError, match="Neither model"):
        against(foreign, foreign, named(truth.log(5)))
