"""A change that is asked about, checked and applied to the plan and its terms."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import polars as pl

from mmnl_cli.arrays import Flags
from mmnl_cli.decisions.catalogue import Catalogue
from mmnl_cli.decisions.whatif import terms
from mmnl_cli.decisions.whatif.after import unmodelled_prices
from mmnl_cli.decisions.whatif.names import require_among
from mmnl_cli.decisions.whatif.plan import Plan
from mmnl_cli.decisions.whatif.scenario import require_revenues
from mmnl_cli.errors import UsageError
from mmnl_cli.messages import counted, listed
from mmnl_cli.model import Model
from mmnl_cli.tables.sources import TableInput

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Change:
    """The flags that say what is to be different. The others apply on top of `after`."""

    drop: Sequence[str] = ()
    add: Sequence[str] = ()
    prices: Mapping[str, float] = field(default_factory=dict)
    after: TableInput | None = None

    def __post_init__(self) -> None:
        if not (self.drop or self.add or self.prices) and self.after is None:
            raise UsageError(
                "Nothing changes. Say what should, with --drop ITEM, --add ITEM, --price ITEM=VALUE or "
                "--after FILE."
            )
        for flag, items in ("--add", self.add), ("--price", self.prices):
            if both := [item for item in items if item in self.drop]:
                raise UsageError(f"--drop and {flag} both name {listed(both)}. Leave out one of the two.")


@dataclass(frozen=True)
class Side:
    """Before or after: the offers, and their terms."""

    plan: Plan
    catalogue: Catalogue

    @cached_property
    def offered(self) -> Flags:
        """Whether the plan has each of the catalogue's items, and that is for sale."""
        return self.catalogue.items.is_in(self.plan.items.implode()).to_numpy() & self.catalogue.available

    @property
    def offered_items(self) -> pl.Series:
        """Those items."""
        return self.catalogue.items.filter(self.offered)


def before_and_after(
    model: Model,
    catalogue: Catalogue,
    given: Plan | None,
    second: Plan | Catalogue | dict[str, float] | None,
    change: Change,
) -> tuple[Side, Side]:
    """Work out what is on offer before and after. Without a plan, an added item is not on offer before."""
    if given is not None:
        require_revenues(given, catalogue)
    later_terms = catalogue
    if isinstance(second, Catalogue):
        catalogue, later_terms = terms.numbered_alike(catalogue, second)
        _warn_of_unmodelled_prices(model, catalogue, later_terms)
        later_terms = terms.filled_from(later_terms, catalogue)
    elif isinstance(second, Plan):
        require_revenues(second, catalogue)
    elif second:
        unlisted = f"{catalogue.name} does not list"
        require_among(second, catalogue.items, "--after", unlisted, "Give it a revenue there.")
        later_terms = terms.repriced(model, catalogue, second, "--after")

    def everything_in(table: Catalogue) -> Plan:
        return Plan.for_everybody(table.name, table.items.filter(table.available))

    added = pl.Series(change.add, dtype=pl.String).unique(maintain_order=True)
    for_sale = later_terms.items.filter(later_terms.available)
    require_among(added, for_sale, "--add", f"{later_terms.name} does not list", "Give it a revenue there.")
    before = Side(given or everything_in(catalogue).without(added), catalogue)
    plan = second if isinstance(second, Plan) else given or everything_in(later_terms)

    on_offer = Side(plan, later_terms).offered_items
    require_among(
        change.drop, on_offer, "--drop", f"{plan.name} does not offer", "Name an item that it does."
    )
    plan = plan.without(pl.Series(change.drop, dtype=pl.String)).including(added)
    on_offer = Side(plan, later_terms).offered_items
    if not (model.items.knows(on_offer).any() or len(added)):
        raise UsageError("The change leaves nothing on offer, so every sale would be lost. Keep an item.")
    if change.prices:
        require_among(
            change.prices, on_offer, "--price", f"{plan.name} does not offer", "Name one that it does."
        )
        later_terms = terms.repriced(model, later_terms, change.prices, "--price")
    return before, Side(plan, later_terms)


def _warn_of_unmodelled_prices(model: Model, before: Catalogue, after: Catalogue) -> None:
    if not all(name in one.feature_values for one in (before, after) for name in unmodelled_prices(model)):
        return
    changed = terms.on_other_terms(before, after, unmodelled_prices(model), revenues=False)
    items = before.items.filter(changed & before.available & after.available)
    if len(items):
        logger.warning(
            "The model has no price feature, so the new prices of %s in %s neither cost nor win sales: %s. "
            "To allow for prices, fit with --feature price.",
            counted(len(items), "item"),
            after.name,
            listed(items),
        )
