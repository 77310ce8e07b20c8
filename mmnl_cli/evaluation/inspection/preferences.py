"""Who likes what in a model: utilities, each type's favourite items, and similar items or types.

Utilities are taken at the features' latest logged values.
"""

from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats, Integers, slices
from mmnl_cli.errors import UsageError
from mmnl_cli.evaluation.inspection.part_worths import moment_root
from mmnl_cli.messages import listed
from mmnl_cli.model import Model, Rows
from mmnl_cli.model.attribute_effects import AttributeEffects
from mmnl_cli.model.cold_start import without_new_ids
from mmnl_cli.model.features import latest_or_average
from mmnl_cli.model.model import find_category
from mmnl_cli.model.rows import gather_or_null

_BATCH_ROWS = 500_000


def utilities(model: Model, types: Sequence[str], category: str | None) -> Iterator[pl.DataFrame]:
    """Tabulate each item's utility for these types, or for all if none is named, in batches."""
    type_rows = find_rows(model.types, types, "type") if types else np.arange(len(model.types))
    item_rows, items = _items_in(model, category)
    values = latest_or_average(model)[item_rows]

    def table(block: Integers) -> pl.DataFrame:
        of_types = pl.DataFrame({"type": model.types.ids.gather(block.repeat(len(items)))})
        of_items = items[np.tile(np.arange(len(items)), len(block))]
        matrix = model.member_vectors.utility_matrix(block, item_rows, values)
        return of_types.with_columns(*of_items, utility=matrix.ravel())

    return (table(type_rows[block]) for block in slices(len(type_rows), _BATCH_ROWS // len(items)))


def favourites(model: Model, types: Sequence[str], category: str | None, top: int) -> pl.DataFrame:
    """Tabulate each type's `top` items, with how far its utility for each is above the average type's."""
    if model.by_category and not model.no_purchase and category is None:
        raise UsageError(
            "This model has seen purchases only, so it cannot rank the items of one category against those "
            "of another. Name one with --category; --by-category lists them."
        )
    item_rows, items = _items_in(model, category)
    values = latest_or_average(model)[item_rows]
    average = _average_utilities(model, item_rows, values)
    logged_items = ~model.cold_items[item_rows]
    tables = []
    for row in find_rows(model.types, types, "type").tolist():
        [own] = model.member_vectors.utility_matrix(np.array([row]), item_rows, values)
        above_average = own - average
        if not model.no_purchase:  # without an outside option, a type's level means nothing
            above_average -= above_average[logged_items].mean()
        table = items.select(
            pl.lit(model.types.ids[row]).alias("type"), pl.all(), utility=own, above_average=above_average
        )
        tables.append(table.sort("utility", descending=True, maintain_order=True).head(top))
    return _with_labels(pl.concat(tables), "item", model.item_attributes)


def similar(
    model: Model, kind: Literal["type", "item"], name: str, category: str | None, top: int
) -> pl.DataFrame:
    """Tabulate the types that depart from the average as this one does, or the items that its fans like.

    `correlation` is between the two rows (or columns) of the utilities, less their row and column means.
    `distance` is the root mean square difference between them, and breaks ties. An item is compared with
    those of its own category.
    """
    if kind == "item" and category is None and model.by_category:
        place = model.categories.of_items[find_rows(model.items, [name], kind)]
        [category] = gather_or_null(model.categories.ids, place)  # a cold item may have none
    model = narrowed(model, category)
    if not model.rank and model.categories.rank:
        raise UsageError("This model has factors only within categories. Name one with --category.")
    if not model.rank:
        raise UsageError(
            "This model has no factors: it holds all types alike, so nothing stands out as similar."
        )

    logged = without_new_ids(model)
    rows = model.types if kind == "type" else model.items
    own, others = (logged.types, logged.items) if kind == "type" else (logged.items, logged.types)
    # These points are as far apart as the rows of the centred utilities, whatever the factors' rotation.
    root = moment_root(others.factors - others.factors.mean(axis=0))
    points: Floats = (rows.factors - own.factors.mean(axis=0)) @ root
    [point] = points[find_rows(rows, [name], kind)]
    lengths = np.linalg.norm(points, axis=1) * np.linalg.norm(point)
    table = pl.DataFrame(
        {
            kind: rows.ids,
            # Rounding lets figures that are equal in theory tie.
            "correlation": (points @ point / np.where(lengths > 0, lengths, 1)).round(12),
            "distance": np.linalg.norm(points - point, axis=1).round(12),
        }
    )
    table = table.filter(pl.col(kind) != name)
    nearest = table.sort("correlation", "distance", descending=[True, False], maintain_order=True).head(top)
    return _with_labels(nearest, kind, model.type_attributes if kind == "type" else model.item_attributes)


def narrowed(model: Model, category: str | None) -> Model:
    """Return the view of the category that the user named, or the whole model for None."""
    return model if category is None else model.view(find_category(model, category))


def labels_of(ids: pl.Series, effects: AttributeEffects | None) -> pl.Series | None:
    """Look up the name to show for each id, if the attributes include names. An id stands in for a blank."""
    if effects is None or (labels := effects.table.labels) is None:
        return None
    return gather_or_null(labels, effects.table.find(ids)).fill_null(ids)


def _items_in(model: Model, category: str | None) -> tuple[Integers, pl.DataFrame]:
    """Return the rows of one category's items, or of each category's in turn, and the columns that name them.

    A cold item that is in no category is left out.
    """
    categories = model.categories
    places = categories.of_items
    wanted = places < len(categories) if category is None else places == find_category(model, category)
    rows = np.flatnonzero(wanted)
    rows = rows[np.argsort(places[rows], kind="stable")]
    names = pl.DataFrame(
        {"category": categories.ids.gather(places[rows]), "item": model.items.ids.gather(rows)}
    )
    return rows, names if model.by_category else names.drop("category")


def _average_utilities(model: Model, items: Integers, values: Floats) -> Floats:
    """Return the items' mean utilities over the log's types; with categories or history, a newcomer's."""
    if model.by_category or model.history:
        return model.member_vectors.utility_matrix(np.array([len(model.types)]), items, values).ravel()
    vectors = model.vectors()
    return np.asarray(vectors.offers(items, values) @ vectors.types[:-1][~model.cold_types].mean(axis=0))


def _with_labels(table: pl.DataFrame, column: str, effects: AttributeEffects | None) -> pl.DataFrame:
    labels = labels_of(table[column], effects)
    return table if labels is None else table.with_columns(label=labels)


def find_rows(rows: Rows, names: Sequence[str], kind: str) -> Integers:
    """Find the row of each distinct id that the user named. Raises UsageError if one has none."""
    ids = pl.Series(names, dtype=pl.String).unique(maintain_order=True)
    found = rows.find(ids)
    absent = ids.filter(found == len(rows))
    if len(absent):
        raise UsageError(f"The model has no {kind} {listed(absent)}. It has {listed(rows.ids, 3)}.")
    return found
