"""What a fitted model holds.

utility(type, item) = type.intercept + item.intercept + type.factors · item.factors
                      + Σ value × (feature.intercept + type.factors · feature.factors)

Named categories and a purchase history add terms to that, which docs/model.md gives and `member_vectors`
works out. A model with neither is called *plain*. Items may have `slopes` of their own, which add to the
coefficients, and `incidence` may set whether a visit buys apart from which item it takes. `segments` make
each type a mixture.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from mmnl_cli.arrays import Flags, Floats
from mmnl_cli.model.attribute_effects import AttributeEffects
from mmnl_cli.model.categories import Categories
from mmnl_cli.model.incidence import Incidence
from mmnl_cli.model.metadata import LoggedOffers, ModelInfo
from mmnl_cli.model.purchase_history import PurchaseHistory
from mmnl_cli.model.rows import (
    FACTORS,
    INTERCEPT,
    POOLED,
    TYPE_INTERCEPT,
    Rows,
    UnseenTrend,
    Vectors,
    with_zero_row,
)
from mmnl_cli.model.segments import Segments
from mmnl_cli.model.store_ranges import StoreRanges

if TYPE_CHECKING:
    from scipy.sparse import csr_array

AnyModel = TypeVar("AnyModel", bound="ModelContents")


@dataclass(frozen=True)
class ModelContents:
    """Utilities in factored form, with a record of how they were fitted.

    Every instance is a `Model`. The modules that `Model`'s own methods call know it by this class.
    """

    types: Rows
    items: Rows
    features: Rows
    info: ModelInfo
    logged: LoggedOffers | None = None
    item_attributes: AttributeEffects | None = None
    type_attributes: AttributeEffects | None = None
    categories: Categories = field(default_factory=Categories.single)
    history: PurchaseHistory | None = None
    incidence: Incidence | None = None  # without it, no purchase competes like any item
    segments: Segments | None = None
    stores: StoreRanges | None = None
    # Only in a view of a model with history: (types, items) utilities, with an entry, even if it is 0,
    # for each item that a type has bought and for no other.
    bonuses: "csr_array | None" = None

    def __post_init__(self) -> None:
        if not self.by_category:  # the one category takes in whatever items and features there are
            object.__setattr__(self, "categories", Categories.single(len(self.items), len(self.all_features)))

    @property
    def rank(self) -> int:
        """The number of factors."""
        return int(self.types.factors.shape[1])

    @property
    def no_purchase(self) -> bool:
        """Whether utilities are relative to buying nothing. If not, only their differences mean anything."""
        return bool(self.info["no_purchase"])

    @property
    def by_category(self) -> bool:
        """Whether the model was fitted with --by-category, so that its categories have names."""
        return self.categories.named

    @property
    def attribute_effects(self) -> list[AttributeEffects]:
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
    def averaged_items(self) -> Flags:
        """The items whose average stands for an unseen one: the log's, or all if the log had none of them."""
        return ~self.cold_items | self.cold_items.all()

    @property
    def offer_rates(self) -> Floats:
        """The (items,) offers of each for an observation in its category, or NaN if that is not recorded."""
        observations = self.categories.detail("observations")
        if not self.by_category:
            observations = np.array([self.info.get("statistics", {}).get("observations", np.nan)])
        return self.items.detail("offered") / np.append(observations, np.inf)[self.categories.of_items]

    @property
    def unseen_item_lift(self) -> float:
        """By how much a new item beats the average one, where items are short-lived."""
        return self.info.get("statistics", {}).get("unseen_item_lift", 0.0)

    @property
    def has_sampled_alternatives(self) -> bool:
        """Whether its log had only a sample of each assortment."""
        return self.info.get("log", {}).get("sampled") == "alternatives"

    @property
    def has_trend(self) -> bool:
        """Whether the features of an unseen item say something of its intercept."""
        return "trend" in self.features.details

    @property
    def item_slopes(self) -> Floats | None:
        """The (items, features) additions to the coefficients, if the items have any."""
        slopes = self.items.details.get("slopes")
        return None if slopes is None else np.nan_to_num(slopes)

    @cached_property
    def item_offsets(self) -> Floats:
        """The (items + categories + 1, segments) offsets, in a model that has segments.

        After the items comes each category's average item, as in `MemberVectors`, and last that of all. It
        has their mean attraction in each segment, and stands in for a cold item that has no offsets too.
        """
        offsets = self.items.details["offsets"]
        is_known = ~np.isnan(offsets[:, 0])
        averages = np.log(self.categories.means(np.exp(np.nan_to_num(offsets)), is_known))
        return np.vstack([np.where(is_known[:, None], offsets, averages[self.categories.of_items]), averages])

    @cached_property
    def all_features(self) -> Rows:
        """The features that are read from columns, and then those of history."""
        return self.features if self.history is None else self.features.followed_by(self.history.features)

    def vectors(self) -> Vectors:
        """Lay the rows out as vectors. They lack the terms of categories and history: see `of_category`."""
        count = len(self.types)
        types = np.zeros((count + 1, self.rank + 3))
        types[:count, TYPE_INTERCEPT] = self.types.intercepts
        types[:count, INTERCEPT] = 1
        types[:count, FACTORS] = self.types.factors
        types[count, POOLED] = 1
        items = self.items.vectors(of_items=True)
        average_item = (items - self.items.trend_vectors())[self.averaged_items].mean(axis=0)
        average_item[[INTERCEPT, POOLED]] += self.unseen_item_lift
        bonuses = None
        if (own := self.bonuses) is not None:
            starts = np.append(own.indptr, own.indptr[-1])
            bonuses = type(own)((own.data, own.indices, starts), (count + 1, len(items) + 1))
        slopes = self.item_slopes
        return Vectors(
            types=types,
            items=np.vstack([items, average_item]),
            features=self.features.vectors(of_items=False),
            bonuses=bonuses,
            trend=UnseenTrend(len(items), self.features.trend_vectors()) if self.has_trend else None,
            slopes=None if slopes is None else with_zero_row(slopes),
        )
