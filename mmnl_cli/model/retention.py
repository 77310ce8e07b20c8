"""Retention: the share of a dropped item's buyers who take another in its category.

It is the mean over a category's items, by their sales, in the *logged range*: the items as often as they were
offered, at their usual values. About λ (1 − P) of the buyers are lost, where P is the chance of a purchase.
So a retention sets the dissimilarity λ. Another λ comes with another utility of no purchase, at which each
type buys from the logged range as often as before.
"""

import logging
import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np

from mmnl_cli.arrays import Floats, Integers, slices
from mmnl_cli.errors import UsageError
from mmnl_cli.messages import listed
from mmnl_cli.model.incidence import LEAST_DISSIMILARITY
from mmnl_cli.model.model import Model
from mmnl_cli.model.no_purchase import no_purchase_utilities
from mmnl_cli.model.posterior import usual_values
from mmnl_cli.model.probabilities import purchase_probabilities, within_set_probabilities
from mmnl_cli.options import between

logger = logging.getLogger(__name__)

RetainedShare = Annotated[float, between(0, 1)]

_BLOCK_UTILITIES = 2**20
_SAMPLED_UTILITIES = 2**22  # in all categories together, from which retention is worked out
_FEWEST_SAMPLED = 128  # types
_NEAR = 0.01  # to the retention that was asked for

_DEVIATIONS = 1.645  # to each end of a 90% interval
_LARGEST_ERROR = 0.6  # of λ, at which that interval has all that λ can be
_PRIOR_ERROR = 0.27  # of λ, if it may be anything; rows that leave more say less than the prior does
_LARGE_ERROR = 0.2  # of λ, which leaves over half of the prior's variance
_WIDE = 0.4  # an interval of retention, with which the log cannot tell
_MATERIAL_SHARE = 0.25  # of the purchases in the categories that a decision is about


def outside_utilities(
    model: Model,
    of_types: Floats,
    types: Integers,
    categories: Integers,
    stores: Integers | None = None,
    times: Floats | None = None,
    *,
    pooled: bool = False,
) -> Floats:
    """Return the utility u₀ of no purchase in some visits, under the model's own λ.

    `of_types` are the `no_purchase_utilities`, and `stores` and `times` are as for `Incidence.levels`.
    """
    tastes = np.full_like(types, len(model.types)) if pooled else types
    utilities = of_types[tastes]
    if model.by_category and not model.no_purchase:
        utilities += model.member_vectors.log_attraction(tastes, categories)
    if incidence := model.incidence:
        anchors = model.member_vectors.anchors(types, categories, pooled=pooled)
        utilities -= (1 - incidence.dissimilarities_of(categories)) * anchors
        utilities -= incidence.levels(categories, types, stores, times)
    return utilities


class Retention(NamedTuple):
    """A category's retention, with its 90% interval, as far as they are known."""

    share: float | None
    low: float | None
    high: float | None
    basis: str  # what it rests on


@dataclass(frozen=True)
class _DroppedItems:
    """Some types in the logged range, from which each item in turn is dropped."""

    weights: Floats  # (types, items) the type's visits, times how often the item was offered
    log_odds: Floats  # (types, 1) of a purchase from the logged range
    with_item: Floats  # (types, items) the inclusive value, less that of the logged range
    without_item: Floats  # (types, items)
    chances: Floats  # (types, items) that a buyer takes the item, where it is offered

    def retention(self, dissimilarity: float) -> float:
        """Return the share of the dropped items' sales that the others gain."""
        before = purchase_probabilities(self.log_odds + dissimilarity * self.with_item)
        after = purchase_probabilities(self.log_odds + dissimilarity * self.without_item)
        sales = np.vdot(self.weights, before * self.chances)
        return float(max(1 - np.vdot(self.weights, before - after) / sales, 0)) if sales else 0.0


class PurchaseRule:
    """Whether a visit buys in each category: by the model, and by what the user says of the shop.

    Categories are given by their places in the model, and types by their rows in its vectors.
    """

    def __init__(
        self, model: Model, no_purchase_rate: float | None = None, retention: float | None = None
    ) -> None:
        self.model = model
        self.no_purchase_rate = no_purchase_rate
        self._given = retention
        self._solved: dict[int, tuple[float, float]] = {}  # λ, and the retention that it gives
        self._logged = np.ones(len(model.categories))  # λ, as the model has it
        if model.incidence:
            self._logged = model.incidence.dissimilarities
        if retention is not None and not (model.no_purchase or no_purchase_rate):
            raise UsageError(
                "--retention needs to know how often a visit buys nothing, and the model's log had only "
                "purchases. Give --no-purchase-rate too."
            )

    def dissimilarity(self, category: int) -> float:
        """Return λ."""
        if self._given is None:
            return float(self._logged[category])
        if category not in self._solved:
            self._solved[category] = self._solve(category, self._given)
        return self._solved[category][0]

    def error(self, category: int) -> float:
        """Return the standard deviation of λ. It is 0 if λ is given, or the fit took it for granted."""
        model = self.model
        if self._given is not None:
            return 0.0
        if model.incidence:
            return float(model.incidence.errors[category])
        return min(model.info.get("statistics", {}).get("dissimilarity_error", 0.0), _LARGEST_ERROR)

    def outside_utilities(self, category: int, types: Integers) -> Floats:
        """Return the utility u₀ of no purchase for each of these types, at its usual store, and now."""
        return self._logged_outside_utilities(category, types) + self.shifts(category, types)

    def shifts(self, category: int, types: Integers) -> Floats:
        """Return what a given retention adds to these types' utilities of no purchase."""
        change = self.dissimilarity(category) - self._logged[category]
        return change * self.inclusive_values(category, types) if change else np.zeros(len(types))

    def inclusive_values(self, category: int, types: Integers) -> Floats:
        """Return each type's inclusive value of the logged range."""
        distinct, places = np.unique(types, return_inverse=True)
        values = np.zeros(len(distinct))
        if count := len(self._logged_items(category)):
            for rows in slices(len(distinct), max(_BLOCK_UTILITIES // count, 1)):
                _, values[rows] = self._choices(category, distinct[rows])
        return values[places]

    def retention(self, category: int) -> Retention:
        """Say what the model's log shows."""
        if not self.model.no_purchase:
            return Retention(None, None, None, "unknown")
        if self._is_alone(category):
            return Retention(0.0, None, None, "alone")
        retention = self._dropped_items(category).retention
        dissimilarity = self._logged[category]
        if not (error := self.error(category)):
            return Retention(retention(dissimilarity), None, None, "assumed")
        low = retention(min(dissimilarity + _DEVIATIONS * error, 1))
        high = retention(max(dissimilarity - _DEVIATIONS * error, LEAST_DISSIMILARITY))
        return Retention(retention(dissimilarity), low, high, self._basis(category))

    def warn_if_out_of_reach(self) -> None:
        """Warn of the categories so far in which no λ gives the retention that was asked for."""
        given = self._given
        if given is None:
            return
        missed = {place: share for place, (_, share) in self._solved.items() if abs(share - given) > _NEAR}
        if missed:
            logger.warning(
                "--retention %g is out of reach%s, so the nearest is used: %s. The model can go no lower "
                "than about the share of visits that buy, and little higher than 95%%.",
                given,
                self._where(sorted(missed)),
                _between(missed.values()),
            )

    def warn_if_unknown(self, categories: Iterable[int]) -> None:
        """Warn if the log cannot tell the retention of categories with a good part of these ones' sales."""
        model = self.model
        if model.info.get("log", {}).get("weights") == "survey":
            return
        sales = np.nan_to_num(model.categories.detail("purchases"), nan=1)
        places = sorted(categories, key=lambda place: -sales[place])
        least = _MATERIAL_SHARE * sales[places].sum()
        suspects = [place for place in places if self.error(place) > _LARGE_ERROR]
        if sales[suspects].sum() < least:
            return
        ends = {
            place: np.array(self.retention(place)[1:3]) for place in suspects if not self._is_alone(place)
        }
        unknown = [place for place in ends if np.ptp(ends[place]) > _WIDE]
        if unknown and sales[unknown].sum() >= least:
            logger.warning(
                "The log cannot tell how many of an item's buyers would take another%s, since its range and "
                "prices changed too little: it may be %s. If you know the share, give it as --retention.",
                self._where(unknown),
                _between(np.average([ends[place] for place in unknown], 0, sales[unknown] + 1)),
            )

    def _where(self, categories: list[int]) -> str:
        if not self.model.by_category:
            return ""
        return f" in {listed(self.model.categories.ids.gather(categories), 3)}"

    def _basis(self, category: int) -> str:
        incidence = self.model.incidence
        if incidence is None:
            return "own" if self.error(category) < _PRIOR_ERROR else "prior"
        if incidence.own_errors[category] < _PRIOR_ERROR:
            return "own"
        of_others = (np.delete(incidence.own_errors, category) ** -2.0).sum()
        return "others" if of_others > _PRIOR_ERROR**-2 else "prior"

    def _solve(self, category: int, share: float) -> tuple[float, float]:
        """Return the λ whose retention is nearest to the share, and that retention."""
        from scipy.optimize import brentq

        if self._is_alone(category):
            return float(self._logged[category]), share
        retention = self._dropped_items(category).retention
        fewest, most = retention(1), retention(LEAST_DISSIMILARITY)
        if share <= fewest:
            return 1.0, fewest
        if share >= most:
            return LEAST_DISSIMILARITY, most
        return brentq(lambda guess: retention(guess) - share, LEAST_DISSIMILARITY, 1, xtol=1e-6), share

    def _dropped_items(self, category: int) -> _DroppedItems:
        types, visits = self._sample
        frequencies = self._frequencies[self._logged_items(category)]
        shares, inclusive_values = self._choices(category, types)
        log_odds = self._logged[category] * inclusive_values - self._logged_outside_utilities(category, types)

        # An assortment that has the item has so much less room for the others.
        size = frequencies.sum()
        room = (size - 1) / (size - frequencies)
        own = shares / frequencies
        others = ((1 - shares) * room).clip(min=np.finfo(float).tiny)
        return _DroppedItems(
            weights=np.outer(visits, frequencies),
            log_odds=log_odds[:, None],
            with_item=np.log(own + others),
            without_item=np.log(others),
            chances=own / (own + others),
        )

    def _choices(self, category: int, types: Integers) -> tuple[Floats, Floats]:
        """Return the (types, items) shares among buyers in the logged range, and its inclusive values."""
        items = self._logged_items(category)
        utilities = self.model.member_vectors.utility_matrix(types, items, self._usual_values[items])
        return within_set_probabilities(utilities + np.log(self._frequencies[items]))

    def _logged_outside_utilities(self, category: int, types: Integers) -> Floats:
        categories = np.full_like(types, category)
        return outside_utilities(self.model, self._no_purchase_utilities, types, categories)

    def _is_alone(self, category: int) -> bool:
        """Whether the category hardly ever offered a second item to take."""
        return bool(self._frequencies[self._logged_items(category)].sum() < 1 + _NEAR)

    def _logged_items(self, category: int) -> Integers:
        return np.flatnonzero((self.model.categories.of_items == category) & (self._frequencies > 0))

    @cached_property
    def _frequencies(self) -> Floats:
        """(items,) the share of its category's logged assortments that had each."""
        model = self.model
        offered = model.items.detail("offered")
        if model.has_sampled_alternatives:
            return (offered != 0).astype(float)
        observations = model.categories.detail("observations")
        if not model.by_category:
            observations = np.array([model.info.get("statistics", {}).get("observations", math.nan)])
        shares = offered / np.append(observations, math.inf)[model.categories.of_items]
        return np.nan_to_num(shares, nan=1).clip(max=1)

    @cached_property
    def _sample(self) -> tuple[Integers, Floats]:
        """Types that stand for all, evenly spaced by their visits if they are many, and their weights."""
        types = self.model.types
        visits = np.nan_to_num(types.details.get("visits", types.detail("observations")), nan=1)
        size = max(_SAMPLED_UTILITIES // len(self.model.items), _FEWEST_SAMPLED)
        if len(types) <= size:
            return np.arange(len(types)), visits
        drawn = np.searchsorted(visits.cumsum(), (np.arange(size) + 0.5) / size * visits.sum())
        return drawn, np.ones(size)

    @cached_property
    def _usual_values(self) -> Floats:
        return usual_values(self.model)

    @cached_property
    def _no_purchase_utilities(self) -> Floats:
        return no_purchase_utilities(self.model, self.no_purchase_rate)


def _between(shares: Iterable[float]) -> str:
    """Write such words as `20% to 95%`, or one share if they are alike."""
    return " to ".join(dict.fromkeys(f"{share:.0%}" for share in np.quantile(list(shares), [0, 1])))
