"""The range that a shop has now, as a baseline for a plan."""

import numpy as np

from mmnl_cli.arrays import Flags, Floats
from mmnl_cli.decisions.assortments import Assortments
from mmnl_cli.decisions.catalogue import Terms
from mmnl_cli.decisions.categories import Category
from mmnl_cli.decisions.cautions import in_present_range, too_slow_to_tell
from mmnl_cli.decisions.problem import AssortmentProblem, Types
from mmnl_cli.decisions.shop import Shop


def present_range(shop: Shop) -> Flags:
    """Tell which of the items for sale in the planned categories were on offer as the log ended.

    Where the log cannot tell, the revenues table is taken at its word.
    """
    planned = np.zeros(len(shop.catalogue.items), np.bool_)
    planned[np.concatenate([category.items for category in shop.categories])] = True
    rows = shop.model.items.find(shop.catalogue.items)
    for_sale = planned & shop.rules.wanted(shop.catalogue) & shop.catalogue.available
    stocked = in_present_range(shop.model) | too_slow_to_tell(shop.model)
    return for_sale & np.append(stocked, False)[rows]


def earnings_of_range(shop: Shop, items: Flags, types: Types, visits: Floats, threads: int) -> Floats:
    """What each item earns from a visit, if each type is offered all of these that it can have."""
    shares = visits / visits.sum()

    def in_category(category: Category, problem: AssortmentProblem) -> Floats:
        offered = np.flatnonzero(items[category.items])
        earnings = np.zeros(len(category.items))
        for block in problem.blocks(len(types), size=len(offered)):
            members = types[block]
            assortments = Assortments.repeated(offered, len(members))
            terms = problem.terms(members, assortments)
            for_sale = ~np.isnan(terms.revenues)
            if not for_sale.all():
                assortments = assortments.filter(for_sale)
                terms = Terms(terms.revenues[for_sale], terms.feature_values[:, for_sale])
            of_offers = problem.sales(members, assortments, terms).earnings * shares[block].repeat(
                assortments.sizes
            )
            earnings += np.bincount(assortments.items, of_offers, len(earnings))
        return earnings

    earnings = np.zeros(len(items))
    found = shop.in_each_category(in_category, "Valuing the present range", threads)
    for category, of_items in zip(shop.categories, found, strict=True):
        earnings[category.items] = category.weight * of_items
    return earnings
