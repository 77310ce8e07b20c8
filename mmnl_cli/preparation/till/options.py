"""The settings of `prepare transactions`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from mmnl_cli.errors import UsageError
from mmnl_cli.preparation.input_table import ExportOptions
from mmnl_cli.tables.sources import TableInput


@dataclass(frozen=True, kw_only=True)
class TransactionOptions(ExportOptions):
    """The columns of till lines, and how to tell what was on offer."""

    item_col: str = "item"
    clock_col: str | None = None  # the time of day, beside a column of dates
    store_col: str | None = None
    basket_col: str | None = None
    category_col: str | None = None
    quantity_col: str | None = None
    amount_col: str | None = None  # paid for the whole line
    price_col: str | None = None  # of one unit
    cost_col: str | None = None  # what the shop paid
    cost_per: Literal["unit", "line"] | None = None  # told from the values, unless it is given
    status_col: str | None = None  # says which lines are void
    guests: Sequence[str] = ()  # ids in the type column that stand for any customer who gave none
    categories: Sequence[str] = ()
    by_category: bool = False
    exclude: Sequence[str] = ()  # items
    top: int | None = None
    period: Literal["day", "week", "month"] | None = None  # a week, unless times are plain numbers
    window: int | None = None  # days on either side
    availability: TableInput | None = None
    pool_stores: bool = False
    drop_own_sales: bool = False
    no_purchase: bool = False
    no_purchase_sample: int | None = None  # rows with no purchase to keep for each purchase
    seed: int = 0
    max_offers: int = 1_000_000_000  # in the whole log
    needs_prices: bool = False  # for a revenues table

    @property
    def by_visit(self) -> bool:
        """Whether the log is made from a list of all visits, rather than from each basket on its own."""
        return self.by_category or self.no_purchase_sample is not None

    @property
    def offers_stand(self) -> bool:
        """Whether an item is taken to be on offer also in periods in which it did not sell."""
        has_other_rule = self.window is not None or self.availability is not None or self.drop_own_sales
        return self.by_category and not has_other_rule

    @property
    def needs_categories(self) -> bool:
        """Whether the export must have a column of categories."""
        return self.by_category or bool(self.categories)

    @property
    def wants_names(self) -> bool:
        """Whether the revenues table is to have the items' names."""
        return self.needs_prices and (self.by_category or bool(self.cost_col))

    def check(self) -> None:
        """Raise UsageError if the settings contradict each other."""
        if self.window is not None and self.period:
            raise UsageError("--period and --window are two ways to say the same. Keep one.")
        if self.availability is not None and (self.window is not None or self.drop_own_sales):
            raise UsageError("With --availability nothing is inferred. Drop --window and --drop-own-sales.")
        if self.no_purchase and not self.needs_categories and self.top is None:
            raise UsageError(
                "--no-purchase counts baskets with none of the items. Choose them with --category or --top, "
                "or add --by-category."
            )
        if self.cost_col and not self.needs_prices:
            raise UsageError("--cost-col gives the margins of a revenues table. Add --revenues FILE.")
        if self.cost_per and not self.cost_col:
            raise UsageError("--cost-per says how to read the costs. Name their column with --cost-col.")

    def named_columns(self) -> dict[str, str]:
        """The name that the user gave to each role that has one. It is empty for "there is none"."""
        roles = ["type", "time", "clock", "store", "basket", "category", "quantity", "amount", "price"]
        named = {role: getattr(self, f"{role}_col") for role in [*roles, "cost", "status"]}
        if self.item_col != "item":
            named["item"] = self.item_col
        return {role: name for role, name in named.items() if name is not None}
