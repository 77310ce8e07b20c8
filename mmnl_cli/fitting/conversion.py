"""Between an Estimate, which is in the kernel's terms, and a Model, which is in the user's.

The kernel sees standardised features and no purchase as one more option. A model has features in their own
units, and utilities measured from an *origin*: no purchase, or else the average item. The origin is kept in
the model's `state`, so that a warm start can undo the change.

Here a row's *parameters* are its factors and then its intercept: rank + 1 numbers.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats
from mmnl_cli.fitting import attribute_rows, category_rows
from mmnl_cli.fitting.estimators.attributes.regression import Regression
from mmnl_cli.fitting.estimators.factors import Estimate, assemble
from mmnl_cli.fitting.likelihood.attraction import logged_attraction
from mmnl_cli.fitting.likelihood.passes import Likelihood
from mmnl_cli.fitting.likelihood.summary import LogSummary
from mmnl_cli.fitting.warm_start import validated_on
from mmnl_cli.history.ledger import Ledger
from mmnl_cli.model import Model
from mmnl_cli.model.attributes.cold_start import with_new_ids
from mmnl_cli.model.features import in_own_units
from mmnl_cli.model.info import ModelInfo, State
from mmnl_cli.model.logged import LoggedOffers
from mmnl_cli.model.rows import Details, Rows
from mmnl_cli.model.shop.purchase_history import PurchaseHistory
from mmnl_cli.tables.cells.ids import natural_ranking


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

    type_details = type_details | _type_counts(summary)
    item_details: Details = _item_counts(summary) | {"pooled": baseline.items[:, -1]}
    feature_details = feature_details | {"pooled": baseline.features[:, -1]}
    if estimate.variances is not None:
        variances = estimate.variances[:, order]
        type_details["variance"] = variances[summary.type_rows]
        item_details["variance"] = variances[summary.item_rows]
        feature_details["variance"] = variances[summary.feature_rows] / summary.feature_scales[:, None] ** 2

    types = Rows(summary.type_ids, np.zeros(len(type_factors)), arrangement.of(type_factors), type_details)
    items = Rows(summary.item_ids, own.items[:, -1], arrangement.of(own.items), item_details)
    features = Rows(_feature_ids(summary), own.features[:, -1], arrangement.of(own.features), feature_details)
    origin: State = {"origin": [*arrangement.of(own.origin).tolist(), float(own.origin[-1])]}
    additions: ModelInfo = {"no_purchase": summary.no_purchase, "state": info["state"] | origin}
    model = Model(
        _in_order(types),
        _in_order(items),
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
        model,
        *(effects.table if effects else None for effects in (model.item_attributes, model.type_attributes)),
    )


def from_model(summary: LogSummary, model: Model, regressions: tuple[Regression, ...] = ()) -> Estimate:
    """An earlier model, lined up with a log by its ids, and with this fit's regressions by their terms.

    New types, items and features start at 0, or at what their attributes predict.
    """
    rank = model.rank
    state = model.info.get("state", {})
    feature_ids = _feature_ids(summary)
    scales = summary.feature_scales[:, None]
    origin = np.array(state["origin"]) if "origin" in state else -model.items.parameters.mean(axis=0)
    features = model.all_features.parameters_of(feature_ids)

    rows = np.zeros((summary.row_count, rank + 1))
    rows[summary.type_rows, :rank] = _lined_up(model.types.factors, model.types, summary.type_ids)
    rows[summary.item_rows] = _lined_up(model.items.parameters + origin, model.items, summary.item_ids)
    known = model.items.knows(summary.item_ids)[:, None]
    rows[summary.item_rows] += known * ((summary.centres - summary.feature_means) @ features)
    rows[summary.feature_rows] = features * scales
    if summary.no_purchase and model.no_purchase:
        rows[summary.no_purchase_row] = origin - summary.feature_means @ features
    matrix = assemble(summary, rows[:, :rank], rows[:, rank])
    regressions = tuple(attribute_rows.from_model(regression, model) for regression in regressions)
    for regression in regressions:
        known = (
            model.items.knows(summary.item_ids)
            if regression.is_of_items
            else model.types.knows(summary.type_ids)
        )
        matrix[regression.rows][~known] += regression.design.times(regression.effects)[~known]

    variances = None
    if "variance" in model.items.details:
        variances = np.zeros_like(matrix)
        variances[summary.item_rows, :rank] = _lined_up(
            model.items.details["variance"], model.items, summary.item_ids
        )
        if len(model.all_features):
            of_features = _lined_up(model.all_features.details["variance"], model.all_features, feature_ids)
            variances[summary.feature_rows, :rank] = of_features * scales**2
    return Estimate(
        matrix,
        rank,
        regressions=regressions,
        variances=variances,
        by_mcmc=model.info["settings"].get("solver") == "mcmc",
        factor_ridge=state.get("ridge"),
        shrinkage=state.get("strength"),
        validated_on=validated_on(model),
        unseen_variance=model.info["statistics"].get("unseen_variance"),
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


def with_types(model: Model, likelihood: Likelihood, start: Estimate, estimate: Estimate) -> Model:
    """The model with the log's types refitted or added, and everything else as it was.

    `start` is the model as `from_model` gave it, and `estimate` has the new types.
    """
    summary = likelihood.summary
    attraction = partial(
        log_attraction, likelihood, by_type=True, origin=np.array(model.info["state"]["origin"])
    )
    intercepts = np.zeros(len(summary.type_ids))
    details = _type_counts(summary)
    if estimate.variances is not None:
        details["variance"] = estimate.variances[summary.type_rows, : estimate.rank].astype(float)
    if "visits" in model.types.details:
        details.setdefault("visits", details["observations"])
    if not model.no_purchase:
        details |= attraction(estimate)
    elif not summary.no_purchase:
        # Purchases alone say which items a type prefers, and not how often it buys. So that stays as it was.
        lost = attraction(start)["log_harmonic_attraction"] - attraction(estimate)["log_harmonic_attraction"]
        known = model.types.knows(summary.type_ids)
        intercepts[known] = model.types.intercepts[model.types.find(summary.type_ids)[known]] + lost[known]

    fitted = Rows(summary.type_ids, intercepts, estimate.factors[summary.type_rows].astype(float), details)
    kept = model.types.take(np.flatnonzero(~fitted.knows(model.types.ids)))
    types = fitted.followed_by(kept)
    return replace(model, types=_in_order(types), logged=_logged_after_refit(model, summary))


def _with_history(model: Model, summary: LogSummary, ledger: Ledger) -> Model:
    """Move the derived features from the model's own to a record of the history."""
    of_columns, derived = map(
        model.features.take, np.split(np.arange(len(model.features)), [summary.column_count])
    )
    category_ids = model.categories.ids if model.categories else None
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


def _type_counts(summary: LogSummary) -> Details:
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


def _logged_after_refit(model: Model, summary: LogSummary) -> LoggedOffers | None:
    """The old assortments of the types that were kept, and the new log's."""
    new = summary.logged_offers()
    if model.logged is None or new is None or model.no_purchase != summary.no_purchase:
        return model.logged
    refitted = model.logged.types.is_in(summary.type_ids.implode()).to_numpy()
    return model.logged.filter(~refitted).followed_by(new)


def _lined_up(values: Floats, rows: Rows, ids: pl.Series) -> Floats:
    """The row of `values` for each id; zeros for one that `rows` lacks."""
    return np.vstack([values, np.zeros(values.shape[1])])[rows.find(ids)]


def _feature_ids(summary: LogSummary) -> pl.Series:
    return pl.Series(summary.feature_names, dtype=pl.String)


def _in_order(rows: Rows) -> Rows:
    return rows.take(natural_ranking(rows.ids))
