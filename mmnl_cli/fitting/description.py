"""From a problem and its estimate to a model, with all that the model records about its fit."""

import numpy as np

from mmnl_cli import __version__
from mmnl_cli.arrays import Floats
from mmnl_cli.fitting.conversion import category_rows
from mmnl_cli.fitting.conversion.to_model import log_attraction, to_model
from mmnl_cli.fitting.estimators.factors import Estimate
from mmnl_cli.fitting.estimators.problem import Problem
from mmnl_cli.fitting.estimators.uncertainty import population_variances, sampling_variances
from mmnl_cli.fitting.likelihood.passes import Likelihood
from mmnl_cli.fitting.likelihood.shop.deviations import deviating_shards
from mmnl_cli.fitting.likelihood.summary import LogSummary
from mmnl_cli.fitting.settings import Settings
from mmnl_cli.model import Model
from mmnl_cli.model.metadata import Convergence, GivenSettings, LogFacts, ModelInfo, State, Statistics
from mmnl_cli.model.rows import Details

_HISTORY = 1000  # objectives kept
_HARMLESS_RIDGE = 0.1  # on the summed loss: a prior standard deviation of about 3


def finished_model(problem: Problem, estimate: Estimate) -> Model:
    """The model, with the statistics that take further passes over the log."""
    likelihood = problem.likelihood
    summary = problem.summary
    pooled = problem.pooled if estimate.rank else estimate
    loss = _loss(likelihood, estimate)
    feature_details: Details = {"standard_error": _standard_errors(problem, estimate)}
    type_details: Details = {}
    overall: Details = {}
    category_details: Details = {}
    if summary.categories and not summary.no_purchase:
        category_details = category_rows.log_attraction(likelihood, estimate)
    elif not summary.no_purchase:
        type_details = log_attraction(likelihood, estimate, by_type=True)
        overall = log_attraction(likelihood, pooled, by_type=False)

    info = _info(problem, estimate)
    info["statistics"]["log_likelihood"] = -loss
    info["statistics"]["log_loss"] = loss / summary.observations
    if overall:
        info["statistics"]["pooled_log_attraction"] = float(overall["log_attraction"][0])
        info["statistics"]["pooled_log_attraction_sd"] = float(overall["log_attraction_sd"][0])
        info["state"]["pooled_log_harmonic_attraction"] = float(overall["log_harmonic_attraction"][0])
    return to_model(likelihood, estimate, pooled, info, type_details, feature_details, category_details)


def unfinished_model(problem: Problem, estimate: Estimate) -> Model:
    """A checkpoint, which costs no pass."""
    return to_model(problem.likelihood, estimate, problem.pooled, _info(problem, estimate), {}, {}, {})


def convergence(problem: Problem, estimate: Estimate) -> Convergence:
    """How the solver ended, with its history thinned."""
    solution = estimate.solution
    history = solution.history if solution else []
    return {
        "converged": solution is not None and solution.converged,
        "reason": solution.reason if solution else "it is still under way",
        "iterations": max(len(history) - 1, 0),
        "passes": problem.likelihood.passes,
        "history": history[:: len(history) // _HISTORY + 1],
    }


def _loss(likelihood: Likelihood, estimate: Estimate) -> float:
    """On the whole log, with what any categories' own factors take off it."""
    if estimate.loss is not None:
        return estimate.loss
    loss = likelihood.gradient(estimate.matrix).loss
    if own := estimate.own:
        loss += own.likelihood.gradient(own.estimate.matrix).loss
        loss -= own.likelihood.gradient(np.zeros_like(own.estimate.matrix)).loss
    return loss


def _standard_errors(problem: Problem, estimate: Estimate) -> Floats:
    """(features,) in their own units; NaN where an interval about the coefficient would miss the truth."""
    likelihood = problem.likelihood
    summary = problem.summary
    settings = problem.settings
    if not summary.column_count:
        return np.full(len(summary.derived), np.nan)
    penalised_by_hand = (settings.penalty or 0) * summary.observations > _HARMLESS_RIDGE
    kind = settings.estimator.standard_errors
    if kind is None or penalised_by_hand:
        sampling_variances(likelihood, problem.pooled)  # for its warnings
        return np.full(len(summary.feature_names), np.nan)
    variances = sampling_variances(likelihood, estimate)
    if kind == "population":
        variances = population_variances(likelihood, estimate, variances)
    if summary.categories:
        variances = variances + deviating_shards(likelihood).deviations.variances_of_means
    return np.sqrt(variances) / summary.feature_scales


def _info(problem: Problem, estimate: Estimate) -> ModelInfo:
    summary = problem.summary
    settings = problem.settings
    return {
        "mmnl_version": __version__,
        "method": settings.estimator.name,
        "checkpoint": estimate.solution is None,
        "finding": estimate.finding or "This is a checkpoint of an unfinished fit.",
        "settings": {
            "rank": estimate.rank,
            "lambda": estimate.penalty,
            "strength": estimate.shrinkage,
            "solver": _solver(settings, estimate),
            "tol": settings.tol,
            "max_iter": settings.max_iter,
            "features": list(settings.features),
            "seed": settings.seed,
            "warm_start": problem.start is not None,
        },
        "feature_columns": [column.record() for column in summary.feature_columns],
        "convergence": convergence(problem, estimate),
        "statistics": _statistics(summary, estimate),
        "log": _log_facts(summary),
        "state": _state(problem, estimate),
    }


def _solver(settings: Settings, estimate: Estimate) -> str:
    if estimate.by_mcmc:
        return "mcmc"
    return "newton" if settings.estimator.name == "mle" else settings.solver


def _log_facts(summary: LogSummary) -> LogFacts:
    timeline = summary.counts.timeline
    facts: LogFacts = {
        "weights": summary.weights,
        "first_time": float(timeline.first) if summary.timed else None,
        "last_time": float(timeline.last) if summary.timed else None,
        "dated": summary.dated,
    }
    if summary.sampled and summary.needs_sampling_offsets:
        facts["sampled"] = summary.sampled
    return facts


def _statistics(summary: LogSummary, estimate: Estimate) -> Statistics:
    statistics: Statistics = {
        "observations": summary.observations,
        "offers": summary.counts.offers,
        "mean_assortment_size": summary.mean_size,
        "max_assortment_size": summary.counts.largest,
        "no_purchase_share": summary.counts.no_purchases / summary.observations,
        "objective": estimate.solution.history[-1] if estimate.solution else None,
    }
    if estimate.unseen_variance is not None:
        statistics["unseen_variance"] = estimate.unseen_variance
    if gain := estimate.whole_gain(summary):
        statistics["validation_gain"] = gain.mean
        statistics["validation_gain_se"] = gain.standard_error
    elif estimate.solution and estimate.shrinkage is not None:  # a warm `auto` fit, which held nothing out
        statistics["validation_gain"] = None
        statistics["validation_gain_se"] = None
    return statistics


def _state(problem: Problem, estimate: Estimate) -> State:
    given: GivenSettings = {}
    if problem.settings.rank is not None:
        given["rank"] = problem.settings.rank
    if problem.settings.penalty is not None:
        given["penalty"] = problem.settings.penalty
    if problem.given_weights is not None:
        given["weights"] = problem.given_weights
    state: State = {"given": given}
    if estimate.shrinkage is not None:
        state["strength"] = estimate.shrinkage
        state["validated_on"] = estimate.validated_on or problem.summary.observations
    if estimate.rank and estimate.regressions:
        state["own_shares"] = {
            regression.table.kind: regression.own_share for regression in estimate.regressions
        }
    if estimate.factor_ridge is not None:
        state["ridge"] = estimate.factor_ridge
    return state
