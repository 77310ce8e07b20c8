"""The catalogue: which items are for sale to whom, and on what terms.

The *terms* of an offer are the revenue of a sale and the values of its features, such as the price. Most are
common to all types, so only the exceptions are held for each type. A table gives the revenue of a unit, and a
catalogue holds that of a sale, which may be of several.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats, Integers, offsets_of, pick_lists, spans
from mmnl_cli.model import Model
from mmnl_cli.model.features import latest_values
from mmnl_cli.model.prices import PriceFeatures
from mmnl_cli.model.rows import positions

DIGITS = 12  # significant ones, beyond which sums and logarithms leave only rounding error


@dataclass(frozen=True)
class Assortments:
    """A list of assortments in CSR form: row t has `items[offsets[t]:offsets[t + 1]]`."""

    offsets: Integers  # (rows + 1,)
    items: Integers  # (offers,) numbered as in the catalogue

    @classmethod
    def single(cls, items: Integers) -> Self:
        """Make a list of one assortment."""
        return cls(np.array([0, len(items)]), items)

    @classmethod
    def empty(cls, count: int) -> Self:
        """Make `count` assortments with nothing in them."""
        return cls(np.zeros(count + 1, np.int64), np.zeros(0, np.int64))

    @classmethod
    def from_pairs(cls, rows: Integers, items: Integers, count: int) -> Self:
        """Make `count` assortments from the row and the item of each offer. The rows must be sorted."""
        return cls(offsets_of(np.bincount(rows, minlength=count)), items)

    @classmethod
    def from_lists(cls, lists: Sequence[Integers]) -> Self:
        """Make an assortment of each list of items."""
        return cls(np.cumsum([0, *map(len, lists)]), np.concatenate(lists))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def to_lists(self) -> list[Integers]:
        """Return the items of each assortment."""
        return np.split(self.items, self.offsets[1:-1])

    @property
    def sizes(self) -> Integers:
        """The (rows,) number of offers in each assortment."""
        return np.diff(self.offsets)

    @cached_property
    def rows(self) -> Integers:
        """The (offers,) row of each offer."""
        return np.repeat(np.arange(len(self)), self.sizes) if len(self.items) else self.items

    def gather(self, rows: Integers) -> Self:
        """Return the assortments in these rows, which may repeat."""
        if not len(self.items):
            return self.empty(len(rows))
        offsets, offers = pick_lists(self.offsets, rows)
        return type(self)(offsets, self.items[offers])

    def filter(self, kept: Flags) -> Self:
        """Return the assortments with only the (offers,) that are marked."""
        return self.from_pairs(self.rows[kept], self.items[kept], len(self))

    def sums(self, values: Floats) -> Floats:
        """Add up (offers,) values within each assortment."""
        return np.bincount(self.rows, values, len(self)).astype(np.float64)


class OfferIndex:
    """Offers, each of an item to a row, indexed by item so that those of one category are quick to find."""

    def __init__(self, rows: Integers, items: Integers, row_count: int, item_count: int) -> None:
        self._rows = rows
        self._row_count = row_count
        self._order = np.argsort(items, kind="stable")
        self._offsets = np.searchsorted(items[self._order], np.arange(item_count + 1))

    def find(self, items: Integers) -> tuple[Assortments, Integers]:
        """Return each row's offers of these items, which are numbered from 0, and those offers' numbers."""
        places, in_order = spans(self._offsets[items], self._offsets[items + 1])
        offers = self._order[in_order]
        by_row = np.argsort(self._rows[offers], kind="stable")
        offers = offers[by_row]
        return Assortments.from_pairs(self._rows[offers], places[by_row], self._row_count), offers


class Terms(NamedTuple):
    """The terms of some offers."""

    revenues: Floats  # (offers,) NaN where the item is not for sale to the type
    feature_values: Floats  # (features, offers) NaN where none is known


@dataclass(frozen=True)
class Catalogue:
    """Terms of sale, as a list of entries.

    Entry j has item j's common terms, which hold for everybody. Each later entry has one type's own terms
    for one item, and overrides the common ones. Types and items are numbered as in `types` and `items`.
    """

    name: str  # of the table, for messages
    has_revenues: bool  # if not, each sale counts as 1
    items: pl.Series  # (items,) ids
    categories: pl.Series  # (items,)
    labels: pl.Series  # (items,) their names, or null
    units: Floats  # (items,) in a sale
    types: pl.Series  # the ids that the tables name
    own_keys: Integers  # (entries − items,) type × items + item for each later entry, rising
    revenues: Floats  # (entries,) of a sale; NaN for an item that is not for sale to everybody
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

    @property
    def has_category(self) -> Flags:
        """Whether each item is in a category."""
        return self.categories.is_not_null().to_numpy()

    def available_to_all(self, types: Integers) -> Flags:
        """Whether each item is for sale to every one of these types."""
        on_common_terms = ~np.isnan(self.revenues[: len(self.items)])
        types_with_own_terms = np.bincount(self.with_own_terms(types).items, minlength=len(self.items))
        return on_common_terms | (types_with_own_terms == len(types))

    def lacking(self, feature: str) -> Flags:
        """Whether each item is for sale to somebody without a value of the feature."""
        for_sale = ~np.isnan(self.revenues)
        return self._items_of(for_sale & np.isnan(self.feature_values.get(feature, np.nan)))

    def with_own_terms(self, types: Integers) -> Assortments:
        """Return, for each of these types, the items for which it has terms of its own."""
        if not len(self.own_keys):
            return Assortments.empty(len(types))
        starts = np.searchsorted(self.own_keys, types * len(self.items))
        ends = np.searchsorted(self.own_keys, (types + 1) * len(self.items))
        rows, places = spans(starts, ends)
        return Assortments.from_pairs(rows, self.own_keys[places] % len(self.items), len(types))

    def entries(self) -> tuple[Integers, Integers]:
        """Return the type and the item of each entry. A common one has the type `len(self.types)`."""
        count = len(self.items)
        types, items = np.divmod(self.own_keys, count)
        return np.append(np.full(count, len(self.types)), types), np.append(np.arange(count), items)

    def named(self, ids: Sequence[str] | pl.Series) -> Flags:
        """Mark the items that have one of these ids."""
        return self.items.is_in(pl.Series(ids, dtype=pl.String).implode()).to_numpy(writable=True)

    def ids_for(self, given: Iterable[str]) -> list[str]:
        """Return the ids of items that the user named. A name that only one item has stands for its id."""
        given = pl.Series(list(given), dtype=pl.String)
        has_own_name = self.labels.is_unique() & ~self.labels.is_in(self.items.implode()).fill_null(True)
        names = self.labels.filter(has_own_name).cast(pl.String)
        return given.replace(names, self.items.filter(has_own_name)).to_list()

    def terms(self, types: Integers, items: Integers, features: Sequence[str] = ()) -> Terms:
        """Look up the terms on which each of the (offers,) items is offered to the type beside it."""
        if not len(self.own_keys):
            return self.terms_of(items, features)
        keys = types * len(self.items) + items
        places = np.searchsorted(self.own_keys, keys).clip(max=len(self.own_keys) - 1)
        entries = np.where(self.own_keys[places] == keys, len(self.items) + places, items)
        return self.terms_of(entries, features)

    def terms_of(self, entries: Integers, features: Sequence[str]) -> Terms:
        """Look up the terms in these entries. An item's own number gives its common terms."""
        values = np.full((len(features), len(entries)), np.nan)
        for row, feature in enumerate(features):
            if feature in self.feature_values:
                values[row] = self.feature_values[feature][entries]
        return Terms(self.revenues[entries], values)

    def per_unit(self, revenues: Floats, items: Integers) -> Floats:
        """Turn the revenues of sales of these items back into those of a unit, as the table had them."""
        units = self.units[items]
        if not self.has_revenues or (units == 1).all():
            return revenues
        return pl.Series(revenues / units).round_sig_figs(DIGITS).to_numpy()

    def filled(self, defaults: dict[str, Floats]) -> "Catalogue":
        """Return the catalogue with each feature's (items,) defaults wherever it has no value."""
        _, items = self.entries()
        return self._filled({feature: of_items[items] for feature, of_items in defaults.items()})

    def filled_from(self, other: "Catalogue") -> "Catalogue":
        """Like `filled`, with the values of another catalogue that is numbered alike."""
        features = list(other.feature_values)
        values = other.terms(*self.entries(), features).feature_values
        return self._filled(dict(zip(features, values, strict=True)))

    def repriced(self, model: Model, price: PriceFeatures, prices: Floats) -> "Catalogue":
        """Set these (items,) prices for everybody, where not NaN, and move a unit's revenue by as much.

        An item that has had no price, in the catalogue or in a log, keeps its revenue.
        """
        features = model.features.ids.to_list()
        types, items = self.entries()
        given = self.terms(types, items, features).feature_values
        of_unseen_item = np.full(len(features), np.nan)
        latest = np.vstack([latest_values(model), of_unseen_item])[model.items.find(self.items)]
        old = price.prices(np.where(np.isnan(given), latest[items].T, given))
        new = prices[items]
        changes = np.where(np.isclose(new, old, rtol=1e-12, atol=0), 0, np.nan_to_num(new - old))
        changes *= self.units[items]
        values = {
            features[place]: np.where(np.isnan(new), given[place], of_price)
            for place, of_price in price.values(new).items()
        }
        return replace(self, revenues=self.revenues + changes, feature_values=self.feature_values | values)

    def differs_from(self, other: "Catalogue", features: Sequence[str], *, revenues: bool) -> Flags:
        """Mark the items that have, for some type, other values of these features or other `revenues`.

        The two catalogues must be numbered alike.
        """
        changed = np.zeros(len(self.items), np.bool_)
        for types, items in self.entries(), other.entries():
            old, new = (np.vstack(one.terms(types, items, features)) for one in (self, other))
            differs = ~np.isclose(old, new, rtol=1e-12, atol=0, equal_nan=True)
            compared = differs if revenues else differs[1:]
            changed[items[compared.any(axis=0)]] = True
        return changed

    def among(self, items: Integers) -> "Catalogue":
        """Keep these items alone, which must be in rising order. Types keep their numbers."""
        if len(items) == len(self.items):
            return self
        own_keys, entries = self.own_keys, items
        if len(own_keys):
            own, numbers = self._own_terms.find(items)
            own_keys = own.rows * len(items) + own.items
            entries = np.append(items, len(self.items) + numbers)
        return replace(
            self,
            items=self.items[items],
            categories=self.categories[items],
            labels=self.labels[items],
            units=self.units[items],
            own_keys=own_keys,
            revenues=self.revenues[entries],
            feature_values={feature: values[entries] for feature, values in self.feature_values.items()},
        )

    @cached_property
    def _own_terms(self) -> OfferIndex:
        types, items = np.divmod(self.own_keys, len(self.items))
        return OfferIndex(types, items, len(self.types), len(self.items))

    def _filled(self, defaults: dict[str, Floats]) -> "Catalogue":
        filled = {}
        for feature, of_entries in defaults.items():
            given = self.feature_values.get(feature, np.nan)
            filled[feature] = np.where(np.isnan(given), of_entries, given)
        return replace(self, feature_values=self.feature_values | filled)

    def _items_of(self, marked: Flags) -> Flags:
        """Whether each item has one of the (entries,) that are marked."""
        count = len(self.items)
        items = marked[:count].copy()
        items[self.own_keys[marked[count:]] % count] = True
        return items


def units_of(model: Model, rows: Integers, categories: Integers) -> Floats:
    """Return the units in a sale of the model's items in these rows, or else their category's mean.

    `categories` are the places of those to use where the model has none for an item.
    """
    units = model.items.detail("units")
    is_known = ~np.isnan(units)
    if not is_known.any():
        return np.ones(len(rows))
    places = model.categories.of_rows(rows)
    places = np.where(places < len(model.categories), places, categories)
    means = model.categories.means(np.nan_to_num(units)[:, None], is_known)[:, 0]
    own = np.append(units, np.nan)[rows]
    return np.where(np.isnan(own), means[places], own)


def numbered_alike(first: Catalogue, second: Catalogue) -> tuple[Catalogue, Catalogue]:
    """Give both catalogues the items and types of both, in one order. Neither sells what it did not."""
    listings = [
        pl.DataFrame({"item": one.items, "category": one.categories, "label": one.labels, "units": one.units})
        for one in (first, second)
    ]
    listing = pl.concat(listings).group_by("item", maintain_order=True).agg(pl.all().drop_nulls().first())
    types = pl.concat([first.types, second.types]).unique(maintain_order=True)

    def renumbered(catalogue: Catalogue) -> Catalogue:
        count = len(catalogue.items)
        own_types, own_items = np.divmod(catalogue.own_keys, count)
        keys = positions(catalogue.types, types)[own_types] * len(listing)
        keys += positions(catalogue.items, listing["item"])[own_items]
        order = np.argsort(keys)
        common = catalogue.find_items(listing["item"])
        entries = np.append(np.where(common < count, common, -1), count + order)
        return replace(
            catalogue,
            items=listing["item"],
            categories=listing["category"],
            labels=listing["label"],
            units=listing["units"].to_numpy(),
            types=types,
            own_keys=keys[order],
            revenues=np.append(catalogue.revenues, np.nan)[entries],
            feature_values={
                name: np.append(values, np.nan)[entries] for name, values in catalogue.feature_values.items()
            },
        )

    return renumbered(first), renumbered(second)
