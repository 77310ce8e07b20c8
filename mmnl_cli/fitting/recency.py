"""Forgetting: the items' intercepts as the latest rows have them.

Tastes and coefficients rest on the whole log. The intercepts are then fitted again among buyers, under the
same prior, with each period's weight halved for every half-life of its age. An item with no recent rows so
returns to the average. Recent success is partly luck, so only a share of the change may be kept: the *trust*.

The half-life and the trust are those that forecast best from many origins in the past. That needs no further
fits, but only a table of each item's sales in some *spans* of periods, beside what the fit expects there.

A log has *turnover* if its items are short-lived, as news is. Each new item then beats the older ones, so the
whole log's intercepts form a ladder, which says nothing of tomorrow. Here what is not trusted goes to the
average, and the level of a new item is learned too.
"""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats
from mmnl_cli.fitting.estimate import Estimate, Problem, Recency
from mmnl_cli.fitting.likelihood.log_summary import LogSummary
from mmnl_cli.fitting.likelihood.passes import FixedTerms, Likelihood, Scores, Shard
from mmnl_cli.fitting.priors import of_items
from mmnl_cli.fitting.settings import Settings
from mmnl_cli.options import Duration

logger = logging.getLogger(__name__)

_MOST_SPANS = 24  # each of which costs a pass
_FEWEST_SPANS = 4
_AGES = 18  # the time that the spans cover in a log with turnover, in median ages of an item at its sale
_HORIZON = 1 / 6  # of the spans, over which each forecast is scored
_HALF_LIVES = 2.0 ** np.arange(-1, 6)  # in spans
_TRUSTS = np.array([0.25, 0.5, 0.75, 1])
_NEW_LEVELS = np.linspace(-2, 4, 25)  # of a new item, above the mean offer when the forecast is made
_CONFIDENCE = 0.95  # that forgetting helps, before a log without turnover forgets
_LEAST_RIDGE = 0.01
_TURNOVER_RIDGE = 1.0  # at least, since the ladder has widened the prior that was learned
_SPAN_STEPS = 3
_MOST_STEPS = 20
_TOL = 2e-3  # of a step in the intercepts, on average over the sales


class _Choice(NamedTuple):
    """How to forget."""

    half_life: float  # in the units of the log's times
    trust: float = 1.0
    new_level: float = 0.0  # of an unseen item, above the mean offer at the log's end
    rise: float = 0.0  # of the mean offer after the log's end, which comes of new items


def prepare_to_forget(likelihood: Likelihood, settings: Settings) -> None:
    """Check a given half-life against the log. Where no intercepts are fitted, it weights the whole fit."""
    summary = likelihood.summary
    half_life = settings.half_life_in(summary)
    if half_life is None or half_life == math.inf:
        return
    merges_times = len(summary.calendar) < len(summary.counts.timeline.moments)
    if merges_times and half_life < summary.calendar.length / 2:
        logger.warning(
            "%s is aged in periods of %s, so --half-life %s keeps little but the last of them.",
            summary.name,
            Duration(summary.calendar.length, summary.dated),
            settings.half_life,
        )
    if not _fits_intercepts(settings):
        likelihood.fixed = likelihood.fixed._replace(period_weights=_decay_weights(summary, half_life))


def _fits_intercepts(settings: Settings) -> bool:
    return settings.method_traits.name in ("auto", "pooled") and not settings.freeze_items


def recent_intercepts(problem: Problem, estimate: Estimate) -> Recency | None:
    """Return how the intercepts change with the half-life that was given or is best; None if they do not.

    In a log with turnover, this also sets the likelihood's levels for the periods to come.
    """
    summary = problem.summary
    given = problem.settings.half_life_in(summary)
    # With turnover, the trust and the level of a new item are learned even if the half-life is given.
    can_validate = summary.has_turnover or (not given and len(summary.calendar) >= _FEWEST_SPANS)
    is_wanted = given != math.inf if given else problem.settings.may_nest and can_validate
    if not (is_wanted and _fits_intercepts(problem.settings)):
        return None

    items = _Items(problem, estimate)
    choice = _Choice(given) if given else None
    start = items.residuals
    if can_validate and len(summary.calendar) > 1:
        choice, start = _choose(items, given)
    if choice is None:
        return None

    weights = _decay_weights(summary, choice.half_life)
    shifts = _shifts(items, choice, weights, start)
    if given and summary.no_purchase and not len(problem.likelihood.fixed.dissimilarities):
        shifts = items.with_purchase_rates(shifts, weights)  # there is no season to follow them
    if summary.has_turnover:
        _hold_season(problem.likelihood, weights[:-1])
    return Recency(choice.half_life, choice.trust, shifts - choice.rise)


def _hold_season(likelihood: Likelihood, weights: Floats) -> None:
    """Make the level of the recent periods that of all to come. Earlier levels mostly offset the ladder."""
    rates = likelihood.rates
    if rates is None or not len(rates.times):
        return
    logged = rates.season_levels[:, : len(weights)]
    present = np.average(logged, axis=1, weights=weights)
    levels = np.zeros_like(rates.season_levels)
    levels[:, : len(weights)] = logged - present[:, None]
    likelihood.nest(replace(rates, constants=rates.constants + present, season_levels=levels))


def _decay_weights(summary: LogSummary, half_life: float) -> Floats:
    """Return each period's weight, which is 1 for the latest. Rows without a time count as the oldest."""
    starts = summary.calendar.starts
    return np.asarray(0.5 ** ((starts[-1] - np.append(starts, starts[0])) / half_life))


class _Items:
    """The items' sales, and those that a fit expects, under any weights for the periods."""

    def __init__(self, problem: Problem, estimate: Estimate) -> None:
        self._likelihood = problem.likelihood
        self._estimate = estimate
        self.summary = summary = problem.summary
        self.count = len(summary.item_ids)
        self.categories = summary.item_categories
        self.ridge = max(estimate.intercept_ridge, _TURNOVER_RIDGE if summary.has_turnover else _LEAST_RIDGE)
        self._sales = self._likelihood.tabulate([], partial(_sales_by_period, items=self.count))

        intercepts = estimate.intercepts.astype(float)
        if regression := of_items(estimate.regressions):
            intercepts[summary.item_rows] -= regression.design.times(regression.effects)[:, estimate.rank]
        if estimate.trend:
            intercepts = estimate.trend.removed_from(intercepts)
        self.residuals = intercepts[summary.item_rows]  # which the prior shrinks

    def sold(self, weights: Floats) -> Floats:
        """Return the (items,) sales."""
        sales = self._sales["weight"].to_numpy() * weights[self._sales["period"].to_numpy()]
        return np.bincount(self._sales["item"], sales, self.count).astype(float)

    def median_age(self) -> float:
        """Return the median time from an item's first offer to the end of the period of a sale."""
        calendar = self.summary.calendar
        sales = self._sales
        times = np.append(calendar.starts, calendar.starts[0])[sales["period"]]
        ages = (times - self.summary.counts.items.first_offered[sales["item"]]).clip(min=0)
        order = np.argsort(ages)
        so_far = sales["weight"].to_numpy()[order].cumsum()
        return float(ages[order[np.searchsorted(so_far, so_far[-1] / 2)]] + calendar.length)

    def exposure(self, weights: Floats, residuals: Floats) -> Floats:
        """Return what buyers are expected to take of each item at these residuals, over exp(its own)."""
        fixed = self._likelihood.fixed
        if self.summary.no_purchase:  # at λ = 0, only the choice among buyers bears on the items
            categories = self.categories.max() + 1
            fixed = fixed._replace(
                dissimilarities=np.zeros(categories),
                store_levels=np.zeros((categories, len(self.summary.store_ids) + 1)),
                season_levels=np.zeros((categories, len(weights))),
            )
        return self._expected(fixed, weights, residuals - self.residuals) * np.exp(-residuals)

    def with_purchase_rates(self, shifts: Floats, weights: Floats) -> Floats:
        """Raise each category's (items + 1,) shifts until a plain logit expects the purchases that it had."""
        totals = self.summary.category_totals
        sold = totals(self.sold(weights))
        not_buying = self.summary.counts.no_purchases / self.summary.observations
        for _ in range(_MOST_STEPS):
            expected = totals(self._expected(self._likelihood.fixed, weights, shifts[:-1]))
            steps = np.log((sold + 1) / (expected + 1)) / max(not_buying, 0.5)
            shifts = shifts + np.append(steps[self.categories], steps.mean())
            if np.abs(steps).max() < _TOL:
                break
        return shifts

    def log_mean(self, residuals: Floats, exposure: Floats) -> Floats:
        """Return for each item the log of its category's mean exp(residual), over the offers."""
        totals = self.summary.category_totals
        means = (totals(exposure * np.exp(residuals)) + 1e-300) / (totals(exposure) + 1e-300)
        return np.asarray(np.log(means)[self.categories])

    def _expected(self, fixed: FixedTerms, weights: Floats, shifts: Floats) -> Floats:
        rows = self.summary.item_rows
        rank = self._estimate.rank
        matrix = self._estimate.matrix.copy()
        matrix[rows, rank] += shifts
        with self._likelihood.holding(fixed._replace(period_weights=weights)):
            excess = self._likelihood.gradient(matrix, pooled=not rank).rows[rows, rank]
        sold = self.sold(weights)
        return np.asarray(np.maximum(sold + excess, 1e-6 * sold))  # which rounding could make negative


def _sales_by_period(shard: Shard, _scores: Sequence[Scores], *, items: int) -> pl.DataFrame:
    choices = {
        "period": shard.row_occasions[shard.choice_rows, 0],
        "item": shard.choice_options,
        "weight": shard.choice_weights[0],
    }
    return pl.DataFrame(choices).filter(pl.col("item") < items).group_by("period", "item").sum()


def _step(residuals: Floats, sold: Floats, exposure: Floats, ridge: float) -> Floats:
    """Return a step towards the posterior mode, which is about the log of sales over expected sales."""
    expected = exposure * np.exp(residuals)
    return (sold - expected - ridge * residuals) / ((sold + expected) / 2 + ridge)


def _shifts(items: _Items, choice: _Choice, weights: Floats, start: Floats) -> Floats:
    """Refit under these weights. Returns the change in each intercept, and last in an unseen item's."""
    sold = items.sold(weights)
    recent = start
    for _ in range(_MOST_STEPS):
        step = _step(recent, sold, items.exposure(weights, recent), items.ridge)
        recent = recent + step
        if np.abs(step) @ sold <= _TOL * items.summary.slack * sold.sum():
            break

    # The offers of the latest periods keep their inclusive value, and with it their purchase rate.
    exposure = items.exposure(weights, items.residuals)
    lasting = 0 if items.summary.has_turnover else items.residuals
    trusted = lasting + choice.trust * (recent - lasting)
    level = items.log_mean(items.residuals, exposure)
    shifts = trusted - items.log_mean(trusted, exposure) + level - items.residuals
    unseen = level + choice.new_level - items.residuals if items.summary.has_turnover else shifts
    return np.append(shifts, unseen.mean())


@dataclass(frozen=True)
class _Spans:
    """The items' sales in the latest spans of periods. In a span, each category counts as one assortment."""

    items: _Items
    length: float  # in the units of the log's times
    sold: Floats  # (spans, items) from the oldest on
    exposure: Floats  # (spans, items)

    @classmethod
    def of(cls, items: _Items) -> Self:
        summary = items.summary
        calendar = summary.calendar
        periods = len(calendar)
        if summary.has_turnover:
            periods = min(periods, max(math.ceil(_AGES * items.median_age() / calendar.length), _MOST_SPANS))
        size = math.ceil(periods / _MOST_SPANS)
        spans_back = np.append(np.arange(len(calendar))[::-1] // size, -1)
        of_spans = [1.0 * (spans_back == back) for back in reversed(range(math.ceil(periods / size)))]
        sold = np.array([items.sold(weights) for weights in of_spans])
        exposure = np.array([items.exposure(weights, items.residuals) for weights in of_spans])
        return cls(items, size * float(np.median(np.diff(calendar.starts))), sold, exposure)

    def filtered(self, half_lives: Floats) -> Iterator[Floats]:
        """Yield after each span the (items, half-lives) residuals that the spans so far give."""
        totals = self.items.summary.category_totals
        decays = 0.5 ** (self.length / half_lives)
        residuals, sold, exposure = np.zeros((3, self.items.count, len(half_lives)))
        for new_sold, new_exposure in zip(self.sold[:, :, None], self.exposure[:, :, None], strict=True):
            sold = decays * sold + new_sold
            earlier = decays * exposure
            for _ in range(_SPAN_STEPS):
                scales = totals(new_sold) / totals(new_exposure * np.exp(residuals)).clip(min=1e-300)
                exposure = earlier + new_exposure * scales[self.items.categories]
                residuals = residuals + _step(residuals, sold, exposure, self.items.ridge)
            yield residuals

    def score(self, forecasts: Floats, origin: int, span: int) -> tuple[Floats, Floats]:
        """Score (items, candidates) residuals, which were made after one span, on a later one.

        Returns the summed loss and the summed rise of the mean offer, each (candidates, new levels). Without
        turnover, new items are left out, and there is one level.
        """
        totals = self.items.summary.category_totals
        is_known = self.exposure[: origin + 1].any(axis=0)
        has_turnover = self.items.summary.has_turnover
        levels = _NEW_LEVELS if has_turnover else np.zeros(1)
        sold, exposure = (table[span] * (is_known | has_turnover) for table in (self.sold, self.exposure))

        of_known = totals((exposure * is_known)[:, None] * np.exp(forecasts))
        of_new = np.outer(totals(exposure * ~is_known), np.exp(levels))
        means = (of_known[:, :, None] + of_new[:, None] + 1e-300) / (totals(exposure) + 1e-300)[:, None, None]
        rises = np.tensordot(totals(sold), np.log(means), 1)
        chosen = ((sold * is_known) @ forecasts)[:, None] + (sold @ ~is_known) * levels
        return rises - chosen, rises


def _choose(items: _Items, given: float | None) -> tuple[_Choice | None, Floats]:
    """Return the way to forget that forecasts best, if one helps, and residuals to start its fit from."""
    spans = _Spans.of(items)
    count = len(spans.sold)
    has_turnover = items.summary.has_turnover
    half_lives = np.array([given] if given else spans.length * _HALF_LIVES)
    # The candidates are each half-life under each trust. After them comes the fit that never forgets.
    losses = np.zeros((count, len(half_lives) * len(_TRUSTS) + 1, len(_NEW_LEVELS) if has_turnover else 1))
    rises = np.zeros(losses.shape[1:])
    scored = np.zeros(count)
    for origin, residuals in enumerate(spans.filtered(np.append(half_lives, np.inf))):
        if origin + 1 < count / 3:
            continue
        lasting = residuals[:, -1:] * (not has_turnover)
        forecasts = np.hstack([lasting + np.kron(residuals[:, :-1] - lasting, _TRUSTS), lasting])
        forecasts -= items.log_mean(forecasts, spans.exposure[origin][:, None])
        for span in range(origin + 1, min(origin + 1 + math.ceil(count * _HORIZON), count)):
            loss, rise = spans.score(forecasts, origin, span)
            losses[span] += loss
            rises += rise
            scored[span] += spans.sold[span].sum()

    totals = losses.sum(axis=0)[:-1]
    candidate, level = np.unravel_index(totals.argmin(), totals.shape)
    half_life, trust = divmod(int(candidate), len(_TRUSTS))
    choice = _Choice(float(half_lives[half_life]), float(_TRUSTS[trust]))
    gains = (losses[:, -1, level] - losses[:, candidate, level])[scored > 0]
    logger.debug("%s gains %s", choice, (gains / scored[scored > 0]).round(4))
    if has_turnover:
        rise = rises[candidate, level] / max(scored.sum(), 1e-300)
        return choice._replace(new_level=float(_NEW_LEVELS[level]), rise=float(rise)), residuals[:, half_life]
    return choice if _is_clear(gains) else None, items.residuals


def _is_clear(gains: Floats) -> bool:
    """Test the spans' gains by Student's t. Rows share good and bad weeks, and so are not independent."""
    from scipy.special import stdtrit

    if len(gains) < 2:
        return False
    return bool(gains.mean() > stdtrit(len(gains) - 1, _CONFIDENCE) * gains.std(ddof=1) / np.sqrt(len(gains)))
