"""Flags that conflict, and those that `--init` passes on."""

import pytest

import mmnl_cli
from mmnl_cli import UsageError
from tests.fitting.oracle import model_loss, rows_log, simulated


@pytest.mark.parametrize(
    ("settings", "fix"),
    [
        ({"penalty": 1}, "--method nuclear"),
        ({"solver": "paper"}, "--method nuclear"),
        ({"method": "pooled", "rank": 2}, "Drop --rank"),
        ({"method": "mle", "features": ["price"]}, "--method auto"),
        ({"rank": 1001}, "--rank is 1001, and must be from 1 to 1,000"),
        ({"tol": float("nan")}, "finite"),
        ({"freeze_items": True}, "--init"),
    ],
)
def test_settings_that_make_no_sense_name_the_fix(settings, fix):
    with pytest.raises(UsageError, match=fix):
        mmnl_cli.fit(rows_log("a,x,x|y"), **settings)


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "pooled", "penalty": 0.3},
        {"method": "pooled", "penalty": 0},
        {"method": "nuclear", "penalty": 0.02},
        pytest.param({"rank": 1}, marks=pytest.mark.slow),
    ],
)
def test_settings_that_were_given_pass_down_a_chain_of_refits(settings):
    log = simulated(20, 15, 3, 6000)[1]
    old = mmnl_cli.fit(log[:1500], **settings)
    new, cold = mmnl_cli.fit(log, init=mmnl_cli.fit(log[:1500], init=old)), mmnl_cli.fit(log, **settings)
    assert new.rank == cold.rank
    assert model_loss(new, log) == pytest.approx(model_loss(cold, log), rel=2e-3)


@pytest.mark.parametrize("penalty", [None, 0.02])
def test_a_default_lambda_follows_the_log_and_a_typed_one_stays_even_in_a_version_1_model(penalty):
    log = simulated(20, 15, 2, 6000)[1]
    old = mmnl_cli.fit(log[:1500], method="nuclear", penalty=penalty)
    del old.info["state"]["given"]
    expected = mmnl_cli.fit(log, method="nuclear", penalty=penalty).info["settings"]["lambda"]
    assert mmnl_cli.fit(log, init=old).info["settings"]["lambda"] == expected
