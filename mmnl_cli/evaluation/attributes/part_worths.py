"""What each level of the items' attributes is worth, and each feature."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats
from mmnl_cli.errors import UsageError
from mmnl_cli.evaluation.attributes.effect import Effect, Line, as_vectors, effects_among
from mmnl_cli.evaluation.attributes.importance import TAIL, importances, typical_offers
from mmnl_cli.evaluation.new_ids import without_new_ids
from mmnl_cli.model import Model
from mmnl_cli.model.features import FeatureColumn, feature_columns
from mmnl_cli.model.placement import placement_values

COLUMNS = ("attribute", "level", "utility", "spread", "importance")

_FEW_LEVELS = 20  # which a person can read as a list
_STRAIGHT = 0.8  # the share of the part-worths' variance that a line must explain to stand for them


@dataclass(frozen=True)
class _Level:
    """A row of the table."""

    name: str
    vector: Floats  # (rank + 1,) as in `effect`
    steps: float | None = None  # for a slope: how many of its units the usual offers span


@dataclass(frozen=True)
class _Subject:
    """An attribute or a feature."""

    name: str
    levels: list[_Level]
    offers: Floats  # its `typical_offers`


def part_worths(model: Model) -> pl.DataFrame:
    """Return `COLUMNS`, with the most important attribute first, and `steps` for the plot.

    `utility` and `spread` are the mean and the standard deviation over the log's types. `steps` is null
    except for a slope, where it is the number of its units that the middle 95% of the offers span.
    Attributes with many levels come last, each with its best level first, so that they hide no others.
    """
    model = without_new_ids(model)
    if model.item_attributes is None:
        hint = " Without --attributes, inspect says which types like what." if model.type_attributes else ""
        raise UsageError(
            "This model knows nothing of what its items are, so it has no part-worths. "
            f"Fit it with --item-attributes FILE.{hint}"
        )
    tastes = np.column_stack([np.ones(len(model.types)), model.types.factors])
    # A vector's product with this has the norm of its part-worths' root mean square over the types.
    root = np.linalg.qr(tastes / np.sqrt(len(tastes))).R.T
    subjects = [
        _Subject(effect.attribute.name, _levels(effect, root), typical_offers(effect.vectors, effect.weights))
        for effect in effects_among(model.item_attributes, model.items)
    ]
    subjects += _features(model, taken=[subject.name for subject in subjects])
    shares = importances(tastes, [subject.offers for subject in subjects])

    mean = tastes.mean(axis=0)
    deviations = np.linalg.qr((tastes - mean) / np.sqrt(len(tastes))).R.T
    tables = []
    for subject, share in zip(subjects, shares, strict=True):
        vectors = np.array([level.vector for level in subject.levels])
        table = {
            "attribute": subject.name,
            "level": [level.name for level in subject.levels],
            "utility": vectors @ mean,
            "spread": np.linalg.norm(vectors @ deviations, axis=1),
            "importance": share,
            "steps": pl.Series([level.steps for level in subject.levels], dtype=pl.Float64),
        }
        tables.append(pl.DataFrame(table))
    is_short = pl.len().over("attribute") <= _FEW_LEVELS
    best_first = pl.when(~is_short).then("utility")
    return pl.concat(tables).sort(
        is_short,
        "importance",
        "attribute",
        best_first,
        descending=[True, True, False, True],
        maintain_order=True,
    )


def _levels(effect: Effect, root: Floats) -> list[_Level]:
    """Return an attribute's rows: its tags, its levels about their mean, or its slope."""
    reading = effect.attribute.reading
    names = [level.name for level in effect.levels]
    vectors = effect.of_levels()
    if reading.kind == "tags":
        return list(map(_Level, names, vectors))
    line = effect.line
    if line is None:
        return _centred(names, vectors)

    words = [place for place, level in enumerate(effect.levels) if level.number is None]  # such as a gap
    distinct, first_cells = np.unique(effect.numbers, return_index=True)
    first_cells = first_cells[~np.isnan(distinct)]
    if len(first_cells) <= 2 and not reading.numbers_are_levels:
        cells = [*effect.cells.gather(first_cells), *(names[place] for place in words)]
        return _centred(cells, np.vstack([effect.vectors[first_cells], vectors[words]]))
    if reading.numbers_are_levels and (len(first_cells) <= _FEW_LEVELS or not _is_straight(line, root)):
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
    return [row, *(_Level(names[place], vectors[place] - line.centre) for place in words)]


def _is_straight(line: Line, root: Floats) -> bool:
    """Tell whether the numbers act as amounts, and not as codes."""
    terms = line.slope.term(line.numbers)
    explained = np.cov(terms, aweights=line.weights, bias=True) * np.square(line.per_term @ root).sum()
    unexplained = np.average(np.square(line.residuals @ root).sum(axis=1), weights=line.weights)
    return bool(explained >= _STRAIGHT * (explained + unexplained))


def _features(model: Model, taken: Sequence[str]) -> Iterator[_Subject]:
    """Yield the features, over the logged assortments. Where an offer stood says nothing of what it is."""
    if model.logged is None:
        return
    placement = placement_values(model)
    weights = model.logged.weights.repeat(model.logged.sizes)
    for column in feature_columns(model):
        if any(feature in placement for feature in column.ids):
            continue
        rows = model.features.find(pl.Series(column.ids))
        vectors = as_vectors(model.features)[rows]
        values = model.logged.features[rows]
        name = f"{column.name} (feature)" if column.name in taken else column.name
        levels = _feature_levels(column, vectors, values[0], weights)
        yield _Subject(name, levels, typical_offers(values.T @ vectors, weights))


def _feature_levels(column: FeatureColumn, vectors: Floats, values: Floats, weights: Floats) -> list[_Level]:
    if column.kind in ("number", "log"):
        return [_slope(vectors[0], values, weights, logarithm=column.kind == "log")]
    base = np.zeros(vectors.shape[1])
    return _centred(column.levels if column.kind == "levels" else ("no", "yes"), np.vstack([base, vectors]))


def _centred(names: Sequence[str], vectors: Floats) -> list[_Level]:
    return list(map(_Level, names, vectors - vectors.mean(axis=0)))


def _slope(vector: Floats, values: Floats, weights: Floats, *, logarithm: bool, unit: str = "unit") -> _Level:
    """Return the row of a coefficient on `values`, which are natural logarithms if `logarithm`."""
    low, high = np.quantile(values, [TAIL, 1 - TAIL], weights=weights, method="inverted_cdf")
    step = np.log(2) if logarithm else 1.0
    return _Level("per doubling" if logarithm else f"per {unit}", vector * step, (high - low) / step)
