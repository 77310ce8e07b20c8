"""The rule of whether a visit buys, and the retention that follows from it.

*Retention* is the share of a dropped item's buyers who take another in its category. It is the mean over the
category's items, by their sales, in the *logged range*: the items as often as they were offered, at their
usual values. About λ (1 − P) of the buyers are lost, where P is the chance of a purchase. So a retention sets
the dissimilarity λ. Another λ comes with another utility of no purchase, at which each type buys from the
logged range as often as before.
"""

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np

from mmnl_cli.arrays import Floats, Integers, slices
from mmnl_cli.errors import UsageError
from mmnl_cli.messages import listed
from mmnl_cli.model.features import usual_values
from mmnl_cli.model.incidence import LEAST_DISSIMILARITY
from mmnl_cli.model.model import Model
from mmnl_cli.model.no_purchase import no_purchase_utilities
from mmnl_cli.model.probabilities import Mix, purchase_probabilities, within_set_probabilities
from mmnl_cli.model.rows import with_zero_row
from mmnl_cli.options import between

logger = logging.getLogger(__name__)

RetainedShare = Annotated[float, between(0, 1)]

_BLOCK_UTILITIES = 2**20
_SAMPLED_UTILITIES = 2**22  # in all categories together, from which retention is worked out
_FEWEST_SAMPLED = 64  # types
_TINY = 1e-300
_NEAR = 0.01  # to the retention that was asked for

_Z_90 = 1.645  # to each end of a 90% interval
_LARGEST_ERROR = 0.6  # of λ, at which that interval has all that λ can be
_PRIOR_ERROR = 0.27  # of λ, if it may be anything; rows that leave more say less than the prior does
_LARGE_ERROR = 0.2  # of λ, which leaves over half of the prior's variance
_WIDE = 0.4  # an interval of retention, with which the log cannot tell
_MATERIAL_SHARE = 0.25  # of the purchases in the categories that a decision is about


def attractions_of(model: Model, items: Integers | slice = slice(None)) -> Floats:
    """Return the (items, segments) attractions that a `Mix` takes, for these rows of `Model.item_offsets`."""
    if model.segments is None:
        return np.ones((len(model.items) + len(model.categories) + 1, 1))[items]
    return np.exp(model.item_offsets[items])


class Retention(NamedTuple):
    """A category's retention, with its 90% interval, as far as they are known."""

    share: float | None
    low: float | None
    high: float | None
    basis: str  # what it rests on


@dataclass(frozen=True)
class _DroppedItems:
    """The logged range, from which each item in turn is dropped. Arrays are (types, segments, items)."""

    weights: Floats  # the segment's visits, times how often the item was offered
    log_odds: Floats  # of a purchase from the logged range
    with_item: Floats  # the inclusive value, less that of the logged range
    without_item: Floats
    chances: Floats  # that a buyer takes the item, where it is offered

    def retention(self, dissimilarity: float) -> float:
        """Return the share of the dropped items' sales that the others gain."""
        before = purchase_probabilities(self.log_odds + dissimilarity * self.with_item)
        after = purchase_probabilities(self.log_odds + dissimilarity * self.without_item)
        sales = np.vdot(self.weights, before * self.chances)
        return float(max(1 - np.vdot(self.weights, before - after) / sales, 0)) if sales else 0.0


class PurchaseRule:
    """Whether a visit buys in each category: by the model, and by what the user says of the shop.

    Categories are given by their places in the model, and types by their rows in its vectors.
    With `purchases_only`, every visit buys.
    """

    def __init__(
        self,
        model: Model,
        no_purchase_rate: float | None = None,
        retention: float | None = None,
        *,
        purchases_only: bool = False,
    ) -> None:
        self.model = model
        self.no_purchase_rate = no_purchase_rate
        self.allows_no_purchase = not purchases_only and (model.no_purchase or no_purchase_rate is not None)
        self._given_retention = retention
        self._solved: dict[int, tuple[float, float]] = {}  # λ, and the retention that it gives
        # Each category's λ as the model has it, within a segment, and its error.
        self._dissimilarities = np.ones(len(model.categories))
        error = model.info.get("statistics", {}).get("dissimilarity_error", 0.0)
        self._errors = self._dissimilarities * min(error, _LARGEST_ERROR)
        if incidence := model.incidence:
            self._dissimilarities, self._errors = incidence.dissimilarities, incidence.errors
        if segments := model.segments:
            ratios = segments.outside_scales / segments.scales
            self._dissimilarities, self._errors = ratios * self._dissimilarities, ratios * self._errors
        if retention is not None and not (model.no_purchase or no_purchase_rate):
            raise UsageError(
                "--retention needs to know how often a visit buys nothing, and the model's log had only "
                "purchases. Give --no-purchase-rate too."
            )

    def mix(
        self,
        category: Integers | int,
        types: Integers,
        stores: Integers | None = None,
        times: Floats | None = None,
        *,
        pooled: bool = False,
    ) -> Mix:
        """Return the rule's terms for a visit by each of these types, to one category or each to its own.

        `stores` and `times` are as for `Incidence.levels`. With `pooled`, all have the population's tastes.
        """
        mix = self._logged_mix(category, types, stores, times, pooled)
        if self._given_retention is None:
            return mix
        categories = np.full_like(types, category)
        for place in set(np.unique(category).tolist()) - {len(self.model.categories)}:
            if place not in self._solved:
                self._solved[place] = self._solve(place)
            dissimilarity, _ = self._solved[place]
            rows = categories == place
            change = dissimilarity - self._dissimilarities[place]
            mix.no_purchase[rows] += change * self.inclusive_values(place, types[rows])
            mix = mix._replace(dissimilarity=np.where(category == place, dissimilarity, mix.dissimilarity))
        return mix

    def error(self, category: int) -> float:
        """Return the standard deviation of λ. It is 0 if λ is given, or the fit took it for granted."""
        return 0.0 if self._given_retention is not None else float(self._errors[category])

    def inclusive_values(self, category: int, types: Integers) -> Floats:
        """Return the (types, segments) inclusive values of the logged range."""
        distinct, places = np.unique(types, return_inverse=True)
        blocks = slices(len(distinct), _BLOCK_UTILITIES // (len(self._logged_items(category)) + 1))
        values = [self._choices(category, distinct[rows])[2] for rows in blocks or [slice(0)]]
        return np.vstack(values)[places]

    def segment_sales(self, category: int) -> tuple[Integers, Floats]:
        """Return the rows of the logged range's items, and about what each (segments, items) bought there."""
        dropped = self._dropped_items(category)
        sales = dropped.weights * purchase_probabilities(dropped.log_odds) * dropped.chances
        return self._logged_items(category), sales.sum(axis=0)

    def retention(self, category: int) -> Retention:
        """Return the retention that the model's log shows."""
        if not self.model.no_purchase:
            return Retention(None, None, None, "unknown")
        if self._is_alone(category):
            return Retention(0.0, None, None, "alone")
        retention = self._dropped_items(category).retention
        dissimilarity = self._dissimilarities[category]
        if not (error := self.error(category)):
            return Retention(retention(dissimilarity), None, None, "assumed")
        low = retention(min(dissimilarity + _Z_90 * error, 1))
        high = retention(max(dissimilarity - _Z_90 * error, LEAST_DISSIMILARITY))
        return Retention(retention(dissimilarity), low, high, self._basis(category))

    def warn_if_out_of_reach(self) -> None:
        """Warn of the categories so far in which no λ gives the retention that was asked for."""
        given = self._given_retention
        if given is None:
            return
        missed = {place: share for place, (_, share) in self._solved.items() if abs(share - given) > _NEAR}
        if missed:
            logger.warning(
                "--retention %g is out of reach%s, so the nearest is used: %s. The model can go no lower "
                "than about the share of visits that buy, and little higher than 95%%.",
                given,
                self._where(sorted(missed)),
                _percent_range(missed.values()),
            )

    def warn_if_unknown(self, categories: Iterable[int], *, of_substitutes: bool) -> None:
        """Warn if the log cannot tell how many buyers stay in these categories, or which items they take."""
        causes, fixes = [], []
        if unknown := self._describe_unknown(categories):
            causes.append(f"how many of an item's buyers would take another{unknown}")
            fixes.append("If you know the share, give it as --retention.")
        if of_substitutes and self.model.info.get("segments", {}).get("is_silent"):
            causes.append("which items are close substitutes (buyers move in proportion to sales here)")
            fixes.append("For substitutes, fit with --item-attributes, or on varied assortments or prices.")
        if causes:
            message = "The log's range and prices changed too little, so it cannot tell %s. %s"
            logger.warning(message, " or ".join(causes), " ".join(fixes))

    def _describe_unknown(self, categories: Iterable[int]) -> str:
        """Say where the retention is unknown and what it may be, if that is much of these categories."""
        model = self.model
        if model.info.get("log", {}).get("weights") == "survey":
            return ""
        sales = np.nan_to_num(model.categories.detail("purchases"), nan=1)
        places = sorted(categories, key=lambda place: -sales[place])
        least = _MATERIAL_SHARE * sales[places].sum()
        suspects = [place for place in places if self.error(place) > _LARGE_ERROR]
        if sales[suspects].sum() < least:
            return ""
        ends = {
            place: np.array(self.retention(place)[1:3]) for place in suspects if not self._is_alone(place)
        }
        unknown = [place for place in ends if np.ptp(ends[place]) > _WIDE]
        if not unknown or sales[unknown].sum() < least:
            return ""
        shares = np.average([ends[place] for place in unknown], 0, sales[unknown] + 1)
        return f"{self._where(unknown)} (it may be {_percent_range(shares)})"

    def _where(self, categories: list[int]) -> str:
        if not self.model.by_category:
            return ""
        return f" in {listed(self.model.categories.ids.gather(categories), 3)}"

    def _basis(self, category: int) -> str:
        """Say whether λ rests on the category's `own` rows, on the `others`' or on the `prior`."""
        incidence = self.model.incidence
        if incidence is None:
            return "own" if self.error(category) < _PRIOR_ERROR else "prior"
        if incidence.own_errors[category] < _PRIOR_ERROR:
            return "own"
        of_others = (np.delete(incidence.own_errors, category) ** -2.0).sum()
        return "others" if of_others > _PRIOR_ERROR**-2 else "prior"

    def _solve(self, category: int) -> tuple[float, float]:
        """Return the λ whose retention is nearest to the given one, and that retention."""
        from scipy.optimize import brentq

        share = self._given_retention
        assert share is not None
        if self._is_alone(category):
            return float(self._dissimilarities[category]), share
        retention = self._dropped_items(category).retention
        fewest, most = retention(1), retention(LEAST_DISSIMILARITY)
        if share <= fewest:
            return 1.0, fewest
        if share >= most:
            return LEAST_DISSIMILARITY, most
        return brentq(lambda guess: retention(guess) - share, LEAST_DISSIMILARITY, 1, xtol=1e-6), share

    def _dropped_items(self, category: int) -> _DroppedItems:
        types, visits = self._sample
        mix = self._logged_mix(category, types)
        items = self._logged_items(category)
        frequencies = self._frequencies[items]
        weights, totals, inclusive_values = self._choices(category, types)
        shares = weights[:, None] * attractions_of(self.model, items).T / totals[..., None]

        # An assortment that has the item has so much less room for the others.
        size = frequencies.sum()
        room = max(size - 1, 0) / (size - frequencies).clip(min=_TINY)
        own = shares / frequencies
        others = ((1 - shares) * room).clip(min=_TINY)
        return _DroppedItems(
            weights=np.multiply.outer(visits[:, None] * mix.shares, frequencies),
            log_odds=(mix.dissimilarity * inclusive_values - mix.no_purchase)[..., None],
            with_item=np.log(own + others),
            without_item=np.log(others),
            chances=own / (own + others),
        )

    def _choices(self, category: int, types: Integers) -> tuple[Floats, Floats, Floats]:
        """Return the types' weights on the logged range, and their segments' totals and inclusive values."""
        model = self.model
        items = self._logged_items(category)
        utilities = model.member_vectors.utility_matrix(types, items, self._usual_values[items])
        utilities *= model.segments.scales[category] if model.segments else 1
        weights, inclusive_values = within_set_probabilities(utilities + np.log(self._frequencies[items]))
        totals = (weights @ attractions_of(model, items)).clip(min=_TINY)
        return weights, totals, inclusive_values[:, None] + np.log(totals)

    def _logged_mix(
        self,
        category: Integers | int,
        types: Integers,
        stores: Integers | None = None,
        times: Floats | None = None,
        pooled: bool = False,
    ) -> Mix:
        """Return the `mix` as the model has it, whatever retention was given."""
        model = self.model
        tastes = np.full_like(types, len(model.types)) if pooled else types
        no_purchase = self._no_purchase_utilities[tastes]
        dissimilarity = np.ones_like(category, float)
        if model.by_category and not model.no_purchase:
            no_purchase += model.member_vectors.log_attraction(tastes, np.full_like(types, category))
        if incidence := model.incidence:
            dissimilarity = np.append(incidence.dissimilarities, 1)[category]
            if (dissimilarity < 1).any():
                no_purchase -= (1 - dissimilarity) * model.member_vectors.anchors(
                    types, category, pooled=pooled
                )
            no_purchase -= incidence.levels(category, types, stores, times)
            if "store_level" in model.types.details:
                no_purchase += np.append(model.types.detail("store_level", missing=0), 0)[tastes]
        if (segments := model.segments) is None:
            return Mix(np.ones((len(types), 1)), no_purchase[:, None], dissimilarity, 1.0)

        scale = np.append(segments.scales, 1)[category]
        outside_scale = np.append(segments.outside_scales, 1)[category]
        levels = with_zero_row(segments.levels)[category]
        return Mix(
            shares=segments.shares(model.vectors().types[tastes]),
            no_purchase=(outside_scale * no_purchase)[:, None] - levels,
            dissimilarity=dissimilarity * outside_scale / scale,
            scale=scale,
        )

    def _is_alone(self, category: int) -> bool:
        """Whether the category hardly ever offered a second item to take."""
        return bool(self._frequencies[self._logged_items(category)].sum() < 1 + _NEAR)

    def _logged_items(self, category: int) -> Integers:
        return np.flatnonzero((self.model.categories.of_items == category) & (self._frequencies > 0))

    @cached_property
    def _frequencies(self) -> Floats:
        """(items,) the share of its category's logged assortments that had each."""
        if self.model.has_sampled_alternatives:
            return (self.model.items.detail("offered") != 0).astype(float)
        return np.nan_to_num(self.model.offer_rates, nan=1).clip(max=1)

    @cached_property
    def _sample(self) -> tuple[Integers, Floats]:
        """Types that stand for all, evenly spaced by their visits if they are many, and their weights."""
        types = self.model.types
        visits = np.nan_to_num(types.details.get("visits", types.detail("observations")), nan=1)
        size = max(_SAMPLED_UTILITIES // attractions_of(self.model).size, _FEWEST_SAMPLED)
        if len(types) <= size:
            return np.arange(len(types)), visits
        drawn = np.searchsorted(visits.cumsum(), (np.arange(size) + 0.5) / size * visits.sum())
        return drawn, np.ones(size)

    @cached_property
    def _usual_values(self) -> Floats:
        return usual_values(self.model)

    @cached_property
    def _no_purchase_utilities(self) -> Floats:
        if not self.allows_no_purchase:
            return np.full(len(self.model.types) + 1, -np.inf)
        return no_purchase_utilities(self.model, self.no_purchase_rate)


def _percent_range(shares: Iterable[float]) -> str:
    """Write such words as `20% to 95%`, or one share if they are alike."""
    return " to ".join(dict.fromkeys(f"{share:.0%}" for share in np.quantile(list(shares), [0, 1])))
