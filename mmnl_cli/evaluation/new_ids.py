"""A model's types and items that only a table of attributes had, which figures about the log leave out."""

from dataclasses import replace

import numpy as np

from mmnl_cli.model import Model


def without_new_ids(model: Model) -> Model:
    """The model with only the types and items that were in its log, and only its shared terms."""
    return replace(
        model,
        types=model.types.take(np.flatnonzero(~model.cold_types)),
        items=model.items.take(np.flatnonzero(~model.cold_items)),
        categories=None,
        history=None,
        bonuses=None,
    )
