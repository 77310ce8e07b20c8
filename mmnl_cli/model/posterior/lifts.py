"""What doubt about a utility is worth to an item's share.

Turning out well gains an item more share than turning out badly loses it. The model's own utilities already
give the logged shares, so they include that gain. Draws add it again, unless they are centred so much lower.
"""

import numpy as np

from mmnl_cli.arrays import Floats
from mmnl_cli.model.model import Model
from mmnl_cli.model.posterior.variances import Variances, mean_over_types


def lifts(model: Model, variances: Variances) -> Floats:
    """The (items + 1,) gains as utilities. An unseen item has the mean of the others'."""
    chosen = np.nan_to_num(model.items.detail("chosen"))
    offered = np.nan_to_num(model.items.detail("offered"))
    overall = (chosen.sum() + 0.5) / (offered.sum() + 1)
    shares = (chosen + overall) / (offered + 1)

    # Only how an item differs from what is chosen in its place counts, and no purchase has factors of 0.
    factors = model.items.factors + variances.usual[:-1] @ model.features.factors
    choices = max(np.nansum(model.types.detail("observations")), chosen.sum(), 1)
    squares = np.square(factors - chosen @ factors / choices)
    known = squares @ mean_over_types(model, np.square(model.types.factors))
    doubt = squares @ mean_over_types(model, variances.type_factors[:-1])
    doubt += variances.of_item_utilities(model)[:-1]

    # The first approximation overshoots where there is much doubt, and the second for a rare item.
    to_second_order = (1 - 2 * shares) * doubt / 2
    by_probit = np.log(1 / shares - 1) * (_flattening(known + doubt) - _flattening(known))
    gains = np.where(np.abs(to_second_order) < np.abs(by_probit), to_second_order, by_probit)
    return np.append(gains, np.average(gains, weights=offered + 1e-9))


def _flattening(variance: Floats) -> Floats:
    """By how much normal noise in a utility divides the log odds of its mean share (MacKay, 1992)."""
    return np.sqrt(1 + np.pi * variance / 8)
