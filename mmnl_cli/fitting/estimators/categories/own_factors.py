"""`auto` for a log with categories: first the factors that they share, and then those of each one's own.

The shared factors carry what holds for a type everywhere, such as its sensitivity to price. They are then
held fixed, and `auto` runs once more on the members, for the tastes that they leave within each category.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from mmnl_cli.arrays import Flags
from mmnl_cli.fitting.estimators.auto.selection import fit_auto
from mmnl_cli.fitting.estimators.factors import Estimate, OwnFactors, assemble
from mmnl_cli.fitting.estimators.intercepts import Trend
from mmnl_cli.fitting.estimators.problem import Problem
from mmnl_cli.fitting.likelihood.passes import Likelihood
from mmnl_cli.fitting.likelihood.shop.deviations import deviating_shards
from mmnl_cli.fitting.likelihood.shop.member_shards import members_and_repeats
from mmnl_cli.fitting.likelihood.shop.members import MemberLikelihood
from mmnl_cli.progress import report_progress

SHARED_RANK = 7
_OWN_RANK = 15
_MOST_MEMBERS = 400_000
_FEWEST_REPEATS = 10  # purchases in a category by types that had bought in it, below which it shows no tastes
_CORRECTION_RIDGE = 100.0  # at first, on what the members' fit adds to the intercepts


def fit_by_category(problem: Problem) -> Estimate:
    """The shared factors, with the categories' own if those help."""
    settings = problem.settings
    most = min(SHARED_RANK, problem.likelihood.affordable_rank)
    shared = fit_auto(replace(problem, settings=replace(settings, rank=settings.rank or most)))
    categories = _with_most_repeats(problem.likelihood)
    if not categories.any() or not shared.by_fold:
        return shared

    likelihood = MemberLikelihood.of(problem.likelihood, categories, [shared.matrix, *shared.by_fold])
    own = fit_auto(_problem_of_members(problem, likelihood, shared))
    problem.likelihood.passes = likelihood.passes
    return replace(shared, own=OwnFactors(likelihood, categories, own)) if own.rank else shared


def _with_most_repeats(likelihood: Likelihood) -> Flags:
    """(categories,) as many as there is room for. Picking members by what they bought would bias the fit."""
    summary = likelihood.summary
    assert summary.categories is not None
    count = partial(members_and_repeats, survey=summary.weights == "survey")
    segments = deviating_shards(likelihood).score_categories([], count)
    members, repeats = (
        np.bincount(segments.types, column, len(summary.categories)) for column in segments.totals.T
    )
    room = _MOST_MEMBERS
    chosen = np.zeros(len(members), bool)
    for category in np.argsort(-repeats, kind="stable"):
        if repeats[category] >= _FEWEST_REPEATS and (members[category] <= room or not chosen.any()):
            chosen[category] = True
            room -= members[category]
    return chosen


def _problem_of_members(problem: Problem, likelihood: MemberLikelihood, shared: Estimate) -> Problem:
    """Its baseline adds nothing to the shared fit."""
    summary = likelihood.summary
    nothing = assemble(summary, np.zeros((summary.row_count, 0)), np.zeros(summary.row_count))
    baseline = Estimate(
        nothing,
        0,
        penalty=_CORRECTION_RIDGE / summary.observations,
        intercept_ridge=_CORRECTION_RIDGE,
        trend=Trend.of(summary),
    )

    def observe(estimate: Estimate, objective: float) -> None:
        problem.likelihood.passes = likelihood.passes
        problem.observe(replace(shared, solution=None), objective)
        report_progress(f"Fitting: pass {likelihood.passes}, rank {estimate.rank} within categories")

    settings = replace(problem.settings, rank=problem.settings.rank or _OWN_RANK)
    return replace(
        problem,
        likelihood=likelihood,
        settings=settings,
        pooled=baseline,
        start=None,
        resuming=False,
        shrinkage=None,
        observe=observe,
    )
