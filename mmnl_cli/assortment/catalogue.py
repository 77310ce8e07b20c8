"""What is for sale to whom, and on what terms: the revenues and stock tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.errors import DataError
from mmnl_cli.model import Model
from mmnl_cli.model.rows import positions
from mmnl_cli.tables.options import TableOptions
from mmnl_cli.tables.reading import read_table
from mmnl_cli.tables.sources import Source
from mmnl_cli.tables.table import Table
from mmnl_cli.wording import listed

_STOCK_LEVELS = ("stock", "quantity", "qty", "on_hand")
_STOCK_FLAGS = ("in_stock", "available")


@dataclass(frozen=True)
class Catalogue:
    """Terms of sale. Entry j has item j's terms for everybody; later entries are for single types."""

    name: str
    priced: bool  # if not, each sale counts as 1
    items: pl.Series
    categories: pl.Series  # (items,)
    types: pl.Series  # those that the tables name
    keys: Integers  # type × items + item, rising, for each entry of a single type
    revenues: Floats  # (entries,), NaN for an item that is not for sale to everybody
    values: dict[str, Floats]  # feature: (entries,), NaN where none is given

    @classmethod
    def read(
        cls,
        model: Model,
        revenues: Source | None,
        stock: Source | None,
        options: TableOptions,
        features: Sequence[str] = (),
    ) -> Self:
        """Without revenues, all of the model's items are for sale. `features` are read beside its own."""
        features = list(dict.fromkeys([*model.features.ids, *features]))
        if revenues is None:
            name, rows = "the model", model.items.ids.to_frame("item").with_columns(revenue=1.0)
            rows = rows.with_columns(type=pl.lit(None, pl.String), category=pl.lit(None, pl.String))
        else:
            table = read_table(revenues, options, expect=("item", "revenue", "type", "category", *features))
            name, rows = table.name, _revenue_rows(table, model, features)
            require_common(rows["item"], name, model.items.ids, "the model", "item")
        listing = rows.group_by("item", maintain_order=True).agg(pl.col("category").drop_nulls().first())
        given = [column for column in rows.columns if column not in ("type", "item", "category")]

        common = rows.filter(pl.col("type").is_null()).select("item", *given)
        common = listing.select("item").join(common, on="item", how="left", maintain_order="left")
        own, types = rows.filter(pl.col("type").is_not_null()).select("type", "item", *given), rows["type"]
        if stock is not None:
            stock_table = read_table(stock, options, expect=("type", "item", *_STOCK_LEVELS, *_STOCK_FLAGS))
            shelves = _stock_rows(stock_table, model, listing["item"], name)
            own, types = _in_stock(own, shelves), pl.concat([types, shelves["type"]])
        own = own.join(common.with_row_index("number"), on="item", suffix=" for all")
        own = own.with_columns(pl.coalesce(c, f"{c} for all") for c in given).drop_nulls("revenue")
        if stock is not None:
            everywhere = shelves.filter("held", pl.col("type").is_null())["item"].implode()
            common = common.with_columns(revenue=pl.when(pl.col("item").is_in(everywhere)).then("revenue"))

        types = types.drop_nulls().unique(maintain_order=True)
        keys = positions(own["type"], types) * len(listing) + own["number"].to_numpy()
        order = np.argsort(keys)
        entries = {c: pl.concat([common[c], own[c].gather(order)]).to_numpy(writable=True) for c in given}
        values = {column.removeprefix("feature "): entries[column] for column in given if column != "revenue"}
        items, categories = listing["item"], listing["category"]
        return cls(
            name, revenues is not None, items, categories, types, keys[order], entries["revenue"], values
        )

    @cached_property
    def available(self) -> Flags:
        """Whether each item is for sale to anybody."""
        return self._items_with(~np.isnan(self.revenues))

    def available_to_all(self, types: Integers) -> Flags:
        """Whether each item is for sale to every one of these types."""
        owners = np.bincount(self.own_items(types)[1], minlength=len(self.items))
        return np.asarray(~np.isnan(self.revenues[: len(self.items)]) | (owners == len(types)))

    def lacking(self, feature: str) -> Flags:
        """Whether each item is for sale to somebody without a value of the feature."""
        return self._items_with(~np.isnan(self.revenues) & np.isnan(self.values.get(feature, np.nan)))

    def find_types(self, ids: pl.Series) -> Integers:
        """The number of each type, or `len(self.types)` for one that has no terms of its own."""
        return positions(ids, self.types)

    def find_items(self, ids: pl.Series) -> Integers:
        """The number of each item, or `len(self.items)` for one that is not listed."""
        return positions(ids, self.items)

    def own_items(self, types: Integers) -> tuple[Integers, Integers]:
        """The pairs of a position in `types` and an item that have terms of their own."""
        starts, ends = np.searchsorted(self.keys, np.array([types, types + 1]) * len(self.items))
        rows = np.repeat(np.arange(len(types)), ends - starts)
        entries = np.arange(len(rows)) + (ends - np.cumsum(ends - starts))[rows]
        return rows, self.keys[entries] % len(self.items)

    def terms(self, types: Integers, items: Integers, features: Sequence[str] = ()) -> tuple[Floats, Floats]:
        """The revenue and the (features, pairs) values of each pair of a type and an item; NaN for none."""
        entries = items
        if len(self.keys):
            keys = types * len(self.items) + items
            places = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
            entries = np.where(self.keys[places] == keys, len(self.items) + places, items)
        values = np.full((len(features), len(items)), np.nan)
        for row, feature in zip(values, features, strict=True):
            row[:] = self.values[feature][entries] if feature in self.values else np.nan
        return self.revenues[entries], values

    def _items_with(self, entries: Flags) -> Flags:
        items = entries[: len(self.items)].copy()
        items[self.keys[entries[len(self.items) :]] % len(self.items)] = True
        return items


def refuse_conflicts(table: Table, rows: pl.DataFrame, key: Sequence[str], columns: Sequence[str]) -> None:
    """Refuse a table in which two rows agree on the key and differ in one of the columns."""
    if not rows.select(key).is_duplicated().any():
        return
    for column in columns:
        earlier = pl.col(column).drop_nulls().first().over(key)
        compared = rows.with_columns(earlier=earlier, differs=(pl.col(column) != earlier).fill_null(False))
        for row in compared.filter("differs").head(1).iter_rows(named=True):
            subject = " with ".join(f"{name} '{row[name]}'" for name in key if row[name] is not None)
            cause = f"{subject} is listed twice, with {column} {row['earlier']} and {row[column]}"
            table.refuse(compared["differs"], cause, "Keep one of the two.")


def require_common(ids: pl.Series, name: str, others: pl.Series, other_name: str, kind: str) -> None:
    """Refuse two lists of ids that share none, as when they are spelled in different ways."""
    if not ids.is_in(others.implode()).any():
        raise DataError(
            f"{name} and {other_name} have no {kind} in common: the first has {listed(ids[:1])}, "
            f"the second {listed(others[:1])}. Spell the ids alike."
        )


def _pairs(table: Table, model: Model) -> pl.DataFrame:
    """The table's types and items. A row without a type is for everybody."""
    types = table.ids("type", among=model.types.ids) if table.has("type") else pl.lit(None, pl.String)
    items = table.ids("item", among=model.items.ids, allow_missing=False)
    return items.to_frame("item").with_columns(type=types)


def _revenue_rows(table: Table, model: Model, features: Sequence[str]) -> pl.DataFrame:
    values = {
        f"feature {name}": table.numbers(name, allow_missing=True) for name in features if table.has(name)
    }
    category = table.ids("category") if table.has("category") else pl.lit(None, pl.String)
    rows = _pairs(table, model).with_columns(revenue=table.numbers("revenue"), category=category, **values)
    refuse_conflicts(table, rows, ["item", "type"], ["revenue", *values])
    refuse_conflicts(table, rows, ["item"], ["category"])
    return rows.group_by("item", "type", maintain_order=True).agg(pl.all().drop_nulls().first())


def _stock_rows(table: Table, model: Model, items: pl.Series, name: str) -> pl.DataFrame:
    rows = _pairs(table, model).with_columns(held=True)
    require_common(rows["item"], table.name, items, name, "item")
    for column in filter(table.has, _STOCK_LEVELS):
        rows = rows.with_columns(held=pl.col("held") & (table.numbers(column) > 0))
    for column in filter(table.has, _STOCK_FLAGS):
        rows = rows.with_columns(held=pl.col("held") & table.flags(column).fill_null(False))
    if rows["type"].has_nulls():
        fix = "Give every row a type, or none."
        table.refuse(rows["type"].is_null() & rows["type"].is_not_null().any(), "'type' is empty", fix)
    return rows


def _in_stock(own: pl.DataFrame, shelves: pl.DataFrame) -> pl.DataFrame:
    """The pairs of a type and an item that are in stock, with the terms of their own that they have."""
    held = shelves.filter("held").select("type", "item").unique()
    if shelves["type"].has_nulls():
        return own.join(held, on="item", how="semi")
    return held.join(own, on=["type", "item"], how="left")
