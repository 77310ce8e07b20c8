"""From figures for one visit to units and money for a day, a week, a month or a year."""

from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats
from mmnl_cli.errors import UsageError
from mmnl_cli.model import Model

Per = Literal["day", "week", "month", "year"]

_DAYS: dict[Per, float] = {"day": 1, "week": 7, "month": 365.25 / 12, "year": 365.25}
_DAY = 86_400


@dataclass(frozen=True)
class Period:
    """What the figures of a summary are for. Tables get columns for it only if it `was_asked` for."""

    name: Per
    scale: float  # turns a day's logged traffic into all of the period's visits
    was_asked: bool

    @classmethod
    def of(cls, model: Model, per: Per | None, no_purchase_rate: float | None) -> Self | None:
        """Take the period of `--per`, or else that of a log of totals, whose visits may be notional."""
        days = model.info.get("log", {}).get("period_days")
        if per is None and days is None:
            return None
        if np.isnan(daily_traffic(model)).all():
            if per is None:
                return None
            raise UsageError(
                "--per needs the log's visits a day, and the model does not record them. Refit it on a log "
                "with dates in a column 'time', or leave --per out for the figures of one visit."
            )
        name = per or min(_DAYS, key=lambda name: abs(np.log(_DAYS[name] / (days or 1))))
        logged_share = 1 if model.no_purchase or no_purchase_rate is None else 1 - no_purchase_rate
        return cls(name, _DAYS[name] / logged_share, was_asked=per is not None)

    def column(self, daily: Floats) -> pl.Series:
        """Scale figures for a day's logged traffic to the period, with null where that is unknown."""
        return pl.Series(self.scale * daily, nan_to_null=True)


def total_traffic(traffic: Floats) -> float:
    """Add up the traffic of those types for which it is known. If there is none, the result is NaN."""
    return np.nan if np.isnan(traffic).all() else float(np.nansum(traffic))


def daily_traffic(model: Model) -> Floats:
    """Return the (types + 1,) logged visits a day, which are NaN for a type that no log has shown."""
    traffic = model.types.details.get("traffic")
    if traffic is None:
        traffic = logged_visits(model)[:-1] / _logged_days(model)
    return np.append(np.where(model.cold_types, np.nan, traffic), np.nan)


def logged_visits(model: Model) -> Floats:
    """Return the (types + 1,) visits in the model's log. A type without a record, or unseen, has one."""
    observations = np.nan_to_num(model.types.detail("observations"), nan=1)
    unsampled = model.types.detail("visits")
    return np.append(np.where(np.isnan(unsampled), observations, unsampled), 1)


def usual_visits(model: Model) -> Floats:
    """Do as `logged_visits`, but share the visits out as the types' traffic is, if the model records it."""
    visits = logged_visits(model)
    traffic = np.append(model.types.detail("traffic"), np.nan)
    has_traffic = traffic > 0
    if has_traffic.any():
        visits[has_traffic] = traffic[has_traffic] * visits[has_traffic].sum() / traffic[has_traffic].sum()
    return visits


def category_weights(model: Model) -> Floats:
    """Return how often a visit to the shop is a visit to each category.

    With no purchase in the log, every visit meets every category. Without, a visit is to one category, and
    all have the same rate of no purchase, so they are visited as often as they are bought.
    """
    if model.no_purchase or not model.by_category:
        return np.ones(len(model.categories))
    purchases = model.categories.details["purchases"]
    return purchases / purchases.sum()


def _logged_days(model: Model) -> float:
    """Count the days of a model that has no traffic, or return NaN.

    With no purchase, a visit was logged once for each category that was on offer, so their days are added up.
    """
    log = model.info.get("log", {})
    first, last = log.get("first_time"), log.get("last_time")
    if first is None or last is None or not log.get("dated"):
        return np.nan
    if not (model.by_category and model.no_purchase):
        return last // _DAY - first // _DAY + 1
    starts, ends = np.full((2, len(model.categories) + 1), np.nan)
    np.fmin.at(starts, model.categories.of_items, model.items.detail("first_offered"))
    np.fmax.at(ends, model.categories.of_items, model.items.detail("last_sold"))
    return float(np.nansum(ends // _DAY - starts // _DAY + 1)) or np.nan
