"""`recommend`: a plan with an assortment for each type or for each group, as a stream of tables."""

import logging
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats, Integers, slices
from mmnl_cli.compiled.threads import available_threads, in_threads
from mmnl_cli.decisions.budgets import Budgets
from mmnl_cli.decisions.catalogue import Assortments, Catalogue
from mmnl_cli.decisions.group_plans import Range, RangePlanner
from mmnl_cli.decisions.intervals import Draws, Interval
from mmnl_cli.decisions.market import Market
from mmnl_cli.decisions.plan_report import plan_report
from mmnl_cli.decisions.plan_tables import PlanLayout, item_details
from mmnl_cli.decisions.plan_tally import PlanTally
from mmnl_cli.decisions.present_range import PresentRange, best_sellers
from mmnl_cli.decisions.rules import Rules
from mmnl_cli.decisions.scenarios import ScenarioOptions, read_plan
from mmnl_cli.decisions.shop import Category, Exploration, Shop, report_unlisted_sellers
from mmnl_cli.decisions.side_tables import read_catalogue, read_revenues_table, read_spaces
from mmnl_cli.decisions.stock import read_stock
from mmnl_cli.decisions.type_plans import TypeOptimiser, shared_slots
from mmnl_cli.decisions.visitors import Visitors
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

_BLOCK_ASSORTMENTS = 2**14  # types × categories that are planned at once, where each type is a group of one

# Some types' assortments in a category, whether the rules allow each any, and their gaps
_Solved = tuple[Assortments, Flags, Floats]


@dataclass(frozen=True, kw_only=True)
class RecommendOptions(Rules, ScenarioOptions):
    """The rules, whom to plan for, and what to say of the plan.

    `types` defaults to the model's and to any others that the tables name. `plan` states the present range.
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
            "--by-store": self.by_store,
            "--one-for-all": self.one_for_all,
        }
        given = [flag for flag, is_given in audiences.items() if is_given]
        if len(given) > 1:
            raise UsageError(
                f"{given[0]} and {given[1]} both say whom to recommend for. Drop one of the two."
            )
        if self.exact and not (self.for_groups or self.max_changes is not None or self.space is not None):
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
        return self.one_for_all or self.by_store or self.groups is not None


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
        members = options.members(model)
        groups = None if members is None else members["group"].unique()
        stock = None if options.stock is None else read_stock(model, options.stock, options, groups)
        catalogue = read_catalogue(model, table, stock, options)
        stated = read_plan(model, options)
        include, exclude = map(catalogue.ids_for, (options.include, options.exclude))
        rules = replace(options.part(Rules), exclude=exclude)
        kept = best_sellers(model, catalogue, rules, stated)
        rules = replace(rules, include=[*include, *kept])
        self._shop = options.open_shop(model, catalogue, rules)
        budgets = Budgets.of(self._shop, options, _spaces(model, table, catalogue, options))
        _report_omissions(model, self._shop, table)
        if options.for_groups:
            self._shop.require_no_purchase()

        self._audience = _types(model, catalogue, options) if members is None else members
        self._stock = stock
        with quietly():
            logged = self._shop.visitors(self._audience, divided=options.for_groups)
        only_kept = catalogue.named(kept) & ~catalogue.named(include)
        present = PresentRange.of(self._shop, stated, logged, only_kept, for_groups=options.for_groups)
        self._planner = RangePlanner(self._shop, budgets, present, options.exact, self._threads)
        self._included = include if options.for_groups or budgets.tell_items_apart else rules.include
        self._visitors = self._find_visitors(divided=options.for_groups)
        self._tally = PlanTally(self._planner, self._visitors, self._draws)
        mark_unseen = options.for_groups or options.types is not None or len(catalogue.types) > 0
        details = item_details(self._shop) if options.details else None
        self._layout = PlanLayout(self._shop, options.nested, mark_unseen, details)

    def tables(self) -> Iterator[pl.DataFrame]:
        """Return the plan in at least one batch, and warn of what is amiss with it."""
        return self._for_groups() if self._options.for_groups else self._for_types()

    def report(self) -> Report:
        """Set the plan beside its baselines, which can take about as long as making it did."""
        options = self._options
        is_range = options.one_for_all or options.by_store or self._shop.model.by_category
        is_range |= options.plan is not None or options.max_changes is not None
        return plan_report(self._tally, is_range)

    def _find_visitors(self, *, divided: bool) -> Visitors:
        """Place the audience in its stores. A plan of a store's own brings any included item into it."""
        visitors = self._shop.visitors(self._audience, self._stock, divided=divided)
        if visitors.stocked is not None and self._stock is None and not self._options.one_for_all:
            visitors.stocked[:, self._shop.catalogue.named(self._included)] = True
        return visitors

    def _for_types(self) -> Iterator[pl.DataFrame]:
        """Yield a category and a block of types at a time, and warn at the end."""
        shop = self._shop
        if self._explored_draw is not None:
            shop = replace(shop, exploration=Exploration(self._explored_draw, separate=True))
        plan = self._as_groups_of_one if self._planner.budgets.tell_items_apart else self._by_optimiser
        yield from plan(shop)
        self._tally.warn()

    def _by_optimiser(self, shop: Shop) -> Iterator[pl.DataFrame]:
        """Solve for many types at once, as is possible if the budgets only count items."""

        def solve(
            optimiser: TypeOptimiser, sizes: Integers | None, gaps: Floats | None, rows: slice
        ) -> _Solved:
            optima = optimiser.optima(rows, sizes)
            return optima.assortments, optima.feasible, optima.gaps if gaps is None else gaps[rows]

        for block, sizes, gaps in shared_slots(shop, self._visitors, self._threads):
            visitors = self._visitors[block]
            for category in shop.each_category("Choosing"):
                market = self._shop.market(category, visitors)
                believed = shop.market(category, visitors) if shop.exploration else market
                optimiser = TypeOptimiser(believed, category)
                max_sizes = None if sizes is None else sizes[:, category.number].copy()
                parts = optimiser.blocks(self._threads)
                of_part = partial(solve, optimiser, max_sizes, gaps)
                yield from self._of_types(market, category, block, parts, of_part)

    def _as_groups_of_one(self, shop: Shop) -> Iterator[pl.DataFrame]:
        """Solve for one type at a time."""

        def solve(ranges: list[Range], number: int, rows: slice) -> _Solved:
            assortments = Assortments.from_lists([one.assortments[number].items for one in ranges[rows]])
            feasible = np.array([one.feasible[number] for one in ranges[rows]])
            return assortments, feasible, np.array([one.gap for one in ranges[rows]])

        if not len(self._visitors):
            yield from self._by_optimiser(shop)
        for block in slices(len(self._visitors), _BLOCK_ASSORTMENTS // len(shop.categories)):
            visitors = self._visitors[block]
            alone = replace(visitors, groups=visitors.ids, shares=np.ones(len(visitors)))
            ranges = replace(self._planner, shop=shop).ranges(alone)
            for category in shop.categories:
                market = self._shop.market(category, visitors)
                parts = market.blocks(category.limits.max_size)
                of_part = partial(solve, ranges, category.number)
                yield from self._of_types(market, category, block, parts, of_part)

    def _of_types(
        self,
        market: Market,
        category: Category,
        of_all: slice,
        blocks: list[slice],
        solve: Callable[[slice], _Solved],
    ) -> Iterator[pl.DataFrame]:
        """Yield a table for each block of the market's visitors, which are these rows `of_all`."""
        rows = np.arange(of_all.start, of_all.stop)

        def table_of(block: slice) -> pl.DataFrame:
            assortments, feasible, gaps = solve(block)
            planned = market.among(block).offering_each(assortments)
            sales = planned.sales()
            self._tally.add_types(category, rows[block], sales, feasible, gaps)
            interval = None
            if self._draws:
                interval, errors = self._draws.intervals_of_types(planned, sales.expected_revenues)
                self._tally.add_errors(category.weight * errors @ planned.visitors.shares)
            further = {"gap": gaps} if self._tally.types_have_gaps else {}
            return self._layout.of_types(category, planned, sales, interval, **further)

        blocks = blocks or [slice(0)]  # even without types, the table has columns
        return in_threads(table_of, blocks, self._threads, ahead=1)

    def _for_groups(self) -> Iterator[pl.DataFrame]:
        """Search and warn now, and make the tables as they are asked for."""
        planner, visitors, draw = self._planner, self._visitors, self._explored_draw
        ranges = planner.ranges(visitors) if draw is None else planner.explored_ranges(visitors, draw)

        for rows, found in zip(visitors.rows_by_group.values(), ranges, strict=True):
            self._tally.add_group(rows, found)
        self._tally.warn()
        intervals = self._intervals_of_ranges(ranges, self._draws) if self._draws else [None] * len(ranges)
        if self._options.nested:
            return self._for_members(ranges)
        traffic = [visitors.traffic[rows] for rows in visitors.rows_by_group.values()]
        return map(self._layout.of_group, visitors.rows_by_group, ranges, intervals, traffic)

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
            groups = self._offering(ranges, category, self._visitors)
            return [draws.errors_of_group(group) for group in groups]

        by_category = list(self._shop.in_each_category(errors_in, "Drawing", self._threads))
        by_group = np.stack(by_category, axis=-1)  # (groups, draws, categories)
        intervals = []
        for rows, found, errors in zip(self._visitors.rows_by_group.values(), ranges, by_group, strict=True):
            self._tally.add_errors(self._visitors.shares[rows].sum() * errors @ self._shop.weights)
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


def _spaces(model: Model, revenues: Table | None, catalogue: Catalogue, rules: Rules) -> Floats | None:
    if rules.space is None:
        return None
    if revenues is None:
        raise UsageError("--space limits the sum of the revenues table's column 'space'. Add --revenues.")
    return read_spaces(revenues, model, catalogue)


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


def _report_omissions(model: Model, shop: Shop, revenues: Table | None) -> None:
    """Name categories that the revenues table leaves out, and prices that the model cannot respond to."""
    if model.by_category and not shop.rules.categories:
        report_unlisted_sellers(model, shop.catalogue)
    if revenues is None or any(column.is_price for column in feature_columns(model)):
        return
    if prices := sure_columns(revenues, "price", taken=model.features.ids.to_list()):
        logger.info(
            "The model has no price feature, so a higher '%s' in %s would seem to cost no sales. To allow "
            "for prices, fit with --feature price.",
            prices[0],
            revenues.name,
        )
