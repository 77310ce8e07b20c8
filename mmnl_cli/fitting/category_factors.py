"""`auto` for a log with categories: first the factors that they share, and then category-specific ones.

The shared factors carry what holds for a type everywhere, such as its sensitivity to price. They are then
held fixed, and `auto` runs once more for the tastes that they leave within each category. That second stage
has members, which are types in one category, in the place of types.

Coming first, shared factors also take up tastes that belong to one category, and fit them less well than
specific ones would. So where most purchases can have specific factors, a single shared one is tried too.
In a large log, they are first tried in the few categories where they are likeliest to help.
"""

from dataclasses import replace

import numpy as np

from mmnl_cli.arrays import Flags, Floats
from mmnl_cli.compiled.simd import LANES
from mmnl_cli.fitting.auto import MAX_AUTO_RANK, describe_gain, fit_auto
from mmnl_cli.fitting.estimate import CategoryFactors, Estimate, Problem, pooled_estimate
from mmnl_cli.fitting.likelihood.category_passes import (
    MemberLikelihood,
    count_members,
)
from mmnl_cli.fitting.likelihood.passes import Likelihood
from mmnl_cli.fitting.tuning import TUNING
from mmnl_cli.fitting.warm_start import categories_with_factors, members_from_model
from mmnl_cli.messages import counted, report_progress
from mmnl_cli.model import Model

MAX_ENTRIES = 3_200_000  # of the members' matrix, which each step of the solver goes through many times


def fit_by_category(problem: Problem) -> Estimate:
    """Fit the shared factors, and category-specific ones if those help."""
    summary = problem.summary
    assert summary.categories is not None
    shared_rank = problem.settings.rank or TUNING.shared_rank
    if problem.init and problem.start and problem.start.shrinkage is not None:
        categories = categories_with_factors(summary, problem.init)
        if not categories.any():
            return fit_auto(problem)
        return _add_specific_factors(problem, _fit_shared(problem, shared_rank), categories, problem.init)

    # Segments that were asked for take the place of the categories' own factors.
    members, repeats = count_members(problem.likelihood)
    repeats *= (problem.settings.segments or 1) == 1
    rows = members + np.bincount(summary.categories.of_items)
    most_rows = _affordable_entries(problem.likelihood) // LANES
    categories = _most_repeated(repeats, rows, most_rows)
    pilot = _most_repeated(repeats, rows, most_rows / summary.slack**1.5)

    def in_two_stages(rank: int) -> Estimate:
        shared = _fit_shared(problem, rank, revises=rank == shared_rank)
        if not (categories.any() and shared.by_fold):
            return shared
        if rows[pilot].sum() < rows[categories].sum() / 2:
            narrow = replace(problem, settings=replace(problem.settings, rank=min(shared_rank, LANES - 1)))
            if _add_specific_factors(narrow, shared, pilot).specific is None:
                return shared
        return _add_specific_factors(problem, shared, categories)

    def total_gain(estimate: Estimate) -> float:
        gain = estimate.total_gain(summary)
        return gain.mean if gain else 0.0

    estimate = in_two_stages(shared_rank)
    purchases = summary.categories.totals(summary.counts.items.chosen)
    if estimate.rank > 1 and purchases[categories].sum() >= TUNING.min_covered_share * purchases.sum():
        return max(estimate, in_two_stages(1), key=total_gain)
    return estimate


def _most_repeated(repeats: Floats, rows: Floats, rows_left: float) -> Flags:
    """Mark the categories with the most repeat purchases, as many as fit in so many rows of a matrix.

    They are taken whole, since picking members by what they bought would bias the fit.
    """
    chosen = np.zeros(len(rows), bool)
    for category in np.argsort(-repeats, kind="stable"):
        if repeats[category] >= TUNING.min_repeat_purchases and (
            rows[category] <= rows_left or not chosen.any()
        ):
            chosen[category] = True
            rows_left -= rows[category]
    return chosen


def _affordable_entries(likelihood: Likelihood) -> int:
    return min(MAX_ENTRIES, likelihood.affordable_entries)


def _fit_shared(problem: Problem, rank: int, *, revises: bool = True) -> Estimate:
    def observe(estimate: Estimate, objective: float) -> None:
        # A checkpoint with a shrinkage would be resumed as a whole fit, and so without specific factors.
        if estimate.shrinkage is None:
            problem.observe(estimate, objective)
        report_progress(f"Fitting: pass {problem.likelihood.passes}, rank {estimate.rank} across categories")

    return fit_auto(
        replace(problem, settings=replace(problem.settings, rank=rank), observe=observe), revises=revises
    )


def _add_specific_factors(
    problem: Problem, shared: Estimate, categories: Flags, init: Model | None = None
) -> Estimate:
    """Run `auto` on the members of the marked categories, from the specific factors of any `init`."""
    whole = problem.likelihood
    likelihood = MemberLikelihood.of(whole, categories, [shared.matrix, *shared.by_fold])
    summary = likelihood.summary

    def combined(specific: Estimate) -> Estimate:
        whole.passes = likelihood.passes
        if not specific.rank:
            return shared
        has_failed = shared.solution is not None and not shared.solution.converged
        return replace(
            shared,
            specific=CategoryFactors(likelihood, categories, specific),
            solution=shared.solution if has_failed else specific.solution,
            omitted_variance=shared.omitted_variance if init else specific.omitted_variance,
        )

    def observe(specific: Estimate, objective: float) -> None:
        if specific.shrinkage is not None:
            problem.observe(replace(combined(specific), solution=None, finding=""), objective)
        report_progress(f"Fitting: pass {likelihood.passes}, rank {specific.rank} within categories")

    width = max(_affordable_entries(whole) // summary.row_count // LANES, 1) * LANES
    max_rank = min(width - 1, MAX_AUTO_RANK)
    settings = replace(problem.settings, rank=min(problem.settings.rank or max_rank, max_rank))
    # The members' baseline is the shared fit as it stands.
    baseline = pooled_estimate(summary, np.zeros(summary.row_count), TUNING.correction_ridge)
    start = members_from_model(problem.summary, likelihood, init, baseline) if init else None
    estimate = combined(
        fit_auto(
            Problem(likelihood, settings, problem.first_rank, baseline, init, start, observe), revises=False
        )
    )
    if estimate.specific is None:
        return estimate
    return replace(estimate, finding=_finding(problem, estimate, estimate.specific))


def _finding(problem: Problem, estimate: Estimate, specific: CategoryFactors) -> str:
    rank = specific.estimate.rank
    within = f"within {specific.categories.sum():,} of"
    if estimate.rank:
        factors = (
            f"{counted(estimate.rank, 'factor')} that all categories share, and {rank} more {within} them"
        )
    else:
        factors = f"{counted(rank, 'factor')} {within} the categories"
    finding = f"Tastes differ between types along {factors}."
    if specific.estimate.gain and (gain := estimate.total_gain(problem.summary)):
        return f"{finding} On {describe_gain(problem, gain)}."
    return f"{finding} They were refitted from the earlier model, so no gain was measured."
