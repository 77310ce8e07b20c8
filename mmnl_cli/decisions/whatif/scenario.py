"""Who is offered what, on which terms, and how often they come."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats, Integers, spans
from mmnl_cli.decisions.assortments import Assortments
from mmnl_cli.decisions.catalogue import Catalogue
from mmnl_cli.decisions.categories import Category
from mmnl_cli.decisions.problem import AssortmentProblem, Types
from mmnl_cli.decisions.rules import Rules
from mmnl_cli.decisions.shop import Shop
from mmnl_cli.decisions.whatif.plan import Plan, read_plan
from mmnl_cli.decisions.whatif.visitors import Visitors
from mmnl_cli.errors import DataError
from mmnl_cli.messages import counted, listed
from mmnl_cli.model import Model
from mmnl_cli.tables.sources import TableInput
from mmnl_cli.tables.table import TableOptions


@dataclass(frozen=True)
class Block:
    """Some of the visitors, few enough that all their offers in one category fit in memory."""

    types: Types
    weights: Floats  # (types,) their shares of all visits
    assortments: Assortments  # numbered as in the category's problem; one may be empty


@dataclass(frozen=True)
class Shares:
    """What one visit to a category brings, averaged over the visitors."""

    items: Floats  # (items,) the chance that each is bought
    revenues: Floats  # (items,) what each is expected to earn


@dataclass(frozen=True)
class Scenario:
    """A plan, carried out in a shop. Nobody is offered what the shop does not sell to them."""

    shop: Shop
    plan: Plan
    visitors: Visitors

    @classmethod
    def read(
        cls,
        model: Model,
        catalogue: Catalogue,
        plan: TableInput | None,
        *,
        types: Sequence[str] | None = None,
        groups: TableInput | None = None,
        categories: Sequence[str] = (),
        no_purchase_rate: float | None = None,
        options: TableOptions,
    ) -> Self:
        """Line up the tables, as the flags of those names give them. Without a plan, all is on offer."""
        given = None if plan is None else read_plan(model, plan, options)
        shop = shop_for(model, catalogue, given, categories, no_purchase_rate)
        offered = given or Plan.for_everybody(catalogue.name, catalogue.items)
        return cls(shop, offered, Visitors.of(shop, [offered], types, groups, options))

    @cached_property
    def types(self) -> Types:
        """The (visitors,) types."""
        return self.shop.find_types(self.visitors.types)

    @cached_property
    def audiences(self) -> Integers:
        """The (visitors,) row of `assortments` that each is offered."""
        return self.visitors.audiences_in(self.plan)

    def assortments(self, category: Category, problem: AssortmentProblem) -> Assortments:
        """Each audience's items in the category, in rising order, and last an empty assortment."""
        order, offsets = self._offers_by_item
        allowed = np.flatnonzero(problem.allowed)
        in_shop = category.items[allowed]
        places, offers = spans(offsets[in_shop], offsets[in_shop + 1])
        audiences = self.plan.offer_audiences[order[offers]]
        by_audience = np.argsort(audiences, kind="stable")
        count = len(self.plan.audiences) + 1
        return Assortments.from_pairs(audiences[by_audience], allowed[places[by_audience]], count)

    def blocks(self, category: Category, problem: AssortmentProblem) -> Iterator[Block]:
        """Go through the visitors to one category."""
        offered = self.assortments(category, problem)
        for block in problem.blocks(len(self.types), size=max(int(offered.sizes.max()), 1)):
            types = self.types[block]
            audiences = self.audiences[block]
            rows, offers = spans(offered.offsets[audiences], offered.offsets[audiences + 1])
            items = offered.items[offers]
            for_sale = ~np.isnan(problem.catalogue.terms(types.in_catalogue[rows], items).revenues)
            assortments = Assortments.from_pairs(rows[for_sale], items[for_sale], len(types))
            yield Block(types, self.visitors.weights[block], assortments)

    def shares(self, category: Category, problem: AssortmentProblem) -> Shares:
        """Add up what the visitors buy in one category, on the terms of the problem's catalogue."""
        count = len(category.items)
        bought = np.zeros(count)
        earned = np.zeros(count)
        for block in self.blocks(category, problem):
            sales = problem.sales(block.types, block.assortments)
            weights = block.weights[block.assortments.rows]
            bought += np.bincount(block.assortments.items, weights * sales.probabilities, count)
            earned += np.bincount(block.assortments.items, weights * sales.earnings, count)
        return Shares(bought, earned)

    @cached_property
    def _offers_by_item(self) -> tuple[Integers, Integers]:
        """The plan's offers in the order of the shop's items, and the (items + 1,) offsets of those."""
        catalogue = self.shop.catalogue
        items = catalogue.find_items(self.plan.items)[self.plan.offer_items]
        order = np.argsort(items, kind="stable")
        return order, np.searchsorted(items[order], np.arange(len(catalogue.items) + 1))


def shop_for(
    model: Model,
    catalogue: Catalogue,
    plan: Plan | None,
    categories: Sequence[str],
    no_purchase_rate: float | None,
    later: Sequence[str] = (),
    added: Sequence[str] = (),
) -> Shop:
    """The shop that sells the plan's items, or without a plan all that the model can value.

    It also sells what it can of the items that are to be offered `later`, and all that are `added`. Placement
    is held at that of as many places as the plan fills, as it was when `recommend` made it.
    """
    named = pl.Series([*later, *added], dtype=pl.String)
    if plan is not None:
        require_revenues(plan, catalogue)
        named = pl.concat([plan.items, named])
    include = list(dict.fromkeys([*added, *named.filter(~model.items.knows(named))]))
    if plan is None:
        return Shop.of(model, catalogue, Rules(include=include, categories=categories), no_purchase_rate)
    rules = Rules(
        max_size=max(_largest_assortment(model, plan), len(include)),
        include=include,
        exclude=catalogue.items.filter(~catalogue.items.is_in(named.implode())).to_list(),
        categories=categories,
    )
    return Shop.of(model, catalogue, rules, no_purchase_rate)


def _largest_assortment(model: Model, plan: Plan) -> int:
    offers = pl.DataFrame({"audience": plan.offer_audiences})
    if model.by_category:
        of_items = np.append(model.categories.of_items, -1)[model.items.find(plan.items)]
        offers = offers.with_columns(category=of_items[plan.offer_items])
    return int(offers.group_by(offers.columns).len()["len"].to_numpy().max())


def require_revenues(plan: Plan, catalogue: Catalogue) -> None:
    """Raise DataError if the plan has an item that is for sale to nobody."""
    for_sale = np.append(catalogue.available, False)[catalogue.find_items(plan.items)]
    if not for_sale.all():
        lacking = plan.items.filter(~for_sale)
        raise DataError(
            f"{plan.name} offers {counted(len(lacking), 'item')} with no revenue in {catalogue.name}: "
            f"{listed(lacking)}. Give each a row there."
        )
