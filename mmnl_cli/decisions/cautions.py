"""Items about which the log says too little, or says it too long ago, and the range that is on offer now.

A model tends to overrate such *doubtful* items, so a plan that rests on them gets a warning.
"""

import logging

import numpy as np

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.decisions.catalogue import Catalogue
from mmnl_cli.messages import counted, listed
from mmnl_cli.model import Model
from mmnl_cli.model.features import feature_columns
from mmnl_cli.model.rows import Detail

logger = logging.getLogger(__name__)

FEW_OFFERS = 30  # in the log, below which an item's utility is little more than a guess
_FEW_SALES = 5
MATERIAL_SHARE = 0.01  # of the predicted revenue
_MISSED_SALES = 7  # at an item's own rate; a silence so long comes by chance once in a thousand
_DAY = 86_400

# Each period is a share of the log's span, but no more than so many days if its times are dates.
_LONG_SILENCE = (0.25, 56)
_JUST_NOW = (0.1, 7)
_LATELY = (0.25, 28)

_PRICE_SLACK = 1.05  # since a logged price may be an average, a little under the regular one


def in_present_range(model: Model) -> Flags:
    """Tell which of the model's items were on offer as its log ended: with times, those that sold lately."""
    silence = _time_since("last_sold", model)
    if np.isnan(silence).all():
        return ~model.cold_items
    return silence <= _length(_LATELY, model)


def too_slow_to_tell(model: Model) -> Flags:
    """Tell which of the log's items sell so seldom that their silence does not show them to be gone."""
    return ~model.cold_items & ~_sales_are_overdue(model)


def doubtful_items(model: Model, catalogue: Catalogue) -> Flags:
    """Tell which of the catalogue's items have few sales, or no recent one.

    These tend to look too popular, most of all if a log has them on offer only around the time of a sale.
    """
    doubtful = (_rare(model) & ~model.cold_items) | _quiet(model)
    return np.append(doubtful, False)[model.items.find(catalogue.items)]


def item_cautions(model: Model, catalogue: Catalogue) -> dict[str, Flags]:
    """Map the words of each caution to the catalogue's items that it applies to."""
    rows = model.items.find(catalogue.items)

    def listed_items(in_model: Flags, unseen: bool = False) -> Flags:
        return np.append(in_model, unseen)[rows]

    logged = ~model.cold_items
    return {
        "not in the log": listed_items(~logged, unseen=True),
        "few sales": listed_items(_rare(model) & logged),
        "no recent sale": listed_items(_quiet(model)),
        "new": listed_items(_just_launched(model)),
        "untried price": _untried_prices(model, catalogue, rows),
        "loses money": catalogue.revenues[: len(rows)] < 0,
    }


def warn_of_doubtful_items(
    model: Model, catalogue: Catalogue, earnings: Floats, recommended: Flags, *, exploring: bool
) -> None:
    """Give one warning for each cause, and name an item under the first cause that it has.

    `earnings` is what each of the catalogue's items is predicted to bring, and `recommended` marks those
    that are in the plan. One that is `exploring` is meant to have items of which little is known.
    """
    items_in_model = model.items.find(catalogue.items)
    shares = earnings / earnings.sum() if earnings.sum() > 0 else np.zeros_like(earnings)

    def among_recommended(in_model: Flags) -> Flags:
        return np.append(in_model, False)[items_in_model] & recommended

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
            listed(catalogue.items.gather(largest_first)),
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
            listed(catalogue.items.filter(untried)),
        )
    warn(
        delisted,
        cause="stopped selling long before the log ends",
        fix="If no longer for sale, take them off the revenues table.",
        least_share=0.0,
    )
    if exploring:
        return
    warn(
        launched,
        cause="first came on offer as the log ended",
        fix="A launch's sales may not last, so refit soon.",
        least_share=MATERIAL_SHARE,
    )
    warn(
        rare,
        cause=f"the log offered under {FEW_OFFERS} times, or sold under {_FEW_SALES}",
        fix="That is little more than a guess: test them, or leave them out with --skip-doubtful.",
        least_share=MATERIAL_SHARE,
    )


# What a model has not recorded is NaN below. That fails every comparison, and so gives no caution.


def _untried_prices(model: Model, catalogue: Catalogue, rows: Integers) -> Flags:
    """Tell which prices are outside the range that the log saw for the item."""
    untried = np.zeros(len(rows), np.bool_)
    if "lowest" not in model.items.details:
        return untried
    for column in feature_columns(model):
        if column.is_price:
            feature = model.features.ids.index_of(column.ids[0])
            lowest = np.append(model.items.details["lowest"][:, feature], np.nan)[rows]
            highest = np.append(model.items.details["highest"][:, feature], np.nan)[rows]
            values = catalogue.feature_values[column.ids[0]][: len(rows)]
            prices = np.exp(values) if column.kind == "log" else values
            untried |= (prices > highest * _PRICE_SLACK) | (prices < lowest / _PRICE_SLACK)
    return untried


def _quiet(model: Model) -> Flags:
    return _time_since("last_sold", model) > _length(_LATELY, model)


def _rare(model: Model) -> Flags:
    return (model.items.detail("offered") < FEW_OFFERS) | (model.items.detail("chosen") < _FEW_SALES)


def _delisted(model: Model) -> Flags:
    silence = _time_since("last_sold", model)
    return (silence > _length(_LONG_SILENCE, model)) & _sales_are_overdue(model)


def _sales_are_overdue(model: Model) -> Flags:
    """Tell which items sold steadily, and then not at all for too long to be chance."""
    silence = _time_since("last_sold", model)
    time_selling = model.items.detail("last_sold") - model.items.detail("first_offered")
    earlier_sales = model.items.detail("chosen") - 1  # the last one only marks the end of that time
    # The rate earlier_sales / time_selling is multiplied out, since that time may be 0.
    sales_were_due = earlier_sales * silence > _MISSED_SALES * time_selling
    return sales_were_due & ~_rare(model)


def _just_launched(model: Model) -> Flags:
    return _time_since("first_offered", model) < _length(_JUST_NOW, model)


def _time_since(event: Detail, model: Model) -> Floats:
    """The (items,) time from an event of each to the end of the log."""
    last_time = model.info.get("log", {}).get("last_time")
    return (np.nan if last_time is None else last_time) - model.items.detail(event)


def _length(period: tuple[float, int], model: Model) -> float:
    """The period's length in the units of the log's times."""
    log = model.info.get("log", {})
    first_time, last_time = log.get("first_time"), log.get("last_time")
    if first_time is None or last_time is None:
        return np.nan
    share, most_days = period
    length = share * (last_time - first_time)
    return min(length, most_days * _DAY) if log["dated"] else length
