"""An assortment for each group in each category."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.decisions.assortments import Assortments
from mmnl_cli.decisions.groups.group import Group
from mmnl_cli.decisions.groups.ranges import Range, best_ranges
from mmnl_cli.decisions.plans.unserved import Unserved
from mmnl_cli.decisions.problem import Types
from mmnl_cli.decisions.report.plan_tables import Layout
from mmnl_cli.decisions.report.summary import Summary
from mmnl_cli.decisions.shop import Shop
from mmnl_cli.decisions.uncertainty.exploration import Exploration
from mmnl_cli.decisions.uncertainty.intervals import Ends, Intervals


@dataclass(frozen=True)
class Membership:
    """Who is in which group. A type in several groups has a row for each."""

    types: Types
    visits: Floats  # (types,)
    names: pl.Series  # (groups,)
    rows: list[Integers]  # of each group

    @classmethod
    def of(cls, shop: Shop, members: pl.DataFrame) -> Self:
        """Arrange a table with the columns group, type and weight."""
        groups = members.with_row_index("row").group_by("group", maintain_order=True).agg("row")
        rows = [rows.to_numpy().astype(np.int64) for rows in groups["row"]]
        return cls(shop.find_types(members["type"]), members["weight"].to_numpy(), groups["group"], rows)

    @classmethod
    def of_everybody(cls, shop: Shop) -> Self:
        """The one group `all`, of the model's types, weighted by their visits."""
        types = shop.find_types(shop.model.types.ids)
        return cls(types, shop.visits(types), pl.Series(["all"]), [np.arange(len(types))])


def plan_for_groups(
    shop: Shop,
    membership: Membership,
    layout: Layout,
    summary: Summary,
    exact: bool | None,
    threads: int,
    *,
    exploration: Exploration | None,
    intervals: Intervals | None,
) -> Iterator[pl.DataFrame]:
    """Search and warn now, and return the plan's tables, which are made as they are asked for."""
    groups = [Group.of(membership.types[rows], membership.visits[rows]) for rows in membership.rows]
    if exploration:
        ranges = exploration.ranges(shop, membership.names.to_list(), groups, exact, threads)
    else:
        ranges = best_ranges(shop, groups, exact, threads)

    unserved = Unserved(shop, membership.names, "group")
    for place, category in enumerate(shop.categories):
        feasible = np.array([found.feasible[place] for found in ranges])
        served = np.array([len(found.assortments[place].items) > 0 for found in ranges])
        unserved.add(category, np.arange(len(groups)), feasible, served)
    for rows, found in zip(membership.rows, ranges, strict=True):
        summary.add_group(rows, found)
    unserved.warn()
    summary.warn()

    ends: list[Ends | None] = [None] * len(groups)
    if intervals:
        for number, errors in enumerate(intervals.errors_of_groups(shop, groups, ranges, threads)):
            ends[number] = intervals.ends_of_totals(ranges[number].expected_revenues, errors)
            for place, category in enumerate(shop.categories):
                summary.add_errors(category, membership.rows[number], errors[:, [place]])
    if layout.nested:
        return _nested(shop, membership.names, groups, ranges, layout, intervals)
    return map(layout.of_group, membership.names, ranges, ends)


def _nested(
    shop: Shop,
    names: pl.Series,
    groups: list[Group],
    ranges: list[Range],
    layout: Layout,
    intervals: Intervals | None,
) -> Iterator[pl.DataFrame]:
    for place, category in enumerate(shop.categories):
        shop.report_progress("Writing", place)
        problem = shop.problem(category)
        for name, group, found in zip(names, groups, ranges, strict=True):
            for block in problem.blocks(len(group.members)):
                members = group.members[block]
                sales = problem.sales(
                    members, Assortments.repeated(found.assortments[place].items, len(members))
                )
                ends = None
                if intervals:
                    errors = intervals.errors_of_types(problem, members, sales)
                    ends = intervals.ends(sales.expected_revenues, errors)
                table = layout.of_types(category, problem, members, sales, ends)
                yield table.with_columns(group=pl.lit(name), gap=pl.lit(found.gaps[place], pl.Float64))
