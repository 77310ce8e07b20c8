"""Small logs, and the model written out densely in float64 NumPy, to check the fitting code against."""

from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
import polars as pl
from scipy.special import logsumexp

from mmnl_cli.fitting.fit import open_likelihood
from mmnl_cli.fitting.settings import Settings
from mmnl_cli.fitting.stores import planning
from mmnl_cli.logs.simulation import Simulation, SimulationOptions


def simulated(types, items, rank, observations, **options):
    """The truth and a log drawn from it."""
    simulation = Simulation(SimulationOptions(types=types, items=items, rank=rank, **options))
    return simulation.truth(), pl.concat(simulation.log(observations))


def ragged_log(seed, *, no_purchase=False, features=(), types=7, items=11, rows=150):
    """Assortments of every size, weights, and repeated rows."""
    random = np.random.default_rng(seed)
    records = []
    for _ in range(rows):
        offered = [f"i{j}" for j in random.permutation(items)[: random.integers(1, items + 1)]]
        record = {"type": f"t{random.integers(types)}", "assortment": offered}
        record |= {name: random.normal(5, 2, len(offered)).tolist() for name in features}
        for _ in range(random.integers(1, 4)):
            choice = None if no_purchase and random.random() < 0.3 else str(random.choice(offered))
            records.append(record | {"choice": choice, "weight": random.uniform(0.2, 3)})
    return pl.DataFrame(records, schema_overrides={"choice": pl.String})


def rows_log(text):
    """A log from rows written `type,choice,a|b` and parted by spaces."""
    rows = [row.split(",") for row in text.split()]
    frame = pl.DataFrame(rows, schema=["type", "choice", "assortment"], orient="row")
    return frame.with_columns(pl.col("assortment").str.split("|"))


@contextmanager
def likelihood_of(log, **settings):
    with (
        patch.object(planning, "BATCH_OFFERS", 400),
        open_likelihood([log], Settings(weights="counts", **settings)) as likelihood,
    ):
        yield likelihood


class Dense:
    """A log as (observations, options) tables. No purchase, if there is any, is the last option."""

    def __init__(self, log, type_ids, item_ids, features=()):
        types, items = ({label: code for code, label in enumerate(ids)} for ids in (type_ids, item_ids))
        self.no_purchase = log["choice"].has_nulls()
        shape = len(log), len(items) + self.no_purchase
        self.types = np.array([types[label] for label in log["type"]])
        self.weights = log["weight"].to_numpy() if "weight" in log.columns else np.ones(len(log))
        self.offered, self.chosen = np.zeros(shape, bool), np.zeros(shape)
        self.offered[:, len(items) :] = True
        self.values = np.zeros((len(features), *shape))
        for t, row in enumerate(log.iter_rows(named=True)):
            codes = [items[label] for label in row["assortment"]]
            self.offered[t, codes] = True
            self.chosen[t, items.get(row["choice"], -1)] = 1
            for index, name in enumerate(features):
                self.values[index, t, codes] = row[name]

    def evaluate(self, utilities, sensitivities=None):
        """The summed loss and the probabilities, from (types, options) and (types, features) tables."""
        offers = utilities[self.types]
        if sensitivities is not None:
            offers = offers + np.einsum("tf,ftj->tj", sensitivities[self.types], self.values)
        log_sums = logsumexp(offers, b=self.offered, axis=1, keepdims=True)
        loss = -self.weights @ ((offers - log_sums) * self.chosen).sum(axis=1)
        return loss, np.exp(np.where(self.offered, offers - log_sums, -np.inf))

    def by_type(self, table, types):
        """The weighted sum of an (observations, columns) table over each type's observations."""
        sums = np.zeros((types, table.shape[1]))
        np.add.at(sums, self.types, self.weights[:, None] * table)
        return sums


def utilities(model):
    """The (types, items) table, by the formula of docs/model.md."""
    types, items = model.types, model.items
    return types.intercepts[:, None] + items.intercepts + types.factors @ items.factors.T


def sensitivities(model):
    return model.features.intercepts + model.types.factors @ model.features.factors.T


def model_loss(model, log):
    """The summed loss of a model on a log that has no new ids."""
    dense = Dense(log, model.types.ids, model.items.ids, model.features.ids)
    return dense.evaluate(
        np.pad(utilities(model), ((0, 0), (0, int(dense.no_purchase)))), sensitivities(model)
    )[0]
