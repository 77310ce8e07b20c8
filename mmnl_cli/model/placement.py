"""Features that say where an offer was shown, such as its position on a page.

They are learned like any other. But where an item last happened to stand says nothing about the item, so
whatever compares items gives all of them the same value.
"""

import re

import numpy as np

from mmnl_cli.arrays import Floats
from mmnl_cli.model.logged import LoggedOffers
from mmnl_cli.model.model import Model

_PLACE = re.compile(
    r"position|placement|(?<![a-z])(pos|slot)(?![a-z])|^(log[\W_]*)?(rank|place)\W*$", re.IGNORECASE
)
_NOT_A_PLACE = re.compile(r"price|cost|fare|(com|dis|ex|pro)position", re.IGNORECASE)


def placement_values(model: Model, size: int | None = None) -> dict[str, float]:
    """For each feature of placement, the value that every item is given.

    That is the mean over the best `size` places of the logged assortments, or over all of them.
    """
    held = {}
    for index, name in enumerate(model.features.ids):
        logged = model.logged
        numbers_places = logged is not None and _numbers_the_offers(logged, logged.features[index])
        if _NOT_A_PLACE.search(name) or not (numbers_places or _PLACE.search(name)):
            continue
        if logged is not None:
            best_first = logged.features[index] * -np.sign(model.features.intercepts[index] or -1)
            held[name] = _mean_of_first(logged, logged.features[index], best_first, size)
        elif (latest := model.items.details.get("latest")) is not None and latest.size:
            held[name] = float(np.nanmean(latest[:, index]))
    return held


def latest_values(model: Model, size: int | None = None) -> Floats:
    """(items, features) the values last logged, with placement held equal; NaN where there is none."""
    shape = len(model.items), len(model.features)
    latest = model.items.details.get("latest", np.zeros(0))
    values = latest.reshape(shape).copy() if latest.size else np.full(shape, np.nan)
    held = placement_values(model, size)
    for index, name in enumerate(model.features.ids):
        if name in held:
            values[:, index] = held[name]
    return values


def _numbers_the_offers(logged: LoggedOffers, values: Floats) -> bool:
    """Whether the values of every assortment are 1, 2, 3 and so on, or 0, 1, 2, in some order."""
    rows, places = _rows_and_places(logged)
    starts = values[np.lexsort([values, rows])] - places
    return bool(logged.sizes.max() > 2 and starts[0] in (0, 1) and (starts == starts[0]).all())


def _mean_of_first(logged: LoggedOffers, values: Floats, keys: Floats, size: int | None) -> float:
    rows, places = _rows_and_places(logged)
    first = places < (size or np.inf)
    return float(np.average(values[np.lexsort([keys, rows])][first], weights=logged.weights[rows][first]))


def _rows_and_places(logged: LoggedOffers) -> tuple[np.ndarray, np.ndarray]:
    rows = np.arange(len(logged.types)).repeat(logged.sizes)
    return rows, np.arange(len(rows)) - logged.offsets[rows]
