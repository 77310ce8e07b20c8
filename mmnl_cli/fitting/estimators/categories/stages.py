"""`auto` for a log with categories: first the factors that they share, and then those of each one's own.

The shared factors carry what holds for a type everywhere, such as its sensitivity to price. They are then
held fixed, and `auto` runs once more on the members, for the tastes that they leave within each category.

Coming first, shared factors also take up tastes that belong to one category, and fit them less well than its
own would. So where most purchases can have factors of their own, a single shared factor is tried too.
"""

from dataclasses import replace

import numpy as np

from mmnl_cli.arrays import Flags
from mmnl_cli.fitting.estimators.auto.selection import fit_auto, gain_in_words
from mmnl_cli.fitting.estimators.categories.room import most_own_rank, with_most_repeats
from mmnl_cli.fitting.estimators.factors import Estimate, OwnFactors, assemble
from mmnl_cli.fitting.estimators.intercepts import Trend
from mmnl_cli.fitting.estimators.problem import EarlierOwnFactors, Problem
from mmnl_cli.fitting.likelihood.shop.members import MemberLikelihood
from mmnl_cli.messages import counted, report_progress

_SHARED_RANK = 7
_LEAST_COVERED = 0.5  # the share of purchases with own factors, from which one shared factor is tried too
_CORRECTION_RIDGE = 100.0  # at first, on what the members' fit adds to the intercepts


def fit_by_category(problem: Problem) -> Estimate:
    """The shared factors, with the categories' own if those help."""
    if problem.start and problem.shrinkage is not None:
        return _refit(problem, problem.earlier_own)
    summary = problem.summary
    assert summary.categories is not None
    categories = with_most_repeats(problem.likelihood)
    estimate = _in_two_stages(problem, categories, problem.settings.rank or _SHARED_RANK)
    purchases = summary.categories.totals(summary.counts.items.chosen)
    if estimate.rank > 1 and purchases[categories].sum() >= _LEAST_COVERED * purchases.sum():
        rival = _in_two_stages(problem, categories, 1)
        estimate = max(estimate, rival, key=lambda fit: _whole_gain(problem, fit))
    return estimate


def _in_two_stages(problem: Problem, categories: Flags, shared_rank: int) -> Estimate:
    shared = _fit_shared(problem, shared_rank)
    if not categories.any() or not shared.by_fold:
        return shared
    return _with_own_factors(problem, shared, categories, earlier=None)


def _refit(problem: Problem, earlier: EarlierOwnFactors | None) -> Estimate:
    """Go on from an earlier model, with own factors for the categories that had them."""
    if earlier is None:
        return fit_auto(problem)
    shared = _fit_shared(problem, problem.settings.rank or _SHARED_RANK)
    return _with_own_factors(problem, shared, earlier.categories, earlier)


def _fit_shared(problem: Problem, rank: int) -> Estimate:
    def observe(estimate: Estimate, objective: float) -> None:
        # A checkpoint with a shrinkage would be resumed as a whole fit, and so without own factors.
        if estimate.shrinkage is None:
            problem.observe(estimate, objective)
        report_progress(f"Fitting: pass {problem.likelihood.passes}, rank {estimate.rank} across categories")

    return fit_auto(replace(problem, settings=replace(problem.settings, rank=rank), observe=observe))


def _with_own_factors(
    problem: Problem, shared: Estimate, categories: Flags, earlier: EarlierOwnFactors | None
) -> Estimate:
    whole = problem.likelihood
    likelihood = MemberLikelihood.of(whole, categories, [shared.matrix, *shared.by_fold])

    def combined(own: Estimate) -> Estimate:
        whole.passes = likelihood.passes
        if not own.rank:
            return shared
        has_failed = shared.solution is not None and not shared.solution.converged
        return replace(
            shared,
            own=OwnFactors(likelihood, categories, own),
            solution=shared.solution if has_failed else own.solution,
            unseen_variance=shared.unseen_variance if earlier else own.unseen_variance,
        )

    def observe(own: Estimate, objective: float) -> None:
        if own.shrinkage is not None:
            problem.observe(replace(combined(own), solution=None, finding=""), objective)
        report_progress(f"Fitting: pass {likelihood.passes}, rank {own.rank} within categories")

    most = most_own_rank(whole, likelihood.summary)
    of_members = replace(
        problem,
        likelihood=likelihood,
        settings=replace(problem.settings, rank=min(problem.settings.rank or most, most)),
        pooled=_nothing_added(likelihood),
        start=earlier.start(likelihood) if earlier else None,
        resuming=False,
        shrinkage=earlier.shrinkage if earlier else None,
        observe=observe,
    )
    estimate = combined(fit_auto(of_members))
    return replace(estimate, finding=_finding(problem, estimate, estimate.own)) if estimate.own else estimate


def _finding(problem: Problem, estimate: Estimate, own: OwnFactors) -> str:
    if estimate.rank:
        shared = f"{counted(estimate.rank, 'factor')} that all categories share"
        factors = f"{shared}, and {own.estimate.rank} more within {own.categories.sum():,} of them"
    else:
        factors = f"{counted(own.estimate.rank, 'factor')} within {own.categories.sum():,} of the categories"
    finding = f"Tastes differ between types along {factors}."
    if own.estimate.gain and (gain := estimate.whole_gain(problem.summary)):
        return f"{finding} On {gain_in_words(problem, gain)}."
    return f"{finding} They were refitted from the earlier model, so no gain was measured."


def _nothing_added(likelihood: MemberLikelihood) -> Estimate:
    """The members' baseline, which is the shared fit as it stands."""
    summary = likelihood.summary
    matrix = assemble(summary, np.zeros((summary.row_count, 0)), np.zeros(summary.row_count))
    penalty = _CORRECTION_RIDGE / summary.observations
    return Estimate(matrix, 0, penalty=penalty, intercept_ridge=_CORRECTION_RIDGE, trend=Trend.of(summary))


def _whole_gain(problem: Problem, estimate: Estimate) -> float:
    gain = estimate.whole_gain(problem.summary)
    return gain.mean if gain else 0.0
