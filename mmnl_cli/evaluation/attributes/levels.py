"""An attribute or a feature as the rows of a table: its levels, its tags, or its slope."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mmnl_cli.arrays import Floats
from mmnl_cli.evaluation.attributes.effect import Effect, Line
from mmnl_cli.evaluation.attributes.importance import TAIL
from mmnl_cli.model.features import FeatureColumn

FEW_LEVELS = 20  # which a person can read as a list
_STRAIGHT = 0.8  # the share of the part-worths' variance that a line must explain to stand for them


@dataclass(frozen=True)
class LevelWorth:
    """A row of the table."""

    name: str
    vector: Floats  # (rank + 1,) as in `effect`
    steps: float | None = None  # for a slope: how many of its units the usual offers span
    centred: bool = False  # whether the vector is measured from the mean of the levels'


def root_of_tastes(tastes: Floats) -> Floats:
    """The matrix whose product with a vector has the norm of its part-worths' root mean square."""
    return np.linalg.qr(tastes / np.sqrt(len(tastes))).R.T


def attribute_levels(effect: Effect, root: Floats) -> list[LevelWorth]:
    """An attribute's rows: its tags, its levels about their mean, or its slope.

    `root` is that of `root_of_tastes`.
    """
    reading = effect.attribute.reading
    names = [level.name for level in effect.levels]
    vectors = effect.of_levels()
    if reading.kind == "tags":
        return list(map(LevelWorth, names, vectors))
    line = effect.line
    if line is None:
        return _centred(names, vectors)

    words = [place for place, level in enumerate(effect.levels) if level.number is None]  # such as a gap
    distinct, first_cells = np.unique(effect.numbers, return_index=True)
    first_cells = first_cells[~np.isnan(distinct)]
    if len(first_cells) <= 2 and not reading.numbers_are_levels:
        cells = [*effect.cells.gather(first_cells), *(names[place] for place in words)]
        return _centred(cells, np.vstack([effect.vectors[first_cells], vectors[words]]))
    if reading.numbers_are_levels and (len(first_cells) <= FEW_LEVELS or not _is_straight(line, root)):
        return _centred(names, vectors)

    slope = line.slope
    values = line.numbers.clip(slope.low, slope.high)
    row = _slope(
        line.per_term / slope.scale,
        np.log(values) if slope.logarithm else values,
        line.weights,
        logarithm=slope.logarithm,
        unit="year" if reading.unit and reading.unit.dated else "unit",
    )
    return [row, *(LevelWorth(names[place], vectors[place] - line.centre) for place in words)]


def _is_straight(line: Line, root: Floats) -> bool:
    """Whether the numbers act as amounts, and not as codes."""
    terms = line.slope.term(line.numbers)
    explained = np.cov(terms, aweights=line.weights, bias=True) * np.square(line.per_term @ root).sum()
    unexplained = np.average(np.square(line.residuals @ root).sum(axis=1), weights=line.weights)
    return bool(explained >= _STRAIGHT * (explained + unexplained))


def feature_levels(
    column: FeatureColumn, vectors: Floats, values: Floats, weights: Floats
) -> list[LevelWorth]:
    """A feature's rows, given its (features, rank + 1) vectors and a weighted sample of its values."""
    if column.kind in ("number", "log"):
        return [_slope(vectors[0], values, weights, logarithm=column.kind == "log")]
    base = np.zeros(vectors.shape[1])
    return _centred(column.levels if column.kind == "levels" else ("no", "yes"), np.vstack([base, vectors]))


def _centred(names: Sequence[str], vectors: Floats) -> list[LevelWorth]:
    centred = zip(names, vectors - vectors.mean(axis=0), strict=True)
    return [LevelWorth(name, vector, centred=True) for name, vector in centred]


def _slope(
    vector: Floats, values: Floats, weights: Floats, *, logarithm: bool, unit: str = "unit"
) -> LevelWorth:
    """The row of a coefficient on `values`, which are natural logarithms if `logarithm`."""
    low, high = np.quantile(values, [TAIL, 1 - TAIL], weights=weights, method="inverted_cdf")
    step = np.log(2) if logarithm else 1.0
    return LevelWorth("per doubling" if logarithm else f"per {unit}", vector * step, (high - low) / step)
