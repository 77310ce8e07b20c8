"""Between an Estimate, which is in the kernel's terms, and a Model, which is in the user's.

The kernel sees standardised features and no purchase as one more option. A model has features in their own
units, and utilities measured from an *origin*: no purchase, or else the average item. The origin is kept in
the model's `state`, so that a warm start can undo the change.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mmnl_cli.fitting.census import Census
from mmnl_cli.fitting.factors import Estimate, assemble
from mmnl_cli.fitting.kernel import LOG_SUM, LOG_SUM_SQUARED
from mmnl_cli.fitting.shards import Sums
from mmnl_cli.model import Floats, Model, Rows


def to_model(
    census: Census,
    estimate: Estimate,
    pooled: Estimate,
    type_details: dict[str, Floats],
    feature_details: dict[str, Floats],
    info: dict[str, Any],
) -> Model:
    """The model, with rows in the order of their ids. The details are further columns for those rows."""
    items, features, origin = _natural(census, estimate)
    pooled_items, pooled_features, _ = _natural(census, pooled)
    u = estimate.factors[census.types].astype(float)
    strengths = np.square(u).sum(axis=0) * np.square(items[:, :-1]).sum(axis=0)
    order = np.argsort(-strengths, kind="stable")
    # A factor's sign is arbitrary; fix it, so that refits can be compared by eye.
    signs = np.where((items[:, order] ** 3).sum(axis=0) < 0, -1, 1)

    item_details = {
        "offered": census.offered,
        "chosen": census.chosen[: len(items)],
        "pooled": pooled_items[:, -1],
        "latest": census.latest,
    }
    feature_details = feature_details | {"pooled": pooled_features[:, -1]}
    if estimate.variances is not None:
        item_details["variance"] = estimate.variances[census.items][:, order]
        scales = census.feature_scales[:, None]
        feature_details["variance"] = estimate.variances[census.features][:, order] / scales**2
    names = pl.Series(census.feature_names, dtype=pl.String)
    type_details = type_details | {"observations": census.tally.types}
    state = estimate.state | {"origin": [*(origin[order] * signs).tolist(), float(origin[-1])]}
    return Model(
        types=_by_id(Rows(census.type_ids, np.zeros(len(u)), u[:, order] * signs, type_details)),
        items=_by_id(Rows(census.item_ids, items[:, -1], items[:, order] * signs, item_details)),
        features=Rows(names, features[:, -1], features[:, order] * signs, feature_details),
        info=info | {"no_purchase": census.no_purchase, "state": state},
    )


def _natural(census: Census, estimate: Estimate) -> tuple[Floats, Floats, Floats]:
    """The items' and features' rows as a model has them, and the origin: factors, then the intercept."""
    rows = np.column_stack([estimate.factors[census.others], estimate.intercepts[census.others]]).astype(
        float
    )
    options = len(census.chosen)
    items, features = rows[: len(census.item_ids)], rows[options:] / census.feature_scales[:, None]
    origin = rows[options - 1] + census.feature_means @ features if census.no_purchase else items.mean(axis=0)
    return items - origin, features, origin


def log_attraction(census: Census, estimate: Estimate, sums: Sums, *, by_type: bool) -> dict[str, Floats]:
    """The mean and spread of log Σ exp(utility) over logged assortments, in the model's terms.

    A model without no purchase needs them, to place no purchase where a given share of visits would take it.
    """
    _, features, origin = _natural(census, estimate)
    shift = census.feature_means @ features - origin
    groups = sums.segment_types if by_type else np.zeros_like(sums.segment_types)
    counts = census.tally.types if by_type else np.array([census.observations])
    mean, square = (
        np.bincount(groups, sums.segment_totals[:, c]) / counts for c in (LOG_SUM, LOG_SUM_SQUARED)
    )
    level = estimate.factors[: len(counts)] @ shift[:-1] + shift[-1]
    return {"log_attraction": mean + level, "log_attraction_sd": np.sqrt(np.maximum(square - mean**2, 0))}


def from_model(census: Census, model: Model) -> Estimate:
    """Line an earlier model up with a log by label. New types, items and features start at 0."""

    def aligned(rows: Rows, labels: pl.Series, values: Floats) -> Floats:
        return np.vstack([values, np.zeros(values.shape[1])])[rows.find(labels)]

    def whole(rows: Rows) -> Floats:
        return np.column_stack([rows.factors, rows.intercepts])

    state, rank = model.info.get("state", {}), model.rank
    origin = np.array(state["origin"]) if "origin" in state else -whole(model.items).mean(axis=0)
    names, scales = pl.Series(census.feature_names, dtype=pl.String), census.feature_scales[:, None]
    features = aligned(model.features, names, whole(model.features))
    rows = np.zeros((census.rows, rank + 1))
    rows[census.types, :rank] = aligned(model.types, census.type_ids, model.types.factors)
    rows[census.items] = aligned(model.items, census.item_ids, whole(model.items) + origin)
    rows[census.features] = features * scales
    if census.no_purchase and model.no_purchase:
        rows[census.items.stop] = origin - census.feature_means @ features
    estimate = Estimate(
        assemble(census, rows[:, :rank], rows[:, rank]),
        rank,
        statistics={k: x for k, x in model.info["statistics"].items() if k.startswith("validation_")},
        state=state,
    )
    if "variance" not in model.items.details:
        return estimate
    variances = np.zeros_like(estimate.matrix)
    variances[census.items, :rank] = aligned(model.items, census.item_ids, model.items.details["variance"])
    if len(model.features):
        variances[census.features, :rank] = (
            aligned(model.features, names, model.features.details["variance"]) * scales**2
        )
    return replace(estimate, variances=variances)


def with_types(model: Model, census: Census, estimate: Estimate, sums: Sums) -> Model:
    """The model with the log's types refitted or added, and everything else as it was."""
    fitted = Rows(census.type_ids, np.zeros(census.types.stop), estimate.factors[census.types].astype(float))
    details = {"observations": census.tally.types}
    if not model.no_purchase:
        origin = np.array(model.info["state"]["origin"])
        details |= log_attraction(census, estimate, sums, by_type=True)
        moved = _natural(census, estimate)[2] - origin  # this log's average item is not the model's
        details["log_attraction"] += fitted.factors @ moved[:-1] + moved[-1]
    kept = _take(model.types, np.flatnonzero(fitted.find(model.types.ids) == len(fitted)))
    types = Rows(
        pl.concat([kept.ids, fitted.ids]),
        np.append(kept.intercepts, fitted.intercepts),
        np.vstack([kept.factors, fitted.factors]),
        {
            name: np.append(kept.details.get(name, np.full(len(kept), np.nan)), x)
            for name, x in details.items()
        },
    )
    return replace(model, types=_by_id(types))


def _by_id(rows: Rows) -> Rows:
    """Sorted as numbers where all the ids are, and otherwise as text."""
    numbers = rows.ids.cast(pl.Int64, strict=False)
    keys = pl.DataFrame({"text": rows.ids} if numbers.has_nulls() else {"number": numbers, "text": rows.ids})
    return _take(rows, keys.select(pl.arg_sort_by(keys.columns)).to_series().to_numpy())


def _take(rows: Rows, order: NDArray[np.integer]) -> Rows:
    details = {name: values[order] for name, values in rows.details.items()}
    return Rows(rows.ids.gather(order), rows.intercepts[order], rows.factors[order], details)
