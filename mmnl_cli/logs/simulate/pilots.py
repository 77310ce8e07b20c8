"""The parts of the truth that have no formula, and so are estimated from pilot draws."""

import numpy as np

from mmnl_cli.logs.simulate.visits import BATCH_OFFERS, Visits
from mmnl_cli.model.rows import Details

_PILOT_OFFERS = 200_000  # to find the intercept
_LEAST_PILOT_VISITS = 100
_PILOT_ASSORTMENTS = 32  # for each type, to record how attractive an assortment is


def intercept_for(no_purchase_rate: float, visits: Visits, random: np.random.Generator) -> float:
    """The intercept, common to all items, at which this share of visits buys nothing."""
    from scipy.optimize import brentq

    count = max(_PILOT_OFFERS // visits.assortment_size, _LEAST_PILOT_VISITS)
    types = random.integers(len(visits.population.type_factors), size=count)
    attractions = np.exp(visits.log_attractions(types, random))

    def excess_rate(intercept: float) -> float:
        no_purchase = 1 / (1 + attractions * np.exp(intercept))
        return float(np.mean(no_purchase)) - no_purchase_rate

    return float(brentq(excess_rate, -200, 200))


def attraction_details(visits: Visits, random: np.random.Generator) -> Details:
    """How attractive each type finds a random assortment, as a model of purchases records it."""
    type_count = len(visits.population.type_factors)
    batch_size = BATCH_OFFERS // visits.assortment_size // _PILOT_ASSORTMENTS + 1
    means = []
    deviations = []
    harmonic_means = []
    for start in range(0, type_count, batch_size):
        types = np.arange(start, min(start + batch_size, type_count)).repeat(_PILOT_ASSORTMENTS)
        log_attractions = visits.log_attractions(types, random).reshape(-1, _PILOT_ASSORTMENTS)
        means.append(log_attractions.mean(axis=1))
        deviations.append(log_attractions.std(axis=1))
        harmonic_means.append(-np.log(np.exp(-log_attractions).mean(axis=1)))
    return {
        "log_attraction": np.concatenate(means),
        "log_attraction_sd": np.concatenate(deviations),
        "log_harmonic_attraction": np.concatenate(harmonic_means),
    }
