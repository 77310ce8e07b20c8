"""A plan as a table, in each of the layouts that docs/recommending.md describes."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats, Integers, spans
from mmnl_cli.decisions.assortments import Sales
from mmnl_cli.decisions.categories import Category
from mmnl_cli.decisions.problem import AssortmentProblem, Types
from mmnl_cli.decisions.shop import Shop
from mmnl_cli.model.features import as_columns, feature_columns

if TYPE_CHECKING:
    from mmnl_cli.decisions.groups.ranges import Range
    from mmnl_cli.decisions.uncertainty.intervals import Ends


@dataclass(frozen=True)
class Layout:
    """Which rows and columns a plan has. That depends on the request alone, so a script can rely on it."""

    shop: Shop
    nested: bool
    mark_unseen: bool
    details: pl.DataFrame | None  # a row for each of the shop's items

    def of_types(
        self, category: Category, problem: AssortmentProblem, types: Types, sales: Sales, ends: "Ends | None"
    ) -> pl.DataFrame:
        """The rows of some types in one category."""
        to_table = _nested_table if self.nested else _long_table
        of_types = pl.DataFrame({"type": types.ids} | _revenue_columns(sales.expected_revenues, ends))
        if self.mark_unseen:
            of_types = of_types.with_columns(unseen=problem.unseen(types))
        table = to_table(problem, of_types, sales)
        if self.shop.by_category:
            table = table.insert_column(1, pl.repeat(category.name, len(table), eager=True).alias("category"))
        return self._with_details(table, category.items[sales.assortments.items])

    def of_group(self, name: str, found: "Range", ends: "Ends | None") -> pl.DataFrame:
        """A row for each offer to one group, which has an interval in each category or in none."""
        categories = self.shop.categories
        assortments = found.assortments
        sizes = np.array([len(assortment.items) for assortment in assortments])
        places, positions = spans(np.ones_like(sizes), sizes + 1)
        items = np.concatenate(
            [one.items[chosen.items] for one, chosen in zip(categories, assortments, strict=True)]
        )
        revenues = _revenue_columns(found.expected_revenues, ends)
        columns = {
            "group": pl.repeat(name, len(items), eager=True),
            "category": pl.Series([category.name for category in categories]).gather(places),
            "position": positions,
            "item": self.shop.catalogue.items.gather(items),
            "revenue": np.concatenate([assortment.revenues for assortment in assortments]),
            "probability": np.concatenate([assortment.probabilities for assortment in assortments]),
            **{column: values[places] for column, values in revenues.items()},
            "gap": np.array(found.gaps)[places],
        }
        table = pl.DataFrame(columns).drop([] if self.shop.by_category else ["category"])
        return self._with_details(_without_unknowns(self.shop, table), items)

    def _with_details(self, table: pl.DataFrame, items: Integers) -> pl.DataFrame:
        return table if self.details is None else table.hstack(self.details[items])


def _long_table(problem: AssortmentProblem, of_types: pl.DataFrame, sales: Sales) -> pl.DataFrame:
    """A row for each offer to each type."""
    assortments = sales.assortments
    rows = assortments.rows
    table = of_types[rows].with_columns(
        position=np.arange(len(rows)) - assortments.offsets[rows] + 1,
        item=problem.catalogue.items.gather(assortments.items),
        revenue=sales.revenues,
        probability=sales.probabilities,
    )
    leading = ["type", "position", "item", "revenue", "probability"]
    return _without_unknowns(problem, table.select(*leading, pl.exclude(leading)))


def _nested_table(problem: AssortmentProblem, of_types: pl.DataFrame, sales: Sales) -> pl.DataFrame:
    """A row for each type that has an assortment. With its features, it is a log for `predict`."""
    assortments = sales.assortments
    offers = {"assortment": problem.catalogue.items.gather(assortments.items)}
    offers |= as_columns(feature_columns(problem.model), sales.feature_values)
    lists = {name: _gathered(values, assortments.rows).alias(name) for name, values in offers.items()}

    of_types = of_types.with_columns(probability=assortments.sums(sales.probabilities))
    table = _without_unknowns(problem, of_types.filter(assortments.sizes > 0))
    # Built from series, since a feature's name could pass for a pattern of names.
    others = [column for column in table if column.name not in ("type", *lists)]
    return pl.DataFrame([table["type"], *lists.values(), *others])


def _gathered(values: pl.Series, rows: Integers) -> pl.Series:
    """A list of the values for each of the rows that has any."""
    offers = pl.DataFrame({"row": rows, "values": values})
    return offers.group_by("row", maintain_order=True).agg("values")["values"]


def _revenue_columns(expected_revenues: Floats, ends: "Ends | None") -> dict[str, Floats]:
    columns = {"expected_revenue": expected_revenues}
    if ends is not None:
        columns |= {"expected_revenue_low": ends.low, "expected_revenue_high": ends.high}
    return columns


def _without_unknowns(problem: AssortmentProblem | Shop, table: pl.DataFrame) -> pl.DataFrame:
    """Empty the columns that hold stand-ins, for want of revenues or of a no-purchase rate."""
    unknown = []
    if not problem.catalogue.priced:
        unknown += ["revenue", "expected_revenue"]
    if not problem.knows_no_purchase:
        unknown.append("probability")
    empty = pl.lit(None, pl.Float64)
    return table.with_columns(empty.alias(name) for name in unknown if name in table.columns)
