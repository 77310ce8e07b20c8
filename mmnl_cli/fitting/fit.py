"""A whole fit: read the log, run the estimator, and describe the result."""

import logging
import re
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace

from mmnl_cli.fitting import conversion, warm_start
from mmnl_cli.fitting.checkpoints import Checkpoints
from mmnl_cli.fitting.description import describe, metadata
from mmnl_cli.fitting.estimators.auto import fit_auto
from mmnl_cli.fitting.estimators.factors import Estimate
from mmnl_cli.fitting.estimators.frozen import fit_types
from mmnl_cli.fitting.estimators.mle import fit_mle
from mmnl_cli.fitting.estimators.nuclear import fit_nuclear
from mmnl_cli.fitting.estimators.pooled import fit_baseline
from mmnl_cli.fitting.estimators.problem import Task
from mmnl_cli.fitting.likelihood.passes import Likelihood
from mmnl_cli.fitting.settings import Request
from mmnl_cli.fitting.stores import local
from mmnl_cli.logs.options import LogOptions
from mmnl_cli.model import Model
from mmnl_cli.tables.sources import Source
from mmnl_cli.wording import counted

logger = logging.getLogger(__name__)

_PRICE = re.compile(r"price|cost|fare", re.IGNORECASE)


def _fit_pooled(task: Task) -> Estimate:
    settings = task.settings
    return task.refit_pooled(
        settings.penalty, tol=settings.tol, max_iter=settings.max_iter, observe=task.observer(0)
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
    if request.init and options.weights is None:
        options = replace(options, weights=warm_start.inherited_weights(request.init))
    with _open(sources, options, request) as likelihood:
        task = _task(likelihood, options, request, checkpoints)
        if request.init and request.settings.freeze_items:
            model = _refit_types(task, request.init)
        else:
            model = describe(task, ESTIMATORS[request.settings.method](task))
    _warn(model)
    return model


def _open(
    sources: Sequence[Source], options: LogOptions, request: Request
) -> AbstractContextManager[Likelihood]:
    if request.settings.scheduler:
        from mmnl_cli.fitting.stores import cluster

        return cluster.load(sources, options, request)
    return local.load(sources, options, request)


def _task(
    likelihood: Likelihood, options: LogOptions, request: Request, checkpoints: Checkpoints | None
) -> Task:
    census, init = likelihood.census, request.init
    start = conversion.from_model(census, init) if init else None
    pooled = fit_baseline(likelihood)

    def observe(estimate: Estimate, objective: float) -> None:
        request.report(f"Fitting: pass {likelihood.passes}, rank {estimate.rank}, objective {objective:.6f}")
        if checkpoints:
            checkpoints.offer(
                lambda: conversion.to_model(census, estimate, pooled, {}, {}, metadata(task, estimate))
            )

    task = Task(
        likelihood=likelihood,
        settings=request.settings,
        weights=options.weights,
        first_rank=request.first_rank,
        strength=request.strength(census),
        pooled=pooled,
        start=start,
        resuming=bool(init and init.info.get("checkpoint")),
        observe=observe,
    )
    return task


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
    assert task.start is not None
    model = conversion.with_types(init, task.likelihood, task.start, estimate)
    added = len(model.types) - len(init.types)
    finding = f"Fitted {counted(len(census.type_ids), 'type')} ({added:,} new) with the items held fixed."
    return replace(
        model, info=init.info | {"convergence": metadata(task, estimate)["convergence"], "finding": finding}
    )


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
