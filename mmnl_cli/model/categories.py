"""A model's categories, each of which is a choice of its own.

Every model has them. One that was fitted without --by-category has a single category, which has no name and
adds nothing to any utility. A *member* is a type within one category.
"""

from dataclasses import dataclass, field, replace
from functools import cache
from typing import Self, TypeVar

import numpy as np
import polars as pl

from mmnl_cli.arrays import Codes, Flags, Floats, Integers
from mmnl_cli.model.rows import Detail, Details, PairValues, positions

Places = TypeVar("Places", Codes, Integers)

ATTRACTION: tuple[Detail, ...] = ("log_attraction", "log_attraction_sd", "log_harmonic_attraction")


class MemberFactors(PairValues):
    """The members' category factors, by category and type. Those of any other member are 0."""

    @property
    def categories(self) -> Codes:
        """The (members,) category of each."""
        return self.codes[0]

    def factors_of(self, categories: Integers, types: Integers) -> Floats:
        """Return the (pairs, category rank) factors of each type in the category that goes with it."""
        return self.at(categories, types)


@dataclass(frozen=True)
class Categories:
    """The categories, with their own factors and deviations. Features are the model's, then its history's."""

    ids: pl.Series  # (categories,) text
    of_items: Integers  # (items,) each one's category, or their number for a cold item that has none
    item_factors: Floats  # (items, category rank)
    feature_factors: Floats  # (features, category rank)
    deviations: Floats  # (categories, features) added to the coefficients, the pooled ones too
    members: MemberFactors
    # `observations` and `purchases`, and for a log of purchases only the three details of attraction
    details: Details = field(default_factory=dict)
    named: bool = True

    @classmethod
    def of(
        cls,
        ids: pl.Series,
        *,
        details: Details,
        item_categories: pl.Series,
        item_factors: Floats,
        feature_factors: Floats,
        deviations: Floats,
        type_ids: pl.Series,
        member_types: pl.Series,
        member_categories: pl.Series,
        member_factors: Floats,
    ) -> Self:
        """Make the categories from ids. `type_ids` are the model's, and the items are in its order.

        Raises:
            ValueError: If an item or a member names a category or a type that is not there.
        """
        of_items = positions(item_categories, ids)
        types = positions(member_types, type_ids)
        categories = positions(member_categories, ids)
        if (item_categories.is_not_null() & pl.Series(of_items == len(ids))).any():
            raise ValueError("an item's category has no row")
        if (types == len(type_ids)).any() or (categories == len(ids)).any():
            raise ValueError("a member's type or category has no row")
        members = MemberFactors.of(categories, types, member_factors)
        return cls(ids, of_items, item_factors, feature_factors, deviations, members, details)

    @classmethod
    @cache
    def single(cls, items: int = 0, features: int = 0) -> Self:
        """Make the one category of a model that was fitted without --by-category. Its id is empty."""
        return cls(
            ids=pl.Series([""]),
            of_items=np.zeros(items, np.int64),
            item_factors=np.zeros((items, 0)),
            feature_factors=np.zeros((features, 0)),
            deviations=np.zeros((1, features)),
            members=MemberFactors(np.zeros(0, np.int64), np.zeros((0, 0))),
            named=False,
        )

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def rank(self) -> int:
        """The number of category factors."""
        return int(self.item_factors.shape[1])

    def find(self, ids: pl.Series) -> Integers:
        """Return the place of each id, or `len(self)` for one that the model has not seen."""
        return positions(ids, self.ids)

    def of_rows(self, items: Codes | Integers) -> Integers:
        """Return the category of each of these rows of items, or `len(self)` for an unseen item."""
        return np.append(self.of_items, len(self))[items]

    def detail(self, name: Detail) -> Floats:
        """Return a (categories,) column, which is NaN throughout if the model lacks it."""
        return self.details.get(name, np.full(len(self), np.nan))

    def means(self, rows: Floats, weights: Flags | Floats) -> Floats:
        """Average (items, k) rows in each category, and last in all, which also serves one with no weight."""
        sums = np.zeros((len(self) + 1, rows.shape[1]))
        np.add.at(sums, self.of_items, rows * weights[:, None])
        totals = np.bincount(self.of_items, weights, len(self) + 1)
        overall = np.append(totals[:-1] == 0, True)
        sums[overall] = sums.sum(axis=0)
        totals[overall] = totals.sum()
        return np.asarray(sums / totals[:, None])

    def with_items_at(self, new_rows: Integers, count: int) -> Self:
        """Follow the model's items to their (old items,) new rows. The rest of `count` have no category."""
        of_items = np.full(count, len(self))
        of_items[new_rows] = self.of_items
        item_factors = np.zeros((count, self.rank))
        item_factors[new_rows] = self.item_factors
        return replace(self, of_items=of_items, item_factors=item_factors)

    def with_types_at(self, new_rows: Integers) -> Self:
        """Follow the model's types to their (old types,) new rows."""
        return replace(self, members=self.members.recoded(second=new_rows))


def commonest_categories(of_offers: Places, offsets: Integers, unknown: int) -> Places:
    """Return the category that most of each assortment's offers are in, or the first of those that tie.

    An offer's category may be `unknown`, which is above all the others. That counts only if all are.
    A fit and a forecast both go by this rule.
    """
    categories = np.minimum.reduceat(of_offers, offsets[:-1])
    highest = np.maximum.reduceat(np.where(of_offers < unknown, of_offers, -1), offsets[:-1])
    mixed = highest > categories
    if mixed.any():
        sizes = np.diff(offsets)
        rows = np.flatnonzero(mixed).repeat(sizes[mixed])
        offers = pl.DataFrame({"row": rows, "category": of_offers[mixed.repeat(sizes)]})
        known = offers.filter(pl.col("category") < unknown)
        commonest = known.group_by("row", maintain_order=True).agg(pl.col("category").mode().min())
        categories[mixed] = commonest["category"]
    return categories
