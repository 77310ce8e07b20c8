"""How each item had sold before each period."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Codes, Floats, Integers
from mmnl_cli.compiled.jit import kernel
from mmnl_cli.model.history import formulas
from mmnl_cli.model.history.timelines import Timelines


@dataclass(frozen=True)
class FadingCounts:
    """Items' counts by period, which decay with each period that has a sale of anything."""

    counts: Timelines
    periods: Floats  # the starts of those periods, rising
    ticks: Integers  # (events + 1,) the place of each event's period among them
    decayed: Floats  # (events + 1,)

    @classmethod
    def of(cls, events: pl.DataFrame, periods: Floats) -> Self:
        """Index a frame of `item` codes, the `time` at which a period starts, and `count`."""
        counts = Timelines.of(events["item"].to_numpy(), events["time"], events["count"])
        ticks = np.append(np.searchsorted(periods, counts.times), 0)
        return cls(counts, periods, ticks, counts.decayed_totals(ticks, formulas.SALES_DECAY))

    def before(self, items: Codes, starts: Floats) -> Floats:
        """What is left of each item's counts at the start of the period that goes with it."""
        events = self.counts.last_before(items, starts)
        age = np.searchsorted(self.periods, starts) - self.ticks[events]
        return self.decayed[events] * formulas.SALES_DECAY**age


@dataclass(frozen=True)
class ItemPeriods:
    """The distinct pairs of an item and a period among some offers, which are often far fewer."""

    items: Codes  # (pairs,)
    starts: Floats  # (pairs,)
    of_offers: Codes  # (offers,) each one's pair

    @classmethod
    def of(cls, starts: Floats, offsets: Integers, items: Codes) -> Self:
        """Find them, given the start of each row's period. All negative codes become -1."""
        places = np.full(int(items.max(initial=-1)) + 2, -1, np.int32)
        most = min(len(items), len(places) * len(np.unique(starts)))
        pairs = cls(np.empty(most, np.int32), np.empty(most), np.empty(len(items), np.int32))
        order = np.argsort(starts)
        count = _pair_up(order, starts, offsets, items, places, pairs.items, pairs.starts, pairs.of_offers)
        return cls(pairs.items[:count], pairs.starts[:count], pairs.of_offers)


@kernel
def _pair_up(
    order: Integers,
    starts: Floats,
    offsets: Integers,
    items: Codes,
    places: Codes,
    pair_items: Codes,
    pair_starts: Floats,
    of_offers: Codes,
) -> int:
    """Go through the rows period by period, with `places` holding each item's latest pair."""
    count = 0
    for row in order:
        for offer in range(offsets[row], offsets[row + 1]):
            item = max(items[offer], -1)
            if places[item] < 0 or pair_starts[places[item]] != starts[row]:
                places[item] = count
                pair_items[count] = item
                pair_starts[count] = starts[row]
                count += 1
            of_offers[offer] = places[item]
    return count
