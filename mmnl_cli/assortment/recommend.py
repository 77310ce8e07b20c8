"""A plan: an assortment for each type, or for each group of types."""

import logging
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from mmnl_cli.arrays import Integers
from mmnl_cli.assortment.assortments import Assortments
from mmnl_cli.assortment.groups import GroupAssortment, group_assortment
from mmnl_cli.assortment.inputs.members import read_members
from mmnl_cli.assortment.inputs.revenues import read_catalogue
from mmnl_cli.assortment.plan_tables import group_table, long_table, nested_table
from mmnl_cli.assortment.problem import AssortmentProblem, Types, report_unseen_types
from mmnl_cli.assortment.rules import NO_RULES, Rules
from mmnl_cli.assortment.summary import PlanSummary
from mmnl_cli.compiled.threads import available_threads, in_parallel
from mmnl_cli.errors import UsageError
from mmnl_cli.model import Model
from mmnl_cli.model.features import feature_columns
from mmnl_cli.progress import quietly
from mmnl_cli.tables.column_names import usual_names
from mmnl_cli.tables.columns import sure_columns
from mmnl_cli.tables.options import TableOptions
from mmnl_cli.tables.reading import read_batches
from mmnl_cli.tables.sources import Source
from mmnl_cli.wording import counted, listed

logger = logging.getLogger(__name__)

_DEFAULT_OPTIONS = TableOptions()
_INFEASIBLE = "no assortment meets the rules with what is in stock and for sale"
_WORTHLESS = "nothing is both available and worth offering"


@dataclass(frozen=True)
class Recommendations:
    """One table, in at least one batch. Iterate once; after that, `summary.text()` describes it."""

    batches: Iterator[pl.DataFrame]
    summary: PlanSummary

    def __iter__(self) -> Iterator[pl.DataFrame]:
        return self.batches


def recommend(
    model: Model,
    revenues: Source | None = None,
    rules: Rules = NO_RULES,
    *,
    no_purchase_rate: float | None = None,
    types: Sequence[str] | None = None,
    stock: Source | None = None,
    groups: Source | None = None,
    exact: bool | None = None,
    nested: bool = False,
    threads: int | None = None,
    options: TableOptions = _DEFAULT_OPTIONS,
) -> Recommendations:
    """Find the assortments that earn most within the rules.

    Without `revenues`, they make a purchase likeliest. `types` defaults to the model's and to any others
    that the tables name. With `groups`, the types of a group share an assortment; `exact` then forces or
    forbids the exact search, which otherwise runs on small cases. `nested` gives a row for each type in
    place of one for each item.
    """
    if groups is not None and types is not None:
        raise UsageError("--type and --groups both say whom to recommend for. Drop one of the two.")
    if groups is None and exact:
        raise UsageError("--exact is for --groups. A single type's assortment is always exact, so drop it.")
    catalogue = read_catalogue(model, revenues, stock, options)
    problem = AssortmentProblem.of(model, catalogue, rules, no_purchase_rate)
    if logger.isEnabledFor(logging.INFO):
        _report_unused_prices(model, revenues, options)
    threads = threads or available_threads()
    if groups is not None:
        problem.require_no_purchase()
        return _for_groups(problem, read_members(model, groups, options), exact, nested, threads)

    if types is None:
        ids = pl.concat([model.types.ids, catalogue.types])
    else:
        ids = pl.Series(types, dtype=pl.String, strict=False)
    wanted = problem.find_types(ids.unique(maintain_order=True))
    report_unseen_types(wanted.ids.filter(problem.unseen(wanted)))
    # Which columns there are depends on the request alone, so that a script can rely on them.
    mark_unseen = types is not None or len(catalogue.types) > 0
    summary = PlanSummary(problem, wanted)
    return Recommendations(_for_types(problem, wanted, summary, nested, mark_unseen, threads), summary)


def _for_types(
    problem: AssortmentProblem,
    types: Types,
    summary: PlanSummary,
    nested: bool,
    mark_unseen: bool,
    threads: int,
) -> Iterator[pl.DataFrame]:
    feasible = np.ones(len(types), np.bool_)
    served = np.ones(len(types), np.bool_)
    to_table = nested_table if nested else long_table

    def solve(block: slice) -> pl.DataFrame:
        block_types = types[block]
        optima = problem.optima(block_types)
        feasible[block] = optima.feasible
        served[block] = optima.assortments.sizes > 0
        sales = problem.sales(block_types, optima.assortments)
        summary.add(block, sales)
        return to_table(problem, block_types, sales, mark_unseen=mark_unseen)

    # Even without types there is one block, so that the table has its columns.
    blocks = list(problem.blocks(len(types), threads)) or [slice(0)]
    for start in range(0, len(blocks), threads):
        yield from in_parallel(solve, blocks[start : start + threads])
    _report_unserved(types.ids.filter(~feasible), "type", _INFEASIBLE)
    _report_unserved(types.ids.filter(feasible & ~served), "type", _WORTHLESS)
    summary.warn()


def _for_groups(
    problem: AssortmentProblem, members: pl.DataFrame, exact: bool | None, nested: bool, threads: int
) -> Recommendations:
    types = problem.find_types(members["type"])
    visits = members["weight"].to_numpy()
    report_unseen_types(types.ids.filter(problem.unseen(types)))
    groups = members.with_row_index("row").group_by("group", maintain_order=True).agg("row")
    names = groups["group"]
    rows_of_groups = [rows.to_numpy().astype(np.int64) for rows in groups["row"]]

    def solve(rows: Integers) -> GroupAssortment | None:
        return group_assortment(problem, types[rows], visits[rows], exact=exact)

    found: list[GroupAssortment | None] = []
    for start in range(0, len(names), threads):
        found += in_parallel(solve, rows_of_groups[start : start + threads])
    assortments = [assortment or GroupAssortment.empty() for assortment in found]
    feasible = np.array([assortment is not None for assortment in found])
    served = np.array([len(assortment.items) > 0 for assortment in assortments])
    _report_unserved(names.filter(~feasible), "group", _INFEASIBLE)
    _report_unserved(names.filter(feasible & ~served), "group", _WORTHLESS)

    gaps = [assortment.gap for assortment in assortments if len(assortment.items)]
    summary = PlanSummary(problem, types, visits, gaps)
    tables = []
    for name, rows, assortment in zip(names, rows_of_groups, assortments, strict=True):
        sales = problem.sales(types[rows], Assortments.repeated(assortment.items, len(rows)))
        summary.add(rows, sales)
        if nested:
            table = nested_table(problem, types[rows], sales, mark_unseen=True)
        else:
            table = group_table(problem, assortment)
        tables.append(table.with_columns(group=pl.lit(name), gap=pl.lit(assortment.gap, pl.Float64)))
    summary.warn()
    plan = pl.concat(tables)
    if not nested:
        plan = plan.select("group", pl.exclude("group"))
    return Recommendations(iter([plan]), summary)


def _report_unused_prices(model: Model, revenues: Source | None, options: TableOptions) -> None:
    """Say so if the revenues table has prices that the model cannot respond to."""
    if any(column.is_price for column in feature_columns(model)):
        return
    if not isinstance(revenues, str | os.PathLike | pl.DataFrame):  # other frames can be read only once
        return
    with quietly():
        table = next(read_batches(revenues, options, expect=usual_names("item", "revenue", "price")))
    if prices := sure_columns(table, "price", taken=model.features.ids.to_list()):
        logger.info(
            "The model has no price feature, so a higher '%s' in %s would seem to cost no sales. To allow "
            "for prices, fit with --feature price.",
            prices[0],
            table.name,
        )


def _report_unserved(ids: pl.Series, noun: str, cause: str) -> None:
    if len(ids):
        logger.warning("Left out %s for which %s: %s.", counted(len(ids), noun), cause, listed(ids, 10))
