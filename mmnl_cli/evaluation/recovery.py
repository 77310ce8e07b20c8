"""How close a model's utilities and assortments come to a known truth."""

import logging

import numpy as np

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.decisions.rules import Rules
from mmnl_cli.decisions.side_tables import read_catalogue
from mmnl_cli.decisions.type_plans import true_revenues
from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.evaluation.scores import EvaluationOptions, rate_for_each
from mmnl_cli.evaluation.summaries import Record
from mmnl_cli.messages import counted
from mmnl_cli.model import Model
from mmnl_cli.model.features import feature_columns, latest_or_average
from mmnl_cli.model.rows import Vectors

logger = logging.getLogger(__name__)


def check_truth(model: Model, truth: Model) -> None:
    """Raise UsageError if the model's utilities cannot be set beside the truth's."""
    if model.by_category or truth.by_category or truth.history:
        raise UsageError(
            "--truth compares utilities over one set of items, which a model with categories does not have, "
            "nor a truth with history. Compare the two on a held-out LOG instead, with --against."
        )


def score_against_truth(model: Model, truth: Model, options: EvaluationOptions) -> Record:
    """Return the error in utilities, and with revenues the share of the true optimum that the model earns."""
    model = model.of_category("")
    figures = _utility_errors(model, truth)
    if options.revenues is not None:
        side_options = options.for_side_tables()
        catalogue = read_catalogue(truth, options.revenues, None, side_options, feature_columns(model))
        rules = Rules(min_size=options.min_size, max_size=options.max_size)
        fitted_rate, true_rate = rate_for_each([model, truth], options.no_purchase_rate)
        earned, optimal = true_revenues(model, truth, catalogue, rules, fitted_rate, true_rate)
        share = earned / optimal if optimal > 0 else None
        figures |= {"revenue": earned, "revenue_optimal": optimal, "revenue_share": share}
    return figures


def _utility_errors(model: Model, truth: Model) -> Record:
    """Return the root mean square errors over all of the truth's types and items.

    Unless both models have no purchase, only differences within a type mean anything, so each type's
    utilities are centred. Features stand at each item's latest value: the truth's, if it has the feature.
    """
    _check_ids(model, truth)
    type_rows = model.types.find(truth.types.ids)
    item_rows = model.items.find(truth.items.ids)
    true_item_rows = np.arange(len(truth.items))
    values = _latest_by_feature(model, item_rows) | _latest_by_feature(truth, true_item_rows)
    fitted = _with_features_folded_in(model, item_rows, values)
    true = _with_features_folded_in(truth, true_item_rows, values)
    fitted_types = fitted.types[type_rows]
    true_types = true.types[:-1]

    # The (types, items) errors are one product of thin matrices: [fitted types, true types] @ itemsᵀ.
    # The triangle of a QR gives the same norm in place of `items`, so nothing so large is formed.
    items = np.hstack([fitted.items, -true.items])
    centred = not (model.no_purchase and truth.no_purchase)
    if centred:
        items -= items.mean(axis=0)
    triangle = np.linalg.qr(items).R.T / np.sqrt(len(items))
    fitted_part, true_part = np.split(triangle, [fitted.items.shape[1]])

    def rmse(type_vectors: Floats, more_squares: float = 0) -> float:
        errors = type_vectors @ fitted_part + true_types @ true_part
        return float(np.sqrt(((errors**2).sum() + more_squares / len(items)) / len(true_types)))

    def squares_from_bonuses(type_vectors: Floats) -> float:
        """What history's sparse bonuses b add to the sum of squared errors e: Σ (e + b)² − e²."""
        if fitted.bonuses is None:
            return 0
        bonuses = fitted.bonuses[type_rows][:, item_rows]
        products = (np.hstack([type_vectors, true_types]) * (bonuses @ items)).sum()
        of_means = (bonuses.sum(axis=1) ** 2).sum() / len(items) if centred else 0
        return float(2 * products + (bonuses.data**2).sum() - of_means)

    def rmse_of_coefficients(feature: str) -> float:
        estimates = fitted_types @ _feature_vector(model, fitted, feature)
        errors = estimates - true_types @ _feature_vector(truth, true, feature)
        return float(np.sqrt(np.mean(errors**2)))

    population = fitted.types[-1:]
    figures: Record = {
        "rmse": rmse(fitted_types, squares_from_bonuses(fitted_types)),
        "rmse_pooled": rmse(population),
    }
    if values:
        figures["rmse_sensitivity"] = {feature: rmse_of_coefficients(feature) for feature in values}
    return figures


def _check_ids(model: Model, truth: Model) -> None:
    unseen_types = (~model.types.knows(truth.types.ids)).sum()
    unseen_items = (~model.items.knows(truth.items.ids)).sum()
    if unseen_items == len(truth.items):
        raise DataError(
            f"The model and the truth have no item in common: the first has '{model.items.ids[0]}', "
            f"the second '{truth.items.ids[0]}'. Give the truth that the model's log was simulated from."
        )
    if unseen_types or unseen_items:
        logger.warning(
            "The model has not seen %s and %s of the truth's. They count as average ones.",
            counted(unseen_types, "type"),
            counted(unseen_items, "item"),
        )


def _latest_by_feature(model: Model, item_rows: Integers) -> dict[str, Floats]:
    """Return each feature's latest values for these items. An unseen item has the mean of the others'."""
    latest = latest_or_average(model)
    return {
        name: np.append(values, values.mean())[item_rows]
        for name, values in zip(model.features.ids, latest.T, strict=True)
    }


def _with_features_folded_in(model: Model, item_rows: Integers, values: dict[str, Floats]) -> Vectors:
    """Return the model's vectors for these items alone, with their features at the given values."""
    vectors = model.vectors()
    of_items = np.reshape([values[name] for name in model.features.ids], (-1, len(item_rows))).T
    return vectors._replace(items=vectors.offers(item_rows, of_items), trend=None)


def _feature_vector(model: Model, vectors: Vectors, feature: str) -> Floats:
    """Return the feature's vector, which is zero if the model lacks the feature."""
    row = model.features.ids.index_of(feature)
    return np.zeros(vectors.types.shape[1]) if row is None else vectors.features[row]
