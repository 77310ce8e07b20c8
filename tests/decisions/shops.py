"""Small random shops, and their best assortments by trying every one."""

import itertools
import logging
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import polars as pl
from scipy.special import expit, softmax

import mmnl_cli
from mmnl_cli.model import Model, Rows
from tests.truths import with_segments, with_two_steps


def labels(prefix, count):
    return [f"{prefix}{number}" for number in range(count)]


def model_of(
    utilities, *, no_purchase=True, items=None, sensitivities=None, of_types=(), of_items=(), **info
):
    """A model with this (types, items) table of utilities, and perhaps each type's sensitivity to price."""
    utilities = np.array(utilities, dtype=float)
    types, count = utilities.shape
    features = np.zeros((0, types)) if sensitivities is None else np.array([sensitivities], dtype=float)

    def rows(ids, factors, details):
        details = {name: np.array(values, dtype=float) for name, values in dict(details).items()}
        return Rows(pl.Series(ids, dtype=pl.String), np.zeros(len(ids)), factors, details)

    return Model(
        rows(labels("t", types), np.eye(types), of_types),
        rows(items or labels("i", count), utilities.T.copy(), of_items),
        rows([] if sensitivities is None else ["price"], features, ()),
        {"method": "truth", "no_purchase": no_purchase, **info},
    )


def nested(model, dissimilarity, level=0.0):
    """The model, with log odds of a purchase of λ·I + (1 − λ) × the type's intercept + the level."""
    if dissimilarity == 1 and not level:
        return model
    incidence = with_two_steps(model, dissimilarity).incidence
    count = len(model.categories)
    incidence = replace(
        incidence,
        anchors=Rows(incidence.anchors.ids, np.zeros(count), np.zeros((count, model.rank))),
        anchor_factors=np.zeros_like(incidence.anchor_factors),
        store_levels=np.full((count, 2), float(level)),
        usual_stores=np.zeros(len(model.types), np.int64),
    )
    return replace(model, incidence=incidence)


def nested_earnings(utilities, revenues, dissimilarity, level):
    """The chance of a purchase times a buyer's mean revenue, for offers along the last axis."""
    if not utilities.shape[-1]:
        return np.zeros(utilities.shape[:-1])
    buying = expit(level + dissimilarity * np.logaddexp.reduce(utilities, axis=-1))
    return buying * (softmax(utilities, axis=-1) * revenues).sum(axis=-1)


def mixed_earnings(model, category, utilities, items, revenues, dissimilarity, level):
    """Like `nested_earnings`, for (types, offers) of the model's `items`, averaged over any segments."""
    segments = model.segments
    if segments is None:
        return nested_earnings(utilities, revenues, dissimilarity, level)
    shares = softmax(segments.log_shares.intercepts + model.types.factors @ segments.log_shares.factors.T, 1)
    scale, outside_scale = segments.scales[category], segments.outside_scales[category]
    by_segment = [
        nested_earnings(
            scale * utilities + offsets,
            revenues,
            dissimilarity * outside_scale / scale,
            outside_scale * level + own,
        )
        for offsets, own in zip(
            model.items.details["offsets"][items].T, segments.levels[category], strict=True
        )
    ]
    return (shares * np.transpose(by_segment)).sum(axis=1)


def random_model(random, types, items, rank, *, no_purchase=True, price=False):
    """A model in which every kind of term is at work."""

    def rows(ids, scale, **details):
        factors = random.normal(size=(len(ids), rank)) * scale
        return Rows(pl.Series(ids, dtype=pl.String), random.normal(size=len(ids)) * scale, factors, details)

    features = ["price"] if price else []
    return Model(
        rows(labels("t", types), 1, observations=random.integers(1, 50, types).astype(float)),
        rows(
            labels("i", items),
            0.7,
            pooled=random.normal(size=items),
            latest=random.random((items, len(features))),
        ),
        rows(features, 0.3, pooled=random.normal(size=len(features))),
        {"method": "truth", "no_purchase": no_purchase},
    )


def dense(model):
    """The (types, items) utilities, without features."""
    types = model.types
    items = model.items
    return types.intercepts[:, None] + items.intercepts + types.factors @ items.factors.T


def items_of(table, **match):
    """The numbers of the items in the rows that match."""
    return tuple(sorted(int(item[1:]) for item in table.filter(**match)["item"]))


@dataclass
class Shop:
    """A problem in dense form, with the tables and rules that put it to `recommend`."""

    utilities: np.ndarray  # (types, items)
    revenues: np.ndarray  # (types, items); NaN where out of stock
    categories: list
    rules: dict
    tables: dict = field(default_factory=dict)  # the arguments `revenues` and perhaps `stock`
    dissimilarity: float = 1.0
    level: float = 0.0  # of the log odds of a purchase
    segments: int = 1

    @classmethod
    def random(cls, seed, *, types=3, scale=2.0, sizes=(2, 9), stock=0.3, is_nested=False):
        random = np.random.default_rng(seed)
        count = int(random.integers(*sizes))
        utilities = random.normal(size=(types, count)) * scale
        common = random.uniform(-2 if random.random() < 0.3 else 1, 10, count).round(random.choice([0, 2]))
        items = labels("i", count)
        categories = random.choice(list("abc"), count).tolist()
        table = pl.DataFrame({"item": items, "revenue": common, "category": categories})
        revenues = np.tile(common, (types, 1))
        tables = {}

        def pairs(marked):
            rows, columns = np.nonzero(marked)
            return pl.DataFrame({"type": [f"t{k}" for k in rows], "item": [f"i{k}" for k in columns]})

        if random.random() < 0.4:
            own = random.random(revenues.shape) < 0.3
            if own.any():
                revenues[own] = random.uniform(-1, 12, own.sum())
                table = pl.concat([table, pairs(own).with_columns(revenue=revenues[own])], how="diagonal")
        if random.random() < stock:
            in_stock = random.random(revenues.shape) < 0.85
            if in_stock.any():
                revenues[~in_stock] = np.nan
                tables["stock"] = pairs(in_stock)

        shuffled = random.permutation(items).tolist()
        rules = {
            "min_size": int(random.integers(0, count // 2 + 2)),
            "max_size": int(random.integers(1, count + 2)),
            "include": shuffled[: random.integers(1, 3)],
            "exclude": shuffled[-1:],
            "caps": {
                name: int(random.integers(0, 3)) for name in sorted(set(categories)) if random.random() < 0.6
            },
        }
        rules = {name: rule for name, rule in rules.items() if random.random() < 0.55}
        shop = cls(utilities, revenues, categories, rules, tables | {"revenues": table})
        if is_nested:
            shop.dissimilarity = random.choice([0.05, 0.2, 0.5, 0.9, 1])
            shop.level = random.choice([-40, -3, -1, 2])
        return shop

    @cached_property
    def model(self):
        model = nested(model_of(self.utilities), self.dissimilarity, self.level)
        return model if self.segments == 1 else with_segments(model, self.segments, spread=3)

    def recommend(self, **settings):
        return mmnl_cli.recommend(self.model, **self.rules, **self.tables, **settings)

    def meets_rules(self, chosen):
        rules = self.rules
        names = {f"i{item}" for item in chosen}
        categories = [self.categories[item] for item in chosen]
        return (
            rules.get("min_size", 0) <= len(chosen) <= rules.get("max_size", np.inf)
            and names >= set(rules.get("include", ()))
            and not names & set(rules.get("exclude", ()))
            and all(categories.count(name) <= cap for name, cap in rules.get("caps", {}).items())
        )

    def earnings(self, chosen):
        """Each type's expected revenue; NaN if an item is out of stock for it."""
        utilities = self.utilities[:, list(chosen)]
        revenues = self.revenues[:, list(chosen)]
        return mixed_earnings(
            self.model, 0, utilities, list(chosen), revenues, self.dissimilarity, self.level
        )

    def all_earnings(self):
        """A row for each assortment that meets the rules."""
        types, count = self.utilities.shape
        sets = (chosen for size in range(count + 1) for chosen in itertools.combinations(range(count), size))
        earnings = [self.earnings(chosen) for chosen in sets if self.meets_rules(chosen)]
        return np.array(earnings).reshape(-1, types)


def report_of(caplog, *arguments, **keywords):
    """What `recommend` says of its plan, with single spaces."""
    with caplog.at_level(logging.INFO, "mmnl_cli"):
        mmnl_cli.recommend(*arguments, **keywords)
    return " ".join(caplog.records[-1].getMessage().split())
