"""A model, a catalogue and the rules, lined up so that assortments can be valued and optimised."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats, Integers, spans
from mmnl_cli.decisions.assortments import Assortments, Sales
from mmnl_cli.decisions.catalogue import Catalogue, Pairs, Terms
from mmnl_cli.decisions.offering import (
    allowed_items,
    report_unseen_items,
    require_no_purchase,
    require_objective,
    with_all_values,
)
from mmnl_cli.decisions.rules import Rules
from mmnl_cli.decisions.search.limits import Limits
from mmnl_cli.decisions.search.optimum import CommonOffers, Offers, Optima, best_assortments
from mmnl_cli.model import Model
from mmnl_cli.model.no_purchase import allows_no_purchase, no_purchase_utilities
from mmnl_cli.model.probabilities import log_probabilities, offer_utilities
from mmnl_cli.model.rows import Vectors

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

    @classmethod
    def of(cls, ids: pl.Series, model: Model, catalogue: Catalogue) -> Self:
        """Look the ids up. Their numbers hold for every category's problem too."""
        return cls(ids, model.types.find(ids), catalogue.find_types(ids))

    def __len__(self) -> int:
        return len(self.in_model)

    def __getitem__(self, rows: slice | Integers) -> "Types":
        return Types(self.ids[rows], self.in_model[rows], self.in_catalogue[rows])


class Draw(NamedTuple):
    """Utilities that stand in for the model's."""

    vectors: Vectors
    items: Integers  # (the catalogue's items,) the row that each has there


@dataclass(frozen=True)
class AssortmentProblem:
    """Everything that decides what an assortment earns, and which ones may be offered.

    It is one choice, so the model is plain. Items are numbered as in the catalogue, which has a value of
    every feature for the allowed ones.
    """

    model: Model
    catalogue: Catalogue
    allowed: Flags  # (items,)
    limits: Limits
    no_purchase_utilities: Floats  # (the model's types + 1,) minus infinity if unknown
    skips_bought: bool = False  # whether a type may be offered only what it has not bought, or is included
    draw: Draw | None = None

    @classmethod
    def of(cls, model: Model, catalogue: Catalogue, rules: Rules, no_purchase_rate: float | None) -> Self:
        """Check that the parts fit together, and warn of what is left out or filled in.

        The model must have no categories; `Shop` takes any.
        """
        require_objective(catalogue, rules.max_size is not None)
        model = model.flattened()
        no_purchase = no_purchase_utilities(model, no_purchase_rate)
        rules.check_categories(catalogue.categories, catalogue.name, ", or add it to the revenues table")
        allowed = allowed_items(model, catalogue, rules)
        limits = rules.limits(catalogue, allowed)
        if catalogue.priced:
            require_no_purchase(allows_no_purchase(no_purchase))
        report_unseen_items(model, catalogue, rules, allowed)
        catalogue = with_all_values(model, catalogue, allowed, limits.max_size)
        return cls(model, catalogue, allowed, limits, no_purchase)

    @property
    def knows_no_purchase(self) -> bool:
        """Whether the chance of a sale can be told."""
        return allows_no_purchase(self.no_purchase_utilities)

    @cached_property
    def items_in_model(self) -> Integers:
        """The (items,) row that each has in the model, or in the draw."""
        return self.draw.items if self.draw else self.model.items.find(self.catalogue.items)

    def find_types(self, ids: pl.Series) -> Types:
        """Look the ids up in the model and in the catalogue."""
        return Types.of(ids, self.model, self.catalogue)

    def unseen(self, types: Types) -> Flags:
        """Whether each type is new to the model, and so has the population's tastes."""
        return types.in_model == len(self.model.types)

    def blocks(self, count: int, threads: int = 1, size: int = 0) -> Iterator[slice]:
        """Divide that many types so that a block's assortments fit in memory, and each thread has work.

        The assortments have `size` items, or by default the most that the rules allow.
        """
        fitting_in_memory = min(_BLOCK_OFFERS // (size or self.limits.max_size or 1), _BLOCK_TYPES)
        length = max(min(fitting_in_memory, math.ceil(count / threads)), 1)
        return (slice(start, start + length) for start in range(0, count, length))

    def terms(self, types: Types, assortments: Assortments) -> Terms:
        """The terms of each type's assortment."""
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
            self.items_in_model[assortments.items],
            terms.feature_values,
            self.no_purchase_utilities,
        )
        probabilities = np.exp(forecast.offers)
        expected_revenues = assortments.sums(probabilities * terms.revenues)
        return Sales(assortments, terms.revenues, terms.feature_values, probabilities, expected_revenues)

    def offers(self, types: Types, assortments: Assortments) -> Offers:
        """Each type's assortment with its revenues and utilities, for a search."""
        terms = self.terms(types, assortments)
        items = self.items_in_model[assortments.items]
        utilities = offer_utilities(
            self._vectors, types.in_model, assortments.offsets, items, terms.feature_values
        )
        return Offers(assortments.offsets, assortments.items, terms.revenues, utilities)

    def table(self, types: Types, items: Integers) -> tuple[Floats, Floats]:
        """The (types, items) revenues, and utilities above no purchase, for a search of few types.

        The items must be in rising order, and for sale to all the types.
        """
        revenues = np.tile(self.catalogue.revenues[items], (len(types), 1))
        utilities = self._vectors.types[types.in_model] @ self._common_vectors[items].T
        special = self._special(types)
        own = self.offers(types, special.filter(np.isin(special.items, items)))
        cells = Assortments(own.offsets, own.items).rows, np.searchsorted(items, own.items)
        revenues[cells] = own.revenues
        utilities[cells] = own.utilities
        utilities -= self.no_purchase_utilities[types.in_model, None]
        return revenues, utilities

    def open_to_all(self, types: Types) -> Flags:
        """Whether each item may be offered to every one of these types."""
        items = self.allowed & self.catalogue.available_to_all(types.in_catalogue)
        if self.skips_bought:
            bought = self._bought(types).items
            items[bought] &= self.limits.included[bought]
        return items

    def optima(self, types: Types, max_sizes: Integers | None = None) -> Optima:
        """Find each type's best assortment within the rules, and within its own of the (types,) sizes."""
        if self.catalogue.priced:
            no_purchase = self.no_purchase_utilities[types.in_model]
        else:
            no_purchase = np.full(len(types), _NO_COMPETITION)
        if max_sizes is None:
            max_sizes = np.full(len(types), self.limits.max_size)
        type_vectors = self._vectors.types[types.in_model]
        own = self._own_offers(types)
        return best_assortments(type_vectors, no_purchase, self._common_offers, own, self.limits, max_sizes)

    def _terms(self, types_in_catalogue: Integers, items: Integers) -> Terms:
        return self.catalogue.terms(types_in_catalogue, items, list(self.model.features.ids))

    def _bought(self, types: Types) -> Pairs:
        """The allowed items that each type has bought, and so has a bonus for."""
        bonuses = self._vectors.bonuses
        if bonuses is None:
            return Pairs(np.zeros(0, np.int64), np.zeros(0, np.int64))
        rows, places = spans(bonuses.indptr[types.in_model], bonuses.indptr[types.in_model + 1])
        items = self._allowed_of_model_items[bonuses.indices[places]]
        return Pairs(rows[items >= 0], items[items >= 0])

    def _special(self, types: Types) -> Assortments:
        """What the common offers cannot stand for: items on own terms, bought before, or included."""
        # A pair is coded as row × width + item, so that one sort puts all kinds in order.
        width = len(self.allowed)
        own = self.catalogue.own_pairs(types.in_catalogue)
        bought = self._bought(types)
        codes = [
            (own.rows * width + own.items)[self.allowed[own.items]],
            bought.rows * width + bought.items,
            (np.arange(len(types))[:, None] * width + np.flatnonzero(self.limits.included)).ravel(),
        ]
        in_order = np.sort(np.concatenate(codes))
        rows, items = np.divmod(in_order[np.diff(in_order, prepend=-1) > 0], width)
        return Assortments.from_pairs(rows, items, len(types))

    def _own_offers(self, types: Types) -> Offers:
        """The special offers, with a revenue of NaN where the type may not have the item."""
        special = self._special(types)
        offers = self.offers(types, special)
        if self.skips_bought:
            width = len(self.allowed)
            bought = self._bought(types)
            places = np.searchsorted(special.rows * width + special.items, bought.rows * width + bought.items)
            offers.revenues[places[~self.limits.included[bought.items]]] = np.nan
        return offers

    @cached_property
    def _common_offers(self) -> CommonOffers:
        revenues = self.catalogue.revenues[: len(self.allowed)]
        for_sale = np.flatnonzero(self.allowed & ~np.isnan(revenues))
        return CommonOffers.of(for_sale, revenues, self._common_vectors)

    @cached_property
    def _common_vectors(self) -> Floats:
        """The (items, dimensions) vectors, with the features at their common values."""
        items = np.arange(len(self.allowed))
        without_own_terms = np.full(len(items), len(self.catalogue.types))
        values = self._terms(without_own_terms, items).feature_values
        return self._vectors.offers(self.items_in_model, values.T)

    @cached_property
    def _allowed_of_model_items(self) -> Integers:
        """The catalogue's number for each of the model's items, or −1 if it is not allowed."""
        numbers = np.full(len(self._vectors.items), -1)
        numbers[self.items_in_model[self.allowed]] = np.flatnonzero(self.allowed)
        return numbers

    @cached_property
    def _vectors(self) -> Vectors:
        return self.draw.vectors if self.draw else self.model.vectors()
