"""A plan as a table, in each of the layouts that docs/recommending.md describes."""

import numpy as np
import polars as pl

from mmnl_cli.arrays import Integers
from mmnl_cli.assortment.assortments import Sales
from mmnl_cli.assortment.groups import GroupAssortment
from mmnl_cli.assortment.problem import AssortmentProblem, Types
from mmnl_cli.model.features import as_columns, feature_columns


def long_table(problem: AssortmentProblem, types: Types, sales: Sales, *, mark_unseen: bool) -> pl.DataFrame:
    """Return a row for each offer to each type."""
    assortments = sales.assortments
    rows = assortments.rows
    of_types = _type_columns(problem, types, sales, mark_unseen)
    table = of_types[rows].with_columns(
        position=np.arange(len(rows)) - assortments.offsets[rows] + 1,
        item=problem.catalogue.items.gather(assortments.items),
        revenue=sales.revenues,
        probability=sales.probabilities,
    )
    leading = ["type", "position", "item", "revenue", "probability"]
    return _without_unknowns(problem, table.select(*leading, pl.exclude(leading)))


def nested_table(
    problem: AssortmentProblem, types: Types, sales: Sales, *, mark_unseen: bool
) -> pl.DataFrame:
    """Return a row for each type that has an assortment. With its features, it is a log for `predict`."""
    assortments = sales.assortments
    offers = {"assortment": problem.catalogue.items.gather(assortments.items)}
    offers |= as_columns(feature_columns(problem.model), sales.feature_values)
    lists = {name: _gathered(values, assortments.rows).alias(name) for name, values in offers.items()}

    of_types = _type_columns(problem, types, sales, mark_unseen)
    of_types = of_types.with_columns(probability=assortments.sums(sales.probabilities))
    table = _without_unknowns(problem, of_types.filter(assortments.sizes > 0))
    # Built from series, since a feature's name could pass for a pattern of names.
    others = [column for column in table if column.name not in ("type", *lists)]
    return pl.DataFrame([table["type"], *lists.values(), *others])


def group_table(problem: AssortmentProblem, assortment: GroupAssortment) -> pl.DataFrame:
    """Return a row for each offer to one group."""
    columns = {
        "position": np.arange(len(assortment.items)) + 1,
        "item": problem.catalogue.items.gather(assortment.items),
        "revenue": assortment.revenues,
        "probability": assortment.probabilities,
        "expected_revenue": np.full(len(assortment.items), assortment.expected_revenue),
    }
    return _without_unknowns(problem, pl.DataFrame(columns))


def _gathered(values: pl.Series, rows: Integers) -> pl.Series:
    """Return a list of the values for each of the rows that has any."""
    offers = pl.DataFrame({"row": rows, "values": values})
    return offers.group_by("row", maintain_order=True).agg("values")["values"]


def _type_columns(problem: AssortmentProblem, types: Types, sales: Sales, mark_unseen: bool) -> pl.DataFrame:
    table = pl.DataFrame({"type": types.ids, "expected_revenue": sales.expected_revenues})
    return table.with_columns(unseen=problem.unseen(types)) if mark_unseen else table


def _without_unknowns(problem: AssortmentProblem, table: pl.DataFrame) -> pl.DataFrame:
    """Empty the columns that hold stand-ins, for want of revenues or of a no-purchase rate."""
    unknown = []
    if not problem.catalogue.priced:
        unknown += ["revenue", "expected_revenue"]
    if not problem.knows_no_purchase:
        unknown.append("probability")
    empty = pl.lit(None, pl.Float64)
    return table.with_columns(empty.alias(name) for name in unknown if name in table.columns)
