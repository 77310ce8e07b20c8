"""The fitted model.

utility(type, item) = type.intercept + item.intercept + type.factors · item.factors
                      + Σ value × (feature.intercept + type.factors · feature.factors)
"""

import os
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats
from mmnl_cli.model import file, table
from mmnl_cli.model.attributes import stored
from mmnl_cli.model.attributes.effects import AttributeEffects
from mmnl_cli.model.info import ModelInfo
from mmnl_cli.model.logged import LoggedOffers
from mmnl_cli.model.rows import Rows
from mmnl_cli.tables.output.atomic import atomic_output
from mmnl_cli.tables.sources import read_bytes


class Vectors(NamedTuple):
    """The model as dot products: a type's with an item's is a utility, and with a feature's a coefficient.

    Types and items each have one more row than the model, where `Rows.find` points for an unseen id. The last
    type is the population, whose utilities are the pooled model's; the last item is the average of the log's.
    """

    types: Floats  # (types + 1, rank + 3)
    items: Floats  # (items + 1, rank + 3)
    features: Floats  # (features, rank + 3)


@dataclass(frozen=True)
class Model:
    """Utilities in factored form, with a record of how they were fitted."""

    types: Rows
    items: Rows
    features: Rows
    info: ModelInfo
    logged: LoggedOffers | None = None
    item_attributes: AttributeEffects | None = None
    type_attributes: AttributeEffects | None = None

    @property
    def rank(self) -> int:
        """The number of factors."""
        return int(self.types.factors.shape[1])

    @property
    def no_purchase(self) -> bool:
        """Whether utilities are relative to buying nothing. If not, only their differences mean anything."""
        return bool(self.info["no_purchase"])

    @property
    def attribute_effects(self) -> list[AttributeEffects]:
        """Those of the two that the model has."""
        return [effects for effects in (self.item_attributes, self.type_attributes) if effects]

    @property
    def cold_items(self) -> Flags:
        """Whether each item was in no log, and has its row from its attributes alone."""
        return (self.items.detail("offered") == 0) & (self.item_attributes is not None)

    @property
    def cold_types(self) -> Flags:
        """Whether each type was in no log, and has its row from its attributes alone."""
        return (self.types.detail("observations") == 0) & (self.type_attributes is not None)

    def vectors(self) -> Vectors:
        """The rows as vectors, whose columns are for two intercepts, the factors and the pooled fit."""
        count = len(self.types)
        types = np.column_stack([self.types.intercepts, np.ones(count), self.types.factors, np.zeros(count)])
        population = np.append(np.zeros(self.rank + 2), 1)

        def facing_types(rows: Rows, takes_type_intercept: bool) -> Floats:
            pooled = rows.details.get("pooled", rows.intercepts)
            return np.column_stack(
                [np.full(len(rows), takes_type_intercept), rows.intercepts, rows.factors, pooled]
            )

        items = facing_types(self.items, takes_type_intercept=True)
        return Vectors(
            types=np.vstack([types, population]),
            items=np.vstack([items, items[~self.cold_items].mean(axis=0)]),
            features=facing_types(self.features, takes_type_intercept=False),
        )

    def to_frame(self) -> pl.DataFrame:
        """The table that the model file holds."""
        frame = table.to_table(self.types, self.items, self.features)
        for effects in self.attribute_effects:
            frame = stored.add_to_table(frame, effects)
        return frame

    def to_bytes(self) -> bytes:
        """The contents of the model file."""
        encodings = stored.to_text(self.attribute_effects)
        return file.encode(file.Contents(self.to_frame(), self.info, self.logged, encodings))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model file, whole or not at all."""
        with atomic_output(path) as output:
            output.write(self.to_bytes())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a model file; `-` is standard input. Raises DataError if it is not a sound model."""
        content, name = read_bytes(path)
        contents = file.decode(content, name)
        return cls(
            *table.from_table(contents.table, name),
            info=contents.info,
            logged=contents.logged,
            item_attributes=stored.from_file("item", contents.table, contents.attributes, name),
            type_attributes=stored.from_file("type", contents.table, contents.attributes, name),
        )
