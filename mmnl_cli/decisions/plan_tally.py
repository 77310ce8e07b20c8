"""The running totals of a plan, and the warnings that they give rise to."""

import logging
from threading import Lock

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.decisions.catalogue import Assortments
from mmnl_cli.decisions.cautions import warn_of_doubtful_items
from mmnl_cli.decisions.group_plans import Range, RangePlanner
from mmnl_cli.decisions.id_checks import warn_of
from mmnl_cli.decisions.intervals import Draws
from mmnl_cli.decisions.market import Sales
from mmnl_cli.decisions.shop import Category
from mmnl_cli.decisions.visitors import Visitors
from mmnl_cli.messages import counted, listed

logger = logging.getLogger(__name__)

_INFEASIBLE = "no assortment meets the rules with what is in stock and for sale"
_WORTHLESS = "nothing is both available and worth offering"


class PlanTally:
    """Adds a plan up block by block, from any thread. Revenues are for one visit to the shop."""

    def __init__(self, planner: RangePlanner, visitors: Visitors, draws: Draws | None) -> None:
        self.planner = planner
        self.shop = shop = planner.shop
        self.types_have_gaps = bool(shop.model.segments) or planner.budgets.tell_items_apart
        self.visitors = visitors
        self.draws = draws
        self.sizes = np.zeros(len(visitors))  # of each visitor's assortments, in all categories together
        self.gaps = np.zeros(len(visitors))  # the largest of each type's own assortments
        self.largest = 0  # of the assortments
        self.revenues = np.zeros(len(visitors))  # of each type; in a group, the group's mean
        self.units = 0.0  # that a visit buys
        self.errors = np.zeros(1)  # of the mean revenue, in each draw
        self.groups: list[tuple[Integers, Range]] = []  # the rows and the range of each that has one
        self.recommended = np.zeros(len(shop.catalogue.items), np.bool_)
        self.earnings = np.zeros(len(shop.catalogue.items))  # of each item, with losses counted as 0
        self._infeasible = np.zeros(len(visitors), np.bool_)  # whether the rules allow none in some category
        self._infeasible_categories = np.zeros(len(shop.categories), np.bool_)  # for some visitor
        self._lock = Lock()

    def add_types(
        self, category: Category, rows: Integers, sales: Sales, feasible: Flags, gaps: Floats
    ) -> None:
        """Note the assortments of the visitors in these rows, and whether the rules allow each any."""
        self._add_infeasible(category, rows[~feasible])
        self.gaps[rows] = np.maximum(self.gaps[rows], gaps)
        assortments = sales.offers.assortments
        sold = sales.probabilities * self.visitors.shares[rows][assortments.rows]
        self._add(category, rows, assortments, sold, sales.offers.revenues, sales.expected_revenues)

    def add_group(self, rows: Integers, found: Range) -> None:
        """Note the range of the group whose members are in these rows."""
        share = self.visitors.shares[rows].sum()
        for category, one in zip(self.shop.categories, found.assortments, strict=True):
            if not found.feasible[category.number]:
                self._add_infeasible(category, rows)
            sold = share * one.probabilities
            self._add(category, rows, Assortments.single(one.items), sold, one.revenues, one.expected_revenue)
        if self.sizes[rows].any():
            self.groups.append((rows, found))

    def add_errors(self, errors: Floats) -> None:
        """Note one part of the (draws,) errors of the mean revenue."""
        with self._lock:
            self.errors = self.errors + errors

    def warn(self) -> None:
        """Say whom the plan leaves out and what is doubtful in it, once all of it has been noted."""
        shop = self.shop
        self._warn_of_unserved()
        shop.warn_of_retention(shop.categories)
        if not self.types_have_gaps:
            warn_of(
                self.visitors.ids.filter(self.gaps > 0),
                "The rules force a loss on {count}, and the least that was found is not proved the least: "
                "{ids}.",
                "type",
            )
        warn_of_doubtful_items(
            shop.model, shop.catalogue, self.earnings, self.recommended, exploring=shop.rules.explore
        )

    def _warn_of_unserved(self) -> None:
        """Name the types or groups, and the categories, that are left without an assortment."""
        ids, noun = self.visitors.ids, "type"
        infeasible, served = self._infeasible, self.sizes > 0
        if self.planner.present.for_groups:
            groups = self.visitors.rows_by_group
            ids, noun = pl.Series(list(groups)), "group"
            firsts = [rows[0] for rows in groups.values()]
            infeasible, served = infeasible[firsts], served[firsts]

        categories = [category for category in self.shop.categories if category.limits.max_size]
        names = [one.name for one in categories if self._infeasible_categories[one.number]]
        where = f" in {listed(names)}" if names and self.shop.model.by_category else ""
        for marked, cause in (infeasible, _INFEASIBLE + where), (~infeasible & ~served, _WORTHLESS):
            if marked.any():
                count = counted(marked.sum(), noun)
                logger.warning("Left out %s for which %s: %s.", count, cause, listed(ids.filter(marked), 10))

        # Where budgets are shared, a category without any item is the answer that was asked for.
        if served.any() and not self.planner.budgets.by_flag:
            feasible = [one for one in categories if not self._infeasible_categories[one.number]]
            empty = [one.name for one in feasible if not self.recommended[one.items].any()]
            warn_of(empty, "Left out {count} in which {cause}: {ids}.", "category", cause=_WORTHLESS)

    def _add_infeasible(self, category: Category, rows: Integers) -> None:
        if len(rows):
            self._infeasible[rows] = True
            self._infeasible_categories[category.number] = True

    def _add(
        self,
        category: Category,
        rows: Integers,
        assortments: Assortments,
        sold: Floats,
        revenues: Floats,
        expected_revenues: Floats | float,
    ) -> None:
        by_item = np.bincount(assortments.items, sold * revenues.clip(min=0), len(category.items))
        units = float(sold @ self.shop.catalogue.units[category.items[assortments.items]])
        with self._lock:
            self.sizes[rows] += assortments.sizes
            self.largest = int(assortments.sizes.max(initial=self.largest))
            self.revenues[rows] += category.weight * expected_revenues
            self.units += category.weight * units
            self.recommended[category.items[assortments.items]] = True
            self.earnings[category.items] += category.weight * by_item
