"""Views into a model: how it was fitted, what its factors mean, and who likes what."""

import math
from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.errors import UsageError
from mmnl_cli.evaluation.attributes.traits import Traits
from mmnl_cli.evaluation.item_utilities import ItemUtilities
from mmnl_cli.evaluation.new_ids import without_new_ids
from mmnl_cli.evaluation.report_types import FactorFigures, FeatureFigures, ModelFigures
from mmnl_cli.messages import listed
from mmnl_cli.model import Model, Rows
from mmnl_cli.model.attributes.effects import AttributeEffects
from mmnl_cli.model.file import METADATA_KEY
from mmnl_cli.tables.sources import File, TableInput, expand

_BLOCK_UTILITIES = 500_000


def model_file(sources: Sequence[TableInput]) -> File | None:
    """The file that the sources name, if that is a single model. Only its footer is read."""
    first, *others = expand(sources)
    if others or not isinstance(first, File):
        return None
    with first.open() as file:
        try:
            return first if METADATA_KEY in pl.read_parquet_metadata(file) else None
        except (pl.exceptions.PolarsError, OSError):
            return None


def describe_model(model: Model, top: int = 3) -> ModelFigures:
    """The model's record as a JSON object, with the `top` items at each end of each factor."""
    logged = without_new_ids(model)
    figures = ModelFigures(
        kind="model",
        method=model.info.get("method"),
        types=len(model.types),
        items=len(model.items),
        rank=model.rank,
        no_purchase=model.no_purchase,
        finding=model.info.get("finding"),
        settings=model.info.get("settings"),
        convergence=model.info.get("convergence"),
        statistics=model.info.get("statistics"),
        factors=_describe_factors(logged, top),
        features=_describe_features(logged),
    )
    if model.type_attributes:
        figures["new_types"] = len(model.types) - len(logged.types)
    if model.item_attributes:
        figures["new_items"] = len(model.items) - len(logged.items)
    return figures


def _describe_factors(model: Model, top: int) -> list[FactorFigures]:
    half = max(len(model.items) // 2, 1)
    count = min(top, half)  # so that no item is at both ends
    item_traits = Traits.of(model.item_attributes, model.items)
    type_traits = Traits.of(model.type_attributes, model.types)
    labels = labels_of(model.items.ids, model.item_attributes)
    factors = []
    for factor, strength in enumerate(strengths(model)):
        highest_first = np.argsort(-model.items.factors[:, factor], kind="stable")
        high = highest_first[:count]
        low = highest_first[::-1][:count]
        figures = FactorFigures(
            factor=factor + 1,
            strength=float(strength),
            high=model.items.ids.gather(high).to_list(),
            low=model.items.ids.gather(low).to_list(),
        )
        if labels is not None:
            figures["high_labels"] = labels.gather(high).to_list()
            figures["low_labels"] = labels.gather(low).to_list()
        direction = np.eye(model.rank)[factor]
        if model.item_attributes:
            figures["high_attributes"] = item_traits.towards(direction)
            figures["low_attributes"] = item_traits.towards(-direction)
        if model.type_attributes:
            figures["high_types"] = type_traits.towards(direction)
            figures["low_types"] = type_traits.towards(-direction)
        factors.append(figures)
    return factors


def _describe_features(model: Model) -> list[FeatureFigures]:
    features = model.features
    coefficients = features.intercepts + model.types.factors @ features.factors.T  # (types, features)
    deviations = coefficients.std(axis=0)
    standard_errors = _standard_errors(model)
    return [
        FeatureFigures(
            feature=name,
            coefficient=none_for_nan(features.intercepts[row]),
            standard_error=none_for_nan(standard_errors[row]),
            sd_over_types=none_for_nan(deviations[row]),
        )
        for row, name in enumerate(features.ids)
    ]


def _standard_errors(model: Model) -> Floats:
    """Those of the features. What version 1.0.0 recorded beside factors was too small to be shown."""
    if model.rank and model.info.get("mmnl_version") == "1.0.0":
        return np.full(len(model.features), np.nan)
    return model.features.detail("standard_error")


def none_for_nan(value: float) -> float | None:
    """A number as JSON can hold it."""
    return None if math.isnan(value) else float(value)


def strengths(model: Model) -> Floats:
    """The (rank,) root mean square of each factor's part in the utilities."""
    return np.sqrt((model.types.factors**2).mean(axis=0) * (model.items.factors**2).mean(axis=0))


def utilities(
    model: Model, types: Sequence[str] | None = None, category: str | None = None
) -> Iterator[pl.DataFrame]:
    """Each item's utility for the given types, or for all, in batches."""
    rows = np.arange(len(model.types)) if types is None else find_rows(model.types, types, "type")
    found = ItemUtilities(model, category)
    items = np.arange(len(found.items))

    def table(block: Integers) -> pl.DataFrame:
        of_types = pl.DataFrame({"type": model.types.ids.gather(block.repeat(len(items)))})
        return of_types.with_columns(
            *found.items[np.tile(items, len(block))], utility=found.of(block).ravel()
        )

    size = max(_BLOCK_UTILITIES // len(items), 1)
    return (table(block) for block in np.split(rows, range(size, len(rows), size)))


def favourites(
    model: Model, types: Sequence[str], top: int = 10, category: str | None = None
) -> pl.DataFrame:
    """Each type's best-liked items, with how far above the average type's its utility for them is."""
    if model.categories and not model.no_purchase and category is None:
        raise UsageError(
            "This model has seen purchases only, so it cannot rank the items of one category against those "
            "of another. Name one with --category; --by-category lists them."
        )
    found = ItemUtilities(model, category)
    average = found.of_average_type()
    logged_items = ~model.cold_items[found.rows]
    tables = []
    for row in find_rows(model.types, types, "type"):
        own = found.of(np.array([row])).ravel()
        above_average = own - average
        if not model.no_purchase:  # then a type's level means nothing
            above_average -= above_average[logged_items].mean()
        table = found.items.select(
            pl.lit(model.types.ids[int(row)]).alias("type"),
            pl.all(),
            utility=own,
            above_average=above_average,
        )
        tables.append(table.sort("utility", descending=True, maintain_order=True).head(top))
    return _with_labels(pl.concat(tables), model.item_attributes, "item")


def similar(model: Model, kind: Literal["type", "item"], label: str, top: int = 10) -> pl.DataFrame:
    """The types that depart from the average as this one does, or the items that the same types like.

    `correlation` is between the two rows (or columns) of the utilities, less their row and column means.
    `distance` is the root mean square difference between them, and settles ties.
    """
    if not model.rank and model.categories and model.categories.rank:
        raise UsageError("This model has factors only within categories. Name one with --category.")
    if not model.rank:
        raise UsageError(
            "This model has no factors: it holds all types alike, so nothing stands out as similar."
        )
    logged = without_new_ids(model)
    rows = model.types if kind == "type" else model.items
    own, others = (logged.types, logged.items) if kind == "type" else (logged.items, logged.types)
    (row,) = find_rows(rows, [label], kind)
    points = _coordinates(rows.factors - own.factors.mean(axis=0), others.factors)
    lengths = np.linalg.norm(points, axis=1) * np.linalg.norm(points[row])
    # Rounding lets figures that are equal in theory tie.
    table = pl.DataFrame(
        {
            kind: rows.ids,
            "correlation": (points @ points[row] / np.where(lengths > 0, lengths, 1)).round(12),
            "distance": np.linalg.norm(points - points[row], axis=1).round(12),
        }
    )
    table = table.filter(pl.col(kind) != label)
    nearest = table.sort("correlation", "distance", descending=[True, False], maintain_order=True).head(top)
    return _with_labels(nearest, model.type_attributes if kind == "type" else model.item_attributes, kind)


def labels_of(ids: pl.Series, effects: AttributeEffects | None) -> pl.Series | None:
    """The name to show for each id, if the attributes include names. An id stands in for a gap."""
    if effects is None or (labels := effects.table.labels) is None:
        return None
    return labels.extend_constant(None, 1).gather(effects.table.find(ids)).fill_null(ids)


def _with_labels(table: pl.DataFrame, effects: AttributeEffects | None, column: str) -> pl.DataFrame:
    """Add a `label` for the ids in the column, if the attributes include names."""
    labels = labels_of(table[column], effects)
    return table if labels is None else table.with_columns(label=labels)


def _coordinates(centred_factors: Floats, other_factors: Floats) -> Floats:
    """Return points as far apart as the rows of the centred utilities, whatever the factors' rotation."""
    others = other_factors - other_factors.mean(axis=0)
    triangle = np.linalg.qr(others / np.sqrt(len(others))).R
    return centred_factors @ triangle.T


def find_rows(rows: Rows, labels: Sequence[str], kind: str) -> Integers:
    """The row of each distinct label. Raises UsageError if one has none."""
    ids = pl.Series(labels, dtype=pl.String).unique(maintain_order=True)
    found = rows.find(ids)
    absent = ids.filter(found == len(rows))
    if len(absent):
        raise UsageError(f"The model has no {kind} {listed(absent)}. It has {listed(rows.ids, 3)}.")
    return found
