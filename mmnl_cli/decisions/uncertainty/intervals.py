"""Credible intervals for what assortments earn.

A posterior already holds each estimate back by as much as it is in doubt. So it needs no correction for the
optimiser's having chosen these assortments: the choice was made on the same evidence.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.decisions.assortments import Assortments, Sales
from mmnl_cli.decisions.categories import Category
from mmnl_cli.decisions.groups.group import Group, systematic_sample
from mmnl_cli.decisions.groups.ranges import Range
from mmnl_cli.decisions.problem import AssortmentProblem, Types
from mmnl_cli.decisions.shop import Shop
from mmnl_cli.model.posterior import Posterior, draws_for, interval_of, interval_of_total, keys_of
from mmnl_cli.model.probabilities import log_probabilities

_SAMPLE = 1024  # members that stand for a larger group


class Ends(NamedTuple):
    """Those of several intervals."""

    low: Floats
    high: Floats


@dataclass(frozen=True)
class Intervals:
    """A choice of level and of draws. An *error* is a draw's revenue, less the model's own forecast."""

    level: float
    seed: int

    def errors_of_types(self, problem: AssortmentProblem, types: Types, sales: Sales) -> Floats:
        """The (draws, types) errors of each type's assortment."""
        posterior = Posterior(problem.model, problem.catalogue.items)
        assortments = sales.assortments
        items = posterior.find_items(problem.catalogue.items)[assortments.items]
        keys = keys_of(types.ids)
        no_purchase = problem.no_purchase_utilities[types.in_model]
        rows = np.arange(len(types))
        revenues = np.empty((draws_for(self.level), len(types)))
        for number in range(len(revenues)):
            draw = posterior.draw(self.seed * 2**32 + number, types.in_model, keys)
            forecast = log_probabilities(
                draw, rows, assortments.offsets, items, sales.feature_values, no_purchase
            )
            revenues[number] = assortments.sums(np.exp(forecast.offers) * sales.revenues)
        return revenues - sales.expected_revenues

    def errors_of_groups(self, shop: Shop, groups: list[Group], ranges: list[Range], threads: int) -> Floats:
        """The (groups, draws, categories) errors of each group's assortments."""
        places = {category.name: place for place, category in enumerate(shop.categories)}

        def errors(category: Category, problem: AssortmentProblem) -> list[Floats]:
            chosen = [found.assortments[places[category.name]].items for found in ranges]
            return [self._errors_of_group(problem, *pair) for pair in zip(groups, chosen, strict=True)]

        return np.stack(list(shop.in_each_category(errors, "Drawing", threads)), axis=-1)

    def ends(self, forecasts: Floats, errors: Floats) -> Ends:
        """The intervals of single types, given (draws, forecasts) errors."""
        return Ends(*interval_of(forecasts + errors, self.level))

    def ends_of_totals(self, forecasts: Floats, errors: Floats) -> Ends:
        """The intervals of means over types."""
        return Ends(*interval_of_total(forecasts + errors, forecasts, self.level))

    def _errors_of_group(self, problem: AssortmentProblem, group: Group, items: Integers) -> Floats:
        total = np.zeros(draws_for(self.level))
        if not len(items):
            return total
        members, weights = _representatives(problem, group, items)
        for block in problem.blocks(len(members), size=len(items)):
            sales = _sales(problem, members[block], items)
            total += self.errors_of_types(problem, members[block], sales) @ weights[block]
        return total


def _representatives(problem: AssortmentProblem, group: Group, items: Integers) -> tuple[Types, Floats]:
    """The members and their shares, or a weighted sample that favours those who spend most."""
    members = group.members
    if len(members) <= _SAMPLE:
        return members, group.shares
    turnover = np.empty(len(members))
    for block in problem.blocks(len(members), size=len(items)):
        sales = _sales(problem, members[block], items)
        turnover[block] = sales.assortments.sums(np.abs(sales.earnings))
    importance = group.shares * turnover if group.shares @ turnover > 0 else group.shares
    chances = importance / importance.sum()
    rows, hits = systematic_sample(chances, _SAMPLE)
    return members[rows], hits * group.shares[rows] / chances[rows]


def _sales(problem: AssortmentProblem, members: Types, items: Integers) -> Sales:
    return problem.sales(members, Assortments.repeated(items, len(members)))
