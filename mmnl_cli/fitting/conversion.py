"""From an Estimate, which is in the kernel's terms, to a Model, which is in the user's.

The kernel sees standardised features, and the outside option as one more row. A model has features in their
own units, and utilities measured from an origin: the outside option, or else the average item. The origin is
kept in the model's `state`, so that `warm_start` can undo the change.

A row's parameters are its factors and then its intercept: rank + 1 numbers.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.fitting.estimate import CategoryFactors, Estimate
from mmnl_cli.fitting.hidden_segments import FoundSegments
from mmnl_cli.fitting.likelihood.category_passes import deviating_shards, without_own_history
from mmnl_cli.fitting.likelihood.log_summary import LogSummary
from mmnl_cli.fitting.likelihood.occasions import DAY
from mmnl_cli.fitting.likelihood.passes import Likelihood, category_inclusive_values, inclusive_values
from mmnl_cli.fitting.priors import AttributeRegression, of_items, of_types
from mmnl_cli.fitting.tuning import TUNING
from mmnl_cli.model import Model
from mmnl_cli.model.attribute_effects import AttributeEffects
from mmnl_cli.model.categories import Categories
from mmnl_cli.model.cold_start import with_new_ids
from mmnl_cli.model.features import in_own_units, item_values
from mmnl_cli.model.incidence import Incidence
from mmnl_cli.model.ledger import Ledger
from mmnl_cli.model.metadata import ModelInfo, State
from mmnl_cli.model.purchase_history import PurchaseHistory
from mmnl_cli.model.rows import Details, Rows, positions
from mmnl_cli.model.segments import Segments
from mmnl_cli.model.store_ranges import StoreRanges
from mmnl_cli.tables.scalar_cells import natural_ranking

_BASE = pl.Series(["base"])
_USUAL_SHARE = 2 / 3  # of a type's visits, in its usual store
_RECENT = 91 * DAY  # whose traffic is the present one
_LATELY = 28 * DAY  # within which a store has offered what it stocks, or else a quarter of the log
_CLOSED_PERIODS = 8  # without a row, after which a store has no traffic
_PRIOR_PURCHASES = 2  # of its category's size, that each item starts with


class _UserTerms(NamedTuple):
    """An estimate's parameters as a model has them."""

    estimate: Estimate
    items: Floats  # (items, rank + 1), measured from the origin
    features: Floats  # (features, rank + 1), in the features' own units
    origin: Floats  # (rank + 1,)

    @classmethod
    def of(cls, summary: LogSummary, estimate: Estimate) -> Self:
        rows = np.column_stack([estimate.factors, estimate.intercepts])
        items = rows[summary.item_rows].astype(float)
        features = rows[summary.feature_rows] / summary.feature_scales[:, None]
        if summary.no_purchase:
            # To the kernel, the outside option has the features' mean values; to a model, it has 0.
            origin = rows[summary.no_purchase_row] + summary.feature_means @ features
        else:  # with categories, utilities keep the kernel's level, which is about the same for all types
            origin = summary.feature_means @ features if summary.categories else items.mean(axis=0)
        items -= (summary.centres - summary.feature_means) @ features
        return cls(estimate, items - origin, features, origin)


class _Arrangement(NamedTuple):
    """How a model orders and signs an estimate's factors."""

    order: Integers  # (rank,)
    signs: Integers  # (rank,)

    def __call__(self, rows: Floats) -> Floats:
        """Return the model's columns, from rows that start with the estimate's factors."""
        return rows[..., self.order].astype(float) * self.signs


def to_model(
    likelihood: Likelihood,
    estimate: Estimate,
    pooled: Estimate,
    info: ModelInfo,
    *,
    inclusive: Details | None = None,
    standard_errors: Floats | None = None,
    segments: FoundSegments | None = None,
) -> Model:
    """Build the model of an estimate, with its rows in the order of their ids and its strongest factor first.

    Args:
        likelihood: The log.
        estimate: The fit.
        pooled: The baseline that the model carries.
        info: The model's metadata.
        inclusive: The summaries of inclusive values: the categories' if there are any, or else the types'.
        standard_errors: Those of the features' coefficients.
        segments: Any that the types hide.
    """
    summary = likelihood.summary
    fitted = _UserTerms.of(summary, estimate)
    baseline = _UserTerms.of(summary, pooled)
    type_factors = estimate.factors[summary.type_rows].astype(float)
    squared_strengths = np.square(type_factors).sum(axis=0) * np.square(fitted.items[:, :-1]).sum(axis=0)
    order = np.argsort(-squared_strengths, kind="stable")
    # A factor's sign is arbitrary; fix it, so that refits can be compared by eye.
    arrange = _Arrangement(order, np.where((fitted.items[:, order] ** 3).sum(axis=0) < 0, -1, 1))

    type_details = type_counts(summary)
    if inclusive and not summary.categories:
        type_details |= inclusive
    item_details: Details = _item_counts(summary) | {"pooled": baseline.items[:, -1]}
    if estimate.recency:
        item_details["recent"] = estimate.recency.shifts[:-1]
    feature_details: Details = {"pooled": baseline.features[:, -1]}
    if standard_errors is not None:
        feature_details["standard_error"] = standard_errors
    if estimate.variances is not None:
        variances = estimate.variances[:, order]
        type_details["variance"] = variances[summary.type_rows]
        item_details["variance"] = variances[summary.item_rows]
        feature_details["variance"] = variances[summary.feature_rows] / summary.feature_scales[:, None] ** 2

    feature_ids = pl.Series(summary.feature_names, dtype=pl.String)
    origin: State = {"origin": [*arrange(fitted.origin).tolist(), float(fitted.origin[-1])]}
    additions: ModelInfo = {"no_purchase": summary.no_purchase, "state": info["state"] | origin}
    model = Model(
        types=in_order(
            Rows(summary.type_ids, np.zeros(len(type_factors)), arrange(type_factors), type_details)
        ),
        items=in_order(Rows(summary.item_ids, fitted.items[:, -1], arrange(fitted.items), item_details)),
        features=Rows(feature_ids, fitted.features[:, -1], arrange(fitted.features), feature_details),
        info=info | additions,
        logged=summary.logged_offers(),
        item_attributes=_item_effects(summary, fitted, baseline, arrange),
        type_attributes=_type_effects(estimate, arrange),
    )
    if summary.categories:
        model = _with_categories(model, likelihood, estimate.specific, inclusive or {})
    if summary.ledger:
        model = _with_history(model, summary, summary.ledger)
    if likelihood.slope_errors is not None:
        model = _with_slopes(model, likelihood)
    if likelihood.rates:
        model = _with_incidence(model, likelihood, fitted, baseline, arrange)
    if segments:
        model = _with_segments(model, summary, segments, arrange)
    tables = (
        effects.table if effects else None for effects in (model.item_attributes, model.type_attributes)
    )
    return with_new_ids(_with_trend(model, summary), *tables)


def in_order(rows: Rows) -> Rows:
    """Sort the rows into the natural order of their ids."""
    return rows.take(natural_ranking(rows.ids))


def type_counts(summary: LogSummary) -> Details:
    """Return the types' columns of counts."""
    counts = summary.counts.types
    details: Details = {"observations": counts.observations}
    if summary.sampled == "no_purchases" and summary.no_purchase:
        details["visits"] = counts.observations + counts.unlogged
    if (traffic := _traffic(summary)) is not None:
        details["traffic"] = traffic
    return details


def _traffic(summary: LogSummary) -> Floats | None:
    """Return each type's visits a day, in the latest months; or None if the log's times do not tell."""
    types = summary.counts.types
    visits = types.observations + types.unlogged
    if summary.period_days and summary.period_days > 0 and summary.no_purchase and summary.timed:
        # Each period and category has one such row, so a store that opened late is not diluted.
        is_open = types.last_seen >= summary.calendar.starts[-_CLOSED_PERIODS:].min(initial=np.inf)
        return is_open * visits / types.no_purchase_rows.clip(min=1) / summary.period_days

    timeline = summary.counts.timeline
    if not (summary.timed and summary.dated) or len(timeline.moments) < 2:
        return None
    if summary.no_purchase:  # a visit has a row in each category that was on offer, as the largest always was
        of_categories = summary.category_totals(summary.counts.items.expected + summary.counts.items.unlogged)
        visits = visits * of_categories.max() / of_categories.sum()
    is_recent = timeline.moments >= min(timeline.moments[-1] - _RECENT, timeline.moments[-2])
    recent = timeline.moments[is_recent]
    days = (recent[-1] - recent[0]) * len(recent) / (len(recent) - 1) / DAY  # the last moment lasts too
    return np.asarray(visits * timeline.weights[is_recent].sum() / timeline.weights.sum() / days)


def _item_counts(summary: LogSummary) -> Details:
    counts = summary.counts.items
    values = summary.counts.values

    def as_logged(of_items: Floats) -> Floats:  # for a logarithm, the number itself
        return in_own_units(summary.feature_columns, of_items.T).T

    details: Details = {
        "offered": counts.offered,
        "chosen": counts.chosen,
        "latest": as_logged(values.latest),
    }
    if summary.feature_columns:
        details["lowest"] = as_logged(values.lowest)
        details["usual"] = as_logged(values.sums / counts.offered[:, None])
        details["highest"] = as_logged(values.highest)
    if summary.timed:
        details["first_offered"] = np.where(np.isfinite(counts.first_offered), counts.first_offered, np.nan)
        details["last_sold"] = np.where(np.isfinite(counts.last_sold), counts.last_sold, np.nan)
    if (units := _units(summary)) is not None:
        details["units"] = units
    return details


def _units(summary: LogSummary) -> Floats | None:
    """Return each item's units for a purchase, shrunk towards its category's; or None if all are 1."""
    sold = summary.units_sold
    if sold is None:
        return None
    items = len(summary.item_ids)
    units, purchases = (
        np.bincount(sold["item"], sold[name], items).astype(float) for name in ("units", "weight")
    )
    if np.allclose(units, purchases):
        return None
    means = (summary.category_totals(units) + 1e-9) / (summary.category_totals(purchases) + 1e-9)
    prior = means[summary.item_categories]
    return np.asarray((units + _PRIOR_PURCHASES * prior) / (purchases + _PRIOR_PURCHASES))


def inclusive_values_by_type(
    likelihood: Likelihood, estimate: Estimate, *, pooled: bool = False, origin: Floats | None = None
) -> Details:
    """Summarise the inclusive values, log Σ exp(utility), of each type's logged assortments.

    With `pooled`, all types are taken together. Utilities are measured from `origin`, or the estimate's own.
    """
    summary = likelihood.summary
    fitted = _UserTerms.of(summary, estimate)
    shift = summary.feature_means @ fitted.features - (fitted.origin if origin is None else origin)
    levels = estimate.factors[slice(1) if pooled else summary.type_rows] @ shift[:-1] + shift[-1]
    mean, deviation, harmonic = inclusive_values(
        *without_own_history(likelihood, estimate.matrix), by_type=not pooled
    )
    return _inclusive_value_columns(mean + levels, deviation, harmonic + levels)


def inclusive_values_by_category(likelihood: Likelihood, estimate: Estimate) -> Details:
    """Summarise the inclusive values of each category's logged assortments."""
    columns = np.array(category_inclusive_values(*without_own_history(likelihood, estimate.matrix)))
    if specific := estimate.specific:
        of_members = category_inclusive_values(
            *without_own_history(specific.likelihood, specific.estimate.matrix)
        )
        columns = np.where(specific.categories, of_members, columns)
    return _inclusive_value_columns(*columns)


def _inclusive_value_columns(mean: Floats, deviation: Floats, harmonic: Floats) -> Details:
    return {"log_attraction": mean, "log_attraction_sd": deviation, "log_harmonic_attraction": harmonic}


def _item_effects(
    summary: LogSummary, fitted: _UserTerms, baseline: _UserTerms, arrange: _Arrangement
) -> AttributeEffects | None:
    """Return the effects of the items' attributes, and the base that a new item adds them to."""
    estimate = fitted.estimate
    regression = of_items(estimate.regressions)
    pooled = of_items(baseline.estimate.regressions)
    if regression is None or pooled is None:
        return None
    details: Details = {"pooled": pooled.effects[:, 0].astype(float)}
    base_details: Details = {"pooled": _new_item_lift(summary, baseline.estimate, pooled) - baseline.origin}
    if estimate.variances is not None:
        details["variance"] = regression.variances[:, arrange.order].astype(float)
        base_details["variance"] = _residual_variances(summary, estimate, regression)[None, arrange.order]
    intercepts = regression.effects[:, estimate.rank].astype(float)
    rows = Rows(regression.encoding.ids, intercepts, arrange(regression.effects), details)
    base_intercept = _new_item_lift(summary, estimate, regression) - fitted.origin[-1:]
    base = Rows(_BASE, base_intercept, -arrange(fitted.origin[None]), base_details)
    return AttributeEffects(regression.table, regression.encoding, rows, base)


def _residual_variances(summary: LogSummary, estimate: Estimate, items: AttributeRegression) -> Floats:
    """Return the (rank,) prior variance of an item's residual in each factor."""
    moments = np.square(estimate.factors[summary.item_rows], dtype=float)
    if estimate.variances is not None:
        moments += estimate.variances[summary.item_rows, : estimate.rank]
    return np.asarray(items.residual_share * moments.mean(axis=0))


def _new_item_lift(summary: LogSummary, estimate: Estimate, items: AttributeRegression) -> float:
    """Return what a new item's unknown residual adds to its intercept, by Jensen's inequality.

    Turning out well gains an item more share than turning out badly loses it. To second order, a variance of
    s² in its utility is worth ½ (1 − 2 p) s² at the share p. A logged item's utility is a little uncertain
    too, but was fitted to the share that it had.
    """
    recent = estimate.recency.shifts[-1] if estimate.recency else 0
    if estimate.recency and summary.has_turnover:  # where the level of new items was measured
        return float(recent)
    type_moments = np.square(estimate.factors[summary.type_rows], dtype=float).mean(axis=0)
    variance = 1 / estimate.intercept_ridge + type_moments @ _residual_variances(summary, estimate, items)
    share = (1 - summary.counts.no_purchases / summary.observations) / summary.mean_size
    return float(max(1 - 2 * share, 0) * variance / 2 + recent)


def _type_effects(estimate: Estimate, arrange: _Arrangement) -> AttributeEffects | None:
    """Return the effects of the types' attributes, and the base that a new type adds them to."""
    regression = of_types(estimate.regressions)
    if regression is None:
        return None
    factors = np.zeros(estimate.rank) if estimate.new_type is None else estimate.new_type
    rows = Rows(regression.encoding.ids, np.zeros(len(regression.encoding)), arrange(regression.effects))
    base = Rows(_BASE, np.zeros(1), arrange(factors[None]))
    return AttributeEffects(regression.table, regression.encoding, rows, base)


def _with_categories(
    model: Model, likelihood: Likelihood, specific: CategoryFactors | None, inclusive: Details
) -> Model:
    """Add the categories to a model of the shared rows, whose `features` still include the history's.

    To the kernel, a feature is measured from its mean in the item's category. A model takes it as it stands,
    so every coefficient, the deviations and the members' too, moves something into the items' rows.
    """
    summary = likelihood.summary
    categories = summary.categories
    assert categories is not None
    effects = deviating_shards(likelihood).deviations
    specific_items, specific_features = _specific_rows(summary, specific)

    # The members' fit has corrected the coefficients, but only in the categories that it had.
    corrections = specific_features[:, -1]
    is_uncorrected = np.ones(len(categories), bool) if specific is None else ~specific.categories
    slopes = effects.coefficients / summary.feature_scales
    deviations = slopes - np.outer(is_uncorrected, corrections)
    order = positions(model.items.ids, summary.item_ids)

    def shifts(coefficients: Floats) -> Floats:
        centres = (summary.category_means * coefficients).sum(axis=1)
        return np.asarray(effects.options[: len(order)] - centres[categories.of_items])[order]

    items = replace(
        model.items,
        intercepts=model.items.intercepts + shifts(slopes) + specific_items[order, -1],
        details=model.items.details | {"pooled": model.items.pooled + shifts(deviations)},
    )
    counts: Details = {
        # Each observation is shared out among its offers' `expected`.
        "observations": categories.totals(summary.counts.items.expected).round(6),
        "purchases": categories.totals(summary.counts.items.chosen),
    }
    member_types, member_categories, member_factors = _members(summary, specific)
    record = Categories.of(
        categories.ids,
        details=counts | inclusive,
        item_categories=categories.ids_of_items.gather(order),
        item_factors=specific_items[order, :-1],
        feature_factors=specific_features[:, :-1],
        deviations=deviations,
        type_ids=model.types.ids,
        member_types=member_types,
        member_categories=member_categories,
        member_factors=member_factors,
    )
    features = replace(model.features, intercepts=model.features.intercepts + corrections)
    return replace(model, items=items, features=features, categories=record)


def _specific_rows(summary: LogSummary, specific: CategoryFactors | None) -> tuple[Floats, Floats]:
    """Return the category-specific parameters of the items, and those of the features."""
    assert summary.categories is not None
    items = len(summary.item_ids)
    rank = specific.estimate.rank if specific else 0
    rows = np.zeros((summary.row_count - len(summary.type_ids), rank + 1))
    if specific is None:
        return rows[:items], rows[summary.option_count :]
    rows[specific.likelihood.v_rows] = specific.estimate.matrix[
        specific.likelihood.summary.v_rows, : rank + 1
    ]
    features = rows[summary.option_count :] / summary.feature_scales[:, None]
    origins = summary.category_means @ features + (rows[items] if summary.no_purchase else 0)
    origins[~specific.categories] = 0
    return rows[:items] - origins[summary.categories.of_items], features


def _members(summary: LogSummary, specific: CategoryFactors | None) -> tuple[pl.Series, pl.Series, Floats]:
    """Return the type, the category and the factors of each member whose factors matter."""
    assert summary.categories is not None
    if specific is None:
        return summary.type_ids.clear(), summary.categories.ids.clear(), np.zeros((0, 0))
    of_members = specific.likelihood.summary
    assert of_members.categories is not None
    members = specific.likelihood.members
    factors = specific.estimate.factors.astype(float)
    squares = np.square(factors[of_members.v_rows])
    items = len(of_members.item_ids)
    largest = np.zeros((len(summary.categories), specific.estimate.rank))
    np.maximum.at(largest, of_members.categories.of_items, squares[:items])
    reach = largest[members.categories] + squares[items:].sum(axis=0)
    squared_moves = (np.square(factors[of_members.type_rows]) * reach).sum(axis=1)
    kept = np.flatnonzero(squared_moves > TUNING.negligible_member_utility**2)
    types = summary.type_ids.gather(members.types[kept])
    return types, summary.categories.ids.gather(members.categories[kept]), factors[kept]


def _with_slopes(model: Model, likelihood: Likelihood) -> Model:
    """Add the items' own slopes. To the kernel, they act on centred and scaled values."""
    summary = likelihood.summary
    assert likelihood.slope_errors is not None
    columns = slice(summary.column_count)
    order = positions(model.items.ids, summary.item_ids)
    slopes = likelihood.fixed.slopes / summary.feature_scales[columns]
    errors = likelihood.slope_errors / summary.feature_scales[columns]
    items = _shifted(model.items, -(slopes * summary.centres[:, columns]).sum(axis=1)[order])
    details: Details = {"slopes": slopes[order], "slope_errors": errors[order]}
    return replace(model, items=replace(items, details=items.details | details))


def _with_incidence(
    model: Model, likelihood: Likelihood, fitted: _UserTerms, baseline: _UserTerms, arrange: _Arrangement
) -> Model:
    """Add the nested rule, and raise the items so that a plain logit agrees with it at the usual offers."""
    summary = likelihood.summary
    rates = likelihood.rates
    assert rates is not None
    shifts = rates.constants - (1 - rates.dissimilarities) * rates.usual_values
    model = replace(model, items=_shifted(model.items, shifts[model.categories.of_items]))
    if effects := model.item_attributes:
        model = replace(model, item_attributes=replace(effects, base=_shifted(effects.base, shifts.mean())))
    if rates.is_plain:
        return model

    # An anchor is the usual inclusive value, measured as the items are from the outside option.
    usual = rates.usual_values + shifts
    outside = summary.no_purchase_row
    specific = np.zeros((len(usual), model.categories.rank + 1))
    if own := fitted.estimate.specific:
        specific[own.categories] = own.estimate.matrix[
            own.likelihood.summary.no_purchase_row, : own.estimate.rank + 1
        ]
    anchors = Rows(
        ids=model.categories.ids,
        intercepts=usual - fitted.estimate.intercepts[outside] - specific[:, -1],
        factors=-arrange(fitted.estimate.factors[[outside] * len(usual)]),
        details={"pooled": usual - baseline.estimate.intercepts[outside]},
    )
    usual_stores = _usual_stores(summary)[positions(model.types.ids, summary.type_ids)]
    if rates.store_levels.any():
        levels = np.append(rates.store_levels.mean(axis=0), 0)[usual_stores]
        types = replace(model.types, intercepts=levels, details=model.types.details | {"store_level": levels})
        model = replace(model, types=types)
    incidence = Incidence(
        rates.dissimilarities,
        rates.errors,
        rates.own_errors,
        anchors,
        -specific[:, :-1],
        summary.store_ids,
        rates.store_levels,
        usual_stores,
        rates.times,
        rates.season_levels,
    )
    return replace(model, incidence=incidence)


def _with_segments(model: Model, summary: LogSummary, found: FoundSegments, arrange: _Arrangement) -> Model:
    """Add the segments, the largest first."""
    terms = found.terms
    order = np.argsort(-terms.log_shares[0], kind="stable")
    offsets, log_shares, levels = (values[:, order] for values in terms[:3])
    scales, _, outside_scales = terms.scales.T
    slopes = np.pad(log_shares[1:].T, ((0, 0), (0, model.rank + 1 - len(log_shares))))
    ids = pl.int_range(1, len(order) + 1, eager=True).cast(pl.String)
    segments = Segments(
        Rows(ids, log_shares[0], arrange(slopes)), levels, scales, outside_scales, found.facts["basis"]
    )
    details: Details = {"offsets": offsets[positions(model.items.ids, summary.item_ids)]}
    model = replace(
        model, segments=segments, items=replace(model.items, details=model.items.details | details)
    )
    if found.tastes is None or (effects := model.item_attributes) is None:
        return model
    tastes: Details = {"offsets": found.tastes[:, order]}
    average: Details = {"offsets": offsets.mean(axis=0, keepdims=True)}
    rows = replace(effects.rows, details=effects.rows.details | tastes)
    base = replace(effects.base, details=effects.base.details | average)
    return replace(model, item_attributes=replace(effects, rows=rows, base=base))


def with_stores(model: Model, summary: LogSummary) -> Model:
    """Add the log's stores, if there are several and they differ in their ranges or their levels."""
    if summary.store_visits is None or summary.store_offers is None:
        return model
    visits, offers = summary.store_visits.drop_nulls(), summary.store_offers
    if visits["store"].n_unique() < 2:
        return model
    timeline = summary.counts.timeline
    lately = (timeline.last - timeline.first) / 4 if summary.timed else np.inf
    stores = StoreRanges.of(
        visits.with_columns(type=summary.type_ids.gather(visits["type"])),
        offers.with_columns(
            item=summary.item_ids.gather(offers["item"]),
            category=summary.item_categories[offers["item"].to_numpy()],
        ),
        min(lately, _LATELY) if summary.timed and summary.dated else lately,
    )
    return replace(model, stores=stores) if model.incidence or len(stores.stock) else model


def _usual_stores(summary: LogSummary) -> Integers:
    """Return the store of each type that has most of its visits in one, and an unknown one for the rest."""
    stores = np.full(len(summary.type_ids), len(summary.store_ids))
    if summary.store_visits is not None:
        usual = summary.store_visits.filter(pl.col("weight") > _USUAL_SHARE * pl.sum("weight").over("type"))
        stores[usual["type"].to_numpy()] = positions(usual["store"], summary.store_ids)
    return stores


def _shifted(rows: Rows, shifts: Floats | float) -> Rows:
    """Add to the intercepts, and to those of the pooled model."""
    return replace(
        rows, intercepts=rows.intercepts + shifts, details=rows.details | {"pooled": rows.pooled + shifts}
    )


def _with_history(model: Model, summary: LogSummary, ledger: Ledger) -> Model:
    """Move the derived features from the model's own to a record of the history."""
    of_columns, derived = np.split(np.arange(len(model.features)), [summary.column_count])
    category_ids = model.categories.ids if model.by_category else None
    history = PurchaseHistory.of(
        model.features.take(derived),
        ledger,
        summary.type_ids,
        summary.item_ids,
        category_ids,
        summary.history,
    )
    history = history.with_types_at(model.types.find(summary.type_ids), len(model.types))
    history = history.with_items_at(model.items.find(summary.item_ids), len(model.items))
    return replace(model, features=model.features.take(of_columns), history=history)


def _with_trend(model: Model, summary: LogSummary) -> Model:
    """Record how the intercepts follow the items' usual feature values, if they clearly do.

    An unseen item has only that to go by. Dearer items are mostly better ones, so with the average intercept
    a new cheap item would look irresistible, and a new dear one hopeless.
    """
    if not summary.column_count:
        return model
    usual = item_values(model, "usual")
    within_items = (summary.variation_within_items * summary.feature_scales**2)[: summary.column_count]
    slopes: Details = {
        "trend": _trend_slopes(model, usual, within_items, model.items.intercepts),
        "pooled_trend": _trend_slopes(model, usual, within_items, model.items.pooled),
    }
    if not any(values.any() for values in slopes.values()):
        return model
    predicted: Details = {name: usual @ values for name, values in slopes.items()}
    return replace(
        model,
        items=replace(model.items, details=model.items.details | predicted),
        features=replace(model.features, details=model.features.details | slopes),
    )


def _trend_slopes(model: Model, usual: Floats, within_items: Floats, intercepts: Floats) -> Floats:
    """Regress the (items,) intercepts on one offer's values, within categories; 0 if an F test fails.

    An offer's value measures its item's usual one with an error, of the (features,) variance `within_items`.
    """
    both = np.column_stack([usual, intercepts])
    both -= model.categories.means(both, np.ones(len(both)))[model.categories.of_items]
    values, targets = both[:, :-1], both[:, -1]
    exact, _, used, _ = np.linalg.lstsq(values, targets)
    freedom = len(values) - len(model.categories) - used
    explained = np.square(values @ exact).sum()
    unexplained = np.square(targets - values @ exact).sum()
    is_clear = explained * freedom > TUNING.trend_f_statistic * unexplained * used
    if freedom < TUNING.trend_degrees_of_freedom or not is_clear:
        return np.zeros(len(exact))
    squares = values.T @ values + len(values) * np.diag(within_items)
    return np.asarray(np.linalg.lstsq(squares, values.T @ targets)[0])
