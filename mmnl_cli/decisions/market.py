"""The market: who visits a category, what each visitor is offered, and what they then buy.

Every decision asks a `Market` for sales, their derivatives in price, and draws from the posterior. It takes
the choice rule from `model.probabilities`, and is the only code here that calls that rule.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from mmnl_cli.arrays import Flags, Floats, Integers, slices, spans
from mmnl_cli.compiled.threads import in_threads
from mmnl_cli.decisions.catalogue import Assortments, Catalogue
from mmnl_cli.decisions.visitors import Visitors, importance_sample
from mmnl_cli.model import Model
from mmnl_cli.model.posterior import Posterior, keys_of, with_factors
from mmnl_cli.model.prices import PriceFeatures
from mmnl_cli.model.probabilities import (
    Attractions,
    Mix,
    logit,
    logit_derivatives,
    offer_utilities,
    utility_table,
    within_set_probabilities,
)
from mmnl_cli.model.retention import PurchaseRule, attractions_of
from mmnl_cli.model.rows import Vectors

DENSE_BLOCK = 2**18  # utilities in a table, few enough to stay in the processor's cache
FEWEST_IN_BLOCK = 32  # visitors, so that the items' vectors are not worked out for each of them

_BLOCK_VISITORS = 8192
_BLOCK_OFFERS = 2**21


class Offers(NamedTuple):
    """An assortment for each visitor, with the terms of every offer."""

    assortments: Assortments
    revenues: Floats  # (offers,) of a sale; NaN where the item is not for sale to the visitor
    feature_values: Floats  # (features, offers)

    def filter(self, kept: Flags) -> "Offers":
        """Keep the (offers,) that are marked."""
        if kept.all():
            return self
        return Offers(self.assortments.filter(kept), self.revenues[kept], self.feature_values[:, kept])


class Sales(NamedTuple):
    """The forecast for one visit by each visitor, offer by offer."""

    offers: Offers
    probabilities: Floats  # (offers,)

    @property
    def earnings(self) -> Floats:
        """The (offers,) revenue that each offer is expected to bring."""
        return self.probabilities * self.offers.revenues

    @property
    def expected_revenues(self) -> Floats:
        """The (visitors,) revenue that each assortment is expected to bring."""
        return self.offers.assortments.sums(self.earnings)


class Demand(NamedTuple):
    """The forecast for one visit, in totals. Those of items are weighted by the visitors' shares."""

    probabilities: Floats  # (items,) that each is bought
    earnings: Floats  # (items,) the revenue that each is expected to bring
    expected_revenues: Floats  # (visitors,)

    @classmethod
    def of_all(cls, parts: Iterable["Demand"]) -> "Demand":
        """Join the demand of successive blocks of visitors."""
        probabilities = earnings = np.zeros(1)
        expected_revenues = []
        for part in parts:
            probabilities = probabilities + part.probabilities
            earnings = earnings + part.earnings
            expected_revenues.append(part.expected_revenues)
        return cls(probabilities, earnings, np.concatenate(expected_revenues))


class _SharedOffers(NamedTuple):
    """Items that all of a block of visitors are offered, so that one matrix product gives their utilities."""

    items: Integers  # rising
    feature_values: Floats  # (features, items) on the common terms
    revenues: Floats  # (visitors, items) 0 where withheld
    withheld: Flags | None  # (visitors, items) whether the item is not for sale to the visitor, if any is not
    exceptions: Offers  # on a visitor's own terms
    cells: tuple[Integers, Integers]  # the exceptions' rows and columns


@dataclass(frozen=True)
class Market:
    """One category: its model, its terms of sale, its visitors and their assortments.

    Methods that end in -ing, and `among`, give a changed market cheaply. Nobody is sold an item that the
    catalogue withholds from them, or that their store does not stock, even if it is in their assortment.
    """

    model: Model  # as `Model.of_category` gives it
    features: list[str]  # the ids of the model's features
    rule: PurchaseRule  # of the whole model
    place: int  # the category's, in the whole model
    catalogue: Catalogue  # of the category's items
    visitors: Visitors
    assortments: Assortments
    assignments: Integers  # (visitors,) which of the assortments each is offered
    mix: Mix  # each visitor's hidden segments, and their terms of whether to buy
    vectors: Vectors  # the model's, or a draw's
    type_rows: Integers  # (visitors,) in the vectors
    item_rows: Integers  # (items,) in the vectors
    stocked: Flags | None  # (the visitors' shelves, items), unless all have every item

    @classmethod
    def of(
        cls,
        rule: PurchaseRule,
        place: int,
        catalogue: Catalogue,
        items: Integers,
        rows: Integers,
        visitors: Visitors,
    ) -> Self:
        """Open a market with nothing on offer, for the `items` of the model's category at this place.

        `rows` has each one's row in the whole model.
        """
        model = rule.model.view(place)
        return cls(
            model,
            model.features.ids.to_list(),
            rule,
            place,
            catalogue.among(items),
            visitors,
            assortments=Assortments.single(np.zeros(0, np.int64)),
            assignments=np.zeros(len(visitors), np.int64),
            mix=rule.mix(place, visitors.in_model, visitors.stores),
            vectors=model.vectors(),
            type_rows=visitors.in_model,
            item_rows=rule.model.member_vectors.rows_in_view(place, rows) if rule.model.by_category else rows,
            stocked=None if visitors.stocked is None else visitors.stocked[:, items],
        )

    def __len__(self) -> int:
        return len(self.visitors)

    @property
    def segments(self) -> int:
        """How many hidden segments each visitor is a mixture of."""
        return int(self.mix.shares.shape[1])

    @property
    def outside_utilities(self) -> Floats:
        """The (visitors,) u₀ of no purchase, in a market with one segment."""
        return self.mix.no_purchase[:, 0]

    @property
    def dissimilarity(self) -> float:
        """λ, so that a segment's log odds of a purchase are λ × its inclusive value − u₀."""
        return float(self.mix.dissimilarity)

    # Who visits

    def among(self, rows: slice | Integers, shares: Floats | None = None) -> Self:
        """Keep the visitors in these rows, with their present shares or with new ones."""
        if shares is None and isinstance(rows, slice) and rows.indices(len(self)) == (0, len(self), 1):
            return self
        visitors = self.visitors[rows]
        return replace(
            self,
            visitors=visitors if shares is None else replace(visitors, shares=shares),
            assignments=self.assignments[rows],
            mix=self.mix.among(rows),
            type_rows=self.type_rows[rows],
        )

    def by_segment(self) -> Self:
        """Make a visitor of each segment of each visitor, which must be few. Its offsets become factors."""
        count = self.segments
        if count == 1:
            return self
        mix, vectors = self.mix, self.vectors
        pairs = self.among(
            np.arange(len(self)).repeat(count), (self.visitors.shares[:, None] * mix.shares).ravel()
        )
        offsets = np.log(self._attractions(np.arange(len(vectors.items))))

        def scaled(features: Floats) -> Floats:
            return with_factors(mix.scale * features, np.zeros((len(features), count)))

        vectors = Vectors(
            types=with_factors(vectors.types[pairs.type_rows], np.tile(np.eye(count), (len(self), 1))),
            items=with_factors(mix.scale * vectors.items, offsets),
            features=scaled(vectors.features),
            bonuses=None if vectors.bonuses is None else float(mix.scale) * vectors.bonuses[pairs.type_rows],
            trend=vectors.trend and vectors.trend._replace(features=scaled(vectors.trend.features)),
            slopes=None if vectors.slopes is None else mix.scale * vectors.slopes,
        )
        alone = Mix(np.ones((len(pairs), 1)), mix.no_purchase.reshape(-1, 1), mix.dissimilarity, 1.0)
        return replace(pairs, mix=alone, vectors=vectors, type_rows=np.arange(len(pairs)))

    def segment_blocks(self, items: int) -> Iterator[Self]:
        """Yield blocks of visitors `by_segment`, few enough for a table of so many items to stay in cache."""
        return (self.among(rows).by_segment() for rows in self._dense_blocks(items * self.segments))

    def groups(self) -> list[Self]:
        """Split the market by the visitors' groups. Within each, the shares sum to 1."""
        if self.visitors.groups is None:
            return [self]
        shares = self.visitors.shares
        return [
            self.among(rows, shares[rows] / shares[rows].sum())
            for rows in self.visitors.rows_by_group.values()
        ]

    def sample(self, importance: Floats, size: int) -> Self:
        """Keep at most `size` visitors, drawn by their importance, who stand for all."""
        if len(self) <= size:
            return self
        return self.among(*importance_sample(self.visitors.shares, importance, size))

    def blocks(self, size: int, threads: int = 1) -> list[slice]:
        """Divide the visitors so that `size` offers for each fit in memory, and each thread has work."""
        fitting_in_memory = min(_BLOCK_OFFERS // max(size, 1), _BLOCK_VISITORS)
        return slices(len(self), min(fitting_in_memory, math.ceil(len(self) / threads)))

    # What they are offered

    def offering(self, items: Integers) -> Self:
        """Offer these items to every visitor."""
        return self.offering_each(Assortments.single(items), np.zeros(len(self), np.int64))

    def offering_each(self, assortments: Assortments, assignments: Integers | None = None) -> Self:
        """Offer each visitor the assortment that is assigned to it, by default the one in its own row."""
        if assignments is None:
            assignments = np.arange(len(self))
        return replace(self, assortments=assortments, assignments=assignments)

    def is_offered(self, items: Integers) -> Flags:
        """Tell which of these items are in each visitor's assortment, as a (visitors, items) table.

        The items must be in rising order, and include all that are offered.
        """
        distinct, rows = np.unique(self.assignments, return_inverse=True)
        assortments = self.assortments.gather(distinct)
        offered = np.zeros((len(distinct), len(items)), np.bool_)
        offered[assortments.rows, np.searchsorted(items, assortments.items)] = True
        return offered[rows]

    @cached_property
    def stocked_shares(self) -> Floats:
        """The (items,) share of the visitors' shelves that have each."""
        if self.stocked is None or not len(self):
            return np.ones(len(self.catalogue.items))
        return np.asarray(self.stocked[np.flatnonzero(np.bincount(self._shelves))].mean(axis=0))

    @cached_property
    def available_to_all(self) -> Flags:
        """Whether each item is for sale to every visitor, and is on the shelf of at least one."""
        return self.catalogue.available_to_all(self.visitors.in_catalogue) & (self.stocked_shares > 0)

    def listed_revenues(self, items: Integers) -> Floats:
        """Return the revenue of a sale of each item to the first visitor, whether or not it is stocked."""
        return self.catalogue.terms(self.visitors.in_catalogue[:1].repeat(len(items)), items).revenues

    def terms(self, assortments: Assortments) -> Offers:
        """Look up the terms of an assortment for each visitor."""
        types = self.visitors.in_catalogue[assortments.rows]
        terms = self.catalogue.terms(types, assortments.items, self.features)
        if self.stocked is not None:
            terms.revenues[~self.stocked[self._shelves[assortments.rows], assortments.items]] = np.nan
        return Offers(assortments, *terms)

    def offers(self) -> Offers:
        """List every offer to every visitor. Take a block of visitors first."""
        offers = self.terms(self.assortments.gather(self.assignments))
        return offers.filter(~np.isnan(offers.revenues))

    def bought_before(self) -> Assortments:
        """List the items that each visitor has bought, if the model has history."""
        bonuses = self.vectors.bonuses
        if bonuses is None:
            return Assortments.empty(len(self))
        in_catalogue = np.full(len(self.vectors.items), -1)
        in_catalogue[self.item_rows] = np.arange(len(self.item_rows))
        rows, places = spans(bonuses.indptr[self.type_rows], bonuses.indptr[self.type_rows + 1])
        items = in_catalogue[bonuses.indices[places]]
        return Assortments.from_pairs(rows[items >= 0], items[items >= 0], len(self))

    def exceptions(self, among: Flags, also: Integers) -> Offers:
        """List the offers of the marked items that `common_vectors` cannot value, with items in rising order.

        They are on a visitor's own terms, or of an item that it has bought or that its store lacks. The items
        in `also` are listed too.
        """
        # An offer is coded as row × width + item, so that one sort puts all kinds in order.
        width = len(among)
        kinds = [self.catalogue.with_own_terms(self.visitors.in_catalogue), self.bought_before()]
        codes = [(kind.rows * width + kind.items)[among[kind.items]] for kind in kinds]
        codes.append((np.arange(len(self))[:, None] * width + also).ravel())
        if self.stocked is not None:
            codes.append(np.flatnonzero(among & ~self.stocked[self._shelves]))
        in_order = np.sort(np.concatenate(codes))
        rows, items = np.divmod(in_order[np.diff(in_order, prepend=-1) > 0], width)
        return self.terms(Assortments.from_pairs(rows, items, len(self)))

    # Utilities, for the optimisers

    def utilities(self, offers: Offers) -> Floats:
        """Return the (offers,) utilities."""
        assortments = offers.assortments
        items = self.item_rows[assortments.items]
        return offer_utilities(
            self.vectors, self.type_rows, assortments.offsets, items, offers.feature_values
        )

    def common_vectors(self, items: Integers) -> Floats:
        """Return the (items, dimensions) vectors on common terms. Times a type's, they give its utilities."""
        terms = self.catalogue.terms_of(items, self.features)
        return self.vectors.offers(self.item_rows[items], terms.feature_values.T)

    def segment_attractions(self, items: Integers) -> Floats:
        """Return the (items, segments) exponentials of the offsets, which `utilities` and `table` lack."""
        return self._attractions(self.item_rows[items])

    def table(self, items: Integers) -> tuple[Floats, Floats]:
        """Return the (visitors, items) revenues and utilities, for few visitors.

        The items must be in rising order. One that is not for sale has 0 and minus infinity.
        """
        shared = self._shared_offers(items)
        return shared.revenues, self._shared_utilities(shared)

    # What they buy

    def attractions(self, items: Integers) -> tuple[Floats, Attractions]:
        """Return `table`'s revenues, and the attractions of what is offered, in a market of one segment."""
        shared = self._shared_offers(items)
        return shared.revenues, self._attractions_of(shared)

    def sales(self, offers: Offers | None = None) -> Sales:
        """Forecast each of the market's offers, or each of the given ones. Take a block of visitors first."""
        if offers is None:
            offers = self.offers()
        assortments = offers.assortments
        attractions = self._attractions(self.item_rows)
        forecast = self.mix.forecast(
            self.utilities(offers), assortments.offsets, assortments.items, attractions
        )
        return Sales(offers, np.exp(forecast.offers))

    def demand(self, threads: int = 1) -> Demand:
        """Forecast the totals for each item and each visitor, for any number of visitors."""
        shared, others, blocks = self._split()

        def of_block(rows: slice) -> Demand:
            block = others.among(rows)
            return block._demand(block._shared_offers(shared), block.offers())

        return Demand.of_all(in_threads(of_block, blocks, threads))

    def price_derivatives(self, price: PriceFeatures, priced: Integers) -> tuple[Floats, Floats]:
        """Return `Demand.probabilities`, and their (priced, items) derivatives in the log prices."""
        items = np.unique(self.assortments.items)
        moved = np.searchsorted(items, priced)
        demand = np.zeros(len(self.catalogue.items))
        derivatives = np.zeros((len(priced), len(demand)))
        for block in self.segment_blocks(len(items)):
            shared = block._shared_offers(items)
            probabilities = block._attractions_of(shared).probabilities()
            prices = np.repeat(price.prices(shared.feature_values)[:, None], len(block), axis=1).T
            prices[shared.cells] = price.prices(shared.exceptions.feature_values)

            of_types = price.coefficients(block.vectors, block.type_rows)
            own = price.own_slopes(block.vectors, block.item_rows[priced])
            of_price, of_log_price = (one.T for one in map(np.add.outer, own, of_types))
            slopes = of_price * np.nan_to_num(prices[:, moved]) + of_log_price  # ∂u / ∂log p
            slopes *= block.visitors.shares[:, None]
            demand[items] += block.visitors.shares @ probabilities
            derivatives[:, items] += logit_derivatives(probabilities, moved, slopes, self.dissimilarity)
        return demand, derivatives

    def under_draw(self, number: int, *, separate: bool) -> Self:
        """Put one draw from the posterior in place of the model, or a `separate` one for each visitor."""
        posterior = Posterior(self.model, self.catalogue.items)
        draw = posterior.separate_draws if separate else posterior.draw
        vectors = draw(number, self.visitors.in_model, keys_of(self.visitors.ids))
        return replace(self._numbered_as_in(posterior), vectors=vectors)

    def under_draws(self, numbers: range) -> Iterator[Self]:
        """Yield the market under each of these draws from the posterior, of λ too, for few visitors."""
        posterior = Posterior(self.model, self.catalogue.items)
        draw = self._drawing(posterior, self.visitors.in_model)
        renumbered = self._numbered_as_in(posterior)
        return (replace(renumbered, vectors=vectors, mix=mix) for vectors, mix in map(draw, numbers))

    def _drawing(self, posterior: Posterior, keys: Integers) -> Callable[[int], tuple[Vectors, Mix]]:
        """Return the function from a draw's number to its terms. Visitors with equal `keys` err alike."""
        types = self.visitors.in_model
        error = self.rule.error(self.place)
        logged_values = self.rule.inclusive_values(self.place, types) if error else 0

        def draw(number: int) -> tuple[Vectors, Mix]:
            vectors = posterior.draw(number, types, keys)
            dissimilarity = posterior.dissimilarity(number, self.dissimilarity, error)
            # λ acts only on what differs from the logged range, and leaves that range's sales as they are.
            no_purchase = self.mix.no_purchase + (dissimilarity - self.dissimilarity) * logged_values
            if dissimilarity < 1:
                errors = self.mix.scale * posterior.attraction_errors(vectors, types)
                no_purchase -= (1 - dissimilarity) * errors[:, None]
            return vectors, self.mix._replace(dissimilarity=dissimilarity, no_purchase=no_purchase)

        return draw

    @property
    def _shelves(self) -> Integers:
        assert self.visitors.shelves is not None
        return self.visitors.shelves

    def _attractions(self, rows: Integers) -> Floats:
        """Return the segments' attractions for these rows. Any beyond the model's are of unseen items."""
        return attractions_of(self.model, rows.clip(max=len(self.model.items)))

    def _numbered_as_in(self, posterior: Posterior) -> Self:
        """Number the rows as a draw does, which has one for each visitor and for each unseen item."""
        return replace(
            self, type_rows=np.arange(len(self)), item_rows=posterior.find_items(self.catalogue.items)
        )

    def _split(self) -> tuple[Integers, Self, list[slice]]:
        """Return the items that all visitors are offered, the market that offers the rest, and its blocks."""
        assortments = self.assortments
        in_use = np.bincount(self.assignments, minlength=len(assortments)) > 0
        offered = assortments.items[in_use[assortments.rows]]
        is_shared = np.bincount(offered, minlength=len(self.catalogue.items)) == in_use.sum()
        if self.segments > 1 and not is_shared[offered].all():  # no one option can stand for them then
            is_shared[:] = False
        others = replace(self, assortments=assortments.filter(~is_shared[assortments.items]))
        shared = np.flatnonzero(is_shared & self.catalogue.available)
        return shared, others, self._dense_blocks(len(shared) + int(others.assortments.sizes.max()))

    def _dense_blocks(self, width: int) -> list[slice]:
        return slices(len(self), max(DENSE_BLOCK // max(width, 1), FEWEST_IN_BLOCK))

    def _shared_offers(self, items: Integers) -> _SharedOffers:
        common = self.catalogue.terms_of(items, self.features)
        revenues = np.repeat(common.revenues[:, None], len(self), axis=1).T  # as `utility_table` is laid out
        own = self.catalogue.with_own_terms(self.visitors.in_catalogue)
        exceptions = self.terms(own.filter(np.isin(own.items, items)) if len(own.items) else own)
        cells = exceptions.assortments.rows, np.searchsorted(items, exceptions.assortments.items)
        revenues[cells] = exceptions.revenues
        withheld = None
        if self.stocked is not None or np.isnan(self.catalogue.revenues).any():
            withheld = np.isnan(revenues)
            if self.stocked is not None:
                withheld |= ~self.stocked[self._shelves][:, items]
            revenues[withheld] = 0
        return _SharedOffers(items, common.feature_values, revenues, withheld, exceptions, cells)

    def _shared_utilities(self, shared: _SharedOffers) -> Floats:
        items = self.item_rows[shared.items]
        utilities = utility_table(self.vectors, self.type_rows, items, shared.feature_values)
        if len(shared.exceptions.revenues):
            utilities[shared.cells] = self.utilities(shared.exceptions)
        if shared.withheld is not None:
            utilities[shared.withheld] = -np.inf
        return utilities

    def _attractions_of(self, shared: _SharedOffers) -> Attractions:
        utilities = self._shared_utilities(shared)
        if len(self.assortments) > 1:
            utilities[~self.is_offered(shared.items)] = -np.inf
        return Attractions.of(utilities, self.outside_utilities, self.dissimilarity)

    def _demand(self, shared: _SharedOffers, others: Offers) -> Demand:
        """Forecast a block. Its shared offers enter the logit as one option, which is far quicker."""
        count = len(self.catalogue.items)
        shares = self.visitors.shares
        own = others.assortments
        if not len(shared.items):
            return _totals(self.sales(others), shares, count)
        if self.segments > 1 or not len(own.items):
            table = self.mix.table(self._shared_utilities(shared), self.segment_attractions(shared.items))
            totals = np.zeros((2, count))
            totals[0, shared.items] = shares @ table
            totals[1, shared.items] = shares @ np.multiply(table, shared.revenues, out=table)
            return Demand(totals[0], totals[1], table.sum(axis=1))

        chances, inclusive_values = within_set_probabilities(self._shared_utilities(shared))
        offsets = own.offsets + np.arange(len(self) + 1)  # that option comes first in each assortment
        utilities = np.insert(self.utilities(others), own.offsets[:-1], inclusive_values)
        probabilities = np.exp(logit(utilities, offsets, self.outside_utilities, self.dissimilarity).offers)

        demand = _totals(Sales(others, np.delete(probabilities, offsets[:-1])), shares, count)
        of_option = probabilities[offsets[:-1]]
        demand.probabilities[shared.items] = (shares * of_option) @ chances
        earnings = np.multiply(chances, shared.revenues, out=chances)
        demand.earnings[shared.items] = (shares * of_option) @ earnings
        demand.expected_revenues[:] += of_option * earnings.sum(axis=1)
        return demand


def drawn_revenues(markets: Sequence[Market], numbers: range, keys: Integers, threads: int = 1) -> Floats:
    """Return the (markets, draws, visitors) expected revenues under these draws from the posterior.

    The markets must have the same model, items and visitors, and those must be few. Each draw serves all of
    the markets. Visitors with equal `keys` have equal errors.
    """
    posterior = Posterior(markets[0].model, markets[0].catalogue.items)
    draw = markets[0]._drawing(posterior, keys)

    def blocks_of(market: Market) -> list[tuple[Market, _SharedOffers, Offers]]:
        shared, others, row_blocks = market._split()
        in_draws = others._numbered_as_in(posterior)
        return [
            (in_draws.among(rows), block._shared_offers(shared), block.offers())
            for rows, block in zip(row_blocks, map(others.among, row_blocks), strict=True)
        ]

    def in_draw(number: int) -> list[Floats]:
        vectors, mix = draw(number)
        revenues = []
        for of_market in blocks:
            parts = (
                replace(block, vectors=vectors, mix=mix.among(block.type_rows))._demand(shared, own)
                for block, shared, own in of_market
            )
            revenues.append(Demand.of_all(parts).expected_revenues)
        return revenues

    blocks = [blocks_of(market) for market in markets]
    return np.stack(list(in_threads(in_draw, numbers, threads)), axis=1)


def _totals(sales: Sales, shares: Floats, count: int) -> Demand:
    assortments = sales.offers.assortments
    weights = shares[assortments.rows]
    earnings = sales.earnings
    return Demand(
        probabilities=np.bincount(assortments.items, weights * sales.probabilities, count).astype(np.float64),
        earnings=np.bincount(assortments.items, weights * earnings, count).astype(np.float64),
        expected_revenues=assortments.sums(earnings),
    )
