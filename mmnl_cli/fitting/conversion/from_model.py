"""From an earlier model to an estimate to start from."""

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats
from mmnl_cli.fitting.conversion import attribute_rows
from mmnl_cli.fitting.estimators.attributes.regression import Regression
from mmnl_cli.fitting.estimators.factors import Estimate, assemble
from mmnl_cli.fitting.likelihood.summary import LogSummary
from mmnl_cli.fitting.warm_start import validated_on
from mmnl_cli.model import Model
from mmnl_cli.model.rows import Rows


def from_model(summary: LogSummary, model: Model, regressions: tuple[Regression, ...] = ()) -> Estimate:
    """An earlier model, lined up with a log by its ids, and with this fit's regressions by their terms.

    New types, items and features start at 0, or at what their attributes or the model's trend predict.
    """
    rank = model.rank
    state = model.info.get("state", {})
    feature_ids = pl.Series(summary.feature_names, dtype=pl.String)
    scales = summary.feature_scales[:, None]
    origin = np.array(state["origin"]) if "origin" in state else -model.items.parameters.mean(axis=0)
    features = model.all_features.parameters_of(feature_ids)

    rows = np.zeros((summary.row_count, rank + 1))
    rows[summary.type_rows, :rank] = _lined_up(model.types.factors, model.types, summary.type_ids)
    rows[summary.item_rows] = _lined_up(model.items.parameters + origin, model.items, summary.item_ids)
    known = model.items.knows(summary.item_ids)[:, None]
    rows[summary.item_rows] += known * ((summary.centres - summary.feature_means) @ features)
    if model.has_trend and not (model.by_category or model.history or model.item_attributes):
        unseen = ~known[:, 0]
        intercepts = _along_trend(summary, model, feature_ids) + origin[rank]
        rows[summary.item_rows][unseen, rank] = intercepts[unseen]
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


def _along_trend(summary: LogSummary, model: Model, feature_ids: pl.Series) -> Floats:
    """(items,) the intercept of the model's average item, at the usual values of each of the log's."""
    slopes = np.append(model.features.detail("trend"), 0)[model.features.find(feature_ids)]
    usual = summary.usual_values[: len(summary.item_ids)] * summary.feature_scales + summary.centres
    return np.asarray(np.mean(model.items.intercepts - model.items.detail("trend")) + usual @ slopes)


def _lined_up(values: Floats, rows: Rows, ids: pl.Series) -> Floats:
    """The row of `values` for each id; zeros for one that `rows` lacks."""
    return np.vstack([values, np.zeros(values.shape[1])])[rows.find(ids)]
