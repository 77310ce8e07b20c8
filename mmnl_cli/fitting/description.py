"""What a model records about its fit."""

from dataclasses import replace
from typing import Any

from mmnl_cli import __version__
from mmnl_cli.fitting import conversion
from mmnl_cli.fitting.factors import Estimate
from mmnl_cli.fitting.task import Task
from mmnl_cli.fitting.uncertainty import standard_errors
from mmnl_cli.model import Floats, Model

_HISTORY = 1000  # objectives kept


def describe(task: Task, estimate: Estimate) -> Model:
    """The finished model, with the statistics that take further passes over the log."""
    likelihood, census = task.likelihood, task.likelihood.census
    pooled = task.pooled if estimate.rank else estimate
    sums = likelihood.gradient(estimate.matrix)
    type_details: dict[str, Floats] = {}
    feature_details = {"standard_error": standard_errors(likelihood, estimate) / census.feature_scales}
    statistics = {"log_likelihood": -sums.loss, "log_loss": sums.loss / census.observations}
    if not census.no_purchase:
        type_details = conversion.log_attraction(census, estimate, sums, by_type=True)
        overall = conversion.log_attraction(census, pooled, likelihood.gradient(pooled.matrix), by_type=False)
        statistics |= {f"pooled_{name}": float(value[0]) for name, value in overall.items()}
    estimate = replace(estimate, statistics=estimate.statistics | statistics)
    return conversion.to_model(
        census, estimate, pooled, type_details, feature_details, metadata(task, estimate)
    )


def metadata(task: Task, estimate: Estimate) -> dict[str, Any]:
    """The model's metadata. docs/model.md describes it."""
    census, settings, solution = task.likelihood.census, task.settings, estimate.solution
    history = solution.history if solution else []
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
    }
