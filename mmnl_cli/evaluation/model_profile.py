"""Views into a model: how it was fitted, what its factors mean, and who likes what."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.errors import UsageError
from mmnl_cli.model import Model, Rows
from mmnl_cli.model.file import METADATA_KEY
from mmnl_cli.model.placement import latest_values
from mmnl_cli.tables.sources import File, Source, expand
from mmnl_cli.wording import listed

_BLOCK_UTILITIES = 500_000


def model_file(sources: Sequence[Source]) -> File | None:
    """The file that the sources name, if that is a single model. Only its footer is read."""
    first, *others = expand(sources)
    if others or not isinstance(first, File):
        return None
    with first.open() as file:
        try:
            return first if METADATA_KEY in pl.read_parquet_metadata(file) else None
        except (pl.exceptions.PolarsError, OSError):
            return None


def describe_model(model: Model, top: int = 3) -> dict[str, Any]:
    """A JSON object, with the `top` items at each end of each factor."""
    features, factors = model.features, []
    for number, (strength, loadings) in enumerate(
        zip(strengths(model), model.items.factors.T, strict=True), 1
    ):
        order, count = np.argsort(-loadings, kind="stable"), min(top, max(len(loadings) // 2, 1))
        ends = {"high": order[:count], "low": order[::-1][:count]}
        named = {end: model.items.ids.gather(rows).to_list() for end, rows in ends.items()}
        factors.append({"factor": number, "strength": float(strength), **named})
    sensitivities = features.intercepts + model.types.factors @ features.factors.T
    coefficients = {
        "feature": features.ids,
        "coefficient": features.intercepts,
        "standard_error": _standard_errors(model),
        "sd_over_types": sensitivities.std(axis=0),
    }
    return {
        "kind": "model",
        "method": model.info.get("method"),
        "types": len(model.types),
        "items": len(model.items),
        "rank": model.rank,
        "no_purchase": model.no_purchase,
        **{name: model.info.get(name) for name in ("finding", "settings", "convergence", "statistics")},
        "factors": factors,
        "features": pl.DataFrame(coefficients).fill_nan(None).to_dicts(),
    }


def _standard_errors(model: Model) -> Floats:
    """(features,). Those that version 1.0.0 recorded beside factors were too small, and so are not shown."""
    unknown = np.full(len(model.features), np.nan)
    if model.rank and model.info.get("mmnl_version") == "1.0.0":
        return unknown
    return model.features.details.get("standard_error", unknown)


def strengths(model: Model) -> Floats:
    """The root mean square of each factor's part in the utilities."""
    return np.asarray(np.sqrt((model.types.factors**2).mean(axis=0) * (model.items.factors**2).mean(axis=0)))


def utilities(model: Model, types: Sequence[str] | None = None) -> Iterator[pl.DataFrame]:
    """Each item's utility for the given types, or for all, in batches; features at their latest values."""
    rows = np.arange(len(model.types)) if types is None else _find(model.types, types, "type")
    tastes, traits = model.vectors()[0], latest_item_vectors(model)
    step = max(_BLOCK_UTILITIES // len(traits), 1)
    return (
        pl.DataFrame(
            {
                "type": model.types.ids.gather(block.repeat(len(traits))),
                "item": model.items.ids.gather(np.tile(np.arange(len(traits)), len(block))),
                "utility": (tastes[block] @ traits.T).ravel(),
            }
        )
        for block in np.split(rows, range(step, len(rows), step))
    )


def favourites(model: Model, types: Sequence[str], top: int = 10) -> pl.DataFrame:
    """Each type's best-liked items, with how far above the average type's its utility for them is."""
    tastes, traits = model.vectors()[0][:-1], latest_item_vectors(model)
    average, tables = traits @ tastes.mean(axis=0), []
    for row in _find(model.types, types, "type"):
        own = traits @ tastes[row]
        above = own - average if model.no_purchase else own - average - (own - average).mean()
        table = pl.DataFrame(
            {
                "type": model.types.ids[int(row)],
                "item": model.items.ids,
                "utility": own,
                "above_average": above,
            }
        )
        tables.append(table.sort("utility", descending=True, maintain_order=True).head(top))
    return pl.concat(tables)


def similar(model: Model, kind: Literal["type", "item"], label: str, top: int = 10) -> pl.DataFrame:
    """The types that depart from the average as this one does, or the items that the same types like.

    `correlation` is between the two rows (or columns) of the utilities, less their row and column means.
    `distance` is the root mean square difference between them, and settles ties.
    """
    if not model.rank:
        raise UsageError(
            "This model has no factors: it holds all types alike, so nothing stands out as similar."
        )
    rows, others = (model.types, model.items) if kind == "type" else (model.items, model.types)
    (row,) = _find(rows, [label], kind)
    points = coordinates(rows.factors, others.factors)
    lengths = np.linalg.norm(points, axis=1) * np.linalg.norm(points[row])
    table = pl.DataFrame(
        {
            kind: rows.ids,
            "correlation": (points @ points[row] / np.where(lengths > 0, lengths, 1)).round(12),
            "distance": np.linalg.norm(points - points[row], axis=1).round(12),
        }
    )
    table = table.filter(pl.col(kind) != label)
    return table.sort("correlation", "distance", descending=[True, False], maintain_order=True).head(top)


def coordinates(factors: Floats, other_factors: Floats) -> Floats:
    """Points as far apart as the rows of the centred utilities, whatever the factors' rotation."""
    others = other_factors - other_factors.mean(axis=0)
    triangle = np.linalg.qr(others / np.sqrt(len(others))).R
    return np.asarray((factors - factors.mean(axis=0)) @ triangle.T)


def latest_item_vectors(model: Model) -> Floats:
    """The items' vectors with their features folded in."""
    _, items, features = model.vectors()
    return items[:-1] + np.nan_to_num(latest_values(model)) @ features


def _find(rows: Rows, labels: Sequence[str], kind: str) -> Integers:
    ids = pl.Series(labels, dtype=pl.String).unique(maintain_order=True)
    found = rows.find(ids)
    if len(absent := ids.filter(found == len(rows))):
        raise UsageError(f"The model has no {kind} {listed(absent)}. It has {listed(rows.ids, 3)}.")
    return found
