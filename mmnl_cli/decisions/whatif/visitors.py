"""Who comes to the shop, and how often."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.decisions.inputs.members import read_members
from mmnl_cli.decisions.shop import Shop
from mmnl_cli.decisions.whatif.plan import Plan
from mmnl_cli.errors import UsageError
from mmnl_cli.messages import counted, listed
from mmnl_cli.model.cold_start import report_unseen_types
from mmnl_cli.model.rows import positions
from mmnl_cli.tables.sources import TableInput
from mmnl_cli.tables.table import TableOptions


@dataclass(frozen=True)
class Visitors:
    """Types with their shares of the visits. A type that is in several groups comes once for each."""

    types: pl.Series  # (visitors,) ids
    groups: pl.Series | None  # (visitors,) if a table says
    weights: Floats  # (visitors,) which add up to 1

    @classmethod
    def of(
        cls,
        shop: Shop,
        plans: Sequence[Plan],
        types: Sequence[str] | None,
        groups: TableInput | None,
        options: TableOptions,
    ) -> Self:
        """The members of the plans' groups, or else the plans' types, or else all of the model's.

        `types` narrows that. They are weighted as the `groups` table says, or else by their logged visits.
        """
        table = _members(shop, plans, groups, options)
        if table is None:
            named = [plan.audiences for plan in plans if plan.made_for == "type"]
            if named:
                ids = pl.concat(named)
            elif types is None:
                ids = shop.model.types.ids
            else:
                ids = pl.Series(types, dtype=pl.String, strict=False)
            table = ids.unique(maintain_order=True).to_frame("type")
        if types is not None:
            table = _only(table, types)
        report_unseen_types(table["type"].filter(~shop.model.types.knows(table["type"])).unique().sort())

        weights = (
            table["weight"].to_numpy() if "weight" in table else shop.visits(shop.find_types(table["type"]))
        )
        if not weights.any():
            weights = np.ones(len(table))
        return cls(table["type"], table.get_column("group", default=None), weights / weights.sum())

    def audiences_in(self, plan: Plan) -> Integers:
        """Each visitor's audience, or the number of audiences for one who is offered nothing."""
        if plan.made_for == "everybody":
            return np.zeros(len(self.types), np.int64)
        ids = self.types if plan.made_for == "type" else self.groups
        assert ids is not None
        return positions(ids, plan.audiences)


def _members(
    shop: Shop, plans: Sequence[Plan], groups: TableInput | None, options: TableOptions
) -> pl.DataFrame | None:
    """Return who is in which group, if that is known."""
    of_groups = [plan for plan in plans if plan.made_for == "group"]
    if groups is not None:
        members = read_members(shop.model, groups, options)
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
    raise UsageError(
        f"{of_groups[0].name} is a plan for groups, such as '{of_groups[0].audiences[0]}', and does not say "
        "who is in them. Give --groups FILE, the table that the plan was made with."
    )


def _only(table: pl.DataFrame, types: Sequence[str]) -> pl.DataFrame:
    wanted = pl.Series(types, dtype=pl.String, strict=False)
    if not len(wanted):
        raise UsageError("The list of types is empty. Name at least one, or leave it out for all.")
    if len(absent := wanted.filter(~wanted.is_in(table["type"].implode()))):
        raise UsageError(
            f"--type names {listed(absent)}, for whom the plan has nothing. Name one of its types, such as "
            f"'{table['type'][0]}'."
        )
    return table.filter(pl.col("type").is_in(wanted.implode()))
