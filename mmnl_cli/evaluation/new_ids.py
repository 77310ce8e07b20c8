"""A model's types and items that only a table of attributes had, which figures about the log leave out."""

from dataclasses import replace

import numpy as np

from mmnl_cli.arrays import Floats
from mmnl_cli.model import Model
from mmnl_cli.model.placement import latest_values


def without_new_ids(model: Model) -> Model:
    """Return the model with only the types and items that were in its log."""
    return replace(
        model,
        types=model.types.take(np.flatnonzero(~model.cold_types)),
        items=model.items.take(np.flatnonzero(~model.cold_items)),
    )


def latest_or_average(model: Model) -> Floats:
    """Return the (items, features) values last logged. A new item is not free: it has the others' mean."""
    latest = np.ma.masked_invalid(latest_values(model))
    return np.where(latest.mask, latest.mean(axis=0).filled(0), latest.data)
