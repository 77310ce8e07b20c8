"""The options of `prepare transactions`."""

import os
from dataclasses import dataclass, fields
from typing import Annotated, Any, Literal

from mmnl_cli.errors import UsageError
from mmnl_cli.options import Count, Names, PositiveCount, between
from mmnl_cli.preparation.export import JoinOptions
from mmnl_cli.tables.sources import TableInput

MAX_OFFERS = 1_000_000_000
_OFFERS_PER_LINE = 1000  # that a sampled log may have, however long the export


@dataclass(frozen=True, kw_only=True)
class TillOptions(JoinOptions):
    """The columns of till lines, and the ids in them that are no customers or no products."""

    item_col: str = "item"
    clock_col: str | None = None  # the time of day, beside a column of dates
    store_col: str | None = None
    basket_col: str | None = None
    category_col: str | None = None
    quantity_col: str | None = None
    amount_col: str | None = None  # paid for the whole line
    price_col: str | None = None  # of one unit
    cost_col: str | None = None  # what the shop paid; with `revenues`, it is found by its usual names
    cost_per: Literal["unit", "line"] | None = None  # told from the values, unless it is given
    variant_col: str | None = None  # a size or the like, which makes an item of its own
    discount_col: str | None = None  # still to come off the price or the amount
    status_col: str | None = None  # says which lines are void

    guests: Names = ()  # ids in the type column that stand for any customer who gave none
    exclude: Names = ()  # items

    def given(self) -> dict[str, Any]:
        """Return those of these options that are not at their defaults, to pass on to a reader."""
        own = ((field, getattr(self, field.name)) for field in fields(TillOptions))
        return {field.name: value for field, value in own if value not in (field.default, (), [])}


@dataclass(frozen=True, kw_only=True)
class TransactionOptions(TillOptions):
    """Which lines to keep, and how to tell what was on offer."""

    categories: Names = ()
    top: PositiveCount | None = None

    period: Literal["day", "week", "month"] | None = None  # a week, unless times are plain numbers
    window: Annotated[int, between(0, 100_000)] | None = None  # days on either side
    availability: TableInput | None = None
    pool_stores: bool = False
    drop_own_sales: bool = False

    by_category: bool = False
    no_purchase: bool = False
    no_purchase_sample: PositiveCount | None = None  # rows with no purchase to keep for each purchase
    seed: Count = 0
    max_offers: PositiveCount = MAX_OFFERS  # in the whole log
    revenues: str | os.PathLike[str] | None = None  # where the revenues table is to go

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.no_purchase_sample is not None:
            object.__setattr__(self, "no_purchase", True)
        if self.window is not None and self.period:
            raise UsageError("--period and --window are two ways to say the same. Keep one.")
        if self.availability is not None and (self.window is not None or self.drop_own_sales):
            raise UsageError("With --availability nothing is inferred. Drop --window and --drop-own-sales.")
        if self.no_purchase and not self.needs_categories and self.top is None:
            raise UsageError(
                "--no-purchase counts baskets with none of the items. Choose them with --category or --top, "
                "or add --by-category."
            )
        if self.cost_col and self.revenues is None:
            raise UsageError("--cost-col gives the margins of a revenues table. Add --revenues FILE.")
        if self.cost_per and not self.cost_col:
            raise UsageError("--cost-per says how to read the costs. Name their column with --cost-col.")

    def offer_limit(self, lines: int) -> int:
        """Return the most offers that the log of so many lines may have.

        A sample by category is the smallest log of a whole shop, so there the default grows with the export.
        """
        grows = self.max_offers == MAX_OFFERS and self.by_category and self.no_purchase_sample is not None
        return max(self.max_offers, _OFFERS_PER_LINE * lines) if grows else self.max_offers

    @property
    def by_visit(self) -> bool:
        """Whether the log is made from a list of all visits, rather than from each basket on its own."""
        return self.by_category or self.no_purchase

    @property
    def offers_persist(self) -> bool:
        """Whether an item is taken to be on offer also in periods in which it did not sell."""
        has_other_rule = self.window is not None or self.availability is not None or self.drop_own_sales
        return self.by_visit and not has_other_rule

    @property
    def needs_categories(self) -> bool:
        """Whether the export must have a column of categories."""
        return self.by_category or bool(self.categories)
