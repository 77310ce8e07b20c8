"""An earlier model with the types that `--freeze-items` has fitted."""

from dataclasses import replace
from functools import partial

import numpy as np

from mmnl_cli.fitting.conversion.to_model import in_order, log_attraction, type_counts
from mmnl_cli.fitting.estimators.factors import Estimate
from mmnl_cli.fitting.likelihood.passes import Likelihood
from mmnl_cli.fitting.likelihood.summary import LogSummary
from mmnl_cli.model import Model
from mmnl_cli.model.metadata import LoggedOffers
from mmnl_cli.model.rows import Rows


def with_types(model: Model, likelihood: Likelihood, start: Estimate, estimate: Estimate) -> Model:
    """The model with the log's types refitted or added, and everything else as it was.

    `start` is the model as `from_model` gave it, and `estimate` has the new types.
    """
    summary = likelihood.summary
    attraction = partial(
        log_attraction, likelihood, by_type=True, origin=np.array(model.info["state"]["origin"])
    )
    intercepts = np.zeros(len(summary.type_ids))
    details = type_counts(summary)
    if estimate.variances is not None:
        details["variance"] = estimate.variances[summary.type_rows, : estimate.rank].astype(float)
    if "visits" in model.types.details:
        details.setdefault("visits", details["observations"])
    if not model.no_purchase:
        details |= attraction(estimate)
    elif not summary.no_purchase:
        # Purchases alone say which items a type prefers, and not how often it buys. So that stays as it was.
        lost = attraction(start)["log_harmonic_attraction"] - attraction(estimate)["log_harmonic_attraction"]
        known = model.types.knows(summary.type_ids)
        intercepts[known] = model.types.intercepts[model.types.find(summary.type_ids)[known]] + lost[known]

    fitted = Rows(summary.type_ids, intercepts, estimate.factors[summary.type_rows].astype(float), details)
    kept = model.types.take(np.flatnonzero(~fitted.knows(model.types.ids)))
    types = fitted.followed_by(kept)
    return replace(model, types=in_order(types), logged=_logged_after_refit(model, summary))


def _logged_after_refit(model: Model, summary: LogSummary) -> LoggedOffers | None:
    """The old assortments of the types that were kept, and the new log's."""
    new = summary.logged_offers()
    if model.logged is None or new is None or model.no_purchase != summary.no_purchase:
        return model.logged
    refitted = model.logged.types.is_in(summary.type_ids.implode()).to_numpy()
    return model.logged.filter(~refitted).followed_by(new)
