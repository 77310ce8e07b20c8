"""A given plan, carried out in a shop: what `whatif`, `reprice` and elasticities start from.

A plan is read back from a table that `recommend` wrote, or from a bare list of items.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Integers, spans
from mmnl_cli.decisions.catalogue import Assortments, Catalogue
from mmnl_cli.decisions.market import EVERYBODY, Market, Visitors
from mmnl_cli.decisions.rules import Rules
from mmnl_cli.decisions.shop import Category, Shop, ShopOptions
from mmnl_cli.decisions.side_tables import read_revenues_table
from mmnl_cli.decisions.table_checks import warn_of_unread
from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.messages import counted, listed
from mmnl_cli.model import Model
from mmnl_cli.model.features import feature_columns
from mmnl_cli.model.rows import positions
from mmnl_cli.tables.roles import (
    COSTS,
    candidate_columns,
    columns_called,
    item_column,
    type_column,
    usual_names,
)
from mmnl_cli.tables.sources import TableInput
from mmnl_cli.tables.table import Table, TableOptions


@dataclass(frozen=True, kw_only=True)
class ScenarioOptions(ShopOptions):
    """The options that say what is on offer now, and to whom."""

    plan: TableInput | None = None  # by default, all that is for sale


@dataclass(frozen=True)
class Plan:
    """Which items are offered to each *audience*: a type, a group, or everybody. It has no terms of sale."""

    name: str  # of the table, for messages
    made_for: Literal["type", "group", "everybody"]
    audiences: pl.Series  # (audiences,) the ids of the types or the groups
    items: pl.Series  # (items,) ids
    offer_audiences: Integers  # (offers,)
    offer_items: Integers  # (offers,) no pair comes twice
    members: pl.DataFrame | None = None  # the columns group and type, if the table has both

    @classmethod
    def for_everybody(cls, name: str, items: pl.Series) -> Self:
        """Make the plan that offers these distinct items to all."""
        numbers = np.arange(len(items))
        return cls(name, "everybody", pl.Series([EVERYBODY]), items, np.zeros_like(numbers), numbers)

    def is_for_stores(self, model: Model) -> bool:
        """Whether its groups are the model's stores."""
        stores = model.stores if self.made_for == "group" else None
        return stores is not None and self.audiences.is_in(stores.ids.implode()).all()

    def without(self, items: pl.Series) -> Self:
        """Return the plan in which nobody is offered these items."""
        stays = ~self.items.is_in(items.implode()).to_numpy()
        kept = stays[self.offer_items]
        return replace(
            self,
            items=self.items.filter(stays),
            offer_audiences=self.offer_audiences[kept],
            offer_items=(stays.cumsum() - 1)[self.offer_items[kept]],
        )

    def including(self, items: pl.Series) -> Self:
        """Return the plan in which every audience is offered these distinct items too."""
        others = self.without(items)
        audiences, added = np.indices((len(self.audiences), len(items))).reshape(2, -1)
        return replace(
            self,
            items=pl.concat([others.items, items]),
            offer_audiences=np.append(others.offer_audiences, audiences),
            offer_items=np.append(others.offer_items, len(others.items) + added),
        )

    def differences(self, other: "Plan") -> pl.Series:
        """List the items that the two plans may offer to different people."""
        if self.made_for != other.made_for:
            return pl.concat([self.items, other.items]).unique()
        items = pl.concat([self.items, other.items]).unique()
        audiences = pl.concat([self.audiences, other.audiences]).unique()
        codes = [
            positions(plan.audiences, audiences)[plan.offer_audiences] * len(items)
            + positions(plan.items, items)[plan.offer_items]
            for plan in (self, other)
        ]
        in_one_alone = np.setxor1d(codes[0], codes[1], assume_unique=True)
        return items.filter(np.bincount(in_one_alone % len(items), minlength=len(items)) > 0)


def read_plan(model: Model, source: TableInput, options: TableOptions) -> Plan:
    """Read a plan in any of the layouts of docs/recommending.md."""
    return plan_in(read_revenues_table(model, source, options), model)


def plan_in(table: Table, model: Model) -> Plan:
    """Interpret a table as a plan. Without a column of types or groups, it is for everybody."""
    item_col = "assortment" if has_row_per_assortment(table) else item_column(table, model.items.ids)
    rows, items = _offers(table, item_col, model)
    if not len(items):
        raise DataError(f"{table.name} offers no item. Give a plan with at least one.")
    distinct_items = items.unique(maintain_order=True)
    group_col = _group_column(table, model, repeats_items=len(distinct_items) < len(items))
    type_col = type_column(table, model.types.ids, taken=[item_col, "group", group_col])
    types = table.ids(type_col, among=model.types.ids, allow_missing=False) if type_col else None
    groups = table.ids(group_col, allow_missing=False) if group_col else None
    terms = columns_called(table.frame.columns, usual_names("revenue", "price", *COSTS))
    terms += [feature.column for feature in feature_columns(model)]
    fix = "A plan offers every item that has a row. If it says which to offer, keep only their rows."
    warn_of_unread(table, model, [item_col, type_col, group_col, *terms], fix)
    if groups is not None and (groups == EVERYBODY).all():
        return Plan.for_everybody(table.name, distinct_items)
    ids = types if groups is None else groups
    if ids is None:
        return Plan.for_everybody(table.name, distinct_items)

    audiences = ids.unique(maintain_order=True)
    codes = positions(ids, audiences)[rows] * len(distinct_items) + positions(items, distinct_items)
    offer_audiences, offer_items = np.divmod(pl.Series(codes).unique().sort().to_numpy(), len(distinct_items))
    members = None
    if groups is not None and types is not None:
        members = pl.DataFrame({"group": groups, "type": types}).unique(maintain_order=True)
    made_for: Literal["type", "group"] = "type" if groups is None else "group"
    return Plan(table.name, made_for, audiences, distinct_items, offer_audiences, offer_items, members)


def _group_column(table: Table, model: Model, *, repeats_items: bool) -> str | None:
    """Find a plan's groups. Where items repeat, a store or a region is one, unless it is a type."""
    if table.has("group"):
        return "group"
    names = candidate_columns(table, "group", "store") if repeats_items and not table.has("type") else []
    return next((name for name in names if not model.types.knows(table.ids(name)).all()), None)


def has_row_per_assortment(table: Table) -> bool:
    """Whether the table has a row for each assortment, as `--nested` writes it."""
    return table.has("assortment") and not table.has("item")


def _offers(table: Table, column: str, model: Model) -> tuple[Integers, pl.Series]:
    """Return the row of the table that each offer is in, and its item."""
    if not has_row_per_assortment(table):
        items = table.ids(column, among=model.items.ids, allow_missing=False)
        return np.arange(len(items)), items
    lists = table.lists(column)
    rows = np.repeat(np.arange(len(table)), np.diff(lists.offsets))
    items = table.as_ids(lists.values.alias(column), among=model.items.ids)
    return rows[items.is_not_null().to_numpy()], items.drop_nulls()


@dataclass(frozen=True)
class Scenario:
    """Visitors who meet a plan in a shop."""

    shop: Shop
    plan: Plan
    visitors: Visitors

    @classmethod
    def read(cls, model: Model, catalogue: Catalogue, options: ScenarioOptions) -> Self:
        """Read the plan and the groups, and check them against the model and the catalogue."""
        given = None if options.plan is None else read_plan(model, options.plan, options)
        shop = open_shop_for(model, catalogue, given, options)
        plan = given or Plan.for_everybody(catalogue.name, catalogue.items)
        return cls(shop, plan, read_visitors(shop, [plan], options))

    def market(self, category: Category, like: Market | None = None) -> Market:
        """Open a category's market with the plan on offer.

        A plan for single types or stores is taken at its word. Of any other, a store offers what it stocks.
        It is quicker given one `like` it, from a scenario with the same model and visitors.
        """
        if like is None:
            market = self.shop.market(category, self.visitors)
        else:
            market = replace(like, catalogue=self.shop.catalogue.among(category.items))
        if (stocked := self.visitors.stocked) is not None:
            is_literal = self.plan.is_for_stores(self.shop.model) or self.plan.made_for == "type"
            market = replace(market, stocked=None if is_literal else stocked[:, category.items])
        return market.offering_each(self._assortments(category), self._assignments)

    def _assortments(self, category: Category) -> Assortments:
        """List each audience's items in the category, in rising order, and last an empty assortment."""
        order, offsets = self._offers_by_item
        allowed = np.flatnonzero(category.allowed)
        in_shop = category.items[allowed]
        places, offers = spans(offsets[in_shop], offsets[in_shop + 1])
        audiences = self.plan.offer_audiences[order[offers]]
        by_audience = np.argsort(audiences, kind="stable")
        count = len(self.plan.audiences) + 1
        return Assortments.from_pairs(audiences[by_audience], allowed[places[by_audience]], count)

    @cached_property
    def _assignments(self) -> Integers:
        """Each visitor's audience, or one past the last for a visitor who is offered nothing."""
        if self.plan.made_for == "everybody":
            return np.zeros(len(self.visitors), np.int64)
        ids = self.visitors.ids if self.plan.made_for == "type" else self.visitors.groups
        assert ids is not None
        return positions(ids, self.plan.audiences)

    @cached_property
    def _offers_by_item(self) -> tuple[Integers, Integers]:
        """The plan's offers in the order of the shop's items, and the (items + 1,) offsets of those."""
        catalogue = self.shop.catalogue
        items = catalogue.find_items(self.plan.items)[self.plan.offer_items]
        order = np.argsort(items, kind="stable")
        return order, np.searchsorted(items[order], np.arange(len(catalogue.items) + 1))


def open_shop_for(
    model: Model,
    catalogue: Catalogue,
    plan: Plan | None,
    options: ShopOptions,
    later: Sequence[str] = (),
    added: Sequence[str] = (),
) -> Shop:
    """Open the shop that sells the plan's items, or without a plan all that the model can value.

    It also sells what it can of the items that are to be offered `later`, and all that are `added`.
    A feature such as position depends on the assortment's size, so that is limited to the plan's largest, as
    it was when `recommend` made the plan.
    """
    named = pl.Series([*later, *added], dtype=pl.String)
    if plan is not None:
        require_revenues(plan, catalogue)
        named = pl.concat([plan.items, named])
    include = list(dict.fromkeys([*added, *named.filter(~model.items.knows(named))]))
    rules = Rules(include=include, categories=options.categories)
    if not catalogue.has_revenues:
        rules = replace(rules, max_size=len(catalogue.items))
    if plan is not None:
        others = catalogue.items.filter(~catalogue.named(named)).to_list()
        rules = replace(rules, max_size=max(_largest_assortment(model, plan), len(include)), exclude=others)
    return Shop.open(model, catalogue, rules, options.no_purchase_rate, options.retention, options.per)


def require_revenues(plan: Plan, catalogue: Catalogue) -> None:
    """Raise DataError if the plan has an item that is for sale to nobody."""
    for_sale = np.append(catalogue.available, False)[catalogue.find_items(plan.items)]
    if not for_sale.all():
        lacking = plan.items.filter(~for_sale)
        raise DataError(
            f"{plan.name} offers {counted(len(lacking), 'item')} with no revenue in {catalogue.name}: "
            f"{listed(lacking)}. Give each a row there."
        )


def read_visitors(shop: Shop, plans: Sequence[Plan], options: ShopOptions) -> Visitors:
    """Take the members of the plans' groups, or else the plans' types, or else all of the model's.

    `options.types` narrows that. They count as the groups table says, or else by their logged visits.
    """
    wanted = None if options.types is None else pl.Series(options.types, dtype=pl.String)
    table = _members(shop.model, plans, options)
    if table is None:
        if of_types := [plan.audiences for plan in plans if plan.made_for == "type"]:
            ids = pl.concat(of_types)
        else:
            ids = shop.model.types.ids if wanted is None else wanted
        table = ids.unique(maintain_order=True).to_frame("type")
    divided = all(plan.made_for != "type" for plan in plans)
    return shop.visitors(table if wanted is None else _only(table, wanted), divided=divided)


def _largest_assortment(model: Model, plan: Plan) -> int:
    of_items = np.append(model.categories.of_items, -1 if model.by_category else 0)
    categories = of_items[model.items.find(plan.items)][plan.offer_items]
    offers = pl.DataFrame({"audience": plan.offer_audiences, "category": categories})
    return int(offers.group_by(offers.columns).len()["len"].to_numpy().max())


def _members(model: Model, plans: Sequence[Plan], options: ShopOptions) -> pl.DataFrame | None:
    """Return who is in which group, if that is known."""
    of_groups = [plan for plan in plans if plan.made_for == "group"]
    if (members := options.members(model)) is not None:
        for plan in of_groups:
            if len(absent := plan.audiences.filter(~plan.audiences.is_in(members["group"].implode()))):
                raise UsageError(
                    f"{plan.name} has {counted(len(absent), 'group')} that --groups lacks: {listed(absent)}. "
                    "Give the table of groups that the plan was made with."
                )
        return members
    if not of_groups:
        return None
    if known := [plan.members for plan in of_groups if plan.members is not None]:
        return pl.concat(known).unique(maintain_order=True)
    if model.stores and all(plan.is_for_stores(model) for plan in of_groups):
        return model.stores.as_groups()
    raise UsageError(
        f"{of_groups[0].name} is a plan for groups, such as '{of_groups[0].audiences[0]}', and does not say "
        "who is in them. Give --groups FILE, the table that the plan was made with."
    )


def _only(table: pl.DataFrame, wanted: pl.Series) -> pl.DataFrame:
    if not len(wanted):
        raise UsageError("The list of types is empty. Name at least one, or leave it out for all.")
    if len(absent := wanted.filter(~wanted.is_in(table["type"].implode()))):
        raise UsageError(
            f"--type names {listed(absent)}, for whom the plan has nothing. Name one of its types, such as "
            f"'{table['type'][0]}'."
        )
    return table.filter(pl.col("type").is_in(wanted.implode()))
