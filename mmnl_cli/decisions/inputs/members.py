"""The groups table: which types have to share an assortment."""

import polars as pl

from mmnl_cli.decisions.inputs.checks import refuse_conflicts, require_common
from mmnl_cli.decisions.inputs.columns import columns_for, took, type_column
from mmnl_cli.model import Model
from mmnl_cli.tables.cells.scalars import warn_of_lookalikes
from mmnl_cli.tables.reading import read_table
from mmnl_cli.tables.roles import (
    columns_called,
    find_column,
    holds,
    sure_columns,
    usual_names,
    warn_of_unused,
)
from mmnl_cli.tables.sources import TableInput
from mmnl_cli.tables.table import Table, TableOptions

_OTHER_WEIGHTS = ("visits", "share", "shareofvisits", "traffic", "footfall")


def read_members(model: Model, groups: TableInput, options: TableOptions) -> pl.DataFrame:
    """The columns group, type and weight, with a row for each member of each group."""
    expect = usual_names("type", "group", "store", "weight")
    table = read_table(groups, options.for_side_tables(), expect=expect)
    named_groups = ["group"] if table.has("group") else sure_columns(table, "group")[:1]
    type_col = type_column(table, model.types.ids, taken=named_groups) or "type"
    group_col = _group_column(table, type_col)
    weight_col = _weight_column(table, taken=[type_col, group_col])
    members = pl.DataFrame(
        {
            "group": table.ids(group_col, allow_missing=False),
            "type": table.ids(type_col, among=model.types.ids, allow_missing=False),
        }
    )
    members = members.with_columns(weight=table.numbers(weight_col) if weight_col else 1.0)

    negative = members["weight"] < 0
    table.refuse(negative, f"'{weight_col}' is negative", "Give the type's share of the group's visits.")
    weightless = members.select(pl.col("weight").sum().over("group") == 0).to_series()
    table.refuse(weightless, "all the weights of this row's group are 0", "Give one of its types a weight.")
    refuse_conflicts(table, members, ["type", "group"], ["weight"])
    require_common(members["type"], table.name, model.types.ids, "the model", "type")
    warn_of_lookalikes(members["group"].unique().sort(), "group", table.name)
    return members.unique(maintain_order=True)


def _group_column(table: Table, type_col: str) -> str:
    """The column of groups. A store or a region is one, if no other column could be."""
    if table.has("group"):
        return "group"
    candidates = sure_columns(table, "group", [type_col]) or columns_for(
        table, "group", "store", taken=[type_col]
    )
    return took(table, candidates[0], "group") if len(candidates) == 1 else "group"


def _weight_column(table: Table, taken: list[str]) -> str | None:
    """The column of each type's share of its group's visits, if there is one."""
    others = [name for name in columns_called(table.frame.columns, _OTHER_WEIGHTS) if name not in taken]
    name = find_column(table, "weight", taken=taken, flag="")
    if name is None and others and holds(table.frame[others[0]], "numbers"):
        warn_of_unused(table, others[0], "weight", flag="")
    return name
