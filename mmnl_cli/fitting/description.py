"""What a model records about its fit."""

from dataclasses import replace
from typing import Any

import numpy as np

from mmnl_cli import __version__
from mmnl_cli.arrays import Floats
from mmnl_cli.fitting import conversion
from mmnl_cli.fitting.estimators.factors import Estimate
from mmnl_cli.fitting.estimators.problem import Task
from mmnl_cli.fitting.estimators.uncertainty import (
    population_variances,
    sampling_variances,
    widened_for_attenuation,
)
from mmnl_cli.model import Model

_HISTORY = 1000  # objectives kept
_HARMLESS_RIDGE = 0.1  # on the summed loss: a prior standard deviation of about 3


def describe(task: Task, estimate: Estimate) -> Model:
    """The finished model, with the statistics that take further passes over the log."""
    likelihood, census = task.likelihood, task.likelihood.census
    pooled = task.pooled if estimate.rank else estimate
    loss = likelihood.gradient(estimate.matrix).loss
    type_details: dict[str, Floats] = {}
    feature_details = {"standard_error": _standard_errors(task, estimate)}
    statistics = {"log_likelihood": -loss, "log_loss": loss / census.observations}
    if not census.no_purchase:
        type_details = conversion.log_attraction(likelihood, estimate, by_type=True)
        overall = conversion.log_attraction(likelihood, pooled, by_type=False)
        harmonic = float(overall.pop("log_harmonic_attraction")[0])
        estimate = replace(estimate, state=estimate.state | {"pooled_log_harmonic_attraction": harmonic})
        statistics |= {f"pooled_{name}": float(value[0]) for name, value in overall.items()}
    estimate = replace(estimate, statistics=estimate.statistics | statistics)
    return conversion.to_model(
        census, estimate, pooled, type_details, feature_details, metadata(task, estimate)
    )


def _standard_errors(task: Task, estimate: Estimate) -> Floats:
    """(features,) in their own units; NaN where an interval about the coefficient would miss the truth."""
    likelihood, census, settings = task.likelihood, task.likelihood.census, task.settings
    if not census.feature_names:
        return np.zeros(0)
    penalised_by_hand = (
        settings.penalty is not None and settings.penalty * census.observations > _HARMLESS_RIDGE
    )
    if settings.method == "nuclear" or penalised_by_hand:
        # Such a penalty biases the coefficients by far more than their error. The warnings still apply.
        return sampling_variances(likelihood, task.pooled) * np.nan
    variances = sampling_variances(likelihood, estimate)
    if settings.method == "auto":
        variances = population_variances(likelihood, estimate, variances)
        variances = widened_for_attenuation(likelihood, estimate, variances)
    return np.sqrt(variances) / census.feature_scales


def metadata(task: Task, estimate: Estimate) -> dict[str, Any]:
    """The model's metadata. docs/model.md describes it."""
    census, settings, solution = task.likelihood.census, task.settings, estimate.solution
    history = solution.history if solution else []
    given = {"rank": settings.rank, "penalty": settings.penalty, "weights": task.weights}
    timeline = census.tally.timeline
    return {
        "mmnl_version": __version__,
        "method": settings.method,
        "checkpoint": solution is None,
        "finding": estimate.finding or "This is a checkpoint of an unfinished fit.",
        "settings": {
            "rank": estimate.rank,
            "lambda": estimate.penalty,
            "strength": estimate.state.get("strength"),
            "solver": "newton" if settings.method == "mle" else settings.solver,
            "tol": settings.tol,
            "max_iter": settings.max_iter,
            "features": list(settings.features),
            "seed": settings.seed,
            "warm_start": task.start is not None,
        },
        "convergence": {
            "converged": bool(solution and solution.converged),
            "reason": solution.reason if solution else "it is still under way",
            "iterations": max(len(history) - 1, 0),
            "passes": task.likelihood.passes,
            "history": history[:: len(history) // _HISTORY + 1],
        },
        "statistics": {
            "observations": census.observations,
            "offers": census.tally.offers,
            "mean_assortment_size": census.mean_size,
            "max_assortment_size": census.tally.largest,
            "no_purchase_share": census.tally.no_purchases / census.observations,
            "objective": history[-1] if history else None,
            **estimate.statistics,
        },
        "log": {
            "weights": census.weights,
            "first_time": float(timeline.first) if census.timed else None,
            "last_time": float(timeline.last) if census.timed else None,
            "dated": census.dated,
        },
        "state": {"given": {name: value for name, value in given.items() if value is not None}},
    }
