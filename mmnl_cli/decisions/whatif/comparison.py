"""A change as two scenarios in one shop."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from mmnl_cli.arrays import Flags
from mmnl_cli.decisions.catalogue import Catalogue
from mmnl_cli.decisions.categories import Category
from mmnl_cli.decisions.inputs.revenues import read_catalogue
from mmnl_cli.decisions.problem import AssortmentProblem
from mmnl_cli.decisions.shop import Shop
from mmnl_cli.decisions.whatif import terms
from mmnl_cli.decisions.whatif.after import read_after, unmodelled_prices
from mmnl_cli.decisions.whatif.change import Change, before_and_after
from mmnl_cli.decisions.whatif.plan import Plan, read_plan
from mmnl_cli.decisions.whatif.purchases import CategoryOffers
from mmnl_cli.decisions.whatif.scenario import Scenario, shop_for
from mmnl_cli.decisions.whatif.visitors import Visitors
from mmnl_cli.errors import UsageError
from mmnl_cli.messages import listed
from mmnl_cli.model import Model
from mmnl_cli.tables.sources import TableInput
from mmnl_cli.tables.table import TableOptions


@dataclass(frozen=True)
class Comparison:
    """The same visitors in the same shop, before and after. Both catalogues are numbered as the shop's."""

    before: Scenario
    after: Scenario
    terms_before: Catalogue
    terms_after: Catalogue
    categories: list[Category]  # those that the change touches

    @classmethod
    def read(
        cls,
        model: Model,
        revenues: TableInput,
        plan: TableInput | None,
        change: Change,
        *,
        types: Sequence[str] | None,
        groups: TableInput | None,
        categories: Sequence[str],
        no_purchase_rate: float | None,
        options: TableOptions,
    ) -> Self:
        """Read the tables and apply the change. Raises UsageError for one that cannot be made."""
        given = None if plan is None else read_plan(model, plan, options)
        second = None if change.after is None else read_after(model, change.after, options)
        other_features = unmodelled_prices(model) if isinstance(second, Catalogue) else []
        catalogue = read_catalogue(model, revenues, None, options, other_features)
        before, after = before_and_after(model, catalogue, given, second, change)

        later = after.offered_items.to_list() if isinstance(second, Plan) else []
        both = terms.with_newcomers(before.catalogue, after.catalogue, after.offered & ~before.offered)
        shop = shop_for(model, both, given, categories, no_purchase_rate, later, change.add)
        _require_in_shop([*change.drop, *change.add, *change.prices], shop)
        terms_before = replace(shop.catalogue, revenues=before.catalogue.revenues)
        terms_after = terms.filled_from(after.catalogue, shop.catalogue)
        terms.check_prices(model, terms_before, terms_after, after.offered, list(change.prices))
        if model.has_trend:
            _require_seen(model, terms_before, terms_after, before.offered & after.offered)

        changed = shop.catalogue.items.is_in(before.plan.differences(after.plan).implode()).to_numpy()
        on_other_terms = terms.on_other_terms(terms_before, terms_after, model.features.ids.to_list())
        changed = changed | (on_other_terms & (before.offered | after.offered))
        touched = [category for category in shop.categories if changed[category.items].any()]
        visitors = Visitors.of(shop, [before.plan, after.plan], types, groups, options)
        scenarios = Scenario(shop, before.plan, visitors), Scenario(shop, after.plan, visitors)
        return cls(*scenarios, terms_before, terms_after, touched)

    def for_visitors(self, visitors: Visitors) -> Self:
        """Return the same change, as others meet it."""
        return replace(
            self, before=replace(self.before, visitors=visitors), after=replace(self.after, visitors=visitors)
        )

    def offers(self, category: Category, problem: AssortmentProblem) -> tuple[CategoryOffers, CategoryOffers]:
        """What is on offer in one category, before and after."""

        def of(scenario: Scenario, catalogue: Catalogue) -> CategoryOffers:
            return CategoryOffers.of(
                scenario, category, replace(problem, catalogue=catalogue.among(category.items))
            )

        return of(self.before, self.terms_before), of(self.after, self.terms_after)


def _require_seen(model: Model, before: Catalogue, after: Catalogue, kept: Flags) -> None:
    """Refuse new values for an unseen item that is kept on offer. Its values are what it is judged by."""
    changed = kept & terms.on_other_terms(before, after, model.features.ids.to_list(), revenues=False)
    if len(unseen := before.items.filter(changed & ~model.items.knows(before.items))):
        raise UsageError(
            f"The change is to the price or another feature of {listed(unseen)}, which the model has not "
            "seen. Describe it with --item-attributes, or refit on a log that has it."
        )


def _require_in_shop(items: Sequence[str], shop: Shop) -> None:
    """Refuse a change to an item that the forecast leaves out."""
    named = shop.catalogue.items.is_in(items).to_numpy()
    valued = (
        shop.model.items.knows(shop.catalogue.items)
        | shop.catalogue.items.is_in(shop.rules.include).to_numpy()
    )
    if len(unseen := shop.catalogue.items.filter(named & ~valued)):
        raise UsageError(
            f"The change is to {listed(unseen)}, which the model has not seen. Describe it with "
            "--item-attributes, or refit on a log that has it."
        )
    no_category = shop.catalogue.categories.is_null().to_numpy()
    if shop.by_category and len(unplaced := shop.catalogue.items.filter(named & no_category)):
        raise UsageError(
            f"The change is to {listed(unplaced)}, in none of the model's categories. Name one in a column "
            f"'category' of {shop.catalogue.name}."
        )
    if len(outside := shop.catalogue.items.filter(named & ~shop.rules.wanted(shop.catalogue))):
        raise UsageError(
            f"The change is to {listed(outside)}, outside --category. Add its category, or name none."
        )
