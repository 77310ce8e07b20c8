"""What an item's price, or any other feature, says of its intercept. An unseen item has only that to go by.

Dearer items are mostly better ones. With the average intercept, a new cheap item would look irresistible and
a new dear one hopeless.
"""

from dataclasses import replace

import numpy as np

from mmnl_cli.arrays import Floats
from mmnl_cli.fitting.likelihood.summary import LogSummary
from mmnl_cli.model import Model
from mmnl_cli.model.features import item_values
from mmnl_cli.model.rows import Detail, Details

_CLEAR = 10  # an F statistic that chance gives about once in a hundred times, with the fewest items
_FEWEST_SPARE_ITEMS = 10  # beyond those that a line could pass through


def with_trend(model: Model, summary: LogSummary) -> Model:
    """Record how the intercepts follow the items' usual values, if they clearly do."""
    if not summary.column_count:
        return model
    usual = item_values(model, "usual")
    within_items = (summary.variation_within_items * summary.feature_scales**2)[: summary.column_count]
    intercepts: dict[Detail, Floats] = {"trend": model.items.intercepts, "pooled_trend": model.items.pooled}
    of_features: Details = {
        name: _slopes(model, usual, within_items, values) for name, values in intercepts.items()
    }
    if not any(slopes.any() for slopes in of_features.values()):
        return model
    of_items: Details = {name: usual @ slopes for name, slopes in of_features.items()}
    return replace(
        model,
        items=replace(model.items, details=model.items.details | of_items),
        features=replace(model.features, details=model.features.details | of_features),
    )


def _slopes(model: Model, usual: Floats, within_items: Floats, intercepts: Floats) -> Floats:
    """(features,) of the (items,) intercepts on one offer's values, within any categories; 0 if not clear.

    An offer's value tells its item's usual one only roughly, by the (features,) variance `within_items`.
    """
    both = np.column_stack([usual, intercepts])
    if not model.by_category:
        groups = 1
        both -= both.mean(axis=0)
    else:
        groups = len(model.categories)
        both -= model.categories.means(both, np.ones(len(both)))[model.categories.of_items]
    values, targets = both[:, :-1], both[:, -1]
    exact, _, used, _ = np.linalg.lstsq(values, targets)
    spare = len(values) - groups - used
    explained = np.square(values @ exact).sum()
    unexplained = np.square(targets - values @ exact).sum()
    if spare < _FEWEST_SPARE_ITEMS or explained * spare <= _CLEAR * unexplained * used:
        return np.zeros(len(exact))
    squares = values.T @ values + len(values) * np.diag(within_items)
    return np.asarray(np.linalg.lstsq(squares, values.T @ targets)[0])
