"""Counts in order of key and time, and compiled searches for the last one before a moment.

A search gives -1 where there is no such event. An array with a value for each event therefore ends in an
extra 0, which that index reads.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Codes, Floats, Integers
from mmnl_cli.compiled.jit import kernel, step
from mmnl_cli.model.rows import pair_keys


@dataclass(frozen=True)
class Timelines:
    """For each key, counts at distinct times. Each of those is an *event*."""

    keys: Integers  # (keys,) rising
    starts: Integers  # (keys + 1,) where each one's events start
    times: Floats  # (events,) rising within a key
    totals: Floats  # (events + 1,) the key's counts up to and including each event

    @classmethod
    def of(cls, events: pl.DataFrame, *keys: str) -> Self:
        """Index a frame of `time` and `count` by one column of codes, or by the `pair_keys` of two.

        The rows are in any order. Those that lack a code are left out.
        """
        events = events.drop_nulls(keys)
        codes = [events[key].to_numpy().astype(np.int64) for key in keys]
        events = events.select("time", "count", key=pair_keys(*codes) if len(codes) == 2 else codes[0])
        times, counts, of_rows = (column.to_numpy(writable=True) for column in events.sort("key", "time"))
        is_new_key = np.diff(of_rows, prepend=-1) != 0
        is_event = is_new_key | (np.diff(times, prepend=0) != 0)
        firsts = np.flatnonzero(is_event)
        starts = np.append(np.flatnonzero(is_new_key[firsts]), len(firsts))
        totals = np.bincount(is_event.cumsum() - 1, counts, len(firsts) + 1).astype(float)
        _accumulate(starts, totals)
        return cls(of_rows[is_new_key], starts, times[firsts], totals)

    @property
    def last_events(self) -> Integers:
        """(keys,) the last event of each key."""
        return self.starts[1:] - 1

    def event_keys(self) -> Integers:
        """Return the key of each event."""
        return self.keys.repeat(np.diff(self.starts))

    def decayed_totals(self, ticks: Integers, decay: float) -> Floats:
        """Return (events + 1,) totals in which counts shrink by `decay` for each of the events' `ticks`."""
        decayed = np.zeros(len(self.totals))
        _decay(self.starts, self.totals, ticks, decay, decayed)
        return decayed

    def last_before(self, keys: Codes | Integers, times: Floats) -> Integers:
        """Return each key's last event strictly before the time that goes with it."""
        events = np.empty(len(keys), np.int64)
        _search_keys(self.keys, self.starts, self.times, keys.astype(np.int64), times, events)
        return events

    def total_before(self, keys: Codes | Integers, times: Floats) -> Floats:
        """Return each key's counts strictly before the time that goes with it."""
        return self.totals[self.last_before(keys, times)]

    def last_before_offers(
        self, types: Codes, times: Floats, sets: Integers, offsets: Integers, items: Codes
    ) -> Integers:
        """Do as `last_before` for each row's offers, where a key pairs a type and an item.

        `sets` has each row's list of `items`. Returns (3, found): the rows, rising; the offers; the events.
        """
        found = np.empty((np.diff(offsets)[sets].sum(), 3), np.int64)  # of which little is ever touched
        places = np.full(int(items.max(initial=-1)) + 1, -1, np.int32)
        rows = np.argsort(types), pair_keys(types, np.zeros_like(types)), times, sets
        count = _search_offers(self.keys, self.starts, self.times, *rows, offsets, items, places, found)
        return found[np.argsort(found[:count, 0], kind="stable")].T.copy()


@dataclass(frozen=True)
class DecayedCounts:
    """Items' counts by period, which decay exponentially with each period that has a sale of anything."""

    counts: Timelines
    periods: Floats  # the starts of those periods, rising
    decay: float
    ticks: Integers  # (events + 1,) the place of each event's period among them
    decayed: Floats  # (events + 1,)

    @classmethod
    def of(cls, events: pl.DataFrame, periods: Floats, decay: float) -> Self:
        """Index a frame of `item` codes, the `time` at which a period starts, and `count`."""
        counts = Timelines.of(events, "item")
        ticks = np.append(np.searchsorted(periods, counts.times), 0)
        return cls(counts, periods, decay, ticks, counts.decayed_totals(ticks, decay))

    def before(self, items: Codes, starts: Floats) -> Floats:
        """Return what is left of each item's counts at the start of the period that goes with it."""
        events = self.counts.last_before(items, starts)
        age = np.searchsorted(self.periods, starts) - self.ticks[events]
        return self.decayed[events] * self.decay**age


@dataclass(frozen=True)
class ItemPeriods:
    """The distinct pairs of an item and a period among some offers, which are often far fewer."""

    items: Codes  # (pairs,)
    starts: Floats  # (pairs,)
    of_offers: Codes  # (offers,) each one's pair

    @classmethod
    def of(cls, starts: Floats, offsets: Integers, items: Codes) -> Self:
        """Find the pairs, given the start of each row's period. All negative codes become -1."""
        places = np.full(int(items.max(initial=-1)) + 2, -1, np.int32)
        most = min(len(items), len(places) * len(np.unique(starts)))
        pairs = cls(np.empty(most, np.int32), np.empty(most), np.empty(len(items), np.int32))
        order = np.argsort(starts)
        count = _pair_up(order, starts, offsets, items, places, pairs.items, pairs.starts, pairs.of_offers)
        return cls(pairs.items[:count], pairs.starts[:count], pairs.of_offers)


@kernel
def _accumulate(starts: Integers, counts: Floats) -> None:
    for key in range(len(starts) - 1):
        for event in range(starts[key] + 1, starts[key + 1]):
            counts[event] += counts[event - 1]


@kernel
def _decay(starts: Integers, totals: Floats, ticks: Integers, decay: float, decayed: Floats) -> None:
    for key in range(len(starts) - 1):
        decayed[starts[key]] = totals[starts[key]]
        for event in range(starts[key] + 1, starts[key + 1]):
            left = decayed[event - 1] * decay ** float(ticks[event] - ticks[event - 1])
            decayed[event] = left + (totals[event] - totals[event - 1])


@step
def _last_before(starts: Integers, event_times: Floats, place: int, time: float) -> int:
    earlier = int(np.searchsorted(event_times[starts[place] : starts[place + 1]], time))
    return starts[place] + earlier - 1 if earlier else -1


@kernel
def _search_keys(
    keys: Integers, starts: Integers, event_times: Floats, sought: Integers, times: Floats, events: Integers
) -> None:
    place = 0
    for query, key in enumerate(sought):
        if query == 0 or key != sought[query - 1]:
            place = np.searchsorted(keys, key)
        found = place < len(keys) and keys[place] == key
        events[query] = _last_before(starts, event_times, place, times[query]) if found else -1


@kernel
def _search_offers(
    keys: Integers,
    starts: Integers,
    event_times: Floats,
    order: Integers,
    first_keys: Integers,  # (rows,) the key of the row's type and item 0
    times: Floats,
    sets: Integers,
    offsets: Integers,
    items: Codes,
    places: Codes,
    found: Integers,
) -> int:
    """Go through the rows type by type, with `places` holding the place of each of the type's items' keys."""
    first = count = 0
    for position, row in enumerate(order):
        lowest = first_keys[row]
        if position == 0 or lowest != first_keys[order[position - 1]]:
            first = np.searchsorted(keys, lowest)
            for place in range(first, np.searchsorted(keys, lowest + len(places))):
                places[keys[place] - lowest] = place
        for offer in range(np.uint64(offsets[sets[row]]), np.uint64(offsets[sets[row] + 1])):
            place = places[np.uint32(items[offer])] if items[offer] >= 0 else -1
            if place >= first:  # the places of earlier types are lower
                found[count, 0] = row
                found[count, 1] = offer
                found[count, 2] = _last_before(starts, event_times, place, times[row])
                count += found[count, 2] >= 0
    return count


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
