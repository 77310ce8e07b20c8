"""The utility of the outside option, no purchase, which a model fitted on purchases only has not learned.

The *attraction* of an assortment is Σ exp(utility) over its offers. Its logarithm is the inclusive value.
"""

import logging
import math

import numpy as np

from mmnl_cli.arrays import Floats, Integers, slices
from mmnl_cli.model.features import latest_values
from mmnl_cli.model.metadata import LoggedOffers
from mmnl_cli.model.model import Model
from mmnl_cli.model.probabilities import inclusive_values
from mmnl_cli.model.rows import Detail

logger = logging.getLogger(__name__)

_TYPICAL_SIZE = 10.0  # of an assortment, where the model does not say
_SAMPLED_OFFERS = 4000  # of the log's, that stand for those which a cold type will meet
_FEWEST_SAMPLED = 20  # assortments
_BLOCK_UTILITIES = 2**20


def check_no_purchase_rate(model: Model, rate: float | None) -> None:
    """Warn if a --no-purchase-rate was given that the model has no use for, or may misread."""
    if rate is None:
        return
    if model.no_purchase:
        logger.warning(
            "The model has learned how often each type buys nothing, so --no-purchase-rate is unused."
        )
    elif model.has_sampled_alternatives:
        logger.warning(
            "The model's log had sampled alternatives, so --no-purchase-rate holds only if each sampling "
            "offset was minus the log of the item's chance of being kept, with no constant added."
        )


def no_purchase_utilities(model: Model, rate: float | None) -> Floats:
    """Return the (types + 1,) utility of no purchase for each type and, last, for the population.

    It is 0 where the model has learned it. Otherwise it is the level at which the given share of all the
    type's visits, logged or not, end without a purchase, or minus infinity if no rate is given.

    With named categories, a level from a rate still lacks the category's `MemberVectors.log_attraction`.
    That of a category's view is complete.
    """
    count = len(model.types) + 1
    if model.no_purchase:
        return np.zeros(count)
    if rate is None:
        return np.full(count, -np.inf)
    # The log lacks the visits that weak assortments lost. Each purchase from an assortment of attraction A
    # stands for exp(u₀) / A of them, so the mean of that over purchases has to equal the odds.
    log_odds = math.log(rate / (1 - rate))
    if model.by_category:
        return np.full(count, log_odds)
    types = np.arange(count)
    return log_odds + model.member_vectors.with_own_history(_log_harmonic_attraction(model), types, 0 * types)


def _log_harmonic_attraction(model: Model) -> Floats:
    """Return the log of the attraction's harmonic mean over purchases, for each type and the population.

    A model that records only the inclusive value's mean and standard deviation has it taken as normal, and
    one that records nothing has assortments of average items. A cold type has no assortments of its own,
    and meets a sample of the log's.
    """

    def recorded(of_types: Detail, of_population: float | None) -> Floats:
        return np.append(model.types.detail(of_types), np.nan if of_population is None else of_population)

    state = model.info.get("state", {})
    statistics = model.info.get("statistics", {})
    exact = recorded("log_harmonic_attraction", state.get("pooled_log_harmonic_attraction"))
    mean = recorded("log_attraction", statistics.get("pooled_log_attraction"))
    deviation = recorded("log_attraction_sd", statistics.get("pooled_log_attraction_sd"))

    if_normal = mean - np.nan_to_num(deviation) ** 2 / 2
    known = np.where(np.isnan(exact), if_normal, exact)
    if np.isnan(known).any():
        known = np.where(np.isnan(known), _log_attraction_of_average_items(model), known)
    cold = np.flatnonzero(model.cold_types & np.isnan(exact[:-1]))
    if len(cold) and model.logged is not None:
        # The sample's own error is much the same for all tastes, so only the difference is taken from it.
        sampled = _log_harmonic_attraction_of_sample(model, model.logged, np.append(cold, len(model.types)))
        known[cold] = known[-1] + sampled[:-1] - sampled[-1]
    return known


def _log_harmonic_attraction_of_sample(model: Model, logged: LoggedOffers, types: Integers) -> Floats:
    """Return what `_log_harmonic_attraction` would be for these types, if they met others' assortments."""
    step = max(min(len(logged.items) // _SAMPLED_OFFERS, len(logged.types) // _FEWEST_SAMPLED), 1)
    sample = logged.take(np.arange(0, len(logged.types), step))
    vectors = model.vectors()
    offers = vectors.offers(model.items.find(sample.items), sample.features.T)
    results = []
    for block in slices(len(types), _BLOCK_UTILITIES // len(offers)):
        values = inclusive_values(vectors.types[types[block]] @ offers.T, sample.offsets)
        lowest = values.min(axis=1, keepdims=True)  # taken off before exp, so that nothing overflows
        results.append(lowest[:, 0] - np.log(np.average(np.exp(lowest - values), 1, sample.weights)))
    return np.concatenate(results)


def _log_attraction_of_average_items(model: Model) -> Floats:
    vectors = model.vectors()
    logged_items = ~model.cold_items
    average_values = np.nan_to_num(latest_values(model)[logged_items]).mean(axis=0)
    (average_item,) = vectors.offers(np.array([len(model.items)]), average_values[None])
    logged_size = model.info.get("statistics", {}).get("mean_assortment_size")
    size = logged_size or min(_TYPICAL_SIZE, int(logged_items.sum()))
    return vectors.types @ average_item + math.log(size)
