"""Attributes in the model file: rows for the terms, a record of cells for each id, and the encoding."""

import json
from collections.abc import Sequence

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.model import table as model_table
from mmnl_cli.model.attributes.effects import AttributeEffects
from mmnl_cli.model.attributes.encoding import Encoding
from mmnl_cli.model.attributes.table import AttributeTable, IdKind


def add_to_table(table: pl.DataFrame, effects: AttributeEffects) -> pl.DataFrame:
    """The model's table, with the effects' rows below it and the ids' cells beside it."""
    kind = effects.table.kind
    terms = model_table.of_kind(f"{kind}_attribute", effects.rows).with_columns(
        id=effects.encoding.ids,
        attribute=pl.Series([term.attribute for term in effects.encoding.terms], dtype=pl.String),
        level=pl.Series([term.level and term.level.name for term in effects.encoding.terms], dtype=pl.String),
    )
    base = model_table.of_kind(f"{kind}_base", effects.base)
    # Addresses and descriptions are no business of a model's.
    encoded = [attribute.name for attribute in effects.encoding.attributes]
    kept = effects.table.with_columns([*encoded, *effects.table.attribute_names, effects.table.label_column])
    rows = pl.Series(kept.find(table["id"]))
    rows = rows.set((table["kind"] != kind) | (rows == len(kept.ids)), None)
    records = kept.cells.to_struct(f"{kind}_attributes").gather(rows)
    return pl.concat([table.with_columns(records), terms, base], how="diagonal")


def to_text(all_effects: Sequence[AttributeEffects]) -> str:
    """The metadata for these effects."""
    records = {
        effects.table.kind: {
            "label": effects.table.label_column,
            "id_column": effects.table.id_column,
            "named": effects.table.named,
            "attributes": effects.encoding.to_records(),
        }
        for effects in all_effects
    }
    return json.dumps(records, allow_nan=False)


def from_file(kind: IdKind, table: pl.DataFrame, text: str, name: str) -> AttributeEffects | None:
    """The effects for items or for types, if the file has any. If they are damaged, it is called `name`."""
    damaged = DataError(f"{name} has damaged {kind} attributes. Fit the model again.")
    try:
        record = json.loads(text).get(kind)
        if record is None:
            return None
        encoding = Encoding.from_records(record["attributes"])
        column = f"{kind}_attributes"
        listed = table.select("id", column).drop_nulls()
        cells = listed[column].struct.unnest()
        own_table = AttributeTable(
            kind, name, listed["id"], cells, tuple(record["named"]), record["id_column"]
        )
    except (ValueError, TypeError, KeyError, AttributeError, pl.exceptions.PolarsError):
        raise damaged from None
    terms = model_table.rows_of_kind(f"{kind}_attribute", table, name)
    base = model_table.rows_of_kind(f"{kind}_base", table, name)
    if len(base) != 1 or not terms.knows(encoding.ids).all():
        raise damaged
    return AttributeEffects(own_table, encoding, terms.take(terms.find(encoding.ids)), base)
