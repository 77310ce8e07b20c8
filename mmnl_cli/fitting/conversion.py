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

from mmnl_cli.arrays import Floats
from mmnl_cli.fitting.estimators.factors import Estimate, assemble
from mmnl_cli.fitting.likelihood.attraction import logged_attraction
from mmnl_cli.fitting.likelihood.passes import Likelihood
from mmnl_cli.fitting.likelihood.summary import Census
from mmnl_cli.fitting.warm_start import validated_on
from mmnl_cli.model import Model, Rows
from mmnl_cli.model.logged import LoggedOffers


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
    if census.timed:
        times = {"first_offered": census.tally.items.first_offered, "last_sold": census.tally.items.last_sold}
        item_details |= {name: np.where(np.isfinite(time), time, np.nan) for name, time in times.items()}
    feature_details = feature_details | {"pooled": pooled_features[:, -1]}
    if estimate.variances is not None:
        item_details["variance"] = estimate.variances[census.items][:, order]
        scales = census.feature_scales[:, None]
        feature_details["variance"] = estimate.variances[census.features][:, order] / scales**2
    names = pl.Series(census.feature_names, dtype=pl.String)
    type_details = type_details | {"observations": census.tally.types.observations}
    state = (
        info["state"] | estimate.state | {"origin": [*(origin[order] * signs).tolist(), float(origin[-1])]}
    )
    return Model(
        types=_by_id(Rows(census.type_ids, np.zeros(len(u)), u[:, order] * signs, type_details)),
        items=_by_id(Rows(census.item_ids, items[:, -1], items[:, order] * signs, item_details)),
        features=Rows(names, features[:, -1], features[:, order] * signs, feature_details),
        info=info | {"no_purchase": census.no_purchase, "state": state},
        logged=_logged(census),
    )


def _logged(census: Census) -> LoggedOffers | None:
    return census.tally.sample.offers(census.type_ids, census.item_ids, census.tally.scale)


def _natural(census: Census, estimate: Estimate) -> tuple[Floats, Floats, Floats]:
    """The items' and features' rows as a model has them, and the origin: factors, then the intercept."""
    rows = np.column_stack([estimate.factors[census.others], estimate.intercepts[census.others]]).astype(
        float
    )
    options = len(census.chosen)
    items, features = rows[: len(census.item_ids)], rows[options:] / census.feature_scales[:, None]
    origin = rows[options - 1] + census.feature_means @ features if census.no_purchase else items.mean(axis=0)
    return items - origin, features, origin


def log_attraction(
    likelihood: Likelihood, estimate: Estimate, *, by_type: bool, origin: Floats | None = None
) -> dict[str, Floats]:
    """The model's columns on log Σ exp(utility) over logged assortments, for each type or for all together.

    Utilities are measured from `origin`, which defaults to the estimate's own.
    """
    census = likelihood.census
    _, features, own_origin = _natural(census, estimate)
    shift = census.feature_means @ features - (own_origin if origin is None else origin)
    tastes = estimate.factors[census.types if by_type else slice(1)]
    return logged_attraction(likelihood, estimate.matrix, by_type=by_type).columns(
        tastes @ shift[:-1] + shift[-1]
    )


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
    state = state | {"validated_on": validated_on(model)}
    estimate = Estimate(assemble(census, rows[:, :rank], rows[:, rank]), rank, state=state)
    if "variance" not in model.items.details:
        return estimate
    variances = np.zeros_like(estimate.matrix)
    variances[census.items, :rank] = aligned(model.items, census.item_ids, model.items.details["variance"])
    if len(model.features):
        variances[census.features, :rank] = (
            aligned(model.features, names, model.features.details["variance"]) * scales**2
        )
    return replace(estimate, variances=variances)


def with_types(model: Model, likelihood: Likelihood, start: Estimate, estimate: Estimate) -> Model:
    """The model with the log's types refitted or added, and everything else as it was.

    `start` is the model as `from_model` gave it, and `estimate` has the new types.
    """
    census = likelihood.census
    origin = np.array(model.info["state"]["origin"])
    intercepts = np.zeros(census.types.stop)
    details = {"observations": census.tally.types.observations}
    if not model.no_purchase:
        details |= log_attraction(likelihood, estimate, by_type=True, origin=origin)
    elif not census.no_purchase:
        # Purchases alone say which items a type prefers, and not how often it buys. So that stays as it was.
        before, after = (
            log_attraction(likelihood, each, by_type=True, origin=origin)["log_harmonic_attraction"]
            for each in (start, estimate)
        )
        rows = model.types.find(census.type_ids)
        known = rows < len(model.types)
        intercepts[known] = model.types.intercepts[rows[known]] + (before - after)[known]
    fitted = Rows(census.type_ids, intercepts, estimate.factors[census.types].astype(float))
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
    return replace(model, types=_by_id(types), logged=_logged_after_refit(model, census))


def _logged_after_refit(model: Model, census: Census) -> LoggedOffers | None:
    """The old assortments of the types that were kept, and the new log's."""
    new = _logged(census)
    if model.logged is None or new is None or model.no_purchase != census.no_purchase:
        return model.logged
    return model.logged.filter(~model.logged.types.is_in(census.type_ids.implode()).to_numpy()).followed_by(
        new
    )


def _by_id(rows: Rows) -> Rows:
    """Sorted as numbers where all the ids are, and otherwise as text."""
    numbers = rows.ids.cast(pl.Int64, strict=False)
    keys = pl.DataFrame({"text": rows.ids} if numbers.has_nulls() else {"number": numbers, "text": rows.ids})
    return _take(rows, keys.select(pl.arg_sort_by(keys.columns)).to_series().to_numpy())


def _take(rows: Rows, order: NDArray[np.integer]) -> Rows:
    details = {name: values[order] for name, values in rows.details.items()}
    return Rows(rows.ids.gather(order), rows.intercepts[order], rows.factors[order], details)
