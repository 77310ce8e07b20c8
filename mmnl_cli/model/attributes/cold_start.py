"""Rows for the ids that no log has had, from their attributes alone."""

import dataclasses
import logging

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats
from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.messages import counted, listed
from mmnl_cli.model.attributes.attribute import ANY_NUMBER, GAP, Attribute
from mmnl_cli.model.attributes.cold_categories import with_items, with_types
from mmnl_cli.model.attributes.effects import AttributeEffects
from mmnl_cli.model.attributes.table import AttributeTable
from mmnl_cli.model.model import Model
from mmnl_cli.model.rows import Detail, Rows

logger = logging.getLogger(__name__)

_COUNTS = ("observations", "visits", "offered", "chosen")


def with_new_ids(
    model: Model,
    item_table: AttributeTable | None = None,
    type_table: AttributeTable | None = None,
    *,
    warn: bool = True,
) -> Model:
    """The model with a row for each id of the tables that it lacks, which is then called *cold*.

    A row that was fitted to choices stays as it is, whatever the tables say. A cold one follows them.

    Args:
        warn: Whether to warn of levels that are new and columns that are missing. There is no warning in any
            case about the cells that the model was fitted with.
    """
    if item_table is not None:
        effects = _effects_for(item_table, model.item_attributes)
        kept, new, effects = _split(model.items, model.cold_items, effects, item_table, warn)
        if "pooled" in kept.details and "pooled" not in new.details:
            new.details["pooled"] = _pooled_utilities(model, new)
        model = dataclasses.replace(model, item_attributes=effects)
        model = with_items(model, _joined(kept, new, "offered"), new.ids, item_table)
    if type_table is not None:
        effects = _effects_for(type_table, model.type_attributes)
        kept, new, effects = _split(model.types, model.cold_types, effects, type_table, warn)
        model = dataclasses.replace(model, type_attributes=effects)
        model = with_types(model, _joined(kept, new, "observations"))
    return model


def _effects_for(table: AttributeTable, effects: AttributeEffects | None) -> AttributeEffects:
    if effects is None:
        flag = f"--{table.kind}-attributes"
        raise UsageError(
            f"The model was fitted without {flag}, so {table.name} tells it nothing. Fit it with {flag} "
            "first, or leave the flag out."
        )
    return effects


def _split(
    rows: Rows, cold: Flags, effects: AttributeEffects, table: AttributeTable, warn: bool
) -> tuple[Rows, Rows, AttributeEffects]:
    """The rows that stay, the new ones, and the effects with the new ids' cells in their table."""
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
    if (was_fitted & differs).any():
        fitted = table.ids.filter(was_fitted & differs)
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

    is_news = warn and bool((differs & ~was_fitted).any())
    _report_unknown(effects, table.filter(differs & ~was_fitted) if is_news else given, is_news)
    kept = rows.take(np.flatnonzero(~new.knows(rows.ids)))
    return kept, new, dataclasses.replace(effects, table=updated)


def _joined(kept: Rows, new: Rows, count: Detail) -> Rows:
    """The kept rows and then the new ones, in which counts are 0 and what only a log could tell is NaN."""
    if not len(new):
        return kept
    kept = dataclasses.replace(kept, details=kept.details | {count: kept.detail(count)})
    details = {}
    for name, values in kept.details.items():
        blank = np.full((len(new), *values.shape[1:]), 0.0 if name in _COUNTS else np.nan)
        details[name] = new.details.get(name, blank)
    return kept.followed_by(dataclasses.replace(new, details=details))


def _pooled_utilities(model: Model, new: Rows) -> Floats:
    """The new items' utilities in the pooled model, by a line through those of the log's items.

    It is not their mean utility over types: tastes that differ cancel out, so pooled utilities are flatter.
    """
    mean_factors = model.types.factors[~model.cold_types].mean(axis=0)

    def regressors(items: Rows) -> Floats:
        return np.column_stack([np.ones(len(items)), items.intercepts + items.factors @ mean_factors])

    logged = model.items.take(np.flatnonzero(~model.cold_items))
    weights = np.sqrt(np.nan_to_num(logged.detail("offered"), nan=1))
    line, *_ = np.linalg.lstsq(regressors(logged) * weights[:, None], logged.details["pooled"] * weights)
    return np.asarray(regressors(new) @ line)


def _report_unknown(effects: AttributeEffects, table: AttributeTable, as_warning: bool) -> None:
    """Say what the model can make nothing of, in one line for each cause."""
    level = logging.WARNING if as_warning else logging.INFO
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
    """The cells that the attribute has no level for, other than gaps and the numbers on its slope."""
    unknown = values.filter(pl.col("level") == len(attribute.levels), ~pl.col("key").is_in([GAP, ANY_NUMBER]))
    if attribute.slope:
        unknown = unknown.filter(pl.col("number").is_null())
    return unknown.unique("key", maintain_order=True)["cell"]
