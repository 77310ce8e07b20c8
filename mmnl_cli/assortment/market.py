"""A model, a catalogue and the rules, lined up so that offers can be valued and optimised."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.assortment.catalogue import Catalogue
from mmnl_cli.assortment.offers import Limits, Offers
from mmnl_cli.assortment.optimum import Shelf, best_assortments
from mmnl_cli.assortment.rules import Rules
from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.model import Model
from mmnl_cli.model.logged import LoggedOffers
from mmnl_cli.model.no_purchase import no_purchase_utilities
from mmnl_cli.model.placement import latest_values, placement_values
from mmnl_cli.model.probabilities import log_probabilities, offer_utilities
from mmnl_cli.wording import counted, listed

logger = logging.getLogger(__name__)

_BLOCK_TYPES, _BLOCK_OFFERS = 8192, 2**21

_STILL_FOR_SALE = 0.9  # of logged offers, for their revenue today to be a fair comparison

# Against so attractive an outside option, sales do not compete, and the best set is simply the best liked.
_NO_COMPETITION = 1e9


@dataclass(frozen=True)
class Customers:
    """Types, and where the model and the catalogue keep each. The last row of either is for strangers."""

    ids: pl.Series
    in_model: Integers
    in_catalogue: Integers

    def __len__(self) -> int:
        return len(self.in_model)

    def __getitem__(self, rows: slice | Integers) -> "Customers":
        return Customers(self.ids[rows], self.in_model[rows], self.in_catalogue[rows])


@dataclass(frozen=True)
class Market:
    """Items are numbered as in the catalogue."""

    model: Model
    catalogue: Catalogue
    in_model: Integers  # (items,)
    allowed: Flags  # (items,)
    limits: Limits
    outside: Floats  # (the model's types + 1,) the utility of no purchase; minus infinity if unknown

    @classmethod
    def of(cls, model: Model, catalogue: Catalogue, rules: Rules, no_purchase_rate: float | None) -> Self:
        """Check that the parts fit together, and warn of what is left out or filled in."""
        if not catalogue.priced and rules.max_size is None:
            raise UsageError(
                "Nothing to optimise. Give --revenues FILE (columns item and revenue) to earn most, "
                "or --max-size K alone for the K items that are likeliest to sell."
            )
        in_model = model.items.find(catalogue.items)
        known = in_model < len(model.items)
        outside = no_purchase_utilities(model, no_purchase_rate)
        market = cls(model, catalogue, in_model, *rules.apply(catalogue, known), outside)
        if catalogue.priced:
            market.require_no_purchase()
        market._report_unknown(~known)
        market._report_features()
        return market

    @property
    def knows_no_purchase(self) -> bool:
        """Whether the chance of a sale can be told."""
        return bool(np.isfinite(self.outside[-1]))

    def require_no_purchase(self) -> None:
        if not self.knows_no_purchase:
            raise UsageError(
                "The model's log had no visits without a purchase, so it believes that everybody buys, "
                "however poor the offer; the dearest item alone would then earn most. Give "
                "--no-purchase-rate P, the share of visits that bought nothing under the logged "
                "assortments (such as 0.3)."
            )

    def customers(self, ids: pl.Series) -> Customers:
        return Customers(ids, self.model.types.find(ids), self.catalogue.find_types(ids))

    def blocks(self, count: int, threads: int = 1) -> Iterator[slice]:
        """Divide that many types so that the assortments of a block fit in memory."""
        size = max(min(_BLOCK_OFFERS // self.limits.max_size, _BLOCK_TYPES, -(-count // threads)), 1)
        return (slice(start, start + size) for start in range(0, count, size))

    def best(self, customers: Customers) -> tuple[Offers, Flags]:
        """The best assortment for each, and whether the rules allow any."""
        rows = customers.in_model
        outside = self.outside[rows] if self.catalogue.priced else np.full(len(rows), _NO_COMPETITION)
        return best_assortments(
            self._vectors[0][rows], outside, self._shelf, self._own(customers), self.limits
        )

    def offers(self, customers: Customers, offsets: Integers, items: Integers) -> Offers:
        """The given offers on each customer's terms. An item that they cannot have earns NaN."""
        revenues, values = self.terms(np.repeat(customers.in_catalogue, np.diff(offsets)), items)
        utilities = offer_utilities(self._vectors, customers.in_model, offsets, items, values)
        return Offers(offsets, items, revenues, utilities)

    def same_offers(self, customers: Customers, items: Integers) -> Offers:
        """One assortment, offered to each."""
        return self.offers(
            customers, np.arange(len(customers) + 1) * len(items), np.tile(items, len(customers))
        )

    def terms(self, in_catalogue: Integers, items: Integers) -> tuple[Floats, Floats]:
        """The revenue and the (features, offers) values of each pair of a type and an item."""
        revenues, values = self.catalogue.terms(in_catalogue, items, list(self.model.features.ids))
        return revenues, np.where(np.isnan(values), self._latest[:, items], values)

    def sales(self, customers: Customers, offers: Offers) -> tuple[Floats, Floats]:
        """The probability of each offer, and the expected revenue of each customer's visit."""
        outside = self.outside[customers.in_model]
        probabilities = np.exp(log_probabilities(offers.offsets, offers.utilities, outside)[0])
        return probabilities, offers.sums(probabilities * offers.revenues)

    def logged_revenue(self, logged: LoggedOffers) -> tuple[Floats, Floats] | None:
        """What each logged assortment earns on today's terms, and the number of visits that it stands for.

        Items that are no longer for sale are taken off it. If that is many of them, there is no answer.
        """
        customers = self.customers(logged.types)
        rows = np.arange(len(customers)).repeat(logged.sizes)
        listed_items = self.catalogue.find_items(logged.items)
        is_listed = listed_items < len(self.catalogue.items)
        items = listed_items * is_listed
        revenues, values = self.terms(customers.in_catalogue[rows], items)
        for feature, name in enumerate(self.model.features.ids):
            if name in self._placement:
                values[feature] = logged.features[feature]
        for_sale = is_listed & ~np.isnan(revenues) & ~np.isnan(values).any(axis=0)
        if np.average(for_sale, weights=logged.weights[rows]) < _STILL_FOR_SALE:
            return None
        offsets = np.searchsorted(rows[for_sale], np.arange(len(customers) + 1))
        utilities = offer_utilities(
            self._vectors, customers.in_model, offsets, items[for_sale], values[:, for_sale]
        )
        earned = self.sales(customers, Offers(offsets, items[for_sale], revenues[for_sale], utilities))[1]
        if self.model.no_purchase:
            return earned, logged.weights

        # A log of purchases has lost the more visits, the weaker an assortment was at its prices of the day.
        in_model = self.model.items.find(logged.items)
        then = offer_utilities(
            self.model.vectors(), customers.in_model, logged.offsets, in_model, logged.features
        )
        log_no_purchase = log_probabilities(logged.offsets, then, self.outside[customers.in_model])[1]
        return earned, logged.weights / -np.expm1(log_no_purchase)

    def _own(self, customers: Customers) -> Offers:
        """What the shelf cannot stand for: offers on a type's own terms, and the included items."""
        width = len(self.allowed)
        rows, items = self.catalogue.own_items(customers.in_catalogue)
        pairs = (rows * width + items)[self.allowed[items] & ~self.limits.included[items]]
        rows, included = np.arange(len(customers)), np.flatnonzero(self.limits.included)
        rows, items = np.divmod(np.sort(np.append(pairs, rows[:, None] * width + included)), width)
        available = ~np.isnan(self.catalogue.terms(customers.in_catalogue[rows], items)[0])
        offsets = np.searchsorted(rows[available], np.arange(len(customers) + 1))
        return self.offers(customers, offsets, items[available])

    @cached_property
    def _vectors(self) -> tuple[Floats, Floats, Floats]:
        types, items, features = self.model.vectors()
        return types, items[self.in_model], features

    @cached_property
    def _shelf(self) -> Shelf:
        items = np.arange(len(self.allowed))
        revenues, values = self.terms(np.full(len(items), len(self.catalogue.types)), items)
        vectors = self._vectors[1] + values.T @ self._vectors[2]
        return Shelf.of(items[self.allowed & ~np.isnan(revenues)], revenues, vectors)

    @cached_property
    def _latest(self) -> Floats:
        """The (features, items) values last logged, with placement held equal; NaN where there is none."""
        unseen = [self._placement.get(name, np.nan) for name in self.model.features.ids]
        return np.vstack([latest_values(self.model, self.limits.max_size), unseen]).T[:, self.in_model]

    @cached_property
    def _placement(self) -> dict[str, float]:
        return placement_values(self.model, self.limits.max_size)

    def _report_unknown(self, unknown: Flags) -> None:
        if len(left_out := self.catalogue.items.filter(unknown & ~self.limits.included)):
            logger.warning(
                "Left out %s of %s that the model has not seen: %s.",
                *(counted(len(left_out), "item"), self.catalogue.name, listed(left_out)),
            )
        if len(guessed := self.catalogue.items.filter(unknown & self.limits.included)):
            logger.warning("The model has not seen %s, and assumes an average item.", listed(guessed))

    def _report_features(self) -> None:
        for name, latest in zip(self.model.features.ids, self._latest, strict=True):
            lacking = self.catalogue.lacking(name) & self.allowed
            if len(unknown := self.catalogue.items.filter(lacking & np.isnan(latest))):
                raise DataError(
                    f"The model uses the feature '{name}', and has no value of it for {listed(unknown)}. "
                    f"Give one in a column '{name}' of the revenues table."
                )
            if name in self._placement:
                logger.info(
                    "'%s' is held at %.3g wherever the revenues table does not set it.",
                    name,
                    self._placement[name],
                )
            elif lacking.any():
                logger.warning(
                    "Using the latest logged '%s' for %s. To set it, give the revenues table a value in a "
                    "column of that name.",
                    *(name, counted(lacking.sum(), "item")),
                )
