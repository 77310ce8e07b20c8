"""Logs whose shelves repeat, made-up derived features, and their likelihood written out densely."""

from contextlib import contextmanager
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import polars as pl
from scipy.special import logsumexp

from mmnl_cli.fitting.likelihood.log_summary import DerivedFeature
from mmnl_cli.fitting.stores import planning as layout
from mmnl_cli.model.purchase_history import DerivedValues
from tests.fitting.oracle import Dense

DERIVED = tuple(map(DerivedFeature, ["lately", "before", "times", "habit"], [0.5, 1.0, 2.0, 3.0]))


def shelved_log(seed, *, no_purchase=False, timed=False, shelves=9, types=25, items=13, rows=500):
    """Shelves of every size and popularity, each listed in any order, with two features and offsets."""
    random = np.random.default_rng(seed)
    sizes = random.integers(1, items + 1, shelves)
    offered = [random.permutation(items)[:size] for size in sizes]
    values = [random.normal(5, 2, (3, size)) for size in sizes]
    records = []
    for shelf in (random.random(rows) ** 2 * shelves).astype(int):
        order = random.permutation(sizes[shelf])
        assortment = [f"i{item}" for item in offered[shelf][order]]
        choice = None if no_purchase and random.random() < 0.3 else str(random.choice(assortment))
        x, y, offsets = values[shelf][:, order].tolist()
        record = {"type": f"t{random.integers(types)}", "choice": choice, "assortment": assortment}
        record |= {"x": x, "y": y, "offsets": offsets, "weight": random.uniform(0.2, 3)}
        records.append(record | ({"time": int(random.integers(6))} if timed else {}))
    return pl.DataFrame(records, schema_overrides={"choice": pl.String})


def made_up(types, times, items):
    """The four DERIVED features of offers. Some rows differ in the personal ones only, or in the last."""
    bought = (types + 2 * items + times // 2) % 5 == 0
    lately = np.sin(items + times // 4)
    return np.broadcast_arrays(lately, bought, bought * (1 + items % 3), np.cos(types + times // 3))


def provide(log):
    values = np.array(made_up(log.types.repeat(log.sizes), log.times.repeat(log.sizes), log.items))
    personal = np.flatnonzero(values[1])
    return DerivedValues(values[:1], personal, values[1:3, personal], values[3:, log.offsets[:-1]])


@contextmanager
def by_shelf():
    """Lay out by shelf even a small log."""
    with patch.multiple(layout, _FEWEST_OFFERS=0, _PAIR_COLUMN=np.inf):
        yield


@contextmanager
def with_derived_features(store):
    """Have this class of store add the made-up features to any log."""
    plain = store.likelihood

    def likelihood(self, summary, folds, _provider):
        return plain(self, replace(summary, derived=DERIVED), folds, provide)

    with patch.object(store, "likelihood", likelihood):
        yield


class Twin:
    """What a pass at `matrix` should give, from (observations, options) tables."""

    def __init__(self, log, summary, matrix):
        columns = [column.name for column in summary.feature_columns]
        offsets = ["sampling_offset"] if "sampling_offset" in log.columns else []
        dense = Dense(log, summary.type_ids, summary.item_ids, columns + offsets)
        items = len(summary.item_ids)
        values = dense.values[: len(columns)].copy()
        values[..., :items] -= summary.feature_means[: len(columns), None, None]
        if summary.derived:
            derived = np.zeros((len(DERIVED), *dense.offered.shape))
            derived[..., :items] = made_up(
                dense.types[:, None], log["time"].to_numpy()[:, None], np.arange(items)
            )
            values = np.concatenate([values, derived])
        values /= summary.feature_scales[:, None, None]

        u = matrix[summary.type_rows].astype(float)[dense.types]
        utilities = u @ matrix[summary.option_rows].T + dense.values[len(columns) :].sum(axis=0)
        utilities += np.einsum("tc,fc,ftj->tj", u, matrix[summary.feature_rows], values)
        utilities[~dense.offered] = -np.inf
        self.log_sums = logsumexp(utilities, axis=1)
        self.log_probabilities = utilities[dense.chosen > 0] - self.log_sums
        self.weights = dense.weights
        self.loss = -self.weights @ self.log_probabilities

        p = np.exp(utilities - self.log_sums[:, None])
        means = (values * p).sum(axis=2).T
        self._first = np.hstack([p - dense.chosen, means - (values * dense.chosen).sum(axis=2).T])
        self._second = np.hstack([p * (1 - p), (values**2 * p).sum(axis=2).T - means**2])
        self._summary = summary
        self._dense = dense

    def by_type(self, *columns):
        return self._dense.by_type(np.column_stack(columns), len(self._summary.type_ids))

    def multiply(self, by, *, curvature=False):
        derivatives = self.by_type(self._second if curvature else self._first)
        return np.vstack(
            [derivatives @ by[self._summary.v_rows], derivatives.T @ by[self._summary.type_rows]]
        )
