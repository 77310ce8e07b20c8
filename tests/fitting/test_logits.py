"""`pooled` and `mle`, against SciPy and a published fit."""

import numpy as np
import pytest
from scipy.optimize import minimize

import mmnl_cli
from mmnl_cli import DataError
from tests.fitting.oracle import Dense, ragged_log, simulated, utilities


def logit_by_scipy(dense):
    def objective(row):
        loss, p = dense.evaluate(np.tile(row, (dense.types.max() + 1, 1)))
        return loss, dense.weights @ (p - dense.chosen)

    row = minimize(objective, np.zeros(dense.offered.shape[1]), jac=True, tol=1e-10).x
    return row - row.mean()


def test_pooled_and_mle_match_scipy():
    log = ragged_log(0, types=3, items=5, rows=300)
    pooled, separate = mmnl_cli.fit(log, method="pooled", penalty=0), mmnl_cli.fit(log, method="mle")
    ids = pooled.types.ids, pooled.items.ids
    np.testing.assert_allclose(pooled.items.intercepts, logit_by_scipy(Dense(log, *ids)), atol=1e-4)
    for label, row in zip(ids[0], utilities(separate), strict=True):
        np.testing.assert_allclose(row, logit_by_scipy(Dense(log.filter(type=label), *ids)), atol=1e-3)


def test_mle_refuses_a_large_table():
    with pytest.raises(DataError, match=r"500,000 pairs at most.*--method auto"):
        mmnl_cli.fit(simulated(900, 900, 1, 5000)[1], method="mle")


def test_swissmetro_constants_give_the_published_likelihood(real_data):
    log = real_data / "logs" / "swissmetro.parquet"
    model = mmnl_cli.fit(log, method="pooled", penalty=0)
    assert mmnl_cli.evaluate(model, log)["log_likelihood"] == pytest.approx(-5864.998, abs=1e-3)
