"""What the visitors to one category buy, added up a block of types at a time.

Most offers are often the same for everybody. Those are valued as one matrix product, and enter the logit as a
single option whose utility is the log of their summed exp(utility). That is exact, and several times quicker.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from mmnl_cli.arrays import Floats, Integers, spans
from mmnl_cli.compiled.threads import in_parallel
from mmnl_cli.decisions.assortments import Assortments
from mmnl_cli.decisions.catalogue import Pairs, Terms
from mmnl_cli.decisions.categories import Category
from mmnl_cli.decisions.problem import AssortmentProblem
from mmnl_cli.decisions.whatif.scenario import Scenario
from mmnl_cli.model.probabilities import logit, offer_utilities
from mmnl_cli.model.rows import Vectors

_BLOCK_OFFERS = 2**18  # few enough to stay in the processor's cache
_FEWEST_TYPES = 32  # in a block, so that the items' vectors are not worked out for each type


class Tastes(NamedTuple):
    """The model or a draw from its posterior, and where the visitors and the category's items are in it."""

    vectors: Vectors
    types: Integers  # (visitors,)
    items: Integers  # (items,)


class Purchases(NamedTuple):
    """What one visit brings."""

    shares: Floats  # (items,) the chance that each is bought, averaged over the visitors
    revenues: Floats  # (items,) what each earns, likewise
    of_visitors: Floats  # (visitors,) what each visitor earns

    @classmethod
    def of_all(cls, parts: Iterable["Purchases"]) -> "Purchases":
        """Put together those of successive visitors."""
        shares = revenues = np.zeros(1)
        of_visitors = []
        for part in parts:
            shares = shares + part.shares
            revenues = revenues + part.revenues
            of_visitors.append(part.of_visitors)
        return cls(shares, revenues, np.concatenate(of_visitors))


@dataclass(frozen=True)
class BlockOffers:
    """What some of the visitors are offered."""

    visitors: slice
    weights: Floats  # (rows,)
    no_purchase: Floats  # (rows,) its utility
    common: Integers  # the items that all are offered
    common_terms: Terms
    replaced: Pairs  # of a row and a place in `common`, where the type has terms of its own
    own: Assortments  # those offers, and all others
    own_terms: Terms

    def purchases(self, tastes: Tastes) -> Purchases:
        """Apply the model to the offers."""
        own = self.own
        types = tastes.types[self.visitors]
        attractions, totals, log_sums = self._common_attractions(tastes)
        own_utilities = offer_utilities(
            tastes.vectors, types, own.offsets, tastes.items[own.items], self.own_terms.feature_values
        )
        offsets = own.offsets + np.arange(len(own.offsets))  # the common offers come first in each row
        utilities = np.insert(own_utilities, own.offsets[:-1], log_sums)
        probabilities = np.exp(logit(utilities, offsets, self.no_purchase).offers)
        per_attraction = probabilities[offsets[:-1]] / totals
        own_probabilities = np.delete(probabilities, offsets[:-1])

        own_shares = self.weights[own.rows] * own_probabilities
        common_shares = (self.weights * per_attraction) @ attractions
        items = np.append(own.items, self.common)
        shares = np.append(own_shares, common_shares)
        revenues = np.append(self.own_terms.revenues, self.common_terms.revenues)
        from_common = per_attraction * (attractions @ self.common_terms.revenues)
        return Purchases(
            shares=np.bincount(items, shares, len(tastes.items)).astype(np.float64),
            revenues=np.bincount(items, shares * revenues, len(tastes.items)).astype(np.float64),
            of_visitors=from_common + own.sums(own_probabilities * self.own_terms.revenues),
        )

    def _common_attractions(self, tastes: Tastes) -> tuple[Floats, Floats, Floats]:
        """Return exp(utility) relative to each row's largest, the rows' sums of it, and their log-sums."""
        vectors = tastes.vectors
        types = tastes.types[self.visitors]
        items = tastes.items[self.common]
        offers = vectors.offers(items, self.common_terms.feature_values.T)
        utilities = vectors.types[types] @ offers.T
        if vectors.bonuses is not None:
            bonuses = vectors.bonuses[types][:, items].tocoo()
            utilities[bonuses.coords] += bonuses.data
        utilities[self.replaced] = -np.inf
        peaks = utilities.max(axis=1, initial=np.finfo(float).min)
        utilities -= peaks[:, None]
        attractions = np.exp(utilities, out=utilities)
        totals = attractions.sum(axis=1).clip(min=1)  # less only in a row without common offers
        return attractions, totals, peaks + np.log(totals)


@dataclass(frozen=True)
class CategoryOffers:
    """What a scenario offers in one category, on the terms of the problem's catalogue."""

    scenario: Scenario
    problem: AssortmentProblem
    common: Integers  # the items that every visitor is offered, and that have common terms
    others: Assortments  # the rest, for each audience

    @classmethod
    def of(cls, scenario: Scenario, category: Category, problem: AssortmentProblem) -> Self:
        """Tell the common offers from the rest."""
        count = len(category.items)
        offered = scenario.assortments(category, problem)
        visited = np.bincount(scenario.audiences, minlength=len(offered.sizes)) > 0
        to_all = np.bincount(offered.items[visited[offered.rows]], minlength=count) == visited.sum()
        is_common = to_all & ~np.isnan(problem.catalogue.revenues[:count])
        is_other = ~is_common & problem.catalogue.available
        return cls(scenario, problem, np.flatnonzero(is_common), offered.filter(is_other[offered.items]))

    def purchases(self, tastes: Tastes, threads: int) -> Purchases:
        """Add up over all the visitors, of whom each thread takes a run."""

        def of_run(run: Integers) -> Purchases:
            return Purchases.of_all(self._block(slices[place]).purchases(tastes) for place in run)

        slices = list(self._slices())
        runs = np.array_split(np.arange(len(slices)), min(threads, len(slices)))
        return Purchases.of_all(in_parallel(of_run, runs))

    def blocks(self) -> list[BlockOffers]:
        """All the offers at once, for a few visitors who are to be valued many times."""
        return [self._block(visitors) for visitors in self._slices()]

    def _slices(self) -> Iterator[slice]:
        size = max(len(self.common) + int(self.others.sizes.max()), 1)
        length = max(_BLOCK_OFFERS // size, _FEWEST_TYPES)
        return (slice(start, start + length) for start in range(0, len(self.scenario.types), length))

    def _block(self, visitors: slice) -> BlockOffers:
        catalogue = self.problem.catalogue
        features = self.problem.model.features.ids.to_list()
        types = self.scenario.types[visitors]
        audiences = self.scenario.audiences[visitors]
        rows, offers = spans(self.others.offsets[audiences], self.others.offsets[audiences + 1])
        special = catalogue.own_pairs(types.in_catalogue)
        is_replaced = np.isin(special.items, self.common)

        rows = np.append(rows, special.rows[is_replaced])
        items = np.append(self.others.items[offers], special.items[is_replaced])
        terms = catalogue.terms(types.in_catalogue[rows], items, features)
        for_sale = np.flatnonzero(~np.isnan(terms.revenues))
        kept = for_sale[np.argsort(rows[for_sale], kind="stable")]
        nobody = np.full(len(self.common), len(catalogue.types))
        return BlockOffers(
            visitors=visitors,
            weights=self.scenario.visitors.weights[visitors],
            no_purchase=self.problem.no_purchase_utilities[types.in_model],
            common=self.common,
            common_terms=catalogue.terms(nobody, self.common, features),
            replaced=Pairs(
                special.rows[is_replaced], np.searchsorted(self.common, special.items[is_replaced])
            ),
            own=Assortments.from_pairs(rows[kept], items[kept], len(types)),
            own_terms=Terms(terms.revenues[kept], terms.feature_values[:, kept]),
        )
