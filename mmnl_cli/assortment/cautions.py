"""Recommended items about which the log says too little, or says it too long ago."""

import logging

import numpy as np

from mmnl_cli.arrays import Flags, Floats
from mmnl_cli.assortment.market import Market
from mmnl_cli.model import Model
from mmnl_cli.wording import counted, listed

logger = logging.getLogger(__name__)

SELDOM = 30  # offers in the log, below which an item's utility is little more than a guess
_FEW_SALES = 5
_MATERIAL = 0.01  # of the predicted revenue

_DAY = 86_400
_LONG_SILENCE = 0.25, 56 * _DAY  # a share of the log's span, or with dates this if it is less
_MISSED_SALES = 7  # at an item's own rate; a silence so long comes by chance once in a thousand
_JUST_NOW = 0.1, 7 * _DAY


def warn_of_doubtful_items(market: Market, earnings: Floats, recommended: Flags) -> None:
    """One warning for each cause. `earnings` has what each of the catalogue's items is predicted to bring."""
    model = market.model
    shares = earnings / earnings.sum() if earnings.sum() > 0 else np.zeros_like(earnings)

    def among_recommended(of_model: Flags) -> Flags:
        return np.append(of_model, False)[market.in_model] & recommended

    def warn(items: Flags, cause: str, fix: str, least_share: float = 0.0) -> None:
        share = shares[items].sum()
        if items.any() and share >= least_share:
            order = np.flatnonzero(items)[np.argsort(-shares[items], kind="stable")]
            logger.warning(
                "%s of the prediction rests on %s that %s: %s. %s",
                f"{share:.0%}" if share >= 0.005 else "Some",
                counted(len(order), "item"),
                cause,
                listed(market.catalogue.items.gather(order)),
                fix,
            )

    delisted = among_recommended(_delisted(model))
    launched = among_recommended(_just_launched(model)) & ~delisted
    rare = among_recommended(_rare(model)) & ~delisted & ~launched
    warn(
        delisted,
        "stopped selling long before the log ends",
        "If no longer for sale, take them off the revenues table.",
    )
    warn(
        launched,
        "first came on offer as the log ended",
        "A launch's sales may not last, so refit soon.",
        _MATERIAL,
    )
    warn(
        rare,
        f"the log offered under {SELDOM} times, or sold under {_FEW_SALES}",
        "That is little more than a guess: test them, or leave them out with --exclude.",
        _MATERIAL,
    )


def _rare(model: Model) -> Flags:
    return (_detail(model, "offered") < SELDOM) | (_detail(model, "chosen") < _FEW_SALES)


def _delisted(model: Model) -> Flags:
    end, long_silence = _end_and_stretch(model, *_LONG_SILENCE)
    silence = end - _detail(model, "last_sold")
    selling = _detail(model, "last_sold") - _detail(model, "first_offered")
    later_sales = _detail(model, "chosen") - 1
    return (silence > long_silence) & (later_sales * silence > _MISSED_SALES * selling) & ~_rare(model)


def _just_launched(model: Model) -> Flags:
    end, just_now = _end_and_stretch(model, *_JUST_NOW)
    return end - _detail(model, "first_offered") < just_now


def _end_and_stretch(model: Model, share: float, most_seconds: float) -> tuple[float, float]:
    """When the log ends, and that share of its span. Both are NaN for a model that knows no times."""
    log = model.info.get("log", {})
    if log.get("last_time") is None:
        return np.nan, np.nan
    stretch = share * (log["last_time"] - log["first_time"])
    return log["last_time"], min(stretch, most_seconds) if log["dated"] else stretch


def _detail(model: Model, name: str) -> Floats:
    return model.items.details.get(name, np.full(len(model.items), np.nan))
