"""What is for sale to whom, and on what terms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats, Integers, spans
from mmnl_cli.model.rows import positions


class Terms(NamedTuple):
    """The terms of some offers."""

    revenues: Floats  # (offers,) NaN where the item is not for sale to the type
    feature_values: Floats  # (features, offers) NaN where none is known


class Pairs(NamedTuple):
    """Pairs of a type and an item."""

    rows: Integers  # (pairs,) places in the list of types that was asked about
    items: Integers  # (pairs,)


@dataclass(frozen=True)
class Catalogue:
    """Terms of sale, as a list of entries.

    Entry j has item j's common terms, which hold for everybody. Each later entry has one type's own terms
    for one item, and overrides the common ones. Types and items are numbered as in `types` and `items`.
    """

    name: str  # of the table, for messages
    priced: bool  # if not, each sale counts as 1
    items: pl.Series  # (items,) ids
    categories: pl.Series  # (items,)
    labels: pl.Series  # (items,) their names, or null
    types: pl.Series  # the ids that the tables name
    own_keys: Integers  # (entries − items,) type × items + item for each later entry, rising
    revenues: Floats  # (entries,) NaN for an item that is not for sale to everybody
    feature_values: dict[str, Floats]  # (entries,) for each feature that the table has; NaN where it is empty

    def find_types(self, ids: pl.Series) -> Integers:
        """The number of each type, or `len(self.types)` for one that has no terms of its own."""
        return positions(ids, self.types)

    def find_items(self, ids: pl.Series) -> Integers:
        """The number of each item, or `len(self.items)` for one that is not listed."""
        return positions(ids, self.items)

    @cached_property
    def available(self) -> Flags:
        """Whether each item is for sale to anybody."""
        return self._items_of(~np.isnan(self.revenues))

    def available_to_all(self, types: Integers) -> Flags:
        """Whether each item is for sale to every one of these types."""
        on_common_terms = ~np.isnan(self.revenues[: len(self.items)])
        types_with_own_terms = np.bincount(self.own_pairs(types).items, minlength=len(self.items))
        return on_common_terms | (types_with_own_terms == len(types))

    def lacking(self, feature: str) -> Flags:
        """Whether each item is for sale to somebody without a value of the feature."""
        for_sale = ~np.isnan(self.revenues)
        return self._items_of(for_sale & np.isnan(self.feature_values.get(feature, np.nan)))

    def own_pairs(self, types: Integers) -> Pairs:
        """The items for which each of these types has terms of its own."""
        starts = np.searchsorted(self.own_keys, types * len(self.items))
        ends = np.searchsorted(self.own_keys, (types + 1) * len(self.items))
        rows, places = spans(starts, ends)
        return Pairs(rows, self.own_keys[places] % len(self.items))

    def terms(self, types: Integers, items: Integers, features: Sequence[str] = ()) -> Terms:
        """The terms on which each of the (offers,) listed items is offered to the type beside it."""
        entries = self._entries(types, items)
        values = np.full((len(features), len(items)), np.nan)
        for row, feature in enumerate(features):
            if feature in self.feature_values:
                values[row] = self.feature_values[feature][entries]
        return Terms(self.revenues[entries], values)

    def filled(self, defaults: dict[str, Floats]) -> "Catalogue":
        """The catalogue with each feature's (items,) defaults wherever it has no value."""
        items = np.append(np.arange(len(self.items)), self.own_keys % len(self.items))
        filled = {}
        for feature, of_items in defaults.items():
            given = self.feature_values.get(feature, np.nan)
            filled[feature] = np.where(np.isnan(given), of_items[items], given)
        return replace(self, feature_values=self.feature_values | filled)

    def among(self, items: Integers) -> "Catalogue":
        """The terms of these items alone. They must be in rising order; types keep their numbers."""
        order, offsets = self._own_by_item
        own = np.sort(order[spans(offsets[items], offsets[items + 1])[1]])
        types, own_items = np.divmod(self.own_keys[own], len(self.items))
        entries = np.append(items, len(self.items) + own)
        return replace(
            self,
            items=self.items.gather(items),
            categories=self.categories.gather(items),
            labels=self.labels.gather(items),
            own_keys=types * len(items) + np.searchsorted(items, own_items),
            revenues=self.revenues[entries],
            feature_values={feature: values[entries] for feature, values in self.feature_values.items()},
        )

    @cached_property
    def _own_by_item(self) -> tuple[Integers, Integers]:
        """The places in `own_keys`, ordered by item, and the (items + 1,) offsets of the items among them."""
        items = self.own_keys % len(self.items)
        order = np.argsort(items, kind="stable")
        return order, np.searchsorted(items[order], np.arange(len(self.items) + 1))

    def _entries(self, types: Integers, items: Integers) -> Integers:
        """The type's own entry for each item if it has one, and otherwise the common entry."""
        if not len(self.own_keys):
            return items
        keys = types * len(self.items) + items
        places = np.searchsorted(self.own_keys, keys).clip(max=len(self.own_keys) - 1)
        return np.where(self.own_keys[places] == keys, len(self.items) + places, items)

    def _items_of(self, marked: Flags) -> Flags:
        """Whether each item has one of the (entries,) that are marked."""
        count = len(self.items)
        items = marked[:count].copy()
        items[self.own_keys[marked[count:]] % count] = True
        return items
