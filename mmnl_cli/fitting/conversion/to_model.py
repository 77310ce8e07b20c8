"""From an estimate to a model."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats
from mmnl_cli.fitting.conversion import attribute_rows, category_rows
from mmnl_cli.fitting.conversion.item_trend import with_trend
from mmnl_cli.fitting.estimators.factors import Estimate
from mmnl_cli.fitting.likelihood.attraction import logged_attraction
from mmnl_cli.fitting.likelihood.passes import Likelihood
from mmnl_cli.fitting.likelihood.summary import LogSummary
from mmnl_cli.model import Model
from mmnl_cli.model.cold_start import with_new_ids
from mmnl_cli.model.features import in_own_units
from mmnl_cli.model.metadata import ModelInfo, State
from mmnl_cli.model.rows import Details, Rows
from mmnl_cli.tables.cells.scalars import natural_ranking

if TYPE_CHECKING:
    from mmnl_cli.model.ledger import Ledger


class _UserTerms(NamedTuple):
    """An estimate's parameters as a model has them."""

    items: Floats  # (items, rank + 1), measured from the origin
    features: Floats  # (features, rank + 1), in the features' own units
    origin: Floats  # (rank + 1,)


def to_model(
    likelihood: Likelihood,
    estimate: Estimate,
    pooled: Estimate,
    info: ModelInfo,
    type_details: Details,
    feature_details: Details,
    category_details: Details,
) -> Model:
    """The model of an estimate, with its rows in the order of their ids and its strongest factor first.

    `pooled` is the baseline that it carries, and the details are further columns for its rows.
    """
    summary = likelihood.summary
    own = _in_user_terms(summary, estimate)
    baseline = _in_user_terms(summary, pooled)
    type_factors = estimate.factors[summary.type_rows].astype(float)
    squared_strengths = np.square(type_factors).sum(axis=0) * np.square(own.items[:, :-1]).sum(axis=0)
    order = np.argsort(-squared_strengths, kind="stable")
    # A factor's sign is arbitrary; fix it, so that refits can be compared by eye.
    signs = np.where((own.items[:, order] ** 3).sum(axis=0) < 0, -1, 1)
    arrangement = attribute_rows.Arrangement(order, signs)

    type_details = type_details | type_counts(summary)
    item_details: Details = _item_counts(summary) | {"pooled": baseline.items[:, -1]}
    feature_details = feature_details | {"pooled": baseline.features[:, -1]}
    if estimate.variances is not None:
        variances = estimate.variances[:, order]
        type_details["variance"] = variances[summary.type_rows]
        item_details["variance"] = variances[summary.item_rows]
        feature_details["variance"] = variances[summary.feature_rows] / summary.feature_scales[:, None] ** 2

    types = Rows(summary.type_ids, np.zeros(len(type_factors)), arrangement.of(type_factors), type_details)
    items = Rows(summary.item_ids, own.items[:, -1], arrangement.of(own.items), item_details)
    features = Rows(
        pl.Series(summary.feature_names, dtype=pl.String),
        own.features[:, -1],
        arrangement.of(own.features),
        feature_details,
    )
    origin: State = {"origin": [*arrangement.of(own.origin).tolist(), float(own.origin[-1])]}
    additions: ModelInfo = {"no_purchase": summary.no_purchase, "state": info["state"] | origin}
    model = Model(
        in_order(types),
        in_order(items),
        features,
        info | additions,
        summary.logged_offers(),
        attribute_rows.item_effects(summary, estimate, own.origin, pooled, baseline.origin, arrangement),
        attribute_rows.type_effects(estimate, arrangement),
    )
    if summary.categories:
        model = category_rows.with_categories(model, likelihood, estimate, category_details)
    if summary.ledger:
        model = _with_history(model, summary, summary.ledger)
    return with_new_ids(
        with_trend(model, summary),
        *(effects.table if effects else None for effects in (model.item_attributes, model.type_attributes)),
    )


def log_attraction(
    likelihood: Likelihood, estimate: Estimate, *, by_type: bool, origin: Floats | None = None
) -> Details:
    """The model's columns on log Σ exp(utility) over logged assortments, for each type or for all together.

    Utilities are measured from `origin`, which defaults to the estimate's own.
    """
    summary = likelihood.summary
    own = _in_user_terms(summary, estimate)
    shift = summary.feature_means @ own.features - (own.origin if origin is None else origin)
    type_factors = estimate.factors[summary.type_rows if by_type else slice(1)]
    levels = type_factors @ shift[:-1] + shift[-1]
    attraction = logged_attraction(likelihood, estimate.matrix, by_type=by_type)
    return {
        "log_attraction": attraction.mean + levels,
        "log_attraction_sd": attraction.standard_deviation,
        "log_harmonic_attraction": attraction.harmonic + levels,
    }


def _with_history(model: Model, summary: LogSummary, ledger: "Ledger") -> Model:
    """Move the derived features from the model's own to a record of the history."""
    from mmnl_cli.model.purchase_history import PurchaseHistory

    of_columns, derived = map(
        model.features.take, np.split(np.arange(len(model.features)), [summary.column_count])
    )
    category_ids = model.categories.ids if model.by_category else None
    history = PurchaseHistory.of(derived, ledger, model.types.ids, model.items.ids, category_ids)
    return replace(model, features=of_columns, history=history)


def _in_user_terms(summary: LogSummary, estimate: Estimate) -> _UserTerms:
    rows = np.column_stack([estimate.factors, estimate.intercepts])
    items = rows[summary.item_rows].astype(float)
    features = rows[summary.feature_rows] / summary.feature_scales[:, None]
    if summary.no_purchase:
        # To the kernel, no purchase has the features' mean values; to a model, it has 0.
        origin = rows[summary.no_purchase_row] + summary.feature_means @ features
    else:  # with categories, utilities keep the kernel's level, which is about the same for all types
        origin = summary.feature_means @ features if summary.categories else items.mean(axis=0)
    items -= (summary.centres - summary.feature_means) @ features
    return _UserTerms(items - origin, features, origin)


def type_counts(summary: LogSummary) -> Details:
    """The types' columns of counts."""
    counts = summary.counts.types
    if summary.sampled == "no_purchases" and summary.no_purchase:
        return {"observations": counts.observations, "visits": counts.observations + counts.unlogged}
    return {"observations": counts.observations}


def _item_counts(summary: LogSummary) -> Details:
    counts = summary.counts.items
    values = summary.counts.values
    details: Details = {
        "offered": counts.offered,
        "chosen": counts.chosen,
        "latest": _own_units(summary, values.latest),
    }
    if summary.feature_columns:
        details["lowest"] = _own_units(summary, values.lowest)
        details["usual"] = _own_units(summary, values.sums / counts.offered[:, None])
        details["highest"] = _own_units(summary, values.highest)
    if summary.timed:
        details["first_offered"] = np.where(np.isfinite(counts.first_offered), counts.first_offered, np.nan)
        details["last_sold"] = np.where(np.isfinite(counts.last_sold), counts.last_sold, np.nan)
    return details


def _own_units(summary: LogSummary, values: Floats) -> Floats:
    """(items, features) as their columns have them: for a logarithm, the number itself."""
    return in_own_units(summary.feature_columns, values.T).T


def in_order(rows: Rows) -> Rows:
    """The rows in the natural order of their ids."""
    return rows.take(natural_ranking(rows.ids))
