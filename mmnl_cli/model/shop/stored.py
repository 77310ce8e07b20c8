"""Categories and history in the model file. docs/model.md explains the rows and the columns.

A file has the same columns whichever of the two the model has, so that one query serves for all.
"""

import json
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from mmnl_cli.arrays import Codes, Floats, Integers
from mmnl_cli.model import table as model_table
from mmnl_cli.model.file import Contents
from mmnl_cli.model.history import formulas
from mmnl_cli.model.rows import Rows
from mmnl_cli.model.shop.categories import Categories
from mmnl_cli.model.shop.purchase_history import PurchaseHistory
from mmnl_cli.model.table import to_column

COLUMNS = pl.Schema(
    {
        "type": pl.String(),
        "item": pl.String(),
        "category": pl.String(),
        "category_factors": pl.List(pl.Float64),
        **dict.fromkeys(
            ["purchases", "rate", "past_visits", *formulas.DENSE, *formulas.PERSONAL, "time", "count"],
            pl.Float64(),
        ),
    }
)
DEVIATIONS = {"feature": "feature_deviation", "history_feature": "history_deviation"}  # by the feature's kind


def added_to(
    contents: Contents,
    types: Rows,
    items: Rows,
    categories: Categories | None,
    history: PurchaseHistory | None,
) -> Contents:
    """The contents of a format 1 file with the rows and the columns of format 2."""
    record = {"categories": categories is not None, "history": history is not None}
    table = contents.table
    if history is not None:
        table = pl.concat([table, model_table.of_kind("history_feature", history.features)], how="diagonal")
    features = table.filter(pl.col("kind").is_in(list(DEVIATIONS))).select("kind", "id")
    if categories is None:
        categories = Categories.single(len(items), len(features))

    of_types = pl.DataFrame({"kind": "type", "id": types.ids})
    of_items = pl.DataFrame({"kind": "item", "id": items.ids}).with_columns(
        category=categories.ids.extend_constant(None, 1).gather(categories.of_items),
        category_factors=to_column(categories.item_factors),
    )
    of_features = features.with_columns(category_factors=to_column(categories.feature_factors))
    category_rows = pl.DataFrame({"kind": "category", "id": categories.ids}).with_columns(
        to_column(values).alias(name) for name, values in categories.details.items()
    )
    if history is not None:
        state = history.state
        of_types = of_types.with_columns(past_visits=state.visits)
        of_items = of_items.with_columns(**dict(zip(formulas.DENSE, state.dense, strict=True)))
        category_rows = category_rows.with_columns(rate=state.rates)
    beside = pl.concat([of_types, of_items, of_features], how="diagonal")
    table = table.join(beside, on=["kind", "id"], how="left", maintain_order="left")
    parts = [table, category_rows, _deviations(categories, features), COLUMNS.to_frame()]
    table = pl.concat(parts, how="diagonal").select(pl.exclude(COLUMNS.names()), *COLUMNS)

    last_time = None if history is None or np.isinf(history.last_time) else history.last_time
    return replace(
        contents,
        table=table,
        shop=json.dumps(record | {"last_time": last_time}),
        bulk=dict(_bulk(types.ids, items.ids, categories, history)),
    )


def _deviations(categories: Categories, features: pl.DataFrame) -> pl.DataFrame:
    of_category, of_feature = np.nonzero(categories.deviations)
    return features[of_feature].with_columns(
        pl.col("kind").replace(DEVIATIONS),
        category=categories.ids.gather(of_category),
        intercept=categories.deviations[of_category, of_feature],
    )


def _bulk(
    type_ids: pl.Series, item_ids: pl.Series, categories: Categories, history: PurchaseHistory | None
) -> Iterator[tuple[str, pl.LazyFrame]]:
    """Yield the kinds of row that there may be millions of."""
    members = categories.members
    frame = _members(members.categories, members.types, "category_factors", members.factors)
    if history is not None and history.has_row_wide:
        state = history.state
        habits = _members(state.habit_categories, state.habit_types, "purchases", state.habit_purchases)
        frame = frame.join(habits, on=["category", "type"], how="full", coalesce=True).sort(
            "category", "type"
        )
    ids = {"category": categories.ids.gather(frame["category"]), "type": type_ids.gather(frame["type"])}
    yield "member", frame.with_columns(**ids).lazy()
    if history is not None:
        state = history.state
        pairs = {"type": type_ids.gather(state.personal_types), "item": item_ids.gather(state.personal_items)}
        yield "pair", pl.LazyFrame(pairs | dict(zip(formulas.PERSONAL, state.personal, strict=True)))
        yield "ledger", history.ledger_table.rename({"kind": "id"})


def _members(
    categories: Codes | Integers, types: Codes | Integers, name: str, values: Floats
) -> pl.DataFrame:
    codes = pl.DataFrame({"category": categories, "type": types}).cast(pl.Int64)
    return codes.with_columns(to_column(values).alias(name))
