"""What is for sale, to whom and at what utilities, in each category.

A `Shop` is checked, and warned of, once. It then gives an `AssortmentProblem` for one category at a time,
since each has a row for every type. A model without categories makes a shop with one, which has no name.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, TypeVar

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats
from mmnl_cli.compiled.threads import in_parallel
from mmnl_cli.decisions.catalogue import Catalogue
from mmnl_cli.decisions.categories import Category, categories_to_plan, with_categories_of
from mmnl_cli.decisions.offering import (
    allowed_items,
    report_unseen_items,
    require_no_purchase,
    require_objective,
    with_all_values,
)
from mmnl_cli.decisions.problem import AssortmentProblem, Types
from mmnl_cli.decisions.rules import Rules
from mmnl_cli.errors import UsageError
from mmnl_cli.messages import counted, report_progress
from mmnl_cli.model import Model
from mmnl_cli.model.cold_start import with_categories
from mmnl_cli.model.no_purchase import allows_no_purchase, no_purchase_utilities

Result = TypeVar("Result")

_RUN = 8  # categories that a thread takes at a time


@dataclass(frozen=True)
class Shop:
    """Items are numbered as in the whole catalogue here, and afresh within each category's problem."""

    model: Model
    catalogue: Catalogue  # with a value of every feature for the allowed items
    rules: Rules
    categories: list[Category]  # those to plan; at least one
    total_size: int | None  # the slots that they share, if that limits them
    problem: Callable[[Category], AssortmentProblem]
    knows_no_purchase: bool

    @classmethod
    def of(cls, model: Model, catalogue: Catalogue, rules: Rules, no_purchase_rate: float | None) -> Self:
        """Check that the parts fit together, and warn of what is left out or filled in."""
        if rules.skip_bought and model.history is None:
            raise UsageError(
                "--skip-bought needs to know who bought what, and the model has no history. "
                "Fit it with --history, or drop the flag."
            )
        if not model.by_category:
            return cls._of_one_choice(model, catalogue, rules, no_purchase_rate)

        require_objective(catalogue, bool(rules.max_size or rules.total_size or rules.caps))
        knows_no_purchase = allows_no_purchase(no_purchase_utilities(model, no_purchase_rate))
        if catalogue.priced or rules.total_size:
            require_no_purchase(knows_no_purchase)
        rules.check_categories(model.categories.ids, "the model")
        model = with_categories(model, catalogue.items, catalogue.categories)
        catalogue = with_categories_of(model, catalogue, rules)
        allowed = allowed_items(model, catalogue, rules)
        if rules.categories:  # an included item is no reason to plan its category
            allowed &= rules.wanted(catalogue)
        report_unseen_items(model, catalogue, rules, allowed)
        catalogue = with_all_values(model, catalogue, allowed, rules.max_size)
        categories = categories_to_plan(model, catalogue, rules, allowed)

        def problem(category: Category) -> AssortmentProblem:
            view = model.of_category(category.name)
            no_purchase = _no_purchase_in(view, no_purchase_rate)
            items = category.items
            return AssortmentProblem(
                view, catalogue.among(items), allowed[items], category.limits, no_purchase, rules.skip_bought
            )

        total_size = _binding_total_size(categories, rules.total_size)
        return cls(model, catalogue, rules, categories, total_size, problem, knows_no_purchase)

    @classmethod
    def _of_one_choice(
        cls, model: Model, catalogue: Catalogue, rules: Rules, no_purchase_rate: float | None
    ) -> Self:
        if rules.total_size is not None:
            _require_room(max(rules.min_size, len(set(rules.include))), rules.total_size)
            rules = replace(rules, max_size=min(rules.max_size or rules.total_size, rules.total_size))
        only = AssortmentProblem.of(model, catalogue, rules, no_purchase_rate)
        only = replace(only, skips_bought=rules.skip_bought)
        everything = Category("", np.arange(len(only.allowed)), only.limits, weight=1.0)
        return cls(model, only.catalogue, rules, [everything], None, lambda _: only, only.knows_no_purchase)

    @property
    def by_category(self) -> bool:
        """Whether each category is a choice of its own."""
        return self.model.by_category

    @cached_property
    def logged_visits(self) -> Floats:
        """The (model's types + 1,) visits in the log. A type with no record has one, as has an unseen one."""
        observations = np.nan_to_num(self.model.types.detail("observations"), nan=1)
        unsampled = self.model.types.detail("visits")
        return np.append(np.where(np.isnan(unsampled), observations, unsampled), 1)

    def visits(self, types: Types) -> Floats:
        """How much each of these types counts. A cold one has no visits, unless all are cold."""
        visits = self.logged_visits[types.in_model]
        return visits if visits.any() else np.ones(len(types))

    def find_types(self, ids: pl.Series) -> Types:
        """Look the ids up, for use with any category's problem."""
        return Types.of(ids, self.model, self.catalogue)

    def in_each_category(
        self, work: Callable[[Category, AssortmentProblem], Result], doing: str, threads: int
    ) -> Iterator[Result]:
        """Do the work for several categories at a time, and yield the results in order."""

        def run(place: int) -> Result:
            category = self.categories[place]
            return work(category, self.problem(category))

        count = len(self.categories)
        for start in range(0, count, threads * _RUN):
            self.report_progress(doing, start)
            places = iter(range(start, min(start + threads * _RUN, count)))  # which the threads share
            done = in_parallel(lambda shared: [(place, run(place)) for place in shared], [places] * threads)
            results = dict(pair for of_thread in done for pair in of_thread)
            yield from (results[place] for place in sorted(results))

    def report_progress(self, doing: str, done: int) -> None:
        """Say how many of the categories are done."""
        if self.by_category:
            report_progress(f"{doing}: category {done + 1:,} of {len(self.categories):,}")


def _no_purchase_in(view: Model, rate: float | None) -> Floats:
    """The utilities of no purchase in one category, without the warnings that the shop has given."""
    if view.no_purchase:
        return no_purchase_utilities(view, None)
    return no_purchase_utilities(replace(view, info={**view.info, "log": {}}), rate)


def _binding_total_size(categories: list[Category], total_size: int | None) -> int | None:
    if total_size is None or total_size >= sum(category.limits.max_size for category in categories):
        return None
    _require_room(sum(category.limits.fewest for category in categories), total_size)
    return total_size


def _require_room(needed: int, total_size: int) -> None:
    if needed > total_size:
        raise UsageError(
            f"--total-size is {total_size}, and --min-size and --include call for {counted(needed, 'item')}. "
            "Raise it, or ask for fewer."
        )
