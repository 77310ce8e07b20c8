"""Recommendations as tables: an assortment for each type, or for each group of types."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats
from mmnl_cli.assortment.catalogue import Catalogue
from mmnl_cli.assortment.groups import Shared, read_groups, shared_assortment
from mmnl_cli.assortment.market import Customers, Market
from mmnl_cli.assortment.offers import Offers
from mmnl_cli.assortment.rules import Rules
from mmnl_cli.assortment.summary import Summary
from mmnl_cli.compiled.threads import available_threads, in_parallel
from mmnl_cli.errors import UsageError
from mmnl_cli.model import Model
from mmnl_cli.tables.options import TableOptions
from mmnl_cli.tables.sources import Source
from mmnl_cli.wording import counted, listed

logger = logging.getLogger(__name__)

_NO_RULES, _DETECT = Rules(), TableOptions()
_INFEASIBLE = "no assortment meets the rules with what is in stock and for sale"
_WORTHLESS = "nothing is both available and worth offering"


@dataclass(frozen=True)
class Recommendations:
    """One table, in at least one batch. Iterate once; after that, `summary.text()` describes it."""

    batches: Iterator[pl.DataFrame]
    summary: Summary

    def __iter__(self) -> Iterator[pl.DataFrame]:
        return self.batches


def recommend(
    model: Model,
    revenues: Source | None = None,
    rules: Rules = _NO_RULES,
    *,
    no_purchase_rate: float | None = None,
    types: Sequence[str] | None = None,
    stock: Source | None = None,
    groups: Source | None = None,
    exact: bool | None = None,
    nested: bool = False,
    threads: int | None = None,
    options: TableOptions = _DETECT,
) -> Recommendations:
    """The assortments that earn most within the rules.

    Without `revenues`, they make a purchase likeliest. `types` defaults to the model's and to any others
    that the tables name. With `groups`, the types of a group share an assortment; `exact` then forces or
    forbids the exact search, which otherwise runs on small cases. `nested` gives a row for each type in
    place of one for each item.
    """
    if groups is not None and types is not None:
        raise UsageError("--type and --groups both say whom to recommend for. Drop one of the two.")
    if groups is None and exact:
        raise UsageError("--exact is for --groups. A single type's assortment is always exact, so drop it.")
    catalogue = Catalogue.read(model, revenues, stock, options)
    market = Market.of(model, catalogue, rules, no_purchase_rate)
    threads = threads or available_threads()
    if groups is not None:
        market.require_no_purchase()
        return _for_groups(market, read_groups(groups, model, options), exact, nested, threads)
    ids = (
        pl.concat([model.types.ids, catalogue.types])
        if types is None
        else pl.Series(types, dtype=pl.String, strict=False)
    )
    customers = market.customers(ids.unique(maintain_order=True))
    _report_unseen(market, customers)
    # Which columns there are depends on the request alone, so that a script can rely on them.
    mark_unseen, summary = types is not None or len(catalogue.types) > 0, Summary(market, customers)
    return Recommendations(_for_types(market, customers, summary, nested, mark_unseen, threads), summary)


def _for_types(
    market: Market, customers: Customers, summary: Summary, nested: bool, mark_unseen: bool, threads: int
) -> Iterator[pl.DataFrame]:
    feasible, served = np.ones((2, len(customers)), np.bool_)

    def solve(block: slice) -> pl.DataFrame:
        some = customers[block]
        offers, feasible[block] = market.best(some)
        served[block] = offers.sizes > 0
        probabilities, expected = market.sales(some, offers)
        summary.add(block, offers, probabilities, expected)
        return _table(market, some, offers, probabilities, expected, nested, mark_unseen)

    blocks = list(market.blocks(len(customers), threads)) or [slice(0)]
    for start in range(0, len(blocks), threads):
        yield from in_parallel(solve, blocks[start : start + threads])
    _report_unserved(customers.ids.filter(~feasible), "type", _INFEASIBLE)
    _report_unserved(customers.ids.filter(feasible & ~served), "type", _WORTHLESS)
    summary.warn()


def _table(
    market: Market,
    customers: Customers,
    offers: Offers,
    probabilities: Floats,
    expected: Floats,
    nested: bool,
    mark_unseen: bool,
) -> pl.DataFrame:
    rows = offers.rows
    of_types = pl.DataFrame({"type": customers.ids, "expected_revenue": expected})
    if mark_unseen:
        of_types = of_types.with_columns(unseen=customers.in_model == len(market.model.types))
    of_offers = {"item": market.catalogue.items.gather(offers.items)}
    if not nested:
        position = np.arange(len(rows)) - offers.offsets[rows] + 1
        table = of_types[rows].with_columns(
            position=position, **of_offers, revenue=offers.revenues, probability=probabilities
        )
        columns = "type", "position", "item", "revenue", "probability"
        return _without_unknowns(market, table.select(*columns, pl.exclude(columns)))

    # With the features' values, each row is a whole observation for `predict`.
    values = market.terms(customers.in_catalogue[rows], offers.items)[1]
    lists = pl.DataFrame(
        {"assortment": of_offers["item"], **dict(zip(market.model.features.ids, values, strict=True))}
    )
    lists = lists.group_by(pl.Series("#", rows), maintain_order=True).agg(pl.all()).drop("#")
    of_types = of_types.with_columns(probability=offers.sums(probabilities))
    table = _without_unknowns(market, of_types.filter(offers.sizes > 0))
    return table.select("type", *lists, pl.exclude("type", *lists.columns))


def _without_unknowns(market: Market, table: pl.DataFrame) -> pl.DataFrame:
    """Empty the columns that hold stand-ins, for want of revenues or of a no-purchase rate."""
    unknown = [] if market.catalogue.priced else ["revenue", "expected_revenue"]
    unknown += [] if market.knows_no_purchase else ["probability"]
    return table.with_columns(
        pl.lit(None, pl.Float64).alias(name) for name in unknown if name in table.columns
    )


def _for_groups(
    market: Market, members: pl.DataFrame, exact: bool | None, nested: bool, threads: int
) -> Recommendations:
    groups = members.with_row_index("row").group_by("group", maintain_order=True).agg("row")
    names, rows = groups["group"], [group.to_numpy().astype(np.int64) for group in groups["row"]]
    customers, weights = market.customers(members["type"]), members["weight"].to_numpy()
    _report_unseen(market, customers)

    found: list[Shared | None] = [None] * len(names)

    def solve(number: int) -> None:
        found[number] = shared_assortment(market, customers[rows[number]], weights[rows[number]], exact)

    for start in range(0, len(names), threads):
        in_parallel(solve, range(len(names))[start : start + threads])
    _report_unserved(names.filter([shared is None for shared in found]), "group", _INFEASIBLE)
    _report_unserved(names.filter([s is not None and not len(s.items) for s in found]), "group", _WORTHLESS)

    gaps = [shared.gap for shared in found if shared is not None and len(shared.items)]
    summary, tables = Summary(market, customers, weights, gaps), []
    for name, group, shared in zip(names, rows, [s or Shared.nothing() for s in found], strict=True):
        offers = market.same_offers(customers[group], shared.items)
        probabilities, expected = market.sales(customers[group], offers)
        summary.add(group, offers, probabilities, expected)
        if nested:
            table = _table(
                market, customers[group], offers, probabilities, expected, nested, mark_unseen=True
            )
        else:
            table = _group_table(market, shared)
        tables.append(table.with_columns(group=pl.lit(name), gap=pl.lit(shared.gap, pl.Float64)))
    summary.warn()
    table = pl.concat(tables)
    return Recommendations(iter([table if nested else table.select("group", pl.exclude("group"))]), summary)


def _group_table(market: Market, shared: Shared) -> pl.DataFrame:
    columns = {
        "position": np.arange(len(shared.items)) + 1,
        "item": market.catalogue.items.gather(shared.items),
        "revenue": shared.revenues,
        "probability": shared.probabilities,
        "expected_revenue": np.full(len(shared.items), shared.expected_revenue),
    }
    return _without_unknowns(market, pl.DataFrame(columns))


def _report_unseen(market: Market, customers: Customers) -> None:
    if len(unseen := customers.ids.filter(customers.in_model == len(market.model.types))):
        logger.warning(
            "The model has not seen %s, and assumes the population's tastes: %s.",
            *(counted(len(unseen), "type"), listed(unseen)),
        )


def _report_unserved(ids: pl.Series, noun: str, cause: str) -> None:
    if len(ids):
        logger.warning("Left out %s for which %s: %s.", counted(len(ids), noun), cause, listed(ids, 10))
