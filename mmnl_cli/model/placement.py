"""Features that say where an offer was shown, such as its position on a page.

They are learned like any other. But where an item last happened to stand says nothing about the item, so
whatever compares items gives all of them the same value.
"""

import re

import numpy as np

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.model.features import FeatureColumn, column_of_each_feature, feature_columns, item_values
from mmnl_cli.model.logged import LoggedOffers
from mmnl_cli.model.model import Model

_PLACE = re.compile(
    r"""
    position | placement                  # anywhere in the name
    | (?<![a-z]) (pos|slot) (?![a-z])     # as a word of its own
    | ^ (log[\W_]*)? (rank|place) \W* $   # as the whole name, or its logarithm
    """,
    re.IGNORECASE | re.VERBOSE,
)
_NOT_A_PLACE = re.compile(r"price|cost|fare|(com|dis|ex|pro)position", re.IGNORECASE)


def placement_values(model: Model, max_size: int | None = None) -> dict[str, float]:
    """The value that every item is given, for each feature of placement by name.

    That is the mean over the best `max_size` places of the logged assortments, or over all of them. A model
    without logged assortments has the mean of its items' latest values. Named places are all held at their
    base level.
    """
    latest = item_values(model, "latest")
    columns = column_of_each_feature(feature_columns(model))
    held = {}
    for feature, (name, column) in enumerate(zip(model.features.ids, columns, strict=True)):
        if not _is_placement(model, feature, column):
            continue
        if column.kind == "levels":
            held[name] = 0.0
        elif model.logged is not None:
            higher_is_better = model.features.intercepts[feature] > 0
            held[name] = _mean_of_best_places(model.logged, feature, higher_is_better, max_size)
        elif not np.isnan(latest).all():
            held[name] = float(np.nanmean(latest[:, feature]))
    return held


def latest_values(model: Model, max_size: int | None = None) -> Floats:
    """The (items, features) values last logged, or NaN where there is none.

    Features of placement are held equal, at their `placement_values`.
    """
    values = item_values(model, "latest")
    held = placement_values(model, max_size)
    for feature, name in enumerate(model.features.ids):
        if name in held:
            values[:, feature] = held[name]
    return values


def latest_or_average(model: Model) -> Floats:
    """The (items, features) values last logged. A cold item has none, and gets the others' mean."""
    latest = np.ma.masked_invalid(latest_values(model))
    return np.where(latest.mask, latest.mean(axis=0).filled(0), latest.data)


def _is_placement(model: Model, feature: int, column: FeatureColumn) -> bool:
    name = column.column
    if _NOT_A_PLACE.search(name):
        return False
    if _PLACE.search(name):
        return True
    return model.logged is not None and _numbers_the_offers(model.logged, feature, column)


def _numbers_the_offers(logged: LoggedOffers, feature: int, column: FeatureColumn) -> bool:
    """Whether the values of every assortment are 1, 2, 3 and so on, or 0, 1, 2, in some order."""
    if column.kind == "levels" or logged.sizes.max() <= 2:  # a flag would pass for the numbers 0 and 1
        return False
    values = column.decode(logged.features[[feature]]).to_numpy()
    rising = values[np.lexsort([values, _rows(logged)])]
    counted_from = rising - _places(logged)
    return bool((counted_from == 0).all() or (counted_from == 1).all())


def _mean_of_best_places(
    logged: LoggedOffers, feature: int, higher_is_better: bool, max_size: int | None
) -> float:
    values = logged.features[feature]
    rows = _rows(logged)
    best_first = values[np.lexsort([-values if higher_is_better else values, rows])]
    among_best = _places(logged) < (max_size or np.inf)
    return float(np.average(best_first[among_best], weights=logged.weights[rows][among_best]))


def _rows(logged: LoggedOffers) -> Integers:
    """The observation that each offer belongs to."""
    return np.arange(len(logged.types)).repeat(logged.sizes)


def _places(logged: LoggedOffers) -> Integers:
    """The place of each offer within its observation, from 0."""
    return np.arange(len(logged.items)) - logged.offsets[:-1].repeat(logged.sizes)
