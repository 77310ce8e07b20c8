"""Prices that can go on a label."""

from collections.abc import Iterator

import numpy as np

from mmnl_cli.arrays import Floats
from mmnl_cli.decisions.pricing.demand import Demand
from mmnl_cli.decisions.pricing.price_list import DIGITS

_CENTS = 2
_MOST_USUAL_DECIMALS = 4
_USUAL_SHARE = 0.75  # of the prices; the others may be averages
_AFFORDABLE = 7e-4  # the share of the profit that rounding may cost


def usual_decimals(prices: Floats) -> int:
    """The decimals that most prices have. A list of 2.5 and 3.2 is taken to be in cents."""
    known = prices[~np.isnan(prices)]
    for decimals in 0, *range(_CENTS, _MOST_USUAL_DECIMALS):
        if np.isclose(known, known.round(decimals), rtol=1e-7, atol=0).sum() >= _USUAL_SHARE * len(known):
            return decimals
    return _MOST_USUAL_DECIMALS


def rounded(demand: Demand, best: Floats, lower: Floats, upper: Floats, decimals: int) -> Floats:
    """Round the best prices within their limits, to more decimals only if these would cost too much."""
    profit = demand.profit(best).total
    for rounding in _roundings(best, lower, upper, decimals):
        prices = np.where(best == demand.prices, best, rounding)  # a price that stays is left as it is
        if profit - demand.profit(prices).total <= _AFFORDABLE * abs(profit):
            return prices
    return best


def _roundings(best: Floats, lower: Floats, upper: Floats, decimals: int) -> Iterator[Floats]:
    """Yield ever finer ones. Profit is flat at a peak and steep at a limit, so limits get exact first."""
    at_limit = (best == lower) | (best == upper)
    for places in decimals, *range(max(decimals + 1, _CENTS), DIGITS):
        scale = 10.0**places
        least = np.ceil((lower * scale).round(6)) / scale
        most = np.floor((upper * scale).round(6)) / scale
        prices = np.where(least <= most, best.round(places).clip(least, most), best)
        yield prices
        if places and (prices != best)[at_limit].any():
            yield np.where(at_limit, best, prices)
