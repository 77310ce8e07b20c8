"""A model, a catalogue and the rules, lined up so that assortments can be valued and optimised."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.assortment.assortments import Assortments, Sales
from mmnl_cli.assortment.catalogue import Catalogue, Terms
from mmnl_cli.assortment.cold_items import cold_items_without_values
from mmnl_cli.assortment.rules import Rules
from mmnl_cli.assortment.search.limits import Limits
from mmnl_cli.assortment.search.optimum import CommonOffers, Offers, Optima, best_assortments
from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.model import Model
from mmnl_cli.model.features import feature_columns
from mmnl_cli.model.model import Vectors
from mmnl_cli.model.no_purchase import allows_no_purchase, no_purchase_utilities
from mmnl_cli.model.placement import latest_values, placement_values
from mmnl_cli.model.probabilities import log_probabilities, offer_utilities
from mmnl_cli.wording import counted, listed

logger = logging.getLogger(__name__)

_BLOCK_TYPES = 8192
_BLOCK_OFFERS = 2**21

# At so high a utility of no purchase, sales do not compete, and the best set is simply the best liked.
_NO_COMPETITION = 1e9


@dataclass(frozen=True)
class Types:
    """Some types, and their numbers in the model and in the catalogue. One past the end means absent."""

    ids: pl.Series
    in_model: Integers
    in_catalogue: Integers

    def __len__(self) -> int:
        return len(self.in_model)

    def __getitem__(self, rows: slice | Integers) -> "Types":
        return Types(self.ids[rows], self.in_model[rows], self.in_catalogue[rows])


@dataclass(frozen=True)
class AssortmentProblem:
    """Everything that decides what an assortment earns, and which ones may be offered.

    Items are numbered as in the catalogue.
    """

    model: Model
    catalogue: Catalogue
    items_in_model: Integers  # (items,) the model's row for each
    allowed: Flags  # (items,)
    limits: Limits
    no_purchase_utilities: Floats  # (the model's types + 1,) minus infinity if unknown

    @classmethod
    def of(cls, model: Model, catalogue: Catalogue, rules: Rules, no_purchase_rate: float | None) -> Self:
        """Check that the parts fit together, and warn of what is left out or filled in."""
        if not catalogue.priced and rules.max_size is None:
            raise UsageError(
                "Nothing to optimise. Give --revenues FILE (columns item and revenue) to earn most, "
                "or --max-size K alone for the K items that are likeliest to sell."
            )
        items_in_model = model.items.find(catalogue.items)
        known = items_in_model < len(model.items)
        no_purchase = no_purchase_utilities(model, no_purchase_rate)
        unvalued = cold_items_without_values(model, catalogue, items_in_model, rules)
        allowed = rules.allowed(catalogue, known & ~unvalued)
        problem = cls(
            model, catalogue, items_in_model, allowed, rules.limits(catalogue, allowed), no_purchase
        )
        if catalogue.priced:
            problem.require_no_purchase()
        problem._report_unseen_items(~known)
        problem._report_features()
        return problem

    @property
    def knows_no_purchase(self) -> bool:
        """Whether the chance of a sale can be told."""
        return allows_no_purchase(self.no_purchase_utilities)

    def require_no_purchase(self) -> None:
        """Raise UsageError unless the chance of a sale can be told."""
        if not self.knows_no_purchase:
            raise UsageError(
                "The model's log had no visits without a purchase, so it believes that everybody buys, "
                "however poor the offer; the dearest item alone would then earn most. Give "
                "--no-purchase-rate P, the share of visits that bought nothing under the logged "
                "assortments (such as 0.3)."
            )

    @cached_property
    def placement_values(self) -> dict[str, float]:
        """The value of each feature of placement, wherever the catalogue does not set it."""
        return placement_values(self.model, self.limits.max_size)

    def find_types(self, ids: pl.Series) -> Types:
        """Look the ids up in the model and in the catalogue."""
        return Types(ids, self.model.types.find(ids), self.catalogue.find_types(ids))

    def unseen(self, types: Types) -> Flags:
        """Tell whether each type is new to the model, and so has the population's tastes."""
        return types.in_model == len(self.model.types)

    def blocks(self, count: int, threads: int = 1) -> Iterator[slice]:
        """Divide that many types so that a block's assortments fit in memory, and each thread has work."""
        fitting_in_memory = min(_BLOCK_OFFERS // self.limits.max_size, _BLOCK_TYPES)
        size = max(min(fitting_in_memory, math.ceil(count / threads)), 1)
        return (slice(start, start + size) for start in range(0, count, size))

    def terms(self, types: Types, assortments: Assortments) -> Terms:
        """Return the terms of each type's assortment. A feature without a value is as last logged."""
        types_of_offers = np.repeat(types.in_catalogue, assortments.sizes)
        return self._terms(types_of_offers, assortments.items)

    def sales(self, types: Types, assortments: Assortments, terms: Terms | None = None) -> Sales:
        """Forecast a visit by each type to its assortment, on the catalogue's terms unless others are given.

        An item that is not for sale to the type earns NaN.
        """
        if terms is None:
            terms = self.terms(types, assortments)
        forecast = log_probabilities(
            self._vectors,
            types.in_model,
            assortments.offsets,
            assortments.items,
            terms.feature_values,
            self.no_purchase_utilities,
        )
        probabilities = np.exp(forecast.offers)
        expected_revenues = assortments.sums(probabilities * terms.revenues)
        return Sales(assortments, terms.revenues, terms.feature_values, probabilities, expected_revenues)

    def offers(self, types: Types, assortments: Assortments) -> Offers:
        """Return each type's assortment with its revenues and utilities, for a search."""
        terms = self.terms(types, assortments)
        utilities = offer_utilities(
            self._vectors, types.in_model, assortments.offsets, assortments.items, terms.feature_values
        )
        return Offers(assortments.offsets, assortments.items, terms.revenues, utilities)

    def optima(self, types: Types) -> Optima:
        """Find each type's best assortment within the rules."""
        if self.catalogue.priced:
            no_purchase = self.no_purchase_utilities[types.in_model]
        else:
            no_purchase = np.full(len(types), _NO_COMPETITION)
        type_vectors = self._vectors.types[types.in_model]
        own = self._own_offers(types)
        return best_assortments(type_vectors, no_purchase, self._common_offers, own, self.limits)

    def _terms(self, types_in_catalogue: Integers, items: Integers) -> Terms:
        given = self.catalogue.terms(types_in_catalogue, items, list(self.model.features.ids))
        missing = np.isnan(given.feature_values)
        return Terms(given.revenues, np.where(missing, self._latest_values[:, items], given.feature_values))

    def _own_offers(self, types: Types) -> Offers:
        """Return what the common offers cannot stand for: those on a type's own terms, and included items."""
        # A pair is coded as row × width + item, so that one sort puts both kinds in order.
        width = len(self.allowed)
        own = self.catalogue.own_pairs(types.in_catalogue)
        optional = self.allowed[own.items] & ~self.limits.included[own.items]
        own_codes = (own.rows * width + own.items)[optional]
        included_codes = np.arange(len(types))[:, None] * width + np.flatnonzero(self.limits.included)
        rows, items = np.divmod(np.sort(np.append(own_codes, included_codes)), width)

        for_sale = ~np.isnan(self.catalogue.terms(types.in_catalogue[rows], items).revenues)
        return self.offers(types, Assortments.from_pairs(rows[for_sale], items[for_sale], len(types)))

    @cached_property
    def _common_offers(self) -> CommonOffers:
        items = np.arange(len(self.allowed))
        without_own_terms = np.full(len(items), len(self.catalogue.types))
        terms = self._terms(without_own_terms, items)
        with_features = self._vectors.items + terms.feature_values.T @ self._vectors.features
        for_sale = self.allowed & ~np.isnan(terms.revenues)
        return CommonOffers.of(items[for_sale], terms.revenues, with_features)

    @cached_property
    def _vectors(self) -> Vectors:
        """The model's vectors, with items in the catalogue's order."""
        vectors = self.model.vectors()
        return vectors._replace(items=vectors.items[self.items_in_model])

    @cached_property
    def _latest_values(self) -> Floats:
        """The (features, items) values last logged, with placement held equal; NaN where there is none."""
        of_seen_items = latest_values(self.model, self.limits.max_size)
        of_unseen_item = [self.placement_values.get(name, np.nan) for name in self.model.features.ids]
        return np.vstack([of_seen_items, of_unseen_item]).T[:, self.items_in_model]

    def _report_unseen_items(self, unseen: Flags) -> None:
        left_out = self.catalogue.items.filter(unseen & ~self.limits.included)
        if len(left_out):
            logger.warning(
                "Left out %s of %s that the model has not seen: %s.",
                counted(len(left_out), "item"),
                self.catalogue.name,
                listed(left_out),
            )
        guessed = self.catalogue.items.filter(unseen & self.limits.included)
        if len(guessed):
            logger.warning("The model has not seen %s, and assumes an average item.", listed(guessed))

    def _report_features(self) -> None:
        features = self.model.features.ids.to_list()
        reported = set()
        for column in feature_columns(self.model):
            name = column.ids[0]  # the levels of a column are given or missing together
            if column.column in reported:
                continue
            reported.add(column.column)
            latest = self._latest_values[features.index(name)]
            lacking = self.catalogue.lacking(name) & self.allowed
            without_value = self.catalogue.items.filter(lacking & np.isnan(latest))
            if len(without_value):
                raise DataError(
                    f"The model uses the feature '{column.name}', and has no value of it for "
                    f"{listed(without_value)}. Give one in a column '{column.column}' of the revenues table."
                )
            if name in self.placement_values:
                held = column.decode(np.array([[self.placement_values[one]] for one in column.ids]))[0]
                logger.info(
                    "'%s' is held at %s wherever the revenues table does not set it.",
                    column.column,
                    held if column.levels else f"{held:.3g}",
                )
            elif lacking.any():
                logger.warning(
                    "Using the latest logged '%s' for %s. To set it, give the revenues table a value in a "
                    "column of that name.",
                    column.column,
                    counted(lacking.sum(), "item"),
                )


def report_unseen_types(ids: pl.Series, level: int = logging.WARNING) -> None:
    """Say that these types are new to the model, if there are any."""
    if len(ids):
        message = "The model has not seen %s, and assumes the population's tastes: %s."
        logger.log(level, message, counted(len(ids), "type"), listed(ids))
