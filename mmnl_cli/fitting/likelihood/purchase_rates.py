"""The upper step of the nested rule: a regression of each category's purchases on its inclusive value.

    log odds of a purchase = what the factors say + λ × inclusive value + constant + store + season

Stores and seasons are random effects, so that a dearer store or a busy month is not taken for an effect of
price. The season is a Gaussian process. Beside it each period has noise of its own, which is not kept but
widens λ's error, as does overdispersion. So a forecast is for a typical period, without rare spikes.
The fit is by penalised quasi-likelihood (Breslow and Clayton 1993),
with MacKay's update of the variances, for all categories at once.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.fitting.likelihood.occasions import DAY, Calendar
from mmnl_cli.fitting.tuning import TUNING
from mmnl_cli.model.incidence import LEAST_DISSIMILARITY

_YEAR = 365.25 * DAY
_ITERATIONS = 40
_TOL = 5e-4  # of a step, in log odds
_LONGEST_STEP = 1.5
_CONSTANT_VARIANCE = 100.0
_PERIODS_AHEAD = 53
_PRESENT_PERIODS = 4  # the latest, whose mean level is the present one


@dataclass(frozen=True)
class PurchaseRates:
    """Each category's λ and levels, in the kernel's terms."""

    dissimilarities: Floats  # (categories,)
    errors: Floats  # (categories,) as in `Incidence`
    own_errors: Floats  # (categories,)
    usual_values: Floats  # (categories,) the mean inclusive value of the logged rows
    constants: Floats  # (categories,) for an average store, now
    store_levels: Floats  # (categories, stores)
    times: Floats  # (periods,) the log's periods, and then some to come
    season_levels: Floats  # (categories, periods)

    @classmethod
    def level(cls, dissimilarities: Floats, constants: Floats, stores: int) -> Self:
        """Make the rates of a log in which stores and seasons are all alike."""
        count = len(constants)
        unknown = np.full(count, np.inf)
        stores_alike = np.zeros((count, stores))
        no_seasons = np.zeros(0), np.zeros((count, 0))
        return cls(dissimilarities, unknown, unknown, np.zeros(count), constants, stores_alike, *no_seasons)

    @property
    def is_plain(self) -> bool:
        """Whether a plain logit gives the same probabilities."""
        return bool(
            (self.dissimilarities == 1).all() and not (self.store_levels.any() or self.season_levels.any())
        )

    def tables(self, periods: int) -> tuple[Floats, Floats]:
        """Return the stores' levels, and those of the log's periods with the constants, for a pass."""
        seasons = np.zeros((len(self.constants), periods + 1))
        seasons[:, : min(periods, len(self.times))] = self.season_levels[:, :periods]
        return np.pad(self.store_levels, ((0, 0), (0, 1))), seasons + self.constants[:, None]


class Cells(NamedTuple):
    """Totals of the rows that agree in category and occasion, and nearly in their offers: (cells,) each."""

    categories: Integers
    periods: Integers
    stores: Integers
    visits: Floats
    purchases: Floats
    expected: Floats  # purchases, under the fit so far
    information: Floats  # Σ weight × p (1 − p)
    inclusive_values: Floats  # the mean of the visitors' own
    shelf_values: Floats  # the mean of those which the offers alone decide

    def after(self, shifts: Floats) -> tuple[Floats, Floats]:
        """Return the residuals and the information, were each cell's log odds to shift by so much."""
        shares = (self.expected / self.visits).clip(1e-12, 1 - 1e-12)
        damping = self.information / (self.visits * shares * (1 - shares))  # since the rows' chances differ
        shares = 1 / (1 + np.exp(-damping * shifts) * (1 - shares) / shares)
        return self.purchases - self.visits * shares, damping * self.visits * shares * (1 - shares) + 1e-12

    def means(self, values: Floats, groups: Integers, count: int = 0) -> Floats:
        """Average values within groups of cells, by their information."""
        totals = np.bincount(groups, self.information, count).clip(min=1e-300)
        return np.bincount(groups, self.information * values, count) / totals


class Regression(NamedTuple):
    """What `regress` finds, for each category."""

    constants: Floats  # (categories,)
    slopes: Floats  # (categories,)
    slope_variances: Floats  # (categories,) of their posterior
    store_levels: Floats  # (categories, stores)
    season_levels: Floats  # (categories, `Seasons.times`) 0 at present


@dataclass(frozen=True)
class Seasons:
    """The correlations over time of what makes a period's level."""

    times: Floats  # the log's periods, and then some to come
    correlations: Floats  # (components, times, periods); the first is each period's own noise

    @classmethod
    def of(cls, calendar: Calendar, *, dated: bool) -> Self:
        """Take a swell of some periods, a drift over the whole log and, in a long one, the time of year."""
        starts = calendar.starts
        if len(starts) < 2:
            return cls(starts, np.zeros((1, len(starts), len(starts))))
        times = np.append(starts, starts[-1] + calendar.length * np.arange(1, _PERIODS_AHEAD + 1))
        lags = np.abs(times[:, None] - starts)
        span = starts[-1] - starts[0]
        swell = np.sqrt(3) * lags / (TUNING.season_periods * calendar.length)
        components = [lags == 0, (1 + swell) * np.exp(-swell), np.exp(-lags / span)]  # Matérn 3/2 and 1/2
        if dated and span > TUNING.years_for_cycle * _YEAR:
            phases = np.sin(np.pi * lags / _YEAR) / np.sin(np.pi * TUNING.cycle_width / _YEAR)
            components.append(np.exp(-np.square(phases) / 2))
        return cls(times, np.array(components, float))


def regress(
    cells: Cells,
    offsets: Floats,
    values: Floats,
    slope_variances: Floats,
    stores: int,
    seasons: Seasons,
    slack: float = 1,
) -> Regression:
    """Fit the shift in each cell's log odds as offset + constant + slope × value + store + season.

    `slope_variances` are the (categories,) variances of the slopes' priors about 0. They may be 0.
    """
    count = len(slope_variances)
    components, _, periods = seasons.correlations.shape
    # A category's vector of effects is its constant, its slope, and the periods' with an unknown one.
    shapes = np.pad(seasons.correlations[:, :periods], ((0, 0), (2, 1), (2, 1)))
    variances = np.full((count, components + 1), TUNING.first_level_variance)  # the stores' come last
    dispersions = np.ones(count)
    constants = -cells.means(offsets, cells.categories, count)
    shifts = offsets + constants[cells.categories]

    tol = _TOL * slack
    for iteration in range(_ITERATIONS):
        residuals, information = cells.after(shifts)
        targets = (
            shifts
            - offsets
            + (residuals / information).clip(
                -_LONGEST_STEP / information.clip(max=1), _LONGEST_STEP / information.clip(max=1)
            )
        )
        weights = information / dispersions[cells.categories]
        prior = np.tensordot(variances[:, :-1], shapes, 1)
        prior[:, 0, 0] = _CONSTANT_VARIANCE
        prior[:, 1, 1] = slope_variances
        store_variances = variances[:, -1:] * (np.arange(stores + 1) < stores)
        solution = _Solution.of(cells, weights, values, targets, prior, store_variances)

        effects = solution.effects[cells.categories, :2]
        fitted = (
            effects[:, 0] + effects[:, 1] * values + solution.effects[cells.categories, 2 + cells.periods]
        )
        fitted += solution.store_levels[cells.categories, cells.stores]
        step = (offsets + fitted - shifts).clip(-_LONGEST_STEP, _LONGEST_STEP)
        shifts += step
        used = variances
        variances, degrees = solution.revised_variances(variances, shapes)
        dispersions = _dispersions(cells, shifts, degrees)
        is_steady = np.abs(np.sqrt(variances) - np.sqrt(used)).mean(axis=0).max() < tol or not periods
        if iteration and is_steady and np.average(step**2, weights=information) < tol**2:
            break

    of_periods = solution.duals[:, 2 : 2 + periods]
    levels = np.einsum("cg,gtp,cp->ct", used[:, 1:-1], seasons.correlations[1:], of_periods, optimize=True)
    present = levels[:, :periods][:, -_PRESENT_PERIODS:].sum(axis=1) / np.clip(periods, 1, _PRESENT_PERIODS)
    return Regression(
        constants=solution.effects[:, 0] + present,
        slopes=solution.effects[:, 1],
        slope_variances=solution.covariances[:, 1, 1],
        store_levels=solution.store_levels[:, :stores],
        season_levels=levels - present[:, None],
    )


class _Solution(NamedTuple):
    """The posterior of a weighted linear regression, for each category."""

    duals: Floats  # (categories, effects) which times the prior covariance are the effects
    effects: Floats  # (categories, effects)
    covariances: Floats  # (categories, effects, effects)
    precisions: Floats  # (categories, effects, effects) of the data about the prior's mean
    store_levels: Floats  # (categories, stores + 1)
    store_reliabilities: Floats  # (categories,) summed

    @classmethod
    def of(
        cls,
        cells: Cells,
        weights: Floats,
        values: Floats,
        targets: Floats,
        prior: Floats,
        store_variances: Floats,
    ) -> Self:
        """Solve with the stores eliminated first, since they may be many and share no cells."""
        count, size, _ = prior.shape
        stores = store_variances.shape[1]
        shape = count, stores, size - 2
        places = np.ravel_multi_index((cells.categories, cells.stores, cells.periods), shape)

        def by_effect(terms: Floats) -> Floats:
            """Return (categories, stores, effects): the sums of the terms times each effect's regressor."""
            sums = np.bincount(places, terms, np.prod(shape)).reshape(shape)
            sloped = np.bincount(places // shape[2], terms * values, count * stores).reshape(count, stores, 1)
            return np.concatenate([sums.sum(axis=2, keepdims=True), sloped, sums], axis=2)

        crossed = by_effect(weights)
        gram = crossed.sum(axis=1)[:, :, None] * np.eye(size)
        gram[:, 0] = gram[:, :, 0] = crossed.sum(axis=1)
        gram[:, 1] = gram[:, :, 1] = by_effect(weights * values).sum(axis=1)
        moments = by_effect(weights * targets)

        steps = store_variances / (1 + store_variances * crossed[:, :, 0])
        passed = crossed * steps[:, :, None]  # what an effect of 1 takes from each store's level
        gram -= passed.swapaxes(1, 2) @ crossed
        totals = moments.sum(axis=1) - np.einsum("cse,cs->ce", passed, moments[:, :, 0])
        inverse = np.linalg.inv(np.eye(size) + gram @ prior)
        duals = np.einsum("cij,cj->ci", inverse, totals)
        effects = np.einsum("cij,cj->ci", prior, duals)
        covariances = prior @ inverse

        store_levels = steps * moments[:, :, 0] - np.einsum("cse,ce->cs", passed, effects)
        inherited = ((passed @ covariances) * passed).sum(axis=2) / store_variances.clip(min=1e-300)
        reliabilities = (steps * crossed[:, :, 0] - inherited).sum(axis=1)
        return cls(duals, effects, covariances, inverse @ gram, store_levels, reliabilities)

    def revised_variances(self, variances: Floats, shapes: Floats) -> tuple[Floats, Floats]:
        """Return MacKay's update of the (categories, components) variances, and the degrees of freedom.

        Each category has a pseudo-observation that is like the average one. As far as there are no others, a
        season has one of 0 instead, so that a few good periods in a row do not pass for a lasting change.
        """
        of_seasons = variances[:, :-1]
        squares = of_seasons**2 * np.einsum("ci,gij,cj->cg", self.duals, shapes, self.duals, optimize=True)
        squares = np.column_stack([squares, np.square(self.store_levels).sum(axis=1)])
        reliabilities = of_seasons * np.tensordot(self.precisions, shapes, ((1, 2), (1, 2)))
        reliabilities = np.column_stack([reliabilities, self.store_reliabilities]).clip(min=0)
        average = (squares.sum(axis=0) + TUNING.pseudo_level_square) / (reliabilities.sum(axis=0) + 0.1)
        others = 1 - 1 / len(variances)
        counts = np.ones(variances.shape[1])
        counts[[0, -1]] = others + 0.01
        revised = (squares + (others + 0.01) * average) / (reliabilities + counts)
        return revised, reliabilities.sum(axis=1) + 2


def _dispersions(cells: Cells, shifts: Floats, degrees: Floats) -> Floats:
    """Return how many times as much as independent visits each category's cells vary; at least 1."""
    residuals, information = cells.after(shifts)
    count = len(degrees)
    sizes = np.bincount(cells.categories, minlength=count)
    squares = np.bincount(cells.categories, residuals**2, count)
    ratios = squares / np.bincount(cells.categories, information, count).clip(min=1e-300)
    return np.asarray(((ratios * sizes + 2) / ((sizes - degrees).clip(min=0) + 2)).clip(min=1))


class Dissimilarities(NamedTuple):
    """What all the categories together say of each one's λ."""

    means: Floats  # (categories,) of the posterior
    errors: Floats  # (categories,)
    evidence_for_plain: float  # the log Bayes factor of λ = 1 in all of them

    @classmethod
    def of(cls, estimates: Floats, errors: Floats) -> Self:
        """Pool the categories' own estimates, of which some may have infinite errors.

        Each λ is normal about a common one, within its bounds. All three are integrated over on a grid.
        """
        grid = np.linspace(LEAST_DISSIMILARITY, 1, 96)
        # An estimate far beyond a bound has another cause, such as displays, and says little against any λ.
        beyond = np.abs(estimates - estimates.clip(LEAST_DISSIMILARITY, 1))
        errors = np.maximum(np.maximum(errors, beyond / TUNING.plausible_errors), grid[1] - grid[0])
        likelihoods = np.exp(-np.square((grid - estimates[:, None]) / errors[:, None]) / 2) + 1e-300

        centres, spreads = (
            axis.reshape(-1, 1) for axis in np.meshgrid(grid[::5], TUNING.dissimilarity_spreads)
        )
        priors = np.exp(-np.square((grid - centres) / spreads) / 2)
        priors /= priors.sum(axis=1, keepdims=True)
        marginals = likelihoods @ priors.T  # (categories, priors)
        log_marginals = np.log(marginals).sum(axis=0)
        chances = np.exp(log_marginals - log_marginals.max())
        posteriors = likelihoods * ((chances / chances.sum() / marginals) @ priors)

        means = posteriors @ grid
        deviations = np.sqrt((posteriors @ grid**2 - means**2).clip(min=0))
        evidence = np.log(likelihoods[:, -1]).sum() - log_marginals.max() - np.log(chances.mean())
        return cls(means.clip(LEAST_DISSIMILARITY, 1), deviations, float(evidence))

    def held_at_one(self) -> Self:
        """Put 1 in place of the means, and widen the errors by as much."""
        return self._replace(means=np.ones_like(self.means), errors=np.hypot(self.errors, 1 - self.means))
