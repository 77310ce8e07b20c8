"""The posterior variance of each parameter of a plain model, from what its file records.

Types and items each have one more row than the model, as in `Vectors`. That of an unseen id has the prior.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mmnl_cli.arrays import Flags, Floats
from mmnl_cli.errors import UsageError
from mmnl_cli.model.features import item_values
from mmnl_cli.model.model import Model
from mmnl_cli.model.rows import Rows

_IMAGINED_ITEMS = 2  # with a variance of 1, so that a few items that are alike do not make the prior narrow
_BIAS = 0.15  # of a coefficient that has no standard error, as a share of it
# `unseen_variance` errs on the high side, since it counts a whole factor at the threshold of detection. This
# share of it gives intervals about their level in simulated shops, with few factors and with many weak ones.
UNSEEN_SHARE = 0.75


@dataclass(frozen=True)
class Variances:
    """The variances of independent normal errors. An item's are of its utility at its `usual` values."""

    type_factors: Floats  # (types + 1, rank)
    item_factors: Floats  # (items + 1, rank)
    item_intercepts: Floats  # (items + 1,)
    feature_factors: Floats  # (features, rank)
    feature_intercepts: Floats  # (features,)
    unseen: float  # in each type's utility for each item, of the factors that the log cannot show yet
    usual: Floats  # (items + 1, features) the values at which the log has shown each item

    @classmethod
    def of(cls, model: Model) -> Self:
        """The variances of a plain model or view, which must pass `require_posterior`."""
        item_factors = _factor_variances(model.items)
        spread = _spread(model.items.factors, item_factors, ~model.cold_items)
        usual = _usual_values(model)
        return cls(
            type_factors=_of_type_factors(model),
            item_factors=np.vstack([np.where(np.isnan(item_factors), spread, item_factors), spread]),
            item_intercepts=_of_item_intercepts(model),
            feature_factors=np.nan_to_num(_factor_variances(model.features)),
            feature_intercepts=_of_coefficients(model, usual[:-1]),
            unseen=UNSEEN_SHARE * model.info.get("statistics", {}).get("unseen_variance", 0.0),
            usual=usual,
        )

    def of_item_utilities(self, model: Model) -> Floats:
        """The (items + 1,) variance for the average type, apart from that of its own factors."""
        moments = mean_over_types(model, np.square(model.types.factors) + self.type_factors[:-1])
        return self.item_intercepts + self.item_factors @ moments + self.unseen


def mean_over_types(model: Model, values: Floats) -> Floats:
    """Average (types, k) values by the types' observations."""
    return np.asarray(np.average(values, 0, np.nan_to_num(model.types.detail("observations"), nan=1)))


def require_posterior(model: Model, flag: str) -> None:
    """Raise UsageError, which names the flag that asked, unless the model records how sure it is.

    A pooled model does, on its own assumption that all types are alike.
    """
    method = model.info.get("method")
    needs = f"{flag} needs to know how sure the model is"
    if method not in ("auto", "pooled") or "chosen" not in model.items.details:
        raise UsageError(
            f"{needs}, which a model of the method '{method}' does not record. Refit it with the default "
            "method, auto."
        )
    if method == "pooled" or (len(model.types) == 1 and not model.rank):
        return
    has_variances = "variance" in model.types.details or not model.rank
    if not has_variances or "unseen_variance" not in model.info.get("statistics", {}):
        raise UsageError(
            f"{needs}, which this one does not record: it is a checkpoint, or stems from an earlier version. "
            "Refit it, without --init."
        )


def _factor_variances(rows: Rows) -> Floats:
    """The (rows, rank) variances that are stored, or NaN."""
    stored = rows.details.get("variance", np.zeros(0))
    return stored if stored.shape == rows.factors.shape else np.full(rows.factors.shape, np.nan)


def _spread(means: Floats, variances: Floats, logged: Flags) -> Floats:
    """The (rank,) variance over the logged rows of their true factors: the law of total variance."""
    rows = logged if logged.any() else ~logged
    return np.asarray(means[rows].var(axis=0) + np.nan_to_num(variances[rows]).mean(axis=0))


def _of_type_factors(model: Model) -> Floats:
    """The prior of each factor is the standard normal, of which a cold type's attributes explain a part."""
    factors = model.types.factors
    stored = _factor_variances(model.types)
    own_share = model.info.get("state", {}).get("own_shares", {}).get("type", 1.0)
    # Category factors have no stored variance. Members share what their means leave of the prior's.
    is_member = factors != 0
    explained = np.square(factors).sum(axis=0) / is_member.sum(axis=0).clip(min=1)
    of_category_factors = np.where(is_member, (1 - explained).clip(min=0), 1)
    variances = np.where(stored == 0, of_category_factors, np.nan_to_num(stored, nan=own_share))
    return np.vstack([variances, np.ones(model.rank)])


def _of_item_intercepts(model: Model) -> Floats:
    """Laplace's approximation, from each item's counts and a prior that follows the items' spread."""
    logged = ~model.cold_items
    offered = np.nan_to_num(model.items.detail("offered"))
    chosen = np.nan_to_num(model.items.detail("chosen"))
    intercepts = model.items.intercepts[logged]
    of_unseen_item = _prior_variance(intercepts)
    prior = of_unseen_item
    if effects := model.item_attributes:
        explained = effects.rows_for(effects.table, model.items.ids.filter(logged)).intercepts
        prior = _prior_variance(intercepts - explained)

    # The curvature is that at the fitted share. The prior holds it above the logged one of an item that sold
    # badly, so that many offers without a sale count as evidence too.
    if_average = offered * chosen.sum() / max(offered.sum(), 1)
    shortfall = np.log((if_average + 1 / prior) / (chosen + 1 / prior))
    fitted = chosen + shortfall / prior
    information = fitted * (1 - fitted / offered.clip(min=1))
    return np.append(1 / (information.clip(min=0) + 1 / prior), of_unseen_item)


def _prior_variance(intercepts: Floats) -> float:
    squares = intercepts.var() * len(intercepts) if len(intercepts) else 0
    return float((squares + _IMAGINED_ITEMS) / (max(len(intercepts) - 1, 0) + _IMAGINED_ITEMS))


def _of_coefficients(model: Model, usual: Floats) -> Floats:
    """The squared standard errors, but no less than these items' own changes of value can support.

    That bound matters in a small category, whose coefficient deviates from the shop's.
    """
    coefficients = model.features.intercepts
    errors = model.features.detail("standard_error")
    of_population = np.square(np.where(np.isnan(errors), _BIAS * coefficients, errors))
    if "lowest" not in model.items.details:
        return of_population
    # No variable has more variance than this within its range (Bhatia and Davis, 2000).
    variation = (item_values(model, "highest") - usual) * (usual - item_values(model, "lowest"))
    information = np.nan_to_num(model.items.detail("chosen")) @ np.nan_to_num(variation).clip(min=0)
    prior = np.square(coefficients)
    return np.maximum(of_population, prior / (1 + prior * information))


def _usual_values(model: Model) -> Floats:
    """An item that no log has shown has the others' mean."""
    values = np.ma.masked_invalid(item_values(model, "usual" if "usual" in model.items.details else "latest"))
    mean = values.mean(axis=0).filled(0)
    return np.vstack([np.where(values.mask, mean, values.data), mean])
