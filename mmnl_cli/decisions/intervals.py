"""Credible intervals for what assortments earn, and for a change in that.

They come from the *errors* of draws from the posterior: each draw's revenue, less the model's forecast. The
posterior already shrinks an estimate by as much as it is uncertain. So an optimised assortment needs no
correction for the winner's curse: it was chosen on the same evidence.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from mmnl_cli.arrays import Floats
from mmnl_cli.decisions.changes import Change
from mmnl_cli.decisions.market import Market, drawn_revenues
from mmnl_cli.decisions.visitors import importance_sample
from mmnl_cli.model import Model
from mmnl_cli.model.posterior import draws_for, interval_of, interval_of_total, keys_of, require_posterior

GROUP_SAMPLE = 1024  # visitors who stand for a larger group in the draws
CHANGE_SAMPLE = 2000  # and for a larger market, in those of a change
CATEGORY_SAMPLE = 20  # and the categories that stand for all that change

_MISFIT = 0.15  # set on benchmarks/shops.py, whose shops follow no logit


class Interval(NamedTuple):
    """The ends of one interval, or of several."""

    low: Floats
    high: Floats


@dataclass(frozen=True)
class Draws:
    """The draws that an interval of this level takes. `seed` chooses among such sets of draws."""

    level: float
    seed: int = 0

    @classmethod
    def of(cls, model: Model, level: float, seed: int = 0) -> Self:
        """Choose the draws. Raises UsageError for an invalid level, or a model without a posterior."""
        draws_for(level)
        require_posterior(model, "--interval")
        return cls(level, seed)

    @property
    def numbers(self) -> range:
        """The numbers by which the posterior knows these draws."""
        first = self.seed * 2**32
        return range(first, first + draws_for(self.level))

    @property
    def name(self) -> str:
        """Such words as `90% interval`."""
        return f"{100 * self.level:g}% interval"

    def errors_of_group(self, group: Market) -> Floats:
        """Return the (draws,) errors of a group's mean revenue. A sample favours those who spend most."""
        total = np.zeros(len(self.numbers))
        size = len(group.assortments.items)
        if not size:
            return total
        if len(group) > GROUP_SAMPLE:
            without_losses = replace(group.catalogue, revenues=np.abs(group.catalogue.revenues))
            turnover = replace(group, catalogue=without_losses).demand().expected_revenues
            turnover *= group.visitors.shares
            group = group.sample(turnover if turnover.any() else group.visitors.shares, GROUP_SAMPLE)
        for rows in group.blocks(size):
            block = group.among(rows)
            total += self._errors_of_types(block, block.demand().expected_revenues) @ block.visitors.shares
        return total

    def intervals_of_types(self, market: Market, forecasts: Floats) -> tuple[Interval, Floats]:
        """Return the intervals of a block of visitors' revenues, and their (draws, visitors) errors."""
        errors = self._errors_of_types(market, forecasts)
        return Interval(*interval_of(forecasts + errors, self.level)), errors

    def interval_of_means(self, forecasts: Floats | float, errors: Floats) -> Interval:
        """Return the intervals of means over types, given their (draws, ...) errors."""
        return Interval(*interval_of_total(forecasts + errors, forecasts, self.level))

    def interval_of_change(
        self, change: Change, gains: Floats, moved: Floats, misfit: float, threads: int
    ) -> Interval:
        """Return the interval of a change in the revenue of a visit. Each draw serves before and after.

        Samples of the visitors and of the categories only have to tell how far a draw moves the forecast.

        Args:
            gains: (visitors,) the forecasts of the change.
            moved: (categories that change,) how much revenue passes between items in each.
            misfit: The standard deviation of a further error, which no draw of the parameters shows.
        """
        shares = change.before.visitors.shares
        rows, in_sample = np.arange(len(shares)), shares
        if len(shares) > CHANGE_SAMPLE:
            # The change may fall on a few. Half of the sample is of those, and the rest of anybody.
            affected = shares * np.abs(gains)
            importance = shares + affected / (affected.sum() or 1)
            rows, in_sample = importance_sample(shares, importance, CHANGE_SAMPLE)
        places, counts = np.arange(len(moved)), np.ones(len(moved))
        if len(moved) > CATEGORY_SAMPLE:
            places, counts = importance_sample(counts, moved + 1e-300, CATEGORY_SAMPLE)

        of_visitors = np.zeros((len(self.numbers), len(rows)))
        variances = []  # of each category's error
        sample = replace(change, categories=[change.categories[place] for place in places])
        for count, (category, *markets) in zip(counts, sample.markets("Drawing"), strict=True):
            before, after = (market.among(rows) for market in markets)
            old, new = drawn_revenues([before, after], self.numbers, before.visitors.in_model, threads)
            forecast = after.demand().expected_revenues - before.demand().expected_revenues
            own = category.weight * (new - old - forecast)
            of_visitors += count * own
            variances.append((own @ in_sample).var())
        errors = of_visitors @ in_sample
        errors = _scaled_to_population(errors, of_visitors.var(axis=0), in_sample, shares[rows])
        errors = _scaled_to_population(errors, np.array(variances), counts, np.ones(len(counts)))
        return self.interval_of_means(float(shares @ gains), self.with_misfit(errors, misfit))

    def with_misfit(self, errors: Floats, deviations: Floats | float) -> Floats:
        """Add to (draws, ...) errors further ones of these standard deviations."""
        noise = np.random.default_rng(self.seed).normal(size=len(errors))
        return errors + np.multiply.outer(noise, deviations)

    def _errors_of_types(self, market: Market, forecasts: Floats) -> Floats:
        """Return the (draws, visitors) errors of a block of visitors, given their expected revenues."""
        [revenues] = drawn_revenues([market], self.numbers, keys_of(market.visitors.ids))
        return revenues - forecasts


def misfit_share(model: Model) -> float:
    """Return the error in each item's change of sales, as a share, from a shop's not following the model.

    It is 0 for a log without times or stores, which may be an experiment, a survey or a simulation.
    """
    log = model.info.get("log", {})
    has_stores = model.incidence is not None and len(model.incidence.stores) > 1
    is_shop = log.get("weights") != "survey" and (has_stores or log.get("first_time") is not None)
    return _MISFIT if is_shop else 0.0


def _scaled_to_population(
    errors: Floats, variances: Floats, in_sample: Floats, in_population: Floats
) -> Floats:
    """Narrow a sample's (draws,) errors, since its members' own errors cancel further in the population.

    `variances` are those of each visitor's or category's change, and the other two are its weights.
    """
    if not errors.var():
        return errors
    own_in_sample = in_sample**2 @ variances
    own_in_population = (in_sample * in_population) @ variances
    shared = errors.var() - own_in_sample
    variance = np.maximum(shared + own_in_population, np.minimum(own_in_population, errors.var()))
    return np.asarray(errors.mean() + (errors - errors.mean()) * np.sqrt(variance / errors.var()))
