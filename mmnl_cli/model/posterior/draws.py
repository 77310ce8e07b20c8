"""Draws from a plain model's posterior.

A draw is `Vectors` like the model's own, so the one formula and every optimiser apply to it. An error that
differs for each type and item takes a few more factors: standard normals for a type, and for an item its
standard deviation times a random unit vector.
"""

import math
from functools import cached_property

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.errors import UsageError
from mmnl_cli.model.model import Model, Vectors
from mmnl_cli.model.posterior.lifts import lifts
from mmnl_cli.model.posterior.normals import keys_of, standard_normals
from mmnl_cli.model.posterior.variances import Variances
from mmnl_cli.model.rows import positions

_RANDOM_FACTORS = 8
_BEST_SELLERS = 16  # items that stand for the logged assortments
_WIDEST_INTERVAL = 0.99
_FEWEST_DRAWS = 200
_DRAWS_OUTSIDE = 20  # an interval, so that its ends are steady

# The columns of `Vectors`, which the random factors follow.
_LEVEL = 0
_INTERCEPT = 1
_FACTORS = slice(2, -1)
_POOLED = -1

_STREAMS = _OF_TYPES, _OF_ITEMS, _OF_DIRECTIONS, _OF_FEATURES = range(4)


class Posterior:
    """The source of a model's draws.

    The same number always gives the same draw, and a type's part of it does not depend on the others.
    Views of one model's categories agree on the errors of the types and features that they share.
    """

    def __init__(self, model: Model, items: pl.Series | None = None) -> None:
        """Take a plain model or view that passes `require_posterior`.

        Each of `items` that it has not seen gets a row of its own in a draw, after the average item's.
        """
        self._model = model
        self._variances = Variances.of(model)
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
        """The row that each has in a draw."""
        rows = self._model.items.find(ids)
        own_row = ids.is_in(self._unseen_items.implode()).to_numpy()
        rows[own_row] += 1 + positions(ids.filter(own_row), self._unseen_items)
        return rows

    def draw(self, number: int, types: Integers | None = None, keys: Integers | None = None) -> Vectors:
        """One world that the log allows. All types share its errors of items and coefficients.

        Args:
            number: Which draw.
            types: The rows of `Model.vectors().types` that it is to have, in order. By default, all.
            keys: What tells their errors apart, by default their rows. So unseen types share theirs.
        """
        variances = self._variances
        rows = self._item_rows
        of_items = self._errors(
            standard_normals(self._item_keys, _stream(number, _OF_ITEMS), self._model.rank + 1),
            variances.item_intercepts[rows],
            variances.item_factors[rows],
        )
        of_features = self._errors(
            standard_normals(self._feature_keys, _stream(number, _OF_FEATURES), self._model.rank + 1),
            variances.feature_intercepts,
            variances.feature_factors,
        )
        # The log shows an item's utility at its usual values, whatever the coefficients are.
        items = self._item_means + of_items - variances.usual[rows] @ of_features
        features = self._means.features + of_features
        return self._with_types(number, types, keys, items, features, np.full(len(rows), variances.unseen))

    def separate_draws(
        self, number: int, types: Integers | None = None, keys: Integers | None = None
    ) -> Vectors:
        """Like `draw`, but each type has errors of the items to itself, so that types try different items.

        Those errors have the variance that they have for the average type. Once the model has factors, the
        unseen ones are left out: a few visits could not show them, so trying for their sake would not pay.
        """
        of_items = self._variances.of_item_utilities(self._model)
        if self._model.rank:
            of_items = of_items - self._variances.unseen
        return self._with_types(
            number, types, keys, self._item_means, self._means.features, of_items[self._item_rows]
        )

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
        normals = standard_normals(
            rows if keys is None else keys, _stream(number, _OF_TYPES), rank + _RANDOM_FACTORS
        )
        drawn = np.hstack([self._means.types[rows], normals[:, rank:]])
        drawn[:, 2 : 2 + rank] += normals[:, :rank] * self._type_deviations[rows]

        directions = standard_normals(self._item_keys, _stream(number, _OF_DIRECTIONS), _RANDOM_FACTORS)
        directions *= np.sqrt(pair_variances / np.square(directions).sum(axis=1))[:, None]
        items = np.hstack([items, directions])
        features = np.hstack([features, np.zeros((len(features), _RANDOM_FACTORS))])
        if not self._model.no_purchase:
            # The no-purchase rate is given, so no draw may change how much the log's offers attract a type.
            drawn[:, _LEVEL] += self._logged_attraction[rows] - self._log_attraction(drawn, items, features)

        bonuses = self._means.bonuses
        if bonuses is not None and types is not None:
            bonuses = bonuses[types]
        if trend := self._means.trend:
            trend = trend._replace(features=np.pad(trend.features, ((0, 0), (0, _RANDOM_FACTORS))))
        return Vectors(drawn, items, features, bonuses, trend)

    def _errors(self, normals: Floats, of_intercepts: Floats, of_factors: Floats) -> Floats:
        """Scale (rows, rank + 1) normals to these variances, and lay them out as vectors of items are."""
        errors = np.zeros((len(normals), self._model.rank + 3))
        errors[:, _INTERCEPT] = errors[:, _POOLED] = normals[:, 0] * np.sqrt(of_intercepts)
        errors[:, _FACTORS] = normals[:, 1:] * np.sqrt(of_factors)
        return errors

    def _log_attraction(self, types: Floats, items: Floats, features: Floats) -> Floats:
        """Each type's log Σ exp(utility) over the best sellers, as often as the log offered each."""
        rows = self._best_sellers
        utilities = (items[rows] + self._variances.usual[rows] @ features) @ types.T
        peak = utilities.max(axis=0)  # taken off before exp, so that nothing overflows
        offered = np.nan_to_num(self._model.items.detail("offered")[rows]) + 1e-9
        utilities -= peak
        return np.asarray(peak + np.log(offered @ np.exp(utilities, out=utilities)))

    @cached_property
    def _logged_attraction(self) -> Floats:
        return self._log_attraction(self._means.types, self._means.items, self._means.features)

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
        means[:, [_INTERCEPT, _POOLED]] -= lifts(self._model, self._variances)[:, None]
        return means[self._item_rows]


def draws_for(level: float) -> int:
    """How many draws an interval takes. Raises UsageError if that is no level for `--interval`."""
    if not 0 < level <= _WIDEST_INTERVAL:
        raise UsageError(
            f"--interval is {level:g}, and must be above 0 and at most {_WIDEST_INTERVAL}. For 90%, give 0.9."
        )
    return max(math.ceil(round(_DRAWS_OUTSIDE / (1 - level), 6)), _FEWEST_DRAWS)


def interval_of(values: Floats, level: float) -> tuple[Floats, Floats]:
    """The ends of the central interval of (draws, ...) values.

    With Weibull's plotting positions, a further draw falls between them with just that probability.
    """
    low, high = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")
    return low, high


def interval_of_total(values: Floats, forecast: Floats | float, level: float) -> tuple[Floats, Floats]:
    """Like `interval_of`, for a total over types of which the model itself gives this forecast.

    The types' own errors average out of a total, but they move the mean of its draws away from the forecast,
    by as much as their variances say. Those are approximate, so the interval holds for either centre.
    """
    low, high = interval_of(values, level)
    shift = forecast - values.mean(axis=0)
    return low + np.minimum(shift, 0), high + np.maximum(shift, 0)


def _stream(number: int, part: int) -> int:
    return number * len(_STREAMS) + part
