"""What each level of the items' attributes is worth, and each feature."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats
from mmnl_cli.errors import UsageError
from mmnl_cli.evaluation.attributes.effect import as_vectors, effects_among
from mmnl_cli.evaluation.attributes.importance import importances, typical_offers
from mmnl_cli.evaluation.attributes.levels import (
    FEW_LEVELS,
    LevelWorth,
    attribute_levels,
    feature_levels,
    root_of_tastes,
)
from mmnl_cli.evaluation.new_ids import without_new_ids
from mmnl_cli.model import Model
from mmnl_cli.model.features import feature_columns
from mmnl_cli.model.placement import placement_values

COLUMNS = ("attribute", "level", "utility", "spread", "importance")


@dataclass(frozen=True)
class _Subject:
    """An attribute or a feature."""

    name: str
    levels: list[LevelWorth]
    offers: Floats  # its `typical_offers`


def part_worths(model: Model) -> pl.DataFrame:
    """`COLUMNS`, with the most important attribute first, and `steps` for the plot.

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
    root = root_of_tastes(tastes)
    subjects = [
        _Subject(
            effect.attribute.name,
            attribute_levels(effect, root),
            typical_offers(effect.vectors, effect.weights),
        )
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
    is_short = pl.len().over("attribute") <= FEW_LEVELS
    best_first = pl.when(~is_short).then("utility")
    return pl.concat(tables).sort(
        is_short,
        "importance",
        "attribute",
        best_first,
        descending=[True, True, False, True],
        maintain_order=True,
    )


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
        levels = feature_levels(column, vectors, values[0], weights)
        yield _Subject(name, levels, typical_offers(values.T @ vectors, weights))
