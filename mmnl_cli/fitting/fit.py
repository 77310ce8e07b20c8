"""A whole fit: read and check the log, fit the pooled baseline, run the estimator, and build the model."""

import logging
import os
import shlex
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial

from mmnl_cli.compiled.threads import available_threads
from mmnl_cli.errors import DataError
from mmnl_cli.fitting import two_steps, warm_start
from mmnl_cli.fitting.auto import fit_auto
from mmnl_cli.fitting.category_factors import fit_by_category
from mmnl_cli.fitting.conversion import with_stores
from mmnl_cli.fitting.estimate import Estimate, Problem, assemble
from mmnl_cli.fitting.finishing import checkpoint_model, finished_model
from mmnl_cli.fitting.frozen_items import has_outside_option, refit_types
from mmnl_cli.fitting.likelihood.category_passes import without_deviations
from mmnl_cli.fitting.likelihood.folds import NO_FOLDS, folds_for
from mmnl_cli.fitting.likelihood.log_summary import LogSummary, with_history
from mmnl_cli.fitting.likelihood.passes import Likelihood
from mmnl_cli.fitting.logits import (
    check_mle_size,
    fit_baseline,
    fit_mle,
    fit_pooled,
    solve_baseline,
)
from mmnl_cli.fitting.nuclear import fit_nuclear
from mmnl_cli.fitting.priors import AttributeRegression
from mmnl_cli.fitting.recency import prepare_to_forget
from mmnl_cli.fitting.settings import Settings
from mmnl_cli.fitting.stores.local_store import LocalStore, Store
from mmnl_cli.fitting.stores.planning import Budget, default_limit
from mmnl_cli.logs.feature_kinds import detect_features
from mmnl_cli.logs.log_columns import ReaderOptions, report_unused_features
from mmnl_cli.logs.log_reader import read_screened
from mmnl_cli.messages import counted, listed, report_progress
from mmnl_cli.model import Model
from mmnl_cli.model.attribute_effects import Encoding
from mmnl_cli.model.attribute_table import AttributeTable, read_attribute_tables
from mmnl_cli.model.cold_start import with_new_ids
from mmnl_cli.model.features import FeatureColumn, column_of_each_feature, feature_columns
from mmnl_cli.model.prices import curving_upwards
from mmnl_cli.tables.locations import remove
from mmnl_cli.tables.output_files import is_stream
from mmnl_cli.tables.sources import TableInput, describe

logger = logging.getLogger(__name__)

ESTIMATORS: dict[str, Callable[[Problem], Estimate]] = {
    "auto": fit_auto,
    "nuclear": fit_nuclear,
    "pooled": fit_pooled,
    "mle": fit_mle,
}


class IdleFeature(DataError):
    """A feature whose effect the log cannot show. `feature` is its name, as it was given to --feature."""

    def __init__(self, message: str, feature: str) -> None:
        super().__init__(message)
        self.feature = feature


@dataclass
class Checkpoints:
    """Where to save the unfinished model for `--init` to resume from, and how often."""

    path: str
    seconds: float
    _last: float = field(default_factory=time.monotonic)
    _warned: bool = False

    def offer(self, model: Callable[[], Model]) -> None:
        """Save the model if it is time to. A failure costs one warning, and the next time is tried anyway."""
        if time.monotonic() - self._last < self.seconds:
            return
        try:
            model().save(self.path)
        except (DataError, OSError, MemoryError) as error:
            if not self._warned:
                cause = "Out of memory." if isinstance(error, MemoryError) else error
                logger.warning("The fit goes on, but a checkpoint was not saved. %s", cause)
            self._warned = True
        self._last = time.monotonic()

    def discard(self, keep: str | None) -> None:
        """Remove the checkpoint, of this run or of the one that it resumed, and never any other file."""
        if self.path == keep or is_stream(self.path):
            return
        with suppress(DataError, OSError):
            if Model.load(self.path).info.get("checkpoint"):
                remove(self.path)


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
    tables = [table for table in given if table is not None]
    if init and settings.freeze_items:  # the model's effects stay as they are, so tables only add ids
        init = with_new_ids(init, *given)
    elif init:
        tables = warm_start.attribute_tables(init, settings, tables)

    with open_likelihood(sources, settings, init) as likelihood:
        problem = _set_up(likelihood, settings, tables, init, checkpoints)
        model = refit_types(problem) if settings.freeze_items else _fit(problem)
    _warn_about(model)
    return model


def _fit(problem: Problem) -> Model:
    """Run the estimator, and bring the levels and the pooled baseline into line with it."""
    method = problem.settings.method_traits.name
    likelihood = problem.likelihood
    of_baseline = likelihood.fixed
    estimator = fit_by_category if problem.settings.by_category and method == "auto" else ESTIMATORS[method]
    estimate = estimator(problem)
    two_steps.fit_levels(likelihood, estimate)
    if estimate.rank and likelihood.fixed is not of_baseline:
        problem = replace(problem, pooled=solve_baseline(likelihood, problem.pooled))
    model = finished_model(problem, estimate)
    if problem.init:
        model = warm_start.with_earlier_coefficients(model, problem.init, problem.summary)
    return with_stores(model, problem.summary) if problem.settings.may_nest else model


@contextmanager
def open_likelihood(
    sources: Sequence[TableInput], settings: Settings, init: Model | None = None
) -> Iterator[Likelihood]:
    """Read the log, check it, and keep it ready for passes for as long as the context lasts."""
    frozen = init if settings.freeze_items else None
    category_col = (settings.category_col or "category") if settings.by_category else None
    options = replace(settings.part(ReaderOptions), category_col=category_col, with_visits=settings.history)
    earlier = feature_columns(init) if init else []
    features = earlier if frozen else detect_features(sources, options, settings.features, earlier)
    if not frozen:  # first, while no other part of the log is in memory
        with suppress(DataError):  # the reading proper reports a fault, with its fix
            report_unused_features(sources, options, features)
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
            report_progress("Working out the history")
            ledger = init.history.ledger() if init and init.history else None
            summary, provider = with_history(summary, screened, ledger)
        elif screened.evidence.time_fault:
            logger.warning("%s Until then, the fit does without times.", screened.evidence.time_fault)
        del screened
        if init:
            warm_start.check_log(init, summary, settings)
        if frozen:
            summary = replace(summary, no_purchase=has_outside_option(frozen, summary))
        else:
            _check_identified(summary, init)

        is_auto = settings.method_traits.name == "auto"
        validates = is_auto and not frozen and not warm_start.keeps_shrinkage(init, summary, settings)
        folds = folds_for(summary, settings.seed) if validates else NO_FOLDS
        likelihood = store.likelihood(summary, folds, provider)
        yield without_deviations(likelihood) if summary.categories else likelihood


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
        check_size=partial(check_mle_size, describe(sources)) if settings.method == "mle" else None,
    )
    if settings.scheduler:
        from mmnl_cli.fitting.stores.cluster import open_cluster  # only this needs Dask

        return open_cluster(settings.scheduler, sources, options, features, budget)
    scratch = os.fspath(settings.scratch) if settings.scratch else None
    return closing(LocalStore(sources, options, features, budget, scratch))


def _first_rank(settings: Settings, init: Model | None) -> int:
    """Return the rank that the fit starts with, unless the log is too small for it."""
    usual = settings.method_traits.first_rank
    if not usual:
        return 0
    return settings.rank or (init.rank if init else 0) or usual


def _check_identified(summary: LogSummary, init: Model | None) -> None:
    """Refuse a log from which nothing can be learned, or not the effect of a feature that `init` lacks."""
    if not summary.counts.items.chosen.any():
        raise DataError(
            f"{summary.name} has no purchase at all: every choice is empty, so nothing can be learned "
            "about the items. Check that --choice-col names the right column."
        )
    if summary.counts.sampling_offsets and not summary.counts.offset_purchases:
        raise DataError(
            f"{summary.name} has sampling offsets only on its rows without a purchase, so they would give "
            "the choice away. An offset says how such rows were sampled: give the purchases the same one."
        )
    if summary.weights == "counts" and summary.observations < summary.counts.rows / 10:
        logger.warning(
            "The weights of %s average %.2g. As counts of visits they make this a small log, which is "
            "shrunk hard. If they are shares, give --weights survey.",
            summary.name,
            summary.observations / summary.counts.rows,
        )
    for index, column in enumerate(column_of_each_feature(summary.feature_columns)):
        if init and summary.fixed_for_items[index] and summary.feature_names[index] in init.features.ids:
            continue
        noun = "column" if summary.feature_names[index] == column.column else "feature"
        place = f"{summary.name}, {noun} '{summary.feature_names[index]}'"
        feature = shlex.quote(column.name)
        if summary.counts.features.within[index] == 0:
            cause = f"{place}: this feature never varies within an assortment"
            if not summary.no_purchase:
                raise IdleFeature(
                    f"{cause}, so it cannot explain a choice. Drop --feature {feature}.", column.name
                )
            if summary.counts.largest > 1:
                logger.warning("%s, so it can explain only whether anything is bought.", cause)
        if summary.fixed_for_items[index]:
            raise IdleFeature(
                f"{place}: this feature is fixed for each item, so its effect cannot be told from the "
                f"item's intercept. Drop --feature {feature} and give it in --item-attributes, or add "
                "observations in which it changes.",
                column.name,
            )


def _set_up(
    likelihood: Likelihood,
    settings: Settings,
    tables: Sequence[AttributeTable],
    init: Model | None,
    checkpoints: Checkpoints | None,
) -> Problem:
    """Fit the pooled baseline, and line any earlier model up with the log."""
    summary = likelihood.summary
    prepare_to_forget(likelihood, settings)
    regressions = _regressions(summary, tables, frozen=init if settings.freeze_items else None)
    starts_nested = two_steps.has_occasions(summary) or bool(init and init.incidence)
    if settings.may_nest and summary.no_purchase and starts_nested:
        likelihood.nest(two_steps.among_buyers(summary))
    pooled = fit_baseline(likelihood, regressions, warm_start.pooled_spread(init, summary))
    if likelihood.rates:
        two_steps.fit_rates(likelihood, pooled)
        pooled = solve_baseline(likelihood, pooled)
    start = None
    if init:
        start = warm_start.from_model(summary, init, pooled.regressions)
        start = replace(start, intercept_ridge=pooled.intercept_ridge, trend=pooled.trend)
        # The model's intercepts include levels that are fitted anew.
        if summary.categories or likelihood.rates:
            start = replace(start, matrix=assemble(summary, start.factors, pooled.intercepts))
        if not (settings.freeze_items or warm_start.keeps_shrinkage(init, summary, settings)):
            start = replace(start, shrinkage=None)

    def observe(estimate: Estimate, objective: float) -> None:
        report_progress(f"Fitting: pass {likelihood.passes}, rank {estimate.rank}, objective {objective:.6f}")
        if checkpoints:
            checkpoints.offer(lambda: checkpoint_model(problem, estimate))

    problem = Problem(likelihood, settings, _first_rank(settings, init), pooled, init, start, observe)
    return problem


def _regressions(
    summary: LogSummary, tables: Sequence[AttributeTable], frozen: Model | None
) -> tuple[AttributeRegression, ...]:
    """Start a regression for each table. With frozen items only the types' matters, as the model has it."""
    if frozen:
        if effects := frozen.type_attributes:
            return (
                AttributeRegression.of(effects.table, effects.encoding, summary.type_ids, summary.type_rows),
            )
        return ()
    regressions = []
    for table in tables:
        ids = summary.item_ids if table.kind == "item" else summary.type_ids
        rows = summary.item_rows if table.kind == "item" else summary.type_rows
        table.check_matches(ids, summary.name)
        regressions.append(AttributeRegression.of(table, Encoding.of(table, ids), ids, rows))
    return tuple(regressions)


def _warn_about(model: Model) -> None:
    """Warn if the fit has not converged, or if a price seems to attract buyers."""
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
    if len(rising := curving_upwards(model)):
        logger.warning(
            f"With both the price and its logarithm, {counted(len(rising), 'item')} would sell more if "
            f"dearer: {listed(rising)}. To set prices, refit with the logarithm alone."
        )
