"""Part-worths: what each level of an attribute, and each feature, adds to a type's utility.

A part-worth differs between types, so it is held as a *vector* of rank + 1 numbers: what the level adds to an
item's intercept, and then to each of its factors. The vector's dot product with a type's *tastes*, which are
1 and then its factors, is that type's part-worth.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats
from mmnl_cli.model import Rows
from mmnl_cli.model.attribute_effects import AttributeEffects
from mmnl_cli.model.attributes import ANY_NUMBER, GAP, Attribute, Level, Slope
from mmnl_cli.model.features import FeatureColumn
from mmnl_cli.model.rows import with_zero_row

FEW_LEVELS = 20  # which a person can read as a list
TAIL = 0.025  # the share of the offers that a range leaves out at either end
_STRAIGHT = 0.8  # the share of the part-worths' variance that a line must explain to stand for them


@dataclass(frozen=True)
class PartWorth:
    """The part-worth of a level, of a tag, or of one unit of a number."""

    level: str
    vector: Floats  # (rank + 1,)
    steps: float | None = None  # for a number: how many units its range spans
    centred: bool = False  # whether it is measured from the mean of the attribute's levels


@dataclass(frozen=True)
class Regression:
    """The weighted least-squares line through the vectors of a numeric attribute's values."""

    slope: Slope  # which makes the regressor of a number
    numbers: Floats  # (numbers,) the distinct values
    weights: Floats  # (numbers,)
    centre: Floats  # the vector at the regressor's mean
    coefficient: Floats  # the vector for a rise of 1 in the regressor, which is two standard deviations
    residuals: Floats  # (numbers, rank + 1)

    @property
    def per_unit(self) -> Floats:
        """The vector for a rise of 1 in the number, or in its natural logarithm if the slope takes that."""
        return self.coefficient / self.slope.scale

    def is_straight(self, tastes: Floats) -> bool:
        """Tell whether these types treat the numbers as amounts, and not as codes."""
        root = moment_root(tastes)
        variance = np.cov(self.slope.term(self.numbers), aweights=self.weights, bias=True)
        explained = variance * np.square(self.coefficient @ root).sum()
        unexplained = np.average(np.square(self.residuals @ root).sum(axis=1), weights=self.weights)
        return bool(explained >= _STRAIGHT * (explained + unexplained))


@dataclass(frozen=True)
class FittedAttribute:
    """An attribute of items or of types, with its fitted effects and the values that it has in the log."""

    attribute: Attribute
    effects: AttributeEffects
    cells: pl.Series  # (values,) distinct
    weights: Floats  # (values,) how much of the log has each

    @cached_property
    def vectors(self) -> Floats:
        """The (values, rank + 1) vectors of `cells`."""
        return self._vectors_at(self.cells.to_list())

    @cached_property
    def numbers(self) -> Floats:
        """The (values,) number in each of a numeric attribute's `cells`, or NaN."""
        return self.attribute.values(self.cells)["number"].to_numpy()

    @cached_property
    def levels(self) -> list[Level]:
        """The levels that stand for a value or a tag. Among tags, a blank is only the lack of them."""
        unnamed = GAP if self.attribute.reading.kind == "tags" else ANY_NUMBER
        return [level for level in self.attribute.levels if level.key != unnamed]

    def level_vectors(self) -> Floats:
        """Return the vector of each of `levels`. A tag's is the difference between having it and not."""
        if self.attribute.reading.kind != "tags":
            return self._vectors_at([None if level.key == GAP else level.name for level in self.levels])
        terms = pl.Series([f"{self.attribute.name}={level.name}" for level in self.levels])
        vectors = with_zero_row(as_vectors(self.effects.rows))  # a tag of every id has no term
        return vectors[self.effects.rows.find(terms)]

    @cached_property
    def regression(self) -> Regression | None:
        """The line through the vectors, if the attribute is a number."""
        slope = self.attribute.slope
        if slope is None or np.isnan(self.numbers).all():
            return None
        numeric = ~np.isnan(self.numbers)
        numbers = self.numbers[numeric]
        weights = self.weights[numeric]
        vectors = self.vectors[numeric]
        regressor = slope.term(numbers)
        regressor -= np.average(regressor, weights=weights)
        centre = np.average(vectors, axis=0, weights=weights)
        coefficient = (weights * regressor) @ vectors / (weights @ regressor**2 or 1)
        residuals = vectors - centre - np.outer(regressor, coefficient)
        return Regression(slope, numbers, weights, centre, coefficient, residuals)

    def _vectors_at(self, cells: Sequence[str | None]) -> Floats:
        design = self.effects.encoding.design_of_values(self.attribute.name, cells)
        return design.times(as_vectors(self.effects.rows))


def fitted_attributes(effects: AttributeEffects | None, rows: Rows) -> list[FittedAttribute]:
    """List the attributes of these items or types, if any. An item counts by its offers, and a type once."""
    if effects is None:
        return []
    places, cells = effects.table.cells_of(rows.ids)
    weights = rows.detail("offered", missing=1)[places]
    found = []
    for attribute in effects.encoding.attributes:
        values = pl.DataFrame({"cell": cells[attribute.name], "weight": weights})
        distinct = values.group_by("cell", maintain_order=True).sum()
        found.append(FittedAttribute(attribute, effects, distinct["cell"], distinct["weight"].to_numpy()))
    return found


def attribute_part_worths(fitted: FittedAttribute, tastes: Floats) -> list[PartWorth]:
    """List an item attribute's part-worths: for each tag, for each level, or for one unit of a number.

    A number is listed by its levels if it has few, or if the types with these `tastes` treat it as a code.
    """
    reading = fitted.attribute.reading
    names = [level.name for level in fitted.levels]
    vectors = fitted.level_vectors()
    if reading.kind == "tags":
        return list(map(PartWorth, names, vectors))
    line = fitted.regression
    if line is None:
        return _centred(names, vectors)

    words = [place for place, level in enumerate(fitted.levels) if level.number is None]  # such as a blank
    distinct, first_cells = np.unique(fitted.numbers, return_index=True)
    first_cells = first_cells[~np.isnan(distinct)]
    if len(first_cells) <= 2 and not reading.numbers_are_levels:
        cells = [*fitted.cells.gather(first_cells), *(names[place] for place in words)]
        return _centred(cells, np.vstack([fitted.vectors[first_cells], vectors[words]]))
    if reading.numbers_are_levels and (len(first_cells) <= FEW_LEVELS or not line.is_straight(tastes)):
        return _centred(names, vectors)

    values = line.numbers.clip(line.slope.low, line.slope.high)
    if line.slope.logarithm:
        of_number = _per_step(line.per_unit, np.log(values), line.weights, "doubling")
    else:
        unit = "year" if reading.unit and reading.unit.dated else "unit"
        of_number = _per_step(line.per_unit, values, line.weights, unit)
    return [of_number, *(PartWorth(names[place], vectors[place] - line.centre) for place in words)]


def feature_part_worths(
    column: FeatureColumn, vectors: Floats, values: Floats, weights: Floats
) -> list[PartWorth]:
    """List a feature's part-worths, given its (terms, rank + 1) vectors and a weighted sample of values."""
    if column.kind in ("number", "log"):
        return [_per_step(vectors[0], values, weights, "doubling" if column.kind == "log" else "unit")]
    names = column.levels if column.kind == "levels" else ("no", "yes")
    return _centred(names, np.pad(vectors, ((1, 0), (0, 0))))  # the base level has no term


def as_vectors(rows: Rows) -> Floats:
    """Lay out the rows' intercepts and factors as (rows, rank + 1) vectors."""
    return np.column_stack([rows.intercepts, rows.factors])


def moment_root(rows: Floats) -> Floats:
    """Return a square root of the rows' second moments, so that no product with all rows need be formed.

    For any vector v, the norm of v @ root is the root mean square of rows @ v.
    """
    return np.linalg.qr(rows / np.sqrt(len(rows))).R.T


def _centred(names: Sequence[str], vectors: Floats) -> list[PartWorth]:
    centred = zip(names, vectors - vectors.mean(axis=0), strict=True)
    return [PartWorth(name, vector, centred=True) for name, vector in centred]


def _per_step(coefficient: Floats, values: Floats, weights: Floats, unit: str) -> PartWorth:
    """Express a coefficient on `values` for one unit. For a doubling, the values are natural logarithms."""
    low, high = np.quantile(values, [TAIL, 1 - TAIL], weights=weights, method="inverted_cdf")
    step = np.log(2) if unit == "doubling" else 1.0
    return PartWorth(f"per {unit}", coefficient * step, steps=(high - low) / step)
