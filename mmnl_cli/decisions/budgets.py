"""The budgets that all the categories of a range draw on: its size, its changes and its space.

Each is a limit on a sum over the items on offer, so one search serves them all. A change is an item that is
added, or a present one that is not kept. So a present item costs −1, on top of the 1 for dropping it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.decisions.rules import Rules
from mmnl_cli.decisions.search.knapsack import Menu, choose_from
from mmnl_cli.decisions.shop import Category, Shop
from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.messages import counted, listed

SIZE, CHANGES, SPACE = "--total-size", "--max-changes", "--space"

_ROUNDING = 1e-12  # of a sum of spaces, so that 0.1 and 0.2 fit in 0.3


class Candidates(NamedTuple):
    """The sets that a group could be offered in one category. Revenues are of a visit to the shop."""

    items: Integers  # (items,) those that it may be offered
    sets: Flags  # (sets, items)
    found: Menu  # of the sets
    bounding: Menu | None  # options that match any set in revenue and in every use, unless those found do
    least_uses: Floats  # (budgets,) of any set
    feasible: bool = True  # whether the other rules allow a set. If not, the empty one stands in

    @classmethod
    def only(cls, items: Integers, uses: Floats, revenue: float, *, feasible: bool = True) -> Self:
        """Make the candidates of a group that has no choice but these items."""
        found = Menu(uses[None], np.array([revenue]))
        return cls(items, np.ones((1, len(items)), np.bool_), found, None, uses, feasible)


@dataclass(frozen=True)
class Budgets:
    """The limits that hold for each type or group. There may be none."""

    other_rules: list[str]  # the flags of the rules that can make a range use more
    by_flag: dict[str, float]
    spaces: Floats  # (items,) of the shop, if there is a limit on them

    @classmethod
    def of(cls, shop: Shop, rules: Rules, spaces: Floats | None) -> Self:
        """Gather the shop's budgets. Raises DataError if an item that may be offered lacks a space."""
        if spaces is not None:
            allowed = np.concatenate([category.items[category.allowed] for category in shop.categories])
            if len(lacking := shop.catalogue.items.gather(allowed[np.isnan(spaces[allowed])])):
                raise DataError(
                    f"{shop.catalogue.name} has no 'space' for {listed(lacking)}. Give each the space "
                    "that it takes, or 0 if it takes none."
                )
        limits = {SIZE: shop.total_size, CHANGES: rules.max_changes, SPACE: rules.space}
        by_flag = {flag: limit for flag, limit in limits.items() if limit is not None}
        other_rules = [flag for flag in rules.flags if flag not in by_flag]
        return cls(other_rules, by_flag, np.zeros(len(shop.catalogue.items)) if spaces is None else spaces)

    @property
    def tell_items_apart(self) -> bool:
        """Whether a budget depends on which items a set has, and not only on how many."""
        return CHANGES in self.by_flag or SPACE in self.by_flag

    @cached_property
    def limits(self) -> Floats:
        """The (budgets,) most that a range may use."""
        return np.array([limit * (1 + _ROUNDING * (flag == SPACE)) for flag, limit in self.by_flag.items()])

    def costs(self, category: Category, items: Integers, present: Flags) -> tuple[Floats, Floats]:
        """Return the (items, budgets) costs of some of a category's items, and the empty set's uses."""
        costs = {
            SIZE: np.ones(len(items)),
            CHANGES: np.where(present[items], -1.0, 1.0),
            SPACE: self.spaces[category.items[items]],
        }
        of_none = [present.sum() if flag == CHANGES else 0 for flag in self.by_flag]
        return np.column_stack([costs[flag] for flag in self.by_flag]), np.array(of_none, float)

    def allow_keeping(self, items: Integers) -> bool:
        """Tell whether a present range of these items of the shop fits, if it is left as it is."""
        uses = {SIZE: len(items), CHANGES: 0, SPACE: self.spaces[items].sum()}
        return bool((np.array([uses[flag] for flag in self.by_flag]) <= self.limits).all())

    def shared(self, categories: Sequence[Candidates], whom: str) -> tuple[list[Integers], float]:
        """Choose the items of one of the sets found in each category, and bound what any range could earn.

        Raises UsageError if none fits. `whom` goes in its message, as in " for 'north'".
        """
        least = np.sum([one.least_uses for one in categories], axis=0)
        for (flag, limit), needed, most in zip(self.by_flag.items(), least, self.limits, strict=True):
            if needed > most:
                raise UsageError(
                    f"{flag} is {limit:g}, and a range{whom} needs {_amount(flag, needed)} to meet "
                    f"{' and '.join(self.other_rules) or 'the stock'}. Raise it, or loosen the other rules."
                )
        choice = bounding = choose_from([one.found for one in categories], self.limits)
        if any(one.bounding for one in categories):
            bounding = choose_from([one.bounding or one.found for one in categories], self.limits)
        if choice.options is None:
            rules = [f"{flag} {limit:g}" for flag, limit in self.by_flag.items()] + self.other_rules
            verdict = "No range can meet" if bounding.bound == -np.inf else "Found no range that meets"
            raise UsageError(f"{verdict} {' and '.join(rules)} together{whom}. Loosen one of them.")
        chosen = zip(categories, choice.options, strict=True)
        return [one.items[one.sets[option]] for one, option in chosen], bounding.bound


def _amount(flag: str, amount: float) -> str:
    if flag == SPACE:
        return f"a space of {amount:g}"
    return counted(amount, "item" if flag == SIZE else "change")
