"""`delist`: what would become of each item's sales if it were dropped, and the order in which to drop.

One pass over the visitors values the removal of every item, since each only takes one term out of a sum. The
order is greedy: each step drops the item whose removal then adds most.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats, Integers, slices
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

MOST_ITEMS = 4000  # that compete, since the work grows with their square

_SUBSTITUTES = 3  # that are named
_WORTH_NAMING = 0.01  # of an item's buyers
_BLOCK = 2**15  # visitors × items, so that a block's dozen tables stay in the processor's cache
_ORDER_WORK = 2e7  # visitors × items, over all steps of the order; beyond it, the steps use a sample
_SMALLEST_SAMPLE = 128


@dataclass(frozen=True, kw_only=True)
class DelistOptions(ScenarioOptions):
    """What is on offer now, and how sure to be."""

    interval: float | None = None  # the level of one for each change


class Delisting:
    """The fate of every item on offer, which is worked out when this is made."""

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
        period = self._scenario.shop.period
        rows = self._for_horizon() if period and period.was_asked else self._rows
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
        retained = (rows["retained"] * rows["units"]).sum() / (rows["units"].sum() or 1)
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
        traffic = np.array(
            [total_traffic(visitors.traffic[rows]) for rows in visitors.rows_by_group.values()]
        )
        visits = shop.period.column(traffic).gather(self._rows["group"])
        return self._rows.with_columns(pl.col("units", "money", "^change.*$") * visits)

    def _of_category(self, category: Category) -> pl.DataFrame:
        groups = self._scenario.market(category).groups()
        tables = [self._of_group(group, category).with_columns(group=n) for n, group in enumerate(groups)]
        return pl.concat(tables)

    def _of_group(self, market: Market, category: Category) -> pl.DataFrame:
        """Return a row for each item that sells to the group, in the order in which to drop them."""
        items = np.unique(market.assortments.items)
        removals = _Removals.of(market, items)
        order = _greedy_order(
            market.sample(market.visitors.shares, self._sample_size), items, removals.changes
        )
        in_turn = np.empty(len(items))
        in_turn[order] = _changes_in_turn(market, items, order)

        catalogue = self._scenario.shop.catalogue
        in_shop = category.items[items]
        sold = removals.purchases.clip(min=np.finfo(float).tiny)
        diversion_ratios = removals.gains / sold[:, None]
        figures = {
            "units": removals.purchases * catalogue.units[in_shop],
            "money": removals.earnings,
            "change": removals.changes,
            "change_in_turn": in_turn,
        }
        if self._draws:
            low, high = self._intervals(self._draws, market, items, removals)
            figures |= {"change_low": low, "change_high": high}
        rows = pl.DataFrame({name: category.weight * values for name, values in figures.items()})
        rows = rows.with_columns(
            category=catalogue.categories.gather(in_shop),
            item=catalogue.items.gather(in_shop),
            name=self._names.gather(in_shop),
            retained=diversion_ratios.sum(axis=1).clip(0, 1),
            goes_to=_main_substitutes(diversion_ratios, self._names.gather(in_shop)),
        )
        return rows[order[removals.purchases[order] > 0]]

    def _intervals(self, draws: Draws, market: Market, items: Integers, removals: "_Removals") -> Interval:
        """Add to each forecast the errors that the draws show on a sample, and that of the model's form."""
        sample = market.sample(market.visitors.shares, CHANGE_SAMPLE)
        drawn = [_Removals.of(one, items).changes for one in sample.under_draws(draws.numbers)]
        errors = np.array(drawn) - _Removals.of(sample, items).changes
        revenues = removals.earnings / removals.purchases.clip(min=np.finfo(float).tiny)
        moved = np.sqrt(np.square(removals.earnings) + np.square(removals.gains) @ np.square(revenues))
        misfits = misfit_share(self._scenario.shop.model) * moved
        return draws.interval_of_means(removals.changes, draws.with_misfit(errors, misfits))


class _Block(NamedTuple):
    """Some visitors, each of one segment, and what they make of the items."""

    shares: Floats  # (visitors,)
    attractions: Attractions
    earnings: Floats  # (visitors, items) the revenue of a sale, times its chance given any purchase

    def changes(self, kept: Integers | slice = slice(None)) -> Floats:
        """Return the change in revenue if each of the kept items alone is dropped from them."""
        chances, earnings = self.attractions.chances[:, kept], self.earnings[:, kept]
        before = self.attractions.rates(chances.sum(axis=1, keepdims=True))[:, 0] * earnings.sum(axis=1)
        after = self.attractions.rates(_sums_of_others(chances)) * _sums_of_others(earnings)
        return self.shares @ after - self.shares @ before


def _blocks(market: Market, items: Integers) -> Iterator[_Block]:
    for rows in slices(len(market), max(_BLOCK // (len(items) * market.segments + 1), 64)):
        block = market.among(rows).by_segment()
        revenues, attractions = block.attractions(items)
        yield _Block(block.visitors.shares, attractions, attractions.chances * revenues)


class _Removals(NamedTuple):
    """What each item sells in a visit, and what follows if it alone is dropped."""

    purchases: Floats  # (items,)
    earnings: Floats  # (items,)
    changes: Floats  # (items,) in the revenue of all
    gains: Floats  # (dropped, items) in purchases

    @classmethod
    def of(cls, market: Market, items: Integers) -> "_Removals":
        purchases, earnings, after = np.zeros((3, len(items)))
        gains = np.zeros((len(items), len(items)))
        for shares, attractions, of_sales in _blocks(market, items):
            chances = attractions.chances
            present = attractions.rates(np.ones((len(shares), 1)))
            without = attractions.rates(_sums_of_others(chances))
            purchases += (shares * present[:, 0]) @ chances
            earnings += (shares * present[:, 0]) @ of_sales
            after += shares @ (without * _sums_of_others(of_sales))
            gains += ((without - present) * (chances > 0)).T @ (shares[:, None] * chances)
        np.fill_diagonal(gains, 0)
        return cls(purchases, earnings, after - earnings.sum(), gains)


def _greedy_order(sample: Market, items: Integers, first_changes: Floats) -> Integers:
    """Return the places of the items, in the order in which to drop them.

    `first_changes` are exact, so a sample of the visitors only has to tell how those move from step to step.
    """
    blocks = list(_blocks(sample, items))
    corrections = first_changes - sum(block.changes() for block in blocks)
    kept = np.arange(len(items))
    order = np.empty_like(kept)
    for step in range(len(items)):
        best = np.argmax(corrections[kept] + sum(block.changes(kept) for block in blocks))
        order[step] = kept[best]
        kept = np.delete(kept, best)
    return order


def _changes_in_turn(market: Market, items: Integers, order: Integers) -> Floats:
    """Return what each step of the order adds to the revenue."""
    revenues = np.zeros(len(items))  # of the last item to go, of the last two, and so on
    for shares, attractions, earnings in _blocks(market, items):
        rates = attractions.rates(attractions.chances[:, order[::-1]].cumsum(axis=1))
        revenues += shares @ (rates * earnings[:, order[::-1]].cumsum(axis=1))
    return -np.diff(revenues, prepend=0)[::-1]


def _sums_of_others(values: Floats) -> Floats:
    """Sum each row without each of its values. Beside a dominant one, subtraction leaves rounding."""
    sums = np.zeros_like(values)
    np.cumsum(values[:, :-1], axis=1, out=sums[:, 1:])
    sums[:, :-1] += values[:, :0:-1].cumsum(axis=1)[:, ::-1]
    return sums


def _main_substitutes(diversion_ratios: Floats, names: pl.Series) -> pl.Series:
    """Write for each item such words as `Assam (32%), Ceylon (20%)`."""
    best = np.argsort(-diversion_ratios, axis=1, kind="stable")[:, :_SUBSTITUTES]
    ratios = np.take_along_axis(diversion_ratios, best, axis=1)
    labels = names.to_list()
    words = [
        ", ".join(
            f"{labels[other]} ({ratio:.0%})"
            for other, ratio in zip(*row, strict=True)
            if ratio >= _WORTH_NAMING
        )
        for row in zip(best, ratios, strict=True)
    ]
    return pl.Series(words, dtype=pl.String).replace("", None)
