"""The items that a model knows by attributes alone, and whose features no log has therefore given."""

import logging

import numpy as np

from mmnl_cli.arrays import Flags, Integers
from mmnl_cli.assortment.catalogue import Catalogue
from mmnl_cli.assortment.rules import Rules
from mmnl_cli.model import Model
from mmnl_cli.model.features import feature_columns
from mmnl_cli.model.placement import placement_values
from mmnl_cli.wording import counted, listed

logger = logging.getLogger(__name__)


def cold_items_without_values(
    model: Model, catalogue: Catalogue, items_in_model: Integers, rules: Rules
) -> Flags:
    """Find, and warn of, the items that have a feature's value neither from the catalogue nor from a log."""
    unvalued = np.zeros(len(items_in_model), np.bool_)
    if not model.cold_items.any():
        return unvalued
    is_named = catalogue.items.is_in([*rules.include, *rules.exclude]).to_numpy()
    cold = np.append(model.cold_items, False)[items_in_model] & ~is_named
    held = placement_values(model)
    columns = []
    for column in feature_columns(model):
        lacking = cold & catalogue.lacking(column.ids[0])
        if column.ids[0] not in held and lacking.any():
            unvalued |= lacking
            columns.append(column.column)
    if columns:
        logger.warning(
            "Left out %s for which no log has given %s: %s. Give the revenues table a value in a column of "
            "that name.",
            counted(unvalued.sum(), "new item"),
            listed(columns),
            listed(catalogue.items.filter(unvalued)),
        )
    return unvalued
