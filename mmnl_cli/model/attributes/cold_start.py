"""Rows for the ids that no log has had, from their attributes."""

import dataclasses

import numpy as np
import polars as pl

from mmnl_cli.errors import UsageError
from mmnl_cli.model.attributes.effects import AttributeEffects
from mmnl_cli.model.attributes.table import AttributeTable
from mmnl_cli.model.model import Model
from mmnl_cli.model.rows import Rows

_COUNTS = ("observations", "visits", "offered", "chosen")


def with_new_ids(
    model: Model, item_table: AttributeTable | None = None, type_table: AttributeTable | None = None
) -> Model:
    """The model with a row for each id of the tables that it lacks."""
    if item_table is not None:
        items, effects = _extended(model.items, model.item_attributes, item_table)
        model = dataclasses.replace(model, items=items, item_attributes=effects)
    if type_table is not None:
        types, effects = _extended(model.types, model.type_attributes, type_table)
        model = dataclasses.replace(model, types=types, type_attributes=effects)
    return model


def _extended(
    rows: Rows, effects: AttributeEffects | None, table: AttributeTable
) -> tuple[Rows, AttributeEffects]:
    if effects is None:
        raise UsageError(f"The model was fitted without --{table.kind}-attributes.")
    table = table.spelled_like(effects.table)
    new = effects.rows_for(table, table.ids.filter(~rows.knows(table.ids)))
    details = {}
    for name, values in rows.details.items():
        blank = np.full((len(new), *values.shape[1:]), 0.0 if name in _COUNTS else np.nan)
        details[name] = np.concatenate([values, new.details.get(name, blank)])
    extended = Rows(
        pl.concat([rows.ids, new.ids]),
        np.append(rows.intercepts, new.intercepts),
        np.vstack([rows.factors, new.factors]),
        details,
    )
    return extended, dataclasses.replace(effects, table=effects.table.updated_by(table))
