"""Between a fit by category and a model's record of it. `to_model` has the rows that all categories share.

To the kernel, a feature is measured from its mean in the item's category. A model takes it as it stands, so
every coefficient, the deviations and the members' too, moves something into the items' rows.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats
from mmnl_cli.fitting.estimators.factors import Estimate, OwnFactors, assemble
from mmnl_cli.fitting.estimators.problem import EarlierOwnFactors
from mmnl_cli.fitting.likelihood.attraction import category_attraction
from mmnl_cli.fitting.likelihood.passes import Likelihood
from mmnl_cli.fitting.likelihood.shop.deviations import deviating_shards
from mmnl_cli.fitting.likelihood.shop.members import MemberLikelihood
from mmnl_cli.fitting.likelihood.summary import LogSummary
from mmnl_cli.model import Model
from mmnl_cli.model.categories import Categories
from mmnl_cli.model.rows import Details, Rows, positions

_NEGLIGIBLE = 0.01  # a member whose factors move its utilities by less than this gets no row


def with_categories(model: Model, likelihood: Likelihood, estimate: Estimate, details: Details) -> Model:
    """Add the categories to a model of the shared rows, whose `features` still include the history's."""
    summary = likelihood.summary
    categories = summary.categories
    assert categories is not None
    fitted = deviating_shards(likelihood).deviations
    own = estimate.own
    own_items, own_features = _own_rows(summary, own)

    # The members' fit has corrected the coefficients, but only in the categories that it had.
    plain = np.ones(len(categories), bool) if own is None else ~own.categories
    slopes = fitted.coefficients / summary.feature_scales
    deviations = slopes - np.outer(plain, own_features[:, -1])

    def shifts(coefficients: Floats) -> Floats:
        centres = (summary.category_means * coefficients).sum(axis=1)
        return np.asarray(fitted.options[: len(own_items)] - centres[categories.of_items])

    order = positions(model.items.ids, summary.item_ids)
    items = _shifted(model.items, (shifts(slopes) + own_items[:, -1])[order], shifts(deviations)[order])
    member_types, member_categories, member_factors = _members(summary, own)
    record = Categories.of(
        categories.ids,
        details=_counts(summary) | details,
        item_categories=categories.ids_of_items.gather(order),
        item_factors=own_items[order, :-1],
        feature_factors=own_features[:, :-1],
        deviations=deviations,
        type_ids=model.types.ids,
        member_types=member_types,
        member_categories=member_categories,
        member_factors=member_factors,
    )
    features = _shifted(model.features, own_features[:, -1], np.zeros(len(own_features)))
    info = model.info.copy()
    if own and own.estimate.shrinkage is not None:
        info["state"] = info["state"] | {"category_strength": own.estimate.shrinkage}
    return replace(model, items=items, features=features, info=info, categories=record)


def from_model(summary: LogSummary, model: Model) -> EarlierOwnFactors | None:
    """The own factors that an earlier model has for any of this log's categories."""
    earlier = model.categories
    shrinkage = model.info.get("state", {}).get("category_strength")
    if summary.categories is None or not model.by_category or shrinkage is None:
        return None
    categories = np.isin(earlier.find(summary.categories.ids), earlier.members.categories)
    if not categories.any():
        return None
    return EarlierOwnFactors(categories, shrinkage, partial(_own_start, summary, model, earlier))


def _own_start(
    whole: LogSummary, model: Model, earlier: Categories, likelihood: MemberLikelihood
) -> Estimate:
    """Undo `_own_rows`. New members and items start at 0, and so do the intercepts."""
    summary = likelihood.summary
    categories = summary.categories
    assert categories is not None
    features = np.pad(earlier.feature_factors, ((0, 1), (0, 0)))[
        model.all_features.find(pl.Series(summary.feature_names, dtype=pl.String))
    ]
    items = np.pad(earlier.item_factors, ((0, 1), (0, 0)))[model.items.find(summary.item_ids)]
    items += model.items.knows(summary.item_ids)[:, None] * (summary.centres @ features)

    factors = np.zeros((summary.row_count, earlier.rank))
    members = likelihood.members
    factors[summary.type_rows] = earlier.members.factors_of(
        earlier.find(categories.ids)[members.categories], model.types.find(whole.type_ids)[members.types]
    )
    factors[summary.item_rows] = items
    factors[summary.option_rows] -= factors[summary.option_rows].mean(axis=0)
    factors[summary.feature_rows] = features * summary.feature_scales[:, None]
    # The model keeps no variances of these. But a member's prior has a second moment of 1.
    variances = np.zeros_like(factors)
    variances[summary.type_rows] = 1 - np.square(factors[summary.type_rows]).mean(axis=0)
    matrix = assemble(summary, factors, np.zeros(summary.row_count))
    return Estimate(matrix, earlier.rank, variances=variances)


def log_attraction(likelihood: Likelihood, estimate: Estimate) -> Details:
    """The categories' columns on log Σ exp(utility) over their logged assortments."""
    columns = np.array(category_attraction(likelihood, estimate.matrix))
    if own := estimate.own:
        columns = np.where(own.categories, category_attraction(own.likelihood, own.estimate.matrix), columns)
    return {
        "log_attraction": columns[0],
        "log_attraction_sd": columns[1],
        "log_harmonic_attraction": columns[2],
    }


def _own_rows(summary: LogSummary, own: OwnFactors | None) -> tuple[Floats, Floats]:
    """The items' and the features' own factors, and then what they add to their intercepts."""
    assert summary.categories is not None
    items = len(summary.item_ids)
    rank = own.estimate.rank if own else 0
    rows = np.zeros((summary.row_count - len(summary.type_ids), rank + 1))
    if own is None:
        return rows[:items], rows[summary.option_count :]
    rows[own.likelihood.v_rows] = own.estimate.matrix[own.likelihood.summary.v_rows, : rank + 1]
    features = rows[summary.option_count :] / summary.feature_scales[:, None]
    origins = summary.category_means @ features + (rows[items] if summary.no_purchase else 0)
    origins[~own.categories] = 0
    return rows[:items] - origins[summary.categories.of_items], features


def _members(summary: LogSummary, own: OwnFactors | None) -> tuple[pl.Series, pl.Series, Floats]:
    """The type, the category and the factors of each member whose factors matter."""
    assert summary.categories is not None
    if own is None:
        return summary.type_ids.clear(), summary.categories.ids.clear(), np.zeros((0, 0))
    of_members = own.likelihood.summary
    assert of_members.categories is not None
    members = own.likelihood.members
    factors = own.estimate.factors.astype(float)
    squares = np.square(factors[of_members.v_rows])
    items = len(of_members.item_ids)
    largest = np.zeros((len(summary.categories), own.estimate.rank))
    np.maximum.at(largest, of_members.categories.of_items, squares[:items])
    reach = largest[members.categories] + squares[items:].sum(axis=0)
    kept = np.flatnonzero((np.square(factors[of_members.type_rows]) * reach).sum(axis=1) > _NEGLIGIBLE**2)
    types = summary.type_ids.gather(members.types[kept])
    return types, summary.categories.ids.gather(members.categories[kept]), factors[kept]


def _counts(summary: LogSummary) -> Details:
    assert summary.categories is not None
    items = summary.counts.items
    # Each observation is shared out among its offers' `expected`.
    observations = summary.categories.totals(items.expected).round(6)
    return {"observations": observations, "purchases": summary.categories.totals(items.chosen)}


def _shifted(rows: Rows, intercepts: Floats, pooled: Floats) -> Rows:
    details: Details = rows.details | {"pooled": rows.pooled + pooled}
    return replace(rows, intercepts=rows.intercepts + intercepts, details=details)
