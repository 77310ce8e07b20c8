"""Which items may be offered, at what values of the features, with word of what is left out or filled in."""

import logging

import numpy as np

from mmnl_cli.arrays import Flags, Integers
from mmnl_cli.decisions.catalogue import Catalogue
from mmnl_cli.decisions.cautions import doubtful_items
from mmnl_cli.decisions.rules import Rules
from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.messages import counted, listed
from mmnl_cli.model import Model
from mmnl_cli.model.features import feature_columns, latest_values, placement_values

logger = logging.getLogger(__name__)


def require_objective(catalogue: Catalogue, limited: bool) -> None:
    """Raise UsageError if there are neither revenues nor a limit on size, so that all items would do best."""
    if not catalogue.priced and not limited:
        raise UsageError(
            "Nothing to optimise. Give --revenues FILE (columns item and revenue) to earn most, "
            "or --max-size K alone for the K items that are likeliest to sell."
        )


def require_no_purchase(known: bool) -> None:
    """Raise UsageError unless the chance of a sale is known."""
    if not known:
        raise UsageError(
            "The model's log had no visits without a purchase, so it believes that everybody buys, "
            "however poor the offer; the dearest item alone would then earn most. Give "
            "--no-purchase-rate P, the share of visits that bought nothing under the logged "
            "assortments (such as 0.3)."
        )


def allowed_items(model: Model, catalogue: Catalogue, rules: Rules) -> Flags:
    """Tell which of the catalogue's items the rules allow and the model can value."""
    items_in_model = model.items.find(catalogue.items)
    known = (items_in_model < len(model.items)) | rules.explore
    if model.by_category:
        known &= catalogue.categories.is_not_null().to_numpy()
    known &= ~_new_items_without_values(model, catalogue, items_in_model, rules)
    if rules.skip_doubtful:
        known &= ~doubtful_items(model, catalogue)
    return rules.allowed(catalogue, known)


def report_unseen_items(model: Model, catalogue: Catalogue, rules: Rules, allowed: Flags) -> None:
    """Say which items are new to the model, and whether they are offered all the same."""
    unseen = ~model.items.knows(catalogue.items)
    if rules.explore:
        _report_unseen_items_on_trial(model, catalogue, rules, unseen, allowed)
        return
    left_out = catalogue.items.filter(unseen & ~allowed & rules.wanted(catalogue))
    if len(left_out):
        logger.warning(
            "Left out %s of %s that the model has not seen: %s.",
            counted(len(left_out), "item"),
            catalogue.name,
            listed(left_out),
        )
    guessed = catalogue.items.filter(unseen & allowed)
    if len(guessed):
        logger.warning("The model has not seen %s, and assumes an average item.", listed(guessed))


def with_all_values(model: Model, catalogue: Catalogue, allowed: Flags, max_size: int | None) -> Catalogue:
    """Fill the catalogue's gaps with the values last logged, and placement with that of the best places."""
    held = placement_values(model, max_size)
    of_unseen_item = [held.get(name, np.nan) for name in model.features.ids]
    latest = np.vstack([latest_values(model, max_size), of_unseen_item])[model.items.find(catalogue.items)]
    filled = catalogue.filled(dict(zip(model.features.ids, latest.T, strict=True)))

    reported = set()
    for column in feature_columns(model):
        name = column.ids[0]  # the levels of a column are given or missing together
        if column.column in reported:
            continue
        reported.add(column.column)
        without_value = catalogue.items.filter(filled.lacking(name) & allowed)
        if len(without_value):
            raise DataError(
                f"The model uses the feature '{column.name}', and has no value of it for "
                f"{listed(without_value)}. Give one in a column '{column.column}' of the revenues table."
            )
        lacking = catalogue.lacking(name) & allowed
        if name in held:
            value = column.decode(np.array([[held[one]] for one in column.ids]))[0]
            logger.info(
                "'%s' is held at %s wherever the revenues table does not set it.",
                column.column,
                value if column.levels else f"{value:.3g}",
            )
        elif lacking.any():
            logger.warning(
                "Using the latest logged '%s' for %s. To set it, give the revenues table a value in a "
                "column of that name.",
                column.column,
                counted(lacking.sum(), "item"),
            )
    return filled


def _report_unseen_items_on_trial(
    model: Model, catalogue: Catalogue, rules: Rules, unseen: Flags, allowed: Flags
) -> None:
    if len(on_trial := catalogue.items.filter(unseen & allowed)):
        logger.info(
            "Exploring %s that the model has not seen: %s.", counted(len(on_trial), "item"), listed(on_trial)
        )
    wanted = (
        rules.wanted(catalogue) & catalogue.available & ~catalogue.items.is_in(list(rules.exclude)).to_numpy()
    )
    homeless = catalogue.items.filter(unseen & wanted & catalogue.categories.is_null().to_numpy())
    if model.by_category and len(homeless):
        logger.warning(
            "Left out %s that the model has not seen: %s. To explore them, give %s a column 'category' with "
            "one of the model's.",
            counted(len(homeless), "item"),
            listed(homeless),
            catalogue.name,
        )


def _new_items_without_values(
    model: Model, catalogue: Catalogue, items_in_model: Integers, rules: Rules
) -> Flags:
    """Find, and warn of, the items that have a feature's value neither from the catalogue nor from a log."""
    unvalued = np.zeros(len(items_in_model), np.bool_)
    is_new = np.append(model.cold_items, rules.explore)[items_in_model]
    if not is_new.any():
        return unvalued
    is_named = catalogue.items.is_in([*rules.include, *rules.exclude]).to_numpy()
    held = placement_values(model)
    columns = []
    for column in feature_columns(model):
        lacking = is_new & ~is_named & catalogue.lacking(column.ids[0])
        if column.ids[0] not in held and lacking.any():
            unvalued |= lacking
            columns.append(column.column)
    if columns:
        logger.warning(
            "Left out %s for which no log has given %s: %s. Give the revenues table a value in a column of "
            "that name.",
            counted(unvalued.sum(), "new item"),
            listed(columns),
            listed(catalogue.items.filter(unvalued)),
        )
    return unvalued
