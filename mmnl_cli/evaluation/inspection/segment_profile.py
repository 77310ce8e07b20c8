"""A model's hidden segments in a buyer's words: how large each is, and what it likes."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.decisions.periods import usual_visits
from mmnl_cli.evaluation.inspection.traits import Traits
from mmnl_cli.model import Model
from mmnl_cli.model.model import find_category
from mmnl_cli.model.retention import PurchaseRule
from mmnl_cli.report.blocks import Block, TableBlock, Text

_SHOWN = 8  # of the largest; JSON has all

_BASES_IN_WORDS = {
    "choices": "Which items compete was measured from how choices moved with the assortments and prices.",
    "attributes": "Which items compete was not measured, but follows from how alike their attributes are.",
    None: "The model has no hidden segments, so within a type buyers move in proportion to the items' sales.",
}


def basis_in_words(model: Model) -> Text:
    """Say what the model's substitutes rest on."""
    return Text(_BASES_IN_WORDS[model.segments.basis if model.segments else None])


def segment_records(model: Model, category: str | None, names: pl.Series, top: int) -> list[dict[str, Any]]:
    """List the segments from the largest down, in one category or in all. `names` are the items'.

    A segment's favourites are the items that it buys most beyond its share of their category.
    """
    segments = model.segments
    assert segments is not None
    sizes = np.average(segments.shares(model.vectors().types[:-1]), 0, usual_visits(model)[:-1])
    rule = PurchaseRule(model)
    places = range(len(model.categories)) if category is None else [find_category(model, category)]
    rows, sales = zip(*map(rule.segment_sales, places), strict=True)
    items = np.concatenate(rows)
    excess = np.hstack([one - np.outer(one.sum(axis=1), one.sum(axis=0)) / one.sum() for one in sales])
    traits = _traits_of_offsets(model, items)
    return [
        {
            "segment": segments.log_shares.ids[segment],
            "share": float(sizes[segment]),
            "favourites": names.gather(items[_highest(excess[segment], top)]).to_list(),
            "attributes": traits.towards(np.eye(len(sizes))[segment] - sizes),
        }
        for segment in np.argsort(-sizes, kind="stable").tolist()
    ]


def segment_blocks(records: list[dict[str, Any]], basis: str) -> Iterator[Block]:
    """Lay out the `segment_records`."""
    shown = f", of which these are the {_SHOWN} largest" if len(records) > _SHOWN else ""
    yield Text(f"Visits fall into {len(records)} hidden segments{shown}. {_BASES_IN_WORDS[basis]}")
    has_attributes = any(record["attributes"] for record in records)
    yield TableBlock(pl.DataFrame(records).head(_SHOWN).drop([] if has_attributes else ["attributes"]))


def _highest(values: Floats, count: int) -> Integers:
    """Return the places of the highest values, as far as they are above 0."""
    return np.argsort(-values, kind="stable")[: min(count, (values > 0).sum())]


def _traits_of_offsets(model: Model, rows: Integers) -> Traits:
    """Regress these items' offsets on their attributes, and take the segments for factors."""
    offsets = model.item_offsets[rows]
    items = replace(model.items.take(rows), factors=offsets - offsets.mean(axis=0))
    effects = model.item_attributes
    if effects is None:
        return Traits(None, items)
    ridge = np.eye(len(effects.rows))
    design = effects.encoding.design(effects.table, items.ids).times(ridge)
    slopes = np.linalg.solve(design.T @ design + ridge, design.T @ items.factors)
    terms = replace(effects.rows, factors=slopes, details={})
    base = replace(effects.base, factors=np.zeros_like(slopes[:1]), details={})
    return Traits(replace(effects, rows=terms, base=base), items)
