"""Small simulated shops with prices, whose profit and best prices are worked out apart from the library."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy.optimize import minimize

import mmnl_cli
from mmnl_cli.model import Model, Rows
from tests.decisions.shops import labels, nested, nested_earnings


@dataclass
class Market:
    """Types are `t0` and so on, and items `i0`. The log has seen the prices from `lowest` to `highest`."""

    utilities: np.ndarray  # (types, items) at the present prices
    of_price: np.ndarray  # (types,)
    of_log_price: np.ndarray  # (types,)
    visits: np.ndarray
    costs: np.ndarray
    prices: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    dissimilarity: float = 1.0
    level: float = 0.0  # of the log odds of a purchase
    own_slopes: np.ndarray | None = None  # (2, items) of the price and of its logarithm
    units: np.ndarray | None = None  # (items,) in a purchase

    @property
    def model(self):
        kinds = {"price": ("number", self.of_price), "log(price)": ("log", self.of_log_price)}
        kinds = {name: kind for name, kind in kinds.items() if kind[1].any()}
        count = len(self.prices)
        at_no_price = self.utilities - self._price_utilities(self.prices)
        factors = np.column_stack([at_no_price, *(values for _, values in kinds.values())])
        unit = np.eye(count + len(kinds))
        logged = {"latest": self.prices, "lowest": self.lowest, "highest": self.highest}
        details = {name: np.tile(values[:, None], len(kinds)) for name, values in logged.items()}
        if self.own_slopes is not None:
            details["slopes"] = self.own_slopes[[self.of_price.any(), self.of_log_price.any()]].T
        if self.units is not None:
            details["units"] = self.units
        columns = [
            {"name": name, "column": "price", "kind": kind, "levels": []} for name, (kind, _) in kinds.items()
        ]

        def rows(ids, factors, details):
            return Rows(pl.Series(ids, dtype=pl.String), np.zeros(len(ids)), factors, details)

        model = Model(
            rows(labels("t", len(factors)), factors, {"observations": self.visits}),
            rows(labels("i", count), unit[:count], details),
            rows(list(kinds), unit[count:], {}),
            {"method": "truth", "no_purchase": True, "feature_columns": columns},
        )
        return nested(model, self.dissimilarity, self.level)

    def table(self, **columns):
        items = labels("i", len(self.prices))
        return pl.DataFrame(
            {"item": items, "revenue": self.prices - self.costs, "price": self.prices} | columns
        )

    def reprice(self, table=None, **keywords):
        return mmnl_cli.reprice(self.model, self.table() if table is None else table, **keywords)

    def profit(self, prices, offered=1):
        changes = self._price_utilities(prices) - self._price_utilities(self.prices)
        utilities = np.where(offered, self.utilities + changes, -np.inf)
        margins = (prices - self.costs) * (1 if self.units is None else self.units)
        of_types = nested_earnings(utilities, margins, self.dissimilarity, self.level)
        return np.average(of_types, weights=self.visits)

    def _price_utilities(self, prices):
        own = 0 if self.own_slopes is None else (self.own_slopes * [prices, np.log(prices)]).sum(axis=0)
        return np.outer(self.of_price, prices) + np.outer(self.of_log_price, np.log(prices)) + own


def best_profit(profit, lower, upper, starts):
    """The most that SciPy finds from random starts, by finite differences."""
    random = np.random.default_rng(0)
    bounds = list(zip(lower, upper, strict=True))
    points = lower * (upper / lower) ** random.random((starts, len(lower)))
    return max(-minimize(lambda prices: -profit(prices), point, bounds=bounds).fun for point in points)


def market(utilities, of_price=0, of_log_price=0, visits=1, costs=1, prices=2.5, lowest=1, highest=30):
    types, items = np.shape(utilities)
    return Market(
        np.array(utilities, float),
        *(np.zeros(types) + values for values in (of_price, of_log_price, visits)),
        *(np.zeros(items) + values for values in (costs, prices, lowest, highest)),
    )


def two_segments(seed, types=2, items=5):
    """Bargain hunters and a few rich customers, so that profit has a peak for each in an item's price."""
    random = np.random.default_rng(seed)
    rich = np.arange(types) % 2 == 1
    costs = random.uniform(0.5, 3, items).round(2)
    of_price = -np.where(rich, random.uniform(0.1, 0.3, types), random.uniform(1.5, 4, types))
    of_log_price = -np.where(rich, random.uniform(1.2, 2, types), random.uniform(5, 9, types))
    share_of_price = [1, 0, 0.5][seed % 3]
    return market(
        random.normal(0, 1.5, (types, items)),
        of_price * share_of_price,
        of_log_price * (1 - share_of_price),
        np.where(rich, random.uniform(5, 30), 100),
        costs,
        prices=2 * costs,
        lowest=costs,
        highest=12 * costs,
    )
