"""The fitted model.

utility(type, item) = type.intercept + item.intercept + type.factors · item.factors
                      + Σ value × (feature.intercept + type.factors · feature.factors)

Categories and history add terms to that, which docs/model.md gives. Their code, and that of attributes, is
imported only for a model that has them, since importing is most of a small command's time.
"""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.model import file, table
from mmnl_cli.model.info import ModelInfo
from mmnl_cli.model.logged import LoggedOffers
from mmnl_cli.model.rows import Rows
from mmnl_cli.tables.output_files import atomic_output
from mmnl_cli.tables.sources import read_bytes

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from mmnl_cli.model.attributes.effects import AttributeEffects
    from mmnl_cli.model.shop.categories import Categories
    from mmnl_cli.model.shop.purchase_history import PurchaseHistory
    from mmnl_cli.model.shop.views import PlainViews


class Trend(NamedTuple):
    """What the values of an unseen item's features say of the item itself, beside their usual effect."""

    first_unseen: int  # among the rows of `Vectors.items`
    features: Floats  # (features, rank + 3)


class Vectors(NamedTuple):
    """The model as dot products: a type's with an item's is a utility, and with a feature's a coefficient.

    Types and items each have one more row than the model, where `Rows.find` points for an unseen id. The last
    type is the population, whose utilities are the pooled model's. The last item is the average of the log's,
    less any trend, which an offer of it gets back at its own values.
    """

    types: Floats  # (types + 1, rank + 3)
    items: Floats  # (items + 1, rank + 3)
    features: Floats  # (features, rank + 3)
    bonuses: "csr_array | None" = None  # (types + 1, items + 1) to add to the utilities; indices are sorted
    trend: Trend | None = None

    def offers(self, items: Integers, values: Floats) -> Floats:
        """The vectors of these rows of `items`, with their (offers, features) values folded in."""
        offers = self.items[items] + values @ self.features
        if self.trend:
            unseen = items >= self.trend.first_unseen
            offers[unseen] += values[unseen] @ self.trend.features
        return offers


@dataclass(frozen=True)
class Model:
    """Utilities in factored form, with a record of how they were fitted."""

    types: Rows
    items: Rows
    features: Rows
    info: ModelInfo
    logged: LoggedOffers | None = None
    item_attributes: "AttributeEffects | None" = None
    type_attributes: "AttributeEffects | None" = None
    categories: "Categories | None" = None
    history: "PurchaseHistory | None" = None
    # Only in a plain view of a model with history: (types, items) utilities, with an entry, even if it is 0,
    # for each item that a type has bought and for no other.
    bonuses: "csr_array | None" = None

    @property
    def rank(self) -> int:
        """The number of factors."""
        return int(self.types.factors.shape[1])

    @property
    def no_purchase(self) -> bool:
        """Whether utilities are relative to buying nothing. If not, only their differences mean anything."""
        return bool(self.info["no_purchase"])

    @property
    def attribute_effects(self) -> list["AttributeEffects"]:
        """The effects of the items' attributes and of the types', as far as the model has them."""
        return [effects for effects in (self.item_attributes, self.type_attributes) if effects]

    @property
    def cold_items(self) -> Flags:
        """Whether each item was in no log, and has its row from its attributes alone."""
        return (self.items.detail("offered") == 0) & (self.item_attributes is not None)

    @property
    def cold_types(self) -> Flags:
        """Whether each type was in no log, and has its row from its attributes alone."""
        return (self.types.detail("observations") == 0) & (self.type_attributes is not None)

    @property
    def by_category(self) -> bool:
        """Whether it was fitted with named categories, each a choice of its own."""
        return self.categories is not None

    @property
    def is_plain(self) -> bool:
        """Whether it has neither categories nor history, so that `vectors` is all there is to it."""
        return self.categories is None and self.history is None

    @property
    def has_trend(self) -> bool:
        """Whether the features of an unseen item say something of its intercept."""
        return "trend" in self.features.details

    @cached_property
    def all_features(self) -> Rows:
        """The features that are read from columns, and then those of history."""
        return self.features if self.history is None else self.features.followed_by(self.history.features)

    def of_category(self, name: str) -> "Model":
        """A plain view of one category: its items alone, with all types. Raises KeyError if there is none."""
        place = None if self.categories is None else self.categories.ids.index_of(name)
        if place is None:
            raise KeyError(name)
        return self._views.of_category(place)

    def flattened(self) -> "Model":
        """A plain view of a model without categories, in which any history is folded into the rows."""
        if self.categories is not None:
            raise ValueError("A model with categories has a plain view of each: use of_category.")
        return self if self.history is None else self._views.of_category(0)

    @cached_property
    def _views(self) -> "PlainViews":
        from mmnl_cli.model.shop.views import PlainViews  # which is built on this module

        return PlainViews(self)

    def vectors(self) -> Vectors:
        """The rows as vectors, whose columns are for two intercepts, the factors and the pooled fit.

        They leave out categories and history, so take a plain view first.
        """
        count = len(self.types)
        types = np.column_stack([self.types.intercepts, np.ones(count), self.types.factors, np.zeros(count)])
        population = np.append(np.zeros(self.rank + 2), 1)

        def facing_types(rows: Rows, takes_type_intercept: bool) -> Floats:
            return np.column_stack(
                [np.full(len(rows), takes_type_intercept), rows.intercepts, rows.factors, rows.pooled]
            )

        items = facing_types(self.items, takes_type_intercept=True)
        untrended = items - trend_vectors(self.items)
        logged = untrended if self.cold_items.all() else untrended[~self.cold_items]
        bonuses = None
        if self.bonuses is not None:
            bonuses = self.bonuses.copy()
            bonuses.resize(count + 1, len(items) + 1)
        return Vectors(
            types=np.vstack([types, population]),
            items=np.vstack([items, logged.mean(axis=0)]),
            features=facing_types(self.features, takes_type_intercept=False),
            bonuses=bonuses,
            trend=Trend(len(items), trend_vectors(self.features)) if self.has_trend else None,
        )

    def to_frame(self) -> pl.DataFrame:
        """The table that the model file holds."""
        return pl.concat(self._contents().parts())

    def to_bytes(self) -> bytes:
        """The contents of the model file."""
        return file.encode(self._contents())

    def _contents(self) -> file.Contents:
        if self.bonuses is not None:
            raise ValueError("A plain view of a model with history has no file. Save the model itself.")
        frame = table.to_table(self.types, self.items, self.features)
        attributes = None
        if self.attribute_effects:
            from mmnl_cli.model.attributes import stored

            for effects in self.attribute_effects:
                frame = stored.add_to_table(frame, effects)
            attributes = stored.to_text(self.attribute_effects)
        contents = file.Contents(frame, self.info, self.logged, attributes)
        if self.is_plain:
            return contents
        from mmnl_cli.model.shop.stored import added_to

        return added_to(contents, self.types, self.items, self.categories, self.history)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model file, whole or not at all."""
        with atomic_output(path) as output:
            output.write(self.to_bytes())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a model file; `-` is standard input. Raises DataError if it is not a sound model."""
        content, name = read_bytes(path)
        contents = file.decode(content, name)
        types, items, features = table.from_table(contents.table, name)
        model = cls(types, items, features, contents.info, contents.logged)
        if contents.info["format_version"] > 1:
            from mmnl_cli.model.shop.loading import read_shop

            categories, history = read_shop(contents, types, items, name)
            model = replace(model, categories=categories, history=history)
        if contents.attributes:
            from mmnl_cli.model.attributes import stored

            model = replace(
                model,
                item_attributes=stored.from_file("item", contents.table, contents.attributes, name),
                type_attributes=stored.from_file("type", contents.table, contents.attributes, name),
            )
        return model


def trend_vectors(rows: Rows) -> Floats:
    """The trend of items or features, laid out as their `Vectors` are. It is 0 where there is none."""
    vectors = np.zeros((len(rows), rows.factors.shape[1] + 3))
    vectors[:, 1] = rows.detail("trend")
    vectors[:, -1] = rows.detail("pooled_trend")
    return np.nan_to_num(vectors, copy=False)
