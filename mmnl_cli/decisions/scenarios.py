"""A given plan, carried out in a shop: what `whatif`, `delist`, `reprice` and elasticities start from.

A plan is read back from a table that `recommend` wrote, or from a bare list of items.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Integers
from mmnl_cli.decisions.catalogue import Assortments, Catalogue, OfferIndex
from mmnl_cli.decisions.id_checks import not_among
from mmnl_cli.decisions.market import Market
from mmnl_cli.decisions.periods import Per
from mmnl_cli.decisions.rules import Rules
from mmnl_cli.decisions.shop import Category, Shop
from mmnl_cli.decisions.side_tables import read_groups, read_revenues_table
from mmnl_cli.decisions.table_checks import warn_of_unread
from mmnl_cli.decisions.visitors import EVERYBODY, Visitors
from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.messages import counted, listed
from mmnl_cli.model import Model
from mmnl_cli.model.features import feature_columns
from mmnl_cli.model.retention import RetainedShare
from mmnl_cli.model.rows import positions
from mmnl_cli.options import Names, Share, Threads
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
class ScenarioOptions(TableOptions):
    """The options that all decisions share: what is on offer now, to whom, and how to forecast it."""

    types: Names | None = None
    groups: TableInput | None = None
    by_store: bool = False  # whether each of the model's stores is a group
    categories: Names = ()
    no_purchase_rate: Share | None = None
    retention: RetainedShare | None = None
    per: Per | None = None
    threads: Threads | None = None
    plan: TableInput | None = None  # by default, all that is for sale

    def open_shop(self, model: Model, catalogue: Catalogue, rules: Rules) -> Shop:
        """Open a shop that forecasts as the options say."""
        return Shop.open(model, catalogue, rules, self.no_purchase_rate, self.retention, self.per)

    def members(self, model: Model) -> pl.DataFrame | None:
        """Return the columns group, type and weight, if there are groups."""
        if not self.by_store:
            return None if self.groups is None else read_groups(model, self.groups, self)
        if self.groups is not None:
            raise UsageError("--groups and --by-store both say what the groups are. Drop one of the two.")
        if model.stores is None:
            raise UsageError(
                "--by-store needs a model that tells stores apart, and this one does not. Fit it on a log "
                "with a column 'store', or say who shops where with --groups FILE."
            )
        return model.stores.as_groups()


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
        items = pl.concat([self.items, other.items]).unique()
        if self.made_for != other.made_for:
            return items
        audiences = pl.concat([self.audiences, other.audiences]).unique()
        codes = [
            positions(plan.audiences, audiences)[plan.offer_audiences] * len(items)
            + positions(plan.items, items)[plan.offer_items]
            for plan in (self, other)
        ]
        in_one_alone = np.setxor1d(codes[0], codes[1], assume_unique=True)
        return items.filter(np.bincount(in_one_alone % len(items), minlength=len(items)) > 0)


def read_plan(model: Model, options: ScenarioOptions) -> Plan | None:
    """Read the table of `--plan`, if there is one, in any of the layouts of docs/recommending.md."""
    return None if options.plan is None else plan_in(read_revenues_table(model, options.plan, options), model)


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
    ids = types if groups is None else groups
    if ids is None or (groups is not None and (groups == EVERYBODY).all()):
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
        given = read_plan(model, options)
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
        allowed = np.flatnonzero(category.allowed)
        planned, _ = self._offers.find(category.items[allowed])
        return market.offering_each(Assortments(planned.offsets, allowed[planned.items]), self._assignments)

    @cached_property
    def _assignments(self) -> Integers:
        """Each visitor's audience, or one past the last for a visitor who is offered nothing."""
        if self.plan.made_for == "everybody":
            return np.zeros(len(self.visitors), np.int64)
        ids = self.visitors.ids if self.plan.made_for == "type" else self.visitors.groups
        assert ids is not None
        return positions(ids, self.plan.audiences)

    @cached_property
    def _offers(self) -> OfferIndex:
        """The plan's offers of the shop's items, with a row for each audience and last an empty one."""
        plan, catalogue = self.plan, self.shop.catalogue
        items = catalogue.find_items(plan.items)[plan.offer_items]
        return OfferIndex(plan.offer_audiences, items, len(plan.audiences) + 1, len(catalogue.items))


def open_shop_for(
    model: Model,
    catalogue: Catalogue,
    plan: Plan | None,
    options: ScenarioOptions,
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
    return options.open_shop(model, catalogue, rules)


def require_revenues(plan: Plan, catalogue: Catalogue) -> None:
    """Raise DataError if the plan has an item that is for sale to nobody."""
    if len(lacking := not_among(plan.items, catalogue.items.filter(catalogue.available))):
        raise DataError(
            f"{plan.name} offers {counted(len(lacking), 'item')} with no revenue in {catalogue.name}: "
            f"{listed(lacking)}. Give each a row there."
        )


def read_visitors(shop: Shop, plans: Sequence[Plan], options: ScenarioOptions) -> Visitors:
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


def _members(model: Model, plans: Sequence[Plan], options: ScenarioOptions) -> pl.DataFrame | None:
    """Return who is in which group, if that is known."""
    of_groups = [plan for plan in plans if plan.made_for == "group"]
    if (members := options.members(model)) is not None:
        for plan in of_groups:
            if len(absent := not_among(plan.audiences, members["group"])):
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
    if len(absent := not_among(wanted, table["type"])):
        raise UsageError(
            f"--type names {listed(absent)}, for whom the plan has nothing. Name one of its types, such as "
            f"'{table['type'][0]}'."
        )
    return table.filter(pl.col("type").is_in(wanted.implode()))
