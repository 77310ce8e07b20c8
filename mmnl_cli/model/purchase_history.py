"""The features of what was bought before, which docs/whole-shop.md defines. Each is 0 without a history.

A fit reads its log into a `Ledger`. A `History` indexes that, to give the `DerivedValues` of any rows from
what came strictly before them. The model keeps a `PurchaseHistory`, with the values after the log's last row.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Codes, Floats, Integers
from mmnl_cli.errors import DataError
from mmnl_cli.model.ledger import Ledger, LogBatch, by_period, period_starts
from mmnl_cli.model.rows import PairValues, Rows, pair_keys, positions, split_keys
from mmnl_cli.model.timelines import DecayedCounts, ItemPeriods, Timelines

DENSE_FEATURES = ("lately",)  # of an item and a period
PERSONAL_FEATURES = ("times", "loyalty")  # of a type and an item that it has bought
ROW_WIDE_FEATURES = ("habit", "visits")  # of a type and a category, for logs with no purchase

_SALES_DECAY = 0.5 ** (1 / 7)  # for each period with a sale
_LOYALTY_DECAY = 0.9  # for each later time at which the type buys in the category
_PRIOR_PURCHASES = 5  # of a type's own, which weigh as much as everybody's shares
_PRIOR_SALES = 50  # of a category, so that the first few do not give an item a large share
_NEWTON_STEPS = 6
_SLOPE_SPREAD = 0.5  # the prior deviation of a category's slope, as a share of the common one
# Of a period's features on the logarithm of sales. Beyond it are fire sales, which no slope describes.
_MOST_EFFECT = 1


def history_features(no_purchase: bool) -> tuple[str, ...]:
    """Return the features' names, in order. The row-wide ones need a log with no purchase."""
    return DENSE_FEATURES + PERSONAL_FEATURES + (ROW_WIDE_FEATURES if no_purchase else ())


@dataclass(frozen=True)
class DerivedValues:
    """The features of some rows of a log, as the kernels take them. There may be none of a kind."""

    dense: Floats  # (features, offers) part of the shelf, and alike for all of a period's offers of an item
    personal_rows: Integers  # (entries,) rising observations, each with...
    personal_offers: Integers  # (entries,) ...one of the few offers of an item that its type had bought
    personal: Floats  # (features, entries)
    row_wide: Floats  # (features, observations) alike for all the items of an assortment


@dataclass(frozen=True)
class FinalState:
    """The features after a log's last row, which predictions use."""

    dense: Floats  # (features, items)
    personal: PairValues  # the features, by type and item
    purchases: PairValues  # their number, by category and type
    visits: Floats  # (types,)
    rates: Floats  # (categories,) everybody's purchases for each visit

    def row_wide(self, types: Codes | Integers, categories: Codes | Integers) -> Floats:
        """Return the (features, rows) row-wide features. A code of -1, or one past the last, is unseen."""
        purchases = self.purchases.at(categories, types)[:, 0]
        return _row_wide(purchases, np.append(self.visits, 0)[types], np.append(self.rates, 0)[categories])

    def row_wide_in(self, category: int) -> Floats:
        """Return the `row_wide` features of all types in one category, and last of an unseen type."""
        types, counts = self.purchases.within(category)
        purchases = np.zeros(len(self.visits) + 1)
        purchases[types] = counts[:, 0]
        return _row_wide(purchases, np.append(self.visits, 0), self.rates[[category]])


@dataclass(frozen=True)
class History:
    """A ledger, indexed to give the features of any row.

    A type's own counts are as of the row's time, and everybody's as of the start of its period.
    It can be pickled, and used by several threads at once.
    """

    no_purchase: bool  # whether there are row-wide features
    period: float
    type_count: int
    category_ids: tuple[str, ...]  # in rising order
    item_categories: Codes  # (items,) -1 for an item that the ledger lacks
    purchases: Timelines  # by type and item
    decayed_purchases: Floats  # (its events + 1,)
    purchase_occasions: Integers  # (its events,) the event of `occasions` that each is part of
    occasions: Timelines  # purchases by type and category
    visits: Timelines  # by type
    sales: DecayedCounts
    expected_sales: DecayedCounts
    category_sales: Timelines
    all_visits: Timelines  # under the key 0

    @classmethod
    def of(cls, ledger: Ledger, type_ids: pl.Series, item_ids: pl.Series, *, no_purchase: bool) -> Self:
        """Index a ledger by the codes of these ids. Its other ids still count towards everybody's sales."""
        category_ids = ledger.items["category"].unique().sort()
        ids = {"type": type_ids, "item": item_ids, "category": category_ids}
        lines = _coded(ledger.purchases.join(ledger.items.select("item", "category"), on="item"), ids)
        sales = by_period(lines, ledger.period)
        periods = sales["time"].unique().sort().to_numpy()
        all_visits = by_period(ledger.visit_counts(), ledger.period).with_columns(everybody=0)

        items = _coded(ledger.items, ids).drop_nulls("item")
        item_categories = np.full(len(item_ids), -1, np.int32)
        item_categories[items["item"].to_numpy()] = items["category"].to_numpy()

        purchases = Timelines.of(lines, "type", "item")
        occasions = Timelines.of(lines, "type", "category")
        buyers, bought = split_keys(purchases.event_keys())
        purchase_occasions = occasions.last_before(
            pair_keys(buyers, item_categories[bought]), np.nextafter(purchases.times, np.inf)
        )
        return cls(
            no_purchase=no_purchase,
            period=ledger.period,
            type_count=len(type_ids),
            category_ids=tuple(category_ids),
            item_categories=item_categories,
            purchases=purchases,
            decayed_purchases=purchases.decayed_totals(purchase_occasions, _LOYALTY_DECAY),
            purchase_occasions=purchase_occasions,
            occasions=occasions,
            visits=Timelines.of(_coded(ledger.own_visit_counts(), ids), "type"),
            sales=DecayedCounts.of(sales, periods, _SALES_DECAY),
            expected_sales=DecayedCounts.of(_coded(_expected_at_values(ledger), ids), periods, _SALES_DECAY),
            category_sales=Timelines.of(sales, "category"),
            all_visits=Timelines.of(all_visits, "everybody"),
        )

    @property
    def features(self) -> tuple[str, ...]:
        """The names of the dense features, the personal ones and the row-wide ones."""
        return history_features(self.no_purchase)

    def values(self, log: LogBatch, *, categories: Codes | None = None) -> DerivedValues:
        """Return the features of any rows. A code that has no id has no history.

        Args:
            log: The rows. One whose time is unknown has no history. Those that share a choice set must be of
                one period.
            categories: (observations,) places in `category_ids`, if the rows' items may not agree on one.
        """
        times = log.times_or_unknown()
        starts = period_starts(times, self.period)
        pairs = ItemPeriods.of(starts[log.examples()], log.offsets, log.items)
        dense = self._dense(pairs.items, pairs.starts).take(pairs.of_offers, axis=1)

        rows, offers, purchases = self.purchases.last_before_offers(
            log.types, times, log.choice_sets, log.offsets, log.items
        )
        shares = self._shares(log.items[offers], starts[rows])
        personal = self._personal(purchases, log.types[rows], log.items[offers], times[rows], shares)
        if not self.no_purchase:
            return DerivedValues(dense, rows, offers, personal, np.zeros((0, len(times))))

        if categories is None:
            categories = np.maximum.reduceat(self._categories(log.items), log.offsets[:-1])[log.choice_sets]
        row_wide = _row_wide(
            self.occasions.total_before(pair_keys(log.types, categories), times),
            self.visits.total_before(log.types, times),
            self._rates(categories, starts),
        )
        return DerivedValues(dense, rows, offers, personal, row_wide)

    def final_state(self) -> FinalState:
        """Return the features after the last row, as `values` gives them for a time of infinity."""
        types, items = split_keys(self.purchases.keys)
        ends = np.full(len(items), np.inf)
        personal = self._personal(self.purchases.last_events, types, items, ends, self._shares(items, ends))
        buyers, categories = split_keys(self.occasions.keys)
        return FinalState(
            dense=self._dense(*_each_at_end(len(self.item_categories))),
            personal=PairValues(self.purchases.keys, personal.T),
            purchases=PairValues.of(
                categories, buyers, self.occasions.totals[self.occasions.last_events, None]
            ),
            visits=self.visits.total_before(*_each_at_end(self.type_count)),
            rates=self._rates(*_each_at_end(len(self.category_ids))),
        )

    def _categories(self, items: Codes) -> Codes:
        """Return each item's category, or -1 for a code that has no id."""
        return np.pad(self.item_categories, 1, constant_values=-1).take(items + 1, mode="clip")

    def _dense(self, items: Codes, starts: Floats) -> Floats:
        """`lately` compares an item's decayed sales with those that its offers and their features explain."""
        sales = self.sales.before(items, starts)
        expected_sales = self.expected_sales.before(items, starts)
        return np.log((sales + 1) / (expected_sales + 1))[None]

    def _shares(self, items: Codes, starts: Floats) -> Floats:
        """Return each item's share of everybody's purchases in its category."""
        category_sales = self.category_sales.total_before(self._categories(items), starts)
        return (self.sales.counts.total_before(items, starts) + 1) / (category_sales + _PRIOR_SALES)

    def _personal(
        self, purchases: Codes | Integers, types: Codes, items: Codes, times: Floats, shares: Floats
    ) -> Floats:
        """Return `times` and `loyalty` for some offers, given the event of each one's last purchase.

        Loyalty is what a Dirichlet-multinomial adds to the item's log share. Its counts decay from one
        purchase to the next, as in Guadagni and Little (1983).
        """
        occasions = self.occasions.last_before(pair_keys(types, self.item_categories[items]), times)
        age = occasions - self.purchase_occasions[purchases]
        decayed = self.decayed_purchases[purchases] * _LOYALTY_DECAY**age
        return np.log1p([self.purchases.totals[purchases], decayed / (_PRIOR_PURCHASES * shares)])

    def _rates(self, categories: Codes, starts: Floats) -> Floats:
        """Return everybody's purchases in each category for each visit."""
        all_visits = self.all_visits.total_before(np.zeros_like(categories), starts)
        return (self.category_sales.total_before(categories, starts) + 0.5) / (all_visits + 1)


@dataclass(frozen=True)
class PurchaseHistory:
    """A model's history: its features' coefficients, and their values by the model's rows."""

    features: Rows  # in the order of `history_features`
    state: FinalState
    last_time: float  # of the latest row that it has seen
    ledger_table: pl.LazyFrame  # which is large, and which only a warm start reads

    @classmethod
    def of(
        cls,
        features: Rows,
        ledger: Ledger,
        type_ids: pl.Series,
        item_ids: pl.Series,
        category_ids: pl.Series | None = None,
        history: History | None = None,
    ) -> Self:
        """Work out the values for a model with these ids, in this order, or take them from their `history`.

        Raises:
            ValueError: If the ledger has several categories, and no `category_ids` are given.
        """
        history = history or History.of(ledger, type_ids, item_ids, no_purchase="habit" in features.ids)
        state = history.final_state()
        if category_ids is not None:
            state = _with_categories(state, pl.Series(history.category_ids, dtype=pl.String), category_ids)
        elif len(history.category_ids) > 1:
            raise ValueError("the ledger has categories, and the model has none")
        return cls(features, state, ledger.last_time, ledger.to_table().lazy())

    @cached_property
    def has_row_wide(self) -> bool:
        """Whether the features include `habit` and `visits`."""
        return "habit" in self.features.ids

    def with_items_at(self, new_rows: Integers, count: int) -> Self:
        """Follow the model's items to their (old items,) new rows. The rest of `count` have no history."""
        dense = np.zeros((len(self.state.dense), count))
        dense[:, new_rows] = self.state.dense
        personal = self.state.personal.recoded(second=new_rows)
        return replace(self, state=replace(self.state, dense=dense, personal=personal))

    def with_types_at(self, new_rows: Integers, count: int) -> Self:
        """Follow the model's types to their (old types,) new rows. The rest of `count` have no history."""
        visits = np.zeros(count)
        visits[new_rows] = self.state.visits
        personal = self.state.personal.recoded(first=new_rows)
        purchases = self.state.purchases.recoded(second=new_rows)
        return replace(self, state=replace(self.state, visits=visits, personal=personal, purchases=purchases))

    def ledger(self) -> Ledger:
        """Read the ledger, which a later fit continues."""
        try:
            return Ledger.from_table(self.ledger_table.collect())
        except (ValueError, pl.exceptions.PolarsError):
            raise DataError("The model in --init has lost its ledger rows. Fit without --init.") from None


def _expected_at_values(ledger: Ledger) -> pl.DataFrame:
    """Shift each category's expected sales in a period towards the items with better offers than usual.

    Otherwise `lately` would take the credit for a lasting change of price, and keep it in every what-if.
    """
    if ledger.values.is_empty():
        return ledger.expected_sales
    keys = ["item", "time"]
    ids = {"item": ledger.items["item"].sort(), "type": ledger.values["type"].unique().sort()}
    purchases = _coded(by_period(ledger.purchases.drop("type"), ledger.period), ids)
    sales = purchases.group_by(keys).agg(sold=pl.col("count").sum())
    cells = _coded(ledger.expected_sales, ids).filter(pl.col("count") > 0).drop_nulls("item").sort(keys)
    cells = cells.join(sales, on=keys, how="left", maintain_order="left")

    # How far each feature is from the item's mean, in standard deviations.
    values = _coded(ledger.values, ids).pivot("type", index=keys, values="count", sort_columns=True)
    values = cells.select(keys).join(values, on=keys, how="left", maintain_order="left")
    features = pl.exclude(keys)
    standardised = values.select((features - features.mean().over("item")) / features.std())
    departures = np.nan_to_num(standardised.to_numpy().T)

    of_items = ledger.items.sort("item")["category"].rank("dense")
    cells = cells.with_columns(category=of_items.gather(cells["item"]))
    items, categories, shelves = (
        cells.select(key.rank("dense") - 1).to_series().to_numpy().astype(np.int64)
        for key in (pl.col("item"), pl.col("category"), pl.struct("category", "time"))
    )
    expected = cells["count"].to_numpy()
    sold = cells["sold"].fill_null(0).to_numpy()
    slopes = _poisson_slopes(sold, expected, departures, (items, shelves), categories)
    effects = (slopes[:, categories] * departures).sum(axis=0).clip(-_MOST_EFFECT, _MOST_EFFECT)
    shifted = _scaled_to(expected, expected * np.exp(effects), shelves)
    return cells.select("time", item=ids["item"].gather(cells["item"]), count=shifted)


def _poisson_slopes(
    sold: Floats, exposure: Floats, values: Floats, groupings: tuple[Integers, ...], categories: Integers
) -> Floats:
    """Regress (cells,) counts on (features, cells) values, and return the (features, categories) slopes.

    Each group of each grouping has a free level. The categories' slopes are shrunk to a common one.
    """
    common = np.zeros(len(values))
    fitted = exposure
    for _ in range(_NEWTON_STEPS):
        for groups in groupings:
            fitted = _scaled_to(sold, fitted, groups) + 1e-12
            means = [np.bincount(groups, fitted * row) / np.bincount(groups, fitted) for row in values]
            values = values - np.take(means, groups, axis=1)
        scores = values * (sold - fitted)
        hessian = (values * (sold + fitted) / 2) @ values.T + np.eye(len(values))
        step = np.linalg.solve(hessian, scores.sum(axis=1) - common)
        common += step
        fitted *= np.exp((step @ values).clip(-_MOST_EFFECT, _MOST_EFFECT))
    gradients = np.array([np.bincount(categories, row) for row in scores])
    curvatures = np.array([np.bincount(categories, fitted * row**2) for row in values])
    variances = (_SLOPE_SPREAD * common[:, None]) ** 2
    return np.asarray(common[:, None] + variances * gradients / (variances * curvatures + 1))


def _scaled_to(target: Floats, counts: Floats, groups: Integers) -> Floats:
    """Scale each group's counts so that they add up to its target's."""
    return counts * (np.bincount(groups, target) / np.bincount(groups, counts))[groups]


def _row_wide(purchases: Floats, visits: Floats, rates: Floats) -> Floats:
    """Return `habit` and `visits`, from a type's purchases in a category, its visits and everybody's rate."""
    return np.log([(purchases + 0.5) / (visits * rates + 0.5), 1 + visits])


def _coded(frame: pl.DataFrame, ids: dict[str, pl.Series]) -> pl.DataFrame:
    """Replace the ids in each column that has them by their codes, or by null where there is none."""
    return frame.with_columns(
        pl.col(column).cast(pl.Enum(known), strict=False).to_physical().cast(pl.Int32)
        for column, known in ids.items()
        if column in frame.columns
    )


def _each_at_end(count: int) -> tuple[Codes, Floats]:
    """Return all the codes, each with a time that is later than any."""
    return np.arange(count, dtype=np.int32), np.full(count, np.inf)


def _with_categories(state: FinalState, own_ids: pl.Series, ids: pl.Series) -> FinalState:
    """Recode the state's categories. One that it lacks has a rate of 0, and so a habit of 0."""
    categories, types = state.purchases.codes
    recoded = positions(own_ids, ids)[categories]
    kept = recoded < len(ids)
    purchases = PairValues.of(recoded[kept], types[kept], state.purchases.values[kept])
    return replace(state, purchases=purchases, rates=np.append(state.rates, 0)[positions(ids, own_ids)])
