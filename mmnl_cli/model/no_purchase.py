"""The utility of buying nothing, where the model has not learned it."""

import logging
import math

import numpy as np

from mmnl_cli.arrays import Floats
from mmnl_cli.errors import UsageError
from mmnl_cli.model.model import Model
from mmnl_cli.model.placement import latest_values

logger = logging.getLogger(__name__)

_TYPICAL_SIZE = 10.0  # of an assortment, where the model does not say


def no_purchase_utilities(model: Model, rate: float | None) -> Floats:
    """The utility of no purchase for each type and, last, for the population.

    It is 0 where the model has learned it. Otherwise it is the level at which a share `rate` of all the
    type's visits, logged or not, end without a purchase, or minus infinity if no rate is given.
    """
    if rate is not None and not 0 < rate < 1:
        raise UsageError(f"--no-purchase-rate is {rate:g}, and must lie between 0 and 1. For 30%, give 0.3.")
    if model.no_purchase and rate is not None:
        logger.warning(
            "The model has learned how often each type buys nothing, so --no-purchase-rate is unused."
        )
    if model.no_purchase or rate is None:
        return np.full(len(model.types) + 1, 0.0 if model.no_purchase else -np.inf)
    # The log lacks the visits that weak assortments lost. Each purchase from an assortment of attraction A
    # stands for exp(u₀) / A of them, so u₀ solves: the mean over purchases of exp(u₀) / A = rate / (1 −
    # rate).
    return _log_harmonic_attraction(model) + math.log(rate / (1 - rate))


def _log_harmonic_attraction(model: Model) -> Floats:
    """−log of the mean of 1 / A over logged purchases, for each type and then the population.

    A is Σ exp(utility) over an assortment. A model that records only the mean and spread of log A has it
    taken as normal, and one that records nothing has assortments of average items.
    """

    def recorded(name: str, section: str) -> Floats:
        of_types = model.types.details.get(name, np.full(len(model.types), np.nan))
        return np.append(of_types, np.float64(model.info.get(section, {}).get(f"pooled_{name}")))

    exact = recorded("log_harmonic_attraction", "state")
    variance = np.nan_to_num(recorded("log_attraction_sd", "statistics")) ** 2
    known = np.where(np.isnan(exact), recorded("log_attraction", "statistics") - variance / 2, exact)
    if not np.isnan(known).any():
        return known
    types, items, features = model.vectors()
    average_item = items[-1] + np.nan_to_num(latest_values(model)).mean(axis=0) @ features
    size = model.info.get("statistics", {}).get("mean_assortment_size") or min(
        _TYPICAL_SIZE, len(model.items)
    )
    return np.where(np.isnan(known), types @ average_item + math.log(size), known)
