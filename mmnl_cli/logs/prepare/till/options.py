"""The settings of `prepare transactions`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from mmnl_cli.errors import UsageError
from mmnl_cli.logs.prepare.input_table import ExportOptions
from mmnl_cli.tables.sources import Source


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
    status_col: str | None = None  # says which lines are void
    guests: Sequence[str] = ()  # ids in the type column that stand for any customer who gave none
    categories: Sequence[str] = ()
    top: int | None = None
    period: Literal["day", "week", "month"] | None = None  # a week, unless times are plain numbers
    window: int | None = None  # days on either side
    availability: Source | None = None
    pool_stores: bool = False
    drop_own_sales: bool = False
    no_purchase: bool = False
    max_offers: int = 1_000_000_000  # in the whole log
    needs_prices: bool = False  # for a revenues table

    def check(self) -> None:
        """Raise UsageError if the settings contradict each other."""
        if self.window is not None and self.period:
            raise UsageError("--period and --window are two ways to say the same. Keep one.")
        if self.availability is not None and (self.window is not None or self.drop_own_sales):
            raise UsageError("With --availability nothing is inferred. Drop --window and --drop-own-sales.")
        if self.no_purchase and not self.categories and self.top is None:
            raise UsageError(
                "--no-purchase counts baskets with none of the items. Choose them with --category or --top."
            )

    def named_columns(self) -> dict[str, str]:
        """Return the name that the user gave to each role that has one. It is empty for "there is none"."""
        roles = ["type", "time", "clock", "store", "basket", "category", "quantity", "amount", "price"]
        named = {role: getattr(self, f"{role}_col") for role in [*roles, "status"]}
        if self.item_col != "item":
            named["item"] = self.item_col
        return {role: name for role, name in named.items() if name is not None}
