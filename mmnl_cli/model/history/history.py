"""A ledger, indexed to give the features of any row from what came strictly before it."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Codes, Floats, Integers
from mmnl_cli.model.history import formulas
from mmnl_cli.model.history.final_state import FinalState
from mmnl_cli.model.history.item_sales import FadingCounts, ItemPeriods
from mmnl_cli.model.history.keys import pair_keys, split_keys
from mmnl_cli.model.history.ledger import Ledger
from mmnl_cli.model.history.observations import Observations
from mmnl_cli.model.history.periods import by_period, period_starts
from mmnl_cli.model.history.timelines import Timelines
from mmnl_cli.model.history.values import DerivedValues


@dataclass(frozen=True)
class History:
    """A type's own counts are as of a row's time, and everybody's as of the start of the row's period.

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
    sales: FadingCounts
    expected_sales: FadingCounts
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

        purchases = _timelines(lines, "type", "item")
        occasions = _timelines(lines, "type", "category")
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
            decayed_purchases=purchases.decayed_totals(purchase_occasions, formulas.LOYALTY_DECAY),
            purchase_occasions=purchase_occasions,
            occasions=occasions,
            visits=_timelines(_coded(ledger.own_visit_counts(), ids), "type"),
            sales=FadingCounts.of(sales.drop_nulls("item"), periods),
            expected_sales=FadingCounts.of(_coded(ledger.expected_sales, ids).drop_nulls("item"), periods),
            category_sales=_timelines(sales, "category"),
            all_visits=_timelines(all_visits, "everybody"),
        )

    @property
    def features(self) -> tuple[str, ...]:
        """The names of the dense features, the personal ones and the row-wide ones."""
        return formulas.DENSE + formulas.PERSONAL + (formulas.ROW_WIDE if self.no_purchase else ())

    def values(self, log: Observations, *, categories: Codes | None = None) -> DerivedValues:
        """The features of any rows. A code that has no id has no history.

        Args:
            log: The rows. One whose time is unknown has no history.
            categories: (observations,) places in `category_ids`, if the rows' items may not agree on one.
        """
        times = log.times_or_unknown()
        starts = period_starts(times, self.period)
        pairs = ItemPeriods.of(starts, log.offsets, log.items)
        dense = self._dense(pairs.items, pairs.starts).take(pairs.of_offers, axis=1)

        purchases = self.purchases.last_before_offers(log.types, times, log.offsets, log.items)
        offers = np.flatnonzero(purchases >= 0)
        counts = np.diff(np.searchsorted(offers, log.offsets))
        shares = self._shares(pairs.items, pairs.starts)[pairs.of_offers[offers]]
        personal = self._personal(
            purchases[offers], log.types.repeat(counts), log.items[offers], times.repeat(counts), shares
        )
        if not self.no_purchase:
            return DerivedValues(dense, offers, personal, np.zeros((0, len(times))))

        if categories is None:
            categories = np.maximum.reduceat(self._categories(log.items), log.offsets[:-1])
        row_wide = formulas.row_wide(
            self.occasions.total_before(pair_keys(log.types, categories), times),
            self.visits.total_before(log.types, times),
            self._rates(categories, starts),
        )
        return DerivedValues(dense, offers, personal, row_wide)

    def final_state(self) -> FinalState:
        """The features after the last row, as `values` gives them for a time of infinity."""
        types, items = split_keys(self.purchases.keys)
        ends = np.full(len(items), np.inf)
        last_purchases = self.purchases.starts[1:] - 1
        personal = self._personal(last_purchases, types, items, ends, self._shares(items, ends))
        habit_types, habit_categories = split_keys(self.occasions.keys)
        return FinalState(
            dense=self._dense(*_each_at_end(len(self.item_categories))),
            personal_types=types,
            personal_items=items,
            personal=personal,
            visits=self.visits.total_before(*_each_at_end(self.type_count)),
            rates=self._rates(*_each_at_end(len(self.category_ids))),
            habit_types=habit_types,
            habit_categories=habit_categories,
            habit_purchases=self.occasions.totals[self.occasions.starts[1:] - 1],
        )

    def _categories(self, items: Codes) -> Codes:
        """Each item's category, or -1 for a code that has no id."""
        return np.pad(self.item_categories, 1, constant_values=-1).take(items + 1, mode="clip")

    def _dense(self, items: Codes, starts: Floats) -> Floats:
        sales = self.sales.before(items, starts)
        expected_sales = self.expected_sales.before(items, starts)
        return formulas.lately(sales, expected_sales)[None]

    def _shares(self, items: Codes, starts: Floats) -> Floats:
        category_sales = self.category_sales.total_before(self._categories(items), starts)
        return formulas.item_share(self.sales.counts.total_before(items, starts), category_sales)

    def _personal(
        self, purchases: Codes | Integers, types: Codes, items: Codes, times: Floats, shares: Floats
    ) -> Floats:
        """The personal features of some offers, given the event of each one's last purchase."""
        occasions = self.occasions.last_before(pair_keys(types, self.item_categories[items]), times)
        age = occasions - self.purchase_occasions[purchases]
        decayed = self.decayed_purchases[purchases] * formulas.LOYALTY_DECAY**age
        return formulas.personal(self.purchases.totals[purchases], decayed, shares)

    def _rates(self, categories: Codes, starts: Floats) -> Floats:
        all_visits = self.all_visits.total_before(np.zeros_like(categories), starts)
        return formulas.purchase_rate(self.category_sales.total_before(categories, starts), all_visits)


def _coded(frame: pl.DataFrame, ids: dict[str, pl.Series]) -> pl.DataFrame:
    """Replace the ids in each column that has them by their codes, or by null where there is none."""
    return frame.with_columns(
        pl.col(column).cast(pl.Enum(known), strict=False).to_physical().cast(pl.Int32)
        for column, known in ids.items()
        if column in frame.columns
    )


def _timelines(events: pl.DataFrame, *keys: str) -> Timelines:
    """Index the events by one column of codes or by two, leaving out those without a code."""
    events = events.drop_nulls(keys)
    codes = [events[key].to_numpy() for key in keys]
    return Timelines.of(pair_keys(*codes) if len(codes) == 2 else codes[0], events["time"], events["count"])


def _each_at_end(count: int) -> tuple[Codes, Floats]:
    """All the codes, each with a time that is later than any."""
    return np.arange(count, dtype=np.int32), np.full(count, np.inf)
