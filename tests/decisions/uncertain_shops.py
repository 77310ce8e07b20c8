"""Simulated shops whose true revenues are known, and random models that have a posterior."""

from dataclasses import replace
from functools import cache

import numpy as np
import polars as pl

import mmnl_cli
from tests.model.shop_models import RandomShop
from tests.truths import Truth

TYPES, ITEMS = 200, 40
REVENUES = pl.DataFrame({"item": np.arange(ITEMS), "revenue": np.linspace(2, 10, ITEMS)})


def truth_of(seed):
    random = np.random.default_rng(seed)
    utilities = random.normal(size=(TYPES, 3)) @ random.normal(size=(3, ITEMS)) / 3**0.5 - 1
    return Truth(utilities, random, no_purchase=True)


@cache
def fitted(visits):
    truth = truth_of(0)
    return truth, mmnl_cli.fit(truth.log(visits))


def true_revenues(truth, plan):
    """Of each type, under a plan for each or for all."""
    offered = np.zeros((TYPES, ITEMS))
    offered[plan["type"].cast(int) if "type" in plan.columns else slice(None), plan["item"].cast(int)] = 1
    weights = np.exp(truth.utilities) * offered
    return weights @ REVENUES["revenue"].to_numpy() / (1 + weights.sum(axis=1))


def with_posterior(shop: RandomShop):
    """The shop's model with variances, and a revenues table for it."""
    model = shop.model

    def unsure(rows):
        return replace(rows, details=rows.details | {"variance": np.full(rows.factors.shape, 0.05)})

    info = model.info | {"statistics": model.info["statistics"] | {"unseen_variance": 0.1}}
    items = model.items.ids.sort()
    revenues = pl.DataFrame({"item": items, "revenue": np.linspace(4, 6, len(items)), "price": 0.5})
    return replace(model, types=unsure(model.types), items=unsure(model.items), info=info), revenues
