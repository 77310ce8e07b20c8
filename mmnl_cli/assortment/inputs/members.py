"""The groups table: which types have to share an assortment."""

import polars as pl

from mmnl_cli.assortment.inputs.checks import refuse_conflicts, require_common
from mmnl_cli.model import Model
from mmnl_cli.tables.options import TableOptions
from mmnl_cli.tables.reading import read_table
from mmnl_cli.tables.sources import Source


def read_members(model: Model, groups: Source, options: TableOptions) -> pl.DataFrame:
    """Return the columns group, type and weight, with a row for each member of each group."""
    table = read_table(groups, options, expect=("type", "group", "weight"))
    members = pl.DataFrame(
        {
            "group": table.ids("group", allow_missing=False),
            "type": table.ids("type", among=model.types.ids, allow_missing=False),
        }
    )
    members = members.with_columns(weight=table.numbers("weight") if table.has("weight") else 1.0)

    negative = members["weight"] < 0
    table.refuse(negative, "'weight' is negative", "Give the type's share of the group's visits.")
    weightless = members.select(pl.col("weight").sum().over("group") == 0).to_series()
    table.refuse(weightless, "all the weights of this row's group are 0", "Give one of its types a weight.")
    refuse_conflicts(table, members, ["type", "group"], ["weight"])
    require_common(members["type"], table.name, model.types.ids, "the model", "type")
    return members.unique(maintain_order=True)
