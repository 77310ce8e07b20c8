"""`recommend`: a plan with an assortment for each type or for each group, as a stream of tables."""

import logging
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.compiled.threads import available_threads, in_threads
from mmnl_cli.decisions.catalogue import Catalogue
from mmnl_cli.decisions.group_plans import Range, best_ranges, explored_ranges
from mmnl_cli.decisions.intervals import Draws, Interval
from mmnl_cli.decisions.market import Market, Visitors
from mmnl_cli.decisions.plan_report import PlanTally, Unserved, plan_report
from mmnl_cli.decisions.plan_tables import PlanLayout, item_details
from mmnl_cli.decisions.rules import Rules
from mmnl_cli.decisions.shop import Category, Exploration, Shop, ShopOptions, report_unlisted_sellers
from mmnl_cli.decisions.side_tables import read_catalogue, read_groups, read_revenues_table
from mmnl_cli.decisions.stock import read_stock
from mmnl_cli.decisions.type_plans import TypeOptimiser, shared_plans
from mmnl_cli.errors import UsageError
from mmnl_cli.messages import quietly
from mmnl_cli.model import Model
from mmnl_cli.model.features import feature_columns
from mmnl_cli.model.posterior import require_posterior
from mmnl_cli.options import Count
from mmnl_cli.report.blocks import Report
from mmnl_cli.tables.roles import sure_columns
from mmnl_cli.tables.sources import TableInput
from mmnl_cli.tables.table import Table

logger = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class RecommendOptions(Rules, ShopOptions):
    """The rules, whom to plan for, and what to say of the plan.

    `types` defaults to the model's and to any others that the tables name.
    """

    stock: TableInput | None = None
    one_for_all: bool = False
    exact: bool | None = None  # forces or forbids the search for a proof, for groups
    nested: bool = False  # a row for each assortment, in place of one for each item
    details: bool = False  # what is known of each item
    interval: float | None = None  # the level of one for each expected revenue
    seed: Count = 0  # of the draws for `interval` and `explore`

    def __post_init__(self) -> None:
        super().__post_init__()
        audiences = {
            "--type": self.types is not None,
            "--groups": self.groups is not None,
            "--one-for-all": self.one_for_all,
        }
        given = [flag for flag, is_given in audiences.items() if is_given]
        if len(given) > 1:
            raise UsageError(
                f"{given[0]} and {given[1]} both say whom to recommend for. Drop one of the two."
            )
        if self.exact and not self.for_groups:
            raise UsageError(
                "--exact is for --groups. A single type's assortment is exact unless the model has hidden "
                "segments, so drop it, or make that type a group of its own."
            )
        if self.one_for_all and self.skip_bought:
            raise UsageError(
                "--skip-bought with --one-for-all would leave out all that anybody has bought. "
                "Drop one of them."
            )
        if self.nested and self.details:
            raise UsageError(
                "--details describes each item, and --nested has no row for each. Drop one of the two."
            )

    @property
    def for_groups(self) -> bool:
        """Whether types have to share their assortments."""
        return self.one_for_all or self.groups is not None


class Recommendation:
    """A plan. Go through `tables` once; after that, `report` describes it.

    Without `revenues`, the assortments make a purchase likeliest.
    """

    def __init__(self, model: Model, revenues: TableInput | None, options: RecommendOptions) -> None:
        self._options = options
        self._threads = options.threads or available_threads()
        self._draws = _interval_draws(model, revenues, options)
        self._explored_draw = _explored_draw(model, options.seed) if options.explore else None

        table = None if revenues is None else read_revenues_table(model, revenues, options)
        members = None if options.groups is None else read_groups(model, options.groups, options)
        groups = None if members is None else members["group"].unique()
        stock = None if options.stock is None else read_stock(model, options.stock, options, groups)
        catalogue = read_catalogue(model, table, stock, options)
        self._shop = Shop.open(
            model, catalogue, options.part(Rules), options.no_purchase_rate, options.retention, options.per
        )
        if model.by_category and not options.categories:
            report_unlisted_sellers(model, self._shop.catalogue)
        if table is not None:
            _report_unused_prices(model, table)
        if options.for_groups:
            self._shop.require_no_purchase()

        self._audience = _types(model, catalogue, options) if members is None else members
        self._stock = stock
        self._visitors = self._find_visitors(divided=options.for_groups)
        self._tally = PlanTally(self._shop, self._visitors, self._draws)
        mark_unseen = options.for_groups or options.types is not None or len(catalogue.types) > 0
        details = item_details(self._shop) if options.details else None
        self._layout = PlanLayout(self._shop, options.nested, mark_unseen, details)

    def tables(self) -> Iterator[pl.DataFrame]:
        """Return the plan in at least one batch, and warn of what is amiss with it."""
        return self._for_groups() if self._options.for_groups else self._for_types()

    def report(self) -> Report:
        """Set the plan beside its baselines, which can take about as long as making it did."""
        return plan_report(self._tally, self._options.one_for_all, self._threads)

    def _find_visitors(self, *, divided: bool) -> Visitors:
        """Place the audience in its stores. A plan of a store's own brings any included item into it."""
        visitors = self._shop.visitors(self._audience, self._stock, divided=divided)
        if visitors.stocked is not None and self._stock is None and not self._options.one_for_all:
            visitors.stocked[:, self._shop.catalogue.named(self._options.include)] = True
        return visitors

    def _for_types(self) -> Iterator[pl.DataFrame]:
        """Yield a category and a block of types at a time, and warn at the end."""
        shop = self._shop
        if self._explored_draw is not None:
            shop = replace(shop, exploration=Exploration(self._explored_draw, separate=True))
        unserved = Unserved(shop, self._visitors.ids, "type")
        for block, sizes, gaps in shared_plans(shop, self._visitors, self._threads):
            visitors = self._visitors[block]
            rows = np.arange(block.start, block.stop)
            for category in shop.each_category("Choosing"):
                market = self._shop.market(category, visitors)
                searched = shop.market(category, visitors) if shop.exploration else market
                max_sizes = None if sizes is None else sizes[:, category.number].copy()
                yield from self._for_types_in(
                    market, TypeOptimiser(searched, category), rows, max_sizes, gaps, unserved
                )
        unserved.warn()
        self._tally.warn()

    def _for_types_in(
        self,
        market: Market,
        optimiser: TypeOptimiser,
        rows: Integers,
        max_sizes: Integers | None,
        shared_gaps: Floats | None,
        unserved: Unserved,
    ) -> Iterator[pl.DataFrame]:
        category = optimiser.category

        def solve(block: slice) -> pl.DataFrame:
            optima = optimiser.optima(block, max_sizes)
            unserved.add(category, rows[block], optima.feasible, optima.assortments.sizes > 0)
            gaps = optima.gaps if shared_gaps is None else shared_gaps[block]
            self._tally.gaps[rows[block]] = np.maximum(self._tally.gaps[rows[block]], gaps)
            planned = market.among(block).offering_each(optima.assortments)
            sales = planned.sales()
            self._tally.add_types(category, rows[block], sales)
            interval = None
            if self._draws:
                interval, errors = self._draws.intervals_of_types(planned, sales.expected_revenues)
                self._tally.add_errors(category.weight * errors @ planned.visitors.shares)
            further = {"gap": gaps} if market.segments > 1 else {}
            return self._layout.of_types(category, planned, sales, interval, **further)

        blocks = optimiser.blocks(self._threads) or [slice(0)]  # even without types, the table has columns
        return in_threads(solve, blocks, self._threads, ahead=1)

    def _for_groups(self) -> Iterator[pl.DataFrame]:
        """Search and warn now, and make the tables as they are asked for."""
        shop, visitors, exact = self._shop, self._visitors, self._options.exact
        if self._explored_draw is None:
            ranges = best_ranges(shop, visitors, exact, self._threads)
        else:
            ranges = explored_ranges(shop, visitors, self._explored_draw, exact, self._threads)

        names = pl.Series(list(visitors.rows_by_group))
        unserved = Unserved(shop, names, "group")
        for category in shop.categories:
            feasible = np.array([found.feasible[category.number] for found in ranges])
            served = np.array([len(found.assortments[category.number].items) > 0 for found in ranges])
            unserved.add(category, np.arange(len(ranges)), feasible, served)
        unserved.warn()

        for rows, found in zip(visitors.rows_by_group.values(), ranges, strict=True):
            self._tally.add_group(rows, found)
        self._tally.warn()
        intervals = self._intervals_of_ranges(ranges, self._draws) if self._draws else [None] * len(ranges)
        if self._options.nested:
            return self._for_members(ranges)
        traffic = [visitors.traffic[rows] for rows in visitors.rows_by_group.values()]
        return map(self._layout.of_group, names, ranges, intervals, traffic)

    def _for_members(self, ranges: list[Range]) -> Iterator[pl.DataFrame]:
        """Yield a row for each type of each group, with what the group's assortment earns from it."""
        with quietly():
            members = self._find_visitors(divided=False)
        for category in self._shop.each_category("Writing"):
            groups = self._offering(ranges, category, members)
            for name, group, found in zip(self._visitors.rows_by_group, groups, ranges, strict=True):
                for rows in group.blocks(category.limits.max_size):
                    block = group.among(rows)
                    sales = block.sales()
                    interval = None
                    if self._draws:
                        interval, _ = self._draws.intervals_of_types(block, sales.expected_revenues)
                    further = {"group": name, "gap": float(found.gaps[category.number])}
                    yield self._layout.of_types(category, block, sales, interval, **further)

    def _offering(self, ranges: list[Range], category: Category, visitors: Visitors) -> list[Market]:
        """Open each group's market in the category, with its assortment on offer."""
        groups = self._shop.market(category, visitors).groups()
        assortments = [found.assortments[category.number] for found in ranges]
        return [group.offering(one.items) for group, one in zip(groups, assortments, strict=True)]

    def _intervals_of_ranges(self, ranges: list[Range], draws: Draws) -> Sequence[Interval | None]:
        """Return each group's intervals in all the categories, and note their errors."""

        def errors_in(category: Category) -> list[Floats]:
            return [
                draws.errors_of_group(group) for group in self._offering(ranges, category, self._visitors)
            ]

        by_category = list(self._shop.in_each_category(errors_in, "Drawing", self._threads))
        by_group = np.stack(by_category, axis=-1)  # (groups, draws, categories)
        weights = np.array([category.weight for category in self._shop.categories])
        intervals = []
        for rows, found, errors in zip(self._visitors.rows_by_group.values(), ranges, by_group, strict=True):
            self._tally.add_errors(self._visitors.shares[rows].sum() * errors @ weights)
            intervals.append(draws.interval_of_means(found.expected_revenues, errors))
        return intervals


def _types(model: Model, catalogue: Catalogue, options: RecommendOptions) -> pl.DataFrame:
    """List the types to plan for, where there is no table of groups."""
    if options.one_for_all:
        ids = model.types.ids
    elif options.types is None:
        ids = pl.concat([model.types.ids, catalogue.types])
    else:
        ids = pl.Series(options.types, dtype=pl.String)
    return ids.unique(maintain_order=True).to_frame("type")


def _interval_draws(model: Model, revenues: TableInput | None, options: RecommendOptions) -> Draws | None:
    if options.interval is None:
        return None
    if revenues is None:
        raise UsageError("--interval is for the expected revenue, and there are no revenues. Add --revenues.")
    draws = Draws.of(model, options.interval, options.seed)
    if model.info["method"] == "pooled" and len(model.types) > 1:
        logger.info("A pooled model takes all types to be alike, so each interval is the average type's.")
    return draws


def _explored_draw(model: Model, seed: int) -> int:
    """Combine the seed with the log's counts, so that a nightly job draws anew for each new model."""
    require_posterior(model, "--explore")
    counts = np.concatenate([model.items.detail("offered"), model.items.detail("chosen")])
    return seed * 2**32 + zlib.crc32(counts.astype("<f4").tobytes())


def _report_unused_prices(model: Model, revenues: Table) -> None:
    """Say so if the revenues table has prices that the model cannot respond to."""
    if any(column.is_price for column in feature_columns(model)):
        return
    if prices := sure_columns(revenues, "price", taken=model.features.ids.to_list()):
        logger.info(
            "The model has no price feature, so a higher '%s' in %s would seem to cost no sales. To allow "
            "for prices, fit with --feature price.",
            prices[0],
            revenues.name,
        )
