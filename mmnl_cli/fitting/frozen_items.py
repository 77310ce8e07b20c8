"""`--freeze-items`: fitting only the types in a log, against the items of an earlier model."""

import logging
from dataclasses import replace
from functools import partial

import numpy as np

from mmnl_cli.fitting.conversion import in_order, inclusive_values_by_type, type_counts
from mmnl_cli.fitting.estimate import Estimate, Problem
from mmnl_cli.fitting.finishing import convergence
from mmnl_cli.fitting.likelihood.log_summary import LogSummary
from mmnl_cli.fitting.likelihood.passes import Likelihood
from mmnl_cli.fitting.likelihood.purchase_rates import PurchaseRates
from mmnl_cli.fitting.priors import Prior, of_types, penalised
from mmnl_cli.fitting.solvers import converged, extended_history, lbfgs, out_of_iterations
from mmnl_cli.fitting.tuning import TUNING
from mmnl_cli.fitting.variational import mean_field_update
from mmnl_cli.messages import counted
from mmnl_cli.model import Model
from mmnl_cli.model.incidence import Incidence
from mmnl_cli.model.metadata import ModelInfo
from mmnl_cli.model.rows import Rows, positions

logger = logging.getLogger(__name__)

_TOL = 1e-7
_MAX_ITER = 200
_STEPS = 10  # of L-BFGS, between updates of the ridge


def has_outside_option(init: Model, summary: LogSummary) -> bool:
    """Return whether the log records all visits, as the model's did, and not just those that bought."""
    expected = summary.observations * init.info["statistics"].get("no_purchase_share", 0)
    return init.no_purchase and (summary.no_purchase or expected <= TUNING.max_missed_no_purchases)


def refit_types(problem: Problem) -> Model:
    """Return the `--init` model with this log's types refitted or added, and everything else as it was."""
    summary = problem.summary
    init = problem.init
    assert init is not None and problem.start is not None
    if unknown := (~init.items.knows(summary.item_ids)).sum():
        logger.warning(
            "%s offers %s that the --init model lacks. With --freeze-items they count as average "
            "items, and are not added.",
            summary.name,
            counted(unknown, "item"),
        )
    start = problem.start
    if init.incidence and summary.no_purchase:
        start = _under_incidence(problem.likelihood, start, init.incidence)
    estimate = _fit_types(problem, start)
    fitted = _type_rows(init, problem.likelihood, start, estimate)
    types = in_order(fitted.followed_by(init.types.take(np.flatnonzero(~fitted.knows(init.types.ids)))))

    # The model's sample of assortments keeps those of the other types.
    logged = init.logged
    new = summary.logged_offers()
    if logged is not None and new is not None and init.no_purchase == summary.no_purchase:
        logged = logged.filter(~logged.types.is_in(summary.type_ids.implode()).to_numpy()).followed_by(new)

    added = len(types) - len(init.types)
    changes: ModelInfo = {
        "convergence": convergence(problem, estimate),
        "finding": f"Fitted {counted(len(fitted), 'type')} ({added:,} new) with the items held fixed.",
    }
    if summary.sampled == "alternatives":  # that sample now has such assortments
        changes["log"] = init.info.get("log", {}) | {"sampled": "alternatives"}
    incidence = init.incidence and init.incidence.with_types_at(types.find(init.types.ids), len(types))
    return replace(init, types=types, logged=logged, incidence=incidence, info=init.info | changes)


def _under_incidence(likelihood: Likelihood, start: Estimate, incidence: Incidence) -> Estimate:
    """Hold the model's λ and levels fixed in the likelihood, and put its anchor in the row of no purchase."""
    summary = likelihood.summary
    times = summary.calendar.starts
    rates = replace(
        PurchaseRates.level(incidence.dissimilarities, np.zeros(1), 0),
        store_levels=np.append(incidence.store_levels, 0)[
            None, positions(summary.store_ids, incidence.stores)
        ],
        times=times,
        season_levels=incidence.season_at(np.zeros(len(times), np.int64), times)[None],
    )
    likelihood.nest(rates)
    (dissimilarity,) = incidence.dissimilarities
    matrix = start.matrix.copy()
    outside = matrix[summary.no_purchase_row, : start.rank + 1]
    outside[:] = dissimilarity * outside - (1 - dissimilarity) * incidence.anchors.parameters[0]
    return replace(start, matrix=matrix)


def _fit_types(problem: Problem, start: Estimate) -> Estimate:
    """Return `start` with new rows for the types, shrunk just as the earlier fit shrank its own.

    `nuclear`'s ridge is a constant. `auto`'s extra ridge depends on the fit, so the two are updated in turn.
    """
    likelihood = problem.likelihood
    summary = problem.summary
    types = summary.type_rows
    matrix = start.matrix
    precision = np.full_like(matrix, 1.0 if start.factor_ridge is None else max(start.factor_ridge, 1e-6))
    if start.variances is None:
        variances = np.zeros_like(matrix)
    else:
        variances = start.variances.copy()
        start = replace(start, variances=variances)  # the types' own are filled in below
        precision[types] *= summary.type_weights[:, None]
    if regression := of_types(start.regressions):
        precision[types] /= regression.residual_share
    free = np.zeros_like(matrix)
    free[types, : start.rank] = 1

    tol = problem.settings.tol_or(_TOL)
    history: list[float] = []
    for _ in range(problem.settings.max_iter or _MAX_ITER):
        steps, extra_ridge = mean_field_update(
            likelihood, matrix, variances, precision, start.shrinkage or 0.0
        )
        steps *= free
        if start.variances is not None:
            variances[types] = steps[types] * summary.type_weights[:, None]
        prior = Prior.of(summary, np.ones(start.rank), precision * free, steps, None, start.regressions)
        prior = prior.with_fixed_effects()
        solution = lbfgs(
            penalised(likelihood, prior.penalty(extra_ridge * free)),
            prior.point(matrix),
            prior.preconditioner(steps * np.float32(summary.observations)),
            tol=tol / 100,
            max_iter=_STEPS,
        )
        matrix = solution.point[: summary.row_count]
        history = extended_history(history, solution.history)
        if solution.history[0] - solution.history[-1] <= tol * solution.history[-1]:
            return replace(start, matrix=matrix, solution=converged(matrix, history))
    return replace(start, matrix=matrix, solution=out_of_iterations(matrix, history))


def _type_rows(init: Model, likelihood: Likelihood, start: Estimate, estimate: Estimate) -> Rows:
    """Return the model's rows for the log's types, which `start` has as they were and `estimate` refitted."""
    summary = likelihood.summary
    inclusive = partial(inclusive_values_by_type, likelihood, origin=np.array(init.info["state"]["origin"]))
    intercepts = np.zeros(len(summary.type_ids))
    details = type_counts(summary)
    if estimate.variances is not None:
        details["variance"] = estimate.variances[summary.type_rows, : estimate.rank].astype(float)
    if "traffic" not in init.types.details:
        details.pop("traffic", None)
    if "visits" in init.types.details:
        details.setdefault("visits", details["observations"])
    if not init.no_purchase:
        details |= inclusive(estimate)
    elif not summary.no_purchase:
        # Purchases alone say which items a type prefers, and not how often it buys. So that stays as it was.
        lost = inclusive(start)["log_harmonic_attraction"] - inclusive(estimate)["log_harmonic_attraction"]
        lost *= init.incidence.dissimilarities[0] if init.incidence else 1
        known = init.types.knows(summary.type_ids)
        own = init.types.intercepts - np.nan_to_num(init.types.detail("store_level"))
        intercepts[known] = own[init.types.find(summary.type_ids)[known]] + lost[known]
    return Rows(summary.type_ids, intercepts, estimate.factors[summary.type_rows].astype(float), details)
