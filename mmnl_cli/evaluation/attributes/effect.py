"""What one attribute adds to a row of the model, at each of its values.

A *vector* here is what is added to the intercept and then to each factor: rank + 1 numbers. For an item's
attribute, its dot product with a type's (1, factors) is that type's part-worth.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats
from mmnl_cli.model import Rows
from mmnl_cli.model.attributes.attribute import ANY_NUMBER, GAP, Attribute, Level
from mmnl_cli.model.attributes.effects import AttributeEffects
from mmnl_cli.model.attributes.slope import Slope


@dataclass(frozen=True)
class Line:
    """The least-squares line through the vectors of an attribute's numbers."""

    slope: Slope
    numbers: Floats  # (numbers,) those that the log's ids have
    weights: Floats  # (numbers,)
    centre: Floats  # the vector at the mean of the slope's term
    per_term: Floats  # the vector for a rise of 1 in the slope's term, which is two standard deviations
    residuals: Floats  # (numbers, rank + 1) what the levels add to the line


@dataclass(frozen=True)
class Effect:
    """An attribute, with the values that it has among the log's ids."""

    effects: AttributeEffects
    attribute: Attribute
    cells: pl.Series  # (values,) distinct
    weights: Floats  # (values,) how much of the log has each

    def at(self, cells: Sequence[str | None]) -> Floats:
        """The vector of each cell, with its level's part and the slope's together."""
        design = self.effects.encoding.design_of_values(self.attribute.name, cells)
        return design.times(as_vectors(self.effects.rows))

    @cached_property
    def vectors(self) -> Floats:
        """(values, rank + 1) those of `cells`."""
        return self.at(self.cells.to_list())

    @property
    def levels(self) -> list[Level]:
        """The levels that stand for a value or a tag. Among tags, a gap is only the lack of them."""
        unnamed = GAP if self.attribute.reading.kind == "tags" else ANY_NUMBER
        return [level for level in self.attribute.levels if level.key != unnamed]

    def of_levels(self) -> Floats:
        """The vector of each of `levels`. A tag's is the difference between having it and not."""
        levels = self.levels
        if self.attribute.reading.kind != "tags":
            return self.at([None if level.key == GAP else level.name for level in levels])
        terms = self.effects.rows.find(pl.Series([f"{self.attribute.name}={level.name}" for level in levels]))
        without_term = np.zeros(1 + self.effects.rows.factors.shape[1])  # a tag that every id has
        return np.vstack([as_vectors(self.effects.rows), without_term])[terms]

    @cached_property
    def numbers(self) -> Floats:
        """(values,) the number in each of `cells`, or NaN. The attribute must be a number."""
        return self.attribute.values(self.cells)["number"].to_numpy()

    @cached_property
    def line(self) -> Line | None:
        """The line, if the attribute is a number."""
        slope = self.attribute.slope
        if slope is None:
            return None
        numbered = ~np.isnan(self.numbers)
        if not numbered.any():
            return None
        numbers = self.numbers[numbered]
        weights = self.weights[numbered]
        vectors = self.vectors[numbered]
        terms = slope.term(numbers)
        terms -= np.average(terms, weights=weights)
        centre = np.average(vectors, axis=0, weights=weights)
        per_term = (weights * terms) @ vectors / (weights @ terms**2 or 1)
        return Line(slope, numbers, weights, centre, per_term, vectors - centre - np.outer(terms, per_term))


def effects_among(effects: AttributeEffects, rows: Rows) -> list[Effect]:
    """Each attribute's effect among these rows. An item counts by its offers, and a type once."""
    places, cells = effects.table.cells_of(rows.ids)
    weights = np.nan_to_num(rows.detail("offered"), nan=1)[places]
    found = []
    for attribute in effects.encoding.attributes:
        values = pl.DataFrame({"cell": cells[attribute.name], "weight": weights})
        distinct = values.group_by("cell", maintain_order=True).sum()
        found.append(Effect(effects, attribute, distinct["cell"], distinct["weight"].to_numpy()))
    return found


def as_vectors(rows: Rows) -> Floats:
    """(rows, rank + 1) intercepts and factors."""
    return np.column_stack([rows.intercepts, rows.factors])
