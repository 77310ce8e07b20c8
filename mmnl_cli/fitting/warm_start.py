"""What a fit takes over from the `--init` model: its parameters, its attributes and what it chose.

`from_model` and `members_from_model` undo `conversion`. The flags that pass on are in `settings`.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats
from mmnl_cli.errors import DataError
from mmnl_cli.fitting.estimate import Estimate, assemble
from mmnl_cli.fitting.likelihood.category_passes import MemberLikelihood
from mmnl_cli.fitting.likelihood.log_summary import LogSummary
from mmnl_cli.fitting.priors import AttributeRegression
from mmnl_cli.fitting.settings import MAX_RANK, Settings
from mmnl_cli.fitting.tuning import TUNING
from mmnl_cli.messages import listed
from mmnl_cli.model import Model
from mmnl_cli.model.attribute_table import AttributeTable
from mmnl_cli.model.features import item_values
from mmnl_cli.model.rows import Rows

logger = logging.getLogger(__name__)

_LESS_PRECISE = 4  # times the standard error, at which a later log adds next to nothing


def check_log(init: Model, summary: LogSummary, settings: Settings) -> None:
    """Refuse a log that the model cannot start, and warn if the fit will lose the outside option."""
    by_attributes = init.item_attributes and not settings.freeze_items
    if not init.items.knows(summary.item_ids).any() and not by_attributes:
        raise DataError(
            f"{summary.name} and the --init model have no item in common: the log has "
            f"'{summary.item_ids[0]}', and the model '{init.items.ids[0]}'. Check that they spell ids "
            "alike, or drop --init."
        )
    if settings.freeze_items and summary.no_purchase and not init.no_purchase:
        raise DataError(
            f"{summary.name} has no-purchase rows, and the --init model has none. Leave them out with "
            "--purchases-only, or fit without --freeze-items."
        )
    forgets = init.no_purchase and not summary.no_purchase and not settings.freeze_items
    if forgets and not settings.purchases_only:
        logger.warning(
            "%s has purchases only, so the new model no longer knows how often nothing is bought, as the "
            "--init model did. Add --purchases-only to agree, or --freeze-items to keep that.",
            summary.name,
        )


def attribute_tables(
    init: Model, settings: Settings, given: Sequence[AttributeTable]
) -> list[AttributeTable]:
    """Return the given tables, with the model's own for any id that they lack, or in their place."""
    tables = {table.kind: table for table in given}
    for effects in init.attribute_effects:
        earlier = effects.table
        if table := tables.get(earlier.kind):
            table = table.spelled_like(earlier)
            tables[earlier.kind] = earlier.with_columns(table.cells.columns).updated_by(table)
        elif earlier.kind in settings.method_traits.attributes and settings.penalty is None:
            tables[earlier.kind] = earlier
    return [tables[kind] for kind in sorted(tables)]


def keeps_shrinkage(init: Model | None, summary: LogSummary, settings: Settings) -> bool:
    """Return whether an `auto` model chose its shrinkage for the same kind of fit, on a log like this one."""
    if init is None or init.info["method"] != "auto" or not 0 < init.rank <= (settings.rank or MAX_RANK):
        return False
    if set(settings.attribute_kinds) - {effects.table.kind for effects in init.attribute_effects}:
        return False
    if settings.history != bool(init.history) or settings.by_category != init.by_category:
        return False
    if "unseen_variance" not in init.info["statistics"] and not init.info.get("checkpoint"):
        return False  # release 1.0.0 did not record that, and only held-out rows can show it
    growth = summary.observations / _validated_on(init)
    known = summary.type_ids.is_in(init.types.ids.filter(~init.cold_types).implode()).to_numpy()
    return bool(
        init.info.get("state", {}).get("strength") is not None
        and 1 / TUNING.max_growth <= growth <= TUNING.max_growth
        and summary.counts.types.observations[known].sum() >= summary.observations / 2
    )


def _validated_on(init: Model) -> float:
    """Return the number of observations on which the model's shrinkage was chosen."""
    return init.info.get("state", {}).get("validated_on") or init.info["statistics"].get("observations") or 1


def pooled_spread(init: Model | None, summary: LogSummary) -> float | None:
    """Return the standard deviation of the model's pooled intercepts, if its log was much like this one."""
    if init is None:
        return None
    has_grown = summary.observations > TUNING.max_growth * init.info["statistics"].get("observations", 0)
    known = init.items.knows(summary.item_ids)
    if has_grown or known.mean() < TUNING.min_known_items:
        return None
    return float(init.items.pooled[init.items.find(summary.item_ids)[known]].std())


def from_model(
    summary: LogSummary, model: Model, regressions: Sequence[AttributeRegression] = ()
) -> Estimate:
    """Line a model up with a log by its ids, and with this fit's regressions by their terms.

    New types, items and features start at 0, or at what their attributes or the model's trend predict.
    """
    rank = model.rank
    state = model.info.get("state", {})
    feature_ids = pl.Series(summary.feature_names, dtype=pl.String)
    scales = summary.feature_scales[:, None]
    origin = np.array(state["origin"]) if "origin" in state else -model.items.parameters.mean(axis=0)
    features = model.all_features.parameters_of(feature_ids)
    is_new_item = ~model.items.knows(summary.item_ids)

    rows = np.zeros((summary.row_count, rank + 1))
    rows[summary.type_rows, :rank] = _lined_up(model.types.factors, model.types, summary.type_ids)
    items = rows[summary.item_rows]
    items[:] = model.items.parameters_of(summary.item_ids) + origin
    items += (summary.centres - summary.feature_means) @ features
    if (slopes := model.item_slopes) is not None:  # which count as they do at each item's usual values
        own_slopes = _lined_up(
            _lined_up(slopes, model.items, summary.item_ids).T, model.features, feature_ids
        )
        items[:, rank] += (own_slopes.T * _usual_values(summary)).sum(axis=1)
    items[is_new_item] = 0
    if model.has_trend and not (model.by_category or model.history or model.item_attributes):
        items[is_new_item, rank] = _along_trend(summary, model, feature_ids)[is_new_item] + origin[rank]
    rows[summary.feature_rows] = features * scales
    if summary.no_purchase and model.no_purchase:
        rows[summary.no_purchase_row] = origin - summary.feature_means @ features
    matrix = assemble(summary, rows[:, :rank], rows[:, rank])

    regressions = tuple(_with_earlier_effects(regression, model) for regression in regressions)
    for regression in regressions:
        is_new = is_new_item if regression.is_of_items else ~model.types.knows(summary.type_ids)
        matrix[regression.rows][is_new] += regression.design.times(regression.effects)[is_new]

    variances = None
    if "variance" in model.items.details:
        variances = np.zeros_like(matrix)
        of_items = _lined_up(model.items.details["variance"], model.items, summary.item_ids)
        variances[summary.item_rows, :rank] = of_items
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
        validated_on=_validated_on(model),
        omitted_variance=model.info["statistics"].get("unseen_variance"),
    )


def _along_trend(summary: LogSummary, model: Model, feature_ids: pl.Series) -> Floats:
    """Return the (items,) intercept of the model's average item, at each logged item's usual values."""
    slopes = np.append(model.features.detail("trend"), 0)[model.features.find(feature_ids)]
    return np.asarray(
        np.mean(model.items.intercepts - model.items.detail("trend")) + _usual_values(summary) @ slopes
    )


def _usual_values(summary: LogSummary) -> Floats:
    """Return each item's (items, features) mean values, in the features' own units."""
    return summary.usual_values[: len(summary.item_ids)] * summary.feature_scales + summary.centres


def _with_earlier_effects(regression: AttributeRegression, model: Model) -> AttributeRegression:
    """Give the regression the model's effects and shares. New terms start at 0."""
    earlier = model.item_attributes if regression.is_of_items else model.type_attributes
    parameters = np.zeros((len(regression.encoding), model.rank + 1))
    if earlier:
        parameters = earlier.rows.parameters_of(regression.encoding.ids)
    if residual_share := model.info.get("state", {}).get("own_shares", {}).get(regression.table.kind):
        shares = regression.shares * (1 - residual_share) / (1 - regression.residual_share)
        regression = replace(regression, residual_share=residual_share, shares=shares)
    return regression.with_effects(parameters[:, :-1], parameters[:, -1])


def with_earlier_coefficients(model: Model, init: Model, summary: LogSummary) -> Model:
    """Keep the coefficients of `init` that the log says next to nothing of, as on a day when no price moved.

    The items' intercepts make up the difference, so that utilities at the log's values stay as they are.
    """
    rows = init.features.find(model.features.ids)
    kept = summary.fixed_for_items & (rows < len(init.features))
    if (init.info.get("log", {}).get("last_time") or np.inf) <= summary.counts.timeline.first < np.inf:
        errors = np.append(init.features.detail("standard_error"), np.nan)[rows]
        kept |= model.features.detail("standard_error") > _LESS_PRECISE * errors
    if not kept.any():
        return model
    logger.info(
        "The log says little of %s, so --init's effect is kept.", listed(model.features.ids.filter(kept))
    )
    earlier = init.features.take(rows.clip(max=len(init.features) - 1))
    details = {name: values.copy() for name, values in model.features.details.items() if "trend" not in name}
    details["pooled"] = np.where(kept, earlier.pooled, model.features.pooled)
    details["standard_error"] = np.where(
        kept, earlier.detail("standard_error"), model.features.detail("standard_error")
    )
    intercepts = np.where(kept, earlier.intercepts, model.features.intercepts)
    features = replace(model.features, intercepts=intercepts, details=details)

    categories = model.categories
    deviations = categories.deviations.copy()
    of_init = np.pad(init.categories.deviations, ((0, 1), (0, 0)))[init.categories.find(categories.ids)]
    deviations[:, np.flatnonzero(kept)] = of_init[:, rows[kept]]
    of_items = np.pad(categories.deviations - deviations, ((0, 1), (0, 0)))[categories.of_items, : len(kept)]
    usual = np.nan_to_num(item_values(model, "usual"))

    def shifts(changes: Floats) -> Floats:
        return np.asarray((usual * (changes + of_items)).sum(axis=1))

    details = {name: values.copy() for name, values in model.items.details.items() if "trend" not in name}
    details["pooled"] = model.items.pooled + shifts(model.features.pooled - features.pooled)
    for name, widest in ("lowest", np.fmin), ("highest", np.fmax):  # which the coefficients were learned over
        if name in init.items.details:
            ends = np.vstack([init.items.details[name], np.full(len(init.features), np.nan)])
            ends = ends[init.items.find(model.items.ids)][:, rows[kept]]
            details[name][:, kept] = widest(details[name][:, kept], ends)
    intercepts = model.items.intercepts + shifts(model.features.intercepts - features.intercepts)
    items = replace(model.items, intercepts=intercepts, details=details)
    return replace(
        model, items=items, features=features, categories=replace(categories, deviations=deviations)
    )


def categories_with_factors(summary: LogSummary, model: Model) -> Flags:
    """Mark those of the log's categories that have category-specific factors in the model."""
    assert summary.categories is not None
    has_members = np.isin(model.categories.find(summary.categories.ids), model.categories.members.categories)
    return has_members & ("category_strength" in model.info.get("state", {}))


def members_from_model(
    whole: LogSummary, likelihood: MemberLikelihood, model: Model, baseline: Estimate
) -> Estimate:
    """Line a model's category-specific factors up with some categories' members, under `baseline`'s prior.

    New members and items start at 0, and so do the intercepts.
    """
    summary = likelihood.summary
    assert summary.categories is not None
    earlier = model.categories
    members = likelihood.members
    feature_ids = pl.Series(summary.feature_names, dtype=pl.String)
    features = _lined_up(earlier.feature_factors, model.all_features, feature_ids)
    items = _lined_up(earlier.item_factors, model.items, summary.item_ids)
    items += model.items.knows(summary.item_ids)[:, None] * (summary.centres @ features)

    factors = np.zeros((summary.row_count, earlier.rank))
    factors[summary.type_rows] = earlier.members.factors_of(
        earlier.find(summary.categories.ids)[members.categories],
        model.types.find(whole.type_ids)[members.types],
    )
    factors[summary.item_rows] = items
    factors[summary.option_rows] -= factors[summary.option_rows].mean(axis=0)
    factors[summary.feature_rows] = features * summary.feature_scales[:, None]
    # The model keeps no variances of these. But a member's prior has a second moment of 1.
    variances = np.zeros_like(factors)
    variances[summary.type_rows] = 1 - np.square(factors[summary.type_rows]).mean(axis=0)
    matrix = assemble(summary, factors, np.zeros(summary.row_count))
    shrinkage = model.info["state"]["category_strength"]
    return replace(baseline, matrix=matrix, rank=earlier.rank, variances=variances, shrinkage=shrinkage)


def _lined_up(values: Floats, rows: Rows, ids: pl.Series) -> Floats:
    """Return the row of `values` for each id, or zeros for an id that `rows` lacks."""
    return np.pad(values.astype(float), ((0, 1), (0, 0)))[rows.find(ids)]
