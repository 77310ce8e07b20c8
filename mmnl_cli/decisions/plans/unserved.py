"""The types, groups and categories that a plan leaves without an assortment."""

import logging

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Integers
from mmnl_cli.decisions.categories import Category, counted_categories
from mmnl_cli.decisions.shop import Shop
from mmnl_cli.messages import counted, listed

logger = logging.getLogger(__name__)

_INFEASIBLE = "no assortment meets the rules with what is in stock and for sale"
_WORTHLESS = "nothing is both available and worth offering"


class Unserved:
    """Takes note from any thread, and then gives one warning for each cause.

    Args:
        ids: Those of the types or the groups, as `noun` says.
    """

    def __init__(self, shop: Shop, ids: pl.Series, noun: str) -> None:
        self._shop = shop
        self._ids = ids
        self._noun = noun
        self._infeasible = np.zeros(len(ids), np.bool_)  # in some category
        self._served = np.zeros(len(ids), np.bool_)
        self._infeasible_categories: set[str] = set()
        self._served_categories: set[str] = set()

    def add(self, category: Category, rows: Integers, feasible: Flags, served: Flags) -> None:
        """Note whether the rules allow these rows an assortment in the category, and if they have one."""
        self._infeasible[rows[~feasible]] = True
        self._served[rows[served]] = True
        if not feasible.all():
            self._infeasible_categories.add(category.name)
        if served.any():
            self._served_categories.add(category.name)

    def warn(self) -> None:
        """Say who and what was left out."""
        names = [category.name for category in self._shop.categories if category.limits.max_size]
        infeasible = [name for name in names if name in self._infeasible_categories]
        where = f" in {listed(infeasible)}" if infeasible and self._shop.by_category else ""
        self._warn_of(self._infeasible, _INFEASIBLE + where)
        self._warn_of(~self._infeasible & ~self._served, _WORTHLESS)

        # Where slots are shared, a category without any is the answer that was asked for.
        accounted_for = self._served_categories | self._infeasible_categories
        empty = [name for name in names if name not in accounted_for]
        if empty and self._served.any() and self._shop.total_size is None:
            logger.warning(
                "Left out %s in which %s: %s.", counted_categories(len(empty)), _WORTHLESS, listed(empty)
            )

    def _warn_of(self, marked: Flags, cause: str) -> None:
        if marked.any():
            ids = listed(self._ids.filter(marked), 10)
            logger.warning("Left out %s for which %s: %s.", counted(marked.sum(), self._noun), cause, ids)
