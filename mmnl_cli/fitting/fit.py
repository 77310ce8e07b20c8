"""A whole fit: read the log into a store, run the estimator, and describe the result as a model."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import replace
from functools import partial

from mmnl_cli.compiled.threads import available_threads
from mmnl_cli.fitting import description, warm_start
from mmnl_cli.fitting.checkpoints import Checkpoints
from mmnl_cli.fitting.conversion import category_rows
from mmnl_cli.fitting.conversion.from_model import from_model
from mmnl_cli.fitting.conversion.refitted_types import with_types
from mmnl_cli.fitting.estimators.attributes.regression import Regression
from mmnl_cli.fitting.estimators.auto.selection import fit_auto
from mmnl_cli.fitting.estimators.factors import Estimate, assemble
from mmnl_cli.fitting.estimators.frozen import fit_types
from mmnl_cli.fitting.estimators.mle import check_mle_size, fit_mle
from mmnl_cli.fitting.estimators.nuclear import fit_nuclear
from mmnl_cli.fitting.estimators.pooled import fit_baseline, fit_pooled_method
from mmnl_cli.fitting.estimators.problem import Problem
from mmnl_cli.fitting.learnable import check_learnable
from mmnl_cli.fitting.likelihood.folds import NO_FOLDS, folds_for
from mmnl_cli.fitting.likelihood.passes import Likelihood
from mmnl_cli.fitting.likelihood.shop.deviations import without_deviations
from mmnl_cli.fitting.likelihood.summary import LogSummary
from mmnl_cli.fitting.settings import Settings
from mmnl_cli.fitting.stores.local import LocalStore
from mmnl_cli.fitting.stores.memory import Budget, default_limit
from mmnl_cli.fitting.stores.store import Store
from mmnl_cli.logs.feature_kinds import detect_features
from mmnl_cli.logs.log_columns import ReaderOptions
from mmnl_cli.logs.log_reader import read_screened
from mmnl_cli.messages import counted, report_progress
from mmnl_cli.model import Model
from mmnl_cli.model.attribute_effects import Encoding
from mmnl_cli.model.attribute_table import read_attribute_tables
from mmnl_cli.model.cold_start import with_new_ids
from mmnl_cli.model.features import FeatureColumn, column_of_each_feature, feature_columns
from mmnl_cli.model.metadata import ModelInfo
from mmnl_cli.tables.sources import TableInput, describe

logger = logging.getLogger(__name__)

ESTIMATORS: dict[str, Callable[[Problem], Estimate]] = {
    "auto": fit_auto,
    "nuclear": fit_nuclear,
    "pooled": fit_pooled_method,
    "mle": fit_mle,
}


def fit_model(
    sources: Sequence[TableInput],
    settings: Settings,
    init: Model | None = None,
    checkpoints: Checkpoints | None = None,
) -> Model:
    """Fit a model to the log in `sources`, starting from `init` if there is one."""
    settings = settings.resolved(init)
    given = read_attribute_tables(
        settings.item_attributes, settings.type_attributes, settings.attributes, settings
    )
    tables = tuple(table for table in given if table is not None)
    if init and settings.freeze_items:
        init = with_new_ids(init, *given)
    elif init:
        tables = warm_start.attribute_tables(init, settings, tables)
    with open_likelihood(sources, settings, init) as likelihood:
        problem = _problem(likelihood, settings, tables, init, checkpoints)
        if init and settings.freeze_items:
            model = _refit_types(problem, init)
        else:
            model = description.finished_model(problem, _estimate(problem))
    _warn(model)
    return model


@contextmanager
def open_likelihood(
    sources: Sequence[TableInput], settings: Settings, init: Model | None = None
) -> Iterator[Likelihood]:
    """Read the log, check it, and keep it ready for passes for as long as the context lasts."""
    frozen = init if settings.freeze_items else None
    options = _for_settings(settings)
    earlier_ledger = init.history.ledger() if init and init.history else None
    earlier = feature_columns(init) if init else []
    features = earlier if frozen else detect_features(sources, options, settings.features, earlier)
    with _open_store(sources, options, features, settings, _first_rank(settings, init)) as store:
        screened = read_screened(
            store.read,
            sources,
            options,
            judge_blanks=not (frozen and frozen.no_purchase),
            purchases_only=settings.purchases_only,
        )
        summary = LogSummary.of(describe(sources), screened)
        provider = None
        if settings.history:
            from mmnl_cli.fitting.likelihood.shop.history import with_history

            report_progress("Working out the history")
            summary, provider = with_history(summary, screened, earlier_ledger)
        elif screened.review.time_fault:
            logger.warning("%s Until then, the fit does without times.", screened.review.time_fault)
        if init:
            warm_start.check_log(init, summary, settings)
        if frozen:
            summary = replace(summary, no_purchase=warm_start.shows_no_purchase(frozen, summary))
        else:
            check_learnable(summary)

        chooses_shrinkage = settings.estimator.name == "auto" and not frozen
        if chooses_shrinkage and warm_start.inherited_shrinkage(init, summary, settings) is None:
            folds = folds_for(summary, settings.seed)
        else:
            folds = NO_FOLDS
        del screened
        likelihood = store.likelihood(summary, folds, provider)
        yield without_deviations(likelihood) if summary.categories else likelihood


def _estimate(problem: Problem) -> Estimate:
    settings = problem.settings
    if settings.by_category and settings.estimator.name == "auto":
        from mmnl_cli.fitting.estimators.categories.stages import fit_by_category

        return fit_by_category(problem)
    return ESTIMATORS[settings.estimator.name](problem)


def _for_settings(settings: Settings) -> ReaderOptions:
    category_col = (settings.category_col or "category") if settings.by_category else None
    return replace(settings.part(ReaderOptions), category_col=category_col, with_visits=settings.history)


def _open_store(
    sources: Sequence[TableInput],
    options: ReaderOptions,
    features: Sequence[FeatureColumn],
    settings: Settings,
    first_rank: int,
) -> AbstractContextManager[Store]:
    budget = Budget(
        limit=settings.memory_limit or default_limit(),
        threads=settings.threads or available_threads(),
        rank=first_rank,
        check_size=partial(check_mle_size, describe(sources)) if settings.estimator.name == "mle" else None,
    )
    if settings.scheduler:
        from mmnl_cli.fitting.stores.cluster import open_cluster  # only this needs Dask

        return open_cluster(settings.scheduler, sources, options, features, budget)
    return closing(LocalStore(sources, options, features, budget, settings.scratch))


def _first_rank(settings: Settings, init: Model | None) -> int:
    """The rank that the fit starts with, unless the log is too small for it."""
    usual = settings.estimator.first_rank
    if not usual:
        return 0
    return settings.rank or (init.rank if init else 0) or usual


def _problem(
    likelihood: Likelihood,
    settings: Settings,
    tables: tuple,
    init: Model | None,
    checkpoints: Checkpoints | None,
) -> Problem:
    def observe(estimate: Estimate, objective: float) -> None:
        report_progress(f"Fitting: pass {likelihood.passes}, rank {estimate.rank}, objective {objective:.6f}")
        if checkpoints:
            checkpoints.offer(lambda: description.unfinished_model(problem, estimate))

    summary = likelihood.summary
    earlier_spread = warm_start.pooled_spread(init, summary)
    pooled = fit_baseline(likelihood, _regressions(summary, settings, tables, init), earlier_spread)
    start = from_model(summary, init, pooled.regressions) if init else None
    if start and summary.categories:  # the model's intercepts hold its deviations, which are fitted anew
        start = replace(start, matrix=assemble(summary, start.factors, pooled.intercepts))
    problem = Problem(
        likelihood=likelihood,
        settings=settings,
        given_weights=settings.weights,
        first_rank=_first_rank(settings, init),
        start=start and replace(start, trend=pooled.trend),
        resuming=bool(init and init.info.get("checkpoint")),
        shrinkage=warm_start.inherited_shrinkage(init, summary, settings),
        pooled=pooled,
        observe=observe,
        unfinished_passes=warm_start.unfinished_passes(init),
        earlier_own=category_rows.from_model(summary, init) if init else None,
    )
    return problem


def _regressions(
    summary: LogSummary, settings: Settings, tables: tuple, init: Model | None
) -> tuple[Regression, ...]:
    """One for each table of attributes. With frozen items, only the types' matter, as the model has them."""
    if init and settings.freeze_items:
        effects = init.type_attributes
        return (
            (Regression.of(effects.table, effects.encoding, summary.type_ids, summary.type_rows),)
            if effects
            else ()
        )
    regressions = []
    for table in tables:
        ids = summary.item_ids if table.kind == "item" else summary.type_ids
        rows = summary.item_rows if table.kind == "item" else summary.type_rows
        table.check_matches(ids, summary.name)
        regressions.append(Regression.of(table, Encoding.of(table, ids), ids, rows))
    return tuple(regressions)


def _refit_types(problem: Problem, init: Model) -> Model:
    """`--freeze-items`: the earlier model, with new rows for this log's types."""
    summary = problem.summary
    if unknown := int((~init.items.knows(summary.item_ids)).sum()):
        logger.warning(
            "%s offers %s that the --init model lacks. With --freeze-items they count as average "
            "items, and are not added.",
            summary.name,
            counted(unknown, "item"),
        )
    assert problem.start is not None
    estimate = fit_types(problem, problem.start)
    model = with_types(init, problem.likelihood, problem.start, estimate)
    added = len(model.types) - len(init.types)
    fitted = counted(len(summary.type_ids), "type")
    changes: ModelInfo = {
        "convergence": description.convergence(problem, estimate),
        "finding": f"Fitted {fitted} ({added:,} new) with the items held fixed.",
    }
    if summary.sampled == "alternatives":  # the model's sample of the log now has such assortments
        changes["log"] = init.info.get("log", {}) | {"sampled": "alternatives"}
    return replace(model, info=init.info | changes)


def _warn(model: Model) -> None:
    convergence = model.info["convergence"]
    if not convergence["converged"]:
        logger.warning(
            "The fit has not converged: %s. Raise --max-iter, or go on from this model with --init.",
            convergence["reason"],
        )
    columns = column_of_each_feature(feature_columns(model))
    for name, coefficient, column in zip(model.features.ids, model.features.intercepts, columns, strict=True):
        # With both price and log(price), neither sign means anything alone.
        stands_alone = sum(other.column == column.column for other in columns) == 1
        if coefficient > 0 and column.is_price and stands_alone:
            logger.warning(
                "The coefficient of '%s' is positive (%.3g): in this log, dearer offers are chosen more. "
                "Prices were probably raised when demand was high, so do not use this model to set them.",
                name,
                coefficient,
            )
