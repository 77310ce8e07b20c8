"""A plan as it is read back: a table that `recommend` wrote, or a bare list of items."""

from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Integers
from mmnl_cli.decisions.inputs.columns import item_column, type_column
from mmnl_cli.errors import DataError
from mmnl_cli.model import Model
from mmnl_cli.model.rows import positions
from mmnl_cli.tables.reading import read_table
from mmnl_cli.tables.roles import usual_names
from mmnl_cli.tables.sources import TableInput
from mmnl_cli.tables.table import Table, TableOptions

EVERYBODY = "all"  # the group of --one-for-all


@dataclass(frozen=True)
class Plan:
    """Which items each audience is offered. The terms are not its own, but those of a revenues table."""

    name: str  # of the table, for messages
    made_for: Literal["type", "group", "everybody"]
    audiences: pl.Series  # (audiences,) the ids of the types or the groups
    items: pl.Series  # (items,) ids
    offer_audiences: Integers  # (offers,)
    offer_items: Integers  # (offers,) no pair comes twice
    members: pl.DataFrame | None = None  # the columns group and type, if the table has both

    @classmethod
    def for_everybody(cls, name: str, items: pl.Series) -> Self:
        """The plan that offers these distinct items to all."""
        numbers = np.arange(len(items))
        return cls(name, "everybody", pl.Series([EVERYBODY]), items, np.zeros_like(numbers), numbers)

    def without(self, items: pl.Series) -> Self:
        """The plan in which nobody is offered these items."""
        stays = ~self.items.is_in(items.implode()).to_numpy()
        kept = stays[self.offer_items]
        return replace(
            self,
            items=self.items.filter(stays),
            offer_audiences=self.offer_audiences[kept],
            offer_items=(stays.cumsum() - 1)[self.offer_items[kept]],
        )

    def including(self, items: pl.Series) -> Self:
        """The plan in which every audience is offered these distinct items too."""
        others = self.without(items)
        audiences, added = np.indices((len(self.audiences), len(items))).reshape(2, -1)
        return replace(
            self,
            items=pl.concat([others.items, items]),
            offer_audiences=np.append(others.offer_audiences, audiences),
            offer_items=np.append(others.offer_items, len(others.items) + added),
        )

    def differences(self, other: "Plan") -> pl.Series:
        """The items that the two plans may offer to different people."""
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
    expect = [*usual_names("item", "type", "group"), "assortment"]
    return plan_in(read_table(source, options.for_side_tables(), expect=expect), model)


def plan_in(table: Table, model: Model) -> Plan:
    """The plan that the table holds. Without a column of types or groups, it is for everybody."""
    item_col = "assortment" if is_nested(table) else item_column(table, model.items.ids)
    rows, items = _offers(table, item_col, model)
    if not len(items):
        raise DataError(f"{table.name} offers no item. Give a plan with at least one.")
    distinct_items = items.unique(maintain_order=True)
    type_col = type_column(table, model.types.ids, taken=[item_col, "group"])
    types = table.ids(type_col, among=model.types.ids, allow_missing=False) if type_col else None
    groups = table.ids("group", allow_missing=False) if table.has("group") else None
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


def is_nested(table: Table) -> bool:
    """Whether the table has a row for each assortment, as `--nested` writes it."""
    return table.has("assortment") and not table.has("item")


def _offers(table: Table, column: str, model: Model) -> tuple[Integers, pl.Series]:
    """The row of the table that each offer is in, and its item."""
    if not is_nested(table):
        items = table.ids(column, among=model.items.ids, allow_missing=False)
        return np.arange(len(items)), items
    lists = table.lists(column)
    rows = np.repeat(np.arange(len(table)), np.diff(lists.offsets))
    items = table.as_ids(lists.values.alias(column), among=model.items.ids)
    return rows[items.is_not_null().to_numpy()], items.drop_nulls()
