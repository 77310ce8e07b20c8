"""How close a model comes to a known truth, in its utilities and in the revenue of its assortments."""

import logging
from typing import Any

import numpy as np

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.assortment.market import Market
from mmnl_cli.errors import DataError
from mmnl_cli.model import Model
from mmnl_cli.model.placement import latest_values
from mmnl_cli.wording import counted

logger = logging.getLogger(__name__)


def recovery(model: Model, truth: Model) -> dict[str, Any]:
    """Root mean square errors over all of the truth's types and items.

    Unless both models have no purchase, only differences within a type mean anything, so each type's
    utilities are centred. Features stand at each item's latest value.
    """
    type_rows, item_rows = model.types.find(truth.types.ids), model.items.find(truth.items.ids)
    lacking = (type_rows == len(model.types)).sum(), (item_rows == len(model.items)).sum()
    if lacking[1] == len(truth.items):
        raise DataError(
            f"The model and the truth have no item in common: the first has '{model.items.ids[0]}', "
            f"the second '{truth.items.ids[0]}'. Give the truth that the model's log was simulated from."
        )
    if any(lacking):
        message = "The model has not seen %s and %s of the truth's. They count as average ones."
        logger.warning(message, counted(lacking[0], "type"), counted(lacking[1], "item"))

    values = {name: column[item_rows] for name, column in _latest(model).items()}
    values |= {name: column[:-1] for name, column in _latest(truth).items()}
    types, items, features = _at_values(model, item_rows, values)
    true_types, true_items, true_features = _at_values(truth, np.arange(len(truth.items)), values)
    # Model minus truth is one product of thin matrices, and the triangle of a QR stands for its longer side.
    both = np.hstack([items, -true_items])
    if not (model.no_purchase and truth.no_purchase):
        both -= both.mean(axis=0)
    mine, true = np.split(np.linalg.qr(both).R.T / np.sqrt(len(both)), [items.shape[1]])
    figures: dict[str, Any] = {
        name: float(np.linalg.norm(tastes @ mine + true_types[:-1] @ true) / np.sqrt(len(type_rows)))
        for name, tastes in (("rmse", types[type_rows]), ("rmse_pooled", types[-1:]))
    }
    if values:
        mine, true = np.zeros(types.shape[1]), np.zeros(true_types.shape[1])
        errors = {
            name: types[type_rows] @ features.get(name, mine)
            - true_types[:-1] @ true_features.get(name, true)
            for name in values
        }
        figures["rmse_sensitivity"] = {
            name: float(np.sqrt(np.mean(error**2))) for name, error in errors.items()
        }
    return figures


def revenue_share(believed: Market, true: Market) -> dict[str, Any]:
    """What the model's assortments truly earn from a visit, and the true optimum.

    Both are means over the truth's types. The two markets share a catalogue.
    """
    ids, earned, optimal = true.model.types.ids, 0.0, 0.0
    as_believed, as_they_are = believed.customers(ids), true.customers(ids)
    blocks = max(believed, true, key=lambda market: market.limits.max_size).blocks(len(ids))
    for block in blocks:
        chosen, customers = believed.best(as_believed[block])[0], as_they_are[block]
        earned += float(true.sales(customers, true.offers(customers, chosen.offsets, chosen.items))[1].sum())
        optimal += float(true.sales(customers, true.best(customers)[0])[1].sum())
    return {
        "revenue": earned / len(ids),
        "revenue_optimal": optimal / len(ids),
        "revenue_share": earned / optimal if optimal > 0 else None,
    }


def _latest(model: Model) -> dict[str, Floats]:
    """Each feature's latest value for each item, and last their mean, for an unseen item."""
    latest = np.nan_to_num(latest_values(model))
    return {name: np.append(latest[:, k], latest[:, k].mean()) for k, name in enumerate(model.features.ids)}


def _at_values(
    model: Model, rows: Integers, values: dict[str, Floats]
) -> tuple[Floats, Floats, dict[str, Floats]]:
    """The model's vectors, with the features folded into those of the given items."""
    types, items, features = model.vectors()
    named = dict(zip(model.features.ids, features, strict=True))
    return types, items[rows] + sum(np.outer(values[name], vector) for name, vector in named.items()), named
