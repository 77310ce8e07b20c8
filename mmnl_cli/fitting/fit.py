"""A whole fit: read the log, run the estimator, and describe the result."""

import logging
import re
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from mmnl_cli import __version__
from mmnl_cli.errors import DataError
from mmnl_cli.fitting import conversion, loading, memory
from mmnl_cli.fitting.auto import fit_auto
from mmnl_cli.fitting.factors import Estimate
from mmnl_cli.fitting.frozen import fit_types
from mmnl_cli.fitting.mle import fit_mle
from mmnl_cli.fitting.nuclear import fit_nuclear
from mmnl_cli.fitting.pooled import fit_pooled
from mmnl_cli.fitting.request import Request
from mmnl_cli.fitting.shards import Likelihood
from mmnl_cli.fitting.task import Task
from mmnl_cli.fitting.uncertainty import standard_errors
from mmnl_cli.logs.reading import LogOptions, LogReader
from mmnl_cli.model import Model
from mmnl_cli.tables.sources import Source
from mmnl_cli.wording import counted

logger = logging.getLogger(__name__)

_BASELINE_TOL = 1e-6
_HISTORY = 1000  # objectives kept in the model
_PRICE = re.compile(r"price|cost|fare", re.IGNORECASE)


@dataclass
class Checkpoints:
    """Where to save the unfinished model, and how often."""

    path: str
    seconds: float
    _last: float = field(default_factory=time.monotonic)

    def offer(self, model: Callable[[], Model]) -> None:
        """Save the model if it is time to."""
        if time.monotonic() - self._last >= self.seconds:
            model().save(self.path)
            self._last = time.monotonic()

    def discard(self, keep: str | None) -> None:
        """Remove the checkpoint, of this run or of the one that it resumed, and never any other file."""
        with suppress(DataError, OSError):
            if self.path not in (keep, "-") and Model.load(self.path).info.get("checkpoint"):
                Path(self.path).unlink()


def _fit_pooled(task: Task) -> Estimate:
    settings = task.settings
    limits = {"tol": settings.tol, "max_iter": settings.max_iter}
    return fit_pooled(
        task.likelihood,
        penalty=settings.penalty,
        start=task.pooled.intercepts,
        observe=task.observer(0),
        **{name: limit for name, limit in limits.items() if limit is not None},  # type: ignore[arg-type]
    )


ESTIMATORS: dict[str, Callable[[Task], Estimate]] = {
    "auto": fit_auto,
    "nuclear": fit_nuclear,
    "pooled": _fit_pooled,
    "mle": fit_mle,
}


def fit(
    sources: Sequence[Source], options: LogOptions, request: Request, checkpoints: Checkpoints | None = None
) -> Model:
    """Fit a model to the log in `sources`."""
    with _open(sources, options, request) as likelihood:
        task = _task(likelihood, request, checkpoints)
        if request.init and request.settings.freeze_items:
            model = _refit_types(task, request.init)
        else:
            model = _describe(task, ESTIMATORS[request.settings.method](task))
    _warn(model)
    return model


def _open(
    sources: Sequence[Source], options: LogOptions, request: Request
) -> AbstractContextManager[Likelihood]:
    if request.settings.scheduler:
        from mmnl_cli.fitting import cluster

        return cluster.load(sources, options, request)
    reader = LogReader(sources, options, features=request.settings.features, batch_offers=memory.BATCH_OFFERS)
    return loading.load(reader, request)


def _task(likelihood: Likelihood, request: Request, checkpoints: Checkpoints | None) -> Task:
    census, init = likelihood.census, request.init
    start = conversion.from_model(census, init) if init else None
    pooled = fit_pooled(likelihood, tol=_BASELINE_TOL)

    def observe(estimate: Estimate, objective: float) -> None:
        request.report(f"Fitting: pass {likelihood.passes}, rank {estimate.rank}, objective {objective:.6f}")
        if checkpoints:
            checkpoints.offer(
                lambda: conversion.to_model(census, estimate, pooled, {}, _info(task, estimate))
            )

    task = Task(likelihood, request.settings, request.first_rank, request.strength, pooled, start, observe)
    return task


def _describe(task: Task, estimate: Estimate) -> Model:
    likelihood, census = task.likelihood, task.likelihood.census
    pooled = task.pooled if estimate.rank else estimate
    sums = likelihood.gradient(estimate.matrix)
    details = {"standard_error": standard_errors(likelihood, estimate) / census.feature_scales}
    statistics = {"log_likelihood": -sums.loss, "log_loss": sums.loss / census.observations}
    if not census.no_purchase:
        details |= conversion.log_attraction(census, estimate, sums, by_type=True)
        overall = conversion.log_attraction(census, pooled, likelihood.gradient(pooled.matrix), by_type=False)
        statistics |= {f"pooled_{name}": float(value[0]) for name, value in overall.items()}
    estimate = replace(estimate, statistics=estimate.statistics | statistics)
    return conversion.to_model(census, estimate, pooled, details, _info(task, estimate))


def _refit_types(task: Task, init: Model) -> Model:
    census = task.likelihood.census
    if unknown := int((init.items.find(census.item_ids) == len(init.items)).sum()):
        logger.warning(
            "%s offers %s that the --init model lacks. With --freeze-items they count as average "
            "items, and are not added.",
            census.name,
            counted(unknown, "item"),
        )
    estimate = fit_types(task)
    model = conversion.with_types(init, census, estimate, task.likelihood.gradient(estimate.matrix))
    added = len(model.types) - len(init.types)
    finding = f"Fitted {counted(len(census.type_ids), 'type')} ({added:,} new) with the items held fixed."
    return replace(
        model, info=init.info | {"convergence": _info(task, estimate)["convergence"], "finding": finding}
    )


def _info(task: Task, estimate: Estimate) -> dict[str, Any]:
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


def _warn(model: Model) -> None:
    if not (convergence := model.info["convergence"])["converged"]:
        logger.warning(
            "The fit has not converged: %s. Raise --max-iter, or go on from this model with --init.",
            convergence["reason"],
        )
    for name, coefficient in zip(model.features.ids, model.features.intercepts, strict=True):
        if coefficient > 0 and _PRICE.search(name):
            logger.warning(
                "The coefficient of '%s' is positive (%.3g): in this log, dearer offers are chosen more. "
                "Prices were probably raised when demand was high, so do not use this model to set them.",
                name,
                coefficient,
            )
