"""Between a fit's regressions on attributes and a model's record of them. `to_model` has the other rows."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.fitting.estimators.attributes.cold_start import new_item_lift, own_variances
from mmnl_cli.fitting.estimators.attributes.regression import Regression, of_items, of_types
from mmnl_cli.fitting.estimators.factors import Estimate
from mmnl_cli.fitting.likelihood.summary import LogSummary
from mmnl_cli.model import Model
from mmnl_cli.model.attribute_effects import AttributeEffects
from mmnl_cli.model.rows import Details, Rows

_BASE = pl.Series(["base"])


class Arrangement(NamedTuple):
    """How a model orders and signs an estimate's factors."""

    order: Integers  # (rank,)
    signs: Integers  # (rank,)

    def of(self, rows: Floats) -> Floats:
        """The model's columns, from rows that start with the estimate's factors."""
        return rows[..., self.order].astype(float) * self.signs


def item_effects(
    summary: LogSummary,
    estimate: Estimate,
    origin: Floats,
    pooled: Estimate,
    pooled_origin: Floats,
    arrangement: Arrangement,
) -> AttributeEffects | None:
    """The effects of the items' attributes, if they have any. Each origin is (its fit's rank + 1,)."""
    regression = of_items(estimate.regressions)
    baseline = of_items(pooled.regressions)
    if regression is None or baseline is None:
        return None
    details: Details = {"pooled": baseline.effects[:, 0].astype(float)}
    base_details: Details = {"pooled": new_item_lift(summary, pooled, baseline) - pooled_origin}
    if estimate.variances is not None:
        details["variance"] = regression.variances[:, arrangement.order].astype(float)
        base_details["variance"] = own_variances(summary, estimate, regression)[None, arrangement.order]
    intercepts = regression.effects[:, estimate.rank].astype(float)
    rows = Rows(regression.encoding.ids, intercepts, arrangement.of(regression.effects), details)
    base_intercept = new_item_lift(summary, estimate, regression) - origin[-1:]
    base = Rows(_BASE, base_intercept, -arrangement.of(origin[None]), base_details)
    return AttributeEffects(regression.table, regression.encoding, rows, base)


def type_effects(estimate: Estimate, arrangement: Arrangement) -> AttributeEffects | None:
    """The effects of the types' attributes, if they have any."""
    regression = of_types(estimate.regressions)
    if regression is None:
        return None
    factors = np.zeros(estimate.rank) if estimate.new_type is None else estimate.new_type
    rows = Rows(
        regression.encoding.ids, np.zeros(len(regression.encoding)), arrangement.of(regression.effects)
    )
    base = Rows(_BASE, np.zeros(1), arrangement.of(factors[None]))
    return AttributeEffects(regression.table, regression.encoding, rows, base)


def from_model(regression: Regression, model: Model) -> Regression:
    """The regression with an earlier model's effects, lined up by their terms. New ones start at 0."""
    earlier = model.item_attributes if regression.is_of_items else model.type_attributes
    parameters = np.zeros((len(regression.encoding), model.rank + 1))
    if earlier:
        parameters = earlier.rows.parameters_of(regression.encoding.ids)
    if own_share := model.info.get("state", {}).get("own_shares", {}).get(regression.table.kind):
        shares = regression.shares * (1 - own_share) / (1 - regression.own_share)
        regression = replace(regression, own_share=own_share, shares=shares)
    factors = parameters[:, :-1]
    return regression.with_columns(factors, np.zeros_like(factors), parameters[:, -1])
