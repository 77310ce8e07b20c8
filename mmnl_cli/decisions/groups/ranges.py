"""Each group's range: its assortments in all of a shop's categories."""

import math
from dataclasses import dataclass

import numpy as np

from mmnl_cli.arrays import Floats
from mmnl_cli.compiled.threads import in_parallel
from mmnl_cli.decisions.categories import Category
from mmnl_cli.decisions.groups.best import group_assortment, work_for_proof
from mmnl_cli.decisions.groups.demand import SAMPLE
from mmnl_cli.decisions.groups.group import ROUNDING, Group, GroupAssortment, relative_gap, valued
from mmnl_cli.decisions.groups.sizes import NOTHING, Option, best_at_sizes
from mmnl_cli.decisions.problem import AssortmentProblem
from mmnl_cli.decisions.search.slots import share_slots
from mmnl_cli.decisions.shop import Shop

_MANY_ITEMS = 1024  # beyond which a search needs a shortlist


@dataclass(frozen=True)
class Range:
    """Its lists have an entry for each of the shop's categories."""

    assortments: list[GroupAssortment]
    feasible: list[bool]  # whether the rules allow any assortment
    gaps: list[float]  # each category's own, or if they share slots the whole range's
    gap: float  # of the whole range

    @property
    def expected_revenues(self) -> Floats:
        """What a visit to each category earns."""
        return np.array([assortment.expected_revenue for assortment in self.assortments])


def best_ranges(shop: Shop, groups: list[Group], exact: bool | None, threads: int) -> list[Range]:
    """The best range found for each group."""
    if shop.total_size is not None:
        return _sharing_slots(shop, shop.total_size, groups, exact, threads)
    at_once = max(threads // len(shop.categories), 1)

    def search(_: Category, problem: AssortmentProblem) -> list[GroupAssortment | None]:
        found = []
        for start in range(0, len(groups), at_once):
            found += in_parallel(
                lambda one: _best(shop, problem, one, exact), groups[start : start + at_once]
            )
        return found

    ranges = []
    for found in zip(*shop.in_each_category(search, "Choosing", threads // at_once), strict=True):
        assortments = [assortment or GroupAssortment.empty() for assortment in found]
        bound = _total(shop, [assortment.bound for assortment in assortments])
        feasible = [assortment is not None for assortment in found]
        gaps = [assortment.gap for assortment in assortments]
        ranges.append(Range(assortments, feasible, gaps, _gap(shop, assortments, bound)))
    return ranges


def _best(shop: Shop, problem: AssortmentProblem, group: Group, exact: bool | None) -> GroupAssortment | None:
    items = int(problem.open_to_all(group.members).sum())
    single_choice = not (shop.by_category or shop.model.history)
    only_empty = min(items, problem.limits.max_size) == 0 and problem.limits.fewest == 0
    if only_empty and not single_choice:
        return GroupAssortment.empty()
    work_limit = work_for_proof(len(group.members), items, exact, few_sets_too=not single_choice)
    if single_choice or work_limit > 0 or len(group.members) <= SAMPLE or items > _MANY_ITEMS:
        return group_assortment(problem, group, work_limit)
    options = best_at_sizes(problem, group, [problem.limits.max_size], work_limit)
    return valued(problem, group, options[0].items, options[0].bound) if options else None


def _sharing_slots(
    shop: Shop, slots: int, groups: list[Group], exact: bool | None, threads: int
) -> list[Range]:
    def search(_: Category, problem: AssortmentProblem) -> list[list[Option] | None]:
        sizes = range(problem.limits.fewest, min(problem.limits.max_size, slots) + 1)
        found = []
        for group in groups:
            items = int(problem.open_to_all(group.members).sum())
            work_limit = work_for_proof(len(group.members), items, exact, few_sets_too=True)
            found.append(best_at_sizes(problem, group, sizes, work_limit))
        return found

    options = list(zip(*shop.in_each_category(search, "Trying each size", threads), strict=True))
    shared = [_share(shop, slots, of_group) for of_group in options]

    def value(category: Category, problem: AssortmentProblem) -> list[GroupAssortment]:
        chosen = [by_name[category.name] for by_name, _ in shared]
        return [
            valued(problem, group, one.items, one.bound) for group, one in zip(groups, chosen, strict=True)
        ]

    valuations = zip(*shop.in_each_category(value, "Valuing", threads), strict=True)
    ranges = []
    for of_group, (_, bound), assortments in zip(options, shared, map(list, valuations), strict=True):
        gap = _gap(shop, assortments, bound)
        ranges.append(
            Range(assortments, [one is not None for one in of_group], [gap] * len(assortments), gap)
        )
    return ranges


def _share(shop: Shop, slots: int, found: tuple[list[Option] | None, ...]) -> tuple[dict[str, Option], float]:
    """The option that each category takes, and a bound on what any sharing of the slots could earn."""
    spare = slots - sum(
        category.limits.fewest for category, one in zip(shop.categories, found, strict=True) if one
    )
    options = [of_category or [NOTHING] for of_category in found]
    counts = [len(of_category) for of_category in options]
    weights = np.repeat([category.weight for category in shop.categories], counts)
    flat = [option for of_category in options for option in of_category]
    figures = np.array([[option.revenue for option in flat], [option.bound for option in flat]]) * weights
    offsets = np.append(0, np.cumsum(counts))
    by_revenue, by_bound = offsets[:-1] + share_slots(figures, offsets, np.full(2, spare))
    chosen = {category.name: flat[place] for category, place in zip(shop.categories, by_revenue, strict=True)}
    return chosen, math.fsum(figures[1, by_bound])


def _total(shop: Shop, figures: list[float]) -> float:
    return math.fsum(
        category.weight * figure for category, figure in zip(shop.categories, figures, strict=True)
    )


def _gap(shop: Shop, assortments: list[GroupAssortment], bound: float) -> float:
    revenue = _total(shop, [assortment.expected_revenue for assortment in assortments])
    turnover = _total(shop, [float(np.abs(one.revenues) @ one.probabilities) for one in assortments])
    return 0.0 if bound - revenue <= ROUNDING * turnover else relative_gap(revenue, bound)
