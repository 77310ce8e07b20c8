"""Whether, then which: how `auto` fits the nested rule of `model/incidence.py`.

1. Which item a buyer takes does not depend on the store's or the season's level. So the utilities are first
   fitted at λ = 0, where only that choice bears on them.
2. λ and the levels come from the regression in `purchase_rates`, on those utilities' inclusive values.
3. With these held fixed, the estimator fits both choices together, which also learns who buys how often.

A log with times or stores takes the first two steps with the pooled baseline, and the second again once
tastes are known. Any other is fitted as a plain logit, and takes them only if it clearly contradicts that.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats, Reals
from mmnl_cli.fitting.estimate import Estimate
from mmnl_cli.fitting.likelihood.category_passes import without_own_history
from mmnl_cli.fitting.likelihood.log_summary import LogSummary
from mmnl_cli.fitting.likelihood.passes import Likelihood, Scores, Shard
from mmnl_cli.fitting.likelihood.purchase_rates import (
    Cells,
    Dissimilarities,
    PurchaseRates,
    Regression,
    Seasons,
    regress,
)
from mmnl_cli.fitting.tuning import TUNING

logger = logging.getLogger(__name__)

_BIN = 0.04  # of inclusive values that share a cell
_WIDE_VARIANCE = 25.0  # of a slope that is all but free

Refit = Callable[[Estimate], Estimate]  # goes on from an estimate, under the likelihood's present terms


def has_occasions(summary: LogSummary) -> bool:
    """Return whether the log has several stores or periods, whose levels could pass for effects of price."""
    return len(summary.calendar) > 1 or len(summary.store_ids) > 1


def among_buyers(summary: LogSummary) -> PurchaseRates:
    """Return the rates for step 1, with each category's share of the visits as its constant."""
    items = summary.counts.items
    purchases = summary.category_totals(items.chosen)
    no_purchases = (summary.category_totals(items.expected + items.unlogged) - purchases).clip(min=0)
    log_odds = np.log((purchases + 0.5) / (no_purchases + 0.5))
    return PurchaseRates.level(_has_no_choice(summary).astype(float), log_odds, len(summary.store_ids))


def fit_rates(likelihood: Likelihood, estimate: Estimate) -> None:
    """Take step 2, and hold its result fixed in the likelihood.

    Without evidence against it, λ stays at 1. That is the cautious value: it keeps fewest of a dropped item's
    buyers. Its error is then how far the posterior lies from it.
    """
    cells = _cells(likelihood, estimate.matrix, _of_average_type(likelihood.summary, estimate))
    estimates, own_errors = _own_estimates(likelihood, cells)
    pooled = Dissimilarities.of(estimates, own_errors)
    logger.debug(
        "λ of the first categories: %s ± %s, pooled to %s", estimates[:5], own_errors[:5], pooled.means[:5]
    )
    if pooled.evidence_for_plain > TUNING.evidence_for_plain:
        pooled = pooled.held_at_one()
    has_choice = ~_has_no_choice(likelihood.summary)
    rates = _with_levels(likelihood, cells, np.where(has_choice, pooled.means, 1))
    likelihood.nest(replace(rates, errors=pooled.errors * has_choice, own_errors=own_errors))


def fit_levels(likelihood: Likelihood, estimate: Estimate) -> None:
    """Fit the levels anew under the same λ, so that the estimate's totals are right."""
    rates = likelihood.rates
    if rates and not rates.is_plain:
        _refit_levels(likelihood, rates, _cells_in_full(likelihood, estimate, _cells))


def level_out_history(likelihood: Likelihood, estimate: Estimate) -> None:
    """Fit the levels for forecasts, in which every type has the history that it had at the log's end.

    The features of history count up as the log goes on, and a forecast would carry the whole of that drift.
    So the drift is taken off, and the season is left to show whether purchases really rose.
    """
    summary = likelihood.summary
    if not (summary.derived and summary.no_purchase and len(summary.calendar) > 1):
        return
    stays_plain = likelihood.rates is None
    plain = PurchaseRates.level(
        np.ones(summary.category_count), np.zeros(summary.category_count), len(summary.store_ids)
    )
    rates = likelihood.rates or plain
    likelihood.nest(rates)
    cells = _cells_in_full(likelihood, estimate, _cells)
    without = _cells_in_full(likelihood, estimate, lambda *fit: _cells(*without_own_history(*fit)))
    shape = likelihood.fixed.season_levels.shape

    def by_period(cells: Cells, values: Floats) -> Floats:
        totals = np.zeros(shape)
        np.add.at(totals, (cells.categories, cells.periods), values)
        return totals[:, :-1] + 1e-9

    def log_odds(cells: Cells) -> Floats:
        return np.log(by_period(cells, cells.expected) / by_period(cells, cells.visits - cells.expected))

    drift = log_odds(cells) - log_odds(without)
    # Only its trend counts, and not who happened to come. The last of these ages is the log's end.
    periods = len(summary.calendar)
    ages = np.append(np.arange(periods) + 0.5, periods) / periods
    basis = ages[:, None] ** [0, 0.5, 1]
    weighted = by_period(cells, cells.information)[:, None] * basis[:-1].T
    trend = (basis @ np.linalg.pinv(weighted @ basis[:-1]) @ (weighted @ drift[:, :, None]))[:, :, 0]
    still_to_come = (trend[:, -1:] - trend)[cells.categories, cells.periods]
    _refit_levels(likelihood, rates, cells, still_to_come)
    if stays_plain and likelihood.rates:  # which keeps only the present level
        likelihood.nest(replace(plain, constants=likelihood.rates.constants))


def _cells_in_full(
    likelihood: Likelihood, estimate: Estimate, cells_of: Callable[[Likelihood, Reals], Cells]
) -> Cells:
    """Add up the log under a fit, with the factors of their own that some categories have."""
    shared = cells_of(likelihood, estimate.matrix)
    if not (specific := estimate.specific):
        return shared
    with specific.likelihood.holding(likelihood.fixed):
        own = cells_of(specific.likelihood, specific.estimate.matrix)
    keeps_shared = ~specific.categories[shared.categories]
    keeps_own = specific.categories[own.categories]
    return Cells._make(np.append(a[keeps_shared], b[keeps_own]) for a, b in zip(shared, own, strict=True))


def _refit_levels(
    likelihood: Likelihood, rates: PurchaseRates, cells: Cells, offsets: Floats | float = 0
) -> None:
    revised = _with_levels(likelihood, cells, rates.dissimilarities, offsets, before_refit=False)
    likelihood.nest(replace(revised, errors=rates.errors, own_errors=rates.own_errors))


def revised(likelihood: Likelihood, estimate: Estimate, refit: Refit) -> Estimate:
    """Take the steps that are left once the estimator has found its factors, and return the estimate then."""
    if likelihood.rates is None:
        if not _contradicts_plain(likelihood, estimate):
            return estimate
        cells = _cells(likelihood, estimate.matrix)
        likelihood.nest(_with_levels(likelihood, cells, among_buyers(likelihood.summary).dissimilarities))
        estimate = refit(estimate)
    fit_rates(likelihood, estimate)
    return refit(estimate)


def _contradicts_plain(likelihood: Likelihood, estimate: Estimate) -> bool:
    """Return whether a plain fit's residuals call for a λ well below 1. If not, record how well it is known.

    The visitors' own inclusive values vary most. But overfitted factors have seen their choices, which
    favours λ = 1, and then the average type's are tried too.
    """
    summary = likelihood.summary
    count = summary.category_count
    plain = PurchaseRates.level(np.ones(count), np.zeros(count), 0)
    unnested = likelihood.fixed
    likelihood.nest(plain)
    errors = own_errors = plain.errors
    for shelf in [None, _of_average_type(summary, estimate)][: 1 + estimate.is_overfitted(summary)]:
        estimates, of_shelf = _own_estimates(likelihood, _cells(likelihood, estimate.matrix, shelf))
        pooled = Dissimilarities.of(estimates, of_shelf)
        logger.debug("Under a plain logit, λ: %s ± %s", estimates[:5], of_shelf[:5])
        typical = np.average(pooled.means, weights=summary.category_totals(summary.counts.items.chosen))
        if pooled.evidence_for_plain < TUNING.evidence_against_plain and typical < TUNING.nearly_plain:
            return True
        errors = np.minimum(errors, np.minimum(pooled.held_at_one().errors, of_shelf))
        own_errors = np.minimum(own_errors, of_shelf)
    likelihood.rates = replace(plain, errors=errors, own_errors=own_errors)
    likelihood.fixed = unnested
    return False


def _has_no_choice(summary: LogSummary) -> Flags:
    """Mark the categories that never offer two items. Their λ cannot be told from a coefficient, and is 1."""
    items = summary.counts.items
    return np.isclose(summary.category_totals(items.offered), summary.category_totals(items.expected))


def _of_average_type(summary: LogSummary, estimate: Estimate) -> Reals:
    """Return the matrix of a type with no tastes and no history, whose utilities only the offers move.

    Keen customers find more that they like and also buy more often, which says nothing of what a change of
    the offers would do. So this type's inclusive value is the instrument for the visitors' own.
    """
    matrix = estimate.matrix.copy()
    matrix[summary.type_rows, : estimate.rank] = 0
    matrix[summary.derived_rows] = 0
    return matrix


def _own_estimates(likelihood: Likelihood, cells: Cells) -> tuple[Floats, Floats]:
    """Return each category's λ as its own rows have it, and the standard error, which may be infinite."""
    summary = likelihood.summary
    before = likelihood.fixed.dissimilarities
    # Only changes within a store count. Its usual range may follow from its sales.
    in_store = cells.categories * (len(summary.store_ids) + 1) + cells.stores
    values = cells.shelf_values - cells.means(cells.shelf_values, in_store)[in_store]
    found = _regress(likelihood, cells, 0 * values, values, np.full(len(before), _WIDE_VARIANCE))

    precisions = 1 / found.slope_variances - 1 / _WIDE_VARIANCE
    is_known = (precisions > 1 / _WIDE_VARIANCE) & ~_has_no_choice(summary)
    variances = np.divide(1, precisions, out=np.full(len(before), np.inf), where=is_known)
    changes = np.where(is_known, variances, 0) * found.slopes / found.slope_variances
    return before + changes, np.sqrt(variances)


def _with_levels(
    likelihood: Likelihood,
    cells: Cells,
    dissimilarities: Floats,
    offsets: Floats | float = 0,
    *,
    before_refit: bool = True,
) -> PurchaseRates:
    """Return rates with these λ, and the levels that go with them. Levels that hardly vary are left out.

    `offsets` are further shifts in the cells' log odds, which the levels are to make up for.
    """
    summary = likelihood.summary
    count = len(dissimilarities)
    usual = cells.means(cells.inclusive_values, cells.categories, count)
    changes = dissimilarities - likelihood.fixed.dissimilarities
    offsets = offsets + changes[cells.categories] * cells.inclusive_values
    # A lone item's coefficients are learned from the totals, so the levels must leave them their share.
    slope_variances = np.where(_has_no_choice(summary) & before_refit, _WIDE_VARIANCE, 0)
    values = cells.shelf_values - cells.means(cells.shelf_values, cells.categories)[cells.categories]
    found = _regress(likelihood, cells, offsets, values, slope_variances)

    rates = PurchaseRates.level(dissimilarities, found.constants, len(summary.store_ids))
    rates = replace(
        rates, usual_values=usual, store_levels=found.store_levels, season_levels=found.season_levels
    )
    rates = replace(rates, times=Seasons.of(summary.calendar, dated=summary.dated).times)
    stores, seasons = rates.tables(len(summary.calendar))
    levels = stores[cells.categories, cells.stores] + seasons[cells.categories, cells.periods]
    means = cells.means(levels, cells.categories, count)
    spread = np.sqrt(np.average(np.square(levels - means[cells.categories]), weights=cells.information))
    if spread < TUNING.negligible_levels:
        return replace(
            PurchaseRates.level(dissimilarities, means, len(summary.store_ids)), usual_values=usual
        )
    return rates


def _regress(
    likelihood: Likelihood, cells: Cells, offsets: Floats, values: Floats, slope_variances: Floats
) -> Regression:
    """Regress with levels that replace the likelihood's present ones."""
    summary = likelihood.summary
    fixed = likelihood.fixed
    offsets = offsets - fixed.store_levels[cells.categories, cells.stores]
    offsets -= fixed.season_levels[cells.categories, cells.periods]
    seasons = Seasons.of(summary.calendar, dated=summary.dated)
    return regress(cells, offsets, values, slope_variances, len(summary.store_ids), seasons, summary.slack)


def _cells(likelihood: Likelihood, matrix: Reals, shelf: Reals | None = None) -> Cells:
    """Add up the log under a fit. The `shelf` matrix, by default the same, gives the shelf values."""
    if shelf is None:  # only the levels are wanted, for which wide bins will do
        table = likelihood.tabulate([matrix], partial(_cell_totals, width=_BIN * likelihood.summary.slack))
    else:
        table = likelihood.tabulate([matrix, shelf], _cell_totals)
    keys = ["categories", "periods", "stores", "bin"]
    table = table.group_by(keys).sum().sort(keys)
    table = table.with_columns(pl.col("inclusive_values", "shelf_values") / pl.col("information"))
    return Cells(*(table[name].to_numpy() for name in Cells._fields))


def _cell_totals(shard: Shard, scores: Sequence[Scores], width: float = _BIN) -> pl.DataFrame:
    weights = shard.row_weights[0]
    chances = 1 / (1 + np.exp(-scores[0].log_odds.clip(-30, 30)))
    information = weights * chances * (1 - chances)
    periods, stores = shard.row_occasions.T
    keys = {
        "categories": shard.row_categories,
        "periods": periods,
        "stores": stores,
        "bin": np.floor(scores[-1].inclusive_values / width),
    }
    totals = {
        "visits": weights,
        "purchases": np.bincount(
            shard.choice_rows, shard.choice_weights[0] * shard.is_purchase, len(weights)
        ),
        "expected": weights * chances,
        "information": information,
        "inclusive_values": information * scores[0].inclusive_values,
        "shelf_values": information * scores[-1].inclusive_values,
    }
    return pl.DataFrame(keys | totals).cast(dict.fromkeys(keys, pl.Int64)).group_by(list(keys)).sum()
