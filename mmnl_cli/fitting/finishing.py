"""From an estimate to a finished model: the last passes, and the statistics and metadata that it records."""

import math

import numpy as np

from mmnl_cli import __version__
from mmnl_cli.fitting.conversion import inclusive_values_by_category, inclusive_values_by_type, to_model
from mmnl_cli.fitting.estimate import Estimate, Problem
from mmnl_cli.fitting.hidden_segments import find_segments, is_silent
from mmnl_cli.fitting.likelihood.log_summary import LogSummary
from mmnl_cli.fitting.likelihood.passes import FixedTerms, Likelihood
from mmnl_cli.fitting.recency import recent_intercepts
from mmnl_cli.fitting.standard_errors import cluster_gradients, level_variance, standard_errors
from mmnl_cli.fitting.two_steps import among_buyers, level_out_history
from mmnl_cli.model import Model
from mmnl_cli.model.metadata import Convergence, LogFacts, ModelInfo, State, Statistics
from mmnl_cli.model.rows import Details

_MAX_HISTORY = 1000  # objectives kept


def finished_model(problem: Problem, estimate: Estimate) -> Model:
    """Build the model, after the steps that leave the factors as they are and take further passes."""
    likelihood = problem.likelihood
    summary = problem.summary
    pooled = problem.pooled if estimate.rank else estimate
    loss = _loss(likelihood, estimate)
    with likelihood.holding(_for_standard_errors(likelihood)):
        gradients = cluster_gradients(problem, estimate)
        errors = standard_errors(problem, estimate, gradients)
    segments = find_segments(problem, estimate)
    level_out_history(likelihood, estimate)
    if recency := recent_intercepts(problem, estimate):
        estimate = estimate.forgetting(summary, recency)
        pooled = pooled.forgetting(summary, recency)
    # A model of purchases alone needs inclusive values, to place the outside option later.
    inclusive: Details = {}
    overall: Details = {}
    if summary.categories and not summary.no_purchase:
        inclusive = inclusive_values_by_category(likelihood, estimate)
    elif not summary.no_purchase:
        inclusive = inclusive_values_by_type(likelihood, estimate)
        overall = inclusive_values_by_type(likelihood, pooled, pooled=True)

    info = _info(problem, estimate)
    if problem.settings.may_nest and likelihood.rates and likelihood.rates.is_plain:
        info["statistics"]["dissimilarity_error"] = float(likelihood.rates.errors.mean())
    if segments:
        info["segments"] = segments.facts
        loss = segments.loss
    elif problem.settings.may_nest and is_silent(summary):
        info["segments"] = {"is_silent": True}
    if len(gradients):
        info["statistics"]["level_variance"] = level_variance(summary, gradients)
    info["statistics"]["log_likelihood"] = -loss
    info["statistics"]["log_loss"] = loss / summary.observations
    if overall:
        info["statistics"]["pooled_log_attraction"] = float(overall["log_attraction"][0])
        info["statistics"]["pooled_log_attraction_sd"] = float(overall["log_attraction_sd"][0])
        info["state"]["pooled_log_harmonic_attraction"] = float(overall["log_harmonic_attraction"][0])
    return to_model(
        likelihood, estimate, pooled, info, inclusive=inclusive, standard_errors=errors, segments=segments
    )


def _for_standard_errors(likelihood: Likelihood) -> FixedTerms:
    """Leave out whether visits buy, since λ was fitted to that, unless a feature can explain nothing else."""
    summary = likelihood.summary
    if not likelihood.rates or likelihood.rates.is_plain or not summary.counts.features.within.all():
        return likelihood.fixed
    lowered = among_buyers(summary).dissimilarities
    shifts = (likelihood.rates.dissimilarities - lowered) * likelihood.rates.usual_values
    seasons = likelihood.fixed.season_levels + shifts[:, None]
    return likelihood.fixed._replace(dissimilarities=lowered, season_levels=seasons)


def checkpoint_model(problem: Problem, estimate: Estimate) -> Model:
    """Build the model of an unfinished fit, which costs no pass."""
    return to_model(problem.likelihood, estimate, problem.pooled, _info(problem, estimate))


def convergence(problem: Problem, estimate: Estimate) -> Convergence:
    """Record how the solver ended, with its history thinned."""
    solution = estimate.solution
    history = solution.history if solution else []
    return {
        "converged": solution is not None and solution.converged,
        "reason": solution.reason if solution else "it is still under way",
        "iterations": max(len(history) - 1, 0),
        "passes": problem.likelihood.passes,
        "history": history[:: len(history) // _MAX_HISTORY + 1],
    }


def _loss(likelihood: Likelihood, estimate: Estimate) -> float:
    """Return the loss on the whole log, less what any category-specific factors take off it."""
    if estimate.loss is not None:
        return estimate.loss
    loss = likelihood.gradient(estimate.matrix).loss
    if specific := estimate.specific:
        with specific.likelihood.holding(likelihood.fixed):  # whose levels have been fitted again since
            loss += specific.likelihood.gradient(specific.estimate.matrix).loss
            loss -= specific.likelihood.gradient(np.zeros_like(specific.estimate.matrix)).loss
    return loss


def _info(problem: Problem, estimate: Estimate) -> ModelInfo:
    summary = problem.summary
    settings = problem.settings
    solver = "newton" if settings.method == "mle" else settings.solver
    half_life = estimate.recency.half_life if estimate.recency else settings.half_life_in(summary)
    return {
        "mmnl_version": __version__,
        "method": settings.method_traits.name,
        "checkpoint": estimate.solution is None,
        "finding": estimate.finding or "This is a checkpoint of an unfinished fit.",
        "settings": {
            "rank": estimate.rank,
            "lambda": estimate.penalty,
            "strength": estimate.shrinkage,
            "solver": "mcmc" if estimate.by_mcmc else solver,
            "tol": settings.tol,
            "max_iter": settings.max_iter,
            "features": list(settings.features),
            "seed": settings.seed,
            "warm_start": problem.init is not None,
            "half_life": half_life if half_life != math.inf else None,
        },
        "feature_columns": [column.record() for column in summary.feature_columns],
        "convergence": convergence(problem, estimate),
        "statistics": _statistics(summary, estimate),
        "log": _log_facts(summary),
        "state": _state(problem, estimate),
    }


def _statistics(summary: LogSummary, estimate: Estimate) -> Statistics:
    statistics: Statistics = {
        "observations": summary.observations,
        "offers": summary.counts.offers,
        "mean_assortment_size": summary.mean_size,
        "max_assortment_size": summary.counts.largest,
        "no_purchase_share": summary.counts.no_purchases / summary.observations,
        "objective": estimate.solution.history[-1] if estimate.solution else None,
    }
    if recency := estimate.recency:
        statistics["recency_trust"] = recency.trust
        statistics["unseen_item_lift"] = float(recency.shifts[-1] - recency.shifts[:-1].mean())
    if estimate.omitted_variance is not None:
        statistics["unseen_variance"] = estimate.omitted_variance
    if gain := estimate.total_gain(summary):
        statistics["validation_gain"] = gain.mean
        statistics["validation_gain_se"] = gain.standard_error
    elif estimate.solution and estimate.shrinkage is not None:  # a warm `auto` fit, which held nothing out
        statistics["validation_gain"] = None
        statistics["validation_gain_se"] = None
    return statistics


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
    if summary.period_days is not None:
        facts["period_days"] = summary.period_days if summary.period_days > 0 else None
    return facts


def _state(problem: Problem, estimate: Estimate) -> State:
    """Record what a warm start needs."""
    state: State = {"given": problem.settings.to_pass_on()}
    if problem.summary.ledger and not problem.summary.no_purchase:
        state["attraction_lacks_history"] = True
    if estimate.shrinkage is not None:
        state["strength"] = estimate.shrinkage
        state["validated_on"] = estimate.validated_on or problem.summary.observations
    if estimate.rank and estimate.regressions:
        state["own_shares"] = {
            regression.table.kind: regression.residual_share for regression in estimate.regressions
        }
    if estimate.factor_ridge is not None:
        state["ridge"] = estimate.factor_ridge
    if estimate.specific and estimate.specific.estimate.shrinkage is not None:
        state["category_strength"] = estimate.specific.estimate.shrinkage
    return state
