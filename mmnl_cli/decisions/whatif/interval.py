"""How sure the model is of a change in revenue. Each draw from its posterior serves before and after."""

import numpy as np

from mmnl_cli.arrays import Floats
from mmnl_cli.compiled.threads import in_parallel
from mmnl_cli.decisions.categories import Category
from mmnl_cli.decisions.groups.group import systematic_sample
from mmnl_cli.decisions.whatif.comparison import Comparison
from mmnl_cli.decisions.whatif.purchases import Purchases, Tastes
from mmnl_cli.decisions.whatif.visitors import Visitors
from mmnl_cli.messages import report_progress
from mmnl_cli.model.posterior import Posterior, draws_for, interval_of_total

_SAMPLE = 2000  # visitors, who stand for more in the draws


def change_interval(
    comparison: Comparison, changes: Floats, level: float, threads: int
) -> tuple[float, float]:
    """The interval of the change in revenue for a visit, given the (visitors,) forecasts of it.

    Of many visitors a sample is drawn. It only has to tell how far a draw moves the forecast.
    """
    visitors = comparison.before.visitors
    rows = np.arange(len(changes))
    weights = visitors.weights
    if len(changes) > _SAMPLE:
        # The change may fall on a few. Half of the sample is of those, and the rest of anybody.
        affected = visitors.weights * np.abs(changes)
        chances = (visitors.weights + affected / (affected.sum() or 1)) / (2 if affected.any() else 1)
        rows, shares = systematic_sample(chances, _SAMPLE)
        weights = shares * visitors.weights[rows] / chances[rows]
    groups = None if visitors.groups is None else visitors.groups.gather(rows)
    sample = comparison.for_visitors(Visitors(visitors.types.gather(rows), groups, weights))

    drawn = np.zeros((draws_for(level), len(rows)))
    for place, category in enumerate(comparison.categories):
        report_progress(f"Drawing from the posterior: {place / len(comparison.categories):.0%}")
        drawn += category.weight * _drawn_changes(sample, category, len(drawn), threads)
    forecast = visitors.weights @ changes
    totals = forecast + (drawn - changes[rows]) @ weights
    totals = _as_if_of_all(totals, drawn.var(axis=0), weights, visitors.weights[rows])
    low, high = interval_of_total(totals, forecast, level)
    return float(low), float(high)


def _drawn_changes(comparison: Comparison, category: Category, draws: int, threads: int) -> Floats:
    """The (draws, visitors) changes in one category's revenue."""
    problem = comparison.before.shop.problem(category)
    posterior = Posterior(problem.model, problem.catalogue.items)
    types = comparison.before.types.in_model
    items = posterior.find_items(problem.catalogue.items)
    sides = [offers.blocks() for offers in comparison.offers(category, problem)]

    def change(number: int) -> Floats:
        tastes = Tastes(posterior.draw(number, types), np.arange(len(types)), items)
        before, after = (Purchases.of_all(block.purchases(tastes) for block in side) for side in sides)
        return after.of_visitors - before.of_visitors

    runs = np.array_split(np.arange(draws), min(threads, draws))
    return np.vstack(in_parallel(lambda run: np.array([change(int(number)) for number in run]), runs))


def _as_if_of_all(totals: Floats, variances: Floats, in_sample: Floats, in_population: Floats) -> Floats:
    """Narrow a sample's (draws,) totals, since types' own errors cancel further among all of them.

    `variances` are those of each visitor's change, and the other two are its weights.
    """
    if not totals.var():
        return totals
    own_in_sample = in_sample**2 @ variances
    own_in_population = (in_sample * in_population) @ variances
    shared = totals.var() - own_in_sample
    variance = np.maximum(shared + own_in_population, np.minimum(own_in_population, totals.var()))
    return np.asarray(totals.mean() + (totals - totals.mean()) * np.sqrt(variance / totals.var()))
