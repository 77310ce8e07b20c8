"""An assortment for each type in each category."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from mmnl_cli.arrays import Integers
from mmnl_cli.compiled.threads import in_parallel
from mmnl_cli.decisions.categories import Category
from mmnl_cli.decisions.plans.type_sizes import sizes_by_block
from mmnl_cli.decisions.plans.unserved import Unserved
from mmnl_cli.decisions.problem import Types
from mmnl_cli.decisions.report.plan_tables import Layout
from mmnl_cli.decisions.report.summary import Summary
from mmnl_cli.decisions.shop import Shop

if TYPE_CHECKING:
    from mmnl_cli.decisions.uncertainty.exploration import Exploration
    from mmnl_cli.decisions.uncertainty.intervals import Intervals


def plan_for_types(
    shop: Shop,
    types: Types,
    layout: Layout,
    summary: Summary,
    threads: int,
    *,
    exploration: "Exploration | None",
    intervals: "Intervals | None",
) -> Iterator[pl.DataFrame]:
    """Yield the plan a category and a block of types at a time, and then warn of what is amiss."""
    unserved = Unserved(shop, types.ids, "type")
    searched_shop, searched_types = exploration.for_types(shop, types) if exploration else (shop, types)

    def in_category(category: Category, rows: Integers, max_sizes: Integers | None) -> Iterator[pl.DataFrame]:
        problem = shop.problem(category)
        searched = searched_shop.problem(category) if exploration else problem

        def solve(block: slice) -> pl.DataFrame:
            block_types = types[rows[block]]
            optima = searched.optima(
                searched_types[rows[block]], None if max_sizes is None else max_sizes[block]
            )
            unserved.add(category, rows[block], optima.feasible, optima.assortments.sizes > 0)
            sales = problem.sales(block_types, optima.assortments)
            summary.add(category, rows[block], sales)
            ends = None
            if intervals:
                errors = intervals.errors_of_types(problem, block_types, sales)
                summary.add_errors(category, rows[block], errors)
                ends = intervals.ends(sales.expected_revenues, errors)
            return layout.of_types(category, problem, block_types, sales, ends)

        # Even without types there is one block, so that the table has its columns.
        blocks = list(problem.blocks(len(rows), threads)) or [slice(0)]
        for start in range(0, len(blocks), threads):
            yield from in_parallel(solve, blocks[start : start + threads])

    for block, sizes in sizes_by_block(searched_shop, searched_types, threads):
        rows = np.arange(block.start, block.stop)
        for place, category in enumerate(shop.categories):
            shop.report_progress("Choosing", place)
            yield from in_category(category, rows, None if sizes is None else sizes[:, place].copy())
    unserved.warn()
    summary.warn()
