"""Ids that no log has had.

An id that a table of attributes lists is *cold*: it gets a row from its attributes alone. Any other is
*unseen*, and stands for the population or for the average item.
"""

import logging
from dataclasses import replace

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats
from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.messages import counted, listed
from mmnl_cli.model.attribute_effects import AttributeEffects
from mmnl_cli.model.attribute_table import AttributeTable
from mmnl_cli.model.attributes import ANY_NUMBER, GAP, Attribute
from mmnl_cli.model.categories import Categories
from mmnl_cli.model.model import Model
from mmnl_cli.model.rows import Detail, Rows, gather_or_null
from mmnl_cli.tables.roles import columns_called, usual_names

logger = logging.getLogger(__name__)

_COUNTS = ("observations", "visits", "traffic", "offered", "chosen")


def with_new_ids(
    model: Model,
    item_table: AttributeTable | None = None,
    type_table: AttributeTable | None = None,
    *,
    warn: bool = True,
) -> Model:
    """Return the model with a cold row for each id of the tables that it lacks.

    A row that was fitted to choices stays as it is, whatever the tables say. A cold one follows them.
    With `warn`, new levels and missing columns get a warning, unless the model was fitted with those cells.
    """
    if item_table is not None:
        kept, new, effects = _new_rows(model.items, model.cold_items, model.item_attributes, item_table, warn)
        if "pooled" in kept.details and "pooled" not in new.details:
            new.details["pooled"] = _pooled_utilities(model, new)
        model = replace(model, item_attributes=effects)
        model = _with_items(model, _joined(kept, new, "offered"), new.ids, item_table)
    if type_table is not None:
        kept, new, effects = _new_rows(model.types, model.cold_types, model.type_attributes, type_table, warn)
        types = _joined(kept, new, "observations")
        rows = types.find(model.types.ids)
        model = replace(
            model,
            types=types,
            type_attributes=effects,
            categories=model.categories.with_types_at(rows),
            history=model.history.with_types_at(rows, len(types)) if model.history else None,
            incidence=model.incidence.with_types_at(rows, len(types)) if model.incidence else None,
        )
    return model


def without_new_ids(model: Model) -> Model:
    """Return the model with only the types and items that were in its log, and only its shared terms."""
    return replace(
        model,
        types=model.types.take(np.flatnonzero(~model.cold_types)),
        items=model.items.take(np.flatnonzero(~model.cold_items)),
        categories=Categories.single(),
        history=None,
        incidence=None,
        segments=None,
        bonuses=None,
    )


def with_categories(model: Model, item_ids: pl.Series, names: pl.Series) -> Model:
    """Return the model with each of these items in the category beside it, if it is cold and has none yet.

    Other items, and names that are not among the model's categories, are passed over. An item that is placed
    takes on what the category's logged items have in common, beyond what their attributes explain.
    """
    categories = model.categories
    effects = model.item_attributes
    if effects is None:
        return model
    items = model.items
    rows = items.find(item_ids)
    places = categories.find(names)
    wanted = (rows < len(items)) & (categories.of_rows(rows) == len(categories)) & (places < len(categories))
    rows, first = np.unique(rows[wanted], return_index=True)
    places = places[wanted][first]
    if not len(rows):
        return model

    def shifted(values: Floats, expected: Floats) -> Floats:
        residuals = categories.means((values - expected).reshape(len(values), -1), ~model.cold_items)
        result = values.copy()
        result[rows] = expected[rows] + residuals[places].reshape(expected[rows].shape)
        return result

    expected = effects.rows_for(effects.table, items.ids)
    details = dict(items.details)
    if "pooled" in details:
        details["pooled"] = shifted(items.pooled, expected.pooled)
    intercepts = shifted(items.intercepts, expected.intercepts)
    items = Rows(items.ids, intercepts, shifted(items.factors, expected.factors), details)
    of_items = categories.of_items.copy()
    of_items[rows] = places
    item_factors = shifted(categories.item_factors, np.zeros_like(categories.item_factors))
    categories = replace(categories, of_items=of_items, item_factors=item_factors)
    return replace(model, items=items, categories=categories)


def report_unseen_types(ids: pl.Series, level: int = logging.WARNING) -> None:
    """Say that these types are new to the model, if there are any."""
    if len(ids):
        message = "The model has not seen %s, and assumes the population's tastes: %s."
        logger.log(level, message, counted(len(ids), "type"), listed(ids))


def _new_rows(
    rows: Rows, cold: Flags, effects: AttributeEffects | None, table: AttributeTable, warn: bool
) -> tuple[Rows, Rows, AttributeEffects]:
    """Return the rows that stay, the new ones, and the effects with the new ids' cells in their table."""
    if effects is None:
        flag = f"--{table.kind}-attributes"
        raise UsageError(
            f"The model was fitted without {flag}, so {table.name} tells it nothing. Fit it with {flag} "
            "first, or leave the flag out."
        )
    table = table.spelled_like(effects.table).with_ids_like(rows.ids)
    names = [attribute.name for attribute in effects.encoding.attributes]
    if not set(names) & set(table.cells.columns):
        raise DataError(
            f"{table.name} has none of the model's attributes, which are {listed(names, 20)}. Name its "
            "columns as they were for the fit."
        )
    table = table.with_columns([*names, effects.table.label_column])
    was_fitted = np.append(~cold, False)[rows.find(table.ids)]
    differs = table.differs_from(effects.table)
    if len(fitted := table.ids.filter(was_fitted & differs)):
        logger.info(
            "%s has other attributes than the fit had for %s, which only a new fit will use: %s.",
            table.name,
            counted(len(fitted), table.kind),
            listed(fitted),
        )
    given = table.filter(~was_fitted & (differs | ~rows.knows(table.ids)))
    updated = effects.table.updated_by(given)
    # An id that is listed again keeps its cells in any column that is now missing.
    is_listed = effects.table.find(given.ids) < len(effects.table.ids)
    listed_again = effects.rows_for(updated, given.ids.filter(is_listed))
    new = listed_again.followed_by(effects.rows_for(given, given.ids.filter(~is_listed)))

    if warn and (differs & ~was_fitted).any():
        _report_unknown(effects, table.filter(differs & ~was_fitted), logging.WARNING)
    else:
        _report_unknown(effects, given, logging.INFO)
    kept = rows.take(np.flatnonzero(~new.knows(rows.ids)))
    return kept, new, replace(effects, table=updated)


def _joined(kept: Rows, new: Rows, count: Detail) -> Rows:
    """Return the kept rows and then the new ones, whose counts are 0 and whose other details are NaN."""
    if not len(new):
        return kept
    kept = replace(kept, details=kept.details | {count: kept.detail(count)})
    zeros = {name: np.zeros(len(new)) for name in kept.details if name in _COUNTS}
    return kept.followed_by(replace(new, details=zeros | new.details))


def _with_items(model: Model, items: Rows, new_ids: pl.Series, table: AttributeTable) -> Model:
    """Return the model with these items. Those of `new_ids` are from the table, which may give a category."""
    rows = items.find(model.items.ids)
    history = model.history.with_items_at(rows, len(items)) if model.history else None
    categories = model.categories.with_items_at(rows, len(items))
    places = items.find(new_ids)
    names = gather_or_null(categories.ids, categories.of_items[places])
    for column in columns_called(table.cells.columns, usual_names("category")):
        cells = gather_or_null(table.cells[column], table.find(new_ids))
        names = cells.zip_with(pl.Series(categories.find(cells) < len(categories)), names)
    categories.of_items[places] = len(categories)
    model = replace(model, items=items, categories=categories, history=history)
    return with_categories(model, new_ids, names)


def _pooled_utilities(model: Model, new: Rows) -> Floats:
    """Return the new items' utilities in the pooled model, by a regression on the log's items.

    They are not their mean utilities over types: tastes that differ cancel out, so pooled ones are flatter.
    """
    mean_factors = model.types.factors[~model.cold_types].mean(axis=0)

    def regressors(items: Rows) -> Floats:
        return np.column_stack([np.ones(len(items)), items.intercepts + items.factors @ mean_factors])

    logged = model.items.take(np.flatnonzero(~model.cold_items))
    weights = np.sqrt(logged.detail("offered", missing=1))
    line, *_ = np.linalg.lstsq(regressors(logged) * weights[:, None], logged.details["pooled"] * weights)
    return np.asarray(regressors(new) @ line)


def _report_unknown(effects: AttributeEffects, table: AttributeTable, level: int) -> None:
    """Say which of the table's cells the model can make nothing of, in one line for each cause."""
    if table.ids.is_empty() or not logger.isEnabledFor(level):
        return
    missing = []
    new_levels = []
    too_far = []
    for attribute in effects.encoding.attributes:
        if attribute.name not in table.cells.columns:
            missing.append(attribute.name)
            continue
        values = attribute.values(table.cells[attribute.name].unique(maintain_order=True))
        new_levels += [f"{attribute.name}={cell}" for cell in _new_levels(attribute, values)]
        if slope := attribute.slope:
            beyond = values.filter(~pl.col("number").is_between(slope.low, slope.high))
            too_far += [f"{attribute.name}={cell}" for cell in beyond["cell"]]

    def report(found: list[str], message: str) -> None:
        if found:
            logger.log(level, message, table.name, listed(found))

    report(missing, "%s has no column %s, which therefore counts as unknown. Add it, if you can.")
    report(new_levels, "%s has levels that the model has not learned, which count as unknown: %s.")
    report(too_far, "%s has numbers far beyond the log's, which count as less extreme ones: %s.")


def _new_levels(attribute: Attribute, values: pl.DataFrame) -> pl.Series:
    """Return the cells that the attribute has no level for, other than gaps and the numbers on its slope."""
    unknown = values.filter(pl.col("level") == len(attribute.levels), ~pl.col("key").is_in([GAP, ANY_NUMBER]))
    if attribute.slope:
        unknown = unknown.filter(pl.col("number").is_null())
    return unknown.unique("key", maintain_order=True)["cell"]
