"""From a model to choice probabilities, for any lists of offers."""

import logging
import math

import numpy as np

from mmnl_cli.assortment.offers import Integers
from mmnl_cli.compiled.jit import kernel
from mmnl_cli.errors import UsageError
from mmnl_cli.model import Floats, Model

logger = logging.getLogger(__name__)

_NODES = 24  # of the Gauss-Hermite rule
_TYPICAL_SIZE = 10.0  # of an assortment, where the model does not say


def offer_utilities(
    vectors: tuple[Floats, Floats, Floats],
    types: Integers,
    offsets: Integers,
    items: Integers,
    values: Floats,
) -> Floats:
    """The utility of each offer, where `types[i]` is offered `items[offsets[i]:offsets[i + 1]]`.

    `vectors` are laid out as `Model.vectors` has them, and `values` is (features, offers).
    """
    type_vectors, item_vectors, feature_vectors = vectors
    utilities = np.empty(len(items))
    _dot_products(type_vectors, item_vectors, types, offsets, items, utilities)
    if len(feature_vectors):
        sensitivities = feature_vectors @ type_vectors[types].T
        utilities += (values * np.repeat(sensitivities, np.diff(offsets), axis=1)).sum(axis=0)
    return utilities


def log_probabilities(offsets: Integers, utilities: Floats, outside: Floats) -> tuple[Floats, Floats]:
    """The log probability of each offer, and of no purchase in each row.

    `outside` is each row's utility of no purchase; minus infinity rules it out.
    """
    of_offers, of_nothing = np.empty_like(utilities), np.empty_like(outside)
    _log_softmax(offsets, utilities, outside, of_offers, of_nothing)
    return of_offers, of_nothing


def outside_utilities(model: Model, rate: float | None) -> Floats:
    """The utility of no purchase for each type and, last, for the population.

    It is 0 where the model has learned it. Otherwise it is the level at which a share `rate` of the type's
    logged visits would have ended without a purchase, or minus infinity if no rate is given.
    """
    if rate is not None and not 0 < rate < 1:
        raise UsageError(f"--no-purchase-rate is {rate:g}, and must lie between 0 and 1. For 30%, give 0.3.")
    if model.no_purchase and rate is not None:
        logger.warning(
            "The model has learned how often each type buys nothing, so --no-purchase-rate is unused."
        )
    if model.no_purchase or rate is None:
        return np.full(len(model.types) + 1, 0.0 if model.no_purchase else -np.inf)
    mean, spread = _logged_attraction(model)
    # The shift depends on the spread alone, and smoothly, so a grid serves any number of types.
    grid = np.unique(spread)
    grid = grid if len(grid) <= 4096 else np.quantile(spread, np.linspace(0, 1, 4096))
    return mean + np.interp(spread, grid, _shift(grid, rate))


def _logged_attraction(model: Model) -> tuple[Floats, Floats]:
    """The mean and standard deviation of log Σ exp(utility) over each type's logged assortments."""
    statistics, absent = model.info.get("statistics", {}), np.full(len(model.types), np.nan)
    mean, spread = (
        np.append(model.types.details.get(name, absent), np.float64(statistics.get(f"pooled_{name}")))
        for name in ("log_attraction", "log_attraction_sd")
    )
    if np.isnan(mean).any():
        types, items, features = model.vectors()
        latest = model.items.details.get("latest", np.zeros((1, len(features))))
        average_item = items[-1] + np.nan_to_num(latest).mean(axis=0) @ features
        size = statistics.get("mean_assortment_size") or min(_TYPICAL_SIZE, len(model.items))
        mean = np.where(np.isnan(mean), types @ average_item + math.log(size), mean)
    return mean, np.nan_to_num(spread)


def _shift(spread: Floats, rate: float) -> Floats:
    """The s at which the mean of 1 / (1 + exp(spread·Z − s)) over a standard normal Z equals the rate."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    attraction, odds = np.outer(spread, nodes), math.log(rate / (1 - rate))
    low, high = attraction[:, 0] + odds, attraction[:, -1] + odds
    for _ in range(50):  # bisection, since Newton's method overshoots where the spread is wide
        middle = (low + high) / 2
        too_rare = (1 + np.tanh((middle[:, None] - attraction) / 2)) @ weights < 2 * rate * weights.sum()
        low, high = np.where(too_rare, middle, low), np.where(too_rare, high, middle)
    return (low + high) / 2


@kernel
def _dot_products(
    type_vectors: Floats,
    item_vectors: Floats,
    types: Integers,
    offsets: Integers,
    items: Integers,
    out: Floats,
) -> None:
    for row in range(len(types)):
        tastes = type_vectors[types[row]]
        for offer in range(offsets[row], offsets[row + 1]):
            traits, total = item_vectors[items[offer]], 0.0
            for dimension in range(len(tastes)):
                total += tastes[dimension] * traits[dimension]
            out[offer] = total


@kernel
def _log_softmax(
    offsets: Integers, utilities: Floats, outside: Floats, of_offers: Floats, of_nothing: Floats
) -> None:
    for row in range(len(outside)):
        start, end, peak = offsets[row], offsets[row + 1], outside[row]
        for offer in range(start, end):
            peak = max(peak, utilities[offer])
        total = math.exp(outside[row] - peak)
        for offer in range(start, end):
            total += math.exp(utilities[offer] - peak)
        normaliser = peak + math.log(total)
        for offer in range(start, end):
            of_offers[offer] = utilities[offer] - normaliser
        of_nothing[row] = outside[row] - normaliser
