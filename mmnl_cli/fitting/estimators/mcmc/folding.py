"""From the chain's draws to factors for the plain formula.

The right probability is the mean over the draws. The formula at the mean part-worths is surer than that,
since it forgets how little is known of each type. So all utilities are multiplied by one *temperature* below
1: that at which the formula comes closest to the mean over the draws.
"""

from collections.abc import Sequence

import numpy as np

from mmnl_cli.arrays import Floats, Reals
from mmnl_cli.fitting.estimators.auto.posterior import Posterior
from mmnl_cli.fitting.estimators.auto.rounds import with_new_variances
from mmnl_cli.fitting.estimators.factors import assemble, gram
from mmnl_cli.fitting.estimators.mcmc.chain import Chain, Epoch

_NEGLIGIBLE = 0.02  # a factor is dropped if it moves the log's utilities by less
_NO_OWN_SHARE = 1e-3
_HALVINGS = 9  # of the temperature's range


def folded(chain: Chain, epochs: Sequence[Epoch], fold: int) -> Posterior:
    """The posterior of these epochs in `auto`'s own form, with the temperature as its shrinkage."""
    summary = chain.likelihood.summary
    part_worths = np.mean([epoch.part_worths for epoch in epochs], axis=0)
    own_intercepts = np.mean([epoch.own_intercepts for epoch in epochs], axis=0)
    draws = [epoch.last_part_worths for epoch in epochs]
    temperature = _temperature(chain, part_worths, own_intercepts, draws)

    populations = [epoch.population for epoch in epochs]
    covariance = np.mean([np.linalg.inv(population.precision) for population in populations], axis=0)
    regression = populations[-1].regression
    if regression:
        shares = [population.regression.shares for population in populations if population.regression]
        regression = regression.with_shares(1, np.mean(shares, axis=0))
        covariance /= regression.own_share
    mean = np.average(part_worths, axis=0, weights=summary.type_weights)
    to_factors, loadings = _principal_axes(chain, part_worths - mean, covariance)

    # U and V take equal parts of the temperature. A new type is then fitted well under U's usual prior.
    to_factors *= np.sqrt(temperature)
    loadings *= np.sqrt(temperature)
    factors = chain.basis @ loadings
    factors[summary.type_rows] = (part_worths - mean) @ to_factors
    intercepts = chain.basis @ mean
    intercepts[summary.item_rows] += own_intercepts
    means = assemble(summary, factors, temperature * intercepts)

    terms = slice(len(chain.items.encoding))
    of_items = chain.items.with_columns(loadings[terms], 0 * loadings[terms], temperature * mean[terms])
    regressions = [of_items.with_shares(_NO_OWN_SHARE, of_items.shares / (1 - of_items.own_share))]
    if regression:
        effects = np.mean([population.effects for population in populations], axis=0) @ to_factors
        regressions.append(regression.with_columns(effects, 0 * effects, np.zeros(len(effects))))
    tau = np.square(factors[summary.v_rows]).mean(axis=0)
    intercept_tau = 1 / chain.own_precision
    posterior = Posterior(
        summary, temperature, means, 0 * means, tau, intercept_tau, chain.trend, tuple(regressions)
    )
    return with_new_variances(chain.likelihood, posterior, fold)


def _principal_axes(chain: Chain, deviations: Reals, covariance: Floats) -> tuple[Floats, Floats]:
    """Two (part-worths, rank) maps: from `deviations` to U, and from the basis to V.

    U's prior is the standard normal, and V's columns are orthogonal over the logged offers.
    """
    summary = chain.likelihood.summary
    information = summary.information / summary.information[summary.type_rows].sum()
    root = np.linalg.cholesky(covariance)
    moments, rotation = np.linalg.eigh(gram(chain.basis @ root, information))
    to_factors = np.linalg.solve(root.T, rotation)
    squared_moves = moments * (information[summary.type_rows] @ np.square(deviations @ to_factors))
    kept = np.flatnonzero(squared_moves > _NEGLIGIBLE**2)[::-1]
    return to_factors[:, kept], (root @ rotation)[:, kept]


def _temperature(chain: Chain, part_worths: Reals, own_intercepts: Reals, draws: Sequence[Reals]) -> float:
    """The temperature with the least cross-entropy between the mean over the draws and the plain formula.

    There, both expect the same utility of a choice. Each type is shown its neighbour's assortments, because
    its own are the very ones about which most is known.
    """
    likelihood = chain.likelihood
    types = likelihood.summary.type_rows
    by_id = likelihood.summary.type_ids.arg_sort().to_numpy()
    neighbours = np.empty_like(by_id)
    neighbours[by_id] = np.roll(by_id, 1)
    at_means = chain.matrix(part_worths[neighbours], own_intercepts)

    def expected_utility(part_worths: Reals, own_intercepts: Reals) -> float:
        """Summed over the log, as the means judge it, less a constant."""
        sums = likelihood.multiply(chain.matrix(part_worths[neighbours], own_intercepts), at_means)
        return float((sums.rows[types] * at_means[types]).sum(dtype=float))

    target = np.mean([expected_utility(draw, own_intercepts) for draw in draws])
    low = 0.0
    high = 1.0
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        if expected_utility(middle * part_worths, middle * own_intercepts) > target:
            high = middle
        else:
            low = middle
    return (low + high) / 2
