"""Recommended items about which the log says too little, or says it too long ago."""

import logging
from typing import NamedTuple

import numpy as np

from mmnl_cli.arrays import Flags, Floats
from mmnl_cli.assortment.problem import AssortmentProblem
from mmnl_cli.model import Model
from mmnl_cli.wording import counted, listed

logger = logging.getLogger(__name__)

FEW_OFFERS = 30  # in the log, below which an item's utility is little more than a guess
_FEW_SALES = 5
_MATERIAL_SHARE = 0.01  # of the predicted revenue
_MISSED_SALES = 7  # at an item's own rate; a silence so long comes by chance once in a thousand
_DAY = 86_400


class _Period(NamedTuple):
    """A share of the log's span, but no more than so many days if its times are dates."""

    share: float
    most_days: int


_LONG_SILENCE = _Period(share=0.25, most_days=56)
_JUST_NOW = _Period(share=0.1, most_days=7)


def warn_of_doubtful_items(problem: AssortmentProblem, earnings: Floats, recommended: Flags) -> None:
    """Give one warning for each cause of doubt, and name an item under the first cause that it has.

    `earnings` is what each of the catalogue's items is predicted to bring, and `recommended` marks those
    that are in the plan.
    """
    model = problem.model
    shares = earnings / earnings.sum() if earnings.sum() > 0 else np.zeros_like(earnings)

    def among_recommended(in_model: Flags) -> Flags:
        with_unseen_item = np.append(in_model, False)
        return with_unseen_item[problem.items_in_model] & recommended

    def warn(doubtful: Flags, cause: str, fix: str, least_share: float) -> None:
        share = shares[doubtful].sum()
        if not doubtful.any() or share < least_share:
            return
        largest_first = np.flatnonzero(doubtful)[np.argsort(-shares[doubtful], kind="stable")]
        logger.warning(
            "%s of the prediction rests on %s that %s: %s. %s",
            f"{share:.0%}" if share >= 0.005 else "Some",  # rather than 0%
            counted(len(largest_first), "item"),
            cause,
            listed(problem.catalogue.items.gather(largest_first)),
            fix,
        )

    untried = among_recommended(model.cold_items)
    delisted = among_recommended(_delisted(model))
    launched = among_recommended(_just_launched(model)) & ~delisted
    rare = among_recommended(_rare(model)) & ~delisted & ~launched & ~untried
    if untried.any():  # which is what the user asked for, so there is nothing to act on
        logger.info(
            "%.0f%% of the prediction rests on %s known by attributes alone: %s.",
            100 * shares[untried].sum(),
            counted(untried.sum(), "item"),
            listed(problem.catalogue.items.filter(untried)),
        )
    warn(
        delisted,
        cause="stopped selling long before the log ends",
        fix="If no longer for sale, take them off the revenues table.",
        least_share=0.0,
    )
    warn(
        launched,
        cause="first came on offer as the log ended",
        fix="A launch's sales may not last, so refit soon.",
        least_share=_MATERIAL_SHARE,
    )
    warn(
        rare,
        cause=f"the log offered under {FEW_OFFERS} times, or sold under {_FEW_SALES}",
        fix="That is little more than a guess: test them, or leave them out with --exclude.",
        least_share=_MATERIAL_SHARE,
    )


# What a model has not recorded is NaN below. That fails every comparison, and so raises no doubt.


def _rare(model: Model) -> Flags:
    return (model.items.detail("offered") < FEW_OFFERS) | (model.items.detail("chosen") < _FEW_SALES)


def _delisted(model: Model) -> Flags:
    """Tell which items sold steadily, and then not at all for too long to be chance."""
    last_sold = model.items.detail("last_sold")
    silence = _end_of_log(model) - last_sold
    time_selling = last_sold - model.items.detail("first_offered")
    earlier_sales = model.items.detail("chosen") - 1  # the last one only marks the end of that time
    # The rate earlier_sales / time_selling is multiplied out, since that time may be 0.
    sales_were_due = earlier_sales * silence > _MISSED_SALES * time_selling
    return (silence > _length(_LONG_SILENCE, model)) & sales_were_due & ~_rare(model)


def _just_launched(model: Model) -> Flags:
    time_on_offer = _end_of_log(model) - model.items.detail("first_offered")
    return time_on_offer < _length(_JUST_NOW, model)


def _end_of_log(model: Model) -> float:
    last_time = model.info.get("log", {}).get("last_time")
    return np.nan if last_time is None else last_time


def _length(period: _Period, model: Model) -> float:
    """Return the period's length in the units of the log's times."""
    log = model.info.get("log", {})
    first_time, last_time = log.get("first_time"), log.get("last_time")
    if first_time is None or last_time is None:
        return np.nan
    length = period.share * (last_time - first_time)
    return min(length, period.most_days * _DAY) if log["dated"] else length
