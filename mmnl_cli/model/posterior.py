"""How sure a plain model is: the posterior variances of its parameters, and draws from its posterior.

A draw is `Vectors` like the model's own, so the one formula and every optimiser apply to it. An error that
differs for each type and item takes a few more factors: standard normals for a type, and for an item its
standard deviation times a random unit vector.
"""

import math
import zlib
from dataclasses import dataclass
from functools import cache, cached_property
from statistics import NormalDist
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.compiled.hashing import mix
from mmnl_cli.compiled.jit import kernel
from mmnl_cli.errors import UsageError
from mmnl_cli.model.features import item_values, usual_values
from mmnl_cli.model.incidence import LEAST_DISSIMILARITY
from mmnl_cli.model.model import Model
from mmnl_cli.model.rows import FACTORS, INTERCEPT, POOLED, TYPE_INTERCEPT, Rows, Vectors, positions

_RANDOM_FACTORS = 8
_BEST_SELLERS = 16  # items that stand for the logged assortments
_WIDEST_INTERVAL = 0.99
_FEWEST_DRAWS = 200
_DRAWS_OUTSIDE = 20  # an interval, so that its ends are steady

_STREAMS = _TYPE_STREAM, _ITEM_STREAM, _DIRECTION_STREAM, _FEATURE_STREAM = range(4)
_QUANTILES = 4096  # of the standard normal distribution, among which a random number picks

_PSEUDO_ITEMS = 2  # with a variance of 1, so that a few items that are alike do not make the prior narrow
_BIAS = 0.15  # of a coefficient that has no standard error, as a share of it
# `unseen_variance` errs on the high side, since it counts a whole factor at the threshold of detection. This
# share of it gives intervals about their level in simulated shops, with few factors and with many weak ones.
UNSEEN_SHARE = 0.75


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


@dataclass(frozen=True)
class _Variances:
    """The variances of independent normal errors. An item's are of its utility at its `usual` values.

    Types and items each have one more row than the model, as in `Vectors`, with the prior of an unseen id.
    """

    type_factors: Floats  # (types + 1, rank)
    item_factors: Floats  # (items + 1, rank)
    item_intercepts: Floats  # (items + 1,)
    item_slopes: Floats  # (items + 1, features)
    feature_factors: Floats  # (features, rank)
    feature_intercepts: Floats  # (features,)
    unseen: float  # in each type's utility for each item, of the factors that the log cannot show yet
    usual: Floats  # (items + 1, features) the values at which the log has shown each item

    @classmethod
    def of(cls, model: Model) -> Self:
        """Work out the variances of a plain model, which must pass `require_posterior`."""
        item_factors = _stored_variances(model.items)
        spread = _population_variance(model.items.factors, item_factors, ~model.cold_items)
        usual = usual_values(model)
        return cls(
            type_factors=_type_factor_variances(model),
            item_factors=np.vstack([np.where(np.isnan(item_factors), spread, item_factors), spread]),
            item_intercepts=_intercept_variances(model),
            item_slopes=_slope_variances(model),
            feature_factors=np.nan_to_num(_stored_variances(model.features)),
            feature_intercepts=_coefficient_variances(model, usual[:-1]),
            unseen=UNSEEN_SHARE * model.info.get("statistics", {}).get("unseen_variance", 0.0),
            usual=usual,
        )

    def of_item_utilities(self, model: Model) -> Floats:
        """Return the (items + 1,) variance of the average type's utilities, given its own factors."""
        moments = _mean_over_types(model, np.square(model.types.factors) + self.type_factors[:-1])
        return self.item_intercepts + self.item_factors @ moments + self.unseen


class Posterior:
    """The source of a model's draws.

    The same number always gives the same draw, and a type's part of it does not depend on the others.
    Views of one model's categories agree on the errors of the types and features that they share.
    """

    def __init__(self, model: Model, items: pl.Series | None = None) -> None:
        """Take a plain model that passes `require_posterior`.

        Each of `items` that it has not seen gets a row of its own in a draw, after the average item's.
        """
        self._model = model
        self._variances = _Variances.of(model)
        self._means = model.vectors()
        known = model.items.ids
        unseen = known.clear() if items is None else items.filter(~model.items.knows(items))
        self._item_keys = np.concatenate([keys_of(known), [-1], keys_of(unseen)])
        self._item_rows = np.arange(len(self._item_keys)).clip(max=len(known))
        self._feature_keys = keys_of(model.features.ids)
        self._unseen_items = unseen
        if self._means.bonuses is not None:  # nobody has bought an unseen item
            self._means.bonuses.resize(len(self._means.types), len(self._item_keys))

    def find_items(self, ids: pl.Series) -> Integers:
        """Return the row that each item has in a draw."""
        rows = self._model.items.find(ids)
        own_row = ids.is_in(self._unseen_items.implode()).to_numpy()
        rows[own_row] += 1 + positions(ids.filter(own_row), self._unseen_items)
        return rows

    def draw(self, number: int, types: Integers | None = None, keys: Integers | None = None) -> Vectors:
        """Draw all the parameters. All types share the errors of items and coefficients.

        Args:
            number: Which draw.
            types: The rows of `Model.vectors().types` that it is to have, in order. By default, all.
            keys: What tells their errors apart, by default their rows. So unseen types share theirs.
        """
        variances = self._variances
        rows = self._item_rows
        of_items = variances.item_intercepts[rows], variances.item_factors[rows]
        of_features = variances.feature_intercepts, variances.feature_factors
        item_errors = self._errors(self._item_keys, number, _ITEM_STREAM, *of_items)
        feature_errors = self._errors(self._feature_keys, number, _FEATURE_STREAM, *of_features)
        # The log shows an item's utility at its usual values, whatever the coefficients are.
        items = self._item_means + item_errors - variances.usual[rows] @ feature_errors
        features = self._means.features + feature_errors
        draw = self._with_types(number, types, keys, items, features, np.full(len(rows), variances.unseen))
        if draw.slopes is None:
            return draw

        slope_errors = _standard_normals(~self._item_keys, number, _ITEM_STREAM, len(features))
        slope_errors *= np.sqrt(variances.item_slopes[rows])
        draw.items[:, [INTERCEPT, POOLED]] -= (slope_errors * variances.usual[rows]).sum(axis=1)[:, None]
        return draw._replace(slopes=draw.slopes + slope_errors)

    def separate_draws(
        self, number: int, types: Integers | None = None, keys: Integers | None = None
    ) -> Vectors:
        """Do as `draw`, but with errors of the items for each type alone, for Thompson sampling.

        Those errors have the variance that they have for the average type. Once the model has factors, the
        unseen ones are left out: a few visits could not show them, so trying for their sake would not pay.
        """
        variances = self._variances.of_item_utilities(self._model)[self._item_rows]
        if self._model.rank:
            variances -= self._variances.unseen
        return self._with_types(number, types, keys, self._item_means, self._means.features, variances)

    def dissimilarity(self, number: int, mean: float, error: float) -> float:
        """Draw λ. All categories err the same way, as they do where they share a prior."""
        [[normal]] = _standard_normals(np.array([-1]), number, _FEATURE_STREAM, 1)
        return float(np.clip(mean + error * normal, LEAST_DISSIMILARITY, 1))

    def attraction_errors(self, draw: Vectors, types: Integers) -> Floats:
        """Return how much more the log's offers attract each of a draw's types than they do in the model."""
        return np.asarray(self._log_attraction(draw) - self._logged_attraction[types])

    def _with_types(
        self,
        number: int,
        types: Integers | None,
        keys: Integers | None,
        items: Floats,
        features: Floats,
        pair_variances: Floats,
    ) -> Vectors:
        """Complete a draw with the types' factors, and with random ones of these (items,) variances."""
        rank = self._model.rank
        rows = np.arange(len(self._means.types)) if types is None else types
        keys = rows if keys is None else keys
        normals = _standard_normals(keys, number, _TYPE_STREAM, rank + _RANDOM_FACTORS)
        drawn = with_factors(self._means.types[rows], normals[:, rank:])
        drawn[:, 2 : 2 + rank] += normals[:, :rank] * self._type_deviations[rows]

        directions = _standard_normals(self._item_keys, number, _DIRECTION_STREAM, _RANDOM_FACTORS)
        directions *= np.sqrt(pair_variances / np.square(directions).sum(axis=1))[:, None]
        items = with_factors(items, directions)
        zeros = np.zeros((len(features), _RANDOM_FACTORS))
        features = with_factors(features, zeros)

        bonuses = self._means.bonuses
        if bonuses is not None and types is not None:
            bonuses = bonuses[types]
        if trend := self._means.trend:
            trend = trend._replace(features=with_factors(trend.features, zeros))
        slopes = None if self._means.slopes is None else self._means.slopes[self._item_rows]
        draw = Vectors(drawn, items, features, bonuses, trend, slopes)
        if not self._model.no_purchase:
            # The no-purchase rate is given, so no draw may change how much the log's offers attract a type.
            drawn[:, TYPE_INTERCEPT] -= self.attraction_errors(draw, rows)
        return draw

    def _errors(
        self, keys: Integers, number: int, stream: int, intercepts: Floats, factors: Floats
    ) -> Floats:
        """Draw errors with these variances of the `intercepts` and `factors`, laid out as items' vectors."""
        normals = _standard_normals(keys, number, stream, self._model.rank + 1)
        errors = np.zeros((len(normals), self._model.rank + 3))
        errors[:, INTERCEPT] = errors[:, POOLED] = normals[:, 0] * np.sqrt(intercepts)
        errors[:, FACTORS] = normals[:, 1:] * np.sqrt(factors)
        return errors

    def _log_attraction(self, vectors: Vectors) -> Floats:
        """Return each type's inclusive value of the best sellers, weighted by how often each was offered.

        Every draw needs it for every type, and `inclusive_values` takes four times as long on this shape.
        """
        rows = self._best_sellers
        utilities = vectors.offers(rows, self._variances.usual[rows]) @ vectors.types.T
        peak = utilities.max(axis=0)  # taken off before exp, so that nothing overflows
        offered = np.nan_to_num(self._model.items.detail("offered")[rows]) + 1e-9
        utilities -= peak
        return np.asarray(peak + np.log(offered @ np.exp(utilities, out=utilities)))

    @cached_property
    def _logged_attraction(self) -> Floats:
        return self._log_attraction(self._means)

    @cached_property
    def _best_sellers(self) -> Integers:
        return np.argsort(-self._model.items.detail("chosen"), kind="stable")[:_BEST_SELLERS]

    @cached_property
    def _type_deviations(self) -> Floats:
        return np.sqrt(self._variances.type_factors)

    @cached_property
    def _item_means(self) -> Floats:
        """The items' vectors, on which draws are centred."""
        means = self._means.items.copy()
        means[:, [INTERCEPT, POOLED]] -= _jensen_gaps(self._model, self._variances)[:, None]
        return means[self._item_rows]


def draws_for(level: float) -> int:
    """Return how many draws an interval takes. Raises UsageError if that is no level for `--interval`."""
    if not 0 < level <= _WIDEST_INTERVAL:
        raise UsageError(
            f"--interval is {level:g}, and must be above 0 and at most {_WIDEST_INTERVAL}. For 90%, give 0.9."
        )
    return max(math.ceil(round(_DRAWS_OUTSIDE / (1 - level), 6)), _FEWEST_DRAWS)


def interval_of(values: Floats, level: float) -> tuple[Floats, Floats]:
    """Return the ends of the central interval of (draws, ...) values.

    With Weibull's plotting positions, a further draw falls between them with just that probability.
    """
    low, high = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")
    return low, high


def interval_of_total(values: Floats, forecast: Floats | float, level: float) -> tuple[Floats, Floats]:
    """Do as `interval_of`, for a total over types of which the model itself gives this forecast.

    The types' own errors average out of a total, but they move the mean of its draws away from the forecast,
    by as much as their variances say. Those are approximate, so the interval holds for either centre.
    """
    low, high = interval_of(values, level)
    shift = forecast - values.mean(axis=0)
    return low + np.minimum(shift, 0), high + np.maximum(shift, 0)


def with_factors(vectors: Floats, factors: Floats) -> Floats:
    """Give vectors further factors, and keep the pooled column last."""
    return np.hstack([vectors[:, :POOLED], factors, vectors[:, POOLED:]])


# Variances


def _mean_over_types(model: Model, values: Floats) -> Floats:
    """Average (types, k) values by the types' observations."""
    return np.asarray(np.average(values, 0, model.types.detail("observations", missing=1)))


def _stored_variances(rows: Rows) -> Floats:
    """Return the (rows, rank) variances that are stored, or NaN."""
    stored = rows.details.get("variance", np.zeros(0))
    return stored if stored.shape == rows.factors.shape else np.full(rows.factors.shape, np.nan)


def _population_variance(means: Floats, variances: Floats, logged: Flags) -> Floats:
    """Return the (rank,) variance over the logged rows of their true factors: the law of total variance."""
    rows = logged if logged.any() else ~logged
    return np.asarray(means[rows].var(axis=0) + np.nan_to_num(variances[rows]).mean(axis=0))


def _type_factor_variances(model: Model) -> Floats:
    """Return the types' variances. The prior is standard normal, of which attributes may explain a part."""
    factors = model.types.factors
    stored = _stored_variances(model.types)
    residual_share = model.info.get("state", {}).get("own_shares", {}).get("type", 1.0)
    # Category factors have no stored variance. Members share what their means leave of the prior's.
    is_member = factors != 0
    explained = np.square(factors).sum(axis=0) / is_member.sum(axis=0).clip(min=1)
    of_category_factors = np.where(is_member, (1 - explained).clip(min=0), 1)
    variances = np.where(stored == 0, of_category_factors, np.nan_to_num(stored, nan=residual_share))
    return np.vstack([variances, np.ones(model.rank)])


def _intercept_variances(model: Model) -> Floats:
    """Return the intercepts' variances by Laplace's approximation, with a prior from the items' spread."""
    logged = ~model.cold_items
    offered = model.items.detail("offered", missing=0)
    chosen = model.items.detail("chosen", missing=0)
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
    period_variance = model.info.get("statistics", {}).get("level_variance", 0.0)  # good and bad weeks
    return np.append(1 / (information.clip(min=0) + 1 / prior) + period_variance, of_unseen_item)


def _slope_variances(model: Model) -> Floats:
    """Return the variances of the items' own slopes. One that no log has shown has the largest of them."""
    variances = np.square(
        model.items.details.get("slope_errors", np.zeros((len(model.items), len(model.features))))
    )
    largest = np.nan_to_num(variances).max(axis=0, initial=0)
    return np.vstack([np.where(np.isnan(variances), largest, variances), largest])


def _prior_variance(intercepts: Floats) -> float:
    squares = intercepts.var() * len(intercepts) if len(intercepts) else 0
    return float((squares + _PSEUDO_ITEMS) / (max(len(intercepts) - 1, 0) + _PSEUDO_ITEMS))


def _coefficient_variances(model: Model, usual: Floats) -> Floats:
    """Return the squared standard errors, but no less than these items' own changes of value can support.

    That bound matters in a small category, whose coefficient deviates from the shop's.
    """
    coefficients = model.features.intercepts
    errors = model.features.detail("standard_error")
    of_population = np.square(np.where(np.isnan(errors), _BIAS * coefficients, errors))
    if "lowest" not in model.items.details:
        return of_population
    # No variable has more variance than this within its range (Bhatia and Davis, 2000).
    variation = (item_values(model, "highest") - usual) * (usual - item_values(model, "lowest"))
    information = model.items.detail("chosen", missing=0) @ np.nan_to_num(variation).clip(min=0)
    prior = np.square(coefficients)
    return np.maximum(of_population, prior / (1 + prior * information))


def _jensen_gaps(model: Model, variances: _Variances) -> Floats:
    """Return the (items + 1,) utility that posterior variance is worth to each item's share.

    Turning out well gains an item more share than turning out badly loses it. The model's own utilities give
    the logged shares, so they include that gain, and draws must be centred so much lower. An unseen item has
    the mean of the others' gains.
    """
    chosen = model.items.detail("chosen", missing=0)
    offered = model.items.detail("offered", missing=0)
    overall = (chosen.sum() + 0.5) / (offered.sum() + 1)
    shares = (chosen + overall) / (offered + 1)

    # Only how an item differs from what is chosen in its place counts, and no purchase has factors of 0.
    factors = model.items.factors + variances.usual[:-1] @ model.features.factors
    choices = max(np.nansum(model.types.detail("observations")), chosen.sum(), 1)
    squares = np.square(factors - chosen @ factors / choices)
    known = squares @ _mean_over_types(model, np.square(model.types.factors))
    unknown = squares @ _mean_over_types(model, variances.type_factors[:-1])
    unknown += variances.of_item_utilities(model)[:-1]

    # The first approximation overshoots where the variance is large, and the second for a rare item.
    to_second_order = (1 - 2 * shares) * unknown / 2
    by_probit = np.log(1 / shares - 1) * (_flattening(known + unknown) - _flattening(known))
    gains = np.where(np.abs(to_second_order) < np.abs(by_probit), to_second_order, by_probit)
    return np.append(gains, np.average(gains, weights=offered + 1e-9))


def _flattening(variance: Floats) -> Floats:
    """By how much normal noise in a utility divides the log odds of its mean share (MacKay, 1992)."""
    return np.sqrt(1 + np.pi * variance / 8)


# Random numbers that depend on a row's key, and not on which other rows are asked for, or when


def keys_of(ids: pl.Series) -> Integers:
    """Return a number for each id that is the same in every version and on every machine."""
    return np.array([zlib.crc32(one.encode()) for one in ids], np.int64)


def _standard_normals(keys: Integers, number: int, stream: int, width: int) -> Floats:
    """Return (keys, width) standard normals. Those of different keys, draws or streams are independent."""
    normals = np.empty((len(keys), width))
    _look_up(_quantiles(), keys, np.uint64((number * len(_STREAMS) + stream) % 2**64), normals)
    return normals


@cache
def _quantiles() -> Floats:
    return np.array([NormalDist().inv_cdf((step + 0.5) / _QUANTILES) for step in range(_QUANTILES)])


@kernel
def _look_up(quantiles: Floats, keys: Integers, stream: np.uint64, out: Floats) -> None:
    for row in range(len(keys)):
        state = mix(mix(stream) + np.uint64(keys[row]))
        for column in range(out.shape[1]):
            out[row, column] = quantiles[mix(state + np.uint64(column)) % np.uint64(_QUANTILES)]
