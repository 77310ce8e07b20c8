"""A Markov chain over every type's part-worths, which needs only the kernel's gradient.

The kernel's V is held at a *basis*: the items' design, and a column of its own for no purchase and for each
feature. Its U is then the table of part-worths. These and the items' own intercepts move by `langevin`
dynamics, and every few steps the `Population` is drawn anew.
"""

from dataclasses import dataclass

import numpy as np

from mmnl_cli.arrays import Reals
from mmnl_cli.fitting.estimators.attributes.regression import of_items, of_types
from mmnl_cli.fitting.estimators.factors import Estimate, assemble
from mmnl_cli.fitting.estimators.mcmc.langevin import Momentum, Motion
from mmnl_cli.fitting.estimators.mcmc.population import Population
from mmnl_cli.fitting.likelihood.passes import Likelihood
from mmnl_cli.fitting.likelihood.summary import LogSummary

_STEP = 0.9  # in posterior standard deviations along the stiffest direction; the dynamics are stable up to 2
_STEPS = 4  # between draws of the population
_DRAWS = 6  # of the population in an epoch, for which the loss's curvature is measured once
_CONTENDERS = 4  # options of an assortment that a type takes seriously, at most


@dataclass(frozen=True)
class Epoch:
    """What the chain did in some steps."""

    part_worths: Reals  # (types, part-worths) their mean over the epoch
    own_intercepts: Reals  # (items,) likewise
    last_part_worths: Reals  # one draw
    population: Population  # one draw
    loss: float  # at the last draw


class Chain:
    """The state of the chain. It can go on from a part of the log to the whole."""

    def __init__(self, likelihood: Likelihood, start: Estimate, seed: int) -> None:
        """Start from an estimate with item attributes, which also gives the prior of the own intercepts."""
        summary = likelihood.summary
        items = of_items(start.regressions)
        assert items and start.intercept_ridge and start.trend
        terms = len(items.encoding)
        others = summary.v_rows.stop - summary.item_rows.stop
        self.likelihood = likelihood
        self.items = items
        self.trend = start.trend
        self.own_precision = start.intercept_ridge
        self.basis = np.zeros((summary.row_count, terms + others), np.float32)
        self.basis[summary.item_rows, :terms] = items.design.times(np.eye(terms, dtype=np.float32))
        self.basis[summary.item_rows.stop :, terms:] = np.eye(others)

        columns = start.rank + 1
        loadings = np.vstack([items.effects, start.matrix[summary.item_rows.stop :]])[:, :columns]
        part_worths = start.matrix[summary.type_rows, :columns] @ loadings.T
        explained = items.design.times(items.effects[:, start.rank])
        self._matrix = self.matrix(part_worths, start.intercepts[summary.item_rows] - explained)
        self._recent_part_worths = part_worths
        groups = np.append(items.encoding.groups, items.encoding.groups.max() + 1 + np.arange(others))
        self._population = Population.around(
            part_worths, summary.type_weights, groups, of_types(start.regressions)
        )
        self._random = np.random.default_rng(seed)
        self._type_momentum = Momentum(summary.type_ids, part_worths.shape[1], self._random)
        self._item_momentum = Momentum(summary.item_ids, 1, self._random)

    def matrix(self, part_worths: Reals, own_intercepts: Reals) -> Reals:
        """The kernel's matrix for these (types, part-worths) values and (items,) intercepts."""
        summary = self.likelihood.summary
        matrix = assemble(summary, self.basis, np.zeros(summary.row_count))
        matrix[summary.type_rows, : part_worths.shape[1]] = part_worths
        matrix[summary.item_rows, part_worths.shape[1]] = own_intercepts
        return matrix

    def epoch(self, fold: int) -> Epoch:
        """Go on for an epoch, on the log without `fold`."""
        summary = self.likelihood.summary
        size = self.basis.shape[1]
        of_part_worths = np.s_[summary.type_rows, :size]
        of_intercepts = np.s_[summary.item_rows, size : size + 1]
        part_worths = self._matrix[of_part_worths]  # views, which move the matrix
        intercepts = self._matrix[of_intercepts]
        weights = summary.type_weights[:, None].astype(np.float32)

        _, first_axes = np.linalg.eigh(self._population.precision.astype(np.float32))
        curvature = self._curvature(first_axes, fold)
        item_masses = curvature[of_intercepts] + self.own_precision
        item_motion = Motion(item_masses, _STEP / 2, np.ones((1, 1), np.float32))

        part_worth_sum = np.zeros_like(part_worths)
        intercept_sum = np.zeros_like(intercepts)
        for _ in range(_DRAWS):
            precision = self._population.precision.astype(np.float32)
            type_motion = self._type_motion(precision, curvature[of_part_worths] / weights, first_axes)
            for _ in range(_STEPS):
                sums = self.likelihood.gradient(self._matrix, fold)
                of_prior = (part_worths - self._population.centres) @ precision
                gradient = sums.rows[of_part_worths] / weights + of_prior
                part_worths += type_motion.step(gradient, self._type_momentum)
                gradient = sums.rows[of_intercepts] + self.own_precision * intercepts
                intercepts += item_motion.step(gradient, self._item_momentum)
            self._population = self._population.drawn(part_worths, self._random)
            part_worth_sum += part_worths
            intercept_sum += intercepts
        self._recent_part_worths = part_worth_sum / _DRAWS
        return Epoch(
            self._recent_part_worths,
            intercept_sum[:, 0] / _DRAWS,
            part_worths.copy(),
            self._population,
            sums.loss,
        )

    def _curvature(self, axes: Reals, fold: int) -> Reals:
        """About the most that the loss curves along these axes of the part-worths, and in the own intercepts.

        That is where choices are in doubt: at part-worths of 0 or, for large assortments, of half their size.
        """
        summary = self.likelihood.summary
        own_intercepts = self._matrix[summary.item_rows, len(axes)]
        squares = assemble(summary, np.square(self.basis @ axes), np.zeros(summary.row_count))
        points = [self.matrix(share * self._recent_part_worths, own_intercepts) for share in (0, 0.5)]
        return np.maximum(
            *(self.likelihood.multiply(at, squares, fold, curvature=True).rows for at in points)
        )

    def _type_motion(self, precision: Reals, curvature: Reals, curvature_axes: Reals) -> Motion:
        """With masses that are diagonal along the population's present principal axes.

        A type's few comparisons curve the loss in few directions, and more sharply than its masses show. The
        largest frequency is then about the edge of the Marchenko-Pastur law.
        """
        summary = self.likelihood.summary
        options = np.clip(summary.mean_size + summary.no_purchase, 2, _CONTENDERS)
        comparisons = summary.counts.types.observations / summary.type_weights * (options - 1)
        precisions, axes = np.linalg.eigh(precision)
        curvature = curvature @ np.square(curvature_axes.T @ axes)
        masses = curvature + precisions
        frequencies = 1 + np.sqrt(
            (curvature / masses).sum(axis=1) / comparisons.clip(min=1), dtype=np.float32
        )
        return Motion(masses, _STEP / frequencies[:, None], axes)


def part_worth_count(summary: LogSummary, terms: int) -> int:
    """How many part-worths a type has, where the items' attributes have so many terms."""
    return terms + int(summary.v_rows.stop - summary.item_rows.stop)
