"""`delist`: what would become of each item's sales if it were dropped, and the order in which to drop.

Many subsets of a category are valued at once, by matrix products over blocks of visitors. The order is
greedy: each step drops the item whose removal then adds most.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.compiled.threads import available_threads
from mmnl_cli.decisions.intervals import CHANGE_SAMPLE, Draws, Interval, misfit_share
from mmnl_cli.decisions.market import Market
from mmnl_cli.decisions.periods import total_traffic
from mmnl_cli.decisions.plan_tables import item_labels
from mmnl_cli.decisions.scenarios import Scenario, ScenarioOptions
from mmnl_cli.decisions.shop import Category
from mmnl_cli.decisions.side_tables import read_catalogue
from mmnl_cli.errors import UsageError
from mmnl_cli.messages import counted, listed
from mmnl_cli.model import Model
from mmnl_cli.model.probabilities import Attractions
from mmnl_cli.report.blocks import Report, Text
from mmnl_cli.tables.sources import TableInput

MOST_ITEMS = 2000  # that compete, since the work of the order grows with their cube

_SUBSTITUTES = 3  # that are named
_WORTH_NAMING = 0.01  # of an item's buyers
_MOST_KEPT = 2**22  # visitors × items
_ORDER_WORK = 2e7  # visitors × items, over all steps of the order; beyond it, the steps use a sample
_SMALLEST_SAMPLE = 128


@dataclass(frozen=True, kw_only=True)
class DelistOptions(ScenarioOptions):
    """What is on offer now, and how sure to be."""

    interval: float | None = None  # the level of one for each change


class Delisting:
    """The effect of dropping each item on offer, which is worked out when this is made."""

    def __init__(self, model: Model, revenues: TableInput, options: DelistOptions) -> None:
        self._draws = None if options.interval is None else Draws.of(model, options.interval)
        self._scenario = Scenario.read(model, read_catalogue(model, revenues, None, options), options)
        shop, visitors = self._scenario.shop, self._scenario.visitors
        self._names = item_labels(shop).fill_null(shop.catalogue.items)
        sizes = np.array([category.allowed.sum() for category in shop.categories], float)
        if sizes.max() > MOST_ITEMS:
            raise UsageError(
                f"delist takes up to {MOST_ITEMS:,} items that compete, and there are {sizes.max():,.0f}. "
                "Fit with --by-category, or name fewer in a --plan."
            )
        steps = len(visitors.rows_by_group) * len(model.segments or [1]) * (sizes @ sizes) / 2
        self._sample_size = int(max(_ORDER_WORK / steps, _SMALLEST_SAMPLE))

        threads = options.threads or available_threads()
        rows = pl.concat(shop.in_each_category(self._of_category, "Dropping each item", threads))
        # Categories do not interact, so the shop's order merges theirs. None can run ahead of its worst step.
        worst = pl.col("change_in_turn").cum_min().over("group", "category")
        rows = rows.sort("group", worst, descending=[False, True], maintain_order=True)
        self._rows = rows.with_columns(order=pl.int_range(1, pl.len() + 1).over("group"))
        shop.warn_of_retention(shop.categories, of_substitutes=sizes.max() > 2)

    def table(self, *, for_people: bool) -> pl.DataFrame:
        """Return the columns that docs/decisions.md describes, with the first item to go in the first row."""
        rows = self._for_horizon() if self._scenario.shop.asked_period else self._rows
        ends = ["change_low", "change_high"] if self._draws else []
        columns = ["category", "item", "name", "units", "money", "retained", "goes_to", "change", "order"]
        columns += ["change_in_turn", *ends]
        if for_people:
            columns = ["order", "name", "units", "money", "retained", "change", *ends, "goes_to"]
        if self._scenario.visitors.groups is None:
            return rows.select(columns)
        names = pl.Series("group", list(self._scenario.visitors.rows_by_group))
        return rows.select(names.gather(rows["group"]), *columns)

    def report(self) -> Report:
        """Say how many buyers stay, and how far down the order it pays to go."""
        shop, visitors = self._scenario.shop, self._scenario.visitors
        rows = self._for_horizon()
        units = rows["units"].to_numpy()
        retained = rows["retained"].to_numpy() @ units / (units.sum() or 1)
        opening = Text(
            f"{counted(rows['item'].n_unique(), 'item')} on offer. If one is dropped, {retained:.0%} of its "
            "buyers take another, on average."
        )
        if visitors.groups is not None:
            return Report([opening])
        gains = rows["change_in_turn"].cum_sum().to_numpy()
        if gains.max(initial=0) <= 0:
            return Report([opening, Text("Every item earns its place: dropping any would lose money.")])
        count = int(gains.argmax()) + 1
        period, _ = shop.horizon(visitors.traffic)
        gain = f"{gains.max():,.4f}" if period == "visit" else f"{gains.max():,.2f}"
        share = gains.max() / rows["money"].sum()
        advice = Text(
            f"Dropping the first {count:,} would add {gain} a {period}, or {share:.1%}: "
            f"{listed(rows['name'].head(count), 3)}. The model cannot see that an item brings customers in."
        )
        return Report([opening, advice])

    def _for_horizon(self) -> pl.DataFrame:
        """Return the rows with their figures for the shop's period, if it has one."""
        shop, visitors = self._scenario.shop, self._scenario.visitors
        if shop.period is None:
            return self._rows
        traffic = [total_traffic(visitors.traffic[rows]) for rows in visitors.rows_by_group.values()]
        visits = shop.period.column(np.array(traffic)).gather(self._rows["group"])
        return self._rows.with_columns(pl.col("units", "money", "^change.*$") * visits)

    def _of_category(self, category: Category) -> pl.DataFrame:
        groups = self._scenario.market(category).groups()
        return pl.concat(self._of_group(group, number, category) for number, group in enumerate(groups))

    def _of_group(self, market: Market, group: int, category: Category) -> pl.DataFrame:
        """Return a row for each item that sells to the group, in the order in which to drop them."""
        items = np.unique(market.assortments.items)
        blocks = _Blocks(market, items)
        removals = _Removals.of(blocks, len(items))
        order = np.argsort(-removals.changes, kind="stable")
        if len(items) > 2:
            sample = _Blocks(market.sample(market.visitors.shares, self._sample_size), items)
            order = _greedy_order(sample, removals.changes)

        catalogue = self._scenario.shop.catalogue
        in_shop = category.items[items]
        sold = removals.purchases.clip(min=np.finfo(float).tiny)
        diversion_ratios = removals.gains / sold[:, None]
        figures = {
            "units": removals.purchases * catalogue.units[in_shop],
            "money": removals.earnings,
            "change": removals.changes,
            "change_in_turn": _changes_in_turn(blocks, order),
        }
        if self._draws:
            low, high = self._intervals(self._draws, market, items, removals)
            figures |= {"change_low": low, "change_high": high}
        labels = {
            "category": catalogue.categories[in_shop],
            "item": catalogue.items[in_shop],
            "name": self._names[in_shop],
            "retained": diversion_ratios.sum(axis=1).clip(0, 1),
            "goes_to": _main_substitutes(diversion_ratios, self._names[in_shop]),
            "group": np.full(len(items), group),
        }
        rows = pl.DataFrame({name: category.weight * values for name, values in figures.items()} | labels)
        return rows[order[removals.purchases[order] > 0]]

    def _intervals(self, draws: Draws, market: Market, items: Integers, removals: "_Removals") -> Interval:
        """Add to each forecast the errors that the draws show on a sample, and that of the model's form."""
        sample = market.sample(market.visitors.shares, CHANGE_SAMPLE)
        markets = chain([sample], sample.under_draws(draws.numbers))
        forecast, *drawn = (_Removals.of(_Blocks(one, items), len(items)).changes for one in markets)
        errors = np.array(drawn) - forecast
        revenues = removals.earnings / removals.purchases.clip(min=np.finfo(float).tiny)
        moved = np.sqrt(np.square(removals.earnings) + np.square(removals.gains) @ np.square(revenues))
        misfits = misfit_share(self._scenario.shop.model) * moved
        return draws.interval_of_means(removals.changes, draws.with_misfit(errors, misfits))


class _Block(NamedTuple):
    """Some visitors, each of one segment, and the items' attractions for them."""

    shares: Floats  # (visitors,)
    attractions: Attractions
    earnings: Floats  # (visitors, items) the revenue of a sale, times its chance given any purchase

    def revenues(self, subsets: Floats) -> tuple[Floats, Floats]:
        """Return what each subset earns, and the (visitors, subsets) `Attractions.rates` in it.

        `subsets` is (items, subsets), of 0 and 1. Taking a dominant item off a sum would leave only rounding.
        """
        # Transposed, so that each subset's column is contiguous, as each item's is.
        rates = self.attractions.rates((subsets.T @ self.attractions.chances.T).T)
        of_items = self.earnings.T @ (rates * self.shares[:, None])
        return of_items.sum(axis=0, where=subsets > 0), rates


class _Blocks:
    """A market's visitors in blocks, which are kept for a second pass if they are small."""

    def __init__(self, market: Market, items: Integers) -> None:
        self._market = market
        self._items = items
        is_small = len(market) * market.segments * len(items) <= _MOST_KEPT
        self._kept = list(self._made()) if is_small else None

    def __iter__(self) -> Iterator[_Block]:
        return self._made() if self._kept is None else iter(self._kept)

    def _made(self) -> Iterator[_Block]:
        for market in self._market.segment_blocks(len(self._items)):
            revenues, attractions = market.attractions(self._items)
            yield _Block(market.visitors.shares, attractions, revenues * attractions.chances)


class _Removals(NamedTuple):
    """What each item sells in a visit, and what follows if it alone is dropped."""

    purchases: Floats  # (items,)
    earnings: Floats  # (items,)
    changes: Floats  # (items,) in the revenue of all
    gains: Floats  # (dropped, items) in purchases

    @classmethod
    def of(cls, blocks: _Blocks, count: int) -> "_Removals":
        purchases, earnings, after = np.zeros((3, count))
        gains = np.zeros((count, count))
        for block in blocks:
            shares, chances = block.shares, block.attractions.chances
            present = block.attractions.rates(np.ones((len(shares), 1)))
            revenues, without = block.revenues(1 - np.eye(count))
            purchases += (shares * present[:, 0]) @ chances
            earnings += (shares * present[:, 0]) @ block.earnings
            after += revenues
            without -= present
            gains += np.multiply(without, shares[:, None], out=without).T @ chances
        np.fill_diagonal(gains, 0)
        return cls(purchases, earnings, after - earnings.sum(), gains)


def _greedy_order(sample: _Blocks, first_changes: Floats) -> Integers:
    """Return the places of the items, in the order in which to drop them.

    `first_changes` are exact, so a sample of the visitors only has to tell how those move from step to step.
    """
    is_kept = np.ones(len(first_changes))
    order = np.empty(len(is_kept), np.int64)
    for step in range(len(order)):
        kept = np.flatnonzero(is_kept)
        subsets = is_kept[:, None] * (np.arange(len(is_kept))[:, None] != kept)
        revenues = sum(block.revenues(subsets)[0] for block in sample)
        if step == 0:
            corrections = first_changes - revenues
        order[step] = kept[np.argmax(revenues + corrections[kept])]
        is_kept[order[step]] = 0
    return order


def _changes_in_turn(blocks: _Blocks, order: Integers) -> Floats:
    """Return what each item's step of the order adds to the revenue."""
    turns = np.argsort(order)
    before_each_step = (turns[:, None] >= np.arange(len(order))).astype(np.float64)
    revenues = np.sum([block.revenues(before_each_step)[0] for block in blocks], axis=0)
    return np.diff(revenues, append=0)[turns]


def _main_substitutes(diversion_ratios: Floats, names: pl.Series) -> pl.Series:
    """Write for each item such words as `Assam (32%), Ceylon (20%)`."""
    best = np.argsort(-diversion_ratios, axis=1, kind="stable")[:, :_SUBSTITUTES]
    ratios = np.take_along_axis(diversion_ratios, best, axis=1)
    labels = names.to_list()

    def in_words(others: Integers, ratios: Floats) -> str | None:
        pairs = zip(others, ratios, strict=True)
        named = [f"{labels[other]} ({ratio:.0%})" for other, ratio in pairs if ratio >= _WORTH_NAMING]
        return ", ".join(named) or None

    return pl.Series(list(map(in_words, best, ratios)), dtype=pl.String)
