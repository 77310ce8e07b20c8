"""What the logged assortments would earn on today's terms, as a baseline for a plan."""

from typing import NamedTuple

import numpy as np

from mmnl_cli.arrays import Floats
from mmnl_cli.decisions.assortments import Assortments
from mmnl_cli.decisions.catalogue import Terms
from mmnl_cli.decisions.problem import AssortmentProblem, Types
from mmnl_cli.model.features import placement_values
from mmnl_cli.model.metadata import LoggedOffers
from mmnl_cli.model.probabilities import log_probabilities

_STILL_FOR_SALE = 0.9  # of logged offers, for their revenue today to be a fair comparison


class LoggedRevenue(NamedTuple):
    """Each array is (observations,)."""

    expected_revenues: Floats  # of a visit
    visits: Floats  # that each observation stands for


def logged_revenue(problem: AssortmentProblem, logged: LoggedOffers) -> LoggedRevenue | None:
    """Value each logged assortment on the catalogue's terms, with its items placed where they were.

    Items that are excluded or no longer for sale are taken off it. If that is many of them, the answer is
    None, as it is if the log had only a sample of each assortment.
    """
    if problem.model.info.get("log", {}).get("sampled") == "alternatives":
        return None
    types = problem.find_types(logged.types)
    items = problem.catalogue.find_items(logged.items)
    is_listed = items < len(problem.catalogue.items)
    # Any listed item will do in place of an unlisted one, which is dropped below.
    assortments = Assortments(logged.offsets, np.where(is_listed, items, 0))
    revenues, feature_values = problem.terms(types, assortments)
    held = placement_values(problem.model)
    for feature, name in enumerate(problem.model.features.ids):
        if name in held:
            feature_values[feature] = logged.features[feature]

    rows = assortments.rows
    for_sale = (
        is_listed
        & problem.allowed[assortments.items]
        & ~np.isnan(revenues)
        & ~np.isnan(feature_values).any(axis=0)
    )
    if np.average(for_sale, weights=logged.weights[rows]) < _STILL_FOR_SALE:
        return None
    remaining = Assortments.from_pairs(rows[for_sale], items[for_sale], len(types))
    sales = problem.sales(types, remaining, Terms(revenues[for_sale], feature_values[:, for_sale]))
    return LoggedRevenue(sales.expected_revenues, _visits(problem, types, logged))


def _visits(problem: AssortmentProblem, types: Types, logged: LoggedOffers) -> Floats:
    """The number of visits that each observation stands for.

    In a log of purchases alone that is 1 / P(purchase) for each, at the prices of the day: the weaker an
    assortment was, the more of its visits went unlogged.
    """
    model = problem.model
    if model.no_purchase:
        return logged.weights
    as_logged = log_probabilities(
        model.vectors(),
        types.in_model,
        logged.offsets,
        model.items.find(logged.items),
        logged.features,
        problem.no_purchase_utilities,
    )
    purchase_probabilities = -np.expm1(as_logged.no_purchase)
    return logged.weights / purchase_probabilities
