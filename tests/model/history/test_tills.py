"""With the library's features, a plain logit finds the loyalty that a simulated shop has."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import logsumexp

from tests.model.history.histories import coded, features, ids_of, in_seconds, ledger_of
from tests.model.history.tills import PRICE_COEFFICIENT, Till


@pytest.mark.parametrize("strength", [0.0, 1.0])
def test_the_strength_of_loyalty_is_recovered(strength):
    frame = in_seconds(Till(strength=strength, types=300).log())
    ids = ids_of(frame)
    log = coded(frame, *ids)
    times = features(ledger_of(frame), frame)[:, 1]
    design = np.c_[times, np.log(frame["price"].explode()), np.eye(len(ids[1]))[log.items]]
    chosen = log.items == log.choices.repeat(log.sizes)

    def loss_and_gradient(coefficients):
        utilities = (design @ coefficients).reshape(len(log), -1)
        totals = np.logaddexp(0, logsumexp(utilities, axis=1))
        probabilities = np.exp(utilities - totals[:, None]).ravel()
        return totals.sum() - utilities.ravel() @ chosen, (probabilities - chosen) @ design

    fitted = minimize(loss_and_gradient, np.zeros(design.shape[1]), jac=True, method="L-BFGS-B").x
    assert fitted[:2] == pytest.approx([strength, PRICE_COEFFICIENT], rel=0.1, abs=0.12)
